"""The near field of an H² matrix: the integrals between the cells of leaves that are not admissible."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nonlocalx.operators.cells import thinness
from nonlocalx.operators.compiled import LANES, SINGLE, compiled, inlined
from nonlocalx.operators.quadrature.power_kernel import GradientKernel, PowerKernel

from .cluster_tree import ClusterTree, ranges

_MOST_COLUMNS = 4096  # cells in one block row
_BATCH = 2**19  # about so many pairs of cells are integrated at a time
_TILE = 64  # columns that are turned into those of unknowns together


class _BlockRows(NamedTuple):
    """Dense blocks, end to end. Each has a row of `shapes`, a factor, and in `dofs` its rows and then its columns."""

    shapes: np.ndarray
    dofs: np.ndarray
    entries: np.ndarray
    scales: np.ndarray


class NearField:
    """This rank's share of a symmetric near field: B + Bᵀ, where B has a dense block row for each of its leaves.

    It is stored between unknowns, of which there are fewer than cells. No block feels a constant, so each acts on the
    differences from one of its values. Rounding then costs no digits, and most entries can be in single precision.

    Attributes:
        diagonal: This rank's term of the whole matrix's, since cells that touch are near.
    """

    def __init__(self, tree: ClusterTree, near: np.ndarray, kernel: GradientKernel, tolerance: float) -> None:
        cells, sizes = tree.cells, tree.stop - tree.start
        self.diagonal, self._batches = np.zeros(cells.size), []
        slopes, work = np.ascontiguousarray(cells.slopes[:, :, 0].transpose(1, 2, 0)), np.full((2, cells.size), -1)
        near = near[np.lexsort((near[:, 0] != near[:, 1], near[:, 0]))]  # a leaf's own block comes first
        is_single = _bears_rounding(tree, near, kernel, tolerance)
        for dtype, pairs in ((np.float32, near[is_single]), (np.float64, near[~is_single])):
            before = np.cumsum(sizes[pairs[:, 1]]) - sizes[pairs[:, 1]]
            within = before - np.maximum.accumulate(before * (pairs[:, 0] == pairs[:, 1]))
            firsts = np.flatnonzero((within == 0) | (np.diff(within // _MOST_COLUMNS, prepend=0) > 0))
            batches = np.cumsum(sizes[pairs].prod(axis=1))[firsts] // _BATCH
            bounds = np.flatnonzero(np.diff(batches, prepend=-1, append=-1))
            for low, high in pairwise(bounds):
                own = firsts[low:high]
                partners = pairs[own[0] : firsts[high] if high < len(firsts) else None, 1]
                leaves, columns = pairs[own, 0], np.add.reduceat(sizes[partners], own - own[0])
                boxes = np.append(leaves, partners)
                members, starts = ranges(tree.start[boxes], sizes[boxes]), np.cumsum(np.r_[0, sizes[leaves], columns])
                groups = np.arange(2 * len(own)).reshape(2, -1).T
                blocks = kernel.blocks(cells, members, starts, groups, tolerance)
                arrays = blocks, members, starts, cells.dofs, slopes, work, self.diagonal
                self._batches.append(_BlockRows(*_between_unknowns(*arrays, np.empty(0, dtype))))

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        for batch in self._batches:
            _add_product(*batch, x, y)


def _bears_rounding(tree: ClusterTree, near: np.ndarray, kernel: GradientKernel, tolerance: float) -> np.ndarray:
    """Whether single precision will do for each pair's block row. Only a power's entries are known not to cancel."""
    if not isinstance(kernel, PowerKernel) or not len(near):
        return np.zeros(len(near), dtype=bool)
    leaves = np.unique(near)
    leaves = leaves[np.argsort(tree.start[leaves])]
    spans, thinnest, worst = np.zeros((3, len(tree.parent)))
    spans[leaves] = 4 * tree.radius[leaves] / np.minimum.reduceat(tree.cells.heights, tree.start[leaves])
    thinnest[leaves] = np.maximum.reduceat(thinness(tree.cells), tree.start[leaves])
    np.maximum.at(worst, near[:, 0], thinnest[near[:, 1]])
    return (SINGLE * spans * worst**2 <= tolerance * min(-kernel.beta, 1))[near[:, 0]]


@compiled
def _numbered(members: np.ndarray, dofs: np.ndarray, places: np.ndarray, found: np.ndarray) -> int:
    """List the unknowns of these cells in `found`, and count them. Each one's place in that list was −1."""
    count = 0
    for cell in members:
        for k in range(dofs.shape[1]):
            dof = dofs[cell, k]
            if places[dof] < 0:
                places[dof], found[count] = count, dof
                count += 1
    return count


@compiled
def _between_unknowns(
    blocks: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
    dofs: np.ndarray,
    slopes: np.ndarray,
    places: np.ndarray,
    diagonal: np.ndarray,
    like: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The `_BlockRows` of the blocks between each of the first half of the groups and its partner in the second.

    They are computed in the precision of `like`, at a scale that it can hold.
    """
    count, corners = len(starts) // 2, dofs.shape[1]
    shapes, found = np.empty((count, 2), np.int64), np.empty(len(members) * corners + count * LANES, np.int32)
    scales, at, end = np.empty(count), 0, 0
    parts = []
    for pair in range(count):
        own, others = members[starts[pair] : starts[pair + 1]], members[starts[count + pair] : starts[count + pair + 1]]
        block = blocks[at : at + len(own) * len(others)].reshape(len(own), len(others))
        if own[0] == others[0]:  # B and Bᵀ each hold half of a leaf's own block
            block[:, : len(own)] /= 2
        height = _numbered(own, dofs, places[0], found[end:])
        width = _numbered(others, dofs, places[1], found[end + height :])
        rows, columns = found[end : end + height], found[end + height : end + height + -(-width // LANES) * LANES]
        columns[width:] = rows[0]
        entries = np.zeros((len(columns), -(-height // LANES) * LANES), like.dtype)
        scales[pair] = _add_gradients(block, own, others, dofs, slopes, places, entries)
        for i, dof in enumerate(rows):
            if places[1, dof] >= 0:
                diagonal[dof] += 2 * scales[pair] * entries[places[1, dof], i]
        for dof in found[end : end + height + width]:
            places[0, dof] = places[1, dof] = -1
        parts.append(entries)
        shapes[pair, 0], shapes[pair, 1] = height, len(columns)
        at, end = at + block.size, end + height + len(columns)
    flat, at = np.empty((shapes[:, 0] * shapes[:, 1]).sum(), like.dtype), 0
    for pair, entries in enumerate(parts):
        for i in range(shapes[pair, 0]):
            for j in range(len(entries)):
                flat[np.uint64(at + j)] = entries[j, i]
            at += len(entries)
    return shapes, found[:end].copy(), flat, scales


@compiled
def _add_gradients(
    block: np.ndarray,
    own: np.ndarray,
    others: np.ndarray,
    dofs: np.ndarray,
    slopes: np.ndarray,
    places: np.ndarray,
    entries: np.ndarray,
) -> float:
    """Σ over the components of Gᵀ block G, by column and row, over the factor that is returned."""
    height, dim = entries.shape[1], slopes.shape[2]
    unit, size = 1 / np.abs(slopes[own[0]]).max(), np.abs(block[0]).max() or 1.0
    sources, fields = np.empty(_TILE, entries.dtype), np.empty((height, 3 * _TILE), entries.dtype)
    field = np.empty((3, height), entries.dtype)
    for first in range(0, len(others), _TILE):
        width, fields[:] = min(_TILE, len(others) - first), 0
        for i, cell in enumerate(own):
            for j in range(width):
                sources[j] = block[i, np.uint64(first + j)] / size
            for k in range(dim + 1):
                row, (x, y, z) = np.uint64(places[0, dofs[cell, k]]), _slope(slopes, cell, k, unit, entries)
                for j in range(width):
                    value = sources[j]
                    fields[row, j] += x * value
                    fields[row, j + _TILE] += y * value
                    if dim == 3:
                        fields[row, j + 2 * _TILE] += z * value
        for j in range(width):
            cell = others[first + j]
            for i in range(height):  # on triangles the third component is 0
                field[0, i], field[1, i], field[2, i] = fields[i, j], fields[i, j + _TILE], fields[i, j + 2 * _TILE]
            for k in range(dim + 1):
                row, (x, y, z) = np.uint64(places[1, dofs[cell, k]]), _slope(slopes, cell, k, unit, entries)
                for i in range(height):
                    entries[row, i] += x * field[0, i] + y * field[1, i] + z * field[2, i]
    return size / unit**2


@inlined
def _slope(slopes: np.ndarray, cell: int, k: int, unit: float, like: np.ndarray) -> tuple[float, float, float]:
    real, last = like.dtype.type, slopes.shape[2] - 1
    return real(unit * slopes[cell, k, 0]), real(unit * slopes[cell, k, 1]), real(unit * slopes[cell, k, last])


@compiled
def _add_product(
    shapes: np.ndarray, dofs: np.ndarray, entries: np.ndarray, scales: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    source, target = np.empty((2, shapes[:, 1].max()))
    at = end = 0
    for pair in range(len(shapes)):
        height, width = shapes[pair, 0], shapes[pair, 1]
        rows, columns = dofs[end:], dofs[end + height :]
        level, scale, total = x[rows[0]], scales[pair], 0.0
        for j in range(width):
            source[j], target[j] = scale * (x[np.uint32(columns[j])] - level), 0.0
        for i in range(1, height, 2):  # two rows at a time; the first has the difference 0, and only fills a pair
            k = i + 1 if i + 1 < height else 0
            one, two = entries[at + i * width :], entries[at + k * width :]
            a, b, first, second = scale * (x[rows[i]] - level), scale * (x[rows[k]] - level), 0.0, 0.0
            for j in range(width):
                first += one[j] * source[j]
                second += two[j] * source[j]
                target[j] += one[j] * a + two[j] * b
            y[rows[i]] += first
            y[rows[k]] += second
            total += first + second
        for j in range(width):
            y[np.uint32(columns[j])] += target[j]
            total += target[j]
        y[rows[0]] -= total
        at, end = at + height * width, end + height + width
