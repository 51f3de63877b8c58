"""Pictures of 1D fields, and of figures over time."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .style import CONTACT, colour_scale, figure

if TYPE_CHECKING:
    from nonlocalx.meshes.field import Field

MAY_FORK = True
_ROWS = 600  # of the space-time map: one for each row of pixels


@dataclass
class Nodal:
    """As much of a field as a curve needs. A child can take it without loading DOLFINx."""

    points: np.ndarray
    values: dict[str, np.ndarray]


type Line = Field | Nodal
type States = Sequence[tuple[float, Line]]


def load() -> None:
    import matplotlib.figure  # noqa: F401


def rehearse() -> None:
    """Load the fonts, the parser of formulas, and the code for images."""
    with figure(io.BytesIO(), size=(2, 2)) as (axes,):
        axes.set(xlabel=r"$\int z_0$")  # no picture may have it: its cached fonts would be shared by the forks
        axes.imshow(np.eye(2))


def curve(field: Line, name: str = "u") -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(field.points[:, 0])
    return field.points[order, 0], field.values[name][order]


def add_contact(axes: Any, field: Line, name: str = "u") -> None:
    """A broad line under the curve, wherever it is on a bound."""
    if name.startswith("u") and (key := name.replace("u", "contact")) in field.values:
        (x, u), is_touching = curve(field, name), abs(curve(field, key)[1]) > 0.5
        if is_touching.any():
            look = {"color": CONTACT, "linewidth": 5, "alpha": 0.45, "solid_capstyle": "round", "zorder": 1}
            axes.plot(x, np.where(is_touching, u, np.nan), label="on a bound", **look)


def add_profiles(axes: Any, states: States) -> None:
    """The first state dashed, and the others from light to dark."""
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0.85, 0, len(states) - 1)) if len(states) > 2 else ["C0"]
    axes.plot(*curve(states[0][1]), "--", color="0.45", linewidth=1.1, label=f"$t$ = {states[0][0]:.4g}")
    for (t, field), colour in zip(states[1:], colours, strict=False):
        axes.plot(*curve(field), color=colour, label=f"$t$ = {t:.4g}")
    for _, field in states:
        add_contact(axes, field)
    axes.set(xlabel="$x$", ylabel="$u$")
    axes.margins(x=0)


def draw_profiles(states: States, path: Path) -> None:
    with figure(path) as (axes,):
        add_profiles(axes, states)


def draw_curves(
    field: Line, labels: Mapping[str, str], path: Path, limits: tuple[float, float] | None = None, title: str = ""
) -> None:
    """The field's arrays of these names. An empty label stays out of the legend."""
    with figure(path) as (axes,):
        for name, label in labels.items():
            axes.plot(*curve(field, name), label=label)
            add_contact(axes, field, name)
        axes.set(xlabel="$x$", ylabel="$u$", title=title)
        axes.margins(x=0)
        if limits and limits[1] > limits[0]:
            axes.set_ylim(np.add(limits, np.array([-0.05, 0.05]) * (limits[1] - limits[0])))


def draw_space_time(times: Sequence[float], x: np.ndarray, rows: np.ndarray, path: Path) -> None:
    with figure(path) as (axes,):
        colours, low, high = colour_scale(rows.min(), rows.max())
        even, extent = np.linspace(times[0], times[-1], _ROWS), (x[0], x[-1], times[0], times[-1])
        pixels = np.transpose([np.interp(even, times, column) for column in rows.T])
        layout = {"extent": extent, "origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        image = axes.imshow(pixels, cmap=colours, vmin=low, vmax=high, **layout)
        axes.grid(False)
        axes.figure.colorbar(image, label="$u$")
        axes.set(xlabel="$x$", ylabel="$t$")


def draw_history(history: Mapping[str, np.ndarray], path: Path) -> None:
    t = history["time"]
    with figure(path, 2, 1, size=(7, 5), sharex=True, height_ratios=[2, 1]) as (norms, work):
        for key, label in {
            "l2_norm": "$L^2$ norm",
            "max": "max $u$",
            "min": "min $u$",
            "integral": r"$\int u$",
        }.items():
            norms.plot(t, history[key], label=label)
        norms.set(ylabel="norms and extremes")
        work.stairs(history["newton_iterations"][1:], t, fill=True, color="0.6")
        work.set(
            xlabel="$t$",
            ylabel="Newton iterations",
            ylim=(0, history["newton_iterations"].max() + 1),
            xlim=(t[0], t[-1]),
        )
        work.locator_params(axis="y", nbins=4, integer=True)
