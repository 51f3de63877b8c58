"""An equation of the user's own, as a weak form."""

from collections.abc import Callable
from dataclasses import dataclass, field

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.forms.callables import called
from nonlocalx.forms.foreign import on_mesh
from nonlocalx.forms.placeholders import Placeholder, split
from nonlocalx.meshes.periodic import is_periodic

from .equation import Equation
from .implicit import Implicit
from .local_term import Inertia
from .term import Term


@dataclass(kw_only=True)
class WeakForm(Equation):
    """form(u, u_t, v, t) = ∫ source·v, where `form` builds UFL and may add the terms of `nonlocalx.terms`.

    Without a time, u_t is 0. A list for `initial` makes u and v vectors; `source` and `exact` are then lists too, and
    `boundary` is one table for all unknowns, whose entries may be lists, or a list of tables.

    >>> def fisher(u, u_t, v, t):
    ...     return (u_t - u * (1 - u)) * v * ufl.dx + 0.1 * nx.terms.fractional_laplacian(u, v, s=0.6)
    >>> equation = WeakForm(fisher, initial="0.3*(1 - x^2)")
    """

    name = "weak-form"
    scheme = "sdirk2"
    has_steady_state = True
    takes_lists = True

    form: Callable[[Expr, Expr, Expr, Expr], ufl.Form] = field(kw_only=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.form) or isinstance(self.form, ufl.Form | Expr):
            raise InputError("WeakForm takes a function of u, u_t, v and t that returns the form")
        if self.shape and (self.reaction is not None or self.convection is not None):
            raise InputError("with several unknowns, write the reaction and the convection into the form")

    def discretise(self, V: fem.FunctionSpace) -> "DiscreteWeakForm":
        return DiscreteWeakForm(self, V)


class DiscreteWeakForm(Implicit[WeakForm]):
    advice = "check that the form is well-posed and finite at the start"
    may_grow = True

    def prepare(self, end: float) -> None:
        self.end = end
        rate = self.rate if end else fem.Constant(self.mesh, (self.w.ufl_shape and [0.0] * len(self.w)) or 0.0)
        form = called("WeakForm", self.equation.form, self.w, rate, self.v, self.t, least=4)
        if not isinstance(form, ufl.Form) or form.arguments() != (self.v,):
            raise InputError("WeakForm: the function must return a form that is linear in v, such as u_t * v * ufl.dx")
        self.set_form(form := ufl.Form([self._on_our_mesh(each) for each in form.integrals()]))
        for applied in split(form)[1]:
            columns = [k for k, u in enumerate(self.components(self.w)) if self._holds(applied.operand, k)]
            for k in {applied.row, *columns}:
                self.boundaries[k].require_fit_for(applied.operator)
        super().prepare(end)

    def _holds(self, operand: Expr, k: int) -> bool:
        unit = ufl.as_vector([float(j == k) for j in range(len(self.w))]) if self.w.ufl_shape else ufl.as_ufl(1.0)
        return not isinstance(self.unknown.derivative(operand, unit), classes.Zero)

    def _on_our_mesh(self, integral: ufl.Integral) -> ufl.Integral:
        """With functions from other meshes interpolated, and `ds` on the true boundary, however the mesh is shared."""
        integrand = integral.integrand()
        if not extract_type(integrand, Placeholder):
            integrand = on_mesh("WeakForm", integrand, self.mesh, degree=self.V.ufl_element().degree)
        integral = integral.reconstruct(integrand=integrand)
        if integral.integral_type() != "exterior_facet" or integral.subdomain_data() is not None:
            return integral
        if is_periodic(self.scalar_space):
            raise InputError("WeakForm: a periodic domain has no boundary; remove the terms with ds")
        if integral.subdomain_id() != "everywhere":
            raise InputError(
                "WeakForm: ds has a number but no tags; make it with ufl.Measure('ds', subdomain_data=...)"
            )
        boundary = self.boundaries[0]
        return integral.reconstruct(subdomain_data=boundary.markers, subdomain_id=boundary.tags)

    def own_terms(self) -> list[Term]:
        """A steady problem gets a u_t, by which a stable solution can be sought if Newton's method fails."""
        return [] if self.end else [Inertia(self.unknown)]

    def flux(self, exact: Expr, rate: Expr) -> Expr:
        raise InputError(
            'boundary: a WeakForm does not say what its flux is, so flux = "exact" and source = "manufactured" go '
            "only together"
        )
