"""Taking a measurement in a process of its own, with one thread for each rank."""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
ONE_THREAD["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"  # or Open MPI refuses more ranks than cores
OPTIONS = argparse.Namespace()
"""Those of run.py, which fills them in."""


def measure(*command, ranks=1, python=sys.executable, env=ONE_THREAD):
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    script, *arguments = command if str(command[0]).endswith(".py") else ("problems.py", *command)
    words = [*([mpirun, "-n", ranks] if ranks > 1 else []), python, HERE / script, *arguments]
    done = subprocess.run(list(map(str, words)), env=env, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def in_turns(*measurements, repeat=None):
    """Several runs of each measurement, from the fastest to the slowest. They alternate, so noise hits them alike."""
    turns = [
        [measure(*command, **options) for command, options in measurements] for _ in range(repeat or OPTIONS.repeat)
    ]
    return [sorted(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True)]


def fastest(*measurements):
    return [runs[0] for runs in in_turns(*measurements)]


def best(*command):
    return fastest((command, {}))[0]


def cost(run):
    return f"{run['seconds']:.3g} s, {run['megabytes']:,.0f} MB"


def two_ranks(*command, repeat=None):
    one, two = (runs[len(runs) // 2] for runs in in_turns((command, {}), (command, {"ranks": 2}), repeat=repeat))
    return (
        f"{two['seconds']:.3g} s on 2 ranks",
        f"{one['seconds']:.3g} s on 1: **{one['seconds'] / two['seconds']:.2f}×**",
    )


def releases():
    """The environments that run this checkout, and that of `--release` if there is one."""
    return [ONE_THREAD, *([ONE_THREAD | {"PYTHONPATH": OPTIONS.release}] if OPTIONS.release else [])]


def beside_release(*command, repeat=None):
    """Our fastest run, and a table's cell for that of `--release`, with which it has taken turns."""
    run, *others = (runs[0] for runs in in_turns(*((command, {"env": env}) for env in releases()), repeat=repeat))
    return run, "".join(f"the release {cost(each)}: **{each['seconds'] / run['seconds']:.2f}×**" for each in others)


def tenfold(name, small, large):
    """A row for the large problem, and how its cost compares with that of one with about a tenth of the nodes."""
    less, run = measure(*small), measure(*large)
    nodes, seconds, memory = (run[key] / less[key] for key in ("dofs", "seconds", "megabytes"))
    beside = f"{nodes:.1f} times the nodes: {seconds:.1f} times the time, {memory:.1f} times the memory"
    counts = f"{less['linear_iterations']} and {run['linear_iterations']} iterations"
    return f"{name}, {run['dofs']:,} nodes", cost(run), f"{beside}, {counts}"
