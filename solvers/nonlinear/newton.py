"""Newton's method, through SNES, with a test of convergence that needs no scale from the user.

An iterate is accepted when all of these hold:

1. The residual is small beside the terms of the equations, as far as rounding allows.
2. No single equation asks for a change in its own unknown: some may be far weaker than the rest.
3. The mass of each piece of the mesh that has no Dirichlet condition is in balance.
4. Wherever the first two relied on an allowance, the correction J⁻¹r is negligible and shrinking. Rounding leaves a
   rough residual, whose correction is rounding again; a smooth one can hide under it, and asks for a large correction.
   If the stiffness depends on the gradient, the correction must be negligible beside the solution's range as well: a
   plateau on a high level leaves by steps that are nothing beside that level.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nonlocalx.core.errors import ConvergenceError, InputError
from nonlocalx.core.lifetime import weakly
from nonlocalx.core.parallel import anywhere, dot, greatest, norm
from nonlocalx.solvers.linear.krylov import blaming, given_options
from nonlocalx.solvers.linear.null_space import ROUNDING
from nonlocalx.solvers.terms.base import Progress
from nonlocalx.solvers.terms.system import System

from .line_search import backtracked, near_minimum

_TIGHTEST = 1e-13  # of the tolerances that rounding lets a correction reach
_PATIENCE, _LOOSEST = 6, 1e-6  # when so many iterations have not halved the change, this tolerance will do
_SHRINKING = 0.9  # a correction that is not under this fraction of the step before may be the start of a long way
_GOOD_GAIN = 0.1  # a step that lowers the residual by this factor needs no line search
_FAST_GAIN = 0.03  # and after one that does so by this factor, its Jacobian may serve again
_FORCING = (0.01, 0.03)  # the relative accuracy of a linear solve far from the root, and its loosest
_WEAK_FORCING = 1e-4  # the same while weak equations are being solved
_GLANCE = 0.3  # and when only the size of a correction matters
_MARGIN = 10  # by which that size may exceed the tolerance, which is one for residuals
_Reason = PETSc.SNES.ConvergedReason


class _Point(NamedTuple):
    w: np.ndarray
    r: np.ndarray
    """What is unmet of the `whole` residual. The two differ only under bounds."""
    norm: float
    terms: float
    whole: np.ndarray = np.empty(0)


@dataclass
class _Solve:
    """The state of one solve."""

    tolerance: float
    most: int
    at: _Point
    """The last point that was evaluated."""
    first_norm: float
    diagonal: np.ndarray | float = 0.0
    direction: np.ndarray | None = None
    step: float = math.inf
    """The greatest change in the last iteration."""
    gain: float = 1.0
    """The factor by which that iteration lowered the residual."""
    changes: list[float] = field(default_factory=list)
    """The greatest change that an equation asked for, each time that the residual was small as a whole."""
    settled: np.ndarray | None = None
    """What is left of the equations that are solved. It is set aside, or it would drown the weak ones."""
    excess: np.ndarray | None = None
    """A negligible constant that is still to be taken off, if the last iterate was found to be in balance."""
    is_stuck: bool = False
    is_accepted: bool = False

    @property
    def open(self) -> np.ndarray:
        return self.at.whole if self.settled is None else self.at.whole - self.settled


class Newton:
    """Solves a system again and again. It obeys the -snes options of PETSc.

    Attributes:
        least_size: The size of the terms before the solve, if the residual cannot tell them apart; otherwise 0.
    """

    def __init__(self, system: System) -> None:
        self._system, self._comm, self._null_space = system, system.comm, system.null_space
        self._size, self.iterations, self._is_fast, self.least_size = len(system.load), 0, False, 0.0
        matrix = system.linear.jacobian.mat  # it has more rows than w if there are integrals
        self._state = _Solve(0.0, 0, _Point(np.empty(0), np.empty(0), 0.0, 0.0), 0.0)
        self._evaluated = self._state.at.w
        self._limit: int | None = None
        self._x = PETSc.Vec().createMPI(matrix.getSizes()[0], comm=matrix.comm)
        self._snes = snes = PETSc.SNES().create(matrix.comm)
        snes.setFunction(weakly(self._function), self._x.duplicate())
        snes.setJacobian(weakly(self._linearise), matrix)
        snes.getLineSearch().setType("none")
        snes.setLineSearchPreCheck(weakly(self._search))
        snes.setConvergenceTest(weakly(self._test))
        ksp = snes.getKSP()
        ksp.setOptionsPrefix("newton_")  # plain -ksp and -pc options are for the solver that does the work
        ksp.setType(PETSc.KSP.Type.PREONLY)
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(SimpleNamespace(apply=weakly(self._direction)))
        snes.setFromOptions()

    @contextmanager
    def limited(self, most: int) -> Iterator[None]:
        """Give up after so many iterations meanwhile."""
        self._limit = most
        try:
            yield
        finally:
            self._limit = None

    def solve(self, guess: np.ndarray, tolerance: float, most: int = 50) -> np.ndarray:
        """The root, with a residual of `tolerance` times the size of its terms, or as small as rounding allows."""
        options, most = PETSc.Options(), min(most, self._limit or most)
        tolerance, most = options.getReal("snes_rtol", max(tolerance, _TIGHTEST)), options.getInt("snes_max_it", most)
        self._snes.setTolerances(max_it=most)
        self._x.array[: self._size] = guess = self._system.clipped(guess)
        with np.errstate(all="ignore"), blaming(""):
            start = self._point(guess)
            self._state = state = _Solve(tolerance, most, start, start.norm)
            self._snes.solve(None, self._x)
        self.iterations += self._snes.getIterationNumber()
        if state.is_accepted:
            if state.excess is None or self._system.may_grow:  # at an unstable u = 0, the least constant would grow
                return state.at.w
            return state.at.w - state.excess
        if self._snes.getConvergedReason() > 0 and given_options("snes_type", "snes_conv"):
            raise InputError(f"the PETSc options {given_options('snes_')} skip the test of convergence; remove them")
        if not math.isfinite(state.at.norm):
            raise ConvergenceError("Newton's method met a value that is not finite")
        if state.is_stuck:
            raise ConvergenceError("the linear solver failed inside Newton's method")
        why = f"at a relative residual of {self._relative(state.at.r):.1e}"
        if state.changes:
            why = "with a small residual, but a solution that still moves"
        raise ConvergenceError(f"Newton's method stopped after {self._snes.getIterationNumber()} iterations {why}")

    def _point(self, w: np.ndarray) -> _Point:
        self._evaluated = w = w.copy()
        whole, terms = self._system.residual_and_size(w)
        r = self._system.unmet(w, whole)
        return _Point(w, r, norm(self._comm, r) if math.isfinite(terms) else math.inf, terms, whole)

    def _move(self, w: np.ndarray) -> _Point:
        if anywhere(self._comm, not np.array_equal(w, self._state.at.w)):
            self._state.at = self._point(w)
        return self._state.at

    @property
    def _scale(self) -> float:
        return max(self._state.at.terms, self.least_size)

    def _relative(self, r: np.ndarray) -> float:
        return norm(self._comm, r) / (max(self._scale, self._state.at.norm) or 1)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        at = self._move(x.array_r[: self._size])
        f.set(0.0 if math.isfinite(at.norm) else math.inf)
        if math.isfinite(at.norm):
            f.array[: self._size] = at.r / (max(self._scale, at.norm) or 1)  # SNES squares it

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        state = self._state
        if self._evaluated is not state.at.w:  # the system was last probed elsewhere
            state.at = self._point(state.at.w)
        progress = Progress(state.direction, self._is_fast, self._relative(self._system.unmet(state.at.w, state.open)))
        self._system.linearise(jacobian := self._system.linear.jacobian, progress)
        state.diagonal = jacobian.scales

    def _direction(self, pc: PETSc.PC, f: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve no more accurately than the next residual can show, or than the last one needs."""
        state, relative = self._state, self._relative(self._state.at.r)
        least = 0.0 if self._system.is_linear else min(relative, _FORCING[0])
        tolerance = min(max(least, 0.1 * state.tolerance / relative), _FORCING[1])
        state.direction = step = self._system.correction(
            state.at.w, state.open, _WEAK_FORCING if state.changes else tolerance
        )
        state.is_stuck = step is None
        y.array_w[:] = 0
        if step is not None:
            y.array_w[: self._size] = step

    def _search(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Scale the step y, which SNES then subtracts from x, and restore the balance once the residual is small."""
        state, w, step = self._state, x.array_r[: self._size].copy(), y.array_r[: self._size].copy()
        start = state.at.norm
        length = self._length(w, step)
        step *= length
        at = self._move(w - step)

        # Would the same gain again reach the tolerance: in this solve, or in one that starts as this one did?
        gain, goal = at.norm / start, state.tolerance * self._scale
        state.gain, ahead = gain, gain * (at.norm if at.norm > goal else state.first_norm)
        self._is_fast = length == 1 and gain < _FAST_GAIN and ahead < goal

        state.excess = None
        if self._null_space.count and self._changes() is not None:
            step += self._shift()
        state.step = greatest(self._comm, abs(step))
        y.array[: self._size] = step
        return True

    def _length(self, w: np.ndarray, step: np.ndarray) -> float:
        """Under bounds, the forces that they exert at the end of the step are taken to act all along it."""
        state, system = self._state, self._system
        if (trusted := min(term.trusted(w, step) for term in system.terms)) < 1:
            return trusted
        forces = system.complementarity.forces if system.bounds else 0.0
        descent = dot(self._comm, state.open - forces, step)

        def size(at: _Point) -> float:
            return norm(self._comm, at.whole - forces) if system.bounds and at.norm < math.inf else at.norm

        def slope(length: float) -> float:
            """The energy's rate of descent, relative to that at the start."""
            at = self._move(w - length * step)
            value = dot(self._comm, state.open - forces, step) / descent if descent > 0 else 0.0
            return value if math.isfinite(value + at.norm) else -math.inf

        start, first = size(state.at), slope(1.0)
        if system.bounds and first > 0 and anywhere(self._comm, (system.clipped(w - 2 * step) != w - 2 * step).any()):
            first = 0.0  # a longer step would leave the bounds
        is_good = size(state.at) <= _GOOD_GAIN * start or state.is_stuck or self._changes() is not None
        if system.is_monotone and descent > 0 and not (is_good and state.settled is None):
            return near_minimum(slope, first) if system.is_convex or first < 0 else 1.0
        return 1.0 if is_good else backtracked(lambda length: size(self._move(w - length * step)) / start)

    def _shift(self) -> np.ndarray | float:
        """What must come off the iterate now for its balance. If nothing must, `excess` is set."""
        state, at, null_space = self._state, self._state.at, self._null_space
        height = greatest(self._comm, abs(at.w)) or 1.0
        excess = null_space.excess(lambda w: self._point(w).whole, at.w, at.r, height)
        imbalance = abs(null_space.sums(at.r)).max()
        if greatest(self._comm, abs(excess)) <= state.tolerance * height:
            state.excess = excess
        elif (
            imbalance > ROUNDING * at.terms and abs(null_space.sums(self._move(at.w - excess).r)).max() < imbalance / 2
        ):
            return excess
        elif imbalance <= state.tolerance * max(at.terms, self.least_size):  # no constant bears on it
            state.excess = np.zeros_like(excess)
        state.at = at
        return 0.0

    def _changes(self) -> np.ndarray | None:
        """None until the residual is small as a whole; then the relative change that each equation asks for."""
        state, (w, r, *_) = self._state, self._state.at
        height = greatest(self._comm, abs(w))
        excess = np.maximum(abs(r) - ROUNDING * state.diagonal * height, 0)
        if not norm(self._comm, excess) <= state.tolerance * self._scale < math.inf:
            return None
        return np.where(excess > 0, excess / state.diagonal / height, 0)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        reason = self._verdict(iteration)
        self._state.is_accepted = reason > 0
        return reason

    def _verdict(self, iteration: int) -> int:
        state = self._state
        if state.at.norm == 0:
            return _Reason.CONVERGED_FNORM_ABS
        if state.is_stuck:
            return _Reason.DIVERGED_LINEAR_SOLVE
        state.settled = None
        if iteration and (changes := self._changes()) is not None:
            state.changes.append(greatest(self._comm, changes))
            # Where the equation degenerates, as for large p on a flat region, rounding may forbid the full accuracy.
            is_stalled = min(state.changes[-_PATIENCE:]) >= min(state.changes[:-_PATIENCE], default=math.inf) / 2
            tolerance = max(state.tolerance, _LOOSEST if is_stalled else 0)
            if state.changes[-1] > tolerance:
                if len(state.changes) > 1:
                    state.settled = np.where(changes <= 0.1 * state.tolerance, state.at.r, 0)
            elif (state.excess is not None or not self._null_space.count) and self._is_confirmed(tolerance):
                return _Reason.CONVERGED_FNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if iteration >= state.most else _Reason.CONVERGED_ITERATING

    def _is_confirmed(self, tolerance: float) -> bool:
        """Whether the residual is small without any allowance, or else asks for a negligible correction."""
        state, at = self._state, self._state.at
        if len(state.changes) == 1 and at.norm <= tolerance * at.terms:
            return True
        if not self._system.is_linear and state.gain < _GOOD_GAIN and at.norm > _LOOSEST * at.terms:
            return (
                False  # a steep function of an integral makes the allowance generous, and rounding is not reached yet
            )
        correction = self._system.correction(at.w, at.whole, _GLANCE)
        if correction is None:
            return False
        size, height = greatest(self._comm, abs(correction)), greatest(self._comm, abs(at.w))
        if any(term.is_degenerate for term in self._system.terms):
            allowed = 2 * max(_MARGIN * tolerance * self._range(at.w), ROUNDING * height)
            if self._range(correction) > allowed:
                return False
        return size <= max(min(_MARGIN * tolerance * height, _SHRINKING * state.step), ROUNDING * height)

    def _range(self, w: np.ndarray) -> float:
        return greatest(self._comm, w) + greatest(self._comm, -w)
