"""The far field of an H² matrix: coupling matrices between admissible pairs, in a nested Chebyshev cluster basis."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
from numpy.polynomial import legendre

from nonlocalx.operators.cells import Simplices
from nonlocalx.operators.compiled import compiled, inlined
from nonlocalx.operators.halo import Halo
from nonlocalx.operators.quadrature.pairs import simplex_rule
from nonlocalx.operators.quadrature.power_kernel import GradientKernel
from nonlocalx.operators.shell import Sides

from .cluster_tree import ClusterTree
from .couplings import Couplings
from .polynomials import Polynomials, distinct, moments_of

_MOST_SINGLE = 10  # up to this order, the polynomials err by far more than single precision does


class _ClusterBasis(NamedTuple):
    """This rank's part of the nested cluster basis. Boxes go by their rows among the moments.

    Attributes:
        leaf_matrices: The integrals of the modes of each leaf's cells against its polynomials, a row for each mode.
        volumes: Their first column, which is 0 there. A field's level may dwarf its variation, so it is never rounded.
        leaves, starts: The leaves, and the bounds of their modes.
        links: Rows (child, parent), from the top down, and on each level by their kind.
        kinds: For each link, the number of its transfer matrix.
        transfers: The distinct transfer matrices, which write a parent's polynomials in those of its child.
        runs: The bounds of links that go through BLAS together.
    """

    leaf_matrices: np.ndarray
    volumes: np.ndarray
    leaves: np.ndarray
    starts: np.ndarray
    links: np.ndarray
    kinds: np.ndarray
    transfers: np.ndarray
    runs: np.ndarray


class FarField:
    """This rank's share of the far field: its leaves, the boxes above them, and the pairs whose first box it owns.

    A product has three phases. The upward pass takes the moments of the gradient in each box, from the leaves up
    through the transfer matrices. The coupling matrices turn them into polynomials on the other box of each
    admissible pair. The downward pass hands those down to the leaves again. Between the phases, the ranks exchange
    the boxes that they share and the partners of their pairs.
    """

    def __init__(self, tree: ClusterTree, pairs: np.ndarray, kernel: GradientKernel, order: int) -> None:
        self._tree, self._basis = tree, Polynomials(tree.dim, order)
        own = np.flatnonzero(tree.has_own_cells(np.arange(len(tree.parent))))
        boxes, self._places = np.union1d(own, pairs), np.zeros_like(tree.parent)
        self._places[boxes] = np.arange(len(boxes))
        self.shape = len(boxes), tree.dim, self._basis.rank
        """Of the moments, or the polynomials' coefficients, in all these boxes."""
        self._cluster_basis = _cluster_basis(tree, own[1:], self._places, self._basis)
        self._couplings = Couplings(tree, pairs, self._places, kernel, self._basis)
        self._shared, self._copied = (self._exchange(each[tree.owner[each] != tree.comm.rank]) for each in (own, boxes))

    @cached_property
    def _work(self) -> np.ndarray:
        """Fresh memory would add a tenth to a large product."""
        return np.empty((2, *self.shape))

    def _exchange(self, boxes: np.ndarray) -> tuple[np.ndarray, Halo]:
        tree = self._tree
        return self._places[boxes], Halo(tree.comm, tree.owner[boxes], tree.halo(boxes).get(self._places))

    def __call__(self, x: np.ndarray, sides: Sides, further: np.ndarray | None = None) -> np.ndarray:
        """This rank's term of the product. Both have a row for each component, and a column for each cell's modes.

        `further` holds the moments of other sources in this rank's leaves. It is left with the field in those leaves.
        """
        (moments, fields), y = self._work, np.zeros_like(x)
        moments[:], fields[:] = 0 if further is None else further, 0
        _upward(x, self._cluster_basis, moments)
        self._complete(moments, self._shared, self._copied)
        self._couplings(moments, sides, fields)
        self._complete(fields, self._copied, self._shared)
        _downward(fields, self._cluster_basis, y)
        if further is not None:
            further[:] = fields
        return y

    def _complete(self, rows: np.ndarray, terms: tuple[np.ndarray, Halo], needed: tuple[np.ndarray, Halo]) -> None:
        """Send the owners this rank's terms of their boxes, and fetch the sums that it needs."""
        if self._tree.comm.size > 1:
            rows[needed[0]] = needed[1].get(terms[1].add(rows[terms[0]], rows))

    def moments(
        self, simplices: Simplices, owners: np.ndarray, factors: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the leaves whose cells own these simplices, and the integrals against their polynomials.

        What is integrated are the `factors`, of at most the second degree in the barycentric coordinates.
        """
        leaves = self._tree.leaf_of(owners)
        points, weights = simplex_rule(simplices.dofs.shape[1], self._basis.order + 1)
        moments = moments_of(self._tree, leaves, simplices, points[1:].T, factors(points) * weights, self._basis)
        return self._places[leaves], moments


def _cluster_basis(tree: ClusterTree, boxes: np.ndarray, places: np.ndarray, basis: Polynomials) -> _ClusterBasis:
    shapes, kinds = distinct(tree, links := np.column_stack([boxes, tree.parent[boxes]]))
    order = np.lexsort((kinds, tree.level[boxes]))
    steps = np.column_stack([kinds[order], tree.level[boxes[order]], np.arange(len(order)) // 16])
    runs = np.flatnonzero(np.diff(steps, axis=0, prepend=-1, append=-1).any(axis=1))
    transfers = np.empty((len(shapes), basis.rank, basis.rank))
    for some in np.array_split(np.arange(len(shapes)), 1 + transfers.size // 2**16):
        transfers[some] = basis.coefficients(basis.values(basis.placed(shapes[some])))
    starts = np.append(0, tree.stop[tree.leaves]) * tree.cells.modes
    return _ClusterBasis(
        *_leaf_matrices(tree, basis), places[tree.leaves], starts, places[links[order]], kinds[order], transfers, runs
    )


def _leaf_matrices(tree: ClusterTree, basis: Polynomials) -> tuple[np.ndarray, np.ndarray]:
    """The integral of each mode of each of this rank's own cells against the polynomials of its leaf."""
    cells, boxes = tree.cells, tree.leaves.repeat((tree.stop - tree.start)[tree.leaves])
    shape = basix.CellType[("interval", "triangle", "tetrahedron")[cells.dim - 1]]
    points, weights = basix.make_quadrature(shape, basis.order + cells.modes - 2)
    weights = legendre.legvander(2 * points[:, 0] - 1, cells.modes - 1).T * weights / weights.sum()
    is_single = cells.dim > 1 and basis.order <= _MOST_SINGLE
    matrices = np.empty((len(boxes), cells.modes, basis.rank), np.float32 if is_single else float)
    for first in range(0, len(boxes), 4096):
        some = slice(first, min(first + 4096, len(boxes)))
        matrices[some] = moments_of(tree, boxes[some], cells.simplices[some], points, weights, basis)
    matrices[..., 0] = 0
    return matrices.reshape(-1, basis.rank), np.outer(cells.volumes[: len(boxes)], np.arange(cells.modes) == 0).ravel()


@compiled
def _upward(x: np.ndarray, cluster_basis: _ClusterBasis, moments: np.ndarray) -> None:
    leaf_matrices, volumes, leaves, starts, links, kinds, transfers, runs = cluster_basis
    _, dim, rank = moments.shape
    for leaf in range(len(leaves)):
        box, last = np.uint64(leaves[leaf]), starts[leaf + 1] - 1
        for c in range(dim):
            for i in range(starts[leaf], last + 1):
                moments[box, c, 0] += x[c, i] * volumes[i]
            for i in range(starts[leaf], last + 1, 4):  # four rows at a time
                i0, i1, i2, i3 = _four(i, last)
                a0, a1, a2, a3 = x[c, i0], x[c, i1] * (i < last), x[c, i2] * (i + 1 < last), x[c, i3] * (i + 2 < last)
                for k in range(rank):
                    value = a0 * leaf_matrices[i0, k] + a1 * leaf_matrices[i1, k]
                    moments[box, c, k] += value + a2 * leaf_matrices[i2, k] + a3 * leaf_matrices[i3, k]
    work = np.empty((2, 16 * dim, rank))
    for run in range(len(runs) - 2, -1, -1):
        _transfer(moments, links[runs[run] : runs[run + 1]], 0, transfers[kinds[runs[run]]], work)


@compiled
def _downward(fields: np.ndarray, cluster_basis: _ClusterBasis, y: np.ndarray) -> None:
    leaf_matrices, volumes, leaves, starts, links, kinds, transfers, runs = cluster_basis
    _, dim, rank = fields.shape
    work = np.empty((2, 16 * dim, rank))
    for run in range(len(runs) - 1):
        _transfer(fields, links[runs[run] : runs[run + 1]], 1, transfers[kinds[runs[run]]], work)
    for leaf in range(len(leaves)):
        box, last = np.uint64(leaves[leaf]), starts[leaf + 1] - 1
        for c in range(dim):
            for i in range(starts[leaf], last + 1, 4):
                i0, i1, i2, i3 = _four(i, last)
                a0 = a1 = a2 = a3 = 0.0
                for k in range(rank):
                    value = fields[box, c, k]
                    a0, a1 = a0 + value * leaf_matrices[i0, k], a1 + value * leaf_matrices[i1, k]
                    a2, a3 = a2 + value * leaf_matrices[i2, k], a3 + value * leaf_matrices[i3, k]
                level = fields[box, c, 0]
                y[c, i0], y[c, i1] = a0 + level * volumes[i0], a1 + level * volumes[i1]
                y[c, i2], y[c, i3] = a2 + level * volumes[i2], a3 + level * volumes[i3]


@inlined
def _four(first: int, last: int) -> tuple[np.uint64, ...]:
    """Unsigned, so that numba does not test them for wrapping round."""
    return (
        np.uint64(first),
        np.uint64(min(first + 1, last)),
        np.uint64(min(first + 2, last)),
        np.uint64(min(first + 3, last)),
    )


@compiled
def _transfer(boxes: np.ndarray, links: np.ndarray, start: int, matrix: np.ndarray, work: np.ndarray) -> None:
    """Along each link, from its end number `start` to the other."""
    _, dim, rank = boxes.shape
    batch, image = work[0, : len(links) * dim], work[1, : len(links) * dim]
    for i in range(len(links)):
        for c in range(dim):
            for k in range(rank):
                batch[i * dim + c, k] = boxes[links[i, start], c, k]
    if start:
        np.dot(batch, matrix.T, image)
    else:
        np.dot(batch, matrix, image)
    for i in range(len(links)):
        for c in range(dim):
            for k in range(rank):
                boxes[links[i, 1 - start], c, k] += image[i * dim + c, k]
