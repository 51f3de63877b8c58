"""Access to Gmsh, which meshes the curved shapes and reads its own files."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import InputError
from .cleaning import Block, RawMesh

_KINDS = {
    "Point": "vertex",
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
    "Prism": "prism",
    "Pyramid": "pyramid",
}


@contextmanager
def gmsh_model() -> Iterator[Any]:
    """The gmsh module, silent, with an empty model. A caller's own Gmsh session keeps its models."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"this domain needs gmsh, which does not load ({error}); on Debian or Ubuntu run: "
            "apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
        ) from None
    is_ours = not gmsh.isInitialized()
    if is_ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    previous = gmsh.model.getCurrent()
    gmsh.model.add("nonlocalx")
    try:
        yield gmsh
    finally:
        if is_ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(previous)


def extracted(gmsh: Any) -> RawMesh:
    """The current model's mesh and physical groups. A group goes by its name and by its number."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    tags = tags[order]

    def blocks(dim: int = -1, entity: int = -1) -> Iterator[Block]:
        for code, labels, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            name, _, _, count, _, _ = gmsh.model.mesh.getElementProperties(code)
            kind = _KINDS.get(name.split()[0], name)
            yield Block(kind, np.searchsorted(tags, nodes).reshape(-1, count), labels)

    raw = RawMesh(coordinates.reshape(-1, 3)[order], list(blocks()), labels=tags)
    for dim, number in gmsh.model.getPhysicalGroups():
        members = [
            block for entity in gmsh.model.getEntitiesForPhysicalGroup(dim, number) for block in blocks(dim, entity)
        ]
        for name in {gmsh.model.getPhysicalName(dim, number), str(number)} - {""}:
            raw.groups.setdefault(name, []).extend(members)
    return raw
