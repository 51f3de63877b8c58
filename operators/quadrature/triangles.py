"""Integrals of |x − y|^β / β between two triangles.

The kernel is the Laplacian of |x − y|^γ / (β γ²), γ = β + 2, so the divergence theorem on both triangles leaves
integrals of a continuous function between their edges. Most pairs of edges get one short Gauss rule, in a loop that
vectorises; the pairs that are too close for it are done again.
"""

import numpy as np

from nonlocalx.operators.compiled import NODES, SINGLE, WEIGHTS, compiled, inlined, raise_singles, raise_to

from .edges import close_means

_NOISE, _STOUT = 3, 1.4  # of single precision, in its units of rounding; and the `_aspect` up to which that holds


def triangle_blocks(
    corners: np.ndarray,
    edges: np.ndarray,
    heights: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    factor: float,
    beta: float,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """See `PowerKernel.blocks`. The smaller a triangle's entry in `heights`, the more exact are its edges' means."""
    if tolerance >= 1e-7:
        points = 3
    elif tolerance >= 1e-10:
        points = 4
    else:
        points = 5
    table, first, places, sides = group_edges(corners, edges - edges.min(), heights, starts)
    _blocks(
        table, first, places, sides, starts, pairs, -factor / (beta * (beta + 2) ** 2), beta + 2, points, tolerance, out
    )


@compiled
def group_edges(
    corners: np.ndarray, edges: np.ndarray, heights: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """List each group's edges once.

    Returns the edges' ends and the least height of their triangles, as rows (x₀, y₀, x₁, y₁, height); where each
    group's edges start; and for each triangle, its edges' places in the group and its sides as vectors.
    """
    table, first = np.empty((edges.size, 5)), np.zeros(len(starts), np.int64)
    places, sides = np.empty(edges.shape, np.int64), np.empty(corners.shape)
    latest, count = np.full(edges.max() + 1, -1), 0
    for group in range(len(starts) - 1):
        for cell in range(starts[group], starts[group + 1]):
            for k in range(3):
                for axis in range(2):
                    sides[cell, k, axis] = corners[cell, (k + 1) % 3, axis] - corners[cell, k, axis]
            height = heights[cell]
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
    factor: float,
    gamma: float,
    points: int,
    tolerance: float,
    out: np.ndarray,
) -> None:
    most, tallest = np.diff(first).max() + 8, np.diff(first)[pairs[:, 0]].max()
    means, close = np.empty((tallest, most)), np.empty((tallest * most, 3))
    singles, doubles = np.empty((4, most * points), np.float32), np.empty((4, most * points))
    along_x, along_y, at = np.empty(most), np.empty(most), 0
    for pair in range(len(pairs)):
        row, column = pairs[pair]
        rows, columns = table[first[row] : first[row + 1]], table[first[column] : first[column + 1]]
        is_diagonal = len(columns) >= len(rows) and (columns[: len(rows), :4] == rows[:, :4]).all()
        count = _too_close(rows, columns, is_diagonal, points, tolerance, close)
        if _noise(rows, columns, gamma) < tolerance:
            _gauss_means(rows, columns, gamma, points, singles, means)
            redone = close_means(rows, columns, close[:count], gamma, singles)
        else:
            _gauss_means(rows, columns, gamma, points, doubles, means)
            redone = close_means(rows, columns, close[:count], gamma, doubles)
        for k, mean in enumerate(redone):
            i, e = int(close[k, 0]), int(close[k, 1])
            means[i, e] = mean
            if is_diagonal and e < len(rows):
                means[e, i] = mean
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
                out[at] = factor * value
                at += 1


@compiled
def _noise(rows: np.ndarray, columns: np.ndarray, gamma: float) -> float:
    """About what single precision would cost in the energy norm, as calibrated against double precision."""
    width = max(np.ptp(rows[:, 0:3:2]), np.ptp(rows[:, 1:4:2]))
    span = 2 * width / min(rows[:, 4].min(), columns[:, 4].min())
    aspect = max(_aspect(rows), _aspect(columns), _STOUT) / _STOUT
    return _NOISE * SINGLE * span ** max(gamma, 1) * aspect ** min(1 + gamma, 2) / (gamma * (2 - gamma))


@inlined
def _aspect(edges: np.ndarray) -> float:
    """About the mean of the edges' lengths over their triangles' heights."""
    total = 0.0
    for e in range(len(edges)):
        total += ((edges[e, 2] - edges[e, 0]) ** 2 + (edges[e, 3] - edges[e, 1]) ** 2) / edges[e, 4] ** 2
    return (total / len(edges)) ** 0.5


@compiled
def _gauss_means(
    rows: np.ndarray, columns: np.ndarray, gamma: float, n: int, work: np.ndarray, means: np.ndarray
) -> None:
    """The mean of |x − y|^γ over each pair of edges, by the n-point rule on both, in the precision of `work`."""
    m, x0, y0 = (len(columns) + 7) // 8 * 8, rows[:, 0:3:2].min(), rows[:, 1:4:2].min()
    unit = max(rows[:, 0:3:2].max() - x0, rows[:, 1:4:2].max() - y0)
    xs, ys, values, sums, real = work[0], work[1], work[2], work[3], work.dtype.type
    for q in range(n):
        for e in range(m):
            edge = min(e, len(columns) - 1)
            xs[q * m + e] = (columns[edge, 0] - x0 + NODES[n, q] * (columns[edge, 2] - columns[edge, 0])) / unit
            ys[q * m + e] = (columns[edge, 1] - y0 + NODES[n, q] * (columns[edge, 3] - columns[edge, 1])) / unit
    scale = unit**gamma
    for i in range(len(rows)):
        sums[:m] = 0
        for p in range(n):
            x = real((rows[i, 0] - x0 + NODES[n, p] * (rows[i, 2] - rows[i, 0])) / unit)
            y = real((rows[i, 1] - y0 + NODES[n, p] * (rows[i, 3] - rows[i, 1])) / unit)
            for k in range(n * m):
                values[k] = (xs[k] - x) * (xs[k] - x) + (ys[k] - y) * (ys[k] - y)
            if isinstance(x, np.float32):
                raise_singles(values, n * m, gamma / 2, 0.0)
            else:
                raise_to(values, n * m, gamma / 2)
            for q in range(n):
                weight, first = real(WEIGHTS[n, p] * WEIGHTS[n, q]), np.uint64(q * m)
                for e in range(np.uint64(m)):
                    sums[e] += weight * values[first + e]
        for e in range(m):
            means[i, e] = scale * sums[e]


@compiled
def _too_close(
    rows: np.ndarray, columns: np.ndarray, is_diagonal: bool, points: int, tolerance: float, found: np.ndarray
) -> int:
    """List the row, the column and the accuracy wanted of each pair for which that rule falls short, and count them."""
    m, count = len(columns), 0
    xs, ys, lengths, heights, excess = np.empty((5, m))
    for e in range(m):
        xs[e], ys[e] = (columns[e, 0] + columns[e, 2]) / 2, (columns[e, 1] + columns[e, 3]) / 2
        lengths[e] = (columns[e, 2] - columns[e, 0]) ** 2 + (columns[e, 3] - columns[e, 1]) ** 2
        heights[e] = columns[e, 4]
    for i in range(len(rows)):
        ax, ay, bx, by, height = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4]
        x, y, length = (ax + bx) / 2, (ay + by) / 2, (bx - ax) ** 2 + (by - ay) ** 2
        # The sum over the sides of two triangles cancels to (height / distance)² of its terms.
        allowed, before = tolerance * points * points * height, count
        for e in range(m):
            square = (xs[e] - x) ** 2 + (ys[e] - y) ** 2
            longer = max(length, lengths[e])
            gain = longer / (16 * max(square - 0.75 * longer, 1e-6 * longer))
            error = gain * gain * gain * (gain if points > 3 else 1.0) * (gain if points > 4 else 1.0)
            excess[e] = error * (square + longer) - allowed * heights[e]
        for e in range(np.uint64(i if is_diagonal else 0), np.uint64(m)):
            found[np.uint64(count), 1] = e
            count += excess[e] > 0
        for at in range(before, count):
            e = int(found[at, 1])
            square = (xs[e] - x) ** 2 + (ys[e] - y) ** 2 + max(length, lengths[e])
            found[at, 0], found[at, 2] = i, max(tolerance * height * heights[e] / square, 1e-16)
    return count
