"""A nonlocal operator as a term."""

from collections.abc import Callable, Iterator

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import greatest, norm
from nonlocalx.forms.evaluation import evaluated, sampled, scalar
from nonlocalx.forms.integrals import Integral, slope
from nonlocalx.forms.placeholders import ONLY_U, Applied
from nonlocalx.operators.exterior.data import ExteriorData
from nonlocalx.operators.fine_space import FineSpace
from nonlocalx.operators.nonlocal_operator import Discrete
from nonlocalx.solvers.linear.jacobian import Coupling, Jacobian
from nonlocalx.solvers.unknown import Unknown, components

from .base import Progress, Term
from .exact import Exact, Vector

_FADED = 1e-4  # of its greatest range so far: the least that a solution in time is taken to have


class NonlocalTerm(Term):
    """weight · A g, where g is a function of the unknowns and their rates, taken at the nodes."""

    def __init__(
        self, unknown: Unknown, applied: Applied, discrete: Callable[[], Discrete], exterior: ExteriorData | None = None
    ) -> None:
        """The operator is made last, once all that could be refused has been looked at."""
        self.unknown, self.exterior, self._comm = unknown, exterior, unknown.V.mesh.comm
        self.operator, self.row = applied.operator, applied.row
        self.operand, self.weight = scalar(applied.operand), scalar(applied.weight)
        if extract_type(self.operand, classes.FormArgument) - {unknown.w, unknown.rate}:
            raise InputError(ONLY_U)
        self.sources, self._rows = [self.weight, self.operand], np.s_[applied.row :: unknown.count]
        integrals = sorted(filter(unknown.enters, extract_type(self.weight, Integral)), key=Integral.count)
        self._weight_slopes = {each: slope(self.weight, each) for each in integrals}

        units = map(ufl.as_vector, np.eye(unknown.count).tolist()) if unknown.w.ufl_shape else [ufl.as_ufl(1.0)]
        slopes = [scalar(unknown.derivative(applied.operand, unit)) for unit in units]
        self._slopes = {column: each for column, each in enumerate(slopes) if not isinstance(each, classes.Zero)}
        is_plain = not integrals and not any(map(unknown.enters, slopes))
        self.is_linear = is_plain and self.operator.is_linear
        self._known = exterior.on(unknown.scalar_space, lambda: discrete().mat) if exterior else None
        self.discrete = discrete()
        has_energy = self.discrete.symbol is not None and self.operator.is_symmetric
        self.is_definite = is_plain and has_energy and list(self._slopes) == [applied.row]
        self.is_monotone = has_energy and self.operand is unknown.w
        self._names = [*components(unknown.w), *components(unknown.rate)]
        self._image, self._fixed = np.empty(0), np.flatnonzero(unknown.fixed)
        self._greatest = 0.0
        self._linearised_at: np.ndarray | None = None

    def _at(self, expression: Expr, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
        count = self.unknown.count
        arrays = [each[k::count] for each in (values, rates) for k in range(count)]
        return sampled(expression, dict(zip(self._names, arrays, strict=True)))

    def _in_rows(self, image: np.ndarray) -> np.ndarray:
        if self.unknown.count == 1:
            return image
        result = np.zeros(len(self.unknown.fixed))
        result[self._rows] = image
        return result

    def _nodal(self, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The operand, less its value at u = 0: outside the domain u is 0, and a constant has no image."""
        if self.operand is self.unknown.w:
            return values
        zero = np.zeros(self.unknown.count)
        return self._at(self.operand, values, rates) - self._at(self.operand, zero, zero)

    def residual(self) -> np.ndarray:
        unknown = self.unknown
        nodal = self._nodal(unknown.values, unknown.rates)
        if not self.operator.is_linear:
            before = self._nodal(unknown.base, 0 * unknown.base)
            extent = greatest(self._comm, before) + greatest(self._comm, -before)
            self.discrete.least_range = max(extent, _FADED * self._greatest) if float(unknown.frequency) else 0.0
            self._greatest = max(self._greatest, self.discrete.least_range)
        is_zero = not norm(self._comm, nodal)
        self._image = image = self._in_rows(np.zeros_like(nodal) if is_zero else self.discrete.image(nodal))
        if self._known:
            image += self._in_rows(self._known())
        image[self._fixed] = 0
        return evaluated(self.weight) * image

    def linearise(self, jacobian: Jacobian, progress: Progress) -> None:
        unknown, weight = self.unknown, evaluated(self.weight)
        if not self.operator.is_linear:
            now = self._nodal(unknown.values, unknown.rates)
            before, self._linearised_at = self._linearised_at, now
            is_first = progress.direction is None or progress.is_exact or before is None
            self.discrete.linearise(now, 0 * now if is_first else now - before)
        for column, each in self._slopes.items():
            slopes = self._at(each, unknown.values, unknown.rates)
            jacobian.couplings.append(Coupling(self.discrete, self.row, column, weight * slopes))

    def columns(self, jacobian: Jacobian) -> Iterator[tuple[Integral, np.ndarray]]:
        return ((integral, evaluated(each) * self._image) for integral, each in self._weight_slopes.items())

    def manufactured(self, exact: Exact) -> Vector:
        """The operator has no closed form, so it is applied on a much finer mesh."""
        operator, unknown = self.operator, self.unknown
        fine = FineSpace(unknown.scalar_space, unknown.fixed[self._rows])
        at_rest = ufl.replace(self.operand, dict.fromkeys((unknown.w, unknown.rate), ufl.zero(unknown.w.ufl_shape)))
        operand, weight = fine.sampler(exact.of(self.operand) - at_rest), exact.of(self.weight)
        finer = operator.finer(fine.V, fine.fixed)
        known = self.exterior.on(fine.V, lambda: finer.mat) if self.exterior else None

        def load() -> np.ndarray:
            image = finer.image(np.where(fine.fixed & (not operator.takes_values), 0.0, operand()))
            image = image + known() if known else image
            return evaluated(weight) * self._in_rows(fine.restricted(np.where(fine.fixed, 0.0, image)))

        return load
