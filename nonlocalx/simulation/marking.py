"""Which cells to split, for a given gain in accuracy."""

import numpy as np
from dolfinx.mesh import Mesh

from nonlocalx.core.checks import place
from nonlocalx.core.errors import SolveError
from nonlocalx.meshes.refinement import split

_BITE = 0.5  # the most of the squared error whose cells are split in one pass
_CAUTION = 0.7  # of the remaining gain that is asked of the marked cells, since their neighbours are split too
_NEAR = 1.03  # times the goal for the squared error, which will do
_TIED = 1 - 1e-3  # cells whose errors differ by less are marked together, or rounding would choose between them
_SMALLEST = 1e-12  # of its coordinates: a smaller cell would be deformed by their rounding


def improved(whole: Mesh, squares: np.ndarray, gain: float, order: int) -> Mesh:
    """Split the worst cells, again and again, until the error would be `gain` times less if it fell with this order."""
    goal, dim = squares.sum() / gain**2, whole.topology.dim
    while (left := squares.sum()) > _NEAR * goal:
        ranked = np.sort(squares)[::-1]
        bite = min(_BITE * left, _CAUTION * (left - goal) / (1 - 4.0**-order))
        marked = np.flatnonzero(squares >= _TIED * ranked[np.searchsorted(np.cumsum(ranked), bite)])
        _require_divisible(whole, marked)
        whole, parents = split(whole, marked)
        squares = squares[parents] * np.bincount(parents)[parents] ** -(1 + 2 * order / dim)
    return whole


def _require_divisible(whole: Mesh, marked: np.ndarray) -> None:
    x = whole.geometry.x[:, : whole.geometry.dim]
    corners = x[whole.geometry.dofmaps[0][marked]]
    if (sizes := np.ptp(corners, axis=1).max(axis=1)).min() < _SMALLEST * abs(x).max():
        raise SolveError(
            f"the cells at {place(corners[sizes.argmin(), 0])} would be too small for double precision; the solution "
            "may have no finite energy there, as at a jump in its boundary values"
        )
