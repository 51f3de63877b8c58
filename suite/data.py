"""Measured data, and earlier runs, as the initial state or the source."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from dolfinx import fem

from . import checks
from .errors import InputError
from .forms.assembly import assign, dof_points
from .parallel import from_root, joined
from .storage.folder import last_field
from .tables import Table, parse_table
from .text import read_text

_SLACK = 1e-3  # of the data's extent, by which the domain may exceed it: 3.1416 stands for π


@dataclass
class Data:
    """Values from a file, interpolated linearly; or the last state of an earlier run, on any mesh.

    Attributes:
        file: A table with a profile in 1D or scattered points in 2D, or a run's folder.
        columns: The columns of the coordinates and then of the value, by header or by number from 1.
        decimal: "." or ",", where the table leaves that open.
    """

    file: str | PathLike[str]
    columns: Sequence[str | int] = ()
    decimal: str | None = None

    def on(self, V: fem.FunctionSpace, key: str) -> fem.Function:
        """The data at the unknowns of V. Messages call them `key`."""
        comm, path, u = V.mesh.comm, Path(self.file), fem.Function(V)
        points = joined(comm, dof_points(V))
        try:
            values = from_root(comm, lambda: _from_run(path, points) if path.is_dir() else self._from_table(points))
        except InputError as error:
            raise InputError(f"{key}: {path}: {error}") from None
        assign(u, values[slice(*V.dofmap.index_map.local_range)])
        return u

    def _from_table(self, points: np.ndarray) -> np.ndarray:
        dim, columns = points.shape[1], checks.sequence("columns", self.columns, '["x", "z"]')
        if not Path(self.file).exists():
            raise InputError("there is no such file or folder; its path counts from the case file's folder")
        if dim == 3:
            raise InputError("tables are for 1D and 2D domains; give a formula or an earlier run")
        if columns and (len(columns) != dim + 1 or not all(isinstance(each, str | int) for each in columns)):
            raise InputError(f"columns must name {dim + 1} columns: the coordinates, then the value")
        decimal = None if self.decimal is None else checks.choice("decimal", self.decimal, (".", ","))
        table = _distinct(parse_table(read_text(Path(self.file)), "xy"[:dim], columns, decimal))
        return _profile(table, points[:, 0]) if dim == 1 else _scattered(table, points)


def _distinct(table: Table) -> Table:
    """Sorted by position, each position once."""
    order = np.lexsort(table.values[:, :-1].T)
    values, lines = table.values[order], table.lines[order]
    is_repeat = (values[1:, :-1] == values[:-1, :-1]).all(axis=1)
    for i in np.flatnonzero(is_repeat & (values[1:, -1] != values[:-1, -1]))[:1]:
        raise InputError(
            f"lines {lines[i]} and {lines[i + 1]} give two values at {checks.place(values[i, :-1])}; keep one"
        )
    is_kept = np.append(True, ~is_repeat)
    return Table(values[is_kept], lines[is_kept])


def _profile(table: Table, x: np.ndarray) -> np.ndarray:
    known, values = table.values.T
    slack = _SLACK * (x.max() - x.min())
    if x.min() < known[0] - slack or x.max() > known[-1] + slack:
        raise InputError(
            f"the data run from x = {known[0]:g} (line {table.lines[0]}) to {known[-1]:g} (line {table.lines[-1]}) and "
            f"do not cover the domain from {x.min():g} to {x.max():g}; add rows, or shorten the domain"
        )
    return np.interp(x, known, values)


def _scattered(table: Table, points: np.ndarray) -> np.ndarray:
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import ConvexHull, KDTree, QhullError

    centre = table.values[:, :2].mean(axis=0)  # map coordinates are large, and would cost Qhull its accuracy
    known, values, targets = table.values[:, :2] - centre, table.values[:, 2], points - centre
    try:
        hull, result = ConvexHull(known), LinearNDInterpolator(known, values)
    except (QhullError, ValueError):
        raise InputError("the points lie on one line and do not cover the domain; add points around it") from None
    found = result(targets)
    if len(missed := np.flatnonzero(np.isnan(found))):
        distances = targets[missed] @ hull.equations[:, :2].T + hull.equations[:, 2]
        beyond, nearest = distances.max(axis=1), KDTree(known).query(targets[missed])[1]
        if beyond.max() > _SLACK * np.ptp(points, axis=0).max():
            raise InputError(
                f"the data do not cover the domain at {checks.place(points[missed[beyond.argmax()]])}, to which line "
                f"{table.lines[nearest[beyond.argmax()]]} is nearest; add points around the domain"
            )
        inside = result(targets[missed] - 1.001 * beyond[:, None] * hull.equations[distances.argmax(axis=1), :2])
        found[missed] = np.where(np.isnan(inside), values[nearest], inside)
    return found


def _from_run(folder: Path, points: np.ndarray) -> np.ndarray:
    field = last_field(folder)
    if field.dim != points.shape[1]:
        raise InputError(f"that run is {field.dim}D and this domain is {points.shape[1]}D; choose another")
    values, outside = field.sample(points)
    if outside.max() > 1 and (far := _beyond(field.points, points[outside > 1])) is not None:
        raise InputError(f"that run's mesh does not cover the domain at {checks.place(far)}; use the same domain")
    return values


def _beyond(known: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """The point farthest from the known ones, unless all lie between two polygons for the same curve."""
    from scipy.spatial import KDTree

    distances = KDTree(known).query(points)[0]
    return points[distances.argmax()] if distances.max() > 0.01 * np.ptp(known, axis=0).max() else None
