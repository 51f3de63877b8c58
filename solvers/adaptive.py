"""Steps of a length that a tolerance chooses."""

import bisect
import math
from contextlib import suppress

import numpy as np
import ufl

from nonlocalx.core.errors import ConvergenceError, IllPosedError, SolveError
from nonlocalx.core.parallel import dot, greatest, norm, spread
from nonlocalx.meshes.sides import bounding_box

from .damping import is_outrun
from .landmarks import landmarks
from .schemes import SCHEMES, Stepper
from .steps import State

_FIRST_STEP = 0.01  # of the run
_SHORTEST = 1e-13  # relative to the time, beyond which rounding leaves nothing of a step
_SAME_TIME = 2e-14  # times that differ by this fraction are one, as a switch and an output time may be
_ROUNDING, _SOLVER = 1e-13, 1e-6  # the noise in an estimate, relative to the solution and to its change
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.85, 0.1, 4.0
_NOISY = 0.2  # an error that is this much of a size shows that the size itself may be noise
_MOST_PEAKS = 4
_SUDDEN = _GREATEST_FACTOR + 1  # times the last change: more than a longer step explains
_STEADY = 1e-4  # of the force: only data with a singularity change it by more within a leap
_MOST_LEAPS = 20  # in a row; each is twice as long as the one before, so that together they cover 1e-7 of the time


class AdaptiveSteps:
    """Call it for one accepted step. The error is estimated from the same step in two halves.

    Adding the estimate to the result gains an order, and makes the error at the end proportional to the tolerance.
    That would cost Crank–Nicolson its stability. There a tighter tolerance does it, and the result is the mean of
    the two, in which the ringing of stiff modes cancels.

    The error must be small beside the solution. And its departure from its mean must be small beside the solution's,
    so that a ripple on a deep bed, or a warm spot on 300 K, is followed as closely as it would be alone.
    """

    def __init__(self, stepper: Stepper, state: State, end: float, tolerance: float, first: float | None) -> None:
        self._stepper, self._state, self._comm = stepper, state, stepper.problem.comm
        problem, self._tolerance, self._count = stepper.problem, tolerance, stepper.problem.unknown.count
        self._allowed = tolerance if stepper.scheme.is_l_stable else max(tolerance**1.5 / 2, 1e-12)
        problem.accuracy, stepper.lag = self._allowed / 10, 2 * _SAME_TIME
        x, box = ufl.SpatialCoordinate(problem.mesh), bounding_box(problem.mesh)
        found = landmarks(problem.data(), problem.t, x, box, end, tolerance)
        self._switches, self._marks = [*found.switches, math.inf], [*found.bounds, math.inf]
        self._leaps = 0
        if not state.next_step:
            state.next_step = first or _FIRST_STEP * end
            for peak in (0.0, *found.peaks[-_MOST_PEAKS:]):
                self._look_ahead(peak, _FIRST_STEP * end)

    def _look_ahead(self, peak: float, longest: float) -> None:
        """Learn what size the data will give the solution: at rest, it has none yet to measure an error against."""
        state, k = self._state, max(bisect.bisect_left(self._marks, peak), 1)
        length = min(longest, self._marks[k] - self._marks[k - 1])
        start = min(peak, self._marks[k] - length)
        with suppress(SolveError):
            sizes = self._lesser_sizes(*self._twice(start, start + length))
            state.scales = np.maximum(sizes, self._scales).tolist()
        self._stepper.forget()

    def __call__(self, target: float) -> tuple[float, np.ndarray]:
        state, scheme, t = self._state, self._stepper.scheme, self._state.t
        switch = self._switches[bisect.bisect_right(self._switches, t * (1 + _SAME_TIME))]
        target = switch if switch < target * (1 - _SAME_TIME) else target
        # A mode that grows must be followed while it is still too small to show in the error.
        longest = self._tolerance ** (1 / 3) / max(self._stepper.problem.fastest_growth(state.u), 1e-300)
        why = "the error stays above time.tolerance; the solution may blow up here"
        shortest = _SHORTEST * max(t, 1e-6 * target)
        while (step := min(state.next_step, longest)) > shortest:
            end = self._within_panels(t, target if t + 1.05 * step >= target else t + min(step, (target - t) / 2))
            try:
                whole, halves = self._twice(t, end)
            except (ConvergenceError, IllPosedError) as error:
                if isinstance(error, IllPosedError) and end - t < 1e-6 * target:
                    raise
                why, state.next_step = str(error), (end - t) / 4
            else:
                correction = (halves - whole) / (2**scheme.order - 1)
                largest = np.max([self._lesser_sizes(whole, halves), self._sizes(state.y), self._scales], axis=0)
                ratio = self._ratio(self._sizes(correction), largest, self._sizes(halves - state.y))
                if ratio <= 1 and self._may_overshoot(end, halves[0], largest[1]):
                    ratio = math.inf
                factor = _SAFETY * max(ratio, 1e-10) ** (-1 / (scheme.order + 1))
                factor = min(_GREATEST_FACTOR, max(_LEAST_FACTOR, factor))
                state.next_step = float(max(factor * (end - t), step if factor > 1 else 0))
                if ratio <= 1:
                    state.scales, self._leaps = largest.tolist(), 0
                    return end, halves + correction if scheme.is_l_stable else (halves + whole) / 2
            state.rejected_steps += 1
        end = min(t + 2 ** (self._leaps + 1) * shortest, target)
        if (y := self._leap(end)) is not None:
            return end, y
        height = greatest(self._comm, abs(state.u))
        if self._stepper.problem.may_grow and norm(self._comm, state.u) >= max(self._scales) * (1 - self._tolerance):
            why = f"the solution blows up at about t = {t:.6g}; end the run before that"
        raise SolveError(f"the step fell to {step:.3g} with max |u| = {height:.3g}: {why}")

    def _may_overshoot(self, end: float, u: np.ndarray, size: float) -> bool:
        """Where diffusion degenerates, a sudden decay throws SDIRK2 to one wrong state in one step and in two."""
        state, problem, scheme = self._state, self._stepper.problem, self._stepper.scheme
        if not (problem.equation.is_damped and scheme is SCHEMES["sdirk2"]) or self._stepper.memory:
            return False
        is_sudden = norm(self._comm, u - state.u) > max(
            self._tolerance * size, _SUDDEN * norm(self._comm, state.change)
        )
        return is_sudden and is_outrun(problem, (state.t + end) / 2, end - state.t, state.u, u)

    def _leap(self, end: float) -> np.ndarray | None:
        """Backward Euler over a decay that is too fast for any step, and soon forgotten.

        None if it is no decay: the data change meanwhile, or the solution does not slow down.
        """
        state, problem, t = self._state, self._stepper.problem, self._state.t
        if not problem.equation.is_damped or self._leaps == _MOST_LEAPS:
            return None
        safe = Stepper(problem, SCHEMES["backward-euler"], self._stepper.memory)
        safe.lag = self._stepper.lag
        try:
            y = safe(t, end, state.y)
        except ConvergenceError:
            return None
        early, late, after = (
            problem.force(t + k * (end - t), u) for k, u in ((0.25, state.u), (0.75, state.u), (0.75, y[0]))
        )
        is_slowing = dot(self._comm, late - after, y[0] - state.u) > 0
        if not (is_slowing and norm(self._comm, late - early) < _STEADY * norm(self._comm, late)):
            return None
        self._stepper.forget()
        self._leaps, state.damped_steps, state.next_step = self._leaps + 1, state.damped_steps + 1, 2 * (end - t)
        return y

    def _ratio(self, errors: np.ndarray, sizes: np.ndarray, changes: np.ndarray) -> float:
        """The worst error, in units of what is allowed. An unknown that is nothing but the others' noise has none."""
        noise = np.repeat(_ROUNDING * sizes[::2] + _SOLVER * changes[::2], 2)
        is_noise = (errors > _NOISY * sizes) & (errors < noise.max())
        noise[::2] = 0
        return max(np.where(is_noise, 0, errors) / (self._allowed * sizes + noise + 1e-300))

    def _within_panels(self, t: float, end: float) -> float:
        """The end of a step, or else the last bound up to which no panel that it enters is shorter than it."""
        marks, first = self._marks, bisect.bisect_right(self._marks, t * (1 + _SAME_TIME))
        shortest = marks[first] - marks[first - 1]
        for k in range(first, bisect.bisect_left(marks, end * (1 - _SAME_TIME))):
            shortest = min(shortest, marks[k + 1] - marks[k])
            if min(end, marks[k + 1]) - t > shortest:
                return marks[k]
        return end

    def _twice(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        stepper, middle, y = self._stepper, (start + end) / 2, self._state.y
        return stepper(start, end, y), stepper(middle, end, stepper(start, middle, y))

    @property
    def _scales(self) -> np.ndarray:
        return np.array(self._state.scales or [0.0] * 2 * self._count)

    def _sizes(self, y: np.ndarray) -> np.ndarray:
        """For each unknown, its norm and that of its departure from its mean."""
        return np.array(
            [size(self._comm, y[0, k :: self._count]) for k in range(self._count) for size in (norm, spread)]
        )

    def _lesser_sizes(self, whole: np.ndarray, halves: np.ndarray) -> np.ndarray:
        return np.minimum(self._sizes(whole), self._sizes(halves))
