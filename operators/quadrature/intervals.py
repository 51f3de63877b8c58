"""Integrals of a power of x − y between two intervals, against Legendre polynomials.

With z = x − y, the double integral is a single one against the overlap of the two intervals, which is a polynomial
in z on each of three pieces.
"""

import math

import numpy as np

from nonlocalx.operators.compiled import MOST_POINTS, NODES, WEIGHTS, compiled, inlined


@inlined
def _kernel(z: float, beta: float, logarithmic: bool) -> float:
    log = math.log(z)
    if not logarithmic:
        return math.exp(beta * log) / beta
    if beta:
        return math.expm1(beta * log) / beta
    return log


@inlined
def _legendre(x: float, count: int, out: np.ndarray) -> None:
    before, value = 0.0, 1.0
    for m in range(count):
        out[m] = value
        before, value = value, ((2 * m + 1) * x * value - m * before) / (m + 1)


def singular_weights(beta: float, modes: int) -> np.ndarray:
    """The weights at Gauss nodes that integrate the overlap of so many modes times (t^β − 1) / β over (0, 1)."""
    n = 2 * max(modes, 2)
    weights, legendre = np.zeros(n), np.empty(n)
    for q in range(n):
        _legendre(2 * NODES[n, q] - 1, n, legendre)
        weights[q], moment = -1 / (1 + beta), 1 / ((1 + beta) * (2 + beta))
        for m in range(1, n):
            weights[q] += (2 * m + 1) * legendre[m] * moment
            moment *= (beta - m) / (beta + m + 2)
        weights[q] *= WEIGHTS[n, q]
    return weights


@inlined
def _add_overlap(t: float, a: float, b: float, weight: float, work: np.ndarray, out: np.ndarray) -> None:
    """The integrals along the line on which x − y exceeds the gap by t."""
    modes, width = len(out), min(t, a, b, a + b - t)
    if modes == 1:
        out[0, 0] += weight * width
        return
    for q in range(modes):
        x = max(0.0, t - b) + width * NODES[modes, q]
        _legendre(2 * x / a - 1, modes, work[0])
        _legendre(1 - 2 * (t - x) / b, modes, work[1])
        for i in range(modes):
            factor = weight * width * WEIGHTS[modes, q] * work[0, i]
            for j in range(modes):
                out[i, j] += factor * work[1, j]


@inlined
def _pair_integrals(
    gap: float,
    a: float,
    b: float,
    reach: float,
    beta: float,
    logarithmic: bool,
    singular: np.ndarray,
    digits: float,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """The integrals between the modes of x in (gap, gap + a) and of y in (−b, 0), over 0 < x − y < reach.

    `digits` is the natural logarithm of the reciprocal accuracy. `work` has two rows like those of `out`.
    """
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = 0.0
    breaks = (0.0, min(a, b), max(a, b), a + b)
    for piece in range(3):
        start, end = max(breaks[piece], -gap), min(breaks[piece + 1], reach - gap)
        while start < end:
            z, length, n = gap + start, end - start, len(singular)
            if z > 0:
                length = min(length, max(z, 1e-15 * start))
                n = min(MOST_POINTS, n // 2 + int(digits / (2 * math.log(2 + 4 * z / length))))
            for q in range(n):
                if z <= 0:
                    weight = _kernel(length, beta, logarithmic) * WEIGHTS[n, q] + length**beta * singular[q]
                else:
                    weight = _kernel(z + length * NODES[n, q], beta, logarithmic) * WEIGHTS[n, q]
                _add_overlap(start + length * NODES[n, q], a, b, weight * length, work, out)
            if length >= end - start:
                start = end
            else:
                start += length


@compiled
def interval_blocks(
    ends: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    modes: int,
    beta: float,
    logarithmic: bool,
    symmetric: bool,
    singular: np.ndarray,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """See `PowerKernel.blocks`."""
    digits = -math.log(tolerance) + 7
    at = 0
    work, ahead, behind = np.empty((2, modes)), np.empty((modes, modes)), np.zeros((modes, modes))
    for pair in range(len(pairs)):
        row, column = pairs[pair]
        width = (starts[column + 1] - starts[column]) * modes
        for i in range(starts[row], starts[row + 1]):
            for j in range(starts[column], starts[column + 1]):
                a, b = ends[i, 1] - ends[i, 0], ends[j, 1] - ends[j, 0]
                gap = ends[i, 0] - ends[j, 1]
                _pair_integrals(gap, a, b, 1e300, beta, logarithmic, singular, digits, work, ahead)
                if symmetric:
                    gap = ends[j, 0] - ends[i, 1]
                    _pair_integrals(gap, b, a, 1e300, beta, logarithmic, singular, digits, work, behind)
                for m in range(modes):
                    for n in range(modes):
                        out[at + m * width + n] = ahead[m, n] + behind[n, m]
                at += modes
            at += width * (modes - 1)


def uniform_blocks(count: int, modes: int, h: float, reach: float, beta: float) -> np.ndarray:
    """The integrals of z^β / β over 0 < z < reach between a cell and the k-th to its left, for k < count.

    Nearly all have the same overlaps at the same Gauss points, so numpy will do, and numba need not start.
    """
    nodes, weights = np.append(NODES[-1], 1 + NODES[-1]), np.tile(WEIGHTS[-1], 2)
    blocks, overlaps = (np.zeros((each, modes, modes)) for each in (count, len(nodes)))
    singular, work, last = singular_weights(beta, modes), np.empty((2, modes)), int(min(reach / h, count))
    for t, weight, overlap in zip(nodes, weights, overlaps, strict=True):
        _add_overlap(h * t, h, h, h * weight / beta, work, overlap)
        overlap *= h**beta
    for first in range(2, last, 4096):
        offsets = np.arange(first, min(first + 4096, last))
        blocks[offsets] = np.tensordot((offsets[:, None] - 1 + nodes) ** beta, overlaps, 1)
    for k in {min(each, count - 1) for each in (0, 1, last, last + 1)}:
        _pair_integrals((k - 1) * h, h, h, reach, beta, False, singular, 36.0, work, blocks[k])
    return blocks
