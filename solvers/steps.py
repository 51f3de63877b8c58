"""One step of a run: of a given length, or of a length that a tolerance chooses."""

from dataclasses import dataclass

import numpy as np

from ..errors import ConvergenceError, IllPosedError, SolveError
from ..parallel import greatest, norm
from .schemes import Stepper

_MOST_HALVINGS = 10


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


def fixed_step(stepper: Stepper, state: State, t: float, target: float, u: np.ndarray) -> np.ndarray:
    """One step, in smaller pieces if Newton's method fails on the whole."""
    pieces = [(target, 0)]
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


def adaptive_step(stepper: Stepper, state: State, target: float, tolerance: float) -> tuple[float, np.ndarray]:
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
