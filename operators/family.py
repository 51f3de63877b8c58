"""The fractional family: from the keys that users give to the operator that they mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from dolfinx import fem

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError
from nonlocalx.core.parameters import Parameters
from nonlocalx.forms.coefficients import checked
from nonlocalx.meshes.periodic import Periodic, is_channel, is_periodic
from nonlocalx.meshes.sides import bounding_box

from .fractional import TOLERANCE, FractionalLaplacian, checked_tolerance, require_simplices
from .nonlocal_operator import NOT_IN_A_CHANNEL, Discrete, NonlocalOperator, ShiftedInverse
from .radial.function import radial_function
from .two_point.function import Gamma, is_two_point, parsed_kernel, two_point_function

if TYPE_CHECKING:
    from .radial.operator import RadialOperator
    from .two_point.operator import TwoPointOperator

DEFINITIONS = ("integral", "spectral", "regional")
_BYTES, _SPECTRAL_BYTES = (2500, 7000, 50_000), (3000, 9000, 20_000)  # for each unknown of a run, in 1D, 2D and 3D
_COMPRESSION, _SOLID = (1e-12, 1e-3), 50  # the tolerances that serve; and the error, over that, on tetrahedra
_REGIONAL = 'definition = "regional"'
_ACROSS = 1, 2 / math.sqrt(math.pi), 1.24  # the diameter of a ball with the volume 1
_POWERS = 1.2, 10
_BESIDE_HALF = 1e-3  # so near to s = ½, a skewed operator is all drift


@dataclass(frozen=True)
class Family(NonlocalOperator):
    """One member of the family. `exterior` is no part of its matrix."""

    s: float | None
    definition: str
    kernel: Any
    horizon: float | None
    tolerance: float
    exterior: Any = field(compare=False)
    p: float = 2.0
    skew: float = 0.0

    @classmethod
    def checked(
        cls,
        s: float | None,
        *,
        definition: str | None = None,
        kernel: Any = None,
        horizon: float | None = None,
        tolerance: float = TOLERANCE,
        exterior: Any = None,
        p: float | None = None,
        skew: float | None = None,
        table: str = "",
    ) -> Self:
        """Messages put `table` before each key."""
        definition = checks.choice(f"{table}definition", definition or "integral", DEFINITIONS)
        p = 2.0 if p is None else _between(f"{table}p", p, *_POWERS)
        skew = 0.0 if skew is None else _between(f"{table}skew", skew, -1, 1)
        keys = {"kernel": kernel, "horizon": horizon, "exterior": exterior, "p": p != 2 or None, "skew": skew or None}
        given = [key for key, value in keys.items() if value is not None]
        for key in given:
            if definition == "spectral" or (definition == "regional" and key in ("exterior", "skew")):
                raise InputError(f"{table}{key} has no place in the {definition} definition; remove one of the two")
        if skew and len(given) > 1:
            raise InputError(f"{table}skew is for the plain power with u = 0 outside; remove it or {table}{given[0]}")
        if s is None and kernel is None:
            raise InputError(f"{table}s is missing; add it, or give a kernel")
        if s is not None and kernel is not None:
            raise InputError(f"{table}s and {table}kernel are both given; keep one, or name s among the parameters")
        s = None if s is None else checks.number(f"{table}s", s, above=0, below=1)
        horizon = None if horizon in (None, math.inf) else checks.number(f"{table}horizon", horizon, above=0)
        if type(kernel) is str:
            kernel = Parameters(model={"horizon": horizon}).bound(kernel)
        if isinstance(kernel, str):
            kernel = parsed_kernel(f"{table}kernel", kernel)
        elif kernel is not None and not callable(kernel):
            kernel = checked(f"{table}kernel", kernel, "r")
        if skew and abs((s or 0) - 0.5) < _BESIDE_HALF:
            raise InputError(
                f"{table}skew needs an s that is at least {_BESIDE_HALF:g} from 0.5, where its drift is infinite; "
                "choose another s, or give a drift as convection"
            )
        if exterior is not None and (p != 2 or is_two_point(kernel)):
            raise InputError(f"{table}exterior needs p = 2 and a kernel in r alone; remove it, for u = 0 outside")
        if isinstance(exterior, str) and exterior.strip().lower() == "exact":
            exterior = "exact"
        elif exterior is not None:
            exterior = checked(f"{table}exterior", exterior, "xyzt")
        tolerance = checked_tolerance(f"{table}tolerance", tolerance)
        return cls(s, definition, kernel, horizon, tolerance, exterior, p, skew)

    @property
    def takes_fluxes(self) -> bool:  # type: ignore[override]
        return self.definition != "integral"

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return self.p == 2

    @property
    def is_symmetric(self) -> bool:  # type: ignore[override]
        return not self.skew

    @property
    def has_gradient_form(self) -> bool:
        return self.is_linear and not is_two_point(self.kernel)

    @property
    def is_classical(self) -> bool:
        """Whether it is a function of the Laplacian, on all of space or on the domain."""
        return self.has_gradient_form and self.is_symmetric and self.definition != "regional"

    @property
    def uncalibrated_key(self) -> str | None:
        """A key under which the estimate of the error is not known to hold."""
        keys = {"kernel": self.kernel is not None, "p": not self.is_linear, "skew": self.skew}
        return next(
            (key for key, is_set in keys.items() if is_set), _REGIONAL if self.definition == "regional" else None
        )

    @property
    def is_power(self) -> bool:
        return self.kernel is None and self.horizon is None

    @cached_property
    def integral(self) -> "FractionalLaplacian | RadialOperator":
        """The symmetric operator by the integral definition, if it has a gradient form."""
        if self.is_power:
            assert self.s
            return FractionalLaplacian(self.s, self.tolerance)
        from .radial.operator import RadialOperator

        gamma = None if self.kernel is None else radial_function(self.kernel)
        return RadialOperator(gamma=gamma, s=self.s, horizon=self.horizon or math.inf, tolerance=self.tolerance)

    @property
    def _two_point(self) -> "TwoPointOperator":
        from .two_point.operator import TwoPointOperator

        def gamma(dim: int) -> Gamma:
            if is_two_point(self.kernel):
                return two_point_function(self.kernel, dim)
            if self.s:
                power = FractionalLaplacian(self.s, self.tolerance)
                return lambda x, y, r: power.weights(r, dim, self.p)
            radial = radial_function(self.kernel)
            return lambda x, y, r: radial(r)

        return TwoPointOperator(gamma, self.p, self.horizon or math.inf, self.tolerance, self.definition == "regional")

    def _within_reach(self, diameter: float) -> "FractionalLaplacian | RadialOperator":
        """The regional operator never meets a distance beyond the diameter, where its kernel may do anything."""
        if self.definition != "regional" or self.kernel is None:
            return self.integral
        return replace(self, horizon=min(self.horizon or math.inf, 1.001 * diameter)).integral

    def within(self, error: float, dim: int, *, may_loosen: bool) -> Self:
        """With a tolerance that keeps the relative error in the energy norm under this."""
        least, most = _COMPRESSION
        wanted = max(error / (_SOLID if dim == 3 else 1), least)
        return replace(self, tolerance=min(wanted, most if may_loosen else self.tolerance))

    def bytes_needed(self, dim: int, unknowns: float, volume: float | None, periodic: Periodic) -> float:
        """By a run with this operator. The domain's volume is None before it is meshed."""
        if periodic or self.definition == "spectral":
            return unknowns * _SPECTRAL_BYTES[dim - 1]
        if not self.has_gradient_form:
            return self._two_point.bytes_needed(min(dim, 2), unknowns, volume)
        if volume is None or isinstance(
            operator := self._within_reach(volume ** (1 / dim) * _ACROSS[dim - 1]), FractionalLaplacian
        ):
            return unknowns * _BYTES[dim - 1] * (1 if self.exterior is None else 2)
        operator.check(dim, volume ** (1 / dim))
        return operator.bytes_needed(dim, unknowns, volume)

    def symbol_on(self, V: fem.FunctionSpace) -> Callable[[np.ndarray], np.ndarray]:
        operator, dim = self.integral, V.mesh.topology.dim
        if isinstance(operator, FractionalLaplacian):
            return operator.symbol
        operator.check(dim, _diameter(V))
        return operator.symbol_in(dim)

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        if self.skew:
            from .skewed import SkewedLaplacian

            assert self.s
            return SkewedLaplacian(FractionalLaplacian(self.s, self.tolerance), self.skew).on(V, fixed)
        if not self.is_classical:
            if is_periodic(V):
                key = self.uncalibrated_key if self.definition == "integral" else _REGIONAL
                raise InputError(f"domain.periodic does not go with this model.{key}; remove one of the two")
            if not self.has_gradient_form:
                return self._two_point.on(V, fixed)
            from .regional import RegionalOperator

            return RegionalOperator(self._within_reach(_diameter(V))).on(V, fixed)
        symbol = self.symbol_on(V)
        if is_channel(V):
            if self.definition != "spectral":
                raise InputError(NOT_IN_A_CHANNEL)
        elif is_periodic(V):
            from .fft.circulant import periodic_operator

            if found := periodic_operator(V, symbol):
                return found
            if not self.is_power:
                raise InputError("a kernel or a horizon on a periodic domain needs a uniform grid; remove the grading")
        elif self.definition == "integral":
            return self.integral.on(V, fixed)
        from .spectral.operator import SpectralLaplacian

        assert self.s
        return SpectralLaplacian(self.s, self.tolerance).on(V, fixed)  # on a periodic domain the definitions agree

    def inverse_on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> ShiftedInverse:
        """Its preconditioner alone."""
        if self.s and self.definition == "spectral" and (is_channel(V) or not is_periodic(V)):
            from .spectral.operator import spectral_inverse

            return spectral_inverse(V, fixed, self.s)
        if is_periodic(V) or not self.is_classical:
            inverse = self.on(V, fixed).inverse
            assert inverse
            return inverse()
        from .inverses.radial import SymbolInverse

        require_simplices(V)
        return SymbolInverse(V, self.symbol_on(V))


def _between(key: str, value: Any, least: float, most: float) -> float:
    if not least <= (number := checks.number(key, value)) <= most:
        raise InputError(f"{key} must be from {least:g} to {most:g}, not {number:g}")
    return number


def _diameter(V: fem.FunctionSpace) -> float:
    """Of the box about the mesh."""
    return float(np.linalg.norm(np.diff(bounding_box(V.mesh))))
