"""A finite element function as plain arrays, free of any partition: for files, pictures and other meshes."""

from dataclasses import dataclass, replace
from typing import Any, Self

import basix
import numpy as np
from dolfinx import fem

from nonlocalx.core.parallel import joined

from .arrays import MeshArrays
from .location import Locator, lagrange

_EDGES = {
    "interval": [(0, 1)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 3), (3, 2), (2, 0), (0, 3)],
    "tetrahedron": [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
    "hexahedron": [
        *[(0, 1), (1, 3), (3, 2), (2, 0), (4, 5), (5, 7), (7, 6), (6, 4), (0, 4), (1, 5), (3, 7), (2, 6)],
        *[(0, 6), (1, 7), (0, 5), (2, 7), (0, 3), (4, 7), (0, 7)],
    ],
}
"""VTK's nodes of degree 2 after the corners, each as the middle between two of DOLFINx's corners."""
_CORNERS = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
VTK_NAMES = {
    "interval": ("line", "line3"),
    "triangle": ("triangle", "triangle6"),
    "quadrilateral": ("quad", "quad9"),
    "tetrahedron": ("tetra", "tetra10"),
    "hexahedron": ("hexahedron", "hexahedron27"),
}
"""meshio's names for degree 1 and 2."""


def _named(values: np.ndarray, u: fem.Function) -> dict[str, np.ndarray]:
    """The components of a vector are u_0, u_1, …, and u is then the first."""
    components = {f"u_{k}": values[k :: u.x.block_size] for k in range(u.x.block_size)} if u.ufl_shape else {}
    return {"u": values[:: u.x.block_size]} | components


@dataclass(frozen=True)
class Field:
    """Named values at `points`, the unknowns of a Lagrange space. `cells` lists each cell's in DOLFINx's order."""

    cell: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    values: dict[str, np.ndarray]
    shape: "Field | None" = None
    """The same cells with the nodes of a curved mesh, if those are more than `points`."""

    @classmethod
    def local(cls, u: fem.Function) -> Self:
        """This rank's cells. The space must not be periodic."""
        return replace(cls._of(u.function_space, is_whole=False), values=_named(u.x.array, u))

    @classmethod
    def gathered(cls, u: fem.Function) -> Self:
        """The whole function, on every rank, with every cell the right way round."""
        V = u.function_space
        field = cls._of(V, is_whole=True)
        values = joined(V.mesh.comm, u.x.array[: V.dofmap.index_map.size_local * u.x.block_size].copy())
        return replace(field._mirrored(field._is_inverted()), values=_named(values, u))

    @classmethod
    def _of(cls, V: fem.FunctionSpace, *, is_whole: bool) -> Self:
        mesh, topology, numbering, degree = V.mesh, V.mesh.topology, V.dofmap.index_map, V.ufl_element().degree
        cells = V.dofmap.list[: topology.index_map(topology.dim).size_local]
        points = V.tabulate_dof_coordinates()[:, : topology.dim]
        if is_whole:
            cells = joined(mesh.comm, numbering.local_to_global(cells.ravel()).reshape(cells.shape))
            points = joined(mesh.comm, points[: numbering.size_local])
        order = mesh.geometry.cmaps[0].degree
        shape = cls._of(fem.functionspace(mesh, ("Lagrange", order)), is_whole=is_whole) if order > degree else None
        return cls(topology.cell_name(), degree, points, cells, {}, shape)

    def _is_inverted(self) -> np.ndarray:
        """Which cells are mirror images of the reference cell. DOLFINx does not mind, but VTK's volumes have a sign."""
        if self.shape:
            return self.shape._is_inverted()
        slopes = self.element.tabulate(1, self.element.points.mean(axis=0, keepdims=True))[1:, 0, :, 0]
        rows = [(axis - axis[0])[self.cells] @ slopes.T for axis in self.points.T]
        return np.linalg.det(np.stack(rows, axis=1)) < 0

    def _mirrored(self, which: np.ndarray) -> Self:
        nodes = self.element.points
        images = 1 - nodes if self.dim == 1 else nodes[:, [1, 0, 2][: self.dim]]
        order = abs(images[:, None] - nodes).sum(axis=2).argmin(axis=1)
        cells = np.where(which[:, None], self.cells[:, order], self.cells)
        return replace(self, cells=cells, shape=self.shape and self.shape._mirrored(which))

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def u(self) -> np.ndarray:
        return self.values["u"]

    @property
    def element(self) -> Any:
        return lagrange(self.cell, self.degree)

    @property
    def vtk_order(self) -> np.ndarray:
        """The columns of `cells` in the order of VTK's cell."""
        corners = basix.geometry(basix.CellType[self.cell])
        nodes = [*corners[_CORNERS.get(self.cell, slice(None))]]
        nodes += [corners[list(pair)].mean(axis=0) for pair in _EDGES[self.cell] if self.degree == 2]
        return np.array([abs(self.element.points - node).sum(axis=1).argmin() for node in nodes])

    def to_meshio(self) -> Any:
        import meshio

        points = np.pad(self.points, ((0, 0), (0, 3 - self.dim)))
        cells = self.cells[:, self.vtk_order].astype(np.int32)
        return meshio.Mesh(points, [(VTK_NAMES[self.cell][self.degree - 1], cells)], point_data=dict(self.values))

    @classmethod
    def from_meshio(cls, mesh: Any) -> Self:
        block = mesh.cells[0]
        cell, names = next(item for item in VTK_NAMES.items() if block.type in item[1])
        dim = basix.geometry(basix.CellType[cell]).shape[1]
        field = cls(cell, names.index(block.type) + 1, mesh.points[:, :dim], block.data, dict(mesh.point_data))
        return replace(field, cells=block.data[:, np.argsort(field.vtk_order)])

    def mesh_arrays(self) -> MeshArrays:
        """Its cells, with straight edges."""
        corners = self.cells[:, : len(basix.geometry(basix.CellType[self.cell]))]
        used, cells = np.unique(corners, return_inverse=True)
        return MeshArrays(self.cell, self.points[used], cells.reshape(corners.shape).astype(np.int64))

    def to_pyvista(self) -> Any:
        import pyvista

        grid = pyvista.from_meshio(self.to_meshio())
        grid.set_active_scalars("u")
        return grid

    def around(self, points: np.ndarray) -> Self:
        """Only the cells whose bounding boxes, a little widened, hold one of a few points."""
        is_kept, shape = np.zeros(len(self.cells), dtype=bool), self.shape or self
        lows, highs = ([extreme(axis[shape.cells], axis=1) for axis in shape.points.T] for extreme in (np.min, np.max))
        for point in points:
            tests = [
                abs(2 * x - low - high) <= 1.5 * (high - low) for x, low, high in zip(point, lows, highs, strict=True)
            ]
            is_kept |= np.logical_and.reduce(tests)
        return replace(self, cells=self.cells[is_kept], shape=self.shape and replace(shape, cells=shape.cells[is_kept]))

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u at the points, and how far each lies outside the nearest cell, in units of that cell; 0 inside.

        A point outside gets the value at the nearest point of the mesh.
        """
        if not len(self.cells) or not len(points):
            return np.zeros((len(points), *self.u.shape[1:])), np.full(len(points), np.inf)
        shape = self.shape or self
        cells, reference, outside = Locator(self.cell, shape.degree, shape.points, shape.cells)(points)
        basis = self.element.tabulate(0, reference)[0, :, :, 0]
        return np.einsum("pk,pk...->p...", basis, self.u[self.cells[cells]]), outside
