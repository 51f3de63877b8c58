"""Direct solves. Each matrix is factorised whole, and the ranks take them in turn."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from nonlocalx.core.errors import SolveError
from nonlocalx.core.parallel import anywhere
from nonlocalx.operators.halo import Halo

from .pencil import Rows

_BEATS_MUMPS = (np.inf, 30_000, 2_500)  # unknowns in 1D, 2D and 3D, up to which PETSc's own factors are the quicker


class Factors:
    """Of aK + bM, for each column (a, b) of `mixes`."""

    def __init__(self, rows: Rows, mixes: np.ndarray, dim: int) -> None:
        comm, count, parts = rows.comm, mixes.shape[1], (np.diff(rows.starts), rows.numbers, *rows.entries)
        self._own, sizes = np.arange(comm.rank, count, comm.size), comm.allgather(rows.width)
        gathered = comm.alltoall([parts if rank < count else None for rank in range(comm.size)])
        self._factors: list[PETSc.PC] = []
        if len(self._own):
            lengths, columns, K, M = map(np.concatenate, zip(*gathered, strict=True))
            both = sparse.csr_array((K + 1j * M, columns, np.append(0, np.cumsum(lengths))), shape=(len(lengths),) * 2)
            self._factors = [factorised(a * both.real + b * both.imag, dim) for a, b in mixes.T[self._own]]
        if anywhere(comm, any(each.getFailedReason() for each in self._factors)):
            raise SolveError("a sparse factorisation failed; use fewer cells, or less grading")
        self._size, self._count = sum(sizes), count
        places = np.concatenate(list(map(np.arange, sizes))) * count + self._own[:, None]
        owners = np.tile(np.repeat(np.arange(comm.size), sizes), len(self._own))
        self._halo = Halo(comm, owners, places.ravel())
        self._values = np.zeros((2, self._size))
        self._vectors = [PETSc.Vec().createWithArray(each, comm=PETSc.COMM_SELF) for each in self._values]

    def __call__(self, b: np.ndarray) -> np.ndarray:
        """The solutions for this rank's rows of the loads, a column each."""
        whole = self._halo.get(b.ravel()).reshape(-1, self._size)
        for values, factor in zip(whole, self._factors, strict=True):
            self._vectors[0].array_w[:] = values
            factor.apply(*self._vectors)
            values[:] = self._values[1]
        return self._halo.add(whole.ravel(), np.zeros(b.size)).reshape(b.shape)


def factorised(matrix: sparse.csr_array, dim: int) -> PETSc.PC:
    """On this rank alone. The matrix is positive definite, and but for 1D symmetric."""
    matrix = matrix.sorted_indices()
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    mat = PETSc.Mat().createAIJWithArrays(matrix.shape, csr, comm=PETSc.COMM_SELF)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(mat)
    if matrix.shape[0] <= _BEATS_MUMPS[dim - 1]:
        pc.setType(PETSc.PC.Type.LU)  # PETSc's LU is faster than its Cholesky
        pc.setFactorOrdering("rcm" if dim == 1 else "nd")
        pc.setFactorPivot(zeropivot=1e-300)
    else:
        mat.setOption(PETSc.Mat.Option.SPD, True)
        pc.setType(PETSc.PC.Type.CHOLESKY)
        pc.setFactorSolverType("mumps")
        if dim == 2:
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(7, 2)  # order by approximate minimum fill
    pc.setUp()
    return pc
