"""From a kernel and a mesh to the terms of the energy, for the pairs of cells that a cluster tree leaves near.

Cells that are close get the pair quadrature. Others get the plain rule, or count by their centres alone.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nonlocalx.core.errors import InputError
from nonlocalx.operators.cells import Cells
from nonlocalx.operators.hmatrix.cluster_tree import ClusterTree
from nonlocalx.operators.quadrature.pairs import pieces

from .exterior import Exterior
from .graph import Bonds
from .kernel import PairKernel
from .points import Points, distances, interpolation

_DISTANT = {1: math.inf, 2: 30}  # radii of a cell, from which its centre will do for its points
_BATCH = 2**16  # pairs of cells that are taken at a time
_MOST_PAIRS = 2e8  # of unknowns, without a far field: those of 20,000 unknowns that all interact

type Block = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, columns, and the entries by column and row."""


def require_few_pairs(pairs: float, cause: str, remedy: str) -> None:
    if pairs > _MOST_PAIRS:
        raise InputError(
            f"{cause}, and this mesh has about {pairs:.1e} pairs of interacting unknowns, where the limit is "
            f"{_MOST_PAIRS:.0e}; use a coarser mesh, or {remedy}"
        )


def all_near(cells: Cells, tree: ClusterTree, horizon: float, cause: str, remedy: str) -> np.ndarray:
    """All pairs of leaves within the horizon; unless they are too many, for this cause."""
    sample = cells.points[:: cells.size // 100 + 1]
    neighbours = np.mean([(np.linalg.norm(cells.points - each, axis=1) < horizon).sum() for each in sample])
    require_few_pairs(cells.size * float(neighbours) / 2, cause, remedy)
    return tree.partition(horizon, has_far_field=False)[0]


class _Batch(NamedTuple):
    """Some partners of a leaf's cells. The matrices have a row for each of those, and a column for each partner."""

    others: np.ndarray
    distances: np.ndarray
    is_close: np.ndarray
    is_plain: np.ndarray
    by_centres: bool


class Interactions:
    """This rank's share of the near field. Cells are numbered in the tree's order.

    Attributes:
        edges: ∬ γ φ_i(x) φ_j(y) |x − y|^power over the pairs of cells that are not close, for i < j.
        inner, outer: At each point, ∫ γ over those cells; and over the exterior behind the facets that are not close.
    """

    def __init__(self, cells: Cells, tree: ClusterTree, kernel: PairKernel, reach: float, power: float = 0) -> None:
        """Cells are close if less than `reach` radii part them. With a `power`, all others count by their centres."""
        self._cells, self._tree, self._kernel, self._reach, self._power = cells, tree, kernel, reach, power
        self.points, self.exterior = Points(cells.simplices[tree.order], kernel.accuracy), Exterior(cells, tree, kernel)
        self.inner, self.outer = np.zeros((2, *self.points.weights.shape))
        self._close, self._close_to_facets = [np.empty((0, 2), dtype=int)], [np.empty((0, 2), dtype=int)]
        self.edges = sparse.csr_array((cells.size, cells.size))

    def add(self, near: np.ndarray) -> None:
        """Take these pairs of leaves."""
        parts, comm = [self.edges], self._cells.comm
        for leaves in itertools.batched(self._tree.rows(near)[comm.rank :: comm.size], 64):
            parts.append(self._merged([block for row in leaves for block in self._blocks(*row)]))
            while len(parts) > 1 and parts[-1].nnz >= parts[-2].nnz / 2:
                parts.append(parts.pop() + parts.pop())
        self.edges = sum(parts[-2::-1], parts[-1])
        for leaf, partners in self._tree.rows(near, both_ways=True)[comm.rank :: comm.size]:
            if len(facets := self.exterior.facets_in(partners)):
                self._add_outer(np.arange(self._tree.start[leaf], self._tree.stop[leaf]), facets)

    def _batches(self, own: np.ndarray, to: Points, others: np.ndarray) -> Iterator[_Batch]:
        horizon, radii, dim = self._kernel.horizon, self.points.radii[own, None], self._cells.dim
        for batch in np.array_split(others, len(own) * len(others) // _BATCH + 1):
            apart = distances(self.points.centres[:, own, None], to.centres[:, None, batch])
            larger, both = np.maximum(radii, to.radii[batch]), radii + to.radii[batch]
            counts, is_close = apart < horizon + both, apart < both + self._reach * larger
            if dim == 1:  # where the horizon cuts few pairs
                is_close |= apart > horizon - 1.5 * both
            is_distant = (apart > _DISTANT[dim] * larger).all(axis=0)
            if to is self.points:
                counts &= (batch < own[0]) | (batch > own[-1]) | (batch <= own[:, None])  # each pair once
                is_distant |= self._power > 0
            for by_centres in (False, True):
                if (at := (is_distant == by_centres) & counts.any(axis=0)).any():
                    yield _Batch(
                        batch[at], apart[:, at], (counts & is_close)[:, at], (counts & ~is_close)[:, at], by_centres
                    )

    def _blocks(self, leaf: int, partners: np.ndarray) -> Iterator[Block]:
        points, own = self.points, np.arange(self._tree.start[leaf], self._tree.stop[leaf])
        for batch in self._batches(own, points, self._tree.members(partners)):
            others, (i, j) = batch.others, np.nonzero(batch.is_close)
            self._close.append(np.column_stack([own[i], others[j]]))
            x, basis, weights = points.x, points.basis, points.weights
            if batch.by_centres:
                x, basis, weights = (
                    points.centres[:, :, None],
                    basis.mean(axis=1)[:, None],
                    points.simplices.volumes[:, None],
                )
            (i, j), width = np.nonzero(batch.is_plain), len(basis.T)
            a, b = (x[:, each].swapaxes(1, 2).take(at, axis=2) for each, at in ((own, i), (others, j)))
            r = distances(a[:, :, None], b[:, None])
            spacing = (points.radii[own[i]] + points.radii[others[j]]) / (width + 0.3)
            found = self._kernel.between(a[:, :, None], b[:, None], r, spacing) * (r**self._power if self._power else 1)
            block = np.zeros((len(own), width, len(others), width))
            block[i, :, j] = found.transpose(2, 0, 1)
            values, left, right = block.reshape(len(own) * width, -1), weights[own].ravel(), weights[others].ravel()
            self.inner[own] += (values @ right).reshape(len(own), -1)
            self.inner[others] += (left @ values).reshape(len(others), -1)
            (rows, tests), (columns, trials) = (_hats(points.simplices.dofs[each], basis) for each in (own, others))
            yield rows, columns, trials @ ((tests @ (left[:, None] * values)) * right).T

    def _merged(self, blocks: list[Block]) -> sparse.csr_array:
        if not blocks:
            return sparse.csr_array(self.edges.shape)
        a = np.concatenate([np.tile(rows, len(columns)) for rows, columns, _ in blocks], dtype=np.int32)
        b = np.concatenate([np.repeat(columns, len(rows)) for rows, columns, _ in blocks], dtype=np.int32)
        values = np.concatenate([each.ravel() for *_, each in blocks])
        kept = np.flatnonzero(values)
        return sparse.csr_array((values[kept], (np.minimum(a, b)[kept], np.maximum(a, b)[kept])), self.edges.shape)

    def _add_outer(self, own: np.ndarray, facets: np.ndarray) -> None:
        for batch in self._batches(own, self.exterior.points, facets):
            i, j = np.nonzero(batch.is_close)
            self._close_to_facets.append(np.column_stack([own[i], batch.others[j]]))
            x = self.points.centres[:, own, None] if batch.by_centres else self.points.x[:, own]
            values = self.exterior.behind(x.reshape(len(x), -1), batch.others).reshape(len(own), -1, len(batch.others))
            self.outer[own] += (values * batch.is_plain[:, None]).sum(axis=2)

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """For a graph of the close bonds and those at the points."""
        facets = self.exterior.points.simplices.dofs[:, np.r_[0, : self._cells.dim]]  # padded to the cells' width
        both = np.vstack([self.points.simplices.dofs, facets])
        incidence = interpolation(both, np.ones((len(both.T), 1), dtype=bool), self._cells.size)
        pairs = np.vstack([*self._close, np.vstack(self._close_to_facets) + np.array([0, len(self._cells)])])
        links = sparse.csr_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=(len(both),) * 2)
        linked = incidence.T @ ((links + sparse.eye_array(len(both), dtype=bool)) @ incidence)
        return sparse.triu(linked + linked.T, 1, format="csr").sorted_indices()

    def close(self) -> Iterator[Bonds]:
        """The bonds between close cells, and between cells and what lies behind the facets that are close to them."""
        kernel, cells = self._kernel, self.points.simplices
        for to, found in ((self.points, self._close), (self.exterior.points, self._close_to_facets)):
            is_outer = to is not self.points
            for pairs in np.array_split(whole := np.vstack(found), len(whole) // _BATCH + 1):
                for each in pieces(cells[pairs[:, 0]], to.simplices[pairs[:, 1]], kernel.accuracy, kernel.horizon):
                    weights = kernel.weights(each, is_outer=is_outer)
                    if is_outer:
                        weights *= (each.z * self.exterior.normals[:, pairs[each.pairs, 1], None]).sum(axis=0)
                    elif each.shared > self._cells.dim:  # a cell with itself, which is met both ways
                        weights /= 2
                    yield Bonds(each.dofs, each.differences, weights, np.linalg.norm(each.z[:, :, 0], axis=0))


def _hats(dofs: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
    """The unknowns of some cells, and their hats' values at the points, a row each."""
    unknowns, places = np.unique(dofs, return_inverse=True)
    return unknowns, interpolation(places.reshape(dofs.shape), basis, len(unknowns)).T
