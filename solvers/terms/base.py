"""What a term is: a residual, and a part of the Jacobian."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.forms.integrals import Integral
from nonlocalx.solvers.linear.jacobian import Jacobian

from .exact import Exact, Vector


@dataclass(frozen=True)
class Progress:
    """How Newton's method is doing, for terms that adapt their Jacobian to it.

    Attributes:
        direction: The last Newton step, which is subtracted, before any line search; None in the first iteration.
        is_fast: The last iteration did so well that its Jacobian would probably serve again.
        remaining: The residual of the equations that are not yet solved, relative to the size of the terms.
        is_rough: Only a first guess is wanted, so whatever might make the Jacobian indefinite is left out.
        is_exact: The true derivative is wanted, even where it would lead Newton's method astray.
    """

    direction: np.ndarray | None = None
    is_fast: bool = False
    remaining: float = 0.0
    is_rough: bool = False
    is_exact: bool = False


class Term(ABC):
    """One summand on the left-hand side of an equation, tested with each basis function.

    A subclass defines `residual` and `linearise`, and reads the present state from the `Unknown` that it was made
    with. A vector is a numpy array with an entry for each unknown that this rank owns.

    Attributes:
        sources: The UFL in which its integrals, its convolutions and its dependence on time are to be found.
        form: Its residual as UFL, if it has that. The derivative by a convolution is taken from it.
        is_linear: Whether its Jacobian is independent of the state. A nonlinear term must clear this.
        is_sparse: Whether it adds entries through `Jacobian.add`.
        is_definite: Whether its Jacobian is always symmetric and positive semidefinite. If all are, CG is used.
        is_monotone: Whether it is about the gradient of an energy. If all are, the line search follows that energy.
        is_convex: Whether its last Jacobian showed no sign of being indefinite.
        is_degenerate: Whether its stiffness depends on the gradient, so that a plateau may move very slowly.
        follows_rate: Whether its stiffness depends on the rate, so that a stage must start from the last one's rate.
        may_grow: Whether it can feed the solution, which may then blow up or have several steady states.
    """

    sources: Sequence[Expr | ufl.Form] = ()
    form: ufl.Form | None = None
    is_linear = is_monotone = is_convex = True
    is_sparse = is_definite = is_degenerate = follows_rate = may_grow = False

    @abstractmethod
    def residual(self) -> np.ndarray:
        """The term at the present state."""

    @abstractmethod
    def linearise(self, jacobian: Jacobian, progress: Progress) -> None:
        """Add the derivative at the state of the last residual, with the integrals and convolutions held fixed."""

    def columns(self, jacobian: Jacobian) -> Iterator[tuple[Integral, np.ndarray]]:
        """The derivative with respect to each integral. The rest of the Jacobian is ready by now."""
        return iter(())

    def manufactured(self, exact: Exact) -> Vector:
        """A function that gives the term at the exact solution, for `source = "manufactured"`."""
        raise InputError(f"model.source: {type(self).__name__} has no method `manufactured`; give the source yourself")

    def flux(self, u: Expr, rate: Expr) -> Expr | None:
        """For a diffusion −div F, that F as a function of u and u_t. A Neumann condition gives its outward part."""
        return None

    def natural_gradient(self, u: Expr) -> Expr | None:
        """What the energy norm integrates the square of, if this term makes that something other than ∇u."""
        return None

    def trusted(self, w: np.ndarray, step: np.ndarray) -> float:
        """The part of Newton's step from w that is safe. If it is under 1, it is taken without a line search."""
        return 1.0

    def start(self) -> None:  # noqa: B027
        """Take note of the present state as the initial one."""

    def check(self) -> None:  # noqa: B027
        """Raise an error if the term makes no sense in the present state. It is asked after every stage."""
