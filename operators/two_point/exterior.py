"""∫ γ(x, y) over the exterior, as a sum over the boundary's facets. Each stands for all that lies behind it."""

import numpy as np

from nonlocalx.operators.cells import Cells
from nonlocalx.operators.hmatrix.cluster_tree import ClusterTree, ranges

from .kernel import PairKernel
from .points import Points, distances


class Exterior:
    """The facets are numbered in the order of their cells in the tree."""

    def __init__(self, cells: Cells, tree: ClusterTree, kernel: PairKernel) -> None:
        facets, owners, normals = cells.boundary
        places = np.argsort(tree.order)[owners]
        order = np.argsort(places)
        self.points, self.normals = Points(facets[order], kernel.accuracy), normals[order].T
        self._tree, self._kernel, self._places = tree, kernel, places[order]

    def facets_in(self, boxes: np.ndarray) -> np.ndarray:
        """None if the kernel stays in the domain."""
        first, last = (np.searchsorted(self._places, each[boxes]) for each in (self._tree.start, self._tree.stop))
        return ranges(first, (last - first) * self._kernel.reaches_out)

    def behind(self, x: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """For each point and each of these facets. It is negative for one that is seen from outside."""
        if not len(facets):
            return np.empty((len(x.T), 0))
        x, y = x[:, :, None, None], self.points.x[:, None, facets]
        slopes = ((y - x) * self.normals[:, None, facets, None]).sum(axis=0)
        return (self._kernel.beyond(x, y, distances(x, y)) * slopes * self.points.weights[facets]).sum(axis=2)
