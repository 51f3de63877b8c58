"""A finite element function as plain arrays, free of any partition: for files, pictures and other meshes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import basix
import numpy as np
from dolfinx import fem

from .parallel import joined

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


@dataclass(frozen=True)
class Field:
    """Named values at `points`, the unknowns of a Lagrange space. `cells` lists each cell's in DOLFINx's order."""

    cell: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    values: dict[str, np.ndarray]

    @classmethod
    def local(cls, u: fem.Function) -> Self:
        """This rank's cells. The space must not be periodic."""
        V, topology = u.function_space, u.function_space.mesh.topology
        cells = V.dofmap.list[: topology.index_map(topology.dim).size_local]
        points = V.tabulate_dof_coordinates()[:, : topology.dim]
        return cls(topology.cell_name(), V.ufl_element().degree, points, cells, {"u": u.x.array})

    @classmethod
    def gathered(cls, u: fem.Function) -> Self:
        """The whole function, on every rank."""
        part, numbering = cls.local(u), u.function_space.dofmap.index_map
        comm, own = u.function_space.mesh.comm, slice(numbering.size_local)
        cells = numbering.local_to_global(part.cells.ravel()).reshape(part.cells.shape)
        points, cells, values = (joined(comm, each) for each in (part.points[own], cells, u.x.array[own].copy()))
        return replace(part, points=points, cells=cells, values={"u": values})

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def u(self) -> np.ndarray:
        return self.values["u"]

    @cached_property
    def element(self) -> Any:
        variant = basix.LagrangeVariant.equispaced
        return basix.create_element(basix.ElementFamily.P, basix.CellType[self.cell], self.degree, variant)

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

    def to_pyvista(self) -> Any:
        import pyvista

        grid = pyvista.from_meshio(self.to_meshio())
        grid.set_active_scalars("u")
        return grid

    def around(self, points: np.ndarray) -> Self:
        """Only the cells whose bounding boxes, a little widened, hold one of a few points."""
        is_kept = np.zeros(len(self.cells), dtype=bool)
        lows, highs = ([extreme(axis[self.cells], axis=1) for axis in self.points.T] for extreme in (np.min, np.max))
        for point in points:
            tests = [
                abs(2 * x - low - high) <= 1.5 * (high - low) for x, low, high in zip(point, lows, highs, strict=True)
            ]
            is_kept |= np.logical_and.reduce(tests)
        return replace(self, cells=self.cells[is_kept])

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u at the points, and how far each lies outside its best cell, in units of that cell; 0 inside."""
        cells, reference, outside = self.locate(points)
        if not len(self.cells):
            return np.zeros(len(points)), outside
        basis = self.element.tabulate(0, reference)[0, :, :, 0]
        return (basis * self.u[self.cells[cells]]).sum(axis=1), outside

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: its best cell, its nearest reference coordinates in that cell, and how far outside it is."""
        from scipy.spatial import KDTree

        cells, reference = np.zeros(len(points), dtype=int), np.zeros((len(points), self.dim))
        outside, tried = np.full(len(points), np.inf), 0
        tree = KDTree(self.points[self.cells].mean(axis=1))
        for count in (2, 8, 64, 512):
            count = min(count, len(self.cells))
            # A point that is still outside after 64 cells, and hardly so, lies between two polygons for one curve.
            open_ = np.flatnonzero(outside > (1e-9 if tried < 64 else 0.3))
            if count == tried or not len(open_):
                break
            for candidates in tree.query(points[open_], range(tried + 1, count + 1))[1].T:
                X, excess = self._pulled_back(points[open_], candidates)
                is_better = excess < outside[open_]
                better = open_[is_better]
                cells[better], reference[better], outside[better] = (
                    candidates[is_better],
                    X[is_better],
                    excess[is_better],
                )
            tried = count
        return cells, reference, outside

    def _pulled_back(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes = self.points[self.cells[cells]]
        points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
        X = np.full(points.shape, 0.3)
        is_simplex = self.cell not in _CORNERS
        for _ in range(1 if is_simplex and self.degree == 1 else 6):
            basis = self.element.tabulate(1, np.clip(X, -0.2, 1.2))[..., 0]
            position, jacobian = np.einsum("nk,nkd->nd", basis[0], nodes), np.einsum("rnk,nkd->ndr", basis[1:], nodes)
            X = np.clip(X, -0.2, 1.2) + np.linalg.solve(jacobian, (points - position)[..., None])[..., 0]
        beyond = X.sum(axis=1) - 1 if is_simplex else X.max(axis=1) - 1
        excess, X = np.maximum(np.maximum(beyond, -X.min(axis=1)), 0), np.clip(X, 0, 1)
        return X / np.maximum(X.sum(axis=1, keepdims=True), 1) if is_simplex else X, excess
