"""Fixed steps of second order, guarded against diffusion or a reaction that is far faster than they are.

Such a scheme then overshoots. Where the diffusion degenerates, nothing later makes up for that: the run can end with
the wrong sign. Only backward Euler never overshoots.
"""

import numpy as np

from nonlocalx.core.errors import ConvergenceError
from nonlocalx.core.parallel import dot, norm, notice, spread
from nonlocalx.forms.assembly import product

from .discretisation import Discretisation
from .schemes import SCHEMES, Stepper
from .steps import State, fixed_step

_DOUBLINGS = 10


def damped_step(stepper: Stepper, state: State, target: float) -> np.ndarray:
    """The scheme's own step if it can be trusted, and otherwise one that is damped."""
    problem, comm, step = stepper.problem, stepper.problem.comm, target - state.t
    try:
        y = fixed_step(stepper, state, state.t, target, state.y)
    except ConvergenceError:
        if not problem.may_grow:
            raise
        return _in_growing_pieces(problem, state, target)  # an overshoot may have led it astray
    size = norm(comm, (u := y[0]) - state.u)
    is_sudden = size > max(0.02 * spread(comm, u), 5 * norm(comm, state.change))
    # Later on, it is the data that have changed at some time in the step.
    if is_sudden and is_outrun(problem, target if state.steps else 1e-6 * step, step, state.u, u):
        y, state.reversals = _in_growing_pieces(problem, state, target), 0
        what = "is far longer than the solution takes to settle, so such steps are taken in pieces"
    elif not stepper.scheme.is_l_stable and _rings(problem, state, u):
        y = fixed_step(Stepper(problem, SCHEMES["backward-euler"]), state, state.t, target, state.y)
        what = "rings under Crank–Nicolson, so backward Euler takes such steps; sdirk2 would not ring"
    else:
        return y
    if not state.damped_steps:
        notice(comm, f"the step to t = {target:.6g} {what}")
    state.damped_steps += 1
    return y


def is_outrun(problem: Discretisation, t: float, step: float, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether `before`, under the data at time t, sets out more than three times as fast as the step went."""
    change = after - before
    pull = dot(problem.comm, problem.force(t, before), change)
    return not step * pull <= 3 * dot(problem.comm, change, product(problem.mass, change))


def _in_growing_pieces(problem: Discretisation, state: State, target: float) -> np.ndarray:
    """Pieces that double in length, by SDIRK2; by backward Euler where even they are outrun."""
    accurate, safe = (Stepper(problem, SCHEMES[name]) for name in ("sdirk2", "backward-euler"))
    t, y = state.t, state.y
    for end in _doubling(t, target):
        after = fixed_step(accurate, state, t, end, y)
        if is_outrun(problem, end, end - t, y[0], after[0]):
            after = fixed_step(safe, state, t, end, y)
        t, y = end, after
    return y


def graded_start(stepper: Stepper, state: State, target: float) -> np.ndarray:
    """The first step with a memory, under which u sets out as t^α: by SDIRK2, in pieces that double in length."""
    accurate, t, y = Stepper(stepper.problem, SCHEMES["sdirk2"], stepper.memory), state.t, state.y
    for end in _doubling(t, target):
        t, y = end, fixed_step(accurate, state, t, end, y)
    return y


def _doubling(start: float, target: float) -> list[float]:
    return [target - (1 - 0.5**k) * (target - start) for k in range(_DOUBLINGS, -1, -1)]


def _rings(problem: Discretisation, state: State, u: np.ndarray) -> bool:
    """Whether this is the second step in a row to undo the one before, as no solution that the steps resolve does."""
    comm, change = problem.comm, u - state.u
    size = norm(comm, change)
    is_reversal = dot(comm, change, state.change) < -0.5 * size * norm(comm, state.change)
    state.reversals = state.reversals + 1 if is_reversal and size > 1e-6 * norm(comm, u) else 0
    return state.reversals >= 2
