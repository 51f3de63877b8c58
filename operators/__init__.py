"""Nonlocal terms as PETSc matrices, for any DOLFINx program.

Each matrix is in the numbering and the parallel layout of its space, and the rows and columns of its Dirichlet unknowns
are those of the identity.

To read the source, start with `public.py`, which holds the functions that users call, and `family.py`, which chooses
the operator that their arguments mean. `fractional.py`, `regional.py`, `skewed.py`, `dune.py`, `radial/`, `two_point/`
and `spectral/` define the operators, and `exterior/` adds exterior data. They are stored by `fft/` on uniform grids and
by `hmatrix/` elsewhere, with entries from `quadrature/`. `particle_mesh/` holds the convolution with an integrable
kernel, which has no Dirichlet unknowns.
"""

from mpi4py import MPI  # noqa: F401

from .dune import fowler
from .particle_mesh.operator import convolution
from .public import FractionalPreconditioner, exterior_load, fractional_laplacian
from .scipy_view import to_scipy

__all__ = ["FractionalPreconditioner", "convolution", "exterior_load", "fowler", "fractional_laplacian", "to_scipy"]
