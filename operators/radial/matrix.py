"""The matrix of a radial kernel: dense when small, sparse under a short horizon, and otherwise an H² matrix."""

import math

import numpy as np
from petsc4py import PETSc
from scipy import spatial

from nonlocalx.core.parallel import greatest, joined, total
from nonlocalx.operators.cells import Cells, thinness
from nonlocalx.operators.hmatrix.h2 import H2Matrix, is_dense, kernel_matrix
from nonlocalx.operators.part import Part

from .kernel import RadialKernel
from .pairs import resolved_partition
from .profile import Profile
from .sparse import sparse_matrix

_MOST_NEIGHBOURS = 2500  # with more triangles than this within the horizon, compression is the quicker
_NOISE = 1e-13  # of the tables, relative to the energy of a hat as wide as the horizon


def radial_matrix(cells: Cells, profile: Profile, tolerance: float, dense: bool | None) -> PETSc.Mat:
    kernel = RadialKernel(profile, cells.diameter)
    if is_dense(cells, dense):
        return kernel_matrix(cells, kernel, tolerance, True)
    if _is_sparse(Part.share(cells), kernel, tolerance):
        return sparse_matrix(cells.whole(), kernel, tolerance)
    return compressed(cells, kernel, tolerance).matrix((1, 1))


def compressed(cells: Cells, kernel: RadialKernel, tolerance: float) -> H2Matrix:
    return H2Matrix(cells, kernel, tolerance, lambda tree, order: resolved_partition(tree, kernel, order, tolerance))


def _is_sparse(cells: Cells, kernel: RadialKernel, tolerance: float) -> bool:
    if cells.dim != 2 or kernel.horizon == math.inf or greatest(cells.comm, thinness(cells)) > 1:
        return False
    least, most = kernel.profile.strength(np.array([-greatest(cells.comm, -cells.heights), kernel.horizon]))
    centres = cells.corners.mean(axis=1)
    samples = joined(cells.comm, centres[:: cells.count // 200 + 1])
    counts = spatial.cKDTree(centres).query_ball_point(samples, kernel.horizon, return_length=True)
    return bool(total(cells.comm, counts.mean()) < _MOST_NEIGHBOURS and _NOISE * most < tolerance * least)


def bytes_per_unknown(profile: Profile, unknowns: float, volume: float, tolerance: float) -> float:
    """On an even mesh of triangles, as measured on discs.

    Where γ jumps by too much for the far field, each cell is near to a ring of others, if the domain holds it.
    """
    h = math.sqrt(volume / unknowns)
    neighbours = 2 * math.pi * (min(profile.horizon / h, 1e9) + 2) ** 2
    if neighbours < _MOST_NEIGHBOURS:
        return 5000 + 5 * neighbours
    _, radii, jumps = profile.bends.T
    shares = np.minimum(jumps * (2 * h) ** 3.5 * radii**0.5 / (300 * tolerance * profile.strength(h / 4)), 1)
    rings = 1250 * float(shares @ (radii / h * np.exp(-2 * radii**2 / volume)))
    return 12_000 + min(rings, 16 * unknowns)
