"""Errors against a size, on logarithmic axes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import NullFormatter

from .style import figure

type Curves = Mapping[str, tuple[Sequence[float], Sequence[float]]]


def slope(x: Sequence[float], y: Sequence[float]) -> float:
    """The least-squares order."""
    return float(np.polyfit(np.log(x), np.log(np.maximum(y, 1e-300)), 1)[0])


def draw_rates(path: Path, curves: Curves, xlabel: str, ylabel: str) -> None:
    with figure(path, size=(7.4, 4.2)) as (axes,):
        add_rates(axes, curves, xlabel, ylabel)


def add_rates(axes: Any, curves: Curves, xlabel: str, ylabel: str) -> None:
    for (label, (x, y)), marker in zip(curves.items(), "os^Dv<>", strict=False):
        axes.loglog(x, np.maximum(y, 1e-300), marker=marker, label=f"{label}, slope {slope(x, y):.2f}")
    axes.set_xticks(x, [f"{each:.3g}" for each in x])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel=xlabel, ylabel=ylabel)
