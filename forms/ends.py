"""The two ends of a periodic interval, where given values may disagree."""

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from nonlocalx.core.parallel import greatest, joined, notice
from nonlocalx.meshes.periodic import is_periodic

from .assembly import NodalValues, assign, owned

_ALIKE = 1e-4  # of the values' range: ends that differ by less, as the tails of a bump do, are not worth a notice


def unjoined(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """V itself, or if it is periodic, the space in which each end has an unknown of its own."""
    return fem.functionspace(V.mesh, V.ufl_element()) if is_periodic(V) else V


def nodal_values(key: str, expression: Expr, V: fem.FunctionSpace) -> np.ndarray:
    """An expression at the owned unknowns of V, which may be periodic."""
    W = unjoined(V)
    return owned(with_ends_joined(key, NodalValues(expression, W)(), W, V))


def with_ends_joined(key: str, values: np.ndarray, W: fem.FunctionSpace, V: fem.FunctionSpace) -> fem.Function:
    """The function in V with these values in W = unjoined(V). The ends meet at the mean that keeps the integral."""
    comm, given = V.mesh.comm, fem.Function(W)
    assign(given, values)
    if W is V:
        return given
    x, u, cells = W.tabulate_dof_coordinates()[:, 0], given.x.array, W.dofmap.list[:, :2]
    is_end = (x == greatest(comm, x)) | (x == -greatest(comm, -x))
    touching, corner = np.nonzero(is_end[cells[: V.mesh.topology.index_map(1).size_local]])
    dofs = cells[touching, corner]
    ends = joined(comm, np.column_stack([x[dofs], u[dofs], np.ptp(x[cells[touching]], axis=1)]))
    _, heights, widths = ends[np.argsort(ends[:, 0])].T
    finite = u[np.isfinite(u)]
    top, bottom = greatest(comm, finite), -greatest(comm, -finite)
    if (is_finite := np.isfinite(heights)).any():
        u[is_end] = mean = np.average(heights[is_finite], weights=widths[is_finite])
        if is_finite.all() and np.ptp(heights) > _ALIKE * (top - bottom) + 1e-12 * abs(mean):
            notice(
                comm,
                f"{key} is {heights[0]:g} and {heights[1]:g} at the two ends of the periodic interval; both ends get "
                f"{mean:g}, which keeps the integral but leaves a steep step there",
            )
    result = fem.Function(V)
    result.x.array[V.dofmap.list] = u[W.dofmap.list]
    return result
