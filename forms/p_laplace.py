"""The p-Laplacian: its flux, and the two linearisations that Newton's method uses."""

from collections.abc import Callable
from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .assembly import assign
from .compiler import compiled_expression
from .loads import load, stiffness
from .terms import cells_measure


def p_flux(gradient: Expr, p: Expr, epsilon: Expr | float = 1e-140) -> Expr:
    """|g|^(p−2) g, with |g|² + ε² in place of |g|²."""
    return _weight(ufl.dot(gradient, gradient) + epsilon * epsilon, p) * gradient


def _weight(square: Expr, p: Expr) -> Expr:
    """|g|^(p−2) from |g|². C's pow takes a third of an assembly, and the commonest p need only roots."""
    weight, length = square ** (p / 2 - 1), ufl.sqrt(square)
    for common, value in ((1.5, 1 / ufl.sqrt(length)), (3, length), (4, square)):
        weight = ufl.conditional(ufl.eq(p, common), value, weight)
    return weight


class PLaplaceForms:
    """G(w)_i = ∫ p_flux(∇w)·∇φ_i and its Jacobians, for the values that `w`, `p` and `epsilon` hold."""

    def __init__(
        self,
        w: fem.Function,
        law: Callable[[Expr], tuple[Expr, Expr]] | None = None,
        *,
        least_cell: float | None = None,
    ) -> None:
        """`law` makes of the constant `p` an exponent and a factor that vary in space.

        In cells smaller than `least_cell`, ε grows so that ε times their size stays the same.
        """
        self.w, self._V = w, (V := w.function_space)
        mesh = V.mesh
        self.p, self.epsilon, self.is_exact = (fem.Constant(mesh, 0.0) for _ in range(3))
        is_flat = V.ufl_element().degree == 1 and mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        self._degree = 1 if is_flat else 2 * V.ufl_element().degree
        self._dx = cells_measure(V, self._degree)

        g = ufl.grad(self.w)
        self.smoothing = self.epsilon
        if least_cell is not None:
            self.smoothing *= ufl.max_value(1, fem.Constant(mesh, least_cell) / ufl.MinCellEdgeLength(mesh))
        self.factor: Expr | float
        self.exponent, self.factor = law(self.p) if law else (self.p, 1)
        self.flux = flux = self.factor * p_flux(g, self.exponent, self.smoothing)
        self.form = ufl.dot(flux, ufl.grad(ufl.TestFunction(V))) * self._dx
        self.diffusion = load(flux, V, self._dx)
        self.points = basix.make_quadrature(mesh.basix_cell(), self._degree)[0]
        square = ufl.dot(g, g) + self.smoothing * self.smoothing
        tangent = ufl.Identity(len(g)) + (self.exponent - 2) * ufl.outer(g, g / square)  # UFL's has two powers
        self.jacobian = stiffness(self.factor * _weight(square, self.exponent) * tangent, V, self._dx)

    @cached_property
    def dual(self) -> "DualFlux":
        return DualFlux(self)


class DualFlux:
    """The flux σ as an unknown of its own, for p < 2.

    Newton's method overshoots on σ = |g|^(p−2) g, and does well on |g|^(2−p) σ = g (Chan, Golub and Mulet, "A
    nonlinear primal-dual method for total variation-based image restoration"). Eliminating σ leaves the same
    residual, and a Jacobian that tends to the exact one.
    """

    def __init__(self, forms: PLaplaceForms) -> None:
        V, self._forms = forms._V, forms
        element = basix.ufl.quadrature_element(V.mesh.basix_cell(), (V.mesh.geometry.dim,), degree=forms._degree)
        self.sigma = fem.Function(fem.functionspace(V.mesh, element))
        self.origin, self.step = fem.Function(V), fem.Function(V)
        self.jacobian = stiffness(forms.factor * self._tangent(ufl.grad(forms.w), is_exact=False), V, forms._dx)

        g = ufl.grad(self.origin)
        tangent = ufl.conditional(forms.is_exact > 0, self._tangent(g, is_exact=True), self._tangent(g, is_exact=False))
        linearised = p_flux(g, forms.exponent, forms.smoothing) + tangent * ufl.grad(self.step)
        self._next = compiled_expression(linearised, V.mesh, self.sigma.function_space.element.interpolation_points)

    def _tangent(self, g: Expr, is_exact: bool) -> Expr:
        p, epsilon = self._forms.exponent, self._forms.smoothing
        length = ufl.sqrt(square := ufl.dot(g, g) + epsilon * epsilon)
        weight, n = _weight(square, p), g / length
        m = n if is_exact else self.sigma / ufl.max_value(weight * length, ufl.sqrt(ufl.dot(self.sigma, self.sigma)))
        if p is not self._forms.p and not is_exact:
            m = ufl.conditional(p < 2, m, n)
        return weight * (ufl.Identity(len(g)) - (2 - p) * ufl.sym(ufl.outer(m, n)))

    def update(self, origin: np.ndarray, step: np.ndarray) -> None:
        """Let σ be the flux that the linearisation at `origin` predicted after `step`."""
        assign(self.origin, origin)
        assign(self.step, step)
        mesh, cell_dofs = self.sigma.function_space.mesh, self.sigma.function_space.dofmap.list
        values = self._next.eval(mesh, np.arange(len(cell_dofs), dtype=np.int32))
        self.sigma.x.array.reshape(-1, mesh.geometry.dim)[cell_dofs] = values
