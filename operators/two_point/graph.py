"""Energies as sums over bonds, and the symmetric matrices that they give."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nonlocalx.operators.compiled import compiled


class Bonds(NamedTuple):
    """The energy Σ weights · |u[dofs] @ differences|^p / p. Each row's bonds are about as long as its `lengths`."""

    dofs: np.ndarray
    differences: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray


@dataclass
class Graph:
    """The matrix of the energy ½ Σ edges_ij (u_i − u_j)² + ½ Σ absorption_i u_i². Each edge is stored once.

    In this form a constant has no image but its absorption, however the entries are rounded.
    """

    edges: sparse.csr_array
    absorption: np.ndarray

    @classmethod
    def of(cls, pattern: sparse.csr_array, all_bonds: Iterable[Bonds]) -> "Graph":
        """For p = 2. The pattern is upper triangular, and has an entry for any two unknowns of a bond."""
        entries, absorption = np.zeros(pattern.nnz), np.zeros(pattern.shape[0])
        for dofs, differences, weights, _ in all_bonds:
            i, j = np.triu_indices(len(differences), 1)
            values = weights @ (-differences[i] * differences[j]).T
            _add_edges(pattern.indptr, pattern.indices, dofs[:, i].ravel(), dofs[:, j].ravel(), values.ravel(), entries)
            if differences.min() >= 0:  # bonds to the exterior, where u = 0
                np.add.at(absorption, dofs, weights @ differences.T)
        return cls(sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape), absorption)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        y = self.absorption * x
        _add_product(self.edges.indptr, self.edges.indices, self.edges.data, x, y)
        return y

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.absorption + self.edges.sum(axis=0) + self.edges.sum(axis=1)

    def add_by_length(self, points: np.ndarray, shortest: float, sums: np.ndarray) -> None:
        """Add each node's positive edges to its row: in column k those that are about 2^k times the `shortest`."""
        _add_by_length(self.edges.indptr, self.edges.indices, self.edges.data, points / shortest, sums)


@compiled
def _add_edges(
    starts: np.ndarray, columns: np.ndarray, a: np.ndarray, b: np.ndarray, values: np.ndarray, entries: np.ndarray
) -> None:
    for k in range(len(values)):
        row, column = min(a[k], b[k]), max(a[k], b[k])
        at, count = starts[row], starts[row + 1] - starts[row]
        while count > 1:
            half = count >> 1
            at += half * (columns[np.uint64(at + half)] <= column)
            count -= half
        entries[at] += values[k]


@compiled
def _add_product(starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    for i in range(len(x)):
        own, total = x[i], 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = np.uint64(columns[k])
            force = weights[k] * (own - x[j])
            total += force
            y[j] -= force
        y[i] += total


@compiled
def _add_by_length(
    starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, points: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(points)):
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j, square = np.uint64(columns[k]), 0.0
            for axis in range(points.shape[1]):
                square += (points[i, axis] - points[j, axis]) ** 2
            octave = min(max((int(np.float64(square).view(np.int64) >> 52) - 1022) >> 1, 0), sums.shape[1] - 1)
            sums[i, octave] += max(weights[k], 0.0)
            sums[j, octave] += max(weights[k], 0.0)
