"""The mean of (|x − y|^γ − 1) / γ over two triangles in space, for γ between −1 and 1.

If simplices A and B of the dimensions m and n share a vertex v, homogeneity about it gives

    mean(A, B) = (m mean(A less v, B) + n mean(A, B less v) − 1) / (m + n + γ).

That leaves pieces that do not touch, which are halved until Gauss rules will do. Pieces with the same pair of rules
wait for each other, so that the loops over them vectorise.
"""

import math

import basix
import numpy as np

from .compiled import compiled, raise_and_lower

type _Point = tuple[float, float, float]
type _Simplex = tuple[_Point, _Point, _Point]  # an edge or a point repeats its first vertex

_LANES = 64  # so many pieces are integrated together
_FIELDS = 16  # of a waiting piece: the offset between its simplices, two sides of each, and its weight
_DEGREES = ((0,), (3, 5, 7, 9, 11, 15), (2, 4, 5, 6, 8, 10))  # of the rules on a point, an edge and a triangle
_LEAST_SHARE = 1e-9  # a piece with less of the weight than this is not split
_NEAR_LOGARITHM = 0.1  # for a larger |γ| the 1 is left out: it cancels over a cell's faces, and would cost digits


def _rules() -> tuple[np.ndarray, ...]:
    """The points and weights of all rules as rows, and where each rule starts."""
    rules = [np.array([[0.0, 0.0, 1.0]])]
    for degree in _DEGREES[1]:
        x, w = basix.make_quadrature(basix.CellType.interval, degree)
        rules.append(np.column_stack([x, 0 * w, w]))
    for degree in _DEGREES[2]:
        x, w = basix.make_quadrature(basix.CellType.triangle, degree)
        rules.append(np.column_stack([x, 2 * w]))
    return np.concatenate(rules), np.cumsum([0, *map(len, rules)])


_POINTS, _STARTS = _rules()
_RULES, _EACH = len(_STARTS) - 1, len(_DEGREES[1])


@compiled
def face_means(faces: np.ndarray, pairs: np.ndarray, accuracies: np.ndarray, gamma: float) -> np.ndarray:
    """The means for these pairs of `faces`, up to a common constant, each to about its accuracy."""
    gamma, offset = gamma if gamma else 1e-30, 1.0 if abs(gamma) < _NEAR_LOGARITHM else 0.0
    means, stack, work = np.zeros(len(pairs)), np.empty((128, 21)), np.empty(_LANES * len(_POINTS))
    waiting = np.empty((_RULES**2, _FIELDS * _LANES))
    owners, counts = np.empty((_RULES**2, _LANES), np.int64), np.zeros(_RULES**2, np.int64)
    for pair in range(len(pairs)):
        for k in range(9):
            stack[0, k], stack[0, 9 + k] = faces[pairs[pair, 0], k], faces[pairs[pair, 1], k]
        stack[0, 18], stack[0, 19], stack[0, 20], top = 2, 2, 1, 1
        while top:
            top -= 1
            A = (_point(stack, top, 0), _point(stack, top, 3), _point(stack, top, 6))
            B = (_point(stack, top, 9), _point(stack, top, 12), _point(stack, top, 15))
            m, n, weight = int(stack[top, 18]), int(stack[top, 19]), stack[top, 20]
            i, j = _shared(A, B)
            if i >= 0:
                weight /= m + n + gamma
                means[pair] -= offset * weight
                if m:
                    top = _push(stack, top, _without(A, m, i), B, m - 1, n, weight * m)
                if n:
                    top = _push(stack, top, A, _without(B, n, j), m, n - 1, weight * n)
                continue
            allowed = accuracies[pair] ** 2 / weight  # the errors of the pieces add up at random
            (first, size), (second, other) = _rule(A, m, B, allowed), _rule(B, n, A, allowed)
            if max(first, second) == _EACH and weight > _LEAST_SHARE:
                if size < other:
                    A, B, m, n = B, A, n, m
                for half in _halves(A, m):
                    top = _push(stack, top, half, B, m, n, weight / 2)
                continue
            kind = _numbered(m, first) * _RULES + _numbered(n, second)
            lane = counts[kind]
            vectors = _less(A[0], B[0]) + _less(A[1], A[0]) + _less(A[2], A[0]) + _less(B[0], B[1]) + _less(B[0], B[2])
            for k in range(15):
                waiting[kind, k * _LANES + lane] = vectors[k]
            waiting[kind, 15 * _LANES + lane], owners[kind, lane] = weight / gamma, pair
            counts[kind] = (lane + 1) % _LANES
            if lane + 1 == _LANES:
                _integrate(waiting[kind], owners[kind], kind, gamma, offset, work, means)
    for kind in range(len(counts)):
        if counts[kind]:
            _integrate(waiting[kind], owners[kind, : counts[kind]], kind, gamma, offset, work, means)
    return means


@compiled
def _integrate(
    pieces: np.ndarray, owners: np.ndarray, kind: int, gamma: float, offset: float, work: np.ndarray, means: np.ndarray
) -> None:
    first, second = divmod(kind, _RULES)
    low, count, L = _STARTS[second], _STARTS[second + 1] - _STARTS[second], _LANES
    sums, values = work[:L], work[L:]
    sums[:] = 0
    for p in range(_STARTS[first], _STARTS[first + 1]):
        s, t = _POINTS[p, 0], _POINTS[p, 1]
        for q in range(count):
            u, v, squares = _POINTS[low + q, 0], _POINTS[low + q, 1], values[q * L :]
            for k in range(L):
                square = 0.0
                for axis in range(3):
                    at = axis * L + k
                    z = pieces[at] + s * pieces[at + 3 * L] + t * pieces[at + 6 * L]
                    square += (z + u * pieces[at + 9 * L] + v * pieces[at + 12 * L]) ** 2
                squares[k] = square
        raise_and_lower(values, count * L, gamma / 2, offset)
        for q in range(count):
            weight, powers = _POINTS[p, 2] * _POINTS[low + q, 2], values[q * L :]
            for k in range(L):
                sums[k] += weight * powers[k]
    for k in range(len(owners)):
        means[owners[k]] += pieces[15 * L + k] * sums[k]


@compiled
def _rule(A: _Simplex, m: int, B: _Simplex, allowed: float) -> tuple[int, float]:
    """Which of its rules gives A a squared error under `allowed`, or `_EACH` if none does; and A's squared size.

    Each degree gains about the ratio of A's size to the distance of its middle from B.
    """
    a, b, c = _less(A[1], A[0]), _less(A[2], A[0]), _less(A[2], A[1])
    size = max(_dot(a, a), _dot(b, b), _dot(c, c))
    share = 1 / 3 if m == 2 else 1 / 2
    middle = (A[0][0] + share * (a[0] + b[0]), A[0][1] + share * (a[1] + b[1]), A[0][2] + share * (a[2] + b[2]))
    a, b, c = _less(B[0], middle), _less(B[1], middle), _less(B[2], middle)
    towards = (a[0] + b[0] + c[0], a[1] + b[1] + c[1], a[2] + b[2] + c[2])
    square = _dot(towards, towards)
    nearest = max(min(_dot(a, towards), _dot(b, towards), _dot(c, towards)), 0.0)
    clearance = 0.75 * nearest + 0.25 * square / 3  # times |towards|; most of B is farther than its nearest point
    g = min(size / 16 * (square / clearance) / clearance if clearance > 0 else 1.0, 1.0)
    g2, g3, root = g * g, g * g * g, math.sqrt(g)
    if m == 2:
        errors = (g3 * root, g3 * g2, g3 * g3, g3 * g2 * g2, g3 * g3 * g3, g3 * g3 * g3 * g2)
    else:
        g4 = g2 * g2
        errors = (g4, g4 * g2, g4 * g4, g4 * g4 * g2, g4 * g4 * g4, g4 * g4 * g4 * g4)
    rule = 0
    for error in errors:
        rule += error > allowed
    return _EACH if g > 0.4 and allowed < 1e-3 else rule, size


@compiled
def _numbered(dim: int, rule: int) -> int:
    return 1 + (dim - 1) * _EACH + min(rule, _EACH - 1) if dim else 0


@compiled
def _shared(A: _Simplex, B: _Simplex) -> tuple[int, int]:
    """The first places in each of a common vertex, or −1."""
    for i, a in enumerate(A):
        if a[0] == B[0][0] or a[0] == B[1][0] or a[0] == B[2][0]:
            for j, b in enumerate(B):
                if a[0] == b[0] and a[1] == b[1] and a[2] == b[2]:
                    return i, j
    return -1, -1


@compiled
def _without(A: _Simplex, dim: int, vertex: int) -> _Simplex:
    first = A[1] if vertex == 0 else A[0]
    return first, first if dim == 1 else A[1] if vertex == 2 else A[2], first


@compiled
def _halves(A: _Simplex, dim: int) -> tuple[_Simplex, _Simplex]:
    """Cut the longest side."""
    a, b, c = A
    if dim == 2:
        ab, bc, ca = _dot(_less(a, b), _less(a, b)), _dot(_less(b, c), _less(b, c)), _dot(_less(c, a), _less(c, a))
        if ab < max(bc, ca):
            a, b, c = (b, c, a) if bc > ca else (c, a, b)
    middle = ((a[0] + b[0]) / 2, (a[1] + b[1]) / 2, (a[2] + b[2]) / 2)
    return (a, middle, c), (b, middle, c if dim == 2 else b)


@compiled
def _less(a: _Point, b: _Point) -> _Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@compiled
def _dot(a: _Point, b: _Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _point(stack: np.ndarray, top: int, at: int) -> _Point:
    return stack[top, at], stack[top, at + 1], stack[top, at + 2]


@compiled
def _push(stack: np.ndarray, top: int, A: _Simplex, B: _Simplex, m: int, n: int, weight: float) -> int:
    entry = A[0] + A[1] + A[2] + B[0] + B[1] + B[2] + (float(m), float(n), weight)
    for k in range(21):
        stack[top, k] = entry[k]
    return top + 1
