"""From arrays on one rank to a distributed mesh."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx import mesh as dmesh

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import notice, on_root, total

from .regions import REGIONS, Regions
from .sides import facet_count, name_side


@dataclass
class MeshArrays:
    """Straight cells of one type, with vertices in DOLFINx's order. `sides` holds the vertices of named facets."""

    cell: str
    points: np.ndarray
    cells: np.ndarray
    sides: dict[str, np.ndarray] = field(default_factory=dict)
    regions: Regions | None = None


def distributed(comm: MPI.Comm, make: Callable[[], MeshArrays]) -> dmesh.Mesh:
    """The mesh that `make` builds on rank 0."""
    arrays = _scattered(comm, on_root(comm, make))
    require_divisible(comm, comm.allreduce(len(arrays.cells)))
    element = basix.ufl.element("Lagrange", arrays.cell, 1, shape=(arrays.points.shape[1],))
    mesh = dmesh.create_mesh(comm, arrays.cells, ufl.Mesh(element), arrays.points)
    if arrays.sides:
        _name_sides(mesh, arrays.sides)
    if arrays.regions:
        REGIONS[mesh] = arrays.regions.of(mesh.topology.original_cell_index)
    return mesh


def require_divisible(comm: MPI.Comm, cells: int) -> None:
    """A rank may be left without cells, but the partitioner needs two."""
    if cells == 1 and comm.size > 1:
        raise InputError("domain: several ranks cannot share a mesh of one cell; use more cells, or one rank")


def _scattered(comm: MPI.Comm, whole: MeshArrays | None) -> MeshArrays:
    """A run of the points and of the cells for each rank, so that DOLFINx does not do all its work on the first."""
    if whole is None:
        return comm.recv(source=0)
    runs = zip(np.array_split(whole.points, comm.size), np.array_split(whole.cells, comm.size), strict=True)
    own, *others = (replace(whole, points=points, cells=cells) for points, cells in runs)
    for rank, each in enumerate(others, 1):
        comm.send(each, rank)
    return replace(own, points=own.points.copy(), cells=own.cells.copy()) if others else own


def in_order(comm: MPI.Comm, arrays: MeshArrays) -> dmesh.Mesh:
    """On one rank, the mesh with just this numbering. DOLFINx's search for a good one would take most of the time."""
    element = basix.ufl.element("Lagrange", arrays.cell, 1, shape=(arrays.points.shape[1],))
    vertices, cells = (cpp.common.IndexMap(comm, len(each)) for each in (arrays.points, arrays.cells))
    links, shape = arrays.cells.astype(np.int32), fem.coordinate_element(element.basix_element)._cpp_object
    topology = cpp.mesh.Topology(
        dmesh.CellType[arrays.cell], vertices, cells, cpp.graph.AdjacencyList_int32(links), np.arange(len(links))
    )
    geometry = cpp.mesh.Geometry_float64(vertices, links, shape, arrays.points, np.arange(len(arrays.points)))
    return dmesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))


def _name_sides(mesh: dmesh.Mesh, sides: dict[str, np.ndarray]) -> None:
    dim = mesh.topology.dim
    facets = np.arange(facet_count(mesh), dtype=np.int32)
    vertices = mesh.geometry.input_global_indices[dmesh.entities_to_geometry(mesh, dim - 1, facets)]
    near = facets[np.isin(vertices, np.concatenate(list(sides.values()))).all(axis=1)]
    numbers = {frozenset(row): facet for row, facet in zip(vertices[near].tolist(), near.tolist(), strict=True)}
    for name, rows in sides.items():
        found = np.array([numbers[row] for row in map(frozenset, rows.tolist()) if row in numbers], dtype=np.int32)
        name_side(mesh, name, found)
        if total(mesh.comm, (found < mesh.topology.index_map(dim - 1).size_local).sum()) < len(rows):
            notice(mesh.comm, f"the group '{name}' has elements that are no facet of any cell; they were left out")
