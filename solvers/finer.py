"""The exact solution on a much finer mesh, where a nonlocal operator can be applied to it."""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh

from nonlocalx.forms.assembly import NodalValues, assign, owned
from nonlocalx.forms.coefficients import in_space
from nonlocalx.meshes.periodic import is_periodic, periodic_space

from .boundary import Boundary
from .discretisation import Discretisation


class Finer:
    """A space `V` that holds the problem's own, with cells an eighth (in 2D, a quarter) of the size."""

    def __init__(self, problem: Discretisation) -> None:
        self._coarse = coarse = problem.V
        self._coarse_clock = problem.clock
        mesh, dim = coarse.mesh, coarse.mesh.topology.dim
        parents = np.arange(mesh.topology.index_map(dim).size_local)
        for _ in range(4 - dim):
            mesh.topology.create_entities(1)
            mesh, parent, _ = dmesh.refine(mesh, partitioner=None)  # each cell stays on its parent's rank
            cells = mesh.topology.index_map(dim)
            parents = parents[parent[mesh.topology.original_cell_index[: cells.size_local] - cells.local_range[0]]]
        degree = coarse.ufl_element().degree
        self.V = periodic_space(mesh, degree) if is_periodic(coarse) else fem.functionspace(mesh, ("Lagrange", degree))
        self._clock = fem.Constant(mesh, 0.0)
        exact = in_space("model.exact", problem.equation.exact, self.V, ufl.variable(self._clock))
        self._exact, self._fixed = NodalValues(exact, self.V), Boundary({}, self.V, self._clock, None).fixed

        # The coarse basis at each owned fine unknown, from one of the cells that hold it.
        dofs, firsts = np.unique(self.V.dofmap.list[: len(parents)], return_index=True)
        cell, local = np.divmod(firsts[dofs < len(self._fixed)], self.V.dofmap.list.shape[1])
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cell], :dim]
        reference = self.V.element.interpolation_points[local]
        points = corners[:, 0] + np.einsum("nk,nkd->nd", reference, corners[:, 1:] - corners[:, :1])
        outer = coarse.mesh.geometry.x[coarse.mesh.geometry.dofmaps[0][parents[cell]], :dim]
        pulled = np.linalg.solve((outer[:, 1:] - outer[:, :1]).swapaxes(1, 2), (points - outer[:, 0])[..., None])
        self._weights = coarse.element.basix_element.tabulate(0, pulled[..., 0].copy())[0, :, :, 0]
        self._columns = coarse.dofmap.list[parents[cell]]

    def exact(self) -> np.ndarray:
        """The exact solution at the problem's present time, with zero on the boundary."""
        self._clock.value = self._coarse_clock.value
        return np.where(self._fixed, 0.0, self._exact())

    def prolonged(self, u: np.ndarray) -> np.ndarray:
        coarse = fem.Function(self._coarse)
        assign(coarse, u)
        return (self._weights * coarse.x.array[self._columns]).sum(axis=1)

    def restricted(self, load: np.ndarray) -> np.ndarray:
        coarse = fem.Function(self._coarse)
        np.add.at(coarse.x.array, self._columns, self._weights * load[:, None])
        coarse.x.scatter_reverse(la.InsertMode.add)
        return owned(coarse).copy()
