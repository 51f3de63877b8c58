"""A preconditioner for the operators on P1 that are like a function of the Laplacian."""

import math
from collections.abc import Callable

import numpy as np
from dolfinx import fem
from scipy import fft

from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import anywhere
from nonlocalx.operators.cells import Cells
from nonlocalx.operators.nonlocal_operator import ShiftedInverse
from nonlocalx.operators.part import boundary_mask
from nonlocalx.operators.shell import shell_matrix, symmetric_shell
from nonlocalx.operators.shifted.pencil import Pencil
from nonlocalx.operators.shifted.solves import Solver

_SPACING, _TOGETHER = 150, 8  # the most by which one shift exceeds the one before; and so many cost multigrid as one
_UNIT_BALL = {1: np.pi**2, 2: 18, 3: 25}  # the first eigenvalue of a ball with the volume 1
_MOST_DIRECT = (math.inf, 3000, 1500)  # unknowns, beyond which a cycle of multigrid is cheaper


type Symbol = Callable[[np.ndarray], np.ndarray]
"""Of an operator, as a function of the Laplacian's eigenvalue."""


def rough_diagonal(cells: Cells, symbol: Symbol) -> np.ndarray:
    return cells.masses * symbol(cells.masses ** (-2 / cells.dim))


def least_eigenvalue(volume: float, dim: int) -> float:
    """Of the Laplacian with values on the whole boundary: it is at least that of a ball with the same volume."""
    return _UNIT_BALL[dim] / volume ** (2 / dim)


class SymbolInverse(ShiftedInverse):
    """Approximates the inverse of A + shift·M, for an A on P1 that is spectrally equivalent to M symbol(M⁻¹K).

    K and M are the ordinary stiffness and mass matrices. On a uniform interval a sine transform inverts that; elsewhere
    a few solves with K + σM do, which do not depend on `shift`. `fixed` is as for `Cells`.
    """

    def __init__(self, V: fem.FunctionSpace, symbol: Symbol, fixed: np.ndarray | None = None) -> None:
        comm, outer = petsc_comm(V.mesh.comm), boundary_mask(V)
        fixed = outer if fixed is None else fixed
        is_closed = anywhere(comm, outer.any()) and not anywhere(comm, (outer != fixed).any())
        if V.mesh.topology.dim == 1 and is_closed and (cells := Cells(V)).is_uniform:
            transform = _sine_transform(cells, symbol)
            super().__init__(lambda shift: shell_matrix(cells, lambda x, transpose: transform(x, shift())))
        else:
            solve = _ShiftedSolves(V, fixed, symbol, is_closed)
            super().__init__(lambda shift: symmetric_shell(comm, len(fixed), lambda x: solve(x, shift())))


def _sine_transform(cells: Cells, symbol: Symbol) -> Callable[[np.ndarray, float], np.ndarray]:
    inner, h = cells.dofs[1:, 0], cells.volumes.mean()
    stiffness = 4 / h * np.sin(np.pi / 2 * np.arange(1, len(cells)) / len(cells)) ** 2
    mass = h - h * h * stiffness / 6
    operator = mass * symbol(stiffness / mass)

    def solve(x: np.ndarray, shift: float) -> np.ndarray:
        y = np.zeros_like(x)
        if cells.comm.rank == 0 and len(inner):
            # The differences of a sine series are a cosine series, whose transform is half as long.
            spectrum = fft.dct(np.diff(x[inner], prepend=0, append=0), overwrite_x=True)
            spectrum[0] = 0
            spectrum[1:] /= operator + shift * mass
            y[inner] = np.cumsum(fft.idct(spectrum, overwrite_x=True)[:-1])
        return y

    return solve


class _ShiftedSolves:
    """Σ w_j (K + σ_j M)⁻¹, with positive weights fitted so that Σ w_j / (λ + σ_j) ≈ 1 / (symbol(λ) + shift)."""

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray, symbol: Symbol, is_closed: bool) -> None:
        self._symbol, self._fitted, pencil = symbol, (math.nan, np.empty(0)), Pencil(V, fixed)
        lowest = least_eigenvalue(pencil.volume, V.mesh.topology.dim)
        highest, solver = max(pencil.highest, 25 * lowest), Solver(pencil, lowest / 2, _MOST_DIRECT)
        self._spectrum, self._is_free = np.geomspace(lowest, highest, 200), ~fixed
        count = math.ceil(math.log(highest / 2.5 / lowest) / math.log(_SPACING)) + 1
        self._shifts = np.geomspace(lowest / 2, highest / 2.5, count + -count % (2 if solver.is_direct else _TOGETHER))
        if is_closed and symbol(np.array(4.0 * lowest)) > 2 * symbol(np.array(1.0 * lowest)):
            self._shifts[0] = 0.0
        self._solves = solver.of(self._shifts)

    def _weights(self, shift: float) -> np.ndarray:
        from scipy.optimize import nnls

        if self._fitted[0] != shift:
            terms = (self._symbol(self._spectrum) + shift)[:, None] / (self._spectrum[:, None] + self._shifts)
            scales = terms.max(axis=0)
            self._fitted = shift, nnls(terms / scales, np.ones(len(terms)))[0] / scales
        return self._fitted[1]

    def __call__(self, x: np.ndarray, shift: float) -> np.ndarray:
        return np.where(self._is_free, self._solves(x * self._is_free, self._weights(shift)), x)
