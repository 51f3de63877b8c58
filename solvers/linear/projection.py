"""The L² projection onto a scalar space."""

import math

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.core.parallel import norm
from nonlocalx.forms import terms
from nonlocalx.forms.assembly import OnArrays, assembled
from nonlocalx.operators.preconditioners.sparse import Direct

_TOLERANCE = 1e-14


class Projection:
    """Call it with the integrals ∫ f φ_i, for the nodal values of f's projection.

    The mass matrix is factorised if that is cheap. Otherwise CG solves with it: the matrix is so close to its diagonal
    that the iterations depend on neither the mesh's size nor its grading.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        mass = assembled(terms.mass(V), V)
        self._ksp, self._arrays = PETSc.KSP().create(mass.comm), OnArrays(mass)
        self._ksp.setOperators(mass)
        if (direct := Direct(mass, V, definite=True)).is_cheap:
            self._ksp.setType("preonly")
            direct.attach(self._ksp.getPC())
        else:
            self._ksp.setType("cg")
            self._ksp.getPC().setType("jacobi")
            self._ksp.setTolerances(rtol=_TOLERANCE, atol=0)

    def __call__(self, load: np.ndarray) -> np.ndarray:
        if not 0 < (size := norm(self._arrays.comm, load)) < math.inf:
            return np.full(len(load), math.nan if size else 0.0)
        return size * self._arrays(self._ksp.solve, load / size)
