"""The near field on tetrahedra, stored between unknowns instead of cells, of which there are six times as many."""

import numpy as np

from nonlocalx.operators.cells import Cells
from nonlocalx.operators.compiled import compiled
from nonlocalx.operators.quadrature.power_kernel import GradientKernel

from .cluster_tree import ClusterTree

_MOST_COLUMNS = 8192  # cells in one block row, which bounds the memory for its integrals


class NearField:
    """This rank's share of a symmetric near field: B + Bᵀ, where B has a dense block row for each of its leaves."""

    def __init__(
        self, cells: Cells, tree: ClusterTree, near: np.ndarray, kernel: GradientKernel, tolerance: float
    ) -> None:
        self._size = cells.size
        self._block_rows: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        slopes = np.ascontiguousarray(cells.slopes[:, :, 0].transpose(1, 2, 0))
        dofs = np.where(cells.fixed[cells.dofs], -1, cells.dofs).astype(np.int64)
        near = near[np.lexsort((-tree.start[near[:, 1]], tree.start[near[:, 0]]))]  # a leaf's own block comes first
        rows = np.split(near, np.flatnonzero(np.diff(near[:, 0])) + 1)
        for pairs in rows[cells.comm.rank :: cells.comm.size]:
            leaf, boxes = pairs[0, 0], pairs[:, 1]
            own = tree.order[tree.start[leaf] : tree.stop[leaf]]
            others = tree.order[tree.members(boxes)]
            for at in range(0, len(others), _MOST_COLUMNS):
                columns = others[at : at + _MOST_COLUMNS]
                members = np.concatenate([own, columns])
                starts = np.array([0, len(own), len(members)])
                block = kernel.blocks(cells, members, starts, np.array([[0, 1]]), tolerance).reshape(len(own), -1)
                if at == 0:  # B and Bᵀ each hold half of the leaf's own block
                    block[:, : len(own)] /= 2
                self._block_rows.append(_between_unknowns(block, own, columns, dofs, slopes, cells.size))

    def product(self, x: np.ndarray) -> np.ndarray:
        y = np.zeros_like(x)
        for block_row in self._block_rows:
            _add_product(*block_row, x, y)
        return y

    def diagonal(self) -> np.ndarray:
        """This rank's term of the whole matrix's diagonal, since cells that touch are near."""
        diagonal = np.zeros(self._size)
        for rows, columns, entries in self._block_rows:
            common, i, j = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
            diagonal[common] += 2 * entries[j, i]
        return diagonal


@compiled
def _numbered(members: np.ndarray, dofs: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The unknowns of these cells, whose places in that list are left in `places`."""
    found, count = np.empty(4 * len(members), np.int64), 0
    for is_listing in (False, True):
        for cell in members:
            for k in range(4):
                dof = dofs[cell, k]
                if dof >= 0 and not is_listing:
                    places[dof] = -1
                elif dof >= 0 and places[dof] < 0:
                    places[dof], found[count] = count, dof
                    count += 1
    return found[:count].copy()


@compiled
def _between_unknowns(
    block: np.ndarray, own: np.ndarray, others: np.ndarray, dofs: np.ndarray, slopes: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unknowns of two lists of cells, and their entries, by column and row."""
    row_of, column_of = np.empty(size, np.int64), np.empty(size, np.int64)
    rows, columns = _numbered(own, dofs, row_of), _numbered(others, dofs, column_of)
    entries, fields = np.zeros((len(columns), len(rows))), np.empty((3 * len(rows), 64))
    field = np.empty((3, len(rows)))
    for first in range(0, len(others), 64):
        width = min(64, len(others) - first)
        fields[:] = 0
        for i, cell in enumerate(own):
            for k in range(4):
                if dofs[cell, k] < 0:
                    continue
                for axis in range(3):
                    at, slope = np.uint64(3 * row_of[dofs[cell, k]] + axis), slopes[cell, k, axis]
                    for j in range(width):
                        fields[at, j] += slope * block[i, np.uint64(first + j)]
        for j in range(width):
            cell = others[first + j]
            for i in range(len(rows)):
                for axis in range(3):
                    field[axis, i] = fields[3 * i + axis, j]
            for k in range(4):
                if dofs[cell, k] >= 0:
                    at = column_of[dofs[cell, k]]
                    x, y, z = slopes[cell, k, 0], slopes[cell, k, 1], slopes[cell, k, 2]
                    for i in range(len(rows)):
                        entries[at, i] += x * field[0, i] + y * field[1, i] + z * field[2, i]
    return rows, columns, entries


@compiled
def _add_product(rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    source, target = x[rows], np.zeros(len(rows))
    for j, column in enumerate(columns):
        value, result = x[column], 0.0
        for i in range(len(rows)):
            result += entries[j, i] * source[i]
            target[i] += entries[j, i] * value
        y[column] += result
    for i, row in enumerate(rows):
        y[row] += target[i]
