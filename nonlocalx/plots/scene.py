"""pyvista's scenes: a warped surface in 2D, and slices in 3D.

VTK crashes the process where OpenGL is missing, so this file is run as a program of its own, with a job in JSON as
its argument. It imports nothing of nonlocalx, and so starts no MPI.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista as pv


def add_panel(plotter: Any, panel: dict[str, Any], is_small: bool) -> None:
    grid = pv.read(panel["file"])
    name, (colours, low, high), (least, greatest) = panel["array"], panel["colours"], panel["range"]
    bounds = np.reshape(grid.bounds, (3, 2))
    ranges, width = bounds.copy(), np.ptp(bounds, axis=1).max()
    ranges[abs(ranges) < 1e-12 * width] = 0
    grid.points = (grid.points - bounds.mean(axis=1)) / width  # the camera fails on very small or distant domains
    bounds = np.reshape(grid.bounds, (3, 2))
    style = {"scalars": name, "cmap": colours, "clim": (low, high), "show_scalar_bar": False}
    if panel["dim"] == 1:
        order = np.argsort(grid.points[:, 0])
        chart = pv.Chart2D(x_label="x", y_label="u")
        chart.line(grid.points[order, 0] * width + ranges[0].mean(), grid[name][order], width=2)
        plotter.add_chart(chart)
        return
    if panel["dim"] == 2:
        ranges[2], bounds[2] = (least, greatest if greatest > least else least + 1), (0, 0.5)
        surface = grid.extract_surface(nonlinear_subdivision=1, algorithm="dataset_surface")
        surface.points[:, 2] = 0.002 + 0.5 * (surface[name] - least) / np.ptp(ranges[2])  # just clear of the floor
        plotter.add_mesh(surface, smooth_shading=True, ambient=0.35, diffuse=0.7, **style)
    else:
        plotter.add_mesh(grid.slice_orthogonal(1e-6, 1e-6, 1e-6), ambient=0.6, diffuse=0.45, **style)
        plotter.add_mesh(grid.extract_feature_edges(), color="grey")
    if not is_small:
        titles = {"xtitle": "x", "ytitle": "y", "ztitle": "u" if panel["dim"] == 2 else "z"}
        labels = {
            "n_xlabels": 3,
            "n_ylabels": 3,
            "n_zlabels": 3,
            "fmt": "{:.3g}" if pv.vtk_version_info >= (9, 6) else "%.3g",
        }
        axes = plotter.show_bounds(
            bounds=bounds.ravel(),
            axes_ranges=ranges.ravel(),
            grid="back",
            location="outer",
            font_size=20,
            bold=False,
            color="black",
            use_3d_text=False,
            **titles,
            **labels,
        )
        axes.SetLabelOffset(35)
        for lines in (
            axes.GetXAxesGridlinesProperty(),
            axes.GetYAxesGridlinesProperty(),
            axes.GetZAxesGridlinesProperty(),
        ):
            lines.SetColor(0.8, 0.8, 0.8)
        layout = {"vertical": True, "position_x": 0.87, "position_y": 0.25, "height": 0.5, "width": 0.06}
        plotter.add_scalar_bar("u\n", title_font_size=24, label_font_size=20, fmt="%.3g", color="black", **layout)
    plotter.add_text(panel["title"], font_size=13, color="black", position="upper_edge")
    centre = bounds.mean(axis=1) - [0, 0, 0.1]
    distance = (1.85 if is_small else 1.95 if panel["dim"] == 2 else 2.35) * np.linalg.norm(np.ptp(bounds, axis=1))
    plotter.camera_position = [
        centre + distance * np.array([0.48, -0.72, 0.5] if panel["dim"] == 2 else [-0.52, -0.74, 0.42]),
        centre,
        (0, 0, 1),
    ]
    if not is_small:
        plotter.camera.SetWindowCenter(0.1, 0)


def render(picture: dict[str, Any]) -> None:
    """Save a picture of one panel or several, or show it if it has no `out`."""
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


if __name__ == "__main__":
    for each in json.loads(Path(sys.argv[1]).read_text()):
        render(each)
