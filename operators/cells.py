"""A mesh's cells as plain arrays. `Cells` has them all on every rank; a `Part`, of part.py, has one rank's share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from numpy.polynomial import legendre
from scipy import sparse

from nonlocalx.core.checks import span
from nonlocalx.core.errors import InputError
from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import joined
from nonlocalx.meshes.location import lagrange
from nonlocalx.meshes.sides import bounding_box

_OTHERS = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])  # the face opposite each corner, seen from outside
_STOUT = {2: 10, 3: 2.5}  # the tolerances of the integrals and of the far field are calibrated up to this aspect ratio


def rows_of(array: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
    """`array[chosen]`. For short rows and a list of their numbers, `take` is several times as quick."""
    if isinstance(chosen, slice) or chosen.dtype == bool:
        return array[chosen]
    return array.take(chosen, axis=0)


@dataclass
class Simplices:
    """Some cells or facets, with their corners' unknowns. A point has the volume 1."""

    corners: np.ndarray
    dofs: np.ndarray
    volumes: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> "Simplices":
        return Simplices(*(rows_of(each, chosen) for each in (self.corners, self.dofs, self.volumes)))


class Cells:
    """The cells of a Lagrange space. Intervals run from left to right, triangles anticlockwise, and tetrahedra
    are right-handed.

    On a cell, each component of a gradient is a sum of `modes` Legendre polynomials, as many as the degree. Only
    intervals may have more than one.
    """

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray | None = None) -> None:
        """`fixed` marks the owned unknowns that have given values, if those are not all on the boundary."""
        self._describe(V)
        mesh, numbering = V.mesh, V.dofmap.index_map
        count = mesh.topology.index_map(self.dim).size_local
        local = V.dofmap.list[:count]
        corners = joined(self.comm, mesh.geometry.x[mesh.geometry.dofmaps[0][:count], : self.dim])
        dofs = joined(self.comm, numbering.local_to_global(local.ravel()).reshape(local.shape))
        places = np.argsort(self._arrange(corners, dofs), kind="stable")
        self.own_cells = places[slice(*mesh.topology.index_map(self.dim).local_range)]
        """The numbers of the cells that this rank owns in the mesh."""
        if fixed is not None:
            self.fixed = joined(self.comm, fixed)

    def _describe(self, V: fem.FunctionSpace) -> None:
        self.comm, self.dim, self.modes = petsc_comm(V.mesh.comm), V.mesh.topology.dim, V.ufl_element().degree
        self.size, self.own = V.dofmap.index_map.size_global, slice(*V.dofmap.index_map.local_range)
        self.count, self.box = V.mesh.topology.index_map(self.dim).size_global, bounding_box(V.mesh)
        """Of the whole mesh: the number of its cells, and the least and greatest coordinates along each axis."""

    @staticmethod
    def empty(V: fem.FunctionSpace) -> "Cells":
        """Only what describes the space as a whole."""
        self = Cells.__new__(Cells)
        self._describe(V)
        return self

    @classmethod
    def of_arrays(cls, comm: MPI.Comm, points: np.ndarray, cells: np.ndarray, own: slice) -> Self:
        """P1 on a mesh that every rank holds whole. This rank owns these of its vertices."""
        self = cls.__new__(cls)
        self.comm, self.own, self.modes = comm, own, 1
        self.size, self.dim = points.shape
        self.count, self.box = len(cells), np.column_stack([points.min(axis=0), points.max(axis=0)])
        self._arrange(points[cells], cells.astype(np.int64))
        return self

    def whole(self) -> "Cells":
        return self

    @staticmethod
    def orient(corners: np.ndarray, *labels: np.ndarray) -> None:
        """Turn the cells the right way round, with what `labels` holds for each of their unknowns."""
        volumes = _signed_volumes(corners)
        if not (abs(volumes) > 0).all():
            raise InputError(f"the mesh has a degenerate cell at {corners[abs(volumes).argmin(), 0]}; mend it")
        flipped = np.flatnonzero(volumes < 0)
        for each in (corners, *labels):
            each[flipped, :2] = each[flipped, 1::-1]
            if corners.shape[1] == 2:
                each[flipped, 2:] = each[flipped, :1:-1]

    def _arrange(self, corners: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        self.orient(corners, dofs)
        order = np.argsort(corners[:, 0, 0], kind="stable") if self.dim == 1 else np.arange(len(dofs))
        self.corners, self.dofs = corners[order], dofs[order]
        return order

    def __len__(self) -> int:
        return len(self.corners)

    def release(self) -> None:
        """Forget the largest of what was derived from the corners. It is computed again if it is asked for."""
        for name in ("slopes", "edges", "faces", "lengths", "heights"):
            vars(self).pop(name, None)

    @property
    def diameter(self) -> float:
        """Of the box about the whole mesh."""
        return float(np.linalg.norm(np.diff(self.box)))

    @cached_property
    def volumes(self) -> np.ndarray:
        return abs(_signed_volumes(self.corners))

    @property
    def simplices(self) -> Simplices:
        return Simplices(self.corners, self.dofs, self.volumes)

    @cached_property
    def points(self) -> np.ndarray:
        """Of P1's unknowns."""
        points = np.empty((self.size, self.dim))
        points[self.dofs] = self.corners
        return points

    @cached_property
    def masses(self) -> np.ndarray:
        """The integrals of P1's hats."""
        return np.bincount(self.dofs.ravel(), self.volumes.repeat(self.dim + 1)) / (self.dim + 1)

    @cached_property
    def outer(self) -> np.ndarray:
        """Whether the facet opposite each corner of each cell lies on the boundary."""
        if self.dim == 3:
            numbers = self.faces
        else:
            numbers = np.roll(self.dofs[:, :2] if self.dim == 1 else self.edges, -1, axis=1)
        return (np.bincount(numbers.ravel()) == 1)[numbers]

    @cached_property
    def boundary(self) -> tuple[Simplices, np.ndarray, np.ndarray]:
        """In 1D and 2D: its facets, the cell of each, and their outward normals."""
        owners, first = np.roll(self.outer, 1, axis=1).nonzero()
        places = owners[:, None], (first[:, None] + np.arange(self.dim)) % (self.dim + 1)
        inward = self.slopes[:, owners, 0, first - 1].T  # the gradient of the opposite corner's hat
        steepness = np.linalg.norm(inward, axis=1)
        facets = Simplices(self.corners[places], self.dofs[places], self.dim * self.volumes[owners] * steepness)
        return facets, owners, -inward / steepness[:, None]

    @cached_property
    def edges(self) -> np.ndarray:
        """The number of the edge from each corner of each triangle to the next."""
        a, b = self.dofs, np.roll(self.dofs, -1, axis=1)
        return np.unique(np.minimum(a, b) * self.size + np.maximum(a, b), return_inverse=True)[1].reshape(-1, 3)

    @cached_property
    def faces(self) -> np.ndarray:
        """The number of the face opposite each corner of each tetrahedron."""
        a, b, c = np.sort(self.dofs[:, _OTHERS].reshape(-1, 3), axis=1).astype(np.int64).T
        edges = np.unique(a * self.size + b, return_inverse=True)[1]
        return np.unique(edges * self.size + c, return_inverse=True)[1].reshape(-1, 4)

    @cached_property
    def lengths(self) -> np.ndarray:
        """Each cell's longest side."""
        sides = self.corners - np.roll(self.corners, 1, axis=1)
        if self.dim == 3:
            sides = np.concatenate([sides, self.corners[:, 2:] - self.corners[:, :2]], axis=1)
        return np.sqrt(np.einsum("cki,cki->kc", sides, sides, order="C").max(axis=0))

    @cached_property
    def heights(self) -> np.ndarray:
        """Each triangle's or tetrahedron's least height."""
        if self.dim == 3:
            return 1 / np.linalg.norm(self.slopes[:, :, 0], axis=0).max(axis=1)
        return 2 * self.volumes / self.lengths

    @cached_property
    def fixed(self) -> np.ndarray:
        """Whether each unknown lies on the boundary."""
        fixed, (cell, corner) = np.zeros(self.size, dtype=bool), self.outer.nonzero()
        fixed[self.dofs[cell[:, None], (corner[:, None] + np.arange(1, self.dim + 1)) % (self.dim + 1)]] = True
        return fixed

    @cached_property
    def is_uniform(self) -> bool:
        """Whether the mesh is one interval whose nodes are evenly spaced, up to rounding."""
        if self.dim != 1 or (self.dofs[1:, 0] != self.dofs[:-1, 1]).any():
            return False
        nodes = np.append(self.corners[:, 0, 0], self.corners[-1, 1, 0])
        drift = abs(nodes - np.linspace(nodes[0], nodes[-1], len(nodes))).max()
        return bool(drift <= 8 * np.spacing(abs(nodes).max()) + 1e-12 * self.volumes[0])

    @cached_property
    def slopes(self) -> np.ndarray:
        """The gradients of the basis functions, by component, cell, mode and the cell's unknown."""
        if self.dim == 1:
            return (_interval_slopes(self.modes) / self.volumes[:, None, None])[None]
        if self.dim == 3:
            a, b, c = (self.corners[:, each] for each in _OTHERS.T)
            normals = np.cross(c - a, b - a).transpose(2, 0, 1)
            return np.ascontiguousarray(normals / (6 * self.volumes[:, None]))[:, :, None]
        opposite = np.roll(self.corners, -2, axis=1) - np.roll(self.corners, -1, axis=1)
        return (np.array([-opposite[..., 1], opposite[..., 0]]) / (2 * self.volumes[:, None]))[:, :, None]

    def gradient(self, *, everywhere: bool = False) -> sparse.csr_array:
        """From the unknowns that are not fixed, or from all, to their gradient: by component, cell and mode."""
        dofs = self.dofs[None, :, None].astype(np.int32)
        values = self.slopes if everywhere else self.slopes * ~self.fixed[dofs]
        starts = np.arange(0, values.size + 1, dofs.shape[-1], dtype=np.int32)
        columns = np.broadcast_to(dofs, values.shape).ravel()
        return sparse.csr_array((values.ravel(), columns, starts), shape=(len(starts) - 1, self.size))


def _signed_volumes(corners: np.ndarray) -> np.ndarray:
    a, b = corners[:, 1] - corners[:, 0], corners[:, -1] - corners[:, 0]
    if corners.shape[2] == 3:
        return np.einsum("ci,ci->c", np.cross(a, corners[:, 2] - corners[:, 0]), b) / 6
    if corners.shape[2] == 2:
        return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    return a[:, 0]


def thinness(cells: Cells, members: np.ndarray | slice = slice(None)) -> np.ndarray:
    """By what factor each cell's aspect ratio exceeds that of a shape-regular one, and at least 1."""
    if cells.dim == 1:
        return np.ones(len(cells))[members]
    return np.maximum(cells.lengths[members] / cells.heights[members] / _STOUT[cells.dim], 1)


@cache
def _interval_slopes(degree: int) -> np.ndarray:
    """The Legendre coefficients of the slope of each basis function on (0, 1), a column each."""
    values = legendre.legvander(2 * lagrange("interval", degree).points[:, 0] - 1, degree)
    return legendre.legder(np.linalg.inv(values), scl=2)


def require_space(V: fem.FunctionSpace, name: str, cell_types: tuple[str, ...], degrees: Sequence[int]) -> None:
    """Refuse a space that the operator `name` is not built for."""
    mesh, element = V.mesh, V.ufl_element()
    faults = {
        f"a mesh of {mesh.topology.cell_name()} cells": mesh.topology.cell_name() not in cell_types,
        f"cells that lie in {mesh.geometry.dim}D space": mesh.geometry.dim != mesh.topology.dim,
        "curved cells": mesh.geometry.cmaps[0].degree != 1,
        "single precision": mesh.geometry.x.dtype != np.float64,
        "a vector-valued or mixed space": bool(V.value_shape) or element.is_mixed,
        "a subspace (collapse it)": bool(V.component()),
    }
    if not any(faults.values()):
        faults[f"the element {element.family_name}"] = element.family_name != "P"
        faults["a discontinuous space"] = element.discontinuous
        faults[f"degree {element.degree}"] = element.degree not in degrees
        is_lobatto = element.degree < 3 or element.lagrange_variant == basix.LagrangeVariant.gll_warped
        faults["nodes other than DOLFINx's default ones"] = not is_lobatto
    for fault, is_present in faults.items():
        if is_present:
            raise InputError(
                f"{name} does not support {fault}; it needs scalar Lagrange elements of degree "
                f"{span(degrees)} on straight {' or '.join(cell_types)} cells"
            )
