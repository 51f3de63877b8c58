"""The skewed fractional Laplacian on an interval: a weighted sum of the two one-sided derivatives of order 2s."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from dolfinx import fem
from scipy import fft

from .cells import Cells, require_space
from .dune import sided_matrix
from .fractional import FractionalLaplacian
from .inverses.local import LocalInverse
from .inverses.radial import rough_diagonal
from .nonlocal_operator import Discrete, LocalSymbol, NonlocalOperator, ShiftedInverse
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
        behind, ahead = kernel.factor / kernel.beta * (1 + np.array([-self.skew, self.skew]))
        symbol = _Symbol(cells, self.symmetric.s, self.skew)
        mat = sided_matrix(
            cells, kernel.beta, tolerance, not cells.fixed.any(), False, (behind, ahead), symbol.diagonal
        )
        return Discrete(mat, symbol, lambda: (_Circulant if cells.is_uniform else LocalInverse)(symbol), local=symbol)


class _Symbol(LocalSymbol):
    """|ξ|^2s (1 − i skew tan(πs) sign ξ)."""

    def __init__(self, cells: Cells, s: float, skew: float) -> None:
        self.cells, self._s, self.drift = cells, s, -skew * math.tan(math.pi * s)
        self.diagonal = rough_diagonal(cells, self)

    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        return eigenvalues**self._s

    def line(self, eigenvalue: float) -> np.ndarray:
        s, drift = self._s, self.drift / math.sqrt(eigenvalue)
        return np.tile(eigenvalue**s * np.array([s / eigenvalue, 1 - s, drift]), (len(self.cells), 1))


class _Circulant(ShiftedInverse):
    """On a uniform mesh: the inverse on a circle of about the same length, with point loads that hold the ends at 0."""

    def __init__(self, symbol: _Symbol) -> None:
        cells, h = symbol.cells, symbol.cells.volumes.mean()
        nodes = cells.dofs[:, 0]
        count = fft.next_fast_len(len(cells), real=True) if cells.fixed.any() else len(cells)
        ends = np.unique([0, len(cells) % count] if cells.fixed.any() else []).astype(int)
        halves = np.pi * np.maximum(fft.rfftfreq(count), 0.5 / count)
        stiffness = 4 / h * np.sin(halves) ** 2
        mass = h - h * h * stiffness / 6
        operator = mass * symbol(stiffness / mass) * (1 + 1j * symbol.drift * np.cos(halves) * (halves > halves[0]))

        @lru_cache(1)
        def inverse(shift: float) -> tuple[np.ndarray, np.ndarray]:
            """Its symbol, and its answers to those loads."""
            factors = 1 / (operator + shift * mass)
            return factors, fft.irfft(factors, count)[np.subtract.outer(np.arange(count), ends)]

        def solve(x: np.ndarray, shift: float) -> np.ndarray:
            y = np.zeros_like(x)
            if cells.comm.rank == 0:
                factors, answers = inverse(shift)
                values = fft.irfft(fft.rfft(x[nodes] * ~cells.fixed[nodes], count) * factors, count)
                y[nodes] = (values - answers @ np.linalg.solve(answers[ends], values[ends]))[: len(nodes)]
            return y

        super().__init__(lambda shift: shell_matrix(cells, lambda x, transpose: solve(x, shift())))
