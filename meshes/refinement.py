"""Uniform refinement that keeps a mesh's named sides."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import anywhere, on_root

from .arrays import MeshArrays, distributed
from .sides import name_side, named_sides, sides


def refined_and_distributed(comm: MPI.Comm, whole: dmesh.Mesh | None, times: int) -> dmesh.Mesh:
    """Refine a mesh that rank 0 holds alone, and then share it out.

    DOLFINx chooses between equally long edges by the numbers of their vertices, which depend on the partition.
    """

    def finest() -> dmesh.Mesh:
        mesh = whole
        for _ in range(times):
            mesh = refined(mesh)
        return mesh

    fine = on_root(comm, finest)
    return fine if comm.size == 1 else distributed(comm, lambda: _arrays(fine))


def _arrays(mesh: dmesh.Mesh) -> MeshArrays:
    dim = mesh.topology.dim
    cells = dmesh.entities_to_geometry(mesh, dim, np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32))
    named = {name: dmesh.entities_to_geometry(mesh, dim - 1, facets) for name, facets in named_sides(mesh).items()}
    return MeshArrays(mesh.topology.cell_name(), mesh.geometry.x[:, :dim].copy(), cells.astype(np.int64), named)


def _kept_sides(mesh: dmesh.Mesh) -> dict[str, np.ndarray]:
    """The named sides, and those that are level only up to rounding: new nodes hide that it was single precision's."""
    dim, kept = mesh.topology.dim, dict(named_sides(mesh))
    for name, facets in sides(mesh).items():
        corners = mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim - 1, facets), :dim]
        if anywhere(mesh.comm, np.ptp(corners, axis=1).all(axis=1).any()):
            kept[name] = facets
    return kept


def refined(mesh: dmesh.Mesh) -> dmesh.Mesh:
    """The mesh with every edge halved. Each cell stays on its parent's rank."""
    if mesh.topology.cell_name() == "hexahedron":
        raise InputError("domain.file: hexahedra from a file cannot be refined; refine in time only")
    dim, named = mesh.topology.dim, _kept_sides(mesh)
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(dim - 1, dim)
    option = dmesh.RefinementOption.parent_cell_and_facet if dim > 1 else dmesh.RefinementOption.parent_cell
    fine, cells, facets = dmesh.refine(mesh, partitioner=None, option=option)
    fine.topology.create_connectivity(dim - 1, dim)
    fine.topology.create_connectivity(dim, dim)
    for name, members in named.items():
        if dim == 1:
            ends = dmesh.compute_midpoints(mesh, 0, members)[:, 0]
            name_side(fine, name, dmesh.locate_entities(fine, 0, lambda x, ends=ends: np.isin(x[0], ends)))
        else:
            tags = dmesh.meshtags(mesh, dim - 1, members, 1)
            name_side(fine, name, dmesh.transfer_meshtag(tags, fine, cells, facets).indices)
    return fine
