"""A kernel's matrix on any mesh: dense when small, and otherwise an H² matrix, the sum of a near and a far field."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from nonlocalx.core.parallel import notice
from nonlocalx.operators.cells import Cells, thinness
from nonlocalx.operators.compiled import compiled
from nonlocalx.operators.quadrature.power_kernel import GradientKernel
from nonlocalx.operators.shell import Product, Sides, dense_matrix, shell_matrix

from .cluster_tree import ClusterTree
from .far_field import FarField
from .near_field import NearField
from .thin import require_accurate, require_no_slivers, require_small_near_field

_MOST_DENSE_CELLS = 400
_LEAST_TOLERANCE_3D = 1e-8  # on tetrahedra each further digit doubles the time

type Partition = Callable[[ClusterTree, int], tuple[np.ndarray, np.ndarray]]
"""From a cluster tree and the order of the far field's polynomials, to what `ClusterTree.partition` returns."""


def is_dense(cells: Cells, dense: bool | None) -> bool:
    """Whether to store all entries: as `dense` says, or else if the mesh is small."""
    if dense is None:
        return len(cells) <= _MOST_DENSE_CELLS
    return dense


def kernel_matrix(cells: Cells, kernel: GradientKernel, tolerance: float, dense: bool | None) -> PETSc.Mat:
    """The matrix of ∬ k(x − y) ∇u(y)·∇v(x).

    On tetrahedra a solution's relative error in the energy norm is some 10 to 50 times `tolerance`.
    """
    if cells.dim == 3:
        require_no_slivers(cells)
        if tolerance < _LEAST_TOLERANCE_3D:
            notice(cells.comm, f"on tetrahedra, a tolerance under {_LEAST_TOLERANCE_3D:g} counts as that")
            tolerance = _LEAST_TOLERANCE_3D
    if is_dense(cells, dense):
        require_accurate(cells, kernel.beta, lambda cell: np.arange(len(cells)))
        if cells.dim == 3:
            tolerance /= 10  # digits are dear on tetrahedra
        else:
            tolerance = min(tolerance, 1e-11)
        return dense_matrix(cells, _dense_term(cells, kernel, tolerance))
    if cells.dim == 3:
        return _tetrahedral_matrix(cells, kernel, tolerance)
    return h2_stiffness_matrix(cells, H2Matrix(cells, kernel, tolerance), kernel, tolerance)


def h2_stiffness_matrix(cells: Cells, h2: "H2Matrix", kernel: GradientKernel, tolerance: float) -> PETSc.Mat:
    return shell_matrix(
        cells, h2.between_unknowns(cells, (1, not kernel.causal)), lambda: _diagonal(cells, kernel, tolerance)
    )


def _tetrahedral_matrix(cells: Cells, kernel: GradientKernel, tolerance: float) -> PETSc.Mat:
    """As `h2_stiffness_matrix`, but with the near field between unknowns."""
    tree, pairs, far = _partitioned(cells, kernel, tolerance)
    near = NearField(cells, tree, pairs, kernel, tolerance)
    gradient = cells.gradient(tree.order)
    diagonal = cells.comm.allreduce(near.diagonal())

    def product(x: np.ndarray, transpose: bool) -> np.ndarray:
        fields = np.zeros((3, len(cells)))
        far.add_product((gradient @ x).reshape(3, -1), fields, (1, 1))
        return near.product(x) + fields.ravel() @ gradient

    return shell_matrix(cells, product, lambda: diagonal)


def _partitioned(
    cells: Cells, kernel: GradientKernel, tolerance: float, partition: Partition | None = None
) -> tuple[ClusterTree, np.ndarray, FarField]:
    """The cluster tree, the pairs of leaves in its near field, and the far field."""
    tree = ClusterTree(cells)
    order = _expansion_order(cells, kernel, tolerance)
    if partition is None:
        near, admissible = tree.partition(kernel.horizon)
    else:
        near, admissible = partition(tree, order)
    require_small_near_field(cells, tree, near)
    require_accurate(cells, kernel.beta, lambda cell: tree.neighbours(cell, near))
    return tree, near, FarField(cells, tree, admissible, kernel, order)


class H2Matrix:
    """∬ k(x − y) ψ(x) ψ'(y) between the modes of all cells, taken in `order`: an H² matrix that the ranks share.

    A `partition` replaces the cluster tree's own, in which admissibility depends on the geometry alone.
    """

    def __init__(
        self, cells: Cells, kernel: GradientKernel, tolerance: float, partition: Partition | None = None
    ) -> None:
        tree, near, self.far = _partitioned(cells, kernel, tolerance, partition)
        self.tree, self.near, self.order, self._is_causal = tree, near, tree.order, kernel.causal

        place = np.empty(len(tree.parent), dtype=np.int64)
        place[tree.leaves] = np.arange(len(tree.leaves))
        near = place[near]
        near = near[np.lexsort(near.T[::-1])]
        # Dealt out by rows, in turn: the work for a row varies too much across a graded mesh for runs of them.
        self._pairs = near[near[:, 0] % cells.comm.size == cells.comm.rank]
        starts = np.append(tree.start[tree.leaves], len(cells))
        self._blocks = kernel.blocks(cells, tree.order, starts, self._pairs, tolerance)
        self._starts = starts * cells.modes

    def __call__(self, x: np.ndarray, sides: Sides, further: np.ndarray | None = None) -> np.ndarray:
        """This rank's term of the product, with a row for each component of the gradient. See `FarField` too."""
        y = np.zeros_like(x)
        block_product(x, self._starts, self._pairs, self._blocks, self._is_causal, *map(float, sides), y)
        self.far.add_product(x, y, sides, further)
        return y

    def between_unknowns(self, cells: Cells, sides: Sides) -> Product:
        """Gᵀ H G, where G takes the gradient and H is this matrix."""
        gradient = cells.gradient(self.order)
        return lambda x, transpose: (
            self((gradient @ x).reshape(cells.dim, -1), sides[::-1] if transpose else sides).ravel() @ gradient
        )


def _expansion_order(cells: Cells, kernel: GradientKernel, tolerance: float) -> int:
    """The order of the far field's polynomials, as calibrated against dense matrices.

    Its error jumps where large boxes meet. A small or thin cell there feels that the more, the smoother the kernel is.
    """
    if cells.dim == 3:
        digits = math.log10(np.average(thinness(cells) ** 2, weights=cells.volumes) ** 0.5 / tolerance)
        return min(max(math.ceil(1.65 * digits + kernel.beta / 2 - 0.5), 4), 12)
    sizes = cells.volumes ** (1 / cells.dim)
    spread = cells.volumes.sum() ** (1 / cells.dim) / sizes.min()
    digits = -math.log10(tolerance) + max(kernel.beta + cells.dim - 1, 0) * min(math.log10(spread), 6) / 2
    digits += (1 + kernel.beta / 2) * math.log10(thinness(cells).max())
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


def _diagonal(cells: Cells, kernel: GradientKernel, tolerance: float) -> np.ndarray:
    """Each diagonal entry, from the cells about its unknown."""
    members, corner = np.divmod(np.argsort(cells.dofs.ravel(), kind="stable"), cells.dofs.shape[1])
    starts = np.append(0, np.cumsum(np.bincount(cells.dofs.ravel())))
    own = np.arange(cells.size)
    blocks = kernel.blocks(cells, members, starts, np.column_stack([own, own]), tolerance)
    slopes = np.ascontiguousarray(cells.slopes.swapaxes(2, 3)[:, members, corner].reshape(cells.dim, -1))
    images = np.zeros_like(slopes)
    block_product(slopes, starts * cells.modes, np.column_stack([own, own]), blocks, kernel.causal, 1.0, 0.0, images)
    return np.add.reduceat((slopes * images).sum(axis=0), starts[:-1] * cells.modes)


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
