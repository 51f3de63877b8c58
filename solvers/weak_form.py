"""An equation of the user's own, as a weak form."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import anywhere
from nonlocalx.forms.callables import called
from nonlocalx.forms.coefficients import placed
from nonlocalx.forms.foreign import on_mesh, with_own_tags
from nonlocalx.forms.internals import integrating_over
from nonlocalx.meshes.periodic import is_channel, is_periodic, joined_facets
from nonlocalx.meshes.tags import carried

from .equation import Equation
from .model import BOUNDS
from .problem import Problem
from .terms.base import Term
from .terms.mass import Mass


@dataclass(kw_only=True)
class WeakForm(Equation):
    r"""An equation of your own: find $u$ with `form(u, u_t, v, t)` $= (\text{source}, v)$ for all $v$.

    Without a time, `u_t` is 0. A list for `initial` makes u and v vectors; `source` and `exact` are then lists too, and
    `boundary` is one table for all unknowns, whose entries may be lists, or a list of tables. The other keys are those
    of `Model`.

    Attributes:
        form: A function that builds UFL, and may add the terms of `nonlocalx.terms`.

    Example:
        >>> def fisher(u, u_t, v, t):
        ...     return (u_t - u * (1 - u)) * v * ufl.dx + 0.1 * nx.terms.fractional_laplacian(u, v, s=0.6)
        >>> equation = WeakForm(fisher, initial="0.3*(1 - x^2)")
    """

    name = "weak-form"
    scheme = "sdirk2"
    has_steady_state = True
    takes_lists = True
    advice = "check that the form is well-posed, and regularise powers and roots of what may be zero or negative"

    form: Callable[[Expr, Expr, Expr, Expr], ufl.Form] = field(kw_only=False)

    def __post_init__(self) -> None:
        for key in ("initial", "source", "exact", *BOUNDS):
            if isinstance(value := getattr(self, key), Expr) and len(value.ufl_shape) == 1:
                setattr(self, key, list(value))
        super().__post_init__()
        if not callable(self.form) or isinstance(self.form, ufl.Form | Expr):
            raise InputError("WeakForm takes a function of u, u_t, v and t that returns the form")
        if self.shape and (self.reaction is not None or self.convection is not None):
            raise InputError("with several unknowns, write the reaction and the convection into the form")

    def terms(self, problem: Problem) -> list[Term]:
        mesh = problem.mesh
        rate = problem.rate if problem.end or problem.is_on_branch else fem.Constant(mesh, np.zeros(self.shape))
        with integrating_over(mesh):
            form = called("WeakForm", self.form, problem.w, rate, problem.v, problem.t)
        if not isinstance(form, ufl.Form) or form.arguments() != (problem.v,):
            raise InputError("WeakForm: the function must return a form that is linear in v, such as u_t * v * ufl.dx")
        form = placed("WeakForm", form, problem.scalar_space)
        integrals = [_on_our_mesh(each, problem) for each in form.integrals()]
        terms = problem.terms_of(ufl.Form(with_own_tags("WeakForm", integrals, mesh)))
        # A steady problem gets a u_t, by which a stable solution can be sought if Newton's method fails.
        has_rate = problem.end or any(
            problem.rate in extract_type(each, fem.Function) for term in terms for each in term.sources
        )
        return terms if has_rate else [Mass(problem.unknown), *terms]


def _on_our_mesh(integral: ufl.Integral, problem: Problem) -> ufl.Integral:
    """With functions from other meshes interpolated, and `ds` on the true boundary, however the mesh is shared."""
    mesh, kind = problem.mesh, integral.integral_type()
    tags, number = integral.subdomain_data(), integral.subdomain_id()
    integrand = on_mesh("WeakForm", integral.integrand(), mesh, degree=problem.V.ufl_element().degree)
    if tags is None and number != "everywhere":
        raise InputError("WeakForm: a measure has a number but no tags; make it with subdomain_data=...")
    if kind == "exterior_facet" and is_channel(problem.scalar_space):
        if number == "everywhere":
            tags = None
        else:
            _require_open(tags, number, problem.scalar_space)
    elif kind != "cell" and is_periodic(problem.scalar_space):
        raise InputError("WeakForm: a periodic domain takes no terms with dS, and ds only on open sides; remove them")
    ghosts = mesh.topology.index_map(mesh.topology.dim).num_ghosts
    if kind == "interior_facet" and mesh.comm.size > 1 and not anywhere(mesh.comm, ghosts > 0):
        raise InputError(
            "WeakForm: under mpirun, dS needs a mesh made by DOLFINx with GhostMode.shared_facet, and no refinement"
        )
    if kind == "exterior_facet" and tags is None:
        tags, number = problem.boundaries[0].markers, problem.boundaries[0].tags
    return ufl.Integral(integrand, kind, mesh.ufl_domain(), number, integral.metadata(), tags)


def _require_open(tags: Any, numbers: int | tuple[int, ...], V: fem.FunctionSpace) -> None:
    """Refuse a tagged `ds` that reaches a side which V joins."""
    if not isinstance(tags, MeshTags):
        raise InputError("WeakForm: on a periodic domain, ds takes meshtags, and no list of entities")
    tags = carried("WeakForm", tags, V.mesh)
    if anywhere(V.mesh.comm, np.isin(tags.indices[np.isin(tags.values, numbers)], joined_facets(V)).any()):
        raise InputError("WeakForm: a term with ds lies on a side that is joined; tag only the open sides")
