"""The lowest eigenvalues of the fractional Laplacian."""

from dataclasses import dataclass, field

import basix
import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError, SolveError
from nonlocalx.core.parallel import dot, greatest, total
from nonlocalx.forms.coefficients import Coefficient, checked, evaluated
from nonlocalx.forms.compiler import in_cells
from nonlocalx.meshes.periodic import is_periodic
from nonlocalx.solvers.linear.eigenpairs import ROOM, Pencil
from nonlocalx.solvers.linear.krylov import blaming, given_options
from nonlocalx.solvers.model import IN_SPACE
from nonlocalx.solvers.nonlinear.stages import StageSolver
from nonlocalx.solvers.problem import Problem
from nonlocalx.solvers.terms.base import Progress, Term
from nonlocalx.solvers.terms.local import LocalTerm
from nonlocalx.solvers.terms.mass import Mass
from nonlocalx.solvers.unknown import Unknown

from .equations import Diffusion, Fractional

_LARGEST_BLOCK = 24  # beyond it, LOBPCG's dense algebra costs more than it saves
_TOLERANCES = (1e-7, 1e-10)  # SLEPc's norm understates a residual under a deep potential, so it may get a second go


@dataclass(kw_only=True)
class FractionalEigen(Fractional):
    r"""The lowest eigenvalues of $(-\Delta)^s u + V u = \lambda u$, with the keys of `Fractional`.

    The solution is the first mode. The result's `modes` has them all, each with the $L^2$ norm 1.

    Attributes:
        count: How many eigenvalues, from the lowest.
        potential: V(x), which adds V u to the left-hand side.
    """

    name = "fractional-eigen"
    has_steady_state = True

    count: int = 1
    potential: Coefficient | None = field(default=None, metadata=IN_SPACE)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.count = checks.integer("model.count", self.count, most=1000)
        if self.potential is not None:
            self.potential = checked("model.potential", self.potential, "xyz")
        self.make_eigenproblem(self.count, "exterior", "p", "skew")

    def terms(self, problem: Problem) -> list[Term]:
        terms = super().terms(problem)
        if self.potential is not None:
            terms.append(Potential(problem.unknown, problem.given("model.potential", self.potential)))
        return terms

    def solver(self, problem: Problem) -> StageSolver:
        return Eigensolver(problem)


class Potential(LocalTerm):
    """It is counted from its `least` value, which keeps the operator positive."""

    def __init__(self, unknown: Unknown, potential: Expr) -> None:
        mesh = unknown.V.mesh
        points = basix.make_quadrature(mesh.basix_cell(), unknown.dx.metadata()["quadrature_degree"])[0]
        values = in_cells(potential, mesh, points)()
        if not greatest(mesh.comm, abs(values)) < np.inf:
            raise InputError("model.potential is not finite everywhere; change it, or guard it with where(...)")
        self.least = -greatest(mesh.comm, -values)
        super().__init__(unknown, (potential - fem.Constant(mesh, self.least)) * unknown.w * unknown.v * unknown.dx)


class Eigensolver(StageSolver):
    """LOBPCG, or LAPACK if there are too few unknowns for it. Both see only the unknowns off the boundary."""

    def __init__(self, problem: Problem) -> None:
        problem.system.require_only(Mass, Diffusion, Potential)
        super().__init__(problem)
        (self._term,), self._free, self._count = self.system.operators, ~problem.fixed, problem.equation.mode_count
        if problem.is_in_state(self._term.weight):
            raise InputError("model.diffusivity must be a number in an eigenvalue problem")
        self._term.check()
        self._weight, self._size = evaluated(self._term.weight), int(total(self.comm, self._free.sum()))
        if self._count > self._size:
            raise InputError(f"model.count: this mesh has only {self._size} modes; ask for fewer, or refine it")
        self._jacobian = self.system.linear.jacobian
        self._lowest = float(self._typical(np.array([problem.unknown.volume]))[0])
        self._shift = self._lowest if self.system.null_space.count else 0.0  # or the constants would have λ = 0

    def solve_steady(self) -> np.ndarray:
        system, count = self.system, self._count
        system.unknown.frequency.value = self._shift
        system.linearise(self._jacobian, Progress())
        krylov = system.linear.chosen()
        assert krylov
        krylov.preconditioner.renew()
        self._krylov, block = krylov, min(count + 2, _LARGEST_BLOCK)
        pencil = Pencil(self.comm, self._stiffness, self._mass, self._inverse)
        remedy = "lower model.count or model.tolerance, or use less grading"
        if self._size < ROOM * (count + block):
            values, modes = pencil.checked(pencil.by_lapack(count, int(self._free.sum())), remedy)
        else:
            options = given_options("eps_", "st_", "bv_", "ds_")
            remedy = f"remove the SLEPc options {options}" if options else remedy
            vectors = np.array([u[self._free] for u in self.starts])
            for tolerance in _TOLERANCES:
                with blaming(options):
                    vectors = self._by_lobpcg(block, tolerance, vectors, remedy)
                try:
                    values, modes = pencil.checked(vectors, remedy)
                    break
                except SolveError:
                    if tolerance == _TOLERANCES[-1]:
                        raise
            pencil.require_lowest(values[-1], modes, remedy)
        least = sum(term.least for term in system.terms if isinstance(term, Potential))
        self.eigenvalues = (values + least - self._shift).tolist()
        self.modes = [self._padded(u if greatest(self.comm, u) >= greatest(self.comm, -u) else -u) for u in modes]
        return self.modes[0]

    def deviation(self, u: np.ndarray, mode: int, value: float) -> tuple[np.ndarray, float]:
        """Roughly how u differs from an eigenfunction, and the square of its relative error in the energy norm.

        That is the excess of its Rayleigh quotient, which holds even where the modes are not unique. It is relative to
        the operator's part of the eigenvalue, since a potential may be counted from any level. `value` is u's
        eigenvalue on its own mesh.
        """
        u, own = u[self._free], self.modes[mode][self._free]
        theirs, ours = (dot(self.comm, v, self._stiffness(v)) / dot(self.comm, v, self._mass(v)) for v in (u, own))
        energy = self._weight * dot(self.comm, own, self._term.discrete.times(self.modes[mode])[self._free])
        direction = self._inverse(self._stiffness(u) - theirs * self._mass(u), 0.0)
        is_galerkin = self.problem.equation.needs_simplices and not is_periodic(self.problem.V)  # else it is the mesh's
        excess = max(abs(theirs - ours), 0 if is_galerkin else abs(value - self.eigenvalues[mode]))
        return self._padded(direction), excess / energy

    def _by_lobpcg(self, block: int, tolerance: float, starts: np.ndarray, remedy: str) -> np.ndarray:
        parts, masses = self._jacobian, self._jacobian.mass_diagonal
        diagonal = masses * self._typical(masses) + (parts.sparse.diagonal if parts.sparse else parts.inertia * masses)

        def precondition(x: np.ndarray, shift: float) -> np.ndarray:
            self._krylov.iterations += 1
            return self._inverse(x, shift)

        pencil = Pencil(self.comm, self._stiffness, self._mass, precondition)
        return pencil.by_lobpcg(self._count, block, tolerance, starts, diagonal[self._free], self._lowest, remedy)

    def _typical(self, volumes: np.ndarray) -> np.ndarray:
        """About the first eigenvalue on a domain of each of these volumes."""
        symbol = self._term.discrete.symbol
        assert symbol
        return self._weight * symbol(volumes ** (-2 / self.problem.mesh.topology.dim))

    def _padded(self, x: np.ndarray) -> np.ndarray:
        u = np.zeros(len(self._free))
        u[self._free] = x
        return u

    def _stiffness(self, x: np.ndarray) -> np.ndarray:
        return self._jacobian.times(self._padded(x))[self._free]

    def _mass(self, x: np.ndarray) -> np.ndarray:
        return self.system.unknown.weighted(self._padded(x))[self._free]

    def _inverse(self, x: np.ndarray, shift: float) -> np.ndarray:
        if self.system.local:  # with a potential the factors serve for any shift, and only overstate a residual
            return self._krylov.preconditioner.apply(self._padded(x))[self._free]
        shift = (shift + self._shift) / self._weight
        return self._term.discrete.preconditioner.solve(self._padded(x), shift)[self._free] / self._weight
