"""The local terms of the equations, each tested with v."""

import ufl
from dolfinx import fem
from ufl.core.expr import Expr


def cells_measure(V: fem.FunctionSpace, degree: int | None = None) -> ufl.Measure:
    """Integration over the mesh; by default two degrees beyond what the mass matrix needs."""
    if degree is None:
        degree = 2 * V.ufl_element().degree + 2
    return ufl.Measure("dx", domain=V.mesh, metadata={"quadrature_degree": degree})


def mass(V: fem.FunctionSpace) -> ufl.Form:
    return ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx


def burgers(w: Expr, rate: Expr, viscosity: Expr, v: Expr) -> Expr:
    """u_t + u u_x − ε u_xx: Fowler's equation without its nonlocal term."""
    return (rate + w * w.dx(0)) * v + viscosity * w.dx(0) * v.dx(0)


def pseudoparabolic_flux(a: Expr, b: Expr, w: Expr, rate: Expr) -> Expr:
    """a ∇u + b ∇u_t."""
    return a * ufl.grad(w) + b * ufl.grad(rate)


def off_zero(value: Expr, nudge: Expr) -> Expr:
    """`value`, moved where it is exactly zero: there a slope such as that of r |r|^½ evaluates to 0 × ∞."""
    return value + ufl.conditional(ufl.eq(value, 0), nudge, 0)
