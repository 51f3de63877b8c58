"""Nonlocal terms as PETSc matrices, for any DOLFINx program.

Each matrix is in the numbering and the parallel layout of its space, and the rows and columns of unknowns with a given
value are those of the identity.
"""

from mpi4py import MPI  # noqa: F401

from .dune import fowler
from .public import FractionalPreconditioner, exterior_load, fractional_laplacian
from .scipy_view import to_scipy

__all__ = ["FractionalPreconditioner", "exterior_load", "fowler", "fractional_laplacian", "to_scipy"]
