"""Equations with convolutions, against closed forms and Fourier collocation."""

import json
import math

import numpy as np
import pytest
import ufl
from helpers import SQUARE, orders, python, run, space, within, write
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import nonlocalx as nx
from nonlocalx.solvers.terms.base import Progress
from nonlocalx.terms import convolution

START = "1 + 0.3*cos(pi*x/2) + 0.2*sin(pi*x)"
COMPETITION = "lam*u*(1 - convolution(abs(x) < 0.5, u))"


def line(cells=40, bounds=(0, 1)):
    return nx.meshes.interval(list(bounds), cells)


def swarming(u, w):
    velocity = np.fft.irfft(1j * w * 0.3 * np.pi**0.5 * np.exp(-((0.15 * w) ** 2)) * np.fft.rfft(u)) / 8
    return -np.fft.irfft(1j * w * np.fft.rfft(u * velocity))


def competing(u, w):
    return 4 * u * (1 - np.fft.irfft(np.sinc(w / 2 / np.pi) * np.fft.rfft(u)))


@pytest.mark.parametrize(
    ("model", "term"),
    [
        ({"reaction": COMPETITION}, competing),
        ({"convection": "u*convolution(-x/0.045*exp(-(x/0.3)^2), u)/8"}, swarming),
    ],
)
def test_against_fourier_collocation(model, term):
    x, w = np.linspace(-2, 2, 128, endpoint=False), np.pi / 2 * np.arange(65)
    start = 1 + 0.3 * np.cos(np.pi * x / 2) + 0.2 * np.sin(np.pi * x)
    found = solve_ivp(lambda _, u: term(u, w) - np.fft.irfft(0.02 * w**2 * np.fft.rfft(u)), (0, 1), start, rtol=1e-9)
    equation = nx.Pseudoparabolic(a=0.02, initial=START, parameters={"lam": 4}, **model)
    time = nx.Time(end=1, tolerance=1e-6)
    u = nx.solve(equation, line(80, (-2, 2)), time, degree=2, periodic=True, probes=x[::16, None].tolist())
    assert u.summary["probes"] == pytest.approx(found.y[::16, -1], abs=3e-5)
    assert u.summary["integral"] == pytest.approx(4, abs=1e-11 if term is swarming else 1)


def system(u, u_t, v, t):
    c, d = convolution("exp(x)", u[0] * u[1] + u_t[1]), convolution(lambda x: x[0] > 0.1, u[1].dx(0))
    return (ufl.dot(u_t, v) + c * d * v[1] + u[0] * c.dx(0) * v[0].dx(0)) * ufl.dx + d**2 * v[0] * ufl.ds


@pytest.mark.parametrize(
    "equation",
    [
        nx.WeakForm(system, initial=[0, 0], boundary=[{"flux": 0}, {}]),
        nx.Pseudoparabolic(
            a="1 + u*convolution(1 + x, u^2)", b="convolution(r, u)", boundary={"flux": "convolution(x, u)*integral(u)"}
        ),
        nx.FractionalHeat(s=0.4, reaction="sin(convolution(r^-0.5, x*u))"),
    ],
)
@pytest.mark.parametrize("frequency", [0, 3])
def test_the_jacobian_is_exact(equation, frequency):
    problem = equation.discretise(space(line(8)))
    problem.unknown.frequency.value, whole = frequency, problem.system
    w, x = np.random.default_rng(0).uniform(1, 2, (2, len(problem.fixed))) * ~problem.fixed
    slope = (whole.residual(w + 1e-6 * x) - whole.residual(w - 1e-6 * x)) / 2e-6
    whole.residual(w)
    whole.linearise(jacobian := whole.linear.jacobian, Progress(is_exact=True))
    assert jacobian.times(x) == pytest.approx(slope, abs=1e-7 * abs(slope).max())


def test_volterras_equation_converges_at_the_full_order():
    equation = nx.WeakForm(
        lambda u, _, v, t: (u - convolution("x > 0", u)) * v * ufl.dx, source=1, exact="exp(x)", boundary={"flux": 0}
    )
    errors = [nx.solve(equation, line(n), degree=2).summary["l2_error"] for n in (4, 8, 16)]
    assert within(orders(errors), 2.85, 3.1)


def test_a_neural_field_that_fires_above_a_threshold_has_amaris_bump():
    """Its width a solves a exp(−a) = 0.2."""
    equation = nx.WeakForm(
        lambda u, u_t, v, t: (u_t + u - convolution("(1 - r)*exp(-r)", u > 0.2)) * v * ufl.dx,
        initial="0.7*exp(-x^2/1.3)",
        boundary={"flux": 0},
    )
    width = brentq(lambda a: a * math.exp(-a) - 0.2, 1, 5)
    u = nx.solve(equation, line(200, (-5, 5)), probes=[[0]])
    assert u.summary["probes"] == pytest.approx([width * math.exp(-width / 2)], abs=1e-3)


def test_a_convolution_alone_holds_the_level_in_as_many_iterations_on_any_mesh():
    equation = nx.NonlocalPLaplace(p=2, reaction="-convolution(r < 0.25, u)", source="1 + cos(2*pi*x)")
    runs = [nx.solve(equation, line(n), periodic=True, probes=[[0]]).summary for n in (100, 3000)]
    assert runs[1]["probes"] == pytest.approx([2 + 1 / (4 * math.pi**2 + 1 / math.pi)], abs=1e-7)
    assert runs[1]["linear_iterations"] <= runs[0]["linear_iterations"] + 4


def test_a_manufactured_source_with_a_convolution_in_the_coefficient():
    equation = nx.NonlocalPLaplace(
        p=3, a="convolution(exp(x), u)", exact="sin(x + 0.2)", source="manufactured", boundary={"value": "exact"}
    )
    assert within(orders([nx.solve(equation, line(n)).summary["l2_error"] for n in (8, 16, 32)]), 1.9, 2.1)


def test_a_pulse_inside_a_convolution_is_not_stepped_over():
    equation = nx.Pseudoparabolic(reaction="u*convolution(1, 100*(0.5 < t < 0.51))", initial=1, boundary={"flux": 0})
    u = nx.solve(equation, line(4), nx.Time(end=1, tolerance=1e-6))
    assert u.summary["max"] == pytest.approx(math.e, rel=1e-4)


def test_with_a_bound():
    """u = min(1, x + ∫u/2), whose integral m solves m = 1 − (1 − m/2)²/2."""
    equation = nx.WeakForm(
        lambda u, _, v, t: (u - convolution(0.5, u)) * v * ufl.dx, source="x", upper=1, boundary={"flux": 0}
    )
    assert nx.solve(equation, line(100)).summary["integral"] == pytest.approx(2 * 2**0.5 - 2, abs=1e-4)


@pytest.mark.slow
def test_a_branch_finds_where_competition_makes_a_pattern():
    """The two waves with the number 3π set in first, and together; their growth rate is −0.001 (3π)² − λ sinc(3/2)."""

    def make(lam):
        model = {"reaction": COMPETITION, "initial": 1, "parameters": {"lam": lam}}
        return nx.NonlocalPLaplace(p=2, a=0.001, **model)

    found = nx.branch(make, {"lam": (0.3, 0.6)}, mesh=line(40, (-1, 1)), degree=2, periodic=True)
    assert found.bifurcations == pytest.approx([0.001 * (3 * math.pi) ** 2 * 1.5 * math.pi], rel=1e-3)
    assert list(found["unstable"][[0, -1]]) == [0, 2]


def test_refinement_meets_its_tolerance():
    equation = nx.NonlocalPLaplace(p=2, source=1, reaction="-20*convolution(r < 0.3, u)")
    u = nx.solve(equation, nx.meshes.rectangle(SQUARE, 4), tolerance=0.2)
    assert u.summary["error_estimate"] <= 0.2


def test_the_fluxes_balance_the_source():
    equation = nx.Pseudoparabolic(a="convolution(1, 2)", source=2)
    u = nx.solve(equation, line(8), nx.Time(end=1e6, steps=2), fluxes=["left"])
    assert (abs(u.summary["fluxes"][0]), u.summary["max"]) == pytest.approx((1, 1 / 8))


def test_a_diffusivity_may_vanish_beyond_a_convolutions_reach_but_not_be_negative():
    def solved(a):
        equation = nx.Pseudoparabolic(a=a, initial="max(1 - x^2, 0)")
        return nx.solve(equation, line(60, (-3, 3)), nx.Time(end=0.5, steps=10)).summary

    assert solved("1*convolution(r < 0.3, u)")["integral"] == pytest.approx(4 / 3, rel=5e-3)
    with pytest.raises(nx.SolveError, match="ill-posed"):
        solved("-1*convolution(r < 0.3, u)")


def weak(term):
    return nx.WeakForm(lambda u, u_t, v, t: u_t * v * ufl.dx + term(u, v))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nx.FractionalHeat(s=0.5, diffusivity="convolution(1, u)"), "diffusivity.*varies in space"),
        (lambda: nx.Pseudoparabolic(source="convolution(1, x)"), "source.*formulas in u"),
        (lambda: nx.Pseudoparabolic(source=lambda x: convolution(1, x[0])), "source takes no convolution"),
        (lambda: nx.Pseudoparabolic(reaction="convolution(u)"), "two arguments"),
        (lambda: nx.Pseudoparabolic(reaction="convolution(u, x)"), "unknown name 'u'"),
        (lambda: nx.Pseudoparabolic(reaction="convolution(exp(-r), u)", parameters={"r": 2}), "rename"),
        (lambda: nx.Pseudoparabolic(reaction="integral(convolution(1, u))"), "nests"),
        (lambda: nx.Pseudoparabolic(reaction="convolution(1, convolution(1, u))"), "nests"),
        (lambda: nx.Pseudoparabolic(reaction="convolution(1/r, u)"), "model.reaction.*not integrable"),
        (lambda: weak(lambda u, v: convolution(1, nx.terms.integral(u)) * v * ufl.dx), "nests"),
        (lambda: weak(lambda u, v: convolution(1, u) * nx.terms.fractional_laplacian(u, v, 0.5)), "multiplied only"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(nx.InputError, match=message):
        nx.solve(make(), line(4), nx.Time(end=1, steps=1))


@pytest.mark.parallel
def test_the_same_on_one_rank_and_on_two():
    script = """
import json
from mpi4py import MPI
import nonlocalx as nx
equation = nx.Pseudoparabolic(a=0.1, initial="y*(1 - y)*exp(sin(2*pi*x))", reaction="convolution(r < 0.3 + x/2, u^2)")
figures = []
for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
    mesh = nx.meshes.rectangle([[0, 1]] * 2, 10, comm=comm)
    u = nx.solve(equation, mesh, nx.Time(end=0.5, steps=3), periodic=["x"], probes=[[0.3, 0.4]])
    figures.append([u.summary["l2_norm"], *u.summary["probes"]])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(figures))
"""
    two, one = json.loads(run(python(write(script, "script.py"), ranks=2)).stdout)
    assert two == pytest.approx(one, rel=1e-8)
