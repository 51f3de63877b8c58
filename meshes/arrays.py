"""From arrays on one rank to a distributed mesh."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from ..parallel import on_root
from .sides import boundary_facets, name_side


@dataclass
class MeshArrays:
    """Straight cells of one type, with vertices in DOLFINx's order. `sides` holds the vertices of named facets."""

    cell: str
    points: np.ndarray
    cells: np.ndarray
    sides: dict[str, np.ndarray] = field(default_factory=dict)


def distributed(comm: MPI.Comm, make: Callable[[], MeshArrays]) -> dmesh.Mesh:
    """The mesh that `make` builds on rank 0."""
    whole = on_root(comm, make)
    empty = comm.bcast(whole and MeshArrays(whole.cell, whole.points[:0], whole.cells[:0], whole.sides))
    arrays = whole or empty
    element = basix.ufl.element("Lagrange", arrays.cell, 1, shape=(arrays.points.shape[1],))
    mesh = dmesh.create_mesh(comm, arrays.cells, ufl.Mesh(element), arrays.points)
    if arrays.sides:
        facets = boundary_facets(mesh)
        nodes = dmesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)
        vertices = [frozenset(row) for row in mesh.geometry.input_global_indices[nodes].tolist()]
        for name, rows in arrays.sides.items():
            named = set(map(frozenset, rows.tolist()))
            name_side(mesh, name, facets[np.array([each in named for each in vertices], dtype=bool)])
    return mesh
