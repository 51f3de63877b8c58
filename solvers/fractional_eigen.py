"""The lowest eigenvalues of the fractional Laplacian, through SLEPc."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .. import checks
from ..errors import InputError, SolveError
from ..forms.assembly import product
from ..lifetime import weakly
from ..parallel import dot, greatest, joined, total
from .fractional import DiscreteFractional, Fractional


@dataclass(kw_only=True)
class FractionalEigen(Fractional):
    """(−Δ)^s u = λ u, with u = 0 everywhere outside the domain. The solution is the first mode.

    Attributes:
        count: How many eigenvalues, from the lowest.
    """

    name = "fractional-eigen"
    has_steady_state = True

    count: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.count = checks.integer("model.count", self.count, most=1000)
        source = getattr(self.source, "tree", self.source)
        if not isinstance(source, float) or source:
            raise InputError("model.source has no place in an eigenvalue problem; remove it")

    def discretise(self, V: fem.FunctionSpace) -> "DiscreteEigen":
        return DiscreteEigen(self, V)


class DiscreteEigen(DiscreteFractional[FractionalEigen]):
    """LOBPCG, which works on a block of vectors and so finds both modes of a double eigenvalue.

    It sees only the unknowns off the boundary, scaled so that A has a diagonal of about 1 on any graded mesh.
    """

    def prepare(self, end: float) -> None:
        self._size = int(total(self.comm, (~self.fixed).sum()))
        if self.equation.count > self._size:
            raise InputError(f"model.count: this mesh has only {self._size} modes; ask for fewer, or refine it")

    def solve_steady(self) -> np.ndarray:
        from slepc4py import SLEPc

        count, free = self.equation.count, ~self.fixed
        volumes, power = product(self.mass, np.ones(len(free))), 2 * self.equation.s / self.mesh.topology.dim
        scale, unit = volumes[free] ** ((power - 1) / 2), total(self.comm, volumes.sum()) ** -power

        def padded(x: np.ndarray) -> np.ndarray:
            u = np.zeros(len(free))
            u[free] = x
            return u

        def stiffness(x: np.ndarray) -> np.ndarray:
            return scale * product(self.A, padded(scale * x))[free]

        def mass(x: np.ndarray) -> np.ndarray:
            return unit * scale * product(self.mass, padded(scale * x))[free]

        def precondition(x: np.ndarray) -> np.ndarray:
            self.linear_iterations += 1
            return product(self.preconditioner.mat, padded(x / scale))[free] / scale

        eps, block = SLEPc.EPS().create(self.comm), min(count + 2, 24)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setDimensions(count)
        if self._size < 6 * (count + block):  # too few unknowns for a block method
            eps.setOperators(self._dense(stiffness), self._dense(mass))
            eps.setType(SLEPc.EPS.Type.LAPACK)
        else:
            eps.setOperators(self._shell(stiffness), self._shell(mass))
            eps.setType(SLEPc.EPS.Type.LOBPCG)
            eps.setLOBPCGBlockSize(block)
            eps.setTolerances(1e-7, 500 + 100 * count)
            transform = eps.getST()
            transform.setType(SLEPc.ST.Type.PRECOND)
            transform.setPreconditionerMat(self._shell(precondition))
            transform.getKSP().setType(PETSc.KSP.Type.PREONLY)
            transform.getKSP().getPC().setType(PETSc.PC.Type.MAT)
        eps.setFromOptions()
        eps.solve()
        if eps.getConverged() < count:
            raise SolveError(f"SLEPc found only {eps.getConverged()} of {count} eigenvalues; lower model.count")

        x, self._eigenvalues = eps.getOperators()[0].createVecRight(), []
        for k in range(count):
            self._eigenvalues.append(unit * eps.getEigenpair(k, x).real)
            u = padded(scale * x.array_r)
            sign = 1 if greatest(self.comm, u) >= greatest(self.comm, -u) else -1
            self.modes.append(sign * u / dot(self.comm, u, product(self.mass, u)) ** 0.5)
        return self.modes[0]

    def _shell(self, apply: Callable[[np.ndarray], np.ndarray]) -> PETSc.Mat:
        apply = weakly(apply)

        def mult(_: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array_w[:] = apply(x.array_r)

        sizes = ((int((~self.fixed).sum()), None),) * 2
        A = PETSc.Mat().createPython(sizes, SimpleNamespace(mult=mult), comm=self.comm)
        A.setUp()
        A.assemble()
        return A

    def _dense(self, apply: Callable[[np.ndarray], np.ndarray]) -> PETSc.Mat:
        is_mine = joined(self.comm, np.full((~self.fixed).sum(), self.comm.rank)) == self.comm.rank
        A = PETSc.Mat().createDense(((int(is_mine.sum()), None),) * 2, comm=self.comm)
        A.setUp()
        A.getDenseArray()[:] = np.column_stack([apply(column[is_mine]) for column in np.eye(len(is_mine))])
        A.assemble()
        return A

    def details(self, longest_step: float) -> dict[str, Any]:
        return {"eigenvalues": self._eigenvalues}
