"""The formats that meshio reads whole: Medit's .mesh and Salome's .med."""

from pathlib import Path
from typing import Any

import numpy as np

from .raw import Group, RawMesh, cell_kind


def read_medit(path: Path) -> RawMesh:
    import meshio

    data = meshio.medit.read(str(path))
    raw = _cells(data)
    if raw.blocks:
        raw.add_tags("reference", np.concatenate(data.cell_data["medit:ref"]))
    return raw


def read_med(path: Path) -> RawMesh:
    """Each cell and node has a family, and each family is in some named groups."""
    import meshio

    data = meshio.med.read(path)
    raw = _cells(data)
    if "cell_tags" in data.cell_data:
        for block, families in zip(raw.blocks, data.cell_data["cell_tags"], strict=True):
            raw.groups.append(Group("family", families, block))
            raw.groups += [Group("name", name, block.where(part)) for name, part in _named(data.cell_tags, families)]
    if "point_tags" in data.point_data:
        raw.node_sets = {
            name: np.flatnonzero(part) for name, part in _named(data.point_tags, data.point_data["point_tags"])
        }
    return raw


def _cells(data: Any) -> RawMesh:
    raw, start = RawMesh(data.points, []), 0
    for cells in data.cells:
        raw.add_cells(cell_kind(cells.type), cells.data, start + np.arange(len(cells)))
        start += len(cells)
    return raw


def _named(groups: dict[int, list[str]], families: np.ndarray) -> list[tuple[str, np.ndarray]]:
    names = sorted({name for each in groups.values() for name in each})
    return [(name, np.isin(families, [family for family in groups if name in groups[family]])) for name in names]
