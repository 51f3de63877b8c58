"""Integrals of |x − y|^β / β between two tetrahedra.

For most pairs the kernel is expanded to fourth order about the centroids, which takes one power. For close pairs we use
that |z|^β is the Laplacian of |z|^γ / (γ (γ + 1)), γ = β + 2, so the divergence theorem leaves means between faces.
"""

import math
from typing import Any

import numpy as np

from nonlocalx.operators.cells import Cells, thinness
from nonlocalx.operators.compiled import compiled, inlined, raise_singles, raise_to

from .faces import face_means

_TILE = 64  # cells are described this many at a time, quantity by quantity, so that loops over them vectorise
# Where a description has the centroid, three corners about it, the four squares of their distances, the six entries of
# M = Σ corner ⊗ corner, the mean of the distance's fourth power, the volume, and the distance within which it is close.
_CENTRE, _CORNERS, _SQUARES, _M, _FOURTH, _VOLUME, _REACH, _QUANTITIES = (
    _TILE * k for k in (0, 3, 12, 16, 22, 23, 24, 25)
)
_USUAL_TOLERANCE = 1e-5
_USUAL_REACH = 1.1  # at that tolerance, in units of the distance from the centroid to the farthest corner
_REACHES = 1.05, 6  # cells that touch are always close, and the expansion has eight digits at the farthest
_SINGLE_SHARE = 0.2  # down to which the expansion is in single precision
_USUAL_ACCURACY = 1e-3  # of a mean between faces, at that tolerance


def tetrahedron_blocks(
    cells: Cells,
    members: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    factor: float,
    beta: float,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """See `PowerKernel.blocks`. The thinner a cell, the more exact are its integrals."""
    corners, volumes = cells.corners[members], cells.volumes[members]
    # A cell's share of the accuracy of a pair. The faces of a thin one cancel, less so if the kernel is singular.
    shares = (tolerance / _USUAL_TOLERANCE) ** 0.5 / thinness(cells, members) ** (1.2 + min(beta + 2, 0) / 2)
    reaches, accuracies = np.clip(_USUAL_REACH / shares**0.25, *_REACHES), _USUAL_ACCURACY**0.5 * shares
    areas = np.ascontiguousarray(cells.slopes[:, members, 0].transpose(1, 2, 0)) * (3 * volumes[:, None, None])
    faces, sides = cells.faces[members], corners[:, 1:] - corners[:, :1]
    marks = np.column_stack(
        [accuracies, np.sqrt(np.einsum("cki,cki->c", sides, sides) / 3), corners[:, 0] + sides[:, 2] / 2]
    )
    places, at = np.empty(faces.max() + 1, np.int32), 0
    for row, column in pairs:
        a, b = (slice(starts[group], starts[group + 1]) for group in (row, column))
        block = out[at : at + len(volumes[a]) * len(volumes[b])].reshape(len(volumes[a]), -1)
        origin, unit = corners[a].min(axis=(0, 1)), 2.0 ** math.frexp(volumes[a].max() ** (1 / 3))[1]
        real = np.float32 if min(shares[a].min(), shares[b].min()) > _SINGLE_SHARE else np.float64
        rows, columns = (_described(corners[k], volumes[k], reaches[k], origin, unit).astype(real) for k in (a, b))
        close = _expand(rows, columns, beta, factor * unit ** (6 + beta), block)
        at += block.size
        if len(close):
            close += [a.start, b.start]
            table, needed, wanted, numbers = _face_pairs(corners, faces, marks, close, a.start, a.stop, places)
            means = face_means(table, needed, wanted, beta + 2)
            _sum_faces(means, numbers, areas, close, a.start, b.start, -factor / (beta * (beta + 3)), block)


@compiled
def _described(
    corners: np.ndarray, volumes: np.ndarray, reaches: np.ndarray, origin: np.ndarray, unit: float
) -> np.ndarray:
    tiles, v = np.zeros((-(-len(corners) // _TILE), _QUANTITIES)), np.empty((4, 3))
    for cell in range(len(corners)):
        d = tiles[cell // _TILE, cell % _TILE :]
        for axis in range(3):
            centre = (corners[cell, 0, axis] + corners[cell, 1, axis] + corners[cell, 2, axis]) / 4
            centre += corners[cell, 3, axis] / 4
            d[_CENTRE + axis * _TILE] = (centre - origin[axis]) / unit
            for k in range(4):
                v[k, axis] = (corners[cell, k, axis] - centre) / unit
            for k in range(3):
                d[_CORNERS + (3 * k + axis) * _TILE] = v[k, axis]
        total = fourth = most = 0.0
        for k in range(4):
            d[_SQUARES + k * _TILE] = square = v[k, 0] ** 2 + v[k, 1] ** 2 + v[k, 2] ** 2
            total, fourth, most = total + square, fourth + 2 * square**2, max(most, square)
            for axis in range(3):
                d[_M + axis * _TILE] += v[k, axis] ** 2
                d[_M + (3 + axis) * _TILE] += 2**0.5 * v[k, axis] * v[k, (axis + 1) % 3]
        for k in range(6):
            fourth += 2 / 3 * d[_M + k * _TILE] ** 2
        d[_FOURTH], d[_VOLUME], d[_REACH] = (
            (fourth + total**2 / 3) / 280,
            volumes[cell] / unit**3,
            reaches[cell] * most**0.5,
        )
    return tiles


@compiled
def _expand(rows: np.ndarray, columns: np.ndarray, beta: float, scale: float, block: np.ndarray) -> np.ndarray:
    """Fill the block from the cells' moments, and return the pairs that are too close for that.

    With d between the centroids, a = d·z / |d|² and b = |z|² / |d|², the kernel at d + z has (1 + 2a + b)^(β/2).
    """
    c1 = beta / 2
    c2 = c1 * (c1 - 1) / 2
    c3 = c2 * (c1 - 2) / 3
    c4 = c3 * (c1 - 3) / 4
    close, count, T = np.empty((block.size, 2), np.int64), 0, _TILE
    work, real = np.empty(3 * T, rows.dtype), rows.dtype.type
    # A plain number would turn single precision into double.
    k1, k2, k3, k4, unit, hundredth = real(c1), real(4 * c2), real(4 * c3), real(16 * c4), real(1), real(0.01)
    factors = real(1 / 20), real(1 / 60), real(1 / 840), real(1 / 280), real(2), real(3), real(6), real(c2)
    for tile in range(len(columns)):
        other, width = columns[tile], min(T, block.shape[1] - tile * T)
        for i in range(len(block)):
            one = _quantities(rows[i // T], i % T)
            for j in range(T):
                two = _quantities(other, j)
                x, y, z = one[0] - two[0], one[1] - two[1], one[2] - two[2]
                square, least = x * x + y * y + z * z, (one[24] + two[24]) * (one[24] + two[24])
                work[2 * T + j], work[j] = square - least, max(square, least)
                r = unit / max(square, least)
                S, aa, ab, aaa, aab, aaaa, u = _moments(one, x * r, y * r, z * r, factors)
                S2, aa2, ab2, aaa2, aab2, aaaa2, v = _moments(two, x * r, y * r, z * r, factors)
                MM = one[16] * two[16] + one[17] * two[17] + one[18] * two[18]
                MM += one[19] * two[19] + one[20] * two[20] + one[21] * two[21]
                bb = one[22] + two[22] + factors[4] * S * S2 + MM * hundredth
                aab += aab2 + aa * S2 + aa2 * S + (u[0] * v[0] + u[1] * v[1] + u[2] * v[2]) * hundredth
                series = r * (k1 * (S + S2) + k2 * (ab - ab2) + factors[7] * r * bb + factors[5] * k3 * aab)
                series += k2 * (aa + aa2) + factors[4] * k3 * (aaa - aaa2) + k4 * (aaaa + aaaa2 + factors[6] * aa * aa2)
                work[T + j] = (unit + series) * one[23] * two[23]
            if isinstance(unit, np.float32):
                raise_singles(work, T, c1, 0.0)
            else:
                raise_to(work, T, c1)
            entries, found = block[i, tile * T :], 0
            for j in range(width):
                entries[j] = scale / beta * work[j] * work[T + j]
                found += work[2 * T + j] < 0
            if found:
                for j in range(width):
                    close[count, 0], close[count, 1] = i, tile * T + j
                    count += work[2 * T + j] < 0
    return close[:count]


@inlined
def _quantities(tile: np.ndarray, j: int) -> tuple[float, ...]:
    T = _TILE
    return (
        *(tile[j], tile[j + T], tile[j + 2 * T], tile[j + 3 * T], tile[j + 4 * T], tile[j + 5 * T], tile[j + 6 * T]),
        *(tile[j + 7 * T], tile[j + 8 * T], tile[j + 9 * T], tile[j + 10 * T], tile[j + 11 * T], tile[j + 12 * T]),
        *(tile[j + 13 * T], tile[j + 14 * T], tile[j + 15 * T], tile[j + 16 * T], tile[j + 17 * T], tile[j + 18 * T]),
        *(tile[j + 19 * T], tile[j + 20 * T], tile[j + 21 * T], tile[j + 22 * T], tile[j + 23 * T], tile[j + 24 * T]),
    )


@inlined
def _moments(cell: tuple[float, ...], x: float, y: float, z: float, factors: tuple[float, ...]) -> tuple[Any, ...]:
    """With a = (x, y, z)·u and b = |u|² for u in the cell: the means of b, a², ab, a³, a²b and a⁴, and M (x, y, z)."""
    p, q = x * cell[3] + y * cell[4] + z * cell[5], x * cell[6] + y * cell[7] + z * cell[8]
    r = x * cell[9] + y * cell[10] + z * cell[11]
    s = -(p + q + r)
    pp, qq, rr, ss = p * p, q * q, r * r, s * s
    second, total = pp + qq + rr + ss, cell[12] + cell[13] + cell[14] + cell[15]
    w = (
        (p - s) * cell[3] + (q - s) * cell[6] + (r - s) * cell[9],
        (p - s) * cell[4] + (q - s) * cell[7] + (r - s) * cell[10],
        (p - s) * cell[5] + (q - s) * cell[8] + (r - s) * cell[11],
    )
    mixed = pp * cell[12] + qq * cell[13] + rr * cell[14] + ss * cell[15]
    return (
        total * factors[0],
        second * factors[0],
        (p * cell[12] + q * cell[13] + r * cell[14] + s * cell[15]) * factors[1],
        (pp * p + qq * q + rr * r + ss * s) * factors[1],
        (second * total + factors[4] * (w[0] * w[0] + w[1] * w[1] + w[2] * w[2]) + factors[6] * mixed) * factors[2],
        (second * second + factors[4] * (pp * pp + qq * qq + rr * rr + ss * ss)) * factors[3],
        w,
    )


@compiled
def _face_pairs(
    corners: np.ndarray,
    faces: np.ndarray,
    marks: np.ndarray,
    close: np.ndarray,
    start: int,
    stop: int,
    places: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """List each face and each pair of faces of the `close` cells once. The first cells are from `start` to `stop`.

    `marks` has each cell's share of the accuracy, its size and its place. Returns the faces' corners, the pairs,
    their accuracies, and the numbers of the 16 pairs of each two cells.
    """
    cells = np.concatenate((np.arange(start, stop), close[:, 1]))
    for cell in cells:
        for k in range(4):
            places[faces[cell, k]] = -1
    table, count, rows = np.empty((4 * len(corners), 9)), 0, 0
    for at, cell in enumerate(cells):
        for k in range(4):
            if places[faces[cell, k]] < 0:
                places[faces[cell, k]] = count
                for m in range(9):
                    table[count, m] = corners[cell, (k + 1 + m // 3) % 4, m % 3]
                count += 1
        if at < stop - start:
            rows = count
    listed = count
    known, numbers = np.full((count, rows), -1, np.int32), np.empty((len(close), 4, 4), np.int32)
    pairs, wanted, count = np.empty((numbers.size + 1, 2), np.int32), np.full(numbers.size, 1e9), 0
    for at in range(len(close)):
        i, j = np.uint64(close[at, 0]), np.uint64(close[at, 1])
        accuracy = marks[i, 0] * marks[j, 0] * _cancellation(marks, i, j)
        for n in range(4):
            other = np.uint32(places[np.uint64(faces[j, n])])
            for k in range(4):  # without a branch, which the processor could not foresee
                own = np.uint32(places[np.uint64(faces[i, k])])
                a, b = max(own, other), min(own, other)
                is_new = known[a, b] < 0
                numbers[at, k, n] = known[a, b] = number = np.uint32(known[a, b] + is_new * (count + 1))
                pairs[np.uint64(count), 0], pairs[np.uint64(count), 1] = a, b
                wanted[number], count = min(wanted[number], accuracy), count + is_new
    return table[:listed], pairs[:count], wanted[:count], numbers


@inlined
def _cancellation(marks: np.ndarray, i: np.uint64, j: np.uint64) -> float:
    """About what share of its terms the sum over the faces of two cells leaves."""
    x, y, z = marks[i, 2] - marks[j, 2], marks[i, 3] - marks[j, 3], marks[i, 4] - marks[j, 4]
    return marks[i, 1] * marks[j, 1] / max(marks[i, 1] ** 2, marks[j, 1] ** 2, x * x + y * y + z * z)


@compiled
def _sum_faces(
    means: np.ndarray,
    numbers: np.ndarray,
    areas: np.ndarray,
    close: np.ndarray,
    row: int,
    column: int,
    factor: float,
    block: np.ndarray,
) -> None:
    for at in range(len(close)):
        i, j, value = close[at, 0], close[at, 1], 0.0
        for k in range(4):
            for n in range(4):
                dot = areas[i, k, 0] * areas[j, n, 0] + areas[i, k, 1] * areas[j, n, 1]
                value += (dot + areas[i, k, 2] * areas[j, n, 2]) * means[numbers[at, k, n]]
        block[i - row, j - column] = factor * value
