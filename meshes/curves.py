"""The curved boundary that a mesh's flat facets stand for."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import mesh as dmesh

from nonlocalx.core.parallel import joined

from .sides import boundary_facets

RADII: WeakKeyDictionary[dmesh.Mesh, float] = WeakKeyDictionary()
"""Of the meshes that stand for a disc or a ball about the origin."""

_CORNER = 0.6  # the cosine of a turn between two facets beyond which they meet in a corner; a hexagon has corners
_FLAT = 1e-6  # the turn that rounding may leave between two facets of a straight side
_MARGIN = 2  # times the estimated sagitta: where an arc joins a straight side, the turn shows half its curvature


def within_sagitta(mesh: dmesh.Mesh, points: np.ndarray) -> np.ndarray:
    """Which of these points outside the mesh lie between a facet and the curve through its and its neighbours' ends."""
    dim = mesh.topology.dim
    if dim == 1:
        return np.zeros(len(points), dtype=bool)
    nodes = dmesh.entities_to_geometry(mesh, dim - 1, boundary_facets(mesh))
    nodes = nodes[:, : 4 if mesh.topology.cell_name() == "hexahedron" else dim]
    corners = joined(mesh.comm, mesh.geometry.x[nodes, :dim])
    vertices = joined(mesh.comm, mesh.geometry.input_global_indices[nodes])
    centres = corners.mean(axis=1)
    spokes = corners - centres[:, None]
    normals, radii = np.linalg.svd(spokes)[2][:, -1], np.linalg.norm(spokes, axis=2).max(axis=1)

    def is_under(point: np.ndarray, facet: int) -> bool:
        height = (point - centres[facet]) @ normals[facet]
        outward = np.sign(height) * normals[facet]
        curvatures = []
        for vertex in vertices[facet]:  # a straight side has a vertex, away from corners, at which it does not bend
            around = np.flatnonzero((vertices == vertex).any(axis=1))
            cosines = normals[around] @ outward
            is_smooth = abs(cosines) > _CORNER
            turns = (outward - np.sign(cosines)[:, None] * normals[around])[is_smooth]
            angles = np.linalg.norm(turns, axis=1)
            advances = (turns * (centres[facet] - centres[around[is_smooth]])).sum(axis=1)
            is_bent = (angles > _FLAT) & (advances > 0)
            if is_bent.any():
                curvatures.append((angles[is_bent] ** 2 / np.maximum(advances, angles * radii[facet])[is_bent]).max())
            elif is_smooth.all():
                return False
        return bool(abs(height) <= _MARGIN * min(curvatures, default=0) * radii[facet] ** 2 / 2)

    near = (np.flatnonzero(np.linalg.norm(centres - point, axis=1) <= 1.01 * radii).tolist() for point in points)
    return np.array([any(is_under(point, k) for k in facets) for point, facets in zip(points, near, strict=True)])
