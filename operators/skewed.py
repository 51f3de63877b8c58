"""The skewed fractional Laplacian on an interval: a weighted sum of the two one-sided derivatives of order 2s."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .cells import Cells, require_space
from .dune import one_sided_product
from .fractional import FractionalLaplacian
from .nonlocal_operator import Discrete, NonlocalOperator
from .shell import shell_matrix


@dataclass(frozen=True)
class SkewedLaplacian(NonlocalOperator):
    """The kernel of `symmetric`, times 1 + skew · sign(y − x). That is also its symmetric part."""

    symmetric: FractionalLaplacian
    skew: float

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        from .preconditioners.fractional import SymbolInverse, rough_diagonal
        from .quadrature.power_kernel import power_kernel

        require_space(V, "model.skew", ("interval",), degrees=(1,))
        cells, symbol, kernel = Cells(V), self.symmetric.symbol, power_kernel(self.symmetric.s, 1)
        # Beside s = ½ the two sides are far greater than their sum.
        tolerance = self.symmetric.tolerance * min(abs(kernel.beta) * 10, 1)
        one_sided = one_sided_product(cells, kernel.beta, tolerance, not cells.fixed.any())
        behind, ahead = kernel.factor / kernel.beta * (1 + np.array([-self.skew, self.skew]))

        def product(x: np.ndarray, transpose: bool) -> np.ndarray:
            return behind * one_sided(x, transpose) + ahead * one_sided(x, not transpose)

        mat = shell_matrix(cells, product, lambda: rough_diagonal(cells, symbol))
        return Discrete(mat, symbol, lambda: SymbolInverse(cells, symbol))
