import math

import numpy as np
import pytest
from dolfinx import fem
from helpers import MPI, SQUARE, entries, space

import nonlocalx as nx
from nonlocalx import meshes
from nonlocalx.meshes.arrays import MeshArrays, distributed

INSULATED = {"definition": "regional", "boundary": {"flux": 0}}


def test_the_modes_of_an_interval_are_legendres_polynomials():
    u = nx.solve(nx.FractionalEigen(kernel="1/r", count=4, **INSULATED), meshes.interval([-1, 1], 500))
    assert u.summary["eigenvalues"] == pytest.approx([0, 2, 3, 11 / 3], abs=2e-4)


def test_the_linear_functions_are_modes_of_a_disc():
    u = nx.solve(nx.FractionalEigen(kernel="1/r^2", count=3, **INSULATED), meshes.disc(0.08))
    assert u.summary["eigenvalues"] == pytest.approx([0, math.pi, math.pi], abs=5e-3)


@pytest.mark.parametrize("s", [0.6, 0.9])
def test_zero_values_against_a_polynomial(s):
    c = s * 4**s * math.gamma(0.5 + s) / math.sqrt(math.pi) / math.gamma(1 - s)
    odd, even = "((1 - x)^(1 - 2*s) - (1 + x)^(1 - 2*s))/(1 - 2*s)", "((1 - x)^(2 - 2*s) + (1 + x)^(2 - 2*s))/(2 - 2*s)"
    equation = nx.FractionalPoisson(s=s, definition="regional", source=f"{c}*(2*x*{odd} + {even})")
    x, values = nx.solve(equation, meshes.interval([-1, 1], 800, grading=3)).to_numpy()
    assert values == pytest.approx(1 - x.ravel() ** 2, abs=2e-4)


@pytest.mark.parametrize(
    "keys", [{"s": 0.3}, {"s": 0.7, "horizon": 0.4}, {"s": 0.5, "p": 3}, {"kernel": "(1 + x*x2)/r^3"}]
)
def test_mass_is_conserved_while_the_state_flattens(keys):
    equation = nx.FractionalHeat(initial="1 + x - y", **keys, **INSULATED)
    summary = nx.solve(equation, meshes.rectangle(SQUARE, 16), nx.Time(end=0.2, steps=3)).summary
    assert summary["integral"] == pytest.approx(1, abs=1e-8)
    assert 1 < summary["max"] < 1.95


@pytest.mark.parametrize(
    ("mesh", "error"), [(lambda: meshes.interval([0, 3], 450), 1e-4), (lambda: meshes.l_shape(0.11), 2e-3)]
)
def test_the_gradient_form_agrees_with_the_pair_quadrature(mesh, error):
    V = space(mesh())
    kernel = f"exp(-r)/r^{V.mesh.topology.dim + 1.2}"
    A, B = (
        entries(nx.operators.fractional_laplacian(V, kernel=each, definition="regional", bcs=[]))
        for each in (kernel, f"{kernel} + 0*x2")
    )
    assert np.linalg.norm(A - B) < error * np.linalg.norm(A)
    assert abs(A.sum(axis=1)).max() < 1e-9 * A.max()
    assert abs(A - A.T).max() < 1e-9 * A.max()


@pytest.mark.parametrize(("s", "cells"), [(0.05, 64), (0.48, 1), (0.5, 37), (0.53, 2), (0.95, 90)])
def test_a_uniform_interval_agrees_with_one_that_is_nearly_so(s, cells):
    A, B = (
        entries(nx.operators.fractional_laplacian(V, s, definition="regional", bcs=[], tolerance=1e-10))
        for V in (space(meshes.interval([2, 7], cells, grading=grading)) for grading in (1, 1 + 1e-9))
    )
    assert abs(A - B).max() < 1e-7 * A.max()
    x = space(meshes.interval([2, 7], cells)).tabulate_dof_coordinates()[:, 0]
    c = s * 4**s * math.gamma(0.5 + s) / math.sqrt(math.pi) / math.gamma(1 - s)
    assert x @ A @ x == pytest.approx(c * 5 ** (3 - 2 * s) / (2 - 2 * s) / (3 - 2 * s), rel=1e-11)


def test_the_matrix_takes_a_value_on_one_side():
    V = space(meshes.interval([0, 1], 20))
    left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    free, held = (
        entries(nx.operators.fractional_laplacian(V, 0.8, definition="regional", bcs=bcs))
        for bcs in ([], [fem.dirichletbc(0.0, left, V)])
    )
    free[left], free[:, left], free[left, left] = 0, 0, 1
    assert held == pytest.approx(free, abs=1e-10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"s": 0.4}, "feels boundary values only if s > 0.5"),
        ({"s": 0.3, "p": 3}, "only if s > 0.333"),
        ({"s": 0.7, "exterior": 1}, "no place in the regional"),
        ({"s": 0.7, "skew": 0.5}, "no place in the regional"),
    ],
)
def test_what_has_no_meaning_is_refused(keys, message):
    with pytest.raises(nx.InputError, match=message):
        nx.solve(nx.FractionalPoisson(definition="regional", source=1, **keys), meshes.interval([0, 1], 10))


def two_pieces():
    x, left = np.r_[np.linspace(-1, -0.2, 21), np.linspace(0.1, 0.5, 21)], np.delete(np.arange(41), 20)
    return distributed(MPI.COMM_WORLD, lambda: MeshArrays("interval", x[:, None], np.column_stack([left, left + 1])))


@pytest.mark.parametrize("keys", [{"s": 0.75}, {"s": 0.75, "horizon": 0.6}, {"kernel": "(2 + x*x2)/r^2.5"}])
def test_a_value_on_one_piece_holds_another_within_reach(keys):
    keys |= {"definition": "regional", "source": 1, "boundary": {"flux": 0, "left": {"value": 0}}}
    steady = nx.solve(nx.FractionalPoisson(**keys), two_pieces())
    late = nx.solve(nx.FractionalHeat(**keys), two_pieces(), nx.Time(end=3000, steps=30))
    assert steady(0.3) == pytest.approx(late(0.3), rel=1e-6)


def test_one_integral_does_not_hold_two_pieces_out_of_reach():
    keys = {"s": 0.6, "horizon": 0.1, "source": "x > 0", **INSULATED}
    with pytest.raises(nx.InputError, match="2 separate pieces"):
        nx.solve(nx.FractionalPoisson(reaction="-integral(u)", **keys), two_pieces())
    assert nx.solve(nx.FractionalPoisson(reaction="-u", **keys), two_pieces())(0.3) == pytest.approx(1)
