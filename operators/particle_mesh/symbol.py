"""A kernel's Fourier transform on a grid, by a quadrature that closes in on its jumps and its poles.

The quadrature works on boxes of offsets, in units of the grid's spacing. Each lies within one of the grid's cells, so
that the origin is never inside one.
"""

import math
from functools import reduce
from typing import NoReturn

import numpy as np
from numpy.polynomial import legendre
from scipy import fft

from nonlocalx.core.checks import place
from nonlocalx.core.errors import InputError
from nonlocalx.forms.convolutions import Kernel

from .grid import CHUNK, Grid, blocks, splines

_TOLERANCES = {1: 1e-12, 2: 1e-9, 3: 1e-7}  # of ∫|k|, for each box. The more dimensions, the more boxes a jump cuts
_UNSETTLED = 1e-4  # of ∫|k|: the doubt that may be left in the boxes that cannot be halved any more
_DEEPEST, _MOST_BOXES = 300, 2**20  # halvings, and the boxes that one of them may cut
_NARROWEST = 1e-13  # of a box's distance from the origin, below which rounding blurs its points
_INSET = 1e-6  # of a box, by which Lobatto's end points stay off a jump or a pole on its side


class Symbol:
    """Galerkin's approximation of the convolution by the grid's splines.

    Attributes:
        norm: ∫ |k|.
        shape: Of the FFT.
        factors: They take the real FFT of a function's moments to that of its convolution's spline coefficients.
        roughness: The most that the convolution leaves of the grid's shortest waves, as a part of `norm`.
    """

    def __init__(self, kernel: Kernel, grid: Grid) -> None:
        integrals, self.norm = _Quadrature(kernel, grid).run()
        integrals = _cropped(integrals, grid)
        self.shape = integrals.shape
        frequencies = np.ix_(*map(fft.fftfreq, self.shape[:-1]), fft.rfftfreq(self.shape[-1]))
        overlaps = list(enumerate(splines(np.zeros(()), 2 * grid.order), start=1 - grid.order))
        gram = math.prod(sum(overlap * np.cos(2 * np.pi * j * f) for j, overlap in overlaps) for f in frequencies)
        transform = fft.rfftn(integrals) / gram
        self.factors = transform / gram / grid.spacing.prod()
        is_short = reduce(np.maximum, map(np.abs, frequencies)) > 3 / 8
        self.roughness = abs(transform[is_short]).max(initial=0) / (self.norm or 1)


def _cropped(integrals: np.ndarray, grid: Grid) -> np.ndarray:
    """Without the padding that a kernel of short range does not need."""
    for axis, (count, padded) in enumerate(zip(grid.shape, grid.padded, strict=True)):
        offsets = np.flatnonzero(integrals.any(axis=tuple(k for k in range(integrals.ndim) if k != axis)))
        reach = int(np.minimum(offsets, padded - offsets).max(initial=0))
        if (size := fft.next_fast_len(count + reach + 4 * grid.order, real=True)) < padded and 2 * reach < size:
            integrals = np.delete(integrals, np.s_[reach + 1 : reach + 1 + padded - size], axis)
    return integrals


class _Quadrature:
    """A box is halved as long as Gauss's and Lobatto's rules disagree on it."""

    def __init__(self, kernel: Kernel, grid: Grid) -> None:
        self._kernel, self._grid, self._dim = kernel, grid, len(grid.counts)
        inner = legendre.Legendre.basis(grid.order).deriv().roots().real
        self._gauss = _rule(legendre.leggauss(grid.order)[0], self._dim)
        self._lobatto = _rule(np.r_[2 * _INSET - 1, inner, 1 - 2 * _INSET], self._dim)
        self._integrals = np.zeros(math.prod(grid.padded))

    def run(self) -> tuple[np.ndarray, float]:
        """The integrals of k against the overlap of two splines, by the offset between those; and ∫ |k|."""
        boxes, norm, unsettled = self._cells(), 0.0, 0.0
        for depth in range(_DEEPEST + 1):
            chunks = np.array_split(boxes, 1 + len(boxes) * (2 * self._grid.order) ** self._dim // CHUNK)
            sizes, doubts, axes = map(np.concatenate, zip(*map(self._examined, chunks), strict=True))
            whole = norm + sizes.sum()
            is_doubtful = doubts > _TOLERANCES[self._dim] * whole
            axes &= boxes[:, 1] > _NARROWEST * abs(boxes[:, 0])
            is_cut = is_doubtful & axes.any(axis=1) & (depth < _DEEPEST and is_doubtful.sum() < _MOST_BOXES)
            unsettled += doubts[is_doubtful & ~is_cut].sum()
            if not unsettled <= _UNSETTLED * whole < math.inf:
                self._refuse("is not integrable, or too nearly so,", boxes[doubts.argmax()], "weaken its pole")
            norm += sizes[~is_cut].sum()
            kept = boxes[~is_cut & (sizes > np.finfo(float).eps * whole / len(boxes))]
            for chunk in np.array_split(kept, len(chunks)):
                self._add(chunk)
            if not len(boxes := _halved(boxes[is_cut], axes[is_cut])):
                break
        return self._integrals.reshape(self._grid.padded), norm

    def _cells(self) -> np.ndarray:
        """The lower corner and the widths of each cell of the padded grid, centred at the origin."""
        edges = [np.clip(np.arange(-n // 2, (n + 1) // 2 + 1), -n / 2, n / 2) for n in self._grid.padded]
        lows, widths = np.meshgrid(*(each[:-1] for each in edges)), np.meshgrid(*map(np.diff, edges))
        return np.stack([*lows, *widths], axis=-1).reshape(-1, 2, self._dim)

    def _sampled(self, boxes: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """k times the box's volume, with an axis for the boxes and one for each direction. A stray pole counts as 0."""
        scaled, dim = boxes * self._grid.spacing, self._dim
        units = nodes[np.indices([len(nodes)] * dim).reshape(dim, 1, -1)]
        offsets = scaled[:, 0].T[..., None] + scaled[:, 1].T[..., None] * units
        values = self._kernel.at(offsets.reshape(dim, -1)).reshape(offsets.shape[1:])
        if not (is_finite := np.isfinite(values)).all():
            is_within = (abs(offsets[..., 0].T) < self._grid.lengths).all(axis=1)
            is_within &= (abs(offsets[..., -1].T) < self._grid.lengths).all(axis=1)
            if (is_void := is_within & ~is_finite.any(axis=1)).any():
                nearest = min(boxes[is_void], key=lambda box: abs(box[0]).sum())
                self._refuse("is not finite", nearest, "change it, or guard it with where(...)")
            values = np.where(is_finite, values, 0)
        return (values * scaled[:, 1].prod(axis=1)[:, None]).reshape(-1, *[len(nodes)] * dim)

    def _examined(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each box: ∫ |k|, the doubt about ∫ k, and the axes along which k varies most."""
        inner, closed = (self._sampled(boxes, nodes) for nodes, _ in (self._gauss, self._lobatto))
        sizes, first = (np.tensordot(each, self._gauss[1], self._dim) for each in (abs(inner), inner))
        doubts = abs(first - np.tensordot(closed, self._lobatto[1], self._dim))
        changes = np.column_stack(
            [abs(np.diff(closed, axis=1 + k)).reshape(len(boxes), -1).sum(axis=1) for k in range(self._dim)]
        )
        return sizes, doubts, changes >= changes.max(axis=1, keepdims=True) / 4

    def _add(self, boxes: np.ndarray) -> None:
        if not len(boxes):
            return
        (nodes, weights), order = self._gauss, self._grid.order
        values, cells = self._sampled(boxes, nodes) * weights, np.floor(boxes[:, 0] + boxes[:, 1] / 2).astype(int)
        for low, width in zip((boxes[:, 0] - cells).T, boxes[:, 1].T, strict=True):
            overlaps = splines(low[:, None] + width[:, None] * nodes, 2 * order)
            values = values.reshape(len(boxes), len(nodes), -1).swapaxes(1, 2) @ overlaps
        np.add.at(self._integrals, blocks(cells + 1 - order, 2 * order, self._grid.padded).ravel(), values.ravel())

    def _refuse(self, why: str, box: np.ndarray, remedy: str) -> NoReturn:
        offset = place(np.round(box[0] + box[1] / 2, 6) * self._grid.spacing + 0.0)
        raise InputError(f"{self._kernel.key}: the kernel of convolution {why} near the offset {offset}; {remedy}")


def _rule(nodes: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """From nodes in (−1, 1): the same in (0, 1), and the weights of their products in the unit cube."""
    weights = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))[0]
    return (nodes + 1) / 2, reduce(np.multiply.outer, [weights] * dim)


def _halved(boxes: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The pieces of the boxes, each of which is cut across the axes that its row marks."""
    for k in range(axes.shape[1]):
        is_cut = axes[:, k]
        boxes[is_cut, 1, k] /= 2
        upper = boxes[is_cut]
        upper[:, 0, k] += upper[:, 1, k]
        boxes, axes = np.concatenate([boxes, upper]), np.concatenate([axes, axes[is_cut]])
    return boxes
