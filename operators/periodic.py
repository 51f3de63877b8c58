"""Functions of the Laplacian on a uniform periodic grid, by FFT."""

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, Self

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import fft, special

from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import joined
from nonlocalx.meshes.periodic import cell_edges, is_periodic

from .nonlocal_operator import Discrete, ShiftedInverse
from .shell import shell_matrix

_DRIFT = 1e-8  # of a cell: how far a node may lie from its place in the grid, beyond rounding
_ALIASES = 8  # summed one by one; beyond them a symbol counts as a power
_SHIFTS = 4  # whose inverses are kept: the equations of a system take turns with one operator

type Symbol = Callable[[np.ndarray], np.ndarray]


def periodic_operator(V: fem.FunctionSpace, symbol: Symbol) -> Discrete | None:
    """The operator with the eigenvalues symbol(|ξ|²), or None unless V is periodic and its cells repeat on a grid.

    For degree 1 on an interval this is Galerkin's matrix, and otherwise M symbol(M⁻¹K).
    """
    grid = _Grid.of(V)
    if grid is None:
        return None
    stiffness, mass = grid.symbols()
    eigenvalues, modes = _eigenpairs(stiffness, mass)
    values = np.zeros_like(eigenvalues)  # the first belongs to the constants
    if grid.shape == (1, grid.size):
        values[1:, 0] = _galerkin(symbol, grid.size, grid.spacings[0]) / mass[1:, 0, 0].real
    else:
        values.flat[1:] = symbol(eigenvalues.ravel()[1:])
    blocks = _composed(mass @ modes, values)
    mat = grid.matrix(lambda: blocks)
    return Discrete(mat, symbol, lambda: _Inverse(grid, modes, values))


class _Grid:
    """The unknowns as an array of `shape`: by their place within a box of the grid, and then by the box."""

    def __init__(self, V: fem.FunctionSpace, corners: np.ndarray, samples: np.ndarray, spacings: np.ndarray) -> None:
        """`corners` are those of all cells, and `samples` those of the cells in one box, in units of the spacings."""
        numbering, self._element, self._samples = V.dofmap.index_map, V.element.basix_element, samples
        self.comm, self.size, self.own = petsc_comm(V.mesh.comm), numbering.size_global, slice(*numbering.local_range)
        self.spacings, self.fixed = spacings, np.zeros(self.size, dtype=bool)
        self._counts = tuple(corners.max(axis=(0, 1)).tolist())
        self.shape = (self._element.degree ** len(spacings), *self._counts)
        local = V.dofmap.list[: V.mesh.topology.index_map(len(spacings)).size_local]
        boxes, kinds = self._places(corners)
        self._dofs = np.empty(self.shape, dtype=np.int64)
        numbers = joined(V.mesh.comm, numbering.local_to_global(local.ravel()))
        self._dofs[kinds, *np.moveaxis(boxes % self._counts, -1, 0)] = numbers.reshape(kinds.shape)

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> Self | None:
        mesh, dim = V.mesh, V.mesh.topology.dim
        if not is_periodic(V) or V.value_shape or V.ufl_element().degree > 2 or mesh.geometry.cmaps[0].degree > 1:
            return None
        cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
        points = joined(mesh.comm, mesh.geometry.x[cells, :dim])
        low, extent = points.min(axis=(0, 1)), np.ptp(points, axis=(0, 1))
        counts = np.rint(extent / np.ptp(points[0], axis=0))
        spacings = extent / counts
        corners = np.rint((points - low) / spacings)
        if (abs(points - low - corners * spacings) > _DRIFT * spacings + 8 * np.spacing(abs(low) + extent)).any():
            return None
        corners = corners.astype(np.int64)
        within = corners - corners.min(axis=1, keepdims=True)
        if within.max() > 1:
            return None
        # A cell's shape is the set of its box's corners that it has. Every box must hold the same shapes.
        shapes = (1 << within @ 2 ** np.arange(dim)).sum(axis=1)
        _, firsts, repeats = np.unique(shapes, return_index=True, return_counts=True)
        return cls(V, corners, within[firsts], spacings) if (repeats == counts.prod()).all() else None

    def _places(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The box of each unknown of these cells, and the number of its place in the box."""
        degree = self._element.degree
        steps = np.rint(degree * self._element.points).astype(np.int64)
        boxes, within = np.divmod(degree * corners[:, :1] + steps @ cell_edges(corners), degree)
        return boxes, within @ degree ** np.arange(len(self.spacings))

    def symbols(self) -> np.ndarray:
        """The stiffness and the mass matrix in Fourier's basis: a small block for each wave."""
        dim, width = len(self.spacings), self.shape[0]
        points, weights = basix.make_quadrature(self._element.cell_type, 2 * self._element.degree)
        table = np.asarray(self._element.tabulate(1, np.asarray(points)))[..., 0]
        stencils = np.zeros((2, width, width) + (3,) * dim)  # by the offset of the column's box, plus 1
        for edges, boxes, kinds in zip(
            cell_edges(self._samples) * self.spacings, *self._places(self._samples), strict=True
        ):
            slopes = np.einsum("ab,bqi->aqi", np.linalg.inv(edges), table[1:])
            offsets = np.moveaxis(boxes - boxes[:, None] + 1, -1, 0)
            for stencil, factors in zip(stencils, (slopes, table[:1]), strict=True):
                entries = abs(np.linalg.det(edges)) * np.einsum("q,aqi,aqj->ij", weights, factors, factors)
                np.add.at(stencil, (kinds[:, None], kinds, *offsets), entries)
        # In the terms 1, e^(iθ) − 1 and e^(−iθ) − 1 of each axis, the long waves of degree 1 keep their digits.
        for axis in range(3, 3 + dim):
            np.moveaxis(stencils, axis, 0)[1] = stencils.sum(axis=axis)
        if width == 1:
            stencils[0, 0, 0, *[1] * dim] = 0
        turns = [*map(fft.fftfreq, self._counts[:-1]), fft.rfftfreq(self._counts[-1])]
        waves = (np.expm1(2j * np.pi * np.outer([-1, 0, 1], each)) + np.c_[[0, 1, 0]] for each in turns)
        symbols = reduce(lambda a, wave: np.tensordot(a, wave, axes=(3, 0)), waves, stencils)
        return np.moveaxis(symbols, (1, 2), (-2, -1))

    def matrix(self, blocks: Callable[[], np.ndarray]) -> PETSc.Mat:
        """The symmetric matrix that has the present `blocks()` in Fourier's basis."""
        dofs, axes = self._dofs, range(1, len(self.shape))

        def product(x: np.ndarray, transpose: bool = False) -> np.ndarray:
            y, spectrum = np.empty_like(x), fft.rfftn(x[dofs], axes=axes)
            spectrum = blocks()[0] * spectrum if len(dofs) == 1 else np.einsum("ab...,b...->a...", blocks(), spectrum)
            y[dofs] = fft.irfftn(spectrum, dofs.shape[1:], axes=axes, overwrite_x=True)
            return y

        def diagonal() -> np.ndarray:
            y = np.empty(dofs.size)
            y[dofs.T] = fft.irfftn(np.einsum("aa...->a...", blocks()), dofs.shape[1:], axes=axes).T[(0,) * len(axes)]
            return y

        layout: Any = self
        A = shell_matrix(layout, product if self.comm.rank == 0 else lambda x, _: np.zeros_like(x), diagonal)
        A.setOption(PETSc.Mat.Option.SPD, True)
        return A


class _Inverse(ShiftedInverse):
    """(A + shift·M)⁻¹. Without a shift, the constants count as the longest wave."""

    def __init__(self, grid: _Grid, modes: np.ndarray, values: np.ndarray) -> None:
        least = values[values > 0].min(initial=values.max() or 1.0)

        @lru_cache(maxsize=_SHIFTS)
        def blocks(shift: float) -> np.ndarray:
            return _composed(modes, 1 / np.where(values + shift > 0, values + shift, least))

        super().__init__(lambda shift: grid.matrix(lambda: blocks(shift())))


def _eigenpairs(stiffness: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each wave, the rising eigenvalues of M⁻¹K and its M-orthonormal eigenvectors."""
    if mass.shape[-1] == 1:
        return (stiffness.real / mass.real)[..., 0], mass.real**-0.5
    root = np.linalg.inv(np.linalg.cholesky(mass))
    adjoint = root.conj().swapaxes(-1, -2)
    eigenvalues, vectors = np.linalg.eigh(root @ stiffness @ adjoint)
    return abs(eigenvalues), adjoint @ vectors


def _composed(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ value · vector vectorᴴ for each wave, with the block's two axes first."""
    return np.einsum("...ak,...bk->ab...", vectors * values[..., None, :], vectors.conj(), order="C")


def _galerkin(symbol: Symbol, count: int, h: float) -> np.ndarray:
    """The eigenvalues of Galerkin's circulant after the first: the symbol against a hat's transform, over aliases."""

    def at(turns: np.ndarray) -> np.ndarray:
        return symbol((2 * np.pi / h * turns) ** 2)

    near, far = at(_ALIASES * np.array([1.0, 4.0]))
    power = np.clip(np.log(far / near) / np.log(4), 0, 2) if near > 0 and far > 0 else 0.0
    waves = np.arange(1, count // 2 + 1)
    sums = np.zeros(len(waves))
    for turns in (waves / count, (count - waves) / count):
        last = turns + _ALIASES
        sums += sum(at(turns + k) / (turns + k) ** 4 for k in range(_ALIASES))
        sums += at(last) * last**-power * special.zeta(4 - power, last)
    return h * (np.sin(np.pi * waves / count) / np.pi) ** 4 * sums
