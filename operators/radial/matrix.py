"""The matrix of a radial kernel: dense when small, sparse under a short horizon, and otherwise an H² matrix."""

import math

import numpy as np
from petsc4py import PETSc
from scipy import spatial

from nonlocalx.operators.cells import Cells, thinness
from nonlocalx.operators.hmatrix.h2 import H2Matrix, h2_stiffness_matrix, is_dense, kernel_matrix

from .kernel import RadialKernel, diameter
from .pairs import resolved_partition
from .profile import Profile
from .sparse import sparse_matrix

_MOST_NEIGHBOURS = 2500  # with more triangles than this within the horizon, compression is the quicker
_NOISE = 1e-13  # of the tables, relative to the energy of a hat as wide as the horizon


def radial_matrix(cells: Cells, profile: Profile, tolerance: float, dense: bool | None) -> PETSc.Mat:
    kernel = RadialKernel(profile, diameter(cells))
    if is_dense(cells, dense):
        return kernel_matrix(cells, kernel, tolerance, True)
    if _is_sparse(cells, kernel, tolerance):
        return sparse_matrix(cells, kernel, tolerance)
    return h2_stiffness_matrix(cells, compressed(cells, kernel, tolerance), kernel, tolerance)


def compressed(cells: Cells, kernel: RadialKernel, tolerance: float) -> H2Matrix:
    return H2Matrix(cells, kernel, tolerance, lambda tree, order: resolved_partition(tree, kernel, order, tolerance))


def _is_sparse(cells: Cells, kernel: RadialKernel, tolerance: float) -> bool:
    if cells.dim != 2 or kernel.horizon == math.inf or thinness(cells).max() > 1:
        return False
    least, most = kernel.profile.strength(np.array([cells.heights.min(), kernel.horizon]))
    centres = cells.corners.mean(axis=1)
    counts = spatial.cKDTree(centres).query_ball_point(
        centres[:: len(cells) // 200 + 1], kernel.horizon, return_length=True
    )
    return bool(counts.mean() < _MOST_NEIGHBOURS and _NOISE * most < tolerance * least)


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
