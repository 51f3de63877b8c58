"""What every equation has in common, before any mesh is chosen."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from dolfinx import fem

from nonlocalx.core.errors import InputError
from nonlocalx.forms.coefficients import Coefficient, checked

from .boundary import checked_boundary

if TYPE_CHECKING:
    from .discretisation import Discretisation


@dataclass(kw_only=True)
class Equation(ABC):
    """The `[model]` and `[boundary]` tables of a case file.

    Attributes:
        source: The right-hand side, in x and t. "manufactured" derives it from `exact`.
        initial: The state at t = 0; by default `exact`, or else 0.
        exact: The solution, if it is known. The summary then has the error.
        boundary: {"value": …} or {"flux": …} for the whole boundary, and the same under the names of sides.
    """

    name: ClassVar[str]
    scheme: ClassVar[str | None] = None
    """The default time scheme; None for an equation without time."""
    has_steady_state: ClassVar[bool] = False
    is_damped: ClassVar[bool] = False
    """Whether fixed steps that overshoot are replaced. The discretisation must then offer `force`."""
    dimensions: ClassVar[tuple[int, ...]] = (1, 2, 3)
    degrees: ClassVar[tuple[int, ...]] = (1, 2)
    is_fractional: ClassVar[bool] = False
    """Whether it needs triangles or intervals, and is measured in the fractional energy norm."""
    takes_boundary_data: ClassVar[bool] = True
    bytes_per_unknown: ClassVar[tuple[int, ...]] = (1500, 2200, 3500)
    """The memory that a run needs in 1D, 2D and 3D."""

    source: Coefficient = 0.0
    initial: Coefficient | None = None
    exact: Coefficient | None = None
    boundary: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.source, str) and self.source.strip().lower() == "manufactured":
            self.source = "manufactured"
            if self.exact is None:
                raise InputError('model.source = "manufactured" needs model.exact; give the solution there')
        else:
            self.source = checked("model.source", self.source, "xyzt")
        if self.exact is not None:
            self.exact = checked("model.exact", self.exact, "xyzt")
        default = 0.0 if self.exact is None else self.exact
        self.initial = default if self.initial is None else checked("model.initial", self.initial, "xyzt")
        self.boundary = checked_boundary(self.boundary or {}, self.exact is not None, self.takes_boundary_data)

    @property
    def is_manufactured(self) -> bool:
        return isinstance(self.source, str)

    def check_dimension(self, dim: int) -> None:
        if dim not in self.dimensions:
            wanted = " or ".join(f"{each}D" for each in self.dimensions)
            raise InputError(f"domain: {self.name} is not supported in {dim}D; choose a domain in {wanted}")

    def check_method(self, degree: int, has_time: bool) -> None:
        """Refuse a degree or a use of time that this equation cannot honour."""
        if degree not in self.degrees:
            wanted = " or ".join(map(str, self.degrees))
            raise InputError(f"domain.degree must be {wanted} for {self.name}, not {degree}")
        if has_time and self.scheme is None:
            raise InputError(f"time: {self.name} does not depend on time; remove [time]")
        if not has_time and not self.has_steady_state:
            raise InputError(f"time is missing: {self.name} needs [time] with end, and steps or step")

    @abstractmethod
    def discretise(self, V: fem.FunctionSpace) -> "Discretisation":
        """The equation on a space."""
