"""The integral fractional Laplacian."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.core import checks

from .cells import Cells, require_space
from .fft.toeplitz import fractional_entries, fractional_product
from .nonlocal_operator import Discrete, NonlocalOperator
from .part import cells_of
from .shell import on_first_rank, shell_matrix

if TYPE_CHECKING:
    from .hmatrix.h2 import H2Matrix
    from .inverses.radial import Symbol
    from .quadrature.power_kernel import GradientKernel

TOLERANCE = 1e-5


def checked_tolerance(key: str, tolerance: float) -> float:
    return checks.number(key, tolerance, least=1e-13, below=0.1)


def require_simplices(V: fem.FunctionSpace) -> None:
    require_space(V, "the integral fractional Laplacian", ("interval", "triangle", "tetrahedron"), degrees=(1,))


def fractional_cells(V: fem.FunctionSpace) -> Cells:
    require_simplices(V)
    return cells_of(V)


def power_matrix(V: fem.FunctionSpace, s: float, tolerance: float, dense: bool | None) -> PETSc.Mat:
    """See `public.fractional_laplacian`."""
    cells = fractional_cells(V)
    if cells.is_uniform and not dense:
        diagonal = fractional_entries(s, cells.volumes.mean(), 1)[0]
        product = on_first_rank(cells, lambda: fractional_product(cells, s))
        A = shell_matrix(cells, product, lambda: np.full(cells.size, diagonal))
    else:
        from .hmatrix.h2 import kernel_matrix  # numba takes a third of a second to load
        from .quadrature.power_kernel import power_kernel

        A = kernel_matrix(cells, power_kernel(s, cells.dim), tolerance, dense)
    A.setOption(PETSc.Mat.Option.SPD, True)
    return A


@dataclass(frozen=True)
class FractionalLaplacian(NonlocalOperator):
    """For functions that vanish outside the mesh."""

    s: float
    tolerance: float

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        from .inverses.radial import SymbolInverse

        mat = power_matrix(V, self.s, self.tolerance, None)
        return Discrete(mat, self.symbol, lambda: SymbolInverse(V, self.symbol))

    def symbol(self, eigenvalues: np.ndarray) -> np.ndarray:
        return eigenvalues**self.s

    def smooth_symbol(self, dim: int) -> "Symbol":
        return self.symbol

    def singularity(self, dim: int) -> float:
        """The α with which γ grows as r^−α."""
        return dim + 2 * self.s

    def compressed(self, cells: Cells) -> tuple["H2Matrix", "GradientKernel"]:
        """The gradient form between the cells, and its kernel."""
        from .hmatrix.h2 import H2Matrix

        kernel = self.gradient_kernel(cells.dim)
        return H2Matrix(cells, kernel, self.tolerance), kernel

    def gradient_kernel(self, dim: int) -> "GradientKernel":
        from .quadrature.power_kernel import power_kernel

        return power_kernel(self.s, dim)

    def weights(self, distances: np.ndarray, dim: int, p: float = 2) -> np.ndarray:
        """γ in p.v. ∫ |u(x) − u(y)|^(p−2) (u(x) − u(y)) γ(|x − y|) dy."""
        s = self.s
        constant = s * 4**s * math.gamma(dim / 2 + s) / (math.pi ** (dim / 2) * math.gamma(1 - s))
        return constant * distances ** (-dim - p * s)
