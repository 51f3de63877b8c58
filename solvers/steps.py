"""The state of a run, and a step of a given length."""

from dataclasses import dataclass

import numpy as np

from nonlocalx.core.errors import ConvergenceError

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
    largest_spread: float = 0.0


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
