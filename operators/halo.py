"""Copies of a few rows of an array that is distributed among the ranks."""

from functools import cache

from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype

import numpy as np
from petsc4py import PETSc


class Halo:
    """PETSc's star forest carries them, so messages go only between ranks that share some. All calls are collective.

    This rank has `size` rows, and wants those with these `indices` on the ranks `owners`, each at most once.
    """

    def __init__(self, comm: MPI.Comm, size: int, owners: np.ndarray, indices: np.ndarray) -> None:
        self._indices, self._forest = indices, None
        if comm.size > 1:
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(size, None, np.column_stack([owners, indices]).astype(PETSc.IntType).ravel())

    def get(self, rows: np.ndarray) -> np.ndarray:
        """The wanted rows, given this rank's own."""
        if self._forest is None:
            return rows.take(self._indices, axis=0)
        rows, copies = np.ascontiguousarray(rows), np.empty((len(self._indices), *rows.shape[1:]), rows.dtype)
        arguments = _unit(rows.dtype, rows.shape[1:]), rows, copies, MPI.REPLACE
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)
        return copies

    def add(self, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Add a term to each wanted row at its owner, and return this rank's own `rows`."""
        if self._forest is None:
            rows[self._indices] += terms
            return rows
        arguments = _unit(rows.dtype, rows.shape[1:]), np.ascontiguousarray(terms), rows, MPI.SUM
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)
        return rows


@cache
def _unit(dtype: np.dtype, shape: tuple[int, ...]) -> MPI.Datatype:
    return from_numpy_dtype(dtype).Create_contiguous(int(np.prod(shape))).Commit()
