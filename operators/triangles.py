"""Integrals of |x − y|^β / β between two triangles.

The kernel is the Laplacian of |x − y|^γ / (β γ²), γ = β + 2, so the divergence theorem on both triangles leaves
integrals of a continuous function between their edges. Most pairs of edges get one short Gauss rule, in a loop that
vectorises; the pairs that are too close for it are done again, one at a time.
"""

import math

import numpy as np

from .compiled import MOST_POINTS, NODES, WEIGHTS, compiled, raise_to

_QUEUE = 2048


def triangle_blocks(
    corners: np.ndarray,
    edges: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    beta: float,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """See `Kernel.blocks`."""
    points = 3 if tolerance >= 1e-7 else 4 if tolerance >= 1e-10 else 5
    table, first, places, sides = _group_edges(corners, edges, starts)
    _blocks(table, first, places, sides, starts, pairs, beta + 2, points, tolerance, out)
    out *= -1 / (beta * (beta + 2) ** 2)


@compiled
def _group_edges(corners: np.ndarray, edges: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """List each group's edges once.

    Returns the edges' ends and the least height of their triangles, as rows (x₀, y₀, x₁, y₁, height); where each
    group's edges start; and for each triangle, its edges' places in the group and its sides as vectors.
    """
    table, first = np.empty((edges.size, 5)), np.zeros(len(starts), np.int64)
    places, sides = np.empty(edges.shape, np.int64), np.empty(corners.shape)
    latest, count = np.full(edges.max() + 1, -1), 0
    for group in range(len(starts) - 1):
        for cell in range(starts[group], starts[group + 1]):
            longest = 0.0
            for k in range(3):
                for axis in range(2):
                    sides[cell, k, axis] = corners[cell, (k + 1) % 3, axis] - corners[cell, k, axis]
                longest = max(longest, math.hypot(sides[cell, k, 0], sides[cell, k, 1]))
            height = (sides[cell, 0, 0] * sides[cell, 1, 1] - sides[cell, 0, 1] * sides[cell, 1, 0]) / longest
            for k in range(3):
                edge = edges[cell, k]
                if latest[edge] < first[group]:
                    latest[edge] = count
                    for axis in range(2):
                        table[count, axis] = corners[cell, k, axis]
                        table[count, 2 + axis] = corners[cell, (k + 1) % 3, axis]
                    table[count, 4] = height
                    count += 1
                table[latest[edge], 4] = min(table[latest[edge], 4], height)
                places[cell, k] = latest[edge] - first[group]
        first[group + 1] = count
    return table[:count], first, places, sides


@compiled
def _blocks(
    table: np.ndarray,
    first: np.ndarray,
    places: np.ndarray,
    sides: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    gamma: float,
    points: int,
    tolerance: float,
    out: np.ndarray,
) -> None:
    most = np.diff(first).max() + 4
    means, work = np.empty((most, most)), np.empty((4, max(most * points * points, _QUEUE + MOST_POINTS**2)))
    along_x, along_y, at = np.empty(most), np.empty(most), 0
    for pair in range(len(pairs)):
        row, column = pairs[pair]
        rows, columns = table[first[row] : first[row + 1]], table[first[column] : first[column + 1]]
        _gauss_means(rows, columns, gamma, points, work, means)
        _correct_close(rows, columns, row == column, gamma, points, tolerance, work, means)
        for i in range(starts[row], starts[row + 1]):
            a, b, c = means[places[i, 0]], means[places[i, 1]], means[places[i, 2]]
            ax, ay, bx, by = sides[i, 0, 0], sides[i, 0, 1], sides[i, 1, 0], sides[i, 1, 1]
            for e in range(len(columns)):  # the sides sum to zero
                along_x[e] = ax * (a[e] - c[e]) + bx * (b[e] - c[e])
                along_y[e] = ay * (a[e] - c[e]) + by * (b[e] - c[e])
            for j in range(starts[column], starts[column + 1]):
                value = 0.0
                for k in range(3):
                    edge = np.uint64(places[j, k])  # unsigned, so that numba does not test it for wrapping round
                    value += sides[j, k, 0] * along_x[edge] + sides[j, k, 1] * along_y[edge]
                out[at] = value
                at += 1


@compiled
def _gauss_means(
    rows: np.ndarray, columns: np.ndarray, gamma: float, n: int, work: np.ndarray, means: np.ndarray
) -> None:
    """The mean of |x − y|^γ over each pair of edges, by the n-point rule on both."""
    m = (len(columns) + 3) // 4 * 4
    xs, ys, values = work[0], work[1], work[2]
    for q in range(n):
        for e in range(m):
            edge = min(e, len(columns) - 1)
            xs[q * m + e] = columns[edge, 0] + NODES[n, q] * (columns[edge, 2] - columns[edge, 0])
            ys[q * m + e] = columns[edge, 1] + NODES[n, q] * (columns[edge, 3] - columns[edge, 1])
    for i in range(len(rows)):
        for p in range(n):
            x = rows[i, 0] + NODES[n, p] * (rows[i, 2] - rows[i, 0])
            y = rows[i, 1] + NODES[n, p] * (rows[i, 3] - rows[i, 1])
            squares = values[p * n * m :]
            for k in range(n * m):
                squares[k] = (xs[k] - x) ** 2 + (ys[k] - y) ** 2
        raise_to(values, n * n * m, gamma / 2)
        mean = means[i]
        mean[:m] = 0
        for p in range(n):
            for q in range(n):
                weight, powers = WEIGHTS[n, p] * WEIGHTS[n, q], values[(p * n + q) * m :]
                for e in range(m):
                    mean[e] += weight * powers[e]


@compiled
def _points_needed(ax: float, ay: float, bx: float, by: float, clearance: float, accuracy: float) -> int:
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
def _distance(x: float, y: float, ax: float, ay: float, bx: float, by: float) -> float:
    """From a point to the segment from a to b."""
    dx, dy = bx - ax, by - ay
    t = min(1.0, max(0.0, ((x - ax) * dx + (y - ay) * dy) / max(dx * dx + dy * dy, 1e-300)))
    return math.sqrt((ax + t * dx - x) ** 2 + (ay + t * dy - y) ** 2)


@compiled
def _correct_close(
    rows: np.ndarray,
    columns: np.ndarray,
    is_diagonal: bool,
    gamma: float,
    points: int,
    tolerance: float,
    work: np.ndarray,
    means: np.ndarray,
) -> None:
    """Replace the means for which the rule of `points` points falls short."""
    m = len(columns)
    xs, ys, lengths, heights, excess = np.empty((5, m))
    for e in range(m):
        xs[e], ys[e] = (columns[e, 0] + columns[e, 2]) / 2, (columns[e, 1] + columns[e, 3]) / 2
        lengths[e] = (columns[e, 2] - columns[e, 0]) ** 2 + (columns[e, 3] - columns[e, 1]) ** 2
        heights[e] = columns[e, 4]
    stack = np.empty((160, 9))
    for i in range(len(rows)):
        ax, ay, bx, by, height = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4]
        x, y, length = (ax + bx) / 2, (ay + by) / 2, (bx - ax) ** 2 + (by - ay) ** 2
        # The sum over the sides of two triangles cancels to (height / distance)² of its terms.
        allowed = tolerance * points * points * height
        for e in range(m):
            square = (xs[e] - x) ** 2 + (ys[e] - y) ** 2
            longer = max(length, lengths[e])
            gain = longer / (16 * max(square - 0.75 * longer, 1e-6 * longer))
            error = gain * gain * gain * (gain if points > 3 else 1.0) * (gain if points > 4 else 1.0)
            excess[e] = error * (square + longer) - allowed * heights[e]
        for e in range(i if is_diagonal else 0, m):
            if excess[e] > 0:
                accuracy = (
                    tolerance * height * heights[e] / ((xs[e] - x) ** 2 + (ys[e] - y) ** 2 + max(length, lengths[e]))
                )
                ends = (ax, ay, bx, by, columns[e, 0], columns[e, 1], columns[e, 2], columns[e, 3])
                means[i, e] = _mean(ends, gamma, max(accuracy, 1e-16), stack, work)
                if is_diagonal:
                    means[e, i] = means[i, e]


@compiled
def _mean(ends: tuple[float, ...], gamma: float, accuracy: float, stack: np.ndarray, work: np.ndarray) -> float:
    """The mean of |x − y|^γ for x from a to b and y from c to d, halving the edges until Gauss rules will do."""
    ax, ay, bx, by, cx, cy, dx, dy = ends
    if (bx == cx and by == cy) or (bx == dx and by == dy):
        ax, ay, bx, by = bx, by, ax, ay
    if ax == dx and ay == dy:
        cx, cy, dx, dy = dx, dy, cx, cy
    bx, by, cx, cy, dx, dy = bx - ax, by - ay, cx - ax, cy - ay, dx - ax, dy - ay
    if cx != 0 or cy != 0:
        top = _push(stack, 0, (0.0, 0.0, bx, by, cx, cy, dx, dy, 1.0))
    elif bx == dx and by == dy:
        return 2 * (bx * bx + by * by) ** (gamma / 2) / ((1 + gamma) * (2 + gamma))
    else:  # by homogeneity about the shared vertex, only each far end against the other edge is left
        top = _push(stack, 0, (bx, by, bx, by, 0.0, 0.0, dx, dy, 1 / (2 + gamma)))
        top = _push(stack, top, (0.0, 0.0, bx, by, dx, dy, dx, dy, 1 / (2 + gamma)))

    squares, weights, count, result = work[0], work[1], 0, 0.0
    while top:
        top -= 1
        ax, ay, bx, by = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        cx, cy, dx, dy, weight = stack[top, 4], stack[top, 5], stack[top, 6], stack[top, 7], stack[top, 8]
        mx, my, nx, ny = (ax + bx) / 2, (ay + by) / 2, (cx + dx) / 2, (cy + dy) / 2
        n = m = 1
        if ax != bx or ay != by:
            n = _points_needed(ax, ay, bx, by, _distance(mx, my, cx, cy, dx, dy), accuracy)
        if cx != dx or cy != dy:
            m = _points_needed(cx, cy, dx, dy, _distance(nx, ny, ax, ay, bx, by), accuracy)
        if max(n, m) > MOST_POINTS and weight > 1e-9:
            if (bx - ax) ** 2 + (by - ay) ** 2 > (dx - cx) ** 2 + (dy - cy) ** 2:
                top = _push(stack, top, (ax, ay, mx, my, cx, cy, dx, dy, weight / 2))
                top = _push(stack, top, (mx, my, bx, by, cx, cy, dx, dy, weight / 2))
            else:
                top = _push(stack, top, (ax, ay, bx, by, cx, cy, nx, ny, weight / 2))
                top = _push(stack, top, (ax, ay, bx, by, nx, ny, dx, dy, weight / 2))
            continue
        n, m = min(n, MOST_POINTS), min(m, MOST_POINTS)
        for p in range(n):
            x, y = ax + NODES[n, p] * (bx - ax) - cx, ay + NODES[n, p] * (by - ay) - cy
            for q in range(m):
                squares[count] = (x - NODES[m, q] * (dx - cx)) ** 2 + (y - NODES[m, q] * (dy - cy)) ** 2
                weights[count] = weight * WEIGHTS[n, p] * WEIGHTS[m, q]
                count += 1
        if count > _QUEUE or not top:
            raise_to(squares, count, gamma / 2)
            for k in range(count):
                result += weights[k] * squares[k]
            count = 0
    return result


@compiled
def _push(stack: np.ndarray, top: int, entry: tuple[float, ...]) -> int:
    for k in range(9):
        stack[top, k] = entry[k]
    return top + 1
