"""Whole commands."""

import resource
import subprocess
import sys
import tempfile
import time

from measuring import HERE, ONE_THREAD, OPTIONS, releases


def whole(*words, env):
    """The seconds that a Python command takes, on the clock and on the processors."""
    start, before = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-P", "-m", *map(str, words)], env=env, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def dune():
    with tempfile.TemporaryDirectory() as folder:
        words = "nonlocalx", "solve", HERE.parent / "cases/dune.toml", "--out", f"{folder}/out", "--overwrite"
        turns = [[whole(*words, env=env)[0] for env in releases()] for _ in range(3 * OPTIONS.repeat)]
    ours, *others = map(min, zip(*turns, strict=True))
    beside = "".join(f"the release {each:.2f} s: **{each / ours:.2f}×**" for each in others)
    yield "`nonlocalx solve cases/dune.toml`, with pictures", f"{ours:.2f} s", beside


def starts():
    with tempfile.TemporaryDirectory() as folder:
        env = ONE_THREAD | {"XDG_CACHE_HOME": f"{folder}/cache", "NUMBA_CACHE_DIR": f"{folder}/numba"}

        def solve(name):
            case = HERE.parent / "cases" / f"{name}.toml"
            return whole("nonlocalx", "solve", case, "--out", f"{folder}/out", "--overwrite", env=env)

        seconds, busy = whole("nonlocalx.cli.warming", env=env)
        yield "Filling empty caches, as the set-up does", f"{seconds:.0f} s", f"{busy:.0f} s of processor time"
        for name in ("fractional-disc", "sandpile"):
            first, _ = solve(name)
            seconds, busy = min(solve(name) for _ in range(OPTIONS.repeat))
            yield (
                f"`nonlocalx solve cases/{name}.toml`, with pictures",
                f"{seconds:.1f} s",
                f"{busy:.1f} s of processor time; the first run after the set-up: {first / seconds:.2f} times as long",
            )
