"""Pseudoparabolic and Barenblatt equations."""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..checks import place
from ..errors import ConvergenceError, IllPosedError, InputError
from ..forms.assembly import NodalValues, VectorForm, assign, dof_points, require_finite
from ..forms.coefficients import Coefficient, checked, depends_on, evaluated, in_unknown
from ..forms.formula import Formula
from ..forms.terms import off_zero, pseudoparabolic_flux, with_frozen_switches
from ..parallel import greatest, least_at, norm
from .discretisation import Stage, Vector
from .equation import Equation
from .implicit import Implicit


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
        w, rate = self.w, self.rate
        self._frozen, self._nudge = fem.Function(V), fem.Constant(V.mesh, 0.0)
        plain = self._coefficients(w)
        is_plainly_well_posed = all(isinstance(each, fem.Constant) and float(each) >= 0 for each in plain)
        self._coefficient_values = [] if is_plainly_well_posed else [NodalValues(each, V) for each in plain]
        a, b = (with_frozen_switches(each, w, self._frozen) for each in plain)
        self._has_switches = depends_on(a + b, self._frozen)
        nudged_a, nudged_b = (ufl.replace(each, {w: off_zero(w, self._nudge)}) for each in (a, b))
        self.set_form(
            self._form(rate, a, b, w, rate),
            differentiated=self._form(off_zero(rate, self._nudge * self.frequency), nudged_a, nudged_b, w, rate),
            symmetric=not depends_on(a + b, w),
        )

    def _coefficients(self, u: Expr) -> tuple[Expr, Expr]:
        return in_unknown(self.equation.a, self.mesh, self.t, u=u), in_unknown(self.equation.b, self.mesh, self.t, u=u)

    def _form(self, r: Expr, a: Expr, b: Expr, u: Expr, rate: Expr) -> ufl.Form:
        f = in_unknown(self.equation.f, self.mesh, self.t, r=r)
        return (f * self.v + ufl.dot(pseudoparabolic_flux(a, b, u, rate), ufl.grad(self.v))) * self.dx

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
        assign(self.w, u)
        for key, values in zip(("model.a", "model.b"), self._coefficient_values, strict=False):
            require_finite(key, values(), self.V, ~self.fixed, " for the initial u")
        return u

    def solve_stage(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        self._nudge.value = 1e-8 * (greatest(self.comm, abs(stage.base)) or 1.0)
        assign(self._frozen, guess)
        self.begin(stage)
        try:
            w = self._settled(guess, stage) if self._has_switches else self.iterate(guess)
        except ConvergenceError:
            self._require_well_posed(stage.base, stage)
            raise
        self._require_well_posed(w, stage)
        return w

    def _settled(self, w: np.ndarray, stage: Stage) -> np.ndarray:
        """Solve with the conditions in a and b frozen, which makes the residual continuous, until they agree with w.

        Where u slides along a jump of b, no choice of branch agrees with its own solution, and a few quadrature points
        flip for ever. Either state is then as good as the quadrature.
        """
        changes = [math.inf]
        while len(changes) < 30:
            previous, w = w, self.iterate(w)
            assign(self._frozen, w)
            changes.append(norm(self.comm, w - previous))
            r, size = self.residual(w)
            is_flipping = len(changes) > 3 and changes[-1] > 0.9 * changes[-3]
            if norm(self.comm, r) <= 1e-8 * size or changes[-1] <= 1e-14 * norm(self.comm, w) or is_flipping:
                return w
        raise ConvergenceError("the branches of model.a and model.b did not settle")

    def _require_well_posed(self, w: np.ndarray, stage: Stage) -> None:
        if not self._coefficient_values:
            return
        assign(self.w, w)
        a, b = (values() for values in self._coefficient_values)
        margin = np.nan_to_num(a + b / stage.gamma)
        # A zero at some points, as in the porous medium equation, is degenerate but not ill-posed.
        if greatest(self.comm, -margin) > 1e-9 * greatest(self.comm, abs(margin)):
            least, row = least_at(self.comm, margin, np.column_stack([dof_points(self.V), w, a, b]))
            *point, u, a, b = row
            remedy = "take shorter steps" if b > 0 else "make model.b positive there"
            raise IllPosedError(
                f"the problem has become ill-posed at x = {place(point)}, t = {stage.t:.6g}: "
                f"a + b/dt = {least:.3g} is not positive (u = {u:.3g}, a = {a:.3g}, b = {b:.3g}); {remedy}"
            )
