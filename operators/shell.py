"""PETSc matrices from products that work on arrays."""

from collections.abc import Callable
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from nonlocalx.core.lifetime import weakly

from .cells import Cells
from .part import Part

type Product = Callable[[np.ndarray, bool], np.ndarray]
"""From a whole vector, and whether to transpose, to this rank's term of the whole result."""

type Sides = tuple[float, float]
"""In 1D, the factors of a kernel where y lies to the left of x, and to the right. Transposing exchanges them."""


class Shell:
    """The context of a PETSc shell: `product` between the unknowns off the boundary, and the identity on it."""

    def __init__(self, cells: Cells, product: Product, diagonal: Callable[[], np.ndarray] | None = None) -> None:
        self._comm, self._own = cells.comm, cells.own
        self._product, self._diagonal = product, diagonal
        self._fixed = np.flatnonzero(cells.fixed[cells.own])
        self._counts = self._comm.allgather(cells.own.stop - cells.own.start)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.on_array(x.array_r)

    def multTranspose(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.on_array(x.array_r, transpose=True)

    def getDiagonal(self, _: object, diagonal: PETSc.Vec) -> None:
        if self._diagonal is None:
            raise NotImplementedError("this operator does not offer its diagonal")
        diagonal.array_w[:] = self._diagonal()[self._own]
        diagonal.array[self._fixed] = 1

    def on_array(self, own: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        if self._comm.size == 1:
            result = self._product(own, transpose)
        else:
            whole, result = np.empty(sum(self._counts)), np.empty(len(own))
            self._comm.Allgatherv(np.ascontiguousarray(own), [whole, self._counts])
            self._comm.Reduce_scatter(self._product(whole, transpose), result, self._counts, MPI.SUM)
        result[self._fixed] = own[self._fixed]
        return result


class PartShell(Shell):
    """The same for a product and a diagonal on the unknowns of a `Part`. Only those travel between the ranks."""

    def __init__(self, part: Part, product: Product, diagonal: Callable[[], np.ndarray] | None = None) -> None:
        self._halo, self._is_free, self._product = part.halo, ~part.fixed, product
        size, halo = part.own.stop - part.own.start, part.halo
        self._own, self._diagonal = slice(None), diagonal and (lambda: halo.add(diagonal(), np.zeros(size)))
        self._fixed = np.flatnonzero(halo.add(1.0 * part.fixed, np.zeros(size)))

    def on_array(self, own: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        result = self._halo.add(self._product(self._halo.get(own) * self._is_free, transpose), np.zeros(len(own)))
        result[self._fixed] = own[self._fixed]
        return result


def part_matrix(part: Part, product: Product, diagonal: Callable[[], np.ndarray] | None = None) -> PETSc.Mat:
    return _assembled(((part.own.stop - part.own.start, None),) * 2, PartShell(part, product, diagonal), part.comm)


def _sizes(cells: Cells) -> tuple[tuple[int, int], ...]:
    return ((cells.own.stop - cells.own.start, cells.size),) * 2


def shell_matrix(cells: Cells, product: Product, diagonal: Callable[[], np.ndarray] | None = None) -> PETSc.Mat:
    return _assembled(_sizes(cells), Shell(cells, product, diagonal), cells.comm)


def dense_matrix(cells: Cells, term: np.ndarray) -> PETSc.Mat:
    """The sum of the ranks' terms, with the identity on the boundary."""
    entries = cells.comm.allreduce(term) + np.diag(cells.fixed)
    A = PETSc.Mat().createDense(_sizes(cells), comm=cells.comm)
    A.setUp()
    A.getDenseArray()[:] = entries[cells.own]
    A.assemble()
    return A


def on_first_rank(cells: Cells, make: Callable[[], Product]) -> Product:
    """A product that is too cheap to be worth sharing."""
    if cells.comm.rank == 0:
        return make()
    return lambda x, transpose: np.zeros_like(x)


def shell_on_arrays(
    comm: MPI.Comm,
    size: int,
    times: Callable[[np.ndarray], np.ndarray],
    diagonal: Callable[[], np.ndarray] | None = None,
) -> PETSc.Mat:
    """From a product on the `size` values that this rank owns. The matrix does not keep the product's owner alive."""
    times, diagonal = weakly(times), diagonal and weakly(diagonal)
    context = SimpleNamespace(mult=lambda _, x, y: y.setArray(times(x.array_r)))
    if diagonal:
        context.getDiagonal = lambda _, y: y.setArray(diagonal())
    return _assembled(((size, None),) * 2, context, comm)


def symmetric_shell(
    comm: MPI.Comm, size: int, times: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray | None = None
) -> PETSc.Mat:
    """From a product on the `size` values that this rank owns, which the matrix keeps."""
    context = SimpleNamespace(on_array=times, mult=lambda _, x, y: y.setArray(times(x.array_r)))
    context.multTranspose = context.mult
    if diagonal is not None:
        context.getDiagonal = lambda _, y: y.setArray(diagonal)
    return _assembled(((size, None),) * 2, context, comm)


def _assembled(sizes: tuple[tuple[int, int | None], ...], context: object, comm: MPI.Comm) -> PETSc.Mat:
    A = PETSc.Mat().createPython(sizes, context, comm=comm)
    A.setUp()
    A.assemble()
    return A
