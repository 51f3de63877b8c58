"""Local terms in UFL, formulas, and their assembly. Nothing here is public."""

from mpi4py import MPI  # noqa: F401
