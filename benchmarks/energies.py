"""The steady p-Laplacian through the public API of nonlinear_energies_python: python energies.py MESH.npz P SOURCE

For a Python that has JAX, PyAMG and igraph, and that repository on its path. Newton's method with a golden-section
search and smoothed aggregation, from a random start and with the tolerances of the repository's own benchmark. The
clock covers the colouring and the solve. It leaves out the cells' geometry and JAX's compilation.
"""

import json
import math
import os
import resource
import sys
from time import perf_counter

import jax.numpy as jnp
import numpy as np
from pLaplace2D.jax_energy import J
from scipy import sparse
from tools.jax_diff import EnergyDerivator
from tools.minimizers import newton
from tools.sparse_solvers import HessSolverGenerator

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # before XLA starts a thread for each core


def in_space(u, u_0, freedofs, elems, dvx, dvy, dvz, vol, p, f):
    """The repository has this energy only in the plane."""
    w = u_0.at[freedofs].set(u)
    corners = w[elems]
    square = sum((corners * slopes).sum(axis=1) ** 2 for slopes in (dvx, dvy, dvz))
    return vol @ square ** (p / 2) / p - f @ w


mesh, p, source = np.load(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
points, cells, free = mesh["points"], mesh["cells"], mesh["free"]
size, dim = points.shape
frames = np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2)
volumes, slopes = abs(np.linalg.det(frames)) / math.factorial(dim), np.linalg.inv(frames)[:, 1:]
load = source / (dim + 1) * np.bincount(cells.ravel(), volumes.repeat(dim + 1))
incidence = sparse.csr_matrix((np.ones(cells.size), (cells.ravel(), np.arange(cells.size) // (dim + 1))))[free]
arrays = {"u_0": np.zeros(size), "freedofs": free, "elems": cells, "vol": volumes, "f": load}
arrays |= {f"dv{axis}": slopes[:, k] for k, axis in enumerate("xyz"[:dim])}
parameters = {name: jnp.array(values) for name, values in arrays.items()} | {"p": p}
guess = jnp.array(np.random.default_rng(0).random(len(free)))

derivator = EnergyDerivator(J if dim == 2 else in_space, parameters, (incidence @ incidence.T).tocoo(), guess)
energy, gradient, hessian = derivator.get_derivatives()
start = perf_counter()
solver = HessSolverGenerator(ddf=hessian, solver_type="amg", tol=1e-3)
result = newton(energy, gradient, solver, guess, tolf=1e-5, linesearch_tol=1e-3)
seconds = perf_counter() - start + derivator.timings["coloring"]

figures = {"seconds": seconds, "energy": float(result["fun"]), "newton_iterations": result["nit"]}
print(json.dumps(figures | {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6}))
