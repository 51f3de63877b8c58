import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import space

import nonlocalx as nx
from nonlocalx import meshes


def bump(x):
    return np.maximum(1 - (x**2).sum(axis=0), 0) ** 3


def source_of_the_bump(mesh, gamma, p=2, horizon=1e12):
    """The operator at the nodes, by Gauss's rule on graded panels along opposite rays."""
    dim, f = mesh.topology.dim, fem.Function(space(mesh))
    edges = np.geomspace(1e-6, horizon, 150 if dim == 1 else 50)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    r = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weights = (np.diff(edges)[:, None] * weights / 2).ravel() * r ** (dim - 1)
    angles = np.arange(2 if dim == 1 else 24) * (math.pi if dim == 1 else math.pi / 12)
    x = f.function_space.tabulate_dof_coordinates().T[:dim, :, None]
    for direction in np.column_stack([np.cos(angles), np.sin(angles)])[:, :dim]:
        y = x + direction[:, None, None] * r
        difference = bump(x) - bump(y)
        f.x.array[:] += (np.sign(difference) * abs(difference) ** (p - 1) * gamma(x, y, r)) @ weights
    f.x.array[:] *= 1 if dim == 1 else math.pi / 12
    return f


def error(u):
    x, values = u.to_numpy()
    return abs(values - bump(x.reshape(len(values), -1).T)).max()


def varying(x, x2, r):
    return r ** -(len(x) + 0.8 + 0.3 * np.tanh(x[0] + x2[0]))


@pytest.mark.parametrize("horizon", [None, 0.4])
@pytest.mark.parametrize(
    ("mesh", "most"), [(lambda: meshes.interval([-1, 1], 600), 1e-4), (lambda: meshes.disc(0.07), 8e-3)]
)
def test_a_variable_order(mesh, most, horizon):
    mesh = mesh()
    kernel = f"1/r^({mesh.topology.dim + 0.8} + 0.3*tanh(x + x2))"
    source = source_of_the_bump(mesh, varying, horizon=horizon or 1e8)
    u = nx.solve(nx.FractionalPoisson(kernel=kernel, horizon=horizon, source=source), mesh)
    assert error(u) < most
    assert u.summary["linear_iterations"] < 35


def test_a_callable_is_the_same_as_its_formula():
    mesh = meshes.interval([-1, 1], 40)
    a, b = (
        nx.solve(nx.FractionalEigen(kernel=kernel), mesh).summary["eigenvalues"]
        for kernel in (varying, "1/r^(1.8 + 0.3*tanh(x + x2))")
    )
    assert a == pytest.approx(b, rel=1e-8)


def test_materials_that_do_not_touch_each_other_keep_their_own_modes():
    """Each half has Legendre's modes, whose eigenvalues do not depend on its length."""
    kernel = "where(x*x2 > 0, where(x > 0, 1, 1.7), 0)/r"
    equation = nx.FractionalEigen(kernel=kernel, definition="regional", boundary={"flux": 0}, count=4, potential=1)
    values = nx.solve(equation, meshes.interval([-1, 1], 600)).summary["eigenvalues"]
    assert values == pytest.approx([1, 1, 3, 4], abs=0.03)


@pytest.mark.parametrize(
    ("mesh", "p", "most"),
    [
        (lambda: meshes.interval([-1, 1], 300), 1.5, 2e-3),
        (lambda: meshes.interval([-1, 1], 300), 6, 2e-3),
        (lambda: meshes.disc(0.12), 3, 3e-2),
    ],
)
def test_the_p_laplacian(mesh, p, most):
    mesh, s = mesh(), 0.3
    dim = mesh.topology.dim
    c = s * 4**s * math.gamma(dim / 2 + s) / math.pi ** (dim / 2) / math.gamma(1 - s)
    source = source_of_the_bump(mesh, lambda x, y, r: c / r ** (dim + s * p), p)
    assert error(nx.solve(nx.FractionalPoisson(s=s, p=p, source=source), mesh)) < most


@pytest.mark.parametrize("p", [1.2, 10])
def test_the_extreme_powers_are_homogeneous(p):
    mesh = meshes.interval([0, 1], 60)
    small, large = (nx.solve(nx.FractionalPoisson(s=0.6, p=p, source=f), mesh).summary["max"] for f in (1, 100))
    assert large / small == pytest.approx(100 ** (1 / (p - 1)), rel=1e-6)


@pytest.mark.parametrize("steps", [50, 400])
@pytest.mark.slow
def test_fixed_steps_go_on_after_the_solution_has_died_out(steps):
    equation = nx.FractionalHeat(s=0.5, p=1.2, initial="1 - x^2")
    assert nx.solve(equation, meshes.interval([-1, 1], 40), nx.Time(end=2, steps=steps)).summary["l2_norm"] < 1e-12


def test_a_weak_form_with_bounds_is_the_named_equation():
    def form(u, u_t, v, t):
        return (u_t + u**3) * v * ufl.dx + nx.terms.fractional_laplacian(u, v, 0.4, p=3)

    mesh, time, keys = (
        meshes.interval([-1, 1], 50),
        nx.Time(end=1, steps=5, scheme="sdirk2"),
        {"source": 2, "upper": 0.8},
    )
    a = nx.solve(nx.WeakForm(form, **keys), mesh, time)
    b = nx.solve(nx.FractionalHeat(s=0.4, p=3, reaction="-u^3", **keys), mesh, time)
    assert a.summary["max"] == pytest.approx(0.8)
    assert a.x.array == pytest.approx(b.x.array, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kernel": "(2 + tanh(x))/r^2"}, "not symmetric"),
        ({"kernel": "(x + x2)/r^2"}, "negative"),
        ({"kernel": "1/r^(2.9 + 0.3*tanh(x + x2))"}, "too singular"),
        ({"kernel": "(2 + cos(x + x2))/r^0.5"}, "not integrable at infinity"),
        ({"kernel": "(2 + cos(x + x2))/r^2", "exterior": 1}, "exterior needs p = 2 and a kernel in r alone"),
        ({"kernel": "(1 + y*y2)/r^2"}, "no coordinate y"),
        ({"s": 0.5, "p": 11}, "from 1.2 to 10"),
        ({"s": 0.5, "p": 3, "definition": "spectral"}, "no place in the spectral"),
    ],
)
def test_a_kernel_that_defines_no_operator_is_refused(keys, message):
    with pytest.raises(nx.InputError, match=message):
        nx.solve(nx.FractionalPoisson(source=1, **keys), meshes.interval([-1, 1], 10))


def test_a_p_laplacian_that_is_too_large_is_refused_before_any_integral():
    with pytest.raises(nx.InputError, match="pairs of interacting unknowns"):
        nx.solve(nx.FractionalPoisson(s=0.5, p=3, source=1), meshes.interval([0, 1], 30_000))
