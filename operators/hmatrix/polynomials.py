"""Chebyshev polynomials on the boxes of a cluster tree, and their integrals over simplices."""

import itertools

import numpy as np
from numpy.polynomial import chebyshev

from nonlocalx.operators.cells import Simplices
from nonlocalx.operators.compiled import compiled

from .cluster_tree import ClusterTree


class Polynomials:
    """The Chebyshev polynomials of total degree under `order` on the box (−1, 1)^dim, by rising degree."""

    def __init__(self, dim: int, order: int) -> None:
        self.dim, self.order = dim, order
        degrees = (each for each in itertools.product(range(order), repeat=dim) if sum(each) < order)
        self.degrees = np.array(sorted(degrees, key=sum))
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

    def distances(self, shapes: np.ndarray) -> np.ndarray:
        """From those nodes to the own."""
        x = self.placed(shapes)
        return np.sqrt(sum((x[:, :, None, axis] - self.nodes[:, axis]) ** 2 for axis in range(self.dim)))


def distinct(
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


def moments_of(
    tree: ClusterTree,
    boxes: np.ndarray,
    simplices: Simplices,
    points: np.ndarray,
    weights: np.ndarray,
    basis: Polynomials,
) -> np.ndarray:
    """By simplex, row of `weights`, and polynomial of the simplex's box."""
    corners = (simplices.corners - tree.centre[boxes, None]) / tree.radius[boxes, None, None]
    moments, points = np.zeros((len(boxes) * len(weights), basis.rank)), np.ascontiguousarray(points)
    _integrate(corners, simplices.volumes, points, np.ascontiguousarray(weights), basis.degrees, moments)
    return moments.reshape(len(boxes), len(weights), basis.rank)


@compiled
def _integrate(
    corners: np.ndarray,
    volumes: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    out: np.ndarray,
) -> None:
    dim, modes, order = corners.shape[2], len(weights), degrees.max() + 1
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
            for column in range(len(degrees)):
                a, b = T[0, degrees[column, 0]], T[1, degrees[column, min(1, dim - 1)]]
                c, value = T[2, degrees[column, dim - 1]], 0.0
                for q in range(len(points)):
                    value += weights[mode, q] * a[q] * b[q] * c[q]
                out[cell * modes + mode, column] = volumes[cell] * value
