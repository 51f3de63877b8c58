"""Kills, signals, full disks and stale locks; and results that must not be overwritten."""

import errno
import os
import pty
import select
import shutil
import signal
import subprocess
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from dolfinx.mesh import create_unit_interval
from helpers import DUNE, ROOT, TORSION, cli, python, summary, write

import nonlocalx as nx
from nonlocalx.storage import writing
from nonlocalx.storage.checkpoint import Checkpoint
from nonlocalx.storage.folder import claimed, last_field, read_field, read_series

LONG = (
    DUNE.replace("steps = 10", "steps = 900")
    .replace("[output]", "[output]\nevery = 15")
    .replace("degree = 2", "degree = 2\nperiodic = true")
)
SOLVE = ("solve", "case.toml", "--out", "out", "--no-plots")


def started(*arguments, states, ranks=1):
    """A run that has saved so many states."""
    process = subprocess.Popen(
        python("-m", "nonlocalx", *SOLVE, *arguments, ranks=ranks), stderr=subprocess.PIPE, text=True
    )
    deadline = time.monotonic() + 200
    while len(list(Path("out/fields").glob("u_0*.vtu"))) < states:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return process


def kill(process):
    family = [*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)]
    for each in family[::-1]:
        each.suspend()
    for each in family:
        each.kill()
    process.communicate(timeout=60)
    while any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in family):
        time.sleep(0.01)


def assert_as_uninterrupted(**changes):
    whole = nx.solve_case("case.toml", "whole", changes=changes, plots=False).summary
    for key in ("probes", "l2_norm", "steps", "time"):
        assert summary("out")[key] == pytest.approx(whole[key], abs=1e-7)
    ours, theirs = read_series(Path("out")), read_series(Path("whole"))
    assert [t for t, _ in ours] == pytest.approx([t for t, _ in theirs])
    for (_, a), (_, b) in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(
            np.sort(read_field(Path("out"), a).u), np.sort(read_field(Path("whole"), b).u), atol=1e-7
        )
    assert len(Path("out/history.csv").read_text().splitlines()) == whole["steps"] + 2


def test_a_run_that_is_killed_again_and_again():
    write(LONG)
    for states, delay in [(1, 0), (5, 0.001), (12, 0.004), (25, 0.02)]:
        process = started("--resume", states=states)
        time.sleep(delay)
        kill(process)
        assert not Path("out/summary.json").exists()
    cli(*SOLVE, "--resume")
    assert_as_uninterrupted()


@pytest.mark.parallel
@pytest.mark.slow
def test_a_killed_run_resumes_on_another_number_of_ranks():
    write(LONG)
    kill(started(states=5, ranks=2))
    kill(started("--resume", states=20))
    cli(*SOLVE, "--resume", ranks=2)
    assert_as_uninterrupted()


@pytest.mark.parametrize(
    ("number", "ranks"),
    [(signal.SIGINT, 1), (signal.SIGTERM, 1), pytest.param(signal.SIGTERM, 2, marks=pytest.mark.parallel)],
)
def test_a_signal_leaves_the_last_good_state(number, ranks):
    write(LONG)
    process = started(states=3, ranks=ranks)
    process.send_signal(number)
    message = process.communicate(timeout=60)[1]
    assert ranks > 1 or process.returncode == 128 + number
    is_silenced = ranks > 1 and MPI.get_vendor()[0] == "Open MPI"  # its mpirun passes nothing on after a signal
    assert message.count("--resume") == 1 or is_silenced
    assert "Traceback" not in message
    assert 0 < read_series(Path("out"))[-1][0] == Checkpoint.read(Path("out")).state["t"] < 0.1
    nx.solve_case("case.toml", "out", resume=True, plots=False)
    assert_as_uninterrupted()


def test_a_failed_step_leaves_a_state_from_which_shorter_steps_go_on():
    model = {"a": "where(t > 0.35, -1, 1)", "b": 0.05, "initial": "1 - x^2"}
    changes = {"equation": "pseudoparabolic", "model": model, "time.end": 0.5, "time.steps": 5, "output.every": 5}
    with pytest.raises(nx.SolveError, match="ill-posed"):
        nx.solve_case(write(DUNE), "out", changes=changes)
    assert read_series(Path("out"))[-1][0] == pytest.approx(0.3)
    assert 0.3 < last_field(Path("out")).u.max() < 1
    assert (
        nx.solve_case("case.toml", "out", changes=changes | {"time.steps": 50}, resume=True, plots=False).summary[
            "steps"
        ]
        == 23
    )


def test_the_end_can_be_extended():
    nx.solve_case(write(DUNE), plots=False)
    for end in (0.2, 0.3):
        nx.solve_case("case.toml", changes={"time.end": end}, resume=True, plots=False)
    Path("results/case").rename("out")
    assert_as_uninterrupted(**{"time.end": 0.3, "time.steps": 30})


def test_adaptive_steps_resume_as_they_would_have_gone_on():
    changes = {"time": {"end": 0.1, "tolerance": 1e-3, "step": 0.001}, "output.times": [0.05]}
    nx.solve_case(write(DUNE), "out", changes=changes, plots=False)
    longer = changes | {"time.end": 0.2, "output.times": [0.05, 0.1]}
    nx.solve_case("case.toml", "out", changes=longer, resume=True, plots=False)
    assert_as_uninterrupted(**longer)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.viscosity": 0.2}, "model.viscosity was 0.1"),
        ({"domain.cells": 41}, "domain.cells"),
        ({"time.end": 0.05}, "reached"),
        ({}, "another file"),
    ],
)
def test_a_changed_model_is_refused(changes, words):
    write("-1 0\n0 1\n1 0\n", "bed.txt")
    write(DUNE.replace('"exp(-50*x^2)"', '{ file = "bed.txt" }'))
    nx.solve_case("case.toml", "out", plots=False)
    if not changes:
        write("-1 0\n0 2\n1 0\n", "bed.txt")
    with pytest.raises(nx.InputError, match=words):
        nx.solve_case("case.toml", "out", changes=changes, resume=True)
    assert summary("out")["time"] == 0.1


@pytest.mark.parametrize("number", [1, 2])
def test_a_stored_run_of_each_format_still_resumes(number):
    """That of format 2 has Caputo's memory."""
    shutil.copytree(ROOT / f"tests/format-{number}", "out")
    shutil.copy("out/case.toml", "case.toml")
    nx.solve_case("case.toml", "out", changes={"time.end": 0.2}, resume=True, plots=False)
    assert_as_uninterrupted(**{"time.end": 0.2, "time.steps": 4})


def test_a_full_disk_spoils_no_checkpoint(monkeypatch):
    savez, calls = np.savez, []

    def filling(path, **arrays):
        calls.append(path)
        if len(calls) > 4:
            Path(path).write_bytes(b"PK half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        savez(path, **arrays)

    with monkeypatch.context() as patch, pytest.raises(nx.SolveError, match=r"checkpoint.npz: No space left.*--resume"):
        patch.setattr(np, "savez", filling)
        nx.solve_case(write(DUNE), "out")
    assert Checkpoint.read(Path("out")).state["steps"] == 3
    nx.solve_case("case.toml", "out", resume=True, plots=False)
    assert_as_uninterrupted()


def test_earlier_results_and_foreign_files_survive():
    first, second = (nx.solve_case(write(DUNE), plots=False).folder for _ in range(2))
    assert (first, second) == (Path("results/case"), Path("results/case-2"))
    mine = [first / "notes.txt", first / "fields/mine.vtu"]
    for path in mine:
        path.write_text("mine")
    with pytest.raises(nx.InputError, match="--overwrite"):
        nx.solve_case("case.toml", first)
    with pytest.raises(nx.InputError, match="viscosity"):
        nx.solve_case("case.toml", first, changes={"model.viscosity": -1}, overwrite=True)
    assert summary(first)["steps"] == 10
    nx.solve_case("case.toml", first, changes={"time.steps": 2}, overwrite=True, plots=False)
    assert len(list(first.glob("fields/u_*"))) == 3
    assert all(path.read_text() == "mine" for path in mine)


def test_two_runs_cannot_share_a_folder():
    write(LONG)
    process = started(states=1)
    process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(nx.InputError, match="another run is writing"):
            nx.solve_case("case.toml", "out", overwrite=True)
    finally:
        kill(process)


@pytest.mark.slow
def test_a_stale_lock_and_two_runs_that_compile_at_once():
    cache, command = {"XDG_CACHE_HOME": str(Path("cache").resolve())}, ("solve", write(TORSION), "--no-plots")
    both = [subprocess.Popen(python("-m", "nonlocalx", *command), env=os.environ | cache) for _ in range(2)]
    assert [process.wait(timeout=200) for process in both] == [0, 0]
    sorted(Path("cache").rglob("*.c.cached"))[0].unlink()
    cli(*command, **cache)
    assert summary("results/case-3")["max"] == summary("results/case")["max"] == summary("results/case-2")["max"]


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"])
def test_a_foreign_launcher_is_explained(variable):
    assert "another MPI" in cli("solve", write(DUNE), status=2, **{variable: "2"}).stderr
    assert not Path("results").exists()


def test_tasks_of_a_slurm_step_run_serially_but_not_into_one_folder():
    command = ("solve", write(DUNE), "--out", "out", "--no-plots", "--overwrite")
    assert "serial run" in cli(*command, SLURM_STEP_NUM_TASKS="2").stderr
    with claimed(Path("out"), "case", (), MPI.COMM_SELF, may_exist=True):
        assert "another run" in cli(*command, status=2, SLURM_STEP_NUM_TASKS="2").stderr


def test_a_mesh_in_single_precision_is_refused():
    with pytest.raises(nx.InputError, match="single precision"):
        nx.solve(nx.NonlocalPLaplace(p=2, source=1), create_unit_interval(MPI.COMM_WORLD, 4, dtype=np.float32))


def test_a_progress_bar_on_a_terminal():
    ours, theirs = pty.openpty()
    command = python("-m", "nonlocalx", "solve", write(DUNE), "--set", "time.steps=10000000")
    process, seen = subprocess.Popen(command, stderr=theirs, env=os.environ | {"COLUMNS": "80"}), b""
    os.close(theirs)
    try:
        while b"%" not in seen and select.select([ours], [], [], 60)[0]:
            seen += os.read(ours, 1000)
    finally:
        kill(process)
    assert b"t = " in seen


def test_text_in_a_csv_file_stays_text():
    writing.write_csv(Path("a.csv"), ["=1+1", "b"], [["-2+3", -2.5], ['a,"b', "@x"]])
    assert Path("a.csv").read_text() == '\'=1+1,b\n\'-2+3,-2.5\n"a,""b",\'@x\n'
