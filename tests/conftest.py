import fcntl
import os

from mpi4py import MPI  # noqa: F401

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")
# Open MPI refuses root, as in a container, and more ranks than cores; and it complains if TCP has no interface.
os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1", OMPI_MCA_btl="self,sm")
os.environ.update(PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def processors(request, tmp_path_factory):
    """Ranks wait for each other by spinning, and crawl if another worker takes a processor from them."""
    shared = tmp_path_factory.getbasetemp().parent
    with (shared / "gate").open("w") as gate, (shared / "processors").open("w") as lock:
        fcntl.flock(gate, fcntl.LOCK_EX)
        fcntl.flock(lock, fcntl.LOCK_EX if request.node.get_closest_marker("parallel") else fcntl.LOCK_SH)
        fcntl.flock(gate, fcntl.LOCK_UN)
        yield
