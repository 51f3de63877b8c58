"""The gradient form of any radial kernel: the k with Δk = γ, and its integrals between groups of cells."""

import math
from functools import cached_property

import numpy as np

from nonlocalx.operators.cells import Cells

from .edges import Potential, potential, triangle_blocks
from .intervals import evaluated, interval_blocks
from .panels import Panels
from .profile import Profile


class RadialKernel:
    """k(r) = ∫ ρ^(1−d) ∫ t^(d−1) γ(t) dt dρ, from r and from ρ outwards. See `GradientKernel`.

    A constant added to k changes nothing but the rounding. If no distance exceeds `length` and the horizon does, it is
    chosen to make k small.
    """

    causal = False

    def __init__(self, profile: Profile, length: float = math.inf) -> None:
        self.profile, dim = profile, profile.dim
        self.horizon = profile.horizon if profile.horizon <= length else math.inf
        slope = profile.outer.times(1 - dim, -1)
        if self.horizon == math.inf:
            slope = slope.up_to(4 * length)
        changes = abs(slope.times(1).values[:, 0])
        is_rising = self.horizon == math.inf and 1e3 * changes[0] < changes.max() < 2 * changes[-1]
        self.k: Panels = slope.integral(0 if is_rising else -1)
        self.beta = float(np.clip(slope.power(0) + 1, -dim, 1.99 - dim))  # a logarithm is like a small power
        self._potentials: dict[tuple[int, int], Potential] = {}

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return evaluated(self.k.series, self.k.breaks, np.ravel(distance)).reshape(np.shape(distance))

    def blocks(
        self, cells: Cells, members: np.ndarray, starts: np.ndarray, pairs: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """See `PowerKernel.blocks`."""
        corners, starts, pairs = cells.corners[members], starts.astype(np.int64), np.ascontiguousarray(pairs, np.int64)
        out = np.empty(np.diff(starts)[pairs].prod(axis=1).sum())
        if cells.dim == 1:
            interval_blocks(np.ascontiguousarray(corners[:, :, 0]), starts, pairs, self.k.breaks, self._series, out)
        else:
            energies = self.profile.strength(cells.heights[members])
            triangle_blocks(
                corners, cells.edges[members], energies, starts, pairs, self._potential(cells), tolerance, out
            )
        return out

    @cached_property
    def _series(self) -> np.ndarray:
        """Of k, and of its integrals from 0 against 1 and r."""
        return np.array([self.k.series, self.k.from_zero().series, self.k.times(1).from_zero().series])

    def _potential(self, cells: Cells) -> Potential:
        """The K with ΔK = k that is regular at 0."""
        octaves = math.frexp(cells.heights.min())[1], math.frexp(cells.diameter)[1]
        if octaves not in self._potentials:
            k = self.k.padded(2.0 ** (octaves[1] + 1))
            K = k.times(1).from_zero().times(-1).from_zero()
            self._potentials[octaves] = potential(K, self.profile.strength, self.profile.bends, *octaves)
        return self._potentials[octaves]
