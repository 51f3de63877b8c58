"""The keys that every equation has, and their checks, before any mesh is chosen."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError
from nonlocalx.core.parameters import Parameters
from nonlocalx.forms.coefficients import Coefficient, Unsettled, checked, checked_in_state
from nonlocalx.operators.family import Family

from .boundary import checked_boundary, is_zero

# What a field's metadata may say of its key.
NAMELESS = {"nameless": True}
"""Formulas cannot use it by its name, even if it is a number."""
IN_SPACE = {"in_space": True}
"""If it is a callable, then one in x and t."""
VALUE = {"value": True}
"""It gives values of u, so that an error estimate must resolve its slope too."""
COEFFICIENT = {"coefficient": True}
"""It multiplies the diffusion, so that an error estimate must find its jumps and its least values."""

BOUNDS = ("lower", "upper", "lower_rate", "upper_rate")


@dataclass(kw_only=True)
class Model:
    r"""The keys that all equations share: those of the `[model]` and `[boundary]` tables of a case file.

    A datum may be a number, a formula, a callable, a DOLFINx function, an array of nodal values, or `Data`.

    Attributes:
        source: The right-hand side, in x and t. "manufactured" derives it from `exact`.
        initial: The state at t = 0; by default `exact`, or else 0. A steady nonlinear problem starts its search there.
        exact: The solution, if it is known. The summary then has the error.
        boundary: {"value": …} for a Dirichlet condition, or {"flux": …} for a Neumann one, which is a Robin condition
            if it uses u. The same may stand under the names of sides. The default is u = 0.
        parameters: Named numbers, or `Data`, that every formula may use.
        reaction: A further right-hand side, in u, x and t.
        convection: F in u, x and t, with a component for each direction. div F joins the left-hand side.
        caputo: A number in (0, 1]. Every $u_t$ becomes Caputo's derivative of that order.
        lower, upper: Bounds on u, in x and t, which make the equation a variational inequality.
        lower_rate, upper_rate: The same for $u_t$.
    """

    takes_lists: ClassVar[bool] = False
    """Whether a list for `initial` gives it several unknowns."""
    advice = "check the model"
    """What a message suggests when Newton's method fails."""

    source: Coefficient = field(default=0.0, metadata=NAMELESS | IN_SPACE)
    initial: Coefficient | None = field(default=None, metadata=NAMELESS)
    exact: Coefficient | None = field(default=None, metadata=NAMELESS | IN_SPACE | VALUE)
    boundary: Mapping[str, Any] | None = field(default=None, metadata=NAMELESS | VALUE)
    parameters: Mapping[str, Any] | None = field(default=None, metadata=NAMELESS)
    reaction: Coefficient | None = field(default=None, metadata=NAMELESS)
    convection: Coefficient | Sequence[Coefficient] | None = field(default=None, metadata=NAMELESS)
    caputo: float | None = None
    lower: Coefficient | None = field(default=None, metadata=NAMELESS | IN_SPACE)
    upper: Coefficient | None = field(default=None, metadata=NAMELESS | IN_SPACE)
    lower_rate: Coefficient | None = field(default=None, metadata=NAMELESS | IN_SPACE)
    upper_rate: Coefficient | None = field(default=None, metadata=NAMELESS | IN_SPACE)

    def __post_init__(self) -> None:
        self.operator: Family | None = None
        """The fractional operator that rules the equation, if one does. It sets the norm, the cells and the memory."""
        self.mode_count = 0
        names = self.names()
        for each in fields(self):
            setattr(self, each.name, names.bound(getattr(self, each.name)))
        self.parameters = {name: value for name, value in names.items() if names.is_given(name)} or None
        self.has_initial = self.initial is not None
        self._check_data()
        if self.reaction is not None:
            self.reaction = checked_in_state("model.reaction", self.reaction)
        if self.convection is not None:
            self.convection = checked_in_state("model.convection", self.convection)
        if self.caputo is not None:
            self.caputo = checks.number("model.caputo", self.caputo, above=0)
            if self.caputo > 1:
                raise InputError(f"model.caputo must be at most 1, not {self.caputo:g}")
        self._check_bounds()

    def _check_bounds(self) -> None:
        self.bounds: dict[str, list[Any]] = {}
        """Under each key, an entry for each unknown; None where it has no such bound."""
        for key in BOUNDS:
            value, none = getattr(self, key), -math.inf if key.startswith("lower") else math.inf
            parts = self._for_each(f"model.{key}", value) if self.shape else [value]
            parts = [None if isinstance(each, float) and each == none else each for each in parts]
            self.bounds[key] = [None if each is None else checked(f"model.{key}", each, "xyzt") for each in parts]
            setattr(self, key, self.bounds[key] if self.shape and value is not None else self.bounds[key][0])
        for rate, bound in (("lower_rate", "upper"), ("upper_rate", "lower")):
            pairs = zip(self.bounds[rate], self.bounds[bound], strict=True)
            if self.memory_order and any(a is not None and b is not None for a, b in pairs):
                raise InputError(
                    f"with model.caputo, model.{rate} and model.{bound} may contradict each other; keep one"
                )

    @property
    def has_bounds(self) -> bool:
        return any(each is not None for parts in self.bounds.values() for each in parts)

    def _check_data(self) -> None:
        listed = [each for each in (self.initial, self.exact) if isinstance(each, list) and self.takes_lists]
        self.shape: tuple[int, ...] = (len(listed[0]),) if listed else ()
        if isinstance(self.source, str) and self.source.strip().lower() == "manufactured":
            self.source = "manufactured"
            if self.exact is None:
                raise InputError('model.source = "manufactured" needs model.exact; give the solution there')
        else:
            self.source = self._datum("model.source", self.source)
        if self.exact is not None:
            self.exact = self._datum("model.exact", self.exact)
        default = 0.0 if self.exact is None else self.exact
        self.initial = self._datum("model.initial", default if self.initial is None else self.initial)
        tables = self._for_each("boundary", self.boundary or {}) if self.shape else [self.boundary or {}]
        self.boundaries = [checked_boundary(each, self.exact is not None) for each in tables]
        if not self.shape:
            self.boundary = self.boundaries[0]

    def _datum(self, key: str, value: Any) -> Any:
        def one(unknown: int, each: Any) -> Any:
            if isinstance(each, Unsettled):
                return each.settled(key, self.names(), unknown)
            return checked(key, each, "xyzt")

        return [one(*each) for each in enumerate(self._for_each(key, value))] if self.shape else one(0, value)

    def _for_each(self, key: str, value: Any) -> list[Any]:
        """A setting for each unknown, from one for all, a list, or a table with lists in it."""
        (count,) = self.shape
        if isinstance(value, Mapping):
            parts = {name: self._for_each(f"{key}.{name}", each) for name, each in value.items()}
            return [{name: each[k] for name, each in parts.items()} for k in range(count)]
        if isinstance(value, list) and (len(value) != count or not count):
            raise InputError(f"{key} has {len(value)} entries; give one for each of the {count} unknowns")
        return value if isinstance(value, list) else [value] * count

    def names(self) -> Parameters:
        """The numbers that formulas may use: `parameters`, and those of the equation's own keys."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if "nameless" not in each.metadata}
        return Parameters(self.parameters, {name: getattr(each, "text", each) for name, each in values.items()})

    @property
    def is_manufactured(self) -> bool:
        return isinstance(self.source, str)

    @property
    def memory_order(self) -> float | None:
        """The order of Caputo's derivative, unless it is the ordinary one."""
        return self.caputo if self.caputo != 1 else None

    @property
    def further_terms(self) -> str:
        return " and ".join(f"model.{key}" for key in ("reaction", "convection") if getattr(self, key) is not None)

    @property
    def needs_simplices(self) -> bool:
        return self.operator is not None and self.operator.definition != "spectral"

    def within(self, error: float, dim: int, *, may_loosen: bool) -> Self:
        """The equation with its operator compressed to this relative error in the energy norm."""
        twin = copy(self)
        if self.operator:
            twin.operator = self.operator.within(error**2 if self.mode_count else error, dim, may_loosen=may_loosen)
        return twin

    def make_eigenproblem(self, count: int, *refused: str) -> None:
        """Say how many modes are sought, and refuse a source, the further terms and the keys that are named."""
        self.mode_count = count
        for key in ("source", "reaction", "convection", "caputo", *BOUNDS, *refused):
            may_be_zero = key not in (*BOUNDS, *refused)
            if getattr(self, key) is not None and not (may_be_zero and is_zero(getattr(self, key))):
                raise InputError(f"model.{key} has no place in an eigenvalue problem; remove it")
