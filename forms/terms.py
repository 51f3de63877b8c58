"""The local terms of the equations, each tested with v."""

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .coefficients import expanded


def cells_measure(V: fem.FunctionSpace, degree: int | None = None) -> ufl.Measure:
    """Integration over the mesh; by default two degrees beyond what the mass matrix needs."""
    if degree is None:
        degree = 2 * V.ufl_element().degree + 2
    return ufl.Measure("dx", domain=V.mesh, metadata={"quadrature_degree": degree})


def mass(V: fem.FunctionSpace) -> ufl.Form:
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def convection(flux: Expr, v: Expr, dx: ufl.Measure, open_sides: list[ufl.Measure]) -> ufl.Form:
    """div F, by parts: it then conserves mass, even where F jumps. On sides with a flux condition F passes freely."""
    outward = ufl.dot(flux, ufl.FacetNormal(dx.ufl_domain()))
    return sum((outward * v * ds for ds in open_sides), -ufl.dot(flux, ufl.grad(v)) * dx)


def pseudoparabolic_flux(a: Expr, b: Expr, w: Expr, rate: Expr) -> Expr:
    """a ∇u + b ∇u_t."""
    return a * ufl.grad(w) + b * ufl.grad(rate)


def off_zero(value: Expr, nudge: Expr) -> Expr:
    """`value`, moved where it is exactly zero: there a slope such as that of r |r|^½ evaluates to 0 × ∞."""
    return value + ufl.conditional(ufl.eq(value, 0), nudge, 0)


def nudged[T: (Expr, ufl.Form)](source: T, u: Expr, nudge: Expr) -> T:
    """The source with u `off_zero`, to be differentiated. Its gradient stays."""
    return source if u.ufl_shape else ufl.replace(source, {ufl.grad(u): ufl.grad(u), u: off_zero(u, nudge)})


def without(expression: Expr, variable: ufl.classes.Variable, mesh: Mesh) -> Expr:
    """The expression with a variable's content in its place."""
    return ufl.replace(expanded(expression, mesh), {variable: variable.ufl_operands[0]})
