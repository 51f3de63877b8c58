"""The `[output]` table, and the fluxes and integrals that it asks for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError
from nonlocalx.core.parameters import Parameters
from nonlocalx.forms.assembly import ScalarForm
from nonlocalx.forms.coefficients import checked, in_state
from nonlocalx.forms.convolutions import convolutions_in
from nonlocalx.forms.terms import cells_measure
from nonlocalx.solvers.stepping.loop import Time

from .measures import checked_probes


@dataclass(kw_only=True)
class Output:
    """The `[output]` table of a case file."""

    probes: Sequence[Any] = ()
    every: int | None = None
    times: Sequence[float] = ()
    fluxes: Sequence[str] | None = None
    integrals: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        self.probes = checked_probes(self.probes)
        if self.every is not None:
            self.every = checks.integer("output.every", self.every)
        times = checks.sequence("output.times", self.times, "[0.1, 0.5]")
        self.times = sorted(checks.number("output.times", each, least=0) for each in times)
        self.fluxes = list(checks.sequence("output.fluxes", self.fluxes or (), '["left"]')) or None
        self.integrals = list(checks.sequence("output.integrals", self.integrals or (), '["u^2"]')) or None

    def check_against(self, time: Time | None) -> None:
        if self.times and (time is None or self.times[-1] > time.end * (1 + 1e-12)):
            raise InputError(f"output.times: {self.times[-1]:g} is after time.end; remove it, or run for longer")
        if self.fluxes and time and time.tolerance and time.scheme == "crank-nicolson":
            raise InputError("output.fluxes: adaptive Crank–Nicolson steps have none at their ends; remove time.scheme")

    def columns(self) -> dict[str, str]:
        """The history's names for the fluxes and the integrals, and what each stands for."""
        fluxes = {f"flux_{k}": f"flux {each}" for k, each in enumerate(self.fluxes or (), start=1)}
        return fluxes | {f"integrals_{k}": f"integral {each}" for k, each in enumerate(self.integrals or (), start=1)}


def integrator(
    key: str, given: Any, names: Parameters, u: fem.Function, V: fem.FunctionSpace, t: Expr
) -> Callable[[], float]:
    """A function that gives the integral of a formula or a callable in u, x and t. V is u's scalar space."""
    value = given if callable(given) else checked(key, names.bound(given), "uxyzt")
    if convolutions_in([integrand := in_state(key, value, V, t, u)]):
        raise InputError(f"{key} takes no convolution; apply operators.convolution to the result")
    form = ScalarForm(integrand * cells_measure(V), V.mesh)

    def integral() -> float:
        if not np.isfinite(found := form()):
            raise InputError(f"{key}: the integral of {checks.shown(given)} is not finite; guard it with where(...)")
        return found

    return integral
