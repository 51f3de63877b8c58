"""The stiffness and mass matrices of a space, by this rank's rows."""

from functools import cached_property
from typing import Self

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import linalg, sparse

from nonlocalx.core.errors import InputError
from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import anywhere, greatest, total
from nonlocalx.forms import terms
from nonlocalx.forms.compiler import compiled_form
from nonlocalx.meshes.sides import bounding_box
from nonlocalx.operators.halo import Halo


class Rows:
    """This rank's rows of distributed matrices with one pattern.

    Attributes:
        starts, columns: As in CSR, and sorted. The columns that this rank owns come first, and then its `ghosts`.
        entries: An array for each matrix.
    """

    def __init__(
        self, comm: MPI.Comm, own: tuple[int, int], starts: np.ndarray, numbers: np.ndarray, *entries: np.ndarray
    ) -> None:
        """`numbers` are the columns in the whole matrix, of which this rank owns the range `own`."""
        self.comm, self.starts, self.entries, self._first = comm, starts.astype(np.int32), entries, own[0]
        self.width, self.columns = own[1] - own[0], (numbers - own[0]).astype(np.int32)
        is_ghost = (self.columns < 0) | (self.columns >= self.width)
        self.ghosts, places = np.unique(numbers[is_ghost], return_inverse=True)
        self.columns[is_ghost] = self.width + places
        if len(self.ghosts):
            order = np.lexsort((self.columns, self.rows))
            self.columns, self.entries = self.columns[order], tuple(each[order] for each in entries)
        firsts = np.array(comm.allgather(own[0]))
        owners = np.searchsorted(firsts, self.ghosts, side="right") - 1
        self.halo = Halo(comm, owners, self.ghosts - firsts[owners])

    @classmethod
    def of(cls, comm: MPI.Comm, *matrices: PETSc.Mat) -> Self:
        starts, numbers, first = matrices[0].getValuesCSR()
        others = (each.getValuesCSR()[2] for each in matrices[1:])
        return cls(comm, matrices[0].getOwnershipRangeColumn(), starts, numbers, first, *others)

    @property
    def numbers(self) -> np.ndarray:
        return np.append(self._first + np.arange(self.width), self.ghosts).astype(PETSc.IntType)[self.columns]

    @property
    def rows(self) -> np.ndarray:
        """That of each entry."""
        return np.arange(len(self.starts) - 1, dtype=np.int32).repeat(np.diff(self.starts))

    def ghosted(self, x: np.ndarray) -> np.ndarray:
        return x if self.comm.size == 1 else np.concatenate([x, self.halo.get(x)])

    def local(self, entries: np.ndarray) -> sparse.csr_array:
        """It acts on `ghosted` vectors."""
        shape = len(self.starts) - 1, self.width + len(self.ghosts)
        return sparse.csr_array((entries, self.columns, self.starts), shape=shape)

    def for_petsc(self, entries: np.ndarray) -> PETSc.Mat:
        """Of a square one."""
        csr = self.starts.astype(PETSc.IntType), self.numbers, entries
        return PETSc.Mat().createAIJ(((self.width, None),) * 2, csr=csr, comm=self.comm)


class Pencil(Rows):
    """K and M, which are the identity in the rows and columns of the `fixed` unknowns.

    Attributes:
        sinks: The sums of K's rows, without their rounding.
        diagonals: Of K and of M.
        volume: Of the domain.
        lowest: About the first positive eigenvalue, or less. Whoever learns better may set it.
        noise: How far rounding may move the eigenvalues, at worst.
    """

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray) -> None:
        u, v, numbering = ufl.TrialFunction(V), ufl.TestFunction(V), V.dofmap.index_map
        forms = [compiled_form(each, V.mesh) for each in (ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, terms.mass(V))]
        buffer, entries = fem.create_matrix(forms[1]), []
        starts = buffer.indptr[: numbering.size_local + 1]
        for form in forms:
            buffer.data[:] = 0
            fem.assemble_matrix(buffer, form).scatter_reverse()
            entries.append(buffer.data[: starts[-1]].copy())
        numbers = buffer.index_map(1).local_to_global(buffer.indices[: starts[-1]])
        super().__init__(petsc_comm(V.mesh.comm), numbering.local_range, starts, numbers, *entries)
        entries = list(self.entries)
        if anywhere(self.comm, not np.isfinite(entries[0]).all()):
            raise InputError("the mesh has a degenerate cell; mend it")
        self.V, self.fixed, self.volume = V, fixed, total(self.comm, entries[1].sum())
        rows, is_held = self.rows, self.ghosted(1.0 * fixed) > 0
        self.sinks = np.where(fixed, 1.0, -(self.local(entries[0]) @ is_held))
        is_dropped, is_diagonal = fixed[rows] | is_held[self.columns], rows == self.columns
        for each in entries:
            each[is_dropped] = is_diagonal[is_dropped]
        self.diagonals = [each[is_diagonal] for each in entries]
        stiffness, mass = (total(self.comm, each[~fixed].sum()) for each in self.diagonals)
        self.noise = np.finfo(float).eps * stiffness / (mass or 1)
        self.lowest = 1 / (np.diff(bounding_box(V.mesh)) ** 2).sum()

    @cached_property
    def highest(self) -> float:
        """A bound on the eigenvalues; −∞ if all unknowns are fixed."""
        sums = np.bincount(self.rows, abs(self.entries[0]), self.width)
        return greatest(self.comm, (sums / self.diagonals[1])[~self.fixed]) / _least_mass(self.V)

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        """K x, from differences of x, which spares a smooth x the cancellation on a fine mesh."""
        differences = self.ghosted(x).take(self.columns) - np.repeat(x, np.diff(self.starts))
        return np.add.reduceat(self.entries[0] * differences, self.starts[:-1]) + self.sinks * x

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self._mass @ self.ghosted(x)

    @cached_property
    def _mass(self) -> sparse.csr_array:
        return self.local(self.entries[1])


def _least_mass(V: fem.FunctionSpace) -> float:
    """The least eigenvalue of the reference cell's mass matrix over its diagonal, which bounds that of the mesh."""
    element = V.element.basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = element.tabulate(0, points)[0, :, :, 0]
    mass = values.T @ (weights[:, None] * values)
    return linalg.eigvalsh(mass, np.diag(mass.diagonal()))[0]
