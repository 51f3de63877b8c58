"""Pictures of adaptive refinement: the final mesh, and the estimate against the unknowns."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from nonlocalx.meshes.field import Field

from .style import figure

_OFF_CENTRE = 1e-7  # of the domain's height: the cut must not run through nodes


def draw_levels(levels: Sequence[Mapping[str, float]], tolerance: float, path: Path) -> None:
    with figure(path) as (axes,):
        axes.loglog(*([each[key] for each in levels] for key in ("dofs", "error_estimate")), "o-", label="estimate")
        axes.axhline(tolerance, color="0.45", linestyle="--", linewidth=1.1, label="tolerance")
        axes.set(xlabel="unknowns", ylabel="relative error in the energy norm")


def draw_mesh(field: Field, path: Path) -> None:
    """The cells' lengths in 1D, the triangles in 2D, and a cut through the middle in 3D."""
    corners = field.points[field.cells[:, : field.dim + 1]]
    title = f"{len(corners):,} cells"
    with figure(path, size=None if field.dim == 1 else (7, 7)) as (axes,):
        if field.dim == 1:
            nodes = np.unique(corners)
            axes.semilogy((nodes[1:] + nodes[:-1]) / 2, np.diff(nodes), ".-", linewidth=0.6)
            axes.set(xlabel="$x$", ylabel="length of a cell", title=title)
            return
        if field.dim == 2:
            edges = corners[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, 2)
        else:
            height = (corners[..., 2].min() + corners[..., 2].max()) / 2
            edges = _cut(corners, height + _OFF_CENTRE * np.ptp(corners[..., 2]))
            title += ", cut at half the height"
        line = np.pad(edges, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        axes.plot(*line.T, color="0.15", linewidth=np.clip(40 / len(edges) ** 0.5, 0.05, 0.6))
        axes.set(xlabel="$x$", ylabel="$y$", aspect="equal", title=title)
        axes.grid(False)


def _cut(corners: np.ndarray, height: float) -> np.ndarray:
    """The segments in which the tetrahedra's faces meet a level plane."""
    starts = corners[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3, 3)
    ends = np.roll(starts, 1, axis=1)
    crosses = (starts[..., 2] > height) != (ends[..., 2] > height)
    a, b = starts[crosses], ends[crosses]
    return (a + (b - a) * (height - a[:, 2:]) / (b - a)[:, 2:])[:, :2].reshape(-1, 2, 2)
