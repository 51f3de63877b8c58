"""The fractional Poisson and heat equations."""

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from nonlocalx.core import checks
from nonlocalx.core.lifetime import weakly
from nonlocalx.forms.assembly import VectorForm, product
from nonlocalx.operators import FractionalPreconditioner, fractional_laplacian
from nonlocalx.operators.fractional import TOLERANCE, checked_tolerance

from .checked import CheckedSolver
from .discretisation import Discretisation, Stage, Vector
from .equation import Equation
from .finer import Finer
from .linear import Sum

_SOLVER_TOLERANCE = 1e-9  # relative, in the energy norm


@dataclass(kw_only=True)
class Fractional(Equation):
    """What the equations with the integral fractional Laplacian share. u = 0 everywhere outside the domain.

    Attributes:
        s: The order, between 0 and 1.
        tolerance: The relative error that compressing the operator may cause.
    """

    dimensions = (1, 2)
    degrees = (1,)
    is_fractional = True
    takes_boundary_data = False
    bytes_per_unknown = (2500, 10000)

    s: float
    tolerance: float = TOLERANCE

    def __post_init__(self) -> None:
        super().__post_init__()
        self.s = checks.number("model.s", self.s, above=0, below=1)
        self.tolerance = checked_tolerance("model.tolerance", self.tolerance)

    def operator(self, V: fem.FunctionSpace) -> PETSc.Mat:
        return fractional_laplacian(V, self.s, tolerance=self.tolerance)

    def discretise(self, V: fem.FunctionSpace) -> Discretisation:
        return DiscreteFractional(self, V)


@dataclass(kw_only=True)
class FractionalPoisson(Fractional):
    """(−Δ)^s u = source, with u = 0 everywhere outside the domain."""

    name = "fractional-poisson"
    has_steady_state = True


@dataclass(kw_only=True)
class FractionalHeat(Fractional):
    """u_t + (−Δ)^s u = source, with u = 0 everywhere outside the domain."""

    name = "fractional-heat"
    scheme = "sdirk2"


class DiscreteFractional[E: Fractional](Discretisation[E]):
    def __init__(self, equation: E, V: fem.FunctionSpace) -> None:
        self.A = equation.operator(V)
        super().__init__(equation, V)
        self.preconditioner = FractionalPreconditioner(V, equation.s)
        self._sum = Sum(self.A, 0.0, self.mass, self.fixed) if equation.scheme else None
        if self._sum:
            self._sum.mat.getPythonContext().getDiagonal = weakly(self._diagonal)
            self._sum.mat.setOption(PETSc.Mat.Option.SPD, True)
        self._solver = CheckedSolver(self._sum.mat if self._sum else self.A, self.preconditioner.mat, symmetric=True)

    def solve_stage(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        b, start = self.load(stage.t), stage.base
        if self._sum and math.isfinite(stage.gamma):
            self._sum.weight = self.preconditioner.shift = 1 / stage.gamma
            b = b - product(self.A, start)
        try:
            return start + self._solver.solve(b, _SOLVER_TOLERANCE)
        finally:
            self.linear_iterations = self._solver.iterations

    def _diagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Of a stage's matrix, for -pc_type jacobi."""
        self.A.getDiagonal(diagonal)
        diagonal.axpy(self.preconditioner.shift, self.mass.getDiagonal())

    def manufactured(self, exact: Expr, rate: Expr) -> Vector:
        local, finer = VectorForm(rate * self.v * self.dx, self.V), Finer(self)
        operator, weight = self.equation.operator(finer.V), float(self.equation.scheme is not None)
        return lambda: weight * local() + finer.restricted(product(operator, finer.exact()))
