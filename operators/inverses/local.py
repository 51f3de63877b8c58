"""A preconditioner for nonlocal operators that are no plain function of the Laplacian."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from nonlocalx.operators.cells import Cells
from nonlocalx.operators.nonlocal_operator import LocalSymbol, ShiftedInverse
from nonlocalx.operators.shell import shell_matrix
from nonlocalx.operators.shifted.factors import factorised

from .radial import least_eigenvalue

_SPACING = 60  # between the points at which the symbol is linearised
_SHORTEST = 12  # the eigenvalue of the shortest wave on cells of size 1
_SAME_SHIFT = 2  # factors are kept until the shift has changed by more than this factor


class Stiffnesses:
    """For each node, the sums of its bonds' stiffnesses by their length, in octaves from the `shortest`."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self.shortest = cells, float(cells.lengths.min())
        octaves = math.log2(np.linalg.norm(np.ptp(cells.points, axis=0)) / self.shortest)
        self.sums = np.zeros((cells.size, math.ceil(octaves) + 1))

    def add(self, length: float, stiffnesses: np.ndarray) -> None:
        self.sums[:, np.clip(round(math.log2(length / self.shortest)), 0, len(self.sums.T) - 1)] += stiffnesses

    def symbol(self, absorption: np.ndarray, diagonal: np.ndarray) -> "BondSymbol":
        """From this rank's terms of these sums, of the bonds to the exterior, and of the matrix's diagonal."""
        whole = self._cells.comm.allreduce(np.column_stack([self.sums, absorption, diagonal]))
        lengths = self.shortest * 2.0 ** np.arange(len(self.sums.T))
        return BondSymbol(self._cells, lengths, np.maximum(whole[:, :-1], 0), whole[:, -1])


class BondSymbol(LocalSymbol):
    """A bond of length r resists a wave as 1 − cos ξr does. That is about x / (1 + x), with x = |ξ|² r² / 2d."""

    def __init__(self, cells: Cells, lengths: np.ndarray, sums: np.ndarray, diagonal: np.ndarray) -> None:
        masses = cells.masses
        self.cells, self._squares, self._strengths = cells, lengths**2 / (2 * cells.dim), sums / masses[:, None]
        self.diagonal = diagonal
        self._mean = masses @ self._strengths / masses.sum()

    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        x = np.multiply.outer(eigenvalues, self._squares)
        return x / (1 + x) @ self._mean[:-1] + self._mean[-1]

    def line(self, eigenvalue: float) -> np.ndarray:
        x = eigenvalue * self._squares
        slopes = self._strengths[:, :-1] @ (self._squares / (1 + x) ** 2)
        levels = self._strengths @ np.append(x / (1 + x), 1) ** 2
        # The harmonic mean keeps a strong material out of the cells beside it.
        means = [1 / (1 / (each + 1e-200))[self.cells.dofs].mean(axis=1) for each in (slopes, levels)]
        # Cells too large for such waves would count once for each line that is beyond them.
        beyond = np.maximum(eigenvalue * self.cells.volumes ** (2 / self.cells.dim) / _SHORTEST, 1)
        return np.column_stack([means[0], means[1] * beyond, np.zeros(len(self.cells))])


class LocalInverse(ShiftedInverse):
    """Σ (α_j K + (β_j + shift) M)⁻¹, over a few tangent lines α_j λ + β_j of each cell's symbol.

    At each frequency the lowest line is nearly right, and the others give less.
    """

    def __init__(self, symbol: LocalSymbol) -> None:
        self._solves = solves = _LineSolves(symbol)
        super().__init__(lambda shift: shell_matrix(symbol.cells, lambda x, transpose: solves(x, shift())))

    def follow(self, symbol: LocalSymbol) -> None:
        """Serve another symbol on the same cells."""
        self._solves.symbol, self._solves.shift = symbol, math.nan


class _LineSolves:
    def __init__(self, symbol: LocalSymbol) -> None:
        self.symbol, self.shift = symbol, math.nan

    @cached_property
    def _pencil(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's stiffness and mass matrix, and the eigenvalues at which the symbol is linearised."""
        cells, d = self.symbol.cells, self.symbol.cells.dim
        stiffness, volumes = np.einsum("kci,kcj->cij", *[cells.slopes[:, :, 0]] * 2), cells.volumes[:, None, None]
        lowest = least_eigenvalue(cells.volumes.sum(), d)
        highest = max((d + 1) * np.einsum("cii->c", stiffness).max(), 10 * lowest)
        points = np.geomspace(lowest / 2, 2 * highest, 2 * math.ceil(math.log(highest / lowest, _SPACING)) + 1)[1::2]
        return volumes * stiffness, volumes * (1 + np.eye(d + 1)) / ((d + 1) * (d + 2)), points

    def _factorised(self, point: float, shift: float) -> PETSc.PC:
        cells, (stiffness, mass, _) = self.symbol.cells, self._pencil
        slopes, levels, drifts = self.symbol.line(point).T[:, :, None, None]
        entries = slopes * stiffness + (levels + shift) * mass
        if cells.dim == 1:
            entries += drifts * np.array([-0.5, 0.5])
        places = np.repeat(cells.dofs, cells.dim + 1, axis=1).ravel(), np.tile(cells.dofs, cells.dim + 1).ravel()
        return factorised(sparse.csr_array((entries.ravel(), places))[~cells.fixed][:, ~cells.fixed], cells.dim)

    def __call__(self, x: np.ndarray, shift: float) -> np.ndarray:
        y, is_free, comm = np.zeros_like(x), ~self.symbol.cells.fixed, self.symbol.cells.comm
        if not is_free.any():
            return y
        if not self.shift / _SAME_SHIFT <= shift <= self.shift * _SAME_SHIFT:
            self._factors = [self._factorised(point, shift) for point in self._pencil[2][comm.rank :: comm.size]]
            self.shift = shift
        b = PETSc.Vec().createWithArray(x[is_free], comm=PETSc.COMM_SELF)
        term = b.duplicate()
        for each in self._factors:
            each.apply(b, term)
            y[is_free] += term.array_r
        return y
