"""The integrals of a space's basis functions against the splines of a grid."""

import itertools
import math

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from nonlocalx.meshes.elements import basis_at

from .grid import CHUNK, Grid, blocks, splines


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """The coordinates of the nodes that shape each owned cell."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:count], : mesh.geometry.dim]


def moments(V: fem.FunctionSpace, grid: Grid) -> sparse.csr_array:
    """∫ φ_j B_m over the owned cells, with a row for each of this rank's unknowns, ghosts included."""
    mesh, numbering = V.mesh, V.dofmap.index_map
    nodes, shape = cell_nodes(mesh), (numbering.size_local + numbering.num_ghosts, math.prod(grid.shape))
    steps = np.ceil((np.ptp(nodes, axis=1) / grid.spacing).max(axis=1) * (1 - 1e-6)).astype(int)
    parts = [(np.empty(0), np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32))]
    for step in np.unique(steps):
        points, weights = _composite_rule(mesh.basix_cell(), V.ufl_element().degree + grid.order - 1, step)
        basis = basis_at(V.element.basix_element, points)
        mapping = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]
        slopes = mapping[1:, :1] if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else mapping[1:]
        cells, count = np.flatnonzero(steps == step), 1 + CHUNK // (len(points) * grid.order ** nodes.shape[2])
        for some in np.split(cells, range(count, len(cells), count)):
            volumes = weights * abs(np.linalg.det(slopes.swapaxes(0, 1) @ nodes[some, None]))
            dofs, local = np.unique(V.dofmap.list[some].ravel(), return_inverse=True)
            columns = np.repeat(local.reshape(len(some), -1), len(points), axis=0)
            tested = _by_rows(volumes[..., None] * basis, columns, len(dofs))
            part = (tested.T.tocsr() @ _splines_at(grid, np.concatenate(mapping[0] @ nodes[some]))).tocoo()
            parts.append((part.data, dofs[part.row], part.col))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _splines_at(grid: Grid, points: np.ndarray) -> sparse.csr_array:
    """A row for each point."""
    places = (points - grid.low) / grid.spacing
    cells, values = np.clip(places.astype(int), 0, grid.counts - 1), np.ones((len(points), 1))
    for t in (places - cells).T:
        values = np.einsum("pi,pj->pij", values, splines(t, grid.order)).reshape(len(points), -1)
    return _by_rows(values, blocks(cells, grid.order, grid.shape), math.prod(grid.shape))


def _by_rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix whose rows have their entries in these rows of columns."""
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel().astype(np.int32), starts), shape=(len(columns), width))


def _composite_rule(cell: basix.CellType, degree: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule on each of the pieces that the reference cell falls into if its edges are cut into so many steps."""
    points, weights = basix.make_quadrature(cell, degree)
    corners, dim = basix.geometry(cell).shape
    origins = np.indices([steps] * dim).reshape(dim, -1).T[:, None]
    if corners > dim + 1:
        pieces = origins + points
    else:  # Kuhn's simplices fill the cube, and some of them the part where x ≥ y ≥ z, which is a sheared cell
        sheared = np.cumsum(points[:, ::-1], axis=1)[:, ::-1]
        pieces = np.concatenate([origins + sheared[:, axes] for axes in itertools.permutations(range(dim))])
        pieces = -np.diff(pieces, axis=2, append=0)
        pieces = pieces[(pieces.mean(axis=1) > 0).all(axis=1)]
    return pieces.reshape(-1, dim) / steps, np.tile(weights, len(pieces)) / len(pieces)
