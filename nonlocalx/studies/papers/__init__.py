"""The published experiments, computed again from the case files in `cases/papers`."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from nonlocalx.core.parallel import on_root
from nonlocalx.storage.folder import claimed
from nonlocalx.storage.writing import write_csv, write_text

from . import fowler, fractional, p_laplace, pseudoparabolic
from .experiment import Experiment, case_file
from .mathematics import plain
from .page import page

PAPERS = {paper.name: paper for paper in (fowler.PAPER, pseudoparabolic.PAPER, fractional.PAPER, p_laplace.PAPER)}


def reproduce(names: Sequence[str], out: Path | None, *, full: bool, overwrite: bool) -> Path:
    """Write pictures, tables and index.html for these papers, or all. Under mpirun the ranks share out the papers."""
    comm, papers = MPI.COMM_WORLD, [paper for name, paper in PAPERS.items() if name in names or not names]
    files = ["index.html", *(f"{paper.name}-*.{ending}" for paper in papers for ending in ("png", "csv", "toml"))]
    with claimed(out, "papers", files, comm, overwrite) as claim:
        folder = claim()
        found: dict[str, list[Experiment]] = {}
        for paper in papers[comm.rank :: comm.size]:
            found[paper.name] = []
            for experiment in paper.experiments(folder, full):
                write_csv(
                    folder / f"{experiment.name}.csv",
                    [plain(head) for head in experiment.data],
                    zip(*experiment.data.values(), strict=True),
                )
                write_text(folder / f"{experiment.case}.toml", case_file(experiment.case).read_text(encoding="utf-8"))
                print(_report(experiment), flush=True)
                found[paper.name].append(experiment)
        found = {name: each for part in comm.allgather(found) for name, each in part.items()}
        on_root(comm, lambda: write_text(folder / "index.html", page([(paper, found[paper.name]) for paper in papers])))
    return folder


def _report(experiment: Experiment) -> str:
    lines = [f"{experiment.name:<28}{'holds' if experiment.holds else 'DOES NOT HOLD':<15}{experiment.claim}"]
    if experiment.mismatch:
        lines.append(f"{'':<28}{'values differ':<15}{experiment.mismatch}")
    return plain("\n".join(lines))
