"""Run under mpirun by test_parallel: distributed operators against the same on one rank, and what a rank holds."""

import json

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import nonlocalx as nx
from nonlocalx import meshes
from nonlocalx.forms.assembly import dof_points, product
from nonlocalx.operators.fractional import FractionalLaplacian, fractional_cells

SQUARE, WORLD = [[0, 1]] * 2, MPI.COMM_WORLD
MATRICES = {
    "disc": (lambda comm: meshes.disc(0.04, comm=comm), {"s": 0.3}),
    "graded": (lambda comm: meshes.l_shape(0.2, grading=2.5, comm=comm), {"s": 0.8}),
    "fewer leaves than ranks": (lambda comm: meshes.rectangle(SQUARE, 4, comm=comm), {"s": 0.5, "dense": False}),
    "interval": (lambda comm: meshes.interval([0, 1], 900, grading=3, comm=comm), {"s": 0.6}),
    "ball": (lambda comm: meshes.ball(0.22, comm=comm), {"s": 0.5}),
    "kernel": (lambda comm: meshes.disc(0.08, comm=comm), {"kernel": "exp(-r)/r^3", "horizon": 1.5}),
    "regional": (lambda comm: meshes.disc(0.08, comm=comm), {"s": 0.7, "definition": "regional", "bcs": []}),
    "tiny regional": (lambda comm: meshes.rectangle(SQUARE, 4, comm=comm), {"s": 0.7, "definition": "regional"}),
    "spectral": (lambda comm: meshes.disc(0.02, comm=comm), {"s": 0.4, "definition": "spectral", "bcs": []}),
    "spectral grid": (lambda comm: meshes.rectangle(SQUARE, 95, comm=comm), {"s": 0.4, "definition": "spectral"}),
}

figures = {}
for name, (make, keys) in MATRICES.items():
    for comm in (WORLD, MPI.COMM_SELF):
        V = fem.functionspace(make(comm), ("Lagrange", 1))
        x = dof_points(V)
        u, v = np.sin(9 * x[:, 0] + x[:, -1]), np.cos(8 * x[:, 0])
        image = product(A := nx.operators.fractional_laplacian(V, **keys), u)
        diagonal = 0 if "definition" in keys else A.getDiagonal().sum()
        figures.setdefault(name, []).append([comm.allreduce(u @ image), comm.allreduce((u + v) @ image), diagonal])

for comm in (WORLD, MPI.COMM_SELF):
    mesh = meshes.disc(0.015, comm=comm)
    summary = nx.solve(nx.FractionalPoisson(s=0.75, source=1), mesh).summary
    h2, _ = FractionalLaplacian(0.75, 1e-5).compressed(fractional_cells(fem.functionspace(mesh, ("Lagrange", 1))))
    counts = len(h2.cells), len(h2.near), h2.far.shape[0], summary["linear_iterations"]
    figures.setdefault("solve", []).append([summary["integral"], summary["max"]])
    figures.setdefault("counts", []).append(np.max(comm.allgather(counts), axis=0).tolist())
if WORLD.rank == 0:
    print(json.dumps(figures))
