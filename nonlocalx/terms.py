"""Nonlocal terms for a `WeakForm`.

Each operator gives a UFL form, which may be multiplied from the left by numbers, functions of t and integrals, but not
by a function of x or u. It acts on u, on a component, on u_t, or on a function of them such as `u**2`, which is
interpolated at the nodes. Given the vectors u and v, it acts on each component.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.core.formula import NESTED
from nonlocalx.forms.convolutions import Unplaced
from nonlocalx.forms.integrals import Integral
from nonlocalx.forms.placeholders import applied
from nonlocalx.forms.regions import Region
from nonlocalx.meshes.regions import REGIONS
from nonlocalx.operators.dune import FowlerOperator
from nonlocalx.operators.family import Family
from nonlocalx.operators.fractional import TOLERANCE

__all__ = ["convolution", "fowler", "fractional_laplacian", "integral", "region"]


def fractional_laplacian(
    u: Expr,
    v: Expr,
    s: float | None = None,
    *,
    definition: str = "integral",
    kernel: str | Callable[..., Any] | None = None,
    horizon: float | None = None,
    exterior: Any = None,
    p: float = 2,
    skew: float = 0,
    tolerance: float = TOLERANCE,
) -> ufl.Form:
    r"""The fractional Laplacian of u, tested with v.

    By the integral definition, in $d$ dimensions, this is

    $$
    ((-\Delta)^s u, v) = \frac12 \iint_{\mathbb{R}^d \times \mathbb{R}^d}
        (u(x) - u(y)) \, (v(x) - v(y)) \, \gamma(|x - y|) \, dy \, dx,
    $$

    $$
    \gamma(r) = \frac{c}{r^{d + 2s}}, \qquad c = \frac{s \, 4^s \, \Gamma(d/2 + s)}{\pi^{d/2} \, \Gamma(1 - s)},
    $$

    where $v$ vanishes outside the domain, and so does $u$ unless `exterior` is given. By the spectral definition it is
    $\sum_k \lambda_k^s (u, \phi_k)(v, \phi_k)$, with the Laplacian's eigenpairs $\lambda_k, \phi_k$ under the form's
    `boundary`. On a periodic domain the two definitions agree. By the regional definition, $x$ and $y$ both lie in the
    domain, and each side takes a zero value or a zero flux.

    Args:
        u: The unknown, its rate, a component, or a function of them and of t. It may hold no gradient and no x.
        v: The test function or a component of it, of the same shape as u.
        s: The order, with $0 < s < 1$. Give either this or `kernel`.
        definition: "integral", "spectral" or "regional". The spectral operator takes none of the next five.
        kernel: Another $\gamma$, as a formula in r or a function of an array of distances. A symmetric kernel between
            two points is a formula in x, y, x2, y2 and r, or a function of the arrays x, x2 and optionally r.
        horizon: The distance beyond which $\gamma$ is cut off.
        exterior: Exterior Dirichlet data, that is, the values of u outside the domain. They are a formula or a
            function in x and t, or "exact". The operator must then act on the unknown itself, in its own equation.
        p: From 1.2 to 10. The fractional p-Laplacian has the further factor $|u(x) - u(y)|^{p - 2}$, and with `s` the
            kernel $c / r^{d + sp}$.
        skew: In 1D, a $\beta$ from −1 to 1. The kernel is multiplied by $1 + \beta \, \mathrm{sign}(y - x)$.
        tolerance: About the relative error, in the energy norm, that the operator's approximation may cause;
            by default 1e-5.

    Returns:
        A form, to be added to the others. Only a `WeakForm` can assemble it; for a matrix, use
        `operators.fractional_laplacian`.

    Raises:
        InputError: The arguments are out of range or contradict each other, or u or v is not of the kind above.
    """
    family = Family.checked(
        s, definition=definition, kernel=kernel, horizon=horizon, exterior=exterior, p=p, skew=skew, tolerance=tolerance
    )
    return applied(_domain(v), family, u, v)


def fowler(u: Expr, v: Expr, order: float = 4 / 3, *, kernel: str = "full") -> ufl.Form:
    r"""Fowler's nonlocal flux, tested with the derivative of v, in 1D.

    $$
    (J[u], v') = \int J[u](x) \, v'(x) \, dx, \qquad J[u](x) = \int_0^\infty \xi^{1 - \lambda} \, u'(x - \xi) \, d\xi
    $$

    Fowler's equation has the term $\partial_x J[u]$, so its weak form subtracts this one.

    Args:
        u: The unknown, its rate, a component, or a function of them and of t. It may hold no gradient and no x.
        v: The test function or a component of it, of the same shape as u. Give v itself, not its derivative.
        order: $\lambda$, with $1 < \lambda < 2$.
        kernel: "full", or "truncated" to stop $\xi$ at half a period, which needs a uniform periodic mesh.

    Returns:
        A form, to be added to the others. Only a `WeakForm` can assemble it; for a matrix, use `operators.fowler`.

    Raises:
        InputError: An argument is out of range, or u or v is not of the kind above.
    """
    return applied(_domain(v), FowlerOperator(order, kernel), u, v)


def integral(expression: Expr) -> Expr:
    r"""The integral $\int_\Omega g \, dx$ over the domain, as a number that a form or a coefficient can use.

    Newton's method treats it as one more unknown, so the Jacobian is exact and yet stays sparse.

    Args:
        expression: The integrand $g$, such as `u**2`. It is a scalar, without the test function and without `dx`.

    Returns:
        A scalar UFL expression, whose value follows u and t during the solve.

    Raises:
        InputError: The expression is not a scalar on the mesh, or holds the test function or a convolution.
    """
    domain = _domain(expression)
    if expression.ufl_shape or ufl.algorithms.extract_arguments(expression):
        raise InputError("terms.integral takes a scalar expression without v, such as u**2")
    if ufl.algorithms.extract_type(expression, Unplaced):
        raise InputError(f"terms.integral {NESTED}")
    return Integral(domain, expression)


def convolution(k: str | Callable[..., Any], f: Expr) -> Expr:
    r"""The convolution $\int_\Omega k(x - y) \, f(y) \, dy$, as a function that a form or a coefficient can use.

    Along a periodic axis, the offset $x - y$ is that of the nearest image. Newton's method gets the exact derivative,
    and no dense matrix is made.

    Args:
        k: A formula in the offset x, y, z and its length r; or a function of a numpy array of offsets, whose
            components are `x[0]`, `x[1]` and `x[2]`. It may be odd, may jump, and may have an integrable pole.
        f: A scalar in u, u_t, x and t, such as `u[0]**2`, without the test function and without `dx`. A number must be
            a `fem.Constant`.

    Returns:
        A scalar UFL expression, whose values follow u and t during the solve. For a matrix, use
        `operators.convolution`.

    Raises:
        InputError: f is not a scalar on the mesh, or holds the test function or another convolution. The solve refuses
            an integral in f, and a kernel that is not finite or not integrable.
    """
    domain = _domain(f)
    if isinstance(f, ufl.classes.Condition):
        f = ufl.conditional(f, 1.0, 0.0)
    if f.ufl_shape or ufl.algorithms.extract_arguments(f):
        raise InputError("terms.convolution takes a kernel and a scalar expression without v, such as u or u[0]**2")
    if ufl.algorithms.extract_type(f, Unplaced):
        raise InputError(f"terms.convolution {NESTED}")
    return Unplaced.of(domain, k, f)


def region(on: Expr | Mesh, name: str | int) -> Expr:
    """The function that is 1 in the cells of a region and else 0, as `region(name)` is in a formula.

    Args:
        on: The mesh, or any UFL expression on it, such as u, v or x.
        name: The name or number of a mesh file's group of cells, or a name from `meshes.name_region`.

    Returns:
        A scalar UFL expression, for a form or a coefficient. It follows the mesh as that is refined.

    Raises:
        InputError: The mesh has no such region.
    """
    if not isinstance(on, Mesh):
        domain = _domain(on)
        on = next((mesh for mesh in REGIONS if mesh.ufl_domain() == domain), None)
    return Region("terms.region", on, str(name))


def _domain(expression: Expr) -> ufl.Mesh:
    domains = ufl.domain.extract_domains(expression) if isinstance(expression, Expr) else ()
    if not domains:
        raise InputError("a nonlocal term needs a UFL expression on the mesh, such as u, and without dx")
    return domains[0]
