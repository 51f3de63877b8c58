"""Multigrid for `LANES` matrices aK + bM at once. They share the hierarchy, and each pass over its entries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonlocalx.core.errors import SolveError
from nonlocalx.core.parallel import greatest
from nonlocalx.operators.compiled import LANES, compiled, inlined
from nonlocalx.operators.lanes import filled, row, set_row
from nonlocalx.operators.preconditioners.multigrid import grid_indices, prolongations
from nonlocalx.operators.preconditioners.sparse import aggregations

from .factors import Factors
from .pencil import Pencil, Rows

_PROBE = 1e-4, 10  # multigrid is slow unless it gets this far in so many iterations
_MOST_ITERATIONS = 2000
_GAIN = 4  # a plain cycle leaves at most so many times as much of the squared error as the last iteration did


class _Matrices(NamedTuple):
    """K and M as sorted CSR. `middles` are the places of the diagonal, and Gauss–Seidel divides by the `pivots`."""

    starts: np.ndarray
    middles: np.ndarray
    columns: np.ndarray
    K: np.ndarray
    M: np.ndarray
    pivots: np.ndarray


class Level:
    """One that is smoothed, and the way from the next coarser one. Vectors have room for their ghosts."""

    def __init__(self, rows: Rows, prolongation: Rows) -> None:
        self.rows, self._coarse, owners, columns = rows, prolongation, rows.rows, rows.columns
        # Half of what a row has on other ranks is added, or the sweeps might diverge where those meet.
        shares = (columns == owners) + 0.5 * (columns >= rows.width)
        pivots = np.column_stack([np.bincount(owners, shares * abs(each), rows.width) for each in rows.entries])
        middles, (K, M) = np.flatnonzero(columns == owners).astype(np.int32), rows.entries
        self.matrices = _Matrices(rows.starts, middles, columns, K, M, pivots.astype(float))
        self._transfer = prolongation.starts, prolongation.columns, prolongation.entries[0]
        self._vectors: list[np.ndarray] = []

    def vectors(self, count: int) -> list[np.ndarray]:
        """The same ones each time, since fresh memory costs as much as a sweep."""
        while len(self._vectors) < count:
            self._vectors.append(_aligned(self.rows.width + len(self.rows.ghosts)))
        return self._vectors[:count]

    def release(self) -> None:
        self._vectors = []

    def share(self, x: np.ndarray) -> None:
        if self.rows.comm.size > 1:
            x[self.rows.width :] = self.rows.halo.get(x)

    def down(self, mixes: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Set x by a forward sweep from zero, and return the residual on the coarser level."""
        coarse, load = self._coarse, _aligned(self._coarse.width + len(self._coarse.ghosts))
        _forward(self.matrices, mixes, b, x)
        self.share(x)
        _restrict(self.matrices, mixes, x, *self._transfer, load)
        if coarse.comm.size > 1:
            coarse.halo.add(load[coarse.width :], load)
        return load[: coarse.width]

    def up(self, mixes: np.ndarray, b: np.ndarray, x: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Correct x from there, sweep backwards, and return this rank's term of b·x."""
        _prolong(*self._transfer, self._coarse.ghosted(change[: self._coarse.width]), x)
        self.share(x)
        return _backward(self.matrices, mixes, b, x)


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
        found = _Cycle(self, np.array([[1], [self._least]])).solved(load, *_PROBE)
        self.levels[0].release()
        return found is None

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
        """Set x, and return this rank's term of b·x."""
        level = self._levels[depth]
        load = level.down(self._mixes, b, x)
        if depth + 1 == len(self._levels):
            change = self._factors(load)
        else:
            self._cycle(depth + 1, load, change := self._levels[depth + 1].vectors(1)[0])
        return level.up(self._mixes, b, x, change)

    def solved(self, load: np.ndarray, tolerance: float, most: int) -> np.ndarray | None:
        """By conjugate gradients in each lane; with the tolerance 1, by the cycle alone."""
        level, comm = self._levels[0], self._pencil.comm
        r, z = level.vectors(2)
        r[: len(load)] = load[:, None]
        own = self._cycle(0, r, z)
        if tolerance >= 1:
            return z
        (x, p), first = level.vectors(4)[2:], comm.allreduce(own)
        x[:] = p[:] = 0
        square, steps, ratios = first, np.zeros(LANES), np.zeros(LANES)
        for _ in range(most):
            _turn(x, p, z, np.array([steps, ratios]), len(load))
            level.share(p)
            curvatures = comm.allreduce(_image(level.matrices, self._pencil.sinks, self._mixes, p, z))
            steps = square / np.where(curvatures > 0, curvatures, np.inf)
            _descend(r, z, steps[None], len(load))
            last, square = square, comm.allreduce(self._cycle(0, r, z))
            ratios = square / np.where(last > 0, last, np.inf)
            if (square * np.minimum(_GAIN * ratios, 1) <= tolerance**2 * first).all():  # z is the next correction
                _turn(x, p, z, np.array([steps, 0 * ratios]), len(load))
                x += p
                return x
        return None


@inlined
def _sum(matrices: _Matrices, mixes: np.ndarray, x: np.ndarray, first: int, stop: int, step: int) -> np.ndarray:
    """Over a range of a row's entries."""
    _, _, columns, K, M, _ = matrices
    slopes, levels, total = row(mixes, 0), row(mixes, 1), filled(0.0)
    for k in range(step * (stop - first)):
        at = np.uint64(first + step * k)
        total += (K[at] * slopes + M[at] * levels) * row(x, columns[at])
    return total


@inlined
def _pivot(matrices: _Matrices, mixes: np.ndarray, i: int) -> np.ndarray:
    return matrices.pivots[np.uint64(i), 0] * row(mixes, 0) + matrices.pivots[np.uint64(i), 1] * row(mixes, 1)


@compiled
def _forward(matrices: _Matrices, mixes: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
    for i, middle in enumerate(matrices.middles):
        left = row(b, i) - _sum(matrices, mixes, x, matrices.starts[i], middle, 1)
        set_row(x, i, 1.0 / _pivot(matrices, mixes, i) * left)


@compiled
def _restrict(
    matrices: _Matrices,
    mixes: np.ndarray,
    x: np.ndarray,
    firsts: np.ndarray,
    parents: np.ndarray,
    weights: np.ndarray,
    load: np.ndarray,
) -> None:
    """What the forward sweep has left is due to the entries that it did not use."""
    for i, middle in enumerate(matrices.middles):
        residual = _pivot(matrices, mixes, i) * row(x, i) - _sum(matrices, mixes, x, middle, matrices.starts[i + 1], 1)
        for at in range(np.uint64(firsts[i]), np.uint64(firsts[i + 1])):
            set_row(load, parents[at], row(load, parents[at]) + weights[at] * residual)


@compiled
def _backward(matrices: _Matrices, mixes: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The values that were set last are used last, so that the processor need not wait for them."""
    total, sums = filled(0.0), np.empty((1, LANES))
    for i in range(len(matrices.middles) - 1, -1, -1):
        first, middle, stop = matrices.starts[i], matrices.middles[i], matrices.starts[i + 1]
        left = (
            row(b, i) - _sum(matrices, mixes, x, first, middle + 1, 1) - _sum(matrices, mixes, x, stop - 1, middle, -1)
        )
        value = row(x, i) + 1.0 / _pivot(matrices, mixes, i) * left
        set_row(x, i, value)
        total += value * row(b, i)
    set_row(sums, 0, total)
    return sums[0]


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
    starts, _, columns, K, M, _ = matrices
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
def _turn(x: np.ndarray, p: np.ndarray, z: np.ndarray, factors: np.ndarray, count: int) -> None:
    """Take the last step along p, and make the next direction."""
    steps, ratios = row(factors, 0), row(factors, 1)
    for i in range(count):
        set_row(x, i, row(x, i) + steps * row(p, i))
        set_row(p, i, row(z, i) + ratios * row(p, i))


@compiled
def _descend(r: np.ndarray, q: np.ndarray, steps: np.ndarray, count: int) -> None:
    for i in range(count):
        set_row(r, i, row(r, i) - row(steps, 0) * row(q, i))
