"""The values of functions at points."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import joined
from nonlocalx.forms.assembly import owned
from nonlocalx.meshes.curves import within_sagitta
from nonlocalx.meshes.field import Field

INSIDE = 1e-6
"""A point that is outside by less than this part of a cell is inside."""
_FEW = 16
"""Up to so many points, picking the cells around them is quicker than building a tree of all cells."""


class Sampler:
    """Finds points for all the functions of an ordinary space. The mesh is gathered once, when it is first needed."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V = V

    @cached_property
    def cells(self) -> Field:
        return Field.whole(self.V)

    def field(self, u: fem.Function) -> Field:
        return self.cells.holding(u)

    def weights(self, points: np.ndarray, key: str) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the global numbers of its cell's nodes and their weights. Each rank may give its own points.

        A point on a curved boundary is taken to the facet beside it.
        """
        whole, mesh = self.cells, self.V.mesh
        nodes, weights, outside = (whole.around(points) if len(points) <= _FEW else whole).weights(points)
        if len(points) <= _FEW and (is_out := outside > INSIDE).any():
            nodes[is_out], weights[is_out], outside[is_out] = whole.weights(points[is_out])
        strays = joined(mesh.comm, points[outside > INSIDE])
        for some in (strays[:_FEW], strays[_FEW:]):  # the test is slow, and the first few mostly settle it
            if len(some) and len(far := some[~within_sagitta(mesh, some)]):
                raise InputError(f"{key}: the point {checks.place(far[0])} is outside the mesh; move it inside")
        return nodes, weights

    def values(self, u: fem.Function, points: np.ndarray) -> np.ndarray:
        """A row for each point, and a column for each unknown."""
        nodes, weights = self.weights(points, "u(…)")
        values = joined(self.V.mesh.comm, owned(u)).reshape(-1, u.x.block_size)
        return np.einsum("pk,pkc->pc", weights, values[nodes])


class Probes:
    """Points that are found once, and then read at the cost of one small sum over the ranks."""

    def __init__(self, sampler: Sampler, points: Sequence[Sequence[float]]) -> None:
        dim, self._count = sampler.V.mesh.topology.dim, len(points)
        for point in points:
            if len(point) != dim:
                raise InputError(
                    f"output.probes: the point {list(point)} has the wrong dimension for a {dim}D domain; "
                    f"write each point as {[0.5] * dim}"
                )
        if points:
            nodes, weights = sampler.weights(np.array(points, dtype=float), "output.probes")
            start, stop = sampler.V.dofmap.index_map.local_range
            is_own = (nodes >= start) & (nodes < stop)
            self._rows, self._nodes, self._weights = np.nonzero(is_own)[0], nodes[is_own] - start, weights[is_own]

    def __call__(self, u: fem.Function) -> list[Any]:
        """A number for each point; with several unknowns, a list."""
        if not self._count:
            return []
        values = np.zeros((self._count, u.x.block_size))
        np.add.at(values, self._rows, self._weights[:, None] * u.x.array.reshape(-1, u.x.block_size)[self._nodes])
        return u.function_space.mesh.comm.allreduce(values).reshape(-1, *u.ufl_shape).tolist()


def checked_points(given: Sequence[Any], dim: int) -> np.ndarray:
    """The arguments of a call as one array, whose last axis holds the coordinates."""
    parts = [part for each in given for part in (each if isinstance(each, list | tuple) else [each])]
    if any(isinstance(part, Expr) for part in parts):
        raise InputError("u(…) takes numbers, not UFL; in a form or as data, write u itself")
    names = ", ".join("xyz"[:dim])
    usage = "write u(x), with a number or an array" if dim == 1 else f"write u({names}), or u(points) with a row each"
    try:
        arrays = np.broadcast_arrays(*(np.asarray(each).astype(float, casting="same_kind") for each in given))
    except (TypeError, ValueError):
        raise InputError(f"u(…): {checks.shown(list(given))[1:].removesuffix(']')} gives no points; {usage}") from None
    if len(arrays) == 1 and (dim > 1 or arrays[0].shape[1:] == (1,)):
        points = arrays[0] if arrays[0].size else np.zeros((0, dim))
        if points.shape[-1:] != (dim,):
            advice = f"for a row of each coordinate, write u(*x[:{dim}])" if points.ndim > 1 else usage
            raise InputError(f"u(…): points in {dim}D have the shape (n, {dim}), not {points.shape}; {advice}")
    elif len(arrays) == dim:
        points = np.stack(arrays, axis=-1)
    else:
        raise InputError(f"u(…): the domain is {dim}D, but {len(arrays)} coordinates were given; {usage}")
    if not np.isfinite(points).all():
        raise InputError("u(…): a coordinate is not finite; leave that point out")
    return points
