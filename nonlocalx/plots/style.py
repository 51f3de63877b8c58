"""The look of all matplotlib figures."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from cycler import cycler

CONTACT = "#d55e00"
"""The colour of the contact set."""

_LEVEL = 1e-10  # a curve that varies by less than this part of itself is a constant, and the rest is rounding
_STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 4),
    "axes.prop_cycle": cycler(color=["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]),
    "figure.autolayout": False,
    "grid.color": "0.92",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "text.usetex": False,
}


@contextmanager
def figure(
    path: Path | BinaryIO, panels: int = 1, columns: int = 2, *, size: tuple[float, float] | None = None, **shared: Any
) -> Iterator[list[Any]]:
    """Yield the axes of a figure, and save it. Labelled lines get one legend, beside the axes."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    with matplotlib.rc_context(_STYLE):
        size = size or ((7.0, 4.0) if panels == 1 else (3.7 * columns + 1.2, 2.7 * rows + 0.5))
        canvas = Figure(figsize=size, dpi=150, layout="constrained")
        axes = list(canvas.subplots(rows, columns, squeeze=False, **shared).flat)
        for spare in axes[panels:]:
            spare.remove()
        yield axes[:panels]
        for each in axes[:panels]:
            low, high = each.get_ylim()
            if abs(high - low) < _LEVEL * abs(high):
                each.set_ylim(high - abs(high) / 20, high + abs(high) / 20)
        legend = {
            label: handle
            for each in axes[:panels]
            for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
        }
        if legend:
            canvas.legend(legend.values(), legend.keys(), loc="outside right center")
        ConstrainedLayoutEngine().execute(canvas)  # left to savefig, it would draw everything twice
        canvas.set_layout_engine(None)
        canvas.savefig(path, dpi=150)


def colour_scale(low: float, high: float) -> tuple[str, float, float]:
    """A colour map and its limits: white at zero if the values change sign."""
    if min(-low, high) > 0.05 * max(-low, high):
        return "RdBu_r", -max(-low, high), max(-low, high)
    return "viridis", low, high if high > low else low + (abs(low) or 1)
