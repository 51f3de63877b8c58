"""The fractional operators as users call them."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError
from nonlocalx.core.lifetime import petsc_comm
from nonlocalx.meshes.periodic import is_periodic

from .family import Family
from .fractional import TOLERANCE, fractional_cells, power_matrix
from .part import boundary_mask


def fractional_laplacian(
    V: fem.FunctionSpace,
    s: float | None = None,
    *,
    definition: str = "integral",
    kernel: str | Callable[..., Any] | None = None,
    horizon: float | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    skew: float = 0,
    tolerance: float = TOLERANCE,
    dense: bool | None = None,
) -> PETSc.Mat:
    r"""The stiffness matrix of the fractional Laplacian $(-\Delta)^s$, or of an operator with another kernel.

    By the integral definition, functions vanish outside the mesh, and the matrix has the entries
    $a(\varphi_j, \varphi_i)$ of

    $$
    a(u, v) = \frac12 \iint_{R^d \times R^d} (u(x) - u(y)) (v(x) - v(y)) \gamma(|x - y|) \, dy \, dx.
    $$

    Given `s`, the kernel is the power for which the operator has the symbol $|\xi|^{2s}$:

    $$
    \gamma(r) = \frac{c}{r^{d + 2s}}, \qquad c = \frac{s 4^s \Gamma(d/2 + s)}{\pi^{d/2} \Gamma(1 - s)}.
    $$

    By the spectral definition the matrix is $M (M^{-1} K)^s$, with the mass matrix $M$ and the Laplacian's stiffness
    matrix $K$. On a space that is periodic in all directions the two definitions agree; if it is so in only some,
    it takes only the spectral one. By the regional definition, both $x$ and $y$ in $a(u, v)$ lie in the mesh.

    The integral power is applied by FFT on a uniform interval or periodic grid. Elsewhere it is dense when small, and
    otherwise an H² matrix with $O(N)$ entries.

    Args:
        V: A scalar Lagrange space. The integral and regional definitions take P1 on simplices, and in 3D only the
            plain integral one. The spectral definition and a `meshes.periodic_space` take any cells, and degrees up
            to 6; with `kernel` or `horizon`, a periodic grid must be uniform.
        s: The order, between 0 and 1. Give either this or `kernel`.
        definition: "integral", "spectral" or "regional".
        kernel: $\gamma$, as a formula in r or a function of an array of distances. A symmetric kernel between two
            points is a formula in x, y, x2, y2 and r, or a function of the arrays x, x2 and optionally r.
        horizon: The distance beyond which $\gamma$ is zero.
        bcs: For the spectral and the regional definition, the homogeneous Dirichlet conditions; by default on the whole
            boundary. Only their unknowns are read, not their values. The rest of the boundary has a zero flux.
        skew: In 1D, a $\beta$ from −1 to 1. The power kernel is multiplied by $1 + \beta \, \mathrm{sign}(y - x)$.
        tolerance: About the relative error, in the energy norm, that compression may cause in a solution. In 3D
            the error is 10 to 50 times this. For the spectral definition, the relative error of each eigenvalue.
        dense: True asks for a dense matrix whatever the size, and False rules it out. This is for the integral
            power alone, without a horizon and not periodic; the other operators refuse True.

    Returns:
        A matrix in the numbering and the parallel layout of `V`, whose rows and columns of Dirichlet unknowns are those
        of the identity. Unless it is dense it is a shell, which offers products and its diagonal; that is an estimate
        for the spectral, regional, skewed and two-point operators. Without `skew` it is symmetric. It is positive
        definite, except that the constants are its null space if there is no Dirichlet unknown.

    Raises:
        InputError: If the arguments contradict each other, the kernel defines no operator, or the space or the mesh is
            not supported.
    """
    family = Family.checked(s, definition=definition, kernel=kernel, horizon=horizon, skew=skew, tolerance=tolerance)
    is_plain = family.is_power and family.is_classical and family.definition == "integral"
    if family.s and is_plain and not is_periodic(V) and bcs is None:
        return power_matrix(V, family.s, family.tolerance, dense)
    if dense:
        raise InputError("this operator has no dense form; leave out dense=True")
    return family.on(V, _dirichlet_mask(V, family, bcs)).mat


class FractionalPreconditioner:
    r"""A preconditioner for `fractional_laplacian`, or for that plus a multiple of the mass matrix.

    It is symmetric and positive definite, and approximates $(A + \mu M)^{-1}$. Here $A$ is `fractional_laplacian` with
    the same arguments, $M$ is the mass matrix, and $\mu$ is `shift`. If $A$ has the symbol $\sigma(|\xi|^2)$, it is
    spectrally equivalent to $M \sigma(M^{-1} K)$, with the Laplacian's stiffness matrix $K$. The preconditioner is a
    short sum

    $$
    \sum_j w_j (K + t_j M)^{-1}, \qquad \sum_j \frac{w_j}{\lambda + t_j} \approx \frac{1}{\sigma(\lambda) + \mu}.
    $$

    Only the weights depend on $\mu$, so `shift` may change between solves without a new factorisation. A fast
    transform replaces the sum for the integral definition on a uniform interval, and on a uniform periodic grid.

    Args:
        V: The space, as for `fractional_laplacian`.
        s: The order, between 0 and 1. Give either this or `kernel`.
        definition: "integral", "spectral" or "regional".
        kernel: The kernel, as for `fractional_laplacian`.
        horizon: The distance beyond which the kernel is zero.
        bcs: The homogeneous Dirichlet conditions, as for `fractional_laplacian`.
        skew: In 1D, the skewness. With it the preconditioner is not symmetric, and goes with GMRES.
        shift: $\mu$, which is at least 0.

    Raises:
        InputError: If `shift` is negative, the arguments contradict each other, or the space is not supported.

    Examples:
        >>> ksp.setOperators(fractional_laplacian(V, 0.75))
        >>> FractionalPreconditioner(V, 0.75).attach(ksp)
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        s: float | None = None,
        *,
        definition: str = "integral",
        kernel: str | Callable[..., Any] | None = None,
        horizon: float | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        skew: float = 0,
        shift: float = 0.0,
    ) -> None:
        family = Family.checked(s, definition=definition, kernel=kernel, horizon=horizon, skew=skew)
        self._inverse = family.inverse_on(V, _dirichlet_mask(V, family, bcs))
        self.shift = shift
        self.mat = self._inverse.mat
        """The approximate inverse as a matrix."""

    @property
    def shift(self) -> float:
        """The multiple of the mass matrix."""
        return self._inverse.shift

    @shift.setter
    def shift(self, value: float) -> None:
        self._inverse.shift = checks.number("shift", value, least=0)

    def attach(self, ksp: PETSc.KSP) -> None:
        """Become the preconditioner of a Krylov solver.

        Args:
            ksp: The solver. It follows later changes of `shift`.
        """
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(SimpleNamespace(apply=self.mat.getPythonContext().mult))


def exterior_load(
    V: fem.FunctionSpace,
    exterior: Callable[[np.ndarray], np.ndarray],
    s: float | None = None,
    *,
    kernel: str | Callable[..., Any] | None = None,
    horizon: float | None = None,
    tolerance: float = TOLERANCE,
) -> PETSc.Vec:
    r"""The load that exterior data add to the right-hand side of `fractional_laplacian` with the same arguments.

    The nonlocal Dirichlet problem asks for $u = g$ everywhere outside the domain. Let $G$ be $g$ there, and inside the
    P1 function that is $g$ at the nodes of the boundary and 0 at all others. With the operator's bilinear form $a$,
    the load is

    $$
    b_i = -a(G, \varphi_i)
    $$

    at the inner nodes, and $b_i = g(x_i)$ at those of the boundary. So $A u = f + b$ gives the solution with its
    boundary values, provided that the other loads $f$ are zero in the rows of the boundary.

    Args:
        V: P1 on intervals or triangles, and not periodic.
        exterior: $g$, as a function of the coordinates x[0], x[1], …, as in DOLFINx's `interpolate`.
        s: The order, between 0 and 1. Give either this or `kernel`.
        kernel: The kernel, as a formula in r or a function of an array of distances.
        horizon: The distance beyond which the kernel is zero, and the data are not used.
        tolerance: As for `fractional_laplacian`.

    Returns:
        The vector $b$, in the numbering and the parallel layout of `V`, without ghosts.

    Raises:
        InputError: If the space is not supported, or the data are not finite, grow too fast for the kernel, or vary too
            sharply to be resolved.
    """
    from .exterior.load import Exterior

    family = Family.checked(s, kernel=kernel, horizon=horizon, exterior=0, tolerance=tolerance)
    cells = fractional_cells(V).whole()
    family.symbol_on(V)  # refuses a kernel that defines no operator
    if not callable(exterior):
        raise InputError("exterior_load takes a function of the coordinates, such as lambda x: 2 + x[0]")

    def data(points: np.ndarray, t: float) -> np.ndarray:
        return exterior(np.pad(points, ((0, 0), (0, 3 - cells.dim))).T) + np.zeros(len(points))

    values = -Exterior(V, family.integral, data, [0.0]).load(0.0)
    fixed = cells.fixed[cells.own]
    values[fixed] = data(V.tabulate_dof_coordinates()[: len(fixed), : cells.dim][fixed], 0.0)
    return PETSc.Vec().createWithArray(values, comm=petsc_comm(V.mesh.comm))


def _dirichlet_mask(V: fem.FunctionSpace, family: Family, bcs: Sequence[fem.DirichletBC] | None) -> np.ndarray:
    """Which of the owned unknowns have a Dirichlet condition, if the definition leaves a choice."""
    if bcs is not None and not family.takes_fluxes:
        raise InputError('bcs belong to definition="spectral" or "regional"; the integral operator has u = 0 all round')
    if V.value_shape:
        raise InputError("the fractional Laplacian does not support a vector-valued or mixed space; give a scalar one")
    if bcs is None and family.takes_fluxes:
        return boundary_mask(V)
    marks = la.vector(V.dofmap.index_map)
    for each in bcs or ():
        marks.array[each.dof_indices()[0]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return marks.array[: V.dofmap.index_map.size_local] > 0
