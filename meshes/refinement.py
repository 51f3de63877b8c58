"""Uniform refinement that keeps a mesh's named sides."""

import numpy as np
from dolfinx import mesh as dmesh

from ..errors import InputError
from .sides import name_side, sides


def refined(mesh: dmesh.Mesh) -> dmesh.Mesh:
    """The mesh with every edge halved. Each cell stays on its parent's rank."""
    if mesh.topology.cell_name() == "hexahedron":
        raise InputError("domain.file: hexahedra from a file cannot be refined; refine in time only")
    dim, named = mesh.topology.dim, sides(mesh)
    mesh.topology.create_entities(1)
    option = dmesh.RefinementOption.parent_cell_and_facet if dim > 1 else dmesh.RefinementOption.parent_cell
    fine, cells, facets = dmesh.refine(mesh, partitioner=None, option=option)
    fine.topology.create_connectivity(dim - 1, dim)
    for name, members in named.items():
        if dim == 1:
            ends = dmesh.compute_midpoints(mesh, 0, members)[:, 0]
            name_side(fine, name, lambda x, ends=ends: np.isin(x[0], ends))  # type: ignore[misc]
        else:
            tags = dmesh.meshtags(mesh, dim - 1, members, 1)
            name_side(fine, name, dmesh.transfer_meshtag(tags, fine, cells, facets).indices)
    return fine
