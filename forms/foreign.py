"""UFL expressions that were built on other meshes, brought onto the problem's own."""

from dataclasses import replace

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from nonlocalx.core.checks import place
from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import anywhere, least_at, notice
from nonlocalx.meshes.field import Field

_GAP = 0.02
"""How far two polygons for the same curve may lie apart, as a part of the domain's extent."""
_ROUNDING = 1e-5
"""A point that is outside by less than this part of a cell is inside."""


def on_mesh(key: str, expression: Expr, mesh: Mesh, *, degree: int = 1) -> Expr:
    """The expression on this mesh. Continuous functions from others are interpolated with at least this degree."""
    moved = {
        terminal: _moved(key, terminal, mesh, degree)
        for terminal in traverse_unique_terminals(expression)
        if any(domain != mesh.ufl_domain() for domain in terminal.ufl_domains())
    }
    return ufl.replace(expression, moved) if moved else expression


def _moved(key: str, terminal: Expr, mesh: Mesh, degree: int) -> Expr:
    if isinstance(terminal, fem.Constant):
        constant = fem.Constant(mesh, terminal.value)
        constant._cpp_object = terminal._cpp_object  # so that it follows the caller's changes
        return constant
    domain, dim = terminal.ufl_domains()[0], mesh.geometry.dim
    if (domain.topological_dimension, domain.geometric_dimension) != (dim, dim):
        raise InputError(
            f"{key} is given on a {domain.topological_dimension}D mesh in {domain.geometric_dimension}D space, "
            f"and the domain is {dim}D; give it on a mesh of the domain"
        )
    if isinstance(terminal, ufl.SpatialCoordinate | ufl.FacetNormal):
        return type(terminal)(mesh)
    if isinstance(terminal, fem.Function):
        element = terminal.ufl_element()
        if not (element.is_mixed or element.is_quadrature):
            return _interpolated(key, terminal, mesh, degree)
    raise InputError(
        f"{key} holds a {type(terminal).__name__} of another mesh that cannot be carried over; "
        "interpolate it into a Lagrange space on that mesh first"
    )


def _interpolated(key: str, u: fem.Function, mesh: Mesh, degree: int) -> fem.Function:
    own_degree, is_broken = u.ufl_element().embedded_superdegree, u.ufl_element() not in ufl.H1

    def lagrange(on: Mesh, degree: int, shape: tuple[int, ...] = ()) -> fem.Function:
        variant, dtype = basix.LagrangeVariant.equispaced, on.geometry.x.dtype
        element = basix.ufl.element(
            "Lagrange", on.basix_cell(), degree, variant, discontinuous=is_broken, shape=shape or None, dtype=dtype
        )
        return fem.Function(fem.functionspace(on, element), dtype=dtype)

    # A field is a scalar of Lagrange's on a space that is not periodic, and its nodes also give the cells' shape.
    source = u.function_space.mesh
    nodal_degree = max(own_degree, source.ufl_domain().ufl_coordinate_element().embedded_superdegree)
    nodal, component = lagrange(source, nodal_degree, u.ufl_shape), lagrange(source, nodal_degree)
    nodal.interpolate(u)
    nodal.x.scatter_forward()

    result = lagrange(mesh, own_degree if is_broken else max(own_degree, degree), u.ufl_shape)
    points = result.function_space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    count = int(np.prod(u.ufl_shape))
    for index in range(count):
        component.x.array[:] = nodal.x.array[index::count]
        field = Field.gathered(component)
        result.x.array[index::count], outside = field.sample(points)
    if anywhere(mesh.comm, (outside > _ROUNDING).any()):
        _require_near(key, field, points[outside > _ROUNDING], mesh)
    result.x.scatter_forward()
    return result


def _require_near(key: str, field: Field, points: np.ndarray, mesh: Mesh) -> None:
    """Refuse points outside a field's mesh, unless a curved boundary can account for them."""
    nearest = np.column_stack([replace(field, values={"u": axis}).sample(points)[0] for axis in field.points.T])
    gaps = (abs(points - nearest) / np.ptp(field.points, axis=0)).max(axis=1)
    least, point = least_at(mesh.comm, -gaps, points)
    if field.dim == 1 or -least > _GAP:
        raise InputError(
            f"{key} is given on a mesh that does not cover the domain at {place(point)}; give it on the whole domain"
        )
    notice(mesh.comm, f"{key} is given on a mesh that ends just short of {place(point)}; its nearest values are used")
