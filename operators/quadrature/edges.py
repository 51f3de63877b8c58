"""The mean of |x − y|^γ over two edges that are too close for a short Gauss rule."""

import math

import numpy as np

from nonlocalx.operators.compiled import LANES, MOST_POINTS, NODES, WEIGHTS, compiled, inlined, raise_singles, raise_to

QUEUE = 2048  # powers are taken about this many at a time
_NARROW = 0.25  # edges lie side by side if their angle, and their gap over their length, are under this
_LEAST_SHARE = 1e-13  # a piece with less of the weight than this is not split
_RULES, _LANES = (4, 5, 6, 8, 11, 16), 32  # the points of `close_means`, and the pieces that it integrates together


@compiled
def close_means(rows: np.ndarray, columns: np.ndarray, pairs: np.ndarray, gamma: float, like: np.ndarray) -> np.ndarray:
    """For each of `pairs`: a row, a column, and the accuracy wanted. Edges are given by their ends.

    Between stout triangles one longer rule nearly always does. Pieces with the same rule wait for each other, so that
    the loops over them vectorise, in the precision of `like`. The rest are left to `edge_mean`.
    """
    means, stack, work = np.zeros(len(pairs)), np.empty((160, 9)), np.empty((2, QUEUE + MOST_POINTS**2))
    waiting, counts = np.zeros((2 * len(_RULES), 7, _LANES), like.dtype), np.zeros(2 * len(_RULES), np.int64)
    owners, values = np.empty((len(counts), _LANES), np.uint32), np.empty(_RULES[-1] * _LANES, like.dtype)
    unit = abs(rows[0, 2] - rows[0, 0]) + abs(rows[0, 3] - rows[0, 1])
    for pair in range(len(pairs)):
        i, e, accuracy = np.uint64(pairs[pair, 0]), np.uint64(pairs[pair, 1]), pairs[pair, 2]
        ends = (
            rows[i, 0],
            rows[i, 1],
            rows[i, 2],
            rows[i, 3],
            columns[e, 0],
            columns[e, 1],
            columns[e, 2],
            columns[e, 3],
        )
        bx, by, cx, cy, dx, dy = _from_common_end(ends)
        is_joined = cx == 0 and cy == 0
        if is_joined:  # see `edge_mean`
            first, second = (bx, by, 0.0, 0.0, dx, dy), (dx, dy, 0.0, 0.0, bx, by)
            gain = max(
                _gain(dx, dy, (dx / 2 - bx) ** 2 + (dy / 2 - by) ** 2),
                _gain(bx, by, (bx / 2 - dx) ** 2 + (by / 2 - dy) ** 2),
            )
        else:
            first = second = -cx, -cy, bx, by, dx - cx, dy - cy
            gain = _gain(bx, by, _square_distance(bx / 2, by / 2, cx, cy, dx, dy))
            gain = max(gain, _gain(dx - cx, dy - cy, _square_distance((cx + dx) / 2, (cy + dy) / 2, 0.0, 0.0, bx, by)))
        rule = _rule(gain, accuracy)
        if rule == len(_RULES):
            means[pair] = edge_mean(ends, gamma, accuracy, stack, work)
            continue
        kind = 2 * rule + is_joined
        for piece in range(1 + is_joined):
            row, lane, (x, y, ux, uy, vx, vy) = np.uint64(kind), np.uint64(counts[kind]), second if piece else first
            waiting[row, 0, lane], waiting[row, 1, lane], waiting[row, 2, lane] = x / unit, y / unit, ux / unit
            waiting[row, 3, lane], waiting[row, 4, lane], waiting[row, 5, lane] = uy / unit, vx / unit, vy / unit
            owners[row, lane], counts[row] = pair, (counts[row] + 1) % _LANES
            if not counts[row]:
                _integrate(waiting[row], owners[row], kind, gamma, unit, values, means)
    for kind in range(len(counts)):
        if counts[kind]:
            _integrate(waiting[kind], owners[kind, : counts[kind]], kind, gamma, unit, values, means)
    return means


@inlined
def _from_common_end(ends: tuple[float, ...]) -> tuple[float, ...]:
    """The ends b, c and d as seen from a. If the edges have a common end, they are turned so that it is a and c."""
    ax, ay, bx, by, cx, cy, dx, dy = ends
    if (bx == cx and by == cy) or (bx == dx and by == dy):
        ax, ay, bx, by = bx, by, ax, ay
    if ax == dx and ay == dy:
        cx, cy, dx, dy = dx, dy, cx, cy
    return bx - ax, by - ay, cx - ax, cy - ay, dx - ax, dy - ay


@inlined
def _gain(x: float, y: float, clearance: float) -> float:
    """A bound on what each point gains in `points_needed`, for the edge (x, y) and the square of its clearance."""
    length = x * x + y * y
    return length / (16 * clearance - 2.42 * length) if clearance > 0.31 * length else 1.0


@inlined
def _rule(gain: float, accuracy: float) -> int:
    square = gain * gain
    fourth = square * square
    errors = fourth, fourth * gain, fourth * square, fourth * fourth, fourth * fourth * square * gain, fourth**4
    rule = 0
    for k in range(len(_RULES)):
        rule += errors[k] > accuracy * _RULES[k] ** 2
    return rule if gain < 1 else len(_RULES)


@compiled
def _integrate(
    pieces: np.ndarray, owners: np.ndarray, kind: int, gamma: float, unit: float, values: np.ndarray, means: np.ndarray
) -> None:
    """Each piece has the differences z + s u − t v. Of an odd kind, u is 0."""
    m, n, real = _RULES[kind // 2], 1 if kind % 2 else _RULES[kind // 2], values.dtype.type
    lanes, pieces[6] = np.uint64(-(-len(owners) // LANES) * LANES), 0
    for p in range(n):
        s = real(NODES[n, p])
        for q in range(m):
            t, first = real(NODES[m, q]), np.uint64(q) * lanes
            for k in range(lanes):
                x = pieces[0, k] + s * pieces[2, k] - t * pieces[4, k]
                y = pieces[1, k] + s * pieces[3, k] - t * pieces[5, k]
                values[first + k] = x * x + y * y
        if isinstance(s, np.float32):
            raise_singles(values, m * int(lanes), gamma / 2, 0.0)
        else:
            raise_to(values, m * int(lanes), gamma / 2)
        for q in range(m):
            weight, first = real(WEIGHTS[n, p] * WEIGHTS[m, q]), np.uint64(q) * lanes
            for k in range(lanes):
                pieces[6, k] += weight * values[first + k]
    scale = unit**gamma / (2 + gamma if kind % 2 else 1)
    for k, owner in enumerate(owners):
        means[owner] += scale * pieces[6, k]


@compiled
def points_needed(ax: float, ay: float, bx: float, by: float, clearance: float, accuracy: float) -> int:
    """How many Gauss points an edge from a to b needs, if the singularity stays `clearance` from its middle.

    The error falls as ρ^(−2n), where ρ measures the largest ellipse about the edge that leaves the singularity out.
    """
    ratio = 2 * clearance / math.sqrt((bx - ax) ** 2 + (by - ay) ** 2)
    if ratio < 1.1:
        return MOST_POINTS + 1
    gain = 1 / (ratio + math.sqrt(ratio * ratio - 1)) ** 2
    n, error = 1, gain
    while error > accuracy * n * n and n <= MOST_POINTS:
        n, error = n + 1, error * gain
    return n


@compiled
def segment_distance(x: float, y: float, ax: float, ay: float, bx: float, by: float) -> float:
    """From a point to the segment from a to b."""
    return math.sqrt(_square_distance(x, y, ax, ay, bx, by))


@inlined
def _square_distance(x: float, y: float, ax: float, ay: float, bx: float, by: float) -> float:
    dx, dy = bx - ax, by - ay
    t = min(1.0, max(0.0, ((x - ax) * dx + (y - ay) * dy) / max(dx * dx + dy * dy, 1e-300)))
    return (ax + t * dx - x) ** 2 + (ay + t * dy - y) ** 2


@compiled
def edge_mean(ends: tuple[float, ...], gamma: float, accuracy: float, stack: np.ndarray, work: np.ndarray) -> float:
    """The mean of |x − y|^γ for x from a to b and y from c to d, halving the edges until Gauss rules will do."""
    bx, by, cx, cy, dx, dy = _from_common_end(ends)
    if cx != 0 or cy != 0:
        x, y, length, along, across = _aligned(bx, by, cx, cy, dx, dy)
        if -length < x < along and max(abs(across), min(abs(y), abs(y - across))) < _NARROW * along:
            return _side_by_side((x, y, length, along, across), gamma, accuracy, stack, work)
        top = push(stack, 0, (0.0, 0.0, bx, by, cx, cy, dx, dy, 1.0))
    elif bx == dx and by == dy:
        return 2 * (bx * bx + by * by) ** (gamma / 2) / ((1 + gamma) * (2 + gamma))
    else:  # by homogeneity about the shared vertex, only each far end against the other edge is left
        top = push(stack, 0, (bx, by, bx, by, 0.0, 0.0, dx, dy, 1 / (2 + gamma)))
        top = push(stack, top, (0.0, 0.0, bx, by, dx, dy, dx, dy, 1 / (2 + gamma)))

    squares, weights, count, result = work[0], work[1], 0, 0.0
    while top:
        top -= 1
        ax, ay, bx, by = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        cx, cy, dx, dy, weight = stack[top, 4], stack[top, 5], stack[top, 6], stack[top, 7], stack[top, 8]
        mx, my, nx, ny = (ax + bx) / 2, (ay + by) / 2, (cx + dx) / 2, (cy + dy) / 2
        n = m = 1
        if ax != bx or ay != by:
            n = points_needed(ax, ay, bx, by, segment_distance(mx, my, cx, cy, dx, dy), accuracy)
        if cx != dx or cy != dy:
            m = points_needed(cx, cy, dx, dy, segment_distance(nx, ny, ax, ay, bx, by), accuracy)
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
                squares[count] = (x - NODES[m, q] * (dx - cx)) ** 2 + (y - NODES[m, q] * (dy - cy)) ** 2
                weights[count] = weight * WEIGHTS[n, p] * WEIGHTS[m, q]
                count += 1
        if count > QUEUE or not top:
            result, count = result + _weighted_powers(work, count, gamma), 0
    return result


@compiled
def _aligned(bx: float, by: float, cx: float, cy: float, dx: float, dy: float) -> tuple[float, ...]:
    """For the edges from 0 to b and from c to d, in axes along and across the longer one.

    Returns x, y, length, along and across, such that the differences between their points are
    (x + t length − τ along, y − τ across) for t and τ in (0, 1), with 0 ≤ along ≤ length.
    """
    x, y, ux, uy, vx, vy = -cx, -cy, bx, by, dx - cx, dy - cy
    if ux * ux + uy * uy < vx * vx + vy * vy:
        x, y, ux, uy, vx, vy = cx, cy, vx, vy, ux, uy
    if ux * vx + uy * vy < 0:
        x, y, vx, vy = x - vx, y - vy, -vx, -vy
    length = math.sqrt(ux * ux + uy * uy)
    ux, uy = ux / length, uy / length
    return x * ux + y * uy, y * ux - x * uy, length, min(vx * ux + vy * uy, length), vy * ux - vx * uy


@compiled
def _side_by_side(
    aligned: tuple[float, ...], gamma: float, accuracy: float, stack: np.ndarray, work: np.ndarray
) -> float:
    """The mean for two long edges with a narrow gap, which halving would cut into pieces as short as the gap.

    The differences between their points fill a thin parallelogram, and |z|^γ is singular only at the origin. So we cut
    it across into trapezoids, each with a range of τ at its left and right ends, and halve those near the origin.
    """
    x, y, length, along, across = aligned
    top = push(stack, 0, (x - along, x, 1.0, 1.0, 0.0, 1.0))
    top = push(stack, top, (x + (length - along), x + length, 0.0, 1.0, 0.0, 0.0))
    if along < length:
        top = push(stack, top, (x, x + (length - along), 0.0, 1.0, 0.0, 1.0))
    squares, weights, count, result = work[0], work[1], 0, 0.0
    while top:
        top -= 1
        left, right, a, b = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        c, d = stack[top, 4], stack[top, 5]
        middle, low, high, start, end = (left + right) / 2, (a + c) / 2, (b + d) / 2, (a + b) / 2, (c + d) / 2
        width, rise = abs(across) * max(b - a, d - c), abs(across) * max(abs(c - a), abs(d - b))
        n = m = 1
        if right > left:  # one point more, for the varying width
            clearance = segment_distance(0.0, 0.0, middle, y - low * across, middle, y - high * across)
            n += points_needed(left, 0.0, right, rise, clearance, accuracy)
        if width > 1e-16 * length:
            clearance = segment_distance(0.0, 0.0, left, y - start * across, right, y - end * across)
            m = points_needed(0.0, 0.0, width, 0.0, clearance, accuracy)
        if max(n, m) > MOST_POINTS and (right - left) * (high - low) > _LEAST_SHARE * length:
            if right - left > width:
                top = push(stack, top, (left, middle, a, b, low, high))
                top = push(stack, top, (middle, right, low, high, c, d))
            else:
                top = push(stack, top, (left, right, a, start, c, end))
                top = push(stack, top, (left, right, start, b, end, d))
            continue
        n, m = min(n, MOST_POINTS), min(m, MOST_POINTS)
        for q in range(m):
            first, last = y - (a + NODES[m, q] * (b - a)) * across, y - (c + NODES[m, q] * (d - c)) * across
            weight = WEIGHTS[m, q] * (right - left) / length
            for p in range(n):
                t = NODES[n, p]
                squares[count] = (left + t * (right - left)) ** 2 + (first + t * (last - first)) ** 2
                weights[count] = weight * WEIGHTS[n, p] * ((b - a) + t * ((d - c) - (b - a)))
                count += 1
        if count > QUEUE or not top:
            result, count = result + _weighted_powers(work, count, gamma), 0
    return result


@compiled
def _weighted_powers(work: np.ndarray, count: int, gamma: float) -> float:
    squares, weights, result = work[0], work[1], 0.0
    raise_to(squares, count, gamma / 2)
    for k in range(count):
        result += weights[k] * squares[k]
    return result


@compiled
def push(stack: np.ndarray, top: int, entry: tuple[float, ...]) -> int:
    """Put an entry on a stack of pieces that are still to be integrated, and return the new top."""
    for k in range(len(entry)):
        stack[top, k] = entry[k]
    return top + 1
