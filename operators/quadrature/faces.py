"""The mean of (|x − y|^γ − 1) / γ over two triangles in space, for γ between −1 and 1.

If simplices A and B of the dimensions m and n share a vertex v, homogeneity about it gives

    mean(A, B) = (m mean(A less v, B) + n mean(A, B less v) − 1) / (m + n + γ).

That leaves pieces that do not touch, which are cut until Gauss rules will do. Needles are cut into parallelograms,
whose halves are stouter. Pieces with the same pair of rules wait for each other, so that the loops over them vectorise.
"""

import math

import basix
import numpy as np

from nonlocalx.operators.compiled import LANES, compiled, inlined, raise_and_lower, raise_singles

type _Point = tuple[float, float, float]
type _Simplex = tuple[_Point, _Point, _Point]  # an edge or a point repeats its first vertex

_LANES = 64  # so many pieces are integrated together
_TILE = 64  # and so many get their rules together
_STACK = 2**14  # pieces: each halving of a tile leaves at most two more tiles
_FIELDS = 16  # of a waiting piece: the offset between its simplices, two sides of each, and its weight
_DEGREES = ((0,), (3, 5, 7, 9, 11, 15), (2, 4, 5, 6, 8, 10))  # of the rules on a point, an edge and a triangle
_PARALLELOGRAM = 3  # in place of a dimension; it is given by a corner and the ends of its longer and its shorter side
_NEEDLE = 3  # the least ratio of its longest side to its shortest
_LEAST_SHARE = 1e-13  # a piece with less of the weight than this is not split
_SINGLE_ACCURACY = 1e-5  # down to which single precision will do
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
    lines = rules[1 : 1 + len(_DEGREES[1])]
    for along, across in [*((line, lines[0]) for line in lines), *zip(lines, lines, strict=True)]:
        rules.append(np.array([[s, t, v * w] for s, _, v in along for t, _, w in across]))
    return np.concatenate(rules), np.cumsum([0, *map(len, rules)])


_POINTS, _STARTS = _rules()
_RULES, _EACH, _MOST = len(_STARTS) - 1, len(_DEGREES[1]), int(np.diff(_STARTS).max())


def face_means(faces: np.ndarray, pairs: np.ndarray, accuracies: np.ndarray, gamma: float) -> np.ndarray:
    """The means for these pairs of `faces`, up to a common constant, each to about its accuracy."""
    unit = 2.0 ** math.frexp(abs(faces[0, 3:6] - faces[0, :3]).max())[1]
    waiting = np.empty((_RULES**2, _LANES, _FIELDS), np.float32 if accuracies.min() > _SINGLE_ACCURACY else float)
    gamma = gamma if abs(gamma) > 1e-12 else 1e-12
    level = math.expm1(gamma * math.log(unit)) / gamma if abs(gamma) < _NEAR_LOGARITHM else 0.0
    return unit**gamma * _means(faces / unit, pairs, accuracies, gamma, waiting) + level


@compiled
def _means(
    faces: np.ndarray, pairs: np.ndarray, accuracies: np.ndarray, gamma: float, waiting: np.ndarray
) -> np.ndarray:
    offset = 1.0 if abs(gamma) < _NEAR_LOGARITHM else 0.0
    means, stack, work = np.zeros(len(pairs)), np.empty((_STACK, 22)), np.empty((6, _LANES * _MOST), waiting.dtype)
    owners, counts = np.empty((_RULES**2, _LANES), np.int32), np.zeros(_RULES**2, np.int64)
    tile, begun, top, T = np.zeros(24 * _TILE), 0, 0, _TILE
    while top or begun < len(pairs):
        count = 0
        while count < T and (top or begun < len(pairs)):
            if top:
                top -= 1
                A, B = _simplex(stack[top], 0, 1), _simplex(stack[top], 9, 1)
                m, n, weight, pair = int(stack[top, 18]), int(stack[top, 19]), stack[top, 20], int(stack[top, 21])
            else:
                A, B = _simplex(faces[pairs[begun, 0]], 0, 1), _simplex(faces[pairs[begun, 1]], 0, 1)
                m, n, weight, pair, begun = 2, 2, 1.0, begun, begun + 1  # two triangles, with the whole weight
            i, j = _shared(A, B)
            if i >= 0:
                weight /= m + n + gamma
                means[pair] -= offset * weight
                if m:
                    top = _push(stack, top, _without(A, m, i), B, m - 1, n, weight * m, pair)
                if n:
                    top = _push(stack, top, A, _without(B, n, j), m, n - 1, weight * n, pair)
                continue
            _store_piece(tile, count, T, A, B, (float(m), float(n), weight))
            tile[np.uint64(count + 21 * T)], tile[np.uint64(count + 22 * T)] = pair, accuracies[np.uint64(pair)]
            count += 1
        _choose_rules(tile, count)
        for at in range(count):
            A, B = _simplex(tile, at, T), _simplex(tile, at + 9 * T, T)
            weight, pair, kind = tile[at + 20 * T], int(tile[at + 21 * T]), int(tile[at + 23 * T])
            if kind < 0:
                m, n = int(tile[at + 18 * T]), int(tile[at + 19 * T])
                if kind == -1:
                    top = _cut(stack, top, A, B, m, n, weight, pair)
                else:
                    top = _cut(stack, top, B, A, n, m, weight, pair)
                continue
            row, lane = np.uint64(kind), np.uint64(counts[np.uint64(kind)])
            piece = waiting[row, lane]
            _store(piece, 0, 1, _less(A[0], B[0]))
            _store(piece, 3, 1, _less(A[1], A[0]))
            _store(piece, 6, 1, _less(A[2], A[0]))
            _store(piece, 9, 1, _less(B[0], B[1]))
            _store(piece, 12, 1, _less(B[0], B[2]))
            waiting[row, lane, 15], owners[row, lane], counts[row] = weight, pair, (counts[row] + 1) % _LANES
            if not counts[row]:
                _integrate(waiting[row], owners[row], kind // _RULES, kind % _RULES, gamma, offset, work, means)
    for left in range(len(counts)):
        if counts[left]:
            _integrate(
                waiting[left], owners[left, : counts[left]], left // _RULES, left % _RULES, gamma, offset, work, means
            )
    return means


@compiled
def _choose_rules(tile: np.ndarray, count: int) -> None:
    """Set each piece's last field to its pair of rules; or to −1 or −2 if its first or second simplex must be cut."""
    T = _TILE
    for at in range(count):
        A, B = _simplex(tile, at, T), _simplex(tile, at + 9 * T, T)
        m, n, weight = tile[at + 18 * T], tile[at + 19 * T], tile[at + 20 * T]
        allowed = tile[at + 22 * T] ** 2 / weight  # the errors of the pieces add up at random
        first, size, suffices = _rule(A, m, B, n, allowed)
        second, other, also_suffices = _rule(B, n, A, m, allowed)
        will_do = (suffices & also_suffices) | (weight <= _LEAST_SHARE)
        tile[at + 23 * T] = first * _RULES + second if will_do else -1.0 - (size <= other)


@compiled
def _integrate(
    pieces: np.ndarray,
    owners: np.ndarray,
    first: int,
    second: int,
    gamma: float,
    offset: float,
    work: np.ndarray,
    means: np.ndarray,
) -> None:
    low, count, real = _STARTS[second], _STARTS[second + 1] - _STARTS[second], work.dtype.type
    L = np.uint64(-(-len(owners) // LANES) * LANES)
    fields, sums, values = work[3, : _FIELDS * _LANES].reshape(_FIELDS, _LANES), work[4], work[5]
    for k in range(L):
        sums[k] = 0
        for field in range(_FIELDS):
            fields[field, k] = pieces[np.uint64(min(int(k), len(owners) - 1)), field]
    for q in range(count):
        u, v, at = real(_POINTS[low + q, 0]), real(_POINTS[low + q, 1]), np.uint64(q) * L
        for axis in range(3):
            for k in range(L):
                work[axis, at + k] = fields[axis, k] + u * fields[9 + axis, k] + v * fields[12 + axis, k]
    for p in range(_STARTS[first], _STARTS[first + 1]):
        s, t = real(_POINTS[p, 0]), real(_POINTS[p, 1])
        for axis in range(3):
            for k in range(L):
                fields[axis, k] = s * fields[3 + axis, k] + t * fields[6 + axis, k]
        for q in range(count):
            at = np.uint64(q) * L
            for k in range(L):
                x, y, z = fields[0, k] + work[0, at + k], fields[1, k] + work[1, at + k], fields[2, k] + work[2, at + k]
                values[at + k] = x * x + y * y + z * z
        if isinstance(s, np.float32):
            raise_singles(values, count * int(L), gamma / 2, offset)
        else:
            raise_and_lower(values, count * int(L), gamma / 2, offset)
        for q in range(count):
            weight, at = real(_POINTS[p, 2] * _POINTS[low + q, 2]), np.uint64(q) * L
            for k in range(L):
                sums[k] += weight * values[at + k]
    for k in range(len(owners)):
        means[owners[k]] += fields[15, k] / gamma * sums[k]


@inlined
def _rule(A: _Simplex, m: float, B: _Simplex, n: float, allowed: float) -> tuple[float, float, bool]:
    """The rule for A, the square of A's size, and whether the square of the rule's error is under `allowed`.

    Each degree gains about the ratio of A's size to the distance of its middle from B.
    """
    a, b, c = _less(A[1], A[0]), _less(A[2], A[0]), _less(A[2], A[1])
    width = _dot(b, b)
    size = max(_dot(a, a), width, _dot(c, c) if m == 2 else 0.0)
    middle = _middle(A, m)
    a, b, c, towards = _less(B[0], middle), _less(B[1], middle), _less(B[2], middle), _less(_middle(B, n), middle)
    square, first, second, third = _dot(towards, towards), _dot(a, towards), _dot(b, towards), _dot(c, towards)
    fourth = second + third - first if n == _PARALLELOGRAM else first
    nearest = max(min(first, second, third, fourth), 0.0)
    clearance = 0.75 * nearest + 0.25 * square  # times |towards|; most of B is farther than its nearest point
    scale = (square / clearance) / (16 * clearance) if clearance > 0 else 1e100
    g = min(size * scale, 1.0)
    g2, g3, g4 = g * g, g * g * g, (g * g) ** 2
    if m == 2:
        errors = (g3 * math.sqrt(g), g3 * g2, g3 * g3, g3 * g4, g3 * g3 * g3, g3 * g4 * g4)
    else:
        errors = (g4, g4 * g2, g4 * g4, g4 * g4 * g2, g4 * g4 * g4, g4 * g4 * g4 * g4)
    rule = 1.0 * (errors[0] > allowed) + 1.0 * (errors[1] > allowed) + 1.0 * (errors[2] > allowed)
    rule += 1.0 * (errors[3] > allowed) + 1.0 * (errors[4] > allowed)
    if (m == _PARALLELOGRAM) & (min(width * scale, 1.0) ** 4 > allowed):  # two points across it will not do
        rule += _EACH
    number = 1 + (m - 1) * _EACH + rule if m else 0.0
    suffices = (errors[5] <= allowed) & ((g < 0.4) | (allowed > 1e-3))
    return number, size, suffices


@inlined
def _middle(A: _Simplex, dim: float) -> _Point:
    a, b = _less(A[1], A[0]), _less(A[2], A[0])
    share = 1 / 3 if dim == 2 else 1 / 2
    return A[0][0] + share * (a[0] + b[0]), A[0][1] + share * (a[1] + b[1]), A[0][2] + share * (a[2] + b[2])


@inlined
def _shared(A: _Simplex, B: _Simplex) -> tuple[int, int]:
    """The first places in each of a common vertex, or −1."""
    i, j, k = _place(A[0], B), _place(A[1], B), _place(A[2], B)
    if i >= 0:
        return 0, i
    if j >= 0:
        return 1, j
    if k >= 0:
        return 2, k
    return -1, -1


@inlined
def _place(a: _Point, B: _Simplex) -> int:
    if a == B[0]:
        return 0
    if a == B[1]:
        return 1
    if a == B[2]:
        return 2
    return -1


@inlined
def _without(A: _Simplex, dim: int, vertex: int) -> _Simplex:
    first = A[1] if vertex == 0 else A[0]
    if dim == 1:
        return first, first, first
    if vertex == 2:
        return first, A[1], first
    return first, A[2], first


@compiled
def _cut(stack: np.ndarray, top: int, A: _Simplex, B: _Simplex, m: int, n: int, weight: float, pair: int) -> int:
    """Push the parts of A, each with B."""
    a, b, c = A
    if m == 2:  # make ab the longest side, and bc the shortest
        if _square(a, b) < max(_square(b, c), _square(c, a)):
            if _square(b, c) > _square(c, a):
                a, b, c = b, c, a
            else:
                a, b, c = c, a, b
        if _square(c, a) < _square(b, c):
            a, b = b, a
    half = _between(a, b)
    if m == 2 and _square(a, b) > _NEEDLE**2 * _square(b, c):
        top = _push(stack, top, (c, _between(c, a), _between(c, b)), B, _PARALLELOGRAM, n, weight / 2, pair)
        first, second, weight = (a, half, _between(c, a)), (b, half, _between(c, b)), weight / 2
    elif m == _PARALLELOGRAM:
        beyond = _less(c, _less(a, half))
        if _square(a, half) > _square(a, c):
            first, second = (a, half, c), (half, b, beyond)
        else:
            first, second = (a, c, half), (half, beyond, b)
    elif m == 2:
        first, second = (a, half, c), (b, half, c)
    else:
        first, second = (a, half, c), (b, half, b)
    return _push(stack, _push(stack, top, first, B, m, n, weight / 2, pair), second, B, m, n, weight / 2, pair)


@inlined
def _between(a: _Point, b: _Point) -> _Point:
    return (a[0] + b[0]) / 2, (a[1] + b[1]) / 2, (a[2] + b[2]) / 2


@inlined
def _square(a: _Point, b: _Point) -> float:
    return _dot(_less(a, b), _less(a, b))


@inlined
def _less(a: _Point, b: _Point) -> _Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def _dot(a: _Point, b: _Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _simplex(values: np.ndarray, first: int, step: int) -> _Simplex:
    return _point(values, first, step), _point(values, first + 3 * step, step), _point(values, first + 6 * step, step)


@inlined
def _point(values: np.ndarray, first: int, step: int) -> _Point:
    return values[np.uint64(first)], values[np.uint64(first + step)], values[np.uint64(first + 2 * step)]


@inlined
def _push(stack: np.ndarray, top: int, A: _Simplex, B: _Simplex, m: int, n: int, weight: float, pair: int) -> int:
    _store_piece(stack[np.uint64(top)], 0, 1, A, B, (float(m), float(n), weight))
    stack[np.uint64(top), 21] = pair
    return top + 1


@inlined
def _store_piece(values: np.ndarray, first: int, step: int, A: _Simplex, B: _Simplex, rest: _Point) -> None:
    for k in range(3):
        _store(values, first + 3 * k * step, step, A[k])
        _store(values, first + (9 + 3 * k) * step, step, B[k])
    _store(values, first + 18 * step, step, rest)


@inlined
def _store(values: np.ndarray, first: int, step: int, point: _Point) -> None:
    values[np.uint64(first)], values[np.uint64(first + step)], values[np.uint64(first + 2 * step)] = point
