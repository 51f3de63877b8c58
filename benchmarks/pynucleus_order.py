"""A variable order on the disc through PyNucleus's public API: python pynucleus_order.py REFINEMENTS MESH.npz

The order is 0.25 to the left, 0.75 to the right, and 0.5 across. Only the assembly of the H² matrix is timed.
"""

import json
import math
import resource
import sys
from time import perf_counter

import numpy as np
import PyNucleus as peer
from PyNucleus_nl.fractionalOrders import leftRightFractionalOrder

order = leftRightFractionalOrder(0.25, 0.75, 0.5, 0.5)
kernel = peer.kernelFactory("fractional", dim=2, s=order, horizon=math.inf, normalized=False)
mesh = peer.meshFactory("disc", n=8)
for _ in range(int(sys.argv[1])):
    mesh = mesh.refine()
space = peer.dofmapFactory("P1", mesh)

start = perf_counter()
A = space.assembleNonlocal(kernel, matrixFormat="h2")
seconds = perf_counter() - start
load, u = space.assembleRHS(peer.functionFactory("constant", 1.0)), space.zeros()
peer.solverFactory("cg-jacobi", A=A, setup=True, tolerance=1e-10, maxIter=2000)(load, u)
np.savez(sys.argv[2], points=mesh.vertices_as_array, cells=mesh.cells_as_array)

figures = {"seconds": seconds, "unknowns": space.num_dofs, "integral": load.inner(u)}
print(json.dumps(figures | {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6}))
