"""The cluster tree of the cells, and its partition of all pairs of cells into the near field and the far field."""

import math
from functools import cached_property

import numpy as np

from nonlocalx.operators.cells import Cells

_LEAF = {1: 8, 2: 32, 3: 192}  # a box with more cells than this is split
_GAP = {1: 0.7, 2: 0.4, 3: 0.3}  # boxes are admissible if this fraction of the larger one's width parts them


class ClusterTree:
    """A binary tree, quadtree or octree. Each cluster is a square box, and they are numbered level by level.

    Box b holds the cells `order[start[b]:stop[b]]`.

    A cell belongs to the box that holds its centroid, and the box is then widened to hold the whole cell. Centres and
    radii take few distinct values relative to each other, so that few distinct coupling matrices are needed.
    """

    def __init__(self, cells: Cells) -> None:
        self.dim = cells.dim
        corners = np.ascontiguousarray(cells.corners.T)  # numpy reduces slowly along short axes
        centroids = np.ascontiguousarray(corners.mean(axis=1).T)
        low, high = corners.min(axis=(1, 2)), corners.max(axis=(1, 2))
        # Size the root so that a typical leaf is three quarters full, in few enough bits for exact centres.
        leaf = (0.75 * _LEAF[self.dim] * np.median(cells.volumes)) ** (1 / self.dim) / 2
        mantissa, exponent = math.frexp(leaf * 2.0 ** math.ceil(math.log2(0.54 * (high - low).max() / leaf)))
        half = math.ldexp(math.ceil(32 * mantissa) / 32, exponent)
        centre = np.round((low + high) / 2 / (half / 16))[None] * (half / 16)

        self.order = np.arange(len(cells))
        levels: list[tuple[np.ndarray, ...]] = [(np.array([0]), np.array([len(cells)]), centre, np.array([-1]))]
        while (level := self._split(centroids, levels, half / 2 ** len(levels))) is not None:
            levels.append(level)
        self.start, self.stop, self.centre, self.parent = map(np.concatenate, zip(*levels, strict=True))
        self.level = np.repeat(np.arange(len(levels)), [len(each[0]) for each in levels])
        self.children = np.bincount(self.parent[1:], minlength=len(self.parent))
        self._first_child = np.searchsorted(self.parent, np.arange(len(self.parent)))
        leaves = np.flatnonzero(self.children == 0)
        self.leaves = leaves[np.argsort(self.start[leaves])]
        self.radius = self._radii(cells.corners.take(self.order, axis=0), half / 2.0**self.level)

    def _split(
        self, centroids: np.ndarray, levels: list[tuple[np.ndarray, ...]], half: float
    ) -> tuple[np.ndarray, ...] | None:
        """The children, with the half-width `half`, of the last level's crowded boxes."""
        start, stop, centre, _ = levels[-1]
        crowded = np.flatnonzero(stop - start > _LEAF[self.dim])
        if not len(crowded):
            return None
        counts = (stop - start)[crowded]
        box, places = np.repeat(crowded, counts), ranges(start[crowded], counts)
        is_above = centroids.take(self.order[places], axis=0) >= centre.take(box, axis=0)
        key = box * 8 + sum(is_above[:, axis] << axis for axis in range(self.dim))
        sorting = np.argsort(key, kind="stable")
        self.order[places] = self.order[places[sorting]]
        first = np.flatnonzero(np.diff(key[sorting], prepend=-1))
        parent, side = box[first], is_above[sorting[first]]
        sizes = np.diff(first, append=len(key))
        earlier = sum(len(each[0]) for each in levels[:-1])
        return places[first], places[first] + sizes, centre[parent] + np.where(side, half, -half), parent + earlier

    def _radii(self, corners: np.ndarray, half: np.ndarray) -> np.ndarray:
        low, high = np.full((2, *self.centre.shape), [[[np.inf]], [[-np.inf]]])
        flat, firsts = corners.reshape(-1, self.dim), self.start[self.leaves] * corners.shape[1]
        low[self.leaves], high[self.leaves] = np.minimum.reduceat(flat, firsts), np.maximum.reduceat(flat, firsts)
        for level in range(self.level[-1], 0, -1):
            boxes = np.flatnonzero(self.level == level)
            np.minimum.at(low, self.parent[boxes], low[boxes])
            np.maximum.at(high, self.parent[boxes], high[boxes])
        widening = np.maximum(high - self.centre, self.centre - low).max(axis=1) / half
        steps = np.maximum(np.ceil(np.log(widening) / np.log(1.18)), 1)
        return half * 1.18**steps

    def partition(self, horizon: float = math.inf, *, has_far_field: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The near field, as inadmissible pairs of leaves, and the far field, as admissible pairs of boxes.

        Together they hold each pair of cells once. Pairs beyond the `horizon` are left out, and those that it cuts are
        inadmissible. In 1D the first box of a pair is never to the left of the second.
        """
        a = b = np.array([0])
        near, far = [], []
        while len(a):
            gaps = abs(self.centre[a] - self.centre[b]) - (self.radius[a] + self.radius[b])[:, None]
            gap = np.linalg.norm(np.maximum(gaps, 0), axis=1)
            is_admissible = gap >= 2 * _GAP[self.dim] * np.maximum(self.radius[a], self.radius[b])
            is_admissible &= has_far_field
            if horizon < math.inf:
                reach = np.linalg.norm(gaps + 2 * (self.radius[a] + self.radius[b])[:, None], axis=1)
                is_admissible &= reach <= horizon
                is_within = gap < horizon
                a, b, is_admissible = a[is_within], b[is_within], is_admissible[is_within]
            is_near = ~is_admissible & (self.children[a] + self.children[b] == 0)
            far.append(np.column_stack([a, b])[is_admissible])
            near.append(np.column_stack([a, b])[is_near])
            is_split = ~is_admissible & ~is_near
            a, b = self.child_pairs(a[is_split], b[is_split])
            is_lower = self.start[a] >= self.start[b]
            a, b = a[is_lower], b[is_lower]
        return np.concatenate(near), np.concatenate(far)

    def child_pairs(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of boxes, each child of the one with each child of the other. A leaf stands for itself."""
        first_a = np.where(self.children[a] > 0, self._first_child[a], a)
        first_b = np.where(self.children[b] > 0, self._first_child[b], b)
        rows, columns = np.maximum(self.children[a], 1), np.maximum(self.children[b], 1)
        counts = rows * columns
        row, column = np.divmod(ranges(np.zeros_like(counts), counts), np.repeat(columns, counts))
        return np.repeat(first_a, counts) + row, np.repeat(first_b, counts) + column

    @cached_property
    def _leaves_by_cell(self) -> np.ndarray:
        leaves = np.empty_like(self.order)
        leaves[self.order] = self.leaves.repeat((self.stop - self.start)[self.leaves])
        return leaves

    def leaf_of(self, members: np.ndarray | int) -> np.ndarray:
        return self._leaves_by_cell[members]

    def members(self, boxes: np.ndarray) -> np.ndarray:
        """The places in `order` of these boxes' cells."""
        return ranges(self.start[boxes], self.stop[boxes] - self.start[boxes])

    def rows(self, pairs: np.ndarray, *, both_ways: bool = False) -> list[tuple[int, np.ndarray]]:
        """The first boxes of these pairs, in the order of their cells, each with its partners."""
        if both_ways:
            pairs = np.vstack([pairs, pairs[pairs[:, 0] != pairs[:, 1], ::-1]])
        pairs = pairs[np.lexsort((pairs[:, 0], self.start[pairs[:, 0]]))]
        return [(row[0, 0], row[:, 1]) for row in np.split(pairs, np.flatnonzero(np.diff(pairs[:, 0])) + 1) if len(row)]

    def neighbours(self, cell: int, near: np.ndarray) -> np.ndarray:
        """The cells of the leaves that are `near` to this cell's."""
        return self.order[self.members(np.unique(near[(near == self.leaf_of(cell)).any(axis=1)]))]


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
