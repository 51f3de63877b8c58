"""The shifted solves: by factors if those are cheap or multigrid is slow, and else by multigrid."""

import math
from typing import Protocol

import numpy as np

from nonlocalx.operators.preconditioners.sparse import fits_factors

from .factors import Factors
from .pencil import Pencil

_MOST_CORRECTIONS = 8


class Solves(Protocol):
    """With K + σM for each of some shifts. An infinite one stands for M."""

    def __call__(self, load: np.ndarray, weights: np.ndarray, tolerance: float = 1.0) -> np.ndarray:
        """The weighted sum of the solutions, each to about this relative error in its energy norm.

        With the tolerance 1 it is a preconditioner: linear, symmetric and positive definite.
        """


class Solver:
    """Makes the `Solves` of a pencil. Up to `most_direct` unknowns in 1D, 2D and 3D, they are by factors."""

    def __init__(self, pencil: Pencil, least_shift: float, most_direct: tuple[float, ...]) -> None:
        self._pencil, self._hierarchy, V = pencil, None, pencil.V
        if V.dofmap.index_map.size_global > most_direct[V.mesh.topology.dim - 1] and pencil.highest > 0:
            from .cycle import Hierarchy  # numba takes a third of a second to load

            hierarchy = Hierarchy(pencil, least_shift)
            if hierarchy.levels and not (fits_factors(V) and hierarchy.is_slow()):
                self._hierarchy = hierarchy

    @property
    def is_direct(self) -> bool:
        return self._hierarchy is None

    def of(self, shifts: np.ndarray) -> Solves:
        mixes = np.where(shifts < np.inf, [np.ones(len(shifts)), shifts], [[0.0], [1.0]])
        return _Direct(self._pencil, mixes) if self._hierarchy is None else self._hierarchy.of(mixes)


class _Direct:
    """Where K's entries are so large that K + σM has lost digits of σM, a solution is corrected by its residual."""

    def __init__(self, pencil: Pencil, mixes: np.ndarray) -> None:
        self._pencil, self._mixes, self._factors = pencil, mixes, Factors(pencil, mixes, pencil.V.mesh.topology.dim)

    def __call__(self, load: np.ndarray, weights: np.ndarray, tolerance: float = 1.0) -> np.ndarray:
        pencil, (slopes, levels) = self._pencil, self._mixes
        x = self._factors(np.repeat(load[:, None], len(weights), axis=1))
        noisy = np.flatnonzero((slopes * pencil.noise > 100 * tolerance * (levels + pencil.lowest)) & (weights != 0))
        for _ in range(_MOST_CORRECTIONS if tolerance < 1 and len(noisy) else 0):
            residuals = np.zeros_like(x)
            for j in noisy:
                residuals[:, j] = load - pencil.stiffness(x[:, j]) - levels[j] * pencil.mass(x[:, j])
            x += (changes := self._factors(residuals))
            sizes = pencil.comm.allreduce(np.array([abs(changes).sum(axis=0), abs(x).sum(axis=0)]))
            if (sizes[0] <= math.sqrt(tolerance) * sizes[1]).all():  # the next would be its square
                break
        return x @ weights
