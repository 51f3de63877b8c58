"""The operator p.v. ∫ |u(x) − u(y)|^(p−2) (u(x) − u(y)) γ(x, y) dy, over all of space or over the domain."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from nonlocalx.operators.cells import Cells, require_space
from nonlocalx.operators.nonlocal_operator import Discrete, NonlocalOperator
from nonlocalx.operators.regional import require_traces

from .function import Gamma

_ACCURACY = {1: (1, 1e-10), 2: (100, 1e-6)}  # of the rules' bounds, in tolerances; and the least that is affordable


@dataclass(frozen=True)
class TwoPointOperator(NonlocalOperator):
    """For P1 on intervals or triangles. `gamma` gives the kernel in each dimension."""

    gamma: Callable[[int], Gamma]
    p: float
    horizon: float
    tolerance: float
    is_regional: bool

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        from .kernel import PairKernel  # numba takes a third of a second to load
        from .linear import linear_operator
        from .power import PowerOperator

        require_space(V, "a two-point kernel or model.p", ("interval", "triangle"), degrees=(1,))
        cells = Cells(V, fixed if self.is_regional else None)
        factor, least = _ACCURACY[cells.dim]
        accuracy = min(max(factor * self.tolerance, least), 1e-2)
        kernel = PairKernel(
            self.gamma(cells.dim), cells, self.horizon, self.p, accuracy, reaches_out=not self.is_regional
        )
        if self.is_regional and cells.fixed.any():
            held = np.flatnonzero(cells.fixed[cells.dofs].any(axis=1))
            require_traces(float(kernel.singularity(held).min()), cells.dim, self.p)
        discrete = linear_operator(cells, kernel) if self.p == 2 else PowerOperator(cells, kernel)
        discrete.reach = kernel.horizon
        return discrete

    def bytes_needed(self, dim: int, unknowns: float, volume: float | None) -> float:
        """About the peak memory of a solve on an even mesh, as measured on intervals and discs."""
        if self.p == 2:
            return unknowns * (8000, 60_000)[dim - 1]
        from .bonds import require_few_pairs
        from .power import UNCOMPRESSED

        share = 1.0
        if self.horizon < math.inf:
            share = min((2 * self.horizon, math.pi * self.horizon**2)[dim - 1] / (volume or math.inf), 1)
        require_few_pairs(pairs := share * unknowns**2 / 2, *UNCOMPRESSED)
        return unknowns * (10_000, 80_000)[dim - 1] + 40 * pairs
