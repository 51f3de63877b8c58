"""Measured data in a problem's forms: a function of x, or the reading of a time series."""

import math
from collections.abc import Callable, Collection
from typing import Any, Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Variable
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError

from .clock import Clock
from .series import Reading, Series


@runtime_checkable
class Measured(Protocol):
    """Data from a file, which only its content shows to be in x or in t."""

    def series(self, comm: MPI.Comm, key: str) -> Series | None: ...

    def on(self, V: fem.FunctionSpace, key: str) -> fem.Function: ...

    def sampler(self, dim: int) -> Callable[[np.ndarray], np.ndarray] | None: ...


class DataClock(Clock):
    """A problem's clock, with the data that its formulas have used. Each file is read once."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        super().__init__(V.mesh)
        self.space, self._end = V, math.nan
        self._lowered: dict[int, tuple[Measured, Expr]] = {}

    @property
    def series(self) -> list[Series]:
        return [each.series for _, each in self._lowered.values() if isinstance(each, Reading)]

    def lowered(self, key: str, data: Measured) -> Expr:
        if id(data) not in self._lowered:
            mesh = self.space.mesh
            series = data.series(mesh.comm, key)
            self._lowered[id(data)] = data, Reading(mesh, series, self) if series else data.on(self.space, key)
            self.run_until(self._end)
        return self._lowered[id(data)][1]

    def run_until(self, end: float) -> None:
        """Refuse the series, now and later, that end before this time, or that count it from different dates."""
        self._end = end
        if math.isnan(end):
            return
        for series in self.series:
            series.require_cover(end)
        dated = {each.calendar: each.name for each in self.series if each.calendar}
        if len(dated) > 1:
            counts = ", and ".join(f"{name} has t in {calendar}" for calendar, name in dated.items())
            raise InputError(f"{counts}; give them the same origin and unit")


def lowered(key: str, data: Measured, mesh: Mesh, t: Any, variables: Collection[str], user: str = "") -> Expr:
    """The data as UFL, for a setting in these variables. That is `user`, if the data have a key of their own."""
    clock = t.ufl_operands[0] if isinstance(t, Variable) else None
    if isinstance(clock, DataClock):
        found = clock.lowered(key, data)
    elif series := data.series(mesh.comm, key):
        found = fem.Constant(mesh, float(series(0.0)))
    else:
        found = data.on(fem.functionspace(mesh, ("Lagrange", 1)), key)
    which = key if user else "its file"
    if isinstance(found, fem.Constant) and "t" not in variables:
        raise InputError(f"{user or key} cannot vary in time, and {which} is a time series; give data in space")
    if isinstance(found, fem.Function) and "x" not in variables:
        raise InputError(f"{user or key} cannot vary in space, as {which} does; give a time series")
    return found
