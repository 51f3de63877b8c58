"""The Jacobian of a system that one scalar unknown has made sparse."""

import numpy as np
from petsc4py import PETSc

from nonlocalx.core.parallel import dot

from .linear import LinearSolver


class Bordered:
    """The nest `mat` = [[A, B], [C, −1]], where B is a column and C a row. The scalar lives on the last rank.

    Eliminating the scalar leaves the Schur complement A + B C. It differs from A by rank one, so one Krylov solve
    with A's preconditioner does, where eliminating the field would take two.
    """

    def __init__(self, A: PETSc.Mat, solver: LinearSolver) -> None:
        self._A, self._solver, self._comm = A, solver, A.comm.tompi4py()
        one = (int(self._comm.rank == self._comm.size - 1), 1)
        self._column, self._row = (PETSc.Mat().createDense((A.getSizes()[0], one), comm=A.comm) for _ in range(2))
        for border in (self._column, self._row):
            border.setUp()
            border.assemble()
        corner = PETSc.Mat().createConstantDiagonal((one, one), -1.0, comm=A.comm)
        self.mat = PETSc.Mat().createNest(
            [[A, self._column], [PETSc.Mat().createTranspose(self._row), corner]], comm=A.comm
        )
        self._schur = PETSc.Mat().createLRC(A, self._column, None, self._row)
        self._is_coupled = False

    def set_borders(self, weight: float, row: np.ndarray) -> None:
        """C = row and B = weight·Cᵀ, so that the Schur complement is symmetric."""
        self._is_coupled = weight != 0
        self._row.getDenseArray()[:, 0] = row
        self._column.getDenseArray()[:, 0] = weight * row
        self.mat.assemble()

    def least_weight(self, row: np.ndarray) -> float:
        """The weight at which the Schur complement stops being positive definite."""
        z = self._solver.solve(self._A, row, 1e-6)
        return 0.0 if z is None else -1 / dot(self._comm, row, z)

    def solve(self, r: np.ndarray, tolerance: float) -> np.ndarray | None:
        """The field's part of mat⁻¹ (r, 0). The scalar's part is C times it."""
        return self._solver.solve(self._schur if self._is_coupled else self._A, r, tolerance)
