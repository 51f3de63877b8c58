"""Any UFL form as a term."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from nonlocalx.core.parallel import anywhere, total
from nonlocalx.forms.assembly import VectorForm
from nonlocalx.forms.compiler import compiled_form
from nonlocalx.forms.convolutions import convolutions_in
from nonlocalx.forms.integrals import Integral, slope
from nonlocalx.solvers.linear.jacobian import Jacobian, Part, is_same
from nonlocalx.solvers.unknown import Unknown

from .base import Progress, Term
from .exact import Exact, Vector


class LocalTerm(Term):
    """A form in the unknown's `w` and `rate`, tested with its `v`. UFL derives the Jacobian."""

    form: ufl.Form
    is_sparse, is_monotone = True, False

    def __init__(self, unknown: Unknown, form: ufl.Form) -> None:
        self.unknown, self.form, self.sources, V = unknown, form, [form], unknown.V
        self._residual, self._value = VectorForm(form, V), np.empty(0)
        self._derivative = derivative = unknown.derivative(form, ufl.TrialFunction(V))
        self.has_gradients = bool(extract_type(derivative, ufl.classes.Grad))

        integrals = sorted(filter(unknown.enters, extract_type(form, Integral)), key=Integral.count)
        slopes = {each: slope(form, each) for each in integrals}
        self._columns = {each: VectorForm(found, V) for each, found in slopes.items() if not found.empty()}
        self.is_linear = not (integrals or unknown.enters(derivative) or convolutions_in([derivative]))
        # The entries are kept while these stay the same: always if the term is linear, and else while they serve.
        self._constants = [each for each in derivative.constants() if self.is_linear or each is unknown.frequency]
        self._assembled_for: list[float] = []
        self._part: Part | None = None
        self._slope, self._has_rate = 0.0, any(each is unknown.frequency for each in self._constants)

    @cached_property
    def derivative(self) -> fem.Form | None:
        return None if self._derivative.empty() else compiled_form(self._derivative, self.unknown.V.mesh)

    def residual(self) -> np.ndarray:
        self._value = self._residual()
        return self._value

    def _mean_slope(self) -> float:
        """The multiple of the mass matrix that answers a constant change as this term does."""
        unknown, values, shift = self.unknown, self.unknown.values, self.unknown.disturbance()
        unknown.assign(values + shift)
        answer = total(unknown.V.mesh.comm, (self._residual() - self._value).sum())
        unknown.assign(values)
        return answer / shift / unknown.volume

    def linearise(self, jacobian: Jacobian, progress: Progress) -> None:
        if jacobian.sparse is None:
            if self._has_rate or not progress.is_fast:
                self._slope = self._mean_slope()
            jacobian.inertia += self._slope
            return
        if self.derivative is None:
            return
        constants = [number for each in self._constants for number in each.value.flat]
        is_kept = (self.is_linear or progress.is_fast) and is_same(constants, self._assembled_for)
        if self._part is None or not is_kept:
            self._part, self._assembled_for = jacobian.assembled(self.derivative), constants
            self.is_convex = not anywhere(jacobian.comm, (self._part.diagonal[~self.unknown.fixed] < 0).any())
        if self.is_convex or not progress.is_rough:
            jacobian.add(1.0, self._part)

    def columns(self, jacobian: Jacobian) -> Iterator[tuple[Integral, np.ndarray]]:
        return ((integral, column()) for integral, column in self._columns.items())

    def manufactured(self, exact: Exact) -> Vector:
        form = exact.of(self.form)
        return (lambda: np.zeros(len(self.unknown.fixed))) if form.empty() else VectorForm(form, self.unknown.V)
