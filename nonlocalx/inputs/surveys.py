"""Measured values, cleaned and interpolated: profiles, scattered points and grids."""

import itertools

import numpy as np

from nonlocalx.core.checks import place
from nonlocalx.core.errors import InputError

from .gaps import Tell, are_gaps, named, tell_skipped
from .rasters import Raster, widened
from .tables import Table

_SLACK = 1e-3  # of the domain's extent, by which it may exceed the data: 3.1416 stands for π


def cleaned(table: Table, tell: Tell) -> Table:
    """Without the values that mark gaps, sorted by position, and each position once."""
    is_gap = are_gaps(table.values[:, :-1], table.values[:, -1])
    tell_skipped(tell, table.lines[is_gap], table.written[is_gap].tolist())
    if is_gap.all():
        raise InputError("every line is a gap; choose other columns, or another file")
    table = table.rows(~is_gap)
    return _averaged(table.rows(np.lexsort(table.values[:, :-1].T)), tell)


def _averaged(table: Table, tell: Tell) -> Table:
    values, lines = table.values, table.lines
    starts = np.flatnonzero(np.append(True, (values[1:, :-1] != values[:-1, :-1]).any(axis=1)))
    counts, heights, result = np.diff(starts, append=len(values)), values[:, -1], table.rows(starts)
    if counts.max() > 1:
        result.values[:, -1] = np.add.reduceat(heights, starts) / counts
        spread = np.maximum.reduceat(heights, starts) - np.minimum.reduceat(heights, starts)
        tell(
            f"repeated stations on {named(lines[np.repeat(counts > 1, counts)])} are averaged; "
            f"their values differ by up to {spread.max():g}"
        )
    return result


def on_profile(table: Table, x: np.ndarray, *, is_periodic: bool) -> np.ndarray:
    known, values = table.values.T
    low, high = x.min(), x.max()
    slack = _SLACK * (high - low)
    shortfalls = known[0] - low, high - known[-1]
    if max(shortfalls) <= slack:
        return np.interp(x, known, values)
    # A periodic profile need not repeat its first station as its last.
    step = max(np.diff(known).max(initial=0), np.diff(np.sort(x)).max())
    if is_periodic and abs(min(shortfalls)) <= slack and max(shortfalls) <= step + slack:
        return np.interp(x, known, values, period=high - low)
    raise InputError(
        f"the data run from x = {known[0]:g} (line {table.lines[0]}) to {known[-1]:g} (line {table.lines[-1]}) and "
        f"do not cover the domain from {low:g} to {high:g}; add rows, or shorten the domain"
    )


def on_scattered(table: Table, points: np.ndarray) -> np.ndarray:
    found, beyond, nearest = _triangulated(table.values[:, :2], table.values[:, 2], points)
    if beyond.max() > _SLACK * np.ptp(points, axis=0).max():
        raise InputError(
            f"the data do not cover the domain at {place(points[beyond.argmax()])}, to which line "
            f"{table.lines[nearest[beyond.argmax()]]} is nearest; add points around the domain"
        )
    return found


def on_raster(raster: Raster, points: np.ndarray) -> np.ndarray:
    """Bilinear between the cells' centres, level in the outer half cells, and linear across gaps."""
    from scipy.ndimage import label

    last, slack = np.array(raster.values.shape) - 1, _SLACK * np.ptp(points, axis=0).max()
    places = (points - raster.first) / raster.spacing
    if ((abs(places - last / 2) - last / 2 - 0.5) * raster.spacing).max() > slack:
        low, high = raster.first - raster.spacing / 2, raster.first + raster.spacing * (last + 0.5)
        raise InputError(
            f"the grid spans x = {low[0]:.10g} to {high[0]:.10g} and y = {low[1]:.10g} to {high[1]:.10g}, and does "
            "not cover the domain; export a larger one, or change the domain"
        )
    places = np.clip(places, 0, last)
    found, touched = np.zeros(len(points)), np.zeros(raster.values.shape, dtype=bool)
    for corner in itertools.product((0, 1), repeat=2):
        cells = tuple(np.minimum(places.astype(int) + corner, last).T)
        weights = np.where(corner, places % 1, 1 - places % 1).prod(axis=1)
        found += np.where(weights > 0, weights * raster.values[cells], 0)
        touched[cells] = True
    if (is_missing := np.isnan(found)).any():
        gaps = label(np.isnan(raster.values))[0]
        rim = widened(np.isin(gaps, gaps[touched & (gaps > 0)])) & (gaps == 0)
        targets, beyond = raster.first + places[is_missing] * raster.spacing, np.full(1, np.inf)
        if rim.any():
            found[is_missing], beyond, _ = _triangulated(raster.centres(rim), raster.values[rim], targets)
        if beyond.max() > np.linalg.norm(raster.spacing) / 2 + slack:
            raise InputError(
                f"the data do not cover the domain at {place(points[is_missing][beyond.argmax()])}, where the grid "
                "has only gaps; fill them, or change the domain"
            )
    return found


def _triangulated(known: np.ndarray, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The values at the points, how far each is beyond the known ones' hull, and if it is, the nearest of those."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import ConvexHull, KDTree, QhullError

    centre = known.mean(axis=0)  # map coordinates are large, and would cost Qhull its accuracy
    known, points = known - centre, points - centre
    try:
        hull, linear = ConvexHull(known), LinearNDInterpolator(known, values)
    except (QhullError, ValueError):
        raise InputError("the points lie on one line and do not cover the domain; add points around it") from None
    found, beyond, nearest = linear(points), np.zeros(len(points)), np.zeros(len(points), dtype=int)
    if len(missed := np.flatnonzero(np.isnan(found))):
        distances = points[missed] @ hull.equations[:, :2].T + hull.equations[:, 2]
        beyond[missed], nearest[missed] = distances.max(axis=1), KDTree(known).query(points[missed])[1]
        inside = linear(points[missed] - 1.001 * beyond[missed, None] * hull.equations[distances.argmax(axis=1), :2])
        found[missed] = np.where(np.isnan(inside), values[nearest[missed]], inside)
    return found, beyond, nearest
