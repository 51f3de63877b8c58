"""Sharing independent jobs among the ranks."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

_PAUSE = 0.01  # seconds; a rank that waited in MPI would keep its processor busy


@contextmanager
def queue[T](comm: MPI.Comm, jobs: Sequence[T]) -> Iterator[Iterator[T]]:
    """Yield this rank's jobs. Each machine has a fixed share, of which a rank takes the next when it is free.

    The counter is in shared memory: one on another machine might not answer while its rank computes.
    """
    if comm.size == 1:
        yield iter(jobs)
        return
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    assert isinstance(machine, MPI.Intracomm)
    ranks = machine.allgather(comm.rank)
    share = [job for k, job in enumerate(jobs) if k % comm.size in ranks]
    one, taken = np.ones(1, np.int64), np.zeros(1, np.int64)
    counter = MPI.Win.Allocate_shared(one.nbytes, one.nbytes, comm=machine)
    counter.Lock_all(MPI.MODE_NOCHECK)
    counter.Put(taken, machine.rank)
    counter.Flush(machine.rank)
    machine.Barrier()

    def own() -> Iterator[T]:
        while True:
            counter.Fetch_and_op(one, taken, 0)
            counter.Flush(0)
            if taken[0] >= len(share):
                return
            yield share[taken[0]]

    try:
        yield own()
    except Exception:  # which `collect` raises on all ranks; an interrupt may have reached only this one
        _free(counter, machine)
        raise
    _free(counter, machine)


def _free(counter: MPI.Win, machine: MPI.Comm) -> None:
    counter.Unlock_all()
    counter.Free()
    machine.Free()


def collect[T](comm: MPI.Comm, results: Iterable[T], receive: Callable[[T], None]) -> None:
    """Hand the results of all ranks to `receive` on rank 0, between its own. An error is raised on all, at the end."""
    if comm.size == 1:
        for result in results:
            receive(result)
        return
    post, sent, failure = comm.Dup(), [], None

    def fetch() -> None:
        nonlocal failure
        while post.iprobe() or post.iprobe():  # the first may only set MPI going
            result = post.recv()
            try:
                receive(result)
            except Exception as error:
                failure = error

    def wait(requests: list[MPI.Request]) -> None:
        while not MPI.Request.Testall(requests):
            fetch()
            time.sleep(_PAUSE)

    try:
        for result in results:
            sent.append(post.issend(result, 0))
            fetch()
    except Exception as error:
        failure = error
    wait(sent)
    wait([post.Ibarrier()])
    post.Free()
    if raised := next(filter(None, comm.allgather(failure)), None):
        raise raised
