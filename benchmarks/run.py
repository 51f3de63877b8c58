"""Run the benchmarks, and print the rows of docs/performance.md.

    ./run benchmark [NAME ...] [--peer PYTHON] [--energies PYTHON FOLDER] [--release FOLDER] [--repeat N]

Each measurement is a process of its own, with one thread for each rank. It solves a small problem first, so that
nothing is compiled while the clock runs. Only `dune` and `starts` time whole commands.
"""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from measuring import OPTIONS
from tables import commands, fractional, p_laplace, ranks, relatives, stepping

BENCHMARKS = {
    each.__name__.replace("_", "-"): each
    for each in (
        *(stepping.races, stepping.in_time, stepping.fowler, stepping.barenblatt),
        *(fractional.interval, fractional.disc, fractional.product, fractional.million, fractional.ball),
        *(fractional.spectral, fractional.accuracy, fractional.terms, fractional.bounds, fractional.family),
        *(relatives.regional, relatives.skewed, relatives.two_point, relatives.power, relatives.convolutions),
        *(p_laplace.p_laplace, p_laplace.unstructured, ranks.ranks, commands.dune, commands.starts),
    )
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("names", nargs="*", choices=BENCHMARKS, metavar="NAME", help=", ".join(BENCHMARKS))
parser.add_argument("--peer", metavar="PYTHON", help="a Python that has PyNucleus")
parser.add_argument(
    "--energies",
    nargs=2,
    metavar=("PYTHON", "FOLDER"),
    help="a Python that has JAX, PyAMG and igraph, and a clone of Beremi/nonlinear_energies_python",
)
parser.add_argument("--release", metavar="FOLDER", help="a checkout of an earlier release, to measure beside this one")
parser.add_argument("--repeat", type=int, default=3, metavar="N", help="turns at each short measurement (3)")
parser.parse_args(namespace=OPTIONS)

processor = re.search(r"model name\s*: (.*)", "".join(each.read_text() for each in Path("/proc").glob("cpuinfo")))
print(f"{processor[1] if processor else platform.machine()}, {os.cpu_count()} cores;", end=" ")
print(f"Python {platform.python_version()}, numba {version('numba')}.")
print(f"The best of {OPTIONS.repeat}, without meshing or compilation.\n")
print("| Problem | nonlocalx | Beside it |\n|---|---|---|")
for name in OPTIONS.names or BENCHMARKS:
    for row in BENCHMARKS[name]():
        print(f"| {' | '.join(row)} |", flush=True)
