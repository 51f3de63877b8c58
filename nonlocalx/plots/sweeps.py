"""The figures of a sweep against its first key."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import NullFormatter

from nonlocalx.core.errors import InputError

from .style import figure

_COLOURS = 6  # that the style has; more curves take theirs from a scale
_LEGEND = 12  # entries that fit beside one row of panels
_TICKS = 8  # numbers that fit under a panel
_DECADES = 1.5  # beyond which a linear axis hides the smaller values


def draw_sweep(
    path: Path, key: str, values: Sequence[float | str], curves: Sequence[str], panels: Mapping[str, np.ndarray]
) -> None:
    """Each run has a value of the key, the name of its curve, and an entry in each panel, which NaN leaves out."""
    ticks, names = list(dict.fromkeys(values)), list(dict.fromkeys(curves))
    is_numeric = not any(isinstance(each, str) for each in ticks)
    x = np.array(values if is_numeric else [ticks.index(each) for each in values], dtype=float)
    order, stride = np.argsort(x), math.ceil(len(names) / _LEGEND)
    members = {name: order[np.array(curves)[order] == name] for name in names}
    columns = 2 if len(panels) in (2, 4) else min(3, len(panels))
    legend_width = 0.08 * max(len(_short(name, 60)) for name in names)
    size = (max(3.7 * columns, 6) + legend_width + 0.6, max(2.7 * math.ceil(len(panels) / columns) + 0.5, 4))
    try:
        with figure(path, len(panels), columns, size=size) as all_axes:
            if stride > 1:
                all_axes[0].figure.suptitle(f"The legend names one in {stride} of the {len(names)} curves", size=10)
            for axes, (title, y) in zip(all_axes, panels.items(), strict=True):
                for k, (name, runs) in enumerate(members.items()):
                    look: dict[str, Any] = {"label": _short(name, 60) if k % stride == 0 else ""}
                    if len(names) > _COLOURS:
                        look["color"] = matplotlib.colormaps["viridis"](0.9 * k / (len(names) - 1))
                    axes.plot(x[runs], y[runs], "o-" if is_numeric else "o:", **look)
                axes.set(xlabel=key, ylabel=title, yscale="log" if _decades(y) >= _DECADES else "linear")
                if not is_numeric:
                    texts = [_short(str(each), 24) for each in ticks]
                    slant = {"rotation": 30, "ha": "right"} if max(map(len, texts)) * len(texts) > 32 else {}
                    axes.set_xticks(range(len(ticks)), texts, **slant)
                elif _is_geometric(distinct := np.unique(x)):
                    axes.set_xscale("log")
                    if len(ticks) <= _TICKS and _decades(x) < _DECADES:
                        axes.set_xticks(distinct, [f"{each:.3g}" for each in distinct])
                        axes.xaxis.set_minor_formatter(NullFormatter())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {error}") from None


def _short(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=2, placeholder="…").replace("$", r"\$")


def _decades(values: np.ndarray) -> float:
    """How many the values span; none, unless all are positive."""
    finite = values[np.isfinite(values)]
    return float(np.ptp(np.log10(finite))) if len(finite) and finite.min() > 0 else 0.0


def _is_geometric(x: np.ndarray) -> bool:
    """Whether these ascending values span most of a decade, and lie more evenly on a logarithmic axis."""
    if len(x) < 3:
        return _decades(x) >= _DECADES
    return _decades(x) > 0.9 and np.diff(np.log(x)).max() / np.ptp(np.log(x)) < np.diff(x).max() / np.ptp(x)
