"""Solvers on FEniCSx for the Fowler, pseudoparabolic, fractional Laplace and nonlocal p-Laplace equations.

>>> import nonlocalx as nx
>>> u = nx.solve(nx.FractionalPoisson(s=0.5, source=1), nx.meshes.interval([-1, 1], 1024), probes=[0])
>>> round(u.summary["probes"][0], 3)
1.0
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, SolveError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import meshes, operators
    from .api import solve
    from .convergence import converge
    from .data import Data
    from .result import Result
    from .runs import solve_case
    from .solvers import (
        Fowler,
        FractionalEigen,
        FractionalHeat,
        FractionalPoisson,
        NonlocalPLaplace,
        Pseudoparabolic,
        Time,
    )

__all__ = [
    "Data",
    "Fowler",
    "FractionalEigen",
    "FractionalHeat",
    "FractionalPoisson",
    "InputError",
    "NonlocalPLaplace",
    "Pseudoparabolic",
    "Result",
    "SolveError",
    "Time",
    "converge",
    "meshes",
    "operators",
    "solve",
    "solve_case",
]

_HOMES = {"Data": "data", "Result": "result", "converge": "convergence", "solve": "api", "solve_case": "runs"}


def __getattr__(name: str) -> Any:
    """Import on first use: DOLFINx takes a second to load, and `nonlocalx --help` should not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module 'nonlocalx' has no attribute '{name}'")
    import_module("mpi4py.MPI")
    if name in ("meshes", "operators"):
        return import_module(f".{name}", __name__)
    return getattr(import_module(f".{_HOMES.get(name, 'solvers')}", __name__), name)


def __dir__() -> list[str]:
    return __all__
