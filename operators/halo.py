"""Copies of a few rows of an array that is distributed among the ranks."""

from mpi4py import MPI

import numpy as np

_TAG = 7

type _Neighbours = list[tuple[int, slice]]
"""Ranks, each with its part of a buffer."""


class Halo:
    """This rank wants the rows with these `indices` on the ranks `owners`, each at most once.

    All calls are collective, but after the set-up a rank talks only to its neighbours: those that share rows with it.
    """

    def __init__(self, comm: MPI.Comm, owners: np.ndarray, indices: np.ndarray) -> None:
        self._comm, self._order, self._lent = comm, np.argsort(owners, kind="stable"), indices
        if comm.size > 1:
            counts = np.bincount(owners, minlength=comm.size)
            comm.Alltoall(counts, theirs := np.empty_like(counts))
            self._owners, self._borrowers = _neighbours(counts), _neighbours(theirs)
            self._lent = self._sent(indices[self._order].astype(np.int64), self._owners, self._borrowers)

    def get(self, rows: np.ndarray) -> np.ndarray:
        """The wanted rows, given this rank's own."""
        lent = rows.take(self._lent, axis=0)
        if self._comm.size == 1:
            return lent
        copies = np.empty((len(self._order), *rows.shape[1:]), rows.dtype)
        copies[self._order] = self._sent(lent, self._borrowers, self._owners)
        return copies

    def add(self, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Add a term to each wanted row at its owner, and return this rank's own `rows`."""
        if self._comm.size == 1:
            rows[self._lent] += terms
            return rows
        terms = self._sent(terms.take(self._order, axis=0), self._owners, self._borrowers)
        for _, part in self._borrowers:
            rows[self._lent[part]] += terms[part]
        return rows

    def _sent(self, rows: np.ndarray, targets: _Neighbours, sources: _Neighbours) -> np.ndarray:
        """What comes in return."""
        received = np.empty((sources[-1][1].stop if sources else 0, *rows.shape[1:]), rows.dtype)
        requests = [self._comm.Irecv(received[part], rank, _TAG) for rank, part in sources]
        MPI.Request.Waitall(requests + [self._comm.Isend(rows[part], rank, _TAG) for rank, part in targets])
        return received


def _neighbours(counts: np.ndarray) -> _Neighbours:
    stops = np.cumsum(counts)
    return [(int(rank), slice(stops[rank] - counts[rank], stops[rank])) for rank in np.flatnonzero(counts)]
