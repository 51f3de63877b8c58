"""The fractional p-Laplacian: the gradient of Σ weight · |difference|^p / p over all bonds, and its Jacobian."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np
from scipy import sparse

from nonlocalx.core.parallel import failing_together, joined
from nonlocalx.operators.cells import Cells
from nonlocalx.operators.compiled import compiled, raise_to
from nonlocalx.operators.hmatrix.cluster_tree import ClusterTree
from nonlocalx.operators.inverses.local import LocalInverse, Stiffnesses
from nonlocalx.operators.nonlocal_operator import Discrete
from nonlocalx.operators.shell import Shell, shell_matrix

from .bonds import Interactions, all_near
from .graph import Bonds, Graph
from .kernel import PairKernel

_REACH = {1: 60, 2: 6}  # radii of a cell: beyond them, bonds between the nodes will do
_FLATTEST = {1: 1e-6, 2: 1e-4}  # see `PowerOperator`; under these, the Jacobian for p = 1.2 is too rough to solve with
_RAISED, _LOWERED = 0.1, 1.0  # see `_to_tangents`
UNCOMPRESSED = "model.p: the p-Laplacian cannot be compressed", "set a shorter model.horizon"


class PowerOperator(Discrete):
    """Its matrix, symbol and preconditioner are those of the Jacobian, as it was last linearised.

    It is homogeneous, so it works on u over its range, and nothing overflows. |t|^(p−2) is taken as
    (t² + ε²)^(p/2−1), where ε is the difference that the mean slope would give, times the quadrature's accuracy.
    """

    def __init__(self, cells: Cells, kernel: PairKernel) -> None:
        self._cells, self._p, tree = cells, kernel.p, ClusterTree(cells)
        interactions = Interactions(cells, tree, kernel, _REACH[cells.dim], kernel.p)
        with failing_together(cells.comm):
            interactions.add(all_near(cells, tree, kernel.horizon, *UNCOMPRESSED))
            self._bonds, self._pattern = list(interactions.close()), interactions.pattern
        if kernel.reaches_out:
            self._bonds.append(interactions.points.bonds(interactions.outer))
        self._width = float(np.ptp(cells.points, axis=0).max())
        self._flat = max(kernel.accuracy, _FLATTEST[cells.dim])
        # A bond between nodes carries the energy that its cells have under a unit slope.
        self._edges = edges = interactions.edges
        _divide_by_lengths(edges.indptr, edges.indices, cells.points, kernel.p, edges.data)
        self._state = state = SimpleNamespace(graphs=[])  # the matrix reads this, and so does not own the operator
        is_free = ~cells.fixed

        def product(x: np.ndarray, transpose: bool) -> np.ndarray:
            return np.sum([graph @ (x * is_free) for graph in state.graphs], axis=0)

        def diagonal() -> np.ndarray:
            return state.local.diagonal

        self._linearise(np.zeros(cells.size), np.zeros(cells.size))
        self._inverse = inverse = LocalInverse(state.local)
        super().__init__(shell_matrix(cells, product, diagonal), state.local, lambda: inverse, local=state.local)

    def image(self, values: np.ndarray) -> np.ndarray:
        return Shell(self._cells, lambda u, _: self._image(u * ~self._cells.fixed)).on_array(values)

    def linearise(self, values: np.ndarray, change: np.ndarray) -> None:
        cells = self._cells
        self._linearise(*(joined(cells.comm, each) * ~cells.fixed for each in (values, change)))
        self.symbol = self.local = self._state.local
        self._inverse.follow(self._state.local)

    def _range(self, u: np.ndarray) -> float:
        """For p < 2 a solution dies out in a finite time, and one step can take it down by any factor."""
        return max(np.ptp(u), self.least_range * (self._p < 2))

    def _image(self, u: np.ndarray) -> np.ndarray:
        image, scale = np.zeros_like(u), self._range(u)
        if not 0 < scale < np.inf:
            return image + scale
        u, flat, edges = u / scale, self._flat / self._width, self._edges
        for dofs, differences, weights, lengths in self._bonds:
            forces = u[dofs] @ differences
            _to_forces(forces, weights, flat * lengths, self._p)
            np.add.at(image, dofs.ravel(), (forces @ differences.T).ravel())
        _add_forces(edges.indptr, edges.indices, edges.data, flat * self._cells.points, u, self._p, image)
        return image * np.float64(scale) ** (self._p - 1)

    def _linearise(self, u: np.ndarray, change: np.ndarray) -> None:
        """A constant has no Jacobian. It gets that of unit slopes, which gives a first step the right shape."""
        cells, edges, p, scale = self._cells, self._edges, self._p, self._range(u)
        flat, scale = (self._flat if scale else 1) / self._width, scale or 1.0
        u, change, factor = u / scale, change / scale, np.float64(scale) ** (p - 2)

        def tangents() -> Iterator[Bonds]:
            for each in self._bonds:
                slopes, changes = u[each.dofs] @ each.differences, change[each.dofs] @ each.differences
                _to_tangents(slopes, changes, each.weights, flat * each.lengths, p, factor)
                yield each._replace(weights=slopes)

        self._state.graphs, slopes = [], np.empty(edges.nnz)
        _edge_tangents(edges.indptr, edges.indices, edges.data, flat * cells.points, u, change, p, factor, slopes)
        distant = Graph(sparse.csr_array((slopes, edges.indices, edges.indptr), shape=edges.shape), 0 * u)
        self._state.graphs = close, _ = Graph.of(self._pattern, tangents()), distant
        stiffnesses = Stiffnesses(cells)
        for graph in self._state.graphs:
            graph.add_by_length(cells.points, stiffnesses.shortest, stiffnesses.sums)
        self._state.local = stiffnesses.symbol(close.absorption, close.diagonal + distant.diagonal)


@compiled
def _to_forces(t: np.ndarray, weights: np.ndarray, flat: np.ndarray, p: float) -> None:
    """Replace each difference t by its weight times |t|^(p−2) t."""
    rows, width = t.shape
    powers = np.empty(t.size)
    for i in range(rows):
        for q in range(width):
            powers[i * width + q] = t[i, q] ** 2 + flat[i] ** 2
    raise_to(powers, t.size, p / 2 - 1)
    for i in range(rows):
        for q in range(width):
            t[i, q] *= weights[i, q] * powers[i * width + q]


@compiled
def _to_tangents(
    t: np.ndarray, changes: np.ndarray, weights: np.ndarray, flat: np.ndarray, p: float, factor: float
) -> None:
    """Replace each difference by the slope of its force.

    Newton's method would throw a small difference far beyond zero: for p < 2 because the slope falls with |t|, and for
    p > 2 because it vanishes with it. So while t still changes by as much as itself, the first gets the secant through
    zero, and the second the slope of a t as large as that change.
    """
    rows, width = t.shape
    powers, raised, lowered = np.empty(t.size), _RAISED * (p > 2), _LOWERED * (p < 2)
    for i in range(rows):
        for q in range(width):
            square, change = t[i, q] ** 2, changes[i, q] ** 2
            powers[i * width + q] = whole = square + flat[i] ** 2 + raised * change
            t[i, q] = factor * weights[i, q] * (1 + (p - 2) * square / (whole + lowered * change))
    raise_to(powers, t.size, p / 2 - 1)
    for i in range(rows):
        for q in range(width):
            t[i, q] *= powers[i * width + q]


@compiled
def _lengths(points: np.ndarray, i: int, others: np.ndarray) -> np.ndarray:
    squares = np.zeros(len(others))
    for axis in range(points.shape[1]):
        for k in range(len(others)):
            squares[k] += (points[i, axis] - points[np.uint64(others[k]), axis]) ** 2
    return np.sqrt(squares)


@compiled
def _differences(u: np.ndarray, i: int, others: np.ndarray) -> np.ndarray:
    t = np.empty((len(others), 1))
    for k in range(len(others)):
        t[k, 0] = u[i] - u[np.uint64(others[k])]
    return t


@compiled
def _divide_by_lengths(
    starts: np.ndarray, columns: np.ndarray, points: np.ndarray, p: float, weights: np.ndarray
) -> None:
    for i in range(len(points)):
        powers = _lengths(points, i, columns[starts[i] : starts[i + 1]])
        raise_to(powers, len(powers), -p)
        for k in range(len(powers)):
            weights[starts[i] + k] *= powers[k]


@compiled
def _add_forces(
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    u: np.ndarray,
    p: float,
    image: np.ndarray,
) -> None:
    for i in range(len(u)):
        others, own = columns[starts[i] : starts[i + 1]], weights[starts[i] : starts[i + 1]].reshape(-1, 1)
        forces = _differences(u, i, others)
        _to_forces(forces, own, _lengths(points, i, others), p)
        image[i] += forces.sum()
        for k in range(len(others)):
            image[np.uint64(others[k])] -= forces[k, 0]


@compiled
def _edge_tangents(
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    u: np.ndarray,
    change: np.ndarray,
    p: float,
    factor: float,
    out: np.ndarray,
) -> None:
    for i in range(len(u)):
        others, own = columns[starts[i] : starts[i + 1]], weights[starts[i] : starts[i + 1]].reshape(-1, 1)
        slopes = _differences(u, i, others)
        _to_tangents(slopes, _differences(change, i, others), own, _lengths(points, i, others), p, factor)
        for k in range(len(others)):
            out[starts[i] + k] = slopes[k, 0]
