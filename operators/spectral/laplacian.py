"""The discrete Laplacian of a space, with its null space and the bounds of its spectrum."""

import math

import numpy as np
from dolfinx import fem
from scipy import linalg

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import dot, greatest, total
from nonlocalx.meshes.pieces import pieces_of
from nonlocalx.operators.shifted.pencil import Pencil
from nonlocalx.operators.shifted.solves import Solver

_STEPS, _MARGIN = 5, 1.5  # so many steps of Davidson's method find the first eigenvalue to within this factor
_MOST_ERROR = 0.1  # that rounding may cause in a solve, if corrections are to mend it
_MOST_DIRECT = (math.inf, 8000, 1500)  # unknowns, beyond which multigrid is cheaper


class Laplacian(Pencil):
    """The null space of K has a constant for each piece of the mesh that has no Dirichlet unknown.

    Attributes:
        base: The least shift: next to nothing, but enough to survive the rounding of K.
    """

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray) -> None:
        super().__init__(V, fixed)
        self._pieces = pieces_of(V)
        self._count = int(greatest(self.comm, 1.0 * self._pieces)) + 1
        self._is_floating = self._summed(fixed) == 0
        self.has_null_space = bool(self._is_floating.any())
        self._masses = self.mass(np.ones(self.width))
        self._volumes = self._summed(self._masses)
        self.base = max(1e-2 * self.lowest, 4 * self.noise * self.has_null_space)
        self.solver = Solver(self, self.base, _MOST_DIRECT)
        self.lowest = self._lowest()

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(np.bincount(self._pieces, values, self._count))

    def mean(self, load: np.ndarray) -> np.ndarray | float:
        """The function in the null space that has the load's mean on each of those pieces."""
        if not self.has_null_space:
            return 0.0
        return (self._is_floating * self._summed(load) / self._volumes)[self._pieces]

    def without_null_space(self, x: np.ndarray) -> np.ndarray:
        """A function, less its M-orthogonal projection onto the null space."""
        return x - self.mean(self._masses * x)

    def compatible(self, load: np.ndarray) -> np.ndarray:
        """A load, less its mean on each piece with a null vector, so that K x = load has a solution."""
        return load - self._masses * self.mean(load)

    def _lowest(self) -> float:
        """A little less than the first positive eigenvalue."""
        comm, solves, one = self.comm, self.solver.of(np.array([self.base])), np.ones(1)
        steps = min(_STEPS, int(total(comm, (~self.fixed).sum()) - self._is_floating.sum()))
        load = np.sqrt(self.diagonals[1]) * np.random.default_rng(comm.rank).normal(1, size=self.width) * ~self.fixed
        rows, lowest = [], self.base
        for _ in range(steps):
            x = self.without_null_space(solves(self.compatible(load), one))
            if not (size := dot(comm, x, weighted := self.mass(x)) ** 0.5) > 0:
                break
            rows.append(np.array([x, self.stiffness(x), weighted]) / size)
            basis, images, masses = np.swapaxes(rows, 0, 1)
            sizes, directions = linalg.eigh(comm.allreduce(masses @ basis.T))
            directions = directions[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
            values, vectors = linalg.eigh(directions.T @ comm.allreduce(images @ basis.T) @ directions)
            lowest, best = values[0] / _MARGIN, directions @ vectors[:, 0]
            load, x = best @ images - values[0] * (best @ masses), best @ basis
        if rows and not self.noise < _MOST_ERROR * lowest:  # harmless if the tiny cells lie at fixed unknowns
            error = solves(self.stiffness(x) + self.base * self.mass(x), one, 1 if self.solver.is_direct else 1e-4) - x
            if self.has_null_space or not greatest(comm, abs(error)) < _MOST_ERROR * greatest(comm, abs(x)):
                raise InputError(
                    "the mesh has cells too small for the spectral operator in double precision; use less grading"
                )
        return lowest
