"""Halving all edges of a mesh that is still plain arrays, which is many times faster than meshing anew."""

import itertools

import numpy as np

from .arrays import MeshArrays

# A cell's nodes are its corners, and then the middles of its edges in the order 01, 02, (03,) 12, (13, 23).
_TRIANGLES = [[0, 3, 4], [1, 5, 3], [2, 4, 5], [3, 5, 4]]
_TIPS = [[0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9]]
_AXES = [((4, 9), (5, 6, 8, 7)), ((5, 8), (4, 6, 9, 7)), ((6, 7), (4, 5, 9, 8))]
"""Each diagonal of the octahedron between the tips, and the ring of nodes around it."""
_TETRAHEDRA = np.array([_TIPS + [[*axis, ring[k - 1], ring[k]] for k in range(4)] for axis, ring in _AXES])


def subdivided(mesh: MeshArrays, radius: float | None = None) -> MeshArrays:
    """With a `radius`, the new nodes on the boundary move out to that distance from the origin."""
    points, cells, count = mesh.points, mesh.cells, len(mesh.points)
    edges, numbers = np.unique(_edges(cells, count), return_inverse=True)
    middles = (points[edges // count] + points[edges % count]) / 2
    if radius:
        outer = np.searchsorted(edges, np.unique(_edges(_boundary(cells), count)))
        middles[outer] *= radius / np.linalg.norm(middles[outer], axis=1, keepdims=True)
    points, nodes = np.concatenate([points, middles]), np.hstack([cells, count + numbers.reshape(len(cells), -1)])
    if mesh.cell == "triangle":
        return MeshArrays(mesh.cell, points, nodes[:, _TRIANGLES].reshape(-1, 3))
    # The shortest diagonal keeps the cells from flattening.
    lengths = [np.linalg.norm(points[nodes[:, a]] - points[nodes[:, b]], axis=1) for (a, b), _ in _AXES]
    children = np.take_along_axis(nodes, _TETRAHEDRA[np.argmin(lengths, axis=0)].reshape(len(cells), -1), axis=1)
    return MeshArrays(mesh.cell, points, children.reshape(-1, 4))


def _edges(cells: np.ndarray, count: int) -> np.ndarray:
    """Each edge of each cell, as one number."""
    pairs = itertools.combinations(cells.T, 2)
    return np.column_stack([np.minimum(a, b) * count + np.maximum(a, b) for a, b in pairs])


def _boundary(cells: np.ndarray) -> np.ndarray:
    """The facets that only one cell has."""
    corners = cells.shape[1]
    facets = np.sort(cells)[:, list(itertools.combinations(range(corners), corners - 1))].reshape(-1, corners - 1)
    facets = facets[np.lexsort(facets.T)]
    differs = np.diff(facets, axis=0, prepend=-1, append=-1).any(axis=1)
    return facets[differs[:-1] & differs[1:]]
