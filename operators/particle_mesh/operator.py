"""Galerkin's matrix of a convolution, and the choice of its grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from scipy import fft

from nonlocalx.core.errors import InputError
from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import notice
from nonlocalx.forms.coefficients import kernel_of
from nonlocalx.forms.convolutions import Kernel
from nonlocalx.meshes.periodic import joined_axes
from nonlocalx.meshes.sides import bounding_box
from nonlocalx.operators.nonlocal_operator import Discrete, NonlocalOperator

from .grid import Grid
from .moments import cell_nodes, moments
from .symbol import Symbol

_FINENESS = {1: 4, 2: 1.5, 3: 1}  # the grid's cells between two nodes of the mesh, by dimension
_FEWEST, _AFFORDABLE, _PER_UNKNOWN = 2**12, 2**17, 16  # cells of a grid: the least, and two bounds on the most
_COARSER = 3  # times the mesh's least spacing: such a grid must resolve the kernel
_ROUGH, _UNRESOLVED = 0.05, 0.5  # a kernel's roughness on it that is worth a notice, and a refusal


def convolution(V: fem.FunctionSpace, k: str | Callable[[np.ndarray], Any]) -> PETSc.Mat:
    r"""The matrix of the convolution with an integrable kernel.

    Its entries are

    $$
    \int_\Omega \int_\Omega \varphi_i(x) \, k(x - y) \, \varphi_j(y) \, dy \, dx.
    $$

    Along an axis that `V` joins, as a `meshes.periodic_space` does, the offset $x - y$ is that of the nearest image.

    Args:
        V: Scalar Lagrange elements on any mesh in 1D, 2D or 3D.
        k: A formula in the offset x, y, z and its length r; or a function of an array of offsets, whose components
            are `x[0]`, `x[1]` and `x[2]`. It may be odd, may jump, and may have an integrable pole.

    Returns:
        A shell in the numbering and the parallel layout of `V`, which offers products and transposed products. It acts
        on all unknowns, those on the boundary too.

    Raises:
        InputError: If the space is of another kind, or the kernel is not finite, is not integrable, or is far too
            narrow for a strongly graded mesh.
    """
    element = V.ufl_element() if isinstance(V, fem.FunctionSpace) else None
    if element is None or V.value_shape or element.family_name != "P" or V.mesh.topology.dim != V.mesh.geometry.dim:
        raise InputError("operators.convolution takes a space of scalar Lagrange elements on a flat mesh, and a kernel")
    return _matrix(V, kernel_of("operators.convolution", k, V.mesh))


@dataclass(frozen=True)
class ConvolutionOperator(NonlocalOperator):
    """As `convolution`."""

    takes_values = True

    kernel: Kernel

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        return Discrete(_matrix(V, self.kernel))


def _matrix(V: fem.FunctionSpace, kernel: Kernel) -> PETSc.Mat:
    sizes = (V.dofmap.index_map.size_local, V.dofmap.index_map.size_global)
    A = PETSc.Mat().createPython((sizes, sizes), ParticleMesh(V, kernel), comm=petsc_comm(V.mesh.comm))
    A.setUp()
    A.assemble()
    return A


class ParticleMesh:
    """The context of the shell. Each rank spreads its own cells onto the grid, and all transform the sum.

    Attributes:
        norm: ∫ |k|, which bounds the convolution of a function that is at most 1.
    """

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel) -> None:
        self._comm, self._ghosted = petsc_comm(V.mesh.comm), la.vector(V.dofmap.index_map)
        self._grid, self._symbol = _resolving(V, kernel)
        self.norm = self._symbol.norm
        self._gather = moments(V, self._grid)
        self._spread = self._gather.T

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.on_array(x.array_r)

    def multTranspose(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.on_array(x.array_r, transpose=True)

    def on_array(self, own: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        grid, symbol, ghosted = self._grid, self._symbol, self._ghosted
        ghosted.array[: len(own)] = own
        ghosted.scatter_forward()
        spread = self._spread @ ghosted.array
        self._comm.Allreduce(MPI.IN_PLACE, spread)
        waves = fft.rfftn(spread.reshape(grid.shape), symbol.shape)
        waves *= symbol.factors.conj() if transpose else symbol.factors
        ghosted.array[:] = self._gather @ fft.irfftn(waves, symbol.shape)[tuple(map(slice, grid.shape))].ravel()
        ghosted.scatter_reverse(la.InsertMode.add)
        return ghosted.array[: len(own)].copy()


def _resolving(V: fem.FunctionSpace, kernel: Kernel) -> tuple[Grid, Symbol]:
    """A grid that resolves the mesh or else the kernel, and the kernel's symbol on it.

    Its spacing divides the cells' mean extent, so that it is aligned with a uniform mesh.
    """
    mesh, degree, dim = V.mesh, max(V.ufl_element().degree, 1), V.mesh.topology.dim
    box, extents = bounding_box(mesh), np.ptp(cell_nodes(mesh), axis=1)
    mean = mesh.comm.allreduce(extents.sum(axis=0)) / mesh.topology.index_map(dim).size_global
    finest = np.min(mesh.comm.allgather(extents.min(axis=0, initial=np.inf)), axis=0) / degree
    lengths, most = np.ptp(box, axis=1), max(_AFFORDABLE, _PER_UNKNOWN * V.dofmap.index_map.size_global)
    cells = np.round(lengths / mean + 1e-6)  # rounding in the mean must not decide a tie
    wanted = math.ceil(max(_FINENESS[dim] * degree, (_FEWEST / cells.prod()) ** (1 / dim)))
    counts = np.ceil(cells * min(wanted, (most / cells.prod()) ** (1 / dim))).astype(int)
    grid = Grid(box[:, 0], lengths, counts, np.isin(range(dim), joined_axes(V)))
    while (symbol := Symbol(kernel, grid)).roughness > _ROUGH and (grid.spacing > _COARSER * finest).any():
        if 2**dim * grid.counts.prod() > most:
            fault = (
                f"{kernel.key}: the kernel of convolution varies within the spacing {grid.spacing.max():.2g} of its "
                f"grid, which cannot follow the mesh down to {finest.min():.2g}"
            )
            if symbol.roughness > _UNRESOLVED:
                raise InputError(f"{fault}; use a more even mesh, or a wider kernel")
            notice(mesh.comm, f"{fault}, so finer detail is smoothed; compare with a more even mesh")
            break
        grid = replace(grid, counts=2 * grid.counts)
    return grid, symbol
