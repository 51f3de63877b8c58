"""The fractional Poisson and heat equations."""

import math
from dataclasses import dataclass, field
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import ConvergenceError, InputError
from nonlocalx.core.formula import INTEGRALS
from nonlocalx.forms.coefficients import Coefficient, checked, depends_on, evaluated, in_unknown, interpolated
from nonlocalx.forms.integrals import integrals_in
from nonlocalx.forms.placeholders import Applied
from nonlocalx.operators.family import Family
from nonlocalx.operators.fractional import TOLERANCE
from nonlocalx.solvers.equation import Equation
from nonlocalx.solvers.model import NAMELESS
from nonlocalx.solvers.problem import Problem
from nonlocalx.solvers.terms.base import Term
from nonlocalx.solvers.terms.mass import Mass
from nonlocalx.solvers.terms.operator import NonlocalTerm


@dataclass(kw_only=True)
class Fractional(Equation):
    r"""The keys of the equations with a fractional Laplacian, besides those of `Model`. By the integral definition,

    $$(-\Delta)^s u(x) = C_{d,s}\ \text{p.v.}\! \int_{\mathbb{R}^d} \frac{u(x) - u(y)}{|x - y|^{d + 2s}}\, dy.$$

    Attributes:
        s: The order, between 0 and 1.
        definition: "integral", the default, with u = `exterior` everywhere outside the domain; "regional", in which
            y stays in the domain; or "spectral", the power of the Laplacian. The last two take the zero values and zero
            fluxes of `boundary`.
        exterior: The Dirichlet data outside the domain: in x and t, or "exact". The default is 0.
        kernel: A function of the distance r, which takes the place of $C_{d,s} / r^{d + 2s}$, and so of `s`. It may
            also depend on the two points, x, y and x2, y2, if it stays the same when they change places.
        horizon: The distance at which the kernel is cut off.
        tolerance: The relative error that compressing the operator may cause.
        diffusivity: Multiplies the operator. It is positive, in t and integrals.
        p: From 1.2 to 10. The difference $u(x) - u(y)$ is multiplied by its modulus to the power p − 2, and the
            kernel is $C_{d,s} / r^{d + sp}$.
        skew: In 1D, β between −1 and 1. The kernel is multiplied by 1 + β sign(y − x).
    """

    advice = "try shorter steps, a weaker model.reaction, or a model.initial nearer to the solution"

    s: float | None = None
    definition: str | None = None
    exterior: Coefficient | None = field(default=None, metadata=NAMELESS)
    kernel: Coefficient | None = None
    horizon: float | None = None
    tolerance: float = field(default=TOLERANCE, metadata=NAMELESS)
    diffusivity: Coefficient | None = None
    p: float | None = None
    skew: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        keys = ("definition", "kernel", "horizon", "tolerance", "exterior", "p", "skew")
        self.operator = operator = Family.checked(self.s, **{key: getattr(self, key) for key in keys}, table="model.")
        self.s, self.horizon, self.tolerance = operator.s, operator.horizon, operator.tolerance
        self.definition = None if operator.definition == "integral" else operator.definition
        self.p, self.skew = None if operator.is_linear else operator.p, operator.skew or None
        if self.diffusivity is not None:
            self.diffusivity = checked("model.diffusivity", self.diffusivity, "t" + INTEGRALS)

    def terms(self, problem: Problem) -> list[Term]:
        assert self.operator
        problem.boundaries[0].require_fit_for(self.operator)  # even where exterior data would override it
        given = 1.0 if self.diffusivity is None else self.diffusivity
        given = interpolated("model.diffusivity", given, problem.V, problem.t)
        weight = in_unknown(given, problem.mesh, problem.t, t=problem.t, u=problem.w)
        if any(extract_type(weight, kind) for kind in (ufl.classes.FormArgument, ufl.classes.GeometricQuantity)):
            raise InputError("model.diffusivity may vary with t and with integrals, but not in space")
        return [Mass(problem.unknown), problem.nonlocal_term(Applied(self.operator, problem.w, 0, weight), Diffusion)]


@dataclass(kw_only=True)
class FractionalPoisson(Fractional):
    r"""The steady equation $(-\Delta)^s u = \text{source}$, with the keys of `Fractional`.

    Without any Dirichlet condition the source must have the mean 0, and the solution with the mean 0 is returned.
    """

    name = "fractional-poisson"
    has_steady_state = True


@dataclass(kw_only=True)
class FractionalHeat(Fractional):
    r"""The equation $u_t + (-\Delta)^s u = \text{source}$, with the keys of `Fractional`."""

    name = "fractional-heat"
    scheme = "sdirk2"


class Diffusion(NonlocalTerm):
    """A fractional operator whose weight must be positive."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if not integrals_in([self.weight]) and not depends_on(self.weight, self.unknown.t):
            self.check()

    def check(self) -> None:
        if not 0 < (weight := evaluated(self.weight)) < math.inf:
            kind = ConvergenceError if self.unknown.enters(self.weight) else InputError
            t = evaluated(self.unknown.t)
            raise kind(f"model.diffusivity must be positive, and is {weight:g} at t = {t:g}; change it")

    def flux(self, u: Expr, rate: Expr) -> Expr:
        """The operator takes only a zero flux."""
        mesh = self.unknown.V.mesh
        return fem.Constant(mesh, [0.0] * mesh.geometry.dim)
