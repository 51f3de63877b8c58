import math

import pytest
from helpers import SQUARE, entries, space

import nonlocalx as nx
from nonlocalx import meshes


def exit_time(x, s, skew):
    """Of the stable process from (−1, 1)."""
    angle = math.atan(skew * math.tan(math.pi * s))
    return math.cos(angle) * (1 - x) ** (s + angle / math.pi) * (1 + x) ** (s - angle / math.pi) / math.gamma(1 + 2 * s)


@pytest.mark.parametrize(("s", "skew"), [(0.75, 0.5), (0.3, -0.6), (0.9, 1), (0.55, 0.2)])
@pytest.mark.parametrize(("cells", "grading", "error"), [(600, 3, 1e-3), (8000, 1, 2e-3)])
def test_the_mean_exit_time(s, skew, cells, grading, error):
    mesh, places = meshes.interval([-1, 1], cells, grading=grading), [-0.6, 0, 0.7]
    summary = nx.solve(nx.FractionalPoisson(s=s, skew=skew, source=1), mesh, probes=[[x] for x in places]).summary
    assert summary["probes"] == pytest.approx([exit_time(x, s, skew) for x in places], rel=error)
    assert summary["linear_iterations"] < 60


@pytest.mark.parametrize("grading", [1, 2])
def test_the_transpose_has_the_opposite_skew_and_the_mean_has_none(grading):
    V = space(meshes.interval([0, 2], 30, grading=grading))
    A, B, C = (entries(nx.operators.fractional_laplacian(V, 0.7, skew=skew)) for skew in (0.8, -0.8, 0))
    assert pytest.approx(B, abs=1e-5) == A.T
    assert pytest.approx(2 * C, abs=1e-4) == A + B
    assert abs(A - B).max() > 0.1


def test_a_periodic_wave_drifts_as_it_decays():
    speed = 0.5 * math.tan(0.75 * math.pi)
    equation = nx.FractionalHeat(s=0.75, skew=0.5, exact=f"exp(-t)*sin(x + {speed}*t)")
    u = nx.solve(equation, meshes.interval([0, 2 * math.pi], 200), nx.Time(end=1, tolerance=1e-5), periodic=True)
    assert u.summary["l2_error"] < 3e-4


def test_what_has_no_meaning_is_refused():
    with pytest.raises(nx.InputError, match="its drift is infinite"):
        nx.FractionalPoisson(s=0.5, skew=0.3)
    with pytest.raises(nx.InputError, match="from -1 to 1"):
        nx.FractionalPoisson(s=0.7, skew=2)
    with pytest.raises(nx.InputError, match="skew"):
        nx.FractionalEigen(s=0.7, skew=0.3)
    with pytest.raises(nx.InputError, match="triangle"):
        nx.solve(nx.FractionalPoisson(s=0.7, skew=0.3), meshes.rectangle(SQUARE, 4))
