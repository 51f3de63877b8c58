"""A first guess for the p-Laplacian that has the solution's scale, however large or small that is."""

import math
from collections.abc import Callable

import numpy as np

from nonlocalx.core.parallel import greatest

from .balance import Balance
from .p_laplace_term import LEAST_EPSILON, PLaplaceTerm
from .p_laplace_varying import VaryingPLaplace
from .system import System
from .term import Progress

_RANGE, _LONGEST = 330.0, 60.0  # of log κ, and of a secant's step in it
_NARROW, _MARGIN = 100.0, 0.02  # within a bracket so narrow, a secant that comes so near an end gives way to bisection
_MOST_TRIALS = 40
_ROUGH, _FINE = 1e-3, 1e-8  # tolerances of the linear solves


def linear_start(system: System, term: PLaplaceTerm, lift: np.ndarray, balance: Balance) -> tuple[np.ndarray, float]:
    """The solution for p = 2 with a constant κ in place of a |∇w|^(p−2), and its typical gradient g.

    κ is found such that κ = a g^(p−2). A great κ drowns the level of a floating piece, so that is kept from κ = 1.
    """
    p, best, level = term.p, (math.inf, lift, 0.0), np.zeros_like(lift)

    def mismatch(k: float) -> float:
        """log κ − log(a g^(p−2)), which increases with k = log κ."""
        nonlocal best, level
        with term.linear(math.exp(k)):
            r = system.residual(lift)[0]
            system.linearise(Progress(is_rough=True))
            step = system.solve_linear(r, _tolerance(system, lift), is_step=False)
        w = lift if step is None else lift - step
        if balance.count and k >= 0:
            means = np.where(balance.is_floating, balance.means(w, np.ones_like(w)), 0)
            level = level if k else means
            w = w + (level - means)
        if (height := greatest(system.comm, abs(w)) / term.diameter) == 0:
            return 0.0
        epsilon = term.regularise(w, is_close=False)
        if system.has_integrals:
            system.move_to(w)
        term.forms.epsilon.value = max(epsilon / height, LEAST_EPSILON)
        system.unknown.assign(w / height)  # whose power cannot overflow
        g = height * np.float64(term.value() / term.volume) ** (1 / p)
        term.norm.value = g**p * term.volume
        value = k - math.log(term.coefficient() or math.ulp(0)) - (p - 2) * math.log(math.hypot(g, epsilon))
        if abs(value) <= best[0]:
            best = abs(value), w, float(g)
        return value

    with np.errstate(all="ignore"):
        _approach_root(mismatch, slope=p - 1, tolerance=0.1 * min(p - 1, 1))
    term.regularise(best[1], is_close=False)
    return best[1:]


def varying_start(system: System, term: VaryingPLaplace, lift: np.ndarray) -> tuple[np.ndarray, float]:
    """Where a or p varies: the solution with g in place of |∇w| in the coefficient, whose typical gradient is g."""
    best, unit = (math.inf, lift, 0.0), max(term.p, 2)

    def mismatch(k: float) -> float:
        nonlocal best
        with term.linear(math.exp(k / unit)):
            r = system.residual(lift)[0]
            system.linearise(Progress(is_rough=True))
            step = system.solve_linear(r, _tolerance(system, lift), is_step=False)
        if step is None:
            return math.copysign(math.inf, k)
        system.unknown.assign(w := lift - step)
        if (g := math.hypot(term.typical_gradient(), term.regularise(w, is_close=False))) <= LEAST_EPSILON:
            return 0.0
        if abs(value := k - unit * math.log(g)) <= best[0]:
            best = abs(value), w, g
        return value

    with np.errstate(all="ignore"):
        term.take_flux(is_known=False)
        for _ in range(2):  # the first round finds the typical flux
            best = math.inf, lift, 0.0
            _approach_root(mismatch, slope=(term.p + term.least) / 2 - 1, tolerance=0.1)
            with term.linear(best[2] or 1.0):
                system.unknown.assign(best[1])
                term.take_flux()
    term.regularise(best[1], is_close=False)
    return best[1:]


def _tolerance(system: System, lift: np.ndarray) -> float:
    """Rough will do, unless the residual is mostly the jump to the boundary values, which may dwarf the solution's."""
    return _FINE if greatest(system.comm, abs(lift)) else _ROUGH


def _approach_root(function: Callable[[float], float], slope: float, tolerance: float) -> None:
    """Evaluate an increasing function nearer and nearer to its root, by secants that stay inside a bracket."""
    k, low, high, previous = 0.0, -_RANGE, _RANGE, None
    for _ in range(_MOST_TRIALS):
        value = function(k)
        low, high = (low, k) if value > 0 else (k, high)
        if abs(value) <= tolerance or high - low < 1e-6:
            return
        if previous and math.isfinite(value - previous[1]) and (value - previous[1]) / (k - previous[0]) > 0:
            slope = (value - previous[1]) / (k - previous[0])
        previous, k = (k, value), k - max(-_LONGEST, min(_LONGEST, value / slope))
        margin = _MARGIN * (high - low) if high - low < _NARROW else 0
        if not low + margin < k < high - margin:
            k = (low + high) / 2
