"""Pseudoparabolic and Barenblatt equations."""

from dataclasses import dataclass
from functools import cached_property
from weakref import proxy

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nonlocalx.core.checks import place
from nonlocalx.core.errors import IllPosedError, InputError
from nonlocalx.core.formula import INTEGRALS, Formula
from nonlocalx.core.parallel import greatest, least_at
from nonlocalx.forms.assembly import NodalValues, assign, dof_points, require_finite
from nonlocalx.forms.coefficients import Coefficient, checked, depends_on, evaluated, in_unknown, interpolated
from nonlocalx.forms.convolutions import convolutions_in
from nonlocalx.forms.fronts import closed_measure, with_ramps
from nonlocalx.forms.terms import without
from nonlocalx.forms.upwind import upwinded

from .boundary import is_zero
from .equation import Equation
from .problem import Problem
from .terms.base import Term
from .terms.exact import Vector
from .terms.local import LocalTerm
from .terms.lower_order import Reaction

_NEGLIGIBLE = 1e-9  # of the greatest value of its kind
_RIPPLE = 1e-2  # likewise: how far a convolution's projection may dip under zero beside its support
_TRUSTED, _SHORTEST = 0.5, 1e-4  # of the greatest coefficient, its change in an iteration; and of Newton's step


@dataclass(kw_only=True)
class Pseudoparabolic(Equation):
    r"""A pseudoparabolic or Barenblatt equation:

    $$f(u_t) - \operatorname{div}\left(a(u) \nabla u + b(u) \nabla u_t\right) = \text{source}.$$

    The keys that all equations share are those of `Model`.

    Attributes:
        f: Nondecreasing, in r. It may have a kink, which makes this Barenblatt's equation.
        a: In u, and in the rate r. It may change sign. A callable gets r if it has a parameter of that name.
        b: Likewise, and not negative. It may jump, or be 0.
    """

    name = "pseudoparabolic"
    scheme = "backward-euler"
    advice = "check that model.f increases and can balance the source, and that model.a and model.b stay finite"

    f: Coefficient = "r"
    a: Coefficient = 1.0
    b: Coefficient = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.f = checked("model.f", self.f, "rxyzt")
        variables = ("uxyzt" if "r" in (self.parameters or ()) else "urxyzt") + INTEGRALS  # a parameter keeps its name
        self.a, self.b = checked("model.a", self.a, variables), checked("model.b", self.b, variables)

    def terms(self, problem: Problem) -> list[Term]:
        term = PseudoparabolicTerm(problem)
        if self.reaction is None:
            return [term]
        return [term, Reaction(problem.unknown, self.reaction, problem.singularities, at=term.without_undershoot)]


class PseudoparabolicTerm(LocalTerm):
    """Where the true solution obeys a maximum principle, the discrete one may still undershoot the initial range.

    A coefficient that is negative there counts as 0. Anywhere else, a + b/dt < 0 makes the problem ill-posed.
    """

    is_monotone = True

    def __init__(self, problem: Problem[Pseudoparabolic]) -> None:
        equation, V, mesh, u = problem.equation, problem.V, problem.mesh, ufl.variable(problem.w)
        self._problem, self._range = proxy(problem), fem.Constant(mesh, (0.0, 0.0))
        self._given = [interpolated(f"model.{key}", getattr(equation, key), V, problem.t) for key in "ab"]
        a, b = self._coefficients(u, problem.rate)
        self.follows_rate = depends_on(a + b, problem.rate)
        self._can_undershoot = depends_on(a, u) and (is_zero(equation.b) or self._is_undriven())
        self._can_ripple = is_zero(equation.b) and bool(convolutions_in([a]))
        is_plainly_well_posed = all(type(each) is fem.Constant and float(each) >= 0 for each in (a, b))
        self._a, self._nodal = a, [] if is_plainly_well_posed else [NodalValues(each, V) for each in (a, b)]
        dx = closed_measure(V) if depends_on(a + b, u) else problem.dx

        a, b = (with_ramps(each, u, problem.unknown.frozen, V) for each in (a, b))
        if self._can_ripple:
            a = ufl.max_value(a, 0.0)
        if self._can_undershoot:
            a, b = (ufl.conditional(self._is_undershoot(u, each), 0.0, each) for each in (a, b))
        flux = without(a, u, mesh) * ufl.grad(problem.w) + without(b, u, mesh) * ufl.grad(problem.rate)
        if self.follows_rate:
            flux = upwinded(flux, problem.w, problem.rate, without(b, u, mesh))
        f = in_unknown(interpolated("model.f", equation.f, V, problem.t), mesh, problem.t, r=problem.rate)
        is_lumped = self.follows_rate and V.ufl_element().degree == 1  # or the rate would oscillate past its limit
        at_nodes = ufl.dx(domain=mesh, scheme="vertex", degree=1) if is_lumped else problem.dx
        super().__init__(problem.unknown, f * problem.v * at_nodes + ufl.dot(flux, ufl.grad(problem.v)) * dx)

    def _coefficients(self, u: Expr, rate: Expr) -> list[Expr]:
        problem = self._problem
        return [in_unknown(each, problem.mesh, problem.t, u=u, r=rate) for each in self._given]

    def _is_undriven(self) -> bool:
        equation, (boundary,) = self._problem.equation, self._problem.boundaries
        do_values_move = any(depends_on(each, self._problem.t) for each in boundary.data)
        data = [equation.source, *(flux for *_, flux in boundary.fluxes)]
        return all(map(is_zero, data)) and not do_values_move and not equation.further_terms

    def _is_undershoot(self, u: Expr, a: Expr) -> Expr:
        return ufl.And(ufl.Or(u < self._range[0], u > self._range[1]), ufl.Not(a >= 0))

    def _inside(self, u: Expr) -> Expr:
        return ufl.max_value(ufl.min_value(u, self._range[1]), self._range[0])

    def without_undershoot(self, u: Expr) -> Expr:
        """A reaction would make it grow."""
        if not self._can_undershoot:
            return u
        return ufl.conditional(self._is_undershoot(u, ufl.replace(self._a, {self.unknown.w: u})), self._inside(u), u)

    def flux(self, u: Expr, rate: Expr) -> Expr:
        a, b = self._coefficients(u, rate)
        return a * ufl.grad(u) + b * ufl.grad(rate)

    def trusted(self, w: np.ndarray, step: np.ndarray) -> float:
        """A rate that overshoots to where the coefficients vanish would come back by only a cell in each iteration."""
        if not self.follows_rate:
            return 1.0

        def stiffness(length: float) -> np.ndarray:
            self.unknown.assign(w - length * step)
            a, b = (values() for values in self._nodal)
            return a + b * float(self.unknown.frequency)

        comm, length, before = self._problem.comm, 1.0, stiffness(0.0)
        allowed = _TRUSTED * greatest(comm, abs(before)) or np.inf
        while length > _SHORTEST and greatest(comm, abs(stiffness(length) - before)) > allowed:
            length *= 0.7
        self.unknown.assign(w)
        return length if length > _SHORTEST else 1.0  # at a jump, no length would do

    def start(self) -> None:
        problem, comm, u = self._problem, self._problem.comm, self.unknown.values
        if isinstance(f := problem.equation.f, Formula) and f.names == {"r"} and not f.data:
            rates = (fem.Constant(problem.mesh, r) for r in (-1e-6, 1e-6))
            down, up = (evaluated(in_unknown(f, problem.mesh, problem.t, r=r)) for r in rates)
            if not down <= up:
                raise InputError("model.f must be finite and nondecreasing, and is not so at r = 0; change it")
        self._range.value = -greatest(comm, -u), greatest(comm, u)
        for key, values in zip(("model.a", "model.b"), self._nodal, strict=False):
            found = require_finite(key, values(), problem.V, problem.is_inner, " for the initial u")
            if greatest(comm, -np.nan_to_num(found)) > 0 and not is_zero(problem.equation.b):
                self._range.value = -np.inf, np.inf  # anti-diffusion from the start obeys no maximum principle

    def _clipped(self, w: np.ndarray) -> np.ndarray:
        """w, put back into the range of the initial state wherever no datum drives it out."""
        inside = np.clip(w, *self._range.value)
        pushes = np.array([each() for each in self._pushes]) * np.sign(w - inside)
        is_driven = (pushes > _NEGLIGIBLE * greatest(self._problem.comm, np.nan_to_num(abs(pushes)))).any(axis=0)
        return np.where(is_driven | self.unknown.fixed, w, inside)

    @cached_property
    def _pushes(self) -> list[Vector]:
        """The source and the reaction, or the exact solution's way out of the range; and the other loads."""
        problem = self._problem
        if problem.equation.is_manufactured:
            source = problem.exact - self._inside(problem.exact)
        else:
            source = sum((term.f for term in problem.terms if isinstance(term, Reaction)), problem.source)
        return [NodalValues(source, problem.V), *(load for _, load in problem.loads[1:])]

    def check(self) -> None:
        if not self._nodal:
            return
        problem, comm, w = self._problem, self._problem.comm, self.unknown.values
        if self._can_undershoot:
            assign(self.unknown.w, w := self._clipped(w))
        a, b = (values() for values in self._nodal)
        margin = np.nan_to_num(a + b * float(self.unknown.frequency), nan=-np.inf, posinf=0)
        margin[np.isneginf(margin) & ~problem.is_inner] = 0  # a coefficient may be singular on the boundary
        # A zero at some points, as in the porous medium equation, is degenerate but not ill-posed.
        allowed = _RIPPLE if self._can_ripple else _NEGLIGIBLE
        if greatest(comm, -margin) > allowed * greatest(comm, np.maximum(margin, 0)):
            least, row = least_at(comm, margin, np.column_stack([dof_points(problem.V), w, a, b]))
            *point, u, a, b = row
            remedy = "take shorter steps" if b > 0 else "make model.b positive there"
            raise IllPosedError(
                f"the problem has become ill-posed at x = {place(point)}, t = {float(problem.clock):.6g}: "
                f"a + b/dt = {least:.3g} is not positive (u = {u:.3g}, a = {a:.3g}, b = {b:.3g}); {remedy}"
            )
