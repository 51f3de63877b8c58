"""Integrals of |x − y|^β / β between two triangles.

The kernel is the Laplacian of |x − y|^γ / (β γ²), γ = β + 2, so the divergence theorem on both triangles leaves
integrals of a continuous function between their edges. Most pairs of edges get one short Gauss rule, in a loop that
vectorises; the pairs that are too close for it are done again, one at a time.
"""

import numpy as np

from nonlocalx.operators.compiled import MOST_POINTS, NODES, WEIGHTS, compiled, raise_to

from .edges import QUEUE, edge_mean


def triangle_blocks(
    corners: np.ndarray,
    edges: np.ndarray,
    heights: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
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
    _blocks(table, first, places, sides, starts, pairs, beta + 2, points, tolerance, out)
    out *= -1 / (beta * (beta + 2) ** 2)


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
    gamma: float,
    points: int,
    tolerance: float,
    out: np.ndarray,
) -> None:
    most = np.diff(first).max() + 4
    means, work = (
        np.empty((np.diff(first)[pairs[:, 0]].max(), most)),
        np.empty((4, max(most * points * points, QUEUE + MOST_POINTS**2))),
    )
    along_x, along_y, at = np.empty(most), np.empty(most), 0
    for pair in range(len(pairs)):
        row, column = pairs[pair]
        rows, columns = table[first[row] : first[row + 1]], table[first[column] : first[column + 1]]
        _gauss_means(rows, columns, gamma, points, work, means)
        is_diagonal = len(columns) >= len(rows) and (columns[: len(rows), :4] == rows[:, :4]).all()
        _correct_close(rows, columns, is_diagonal, gamma, points, tolerance, work, means)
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
    """Replace the means for which that rule falls short. If it `is_diagonal`, the rows lead the columns."""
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
                means[i, e] = edge_mean(ends, gamma, max(accuracy, 1e-16), stack, work)
                if is_diagonal and e < len(rows):
                    means[e, i] = means[i, e]
