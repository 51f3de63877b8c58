"""The step controller: steps of a length that an error estimate chooses."""

import math
from contextlib import suppress
from typing import Protocol

import numpy as np

from nonlocalx.core.errors import ConvergenceError, IllPosedError, SolveError
from nonlocalx.core.parallel import greatest
from nonlocalx.solvers.nonlinear.error_norm import ErrorNorm, Sizes, larger, smaller

from .breakpoints import SAME_TIME, Breakpoints
from .extrapolation import Trial, in_one_and_two
from .schemes import SCHEMES, Stages, Stepper
from .stability import hidden_growth
from .state import State, Step

_FIRST_STEP, _INSTANT = 0.01, 1e-12  # of the run
_SHORTEST = 1e-13  # of the time since the data last switched, beyond which rounding leaves nothing of a step
_ROUNDING, _SOLVER = 1e-13, 1e-6  # the noise in an estimate, relative to the solution and to its change
_SAFETY, _LEAST_FACTOR = 0.8, 0.03
_STRETCH = 1.05  # of a step, to land on a target
_PATIENCE = 3  # rejections in a row, after which the past is no guide
_SUDDEN = 0.3  # a start is sudden if its second half changes less than this part of what its first does
_STILL = 1e-9  # of the solution: a change that is too small to count so
_DECAYED = 0.25  # of its scale: a size that is far under it
_MOST_PEAKS = 4
_GLANCES = 8  # steps between two looks for growth that no estimate shows
_RUNAWAY = 1e6  # a solution that grows by its own size this many times faster than time passes is blowing up


class Method(Protocol):
    """A way to take steps that come with an estimate of their error."""

    stages: Stages
    state: State

    def share(self, tolerance: float) -> float:
        """The relative error that the next step may have."""

    def start(self, step: Step, middle: np.ndarray, y: np.ndarray) -> None:
        """Go on from this step, with these states at its middle and its end, and set the state's `order`."""

    def trial(self, step: Step, error_norm: ErrorNorm) -> Trial:
        """`error_norm` is for the error of the solver."""

    def accept(self, step: Step, trial: Trial, ratio: float, error_norm: ErrorNorm) -> float:
        """Keep the trial, which used up this `ratio` of the allowed error. Return the factor for the next step."""

    def successor(self) -> "Method":
        """The method for the next step."""


class AdaptiveSteps:
    """Every method starts by backward Euler, at t = 0, wherever the data switch, and where its own steps keep failing.

    That scheme needs no past and no consistent state, and never overshoots. But a step that is far too long ends at an
    equilibrium, stable or not, in one piece and in two. So a start must also do a fair part of its change in its
    second half, or else be so short that the change counts as a jump.
    """

    def __init__(
        self, method: Method, breakpoints: Breakpoints, tolerance: float, span: float, first: float | None
    ) -> None:
        """`span` is the length of time that is to be covered."""
        self._method, self._breakpoints, self._tolerance, self._span = method, breakpoints, tolerance, span
        self._state = state = method.state
        self._solver, self._norms = method.stages.solver, method.stages.solver.norms
        self._starter = Stepper(method.stages, SCHEMES["backward-euler"])
        self._first = first or min(_FIRST_STEP, math.sqrt(tolerance) / 20) * span
        self._origin = 0.0 if state.steps else state.t
        self._sizes, self._changes = self._norms(state.u), self._norms(state.change)
        self._is_new, self._pace, self._longest = not state.next_step, 0.0, math.inf
        state.next_step = state.next_step or self._first
        state.scales = state.scales or [0.0] * len(self._sizes)
        self.afresh()

    def afresh(self) -> None:
        """Rely on nothing but the state from here on, as a run does that is resumed from it."""
        self._error_norm = self._allowed(self._sizes, self._changes, self._state.next_step)
        self._solver.chord.forget()

    def look_ahead(self) -> None:
        """Learn what size the data will give the solution: at rest, it has none yet to measure an error against."""
        for peak in self._breakpoints.peaks[-_MOST_PEAKS:] if self._is_new else ():
            start, end = self._breakpoints.around(peak, _FIRST_STEP * self._span)
            with suppress(SolveError), np.errstate(all="ignore"):
                self._by_backward_euler(Step(start, end, end - start, 2 * SAME_TIME))

    def advance(self, target: float) -> None:
        """By one step, or by as many as it takes to move the clock."""
        state, t = self._state, self._state.t
        last, switch = self._breakpoints.switches_about(t)
        target = switch if switch < target * (1 - SAME_TIME) else target
        shortest = max(_SHORTEST * (t - max(last, self._origin)), 1e-200 * self._span)
        if state.steps % _GLANCES == 1:
            growth = hidden_growth(self._solver, state.u)
            self._longest = self._tolerance ** (1 / max(state.order + 1, 3)) / growth if growth > 0 else math.inf
        why, failures = "the error stays above time.tolerance", 0
        while state.t == t:
            if not state.next_step > shortest:
                raise self._failure(why)
            step = self._next(target)
            try:
                is_taken = self._go_on(step) if state.order else self._start(step)
            except (ConvergenceError, IllPosedError) as error:
                if isinstance(error, IllPosedError) and step.length < 1e-6 * self._span:
                    raise
                is_taken, why, state.next_step = False, str(error), step.length / 4
                shortest = max(shortest, _SHORTEST * _INSTANT * self._span)
            failures = 0 if is_taken else failures + 1
            state.rejected_steps += not is_taken
            if failures and step.length > _INSTANT * self._span:  # u may jump here, which takes a step of an instant
                state.next_step = max(state.next_step, _INSTANT * self._span / 2)
            if failures and state.order and step.length < _INSTANT * self._span:
                state.next_step = step.length
                state.forget_past()
            elif failures == _PATIENCE:
                state.forget_past()
        if state.t >= switch * (1 - SAME_TIME):
            state.forget_past()
            state.next_step = max(state.next_step, self._first)

    def _next(self, target: float) -> Step:
        """The steps that remain up to the target are made equal."""
        t, length = self._state.t, min(self._state.next_step, self._longest)
        count = math.ceil((target - t) / (_STRETCH * length))
        if count <= 2 * (self._state.order + 1):
            length = (target - t) / max(count, 1)
        end = self._breakpoints.within_panels(t, t + length if count > 1 else target)
        return Step(t, end, end - t or length, 2 * SAME_TIME)

    def _go_on(self, step: Step) -> bool:
        state, trial = self._state, self._method.trial(step, self._error_norm)
        sizes, changes = self._norms(trial.y[0]), self._norms(trial.y[0] - state.u)
        error_norm = self._allowed(sizes, changes, step.length)
        if (ratio := error_norm(trial.error)) > 1:
            state.next_step = step.length * _factor(ratio, state.order)
            return False
        factor = self._method.accept(step, trial, ratio, error_norm)
        state.next_step = max(factor * step.length, state.next_step if factor >= 1 else 0)
        self._take(step, trial.y, sizes, changes, error_norm)
        self._method = self._method.successor()
        return True

    def _start(self, step: Step) -> bool:
        state, norms = self._state, self._norms
        whole, middle, y = self._by_backward_euler(step)
        sizes, changes = norms(y[0]), norms(y[0] - state.u)
        error_norm = self._allowed(sizes, changes, step.length)
        ratio, scales = error_norm(y[0] - whole[0]), self._scales(sizes)
        halves = zip(norms(middle[0] - state.u), norms(y[0] - middle[0]), strict=True)
        noise = _ROUNDING * max(scales)
        is_sudden = any(
            second < _SUDDEN * first and first > _STILL * scales[k - k % 2] + noise
            for k, (first, second) in enumerate(halves)
        )
        if is_sudden and (ratio > 1 or step.length > _INSTANT * self._span):
            state.next_step = _LEAST_FACTOR * step.length
            return False
        state.next_step = step.length * min(_factor(ratio, 1), 2)
        if ratio > 1:
            return False
        if is_sudden:
            state.next_step, state.damped_steps = self._first, state.damped_steps + 1
        else:
            self._method.start(step, middle, y)
        self._take(step, y, sizes, changes, error_norm)
        return True

    def _by_backward_euler(self, step: Step) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In one piece and in two. Even a step that is too long shows what size to expect."""
        state = self._state
        self._starter.forget()
        whole, middle, y = in_one_and_two(self._starter, step, state.y, self._error_norm)
        state.scales = larger(state.scales, smaller(*(self._norms(each[0]) for each in (whole, middle, y))))
        self._error_norm = self._allowed(self._sizes, self._norms(y[0] - state.u), step.length)
        return whole, middle, y

    def _take(self, step: Step, y: np.ndarray, sizes: Sizes, changes: Sizes, error_norm: ErrorNorm) -> None:
        state = self._state
        self._pace = (max(sizes) - max(self._sizes)) / (max(sizes) or 1) / step.length
        state.scales, self._error_norm = larger(state.scales, sizes), error_norm
        self._sizes, self._changes = sizes, changes
        state.advance(step.end, y)

    def _scales(self, sizes: Sizes) -> Sizes:
        """What an error is held against: between the present size and the greatest, since what is small may grow."""
        pairs = zip(larger(sizes, self._sizes), self._state.scales, strict=True)
        return [math.sqrt(now) * math.sqrt(max(now, most)) for now, most in pairs]

    def _allowed(self, sizes: Sizes, changes: Sizes, length: float) -> ErrorNorm:
        """For a step of this length. A solution that hardly moves is held against how far it would get at that pace,
        since it may be leaving an unstable state.
        """
        scales, share = self._scales(sizes), self._method.share(self._tolerance)
        solver, least = min(_SOLVER, share), _STILL / share
        steps = min(self._span, (self._state.t - self._origin + length) / math.sqrt(share)) / length
        noise = []
        for k in range(0, len(scales), 2):
            # In the instant of an extinction, what is left vanishes faster than any step could follow.
            size = max(scales[k], self._state.scales[k]) if length < _STILL * self._span else scales[k]
            noise.append(_ROUNDING * size + solver * changes[k])
            reach = max(changes[k], self._changes[k]) * steps
            if sizes[k]:  # what has decayed far keeps the slack that its past gives it
                scales[k] = min(scales[k], max(reach / sizes[k], least) * max(sizes[k], _DECAYED * scales[k]))
        return ErrorNorm(self._norms, share, scales, noise)

    def _failure(self, why: str) -> SolveError:
        state = self._state
        height = greatest(self._solver.comm, abs(state.u))
        if self._pace * state.t > _RUNAWAY:
            why = f"the solution blows up at about t = {state.t:.6g}; end the run before that"
        return SolveError(f"the step fell to {state.next_step:.3g} with max |u| = {height:.3g}: {why}")


def _factor(ratio: float, order: int) -> float:
    """Of a step's length, which would leave some of the allowed error unused."""
    return max(_SAFETY * max(ratio, 1e-10) ** (-1 / (order + 1)), _LEAST_FACTOR)
