"""What it takes for PETSc objects to be freed.

One that is not keeps its mesh, and with it several of MPI's communicators. MPICH has 2048, so a program that solves in
a loop would die after a few hundred solves.
"""

import gc
import itertools
from collections.abc import Callable
from inspect import ismethod
from typing import Any
from weakref import WeakMethod, ref

from mpi4py import MPI

from petsc4py import PETSc

_COMMUNICATORS: dict[tuple[int, ...], MPI.Comm] = {}
_CALLS = itertools.count(1)


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """The communicator on which to create PETSc objects for the ranks of `comm`. All of them must call it.

    In parallel, petsc4py destroys a dropped object only when asked to, through its communicator. A mesh's own is gone
    by then, so all meshes on the same ranks share one that lasts, and each call clears what was dropped on it.
    """
    ranks = tuple(comm.group.Translate_ranks(None, MPI.COMM_WORLD.group))
    if ranks not in _COMMUNICATORS:
        _COMMUNICATORS[ranks] = comm.Dup()
    if next(_CALLS) % 200 == 0 and gc.isenabled():
        gc.collect()  # UFL leaves cycles that hold meshes, and Python may put off the oldest for thousands of solves
    PETSc.garbage_cleanup(_COMMUNICATORS[ranks])
    return _COMMUNICATORS[ranks]


def weakly(function: Callable[..., Any]) -> Callable[..., Any]:
    """A callback for PETSc that keeps neither `function` nor its object alive.

    PETSc must not own, through Python, another of its objects that spans ranks: Python's collector cannot see a cycle
    through PETSc, and PETSc loses an object that is dropped while it clears others.
    """
    reference: Any = WeakMethod(function) if ismethod(function) else ref(function)
    return lambda *arguments: reference()(*arguments)
