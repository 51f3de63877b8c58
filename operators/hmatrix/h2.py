"""A kernel's matrix on any mesh: dense when small, and otherwise an H² matrix, the sum of a near and a far field."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from nonlocalx.core.parallel import greatest, notice, total
from nonlocalx.operators.cells import Cells, thinness
from nonlocalx.operators.compiled import compiled
from nonlocalx.operators.part import Part
from nonlocalx.operators.quadrature.power_kernel import GradientKernel
from nonlocalx.operators.shell import Sides, dense_matrix, part_matrix

from .cluster_tree import ClusterTree, ranges
from .far_field import FarField
from .near_field import NearField
from .thin import require_accurate, require_no_slivers, require_small_near_field

_MOST_DENSE_CELLS = 400
_STOUT_SQUARES = 5  # of their longest sides, over their areas: triangles are stretched if they have more
_LEAST_TOLERANCE_3D = 1e-8  # on tetrahedra each further digit doubles the time

type Partition = Callable[[ClusterTree, int], tuple[np.ndarray, np.ndarray]]
"""From a cluster tree and the order of the far field's polynomials, to what `ClusterTree.partition` returns."""


def is_dense(cells: Cells, dense: bool | None) -> bool:
    """Whether to store all entries: as `dense` says, or else if the mesh is small."""
    if dense is None:
        return cells.count <= _MOST_DENSE_CELLS
    return dense


def kernel_matrix(cells: Cells, kernel: GradientKernel, tolerance: float, dense: bool | None) -> PETSc.Mat:
    """The matrix of ∬ k(x − y) ∇u(y)·∇v(x).

    On tetrahedra a solution's relative error in the energy norm is some 10 to 50 times `tolerance`.
    """
    if cells.dim == 3:
        require_no_slivers(Part.share(cells))
        if tolerance < _LEAST_TOLERANCE_3D:
            notice(cells.comm, f"on tetrahedra, a tolerance under {_LEAST_TOLERANCE_3D:g} counts as that")
            tolerance = _LEAST_TOLERANCE_3D
    if is_dense(cells, dense):
        cells = cells.whole()
        require_accurate(MPI.COMM_SELF, cells, kernel.beta, len(cells), lambda cell: np.arange(len(cells)))
        if cells.dim == 3:
            tolerance /= 10  # digits are dear on tetrahedra
        else:
            tolerance = min(tolerance, 1e-11)
        return dense_matrix(cells, _dense_term(cells, kernel, tolerance))
    return H2Matrix(cells, kernel, tolerance).matrix((1, not kernel.causal))


class H2Matrix:
    """The same as an H² matrix that the ranks share out. No unknown counts as fixed.

    A `partition` replaces the cluster tree's own, in which admissibility depends on the geometry alone.

    Attributes:
        cells: This rank's part of them, with their near neighbours.
        near: Its pairs of leaves in the near field. The first of each is its own.
    """

    def __init__(
        self, cells: Cells, kernel: GradientKernel, tolerance: float, partition: Partition | None = None
    ) -> None:
        self.tree = tree = ClusterTree(Part.share(cells))
        order = _expansion_order(tree.cells, kernel, tolerance)
        both = tree.partition(kernel.horizon) if partition is None else partition(tree, order)
        self.near, admissible = near, _ = [pairs[tree.owner[pairs[:, 0]] == tree.comm.rank] for pairs in both]
        self.cells = cells = tree.localise(near)
        require_small_near_field(tree, near)
        own = (tree.stop - tree.start)[tree.leaves].sum()
        require_accurate(tree.comm, cells, kernel.beta, own, lambda cell: tree.neighbours(cell, near))
        self.far = FarField(tree, admissible, kernel, order)
        self._near = (Intervals if cells.dim == 1 else NearField)(tree, near, kernel, tolerance)
        self._gradient = cells.gradient(everywhere=True)
        cells.release()

    def __call__(self, x: np.ndarray, sides: Sides, further: np.ndarray | None = None) -> np.ndarray:
        """This rank's term of the product, on the unknowns of its `cells`. See `FarField` too."""
        slopes = (self._gradient @ x).reshape(self.cells.dim, -1)
        fields = self.far(slopes, sides, further)
        if isinstance(self._near, Intervals):
            self._near.add_product(slopes, fields, sides)
            return fields.ravel() @ self._gradient
        self._near.add_product(x, y := fields.ravel() @ self._gradient)
        return y

    def on_whole(self, x: np.ndarray, sides: Sides) -> np.ndarray:
        """The same term, from a whole vector to another."""
        return np.bincount(self.cells.numbers, self(x[self.cells.numbers], sides), len(x)).astype(float, copy=False)

    def matrix(self, sides: Sides) -> PETSc.Mat:
        return part_matrix(
            self.cells, lambda x, transpose: self(x, sides[::-1] if transpose else sides), lambda: self._near.diagonal
        )


class Intervals:
    """The near field in 1D. It stays between the modes of cells, whose sizes may differ by all the digits there are."""

    def __init__(self, tree: ClusterTree, near: np.ndarray, kernel: GradientKernel, tolerance: float) -> None:
        self._cells = cells = tree.cells
        leaves = np.unique(near)
        leaves, place = leaves[np.argsort(tree.start[leaves])], np.empty_like(tree.parent)
        place[leaves] = np.arange(len(leaves))
        self._pairs, starts = place[near[np.lexsort(place[near].T[::-1])]], np.append(tree.start[leaves], len(cells))
        self._blocks = kernel.blocks(cells, tree.order, starts, self._pairs, tolerance)
        self._starts, self._is_causal = starts * cells.modes, kernel.causal

    def add_product(self, x: np.ndarray, y: np.ndarray, sides: Sides) -> None:
        block_product(x, self._starts, self._pairs, self._blocks, self._is_causal, float(sides[0]), float(sides[1]), y)

    @property
    def diagonal(self) -> np.ndarray:
        """This rank's term."""
        gradient, (firsts, counts) = self._cells.gradient(everywhere=True), (self._starts, np.diff(self._starts))
        rows, columns = self._pairs.T
        widths = counts[columns].repeat(counts[rows])
        places = ranges(firsts[rows], counts[rows]).repeat(widths), ranges(firsts[columns].repeat(counts[rows]), widths)
        factors = (1 + (rows != columns) * (not self._is_causal)).repeat(counts[rows] * counts[columns])
        matrix = sparse.csr_array((factors * self._blocks, places), shape=(firsts[-1],) * 2)
        return (gradient * (matrix @ gradient)).sum(axis=0)


def _expansion_order(cells: Cells, kernel: GradientKernel, tolerance: float) -> int:
    """The order of the far field's polynomials, as calibrated against dense matrices.

    Its error jumps where large boxes meet. A small or thin cell there feels that the more, the smoother the kernel is.
    """
    comm, thin, volume = cells.comm, thinness(cells), total(cells.comm, cells.volumes.sum())
    if cells.dim == 3:
        digits = math.log10((total(comm, thin**2 @ cells.volumes) / volume) ** 0.5 / tolerance)
        return min(max(math.ceil(1.65 * digits + kernel.beta / 2 - 0.5), 4), 12)
    spread = (volume * greatest(comm, 1 / cells.volumes)) ** (1 / cells.dim)
    digits = -math.log10(tolerance) + max(kernel.beta + cells.dim - 1, 0) * min(math.log10(spread), 6) / 2
    usual = total(comm, cells.lengths @ cells.lengths) / volume / _STOUT_SQUARES if cells.dim == 2 else 1
    digits += (1 + kernel.beta / 2) * math.log10(max(greatest(comm, thin), usual))
    order = math.ceil(1.65 * digits - 0.3)
    if cells.dim == 1:
        order += 4
    return min(order, 24)


def _dense_term(cells: Cells, kernel: GradientKernel, tolerance: float) -> np.ndarray:
    starts = np.append(np.arange(0, len(cells), 32), len(cells))
    gradient, bounds = cells.gradient(), starts * cells.modes
    parts = [gradient[c * bounds[-1] : (c + 1) * bounds[-1]] for c in range(cells.dim)]
    term = np.zeros((cells.size, cells.size))
    for row in range(cells.comm.rank, len(starts) - 1, cells.comm.size):
        pairs = np.array([(row, column) for column in range(row + 1)])
        flat = kernel.blocks(cells, np.arange(len(cells)), starts, pairs, tolerance)
        low, high = bounds[row : row + 2]
        blocks = [each.reshape(high - low, -1) for each in np.split(flat, bounds[1 : row + 1] * (high - low))]
        if not kernel.causal:
            blocks[-1] /= 2
        block_row = np.hstack(blocks)
        for part in parts:
            touched = np.unique(part[low:high].indices)
            term[touched] += part[low:high][:, touched].T @ (block_row @ part[:high])
    if kernel.causal:
        return term
    return term + term.T


@compiled
def block_product(
    x: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    blocks: np.ndarray,
    causal: bool,
    forward: float,
    mirrored: float,
    y: np.ndarray,
) -> None:
    at = 0
    for pair in range(len(pairs)):
        row, column = pairs[pair, 0], pairs[pair, 1]
        backward = mirrored if causal or row != column else 0.0
        first, width = starts[column], starts[column + 1] - starts[column]
        for c in range(len(x)):
            source, target = x[c, first:], y[c, first:]
            for i in range(starts[row + 1] - starts[row]):
                entries = blocks[at + i * width :]
                value = backward * x[c, starts[row] + i]
                result = 0.0
                for j in range(width):
                    result += entries[j] * source[j]
                    target[j] += entries[j] * value
                y[c, starts[row] + i] += forward * result
        at += width * (starts[row + 1] - starts[row])
