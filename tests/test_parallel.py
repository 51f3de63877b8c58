import json
from pathlib import Path

import pytest
from helpers import DUNE, ROOT, TORSION, cli, python, run, write

pytestmark = pytest.mark.parallel


@pytest.mark.slow
def test_every_equation_gives_the_same_on_one_rank_and_on_two():
    figures = json.loads(run(python(ROOT / "tests/two_ranks.py", ranks=2)).stdout)
    assert len(figures) == 40
    for name, (two, one) in figures.items():
        assert two == pytest.approx(one, rel=1e-6, abs=1e-10), name


@pytest.mark.slow
def test_five_ranks_share_the_operators_out():
    figures = json.loads(run(python(ROOT / "tests/many_ranks.py", ranks=5)).stdout)
    (*held, iterations), (*whole, alone) = figures.pop("counts")
    assert all(part < 0.35 * each for part, each in zip(held, whole, strict=True))
    assert iterations <= alone + 2
    assert len(figures) == 11
    for name, (five, one) in figures.items():
        assert five == pytest.approx(one, rel=2e-6), name


def test_a_case_with_bounds_is_saved_in_time():
    case = """equation = "pseudoparabolic"
domain = { shape = "interval", bounds = [0, 1], cells = 8 }
model = { source = -1, initial = 1, lower = 0.25 }
boundary = { flux = 0 }
time = { end = 1, tolerance = 1e-3 }
"""
    cli("solve", write(case), "--out", "run", "--no-plots", ranks=2)
    assert json.loads(Path("run/summary.json").read_text())["integral"] == pytest.approx(0.25)


def test_an_error_that_all_ranks_share_is_printed_once():
    error = cli("solve", write(DUNE), "--set", "model.initial=sqrt(0.9 - x)", ranks=2, status=2).stderr
    assert error.count("model.initial is not finite") == 1


@pytest.mark.parametrize("domain", [("shape=interval", "bounds=[0, 1]"), ("cell=quadrilateral",)])
def test_one_cell_is_not_shared(domain):
    changes = [f"domain.{each}" for each in ("cells=1", *domain)]
    assert "a mesh of one cell" in cli("solve", write(TORSION), "--set", *changes, ranks=2, status=2).stderr


def test_an_error_on_one_rank_ends_them_all():
    script = """
import sys
from mpi4py import MPI
from nonlocalx import cli
from nonlocalx.solvers.stepping.schemes import Stepper
if MPI.COMM_WORLD.rank == 1:
    Stepper._guess = lambda *_: open("/no/such/file")
sys.exit(cli.main(["solve", "case.toml"]))
"""
    write(DUNE)
    error = run(python("-c", script, ranks=2), status=1).stderr
    assert "/no/such/file" in error
    assert "on rank 1" in error
