"""The coupling matrices of an H² matrix, which turn the moments in one box into a polynomial on a distant one."""

import numpy as np

from nonlocalx.core.parallel import greatest, total
from nonlocalx.operators.cells import thinness
from nonlocalx.operators.compiled import LANES, compiled
from nonlocalx.operators.quadrature.power_kernel import GradientKernel, PowerKernel
from nonlocalx.operators.shell import Sides

from .cluster_tree import ClusterTree
from .polynomials import Polynomials, distinct

_MOST_UNTHREADED = 2**18  # multiplications; for more OpenBLAS starts threads, which crawl if the cores are busy
_RATE = {1: 4.6, 2: 4.0, 3: 3.0}  # each degree gains this factor for the closest pairs
_SLACK = {1: 1, 2: 10, 3: 10}  # times their error: on stout cells, smaller entries are dropped
_SHARED = 100  # pairs for each matrix: with fewer, it pays to turn them by the symmetries of a square
_TILE = 2**19  # bytes of moments, which stay in the processor's cache while their pairs are coupled


class Couplings:
    """Pairs of boxes that lie alike share a matrix, and go through BLAS together. That may be up to a symmetry."""

    def __init__(
        self, tree: ClusterTree, pairs: np.ndarray, places: np.ndarray, kernel: GradientKernel, basis: Polynomials
    ) -> None:
        """`places` has each box's row among the moments."""
        is_power = isinstance(kernel, PowerKernel)  # whose coupling matrices serve boxes of every size
        shapes, kinds = distinct(tree, pairs, by_size=not is_power, by_symmetry=(is_turned := tree.dim == 3))
        if tree.dim == 2 and (is_turned := total(tree.comm, len(pairs) - _SHARED * len(shapes)) < 0):
            shapes, kinds = distinct(tree, pairs, by_size=not is_power, by_symmetry=True)
        radii, ranks, parts = np.ones(len(shapes)), [np.empty((0, 2), dtype=int)], [np.empty(0)]
        if not is_power:
            radii[kinds] = tree.radius[pairs[:, 1]]
        slack = _SLACK[tree.dim] / greatest(tree.comm, thinness(tree.cells))
        batch = 1 + 2**17 // len(basis.nodes) ** 2
        for at in range(0, len(shapes), batch):
            values = kernel(basis.distances(shapes[at : at + batch]) * radii[at : at + batch, None, None])
            matrices = basis.coefficients(values @ basis.fit.T)
            ranks.append(_ranks(matrices, basis, slack))
            kept = [matrix[:m, :n] for matrix, (m, n) in zip(matrices, ranks[-1], strict=True)]
            parts += [np.append(each.T, each) for each in kept]  # BLAS is slower with a transposed one
        self._matrices = np.concatenate(ranks), np.cumsum(list(map(len, parts))), np.concatenate(parts)

        tiles = places[pairs[:, 0]] * (8 * tree.dim * basis.rank * (tree.dim < 3)) // _TILE
        order = np.lexsort((places[pairs[:, 0]], kinds, tiles))
        pairs, kinds = pairs[order], kinds[order]
        self._pairs, self._kinds = places[pairs].astype(np.int32), kinds.astype(np.int32)
        self._symmetries = _symmetries(tree, pairs, basis) if is_turned else None
        # A power's couplings are for a second box of radius 1. For the radius R, k(R z) = R^β k(z) + a constant.
        self._scales, self._constants = np.ones(len(pairs)), np.zeros(0)
        if isinstance(kernel, PowerKernel):
            self._scales = tree.radius[pairs[:, 1]] ** kernel.beta
            if kernel.logarithmic:
                self._constants = kernel(tree.radius[pairs[:, 1]])

    def __call__(self, moments: np.ndarray, sides: Sides, fields: np.ndarray) -> None:
        """Add this rank's term of the polynomials. Each pair is stored once, and acts both ways."""
        weights = float(sides[0]), float(sides[1])
        axes = (0,) * moments.shape[1]  # numba knows a tuple's length, and unrolls the loops over it
        _couple(
            moments, self._pairs, self._kinds, self._matrices, self._scales, weights, self._symmetries, axes, fields
        )
        if len(self._constants):
            for weight, (targets, sources) in zip(sides, (self._pairs.T, self._pairs.T[::-1]), strict=True):
                np.add.at(fields[:, 0, 0], targets, weight * self._constants * moments[sources, 0, 0])


def _ranks(matrices: np.ndarray, basis: Polynomials, slack: float) -> np.ndarray:
    """The rows and columns to keep. Most pairs are not the closest, and get as exact with a lower degree."""
    ranks, degrees = [], basis.degrees.sum(axis=1)
    for sizes in (abs(matrices).max(axis=2), abs(matrices).max(axis=1)):
        least = sizes[:, 1:].max(axis=1, keepdims=True) * slack * _RATE[basis.dim] ** (1 - basis.order)
        ranks.append(np.searchsorted(degrees, ((sizes > least) * degrees).max(axis=1), side="right"))
    return np.minimum(-(-np.column_stack(ranks) // LANES) * LANES, basis.rank)


def _symmetries(tree: ClusterTree, pairs: np.ndarray, basis: Polynomials) -> tuple[np.ndarray, ...]:
    """Which symmetry makes each pair's offset positive and ascending, and how each permutes and signs the basis."""
    offsets = tree.centre[pairs[:, 0]] - tree.centre[pairs[:, 1]]
    axes, is_negative = np.argsort(abs(offsets), axis=1), offsets < 0
    codes = (2 * axes + is_negative) @ 6 ** np.arange(tree.dim)
    _, firsts, turns = np.unique(codes, return_index=True, return_inverse=True)
    numbers = np.zeros((basis.order,) * tree.dim, dtype=np.uint64)
    numbers[tuple(basis.degrees.T)] = np.arange(basis.rank)
    degrees = basis.degrees.T[np.argsort(axes[firsts], axis=1)]
    signs = (-1.0) ** (degrees * is_negative[firsts, :, None]).sum(axis=1)
    return turns, np.ascontiguousarray(numbers[tuple(degrees.swapaxes(0, 1))]), np.ascontiguousarray(signs)


@compiled
def _couple(
    moments: np.ndarray,
    pairs: np.ndarray,
    kinds: np.ndarray,
    matrices: tuple[np.ndarray, np.ndarray, np.ndarray],
    scales: np.ndarray,
    sides: Sides,
    symmetries: tuple[np.ndarray, ...] | None,
    axes: tuple[int, ...],
    fields: np.ndarray,
) -> None:
    dim, rank = len(axes), moments.shape[2]
    ranks, starts, entries = matrices
    work, first = np.empty((2, 64 * dim * rank)), 0
    while first < len(pairs):
        kind, count = kinds[first], 1
        matrix = entries[starts[kind] : starts[kind + 1]].reshape(2, -1)
        most = min(max(_MOST_UNTHREADED // (dim * matrix.shape[1]), 4), 64, len(pairs) - first)
        while count < most and kinds[first + count] == kind:
            count += 1
        for side in range(2):
            if sides[side] == 0:
                continue
            m, n = ranks[kind, side], ranks[kind, 1 - side]
            batch, image = work[0, : count * dim * n].reshape(-1, n), work[1, : count * dim * m].reshape(-1, m)
            for i in range(count):
                box, row = np.uint64(pairs[first + i, 1 - side]), np.uint64(i * dim)
                if symmetries is not None:
                    turn = np.uint64(symmetries[0][first + i])
                    for k in range(n):
                        place, sign = symmetries[1][turn, k], symmetries[2][turn, k]
                        for c in range(np.uint64(dim)):
                            batch[row + c, k] = sign * moments[box, c, place]
                else:
                    for c in range(np.uint64(dim)):
                        for k in range(n):
                            batch[row + c, k] = moments[box, c, k]
            np.dot(batch, matrix[side].reshape(n, m), image)
            for i in range(count):
                box, row, scale = np.uint64(pairs[first + i, side]), np.uint64(i * dim), sides[side] * scales[first + i]
                if symmetries is not None:
                    turn = np.uint64(symmetries[0][first + i])
                    for k in range(m):
                        place, factor = symmetries[1][turn, k], scale * symmetries[2][turn, k]
                        for c in range(np.uint64(dim)):
                            fields[box, c, place] += factor * image[row + c, k]
                else:
                    for c in range(np.uint64(dim)):
                        for k in range(m):
                            fields[box, c, k] += scale * image[row + c, k]
        first += count
