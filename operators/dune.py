"""The nonlocal term of Fowler's dune equation."""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from dolfinx import fem
from numpy.polynomial import chebyshev, legendre, polynomial
from petsc4py import PETSc
from scipy import special

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError
from nonlocalx.meshes.elements import DEGREES

from .cells import Cells, require_space
from .fft.toeplitz import causal_product
from .fractional import TOLERANCE, checked_tolerance
from .nonlocal_operator import Discrete, NonlocalOperator
from .shell import Product, Sides, on_first_rank, shell_matrix

KERNELS = ("full", "truncated")


def fowler(
    V: fem.FunctionSpace,
    order: float = 4 / 3,
    *,
    kernel: str = "full",
    tolerance: float = TOLERANCE,
    dense: bool | None = None,
) -> PETSc.Mat:
    r"""The matrix of the nonlocal term in Fowler's dune equation.

    Its entries are $\int J[\varphi_j] \varphi_i' \, dx$, where

    $$
    J[u](x) = \int_0^\infty \xi^{1 - \lambda} u'(x - \xi) \, d\xi.
    $$

    The equation has the term $\partial_x J[u]$, so its weak form subtracts this matrix. $u$ vanishes outside the mesh,
    or is periodic if `V` is a `meshes.periodic_space`.

    Args:
        V: Lagrange elements of degree 1 to 6 on any interval mesh.
        order: $\lambda$, between 1 and 2.
        kernel: "full", or "truncated" to stop $\xi$ at half a period. That needs a periodic space on a uniform mesh.
        tolerance: The relative error that compression may cause on a mesh that is not uniform.
        dense: True asks for a dense matrix whatever the size, and False rules it out. Not for periodic spaces.

    Returns:
        A matrix in the numbering and the parallel layout of `V`, whose rows and columns of boundary unknowns are those
        of the identity. It is not symmetric. Unless it is dense it is a shell, which offers products and transposed
        products.

    Raises:
        InputError: If an argument is out of range, or does not suit the space.
    """
    return _matrix(V, order, kernel, tolerance, dense, acts_on_boundary=False)


@dataclass(frozen=True)
class FowlerOperator(NonlocalOperator):
    """As `fowler`, but with any Dirichlet values on one interval, each of which holds beyond its end too."""

    takes_values = True

    order: float
    kernel: str

    def on(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        return Discrete(_matrix(V, self.order, self.kernel, TOLERANCE, None, acts_on_boundary=True))

    def finer(self, V: fem.FunctionSpace, fixed: np.ndarray) -> Discrete:
        return Discrete(_matrix(V, self.order, self.kernel, 1e-10, None, acts_on_boundary=True))


def _matrix(
    V: fem.FunctionSpace, order: float, kernel: str, tolerance: float, dense: bool | None, *, acts_on_boundary: bool
) -> PETSc.Mat:
    beta = 1 - checks.number("order", order, above=1, below=2)
    is_truncated = checks.choice("kernel", kernel, KERNELS) == "truncated"
    tolerance = checked_tolerance("tolerance", tolerance)
    require_space(V, "Fowler's operator", ("interval",), DEGREES)
    cells = Cells(V)
    is_periodic = not cells.fixed.any()
    if acts_on_boundary:
        cells.fixed = np.zeros_like(cells.fixed)
    if is_truncated and not (is_periodic and cells.is_uniform):
        raise InputError('kernel = "truncated" needs periodic = true and a uniform mesh; or use kernel = "full"')
    if is_periodic and dense:
        raise InputError("Fowler's operator has no dense form on a periodic space; leave out dense=True")
    if is_periodic or (cells.is_uniform and not dense):
        return sided_matrix(cells, beta, tolerance, is_periodic, is_truncated)
    from .hmatrix.h2 import kernel_matrix
    from .quadrature.power_kernel import PowerKernel

    return kernel_matrix(cells, PowerKernel(beta, beta, causal=True), tolerance, dense)


def sided_matrix(
    cells: Cells,
    beta: float,
    tolerance: float,
    is_periodic: bool,
    is_truncated: bool = False,
    sides: Sides = (1, 0),
    diagonal: np.ndarray | None = None,
) -> PETSc.Mat:
    """The matrix of ∬ |x − y|^β u'(y) v'(x), weighted by the `sides`."""
    if cells.is_uniform:
        blocks = partial(_blocks, cells, beta, is_periodic, is_truncated)
        product = on_first_rank(cells, lambda: causal_product(cells, blocks(), is_periodic, sides))
    elif is_periodic:
        product = _graded_periodic(cells, beta, tolerance, sides)
    else:
        from .hmatrix.h2 import H2Matrix
        from .quadrature.power_kernel import PowerKernel

        h2 = H2Matrix(cells, PowerKernel(beta, beta, causal=True), tolerance)

        def product(x: np.ndarray, transpose: bool) -> np.ndarray:
            return h2.on_whole(x * ~cells.fixed, sides[::-1] if transpose else sides)

    return shell_matrix(cells, product, None if diagonal is None else lambda: diagonal)


def _blocks(cells: Cells, beta: float, is_periodic: bool, is_truncated: bool) -> np.ndarray:
    """Between a cell of a uniform mesh and each to its left."""
    from .quadrature.intervals import uniform_blocks

    count, period = len(cells), cells.volumes.sum()
    h = period / count
    reach = period / 2 if is_truncated else 3 * period
    blocks = beta * uniform_blocks(count * (1 + is_periodic), cells.modes, h, reach, beta)
    if is_periodic:
        blocks = blocks[:count] + blocks[count:]
    if is_periodic and not is_truncated:
        series, moments = _distant_periods(beta, period), _chebyshev_moments(cells)
        # The offsets from 0 to count − 1 are those of the last cell from the others.
        blocks += moments[-1] @ series @ moments[::-1].swapaxes(1, 2)
    return blocks


def _graded_periodic(cells: Cells, beta: float, tolerance: float, sides: Sides) -> Product:
    """This period and the one before it make an ordinary mesh; the rest are far enough away to be of low rank."""
    from .hmatrix.h2 import H2Matrix
    from .quadrature.power_kernel import PowerKernel

    period = cells.volumes.sum()
    both = copy.copy(cells)
    both.corners = np.concatenate([cells.corners - period, cells.corners])
    both.corners[len(cells) - 1, 1] = cells.corners[0, 0]
    both.dofs, both.count = np.concatenate([cells.dofs, cells.size + cells.dofs]), 2 * len(cells)
    both.fixed, both.outer = np.tile(cells.fixed, 2), np.tile(cells.outer, (2, 1))
    both.box = cells.box - np.array([period, 0])
    h2 = H2Matrix(both, PowerKernel(beta, beta, causal=True), tolerance)
    gradient = cells.gradient()
    series = _distant_periods(beta, period) / cells.comm.size
    moments = _chebyshev_moments(cells).reshape(-1, len(series))

    def one_side(x: np.ndarray, transpose: bool) -> np.ndarray:
        slope = gradient @ x
        image = h2.on_whole(np.append(x * (not transpose), x), (0, 1) if transpose else (1, 0)).reshape(2, -1)
        coupling = series.T if transpose else series
        distant = moments @ (coupling @ (slope @ moments))
        return image[0] * transpose + image[1] + distant @ gradient

    return lambda x, transpose: np.sum(
        [weight * one_side(x, transpose != bool(k)) for k, weight in enumerate(sides) if weight], axis=0
    )


_DEGREE = 23
_TERMS = 54  # of the Taylor series in (x − y) / period, which converges as 2^(−n)


def _distant_periods(beta: float, period: float) -> np.ndarray:
    """The Chebyshev coefficients in x and y of Σ (x − y + m·period)^β over m ≥ 2, less an infinite constant."""
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    n = np.arange(1, _TERMS)
    taylor = np.cumprod((beta - (n - 1)) / n) * special.zetac(n - beta)
    values = polynomial.polyval((nodes[:, None] - nodes) / 2, np.append(0, taylor))
    fit = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))
    return period**beta * fit @ values @ fit.T


def _chebyshev_moments(cells: Cells) -> np.ndarray:
    """The integral of each mode of each cell against the Chebyshev polynomials of the whole interval."""
    if cells.volumes.max() > cells.volumes.sum() / 1000:
        points, weights = legendre.leggauss(cells.modes + 11)
    else:
        points, weights = legendre.leggauss(cells.modes + 2)
    x = (cells.corners.mean(axis=1) + cells.volumes[:, None] / 2 * points - cells.corners[0, 0]) / cells.volumes.sum()
    modes = legendre.legvander(points, cells.modes - 1).T * weights / 2
    return cells.volumes[:, None, None] * (modes @ chebyshev.chebvander(2 * x - 1, _DEGREE))
