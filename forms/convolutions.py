"""Convolutions over the domain, as functions inside UFL."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError


@dataclass(frozen=True)
class Kernel:
    """Those of the same `identity` are equal.

    Attributes:
        key: The setting that messages name.
        function: Of an array of offsets, with a row for each axis.
    """

    identity: Hashable
    key: str = field(compare=False)
    function: Callable[[np.ndarray], Any] = field(compare=False)

    def at(self, offsets: np.ndarray) -> np.ndarray:
        """A value for each column."""
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(offsets)).astype(float, casting="same_kind", copy=False)
            return np.broadcast_to(values, (1, offsets.shape[1]))[0]
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"{self.key}: the kernel of convolution failed ({error}); it gets a numpy array x with the offsets' "
                "components x[0], x[1], …, and must give a real number for each offset"
            ) from error


class Convolution(fem.Function):
    """A function that stands for kernel ∗ operand. The system that meets it keeps its values up to date."""

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel, operand: Expr) -> None:
        if operand.ufl_shape:
            raise InputError(f"{kernel.key}: convolution takes a scalar; with several unknowns, give one such as u[0]")
        super().__init__(V)
        self.kernel, self.operand = kernel, operand


class Unplaced(ufl.Coefficient):
    """A convolution as a user wrote it, before the problem's space is known."""

    kernel: Any
    operand: Expr

    @classmethod
    def of(cls, domain: ufl.Mesh, kernel: Any, operand: Expr) -> "Unplaced":
        self = cls(ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", domain.ufl_cell().cellname, 1)))
        self.kernel, self.operand = kernel, operand
        return self

    def __mul__(self, other: Any) -> Expr:
        if isinstance(other, ufl.Form):
            raise InputError(
                "a convolution varies in space, and a form or a nonlocal term can be multiplied only by what is "
                "constant there; put it inside an integrand, or use terms.integral"
            )
        return super().__mul__(other)


def convolutions_in(sources: Iterable[Expr | ufl.Form]) -> list[Convolution]:
    """All that these hold, in the same order on every rank."""
    return sorted({each for source in sources for each in extract_type(source, Convolution)}, key=Convolution.count)
