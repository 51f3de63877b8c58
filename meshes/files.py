"""Mesh files: Gmsh, XDMF and VTU."""

import re
import tempfile
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..errors import InputError
from ..parallel import notice
from .arrays import MeshArrays, distributed
from .cleaning import Block, RawMesh, cleaned
from .gmsh_model import extracted, gmsh_model
from .xdmf import cell_kind, read_xdmf


def read(file: str | PathLike[str], *, triangles: bool = False, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """Read a .msh, .xdmf or .vtu file. Its physical groups become sides that `boundary` can name.

    With `triangles`, quadrilaterals are split even where the file has nothing else.
    """
    path = Path(file)

    def make() -> MeshArrays:
        try:
            arrays, notices = cleaned(_raw(path), triangles=triangles)
        except InputError as error:
            raise InputError(f"domain.file: {path}: {error}") from None
        for text in notices:
            notice(comm, f"{path.name}: {text}")
        return arrays

    return distributed(comm, make)


def _raw(path: Path) -> RawMesh:
    readers = {".msh": _read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".vtu": _read_vtu}
    if not path.is_file():
        raise InputError("there is no such file; its path counts from the case file's folder")
    if path.suffix.lower() not in readers:
        raise InputError("this format is not supported; save the mesh as .msh, .xdmf or .vtu")
    try:
        return readers[path.suffix.lower()](path)
    except InputError:
        raise
    except Exception as error:  # the libraries have no one class for a damaged file
        reason = " ".join(str(error).split())[:150] or type(error).__name__
        raise InputError(f"it cannot be read ({reason}); it may be truncated, so export it again") from None


def _read_gmsh(path: Path) -> RawMesh:
    # Gmsh runs as a script whatever does not begin as a mesh, and also a FILE.opt beside it: so check, and copy.
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf").lstrip()
    if not content.startswith(b"$MeshFormat"):
        raise InputError("it does not begin with $MeshFormat; save it from Gmsh in version 2.2 or 4.1")
    if b"$EndElements" not in content or not re.search(rb"\$End\w+\s*\Z", content[-200:]):
        raise InputError("it is truncated, or has no elements; export it again")
    with tempfile.TemporaryDirectory() as folder, gmsh_model() as gmsh:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        gmsh.merge(str(copy))
        return extracted(gmsh)


def _read_vtu(path: Path) -> RawMesh:
    import meshio

    data = meshio.vtu.read(path)
    blocks, start = [], 0
    for cells in data.cells:
        blocks.append(Block(cell_kind(cells.type), cells.data, start + np.arange(len(cells))))
        start += len(cells)
    raw = RawMesh(data.points, blocks)
    # The names under which meshio and Gmsh keep physical groups in a VTU file.
    for values in filter(None, map(data.cell_data.get, ("gmsh:physical", "CellEntityIds"))):
        for block, tags in zip(blocks, values, strict=True):
            raw.add_groups(block, tags)
    return raw
