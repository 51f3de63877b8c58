"""Named parts of a mesh's boundary."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import la
from dolfinx import mesh as dmesh

from ..parallel import anywhere, greatest

_NAMED: WeakKeyDictionary[dmesh.Mesh, dict[str, np.ndarray]] = WeakKeyDictionary()
_FACES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def boundary_facets(mesh: dmesh.Mesh) -> np.ndarray:
    """The facets on the boundary that this rank owns; in 1D, those of its own cells."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    if topology.dim > 1:
        return dmesh.exterior_facet_indices(topology)
    # Without ghost cells, DOLFINx takes the vertex between two ranks' intervals for an end.
    vertices = topology.connectivity(1, 0).array[: 2 * topology.index_map(1).size_local]
    counts = la.vector(topology.index_map(0))
    np.add.at(counts.array, vertices, 1)
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return np.sort(vertices[counts.array[vertices] == 1])


def bounding_box(mesh: dmesh.Mesh) -> np.ndarray:
    """The least and the greatest value of each coordinate, a row each."""
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    return np.array([(-greatest(mesh.comm, -axis), greatest(mesh.comm, axis)) for axis in axes])


def name_side(mesh: dmesh.Mesh, name: str, where: np.ndarray | Callable[[np.ndarray], np.ndarray]) -> None:
    """Give a name, for use in `boundary`, to the facets with these indices or whose vertices all pass this test.

    >>> name_side(mesh, "inlet", lambda x: x[0] < -0.9)
    >>> name_side(mesh, "wall", facet_tags.find(2))
    """
    facets = dmesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where) if callable(where) else where
    _NAMED.setdefault(mesh, {})[name.lower()] = np.intersect1d(facets, boundary_facets(mesh)).astype(np.int32)


def sides(mesh: dmesh.Mesh) -> dict[str, np.ndarray]:
    """The facets of every side: those that were named, and those that lie in a face of the bounding box."""
    facets = boundary_facets(mesh)
    corners = mesh.geometry.x[dmesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)]
    found = {}
    for axis, (low, high) in enumerate(bounding_box(mesh)):
        for name, level in zip(_FACES[axis], (low, high), strict=True):
            found[name] = facets[(abs(corners[:, :, axis] - level) <= 1e-13 * (high - low)).all(axis=1)]
    found |= _NAMED.get(mesh, {})
    return {name: each for name, each in found.items() if anywhere(mesh.comm, len(each) > 0)}
