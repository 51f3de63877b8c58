"""The regional operator of a radial kernel, in which both points lie in the domain.

With Δk = γ, and δu for u(x) − u(y), integration by parts turns ½ ∬ δu δv γ over the domain into

    ∬ k ∇u(x)·∇v(y)  +  ∫_Ω ∫_∂Ω k n(y)·∇ₓ(δu δv)  −  ½ ∫_∂Ω ∫_∂Ω k n(x)·n(y) δu δv.

The first term is the integral operator's own. The others get the pair quadrature where they are near, and join that
operator's far field where they are not.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from scipy import sparse

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import anywhere, failing_together, total

from .cells import Simplices, require_space
from .fractional import FractionalLaplacian
from .nonlocal_operator import Discrete, NonlocalOperator
from .part import cells_of
from .radial.operator import RadialOperator
from .shell import Product, on_first_rank, part_matrix, shell_matrix

if TYPE_CHECKING:
    from .hmatrix.h2 import H2Matrix
    from .quadrature.pairs import Pieces
    from .quadrature.power_kernel import GradientKernel

_BOUND = 10  # the rules' bounds on their errors are too high by more than this
_DEPTH = 1e-12  # of a cell: nearer than this, k is taken for a power

type Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, columns and values, which broadcast against each other."""


def require_traces(singularity: float, dim: int, p: float) -> None:
    """Refuse boundary values under a kernel that grows as r^−singularity, if functions of finite energy have none."""
    if singularity < dim + 1 + 1e-3:
        raise InputError(
            f"boundary: the regional operator feels boundary values only if s > {1 / p:.3g} by 0.1% or more, that is, "
            f"if its kernel grows faster than r^-{dim + 1}; set [boundary] flux = 0, or use "
            'definition = "integral"'
        )


@dataclass(frozen=True)
class RegionalOperator(NonlocalOperator):
    """For P1 on intervals or triangles. `whole` is the operator over all of space, with a horizon if it needs one."""

    whole: FractionalLaplacian | RadialOperator

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        from .fft.regional import regional_product
        from .inverses.radial import SymbolInverse, rough_diagonal
        from .quadrature.power_kernel import power_kernel

        require_space(V, "the regional operator", ("interval", "triangle"), degrees=(1,))
        cells, whole = cells_of(V, fixed), self.whole
        if anywhere(cells.comm, cells.fixed.any()):
            require_traces(whole.singularity(cells.dim), cells.dim, 2)
        symbol, reach = whole.smooth_symbol(cells.dim), math.inf
        if cells.is_uniform and isinstance(whole, FractionalLaplacian):
            product = on_first_rank(cells, lambda: regional_product(cells, power_kernel(whole.s, 1)))
            mat = shell_matrix(cells, product, lambda: rough_diagonal(cells, symbol))
        else:
            h2, kernel = whole.compressed(cells)
            product, part, reach = _product(h2, kernel, _BOUND * whole.tolerance), h2.cells, kernel.horizon
            mat = part_matrix(part, product, lambda: _own_masses(h2) * rough_diagonal(part, symbol) / part.masses)
        return Discrete(mat, symbol, lambda: SymbolInverse(V, symbol, fixed), reach=reach)


def _own_masses(h2: "H2Matrix") -> np.ndarray:
    cells, own = h2.cells, h2.tree.members(h2.tree.leaves)
    return np.bincount(cells.dofs[own].ravel(), cells.volumes[own].repeat(cells.dim + 1), cells.size) / (cells.dim + 1)


def _product(h2: "H2Matrix", kernel: "GradientKernel", accuracy: float) -> Product:
    cells, (facets, owners, normals) = h2.cells, _own_boundary(h2)
    with failing_together(cells.comm):
        near = _near_field(h2, kernel, accuracy)

    # Continued by zero, u has the gradient −u n on the boundary, whose moments join those of the cells.
    leaves, moments = h2.far.moments(facets, owners, lambda basis: basis)
    places = np.arange(math.prod(h2.far.shape)).reshape(h2.far.shape)[leaves]
    entries = places[:, None], facets.dofs[:, :, None, None], -normals[:, None, :, None] * moments[:, :, None]
    edge = _assembled([entries], math.prod(h2.far.shape), cells.size)

    def continued(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields = (edge @ x).reshape(h2.far.shape)
        return h2(x, (1, 1), fields) + fields.ravel() @ edge, fields

    near -= _assembled(_exterior_entries(h2, continued(np.ones(cells.size))[1]), cells.size, cells.size)
    count = total(cells.comm, cells.size)

    def product(x: np.ndarray, transpose: bool) -> np.ndarray:
        x = x - total(cells.comm, x.sum()) / count  # a constant has no image, and would only bring rounding
        return continued(x)[0] + near @ x

    return product


def _own_boundary(h2: "H2Matrix") -> tuple[Simplices, np.ndarray, np.ndarray]:
    facets, owners, normals = h2.cells.boundary
    is_own = h2.tree.has_own_cells(h2.tree.leaf_of(owners))
    return facets[is_own], owners[is_own], normals[is_own]


def _exterior_entries(h2: "H2Matrix", field: np.ndarray) -> Iterator[Entries]:
    """The far field's part of ∫ u v ∫ γ over the exterior: the gradient of u v against the field of the constant 1."""
    cells, (facets, owners, normals), own = h2.cells, _own_boundary(h2), h2.tree.members(h2.tree.leaves)
    leaves, moments = h2.far.moments(facets, owners, lambda b: (b[:, None] * b).reshape(-1, len(b.T)))
    values = -np.einsum("fmk,fck,fc->fm", moments, field[leaves], normals)
    yield facets.dofs[:, :, None], facets.dofs[:, None], values.reshape(-1, cells.dim, cells.dim)
    for members in np.array_split(own, len(own) // 2048 + 1):
        leaves, moments = h2.far.moments(cells.simplices[members], members, lambda basis: basis)
        values = moments @ (field[leaves].swapaxes(1, 2) @ cells.slopes[:, members, 0].swapaxes(0, 1))
        yield cells.dofs[members, :, None], cells.dofs[members, None], values + values.swapaxes(1, 2)


def _near_field(h2: "H2Matrix", kernel: "GradientKernel", accuracy: float) -> sparse.csr_array:
    """This rank's term of the two boundary integrals, for the facets and the cells that are near."""
    from .hmatrix.cluster_tree import ranges
    from .quadrature.pairs import pieces

    (facets, owners, normals), cells, tree = h2.cells.boundary, h2.cells, h2.tree
    near = np.vstack([h2.near, h2.near[:, ::-1]])
    near = np.unique(near[np.isin(near[:, 0], tree.leaf_of(owners))], axis=0)
    first, last = (np.searchsorted(near[:, 0], tree.leaf_of(owners), side) for side in ("left", "right"))
    boxes = near[ranges(first, last - first), 1]
    facet, cell = (
        np.arange(len(owners)).repeat(last - first).repeat((tree.stop - tree.start)[boxes]),
        tree.members(boxes),
    )

    def against_gradients() -> Iterator[Entries]:
        """∫∫ k n δv, in the row of each component of the gradient in each cell."""
        for each in pieces(cells.simplices[cell], facets[facet], accuracy, kernel.horizon):
            rows = cell[each.pairs] + len(cells) * np.arange(cells.dim)[:, None]
            values = normals[facet[each.pairs]].T[:, :, None] * (_weights(each, kernel, 1) @ each.differences.T)
            yield rows[:, :, None], each.dofs, values

    def between_facets() -> Iterator[Entries]:
        places = owners, np.arange(len(owners))
        pair, b = sparse.csr_array((np.ones(len(owners)), places), shape=(len(cells), len(owners)))[cell].nonzero()
        cosines = (normals[a := facet[pair]] * normals[b]).sum(axis=1)
        for each in pieces(facets[a], facets[b], accuracy, kernel.horizon):
            weights = -cosines[each.pairs, None, None] / 2 * _weights(each, kernel, 2)[:, None]
            yield each.dofs[:, :, None], each.dofs[:, None], (weights * each.differences) @ each.differences.T

    mixed = (
        cells.gradient(everywhere=True).T.tocsr()
        @ _assembled(against_gradients(), cells.dim * len(cells), cells.size).tocsr()
    )
    return mixed + mixed.T + _assembled(between_facets(), cells.size, cells.size)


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
    return pieces.weights * (RayRule(1 / 16, 32, 0)(along, low, pieces.shared - 1, top) + rest)


def _assembled(parts: Iterable[Entries], *shape: int) -> sparse.coo_array:
    flat = [np.zeros((3, 0), dtype=int), *([each.ravel() for each in np.broadcast_arrays(*part)] for part in parts)]
    rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
    return sparse.coo_array((values, (rows, columns)), shape=shape, dtype=float)
