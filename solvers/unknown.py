"""The state that the terms of an equation share."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from nonlocalx.core.parallel import greatest, total
from nonlocalx.forms import terms
from nonlocalx.forms.assembly import assembled, diagonal, multiplier, owned
from nonlocalx.forms.compiler import compiled_form
from nonlocalx.forms.convolutions import convolutions_in
from nonlocalx.forms.integrals import integrals_in

_DISTURBANCE = 1e-8


def components(expression: Expr) -> list[Expr]:
    """One for each unknown."""
    return list(expression) if expression.ufl_shape else [expression]


class _Function(fem.Function):
    def evaluate(self, *_: object, **__: object) -> float:
        """Taken for a plain number, as by math.exp, it has no value. UFL's own attempt at one would never end."""
        return math.nan


class Unknown:
    """A stage's solution `w`, and its `rate` = frequency · (w − base), as functions for forms and as arrays.

    With several unknowns, V is a blocked space over `scalar_space`, and the arrays interleave them.

    Attributes:
        values, rates: The arrays of w and of its rate, with an entry for each unknown that this rank owns.
        fixed: Which of those entries have a Dirichlet condition.
        v, dx, t: The test function, the measure of the cells, and the time, for forms.
        strength: Multiplies the reaction and the convection. It is 1, except while a steady solution is sought.
    """

    def __init__(self, V: fem.FunctionSpace, scalar_space: fem.FunctionSpace, fixed: np.ndarray, t: Expr) -> None:
        self.V, self.scalar_space, self.fixed, self.count = V, scalar_space, fixed, V.dofmap.index_map_bs
        self.w, self.rate, self.frequency = _Function(V), _Function(V), fem.Constant(V.mesh, 0.0)
        self.frozen = fem.Function(V, self.w.x)
        """Has the value of w, but is not differentiated."""
        self.v, self.dx, self.t = ufl.TestFunction(V), terms.cells_measure(V), t
        self.strength = fem.Constant(V.mesh, 1.0)
        self._w, self._rate, self._frequency = owned(self.w), owned(self.rate), self.frequency.value
        self._shared = [self.w, self.rate] if V.mesh.comm.size > 1 else []
        self.values = self.base = self.rates = np.zeros(len(fixed))

    def assign(self, values: np.ndarray) -> None:
        self.values, self.rates = values, values - self.base
        self.rates *= self._frequency
        self._w[:], self._rate[:] = values, self.rates
        for function in self._shared:
            function.x.scatter_forward()

    def disturbance(self) -> float:
        """A change in w that is small, but far above its rounding."""
        return _DISTURBANCE * (greatest(self.V.mesh.comm, np.nan_to_num(abs(self.values))) or 1.0)

    def derivative[T: (Expr, ufl.Form)](self, source: T, direction: Expr) -> T:
        """With respect to w, on which the rate depends too."""
        derivative = ufl.derivative(source, self.w, direction)
        if self.rate in extract_type(source, fem.Function):
            derivative += self.frequency * ufl.derivative(source, self.rate, direction)
        return expand_derivatives(derivative)

    def is_in(self, source: Expr | ufl.Form, function: fem.Function, k: int) -> bool:
        """Whether the source depends on the k-th component of w or of its rate, if only through a convolution."""
        if any(self.is_in(each.operand, function, k) for each in convolutions_in([source])):
            return True
        slope = expand_derivatives(
            ufl.derivative(source, components(function)[k], components(ufl.TrialFunction(self.V))[k])
        )
        return not (slope.empty() if isinstance(slope, ufl.Form) else isinstance(slope, ufl.classes.Zero))

    def enters(self, source: Expr | ufl.Form) -> bool:
        """Whether the source depends on the state, if only through an integral or a convolution."""
        sources = [source, *(each.integrand for each in integrals_in([source]))]
        sources += [each.operand for each in convolutions_in(sources)]
        return any(extract_type(each, fem.Function) & {self.w, self.rate, self.frozen} for each in sources)

    @cached_property
    def mass_form(self) -> fem.Form:
        return compiled_form(terms.mass(self.V), self.V.mesh)

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The mass matrix."""
        return assembled(self.mass_form, self.V)

    @cached_property
    def weighted(self) -> Callable[[np.ndarray], np.ndarray]:
        """The product with the mass matrix. An operator that has it without an assembly sets its own."""
        return multiplier(self.mass)

    @cached_property
    def masses(self) -> np.ndarray:
        """The integral of each basis function."""
        return self.weighted(np.ones(len(self.fixed)))

    @cached_property
    def node_masses(self) -> np.ndarray:
        """About the mass matrix's diagonal, without that matrix if it has not been needed."""
        volume = self.volume
        if "mass" not in vars(self):  # then the grid is uniform
            return np.full(len(self.fixed), volume / self.V.dofmap.index_map.size_global / 2)
        return diagonal(self.mass)

    @cached_property
    def volume(self) -> float:
        return total(self.V.mesh.comm, self.masses.sum()) / self.count
