"""Small collective operations. Every rank of the communicator must call them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

import numpy as np

from .errors import InputError, log

_IS_APART = ContextVar("is_apart", default=False)


@contextmanager
def apart() -> Iterator[None]:
    """Meanwhile this rank works alone. A user's data that would wait for the others are refused, and do not hang."""
    token = _IS_APART.set(True)
    try:
        yield
    finally:
        _IS_APART.reset(token)


def at_work(comm: MPI.Comm) -> MPI.Comm:
    """The ranks that can make a mesh together: all of `comm`, unless this one works alone."""
    return MPI.COMM_SELF if _IS_APART.get() else comm


def require_together(comm: MPI.Comm) -> None:
    if comm.size > 1 and _IS_APART.get():
        raise InputError(
            "a function that is shared among the ranks cannot be read by one alone; solve it on a mesh with "
            "comm=MPI.COMM_SELF, or save it and load it so"
        )


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Each rank does its own share meanwhile, without messages. A refusal that one of them meets is raised on all."""
    refusal = None
    try:
        yield
    except InputError as error:
        refusal = error
    if first := next(filter(None, comm.allgather(refusal) if comm.size > 1 else [refusal]), None):
        raise first


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Do `work` on rank 0, which alone gets the result. Its error is raised on all ranks."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            with apart():
                result = work()
        except Exception as error:
            failure = error
    shared = comm.bcast(failure) if comm.size > 1 else None
    if raised := failure or shared:
        raise raised
    return result


def from_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give its result or its error to all ranks."""
    return comm.bcast(on_root(comm, work)) if comm.size > 1 else work()


def joined(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, in rank order, on every rank."""
    require_together(comm)
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))


def total(comm: MPI.Comm, value: float) -> float:
    return float(value if comm.size == 1 else comm.allreduce(value))


def greatest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The greatest entry on any rank; NaN if there is one."""
    own = float(np.maximum.reduce(values, axis=None, initial=-np.inf))
    return own if comm.size == 1 else float(np.max(comm.allgather(own)))


def least_at(comm: MPI.Comm, values: np.ndarray, points: np.ndarray) -> tuple[float, np.ndarray]:
    """The least entry on any rank, and the point that goes with it."""
    own = (float(values.min()), points[values.argmin()]) if len(values) else (np.inf, points[:0])
    return min(comm.allgather(own), key=lambda pair: pair[0])


def anywhere(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), MPI.LOR)


def dot(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> float:
    return total(comm, float(np.vdot(a, b)))  # which overflows in silence


def norm(comm: MPI.Comm, a: np.ndarray) -> float:
    """The Euclidean norm, also of entries whose squares would overflow or underflow."""
    square = dot(comm, a, a)
    if 1e-280 < square < np.inf or not 0 < (scale := greatest(comm, abs(a))) < np.inf:
        return square**0.5
    return scale * dot(comm, a / scale, a / scale) ** 0.5


def spread(comm: MPI.Comm, a: np.ndarray) -> float:
    """The norm of the departure from the mean."""
    return norm(comm, a - total(comm, a.sum()) / total(comm, len(a)))


def notice(comm: MPI.Comm, message: str) -> None:
    """Tell the user something, once."""
    if comm.rank == 0:
        log.warning(message)
