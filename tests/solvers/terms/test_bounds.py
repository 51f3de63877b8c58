"""Bounds on u and on its rate, against closed forms and against a dense solver of another kind."""

import math

import numpy as np
import pytest
import ufl
from helpers import SQUARE, entries, space, write
from scipy.linalg import cholesky
from scipy.optimize import nnls

import nonlocalx as nx
from nonlocalx.forms.assembly import dof_points

FREE = {"flux": 0}
STEPS = [{"tolerance": 1e-5}, {"steps": 200, "scheme": "sdirk2"}, {"steps": 200, "scheme": "crank-nicolson"}]
STEPS += [{"tolerance": 1e-4, "scheme": each} for each in ("backward-euler", "crank-nicolson")]


def line(cells, low=0):
    return nx.meshes.interval([low, 1], cells)


@pytest.mark.parametrize("p", [1.5, 2, 3])
@pytest.mark.parametrize("scale", [1e-6, 1, -1e6])
def test_a_string_on_a_table(p, scale):
    """Beyond the contact, |u′|^(p−1) grows as 8 times the distance from it."""
    q = p / (p - 1)
    free = (0.25 * q / 8 ** (q - 1)) ** (1 / q)
    bound = {"lower" if scale > 0 else "upper": -0.25 * scale}
    u = nx.solve(nx.NonlocalPLaplace(p=p, source=-8 * scale * abs(scale) ** (p - 2), **bound), line(400, -1))
    assert u(0) == -0.25 * scale
    assert u(1 - free / 2) / scale == pytest.approx(0.25 * (0.5**q - 1), abs=2e-4)
    assert u.summary["contact"] == pytest.approx(2 - 2 * free, abs=0.011)
    assert set(u.contact.x.array) == {0, -np.sign(scale)}


@pytest.mark.parametrize("s", [0.3, 0.8])
def test_the_fractional_obstacle_problem_is_a_least_squares_problem(s):
    mesh = nx.meshes.disc(0.15)
    u = nx.solve(nx.FractionalPoisson(s=s, lower="0.5 - 2*(x^2 + y^2)"), mesh)
    squares = (dof_points(V := space(mesh)) ** 2).sum(axis=1)
    inner = squares < 0.999
    L = cholesky(entries(nx.operators.fractional_laplacian(V, s))[inner][:, inner])
    obstacle = 0.5 - 2 * squares[inner]
    assert u.x.array[inner] == pytest.approx(obstacle + nnls(L, -L @ obstacle)[0], abs=1e-6)


def test_the_iterations_hardly_grow_with_the_mesh():
    equation = nx.NonlocalPLaplace(p=2, source=4, upper="1 - hypot(x, y)")
    coarse, fine = (nx.solve(equation, nx.meshes.disc(size)) for size in (0.05, 0.015))
    assert fine.summary["newton_iterations"] <= 1.5 * coarse.summary["newton_iterations"]
    assert fine([0, 0.2, 0], [0, 0, 0.8]) == pytest.approx([0.75, 0.71, 0.2], abs=5e-4)


def test_with_an_integral_and_two_bounds():
    """With the integral frozen at its value, the problem is an ordinary one."""
    model = {"p": 2, "source": "100*sin(pi*x)", "lower": -0.25, "upper": 0.5}
    u = nx.solve(nx.NonlocalPLaplace(reaction="-50*integral(u)", **model), line(200, -1), degree=2)
    frozen = nx.solve(nx.NonlocalPLaplace(reaction=-50 * u.summary["integral"], **model), line(200, -1), degree=2)
    assert (u.summary["min"], u.summary["max"]) == (-0.25, 0.5)
    assert u.distance(frozen, "max") < 1e-8


def test_a_floating_membrane_comes_to_rest_on_its_obstacle():
    u = nx.solve(nx.NonlocalPLaplace(p=2, source=-1, lower="-x^2", boundary=FREE), line(300, -1))
    assert u(1) == pytest.approx(-1 / 3, abs=1e-4)


def test_refinement_to_a_tolerance():
    u = nx.solve(nx.NonlocalPLaplace(p=2, source=4, upper="1 - hypot(x, y)"), nx.meshes.disc(0.3), tolerance=0.03)
    assert u(0, 0) == pytest.approx(0.75, abs=3e-3)


@pytest.mark.parametrize("steps", STEPS)
def test_oxygen_runs_out(steps):
    equation = nx.Pseudoparabolic(source=-1, initial="(1 - x)^2/2", lower=0, boundary=FREE)
    u = nx.solve(equation, line(100), nx.Time(end=0.06, **steps))
    assert u(0) == pytest.approx(0.5 - 2 * math.sqrt(0.06 / math.pi), abs=3e-4)
    assert min(u.history["min"]) == 0


@pytest.mark.parametrize("steps", STEPS)
def test_a_limit_on_the_rate(steps):
    """u′ = max(−5u, −1) falls linearly to 0.2, and then decays."""
    equation = nx.Pseudoparabolic(reaction="-5*u", initial=1, lower_rate=-1, boundary=FREE)
    u = nx.solve(equation, line(4), nx.Time(end=1, **steps), times=[0.5])
    assert u(0.3) == pytest.approx(0.2 / math.e, abs=2e-4)
    assert (np.diff(u.history["min"]) / np.diff(u.history["time"])).min() >= -1 - 1e-8
    assert [state.summary["contact"] for _, state in u.states] == pytest.approx([0, 1, 0])


def test_a_moving_obstacle_lifts_and_lets_go():
    equation = nx.FractionalHeat(s=0.5, lower="sin(pi*t)")
    u = nx.solve(equation, line(16), nx.Time(end=1, tolerance=1e-5), periodic=True)
    assert u(0.3) == pytest.approx(1, abs=1e-4)


def test_with_a_memory():
    time, model = nx.Time(end=1, tolerance=1e-4), {"source": -10, "caputo": 0.5, "boundary": FREE}
    assert nx.solve(nx.Pseudoparabolic(lower_rate=-1, **model), line(4), time)(0) == pytest.approx(
        -1 / math.gamma(1.5), abs=1e-3
    )
    assert nx.solve(nx.Pseudoparabolic(lower=-2, **model), line(4), time)(0) == -2


def test_one_unknown_of_a_weak_form():
    def form(u, u_t, v, t):
        return (ufl.dot(u_t, v) - v[0] - u[0] * v[1]) * ufl.dx

    equation = nx.WeakForm(form, initial=[0, 0], upper=[0.5, None], boundary=FREE)
    u = nx.solve(equation, nx.meshes.rectangle(SQUARE, 2), nx.Time(end=2, tolerance=1e-5))
    assert u(0.5, 0.5) == pytest.approx([0.5, 0.875], abs=1e-4)
    assert u.summary["contact"] == pytest.approx([1, 0])
    u.save("run")
    assert nx.load("run").contact.x.array.reshape(-1, 2).tolist() == [[1, 0]] * 9


def test_a_run_resumes_and_keeps_its_contact_set():
    case = write("""equation = "fowler"
domain = { shape = "interval", bounds = [-1, 1], cells = 100 }
model = { viscosity = 0.1, initial = "exp(-50*x^2)", lower = 0 }
time = { end = 0.1, tolerance = 1e-5 }
""")
    whole = nx.solve_case(case, "whole")
    nx.solve_case(case, "out", changes={"time.end": 0.05}, plots=False)
    resumed = nx.solve_case(case, "out", resume=True, plots=False)
    assert resumed.distance(whole, "max") < 1e-4
    assert resumed.summary["min"] == 0 < resumed.summary["contact"]
    assert nx.load("out").contact.x.array.sum() == resumed.contact.x.array.sum() < 0


def test_a_start_outside_is_projected(caplog):
    u = nx.solve(nx.Pseudoparabolic(initial="sin(pi*x)", upper=0.5), line(10), nx.Time(end=1e-3, steps=1))
    assert u.history["max"][0] == 0.5
    assert "projected" in caplog.text


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        ({"lower": "x - 0.5", "upper": 0.2, "boundary": FREE}, nx.InputError, "lower is above model.upper near"),
        ({"lower": "sin(2*pi*t)^2", "upper": 0.5, "boundary": FREE}, nx.InputError, "above model.upper .* at t"),
        ({"lower": 0.1}, nx.InputError, "above the boundary value"),
        ({"upper_rate": -1}, nx.InputError, "forbids the rate 0"),
        ({"lower": "log(x - 0.5)"}, nx.InputError, "not a number"),
        ({"lower_rate": 1, "upper": 0.5, "boundary": FREE}, nx.SolveError, "keeps u from following"),
        ({"upper_rate": 1, "boundary": {"value": "2*t"}}, nx.SolveError, "keeps u from following"),
        ({"lower_rate": 0, "upper": 1, "caputo": 0.5}, nx.InputError, "may contradict"),
    ],
)
def test_contradictions_are_refused(model, error, message):
    with pytest.raises(error, match=message):
        nx.solve(nx.Pseudoparabolic(**model), line(10), nx.Time(end=1, steps=10))


def test_where_bounds_have_no_place():
    with pytest.raises(nx.InputError, match="eigenvalue problem"):
        nx.FractionalEigen(s=0.5, lower=0)
    with pytest.raises(nx.InputError, match="steady problem"):
        nx.solve(nx.NonlocalPLaplace(p=2, lower_rate=0), line(4))
    with pytest.raises(nx.InputError, match="not unique"):
        nx.solve(nx.NonlocalPLaplace(p=2, source="x", lower=-1, boundary=FREE), line(20, -1))


def weathered(cells, tau, steps):
    """Upwind volumes and backward Euler. Each face takes its factor from the higher side."""
    h, dt = 1 / cells, 0.2 / steps
    u, r = 0.5 * (1 + np.cos(np.pi * (np.arange(cells) + 0.5) * h)), np.full(cells, -0.9)

    def residual(r):
        flux = np.pad(
            np.clip(2 * (r[..., :-1] + 1), 0, 1) * np.diff(u + (dt + tau) * r) / h, [(0, 0)] * (r.ndim - 1) + [(1, 1)]
        )
        return r - np.diff(flux) / h

    for _ in range(steps):
        while (
            abs(
                change := np.linalg.solve(((residual(r + 1e-7 * np.eye(cells)) - residual(r)) / 1e-7).T, residual(r))
            ).max()
            > 1e-8
        ):
            r = r - change * min(1, 0.2 / abs(change).max())
        u = u + dt * r
    return np.interp([0.1, 0.4, 0.9], (np.arange(cells) + 0.5) * h, u)


@pytest.mark.parametrize(("tau", "steps"), [(0.05, {"tolerance": 1e-4}), (0, {"steps": 50})])
def test_erosion_that_weathering_limits(tau, steps):
    factor = "clip(2*(r + 1), 0, 1)"
    equation = nx.Pseudoparabolic(a=factor, b=f"{tau}*{factor}", initial="0.5*(1 + cos(pi*x))", boundary=FREE)
    u = nx.solve(equation, line(200), nx.Time(end=0.2, **steps))
    assert u([0.1, 0.4, 0.9]) == pytest.approx(weathered(100, tau, 50), abs=2e-3)
    assert u.summary["integral"] == pytest.approx(0.5, abs=1e-9)


def test_a_smooth_coefficient_in_the_rate_keeps_the_order():
    equation = nx.Pseudoparabolic(a=lambda u, r: 2 + ufl.tanh(r), b=1, exact="t*sin(pi*x)", source="manufactured")
    coarse, fine = (nx.solve(equation, line(n), nx.Time(end=0.5, steps=2)).summary["l2_error"] for n in (16, 32))
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_a_parameter_may_still_be_called_r():
    equation = nx.Pseudoparabolic(a="r", parameters={"r": 2}, source=2)
    assert nx.solve(equation, line(8), nx.Time(end=1e9, steps=1))(0.5) == pytest.approx(1 / 8)


@pytest.mark.parametrize(
    ("model", "end", "value"),
    [({"source": "sin(t)", "lower_rate": 0}, 4 * math.pi, 4), ({"lower": "(1 + t/20)*sin(t)"}, 12, 1.39360)],
)
def test_no_step_passes_over_a_release_or_a_push(model, end, value):
    u = nx.solve(nx.NonlocalPLaplace(p=2, boundary=FREE, **model), line(4), nx.Time(end=end, tolerance=1e-3))
    assert u(0.5) == pytest.approx(value, rel=3e-3)


@pytest.mark.parametrize("steps", [{"steps": 37}, {"tolerance": 1e-4}])
def test_u_lifts_off_from_zero_within_a_step(steps):
    equation = nx.NonlocalPLaplace(p=2, lower=0, source="t - 0.5", boundary=FREE)
    assert nx.solve(equation, line(4), nx.Time(end=1, **steps))(0.5) == pytest.approx(0.125, abs=2e-4)


@pytest.mark.parametrize(("cells", "tolerance"), [(10, 1e-3), (13, 5e-4), (20, 1e-4)])
def test_an_obstacle_that_jumps_from_node_to_node(cells, tolerance):
    equation = nx.NonlocalPLaplace(p=2, lower="where(abs(x - 0.31 - 0.4*t) < 0.1, 0.3, -1)")
    adaptive, fixed = (
        nx.solve(equation, line(cells), nx.Time(end=0.4, **each)) for each in ({"tolerance": tolerance}, {"steps": 400})
    )
    assert adaptive.distance(fixed, "max") < 2e-3


def test_a_strong_integral_beside_a_bound_that_is_not_touched():
    u = nx.solve(nx.NonlocalPLaplace(p=2, reaction="120*(1.1 - integral(u))", upper=2), line(20), degree=2)
    assert u(0.5) == pytest.approx(1.5)
    assert u.summary["newton_iterations"] <= 3


@pytest.mark.parametrize("time", [None, nx.Time(end=1, steps=2)])
def test_a_form_with_the_opposite_sign_is_refused(time):
    equation = nx.WeakForm(lambda u, u_t, v, t: -(u_t * v + u.dx(0) * v.dx(0) + 8 * v) * ufl.dx, lower=-0.25)
    with pytest.raises(nx.InputError, match="sign of the form"):
        nx.solve(equation, line(10), time)


def test_weathering_keeps_its_limit_on_coarse_triangles():
    factor = "clip(2*(r + 1), 0, 1)"
    equation = nx.Pseudoparabolic(a=factor, b=f"0.05*{factor}", initial="exp(-8*(x^2 + y^2))", boundary=FREE)
    u = nx.solve(equation, nx.meshes.rectangle([[-1, 1]] * 2, 16), nx.Time(end=0.3, steps=15), every=1)
    assert -1 < np.diff([state.x.array for _, state in u.states], axis=0).min() / 0.02 < -0.95
