"""One module for each equation, and the Newton iteration and time loop that they share."""

from mpi4py import MPI  # noqa: F401

from .equation import Equation
from .fowler import Fowler
from .fractional import FractionalHeat, FractionalPoisson
from .fractional_eigen import FractionalEigen
from .p_laplace import NonlocalPLaplace
from .p_laplace_eigen import PLaplaceEigen
from .pseudoparabolic import Pseudoparabolic
from .stepping import Time
from .weak_form import WeakForm

EQUATIONS: dict[str, type[Equation]] = {
    equation.name: equation
    for equation in (
        Fowler,
        Pseudoparabolic,
        FractionalPoisson,
        FractionalHeat,
        FractionalEigen,
        NonlocalPLaplace,
        PLaplaceEigen,
    )
}

__all__ = [
    "Fowler",
    "FractionalEigen",
    "FractionalHeat",
    "FractionalPoisson",
    "NonlocalPLaplace",
    "PLaplaceEigen",
    "Pseudoparabolic",
    "Time",
    "WeakForm",
]
