"""The cells that one rank holds of a mesh that is too large for each to hold whole."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem, la

from nonlocalx.core.parallel import failing_together, joined
from nonlocalx.meshes.periodic import open_facets
from nonlocalx.meshes.sides import boundary_facets

from .cells import Cells, rows_of
from .halo import Halo

_FIXED, _OUTER = np.uint8(1), np.uint8(2)


class Parcel(NamedTuple):
    """Cells as they are sent: their corners, their unknowns' numbers in the space, and two marks for each of those."""

    corners: np.ndarray
    numbers: np.ndarray
    marks: np.ndarray

    def rows(self, chosen: np.ndarray | slice) -> "Parcel":
        return Parcel(*(rows_of(each, chosen) for each in self))

    @classmethod
    def of(cls, parcels: Sequence["Parcel"]) -> "Parcel":
        return cls(*map(np.concatenate, zip(*parcels, strict=True)))


class Part(Cells):
    """Some of the cells, in the order given. `dofs`, `size` and `fixed` count only the unknowns that they touch.

    Attributes:
        numbers: Of those unknowns, in the whole space.
        own: As for `Cells`, the range of the space's unknowns that this rank owns. They need not be among these.
    """

    def __init__(self, like: Cells, parcel: Parcel) -> None:
        self.comm, self.dim, self.modes, self.own = like.comm, like.dim, like.modes, like.own
        self.count, self.box, self.parcel, self.corners = like.count, like.box, parcel, parcel.corners

    @classmethod
    def of(cls, V: fem.FunctionSpace, fixed: np.ndarray | None = None) -> Self:
        """For P1: the cells that this rank owns in the mesh. `fixed` is as for `Cells`."""
        like, topology, marks = Cells.empty(V), V.mesh.topology, la.vector(V.dofmap.index_map)
        count, facets = topology.index_map(like.dim).size_local, boundary_facets(V.mesh)
        dofs, geometry = V.dofmap.list[:count], V.mesh.geometry
        marks.array[: V.dofmap.index_map.size_local] = boundary_mask(V) if fixed is None else fixed
        marks.scatter_forward()
        outer = la.vector(topology.index_map(like.dim - 1))
        outer.array[facets] = 1
        outer.scatter_forward()
        sides = topology.connectivity(like.dim, like.dim - 1).array.reshape(-1, like.dim + 1)[:count]
        parcel = Parcel(
            geometry.x[:, : like.dim].take(geometry.dofmaps[0][:count], axis=0),
            V.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape),
            _FIXED * (marks.array > 0)[dofs] | _OUTER * (outer.array > 0)[sides],
        )
        with failing_together(like.comm):
            cls.orient(*parcel)
        return cls(like, parcel)

    @classmethod
    def share(cls, cells: Cells) -> "Part":
        """This rank's share of cells that all ranks may hold whole."""
        if isinstance(cells, Part):
            return cells
        marks = _FIXED * cells.fixed[cells.dofs]
        marks[:, : cells.dim + 1] |= _OUTER * cells.outer
        rank, ranks = cells.comm.rank, cells.comm.size
        run = slice(len(cells) * rank // ranks, len(cells) * (rank + 1) // ranks)
        return cls(cells, Parcel(cells.corners, cells.dofs, marks).rows(run))

    def whole(self) -> Cells:
        corners, numbers, marks = (joined(self.comm, each) for each in self.parcel)
        points, fixed = np.empty((numbers.max() + 1, self.dim)), np.empty(numbers.max() + 1, dtype=bool)
        points[numbers], fixed[numbers] = corners, marks & _FIXED
        cells = Cells.of_arrays(self.comm, points, numbers, self.own)
        cells.fixed = fixed
        return cells

    @cached_property
    def _numbering(self) -> tuple[np.ndarray, np.ndarray]:
        """In the order in which the cells meet them."""
        numbers, firsts, dofs = np.unique(self.parcel.numbers, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return numbers[order], np.argsort(order)[dofs]

    @property
    def numbers(self) -> np.ndarray:
        return self._numbering[0]

    @property
    def dofs(self) -> np.ndarray:  # type: ignore[override]
        return self._numbering[1]

    @property
    def size(self) -> int:
        return len(self.numbers)

    @cached_property
    def fixed(self) -> np.ndarray:
        fixed = np.empty(self.size, dtype=bool)
        fixed[self.dofs] = self.parcel.marks & _FIXED
        return fixed

    @cached_property
    def outer(self) -> np.ndarray:
        return self.parcel.marks[:, : self.dim + 1] >= _OUTER

    @cached_property
    def halo(self) -> Halo:
        """From the values that this rank owns in the space to those of these unknowns."""
        starts = np.array(self.comm.allgather(self.own.start))
        owners = np.searchsorted(starts, self.numbers, side="right") - 1
        return Halo(self.comm, owners, self.numbers - starts[owners])


def boundary_mask(V: fem.FunctionSpace) -> np.ndarray:
    """Which of the owned unknowns lie on the boundary, where that is not joined to its opposite."""
    marks = la.vector(V.dofmap.index_map)
    marks.array[fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, open_facets(V))] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return marks.array[: V.dofmap.index_map.size_local] > 0


def cells_of(V: fem.FunctionSpace, fixed: np.ndarray | None = None) -> Cells:
    """For P1: this rank's part; or all intervals, which take little room and may be uniform."""
    return Cells(V, fixed) if V.mesh.topology.dim == 1 else Part.of(V, fixed)
