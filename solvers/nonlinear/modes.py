"""The stability of a steady solution: the leftmost μ of J x = μ B x, where B is the derivative by the rate.

A mode behaves as exp(−μt), and so grows if Re μ < 0. A stage with the frequency σ has the Jacobian J + σB, and its
solver. σ is chosen beyond the fastest growth. Then LOBPCG needs only the preconditioner if that Jacobian is symmetric,
and otherwise Arnoldi's method finds the greatest 1/(μ + σ).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from nonlocalx.core.errors import SolveError
from nonlocalx.core.parallel import dot, greatest, norm, total
from nonlocalx.operators.shell import shell_on_arrays
from nonlocalx.solvers.linear.eigenpairs import ROOM, Pencil, dense_matrix
from nonlocalx.solvers.linear.krylov import blaming
from nonlocalx.solvers.terms.base import Progress
from nonlocalx.solvers.terms.mass import Mass

from .stages import StageSolver

_BEYOND = 1.5  # σ, over the fastest growth that is expected
_NEUTRAL = 1e-9  # of σ: slower growth is rounding
_TO_COUNT, _TO_LOCATE = 3e-3, 1e-4  # LOBPCG's relative residuals; an eigenvalue's error is about their square
_TOLERANCE, _SOLVE_TOLERANCE = 1e-8, 1e-10  # of Arnoldi's method, and of the solves inside it
_REACH, _SPARE = 1.2, 30  # Arnoldi's method looks this many σ far, unless it has found so many decaying modes
_POWERS = 12  # iterations that estimate how fast the convolutions can make a mode grow
_MOST = 200  # growing modes
_STIR = 0.03  # of a start: the noise without which it could keep a symmetry that the lowest modes lack


@dataclass
class Modes:
    """By their real parts, from the lowest to at least one that decays. The real parts of the vectors are rows."""

    values: np.ndarray
    vectors: np.ndarray

    @property
    def unstable(self) -> int:
        return int((self.values.real < 0).sum())


class Stability:
    def __init__(self, solver: StageSolver, u: np.ndarray, before: Modes | None) -> None:
        """`before` are the modes of a solution nearby."""
        self._solver, self._system, self._u, self._before = solver, solver.system, u, before
        self._comm, self._free = solver.comm, ~solver.problem.fixed
        unknown, self._jacobian = self._system.unknown, self._system.linear.jacobian
        self._size = int(total(self._comm, self._free.sum()))
        self._is_plain = any(isinstance(term, Mass) for term in self._system.terms) and not any(
            unknown.is_in(each, unknown.rate, k)
            for term in self._system.terms
            for each in term.sources
            for k in range(unknown.count)
        )
        self._steady = self._jacobian if self._is_plain else self._system.new_jacobian()
        self._linearise(0.0)
        masses = np.maximum(unknown.masses, unknown.node_masses)
        slow = total(self._comm, self._steady.stiffness().sum()) / total(self._comm, masses.sum())
        slow *= (self._size / unknown.count) ** (-2 / unknown.V.mesh.topology.dim)
        rates = np.maximum(self._pushes() / masses + self._convolved_rate(masses), slow)
        if not self._is_plain:  # each unknown may have its own time scale, or no rate at all
            self._linearise(slow)
            inertias = self._comm.allreduce(self._inertia(1.0 * self._free).reshape(-1, unknown.count).sum(axis=0))
            inertias = np.tile(abs(inertias) / unknown.volume, len(u) // unknown.count)
            rates = np.divide(
                rates, inertias, out=np.zeros_like(rates), where=inertias > 1e-8 * greatest(self._comm, inertias)
            )
        fastest = -before.values[0].real if before else 0.0
        self._linearise(_BEYOND * max(greatest(self._comm, rates[self._free]), fastest) or 1.0)

    def _linearise(self, shift: float) -> None:
        self._shift, solver = shift, self._solver
        solver.begin(replace(solver.steady_stage(), base=self._u, gamma=1 / shift if shift else math.inf))
        self._system.residual(self._u)
        self._system.linearise(self._jacobian if shift else self._steady, Progress(is_exact=True))

    def _pushes(self) -> np.ndarray:
        """How strongly the local terms feed a constant change of u. That bounds the growth which they cause."""
        unknown, u, terms = self._system.unknown, self._u, self._system.local
        change, numbers, pushes = 100 * unknown.disturbance(), np.arange(len(u)) % unknown.count, np.zeros(len(u))
        at_rest = sum(term.residual() for term in terms)
        for k in range(unknown.count):
            unknown.assign(u + change * (numbers == k))
            push = np.nan_to_num((at_rest - sum(term.residual() for term in terms)) / change, posinf=0, neginf=0)
            pushes += np.where(numbers == k, np.maximum(push, 0), abs(push))
        unknown.assign(u)
        return pushes

    def _convolved_rate(self, masses: np.ndarray) -> float:
        """About the spectral radius of the convolutions' part. They may feed a wave more than a constant."""
        x, rates = np.random.default_rng(self._comm.rank).normal(size=len(masses)) * self._free, [0.0]
        for _ in range(_POWERS if self._steady.chains else 0):
            x = self._steady.through_chains(x / (norm(self._comm, x) or 1)) * self._free / masses
            rates.append(norm(self._comm, x))
        return max(rates[-2:])

    def _inertia(self, x: np.ndarray) -> np.ndarray:
        if self._is_plain:
            return self._system.unknown.weighted(x) * self._free
        return (self._jacobian.times(x) - self._steady.times(x)) * self._free / self._shift

    def _on_free(self, times: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        def product(x: np.ndarray) -> np.ndarray:
            whole = np.zeros(len(self._free))
            whole[self._free] = x
            return times(whole)[self._free]

        return product

    def modes(self, at_least: int = 0) -> Modes:
        """All that grow, the first that decays, and in any case so many. Asking for those also makes them precise."""
        accuracy = _TO_LOCATE if at_least else _TO_COUNT
        count = max(at_least, self._before.unstable + 1 if self._before else 2)
        is_symmetric = self._is_plain and self._jacobian.is_symmetric()
        while count <= _MOST:
            is_small = self._size < ROOM * (2 * count + 4)
            with blaming(""):
                values, vectors = (
                    self._all()
                    if is_small
                    else self._lowest(count, accuracy)
                    if is_symmetric
                    else self._nearest(count + 2)
                )
            is_far = abs(values).max() > _REACH * self._shift
            order, values = np.argsort(values.real, kind="stable"), values - (1 - _NEUTRAL) * self._shift
            found = Modes(values[order], vectors[order])
            decaying = len(values) - found.unstable
            if is_small or (decaying and (is_symmetric or is_far or decaying >= _SPARE)):
                return found
            self._before, count = found, 2 * count
        raise SolveError(f"more than {_MOST} modes grow, which are too many to count")

    def _lowest(self, count: int, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues μ + σ, and their vectors."""
        if not (krylov := self._system.linear.chosen()):
            raise SolveError("the Jacobian is not finite")
        krylov.preconditioner.renew()
        stiffness, mass, inverse = map(self._on_free, (self._jacobian.times, self._inertia, krylov.precondition))
        noise, starts = np.random.default_rng(self._comm.rank).normal(size=(count + 1, self._free.sum())), []
        for k, each in enumerate(inverse(mass(each)) for each in noise):
            starts.append(each / greatest(self._comm, abs(each)))
            if self._before and k < len(self._before.vectors):
                starts[k] = _STIR * starts[k] + self._before.vectors[k] / greatest(
                    self._comm, abs(self._before.vectors[k])
                )
        pencil, diagonal = Pencil(self._comm, stiffness, mass, lambda x, _: inverse(x)), self._jacobian.stiffness()
        # SLEPc's norm understates a smooth residual by the root of the condition number.
        tolerance = accuracy * (self._shift * self._system.unknown.volume / total(self._comm, diagonal.sum())) ** 0.5
        remedy = "the stability of this solution cannot be told"
        vectors = pencil.by_lobpcg(
            count, count + 1, tolerance, np.array(starts), diagonal[self._free], self._shift, remedy
        )
        return np.array([dot(self._comm, x, stiffness(x)) / dot(self._comm, x, mass(x)) for x in vectors]), vectors

    def _solved(self, x: np.ndarray) -> np.ndarray:
        if (y := self._system.linear.solve(self._inertia(x), _SOLVE_TOLERANCE)) is None:
            raise SolveError("the linear solver failed, so the stability of this solution cannot be told")
        return y

    def _nearest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        from slepc4py import SLEPc

        product = self._on_free(self._solved)
        A, eps = shell_on_arrays(self._comm, int(self._free.sum()), product), SLEPc.EPS().create(self._comm)
        eps.setOperators(A)
        eps.setDimensions(count)
        eps.setTolerances(_TOLERANCE, 300)
        eps.solve()
        if (found := eps.getConverged()) < count:
            raise SolveError(f"SLEPc found only {found} of {count} modes, so the stability cannot be told")
        real, imaginary = A.createVecRight(), A.createVecRight()
        pairs = [(complex(eps.getEigenpair(k, real, imaginary)), real.array_r.copy()) for k in range(found)]
        return self._finite(*map(np.array, zip(*pairs, strict=True)))

    def _all(self) -> tuple[np.ndarray, np.ndarray]:
        """For a mesh with too few unknowns for SLEPc."""
        matrix, is_mine = dense_matrix(self._comm, int(self._free.sum()), self._on_free(self._solved))
        values, vectors = self._comm.bcast(linalg.eig(matrix))
        return self._finite(values, vectors.real.T[:, is_mine])

    @staticmethod
    def _finite(inverses: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An unknown without a rate brings infinite eigenvalues, which are no modes."""
        is_finite = abs(inverses) > 100 * _SOLVE_TOLERANCE * abs(inverses).max()
        return 1 / inverses[is_finite], vectors[is_finite]
