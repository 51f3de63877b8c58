"""The spectral fractional Laplacian M (M⁻¹K)^s, as a sum of shifted sparse solves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.core import checks
from nonlocalx.core.parallel import from_root
from nonlocalx.meshes.elements import DEGREES
from nonlocalx.operators.cells import require_space
from nonlocalx.operators.fractional import checked_tolerance
from nonlocalx.operators.nonlocal_operator import Discrete, NonlocalOperator, ShiftedInverse
from nonlocalx.operators.shell import symmetric_shell

from . import rational
from .laplacian import Laplacian

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_SAFETY = 0.1  # the share of the tolerance that the rational function may use up
_ROUGH = 1e-3  # poles that give the operator to this error give its inverse to a few percent
_IN_PRODUCT, _IN_INVERSE = 1e-10, 1e-5  # how far the sparse solves go: each product must be linear to about this


@dataclass(frozen=True)
class SpectralLaplacian(NonlocalOperator):
    """The power s of the Laplacian with homogeneous conditions: Dirichlet at the fixed unknowns, Neumann elsewhere.

    Each eigenvalue has a relative error below `tolerance`, against the power of the discrete Laplacian's.
    """

    s: float
    tolerance: float
    takes_fluxes: ClassVar[bool] = True

    @classmethod
    def checked(cls, *, s: float, tolerance: float) -> Self:
        return cls(checks.number("s", s, above=0, below=1), checked_tolerance("tolerance", tolerance))

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        solves = _Solves(V, fixed, self.s, _SAFETY * self.tolerance)
        return Discrete(solves.shell(solves.product, solves.diagonal()), self.symbol, lambda: SpectralInverse(solves))

    def symbol(self, eigenvalues: np.ndarray) -> np.ndarray:
        return eigenvalues**self.s


class _Solves:
    """With K + σM: for the poles of λ^s, and for the inverse also σ ≈ 0 and σ = ∞."""

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray, s: float, tolerance: float) -> None:
        require_space(V, "the spectral fractional Laplacian", _CELLS, DEGREES)
        self._s, self._laplacian = s, (laplacian := Laplacian(V, np.asarray(fixed, dtype=bool)))
        lowest, highest = laplacian.lowest, max(laplacian.highest, 10 * laplacian.lowest)
        self._power = from_root(laplacian.comm, lambda: rational.power(s, lowest, highest, tolerance))
        self._shifts = shifts = np.r_[laplacian.base, self._power.shifts, np.inf]
        self._samples = rational.samples(lowest, highest, 10 * len(shifts))
        self._solves, self._fitted = laplacian.solver.of(shifts), (math.nan, np.empty(0))

    def shell(self, product: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray | None) -> PETSc.Mat:
        """The matrix that has this product between the free unknowns."""
        comm, fixed = self._laplacian.comm, self._laplacian.fixed
        mat = symmetric_shell(comm, len(fixed), lambda x: np.where(fixed, x, product(x * ~fixed)), diagonal)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC if self._laplacian.has_null_space else PETSc.Mat.Option.SPD, True)
        return mat

    def product(self, x: np.ndarray) -> np.ndarray:
        laplacian, power = self._laplacian, self._power
        load = laplacian.stiffness(x)
        total = self._solves(load, np.pad(power.weights, 1), _IN_PRODUCT)
        total += power.constant * laplacian.without_null_space(x)
        return laplacian.compatible(laplacian.mass(total) + power.slope * load)

    def diagonal(self) -> np.ndarray:
        """An estimate from above, by Jensen's inequality; it is within a small factor on cells of good shape."""
        stiffness, mass = self._laplacian.diagonals
        return mass ** (1 - self._s) * stiffness**self._s

    def inverse(self, load: np.ndarray, shift: float) -> np.ndarray:
        laplacian = self._laplacian
        total = self._solves(laplacian.compatible(load), self._weights(shift), _IN_INVERSE)
        return laplacian.without_null_space(total) + laplacian.mean(load) / (shift or laplacian.lowest**self._s)

    def _weights(self, shift: float) -> np.ndarray:
        if self._fitted[0] != shift:
            points = self._samples
            terms = np.column_stack([1 / (points[:, None] + self._shifts[:-1]), np.ones(len(points))])
            self._fitted = shift, rational.relative_fit(terms, 1 / (self._power(points) + shift))
        return self._fitted[1]


class SpectralInverse(ShiftedInverse):
    """Nearly (A + shift·M)⁻¹, from the same solves as A: a new `shift` changes only their weights.

    With no shift, the constants of the null space are treated like the first eigenfunction.
    """

    def __init__(self, solves: _Solves) -> None:
        super().__init__(lambda shift: solves.shell(lambda load: solves.inverse(load, shift()), None))


def spectral_inverse(V: fem.FunctionSpace, fixed: np.ndarray, s: float) -> SpectralInverse:
    """The operator's preconditioner by itself, with fewer solves than the operator needs."""
    return SpectralInverse(_Solves(V, fixed, s, _ROUGH))
