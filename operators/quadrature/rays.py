"""Integrals along rays, of functions that behave as an unknown power at the far or the near end."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .pairs import simplex_rule

_RATES = (1, 1 / 2, 2, 1 / 4, 1 / 16, -1 / 2)
_COUNTS = (2, 3, 4, 5, 6, 8, 12, 16, 24, 32)

type Integrand = Callable[[np.ndarray], np.ndarray]
"""Of ξ, which has one more axis than the rays, in front."""


class RayRule(NamedTuple):
    """Gauss's rule with so many `points` in the variable ξ^rate. Unless `tail` is 0, f is continued to ξ = 0 as a
    power, which is measured, but is at least that.
    """

    rate: float
    points: int
    tail: float

    def __call__(self, f: Integrand, low: np.ndarray, power: int = 0, top: np.ndarray | float = 1.0) -> np.ndarray:
        """∫ f(ξ) (1 − ξ)^power dξ / ξ from low · top to top."""
        (_, nodes), weights = simplex_rule(2, 2 * self.points - 1)
        column, start = (-1, *[1] * low.ndim), low**self.rate
        v = start + (1 - start) * nodes.reshape(column)
        xi = top * v ** (1 / self.rate)
        result = (f(xi) * ((1 - xi) ** power * weights.reshape(column) / v)).sum(axis=0) * (1 - start) / self.rate
        if not self.tail:
            return result
        end, before = f(top * low * np.reshape([1, 2], column))
        with np.errstate(all="ignore"):
            return result + end / np.fmax(np.log2(before / end), self.tail)


def cheapest_rule(integrate: Callable[[RayRule], np.ndarray], accuracy: float, tail: float) -> RayRule:
    """The shortest that has this mean relative error on a sample of rays; or else the best."""
    exact = integrate(RayRule(1 / 16, 160, tail))

    def error(rule: RayRule) -> float:
        return float(np.mean(abs(integrate(rule) - exact) / (exact + 1e-9 * np.median(exact) + 1e-300)))

    if error(RayRule(1 / 16, 160, 0)) < accuracy / 10:
        tail = 0
    for count in _COUNTS:
        least, rule = min((error(rule := RayRule(rate, count, tail)), rule) for rate in _RATES)
        if least < accuracy:
            break
    return rule
