"""The integral fractional Laplacian."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError

from .cells import Cells, require_space
from .nonlocal_operator import Discrete, NonlocalOperator
from .shell import on_first_rank, shell_matrix
from .toeplitz import circulant_product, fractional_entries, fractional_product, periodic_symbol

if TYPE_CHECKING:
    from .kernel import GradientKernel

TOLERANCE = 1e-5


def checked_tolerance(key: str, tolerance: float) -> float:
    return checks.number(key, tolerance, least=1e-13, below=0.1)


def fractional_cells(V: fem.FunctionSpace) -> Cells:
    require_space(V, "the fractional Laplacian", ("interval", "triangle"), degrees=(1,))
    cells = Cells(V)
    if not (cells.fixed.any() or cells.is_uniform):
        raise InputError("the fractional Laplacian supports a periodic space only on a uniform mesh")
    return cells


def fractional_laplacian(
    V: fem.FunctionSpace, s: float, *, tolerance: float = TOLERANCE, dense: bool | None = None
) -> PETSc.Mat:
    """The stiffness matrix of (−Δ)^s, with the symbol |ξ|^(2s), for functions that vanish outside the mesh:

        a(u, v) = (c/2) ∬ (u(x) − u(y)) (v(x) − v(y)) / |x − y|^(d+2s)

    This is not the spectral fractional Laplacian. The matrix is applied by FFT on a uniform interval, dense when
    small, and otherwise compressed to O(N) entries.

    Args:
        V: P1 on any mesh of intervals or triangles.
        s: The order, between 0 and 1.
        tolerance: About the relative error, in the energy norm, that compression may cause in a solution.
        dense: True asks for a dense matrix whatever the size, and False rules it out.
    """
    s, tolerance = checks.number("s", s, above=0, below=1), checked_tolerance("tolerance", tolerance)
    cells = fractional_cells(V)
    if not cells.fixed.any():
        symbol = periodic_symbol(cells, s)
        A = shell_matrix(cells, on_first_rank(cells, lambda: lambda x, _: circulant_product(cells, symbol, x)))
    elif cells.is_uniform and not dense:
        diagonal = fractional_entries(s, cells.volumes.mean(), 1)[0]
        product = on_first_rank(cells, lambda: fractional_product(cells, s))
        A = shell_matrix(cells, product, lambda: np.full(cells.size, diagonal))
    else:
        from .hierarchical import kernel_matrix  # numba takes a third of a second to load
        from .kernel import power_kernel

        A = kernel_matrix(cells, power_kernel(s, cells.dim), tolerance, dense)
    A.setOption(PETSc.Mat.Option.SPD, True)
    return A


@dataclass(frozen=True)
class FractionalLaplacian(NonlocalOperator):
    """As `fractional_laplacian`."""

    s: float
    tolerance: float

    @classmethod
    def checked(cls, *, s: float, tolerance: float) -> Self:
        return cls(checks.number("s", s, above=0, below=1), checked_tolerance("tolerance", tolerance))

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        from .preconditioner import SymbolInverse

        mat = fractional_laplacian(V, self.s, tolerance=self.tolerance)
        return Discrete(mat, self.symbol, lambda: SymbolInverse(fractional_cells(V), self.symbol))

    def symbol(self, eigenvalues: np.ndarray) -> np.ndarray:
        return eigenvalues**self.s

    def gradient_kernel(self, dim: int) -> "GradientKernel":
        from .kernel import power_kernel

        return power_kernel(self.s, dim)

    def weights(self, distances: np.ndarray, dim: int) -> np.ndarray:
        """γ in p.v. ∫ (u(x) − u(y)) γ(|x − y|) dy."""
        s = self.s
        return (
            s
            * 4**s
            * math.gamma(dim / 2 + s)
            / (math.pi ** (dim / 2) * math.gamma(1 - s))
            * distances ** (-dim - 2 * s)
        )
