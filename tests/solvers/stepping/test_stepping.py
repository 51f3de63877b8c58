import math

import numpy as np
import pytest
from helpers import SQUARE, within
from petsc4py import PETSc

import nonlocalx as nx

LINE = [0, 1]


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson", "sdirk2"])
@pytest.mark.slow
def test_the_error_follows_the_tolerance(scheme):
    """Degree 2 holds this solution exactly, so all the error is in time."""
    equation = nx.Pseudoparabolic(a=0.1, b=0.1, exact="x*(1 - x)*(2 + sin(8*t))", source="manufactured")
    tolerances, mesh = np.array([1e-4, 1e-5, 1e-6]), nx.meshes.interval(LINE, 4)
    runs = [nx.solve(equation, mesh, nx.Time(end=1, tolerance=each, scheme=scheme), degree=2) for each in tolerances]
    errors = np.array([abs(u.history["max"] - (2 + np.sin(8 * np.array(u.history["time"]))) / 4).max() for u in runs])
    assert within(errors / tolerances, 0.05, 5)
    assert within(errors[:-1] / errors[1:], 5, 20)


@pytest.mark.parametrize("time", [nx.Time(end=1, tolerance=1e-3), nx.Time(end=1, step=0.3)])
def test_output_times_are_landed_on_exactly(time):
    u = nx.solve(nx.FractionalHeat(s=0.5, source=1), nx.meshes.interval(LINE, 16), time, times=[1 / 3, 0.6, 0.61])
    assert [t for t, _ in u.states] == [0, 1 / 3, 0.6, 0.61, 1]
    assert np.diff(u.history["time"]).min() > 1e-5


@pytest.mark.parametrize("steps", [1, 3, 49, 1000])
def test_the_number_of_steps_is_the_one_asked_for(steps):
    u = nx.solve(
        nx.FractionalHeat(s=0.5), nx.meshes.interval(LINE, 4), nx.Time(end=0.7, steps=steps, scheme="backward-euler")
    )
    assert (u.summary["steps"], u.summary["time"], u.summary["max"]) == (steps, 0.7, 0)


@pytest.mark.parametrize(
    ("scheme", "z", "left"),
    [
        ("backward-euler", 1e4, 1 / (1 + 1e4)),
        ("crank-nicolson", 1, 1 / 3),
        ("crank-nicolson", 6, math.exp(-6)),
        ("crank-nicolson", 1e4, 0),
        ("sdirk2", 4, math.exp(-4)),
    ],
)
def test_a_step_is_the_schemes_own_unless_it_overshoots(scheme, z, left, caplog):
    """One unknown obeys u' = −12u. Both schemes of second order would give it the wrong sign for z over 2.5."""
    time = nx.Time(end=z / 12, steps=1, scheme=scheme)
    u = nx.solve(nx.Pseudoparabolic(initial="sin(pi*x)"), nx.meshes.interval(LINE, 2), time)
    is_replaced = scheme != "backward-euler" and z > 2.5
    assert u(0.5) == pytest.approx(left, abs=1e-3 if is_replaced else 1e-12)
    assert u.summary["damped_steps"] == is_replaced == ("far too long" in caplog.text)


@pytest.fixture
def options():
    database = PETSc.Options()
    yield database
    for name in ("snes_type", "snes_max_it", "pc_type", "ksp_max_it"):
        database.delValue(name)


def test_a_failed_step_is_retried_in_pieces(options):
    equation, mesh = nx.Fowler(viscosity=0.1, initial="5*exp(-50*x^2)"), nx.meshes.interval([-1, 1], 60)
    fine = nx.solve(equation, mesh, nx.Time(end=0.04, steps=200))
    whole = nx.solve(equation, mesh, nx.Time(end=0.04, steps=2))
    options["snes_max_it"] = 3
    coarse = nx.solve(equation, mesh, nx.Time(end=0.04, steps=2))
    assert (coarse.summary["steps"], coarse.summary["retried_steps"]) == (2, 2)
    assert whole.summary["retried_steps"] == 0
    # Halving the steps of a scheme of second order must show in the error.
    assert abs(coarse.x.array - fine.x.array).max() < abs(whole.x.array - fine.x.array).max() / 2


@pytest.mark.parametrize("equation", [nx.FractionalPoisson(s=0.5, source=1), nx.NonlocalPLaplace(p=3, source=1)])
def test_petsc_options_are_obeyed_and_a_failure_raises(options, equation):
    options["pc_type"], options["ksp_max_it"] = "none", 2
    with pytest.raises(nx.SolveError):
        nx.solve(equation, nx.meshes.rectangle(SQUARE, 12))


def test_an_option_that_skips_the_checks_is_refused(options):
    options["snes_type"] = "ksponly"
    with pytest.raises(nx.InputError, match="-snes_type ksponly"):
        nx.solve(nx.NonlocalPLaplace(p=3, source=1), nx.meshes.interval(LINE, 12))


def test_a_blow_up_raises():
    """f(r) = atan r cannot balance this source."""
    equation = nx.Pseudoparabolic(f="atan(r)", a=0, source="where(t > 0.5, 10, 0)")
    with pytest.raises(nx.SolveError, match=r"step from t = 0\.5"):
        nx.solve(equation, nx.meshes.interval(LINE, 8), nx.Time(end=1, steps=4))
