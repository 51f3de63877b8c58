"""Fill the caches of compiled code by solving the shipped cases: `python -m nonlocalx.cli.warming`."""

import compileall
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import nonlocalx as nx

_PACKAGE = Path(nx.__file__).parent

type Run = tuple[str, dict[str, Any]]
"""A shipped case, and changes to it."""

# One process takes all that needs the 2D operator's loops, so that nothing is compiled twice.
_FRACTIONAL_2D: list[Run] = [("fractional-disc", {}), ("fractional-modes", {})]
_FRACTIONAL_2D += [("fractional-disc", {"domain.size": 0.01, "domain.grading": 1})]  # multigrid, and shared couplings
_AGGREGATION: Run = ("sandpile", {"domain.size": 0.012, "model.p": 3})  # too large for a factorisation
_DRAWN = ("dune", "fractional-disc")  # for matplotlib's list of fonts, and OpenGL's shaders


def _solve(runs: list[Run]) -> bool:
    """Return whether all could be solved. Without Gmsh's libraries some cannot, and the others are still of use."""
    is_complete = True
    for name, changes in runs:
        with tempfile.TemporaryDirectory() as folder:
            try:
                nx.solve_case(_PACKAGE / "cases" / f"{name}.toml", folder, changes=changes, plots=name in _DRAWN)
            except (nx.InputError, nx.SolveError) as error:
                print(f"nonlocalx: note: nothing is compiled ahead for {name}: {error}", file=sys.stderr)
                is_complete = False
    return is_complete


def main() -> int:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for folder in (_PACKAGE, *(path for path in _PACKAGE.iterdir() if path.is_symlink())):
        compileall.compile_dir(folder, quiet=2)
    names = sorted({path.stem for path in _PACKAGE.glob("cases/*.toml")} - dict(_FRACTIONAL_2D).keys())
    others: list[Run] = [(name, {}) for name in names]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        done = list(pool.map(_solve, [_FRACTIONAL_2D, *([run] for run in (*others, _AGGREGATION))]))
    return 0 if all(done) else 1


if __name__ == "__main__":
    sys.exit(main())
