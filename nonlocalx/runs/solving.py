"""Solving a case into a folder."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

from nonlocalx.core.errors import InputError, SolveError
from nonlocalx.core.parallel import from_root, notice, on_root
from nonlocalx.inputs.case import Case, Source
from nonlocalx.simulation.progress import progress
from nonlocalx.simulation.result import Result
from nonlocalx.simulation.simulation import Simulation
from nonlocalx.storage.checkpoint import Checkpoint
from nonlocalx.storage.folder import PICTURES, RUN_FILES, claimed, clear
from nonlocalx.storage.writing import write_json

from .interrupts import Interrupted, deferred_signals
from .loading import states_on_demand
from .recorder import Recorder
from .resuming import continued, latest_run, require_one_of, run_record, stored_mesh


def solve_case(
    case: Source,
    out: str | PathLike[str] | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    plots: bool = True,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Do what `nonlocalx solve` does, and return the last state.

    Args:
        case: A case file, or its tables as a dictionary.
        out: The folder for the results; by default a fresh one in `results`.
        changes: As `--set`, such as {"domain.cells": 128}.
        plots: Whether to draw pictures.
        resume: Continue the run in `out`, or else the case's latest.
        overwrite: Replace the results in `out`.
        comm: The ranks that take part.
    """
    start, loaded = perf_counter(), Case.load(case, changes, comm)
    folder = None if out is None else Path(out)
    given_steps = loaded.time and loaded.time.steps
    require_one_of(resume, overwrite)
    if resume:
        folder = folder or from_root(comm, lambda: latest_run(loaded.name))
        if not (resume := folder is not None and from_root(comm, (folder / "run.json").exists)):
            notice(comm, "there is no run to resume, so it starts from the beginning")  # killed before it wrote

    with claimed(folder, loaded.name, RUN_FILES, comm, overwrite or resume) as claim:
        checkpoint = None
        if resume and folder:
            loaded, checkpoint = continued(loaded, folder), from_root(comm, partial(Checkpoint.read, folder))
            if checkpoint and loaded.time and checkpoint.state["t"] > loaded.time.end:
                raise InputError(f"time.end: the run has reached {checkpoint.state['t']:g} already; choose a later end")
        simulation = loaded.simulation(stored_mesh(loaded, folder) if checkpoint and folder else None)
        folder = claim()

        recorder, record = Recorder(simulation, folder), run_record(loaded) | {"given_steps": given_steps}
        if checkpoint:
            recorder.resume(checkpoint)
        on_root(comm, lambda: clear(folder, ("summary.json", *PICTURES) if checkpoint else RUN_FILES))
        on_root(comm, lambda: write_json(folder / "run.json", record))
        _record(simulation, recorder, folder, is_fresh=checkpoint is None)

        result = simulation.result()
        result.folder, result.summary["case"] = folder, record["case"]
        if simulation.time:
            result._read_states = states_on_demand(result, folder)
        result.summary["seconds"]["total"] = perf_counter() - start
        on_root(comm, lambda: write_json(folder / "summary.json", result.summary))
        if plots:
            from nonlocalx.plots import draw_run_safely

            on_root(comm, lambda: draw_run_safely(folder))
        if simulation.shortfall:
            failure = SolveError(simulation.shortfall, result=result)
            failure.add_note(f"The best result is in {folder}.")
            raise failure
        return result


def _record(simulation: Simulation, recorder: Recorder, folder: Path, is_fresh: bool) -> None:
    """Solve, saving on the way, and keep the last good state if the run stops."""
    if simulation.time is None:
        simulation.run()
        recorder.after_step(is_saved=True)
        recorder.finished()
        return
    with deferred_signals(simulation.comm) as check_signals:
        if is_fresh:
            recorder.after_step(is_saved=True)
        steps = progress(simulation)
        while True:
            try:
                check_signals()
                is_saved = next(steps, None)
            except (SolveError, InputError, Interrupted) as error:
                steps.close()
                recorder.stopped()
                error.add_note(f"The state at t = {simulation.state.t:.6g} is in {folder}; --resume goes on from it.")
                raise
            if is_saved is None:
                break
            recorder.after_step(is_saved)
        recorder.finished()
