"""The operator p.v. ∫ (u(x) − u(y)) γ(|x − y|) dy for any radial kernel γ, with or without a horizon."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.core.errors import InputError
from nonlocalx.operators.cells import Cells, require_space
from nonlocalx.operators.fractional import FractionalLaplacian
from nonlocalx.operators.nonlocal_operator import Discrete, NonlocalOperator
from nonlocalx.operators.part import cells_of

from .profile import Profile
from .symbol import exact_symbol, smooth_symbol

if TYPE_CHECKING:
    from nonlocalx.operators.hmatrix.h2 import H2Matrix
    from nonlocalx.operators.inverses.radial import Symbol
    from nonlocalx.operators.quadrature.power_kernel import GradientKernel


@dataclass(frozen=True)
class RadialOperator(NonlocalOperator):
    """For P1 functions that vanish outside a mesh of intervals or triangles.

    Attributes:
        gamma: γ, from an array of distances. If None, that of the fractional Laplacian of order `s`.
        horizon: The distance at which γ is cut off, or infinity.
        tolerance: As for `fractional_laplacian`.
    """

    gamma: Callable[[np.ndarray], np.ndarray] | None
    s: float | None
    horizon: float
    tolerance: float

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        from nonlocalx.operators.inverses.radial import SymbolInverse

        cells = _cells(V)
        symbol = self.smooth_symbol(cells.dim)
        return Discrete(self.matrix(cells), symbol, lambda: SymbolInverse(V, symbol))

    def matrix(self, cells: Cells, *, dense: bool | None = None) -> PETSc.Mat:
        """`dense` is as for `fractional_laplacian`."""
        from .matrix import radial_matrix  # numba takes a third of a second to load

        A = radial_matrix(cells, self._profile(cells.dim), self.tolerance, dense)
        A.setOption(PETSc.Mat.Option.SPD, True)
        return A

    def smooth_symbol(self, dim: int) -> "Symbol":
        return partial(smooth_symbol, self._profile(dim))

    def singularity(self, dim: int) -> float:
        """The α with which γ grows as r^−α."""
        return -self._profile(dim).gamma.power(0)

    def compressed(self, cells: Cells) -> tuple["H2Matrix", "GradientKernel"]:
        """The gradient form between the cells, and its kernel."""
        from .kernel import RadialKernel
        from .matrix import compressed

        kernel = RadialKernel(self._profile(cells.dim), cells.diameter)
        return compressed(cells, kernel, self.tolerance), kernel

    def gradient_kernel(self, dim: int, length: float = math.inf) -> "GradientKernel":
        """For distances up to `length`. It keeps more digits if that is given and the horizon is far greater."""
        from .kernel import RadialKernel

        return RadialKernel(self._profile(dim), length)

    def weights(self, distances: np.ndarray, dim: int) -> np.ndarray:
        """γ, and zero beyond the horizon."""
        reach = self._profile(dim).horizon
        return np.where(distances < reach, self._uncut(dim)(np.minimum(distances, reach)), 0.0)

    def symbol_in(self, dim: int) -> "Symbol":
        """From |ξ|² to ∫ (1 − cos ξ·z) γ(|z|) dz."""
        return partial(exact_symbol, self._profile(dim))

    def check(self, dim: int, length: float) -> None:
        """Refuse a kernel that defines no operator. It is examined at all scales, whatever the domain's `length`."""
        self._profile(dim)

    def bytes_needed(self, dim: int, unknowns: float, volume: float) -> float:
        """About the peak memory of a solve on an even mesh."""
        if dim != 2:
            return 2500.0 * unknowns
        from .matrix import bytes_per_unknown

        return unknowns * bytes_per_unknown(self._profile(dim), unknowns, volume, self.tolerance)

    def _uncut(self, dim: int) -> Callable[[np.ndarray], np.ndarray]:
        if self.gamma is not None:
            return self.gamma
        assert self.s is not None
        return partial(FractionalLaplacian(self.s, self.tolerance).weights, dim=dim)

    @cached_property
    def _profiles(self) -> dict[int, Profile]:
        return {}

    def _profile(self, dim: int) -> Profile:
        if dim not in self._profiles:
            self._profiles[dim] = Profile(self._uncut(dim), self.horizon, dim)
        return self._profiles[dim]


def _cells(V: fem.FunctionSpace) -> Cells:
    if V.mesh.topology.dim == 3:
        raise InputError("model.kernel and model.horizon need a periodic box in 3D; or give model.s alone")
    require_space(V, "an operator with model.kernel or model.horizon", ("interval", "triangle"), degrees=(1,))
    return cells_of(V)
