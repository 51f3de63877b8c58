"""How far a coarser solution is from a solved problem's own, in the energy norm, and in which cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import dot, greatest, total
from nonlocalx.forms.assembly import VectorForm, assign
from nonlocalx.forms.evaluation import evaluated
from nonlocalx.solvers.nonlinear.stages import StageSolver
from nonlocalx.solvers.terms.base import Progress
from nonlocalx.solvers.terms.lower_order import Convection
from nonlocalx.solvers.terms.operator import NonlocalTerm
from nonlocalx.solvers.unknown import components

_LEVEL = 1e-8  # a solution that varies by less than this part of itself is a constant, and its gradient is rounding


@dataclass
class Distance:
    """For each owned cell, its part in the squares of the difference and of the solution. The latter add up to 1."""

    errors: np.ndarray
    energies: np.ndarray


class Energy:
    """Each unknown is measured by its nonlocal operator if it has one, and otherwise by its gradient.

    A nonlocal energy has no density, so cells share it by their gradients, weighted with the symbol at their size.
    """

    def __init__(self, solver: StageSolver, eigenvalues: Sequence[float]) -> None:
        """The eigenvalues are those of the coarser solutions, if they are modes."""
        problem, self._solver, self._eigenvalues = solver.problem, solver, eigenvalues
        self._problem, mesh = problem, problem.mesh
        self._own, self._other = fem.Function(problem.V), fem.Function(problem.V)
        self._cells = fem.functionspace(mesh, ("DG", 0))
        self._volumes = self._integrated(fem.Constant(mesh, 1.0))
        self._terms = {term.row: term for term in problem.system.operators if term.discrete.symbol}
        self._has_gradients = any(t.has_gradients for t in problem.system.local if not isinstance(t, Convection))
        """Whether the equation may have a Laplacian beside its nonlocal operator."""
        for term in self._terms.values():
            if key := getattr(term.operator, "uncalibrated_key", None):
                raise InputError(f"the error estimate is not calibrated for a term with {key}; solve on a fixed mesh")

    def distance(self, coarse: np.ndarray, own: np.ndarray, mode: int) -> Distance:
        problem, comm = self._problem, self._problem.comm
        if greatest(comm, own) + greatest(comm, -own) <= _LEVEL * greatest(comm, abs(own)):
            return Distance(0 * self._volumes, 0 * self._volumes)
        if self._eigenvalues and (found := self._solver.deviation(coarse, mode, self._eigenvalues[mode])):
            deviation, square = found
            errors, energies = self._nonlocal_shares(0, own + deviation, own)
            return Distance(square * errors, energies)
        problem.system.residual(own)
        errors, energies = np.sum([self._parts(k, coarse, own) for k in range(problem.unknown.count)], axis=0)
        whole = total(comm, energies.sum())
        return Distance(errors / whole, energies / whole)

    def _parts(self, k: int, coarse: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if term := self._terms.get(k):
            errors, energies = self._nonlocal_shares(k, coarse, own)
            error, energy = self._nonlocal(term, own - coarse), self._of_solution(term, own)
            if self._has_gradients:
                error, energy = error + self._local(k, own - coarse), energy + self._local(k, own)
            return error * errors, energy * energies
        ours, theirs = map(self._natural_gradient, self._components(k, coarse, own))
        return self._integrated((ours - theirs) ** 2), self._integrated(ours**2)

    def _natural_gradient(self, u: Expr) -> Expr:
        gradients = (term.natural_gradient(u) for term in self._problem.terms)
        return next((each for each in gradients if each is not None), ufl.grad(u))

    def _nonlocal(self, term: NonlocalTerm, u: np.ndarray) -> float:
        """The operator's quadratic form, without the values on the boundary."""
        values = np.where(self._problem.fixed, 0.0, u)[term.row :: term.unknown.count].copy()
        return abs(evaluated(term.weight) * dot(self._problem.comm, values, term.discrete.times(values)))

    def _of_solution(self, term: NonlocalTerm, u: np.ndarray) -> float:
        """Exterior data may have no finite energy, so then: that of a first mode with the L² norm of u."""
        if not term.exterior:
            return self._nonlocal(term, u)
        unknown, dim, rows = term.unknown, self._problem.mesh.topology.dim, np.s_[term.row :: term.unknown.count]
        assert term.discrete.symbol
        lowest = float(term.discrete.symbol(np.array(dim * np.pi**2 / unknown.volume ** (2 / dim))))
        return abs(evaluated(term.weight)) * lowest * dot(self._problem.comm, u[rows], unknown.weighted(u)[rows])

    def _local(self, k: int, u: np.ndarray) -> float:
        """The quadratic form of the local terms' Jacobian, for one unknown."""
        problem, jacobian = self._problem, self._problem.system.linear.jacobian
        problem.system.linearise(jacobian, Progress())
        assert jacobian.sparse
        u = np.where(problem.fixed | (np.arange(len(u)) % problem.unknown.count != k), 0.0, u)
        return abs(dot(problem.comm, u, jacobian.sparse.times(u)))

    def _nonlocal_shares(self, k: int, coarse: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        symbol, comm = self._terms[k].discrete.symbol, self._problem.comm
        assert symbol
        dim = self._problem.mesh.topology.dim
        frequencies = (math.pi / 2) ** 2 * (math.factorial(dim) * self._volumes) ** (-2 / dim)
        ours, theirs = map(ufl.grad, self._components(k, coarse, own))
        errors, energies = (
            symbol(frequencies) / frequencies * self._integrated(each**2) for each in (ours - theirs, ours)
        )
        return errors / (total(comm, errors.sum()) or 1), energies / (total(comm, energies.sum()) or 1)

    def _components(self, k: int, coarse: np.ndarray, own: np.ndarray) -> list[Expr]:
        assign(self._own, own)
        assign(self._other, coarse)
        return [components(each)[k] for each in (self._own, self._other)]

    def _integrated(self, density: Expr) -> np.ndarray:
        dx = self._problem.dx(degree=2 * self._problem.V.ufl_element().degree - 1)
        values = VectorForm(density * ufl.TestFunction(self._cells) * dx, self._cells)()
        return values[self._cells.dofmap.list[: len(values), 0]]
