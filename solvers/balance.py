"""The balance of mass, where no boundary value holds the solution in place.

Diffusion does not see a constant. Where it is stiff, a wrong mean therefore leaves a residual far under the rounding of
each equation, and the Jacobian is singular to working precision. But the fluxes cancel in the sum of the equations, so
that sum shows the wrong mean, and gives the constant that mends it.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from nonlocalx.core.parallel import joined

_PROBE = 1e-6  # the shift by which the sums' slopes are measured, relative to the solution


class Balance:
    """The floating pieces of a space: those connected parts of its mesh in which no unknown is fixed."""

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray) -> None:
        self._comm, numbering = V.mesh.comm, V.dofmap.index_map
        pieces = _pieces(V)[slice(*numbering.local_range)]
        count = max(self._comm.allgather(pieces.max(initial=0))) + 1
        is_held = self._comm.allreduce(np.bincount(pieces, fixed, count)) > 0
        self.count = int((~is_held).sum())
        self.is_floating = ~is_held[pieces]
        """For each owned unknown."""
        self._pieces = (np.cumsum(~is_held) - 1)[pieces[self.is_floating]]

    def sums(self, r: np.ndarray) -> np.ndarray:
        """The sum of the equations of each floating piece."""
        return self._comm.allreduce(np.bincount(self._pieces, r[self.is_floating], self.count))

    def excess(
        self, residual: Callable[[np.ndarray], np.ndarray], w: np.ndarray, r: np.ndarray, height: float
    ) -> np.ndarray:
        """The constant on each floating piece that, taken from w, would balance it. r is the residual at w."""
        sums, probe = self.sums(r), _PROBE * height
        slopes = (self.sums(residual(w + probe * self.is_floating)) - sums) / probe
        result = np.zeros_like(w)
        result[self.is_floating] = np.where(sums == 0, 0, sums / slopes)[self._pieces]
        return result


def _pieces(V: fem.FunctionSpace) -> np.ndarray:
    """The number of the connected piece that each unknown of the whole space lies in."""
    from scipy.sparse import coo_array, csgraph

    def components(size: int, pairs: np.ndarray) -> np.ndarray:
        graph = coo_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=(size, size))
        return csgraph.connected_components(graph, directed=False)[1]

    comm, numbering, cells = V.mesh.comm, V.dofmap.index_map, V.dofmap.list
    size = numbering.size_local + numbering.num_ghosts
    local = components(size, np.column_stack([np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()]))
    if comm.size == 1:
        return local
    counts = comm.allgather(local.max(initial=-1) + 1)
    local = local + sum(counts[: comm.rank])
    owners = joined(comm, local[: numbering.size_local])
    links = np.column_stack([local[numbering.size_local :], owners[numbering.ghosts]])
    return components(sum(counts), joined(comm, links))[owners]
