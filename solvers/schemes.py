"""Time schemes, as diagonally implicit Runge–Kutta methods."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nonlocalx.core.errors import ConvergenceError
from nonlocalx.core.parallel import greatest, norm

from .caputo import Memory
from .discretisation import Discretisation, Stage


@dataclass(frozen=True)
class Scheme:
    """The rows of a Butcher tableau, up to the diagonal. The L-stable schemes end on their last stage."""

    rows: tuple[tuple[float, ...], ...]
    order: int
    is_l_stable: bool


_EXTINCT, _BLOWN_UP = 1e-110, 1e140  # beyond these, squares would soon underflow or overflow
_G = 1 - math.sqrt(0.5)
SCHEMES = {
    "backward-euler": Scheme(((1.0,),), order=1, is_l_stable=True),
    "crank-nicolson": Scheme(((0.5,),), order=2, is_l_stable=False),  # in midpoint form
    "sdirk2": Scheme(((_G,), (1 - _G, _G)), order=2, is_l_stable=True),  # Alexander's
}


class Stepper:
    """Call it to take one step."""

    _REMEMBERED = 6

    def __init__(self, problem: Discretisation, scheme: Scheme, memory: Memory | None = None) -> None:
        self.problem, self.scheme, self.memory = problem, scheme, memory
        self.lag = 0.0
        """The fraction by which the data's time stays behind, so that a step that ends on a switch does not see it."""
        self._past: list[tuple[float, np.ndarray]] = []

    def forget(self) -> None:
        """Take no guess from the steps so far."""
        self._past = []

    def __call__(self, start: float, end: float, y: np.ndarray) -> np.ndarray:
        """y has u in its first row, and the modes of the memory, if there is one, in the others."""
        problem, step, last, u = self.problem, end - start, end * (1 - self.lag), y[0]
        slopes: list[np.ndarray] = []
        for *earlier, diagonal in self.scheme.rows:
            t = min(end - (1 - diagonal - sum(earlier)) * step, last)
            base = sum((step * weight * slope for weight, slope in zip(earlier, slopes, strict=True)), y)
            if self.scheme.is_l_stable:
                boundary = problem.boundary_values(t)
            else:
                boundary = (u[problem.fixed] + problem.boundary_values(last)) / 2
            stage = Stage(t, base[0], diagonal * step, boundary)
            seen = self.memory.seen(stage, base[1:]) if self.memory else stage
            w = problem.solve_stage(seen, problem.lifted(self._guess(t, step, u), stage))
            self._past = [(t, w), *self._past[: self._REMEMBERED - 1]]
            whole = np.vstack([w, self.memory.modes(stage, base[1:], w)]) if self.memory else w[None]
            slopes.append((whole - base) / stage.gamma)
        result = whole if self.scheme.is_l_stable else 2 * whole - y
        if not (largest := greatest(problem.comm, abs(result[0]))) < _BLOWN_UP:
            raise ConvergenceError("the solution has blown up; shorten time.end, or check the model")
        problem.require_admissible(result[0])
        if largest < _EXTINCT:
            result[0] = 0
        return result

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
