"""Equations whose local terms are one UFL form in u and u_t."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from nonlocalx.core.errors import ConvergenceError
from nonlocalx.core.parallel import norm
from nonlocalx.forms.assembly import SparseMatrix, VectorForm, assign
from nonlocalx.forms.compiler import compiled_form

from .discretisation import Discretisation, Stage
from .equation import Equation
from .linear import LinearSolver
from .newton import Newton

_TOLERANCE = 1e-9


class Implicit[E: Equation](Discretisation[E]):
    """A subclass writes its form in `w` and `rate`, and hands it to `set_form`. UFL derives the Jacobian."""

    is_monotone = False
    first_force = 0.0
    advice: str
    """What to try when Newton's method fails."""

    def __init__(self, equation: E, V: fem.FunctionSpace) -> None:
        super().__init__(equation, V)
        self.w, self._base, self.frequency = fem.Function(V), fem.Function(V), fem.Constant(V.mesh, 0.0)
        self.rate = (self.w - self._base) * self.frequency

    def set_form(self, form: ufl.Form, *, differentiated: ufl.Form | None = None, symmetric: bool = False) -> None:
        """`differentiated` stands in for the form in the Jacobian."""
        derivative = expand_derivatives(ufl.derivative(form if differentiated is None else differentiated, self.w))
        self._residual, self._derivative = VectorForm(form, self.V), compiled_form(derivative, self.mesh)
        self._is_linear = not derivative.coefficients() and not any(
            each is self.clock for each in derivative.constants()
        )
        self._assembled_for = 0.0
        self.matrix = SparseMatrix(self._derivative, self.fixed, self.balance.is_floating)
        self.jacobian = self.with_nonlocal_terms(self.matrix.mat)
        self._linear = LinearSolver(self.matrix.mat, self.V, self.fixed, symmetric=symmetric)
        self._newton = Newton(self, self.balance)

    def with_nonlocal_terms(self, local: PETSc.Mat) -> PETSc.Mat:
        return local

    def begin(self, stage: Stage) -> None:
        """Set up the stage's equations. Their size is that of the forces which act while nothing moves."""
        self._load, self.frequency.value = self.load(stage.t), 1 / stage.gamma
        assign(self._base, stage.base)
        self._size = norm(self.comm, self._load)
        self.first_force = norm(self.comm, self.residual(self.lifted(stage.base, stage))[0]) + self._size

    def iterate(self, guess: np.ndarray) -> np.ndarray:
        try:
            return self._newton.solve(guess, min(_TOLERANCE, self.accuracy))
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}; {self.advice}") from None
        finally:
            self.newton_iterations, self.linear_iterations = self._newton.iterations, self._linear.iterations

    def solve_stage(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        self.begin(stage)
        return self.iterate(guess)

    def residual(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        assign(self.w, w)
        r = self._residual() - self._load
        r[self.fixed] = 0
        return r, self._size

    def linearise(self, iteration: int, is_fast: bool, remaining: float) -> np.ndarray:
        frequency = float(self.frequency)
        if not (self._is_linear or is_fast) or abs(frequency - self._assembled_for) > 1e-11 * frequency:
            self.matrix.set(self.matrix.entries(self._derivative))
            self._assembled_for = frequency
        return self.matrix.diagonal

    def solve_linear(self, r: np.ndarray, tolerance: float, is_step: bool = True) -> np.ndarray | None:
        return self._linear.solve(self.jacobian, r, tolerance)
