"""What shortens a small run, of which the solve is the lesser part."""

import atexit
import gc
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module

from mpi4py import MPI

from nonlocalx.plots.delegation import standing_by


@contextmanager
def head_start(options: Namespace) -> Iterator[None]:
    """Let what draws load beside a solve, and keep the garbage collector from searching the libraries in vain."""
    atexit.register(gc.freeze)
    with ExitStack() as stack:
        if options.command == "solve":
            if not options.no_plots and MPI.COMM_WORLD.rank == 0:
                stack.enter_context(standing_by("lines" if _seems_1d(options) else "scene"))
            gc.disable()
            import_module("nonlocalx.runs.solving")
            gc.freeze()
            gc.enable()
        yield


def _seems_1d(options: Namespace) -> bool:
    """A guess, since reading the case takes the very imports that we want to overlap. A wrong one only costs time."""
    with suppress(OSError):
        return options.case.is_file() and b"interval" in options.case.read_bytes()  # a pipe can be read only once
    return False
