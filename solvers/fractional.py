"""The fractional Poisson and heat equations."""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from nonlocalx.core import checks
from nonlocalx.core.errors import ConvergenceError, InputError
from nonlocalx.core.formula import INTEGRALS
from nonlocalx.forms.coefficients import Coefficient, checked, evaluated, in_unknown
from nonlocalx.forms.placeholders import Applied
from nonlocalx.operators.fractional import TOLERANCE, FractionalLaplacian, checked_tolerance

from .discretisation import Discretisation, Stage
from .equation import Equation
from .implicit import Implicit
from .local_term import Inertia
from .nonlocal_term import NonlocalTerm
from .term import Term


@dataclass(kw_only=True)
class Fractional(Equation):
    """What the equations with the integral fractional Laplacian share. u = 0 everywhere outside the domain.

    Attributes:
        s: The order, between 0 and 1.
        tolerance: The relative error that compressing the operator may cause.
        diffusivity: Multiplies the operator. It is positive, in t and integrals.
    """

    dimensions = (1, 2)
    degrees = (1,)
    is_fractional = True
    takes_on_boundary = "zero"
    bytes_per_unknown = (2500, 10000)

    s: float
    tolerance: float = TOLERANCE
    diffusivity: Coefficient | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.s = checks.number("model.s", self.s, above=0, below=1)
        self.tolerance = checked_tolerance("model.tolerance", self.tolerance)
        if self.diffusivity is not None:
            self.diffusivity = checked("model.diffusivity", self.diffusivity, "t" + INTEGRALS)

    @property
    def operator(self) -> FractionalLaplacian:
        return FractionalLaplacian(self.s, self.tolerance)

    def discretise(self, V: fem.FunctionSpace) -> Discretisation:
        return DiscreteFractional(self, V)


@dataclass(kw_only=True)
class FractionalPoisson(Fractional):
    """(−Δ)^s u = source, with u = 0 everywhere outside the domain."""

    name = "fractional-poisson"
    has_steady_state = True


@dataclass(kw_only=True)
class FractionalHeat(Fractional):
    """u_t + (−Δ)^s u = source, with u = 0 everywhere outside the domain."""

    name = "fractional-heat"
    scheme = "sdirk2"


class DiscreteFractional[E: Fractional](Implicit[E]):
    is_monotone = is_definite = True
    advice = "try shorter steps, a weaker model.reaction, or a model.initial nearer to the solution"

    def __init__(self, equation: E, V: fem.FunctionSpace) -> None:
        super().__init__(equation, V)
        self.A = self.discrete(equation.operator).mat
        given = 1.0 if equation.diffusivity is None else equation.diffusivity
        self._weight = in_unknown(given, self.mesh, self.t, t=self.t, u=self.w)
        if extract_type(self._weight, ufl.classes.FormArgument) or extract_type(
            self._weight, ufl.classes.GeometricQuantity
        ):
            raise InputError("model.diffusivity may vary with t and with integrals, but not in space")

    def own_terms(self) -> list[Term]:
        operator = self.equation.operator
        applied = Applied(operator, self.w, 0, self._weight)
        return [Inertia(self.unknown), NonlocalTerm(self.unknown, applied, self.discrete(operator))]

    def diffusivity(self, sizes: np.ndarray) -> np.ndarray:
        symbol = self.discrete(self.equation.operator).symbol
        assert symbol
        return evaluated(self._weight) * symbol((2 / sizes) ** 2) * (sizes / 2) ** 2

    def solve_stage(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        if self.equation.diffusivity is not None and not self.unknown.enters(self._weight):
            self.clock.value = stage.t
            self.system.move_to(guess)
            self._require_positive(InputError)
        w = super().solve_stage(stage, guess)
        self._require_positive(ConvergenceError)
        return w

    def prepare(self, end: float) -> None:
        super().prepare(end)
        if not self.is_in_state(self._weight):
            self._require_positive(InputError)

    def _require_positive(self, kind: type[Exception]) -> None:
        if not 0 < (weight := evaluated(self._weight)) < math.inf:
            raise kind(f"model.diffusivity must be positive, and is {weight:g} at t = {float(self.clock):g}; change it")
