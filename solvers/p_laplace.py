"""Nonlocal p-Laplace diffusion."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nonlocalx.core import checks
from nonlocalx.core.errors import ConvergenceError, InputError
from nonlocalx.core.parallel import anywhere, greatest
from nonlocalx.forms.assembly import ScalarForm, VectorForm
from nonlocalx.forms.coefficients import Coefficient, ScalarFunction, checked, evaluated, expanded, separated
from nonlocalx.forms.p_laplace import p_flux

from .discretisation import Discretisation, Stage, Vector
from .equation import Equation
from .newton import Newton
from .p_laplace_system import PLaplaceSystem

_STEP_TOLERANCE, _STEADY_TOLERANCE = 1e-7, 1e-9


@dataclass(kw_only=True)
class NonlocalPLaplace(Equation):
    """u_t − div(a(‖∇u‖_p^p) |∇u|^(p−2) ∇u) = source. Without time, the steady problem.

    Attributes:
        p: Greater than 1.
        a: Positive, in s. If it is nondecreasing, the solution is unique.
    """

    name = "nonlocal-p-laplace"
    scheme = "crank-nicolson"
    has_steady_state = True
    is_damped = True

    p: float
    a: Coefficient = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.p = checks.number("model.p", self.p, above=1, below=1000)
        self.a = checked("model.a", self.a, "s")

    def discretise(self, V: fem.FunctionSpace) -> "DiscretePLaplace":
        return DiscretePLaplace(self, V)


class DiscretePLaplace(Discretisation[NonlocalPLaplace]):
    """Newton's method from the guess, and if that fails or there is none, along a path from a linear problem."""

    def __init__(self, equation: NonlocalPLaplace, V: fem.FunctionSpace) -> None:
        super().__init__(equation, V)
        self._a = ScalarFunction(equation.a, self.mesh, self.t)
        if not 0 < self._a(0.0) < math.inf:
            raise InputError(f"model.a must be positive, but a(0) = {self._a(0.0):g}; change it")
        self._p, self._exact_a = fem.Constant(V.mesh, equation.p), fem.Constant(V.mesh, 1.0)
        self._has_time = fem.Constant(V.mesh, 1.0)
        self.system = PLaplaceSystem(V, self.fixed, self.balance.is_floating, self.mass, equation.p, self._a)
        self._newton = Newton(self.system, self.balance)

    def prepare(self, end: float) -> None:
        if not end and not anywhere(self.comm, self.fixed.any()):
            raise InputError("boundary: with no value given anywhere, a steady solution is not unique; give one")
        self._has_time.value = end > 0
        super().prepare(end)

    def solve_stage(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        system = self.system
        system.begin(stage, self.load(stage.t))
        try:
            if math.isfinite(stage.gamma) and greatest(self.comm, abs(stage.base)) > 0:
                with suppress(ConvergenceError):
                    return self._converged(guess, most=25, is_close=True)
            return self._from_afar(self.lifted(np.zeros_like(guess), stage))
        except ConvergenceError as error:
            if system.bad_argument is not None:
                s = system.bad_argument
                raise ConvergenceError(
                    f"no solution was found where model.a is positive: a({s:.4g}) = {self._a(s):.4g}; "
                    "keep a positive for all s, or make the data smaller"
                ) from None
            hint = (
                "model.a is not monotone or too steep here; try smaller data"
                if system.is_erratic
                else "try a p nearer to 2"
            )
            raise ConvergenceError(f"{error}; {hint}") from None
        finally:
            self.newton_iterations, self.linear_iterations = self._newton.iterations, system.solver.iterations

    def force(self, t: float, u: np.ndarray) -> np.ndarray:
        stage = Stage(t, u, math.inf, self.boundary_values(t))
        self.system.begin(stage, self.load(t))
        self.system.regularise(w := self.lifted(u, stage), is_close=True)
        with np.errstate(all="ignore"):
            return -self.system.residual(w)[0]

    def _converged(self, w: np.ndarray, most: int, is_close: bool) -> np.ndarray:
        """Solve the true problem, and again if the solution proves far smaller than the regularisation assumed."""
        while True:
            epsilon = self.system.regularise(w, is_close=is_close)
            tolerance = _STEP_TOLERANCE if float(self._has_time) else _STEADY_TOLERANCE
            w = self._newton.solve(w, min(tolerance, self.accuracy), most)
            if self.system.regularise(w, is_close=True) > epsilon / 10:
                return w

    def _from_afar(self, lift: np.ndarray) -> np.ndarray:
        p, system = self.equation.p, self.system
        w, gradient = system.linear_start(lift)
        q = 2.0
        while gradient > 0 and (q := 1 + 1.7 * (q - 1)) < p / 1.1:
            with system.exponent(q, gradient), suppress(ConvergenceError):
                w = self._newton.solve(w, 1e-3, 30)
        return self._converged(w, most=300, is_close=False)

    def load(self, t: float) -> np.ndarray:
        if self._exact_norm is not None:
            self.clock.value = t
            self._exact_a.value = self._a(self._exact_norm())
        return super().load(t)

    @cached_property
    def _exact_norm(self) -> Callable[[], float] | None:
        """‖∇u‖_p^p of the exact solution, if the load needs it."""
        if not self.equation.is_manufactured and all(flux is not None for _, flux in self.boundary.fluxes):
            return None
        shape, amplitude = separated(self.exact, self.t) or (self.exact, None)
        g = self._gradient(shape)
        norm = ScalarForm(ufl.dot(p_flux(g, self._p), g) * self.dx, self.mesh)
        if amplitude is None:
            return norm
        value, p = norm(), self.equation.p
        return lambda: abs(evaluated(amplitude)) ** p * value

    def _gradient(self, u: Expr) -> Expr:
        return expanded(ufl.grad(u * fem.Constant(self.mesh, 1.0)), self.mesh)

    def flux(self, exact: Expr, rate: Expr) -> Expr:
        return self._exact_a * p_flux(self._gradient(exact), self._p)

    def manufactured(self, exact: Expr, rate: Expr) -> Vector:
        """In weak form, because for p < 2 the source itself is infinite where ∇u = 0."""
        v, a, p, factors = self.v, self._exact_a, self.equation.p, separated(exact, self.t)
        if factors is None:
            form = rate * v * self._has_time + ufl.dot(self.flux(exact, rate), ufl.grad(v))
            return VectorForm(form * self.dx, self.V)
        shape, amplitude = factors
        growth = expanded(ufl.diff(amplitude * self._has_time, self.t), self.mesh)
        mass = VectorForm(shape * v * self.dx, self.V)()
        diffusion = VectorForm(ufl.dot(p_flux(self._gradient(shape), self._p), ufl.grad(v)) * self.dx, self.V)()

        def load() -> np.ndarray:
            size = evaluated(amplitude)
            strength = float(a) * math.copysign(abs(size) ** (p - 1), size)
            return evaluated(growth) * mass + strength * diffusion

        return load
