"""The matrix of a radial kernel."""

from petsc4py import PETSc

from .cells import Cells
from .hierarchical import kernel_matrix
from .radial_kernel import RadialKernel, diameter
from .radial_profile import Profile


def radial_matrix(cells: Cells, profile: Profile, tolerance: float, dense: bool | None) -> PETSc.Mat:
    return kernel_matrix(cells, RadialKernel(profile, diameter(cells)), tolerance, dense)


def bytes_per_unknown(profile: Profile, unknowns: float, volume: float) -> float:
    return 30_000.0
