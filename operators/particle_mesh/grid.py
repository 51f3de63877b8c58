"""A regular grid over a mesh's bounding box, and the B-splines on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

_ORDERS = {1: 6, 2: 4, 3: 3}  # of the splines, by dimension. For a smooth function, the error has twice this order
CHUNK = 2**21
"""How many numbers the largest array of a quadrature may hold."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Each attribute has an entry for each axis.

    Attributes:
        low, lengths: The box.
        counts: Of the cells within the box.
        is_joined: Whether the axis is periodic.
    """

    low: np.ndarray
    lengths: np.ndarray
    counts: np.ndarray
    is_joined: np.ndarray

    @property
    def order(self) -> int:
        return _ORDERS[len(self.counts)]

    @property
    def spacing(self) -> np.ndarray:
        return self.lengths / self.counts

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the splines that reach into the box."""
        return tuple(np.where(self.is_joined, self.counts, self.counts + self.order - 1).tolist())

    @cached_property
    def padded(self) -> tuple[int, ...]:
        """The most that the FFT needs: an open axis has room for offsets of both signs, and for projections' tails."""
        return tuple(
            size if is_joined else fft.next_fast_len(2 * (size + 2 * self.order), real=True)
            for size, is_joined in zip(self.shape, self.is_joined, strict=True)
        )


def splines(t: np.ndarray, order: int) -> np.ndarray:
    """The B-splines that reach into the cell (0, 1), at points of it; from left to right along a new last axis."""
    zero, values = np.zeros_like(t), [np.ones_like(t)]
    for k in range(1, order):
        rising = [zero, *((t + (k - 1 - i)) / k * each for i, each in enumerate(values))]
        falling = [*((i + 1 - t) / k * each for i, each in enumerate(values)), zero]
        values = [a + b for a, b in zip(rising, falling, strict=True)]
    return np.stack(values, axis=-1)


def blocks(first: np.ndarray, width: int, shape: Sequence[int]) -> np.ndarray:
    """For each row of `first`, the flat indices of the cube that starts there. It wraps around the array's ends."""
    indices = np.zeros((len(first), 1), dtype=np.int32)
    for start, size in zip(first.T, shape, strict=True):
        along = ((start[:, None] + np.arange(width)) % size).astype(np.int32)
        indices = (indices[:, :, None] * size + along[:, None, :]).reshape(len(first), indices.shape[1] * width)
    return indices
