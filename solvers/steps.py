"""The state of a run, and a step of a given length."""

from dataclasses import dataclass, field

import numpy as np

from nonlocalx.core.errors import ConvergenceError
from nonlocalx.core.parallel import greatest

from .schemes import Stepper

_MOST_HALVINGS = 10
_RUNAWAY = 1.5  # growth within a step or two by which a failure is put down to a blow-up


@dataclass
class State:
    """All that a run needs to go on."""

    y: np.ndarray
    """u, and in further rows the modes of Caputo's memory."""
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
    scales: list[float] = field(default_factory=list)
    """What adaptive steps measure their error against."""
    first_mode: int = 0

    @property
    def u(self) -> np.ndarray:
        return self.y[0]


def blow_up(stepper: Stepper, state: State, t: float, y: np.ndarray) -> str | None:
    """What to say if the steps can go no further than this because the solution runs away."""
    comm = stepper.problem.comm
    height, before = (greatest(comm, abs(u)) for u in (y[0], state.u - state.change))
    if not (stepper.problem.may_grow and height > _RUNAWAY * before > 0):
        return None
    return (
        f"the solution blows up at about t = {t:.6g}, where max |u| has reached {height:.3g}; end the run before that"
    )


def fixed_step(stepper: Stepper, state: State, t: float, target: float, y: np.ndarray) -> np.ndarray:
    """One step, in smaller pieces if Newton's method fails on the whole."""
    pieces = [(target, 0)]
    while pieces:
        end, halvings = pieces.pop()
        try:
            t, y = end, stepper(t, end, y)
        except ConvergenceError as error:
            if halvings == _MOST_HALVINGS:
                raise ConvergenceError(
                    blow_up(stepper, state, t, y) or f"even in pieces of {end - t:.3g}, {error}"
                ) from None
            state.retried_steps += halvings == 0
            pieces += [(end, halvings + 1), ((t + end) / 2, halvings + 1)]
    return y
