"""An equation on a space: Σ terms(t, u, u_t) = load(t), with Dirichlet values for some unknowns."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.core.formula import Formula
from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.core.parallel import anywhere, greatest, notice
from nonlocalx.forms.assembly import NodalValues, VectorForm, interleaved, owned, require_finite
from nonlocalx.forms.caputo import CaputoDerivative
from nonlocalx.forms.coefficients import checked, depends_on, expanded, in_space, in_state, uses_u
from nonlocalx.forms.convolutions import convolutions_in
from nonlocalx.forms.integrals import integrals_in
from nonlocalx.forms.measured import DataClock
from nonlocalx.forms.periodic import nodal_values
from nonlocalx.forms.placeholders import Applied, split
from nonlocalx.forms.points import PointSources
from nonlocalx.forms.pointwise import Pointwise
from nonlocalx.forms.series import Reading
from nonlocalx.meshes.periodic import blocked
from nonlocalx.operators.exterior.data import ExteriorData
from nonlocalx.operators.nonlocal_operator import Discrete, NonlocalOperator
from nonlocalx.operators.particle_mesh.operator import ConvolutionOperator

from .boundary import Boundary
from .linear.null_space import NullSpace
from .model import Model
from .terms.base import Term
from .terms.bounds import Bounds
from .terms.convolutions import Convolved
from .terms.exact import Exact, Vector, tested
from .terms.local import LocalTerm
from .terms.lower_order import Convection, Reaction, Robin
from .terms.operator import NonlocalTerm
from .terms.singularities import Singularities
from .terms.system import System
from .unknown import Unknown, components

_MISMATCH = 1e-2  # of the exact solution's size, by which it may miss the boundary values without a notice


class Problem[E: Model]:
    """The space, the data and the terms. An equation builds its terms from this.

    Attributes:
        unknown: The state that the terms share.
        w, rate, v, dx, t: For forms: u, u_t, the test function, the measure of the cells, and the time.
        V: The space of all unknowns.
        end: The last time of the run; 0 if the problem is steady.
        is_on_branch: Whether it is one of a family whose unstable solutions are wanted too, and their stability.
    """

    def __init__(self, equation: E, V: fem.FunctionSpace, terms: Callable[[Any], Sequence[Term]]) -> None:
        """V is a scalar space. `terms` makes the equation's own terms from this problem."""
        self.equation, self.scalar_space, self.mesh, self.comm = equation, V, V.mesh, petsc_comm(V.mesh.comm)
        self.V, self.end, self._own_terms = blocked(V, equation.shape), math.inf, terms
        self.clock = DataClock(V)
        self.t = ufl.variable(self.clock)
        self.exact = None if equation.exact is None else self.given("model.exact", equation.exact)
        exacts = components(self.exact) if self.exact is not None else [None] * len(equation.boundaries)
        self._numpy_exacts = [each for each in exacts if isinstance(each, Pointwise)]
        self.boundaries = [Boundary(table, V, self.t, u) for table, u in zip(equation.boundaries, exacts, strict=True)]
        self.fixed = interleaved([each.fixed for each in self.boundaries])
        self.unknown = unknown = Unknown(self.V, V, self.fixed, self.t)
        self.w, self.rate, self.v, self.dx = unknown.w, unknown.rate, unknown.v, unknown.dx
        self.singularities = Singularities(unknown)
        self._operators: dict[tuple[NonlocalOperator, int], Discrete] = {}
        self._inherited: dict[tuple[NonlocalOperator, int], Discrete] = {}
        self.is_on_branch = False
        self._values: np.ndarray | None = None
        self._load: np.ndarray | None = None
        self._updates: list[Callable[[], None]] = []

    def follow(self, neighbour: "Problem | None") -> None:
        """Be on a branch. Any operator that equals one of this neighbour's, on the same space, is not made again."""
        self.is_on_branch, self._inherited = True, neighbour._operators if neighbour else {}

    def given(self, key: str, value: Any) -> Expr:
        """A datum in x and t as UFL, from a number, a formula, a callable or measured data. Messages name the `key`."""
        if isinstance(value, list):
            return ufl.as_vector([self.given(key, each) for each in value])
        return in_space(key, checked(key, value, "xyzt"), self.scalar_space, self.t)

    def terms_of(self, form: ufl.Form) -> list[Term]:
        """The terms of any form in `w`, `rate` and `v`, which may hold nonlocal operators and integrals."""
        local, applied = split(form)
        terms: list[Term] = [*map(self.nonlocal_term, applied)]
        if local is not None:
            terms.append(LocalTerm(self.unknown, local))
        for integral in form.integrals():
            self.singularities.watch_poles(integral.integrand())
        for term in terms:
            term.may_grow = True  # for all that is known of it
        return terms

    def nonlocal_term(self, applied: Applied, kind: type[NonlocalTerm] = NonlocalTerm) -> NonlocalTerm:
        operator, row, exterior = applied.operator, applied.row, None
        if (given := getattr(operator, "exterior", None)) is not None:
            if applied.operand != components(self.w)[row]:
                raise InputError("a term with `exterior` acts on u itself, in its own equation")
            if isinstance(given, str) and self.exact is None:
                raise InputError('model.exterior = "exact" needs model.exact; give the solution there')
            data = components(self.exact)[row] if isinstance(given, str) else self.given("model.exterior", given)
            exterior = ExteriorData(operator, fem.Constant(self.mesh, 1.0) * data, self.t, self.end)
            self.boundaries[row].hold_at("model.exterior", exterior.data)
        else:
            for k, boundary in enumerate(self.boundaries):
                if k == row or any(self.unknown.is_in(applied.operand, u, k) for u in (self.w, self.rate)):
                    boundary.require_fit_for(operator)
                    if not self._have_same_conditions(k, row):
                        raise InputError(
                            "boundary: the unknowns that a nonlocal term couples must have the same conditions"
                        )
        return kind(self.unknown, applied, lambda: self.discrete(operator, row), exterior)

    def _have_same_conditions(self, k: int, other: int) -> bool:
        return not anywhere(self.comm, (self.boundaries[k].fixed != self.boundaries[other].fixed).any())

    def discrete(self, operator: NonlocalOperator, row: int = 0) -> Discrete:
        """The operator under the conditions of that unknown. Equal ones are made once, if they are linear."""
        if not operator.is_linear:  # then it holds the Jacobian of one term
            return operator.on(self.scalar_space, self.boundaries[row].fixed)
        key = operator, next(k for k in range(row + 1) if self._have_same_conditions(k, row))
        if key not in self._operators:
            discrete = self._inherited.get(key) or operator.on(self.scalar_space, self.boundaries[row].fixed)
            self._operators[key] = discrete
            if discrete.mass and self.unknown.count == 1:
                self.unknown.weighted = discrete.mass
        return self._operators[key]

    def convolved(self, sources: Sequence[Expr | ufl.Form]) -> list[Convolved]:
        """What computes each convolution in these."""
        return [
            Convolved(each, self.singularities.tamed(each.operand), self.discrete(ConvolutionOperator(each.kernel)))
            for each in convolutions_in(sources)
        ]

    @cached_property
    def terms(self) -> list[Term]:
        """The equation's own, and those that its keys `reaction`, `convection` and `boundary` add."""
        terms, equation, unknown = list(self._own_terms(self)), self.equation, self.unknown
        if equation.reaction is not None and not any(isinstance(term, Reaction) for term in terms):
            terms.append(Reaction(unknown, equation.reaction, self.singularities))
        if equation.convection is not None:
            terms.append(Convection(unknown, equation.convection, [ds for _, ds, _ in self.fluxes]))
        if parts := [-flux * v * ds for v, ds, flux in self.fluxes if flux is not None and self.is_in_state(flux)]:
            terms.append(Robin(unknown, sum(parts)))
        return terms

    @cached_property
    def bounds(self) -> Bounds | None:
        if not self.equation.has_bounds:
            return None
        given = {
            key: [None if each is None else self.given(f"model.{key}", each) for each in parts]
            for key, parts in self.equation.bounds.items()
        }
        return Bounds(self.unknown, self.clock, given, has_memory=bool(self.equation.memory_order))

    def require_room(self) -> None:
        """Refuse bounds that contradict each other or the boundary values, at the present time."""
        if self.bounds:
            self.bounds.require_room(self.boundary_values(float(self.clock)), do_values_move=self._do_values_move)

    @cached_property
    def system(self) -> System:
        terms, is_closed = self.terms, all(each.is_closed for each in self.boundaries)
        reach = max((term.discrete.reach for term in terms if isinstance(term, NonlocalTerm)), default=0)
        null_space = NullSpace(self.scalar_space, self.fixed, is_empty=is_closed, reach=reach)
        convolved = self.convolved([source for term in terms for source in term.sources])
        for each in convolved:
            self.singularities.watch_poles(each.convolution.operand)
        system = System(self.unknown, terms, null_space, self.singularities, self.bounds, convolved)
        system.is_definite &= not self.is_on_branch
        return system

    def prepare(self, end: float) -> None:
        """Make the terms, and refuse data that cannot be used before any work is done."""
        self.end = end
        self.clock.run_until(end)
        _ = self.system
        for t in (end, end / 2) if end else (0.0,):
            values = self.boundary_values(t)
            self.require_room()
            self.load(t)
            if self.exact is not None:
                exact = require_finite("model.exact", self.exact_values(), self.V, ~self.fixed, self._when)
            for each in self._numpy_exacts:
                require_finite(each.key, owned(each), each.function_space, np.True_, self._when)
        if self.equation.is_manufactured:
            gap = greatest(self.comm, np.nan_to_num(abs(exact[self.fixed] - values)))
            if gap > _MISMATCH * greatest(self.comm, np.nan_to_num(abs(exact))):
                notice(self.comm, "model.exact does not meet the boundary values, so it is not this problem's solution")

    def initial_state(self) -> np.ndarray:
        """`initial`, interpolated, with the Dirichlet values."""
        values, initial = self.boundary_values(0.0), components(self.given("model.initial", self.equation.initial))
        u = interleaved([nodal_values("model.initial", each, self.scalar_space) for each in initial])
        require_finite("model.initial", u, self.V, ~self.fixed)
        u[self.fixed] = values
        if self.bounds:
            self.require_room()
            u = self.bounds.projected(u, is_quiet=not self.end)
        self.system.start(u)
        return u

    def boundary_values(self, t: float) -> np.ndarray:
        """Set the clock, and return the values of the fixed unknowns."""
        self.clock.value = t
        if self._values is None or self._do_values_move:
            self._values = interleaved([each.values() for each in self.boundaries])[self.fixed]
        return self._values

    @cached_property
    def _do_values_move(self) -> bool:
        return any(depends_on(value, self.t) for each in self.boundaries for value in each.data)

    def load(self, t: float) -> np.ndarray:
        """Set the clock, and return the source and the Neumann data, with zeros for the fixed unknowns."""
        self.clock.value = t
        if self._load is None or self._does_load_move:
            load, parts = np.zeros(len(self.fixed)), self.loads
            for update in self._updates:
                update()
            for key, part in parts:
                load += require_finite(key, part(), self.V, ~self.fixed, self._when)
            load[self.fixed], load.flags.writeable, self._load = 0, False, load
        return self._load

    @cached_property
    def _does_load_move(self) -> bool:
        fluxes = [flux for *_, flux in self.fluxes]
        if self.equation.is_manufactured or any(flux is None for flux in fluxes):
            return True
        return any(depends_on(each, self.t) for each in (self.source, *fluxes, *self._point_data))

    def data(self) -> list[Expr]:
        """The expressions through which time enters."""
        given = [self.exact if self.equation.is_manufactured else self.source]
        given += [value for each in self.boundaries for value in each.data]
        given += self._point_data
        given += self.bounds.sources if self.bounds else []
        given += [self.exact if flux is None else flux for _, _, flux in self.fluxes]
        sources = [source for term in self.terms for source in term.sources]
        sources += [each.operand for each in convolutions_in(sources)]
        for source in sources + [each.integrand for each in integrals_in(sources)]:
            given += [each.integrand() for each in source.integrals()] if isinstance(source, ufl.Form) else [source]
        return given

    @cached_property
    def exact_values(self) -> NodalValues:
        return NodalValues(self.exact, self.V)

    @cached_property
    def _at_exact(self) -> Exact:
        if not self.end:
            rate = fem.Constant(self.mesh, np.zeros(self.equation.shape))
        elif any(each.is_moving for each in self._numpy_exacts):
            raise InputError(
                'model.exact: source = "manufactured" and flux = "exact" need its derivative in t, which a numpy '
                "callable does not give; write it as a formula or with UFL, or give the source and the flux yourself"
            )
        elif extract_type(self.exact, Reading):
            raise InputError(
                'model.exact: source = "manufactured" and flux = "exact" need its derivative in t, which a time series '
                "lacks at its rows; write it as a formula, or give the source and the flux yourself"
            )
        elif order := self.equation.memory_order:
            rates, clock = [CaputoDerivative(u, order, self.V, self.t) for u in components(self.exact)], self.clock
            self._updates += [lambda each=each: each.update(float(clock)) for each in rates]
            rate = ufl.as_vector([each.expression for each in rates]) if self.equation.shape else rates[0].expression
        else:
            rate = expanded(ufl.diff(self.exact, self.t), self.mesh)
        self._updates.append((exact := Exact(self.unknown, self.exact, rate)).update)
        return exact

    def manufactured(self, exact: Expr, rate: Expr) -> Vector:
        """The sum of the terms at the exact solution."""
        loads = [term.manufactured(self._at_exact) for term in self.terms]
        return lambda: np.sum([load() for load in loads], axis=0)

    def flux(self, exact: Expr, rate: Expr) -> Expr:
        """The vector whose outward component a Neumann condition gives."""
        if not (fluxes := [flux for term in self.terms if (flux := term.flux(exact, rate)) is not None]):
            raise InputError(
                'boundary: this form does not say what its flux is, so flux = "exact" and source = "manufactured" go '
                "only together"
            )
        return sum(fluxes[1:], fluxes[0])

    @cached_property
    def exact_flux(self) -> Expr:
        """The exact solution's, as a Neumann condition would give it."""
        return ufl.dot(self._at_exact.of(self.flux(self.exact, self._at_exact.rate)), ufl.FacetNormal(self.mesh))

    @cached_property
    def source(self) -> Expr:
        return self.given("model.source", self.equation.source)

    @cached_property
    def point_sources(self) -> list[PointSources | None]:
        """For each unknown."""
        parts = self.equation.source if isinstance(self.equation.source, list) else [self.equation.source]
        return [
            PointSources(each, self.scalar_space, self.t) if isinstance(each, Formula) and each.point_sources else None
            for each in parts
        ]

    @property
    def _point_data(self) -> list[Expr]:
        return [datum for each in self.point_sources if each for datum in each.data]

    @cached_property
    def fluxes(self) -> list[tuple[Expr, ufl.Measure, Expr | None]]:
        """The test function, the measure and the flux of each flux condition. None stands for the exact solution's."""

        def lowered(key: str, value: Any) -> Expr:
            V = self.scalar_space
            return in_state(key, value, V, self.t, self.w) if uses_u(value) else in_space(key, value, V, self.t)

        return [
            (v, ds, None if isinstance(value, str) else lowered(key, value))
            for v, boundary in zip(components(self.v), self.boundaries, strict=True)
            for key, ds, value in boundary.fluxes
        ]

    @cached_property
    def loads(self) -> list[tuple[str, Vector]]:
        """The parts of the load, and the keys that they come from. A flux in u is a term, and no part of it."""
        is_manufactured = self.equation.is_manufactured
        if is_manufactured:
            found = [("model.exact", self.manufactured(self.exact, self._at_exact.rate))]
        else:
            if not isinstance(self.source, fem.Constant):  # quadrature points would miss a pole at a node
                require_finite("model.source", NodalValues(self.source, self.V)(), self.V, self.is_inner, self._when)
            found = [("model.source", tested(self.source, self.V, self.t, self.dx))]
            if any(points := self.point_sources):
                none = np.zeros(len(self.fixed) // len(points))
                found.append(
                    ("model.source: a point source", lambda: interleaved([each() if each else none for each in points]))
                )
        for v, ds, given in self.fluxes:
            parts = [] if given is None or self.is_in_state(given) else [given]
            if is_manufactured != (given is None):  # a manufactured load holds the exact flux already
                parts.append((-1 if is_manufactured else 1) * self.exact_flux)
            if parts:
                found.append(("boundary.flux", VectorForm(expanded(sum(parts), self.mesh) * v * ds, self.V)))
        return found

    def is_in_state(self, expression: Expr) -> bool:
        """Whether only the system of terms can evaluate it."""
        return self.unknown.enters(expression) or bool(integrals_in([expression]) or convolutions_in([expression]))

    @cached_property
    def is_inner(self) -> np.ndarray:
        """Which unknowns are off the boundary."""
        if not self.fluxes:
            return ~self.fixed
        return np.repeat(~Boundary({}, self.scalar_space, self.t, None).fixed, len(self.boundaries))

    @property
    def _when(self) -> str:
        return f" at t = {float(self.clock):g}" if float(self.clock) else ""
