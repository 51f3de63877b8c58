"""Quadrature on any pair of simplices, touching or not, for an integrand in u(x) − u(y) and a singular kernel.

If two simplices share some corners, every pair of their points is x = (1 − ξ) c + ξ x', y = (1 − ξ) c + ξ y'. Here c
lies on the shared face, and x' and y' on two faces that are disjoint: each shared corner is dealt to one of them. Then
x − y = ξ (x' − y'), and likewise for a P1 function. So the singularity is in ξ alone, where it is integrated once,
whatever u is, and plain Gauss rules serve for x' and y'. This is the transformation of Sauter and Schwab.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from nonlocalx.core.checks import place
from nonlocalx.core.errors import InputError
from nonlocalx.operators.cells import Simplices

_MOST_DEGREE = {1: 0, 2: 255, 3: 30}  # of the rules on a point, an edge and a triangle
_HOPELESS = 0.1  # the error bound of a single rule, beyond which its cells are refused
_BATCH = 2**14  # pairs of points, whose arrays should stay in the cache
_ACROSS_HORIZON = {1: (2000, 127), 2: (16, 10)}  # the degree for a cell as long as the horizon that cuts it; the most


@cache
def simplex_rule(corners: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric coordinates, a column for each point, and weights whose sum is 1."""
    if corners == 1:
        return np.ones((1, 1)), np.ones(1)
    if corners == 2:
        nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
        return np.array([1 - nodes, 1 + nodes]) / 2, weights / 2
    points, weights = basix.make_quadrature(basix.CellType.triangle, degree)
    return np.vstack([1 - points.sum(axis=1), points.T]), weights / weights.sum()


@dataclass
class Pieces:
    """Pairs of disjoint faces that have the same rule. Points come by coordinate, pair and place in the rule.

    The integral of F over the pairs is Σ weights · ∫ ξ^power (1 − ξ)^(shared − 1) F dξ over (0, 1), with c taken at its
    centre. If no corner is shared, it is Σ weights · F at ξ = 1.

    Attributes:
        pairs: Each one's place in the list that was given.
        dofs, differences: `u[dofs] @ differences` is u(x') − u(y').
        x, z, centre: x', y' − x' and c.
        spacing: About the distance between the rule's points, for each pair.
    """

    pairs: np.ndarray
    dofs: np.ndarray
    differences: np.ndarray
    x: np.ndarray
    z: np.ndarray
    centre: np.ndarray
    weights: np.ndarray
    spacing: np.ndarray
    shared: int

    @property
    def power(self) -> int:
        return len(self.differences) - 2

    @property
    def lengths(self) -> np.ndarray:
        return np.sqrt(np.einsum("i...,i...->...", self.z, self.z))


def pieces(first: Simplices, second: Simplices, accuracy: float, horizon: float = math.inf) -> Iterator[Pieces]:
    """For each of the first simplices with the second that has the same place. Each rule errs by `accuracy` at most."""
    a, b = first.dofs.shape[1], second.dofs.shape[1]
    is_same = np.array([[i == j for j in second.dofs.T] for i in first.dofs.T])
    counts, marks = is_same.sum(axis=(0, 1)), (is_same.any(axis=1).T, is_same.any(axis=0).T)
    volumes = first.volumes * second.volumes * math.factorial(a - 1) * math.factorial(b - 1)
    for shared in np.unique(counts).tolist():
        pairs = np.flatnonzero(counts == shared)
        sides = _shared_first(first[pairs], marks[0][pairs]), _shared_first(second[pairs], marks[1][pairs])
        dofs, corners = (np.concatenate(each, axis=1) for each in zip(*sides, strict=True))
        centres = corners[:, : max(shared, 1)].mean(axis=1).T[:, :, None]
        for dealt in itertools.product((True, False), repeat=shared):
            own = [k for k in range(a) if k >= shared or dealt[k]]
            other = [a + k for k in range(b) if k >= shared or not dealt[k]]
            if own and other:
                measure = math.prod(math.factorial(max(n - 1, 0)) for n in (len(own), len(other), shared))
                faces, ends = corners.take(own + other, axis=1), dofs.take(own + other, axis=1)
                for chosen, differences, weights, spacing in _rules(faces, len(own), accuracy, horizon):
                    flat = faces.take(chosen, axis=0).transpose(2, 0, 1)
                    x, z = flat @ np.maximum(differences, 0), (flat[:, :, :1] - flat) @ differences
                    weights = np.outer(volumes[pairs[chosen]] / measure, weights)
                    numbers, centre = ends.take(chosen, axis=0), centres[:, chosen]
                    yield Pieces(pairs[chosen], numbers, differences, x, z, centre, weights, spacing, shared)


def _shared_first(simplices: Simplices, is_shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns and the corners, with the shared ones in front and in an order that both sides agree on."""
    if not is_shared.any():
        return simplices.dofs, simplices.corners
    order = np.argsort(np.where(is_shared, simplices.dofs, 2**62 + simplices.dofs.astype(np.int64)), axis=1)
    return np.take_along_axis(simplices.dofs, order, 1), np.take_along_axis(simplices.corners, order[:, :, None], 1)


def _rules(faces: np.ndarray, split: int, accuracy: float, horizon: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of the pairs of faces, with their rule. The corners before `split` are those of the first face."""
    by_corner = np.ascontiguousarray(faces.transpose(1, 2, 0))
    sides, dim = (by_corner[:split], by_corner[split:]), faces.shape[2]
    gaps = np.minimum(_distances(*sides), _distances(*sides[::-1]))
    sizes = [np.sqrt(((each - np.roll(each, 1, axis=0)) ** 2).sum(axis=1).max(axis=0)) for each in sides]
    is_cut = (gaps < horizon) & (horizon < gaps + sizes[0] + sizes[1])
    degrees = []
    for size, side in zip(sizes, sides, strict=True):
        # A rule of degree n errs by ρ^−(n+1), where ρ measures the ellipse about the face that the other stays out of.
        ratios = 2 * gaps / np.maximum(size, 1e-30 * gaps + 1e-300)
        gains, most = (np.arccosh(1 + ratios) if dim == 1 else np.arcsinh(ratios)), _MOST_DEGREE[len(side)]
        if (gains * (most + 1) < -math.log(_HOPELESS)).any():
            raise InputError(
                f"domain: the cells near {place(faces[gains.argmin(), 0])} are too thin, or too unlike their "
                "neighbours, for this operator; use less grading, or cells whose length is closer to their width"
            )
        per_horizon, finest = _ACROSS_HORIZON[dim]
        needed = np.maximum(-math.log(accuracy) / gains - 1, is_cut * np.minimum(per_horizon * size / horizon, finest))
        degree = np.ceil(np.clip(needed, 2, most)).astype(np.int64)
        degrees.append(degree | (len(side) == 2))
    keys = degrees[0] * 1000 + degrees[1]
    for key in np.unique(keys).tolist():
        (x, first), (y, second) = simplex_rule(split, key // 1000), simplex_rule(len(sides[1]), key % 1000)
        differences = np.vstack([x.repeat(len(second), axis=1), -np.tile(y, len(first))])
        weights, members = np.outer(first, second).ravel(), np.flatnonzero(keys == key)
        spacing = sizes[0] / (key // 1000 + 2) + sizes[1] / (key % 1000 + 2)
        for chosen in np.array_split(members, min(len(members) * len(weights) // _BATCH + 1, len(members))):
            yield chosen, differences, weights, spacing[chosen]


def _distances(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The least from any of the points to the edges between the corners. Both come by number, coordinate and pair."""
    least = np.full(points.shape[-1], np.inf)
    for k in range(len(corners) if len(corners) > 2 else 1):
        edge, offsets = corners[k - 1] - corners[k], points - corners[k]
        along = np.clip((offsets * edge).sum(axis=1) / np.maximum((edge * edge).sum(axis=0), 1e-300), 0, 1)
        least = np.minimum(least, ((offsets - along[:, None] * edge) ** 2).sum(axis=1).min(axis=0))
    return np.sqrt(least)
