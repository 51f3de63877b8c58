"""The cluster tree of the cells, and its partition of all pairs of cells into the near field and the far field."""

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np

from nonlocalx.core.parallel import anywhere, total
from nonlocalx.operators.cells import Cells
from nonlocalx.operators.halo import Halo
from nonlocalx.operators.part import Parcel, Part

_LEAF = {1: 8, 2: 44, 3: 192}  # a box with more cells than this is split
_GAP = {1: 0.7, 2: 0.4, 3: 0.3}  # boxes are admissible if this fraction of the larger one's width parts them
_BRANCHES = 24  # at least so many for each rank, so that their shares come out even
_COLUMNS = "start", "stop", "centre", "radius", "level", "children"


class ClusterTree:
    """A binary tree, quadtree or octree of square boxes. On one rank they are numbered level by level.

    A cell belongs to the box that holds its centroid, and the box is then widened to hold the whole cell. Centres and
    radii take few distinct values relative to each other, so that few distinct coupling matrices are needed.

    The tree of a `Part` is the same on any number of ranks. All of them know its top, which ends in branches. Each
    takes a run of those with their cells, and learns of boxes below the others' branches as it meets them.

    Attributes:
        cells: Those of this rank's `leaves`; and after `localise`, those of their neighbours.
        start, stop: Box b holds the cells `order[start[b]:stop[b]]`. Until `localise`, they count those of all ranks.
        owner, index: The rank that has a box's first cell, and the box's number there.
    """

    def __init__(self, cells: Cells) -> None:
        self.dim, self.comm = cells.dim, cells.comm if isinstance(cells, Part) else MPI.COMM_SELF
        comm, (centre, self._half), labels = self.comm, _root(cells, self.comm), np.zeros(len(cells), dtype=int)
        self.start, self.stop, self.centre = np.array([0]), np.array([cells.count]), centre[None]
        self.parent, self.level, self.owner = np.array([-1]), np.array([0]), np.array([0])
        if isinstance(cells, Part) and comm.size > 1:
            self._grow(comm, cells, labels, max(cells.count / (_BRANCHES * comm.size), _LEAF[self.dim]))
            self.owner = self._dealt()
            takers = [self.owner[labels] == rank for rank in range(comm.size)]
            cells = Part(cells, Parcel.of(comm.alltoall([cells.parcel.rows(each) for each in takers])))
            labels = np.concatenate(comm.alltoall([labels[each] for each in takers]))
        self._top = len(self.parent)
        self._grow(MPI.COMM_SELF, cells, labels, _LEAF[self.dim])
        # Samples are drawn from a whole mesh by their places in `order`, which so must not depend on the ranks.
        ties = () if isinstance(cells, Part) else cells.corners.sum(axis=1).T
        self.cells, self.order = cells, np.lexsort((*ties, self.start[labels]))
        self.index = np.arange(len(self.parent))
        self.owner = np.append(self.owner, np.full(len(self.parent) - self._top, comm.rank))
        self.children = np.bincount(self.parent[1:], minlength=len(self.parent))
        self._first_child = np.full(len(self.parent), -1)
        self._first_child[self.parent[:0:-1]] = self.index[:0:-1]
        leaves = np.flatnonzero((self.children == 0) & (self.owner == comm.rank))
        self.leaves = leaves[np.argsort(self.start[leaves])]
        self._first = int(self.start[self.leaves].min(initial=cells.count))
        self._last = self._first + len(cells)
        self.radius = self._radii(cells.corners.take(self.order, axis=0))
        comm.Allreduce(MPI.IN_PLACE, self.children[: self._top], MPI.MAX)

    def _grow(self, comm: MPI.Comm, cells: Cells, labels: np.ndarray, most: float) -> None:
        """Split the boxes that the ranks' cells are labelled with, until none has more than `most`."""
        moving, centroids = np.arange(len(cells)), np.ascontiguousarray(cells.corners.T).mean(axis=1)
        sides = (np.arange(2**self.dim)[:, None] >> np.arange(self.dim)) % 2 * 2 - 1
        boxes = np.unique(labels) if comm.size == 1 else np.array([0])
        while len(crowded := boxes[(self.stop - self.start)[boxes] > most]):
            slots = np.full(len(self.parent), -1)
            slots[crowded] = np.arange(len(crowded))
            moving = moving[slots[labels[moving]] >= 0]
            keys = slots[held := labels[moving]] << self.dim
            for axis in range(self.dim):
                keys += (centroids[axis].take(moving) >= self.centre[:, axis].take(held)) << axis
            counts = np.bincount(keys, minlength=len(crowded) << self.dim).reshape(len(crowded), -1)
            comm.Allreduce(MPI.IN_PLACE, counts)
            labels[moving] = (len(self.parent) - 1 + np.cumsum(counts > 0))[keys]
            slot, side = counts.nonzero()
            boxes, parent = len(self.parent) + np.arange(len(slot)), crowded[slot]
            stop, level = self.start[parent] + counts.cumsum(axis=1)[slot, side], self.level[parent] + 1
            centre = self.centre[parent] + sides[side] * (self._half / 2.0**level)[:, None]
            self._append(start=stop - counts[slot, side], stop=stop, centre=centre, parent=parent, level=level)

    def _append(self, **columns: np.ndarray) -> None:
        for name, rows in columns.items():
            setattr(self, name, np.concatenate([getattr(self, name), rows]))

    def _dealt(self) -> np.ndarray:
        """The owners of the top's boxes."""
        branches = np.setdiff1d(np.arange(len(self.parent)), self.parent)
        branches = branches[np.argsort(self.start[branches])]
        owners = (self.start + self.stop)[branches] * self.comm.size // (2 * self.stop[0])
        return owners[np.searchsorted(self.start[branches], self.start)]

    def _radii(self, corners: np.ndarray) -> np.ndarray:
        low, high = np.full((2, *self.centre.shape), [[[np.inf]], [[-np.inf]]])
        flat, firsts = corners.reshape(-1, self.dim), (self.start[self.leaves] - self._first) * corners.shape[1]
        low[self.leaves], high[self.leaves] = np.minimum.reduceat(flat, firsts), np.maximum.reduceat(flat, firsts)
        for level in range(self.level.max(), 0, -1):
            boxes = np.flatnonzero(self.level == level)
            np.minimum.at(low, self.parent[boxes], low[boxes])
            np.maximum.at(high, self.parent[boxes], high[boxes])
        reach, half = np.maximum(high - self.centre, self.centre - low).max(axis=1), self._half / 2.0**self.level
        self.comm.Allreduce(MPI.IN_PLACE, reach[: self._top], MPI.MAX)
        return half * 1.18 ** np.maximum(np.ceil(np.log(reach / half) / np.log(1.18)), 1)

    def partition(self, horizon: float = math.inf, *, has_far_field: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The near field, as inadmissible pairs of leaves, and the far field, as admissible pairs of boxes.

        Together they hold each pair of cells once. Pairs beyond the `horizon` are left out, and those that it cuts are
        inadmissible. In 1D the first box of a pair is never to the left of the second. A rank gets the pairs whose
        first box has some of its cells.
        """
        a = b = np.zeros(int(len(self.cells) > 0), dtype=int)
        near, far = [], []
        while anywhere(self.comm, len(a) > 0):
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
        return np.concatenate(near), np.concatenate(far)

    def child_pairs(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of boxes, the pairs of their children that are this rank's. A leaf stands for itself."""
        if self.comm.size > 1:
            self._fetch_children(np.unique(b[(self.children[b] > 0) & (self._first_child[b] < 0)]))
        first_a = np.where(self.children[a] > 0, self._first_child[a], a)
        first_b = np.where(self.children[b] > 0, self._first_child[b], b)
        rows, columns = np.maximum(self.children[a], 1), np.maximum(self.children[b], 1)
        counts = rows * columns
        row, column = np.divmod(ranges(np.zeros_like(counts), counts), np.repeat(columns, counts))
        a, b = np.repeat(first_a, counts) + row, np.repeat(first_b, counts) + column
        is_kept = (self.start[a] >= self.start[b]) & self.has_own_cells(a)
        return a[is_kept], b[is_kept]

    def has_own_cells(self, boxes: np.ndarray) -> np.ndarray:
        return (self.start[boxes] < self._last) & (self.stop[boxes] > self._first)

    def halo(self, boxes: np.ndarray) -> Halo:
        """To these boxes, from an array with a row for each box that a rank knows."""
        return Halo(self.comm, self.owner[boxes], self.index[boxes])

    def _fetch_children(self, boxes: np.ndarray) -> None:
        counts = self.children[boxes]
        owner, index = self.owner[boxes].repeat(counts), ranges(self.halo(boxes).get(self._first_child), counts)
        halo = Halo(self.comm, owner, index)
        columns = {name: halo.get(getattr(self, name)) for name in _COLUMNS}
        self._first_child[boxes] = len(self.parent) + np.cumsum(counts) - counts
        self._append(
            **columns, owner=owner, index=index, parent=boxes.repeat(counts), _first_child=np.full_like(index, -1)
        )

    def localise(self, near: np.ndarray) -> Part:
        """Put this rank's cells in order, and after them copies of those that are `near`. Other boxes have none."""
        assert isinstance(self.cells, Part)
        leaves = np.unique(near[self.owner[near] != self.comm.rank])
        counts, own = (self.stop - self.start)[leaves], self.cells.parcel.rows(self.order)
        firsts = np.array(self.comm.allgather(self._first))[self.owner[leaves]]
        halo = Halo(self.comm, self.owner[leaves].repeat(counts), ranges(self.start[leaves] - firsts, counts))
        self.cells = Part(self.cells, Parcel.of([own, Parcel(*map(halo.get, own))]))
        self.start, self.stop = (
            np.clip(each, self._first, self._last) - self._first for each in (self.start, self.stop)
        )
        self._first, self._last = 0, len(self.order)
        self.stop[leaves] = self._last + np.cumsum(counts)
        self.start[leaves], self.order = self.stop[leaves] - counts, np.arange(len(self.cells))
        return self.cells

    @cached_property
    def _leaves_by_cell(self) -> np.ndarray:
        leaves, found = np.empty_like(self.order), np.flatnonzero(self.children == 0)
        leaves[self.order[self.members(found)]] = found.repeat((self.stop - self.start)[found])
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


def _root(cells: Cells, comm: MPI.Comm) -> tuple[np.ndarray, float]:
    """Its centre and half-width, in few enough bits for exact centres. A typical leaf is three quarters full."""
    steps = np.bincount(np.rint(16 * np.log2(cells.volumes)).astype(int) + 2**14, minlength=2**15)
    comm.Allreduce(MPI.IN_PLACE, steps)
    median = 2.0 ** ((np.searchsorted(np.cumsum(steps), total(comm, len(cells)) / 2) - 2**14) / 16)
    leaf, (low, high) = (0.75 * _LEAF[cells.dim] * median) ** (1 / cells.dim) / 2, cells.box.T
    mantissa, exponent = math.frexp(leaf * 2.0 ** math.ceil(math.log2(0.54 * (high - low).max() / leaf)))
    half = math.ldexp(math.ceil(32 * mantissa) / 32, exponent)
    return np.round((low + high) / 2 / (half / 16)) * (half / 16), half


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
