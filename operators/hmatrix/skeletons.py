"""The far field of any symmetric kernel between points, even one that jumps from one material to the next.

Polynomials cannot follow such a kernel. So each box keeps a skeleton: a few of its own points, of which the kernel at
all its points is a combination, as seen from afar. An interpolative decomposition finds them among the skeletons of the
box's children, from a random sample of the points that are far from it.
"""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from scipy import sparse

from nonlocalx.operators.compiled import compiled

from .cluster_tree import ClusterTree, ranges
from .h2 import block_product

_SAMPLES = {1: 48, 2: 320}  # from the boxes that are coupled to a box; it inherits a quarter as many from its parent
_SLACK = 300  # a sample is missed if it errs by so many tolerances
_MOST_MISSED, _MOST_NEW = 0.1, 3  # the share of the samples that may be missed, and so many more

type Between = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The kernel between two lists of points, by their numbers."""


class NotSmooth(Exception):
    """The kernel has no low rank between boxes that lie apart."""


class Skeletons:
    """This rank's share of the far field. Each cell has `width` points, and they are numbered in the tree's order."""

    def __init__(
        self,
        comm: MPI.Comm,
        tree: ClusterTree,
        pairs: np.ndarray,
        between: Between,
        further: Callable[[int, np.ndarray], np.ndarray],
        width: int,
        tolerance: float,
    ) -> None:
        """`further` gives other functions, a column each, that a box's skeleton must carry to these of its points."""
        self._tree, self._width = tree, width
        self.points = [np.empty(0, dtype=np.int64)] * len(tree.parent)
        """Each box's skeleton."""
        combinations = [np.empty((0, 0))] * len(tree.parent)
        children = np.split(np.arange(1, len(tree.parent)), np.cumsum(tree.children)[:-1])
        for box, samples in reversed(list(enumerate(self._samples(pairs)))):
            own = np.arange(tree.start[box] * width, tree.stop[box] * width)
            own = np.concatenate([self.points[each] for each in children[box]]) if tree.children[box] else own
            kept, combinations[box] = _decomposed(between(own, samples), further(box, own), tolerance)
            self.points[box] = own[kept]
        self.starts = np.append(0, np.cumsum(list(map(len, self.points))))
        """Of each box's part in a vector of all skeletons' values."""
        self._steps = [self._transfer(level, combinations, children) for level in range(tree.level[-1] + 1)]

        pairs = pairs[comm.rank :: comm.size]
        lengths = np.linalg.norm(np.diff(tree.centre[pairs], axis=1)[:, 0], axis=1)
        octaves = np.rint(np.log2(lengths))
        self._couplings = {
            2.0**octave: (chosen, np.concatenate([between(self.points[a], self.points[b]).ravel() for a, b in chosen]))
            for octave in np.unique(octaves)
            if len(chosen := pairs[octaves == octave])
        }

    def _samples(self, pairs: np.ndarray) -> list[np.ndarray]:
        tree, random, count = self._tree, np.random.default_rng(0), _SAMPLES[self._tree.dim]
        both = np.vstack([pairs, pairs[:, ::-1]])
        partners = sparse.csr_array((np.ones(len(both)), both.T), shape=(len(tree.parent),) * 2)
        samples: list[np.ndarray] = []
        for box, others in enumerate(np.split(partners.indices, partners.indptr[1:-1])):
            others = np.resize(others, max(count, 4 * len(others))) if len(others) else others
            own = random.integers(tree.start[others] * self._width, tree.stop[others] * self._width)
            inherited = samples[tree.parent[box]][: count // 4 if len(own) else None] if box else own[:0]
            samples.append(random.permutation(np.union1d(own, inherited)))
        return samples

    def _transfer(self, level: int, combinations: list[np.ndarray], children: list[np.ndarray]) -> sparse.csr_array:
        """From the skeletons of a level to those of their children, or to the points, which come after all those."""
        tree, starts, boxes = self._tree, self.starts, np.flatnonzero(self._tree.level == level)
        firsts = [
            starts[children[b][0]] if tree.children[b] else starts[-1] + tree.start[b] * self._width for b in boxes
        ]
        counts = np.repeat([len(combinations[box]) for box in boxes], np.diff(starts)[boxes])
        rows = ranges(np.repeat(firsts, np.diff(starts)[boxes]), counts)
        entries = np.concatenate([combinations[box].T.ravel() for box in boxes])
        pointers = np.pad(np.cumsum(counts), (starts[boxes[0]] + 1, 0))
        size = starts[-1] + tree.stop[0] * self._width
        return sparse.csc_array((entries, rows, pointers), shape=(size, len(pointers) - 1))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """At all points, the sum of the functions that have these values on the skeletons."""
        whole = np.zeros(self._steps[0].shape[0])
        whole[: len(values)] = values
        for step in self._steps:
            whole += step @ whole[: step.shape[1]]
        return whole[len(values) :]

    def _gathered(self, charges: np.ndarray) -> np.ndarray:
        whole = np.append(np.zeros(self.starts[-1]), charges)
        for step in reversed(self._steps):
            whole[: step.shape[1]] += step.T @ whole
        return whole[None, : self.starts[-1]]

    def __call__(self, charges: np.ndarray) -> np.ndarray:
        """This rank's term of the kernel's product with a value at each point."""
        gathered = self._gathered(charges)
        values = np.zeros_like(gathered)
        for pairs, blocks in self._couplings.values():
            block_product(gathered, self.starts, pairs, blocks, False, 1.0, 1.0, values)
        return self.spread(values[0])

    def by_distance(self, charges: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """That product in parts, each with about the distance over which it acts."""
        gathered = self._gathered(charges)
        for distance, (pairs, blocks) in self._couplings.items():
            block_product(gathered, self.starts, pairs, blocks, False, 1.0, 1.0, values := np.zeros_like(gathered))
            yield distance, self.spread(values[0])


def _decomposed(samples: np.ndarray, further: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and the matrix that gives all rows from them. Half of the samples are a test of the other half's."""
    block = np.hstack([samples, further])
    is_test = np.append(np.arange(len(samples.T)) % 2 > 0, np.zeros(len(further.T), dtype=bool))
    if not (counts := block.any(axis=0)).any():
        return np.empty(0, dtype=np.int64), np.empty((len(block), 0))
    block, is_test = block[:, counts], is_test[counts] & (counts.sum() > 2 * _MOST_NEW)
    block /= abs(block).max(axis=0)
    block /= (scales := abs(block).max(axis=1, keepdims=True) + 1e-6)
    kept, combination = _interpolative(block[:, ~is_test], tolerance)
    errors = abs(combination @ block[kept][:, is_test] - block[:, is_test]).max(axis=0)
    if (errors > _SLACK * tolerance).sum() > _MOST_MISSED * len(errors) + _MOST_NEW:
        raise NotSmooth
    if errors.max(initial=0) > 10 * tolerance:
        kept, combination = _interpolative(block, tolerance)
    return kept, scales * combination / scales[kept].T


def _interpolative(block: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    kept, factor = _pivoted(np.array(block, order="C"), tolerance)
    return kept, _over_triangle(factor, kept).T


@compiled
def _pivoted(rows: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Gram–Schmidt on the longest row that is left. Unlike LAPACK's pivoted QR, it stops at the tolerance."""
    count, width = rows.shape
    kept, factor, unit = np.empty(count, np.int64), np.zeros((count, count)), np.empty(width)
    squares = (rows * rows).sum(axis=1)
    least, rank = tolerance**2 * squares.max(), 0
    while rank < count and squares.max() > least:
        kept[rank] = pivot = squares.argmax()
        for k in range(width):
            unit[k] = rows[pivot, k] / np.sqrt(squares[pivot])
        for i in range(count):
            if squares[i] > 0:
                along, square = 0.0, 0.0
                for k in range(width):
                    along += rows[i, k] * unit[k]
                for k in range(width):
                    rows[i, k] -= along * unit[k]
                    square += rows[i, k] ** 2
                factor[rank, i], squares[i] = along, square
        squares[pivot], rank = 0, rank + 1
    return kept[:rank], factor[:rank]


@compiled
def _over_triangle(factor: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The factor, solved with its own columns of the rows that were kept."""
    result = factor.copy()
    for a in range(len(kept) - 1, -1, -1):
        for b in range(a + 1, len(kept)):
            for i in range(factor.shape[1]):
                result[a, i] -= factor[a, kept[b]] * result[b, i]
        for i in range(factor.shape[1]):
            result[a, i] /= factor[a, kept[a]]
    return result
