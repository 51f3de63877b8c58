"""Integrals of a power of x − y between two intervals, against Legendre polynomials of degree 0 and 1.

With z = x − y, the double integral is a single one against the overlap of the two intervals, which is a polynomial
in z on each of three pieces.
"""

import math

import numpy as np

from .compiled import MOST_POINTS, NODES, WEIGHTS, compiled


@compiled
def _kernel(z: float, beta: float, logarithmic: bool) -> float:
    log = math.log(z)
    if not logarithmic:
        return math.exp(beta * log) / beta
    return math.expm1(beta * log) / beta if beta else log


@compiled
def singular_weights(beta: float) -> np.ndarray:
    """The weights at four Gauss nodes that integrate a cubic times (t^β − 1) / β over (0, 1)."""
    weights = np.zeros(4)
    for q in range(4):
        t = 2 * NODES[4, q] - 1
        legendre = (1.0, t, (3 * t**2 - 1) / 2, (5 * t**3 - 3 * t) / 2)
        weights[q], moment = -1 / (1 + beta), 1 / ((1 + beta) * (2 + beta))
        for m in range(1, 4):
            weights[q] += (2 * m + 1) * legendre[m] * moment
            moment *= (beta - m) / (beta + m + 2)
        weights[q] *= WEIGHTS[4, q]
    return weights


@compiled
def pair_integrals(
    gap: float, a: float, b: float, reach: float, beta: float, logarithmic: bool, singular: np.ndarray, digits: float
) -> tuple[float, float, float, float]:
    """The 2 × 2 integrals, row by row, for x in (gap, gap + a) and y in (−b, 0), over 0 < x − y < reach.

    `digits` is the natural logarithm of the reciprocal accuracy.
    """
    w00 = w01 = w10 = w11 = 0.0
    breaks = (0.0, min(a, b), max(a, b), a + b)
    for piece in range(3):
        start, end = max(breaks[piece], -gap), min(breaks[piece + 1], reach - gap)
        while start < end:
            z = gap + start
            length = end - start if z <= 0 else min(end - start, max(z, 1e-15 * start))
            n = 4 if z <= 0 else min(MOST_POINTS, 2 + int(digits / (2 * math.log(2 + 4 * z / length))))
            for q in range(n):
                if z <= 0:
                    weight = _kernel(length, beta, logarithmic) * WEIGHTS[4, q] + length**beta * singular[q]
                else:
                    weight = _kernel(z + length * NODES[n, q], beta, logarithmic) * WEIGHTS[n, q]
                t = start + length * NODES[n, q]
                width = min(t, a, b, a + b - t)
                middle = max(0.0, t - b) + width / 2
                u, v = 2 * middle / a - 1, 1 - 2 * (t - middle) / b
                weight *= length * width
                w00 += weight
                w01 += weight * v
                w10 += weight * u
                w11 += weight * (u * v + width * width / (3 * a * b))
            start = end if length >= end - start else start + length
    return w00, w01, w10, w11


@compiled
def interval_blocks(
    ends: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    modes: int,
    beta: float,
    logarithmic: bool,
    symmetric: bool,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """See `Kernel.blocks`."""
    singular, digits, at = singular_weights(beta), -math.log(tolerance) + 7, 0
    for pair in range(len(pairs)):
        row, column = pairs[pair]
        width = (starts[column + 1] - starts[column]) * modes
        for i in range(starts[row], starts[row + 1]):
            for j in range(starts[column], starts[column + 1]):
                a, b = ends[i, 1] - ends[i, 0], ends[j, 1] - ends[j, 0]
                w = pair_integrals(ends[i, 0] - ends[j, 1], a, b, 1e300, beta, logarithmic, singular, digits)
                if symmetric:
                    v = pair_integrals(ends[j, 0] - ends[i, 1], b, a, 1e300, beta, logarithmic, singular, digits)
                    w = (w[0] + v[0], w[1] + v[2], w[2] + v[1], w[3] + v[3])
                out[at] = w[0]
                if modes == 2:
                    out[at + 1], out[at + width], out[at + width + 1] = w[1], w[2], w[3]
                at += modes
            at += width * (modes - 1)


@compiled
def uniform_blocks(count: int, h: float, reach: float, beta: float) -> np.ndarray:
    """The integrals of z^β / β over 0 < z < reach between a cell and the k-th to its left, for k < count."""
    blocks, singular = np.empty((count, 2, 2)), singular_weights(beta)
    for k in range(count):
        w = pair_integrals((k - 1) * h, h, h, reach, beta, False, singular, 36.0)
        blocks[k, 0, 0], blocks[k, 0, 1], blocks[k, 1, 0], blocks[k, 1, 1] = w
    return blocks
