"""A finite element function as plain arrays, free of any partition: for files, pictures and other meshes."""

from dataclasses import dataclass, replace
from functools import cached_property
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
    def gathered(cls, u: fem.Function) -> Self:
        """The whole function, on every rank. The space must not be periodic."""
        return cls.whole(u.function_space).holding(u)

    @classmethod
    def whole(cls, V: fem.FunctionSpace) -> Self:
        """All cells of the space, each the right way round, without values. The points have their global numbers."""
        field = cls._of(V)
        return field._mirrored(field._is_inverted())

    def holding(self, u: fem.Function) -> Self:
        """These cells, which are the whole of u's space, with its values."""
        V = u.function_space
        values = joined(V.mesh.comm, u.x.array[: V.dofmap.index_map.size_local * u.x.block_size].copy())
        return replace(self, values=_named(values, u))

    def only(self, name: str) -> Self:
        """With this array as u."""
        return replace(self, values={"u": self.values[name]})

    def components(self) -> list[Self]:
        """A field for each unknown."""
        count = sum(name.startswith("u_") for name in self.values)
        return [self.only(f"u_{k}") for k in range(count)] or [self]

    @classmethod
    def _of(cls, V: fem.FunctionSpace) -> Self:
        mesh, topology, numbering, degree = V.mesh, V.mesh.topology, V.dofmap.index_map, V.ufl_element().degree
        cells = V.dofmap.list[: topology.index_map(topology.dim).size_local]
        cells = joined(mesh.comm, numbering.local_to_global(cells.ravel()).reshape(cells.shape))
        points = joined(mesh.comm, V.tabulate_dof_coordinates()[: numbering.size_local, : topology.dim])
        order = mesh.geometry.cmaps[0].degree
        shape = cls._of(fem.functionspace(mesh, ("Lagrange", order))) if order > degree else None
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

    def is_curved(self) -> bool:
        """Whether a node lies off its place in the straight cell, by more than rounding."""
        linear = lagrange(self.cell, 1)
        straight = linear.tabulate(0, self.element.points)[0, :, :, 0] @ self.points[self.cells[:, : linear.dim]]
        return bool((abs(straight - self.points[self.cells]) > 16 * np.spacing(abs(self.points).max(axis=0))).any())

    def to_pyvista(self) -> Any:
        import pyvista

        grid = pyvista.from_meshio(self.to_meshio())
        grid.set_active_scalars("u")
        return grid

    @cached_property
    def _boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest coordinates of the cells, a little widened; a row for each axis."""
        shape = self.shape or self
        lows, highs = (np.array([f(axis[shape.cells], axis=1) for axis in shape.points.T]) for f in (np.min, np.max))
        return lows - (highs - lows) / 4, highs + (highs - lows) / 4

    def around(self, points: np.ndarray) -> Self:
        """Only the cells whose bounding boxes, a little widened, hold one of a few points."""
        is_kept, (lows, highs) = np.zeros(len(self.cells), dtype=bool), self._boxes
        for point in points[:, :, None]:
            is_kept |= ((lows <= point) & (point <= highs)).all(axis=0)
        kept = np.flatnonzero(is_kept)
        shape = self.shape and replace(self.shape, cells=self.shape.cells[kept])
        return replace(self, cells=self.cells[kept], shape=shape)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: its cell or else the nearest, its place in the reference cell, and how far it is outside."""
        shape = self.shape or self
        nodes, cells = shape.points, shape.cells
        if cells.size < len(nodes):  # a few cells of many, whose cost should not be that of all
            nodes, cells = nodes[cells.ravel()], np.arange(cells.size).reshape(cells.shape)
        return Locator(self.cell, shape.degree, nodes, cells)(points)

    def weights(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: the nodes of its cell, their weights in the value there, and how far it is outside."""
        if not len(self.cells) or not len(points):
            nodes = np.zeros((len(points), self.cells.shape[1]), dtype=int)
            return nodes, np.zeros(nodes.shape), np.full(len(points), np.inf)
        cells, reference, outside = self.locate(points)
        return self.cells[cells], self.element.tabulate(0, reference)[0, :, :, 0], outside

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u at the points, and how far each lies outside the nearest cell, in units of that cell; 0 inside.

        A point outside gets the value at the nearest point of the mesh.
        """
        nodes, weights, outside = self.weights(points)
        return np.einsum("pk,pk...->p...", weights, self.u[nodes]), outside

    def mapped(self, cells: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images of reference points in these cells, and the derivatives there, a row for each reference axis."""
        shape = self.shape or self
        nodes = shape.points[shape.cells[cells]]
        images = shape.element.tabulate(1, X)[..., 0].swapaxes(0, 1) @ (nodes - nodes[:, :1])
        return nodes[:, 0] + images[:, 0], images[:, 1:]

    def jets(self, cells: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and its gradient at reference points in these cells."""
        jets = np.einsum("dpk,pk->pd", self.element.tabulate(1, X)[..., 0], self.u[self.cells[cells]])
        return jets[:, 0], np.linalg.solve(self.mapped(cells, X)[1], jets[:, 1:, None])[..., 0]

    def volumes(self) -> np.ndarray:
        """Of the cells, by the midpoint rule."""
        slopes = self.mapped(np.arange(len(self.cells)), self.element.points.mean(axis=0, keepdims=True))[1]
        return abs(np.linalg.det(slopes)) * basix.cell.volume(basix.CellType[self.cell])
