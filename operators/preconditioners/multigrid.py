"""Geometric multigrid for any space whose unknowns lie on a regular grid, whatever its cells, degree and partition."""

import itertools
import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from nonlocalx.core.parallel import anywhere, greatest, joined, total
from nonlocalx.meshes.periodic import joined_axes
from nonlocalx.meshes.sides import bounding_box

from .base import Preconditioner

_COARSEST = 300


class Grid(NamedTuple):
    """Each owned unknown's place, and the last line's along each axis. Where it `wraps`, that is the first again."""

    indices: np.ndarray
    last: np.ndarray
    wraps: np.ndarray


def grid_indices(V: fem.FunctionSpace) -> Grid | None:
    """None unless the unknowns fill a grid of roughly equal spacings."""
    comm, box, numbering = V.mesh.comm, bounding_box(V.mesh), V.dofmap.index_map
    extent = box[:, 1] - box[:, 0]
    fractions = (V.tabulate_dof_coordinates()[: numbering.size_local, : len(box)] - box[:, 0]) / extent
    counts = np.array([round(max(greatest(comm, 1 / axis[axis > 1e-9]), 1)) for axis in fractions.T])
    wraps = np.isin(np.arange(len(box)), joined_axes(V))
    if math.prod(int(lines) for lines in counts + ~wraps) != numbering.size_global:
        return None
    indices, spacings = np.rint(fractions * counts), extent / counts
    if anywhere(comm, (abs(indices - fractions * counts) > 1e-6).any()) or spacings.max() > 4 * spacings.min():
        return None
    return Grid(np.where(wraps, indices % counts, indices).astype(np.int32), counts, wraps)


class Multigrid(Preconditioner):
    """V-cycles on every second grid line, with multilinear interpolation and Galerkin's coarse matrices."""

    def __init__(self, matrix: PETSc.Mat, grid: Grid, fixed: np.ndarray) -> None:
        self._matrix, self._prolongations = matrix, prolongations(grid, fixed, matrix.comm.tompi4py())
        self._matrices: list[PETSc.Mat | None] = [None] * len(self._prolongations)

    def attach(self, pc: PETSc.PC) -> None:
        self._pc = pc
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(self._prolongations) + 1)
        for level, prolongation in enumerate(reversed(self._prolongations), start=1):
            pc.setMGInterpolation(level, prolongation)
            smoother = pc.getMGSmoother(level)
            smoother.setType(PETSc.KSP.Type.RICHARDSON)
            # SOR stops at the ranks' borders, which matters most on the coarse grids. A second sweep is cheap there.
            smoother.setTolerances(max_it=2 if level <= len(self._prolongations) - 2 else 1)
            smoother.getPC().setType(PETSc.PC.Type.SOR)
        coarsest = pc.getMGCoarseSolve().getPC()
        coarsest.setType(PETSc.PC.Type.LU)
        coarsest.setFactorSolverType("mumps")

    def renew(self) -> None:
        """Make the coarse matrices from the present entries of the finest."""
        matrix, levels = self._matrix, len(self._prolongations)
        self._pc.getMGSmoother(levels).setOperators(matrix)
        for depth, prolongation in enumerate(self._prolongations):
            matrix = self._matrices[depth] = matrix.ptap(prolongation, self._matrices[depth])
            self._pc.getMGSmoother(levels - 1 - depth).setOperators(matrix)


def prolongations(grid: Grid, fixed: np.ndarray, comm: MPI.Comm) -> list[PETSc.Mat]:
    """To each grid from the next coarser, starting with the finest."""
    found, (indices, last, wraps) = [], grid
    while total(comm, len(indices)) > _COARSEST and last.min() > 2:
        is_kept = ((indices % 2 == 0) | (indices == last)).all(axis=1) & ~fixed
        coarse = (indices[is_kept] + 1) // 2
        found.append(_prolongation(Grid(indices, last, wraps), fixed, coarse, comm))
        indices, fixed, last = coarse, np.zeros(len(coarse), dtype=bool), (last + 1) // 2
    return found


def _prolongation(grid: Grid, fixed: np.ndarray, coarse: np.ndarray, comm: MPI.Comm) -> PETSc.Mat:
    """Interpolation from the coarse points, which each rank numbers in its own order, to the fine ones."""
    fine, last, wraps = grid
    numbers = np.full((last + 1) // 2 + 1, -1, dtype=PETSc.IntType)
    everyone = joined(comm, coarse)
    numbers[tuple(everyone.T)] = np.arange(len(everyone))
    below, above = np.where(fine == last, fine + 1, fine) // 2, (fine + 1) // 2
    above = np.where(wraps, above % ((last + 1) // 2), above)
    corners = itertools.product(*zip(below.T, above.T, strict=True))
    columns = np.column_stack([numbers[corner] for corner in corners])
    is_used = (columns >= 0) & ~fixed[:, None]
    starts = np.append(0, np.cumsum(is_used.sum(axis=1)))
    weights = np.full(starts[-1], 1 / columns.shape[1])
    rows = sparse.csr_array((weights, columns[is_used], starts), shape=(len(fine), len(everyone)))
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((len(fine), None), (len(coarse), len(everyone))), csr=csr, comm=comm)
