"""Ctrl-C and SIGTERM, put off until all ranks are between two steps."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from mpi4py import MPI


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


@contextmanager
def deferred_signals(comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """Yield a collective check that raises `Interrupted` if any rank has had a signal. A second signal kills."""
    received, since = 0, 0.0

    def note(number: int, _: object) -> None:
        nonlocal received, since
        if not received:
            received, since = number, monotonic()
        elif monotonic() - since > 0.5:  # mpirun and the terminal may both deliver one key press
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def check() -> None:
        if number := comm.allreduce(received, MPI.MAX):
            raise Interrupted(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield check
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
