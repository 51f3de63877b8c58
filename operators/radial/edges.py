"""Means of a tabulated K(|x − y|) over two edges, and from them the integrals of k = ΔK between two triangles."""

import math
from typing import NamedTuple

import numpy as np

from nonlocalx.operators.compiled import MOST_POINTS, NODES, WEIGHTS, as_bits, as_float, compiled
from nonlocalx.operators.quadrature.edges import points_needed, push, segment_distance
from nonlocalx.operators.quadrature.triangles import group_edges

from .panels import Function, Panels

_BITS = 8  # an octave of r² has 2^_BITS cubics, which keep 13 digits of a power
_SHIFT, _FRACTION = np.uint64(52 - _BITS), np.uint64(2 ** (52 - _BITS) - 1)
_ONE = np.array(1.0).view(np.uint64)[()]
_DEPTH = 24  # the tables begin so many octaves under the smallest cell
_LEAST_SHARE = 1e-13  # a piece with less of the weight than this is not split
_BEND = 3e-3  # n points on edges of length L miss a jump J of γ by about this times J L⁴ / n⁵
_PLAIN, _VERTEX, _SELF, _SIZE = range(4)


class Potential(NamedTuple):
    """Cubics in r², found by its leading bits less `first`.

    They give K(r); ∫ u K(ur) du and 2 ∫ (1 − u) K(ur) du over (0, 1), for edges that share one end or both; and how
    much K varies near r. `bends` are those of the profile.
    """

    cubics: np.ndarray
    first: int
    bends: np.ndarray


def potential(K: Panels, size: Function, bends: np.ndarray, low: int, high: int) -> Potential:
    """The tables for cells no smaller than 2^low, at distances up to 2^high."""
    first, last = (int(np.array(4.0**each).view(np.uint64) >> _SHIFT) for each in (low - _DEPTH, high))
    bounds = (np.arange(first, last + 2, dtype=np.uint64) << _SHIFT).view(float)
    t = np.array([0, 0.25, 0.75, 1])
    r = np.sqrt(bounds[:-1, None] + np.diff(bounds)[:, None] * t)
    vertex = K.times(1).from_zero().times(-2)
    own = K.from_zero().times(-1, 2).plus(-2 * vertex.values)
    values = np.array([K(r), vertex(r), own(r), np.repeat(size(r[:, -1:]), 4, axis=1)])
    cubics = (values - values[..., :1]) @ np.linalg.inv(np.vander(t * 2.0**-_BITS, increasing=True)).T
    cubics[..., 0] = values[..., 0]
    return Potential(cubics, first, bends)


@compiled
def _look_up(cubics: np.ndarray, first: int, kind: int, square: float) -> float:
    bits = as_bits(square)
    at = np.uint64(min(max(int(np.int64(bits >> _SHIFT)) - first, 0), cubics.shape[1] - 1))
    t = as_float((bits & _FRACTION) | _ONE) - 1
    return cubics[kind, at, 0] + t * (cubics[kind, at, 1] + t * (cubics[kind, at, 2] + t * cubics[kind, at, 3]))


@compiled
def edge_means(
    edge: np.ndarray, others: np.ndarray, chosen: np.ndarray, K: Potential, tolerance: float, means: np.ndarray
) -> None:
    """The means between an edge and the `chosen` others. Edges are rows (x₀, y₀, x₁, y₁, root of a hat's energy)."""
    cubics, first, bends = K
    ax, ay, ux, uy = edge[0], edge[1], edge[2] - edge[0], edge[3] - edge[1]
    own, stack = ux * ux + uy * uy, np.empty((160, 9))
    for at in range(len(chosen)):
        e = np.uint64(chosen[at])
        cx, cy, vx, vy = others[e, 0] - ax, others[e, 1] - ay, others[e, 2] - others[e, 0], others[e, 3] - others[e, 1]
        x, y, longer = cx + (vx - ux) / 2, cy + (vy - uy) / 2, max(own, vx * vx + vy * vy)
        square, allowed = x * x + y * y, tolerance * edge[4] * others[e, 4]
        least = 2
        for bend in range(len(bends)):
            error = _BEND * bends[bend, 2] * min(longer, bends[bend, 1] ** 2) ** 2
            if error > 32 * allowed:
                r, length = math.sqrt(square), math.sqrt(longer)
                if r - length < bends[bend, 1] and r + length > bends[bend, 0]:
                    while error > least**5 * allowed and least < MOST_POINTS:
                        least += 1
        size = _look_up(cubics, first, _SIZE, square + longer)
        gain = longer / (16 * max(square - 0.75 * longer, 1e-6 * longer))
        n, error = 2, gain * gain * size
        while (error > allowed * n * n or n < least) and n <= MOST_POINTS:
            n, error = n + 1, error * gain
        result = 0.0
        if n > MOST_POINTS or gain > 0.25:
            ends = (ax, ay, edge[2], edge[3], others[e, 0], others[e, 1], others[e, 2], others[e, 3])
            result = _close_mean(ends, cubics, first, max(allowed / size, 1e-16), least, stack)
        elif n == 2:  # most pairs, written so that the loops unroll
            for p in (-NODES[2, 1] + 0.5, NODES[2, 1] - 0.5):
                for q in (-NODES[2, 1] + 0.5, NODES[2, 1] - 0.5):
                    result += (
                        _look_up(cubics, first, _PLAIN, (x + q * vx - p * ux) ** 2 + (y + q * vy - p * uy) ** 2) / 4
                    )
        else:
            for i in range(n):
                x, y = cx - NODES[n, i] * ux, cy - NODES[n, i] * uy
                for j in range(n):
                    square = (x + NODES[n, j] * vx) ** 2 + (y + NODES[n, j] * vy) ** 2
                    result += WEIGHTS[n, i] * WEIGHTS[n, j] * _look_up(cubics, first, _PLAIN, square)
        means[at] = result


@compiled
def _close_mean(
    ends: tuple[float, ...], cubics: np.ndarray, first: int, accuracy: float, least: int, stack: np.ndarray
) -> float:
    """The mean for x from a to b and y from c to d, halving the edges until Gauss rules will do."""
    ax, ay, bx, by, cx, cy, dx, dy = ends
    if (bx == cx and by == cy) or (bx == dx and by == dy):
        ax, ay, bx, by = bx, by, ax, ay
    if ax == dx and ay == dy:
        cx, cy, dx, dy = dx, dy, cx, cy
    bx, by, cx, cy, dx, dy = bx - ax, by - ay, cx - ax, cy - ay, dx - ax, dy - ay
    if cx != 0 or cy != 0:
        kind, top = _PLAIN, push(stack, 0, (0.0, 0.0, bx, by, cx, cy, dx, dy, 1.0))
    elif bx == dx and by == dy:
        return _look_up(cubics, first, _SELF, bx * bx + by * by)
    else:  # along rays from the shared vertex, only each far end against the other edge is left
        kind, top = _VERTEX, push(stack, 0, (bx, by, bx, by, 0.0, 0.0, dx, dy, 1.0))
        top = push(stack, top, (0.0, 0.0, bx, by, dx, dy, dx, dy, 1.0))
    result = 0.0
    while top:
        top -= 1
        ax, ay, bx, by = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        cx, cy, dx, dy, weight = stack[top, 4], stack[top, 5], stack[top, 6], stack[top, 7], stack[top, 8]
        mx, my, nx, ny = (ax + bx) / 2, (ay + by) / 2, (cx + dx) / 2, (cy + dy) / 2
        n = m = 1
        if ax != bx or ay != by:
            n = max(least, points_needed(ax, ay, bx, by, segment_distance(mx, my, cx, cy, dx, dy), accuracy))
        if cx != dx or cy != dy:
            m = max(least, points_needed(cx, cy, dx, dy, segment_distance(nx, ny, ax, ay, bx, by), accuracy))
        if max(n, m) > MOST_POINTS and weight > _LEAST_SHARE:
            if (bx - ax) ** 2 + (by - ay) ** 2 > (dx - cx) ** 2 + (dy - cy) ** 2:
                top = push(stack, top, (ax, ay, mx, my, cx, cy, dx, dy, weight / 2))
                top = push(stack, top, (mx, my, bx, by, cx, cy, dx, dy, weight / 2))
            else:
                top = push(stack, top, (ax, ay, bx, by, cx, cy, nx, ny, weight / 2))
                top = push(stack, top, (ax, ay, bx, by, nx, ny, dx, dy, weight / 2))
            continue
        n, m = min(n, MOST_POINTS), min(m, MOST_POINTS)
        for p in range(n):
            x, y = ax + NODES[n, p] * (bx - ax) - cx, ay + NODES[n, p] * (by - ay) - cy
            for q in range(m):
                square = (x - NODES[m, q] * (dx - cx)) ** 2 + (y - NODES[m, q] * (dy - cy)) ** 2
                result += weight * WEIGHTS[n, p] * WEIGHTS[m, q] * _look_up(cubics, first, kind, square)
    return result


def triangle_blocks(
    corners: np.ndarray,
    edges: np.ndarray,
    energies: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    K: Potential,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """See `PowerKernel.blocks`. `energies` are about those of a hat on each triangle."""
    table, first, places, sides = group_edges(corners, edges, np.sqrt(energies), starts)
    _blocks(table, first, places, sides, starts, pairs, K, tolerance, out)


@compiled
def _blocks(
    table: np.ndarray,
    first: np.ndarray,
    places: np.ndarray,
    sides: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    K: Potential,
    tolerance: float,
    out: np.ndarray,
) -> None:
    means, at = np.empty((np.diff(first)[pairs[:, 0]].max(), np.diff(first).max())), 0
    for pair in range(len(pairs)):
        row, column = pairs[pair]
        chosen = np.arange(first[column], first[column + 1])
        for e in range(first[row + 1] - first[row]):
            edge_means(table[first[row] + e], table, chosen, K, tolerance, means[e])
            if row == column:
                for other in range(e):
                    means[other, e] = means[e, other]
        for i in range(starts[row], starts[row + 1]):
            a, b, c = places[i, 0], places[i, 1], places[i, 2]
            for j in range(starts[column], starts[column + 1]):
                value = 0.0
                for k in range(3):  # the sides sum to zero
                    e, x, y = places[j, k], sides[j, k, 0], sides[j, k, 1]
                    value += (sides[i, 0, 0] * x + sides[i, 0, 1] * y) * (means[a, e] - means[c, e])
                    value += (sides[i, 1, 0] * x + sides[i, 1, 1] * y) * (means[b, e] - means[c, e])
                out[at] = -value
                at += 1
