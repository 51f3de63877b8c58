"""The progress bar: on a terminal, and only once a run has lasted a second."""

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
    with tqdm(total=simulation.time.end, initial=simulation.state.t, bar_format=layout, delay=1, leave=False) as bar:
        for is_saved in simulation.steps():
            bar.update(min(simulation.state.t - bar.n, (bar.total - bar.n) * (1 - 1e-12)))
            yield is_saved
