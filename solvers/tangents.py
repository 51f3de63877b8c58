"""A preconditioner for nonlocal operators beside any local terms.

An operator acts as a concave function φ of the Laplacian, which is the least of its tangents αλ + β. With a tangent in
its place the Jacobian is sparse: αK + βM, plus the local terms. At each frequency the lowest tangent is nearly right,
and the others give less. So the sum of the few sparse inverses is within a small factor of the true one, whether
convection, a potential or the operator itself is the strongest there.
"""

import math
from functools import cached_property

import numpy as np
import ufl
from petsc4py import PETSc

from nonlocalx.core.parallel import greatest
from nonlocalx.forms.assembly import SparseMatrix
from nonlocalx.forms.compiler import compiled_form
from nonlocalx.meshes.sides import bounding_box

from .jacobian import Jacobian, Part, combined
from .linear import factorising
from .unknown import Unknown

_SPACING = 150  # between the points of contact; the tangents are then at most 1.9 times the power ½


class Tangents:
    def __init__(self, jacobian: Jacobian, unknown: Unknown) -> None:
        self._jacobian, self._unknown = jacobian, unknown
        self._factors: list[tuple[SparseMatrix, PETSc.PC]] = []
        self.lowest = float((np.pi**2 / np.diff(bounding_box(unknown.V.mesh)) ** 2).sum())
        """About the Laplacian's first eigenvalue."""

    @cached_property
    def _stiffness(self) -> Part:
        V = self._unknown.V
        form = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        return self._jacobian.assembled(compiled_form(form, V.mesh))

    @cached_property
    def _contacts(self) -> np.ndarray:
        highest = greatest(self._jacobian.comm, self._stiffness.diagonal / self._jacobian.mass.diagonal)
        count = max(math.ceil(math.log(highest / self.lowest) / math.log(_SPACING)), 1)
        return np.geomspace(self.lowest, max(2 * highest, self.lowest), 2 * count + 1)[1::2]

    def factorise(self) -> None:
        jacobian, V, sparse = self._jacobian, self._unknown.V, self._jacobian.sparse
        assert sparse
        while len(self._factors) < len(self._contacts):
            matrix = SparseMatrix(self._unknown.mass_form, self._unknown.fixed, None, sparse.patterns)
            pc = PETSc.PC().create(jacobian.comm)
            pc.setOperators(matrix.mat)
            factorising(pc, V, symmetric=False)
            self._factors.append((matrix, pc))
        local = combined(jacobian.parts, sparse.count)
        for contact, (matrix, pc) in zip(self._contacts, self._factors, strict=True):
            entries = local.copy()
            for each in jacobian.couplings:
                if each.discrete.symbol:
                    value, above = each.discrete.symbol(contact * np.array([1, 1.01]))
                    slope = max((above - value) / (0.01 * contact), 0)
                    tangent = slope * self._stiffness.entries + max(value - slope * contact, 0) * jacobian.mass.entries
                    sparse.add_block(entries, each.row, each.column, tangent, each.factor)
            matrix.set(entries)
            pc.setOperators(matrix.mat)
            pc.setUp()

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        work = y.duplicate()
        y.set(0)
        for _, pc in self._factors:
            pc.apply(x, work)
            y.axpy(1.0, work)
        work.destroy()
