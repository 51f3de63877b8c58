"""The progress bar: on a terminal, and only once a run has lasted a second."""

import shutil
import sys
from collections.abc import Generator

from .simulation import Simulation


def progress(simulation: Simulation) -> Generator[bool, None, None]:
    """The simulation's steps."""
    if simulation.time is None or simulation.comm.rank > 0 or not (sys.stderr and sys.stderr.isatty()):
        yield from simulation.steps()
        return
    from tqdm import tqdm

    layout = "t = {n:<9.4g} {percentage:3.0f}% |{bar}| {elapsed} < {remaining}"
    columns, rows = shutil.get_terminal_size()  # tqdm would show nothing on a terminal that reports no size
    look = {"bar_format": layout, "ncols": min(columns, 100), "nrows": rows, "delay": 1, "leave": False}
    with tqdm(total=simulation.time.end, initial=simulation.state.t, **look) as bar:
        for is_saved in simulation.steps():
            bar.update(min(simulation.state.t - bar.n, (bar.total - bar.n) * (1 - 1e-12)))
            yield is_saved
