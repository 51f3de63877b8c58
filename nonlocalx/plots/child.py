"""A process that draws for another: `python -m nonlocalx.plots.child MODULE`. It starts no MPI.

It loads what the module needs, reads pickled calls from its input, makes them, and answers with a line.
"""

import gc
import json
import os
import pickle
import sys
import threading
from collections.abc import Callable
from importlib import import_module
from queue import Empty, SimpleQueue

_PATIENCE = 30  # seconds to wait for the calls: a longer solve has more use for our memory than for a head start


def _listen(jobs: SimpleQueue[bytes]) -> None:
    """Pass the calls on, and end this process as soon as its parent is gone."""
    try:
        jobs.put(pickle.load(sys.stdin.buffer))
        sys.stdin.buffer.read()
    finally:
        os._exit(0)


def _side_by_side(calls: list[Callable[[], None]]) -> list[Callable[[], None]]:
    """Make each call in a copy of this process, and return those that failed."""
    copies = []
    for call in calls:
        if not (copy := os.fork()):
            try:
                gc.disable()
                call()
                os._exit(0)
            finally:
                os._exit(1)
        copies.append(copy)
    return [call for call, copy in zip(calls, copies, strict=True) if os.waitpid(copy, 0)[1]]


def main() -> None:
    jobs: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=[jobs], daemon=True).start()
    error = ""
    try:
        gc.disable()  # loading makes many objects, and no garbage
        module = import_module(sys.argv[1])
        module.load()
        gc.freeze()
        gc.enable()
        if jobs.empty():
            module.rehearse()
        calls = pickle.loads(jobs.get(timeout=_PATIENCE))
        for call in _side_by_side(calls) if module.MAY_FORK else calls:
            call()
    except (Empty, SystemExit):
        os._exit(1)
    except Exception as failure:
        error = f"{type(failure).__name__}: {failure}"
    print("\n" + json.dumps({"error": error}), flush=True)
    os._exit(0)


if __name__ == "__main__":
    main()
