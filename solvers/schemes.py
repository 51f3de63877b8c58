"""Time schemes, as diagonally implicit Runge–Kutta methods."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nonlocalx.core.errors import ConvergenceError
from nonlocalx.core.parallel import greatest, norm

from .discretisation import Discretisation, Stage


@dataclass(frozen=True)
class Scheme:
    """The rows of a Butcher tableau, up to the diagonal. The L-stable schemes end on their last stage."""

    rows: tuple[tuple[float, ...], ...]
    order: int
    is_l_stable: bool


_G = 1 - math.sqrt(0.5)
SCHEMES = {
    "backward-euler": Scheme(((1.0,),), order=1, is_l_stable=True),
    "crank-nicolson": Scheme(((0.5,),), order=2, is_l_stable=False),  # in midpoint form
    "sdirk2": Scheme(((_G,), (1 - _G, _G)), order=2, is_l_stable=True),  # Alexander's
}


class Stepper:
    """Call it to take one step."""

    _MEMORY = 6

    def __init__(self, problem: Discretisation, scheme: Scheme) -> None:
        self.problem, self.scheme = problem, scheme
        self.lag = 0.0
        """The fraction by which the data's time stays behind, so that a step that ends on a switch does not see it."""
        self._past: list[tuple[float, np.ndarray]] = []

    def forget(self) -> None:
        """Take no guess from the steps so far."""
        self._past = []

    def __call__(self, start: float, end: float, u: np.ndarray) -> np.ndarray:
        problem, step, last = self.problem, end - start, end * (1 - self.lag)
        slopes: list[np.ndarray] = []
        for *earlier, diagonal in self.scheme.rows:
            t = min(end - (1 - diagonal - sum(earlier)) * step, last)
            base = u + step * sum(weight * slope for weight, slope in zip(earlier, slopes, strict=True))
            if self.scheme.is_l_stable:
                boundary = problem.boundary_values(t)
            else:
                boundary = (u[problem.fixed] + problem.boundary_values(last)) / 2
            stage = Stage(t, base, diagonal * step, boundary)
            w = problem.solve_stage(stage, problem.lifted(self._guess(t, step, u), stage))
            self._past = [(t, w), *self._past[: self._MEMORY - 1]]
            slopes.append((w - base) / stage.gamma)
        result = w if self.scheme.is_l_stable else 2 * w - u
        if not (largest := greatest(problem.comm, abs(result))) < 1e140:
            raise ConvergenceError("the solution has blown up; shorten time.end, or check the model")
        return result if largest > 1e-110 else np.zeros_like(u)  # extinct; its squares would soon underflow

    def _guess(self, t: float, step: float, u: np.ndarray) -> np.ndarray:
        """Extrapolate the past stages to t, adding the terms of Newton's series for as long as they shrink."""
        self._past = [(time, w) for time, w in self._past if time < t - 0.01 * step]
        if not self._past:
            return u
        times, differences = [(time - t) / step for time, _ in self._past], [w for _, w in self._past]
        guess, factor = differences[0], 1.0
        size = norm(self.problem.comm, guess)
        for k in range(1, len(times)):
            differences = [
                (a - b) / (times[i] - times[i + k]) for i, (a, b) in enumerate(itertools.pairwise(differences))
            ]
            factor *= -times[k - 1]
            previous, size = size, factor * norm(self.problem.comm, differences[0])
            if not size < 0.7 * previous:
                break
            guess = guess + factor * differences[0]
        return guess
