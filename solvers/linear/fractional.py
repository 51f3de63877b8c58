"""Preconditioners for a Jacobian with a positive nonlocal operator, which acts as a function φ of the Laplacian."""

import math
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.core.parallel import anywhere, greatest
from nonlocalx.forms.assembly import SparseMatrix, interleaved
from nonlocalx.forms.compiler import compiled_form
from nonlocalx.meshes.sides import bounding_box
from nonlocalx.operators.nonlocal_operator import ShiftedInverse
from nonlocalx.operators.preconditioners.base import Preconditioner
from nonlocalx.operators.preconditioners.sparse import Direct

from .jacobian import Jacobian, Part, Restrained, combined

_CONTRAST = 8  # the local terms count as a multiple of the mass matrix while they vary by less than this factor
_SPACING = 150  # between the points at which φ is linearised; the lines are then at most 1.9 times the power ½


def _first_eigenvalue(V: fem.FunctionSpace) -> float:
    """About the Laplacian's."""
    return float((np.pi**2 / np.diff(bounding_box(V.mesh)) ** 2).sum())


class Shifted(Preconditioner):
    """Where each equation is about weight·(A + shift·M), the preconditioner of A serves, and nothing is factorised."""

    patience = _CONTRAST

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self._unknown = jacobian, jacobian.unknown
        self._fits: list[tuple[ShiftedInverse, float, float]] = []
        self._lowest = np.array(_first_eigenvalue(jacobian.unknown.V))
        self.is_cheap = jacobian.sparse is None and all(each.preconditioner.is_exact for each in jacobian.operators)

    def suits(self) -> bool:
        jacobian, count, self._fits = self._jacobian, self._unknown.count, []
        couplings = sorted(jacobian.couplings, key=lambda each: each.row)
        if [(each.row, each.column, each.factor.ndim) for each in couplings] != [(k, k, 0) for k in range(count)]:
            return False
        for each in couplings:
            if not (each.discrete.symbol and (weight := float(each.factor)) > 0):
                return False
            shift = jacobian.inertia / weight
            if jacobian.sparse:
                free = ~self._unknown.fixed[each.row :: count]
                shifts = (jacobian.sparse.diagonal / jacobian.mass_diagonal)[each.row :: count][free] / weight
                lowest = float(each.discrete.symbol(self._lowest))
                low, high = max(-greatest(jacobian.comm, -shifts), 0), greatest(jacobian.comm, abs(shifts))
                if not high + lowest <= _CONTRAST * (low + lowest):
                    return False
                shift = math.sqrt((low + lowest) * (max(greatest(jacobian.comm, shifts), 0) + lowest)) - lowest
            self._fits.append((each.discrete.preconditioner, weight, max(shift, 0.0)))
        return True

    def apply(self, b: np.ndarray, rate: float = 0.0) -> np.ndarray:
        """With this further multiple of the mass matrix."""
        rows = b.reshape(-1, self._unknown.count).T
        return interleaved(
            [
                inverse.solve(np.ascontiguousarray(row), shift + rate / weight) / weight
                for row, (inverse, weight, shift) in zip(rows, self._fits, strict=True)
            ]
        )


class Split(Shifted):
    """For a restrained Jacobian: one shift for the unknowns without springs, and another for those with them."""

    patience = 3 * _CONTRAST

    def __init__(self, jacobian: Restrained) -> None:
        super().__init__(jacobian.original)
        self._restrained = jacobian

    def apply(self, b: np.ndarray, rate: float = 0.0) -> np.ndarray:
        springs = self._restrained.springs
        assert springs is not None
        is_free, is_soft = springs == 0, (springs > 0) & (springs < np.inf)
        x = is_free * super().apply(b * is_free)
        if anywhere(self._jacobian.comm, is_soft.any()):
            x += is_soft * super().apply(b * is_soft, self._restrained.rate)
        return x


class Additive(Preconditioner):
    """A sum of a few sparse inverses, for nonlocal operators beside any local terms.

    φ is concave, and so the least of its tangent lines αλ + β. With such a line in its place the Jacobian is sparse:
    αK + βM, plus the local terms. At each frequency the lowest line is nearly right, and the others give less. So the
    sum is within a small factor of the true inverse, whether convection, a potential or the operator is the strongest.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self._V = jacobian, jacobian.unknown.V

    @cached_property
    def _stiffness(self) -> Part:
        form = ufl.inner(ufl.grad(ufl.TrialFunction(self._V)), ufl.grad(ufl.TestFunction(self._V))) * ufl.dx
        return self._jacobian.assembled(compiled_form(form, self._V.mesh))

    @cached_property
    def _weighted(self) -> tuple[fem.Function, fem.Form]:
        u, v, mesh = ufl.TrialFunction(self._V), ufl.TestFunction(self._V), self._V.mesh
        weights = fem.Function(fem.functionspace(mesh, ("DG", 0, (3,))))
        form = weights[0] * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(weights[1] * u + weights[2] * u.dx(0), v)
        return weights, compiled_form(form * ufl.dx, mesh)

    def _varying(self, lines: np.ndarray) -> np.ndarray:
        """The entries of a `LocalSymbol`'s line in each owned cell."""
        weights, form = self._weighted
        weights.x.array.reshape(-1, 3)[weights.function_space.dofmap.list[: len(lines), 0]] = lines
        return self._jacobian.assembled(form).entries

    @cached_property
    def _members(self) -> list[tuple[float, SparseMatrix, Direct]]:
        """Each λ at which φ is linearised, with its matrix and that matrix's inverse."""
        jacobian, lowest, members = self._jacobian, _first_eigenvalue(self._V), []
        assert jacobian.sparse
        highest = greatest(jacobian.comm, self._stiffness.diagonal / jacobian.mass.diagonal)
        count = max(math.ceil(math.log(highest / lowest) / math.log(_SPACING)), 1)
        for point in np.geomspace(lowest, max(2 * highest, lowest), 2 * count + 1)[1::2]:
            matrix = SparseMatrix(jacobian.unknown.mass_form, jacobian.unknown.fixed, None, jacobian.sparse.patterns)
            pc, inverse = PETSc.PC().create(jacobian.comm), Direct(matrix.mat, self._V, definite=False)
            pc.setOperators(matrix.mat)
            inverse.attach(pc)
            members.append((point, matrix, inverse))
        return members

    def renew(self) -> None:
        jacobian, sparse = self._jacobian, self._jacobian.sparse
        assert sparse
        local = combined(jacobian.parts, sparse.count)
        for point, matrix, _ in self._members:
            entries = local.copy()
            for each in jacobian.couplings:
                if varying := each.discrete.local:
                    line = self._varying(varying.line(point)[varying.cells.own_cells])
                    sparse.add_block(entries, each.row, each.column, line, each.factor)
                elif each.discrete.symbol:
                    value, above = each.discrete.symbol(point * np.array([1, 1.01]))
                    slope = max((above - value) / (0.01 * point), 0)
                    line = slope * self._stiffness.entries + max(value - slope * point, 0) * jacobian.mass.entries
                    sparse.add_block(entries, each.row, each.column, line, each.factor)
            matrix.set(entries, jacobian.springs)

    def apply(self, b: np.ndarray) -> np.ndarray:
        return np.sum([inverse.apply(b) for *_, inverse in self._members], axis=0)
