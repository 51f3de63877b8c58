"""Multigrid for `LANES` matrices aK + bM at once. They share the hierarchy, and each pass over its entries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonlocalx.core.errors import SolveError
from nonlocalx.core.parallel import greatest
from nonlocalx.operators.compiled import LANES, compiled
from nonlocalx.operators.lanes import filled, row, set_row
from nonlocalx.operators.preconditioners.multigrid import grid_indices, prolongations
from nonlocalx.operators.preconditioners.sparse import aggregations

from .factors import Factors
from .pencil import Pencil, Rows

_PROBE = 1e-4, 10  # multigrid is slow unless it gets this far in so many iterations
_MOST_ITERATIONS = 2000
_VISITS, _DEEP = 2, 2
_GAIN = 10  # a plain cycle leaves at most so many times as much of the squared error as the last iteration did


class _Matrices(NamedTuple):
    """K and M as CSR, and the diagonals by which Gauss–Seidel divides."""

    starts: np.ndarray
    columns: np.ndarray
    K: np.ndarray
    M: np.ndarray
    diagonals: np.ndarray


class Level:
    """One that is smoothed, and the way from the next coarser one. Vectors have room for their ghosts."""

    def __init__(self, rows: Rows, prolongation: Rows) -> None:
        self.rows, self._coarse, owners = rows, prolongation, rows.rows
        # Half of what a row has on other ranks is added, or the sweeps might diverge where those meet.
        shares = (rows.columns == owners) + 0.5 * (rows.columns >= rows.width)
        diagonals = np.column_stack([np.bincount(owners, shares * abs(each), rows.width) for each in rows.entries])
        self.matrices = _Matrices(rows.starts, rows.columns, *rows.entries[:2], diagonals.astype(float))
        self._transfer = prolongation.starts, prolongation.columns, prolongation.entries[0]

    def vector(self) -> np.ndarray:
        return _aligned(self.rows.width + len(self.rows.ghosts))

    def share(self, x: np.ndarray) -> None:
        if self.rows.comm.size > 1:
            x[self.rows.width :] = self.rows.halo.get(x)

    def smooth(self, mixes: np.ndarray, b: np.ndarray, x: np.ndarray, *, forward: bool) -> None:
        self.share(x)
        _sweep(self.matrices, mixes, b, x, forward)

    def restricted(self, mixes: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The residual."""
        coarse, load = self._coarse, _aligned(self._coarse.width + len(self._coarse.ghosts))
        self.share(x)
        _restrict(self.matrices, mixes, b, x, *self._transfer, load)
        return coarse.halo.add(load[coarse.width :], load[: coarse.width])

    def correct(self, x: np.ndarray, change: np.ndarray) -> None:
        _prolong(*self._transfer, self._coarse.ghosted(change[: self._coarse.width]), x)


def _aligned(count: int) -> np.ndarray:
    """Zeros, of which each row is one line of the cache."""
    values = np.zeros((count + 1) * LANES)
    first = -values.ctypes.data // 8 % LANES
    return values[first : first + count * LANES].reshape(count, LANES)


class Hierarchy:
    """Geometric on a regular grid, and elsewhere by PETSc's smoothed aggregation; with Galerkin's coarse matrices."""

    def __init__(self, pencil: Pencil, least_shift: float) -> None:
        self.pencil, self._least, (K, M) = pencil, least_shift, pencil.entries
        matrices, self.levels = [pencil.for_petsc(K + least_shift * M), pencil.for_petsc(M)], []
        self.coarsest: Rows = pencil
        grid = grid_indices(pencil.V)
        self._is_geometric = grid is not None
        for each in aggregations(matrices[0]) if grid is None else prolongations(grid, pencil.fixed, pencil.comm):
            self.levels.append(Level(self.coarsest, Rows.of(pencil.comm, each)))
            finer, matrices = matrices, [matrix.ptap(each) for matrix in matrices]
            for used in (*finer, each):
                used.destroy()
            self.coarsest = Rows.of(pencil.comm, *matrices)
            self.coarsest.entries[0][:] -= least_shift * self.coarsest.entries[1]

    def is_slow(self) -> bool:
        """As aggregation is on stretched cells, and for high degrees."""
        if self._is_geometric:
            return False
        random, pencil = np.random.default_rng(self.pencil.comm.rank), self.pencil
        load = pencil.stiffness(random.normal(size=pencil.width) * ~pencil.fixed)
        return _Cycle(self, np.array([[1], [self._least]])).solved(load, *_PROBE) is None

    def of(self, mixes: np.ndarray) -> Callable[..., np.ndarray]:
        """The `Solves` with aK + bM, for each column (a, b)."""
        groups = [slice(first, first + LANES) for first in range(0, mixes.shape[1], LANES)]
        cycles = [_Cycle(self, mixes[:, each]) for each in groups]

        def solves(load: np.ndarray, weights: np.ndarray, tolerance: float = 1.0) -> np.ndarray:
            result, scale = np.zeros_like(load), greatest(self.pencil.comm, abs(load))
            if not 0 < scale < np.inf:
                return load.copy()
            for cycle, group in zip(cycles, groups, strict=True):
                x = cycle.solved(load / scale, tolerance, _MOST_ITERATIONS)
                if x is None:
                    raise SolveError("multigrid for the shifted Laplacian did not converge; use less grading")
                result += x[: len(load)] @ np.pad(scale * weights[group], (0, LANES - len(weights[group])))
            return result

        return solves


class _Cycle:
    def __init__(self, hierarchy: Hierarchy, mixes: np.ndarray) -> None:
        self._levels, self._pencil = hierarchy.levels, hierarchy.pencil
        self._mixes = np.pad(mixes.astype(float), ((0, 0), (0, LANES - mixes.shape[1])), mode="edge")
        self._factors = Factors(hierarchy.coarsest, self._mixes, self._pencil.V.mesh.topology.dim)

    def _cycle(self, depth: int, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Improve x. The coarser levels are cheap, so each gets two cycles."""
        level, mixes = self._levels[depth], self._mixes
        level.smooth(mixes, b, x, forward=True)
        load = level.restricted(mixes, b, x)
        if depth + 1 == len(self._levels):
            change = self._factors(load)
        else:
            change = self._levels[depth + 1].vector()
            for _ in range(_VISITS if depth < _DEEP else 1):
                self._cycle(depth + 1, load, change)
        level.correct(x, change)
        level.smooth(mixes, b, x, forward=False)
        return x

    def solved(self, load: np.ndarray, tolerance: float, most: int) -> np.ndarray | None:
        """By conjugate gradients in each lane; with the tolerance 1, by the cycle alone."""
        level, comm = self._levels[0], self._pencil.comm
        r, z = level.vector(), level.vector()
        r[: len(load)] = load[:, None]
        self._cycle(0, r, z)
        if tolerance >= 1:
            return z
        x, p, first = level.vector(), level.vector(), comm.allreduce(_dots(r, z, len(load)))
        square, steps, ratios = first, np.zeros(LANES), np.zeros(LANES)
        for _ in range(most):
            _turn(x, p, z, np.array([steps, ratios]), len(load))
            level.share(p)
            curvatures = comm.allreduce(_image(level.matrices, self._pencil.sinks, self._mixes, p, z))
            steps = square / np.where(curvatures > 0, curvatures, np.inf)
            _descend(r, z, steps[None], len(load))
            z[len(load) :] = 0
            last, square = square, comm.allreduce(_dots(r, self._cycle(0, r, z), len(load)))
            ratios = square / np.where(last > 0, last, np.inf)
            if (square * np.minimum(_GAIN * ratios, 1) <= tolerance**2 * first).all():  # z is the next correction
                _turn(x, p, z, np.array([steps, 0 * ratios]), len(load))
                x += p
                return x
        return None


@compiled
def _sweep(matrices: _Matrices, mixes: np.ndarray, b: np.ndarray, x: np.ndarray, forward: bool) -> None:
    starts, columns, K, M, diagonals = matrices
    slopes, levels, count = row(mixes, 0), row(mixes, 1), len(diagonals)
    for step in range(count):
        i = np.uint64(step if forward else count - 1 - step)
        stiffness = mass = filled(0.0)
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + np.uint64(1)])):
            other = row(x, columns[at])
            stiffness, mass = stiffness + K[at] * other, mass + M[at] * other
        step_size = 1.0 / (diagonals[i, 0] * slopes + diagonals[i, 1] * levels)
        set_row(x, i, row(x, i) + step_size * (row(b, i) - slopes * stiffness - levels * mass))


@compiled
def _restrict(
    matrices: _Matrices,
    mixes: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    firsts: np.ndarray,
    parents: np.ndarray,
    weights: np.ndarray,
    load: np.ndarray,
) -> None:
    starts, columns, K, M, diagonals = matrices
    slopes, levels = row(mixes, 0), row(mixes, 1)
    for i in range(len(diagonals)):
        stiffness = mass = filled(0.0)
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            other = row(x, columns[at])
            stiffness, mass = stiffness + K[at] * other, mass + M[at] * other
        residual = row(b, i) - slopes * stiffness - levels * mass
        for at in range(np.uint64(firsts[i]), np.uint64(firsts[i + 1])):
            set_row(load, parents[at], row(load, parents[at]) + weights[at] * residual)


@compiled
def _prolong(firsts: np.ndarray, parents: np.ndarray, weights: np.ndarray, change: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(firsts) - 1):
        value = row(x, i)
        for at in range(np.uint64(firsts[i]), np.uint64(firsts[i + 1])):
            value += weights[at] * row(change, parents[at])
        set_row(x, i, value)


@compiled
def _image(matrices: _Matrices, sinks: np.ndarray, mixes: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Set q to the product, with K as in `Pencil.stiffness`, and return p·q."""
    starts, columns, K, M, _ = matrices
    slopes, levels, total, sums = row(mixes, 0), row(mixes, 1), filled(0.0), np.empty((1, LANES))
    for i in range(len(sinks)):
        own = row(p, i)
        stiffness, mass = sinks[i] * own, filled(0.0)
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            other = row(p, columns[at])
            stiffness, mass = stiffness + K[at] * (other - own), mass + M[at] * other
        image = slopes * stiffness + levels * mass
        set_row(q, i, image)
        total += own * image
    set_row(sums, 0, total)
    return sums[0]


@compiled
def _dots(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    total, sums = filled(0.0), np.empty((1, LANES))
    for i in range(count):
        total += row(a, i) * row(b, i)
    set_row(sums, 0, total)
    return sums[0]


@compiled
def _turn(x: np.ndarray, p: np.ndarray, z: np.ndarray, factors: np.ndarray, count: int) -> None:
    """Take the last step along p, and make the next direction."""
    steps, ratios = row(factors, 0), row(factors, 1)
    for i in range(count):
        set_row(x, i, row(x, i) + steps * row(p, i))
        set_row(p, i, row(z, i) + ratios * row(p, i))


@compiled
def _descend(r: np.ndarray, q: np.ndarray, steps: np.ndarray, count: int) -> None:
    """It leaves q zero."""
    for i in range(count):
        set_row(r, i, row(r, i) - row(steps, 0) * row(q, i))
        set_row(q, i, filled(0.0))
