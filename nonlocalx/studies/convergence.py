"""Convergence studies."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import greatest
from nonlocalx.inputs.case import Case, Source
from nonlocalx.meshes.field import Field
from nonlocalx.simulation.progress import progress
from nonlocalx.simulation.simulation import Simulation

from .norms import against_exact, against_finer
from .study import Study


def converge(
    case: Source,
    *,
    refine: str | None = None,
    levels: int = 4,
    changes: Mapping[str, Any] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Study:
    """Solve a case again and again, halving its cells, its steps or both, and measure the errors at the end.

    They are measured against `exact`, or else against a run that is halved twice more than the last (in space in 2D
    and 3D, once more).

    Args:
        case: A case file, or its tables as a dictionary. It is the coarsest run.
        refine: "space", "time" or "both"; by default all that the case has. Adaptive steps halve their tolerance.
        levels: The number of runs.
        changes: As `--set`, such as {"domain.cells": 8}.
        comm: The ranks that take part.
    """
    base, levels = Case.load(case, changes, comm), checks.integer("--levels", levels, least=2, most=20)
    refine = checks.choice("--refine", refine or ("both" if base.time else "space"), ("space", "time", "both"))
    if refine != "space" and base.time is None:
        raise InputError(f"--refine {refine}: this case has no [time]; refine in space")
    if base.tolerance:
        raise InputError("domain.tolerance chooses the meshes itself, so converge cannot halve them; remove it")
    in_space, in_time, has_exact = refine != "time", refine != "space", base.equation.exact is not None

    def level(times: int) -> Case:
        halved = base.domain.halved(times) if in_space else {}
        for key in ("steps", "step", "tolerance") if in_time else ():
            if value := getattr(base.time, key):
                halved[f"time.{key}"] = value * 2**times if key == "steps" else value / 2**times
        return base.changed(halved)

    extra = 0 if has_exact else 1 if in_space and base.domain.dim != 1 else 2
    finest = level(levels - 1 + extra)
    finest.domain.require_memory(finest.equation, comm)
    reference = None if has_exact else _solved(finest)
    study = Study(
        base.name, f"a run {2**extra} times as fine as the last" if reference else "the exact solution", {}, {}
    )
    for times in range(levels):
        run = _solved(level(times))
        errors = against_finer(Field.gathered(run.function()), reference) if reference else against_exact(run)
        if reference and run.problem.modes:
            ours, better = (each.problem.details(0.0)["eigenvalues"] for each in (run, reference))
            errors["eigenvalue"] = float(abs(np.subtract(ours, better)).max())
        if not times:  # later meshes are halved on the whole, but their largest cells need not be
            h = checks.number("domain.size", base.domain.settings.get("size") or _largest_cell(run))
        sizes = ({"h": h / 2**times} if in_space else {}) | _sizes(run, in_time)
        for table, row in ((study.sizes, sizes), (study.errors, errors)):
            for key, value in row.items():
                table.setdefault(key, []).append(value)
    return study


def _solved(case: Case) -> Simulation:
    simulation = case.simulation()
    for _ in progress(simulation):
        pass
    return simulation


def _largest_cell(run: Simulation) -> float:
    mesh, dim = run.problem.mesh, run.problem.mesh.topology.dim
    return greatest(mesh.comm, mesh.h(dim, np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)))


def _sizes(run: Simulation, in_time: bool) -> dict[str, float]:
    sizes = {}
    if in_time and run.time:
        sizes = {"tolerance": run.time.tolerance} if run.time.tolerance else {"dt": run.state.longest_step}
    return sizes | {"dofs": run.problem.V.dofmap.index_map.size_global}
