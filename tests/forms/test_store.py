"""The cache of kernels may lose any of its files, and needs no locks."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import python, run

SCRIPT = """
from mpi4py import MPI
import fcntl
import ufl
import nonlocalx as nx
from nonlocalx.forms.assembly import ScalarForm
fcntl.flock = fcntl.lockf = None
mesh = nx.meshes.interval([0, 2], 2)
print(round(ScalarForm(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, mesh)(), 9))
"""


def integral(_=None):
    return float(run(python("-c", SCRIPT), XDG_CACHE_HOME=str(Path("cache").resolve())).stdout)


@pytest.mark.slow
def test_runs_that_compile_at_once_and_a_cache_that_loses_files():
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(integral, range(2))) == [2, 2]
    files = source, mark, library = sorted(Path("cache/nonlocalx/forms").iterdir())
    for lost in itertools.chain(itertools.combinations(files, 2), [[mark], [library]]):
        for path in lost:
            path.unlink()
        assert integral() == 2
        assert all(path.exists() for path in files)
    library.write_bytes(b"")
    assert integral() == 2
    source.unlink()
    built = library.stat().st_mtime_ns
    assert integral() == 2
    assert library.stat().st_size and library.stat().st_mtime_ns == built
