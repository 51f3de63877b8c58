"""Newton's method, through SNES, with a line search and a test of convergence that need no scale from the user."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Protocol
from weakref import proxy

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError
from ..lifetime import weakly
from ..parallel import anywhere, dot, greatest, norm

_ROUNDING = 16 * np.finfo(float).eps
_ENOUGH = 1e-6  # the relative change that is accepted once further iterations do not help
_Reason = PETSc.SNES.ConvergedReason


class System(Protocol):
    """Equations r(w) = 0. The Jacobian may have more rows than w, for unknowns that follow from w."""

    comm: MPI.Comm
    jacobian: PETSc.Mat
    is_monotone: bool
    """Whether r is, or is nearly, the gradient of an energy."""

    def residual(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        """r, and the size of the terms that must cancel in it."""

    def linearise(self, iteration: int, is_fast: bool, remaining: float) -> np.ndarray:
        """Update the Jacobian to the w of the last residual, and return its diagonal.

        `is_fast` says that the last iteration did so well that its Jacobian would probably serve again.
        `remaining` is the residual of the equations that are not yet solved, relative to the size of the terms.
        """

    def solve_linear(self, r: np.ndarray, tolerance: float) -> np.ndarray | None:
        """J⁻¹ r to the relative tolerance; None if that fails."""


class Newton:
    """Solves a system, which the caller keeps, again and again. It obeys the -snes options of PETSc."""

    def __init__(self, system: System, size: int) -> None:
        self._system, self._comm, self._size = proxy(system), system.comm, size
        self.iterations, self._is_fast = 0, False
        self._x = PETSc.Vec().createMPI(system.jacobian.getSizes()[0], comm=system.jacobian.comm)
        self._snes = snes = PETSc.SNES().create(system.jacobian.comm)
        snes.setFunction(weakly(self._function), self._x.duplicate())
        snes.setJacobian(weakly(self._linearise), system.jacobian)
        snes.getLineSearch().setType("none")
        snes.setLineSearchPreCheck(weakly(self._search))
        snes.setConvergenceTest(weakly(self._test))
        ksp = snes.getKSP()
        ksp.setOptionsPrefix("newton_")  # plain -ksp and -pc options are for the solver that does the work
        ksp.setType(PETSc.KSP.Type.PREONLY)
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(SimpleNamespace(apply=weakly(self._direction)))
        snes.setFromOptions()

    def solve(self, guess: np.ndarray, tolerance: float, most: int = 50) -> np.ndarray:
        """The root, with a residual of `tolerance` times the size of its terms, or as small as rounding allows."""
        options = PETSc.Options()
        self._tolerance, self._most = (
            options.getReal("snes_rtol", max(tolerance, 1e-13)),
            options.getInt("snes_max_it", most),
        )
        self._snes.setTolerances(max_it=self._most)
        self._w: np.ndarray | None = None
        self._diagonal: np.ndarray | None = None
        self._is_stuck, self._polishing = False, 0
        self._settled: np.ndarray | None = None
        self._x.array[: self._size] = guess
        with np.errstate(all="ignore"):
            self._snes.solve(None, self._x)
        self.iterations += self._snes.getIterationNumber()
        if self._snes.getConvergedReason() > 0:
            return self._x.array_r[: self._size].copy()
        if not math.isfinite(self._norm):
            raise ConvergenceError("Newton's method met a value that is not finite")
        if self._is_stuck:
            raise ConvergenceError("the linear solver failed inside Newton's method")
        raise ConvergenceError(
            f"Newton's method stopped after {self._snes.getIterationNumber()} iterations "
            f"at a relative residual of {self._norm / max(self._terms, 1e-300):.1e}"
        )

    def _evaluate(self, w: np.ndarray) -> None:
        if self._w is None or anywhere(self._comm, not np.array_equal(w, self._w)):
            self._w = w.copy()
            self._r, self._terms = self._system.residual(self._w)
            self._norm = norm(self._comm, self._r) if math.isfinite(self._terms) else math.inf

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._evaluate(x.array_r[: self._size])
        f.set(0.0 if math.isfinite(self._norm) else math.inf)
        if math.isfinite(self._norm):
            f.array[: self._size] = self._r / (max(self._terms, self._norm) or 1)  # SNES squares it

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        remaining = norm(self._comm, self._open()) / max(self._terms, self._norm)
        self._diagonal = abs(self._system.linearise(snes.getIterationNumber(), self._is_fast, remaining))

    def _direction(self, pc: PETSc.PC, f: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve no more accurately than the next residual can show, or than the last one needs."""
        relative = self._norm / max(self._terms, self._norm)
        tolerance = min(max(min(relative, 1e-3), 0.1 * self._tolerance / relative), 0.03)
        step = self._system.solve_linear(self._open(), 1e-4 if self._polishing else tolerance)
        self._is_stuck = step is None
        y.array_w[:] = 0
        if step is not None:
            y.array_w[: self._size] = step

    def _open(self) -> np.ndarray:
        """The residual, less what the equations that are solved already had left of it."""
        return self._r if self._settled is None else self._r - self._settled

    def _changes(self) -> np.ndarray | None:
        """None until the residual is small as a whole; then the relative change that each equation asks for."""
        assert self._w is not None and self._diagonal is not None
        height = greatest(self._comm, abs(self._w))
        excess = np.maximum(abs(self._r) - _ROUNDING * self._diagonal * (abs(self._w) + 1e-3 * height), 0)
        if not norm(self._comm, excess) <= self._tolerance * self._terms < math.inf:
            return None
        return np.where(excess > 0, excess / self._diagonal / height, 0)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if self._norm == 0:
            return _Reason.CONVERGED_FNORM_ABS
        if self._is_stuck:
            return _Reason.DIVERGED_LINEAR_SOLVE
        self._settled = None
        if not iteration:
            self._first = self._norm
        elif (changes := self._changes()) is not None:
            self._polishing += 1
            # Where the equation degenerates, as for large p on a flat region, rounding may forbid the full accuracy.
            is_enough = self._polishing > 15 or iteration == self._most
            if greatest(self._comm, changes) <= max(self._tolerance, _ENOUGH * is_enough):
                return _Reason.CONVERGED_FNORM_RELATIVE
            if self._polishing > 1:  # some equations are far weaker: keep what is left of the others from drowning them
                self._settled = np.where(changes <= 0.1 * self._tolerance, self._r, 0)
        return _Reason.DIVERGED_MAX_IT if iteration >= self._most else _Reason.CONVERGED_ITERATING

    def _search(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Scale the step y, which SNES then subtracts from x."""
        w, step = x.array_r[: self._size].copy(), y.array_r[: self._size].copy()
        start, descent = self._norm, dot(self._comm, self._open(), step)

        def slope(length: float) -> float:
            """The energy's rate of descent, relative to that at the start."""
            self._evaluate(w - length * step)
            value = dot(self._comm, self._open(), step) / descent if descent > 0 else 0.0
            return value if math.isfinite(value + self._norm) else -math.inf

        length, first = 1.0, slope(1.0)
        has_energy = self._system.is_monotone and descent > 0
        is_good = self._norm <= 0.1 * start or self._is_stuck or self._changes() is not None
        if has_energy and not (is_good and self._settled is None):
            length = _near_minimum(slope, first)
        elif not is_good:
            while not self._norm < (1 - 1e-4 * length) * start and length > 1e-4:
                slope(length := length / 2)
        # Would the same gain again reach the tolerance: in this solve, or in one that starts as this one did?
        gain, goal = self._norm / start, self._tolerance * self._terms
        self._is_fast = length == 1 and gain < 0.03 and gain * (self._norm if self._norm > goal else self._first) < goal
        y.array[: self._size] = length * step
        return True


def _near_minimum(slope: Callable[[float], float], value: float) -> float:
    """A step length at which the slope, 1 at length 0 and `value` at length 1, is within 0.3 of zero."""
    length, low, high = 1.0, (0.0, 1.0), None
    for _ in range(40):
        if abs(value) <= 0.3 or length > 100:
            return length
        low, high = ((length, value), high) if value > 0 else (low, (length, value))
        if high is None:
            length *= 2
        elif high[1] < -1e3 and high[0] > 100 * low[0]:  # a large p can overshoot by many powers of ten
            length = math.sqrt(low[0] * high[0]) if low[0] else high[0] / 30
        else:
            length = low[0] + (high[0] - low[0]) * min(max(low[1] / (low[1] - high[1]), 0.3), 0.7)
        value = slope(length)
    return low[0] or length
