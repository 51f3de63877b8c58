"""The one time loop."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .. import checks
from ..errors import ConvergenceError, IllPosedError, InputError, SolveError
from ..parallel import dot, greatest, norm, notice
from .discretisation import Discretisation
from .schemes import SCHEMES, Stepper

_MOST_STEPS = 10**9
_MOST_HALVINGS = 10


@dataclass(kw_only=True)
class Time:
    """The `[time]` table of a case file. Time starts at 0.

    Attributes:
        end: The last time.
        steps: The number of equal steps; or else
        step: their length. The last one is shortened to land on `end`.
        scheme: "backward-euler", "crank-nicolson" or "sdirk2"; by default that of the equation's paper.
        tolerance: Choose the steps so that the error, relative to the solution's largest norm, follows this.
    """

    end: float
    steps: int | None = None
    step: float | None = None
    scheme: str | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        self.end = checks.number("time.end", self.end, above=1e-100, below=1e100)
        if self.steps is not None and self.step is not None:
            raise InputError("time.steps and time.step are both given; keep one")
        if self.steps is not None:
            self.steps = checks.integer("time.steps", self.steps, most=_MOST_STEPS)
        if self.step is not None:
            self.step = checks.number("time.step", self.step, least=self.end / _MOST_STEPS)
        if self.scheme is not None:
            self.scheme = checks.choice("time.scheme", self.scheme, SCHEMES)
        if self.tolerance is not None:
            self.tolerance = checks.number("time.tolerance", self.tolerance, least=1e-10, below=1)
        elif self.steps is None and self.step is None:
            raise InputError("time.steps is missing; give time.steps, time.step or time.tolerance")

    @property
    def length(self) -> float | None:
        """The length of a step, if one was given."""
        return self.end / self.steps if self.steps else self.step


@dataclass
class State:
    """All that a run needs to go on."""

    u: np.ndarray
    change: np.ndarray
    """Of u, in the last step."""
    t: float = 0.0
    steps: int = 0
    retried_steps: int = 0
    rejected_steps: int = 0
    damped_steps: int = 0
    reversals: int = 0
    longest_step: float = 0.0
    next_step: float = 0.0
    largest_norm: float = 0.0


def march(problem: Discretisation, time: Time, state: State, every: int, times: Sequence[float]) -> Iterator[bool]:
    """Advance `state` to the end. After each step, yield whether it is one to be saved.

    Those are the steps that land on `times` or the end, and every `every`-th, if that is not 0.
    """
    stepper = Stepper(problem, SCHEMES[time.scheme or problem.equation.scheme])
    length = time.length
    # Adaptive steps land only on those multiples of a given step that are saved.
    spacing, stride = (length, every) if time.tolerance is None else ((length or 0) * every, 1)
    for target, is_saved in _marks(state.t, time.end, spacing or math.inf, stride, times):
        while state.t < target:
            try:
                if time.tolerance is not None:
                    state.next_step = state.next_step or length or time.end / 100
                    t, u = _adaptive_step(stepper, state, target, time.tolerance)
                else:
                    t, u = target, _fixed_step(stepper, state, target)
                    if problem.equation.damps_ringing and not stepper.scheme.is_l_stable:
                        u = _without_ringing(problem, state, target, u)
            except SolveError as error:
                raise type(error)(f"in the step from t = {state.t:.6g}, {error}") from None
            state.longest_step = max(state.longest_step, t - state.t)
            state.t, state.u, state.change, state.steps = t, u, u - state.u, state.steps + 1
            yield (is_saved and t == target) or (not length and every > 0 and state.steps % every == 0)


def _marks(
    start: float, end: float, spacing: float, every: int, times: Sequence[float]
) -> Iterator[tuple[float, bool]]:
    """The times after `start` to land on, and whether each is saved: the multiples of `spacing`, `times` and `end`."""
    slack = 1e-6 * min(spacing, 1e-6 * end)
    k = math.floor(start / spacing + 1e-6) + 1
    for time in sorted({each for each in times if start + slack < each < end - slack} | {end}):
        near = max(slack, 4 * math.ulp(time), 1e-6 * spacing if spacing < end else 0)
        while k * spacing < time - near:
            yield k * spacing, every > 0 and k % every == 0
            k += 1
        k += k * spacing <= time + near
        yield time, True


def _fixed_step(stepper: Stepper, state: State, target: float) -> np.ndarray:
    """One step, in smaller pieces if Newton's method fails on the whole."""
    t, u, pieces = state.t, state.u, [(target, 0)]
    while pieces:
        end, halvings = pieces.pop()
        try:
            t, u = end, stepper(t, end, u)
        except ConvergenceError as error:
            if halvings == _MOST_HALVINGS:
                raise ConvergenceError(f"even in pieces of {end - t:.3g}, {error}") from None
            state.retried_steps += halvings == 0
            pieces += [(end, halvings + 1), ((t + end) / 2, halvings + 1)]
    return u


def _without_ringing(problem: Discretisation, state: State, target: float, u: np.ndarray) -> np.ndarray:
    """u, or a step of backward Euler if this is the second step in a row to undo the one before.

    Where diffusion is far faster than the step, as at extinction, Crank–Nicolson swings about the solution for ever.
    No solution that the steps resolve turns round twice in a row.
    """
    comm, change = problem.comm, u - state.u
    size = norm(comm, change)
    is_reversal = dot(comm, change, state.change) < -0.5 * size * norm(comm, state.change)
    state.reversals = state.reversals + 1 if is_reversal and size > 1e-6 * norm(comm, u) else 0
    if state.reversals < 2:
        return u
    if not state.damped_steps:
        notice(
            comm, f"Crank–Nicolson rings at t = {target:.6g}, so backward Euler takes such steps; sdirk2 would not ring"
        )
    state.damped_steps += 1
    return _fixed_step(Stepper(problem, SCHEMES["backward-euler"]), state, target)


def _adaptive_step(stepper: Stepper, state: State, target: float, tolerance: float) -> tuple[float, np.ndarray]:
    """One accepted step towards `target`. Its error is estimated from the same step in two halves.

    Adding the estimate to the result gains an order, and makes the error at the end proportional to the tolerance.
    That would cost Crank–Nicolson its stability. There a tighter tolerance does it, and the result is the mean of
    the two, in which the ringing of stiff modes cancels.
    """
    scheme, comm, t, u = stepper.scheme, stepper.problem.comm, state.t, state.u
    allowed = tolerance if scheme.is_l_stable else max(tolerance**1.5 / 2, 1e-12)
    stepper.problem.accuracy = allowed / 10
    why = "the error stays above time.tolerance; the solution may blow up here"
    while (step := state.next_step) > 1e-13 * max(t, 1e-6 * target):
        end = target if t + 1.05 * step >= target else t + min(step, (target - t) / 2)
        try:
            whole = stepper(t, end, u)
            halves = stepper((t + end) / 2, end, stepper(t, (t + end) / 2, u))
        except (ConvergenceError, IllPosedError) as error:
            if isinstance(error, IllPosedError) and end - t < 1e-6 * target:
                raise
            why, state.next_step = str(error), (end - t) / 4
        else:
            correction = (halves - whole) / (2**scheme.order - 1)
            state.largest_norm = max(state.largest_norm, norm(comm, u), norm(comm, halves))
            ratio = norm(comm, correction) / max(allowed * state.largest_norm, 1e-300)
            factor = min(4.0, max(0.1, 0.85 * max(ratio, 1e-10) ** (-1 / (scheme.order + 1))))
            state.next_step = max(factor * (end - t), step if factor > 1 else 0)
            if ratio <= 1:
                return end, halves + correction if scheme.is_l_stable else (halves + whole) / 2
        state.rejected_steps += 1
    raise SolveError(f"the step fell to {step:.3g} with max |u| = {greatest(comm, abs(u)):.3g}: {why}")
