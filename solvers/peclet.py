"""Whether the mesh resolves the convection. Galerkin's method has no upwinding, so where it does not, u oscillates."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nonlocalx.core.checks import place
from nonlocalx.core.parallel import greatest, least_at, notice
from nonlocalx.forms.assembly import assign, at_nodes, owned
from nonlocalx.forms.evaluation import sampled, scalar

_GREATEST = 2.0  # of the cell Péclet numbers that pass; oscillations begin at 1
_LEVEL = 1e-2  # a cell in which u varies by less than this fraction of its range shows none


class Peclet:
    def __init__(self, V: fem.FunctionSpace, flux: Expr, u: ufl.classes.Variable) -> None:
        mesh, self._V, self.is_told = V.mesh, V, False
        self._velocity = [scalar(ufl.diff(each, u)) for each in flux]
        self._known = at_nodes(flux, V, apart=u.ufl_operands)
        sizes, dim = fem.Function(V), mesh.topology.dim
        diameters = mesh.h(dim, np.arange(len(V.dofmap.list), dtype=np.int32))
        sizes.x.array[V.dofmap.list] = diameters[:, None] / V.ufl_element().degree
        self.sizes = owned(sizes)
        """The spacing of the nodes, at each."""

    def review(self, u: fem.Function, diffusivity: np.ndarray | float | None) -> None:
        if diffusivity is None:
            return
        V, comm, numbers = self._V, self._V.mesh.comm, fem.Function(self._V)
        speeds = sum(sampled(each, self._known | {u: owned(u)}) ** 2 for each in self._velocity) ** 0.5
        with np.errstate(all="ignore"):
            assign(numbers, np.nan_to_num(speeds * self.sizes / (2 * np.maximum(diffusivity, 0)), posinf=np.inf))
        cells, extent = V.dofmap.list, greatest(comm, owned(u)) + greatest(comm, -owned(u))
        worst = np.where(np.ptp(u.x.array[cells], axis=1) > _LEVEL * extent, numbers.x.array[cells].min(axis=1), 0)
        if greatest(comm, worst) > _GREATEST:
            corners = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0][:, 0], : V.mesh.geometry.dim]
            number, point = least_at(comm, -worst, corners)
            notice(
                comm,
                f"the mesh is too coarse for the convection: the cell Péclet number is {-number:.3g} near "
                f"{place(point)}, so a steep front or a boundary layer will oscillate; refine the mesh",
            )
            self.is_told = True
