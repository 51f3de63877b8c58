"""The steady p-Laplace baseline, as a capable DOLFINx user would script it: python plain_snes.py MESH.npz P SOURCE

Newton's method from a scaled solution for p = 2, with SNES's `cp` line search, and inexact CG under hypre's multigrid.
The clock covers the space, the set-up and the solve, but neither the mesh nor any compilation.
"""

import json
import resource
import sys
from time import perf_counter

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

LINEAR = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-2}
COARSENING = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}  # quicker than the defaults
LINEAR |= {f"pc_hypre_boomeramg_{key}": value for key, value in COARSENING.items()}
NEWTON = {"snes_linesearch_type": "cp", "snes_rtol": 1e-8, "snes_error_if_not_converged": True}


def solved(domain, p, source):
    V, dim = fem.functionspace(domain, ("Lagrange", 1)), domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    held = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
    bcs, u, v, dx = [fem.dirichletbc(0.0, held, V)], fem.Function(V), ufl.TestFunction(V), ufl.dx(degree=1)
    square, laplacian = ufl.grad(u) ** 2 + 1e-20, ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * dx
    LinearProblem(laplacian, source * v * dx, bcs=bcs, u=u, petsc_options_prefix="start", petsc_options=LINEAR).solve()
    norm, work = fem.form(square ** (p / 2) * dx), fem.form(source * u * dx)
    u.x.array[:] *= (fem.assemble_scalar(work) / fem.assemble_scalar(norm)) ** (1 / (p - 1))
    residual = (square ** (p / 2 - 1) * ufl.dot(ufl.grad(u), ufl.grad(v)) - source * v) * dx
    NonlinearProblem(residual, u, bcs=bcs, petsc_options_prefix="newton", petsc_options=LINEAR | NEWTON).solve()
    return fem.assemble_scalar(norm) / p - fem.assemble_scalar(work)


arrays, settings = np.load(sys.argv[1]), list(map(float, sys.argv[2:]))
points, cells = arrays["points"], arrays["cells"].astype(np.int64)
element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[len(points.T) - 2], 1, shape=points.shape[1:])
small = (
    mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    if len(points.T) == 2
    else mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4)
)
solved(small, *settings)
large, start = mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points), perf_counter()
figures = {"energy": solved(large, *settings), "seconds": perf_counter() - start}
print(json.dumps(figures | {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6}))
