"""The terms of an equation, added up for Newton's method."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from nonlocalx.core.parallel import anywhere, norm
from nonlocalx.forms.assembly import SparseMatrix
from nonlocalx.forms.integrals import Integral, integrals_in

from .jacobian import Jacobian
from .linear import LinearSolver
from .local_term import LocalTerm
from .nonlocal_solver import NonlocalSolver
from .nonlocal_term import NonlocalTerm
from .scalars import Assembled, Scalar
from .term import Progress, Term
from .unknown import Unknown


class System:
    """Σ terms(w, X) = load, and X = the integrals of w.

    X is set from w wherever the residual is taken, so that its own equations have none, and a line search sees the
    true energy. In the Jacobian it is an unknown, which keeps the matrix sparse.
    """

    def __init__(
        self,
        unknown: Unknown,
        terms: Sequence[Term],
        floating: np.ndarray,
        *,
        scalars: Mapping[Integral, Scalar],
        is_forbidden: Callable[[np.ndarray], bool],
        is_monotone: bool,
        is_definite: bool,
    ) -> None:
        """`scalars` are integrals that a term computes itself. `is_definite`: none can make the Jacobian indefinite."""
        self.unknown, self.terms, self.is_monotone = unknown, terms, is_monotone
        self._is_forbidden = is_forbidden
        integrals = integrals_in([*scalars, *(source for term in terms for source in term.sources)])
        self._scalars = {each: scalars.get(each) or Assembled(each, unknown) for each in integrals}
        self._borders = [each for each in integrals if unknown.enters(each)]
        self.is_definite, self.has_integrals = is_definite, set(integrals) > set(scalars)
        self.is_linear = all(term.is_linear for term in terms)
        self.load, self.first_force = np.zeros(len(unknown.fixed)), 0.0
        self.last = self.load, self.load
        """The last w at which the residual was taken, and that residual."""

        nonlocal_terms = [term for term in terms if isinstance(term, NonlocalTerm)]
        has_symbols = any(term.discrete.symbol for term in nonlocal_terms)
        is_plain = has_symbols and is_definite and not self._borders
        sparse = None if is_plain and not any(term.is_sparse for term in terms) else self._sparse(floating)
        self.parts = parts = Jacobian(unknown, sparse, is_nonlocal=bool(nonlocal_terms), borders=len(self._borders))
        self.comm, self.jacobian = parts.comm, parts.mat
        is_symmetric = is_definite and all(term.is_symmetric for term in terms) and set(self._borders) <= set(scalars)
        self.solver: LinearSolver | NonlocalSolver
        if has_symbols:
            has_gradients = any(isinstance(term, LocalTerm) and term.has_gradients for term in terms)
            self.solver = NonlocalSolver(parts, unknown, has_gradients=has_gradients, symmetric=is_symmetric)
        else:
            assert sparse
            self.solver = LinearSolver(sparse.mat, unknown.V, unknown.fixed, symmetric=is_symmetric)

    def _sparse(self, floating: np.ndarray) -> SparseMatrix:
        patterns = [term.derivative for term in self.terms if isinstance(term, LocalTerm) and term.derivative]
        return SparseMatrix(self.unknown.mass_form, self.unknown.fixed, floating, patterns)

    @property
    def is_convex(self) -> bool:
        return all(term.is_convex for term in self.terms)

    def move_to(self, w: np.ndarray) -> None:
        self.unknown.assign(w)
        for integral, scalar in self._scalars.items():
            integral.value = scalar.value()

    def residual(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        if self._is_forbidden(w):
            return np.full_like(w, np.inf), np.inf
        self.move_to(w)
        r, size = -self.load, norm(self.comm, self.load)
        for term in self.terms:
            part = term.residual()
            r, size = r + part, size + norm(self.comm, part)
        r[self.unknown.fixed] = 0
        self.last = w, r
        return r, size

    def linearise(self, progress: Progress) -> None:
        parts = self.parts
        parts.clear()
        for term in self.terms:
            term.linearise(parts, progress)
        parts.finish()
        if self._borders:
            rows: dict[Integral, np.ndarray] = {}
            columns = {each: np.zeros(len(self.load)) for each in self._borders}
            for each in self._borders:
                rows[each] = self._scalars[each].row(rows)
            for term in () if progress.is_rough else self.terms:
                for each, column in term.columns(parts):
                    columns[each] += column
            B, C = (np.nan_to_num(list(each.values()), posinf=0, neginf=0) for each in (columns, rows))
            parts.set_borders(B, C)

    def scales(self) -> np.ndarray:
        return self.parts.scales()

    def solve_linear(self, r: np.ndarray, tolerance: float, is_step: bool = True) -> np.ndarray | None:
        """The field's part of J⁻¹ (r, 0)."""
        if anywhere(
            self.comm,
            not all(np.isfinite(weight * part.scales[~self.unknown.fixed]).all() for weight, part in self.parts.parts),
        ):
            return None
        step = self.solver.solve(self.parts.schur, r, tolerance)
        if is_step and step is not None:
            for term in self.terms:
                term.stepped(step)
        return step
