"""The far field of an H² matrix: coupling matrices between admissible pairs, in a nested Chebyshev cluster basis."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np
from numpy.polynomial import chebyshev, legendre

from nonlocalx.operators.cells import Cells, Simplices
from nonlocalx.operators.compiled import compiled
from nonlocalx.operators.quadrature.pairs import simplex_rule
from nonlocalx.operators.quadrature.power_kernel import GradientKernel, PowerKernel
from nonlocalx.operators.shell import Sides

from .cluster_tree import ClusterTree

_MOST_UNTHREADED = 2**18  # multiplications; for more OpenBLAS starts threads, which crawl if the cores are busy


class _ClusterBasis(NamedTuple):
    """This rank's part of the nested cluster basis.

    Attributes:
        leaf_matrices: The integrals of the modes of each leaf's cells against its polynomials, a row for each mode.
        leaves, starts, stops: The leaves, and their ranges of modes.
        links: Rows (child, parent).
        kinds: For each link, the number of its transfer matrix.
        transfers: The distinct transfer matrices, which write a parent's polynomials in those of its child.
    """

    leaf_matrices: np.ndarray
    leaves: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    links: np.ndarray
    kinds: np.ndarray
    transfers: np.ndarray


class FarField:
    """This rank's share of the far field: a run of the tree's leaves, and a part of its admissible pairs.

    A product has three phases. The upward pass takes the moments of the gradient in each box, from the leaves up
    through the transfer matrices. The coupling matrices turn them into polynomials on the other box of each
    admissible pair. The downward pass hands those down to the leaves again.
    """

    def __init__(self, cells: Cells, tree: ClusterTree, pairs: np.ndarray, kernel: GradientKernel, order: int) -> None:
        self._comm = cells.comm
        self._tree = tree
        self._basis = basis = _Polynomials(cells.dim, order)
        self.shape = len(tree.parent), cells.dim, basis.rank
        """Of the moments, or the polynomials' coefficients, in all boxes."""
        self._cluster_basis = _cluster_basis(cells, tree, basis)

        is_power = isinstance(kernel, PowerKernel)  # whose coupling matrices serve boxes of every size
        shapes, kinds = _distinct(tree, pairs, by_size=not is_power, by_symmetry=cells.dim == 3)
        share = np.array_split(np.argsort(kinds, kind="stable"), self._comm.size)[self._comm.rank]
        used, firsts = np.unique(kinds[share], return_index=True)
        self._pairs, self._runs = pairs[share], np.append(firsts, len(share))
        self._couplings = np.empty((len(used), basis.rank, basis.rank))
        self._symmetries: tuple[np.ndarray, ...] | None = None
        batch = 64
        if cells.dim == 3:
            self._symmetries = _symmetries(tree, self._pairs, basis)
            batch = 1
        for at in range(0, len(used), batch):
            x = basis.placed(shapes[used[at : at + batch]])
            squares = sum((x[:, :, None, axis] - basis.nodes[:, axis]) ** 2 for axis in range(cells.dim))
            distances = np.sqrt(squares)
            if not is_power:
                distances *= tree.radius[self._pairs[firsts[at : at + batch], 1], None, None]
            self._couplings[at : at + batch] = basis.coefficients(kernel(distances) @ basis.fit.T)

        # A power's couplings are for a second box of radius 1. For the radius R, k(R z) = R^β k(z) + a constant.
        radius = tree.radius[self._pairs[:, 1]]
        self._scales, self._constants = np.ones(len(radius)), np.zeros(len(radius))
        if isinstance(kernel, PowerKernel):
            self._scales = radius**kernel.beta
            if kernel.logarithmic:
                self._constants = kernel(radius)

    def add_product(self, x: np.ndarray, y: np.ndarray, sides: Sides, further: np.ndarray | None = None) -> None:
        """Add this rank's term to y. Both have a row for each component, in the tree's order of cells.

        `further` holds the moments of other sources in this rank's leaves. It is left with the field in those leaves.
        """
        moments, fields = np.zeros(self.shape) if further is None else further, np.zeros(self.shape)
        _upward(x, self._cluster_basis, moments)
        moments = self._summed(moments)
        couplings = self._runs, self._couplings
        for forward, weight in zip((True, False), sides, strict=True):  # each pair is stored once
            if not weight:
                continue
            targets, sources = self._pairs.T
            if not forward:
                targets, sources = sources, targets
            if self._symmetries:
                _couple_by_symmetry(
                    moments, sources, targets, *couplings, forward, self._scales, self._symmetries, fields
                )
            else:
                _couple(moments, sources, targets, *couplings, forward, weight * self._scales, self._constants, fields)
        _downward(fields := self._summed(fields), self._cluster_basis, y)
        if further is not None:
            further[:] = fields

    def is_own(self, members: np.ndarray) -> np.ndarray:
        """Whether these cells lie in this rank's leaves."""
        return np.isin(self._tree.leaf_of(members), self._cluster_basis.leaves)

    def moments(
        self, simplices: Simplices, owners: np.ndarray, factors: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The leaves of the cells that own these simplices, and the integrals against their polynomials.

        What is integrated are the `factors`, of at most the second degree in the barycentric coordinates.
        """
        leaves = self._tree.leaf_of(owners)
        points, weights = simplex_rule(simplices.dofs.shape[1], self._basis.order + 1)
        return leaves, _moments(self._tree, leaves, simplices, points[1:].T, factors(points) * weights, self._basis)

    def _summed(self, term: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return term
        result = np.empty_like(term)
        self._comm.Allreduce(term, result)
        return result


class _Polynomials:
    """The Chebyshev polynomials of total degree under `order` on the box (−1, 1)^dim."""

    def __init__(self, dim: int, order: int) -> None:
        self.order = order
        self.degrees = np.array([each for each in itertools.product(range(order), repeat=dim) if sum(each) < order])
        self.rank = len(self.degrees)
        self.nodes = np.array(list(itertools.product(chebyshev.chebpts1(order), repeat=dim)))
        values = self.values(self.nodes)
        self.fit = (values / (values**2).sum(axis=0)).T  # they are orthogonal on these nodes

    def values(self, x: np.ndarray) -> np.ndarray:
        factors = [
            chebyshev.chebvander(x[..., axis], self.order - 1)[..., each] for axis, each in enumerate(self.degrees.T)
        ]
        return np.prod(factors, axis=0)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.fit @ values)

    def placed(self, shapes: np.ndarray) -> np.ndarray:
        """The nodes of boxes whose radius and centre are the rows of `shapes`."""
        return shapes[:, None, :1] * self.nodes + shapes[:, None, 1:]


def _cluster_basis(cells: Cells, tree: ClusterTree, basis: _Polynomials) -> _ClusterBasis:
    leaves = boxes = np.array_split(tree.leaves, cells.comm.size)[cells.comm.rank]
    is_mine = np.zeros(len(tree.parent), dtype=bool)
    while len(boxes := boxes[boxes > 0]):
        is_mine[boxes] = True
        boxes = np.unique(tree.parent[boxes])
    links = np.column_stack([np.flatnonzero(is_mine), tree.parent[is_mine]])
    shapes, kinds = _distinct(tree, links)
    transfers = basis.coefficients(basis.values(basis.placed(shapes)))
    starts, stops = tree.start[leaves] * cells.modes, tree.stop[leaves] * cells.modes
    return _ClusterBasis(_leaf_matrices(cells, tree, leaves, basis), leaves, starts, stops, links, kinds, transfers)


def _distinct(
    tree: ClusterTree, pairs: np.ndarray, *, by_size: bool = False, by_symmetry: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ways in which a pair's first box lies in the coordinates of its second, and each pair's way.

    With `by_symmetry`, ways that differ by a symmetry of the cube count as one.
    """
    a, b = pairs.T
    shapes = np.column_stack([tree.radius[a], tree.centre[a] - tree.centre[b]]) / tree.radius[b, None]
    if by_symmetry:
        shapes[:, 1:] = np.sort(abs(shapes[:, 1:]), axis=1)
    sizes = by_size * np.log(tree.radius[b])
    keys = np.column_stack([np.log(shapes[:, 0]), np.arcsinh(shapes[:, 1:]), sizes]).round(13)
    order = np.lexsort(keys.T)
    is_new = np.diff(keys[order], axis=0, prepend=np.inf).any(axis=1)
    kinds = np.empty(len(pairs), dtype=np.int64)
    kinds[order] = np.cumsum(is_new) - 1
    return shapes[order[is_new]], kinds


def _symmetries(tree: ClusterTree, pairs: np.ndarray, basis: _Polynomials) -> tuple[np.ndarray, ...]:
    """Which symmetry makes each pair's offset positive and ascending, and how each permutes and signs the basis."""
    offsets = tree.centre[pairs[:, 0]] - tree.centre[pairs[:, 1]]
    axes, is_negative = np.argsort(abs(offsets), axis=1), offsets < 0
    codes = axes @ [72, 24, 8] + is_negative @ [4, 2, 1]
    _, firsts, turns = np.unique(codes, return_index=True, return_inverse=True)
    numbers = np.zeros((basis.order,) * 3, dtype=np.uint64)
    numbers[tuple(basis.degrees.T)] = np.arange(basis.rank)
    degrees = basis.degrees.T[np.argsort(axes[firsts], axis=1)]
    signs = (-1.0) ** (degrees * is_negative[firsts, :, None]).sum(axis=1)
    return turns, np.ascontiguousarray(numbers[tuple(degrees.swapaxes(0, 1))]), np.ascontiguousarray(signs)


def _leaf_matrices(cells: Cells, tree: ClusterTree, leaves: np.ndarray, basis: _Polynomials) -> np.ndarray:
    """The integral of each mode of each cell of these leaves against the polynomials of its leaf."""
    shape = basix.CellType[("interval", "triangle", "tetrahedron")[cells.dim - 1]]
    points, weights = basix.make_quadrature(shape, basis.order + cells.modes - 2)
    weights = np.ascontiguousarray(
        legendre.legvander(2 * points[:, 0] - 1, cells.modes - 1).T * weights / weights.sum()
    )
    box = np.repeat(leaves, (tree.stop - tree.start)[leaves])
    if not len(leaves):
        return np.zeros((0, basis.rank))
    members = tree.order[tree.start[leaves[0]] :][: len(box)]
    return _moments(tree, box, cells.simplices[members], points, weights, basis).reshape(-1, basis.rank)


def _moments(
    tree: ClusterTree,
    boxes: np.ndarray,
    simplices: Simplices,
    points: np.ndarray,
    weights: np.ndarray,
    basis: _Polynomials,
) -> np.ndarray:
    """By simplex, row of `weights`, and polynomial of the simplex's box."""
    corners = (simplices.corners - tree.centre[boxes, None]) / tree.radius[boxes, None, None]
    moments, points = np.zeros((len(boxes) * len(weights), basis.rank)), np.ascontiguousarray(points)
    _integrate(corners, simplices.volumes, points, np.ascontiguousarray(weights), basis.order, moments)
    return moments.reshape(len(boxes), len(weights), basis.rank)


@compiled
def _integrate(
    corners: np.ndarray, volumes: np.ndarray, points: np.ndarray, weights: np.ndarray, order: int, out: np.ndarray
) -> None:
    dim, modes = corners.shape[2], len(weights)
    T = np.ones((3, order, len(points)))
    for cell in range(len(corners)):
        for axis in range(dim):
            for q in range(len(points)):
                x = corners[cell, 0, axis]
                for k in range(points.shape[1]):
                    x += points[q, k] * (corners[cell, k + 1, axis] - corners[cell, 0, axis])
                T[axis, 1, q] = x
            for n in range(2, order):
                for q in range(len(points)):
                    T[axis, n, q] = 2 * T[axis, 1, q] * T[axis, n - 1, q] - T[axis, n - 2, q]
        for mode in range(modes):
            column = 0
            for m in range(order):
                for n in range(order - m if dim > 1 else 1):
                    for k in range(order - m - n if dim > 2 else 1):
                        value = 0.0
                        for q in range(len(points)):
                            value += weights[mode, q] * T[0, m, q] * T[1, n, q] * T[2, k, q]
                        out[cell * modes + mode, column] = volumes[cell] * value
                        column += 1


@compiled
def _upward(x: np.ndarray, cluster_basis: _ClusterBasis, moments: np.ndarray) -> None:
    leaf_matrices, leaves, starts, stops, links, kinds, transfers = cluster_basis
    _, components, rank = moments.shape
    for leaf in range(len(leaves)):
        for c in range(components):
            for i in range(starts[leaf], stops[leaf]):
                value = x[c, i]
                for k in range(rank):
                    moments[leaves[leaf], c, k] += value * leaf_matrices[i - starts[0], k]
    for link in range(len(links) - 1, -1, -1):
        child, parent, kind = links[link, 0], links[link, 1], kinds[link]
        for c in range(components):
            for i in range(rank):
                value = moments[child, c, i]
                for k in range(rank):
                    moments[parent, c, k] += value * transfers[kind, i, k]


@compiled
def _downward(fields: np.ndarray, cluster_basis: _ClusterBasis, y: np.ndarray) -> None:
    leaf_matrices, leaves, starts, stops, links, kinds, transfers = cluster_basis
    _, components, rank = fields.shape
    for link in range(len(links)):
        child, parent, kind = links[link, 0], links[link, 1], kinds[link]
        for c in range(components):
            for i in range(rank):
                value = 0.0
                for k in range(rank):
                    value += transfers[kind, i, k] * fields[parent, c, k]
                fields[child, c, i] += value
    for leaf in range(len(leaves)):
        for c in range(components):
            for i in range(starts[leaf], stops[leaf]):
                value = 0.0
                for k in range(rank):
                    value += leaf_matrices[i - starts[0], k] * fields[leaves[leaf], c, k]
                y[c, i] += value


@compiled
def _couple(
    moments: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    runs: np.ndarray,
    couplings: np.ndarray,
    forward: bool,
    scales: np.ndarray,
    constants: np.ndarray,
    fields: np.ndarray,
) -> None:
    """Pairs that share a coupling go through BLAS together, a batch at a time."""
    _, components, rank = moments.shape
    batch, image = np.empty((64 * components, rank)), np.empty((64 * components, rank))
    for kind in range(len(couplings)):
        for first in range(runs[kind], runs[kind + 1], 64):
            count = min(64, runs[kind + 1] - first)
            for i in range(count):
                for c in range(components):
                    for k in range(rank):
                        batch[i * components + c, k] = moments[sources[first + i], c, k]
            rows = count * components
            if forward:
                np.dot(batch[:rows], couplings[kind].T, image[:rows])
            else:
                np.dot(batch[:rows], couplings[kind], image[:rows])
            for i in range(count):
                target, scale = targets[first + i], scales[first + i]
                for c in range(components):
                    for k in range(rank):
                        fields[target, c, k] += scale * image[i * components + c, k]
                    fields[target, c, 0] += constants[first + i] * batch[i * components + c, 0]


@compiled
def _couple_by_symmetry(
    moments: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    runs: np.ndarray,
    couplings: np.ndarray,
    forward: bool,
    scales: np.ndarray,
    symmetries: tuple[np.ndarray, ...],
    fields: np.ndarray,
) -> None:
    """As `_couple`, in 3D, where pairs share a coupling matrix up to a symmetry of the cube."""
    rank = moments.shape[2]
    turns, places, signs = symmetries
    most = max(_MOST_UNTHREADED // (3 * rank**2), 4)
    batch, image = np.empty((3 * most, rank)), np.empty((3 * most, rank))
    for kind in range(len(couplings)):
        for first in range(runs[kind], runs[kind + 1], most):
            count = min(most, runs[kind + 1] - first)
            for i in range(count):
                source, turn = sources[first + i], turns[first + i]
                for k in range(rank):
                    for c in range(3):
                        batch[3 * i + c, k] = signs[turn, k] * moments[source, c, places[turn, k]]
            if forward:
                np.dot(batch[: 3 * count], couplings[kind].T, image[: 3 * count])
            else:
                np.dot(batch[: 3 * count], couplings[kind], image[: 3 * count])
            for i in range(count):
                target, turn, scale = targets[first + i], turns[first + i], scales[first + i]
                for k in range(rank):
                    for c in range(3):
                        fields[target, c, places[turn, k]] += scale * signs[turn, k] * image[3 * i + c, k]
