"""What the solvers need to know of a nonlocal operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import ClassVar

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.forms.assembly import multiplier, product

from .cells import Cells

NOT_IN_A_CHANNEL = (
    "domain.periodic: the integral fractional Laplacian, kernels and exterior data have no meaning if only some "
    'directions are joined; join all or none, or use definition = "spectral"'
)


class ShiftedInverse:
    """`mat` is symmetric and positive definite, and roughly (A + shift·M)⁻¹, with the mass matrix M."""

    is_exact: ClassVar[bool] = False
    """Whether it is that inverse to rounding, for every positive shift."""

    def __init__(self, make: Callable[[Callable[[], float]], PETSc.Mat]) -> None:
        """`make` builds the matrix from a function that gives the present shift."""
        self._settings = settings = SimpleNamespace(shift=0.0)  # the product reads this, and so does not own the matrix
        self.mat = make(lambda: settings.shift)

    @property
    def shift(self) -> float:
        return self._settings.shift

    @shift.setter
    def shift(self, value: float) -> None:
        self._settings.shift = value

    def solve(self, b: np.ndarray, shift: float) -> np.ndarray:
        """Set the shift, and apply `mat` to the values that this rank owns."""
        self.shift = shift
        return product(self.mat, b)


class LocalSymbol(ABC):
    """A symbol that varies from cell to cell, or is not real. Called, it gives the mean of its real part.

    Attributes:
        diagonal: The matrix's, or about that, for all unknowns.
    """

    cells: Cells
    diagonal: np.ndarray

    @abstractmethod
    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def line(self, eigenvalue: float) -> np.ndarray:
        """For each of the `cells`, the α, β and c with which −αΔ + β + c ∂ₓ is tangent to it at this eigenvalue."""


@dataclass
class Discrete:
    """An operator on a space. What `mat` gives in the rows of fixed unknowns does not matter.

    Attributes:
        symbol: If the operator is positive: a concave function such that the symmetric part of `mat` is spectrally
            equivalent to M symbol(M⁻¹K), with the mass and stiffness matrices.
        inverse: With a symbol, makes the operator's preconditioner.
        mass: The product with M on the values that this rank owns, if the operator has it without an assembly.
        local: The symbol, if it is no plain function.
        reach: If it does not feel a constant: the distance across which it joins separate pieces of the mesh.
        least_range: If it is not linear: a range of the values, beside which far smaller ones need not be resolved.
    """

    mat: PETSc.Mat
    symbol: Callable[[np.ndarray], np.ndarray] | None = None
    inverse: Callable[[], ShiftedInverse] | None = None
    mass: Callable[[np.ndarray], np.ndarray] | None = None
    local: LocalSymbol | None = None
    reach: float = 0.0
    least_range: float = 0.0

    @cached_property
    def times(self) -> Callable[[np.ndarray], np.ndarray]:
        """The product with the values that this rank owns."""
        return multiplier(self.mat)

    def image(self, values: np.ndarray) -> np.ndarray:
        """The operator applied to them. If it is not linear, `mat` is only its Jacobian."""
        return self.times(values)

    def linearise(self, values: np.ndarray, change: np.ndarray) -> None:
        """Take the Jacobian at these values, which Newton's last step has changed by so much."""

    @cached_property
    def preconditioner(self) -> ShiftedInverse:
        """What `inverse` makes."""
        assert self.inverse
        return self.inverse()


@dataclass(frozen=True)
class NonlocalOperator(ABC):
    """An operator before any space is chosen. Terms with equal operators share one matrix."""

    takes_values: ClassVar[bool] = False
    """Whether its matrix acts on the values at the boundary. If not, they must be zero."""
    takes_fluxes: ClassVar[bool] = False
    """Whether a side may have a zero flux instead."""
    is_linear: ClassVar[bool] = True
    is_symmetric: ClassVar[bool] = True
    """Whether it is so if it has a symbol."""

    @abstractmethod
    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        """The operator on a scalar space, in which these owned unknowns have given values."""

    def finer(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        """On a finer space, where it is applied to an exact solution."""
        return self.on(V, fixed)
