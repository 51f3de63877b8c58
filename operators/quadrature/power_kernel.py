"""The power-law kernels, and their integrals between groups of cells."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nonlocalx.operators.cells import Cells, thinness

from .intervals import interval_blocks, singular_weights
from .tetrahedra import tetrahedron_blocks
from .triangles import triangle_blocks


class GradientKernel(Protocol):
    """The k of an operator ∬ k(x − y) ∇u(y)·∇v(x). Near zero it behaves as |z|^β, and beyond `horizon` it is zero."""

    @property
    def beta(self) -> float: ...

    @property
    def causal(self) -> bool: ...

    @property
    def horizon(self) -> float: ...

    def __call__(self, distance: np.ndarray) -> np.ndarray: ...

    def blocks(
        self, cells: Cells, members: np.ndarray, starts: np.ndarray, pairs: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """See `PowerKernel.blocks`."""


def power_kernel(s: float, dim: int) -> "PowerKernel":
    """That of the fractional Laplacian."""
    factor = -2 * math.gamma(dim / 2 + s) / (4 ** (1 - s) * math.pi ** (dim / 2) * math.gamma(1 - s))
    return PowerKernel(factor, 2 - 2 * s - dim, logarithmic=dim == 1 and abs(s - 0.5) < 0.04)


@dataclass(frozen=True)
class PowerKernel:
    """k(z) = factor · |z|^β / β; if `causal`, for z > 0 only.

    A gradient has mean zero, so a constant added to a symmetric kernel changes nothing. In 1D and near β = 0 we use
    (|z|^β − 1) / β, which passes smoothly through the logarithm.
    """

    factor: float
    beta: float
    causal: bool = False
    logarithmic: bool = False
    horizon: float = math.inf

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        if not self.logarithmic:
            return self.factor / self.beta * distance**self.beta
        logs = np.log(distance)
        if self.beta == 0:
            return self.factor * logs
        return self.factor * (np.expm1(self.beta * logs) / self.beta)

    def blocks(
        self, cells: Cells, members: np.ndarray, starts: np.ndarray, pairs: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """∬ k(x − y) ψ(x) ψ'(y) between the modes of the cells of two groups, for each of `pairs`, block after block.

        Group g has the cells `members[starts[g]:starts[g + 1]]`.
        """
        corners, starts, pairs = cells.corners[members], starts.astype(np.int64), np.ascontiguousarray(pairs, np.int64)
        out = np.empty(np.diff(starts)[pairs].prod(axis=1).sum() * cells.modes**2)
        if cells.dim == 1:
            ends = np.ascontiguousarray(corners[:, :, 0])
            shape = (self.beta, self.logarithmic, not self.causal, singular_weights(self.beta, cells.modes))
            interval_blocks(ends, starts, pairs, cells.modes, *shape, tolerance, out)
            out *= self.factor
        elif cells.dim == 3:
            tetrahedron_blocks(cells, members, starts, pairs, self.factor, self.beta, tolerance, out)
        else:
            # Across a thin hat the gradients cancel, and leave (height / length)^(1+β) of these integrals.
            heights = cells.heights[members] / thinness(cells, members) ** (max(1 + self.beta, 0) / 2)
            triangle_blocks(
                corners, cells.edges[members], heights, starts, pairs, self.factor, self.beta, tolerance, out
            )
        return out
