"""What thin triangles and tetrahedra cost in digits and in time, and the refusal of those that cost too much."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import greatest, least_at, total
from nonlocalx.operators.cells import Cells, thinness

from .cluster_tree import ClusterTree

_NOISE = 2e-15  # of the mean over two edges, as calibrated against the same meshes turned by an angle
_MOST_ERROR = 1e-2  # in the worst direction of the matrix; a solution's error is several times less
_MOST_LOCAL_ERROR = 0.1  # in however small a part of the domain: the matrix must stay well within positive definite
_SUSPECTS = 32  # the rounding errors are estimated for so many of the worst cells
_USUAL_PAIRS = 500  # for each cell: a mesh without thin cells has fewer pairs of near cells
_MOST_PAIRS = 6e7  # beyond the usual: about two minutes
_MOST_SLIVER = 1e4  # the aspect ratio of a tetrahedron up to which its integrals keep their accuracy
_MOST_FLATNESS = 2e7  # the sum over tetrahedra of (longest side / shortest side)², beyond the usual: about five minutes
_USUAL_FLATNESS = 10  # for each tetrahedron


def require_no_slivers(cells: Cells) -> None:
    """Refuse tetrahedra so thin that their integrals would be inexact, or would take many minutes.

    Faces that lie on each other with a narrow gap are cut into pieces as small as the gap.
    """
    aspects = cells.lengths / cells.heights
    if greatest(cells.comm, aspects) > _MOST_SLIVER:
        raise _refusal(cells.comm, cells, aspects, "rounding would spoil their integrals")
    sides = (cells.corners[:, i] - cells.corners[:, j] for i in range(4) for j in range(i))
    flatness = cells.lengths**2 / np.min([np.einsum("ci,ci->c", side, side) for side in sides], axis=0)
    if total(cells.comm, flatness.sum()) > _MOST_FLATNESS + _USUAL_FLATNESS * cells.count:
        raise _refusal(cells.comm, cells, flatness, "their integrals would take many minutes")


def require_small_near_field(tree: ClusterTree, near: np.ndarray) -> None:
    """Refuse thin triangles that bring so many others into the `near` boxes that the integrals would take minutes."""
    cells, pairs = tree.cells, total(tree.comm, (tree.stop - tree.start)[near].prod(axis=1).sum())
    if cells.dim == 2 and pairs > _MOST_PAIRS + _USUAL_PAIRS * cells.count and greatest(tree.comm, thinness(cells)) > 1:
        fault = f"they make {pairs:.1e} pairs of cells neighbours, whose integrals would take minutes"
        raise _refusal(tree.comm, cells, thinness(cells), fault)


def require_accurate(
    comm: MPI.Comm, cells: Cells, beta: float, own: int, neighbours: Callable[[int], np.ndarray]
) -> None:
    """Refuse triangles so thin that rounding would spoil the integrals of |z|^β with their `neighbours`.

    Only the first `own` cells count towards the domain; the rest are other ranks'.
    """
    thin, errors = thinness(cells), np.zeros(len(cells))
    if cells.dim == 3 or greatest(comm, thin) == 1:
        return
    if len(cells):
        error, worst = _rounding_error(cells, beta, neighbours)
        errors[worst] = error
    error, is_like = greatest(comm, errors), thin[:own] > least_at(comm, -errors, thin)[1] / 10
    share = total(comm, cells.volumes[:own] @ is_like) / total(comm, cells.volumes[:own].sum())
    if error * share**0.5 > _MOST_ERROR or error > _MOST_LOCAL_ERROR:
        raise _refusal(comm, cells, errors, "at this s, rounding would spoil their integrals")


def _rounding_error(cells: Cells, beta: float, neighbours: Callable[[int], np.ndarray]) -> tuple[float, int]:
    """An estimate of the greatest relative error in a row of the matrix, and the triangle that causes it.

    A cell of length L and height h gives a hat the energy L h^(1+β). The entry between two hats at the distance D is a
    sum of terms as large as (L/h)² D^(2+β) / β, whose errors add up at random along a row.
    """
    lengths, centres = cells.lengths, cells.corners.mean(axis=1)
    energies = np.bincount(cells.dofs.ravel(), np.repeat(lengths * cells.heights ** (1 + beta), 3))
    weights = (lengths / cells.heights) ** 2 / np.where(cells.fixed, np.inf, energies)[cells.dofs].min(axis=1)
    errors = []
    for cell in np.argsort(weights * lengths ** (2 + beta))[-_SUSPECTS:]:
        others = neighbours(cell)
        distances = np.linalg.norm(centres[others] - centres[cell], axis=1) + (lengths[others] + lengths[cell]) / 4
        terms = np.sqrt(weights[cell] * weights[others]) * distances ** (2 + beta)
        errors.append((_NOISE / abs(beta) * float(np.linalg.norm(terms)), int(cell)))
    return max(errors)


def _refusal(comm: MPI.Comm, cells: Cells, badness: np.ndarray, fault: str) -> InputError:
    *centre, aspect = least_at(comm, -badness, np.c_[cells.corners.mean(axis=1), cells.lengths / cells.heights])[1]
    place = ", ".join(f"{x:.6g}" for x in centre)
    kind = "triangles" if cells.dim == 2 else "tetrahedra"
    return InputError(
        f"domain: the mesh has {kind} too thin for the fractional Laplacian, such as the one at ({place}) "
        f"with the aspect ratio {aspect:.0f}: {fault}; "
        "use less grading, or cells whose length is closer to their width"
    )
