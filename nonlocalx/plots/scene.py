"""pyvista's scenes: a warped surface in 2D, and slices in 3D.

VTK crashes the process where OpenGL is missing, so only child.py calls these functions, and only they import pyvista.
"""

import math
import sys
from typing import Any

import numpy as np

from .axes import add_axes
from .style import CONTACT

MAY_FORK = False  # OpenGL would not survive it
SMOOTH = 20_000  # points, with which a surface looks smooth
_SLACK = 1e-6  # of a step between ticks: rounding must not add one
_FLAT = 1e-12  # of the values: a smaller range is rounding


def round_ticks(low: float, high: float, most: int) -> np.ndarray:
    """Multiples of a round step that cover the range as closely as `most` steps can."""
    unit = 10.0 ** math.floor(math.log10((high - low) / most))
    choices = [
        step * np.arange(math.floor(low / step + _SLACK), math.ceil(high / step - _SLACK) + 1)
        for step in unit * np.array([1, 2, 5, 10, 20, 50])
    ]
    return min((ticks for ticks in choices if len(ticks) <= most + 1), key=lambda t: round(np.ptp(t) / unit))


def tick_digits(ticks: np.ndarray) -> int:
    """Enough to tell the ticks apart, and to write map coordinates without an exponent."""
    return max(7, math.ceil(math.log10(abs(ticks).max() / (ticks[1] - ticks[0]))) + 1)


def widened(low: float, high: float) -> tuple[float, float]:
    return (low, high) if high - low > _FLAT * abs(high) else (low, low + (abs(low) or 1))


def add_colour_bar(plotter: Any, low: float, high: float) -> None:
    import pyvista as pv

    ticks = round_ticks(low, high, 8)
    digits, slack = tick_digits(ticks), _SLACK * (ticks[1] - ticks[0])
    form = f" {{:.{digits}g}}" if pv.vtk_version_info >= (9, 6) else f" %.{digits}g"
    layout = {"vertical": True, "position_x": 0.87, "position_y": 0.25, "height": 0.5, "width": 0.06}
    bar = plotter.add_scalar_bar("u\n", title_font_size=24, label_font_size=20, fmt=form, color="black", **layout)
    bar.SetCustomLabels(pv.convert_array(ticks[(ticks > low - slack) & (ticks < high + slack)], deep=True))
    bar.SetUseCustomLabels(True)


def _halvings(surface: Any) -> int:
    return max(int(math.log(SMOOTH / surface.n_points, 4)), 0)


def _resampled(slices: Any, grid: Any, name: str) -> Any:
    """VTK cuts a cell as if it were linear between its nodes. Where it cannot find a point's cell, that value stays."""
    coarse = slices.triangulate()
    fine = coarse.subdivide(_halvings(coarse))
    found = fine.sample(grid)
    fine[name] = np.where(found["vtkValidPointMask"], found[name], fine[name])
    return fine


def _add_surface(plotter: Any, surface: Any, is_small: bool, **style: Any) -> None:
    """In the colours of its values, except where the solution is on a bound."""
    name, key = style["scalars"], style["scalars"].replace("u", "contact")
    if name.startswith("u") and key in surface.point_data and (abs(surface[key]) > 0.5).any():
        surface[key] = abs(surface[key])
        rest, touching = (surface.clip_scalar(key, value=0.5, invert=each) for each in (True, False))
        plotter.add_mesh(touching, color=CONTACT, smooth_shading=True, ambient=0.35, diffuse=0.7)
        surface, style["opacity"] = (rest, 1) if rest.n_points else (surface, 0)  # the colour bar follows the last mesh
        if not is_small:
            plotter.add_text("orange: on a bound", font_size=11, color=CONTACT, position="lower_right")
    plotter.add_mesh(surface, **style)


def add_panel(plotter: Any, panel: dict[str, Any], is_small: bool) -> None:
    import pyvista as pv

    grid, name, dim = pv.read(panel["file"]), panel["array"], panel["dim"]
    is_high_degree = grid.celltypes[0] >= pv.CellType.LAGRANGE_CURVE
    if dim == 1:
        order = np.argsort(grid.points[:, 0])
        chart = pv.Chart2D(x_label="x", y_label="u")
        chart.line(grid.points[order, 0], grid[name][order], width=2)
        plotter.add_chart(chart)
        return
    ranges = np.reshape(grid.bounds, (3, 2))
    middle, width = ranges.mean(axis=1), np.ptp(ranges, axis=1).max()
    counts = np.clip(np.round(5 * np.ptp(ranges, axis=1) / width), 3, 5)  # a short axis has room for few labels
    if dim == 2:
        ranges[2], counts[2] = widened(*panel["range"]), 4
    ticks = [round_ticks(low, high, count) for (low, high), count in zip(ranges, counts, strict=True)]
    if not is_small:
        ranges = np.array([each[[0, -1]] for each in ticks])  # the labels are spread from end to end
    grid.points = (grid.points - middle) / width  # the camera fails on very small or distant domains
    bounds = (ranges - middle[:, None]) / width
    colours, limits = panel["colours"][0], widened(*panel["colours"][1:])
    style = {"scalars": name, "cmap": colours, "clim": limits, "show_scalar_bar": False}
    if dim == 2:
        bounds[2] = 0, 0.5
        halvings = _halvings(grid) if is_high_degree else 0
        surface = grid.extract_surface(nonlinear_subdivision=1 + halvings, algorithm="dataset_surface")
        surface.points[:, 2] = 0.002 + 0.5 * (surface[name] - ranges[2, 0]) / np.ptp(ranges[2])  # clear of the floor
        _add_surface(plotter, surface, is_small, smooth_shading=True, ambient=0.35, diffuse=0.7, **style)
    else:
        edges = grid.extract_feature_edges()
        if edges.n_points:  # a ball has none
            plotter.add_mesh(edges, color="grey")
        slices = grid.slice_orthogonal(1e-6, 1e-6, 1e-6).combine().extract_surface(algorithm="dataset_surface")
        surface = _resampled(slices, grid, name) if is_high_degree else slices
        _add_surface(plotter, surface, is_small, ambient=0.6, diffuse=0.45, **style)
    if not is_small:
        add_colour_bar(plotter, *limits)
    plotter.add_text(panel["title"], font_size=13, color="black", position="upper_edge")
    centre = bounds.mean(axis=1) - [0, 0, 0.1]
    distance = (1.85 if is_small else 2.05 if dim == 2 else 2.35) * np.linalg.norm(np.ptp(bounds, axis=1))
    plotter.camera_position = [
        centre + distance * np.array([0.48, -0.72, 0.5] if dim == 2 else [-0.52, -0.74, 0.42]),
        centre,
        (0, 0, 1),
    ]
    if not is_small:
        plotter.camera.SetWindowCenter(0.1, 0)
        texts = [[f"{tick:.{tick_digits(each)}g}" for tick in each] for each in ticks]
        add_axes(plotter, bounds, texts, "xyu" if dim == 2 else "xyz")


def render(picture: dict[str, Any]) -> None:
    """Save a picture of one panel or several, or show it if it has no `out`."""
    import pyvista as pv

    panels = picture["panels"]
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    size = [1200, 850] if len(panels) == 1 else [480 * columns, 400 * rows]
    plotter = pv.Plotter(off_screen=bool(picture["out"]), shape=(rows, columns), window_size=size, border=False)
    plotter.set_background("white")
    for number, panel in enumerate(panels):
        plotter.subplot(*divmod(number, columns))
        add_panel(plotter, panel, is_small=len(panels) > 1)
    if picture["out"]:
        if plotter.screenshot(picture["out"]).std() == 0:
            sys.exit("the picture is blank")
        plotter.close()
    else:
        plotter.show(title="nonlocalx")


def load() -> None:
    import pyvista.plotting  # noqa: F401


def rehearse() -> None:
    """Load OpenGL, and the parts of pyvista that it loads only when they are used."""
    import pyvista as pv

    plotter = pv.Plotter(off_screen=True, window_size=[16, 16])
    plotter.add_mesh(pv.Plane(), scalars=np.arange(121.0), cmap="viridis", smooth_shading=True)
    plotter.screenshot()
    plotter.close()
