"""The skewed fractional Laplacian on an interval: a weighted sum of the two one-sided derivatives of order 2s."""

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .cells import Cells, require_space
from .dune import one_sided_product
from .fractional import FractionalLaplacian
from .nonlocal_operator import Discrete, LocalSymbol, NonlocalOperator
from .preconditioners.fractional import rough_diagonal
from .preconditioners.local import LocalInverse
from .shell import shell_matrix


@dataclass(frozen=True)
class SkewedLaplacian(NonlocalOperator):
    """The kernel of `symmetric`, times 1 + skew · sign(y − x). That is also its symmetric part."""

    symmetric: FractionalLaplacian
    skew: float

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        from .quadrature.power_kernel import power_kernel

        require_space(V, "model.skew", ("interval",), degrees=(1,))
        cells, kernel = Cells(V), power_kernel(self.symmetric.s, 1)
        # Beside s = ½ the two sides are far greater than their sum.
        tolerance = self.symmetric.tolerance * min(abs(kernel.beta) * 10, 1)
        one_sided = one_sided_product(cells, kernel.beta, tolerance, not cells.fixed.any())
        behind, ahead = kernel.factor / kernel.beta * (1 + np.array([-self.skew, self.skew]))

        def product(x: np.ndarray, transpose: bool) -> np.ndarray:
            return behind * one_sided(x, transpose) + ahead * one_sided(x, not transpose)

        symbol = _Symbol(cells, self.symmetric.s, self.skew)
        mat = shell_matrix(cells, product, lambda: symbol.diagonal)
        return Discrete(mat, symbol, lambda: LocalInverse(symbol), local=symbol)


class _Symbol(LocalSymbol):
    """|ξ|^2s (1 − i skew tan(πs) sign ξ)."""

    def __init__(self, cells: Cells, s: float, skew: float) -> None:
        self.cells, self._s, self._skew = cells, s, skew
        self.diagonal = rough_diagonal(cells, self)

    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        return eigenvalues**self._s

    def line(self, eigenvalue: float) -> np.ndarray:
        s, drift = self._s, -self._skew * math.tan(math.pi * self._s) / math.sqrt(eigenvalue)
        return np.tile(eigenvalue**s * np.array([s / eigenvalue, 1 - s, drift]), (len(self.cells), 1))
