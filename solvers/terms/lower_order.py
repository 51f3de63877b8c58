"""The terms that any equation may have besides its own: a reaction, convection and Robin conditions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.forms.coefficients import in_state
from nonlocalx.forms.convolutions import convolutions_in
from nonlocalx.forms.terms import without
from nonlocalx.solvers.unknown import Unknown

from .exact import Exact, Vector
from .local import LocalTerm
from .singularities import Singularities


class Reaction(LocalTerm):
    """−(f(u, x, t), v). A jump in f is spread over one cell, and its poles and roots are watched."""

    is_monotone = may_grow = True

    def __init__(
        self, unknown: Unknown, given: Any, singularities: Singularities, at: Callable[[Expr], Expr] = lambda u: u
    ) -> None:
        """`at` gives the value at which f is taken, outside its convolutions."""
        V, u = unknown.V, ufl.variable(at(unknown.w))
        f = in_state("model.reaction", given, V, unknown.t, u)
        for each in convolutions_in([f]):
            each.operand = ufl.replace(each.operand, {u: unknown.w})
        singularities.watch_poles(f)
        self.f = without(singularities.continued(f, u, at(unknown.frozen)), u, V.mesh)
        super().__init__(unknown, -unknown.strength * self.f * unknown.v * unknown.dx)


class Convection(LocalTerm):
    """(div F(u, x, t), v), by parts, so that it conserves mass even where F jumps. F leaves through `open_sides`."""

    def __init__(self, unknown: Unknown, given: Any, open_sides: list[ufl.Measure]) -> None:
        mesh, v = unknown.V.mesh, unknown.v
        F = unknown.strength * in_state("model.convection", given, unknown.V, unknown.t, unknown.w, is_vector=True)
        if F.ufl_shape != (dim := mesh.geometry.dim,):
            example = '"u^2/2"' if dim == 1 else str(["u", *["0"] * (dim - 1)]).replace("'", '"')
            raise InputError(f"model.convection needs one component for each of the {dim} directions, as in {example}")
        self.outflow = ufl.dot(F, ufl.FacetNormal(mesh))
        outflow = [self.outflow * v * ds for ds in open_sides]
        super().__init__(unknown, sum(outflow, -ufl.dot(F, ufl.grad(v)) * unknown.dx))


class Robin(LocalTerm):
    """The boundary fluxes that depend on u."""

    is_monotone = may_grow = True

    def manufactured(self, exact: Exact) -> Vector:
        """They are conditions for the exact solution to meet, and no part of its source."""
        return lambda: np.zeros(len(self.unknown.fixed))
