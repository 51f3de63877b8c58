"""The terms of an equation, added up for Newton's method."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl

from nonlocalx.core.errors import InputError
from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import anywhere, norm
from nonlocalx.forms.assembly import SparseMatrix
from nonlocalx.forms.integrals import Integral, integrals_in
from nonlocalx.solvers.linear.complementarity import Complementarity
from nonlocalx.solvers.linear.jacobian import Jacobian, Restrained
from nonlocalx.solvers.linear.null_space import NullSpace
from nonlocalx.solvers.linear.solver import LinearSolver
from nonlocalx.solvers.unknown import Unknown

from .base import Progress, Term
from .bounds import Bounds
from .convolutions import Convolved
from .integrals import Assembled, Functional
from .local import LocalTerm
from .operator import NonlocalTerm
from .singularities import Singularities


class System:
    """Σ terms(w, X) = load, and X = the integrals of w.

    X is set from w wherever the residual is taken, so that its own equations have none, and a line search sees the
    true energy. In the Jacobian it is an unknown, which keeps the matrix sparse. Convolutions are set from w
    likewise, and add products without a matrix to the Jacobian.

    Attributes:
        last: The last w at which the residual was taken.
        has_integrals: Whether there are any besides those that a term computes itself.
        has_chains: Whether the Jacobian passes through any convolution.
    """

    def __init__(
        self,
        unknown: Unknown,
        terms: Sequence[Term],
        null_space: NullSpace,
        singularities: Singularities,
        bounds: Bounds | None,
        convolved: Sequence[Convolved] = (),
    ) -> None:
        self.bounds, self._floating = bounds, null_space.support
        self.unknown, self.terms, self.null_space, self.singularities = unknown, terms, null_space, singularities
        self.comm, self._fixed = petsc_comm(unknown.V.mesh.comm), np.flatnonzero(unknown.fixed)
        self.load = self.last = np.zeros(len(unknown.fixed))
        self.local = [term for term in terms if isinstance(term, LocalTerm)]
        self.operators = [term for term in terms if isinstance(term, NonlocalTerm)]
        self._checked = [term for term in terms if type(term).check is not Term.check]

        own = {term.integral: term for term in terms if isinstance(term, Functional)}
        integrals = integrals_in([*own, *(source for term in terms for source in term.sources)])
        self._functionals = {each: own.get(each) or Assembled(each, unknown) for each in integrals}
        self._borders = [each for each in integrals if unknown.enters(each)]
        self.has_integrals = len(integrals) > len(own)

        self.convolved, forms = convolved, [term.form for term in terms if isinstance(term.form, ufl.Form)]
        self._slopes = {each: slopes for each in convolved if (slopes := each.slopes(unknown, forms))}
        self.has_chains = bool(self._slopes)

        self.is_linear = all(term.is_linear for term in terms) and not self._is_nonlinear_in_convolutions()
        self.is_monotone = all(term.is_monotone for term in terms) and not self.has_chains
        self.may_grow = any(term.may_grow for term in terms)
        self.is_definite = all(t.is_definite for t in terms) and not self.may_grow and set(self._borders) <= set(own)
        self.is_definite &= not self.has_chains
        self._has_gradients = any(term.has_gradients for term in self.local)

    def _is_nonlinear_in_convolutions(self) -> bool:
        """A jump has no slope, and is not linear either."""
        return any(
            self.unknown.enters(each.convolution)
            and (each not in self._slopes or any(map(self.unknown.enters, self._slopes[each])))
            for each in self.convolved
        )

    @cached_property
    def linear(self) -> LinearSolver:
        """The Jacobian and its solver. A definite sum of a fractional operator and mass needs no sparse matrix."""
        return LinearSolver(self.new_jacobian(), has_gradients=self._has_gradients, definite=self.is_definite)

    def new_jacobian(self) -> Jacobian:
        unknown, sparse = self.unknown, None
        if not (self.operators and self.is_definite) or any(term.is_sparse for term in self.terms) or self.bounds:
            sparse = self._sparse()
        chains = [each.chain(unknown, *slopes) for each, slopes in self._slopes.items()]
        return Jacobian(unknown, sparse, [term.discrete for term in self.operators], len(self._borders), chains)

    def _sparse(self) -> SparseMatrix:
        patterns = [term.derivative for term in self.local if term.derivative]
        return SparseMatrix(self.unknown.mass_form, self.unknown.fixed, self._floating, patterns)

    @cached_property
    def complementarity(self) -> Complementarity:
        restrained = Restrained(self.linear.jacobian, self._sparse(), len(self._borders))
        linear = LinearSolver(restrained, has_gradients=self._has_gradients, definite=self.is_definite)
        return Complementarity(self.linear.jacobian, linear, self.null_space)

    def clipped(self, w: np.ndarray) -> np.ndarray:
        return self.bounds.clipped(w) if self.bounds else w

    def unmet(self, w: np.ndarray, r: np.ndarray) -> np.ndarray:
        """The residual r at w, less what the bounds bear."""
        if not self.bounds or not norm(self.comm, r) < np.inf:
            return r
        return self.complementarity.unmet(r, w - self.bounds.high, w - self.bounds.low)

    def correction(self, w: np.ndarray, r: np.ndarray, tolerance: float) -> np.ndarray | None:
        """What Newton's method takes from w, by the present Jacobian and within the bounds."""
        if not self.bounds:
            return self.linear.solve(r, tolerance)
        return self.complementarity.step(r, w - self.bounds.high, w - self.bounds.low, tolerance)

    @cached_property
    def matrix_free(self) -> LinearSolver | None:
        """A rougher one without assembly, if there is one: beside an operator, a reaction counts by its mean slope."""
        if not self.local or self.local != [term for term in self.terms if term.is_sparse]:
            return None
        if [term.is_definite for term in self.operators] != [True] or self.unknown.count > 1:
            return None
        if self._has_gradients or self._borders or self.bounds or self.has_chains:
            return None
        jacobian = Jacobian(self.unknown, None, [self.operators[0].discrete])
        return LinearSolver(jacobian, has_gradients=False, definite=False)

    @property
    def linear_iterations(self) -> int:
        own = sum(each.iterations for each in vars(self).values() if isinstance(each, LinearSolver))
        return own + (self.complementarity.linear.iterations if "complementarity" in vars(self) else 0)

    @property
    def is_convex(self) -> bool:
        return all(term.is_convex for term in self.terms)

    def require_only(self, *kinds: type[Term]) -> None:
        """For a solver that knows each term, and would overlook any other."""
        for term in self.terms:
            if not isinstance(term, kinds):
                raise InputError(f"the term {type(term).__name__} has no place in this eigenvalue problem; remove it")

    def move_to(self, w: np.ndarray) -> None:
        self.unknown.assign(w)
        for each in self.convolved:
            each.update()
        for integral, functional in self._functionals.items():
            integral.value = functional.value()

    def start(self, u: np.ndarray) -> None:
        """Tell the terms of the initial state."""
        self.singularities.start(u)
        with np.errstate(all="ignore"):
            self.move_to(u)
        for term in self.terms:
            term.start()

    def check(self, w: np.ndarray) -> None:
        """Let the terms object to this state."""
        for term in self._checked:
            self.move_to(w)
            term.check()

    def residual(self, w: np.ndarray) -> np.ndarray:
        return self._summed(w)[0]

    def residual_and_size(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        """The size is that of the terms which must cancel in the residual."""
        r, parts = self._summed(w)
        return r, sum(norm(self.comm, part) for part in parts)

    def _summed(self, w: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        if self.singularities.is_beyond_pole(w):
            return (r := np.full_like(w, np.inf)), [r]
        self.move_to(w)
        r, parts, self.last = -self.load, [term.residual() for term in self.terms], w
        for part in parts:
            r += part
        r[self._fixed] = 0
        return r, [self.load, *parts]

    def linearise(self, jacobian: Jacobian, progress: Progress) -> None:
        """Update a Jacobian to the state of the last residual.

        A slope may be infinite or undefined just where u, its rate or its gradient is zero, as that of u |u|^½ is; or
        all of an equation's may vanish there. They are then taken at a state nearby, in which nothing is zero.
        """
        self._add_up(jacobian, progress)
        if self.is_linear or (jacobian.is_finite and not anywhere(self.comm, not jacobian.scales.all())):
            return
        w = self.unknown.values
        self.residual(w + self.unknown.disturbance() * np.random.default_rng(self.comm.rank).uniform(1, 2, len(w)))
        self._add_up(jacobian, replace(progress, is_fast=False))
        self.residual(w)

    def _add_up(self, jacobian: Jacobian, progress: Progress) -> None:
        jacobian.clear()
        for term in self.terms:
            term.linearise(jacobian, progress)
        if not progress.is_rough:
            jacobian.add_chains()
        jacobian.finish()
        if self._borders:
            rows: dict[Integral, np.ndarray] = {}
            columns = {each: np.zeros(len(self.load)) for each in self._borders}
            for each in self._borders:
                rows[each] = self._functionals[each].row(rows)
            for term in () if progress.is_rough else self.terms:
                for each, column in term.columns(jacobian):
                    columns[each] += column
            jacobian.set_borders(np.array(list(columns.values())), np.array(list(rows.values())))
