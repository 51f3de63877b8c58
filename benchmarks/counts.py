"""What the busiest rank holds and sends, for the fractional Laplacian on a disc: mpirun -n N python counts.py SIZE

These are counts, not times, so there may be more ranks than cores. It needs Linux.
"""

import ctypes
import gc
import json
import re
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import nonlocalx as nx
from nonlocalx.operators.fractional import FractionalLaplacian, fractional_cells
from nonlocalx.operators.halo import Halo

EQUATION, WORLD = nx.FractionalPoisson(s=0.75, source=1), MPI.COMM_WORLD


def megabytes(key):
    return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def restart_peak():
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def traffic(name, apply):
    """The exchanges with neighbours in one call, their messages, and the kilobytes sent."""
    sent, original = [], Halo._sent

    def counted(halo, rows, targets, sources):
        sent.append([rows[part].nbytes for rank, part in targets if rank != WORLD.rank])
        return original(halo, rows, targets, sources)

    Halo._sent = counted
    apply()
    Halo._sent = original
    counts = {"exchanges": len(sent), "messages": sum(map(len, sent)), "kilobytes": sum(map(sum, sent)) / 1e3}
    return {f"{name} {key}": value for key, value in counts.items()}


nx.solve(EQUATION, nx.meshes.disc(0.025))  # which loads all libraries
restart_peak()
libraries = megabytes("VmRSS")
mesh = nx.meshes.disc(float(sys.argv[1]))
summary = nx.solve(EQUATION, mesh).summary
figures = {"megabytes": megabytes("VmHWM") - libraries}

V = fem.functionspace(mesh, ("Lagrange", 1))
h2, _ = FractionalLaplacian(EQUATION.s, 1e-5).compressed(fractional_cells(V))
A, inverse = h2.matrix((1, 1)), nx.operators.FractionalPreconditioner(V, EQUATION.s).mat
x, y = A.createVecs()
x.setRandom()
inverse.mult(x, y)
figures |= {"cells": len(h2.cells), "near": len(h2.near), "boxes": h2.far.shape[0]}
figures |= traffic("product", lambda: A.mult(x, y)) | traffic("preconditioner", lambda: inverse.mult(x, y))
greatest = dict(zip(figures, np.max(WORLD.allgather(list(figures.values())), axis=0).tolist(), strict=True))
if WORLD.rank == 0:
    print(json.dumps(greatest | {key: summary[key] for key in ("dofs", "linear_iterations", "integral")}))
