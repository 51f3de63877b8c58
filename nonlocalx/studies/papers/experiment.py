"""What a reproduced experiment consists of."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from nonlocalx.inputs.case import Case
from nonlocalx.meshes.field import Field
from nonlocalx.simulation.simulation import Simulation

_MATCH = 1.05
"""Values within this factor match: an order read from a few meshes is no more certain."""


@dataclass(kw_only=True)
class Experiment:
    """Its picture and its numbers are in the files `name`.png and `name`.csv. Texts have TeX between dollars."""

    name: str
    title: str
    case: str
    given: Sequence[str]
    """The parameters that the paper gives."""
    chosen: Sequence[str] = ()
    """Those that it leaves open."""
    claim: str
    test: str
    """The rule by which `holds` was computed."""
    holds: bool
    mismatch: str = ""
    """How the printed values differ from ours, if they do. A claim can hold all the same."""
    table: Mapping[str, Sequence[Any]]
    """Columns for the page: the printed values beside ours."""
    data: Mapping[str, Sequence[Any]]
    remark: str = ""


@dataclass(frozen=True)
class Paper:
    name: str
    title: str
    citation: str
    equation: str
    remark: str
    experiments: Callable[[Path, bool], Iterator[Experiment]]
    """From the folder for the pictures, and whether to include the longest runs."""


def mismatch(why: str = "", **quantities: tuple[Any, Any]) -> str:
    """Say how far each quantity's printed values are from ours, given in that order; nothing if all match."""
    clauses = []
    for name, (printed, ours) in quantities.items():
        ratios = np.divide(ours, printed)
        gaps = [
            f"up to {factor:,.{0 if factor >= 10 else 1}f} times {side}"
            for side, factor in (("smaller", ratios.max()), ("larger", (1 / ratios).max()))
            if factor > _MATCH
        ]
        if gaps:
            clauses.append(f"The printed {name} are {' or '.join(gaps)} than ours.")
    return " ".join([*clauses, why]).strip() if clauses else ""


def case_file(name: str) -> Path:
    return Path(str(resources.files("nonlocalx.cases")), "papers", f"{name}.toml")


def load(name: str, changes: Mapping[str, Any] | None = None) -> Case:
    return Case.load(case_file(name), changes, MPI.COMM_SELF)


def solved(name: str, changes: Mapping[str, Any] | None = None) -> Simulation:
    return load(name, changes).simulation().run()


def saved_states(simulation: Simulation) -> list[tuple[float, Field]]:
    """Solve, and return the first state and those that the case saves."""
    states = [(0.0, Field.gathered(simulation.function()))]
    return states + [
        (simulation.state.t, Field.gathered(simulation.function())) for is_saved in simulation.steps() if is_saved
    ]
