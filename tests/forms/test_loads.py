"""The vectorised loads, against FFCx's assembly of the same integrals."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from nonlocalx.core.formula import Formula
from nonlocalx.forms import loads
from nonlocalx.forms.assembly import SparseMatrix
from nonlocalx.forms.coefficients import in_space
from nonlocalx.forms.terms import cells_measure, mass


def space(dim, degree=1):
    make = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    domain = make(MPI.COMM_WORLD, *[(70, 7, 3)[dim - 1]] * dim)
    x = domain.geometry.x[:, :dim]
    x += 0.1 * np.sin(3 * x[:, ::-1])
    return fem.functionspace(domain, ("Lagrange", degree))


def both(f, V, density):
    return loads._vectorised(f, V, cells_measure(V), density), loads._as_forms(f, V, cells_measure(V), density)


def assert_same(ours, theirs):
    (vector, integral), (expected, value) = ours(), theirs()
    np.testing.assert_allclose(vector, expected, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(integral, value, rtol=1e-12)


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 1), (2, 3), (3, 1)])
def test_sources_and_fluxes_follow_the_clock(dim, degree):
    V = space(dim, degree)
    x, t = ufl.SpatialCoordinate(V.mesh), ufl.variable(clock := fem.Constant(V.mesh, 0.0))
    u = ufl.sin(3 * x[0] - t) * ufl.exp(-ufl.inner(x, x) * t)
    for f in (ufl.diff(u, t), ufl.grad(u)):
        pair = both(f, V, u**2)
        for clock.value in (0.3, 2.0):
            assert_same(*pair)


@pytest.mark.parametrize(
    "formula",
    [
        "where(x > t and not y <= t or x == y, abs(x - 1)^t, floor(9*y)) + max(x, t)/min(-y, -t) + (x - 1)^3",
        "tan(x*t) + atan2(x, y - t) + tanh(x - t) + erf(y) + cosh(x)*cos(y) + log(1 + x) + cbrt(x - t)",
        "exp(-1e5*(x - t)^2) + 1/(1 + exp(1e4*(y - t))) + where(x > t, sqrt(x - t), 0) + max(log(x - t), -1)",
        "(x - t)^0.3",
        "exp(2000*(x - t))",
    ],
)
def test_formulas_keep_their_values_even_if_not_finite(formula):
    V = space(2)
    f = in_space("source", Formula(formula, "source", "xyt"), V, fem.Constant(V.mesh, 0.4))
    assert_same(*both(f, V, f))


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 1), (2, 2), (3, 1)])
def test_fluxes_and_tensors_follow_a_gradient(dim, degree):
    V = space(dim, degree)
    w, x, dx = fem.Function(V), ufl.SpatialCoordinate(V.mesh), cells_measure(V)
    g, matrix = ufl.grad(w), SparseMatrix(fem.form(mass(V)), np.zeros(len(w.x.array), dtype=bool))
    tensor = (1 + ufl.dot(g, g)) ** 0.7 * ufl.Identity(dim) + ufl.outer(g, x)
    form = fem.form(ufl.dot(tensor * ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * dx)
    pair, ours = both(tensor * g, V, g[0]), loads.stiffness(tensor, V, dx)
    assert isinstance(ours, fem.Form) == (degree > 1)
    for k in (1, 2):
        w.interpolate(lambda x, k=k: np.sin(k * x[0] + x[1]) + x[2] ** 2)
        assert_same(*pair)
        np.testing.assert_allclose(matrix.entries(ours).copy(), matrix.entries(form), rtol=1e-10, atol=1e-13)


def test_a_function_is_left_to_the_form_compiler():
    V = space(2)
    f = fem.Function(V)
    f.x.array[:] = 2
    dx = cells_measure(V)
    np.testing.assert_allclose(loads.load(f, V, dx)()[0], 2 * loads.load(ufl.as_ufl(1.0), V, dx)()[0])
