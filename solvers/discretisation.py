"""An equation on a space: R(t, u, u_t) = load(t). Time schemes see it only through `solve_stage`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import greatest, notice
from nonlocalx.forms import terms
from nonlocalx.forms.assembly import NodalValues, VectorForm, assembled, require_finite
from nonlocalx.forms.coefficients import Sampled, evaluated, expanded, in_space, separated
from nonlocalx.forms.ends import nodal_values

from .balance import Balance
from .boundary import Boundary
from .equation import Equation

type Vector = Callable[[], np.ndarray]
"""A vector at the present time."""


@dataclass
class Stage:
    """Find w with R(t, w, (w − base) / gamma) = load(t) and these boundary values. A steady state has gamma = ∞."""

    t: float
    base: np.ndarray
    gamma: float
    boundary: np.ndarray


class Discretisation[E: Equation](ABC):
    """The space, the data and the counters. Vectors are arrays of the unknowns that this rank owns."""

    def __init__(self, equation: E, V: fem.FunctionSpace) -> None:
        self.equation, self.V, self.mesh, self.comm = equation, V, V.mesh, petsc_comm(V.mesh.comm)
        self.newton_iterations = self.linear_iterations = 0
        self.modes: list[np.ndarray] = []
        """Of an eigenvalue problem."""
        self.accuracy = math.inf
        """The relative error above which the solver's own would disturb the choice of steps."""
        self.clock = fem.Constant(V.mesh, 0.0)
        self.t = ufl.variable(self.clock)
        self.v, self.dx = ufl.TestFunction(V), terms.cells_measure(V)
        self.exact = None if equation.exact is None else in_space("model.exact", equation.exact, V, self.t)
        self.boundary = Boundary(equation.boundary or {}, V, self.t, self.exact)
        self.fixed = self.boundary.fixed

    @abstractmethod
    def solve_stage(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        """The stage's solution, from a guess that has its boundary values; or else a `SolveError`."""

    def manufactured(self, exact: Expr, rate: Expr) -> Vector:
        """R at the exact solution, in weak form."""
        raise NotImplementedError

    def flux(self, exact: Expr, rate: Expr) -> Expr:
        """The vector whose outward component a flux condition gives."""
        raise NotImplementedError

    def force(self, t: float, u: np.ndarray) -> np.ndarray:
        """The mass matrix times the rate at which u would change at time t."""
        raise NotImplementedError

    def fastest_growth(self, u: np.ndarray) -> float:
        """How fast the modes that grow about u change, as the modulus of a rate; 0 if none is known to grow."""
        return 0.0

    def data(self) -> list[Expr]:
        """The expressions through which time enters."""
        table = self.equation.boundary or {}
        given = [each for value in table.values() for each in (value.values() if isinstance(value, dict) else [value])]
        return [
            self.exact if isinstance(each, str) else in_space("boundary", each, self.V, self.t)
            for each in (self.equation.source, *given)
            if not isinstance(each, Sampled)
        ]

    def details(self, longest_step: float) -> dict[str, Any]:
        """This equation's own entries in the summary."""
        return {}

    def prepare(self, end: float) -> None:
        """Refuse data that cannot be used, before any work is done. A steady problem has end = 0."""
        for t in (end, end / 2) if end else (0.0,):
            self.boundary_values(t)
            self.load(t)
            if self.exact is not None:
                exact = require_finite("model.exact", self.exact_values(), self.V, ~self.fixed, self._when)
        if self.equation.is_manufactured:
            gap = greatest(self.comm, np.nan_to_num(abs(exact[self.fixed] - self.boundary.values())))
            if gap > 1e-2 * greatest(self.comm, np.nan_to_num(abs(exact))):
                notice(self.comm, "model.exact does not meet the boundary values, so it is not this problem's solution")

    def solve_steady(self) -> np.ndarray:
        zero = np.zeros(len(self.fixed))
        stage = Stage(0.0, zero, math.inf, self.boundary_values(0.0))
        return self.solve_stage(stage, self.lifted(zero, stage))

    def initial_state(self) -> np.ndarray:
        """`initial`, interpolated, with the boundary's values."""
        values = self.boundary_values(0.0)
        u = nodal_values("model.initial", in_space("model.initial", self.equation.initial, self.V, self.t), self.V)
        require_finite("model.initial", u, self.V, ~self.fixed)
        u[self.fixed] = values
        return u

    def boundary_values(self, t: float) -> np.ndarray:
        self.clock.value = t
        return self.boundary.values()

    def lifted(self, u: np.ndarray, stage: Stage) -> np.ndarray:
        """A copy of u with the stage's boundary values."""
        u = u.copy()
        u[self.fixed] = stage.boundary
        return u

    def load(self, t: float) -> np.ndarray:
        """Set the clock, and return the source and the boundary fluxes, with zeros for the fixed unknowns."""
        self.clock.value = t
        load = np.zeros(len(self.fixed))
        for key, term in self._load_terms:
            load += require_finite(key, term(), self.V, ~self.fixed, self._when)
        load[self.fixed] = 0
        return load

    @cached_property
    def balance(self) -> Balance:
        return Balance(self.V, self.fixed)

    @cached_property
    def mass(self) -> PETSc.Mat:
        return assembled(terms.mass(self.V), self.V)

    @cached_property
    def exact_values(self) -> NodalValues:
        return NodalValues(self.exact, self.V)

    @cached_property
    def _load_terms(self) -> list[tuple[str, Vector]]:
        rate = None if self.exact is None else expanded(ufl.diff(self.exact, self.t), self.mesh)
        if self.equation.is_manufactured:
            found = [("model.exact", self.manufactured(self.exact, rate))]
        else:
            source = in_space("model.source", self.equation.source, self.V, self.t)
            if not isinstance(source, fem.Constant):  # quadrature points would miss a pole at a node
                require_finite("model.source", NodalValues(source, self.V)(), self.V, self._is_inner, self._when)
            found = [("model.source", self._tested(source, self.dx))]
        for ds, given in self.boundary.fluxes:
            flux = given
            if given is None or self.equation.is_manufactured:
                exact = ufl.dot(self.flux(self.exact, rate), ufl.FacetNormal(self.mesh))
                flux = exact if given is None else given
                if self.equation.is_manufactured:  # its weak form holds the exact flux already
                    flux = flux - exact
            found.append(("boundary.flux", VectorForm(expanded(flux, self.mesh) * self.v * ds, self.V)))
        return found

    @property
    def _when(self) -> str:
        return f" at t = {float(self.clock):g}" if float(self.clock) else ""

    @property
    def _is_inner(self) -> np.ndarray:
        return ~Boundary({}, self.V, self.t, None).fixed if self.boundary.fluxes else ~self.fixed

    def _tested(self, source: Expr, dx: ufl.Measure) -> Vector:
        factors = separated(source, self.t)
        if factors is None:
            return VectorForm(source * self.v * dx, self.V)
        vector = VectorForm(factors[0] * self.v * dx, self.V)()
        return lambda: evaluated(factors[1]) * vector
