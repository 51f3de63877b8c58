"""What a reproduced experiment consists of."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

from mpi4py import MPI

from nonlocalx.inputs.case import Case
from nonlocalx.meshes.field import Field
from nonlocalx.simulation.simulation import Simulation


@dataclass(kw_only=True)
class Experiment:
    """Its picture and its numbers are in the files `name`.png and `name`.csv."""

    name: str
    title: str
    case: str
    given: Mapping[str, str]
    """The parameters that the paper gives."""
    chosen: Mapping[str, str] = field(default_factory=dict)
    """Those that it leaves open."""
    claim: str
    test: str
    """The rule by which `holds` was computed."""
    holds: bool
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
