"""The disc with a horizon through PyNucleus's public API: python pynucleus_horizon.py REFINEMENTS HORIZON

An H² matrix on its uniformly refined disc and collar, and CG with Jacobi's preconditioner. Only the assembly is timed.
"""

import json
import math
import resource
import sys
from time import perf_counter

import PyNucleus as peer

kernel = peer.kernelFactory("fractional", dim=2, s=0.75, horizon=float(sys.argv[2]), normalized=False)
mesh, parts = peer.nonlocalMeshFactory("disc", kernel=kernel, boundaryCondition=peer.HOMOGENEOUS_DIRICHLET)
for _ in range(int(sys.argv[1])):
    mesh = mesh.refine()
space = peer.dofmapFactory("P1", mesh, parts["domain"])

start = perf_counter()
A = space.assembleNonlocal(kernel, matrixFormat="h2")
seconds = perf_counter() - start
load, u = space.assembleRHS(peer.functionFactory("constant", 1.0)), space.zeros()
peer.solverFactory("cg-jacobi", A=A, setup=True, tolerance=1e-8, maxIter=2000)(load, u)

constant = 0.75 * 4**0.75 * math.gamma(1.75) / (math.pi * math.gamma(0.25))  # which its kernel lacks
figures = {"seconds": seconds, "unknowns": space.num_dofs, "integral": load.inner(u) / constant}
print(json.dumps(figures | {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6}))
