"""Periodic functions on an interval, which DOLFINx does not offer."""

import basix.ufl
import numpy as np
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import joined

from .sides import boundary_facets


def periodic_space(mesh: Mesh, degree: int = 1) -> fem.FunctionSpace:
    """The Lagrange space in which both ends of an interval share one unknown. Forms assemble on it as on any other."""
    V = fem.functionspace(mesh, ("Lagrange", degree))
    comm, old = mesh.comm, V.dofmap.index_map
    ends = fem.locate_dofs_topological(V, mesh.topology.dim - 1, boundary_facets(mesh))
    ends = joined(comm, old.local_to_global(ends[ends < old.size_local]))
    if mesh.topology.dim != 1 or len(ends) != 2 or old.size_global < 2 * degree + 2:
        raise InputError("domain.periodic needs one interval of at least 3 cells; remove it, or change the domain")
    kept, dropped = ends

    numbers = old.local_to_global(V.dofmap.list.ravel())
    numbers[numbers == dropped] = kept
    numbers -= numbers > dropped
    start, stop = (int(bound - (bound > dropped)) for bound in old.local_range)
    is_own = (start <= numbers) & (numbers < stop)
    ghosts = np.unique(numbers[~is_own])
    owners = np.searchsorted(comm.allgather(stop), ghosts, side="right").astype(np.int32)
    local = np.where(is_own, numbers - start, stop - start + np.searchsorted(ghosts, numbers))

    index_map = cpp.common.IndexMap(comm, stop - start, ghosts, owners, 1101)
    cell_dofs = cpp.graph.AdjacencyList_int32(local.astype(np.int32).reshape(V.dofmap.list.shape))
    dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, index_map, 1, cell_dofs, 1)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(mesh, V.ufl_element(), space)


def blocked(V: fem.FunctionSpace, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """The space of vectors whose components lie in V, which may be periodic, in V's own numbering."""
    if not shape:
        return V
    element = basix.ufl.blocked_element(V.ufl_element(), shape)
    finite = fem.finiteelement(V.mesh.topology.cell_type, element, np.float64)._cpp_object
    layout = cpp.fem.create_element_dof_layout(finite, [])
    cell_dofs = cpp.graph.AdjacencyList_int32(np.array(V.dofmap.list))
    dofmap = cpp.fem.DofMap(layout, V.dofmap.index_map, shape[0], cell_dofs, shape[0])
    return fem.FunctionSpace(V.mesh, element, cpp.fem.FunctionSpace_float64(V.mesh._cpp_object, finite, dofmap))


def unroll(u: fem.Function, into: fem.Function) -> None:
    """Copy `u` into the ordinary space of its degree, where each end has an unknown of its own."""
    target, source = (each.x.array.reshape(-1, u.x.block_size) for each in (into, u))
    target[into.function_space.dofmap.list] = source[u.function_space.dofmap.list]


def is_periodic(V: fem.FunctionSpace) -> bool:
    topology = V.mesh.topology
    cells = topology.index_map(topology.dim).size_global
    return topology.dim == 1 and V.dofmap.index_map.size_global == cells * V.ufl_element().degree
