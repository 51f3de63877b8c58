import math

import numpy as np
import pytest
from helpers import SQUARE, entries, in_time, orders, within
from scipy import linalg

import nonlocalx as nx
from nonlocalx.forms import terms
from nonlocalx.forms.assembly import assembled
from nonlocalx.operators import fractional_laplacian
from nonlocalx.operators.cells import Cells


def energy_error(s, mesh):
    """For f = 1 on the unit ball, from the integral of Getoor's solution."""
    d = mesh.topology.dim
    exact = math.pi ** (d / 2) * math.gamma(d / 2) / (4**s * math.gamma(d / 2 + s) * math.gamma(d / 2 + s + 1))
    return math.sqrt(exact - nx.solve(nx.FractionalPoisson(s=s, source=1), mesh).summary["integral"])


@pytest.mark.parametrize("s", [0.1, 0.5, 0.75])
def test_energy_order_on_the_uniform_interval(s):
    assert within(orders([energy_error(s, nx.meshes.interval([-1, 1], n)) for n in (128, 256, 512, 1024)]), 0.49, 0.52)


@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
def test_energy_order_on_the_graded_interval(s):
    errors = [energy_error(s, nx.meshes.interval([-1, 1], n, grading=4 - 2 * s)) for n in (128, 256, 512, 1024)]
    assert within(orders(errors), 2 - s - 0.12, 2 - s + 0.05)


@pytest.mark.parametrize(
    ("grading", "sizes", "low", "high"), [(1, (0.1, 0.05, 0.025), 0.45, 0.58), (2, (0.2, 0.1, 0.05), 0.9, 1.15)]
)
def test_energy_order_on_the_disc(grading, sizes, low, high):
    assert within(orders([energy_error(0.5, nx.meshes.disc(h, grading=grading)) for h in sizes]), low, high)


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2), ("sdirk2", 2)])
def test_heat_order_in_time(scheme, order):
    heat = nx.FractionalHeat(s=0.4, source="sin(3*t)*(1 - x^2)")
    assert within(in_time(heat, nx.meshes.interval([-1, 1], 32), scheme, (20, 40, 80, 160)), order - 0.1, order + 0.1)


def test_heat_order_in_space():
    """(−Δ)^s (1 − x²)^(s+1) is a quadratic (Dyda)."""
    s, shape = 0.7, "(1 - x^2)^1.7"
    source = f"exp(-t)*({math.gamma(2 * s + 1) * (s + 1)}*(1 - {1 + 2 * s}*x^2) - {shape})"
    heat, time = nx.FractionalHeat(s=s, exact=f"exp(-t)*{shape}", source=source), nx.Time(end=0.5, steps=100)
    errors = [nx.solve(heat, nx.meshes.interval([-1, 1], n), time).summary["l2_error"] for n in (16, 32, 64)]
    assert within(orders(errors), 1.8, 2.3)


def test_a_manufactured_source_is_the_true_one():
    s, mesh = 0.7, nx.meshes.interval([-1, 1], 32)
    true = nx.solve(nx.FractionalPoisson(s=s, source=f"{math.gamma(2 * s + 1) * (s + 1)}*(1 - {1 + 2 * s}*x^2)"), mesh)
    made = nx.solve(nx.FractionalPoisson(s=s, exact="(1 - x^2)^1.7", source="manufactured"), mesh)
    assert abs(made.x.array - true.x.array).max() < 0.05 * made.summary["l2_error"]


def test_manufactured_order_in_2d():
    equation = nx.FractionalPoisson(s=0.5, exact="(sin(pi*x)*sin(pi*y))^2", source="manufactured")
    assert within(
        orders([nx.solve(equation, nx.meshes.rectangle(SQUARE, n)).summary["l2_error"] for n in (6, 12, 24)]), 1.9, 2.5
    )


@pytest.mark.parametrize(
    ("make", "s", "count"),
    [
        (lambda: nx.meshes.interval([0, 1], 6), 0.5, 5),
        (lambda: nx.meshes.interval([0, 1e4], 300, grading=3), 0.95, 30),
        (lambda: nx.meshes.interval([0, 1e-4], 300, grading=3), 0.05, 4),
        (lambda: nx.meshes.disc(0.15), 0.3, 6),
    ],
)
def test_eigenpairs_against_a_dense_solver(make, s, count):
    u = nx.solve(nx.FractionalEigen(s=s, count=count), make())
    V = u.function_space
    free = np.ix_(*[~Cells(V).fixed] * 2)
    A, M = entries(fractional_laplacian(V, s)), entries(assembled(terms.mass(V), V))
    np.testing.assert_allclose(u.summary["eigenvalues"], 1 / linalg.eigvalsh(M[free], A[free])[::-1][:count], rtol=1e-7)
    modes = np.array([mode.x.array for mode in u.modes])
    np.testing.assert_allclose(modes @ M @ modes.T, np.eye(count), atol=1e-6)
    assert u.summary["min"] >= -1e-8 * u.summary["max"]
