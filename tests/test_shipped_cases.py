"""The shipped cases that state a reference value, against closed forms and small solvers of another kind."""

import math

import numpy as np
import pytest
from helpers import ROOT
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erfcx

import nonlocalx as nx


def solved(name):
    return nx.solve_case(ROOT / f"cases/{name}.toml", plots=False).summary


def allen_cahn():
    """Fourier collocation."""
    x = np.linspace(-1, 1, 400, endpoint=False)
    symbol = 0.01 * (np.pi * np.arange(201)) ** 1.2
    start = 0.1 * np.sin(2 * np.pi * x) + 0.08 * np.cos(3 * np.pi * x)
    run = solve_ivp(lambda _, u: u - u**3 - np.fft.irfft(symbol * np.fft.rfft(u)), (0, 6), start, rtol=1e-9, atol=1e-9)
    return np.interp([-0.25, 0.1], x, run.y[:, -1])


def buckley_leverett():
    """The height from which a wave comes to rest at 0: cτu'' = u' + cu − F(u), with c = F(height)/height."""

    def flux(u):
        return u**2 / (u**2 + 0.5 * (1 - u) ** 2)

    def miss(height):
        c = flux(height) / height

        def slopes(_, y):
            return [y[1], (y[1] + c * y[0] - flux(y[0])) / (5 * c)]

        def passed(_, y):
            return y[0]

        def turned(_, y):
            return y[1]

        passed.terminal = turned.terminal = True
        run = solve_ivp(slopes, (0, 200), [height - 1e-6, -1e-6], events=[passed, turned], rtol=1e-9, atol=1e-12)
        return run.y[:, -1].sum()  # u > 0 if it turned back, and u' < 0 if it went past

    return [brentq(miss, 0.65, 0.9, xtol=1e-6)]


def nonlocal_bratu():
    return [2 * math.log(4)]


def subdiffusion():
    k = np.pi * (np.arange(1000) + 0.5)
    return [np.sum(2 / k**2 * erfcx(k**2 * math.sqrt(0.1)))]


def dune_front():
    """Finite volumes on two grids, extrapolated. J integrates a piecewise linear slope exactly."""

    def on_grid(cells):
        x, h = np.linspace(-3, 3, cells + 1, retstep=True)
        weights = 0.9 * h ** (2 / 3) * np.diff(np.maximum(np.arange(-1, cells + 1), 0) ** (5 / 3), 2)

        def rates(_, u):
            slope = np.diff(u) / h
            flux = (u[1:] + u[:-1]) ** 2 / 8 + np.convolve(weights, slope)[:cells] - 0.2 * slope
            return np.pad(-np.diff(flux) / h, 1)

        run = solve_ivp(rates, (0, 0.4), (1 - np.tanh(10 * (x + 1))) / 2, t_eval=[0.4], rtol=1e-6, atol=1e-8)
        return np.interp([-0.3, 0.3], x, run.y[:, -1])

    return (4 * on_grid(600) - on_grid(300)) / 3


@pytest.mark.parametrize(
    ("reference", "tolerance"),
    [(allen_cahn, 5e-4), (buckley_leverett, 1e-3), (nonlocal_bratu, 1e-2), (subdiffusion, 1e-4), (dune_front, 5e-4)],
)
def test_a_case_meets_the_reference_that_it_states(reference, tolerance):
    name, values = reference.__name__.replace("_", "-"), reference()
    assert solved(name)["probes"] == pytest.approx(values, abs=tolerance)
    assert ", ".join(f"{each:.4f}" for each in values) in (ROOT / f"cases/{name}.toml").read_text()


def test_the_soliton_keeps_its_shape():
    figures = solved("bbm-soliton")
    assert figures["l2_error"] < 1e-3 * figures["l2_norm"]
    assert figures["max"] == pytest.approx(1.5, abs=1e-3)
    assert figures["integral"] == pytest.approx(3 * math.sqrt(12), rel=1e-6)  # 6c/k


def test_the_aquifer_gets_its_rain_and_the_river_feeds_its_well():
    u = nx.solve_case(ROOT / "cases/aquifer.toml", plots=False)
    times, rain = np.loadtxt(ROOT / "cases/rain.csv", delimiter=",", skiprows=1).T
    assert np.trapezoid(u.history["flux_2"], u.history["time"]) == pytest.approx(
        0.1 * np.trapezoid(rain, times), rel=1e-3
    )
    assert 0.95 * 1.5 < u.summary["fluxes"][0] < 1.5  # the rest still comes out of storage
    assert min(u.history["flux_1"]) < 0
    stored = u.integral("(0.001 + 0.009*region(sand))*u")
    inflow = np.trapezoid(np.add(u.history["flux_1"], u.history["flux_2"]), u.history["time"])
    assert inflow - stored == pytest.approx(1.5 * 30, rel=1e-3)


def test_the_swarm_keeps_its_number():
    figures = solved("swarm")
    assert figures["probes"] == pytest.approx([1.0060, 1.2717, 1.7661], abs=1e-4)
    assert figures["integral"] == pytest.approx(4, abs=1e-10)
