"""Newton's method for a system with a p-Laplacian: from the guess, or else along a path from a linear problem."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from nonlocalx.core.errors import ConvergenceError
from nonlocalx.core.parallel import greatest
from nonlocalx.solvers.nonlinear.stages import Stage
from nonlocalx.solvers.nonlinear.steady import Solver
from nonlocalx.solvers.problem import Problem

from .start import linear_start, varying_start
from .term import PLaplaceTerm, Trouble
from .varying import VaryingPLaplace

_STEP_TOLERANCE = 1e-7  # far under a step's own error, and reached in one or two iterations
_OUTGROWN = 3  # a failed solve goes on if its iterate has become so many times what ε was chosen for
_GROWTH, _ROUGH_TOLERANCE = 1.7, 1e-3  # of p − 1 from one stage of the path to the next, and how well each is solved
_NEAR = 1.1, 1.5  # a stage within this factor of p, or this distance, costs more iterations than it saves
_MOST_CLOSE, _MOST_ROUGH, _MOST_STEADY, _MOST_FROM_AFAR = 25, 30, 100, 300  # iterations


class PLaplaceSolver(Solver):
    def __init__(self, problem: Problem) -> None:
        self.term = next(term for term in problem.terms if isinstance(term, PLaplaceTerm))
        self.term.solve_block = partial(problem.system.linear.solve, is_bordered=False)
        super().__init__(problem)
        if problem.end:
            self.tolerance = _STEP_TOLERANCE

    def begin(self, stage: Stage) -> None:
        super().begin(stage)
        self.term.regularise(self.lifted(stage.base, stage), is_close=True)

    def root(self, stage: Stage, guess: np.ndarray, most: int = _MOST_FROM_AFAR) -> np.ndarray:
        self.term.trouble, system, is_steady = Trouble(), self.system, math.isinf(stage.gamma)
        if greatest(self.comm, abs(stage.base)) > 0:
            try:
                return self._converged(stage, guess, _MOST_STEADY if is_steady else _MOST_CLOSE, is_close=not is_steady)
            except ConvergenceError:
                if system.may_grow and (is_steady or not system.is_convex):  # another start, another branch
                    raise
        lift = self.lifted(np.zeros_like(guess), stage)
        if isinstance(self.term, VaryingPLaplace):
            w, gradient = varying_start(system, self.term, lift)
        else:
            w, gradient = linear_start(system, self.term, lift)
        q, last = 2.0, min(self.term.p / _NEAR[0], self.term.p - _NEAR[1])
        while gradient > 0 and (q := 1 + _GROWTH * (q - 1)) < last:
            with self.term.exponent(q, gradient), suppress(ConvergenceError):
                w = self.newton.solve(w, _ROUGH_TOLERANCE, _MOST_ROUGH)
        return self._converged(stage, w, most, is_close=False)

    def _converged(self, stage: Stage, w: np.ndarray, most: int, is_close: bool) -> np.ndarray:
        """Solve the true problem, and again if the solution proves far smaller or greater than ε assumed."""
        while True:
            epsilon = self.term.regularise(w, is_close=is_close)
            try:
                w = super().root(stage, w, most)
            except ConvergenceError:
                w = self.system.last
                if not _OUTGROWN * epsilon < self.term.regularise(w, is_close=False) < math.inf or is_close:
                    raise
                continue
            self.term.require_determined()
            if epsilon / 10 < self.term.regularise(w, is_close=True) < 10 * epsilon:
                return w

    def advice(self) -> str:
        trouble, further = self.term.trouble, self.problem.equation.further_terms
        if trouble.not_positive:
            return (
                "no solution was found where model.a is positive: a({:.4g}) = {:.4g}; keep a positive for all s, or "
                "make the data smaller"
            ).format(*trouble.not_positive)
        if trouble.is_erratic:
            return "model.a is not monotone or too steep here; try smaller data"
        if further:
            return f"try a weaker {further}"
        return "check the model" if self.term.least == self.term.p == 2 else "try a p nearer to 2"
