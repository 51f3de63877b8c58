"""Pseudoparabolic and Barenblatt equations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nonlocalx.core.checks import place
from nonlocalx.core.errors import ConvergenceError, IllPosedError, InputError
from nonlocalx.core.formula import Formula
from nonlocalx.core.parallel import greatest, least_at
from nonlocalx.forms.assembly import NodalValues, VectorForm, assign, dof_points, require_finite
from nonlocalx.forms.coefficients import Coefficient, checked, depends_on, evaluated, expanded, in_space, in_unknown
from nonlocalx.forms.fronts import closed_measure, with_ramps
from nonlocalx.forms.terms import off_zero, pseudoparabolic_flux

from .discretisation import Stage, Vector
from .equation import Equation
from .implicit import Implicit

_NEGLIGIBLE = 1e-9  # of the greatest value of its kind


@dataclass(kw_only=True)
class Pseudoparabolic(Equation):
    """f(u_t) − div(a(u) ∇u + b(u) ∇u_t) = source.

    Attributes:
        f: Nondecreasing, in r. It may have a kink, which makes this Barenblatt's equation.
        a: In u. It may change sign.
        b: In u, and not negative. It may jump, or be 0.
    """

    name = "pseudoparabolic"
    scheme = "backward-euler"

    f: Coefficient = "r"
    a: Coefficient = 1.0
    b: Coefficient = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.f = checked("model.f", self.f, "rxyzt")
        self.a, self.b = checked("model.a", self.a, "uxyzt"), checked("model.b", self.b, "uxyzt")

    def discretise(self, V: fem.FunctionSpace) -> "DiscretePseudoparabolic":
        return DiscretePseudoparabolic(self, V)


class DiscretePseudoparabolic(Implicit[Pseudoparabolic]):
    is_monotone = True
    advice = "check that model.f increases and can balance the source, and that model.a and model.b stay finite"

    def __init__(self, equation: Pseudoparabolic, V: fem.FunctionSpace) -> None:
        super().__init__(equation, V)
        w, rate = ufl.variable(self.w), self.rate
        self._frozen, self._nudge = fem.Function(V), fem.Constant(V.mesh, 0.0)
        self._range = fem.Constant(V.mesh, (0.0, 0.0))
        a, b = self._coefficients(w)
        is_nonlinear, self._can_undershoot = (
            depends_on(a + b, w),
            depends_on(a, w) and getattr(equation.b, "tree", equation.b) == 0,
        )
        is_plainly_well_posed = all(isinstance(each, fem.Constant) and float(each) >= 0 for each in (a, b))
        self._coefficient_values = [] if is_plainly_well_posed else [NodalValues(each, V) for each in (a, b)]
        self._flux_dx = closed_measure(V) if is_nonlinear else self.dx
        self._data = [a, b, in_unknown(equation.f, self.mesh, self.t, r=rate)]

        a, b = (with_ramps(each, w, self._frozen, V) for each in (a, b))
        if self._can_undershoot:
            is_outside = ufl.Or(w < self._range[0], w > self._range[1])
            a = ufl.conditional(ufl.And(is_outside, ufl.Not(a >= 0)), 0.0, a)
        a, b = (ufl.replace(expanded(each, self.mesh), {w: self.w}) for each in (a, b))
        w = self.w
        slopes = {ufl.grad(w): ufl.grad(w), w: off_zero(w, self._nudge)}
        self.set_form(
            self._form(rate, a, b, w, rate),
            differentiated=self._form(
                off_zero(rate, self._nudge * self.frequency), ufl.replace(a, slopes), ufl.replace(b, slopes), w, rate
            ),
            symmetric=not is_nonlinear,
        )

    def data(self) -> list[Expr]:
        return super().data() + self._data

    def residual(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        assign(self._frozen, w)
        return super().residual(w)

    def _coefficients(self, u: Expr) -> tuple[Expr, Expr]:
        return in_unknown(self.equation.a, self.mesh, self.t, u=u), in_unknown(self.equation.b, self.mesh, self.t, u=u)

    def _form(self, r: Expr, a: Expr, b: Expr, u: Expr, rate: Expr) -> ufl.Form:
        f = in_unknown(self.equation.f, self.mesh, self.t, r=r)
        return f * self.v * self.dx + ufl.dot(pseudoparabolic_flux(a, b, u, rate), ufl.grad(self.v)) * self._flux_dx

    def flux(self, exact: Expr, rate: Expr) -> Expr:
        return pseudoparabolic_flux(*self._coefficients(exact), exact, rate)

    def manufactured(self, exact: Expr, rate: Expr) -> Vector:
        return VectorForm(self._form(rate, *self._coefficients(exact), exact, rate), self.V)

    def initial_state(self) -> np.ndarray:
        u = super().initial_state()
        if isinstance(f := self.equation.f, Formula) and f.names == {"r"}:
            down, up = (
                evaluated(in_unknown(f, self.mesh, self.t, r=fem.Constant(self.mesh, r))) for r in (-1e-6, 1e-6)
            )
            if not down <= up:
                raise InputError("model.f must be finite and nondecreasing, and is not so at r = 0; change it")
        self._range.value = -greatest(self.comm, -u), greatest(self.comm, u)
        assign(self.w, u)
        for key, values in zip(("model.a", "model.b"), self._coefficient_values, strict=False):
            require_finite(key, values(), self.V, ~self.fixed, " for the initial u")
        return u

    def solve_stage(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        self._nudge.value = 1e-8 * (greatest(self.comm, abs(stage.base)) or 1.0)
        self.begin(stage)
        try:
            w = self.iterate(guess)
        except ConvergenceError:
            self._require_well_posed(stage.base, stage)
            raise
        self._require_well_posed(w, stage)
        return w

    def _without_undershoots(self, w: np.ndarray) -> np.ndarray:
        """w, put back into the range of the initial state wherever no datum drives it out.

        With b = 0 the true solution obeys the maximum principle, so only the discretisation has taken it there.
        """
        inside = np.clip(w, *self._range.value)
        pushes = np.array([each() for each in self._pushes]) * np.sign(w - inside)
        is_driven = (pushes > _NEGLIGIBLE * greatest(self.comm, np.nan_to_num(abs(pushes)))).any(axis=0)
        return np.where(is_driven | self.fixed, w, inside)

    @cached_property
    def _pushes(self) -> list[Vector]:
        """The source at the nodes, or the exact solution's way out of the range; and the boundary's fluxes."""
        if self.equation.is_manufactured:
            low, high = self._range
            source = self.exact - ufl.max_value(ufl.min_value(self.exact, high), low)
        else:
            source = in_space("model.source", self.equation.source, self.V, self.t)
        return [NodalValues(source, self.V), *(term for key, term in self._load_terms if key == "boundary.flux")]

    def _require_well_posed(self, w: np.ndarray, stage: Stage) -> None:
        if not self._coefficient_values:
            return
        if self._can_undershoot:
            w = self._without_undershoots(w)
        assign(self.w, w)
        a, b = (values() for values in self._coefficient_values)
        margin = np.nan_to_num(a + b / stage.gamma, nan=-np.inf, posinf=0)
        # A zero at some points, as in the porous medium equation, is degenerate but not ill-posed.
        if greatest(self.comm, -margin) > _NEGLIGIBLE * greatest(self.comm, np.maximum(margin, 0)):
            least, row = least_at(self.comm, margin, np.column_stack([dof_points(self.V), w, a, b]))
            *point, u, a, b = row
            remedy = "take shorter steps" if b > 0 else "make model.b positive there"
            raise IllPosedError(
                f"the problem has become ill-posed at x = {place(point)}, t = {stage.t:.6g}: "
                f"a + b/dt = {least:.3g} is not positive (u = {u:.3g}, a = {a:.3g}, b = {b:.3g}); {remedy}"
            )
