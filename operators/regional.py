"""The regional operator of a radial kernel, in which both points lie in the domain.

With Δk = γ, and δu for u(x) − u(y), integration by parts turns ½ ∬ δu δv γ over the domain into

    ∬ k ∇u(x)·∇v(y)  +  ∫_Ω ∫_∂Ω k n(y)·∇ₓ(δu δv)  −  ½ ∫_∂Ω ∫_∂Ω k n(x)·n(y) δu δv.

The first term is the integral operator's own. The others get the pair quadrature where they are near, and join that
operator's far field where they are not.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from scipy import sparse

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import failing_together

from .cells import Cells, require_space
from .fractional import FractionalLaplacian
from .nonlocal_operator import Discrete, NonlocalOperator
from .radial.operator import RadialOperator
from .shell import Product, shell_matrix

if TYPE_CHECKING:
    from .hmatrix.cluster_tree import ClusterTree
    from .hmatrix.h2 import H2Matrix
    from .quadrature.pairs import Pieces
    from .quadrature.power_kernel import GradientKernel

_DEPTH = 1e-12  # of a cell: nearer than this, k is taken for a power

type Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, columns and values, which broadcast against each other."""


def require_traces(singularity: float, dim: int, p: float) -> None:
    """Refuse boundary values under a kernel that grows as r^−singularity, if functions of finite energy have none."""
    if singularity < dim + 1 + 1e-3:
        raise InputError(
            f"boundary: the regional operator feels boundary values only if s > {1 / p:.3g}, that is, if its kernel "
            f'grows faster than r^-{dim + 1}; set [boundary] flux = 0, or use definition = "integral"'
        )


@dataclass(frozen=True)
class RegionalOperator(NonlocalOperator):
    """For P1 on intervals or triangles. `whole` is the operator over all of space, with a horizon if it needs one."""

    whole: FractionalLaplacian | RadialOperator

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        from .preconditioners.fractional import SymbolInverse, rough_diagonal

        require_space(V, "the regional operator", ("interval", "triangle"), degrees=(1,))
        cells, whole = Cells(V, fixed), self.whole
        if cells.fixed.any():
            require_traces(whole.singularity(cells.dim), cells.dim, 2)
        unheld, is_free = copy.copy(cells), ~cells.fixed
        unheld.fixed = np.zeros_like(is_free)
        product, symbol = _product(unheld, whole), whole.smooth_symbol(cells.dim)
        mat = shell_matrix(cells, lambda x, _: product(x * is_free, False), lambda: rough_diagonal(cells, symbol))
        return Discrete(mat, symbol, lambda: SymbolInverse(cells, symbol))


def _product(cells: Cells, whole: FractionalLaplacian | RadialOperator) -> Product:
    h2, kernel = whole.compressed(cells)
    gradient, tree, (facets, owners, normals) = cells.gradient(h2.order), h2.tree, cells.boundary
    with failing_together(cells.comm):
        near = _assembled(cells.size, _near_entries(cells, tree, h2.near, kernel, whole.tolerance))

    # Continued by zero, u has the gradient −u n on the boundary, whose moments join those of the cells.
    is_own = h2.far.is_own(owners)
    facets, owners, normals = facets[is_own], owners[is_own], normals[is_own]
    leaves, moments = h2.far.moments(facets, owners, lambda basis: basis)
    places = np.arange(math.prod(h2.far.shape)).reshape(h2.far.shape)[leaves]
    entries = places[:, None], facets.dofs[:, :, None, None], -normals[:, None, :, None] * moments[:, :, None]
    edge = _assembled(cells.size, iter([entries]), math.prod(h2.far.shape)).tocoo()

    def continued(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields = (edge @ x).reshape(h2.far.shape)
        image = h2((gradient @ x).reshape(cells.dim, -1), False, fields).ravel() @ gradient
        return image + fields.ravel() @ edge, fields

    near -= _assembled(cells.size, _exterior_entries(cells, h2, continued(np.ones(cells.size))[1]))

    def product(x: np.ndarray, transpose: bool) -> np.ndarray:
        x = x - x.mean()  # a constant has no image, and would only bring rounding
        return continued(x)[0] + near @ x

    return product


def _exterior_entries(cells: Cells, h2: "H2Matrix", field: np.ndarray) -> Iterator[Entries]:
    """The far field's part of ∫ u v ∫ γ over the exterior: the gradient of u v against the field of the constant 1."""
    facets, owners, normals = cells.boundary
    is_own, own = h2.far.is_own(owners), np.flatnonzero(h2.far.is_own(np.arange(len(cells))))
    leaves, moments = h2.far.moments(facets[is_own], owners[is_own], lambda b: (b[:, None] * b).reshape(-1, len(b.T)))
    values = -np.einsum("fmk,fck,fc->fm", moments, field[leaves], normals[is_own])
    dofs = facets.dofs[is_own]
    yield dofs[:, :, None], dofs[:, None], values.reshape(-1, cells.dim, cells.dim)
    for members in np.array_split(own, len(own) // 2048 + 1):
        leaves, moments = h2.far.moments(cells.simplices[members], members, lambda basis: basis)
        values = moments @ (field[leaves].swapaxes(1, 2) @ cells.slopes[:, members, 0].swapaxes(0, 1))
        yield cells.dofs[members, :, None], cells.dofs[members, None], values + values.swapaxes(1, 2)


def _near_entries(
    cells: Cells, tree: "ClusterTree", near: np.ndarray, kernel: "GradientKernel", tolerance: float
) -> Iterator[Entries]:
    from .hmatrix.cluster_tree import ranges
    from .quadrature.pairs import pieces

    (facets, owners, normals), comm = cells.boundary, cells.comm
    near = np.unique(np.vstack([near, near[:, ::-1]]), axis=0)
    own = np.arange(comm.rank, len(owners), comm.size)
    leaves = tree.leaf_of(owners[own])
    first, last = np.searchsorted(near[:, 0], leaves), np.searchsorted(near[:, 0], leaves, side="right")
    boxes = near[ranges(first, last - first), 1]
    sizes = (tree.stop - tree.start)[boxes]
    facet, cell = own.repeat(last - first).repeat(sizes), tree.order[tree.members(boxes)]

    for each in pieces(cells.simplices[cell], facets[facet], tolerance, kernel.horizon):
        members, outward = cell[each.pairs], normals[facet[each.pairs]]
        slopes = np.einsum("icj,ci->cj", cells.slopes[:, members, 0], outward)
        values = slopes[:, :, None] * (_weights(each, kernel, 1) @ each.differences.T)[:, None]
        yield cells.dofs[members, :, None], each.dofs[:, None], values
        yield each.dofs[:, None], cells.dofs[members, :, None], values

    by_owner = sparse.csr_array(
        (np.ones(len(owners)), (owners, np.arange(len(owners)))), shape=(len(cells), len(owners))
    )
    pair, other = by_owner[cell].nonzero()
    for each in pieces(facets[facet[pair]], facets[other], tolerance, kernel.horizon):
        cosines = (normals[facet[pair[each.pairs]]] * normals[other[each.pairs]]).sum(axis=1)
        weights, differences = -cosines[:, None] / 2 * _weights(each, kernel, 2), each.differences
        yield each.dofs[:, :, None], each.dofs[:, None], (weights[:, None] * differences) @ differences.T


def _weights(pieces: "Pieces", kernel: "GradientKernel", differences: int) -> np.ndarray:
    """For an integrand that is k times so many differences."""
    from .quadrature.rays import RayRule

    r, power = pieces.lengths, pieces.power + 1 + differences
    if not pieces.shared:
        return pieces.weights * kernel(r)
    top, low = np.minimum(kernel.horizon / r, 1), np.full((1, 1), _DEPTH)

    def along(xi: np.ndarray) -> np.ndarray:
        return kernel(xi * r) * xi**power

    # Near the limit s = 1 the integrand is hardly integrable, and the power that k is at the end must be added.
    rest = along(top * low) / (power + kernel.beta)
    return pieces.weights * (RayRule(1 / 16, 32, False)(along, low, pieces.shared - 1, top) + rest)


def _assembled(size: int, parts: Iterator[Entries], height: int | None = None) -> sparse.csr_array:
    flat = [np.zeros((3, 0), dtype=int), *([each.ravel() for each in np.broadcast_arrays(*part)] for part in parts)]
    rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
    return sparse.csr_array((values.astype(float), (rows, columns)), shape=(height or size, size))
