"""An equation is a sum of terms. Each gives its residual, and its part of the Jacobian."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl.core.expr import Expr

from nonlocalx.forms.integrals import Integral

if TYPE_CHECKING:
    from .exact import Exact
    from .jacobian import Jacobian

type Vector = Callable[[], np.ndarray]
"""A vector at the present time."""


@dataclass(frozen=True)
class Progress:
    """How Newton's method is doing, for terms that adapt their Jacobian to it."""

    iteration: int = 0
    is_fast: bool = False
    """The last iteration did so well that its Jacobian would probably serve again."""
    remaining: float = 0.0
    """The residual of the equations that are not yet solved, relative to the size of the terms."""
    is_rough: bool = False
    """Only a first guess is wanted, so whatever might make the Jacobian indefinite is left out."""


class Term(ABC):
    """A term reads the present state from the `Unknown` that it was made with. Vectors hold the owned unknowns."""

    sources: Sequence[Expr | ufl.Form] = ()
    """The UFL in which its integrals and its dependence on time are to be found."""
    is_linear = True
    is_symmetric = True
    is_convex = True
    """Whether the last Jacobian showed no sign of being indefinite."""
    is_sparse = False
    """Whether it adds entries to the sparse matrix."""

    @abstractmethod
    def residual(self) -> np.ndarray: ...

    @abstractmethod
    def linearise(self, jacobian: "Jacobian", progress: Progress) -> None:
        """Add the derivative at the state of the last residual, with the integrals held fixed."""

    @abstractmethod
    def manufactured(self, exact: "Exact") -> Vector:
        """The term at the exact solution."""

    def columns(self, jacobian: "Jacobian") -> Iterator[tuple[Integral, np.ndarray]]:
        """The derivative with respect to each integral. The rest of the Jacobian is ready by now."""
        return iter(())

    def stepped(self, step: np.ndarray) -> None:  # noqa: B027
        """Take note of the step that Newton's method has found, which it will subtract."""
