"""A first guess for the p-Laplacian that has the solution's scale, however large or small that is."""

import math
from collections.abc import Callable

import numpy as np

from nonlocalx.core.parallel import dot, greatest, norm
from nonlocalx.solvers.terms.base import Progress
from nonlocalx.solvers.terms.system import System

from .term import LEAST_EPSILON, PLaplaceTerm
from .varying import VaryingPLaplace

_RANGE, _LONGEST = 330.0, 60.0  # of log κ, and of a secant's step in it
_NARROW, _MARGIN = 100.0, 0.02  # within a bracket so narrow, a secant that comes so near an end gives way to bisection
_MOST_TRIALS = 40
_ROUGH, _FINE = 1e-2, 1e-8  # tolerances of the linear solves


def linear_start(system: System, term: PLaplaceTerm, lift: np.ndarray) -> tuple[np.ndarray, float]:
    """The solution for p = 2 with a constant κ in place of a |∇w|^(p−2), and its typical gradient g.

    κ is found such that κ = a g^(p−2). A great κ drowns the part in the null space, so that is kept from κ = 1.
    """
    step: np.ndarray | None = None
    level: np.ndarray | float = 0.0
    null_space, p, best = system.null_space, term.p, (math.inf, lift, 0.0)

    def mismatch(k: float) -> float:
        """log κ − log(a g^(p−2)), which increases with k = log κ."""
        nonlocal best, level, step
        with term.linear(math.exp(k)):
            step = _linear_step(system, lift, step)
        w = lift if step is None else lift - step
        if null_space.count and k >= 0:
            means = null_space.means(w, np.ones_like(w))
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
        term.integral.value = g**p * term.volume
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
    step: np.ndarray | None = None
    best, unit = (math.inf, lift, 0.0), max(term.p, 2)

    def mismatch(k: float) -> float:
        nonlocal best, step
        with term.linear(math.exp(k / unit)):
            step = _linear_step(system, lift, step)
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


def _linear_step(system: System, lift: np.ndarray, last: np.ndarray | None) -> np.ndarray | None:
    """Newton's step from the lift. Often only the matrix's scale has changed, and a multiple of the `last` will do.

    It may be rough, unless the residual is mostly the jump to the Dirichlet values, which may dwarf the solution's.
    """
    comm, r, jacobian = system.comm, system.residual(lift), system.linear.jacobian
    system.linearise(jacobian, Progress(is_rough=True))
    tolerance = _FINE if greatest(comm, abs(lift)) else _ROUGH
    if last is not None:
        image = jacobian.times(last)
        factor = np.float64(dot(comm, last, r)) / dot(comm, last, image)
        if norm(comm, r - factor * image) <= tolerance * norm(comm, r):
            return factor * last
    return system.linear.solve(r, tolerance)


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
