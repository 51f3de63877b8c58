"""The error estimate against closed forms, and refinement by it."""

import json
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry
from scipy import integrate, special

import nonlocalx as nx
from nonlocalx.forms.assembly import ScalarForm
from nonlocalx.meshes import ball, box, disc, interval, l_shape, rectangle
from nonlocalx.meshes.sides import boundary_facets
from nonlocalx.simulation import refining

SQUARE = [[0, 1], [0, 1]]
ROUND = {1: lambda: interval([-1, 1], 2), 2: lambda: disc(1), 3: lambda: ball(0.6)}


def assert_honest(u, error, tolerance=None):
    estimate = u.summary["error_estimate"]
    assert 0.4 <= error / estimate <= 1.25
    assert estimate <= (tolerance or math.inf)


def accuracy(tolerance):
    return {"tolerance": tolerance} if tolerance else {"estimate": True}


def getoor_error(u, s, dim):
    """By Galerkin orthogonality, the error's energy is what ∫u lacks."""
    energy = math.pi ** (dim / 2) * math.gamma(dim / 2) / (4**s * math.gamma(dim / 2 + s) * math.gamma(dim / 2 + s + 1))
    return (1 - u.summary["integral"] / energy) ** 0.5


def gradient_error(u, exact, p=2.0):
    """The natural distance from the function of x, over the mesh."""
    mesh = u.function_space.mesh
    power, dx = fem.Constant(mesh, p / 4 - 0.5), ufl.dx(degree=8)
    ours, true = (ufl.grad(each) for each in (u, exact(ufl.SpatialCoordinate(mesh))))
    ours, true = ((g**2 + 1e-60) ** power * g for g in (ours, true))
    return (ScalarForm((ours - true) ** 2 * dx, mesh)() / ScalarForm(true**2 * dx, mesh)()) ** 0.5


def rate(u):
    """Of the estimate against the unknowns, over the last four levels."""
    levels = u.summary["levels"][-4:]
    return -np.polyfit(*(np.log([each[key] for each in levels]) for key in ("dofs", "error_estimate")), 1)[0]


@pytest.mark.parametrize("s", [0.05, 0.5, 0.95])
@pytest.mark.parametrize(("dim", "tolerance"), [(1, None), (1, 0.002), (2, None), (2, 0.15)])
def test_getoors_solution(s, dim, tolerance):
    u = nx.solve(nx.FractionalPoisson(s=s, source=1), ROUND[dim](), **accuracy(tolerance))
    assert_honest(u, getoor_error(u, s, dim), tolerance)


def test_getoors_solution_in_the_ball():
    u = nx.solve(nx.FractionalPoisson(s=0.75, source=1), ROUND[3](), estimate=True)
    assert_honest(u, getoor_error(u, 0.75, 3))


def test_the_fractional_disc_gets_nearly_the_best_rate_and_stays_round():
    u = nx.solve(nx.FractionalPoisson(s=0.75, source=1), disc(0.3), tolerance=0.045)
    assert_honest(u, getoor_error(u, 0.75, 2), 0.045)
    assert rate(u) > 0.42  # uniform meshes have 0.25
    mesh = u.function_space.mesh
    outer = mesh.geometry.x[entities_to_geometry(mesh, 1, boundary_facets(mesh))]
    assert np.linalg.norm(outer, axis=2) == pytest.approx(1)


@pytest.mark.parametrize("p", [2, 3])
def test_the_l_shape_gets_nearly_the_best_rate(p):
    u = nx.solve(nx.NonlocalPLaplace(p=p, source=1), l_shape(0.3), tolerance=0.03)
    assert rate(u) > 0.45
    if p == 2:  # the energy is that of Carstensen and Funken
        assert_honest(u, (1 - u.summary["integral"] / 0.2140758) ** 0.5, 0.03)


@pytest.mark.parametrize(
    ("p", "dim", "degree", "tolerance"),
    [(p, *rest) for p in (1.1, 1.5, 4, 30) for rest in [(1, 1, 0.005), (1, 2, 0.001), (2, 1, 0.1)]]
    + [(1.5, 3, 1, 0.4)],
)
def test_torsion(p, dim, degree, tolerance):
    u = nx.solve(nx.NonlocalPLaplace(p=p, source=dim), ROUND[dim](), degree=degree, tolerance=tolerance)
    q = p / (p - 1)
    assert_honest(u, gradient_error(u, lambda x: (1 - (x**2) ** (q / 2)) / q, p), tolerance)


def test_the_slivers_of_a_disc_count():
    u = nx.solve(nx.NonlocalPLaplace(p=2, source=1), disc(0.5), degree=2, tolerance=0.02)
    assert_honest(u, (1 - u.summary["integral"] / (math.pi / 8)) ** 0.5, 0.02)


@pytest.mark.parametrize("tolerance", [None, 0.01])
@pytest.mark.parametrize(("width", "level"), [(1e-2, 0), (1e-4, 1)])
def test_a_narrow_source_between_the_nodes(width, level, tolerance):
    source = f"{level} + exp(-((x - 0.3137)/{width})^2) / ({width}*sqrt(pi))"
    u = nx.solve(nx.NonlocalPLaplace(p=2, source=source), interval([0, 1], 2), **accuracy(tolerance))
    x = np.linspace(0, 1, 400_001)
    slope = -level * x - special.erf((x - 0.3137) / width) / 2
    slope -= slope.mean()
    nodes, order = np.unique(u.function_space.tabulate_dof_coordinates()[:, 0], return_index=True)
    error = np.gradient(np.interp(x, nodes, u.x.array[order]), x) - slope
    assert_honest(u, np.linalg.norm(error) / np.linalg.norm(slope), tolerance)


def test_a_narrow_source_in_the_plane():
    bump = "exp(-((x - 0.37)^2 + (y - 0.61)^2) / 0.004^2)"
    equation = nx.NonlocalPLaplace(p=2, exact=f"{bump} + sin(pi*x)*sin(pi*y)", source="manufactured")
    u = nx.solve(equation, rectangle(SQUARE, 2), tolerance=0.1)

    def exact(x):
        smooth = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        return smooth + ufl.exp(-((x[0] - 0.37) ** 2 + (x[1] - 0.61) ** 2) / 0.004**2)

    assert_honest(u, gradient_error(u, exact), 0.1)
    assert u.summary["max"] > 1.8


@pytest.mark.parametrize("s", [0.25, 0.75])
def test_a_narrow_source_of_a_fractional_problem(s):
    """Both solutions are sine series."""
    equation = nx.FractionalPoisson(s=s, definition="spectral", source="exp(-((x - 1)/0.001)^2)")
    u = nx.solve(equation, interval([0, "pi"], 3), tolerance=0.01)
    k = np.arange(1.0, 20_000)
    energy = 2e-6 * (np.sin(k) ** 2 * np.exp(-((0.001 * k) ** 2) / 2) / k ** (2 * s)).sum()
    nodes, order = np.unique(u.function_space.tabulate_dof_coordinates()[:, 0], return_index=True)
    jumps = np.diff(np.diff(u.x.array[order]) / np.diff(nodes))
    waves = -(np.sin(k[:, None] * nodes[1:-1]) @ jumps) / k**2
    true = 0.001 * math.sqrt(math.pi) * np.sin(k) * np.exp(-((0.001 * k) ** 2) / 4) / k ** (2 * s)
    assert_honest(u, (2 / math.pi * (k ** (2 * s) * (waves - true) ** 2).sum() / energy) ** 0.5, 0.01)


@pytest.mark.parametrize(("start", "end", "soft"), [(0.51, 2, 1e-3), (0.51, 2, 0.1), (0.3, 0.30002, 1e-5)])
def test_a_coefficient_that_jumps_beside_a_node(start, end, soft):
    equation = nx.NonlocalPLaplace(
        p=2, a=f"where(x > {start} and x < {end}, {soft}, 1)", boundary={"right": {"value": 1}}
    )
    u = nx.solve(equation, interval([0, 1], 4), tolerance=0.01)
    nodes, order = np.unique(u.function_space.tabulate_dof_coordinates()[:, 0], return_index=True)
    x = np.union1d(nodes, [start, min(end, 1)])
    a = np.where((x[:-1] >= start) & (x[1:] <= end), soft, 1)
    flux, slopes = 1 / (np.diff(x) / a).sum(), np.diff(np.interp(x, nodes, u.x.array[order])) / np.diff(x)
    assert_honest(u, (np.diff(x) @ (a * (slopes - flux / a) ** 2) / flux) ** 0.5, 0.01)


def test_a_narrow_bump_in_the_boundary_values():
    boundary = {"value": "y + 5*exp(-((x - 0.37)^2 + y^2) / 0.004^2)"}
    u = nx.solve(nx.NonlocalPLaplace(p=2, boundary=boundary), rectangle(SQUARE, 4), tolerance=0.1, probes=[[0.37, 0]])
    assert u.summary["probes"] == pytest.approx([5], rel=0.02)


def test_a_moved_disc_is_not_moved_back():
    mesh = disc(0.3)
    mesh.geometry.x[:, 0] += 0.3
    u = nx.solve(nx.NonlocalPLaplace(p=2, source=4), mesh, estimate=True)
    assert_honest(u, gradient_error(u, lambda x: -((x[0] - 0.3) ** 2) - x[1] ** 2))


def test_a_weak_form_with_a_laplacian_and_the_first_meshs_coordinate():
    x = ufl.SpatialCoordinate(mesh := interval([0, 1], 4))

    def form(u, u_t, v, t):
        local = u.dx(0) * v.dx(0) * ufl.dx - ufl.pi**2 * ufl.sin(ufl.pi * x[0]) * v * ufl.dx
        return local + 1e-6 * nx.terms.fractional_laplacian(u, v, s=0.3)

    u = nx.solve(nx.WeakForm(form), mesh, tolerance=0.01)
    assert_honest(u, gradient_error(u, lambda x: ufl.sin(ufl.pi * x[0])), 0.01)


def test_named_sides_survive_and_the_given_mesh_is_left_alone():
    mesh = rectangle([[-1, 1], [0, 1]], 2)
    nx.meshes.name_side(mesh, "slit", lambda x: (x[0] > -1e-9) & (x[1] < 1e-9))
    boundary = {"value": "sqrt((sqrt(x^2 + y^2) - x)/2)", "bottom": {"flux": 0}, "slit": {"value": 0}}
    u = nx.solve(nx.NonlocalPLaplace(p=2, boundary=boundary), mesh, tolerance=0.03)
    assert_honest(u, gradient_error(u, lambda x: ufl.sqrt((ufl.sqrt(x**2) - x[0]) / 2)), 0.03)
    assert len(mesh.geometry.x) == 9 and rate(u) > 0.45


@pytest.mark.parametrize(
    ("equation", "mesh", "exact", "tolerance"),
    [
        (nx.FractionalEigen(s=0.5, count=3), ROUND[1], [1.1577738836977, 2.75475474, 4.31680107], 0.005),  # Kwaśnicki
        (nx.FractionalEigen(s=0.5, count=2), ROUND[2], [2.00612, 3.45335], 0.15),  # Dyda, Kuznetsov and Kwaśnicki
        (nx.FractionalEigen(s=0.2, definition="spectral"), ROUND[1], [(math.pi / 2) ** 0.4], 0.005),
        (nx.PLaplaceEigen(p=2), ROUND[2], [special.jn_zeros(0, 1)[0] ** 2], 0.05),
    ],
)
def test_eigenvalues_err_by_the_square_of_the_estimate(equation, mesh, exact, tolerance):
    u = nx.solve(equation, mesh(), tolerance=tolerance)
    assert_honest(u, max(np.divide(u.summary["eigenvalues"], exact) - 1) ** 0.5, tolerance)


def test_a_narrow_well_is_found():
    equation = nx.FractionalEigen(s=0.9, potential="-3e4*exp(-((x - 0.33)/0.002)^2)")
    coarse, refined = (nx.solve(equation, interval([-1, 1], 8), tolerance=each) for each in (None, 0.01))
    fine = nx.solve(equation, interval([-1, 1], 16_000))
    assert coarse.summary["eigenvalues"][0] > 0
    assert refined.summary["eigenvalues"] == pytest.approx(fine.summary["eigenvalues"], rel=5e-3)


def test_a_system_with_a_fractional_and_a_local_unknown():
    def form(u, u_t, v, t):
        local = ufl.dot(ufl.grad(u[1]), ufl.grad(v[1])) - v[1] - v[0]
        return local * ufl.dx + nx.terms.fractional_laplacian(u[0], v[0], s=0.5)

    u = nx.solve(nx.WeakForm(form, initial=[0, 0]), interval([-1, 1], 4), tolerance=0.01)
    assert_honest(u, (1 - sum(u.summary["integral"]) / (math.pi / 2 + 2 / 3)) ** 0.5, 0.01)


def test_the_branch_of_initial_is_kept():
    equation = nx.NonlocalPLaplace(p=2, reaction="exp(u)", initial="4*sin(pi*x)")
    u = nx.solve(equation, interval([0, 1], 8), tolerance=0.01)
    assert u.summary["max"] == pytest.approx(4.091467, rel=1e-3)  # Bratu's upper solution


@pytest.mark.slow
def test_exterior_data_and_a_periodic_domain():
    u = nx.solve(nx.FractionalPoisson(s=0.5, exterior="abs(x) > 2"), interval([-1, 1], 4), tolerance=0.002, probes=[0])
    poisson = integrate.quad(lambda y: 2 / math.pi / (y * math.sqrt(y * y - 1)), 2, math.inf)[0]
    assert u.summary["probes"] == pytest.approx([poisson], rel=0.002)
    equation = nx.FractionalPoisson(s=0.5, source="sin(x)*cos(y)")
    u = nx.solve(equation, rectangle([[0, "2*pi"]] * 2, 4), periodic=True, tolerance=0.02)
    assert u.summary["max"] == pytest.approx(0.5**0.5, rel=0.02)
    u = nx.solve(nx.FractionalPoisson(s=0.5, source="sin(x)"), interval([0, "2*pi"], 8), periodic=True, tolerance=1e-3)
    assert u.summary["max"] == pytest.approx(1, rel=1e-3)


def test_a_constant_has_no_error():
    u = nx.solve(nx.NonlocalPLaplace(p=3, boundary={"value": 2}), box([[0, 1]] * 3, 2), tolerance=0.01)
    assert u.summary["error_estimate"] == 0 and len(u.summary["levels"]) == 1


CASE = {
    "equation": "nonlocal-p-laplace",
    "domain": {"shape": "l-shape", "size": 0.3, "tolerance": 0.001},
    "model": {"p": 2, "source": 1},
}


@pytest.mark.slow
def test_too_little_memory_keeps_the_best_result(tmp_path, monkeypatch):
    monkeypatch.setattr(refining, "memory_at_hand", lambda comm: 1e8)
    with pytest.raises(nx.SolveError, match=r"was not reached.*estimated error of 0\.0\d.*memory") as caught:
        nx.solve_case(CASE, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["error_estimate"] == summary["levels"][-1]["error_estimate"] > 0.001
    assert_honest(caught.value.result, (1 - summary["integral"] / 0.2140758) ** 0.5)
    assert (tmp_path / "mesh.png").exists() and (tmp_path / "refinement.png").exists()


@pytest.mark.slow
def test_a_solution_without_finite_energy_fails_clearly():
    equation = nx.NonlocalPLaplace(p=2, boundary={"top": {"value": 1}})
    with pytest.raises(nx.SolveError, match="no finite energy"):
        nx.solve(equation, rectangle(SQUARE, 4), tolerance=0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time": {"end": 1, "steps": 2}}, "for steady problems"),
        ({"equation": "fractional-poisson", "model": {"kernel": "exp(-r)/r^3", "source": 1}}, "not calibrated"),
        (
            {"domain": {"shape": "rectangle", "bounds": SQUARE, "cells": 4, "cell": "quadrilateral", "estimate": True}},
            "simplices",
        ),
        ({"domain.tolerance": 0}, "domain.tolerance must"),
    ],
)
def test_refusals(changes, words, tmp_path):
    with pytest.raises(nx.InputError, match=words):
        nx.solve_case(CASE, tmp_path, changes=changes)
