"""The matrix of a two-point kernel: a graph between the unknowns that are near, and skeletons for the far field."""

import numpy as np

from nonlocalx.core.parallel import failing_together
from nonlocalx.operators.cells import Cells
from nonlocalx.operators.hmatrix.cluster_tree import ClusterTree
from nonlocalx.operators.hmatrix.h2 import is_dense
from nonlocalx.operators.hmatrix.skeletons import NotSmooth, Skeletons
from nonlocalx.operators.inverses.local import LocalInverse, Stiffnesses
from nonlocalx.operators.nonlocal_operator import Discrete
from nonlocalx.operators.shell import shell_matrix

from .bonds import Interactions, all_near
from .graph import Graph
from .kernel import PairKernel
from .points import distances, interpolation

_REACH = 4  # radii of a cell: beyond them a plain rule has its accuracy
_FACETS = 6  # a box's skeleton is fitted to so many of those in its far field, and as many of its parent's
_ROUGH = (
    "model.kernel jumps or oscillates with the distance, so it cannot be compressed",
    "give a cut-off as model.horizon",
)


def linear_operator(cells: Cells, kernel: PairKernel) -> Discrete:
    """Σ over the points of (K 1)(x) u(x) v(x) − K(x, y) u(y) v(x), with one approximation K of γ in both terms."""
    tree = ClusterTree(cells)
    interactions, stiffnesses = Interactions(cells, tree, kernel, _REACH), Stiffnesses(cells)
    points, inner, outer, shape = interactions.points, interactions.inner, interactions.outer, interactions.inner.shape
    values = interpolation(points.simplices.dofs, points.basis, cells.size)
    with failing_together(cells.comm):
        near, admissible = tree.partition(kernel.horizon)
        far = None if is_dense(cells, None) else _far_field(cells, tree, admissible, interactions, kernel)
        interactions.add(near if far else all_near(cells, tree, kernel.horizon, *_ROUGH))
        if far:
            for distance, part in far.by_distance(points.weights.ravel()):
                inner += part.reshape(shape)
                stiffnesses.add(distance, (part * points.weights.ravel()) @ values)
            outer += _far_exterior(cells, tree, admissible, interactions, far).reshape(shape)
        graph = Graph.of(interactions.pattern, [points.bonds(outer)])
        edges = Graph.of(interactions.pattern, interactions.close()).edges
        edges += Graph.of(interactions.pattern, [points.bonds(inner)]).edges
        graph.edges += edges + interactions.edges
    weights, is_free = points.weights.ravel(), ~cells.fixed
    # The graph has no absorption for the far field, so that it is left to make up the far field's row sums.
    sums = (weights * far(weights)) @ values if far else np.zeros(cells.size)

    def product(x: np.ndarray, transpose: bool) -> np.ndarray:
        x = x * is_free
        return graph @ x + sums * x - (weights * far(weights * (values @ x))) @ values if far else graph @ x

    graph.add_by_length(cells.points, stiffnesses.shortest, stiffnesses.sums)
    local = stiffnesses.symbol(graph.absorption, graph.diagonal + sums)
    return Discrete(
        shell_matrix(cells, product, lambda: local.diagonal), local, lambda: LocalInverse(local), local=local
    )


def _far_field(
    cells: Cells, tree: ClusterTree, admissible: np.ndarray, interactions: Interactions, kernel: PairKernel
) -> Skeletons | None:
    """None if there are no admissible pairs, or the kernel is too rough on them."""
    if not len(admissible):
        return None
    x, exterior, random = interactions.points.x.reshape(cells.dim, -1), interactions.exterior, np.random.default_rng(0)
    partners, facets = dict(tree.rows(admissible, both_ways=True)), [np.empty(0, dtype=int)]
    for box, parent in enumerate(tree.parent[1:], start=1):
        both = exterior.facets_in(partners.get(box, facets[0])), facets[parent]
        facets.append(np.concatenate([random.permutation(each)[:_FACETS] for each in both]))

    def between(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        a, b = x[:, rows, None], x[:, None, columns]
        return kernel(a, b, distances(a, b))

    def behind(box: int, rows: np.ndarray) -> np.ndarray:
        return exterior.behind(x[:, rows], facets[box])

    try:
        return Skeletons(cells.comm, tree, admissible, between, behind, len(x.T) // len(cells), kernel.accuracy / 20)
    except NotSmooth:
        return None


def _far_exterior(
    cells: Cells, tree: ClusterTree, admissible: np.ndarray, interactions: Interactions, far: Skeletons
) -> np.ndarray:
    """This rank's term of ∫ γ over what lies behind the facets in the far field, at each point."""
    x, exterior, values = interactions.points.x.reshape(cells.dim, -1), interactions.exterior, np.zeros(far.starts[-1])
    for box, partners in tree.rows(admissible, both_ways=True)[cells.comm.rank :: cells.comm.size]:
        behind = exterior.behind(x[:, far.points[box]], exterior.facets_in(partners))
        values[far.starts[box] : far.starts[box + 1]] = behind.sum(axis=1)
    return far.spread(values)
