"""Intervals, rectangles and boxes."""

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import at_work

from .arrays import MeshArrays, distributed, in_order, require_divisible


def interval(bounds: Sequence[float], cells: int, *, grading: float = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> dmesh.Mesh:
    r"""A mesh of an interval, uniform or graded towards both ends.

    On $(-1, 1)$, the grading $\mu$ puts the nodes at

    $$
    x = \operatorname{sign}(t) (1 - (1 - |t|)^\mu)
    $$

    for evenly spaced $t$ in $[-1, 1]$. Other intervals are scaled from that.

    Args:
        bounds: The two ends, the lower one first. Each may be a formula such as "pi".
        cells: The number of cells.
        grading: $\mu$, at least 1. With 1 the mesh is uniform.
        comm: The ranks that share the mesh.

    Returns:
        The mesh. Its sides are "left" and "right".

    Raises:
        InputError: If an argument is out of range, or the smallest cell is lost in rounding.
    """
    is_nested = isinstance(bounds, Sequence) and len(bounds) == 1
    (nodes,) = _axes(bounds if is_nested else [bounds], cells, grading, dim=1)
    left = np.arange(len(nodes) - 1)
    arrays = MeshArrays("interval", nodes[:, None], np.column_stack([left, left + 1]))
    comm = at_work(comm)
    if comm.size == 1:
        return in_order(comm, arrays)
    return distributed(comm, lambda: arrays)


def rectangle(
    bounds: Sequence[Sequence[float]],
    cells: int | Sequence[int],
    *,
    cell: str = "triangle",
    grading: float = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dmesh.Mesh:
    r"""A tensor-product mesh of the rectangle $(x_0, x_1) \times (y_0, y_1)$.

    Args:
        bounds: `[[x0, x1], [y0, y1]]`. Each may be a formula such as "pi".
        cells: The number of divisions: one for both directions, or one for each.
        cell: "quadrilateral", or "triangle" to cut each quadrilateral in two.
        grading: At least 1. Each direction is graded towards both ends, as in `interval`.
        comm: The ranks that share the mesh.

    Returns:
        The mesh. Its sides are "left" and "right" in x, and "bottom" and "top" in y.

    Raises:
        InputError: If an argument is out of range, or the smallest cell is lost in rounding.
    """
    kind = dmesh.CellType[checks.choice("domain.cell", cell, ("triangle", "quadrilateral"))]
    return _grid(dmesh.create_rectangle, comm, _axes(bounds, cells, grading, dim=2), kind)


def box(
    bounds: Sequence[Sequence[float]],
    cells: int | Sequence[int],
    *,
    cell: str = "tetrahedron",
    grading: float = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dmesh.Mesh:
    r"""A tensor-product mesh of the box $(x_0, x_1) \times (y_0, y_1) \times (z_0, z_1)$.

    Args:
        bounds: `[[x0, x1], [y0, y1], [z0, z1]]`. Each may be a formula such as "pi".
        cells: The number of divisions: one for all directions, or one for each.
        cell: "hexahedron", or "tetrahedron" to cut each hexahedron in six.
        grading: At least 1. Each direction is graded towards both ends, as in `interval`.
        comm: The ranks that share the mesh.

    Returns:
        The mesh. Its sides are "left" and "right" in x, "bottom" and "top" in y, and "back" and "front" in z.

    Raises:
        InputError: If an argument is out of range, or the smallest cell is lost in rounding.
    """
    kind = dmesh.CellType[checks.choice("domain.cell", cell, ("tetrahedron", "hexahedron"))]
    return _grid(dmesh.create_box, comm, _axes(bounds, cells, grading, dim=3), kind)


def cell_counts(cells: Any, dim: int) -> list[int]:
    """The number of cells in each direction."""
    counts = list(cells) if isinstance(cells, list | tuple | np.ndarray) else [cells] * dim
    if len(counts) != dim:
        raise InputError(f"domain.cells must be one number, or a list of {dim}: one for each direction")
    return [checks.integer("domain.cells", count) for count in counts]


def _axes(bounds: Any, cells: Any, grading: float, dim: int) -> list[np.ndarray]:
    example = "[0, 1]" if dim == 1 else str([[0, 1]] * dim)
    pairs = [
        checks.sequence("domain.bounds", pair, example) for pair in checks.sequence("domain.bounds", bounds, example)
    ]
    if [len(pair) for pair in pairs] != [2] * dim:
        raise InputError(f"domain.bounds must give both ends in each direction, such as {example}")
    grading = checks.number("domain.grading", grading, least=1)
    axes = []
    for pair, count in zip(pairs, cell_counts(cells, dim), strict=True):
        low, high = (checks.number("domain.bounds", end, above=-1e30, below=1e30) for end in pair)
        if high - low < 1e-30:
            raise InputError(f"domain.bounds: the domain from {low:g} to {high:g} is empty; put the lower end first")
        t = np.arange(count + 1)
        depth = (high - low) / 2 * (2 * np.minimum(t, count - t) / count) ** grading
        nodes = np.where(2 * t < count, low + depth, high - depth)
        if np.diff(nodes).min() < 2 * np.spacing(max(abs(low), abs(high))):
            key = "domain.grading" if grading > 1 else "domain.bounds"
            raise InputError(f"{key}: the smallest cell is lost in rounding; use less grading or fewer cells")
        axes.append(nodes)
    return axes


def _grid(create: Any, comm: MPI.Comm, axes: list[np.ndarray], kind: dmesh.CellType) -> dmesh.Mesh:
    counts = [len(nodes) - 1 for nodes in axes]
    corners = [np.zeros(len(axes)), np.array(counts, dtype=float)]
    if kind.name in ("quadrilateral", "hexahedron"):
        require_divisible(at_work(comm), math.prod(counts))
    mesh = create(at_work(comm), corners, counts, kind, ghost_mode=dmesh.GhostMode.none)
    for coordinate, nodes in zip(mesh.geometry.x.T, axes, strict=False):
        coordinate[:] = nodes[np.rint(coordinate).astype(int)]
    return mesh
