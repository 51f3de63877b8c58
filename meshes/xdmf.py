"""XDMF files. DOLFINx reads only its own layout, and meshio no file with several grids, such as a mesh and its tags."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..errors import InputError
from .cleaning import Block, RawMesh

_KINDS = {
    "vertex": ("vertex", "polyvertex"),
    "interval": ("line", "polyline", "edge", "curve"),
    "triangle": ("tri",),
    "quadrilateral": ("quad",),
    "tetrahedron": ("tet",),
    "hexahedron": ("hex",),
}
# In a mixed topology each cell begins with its code. A count of 0 means that the count comes next.
_MIXED = {1: ("vertex", 0), 2: ("interval", 0), 4: ("triangle", 3), 5: ("quadrilateral", 4), 6: ("tetrahedron", 4)}
_MIXED |= {9: ("hexahedron", 8), 34: ("interval", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6)}
_MIXED |= {37: ("quadrilateral", 8), 38: ("tetrahedron", 10), 48: ("hexahedron", 20), 50: ("hexahedron", 27)}


def cell_kind(name: str) -> str:
    """Our name for a cell type of XDMF or meshio, such as Triangle_6 or tetra10."""
    name = name.lower().removeprefix("vtk_lagrange_")
    return next((kind for kind, starts in _KINDS.items() if name.startswith(starts)), name)


def read_xdmf(path: Path) -> RawMesh:
    """The first grid is the mesh. Whole numbers on the cells of a grid with the same nodes are groups."""
    grids = [grid for grid in ElementTree.parse(path).iter("Grid") if grid.find("Topology") is not None]
    geometry = grids[0].find("Geometry") if grids else None
    if geometry is None:
        raise InputError("it has no grid with a topology and a geometry; export the mesh again")
    raw = RawMesh(_array(geometry, path), [])
    raw.points = raw.points.reshape(
        -1, 2 if geometry.get("GeometryType", geometry.get("Type")) == "XY" else raw.points.shape[-1]
    )
    for grid in grids:
        if grid is not grids[0] and grid.find("Geometry") is not None:
            continue
        blocks = _blocks(grid.findall("Topology")[0], path)
        if grid is grids[0]:
            raw.blocks = blocks
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            tags = _array(attribute, path).ravel()
            is_tags = len(tags) == sum(len(block.nodes) for block in blocks) and (tags == np.rint(tags)).all()
            if is_tags and "geometrical" not in attribute.get("Name", ""):
                for block in blocks:
                    raw.add_groups(block, tags[block.labels])
    return raw


def _array(element: ElementTree.Element, path: Path) -> np.ndarray:
    item = element.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "HDF":
        import h5py

        name, _, dataset = text.rpartition(":")
        if not (path.parent / name).is_file():
            raise InputError(f"its data are in {name}, which is missing; keep the two files together")
        with h5py.File(path.parent / name) as file:
            values = file[dataset][()]
    elif storage == "XML":
        values = np.array(text.split(), dtype=float)
    else:
        raise InputError(f"its data are stored as {storage}; save them as HDF or XML")
    return values.reshape([int(n) for n in item.get("Dimensions", "-1").split()])


def _blocks(topology: ElementTree.Element, path: Path) -> list[Block]:
    name = topology.get("TopologyType") or topology.get("Type", "")
    nodes = _array(topology, path).astype(np.int64)
    if name.lower() != "mixed":
        nodes = nodes.reshape(int(topology.get("NumberOfElements") or len(nodes)), -1)
        return [Block(cell_kind(name), nodes, np.arange(len(nodes)))]
    stream, at, label = nodes.ravel().tolist(), 0, 0
    found: dict[tuple[str, int], list[list[int]]] = {}
    while at < len(stream):
        if stream[at] not in _MIXED:
            raise InputError(f"it has cells of XDMF type {stream[at]}, which are not supported; use simplices")
        kind, count = _MIXED[stream[at]]
        at, count = (at + 1, count) if count else (at + 2, stream[at + 1])
        found.setdefault((kind, count), []).append([label, *stream[at : at + count]])
        at, label = at + count, label + 1
    return [Block(kind, np.array(rows)[:, 1:], np.array(rows)[:, 0]) for (kind, _), rows in found.items()]
