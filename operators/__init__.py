"""Nonlocal terms as PETSc matrices, for any DOLFINx program.

Both operators are ∬ k(x − y) ∇u(y)·∇v(x) with a weakly singular k. Each matrix is in the numbering and the parallel
layout of its space, and the rows and columns of boundary unknowns are those of the identity.
"""

from mpi4py import MPI  # noqa: F401

from .dune import fowler
from .fractional import fractional_laplacian
from .public import FractionalPreconditioner

__all__ = ["FractionalPreconditioner", "fowler", "fractional_laplacian"]
