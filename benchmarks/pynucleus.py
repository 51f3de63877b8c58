"""The disc problem through PyNucleus's public API, for a Python that has it: python pynucleus.py REFINEMENTS

H² matrices on every level of its uniformly refined disc, and CG with multigrid.
"""

import json
import math
import resource
import sys
from time import perf_counter

import PyNucleus as peer

kernel = peer.kernelFactory("fractional", dim=2, s=0.75, horizon=math.inf)
meshes = [peer.nonlocalMeshFactory("disc", kernel=kernel, boundaryCondition=peer.HOMOGENEOUS_DIRICHLET)[0]]
for _ in range(int(sys.argv[1])):
    meshes.append(meshes[-1].refine())

start = perf_counter()
spaces = [peer.dofmapFactory("P1", mesh) for mesh in meshes]
levels = []
for k, space in enumerate(spaces):
    levels.append({"A": space.assembleNonlocal(kernel, matrixFormat="h2" if space.num_dofs > 200 else "dense")})
    if k:
        from PyNucleus_multilevelSolver.restrictionProlongation import buildRestrictionProlongation

        levels[-1]["R"], levels[-1]["P"] = buildRestrictionProlongation(spaces[k - 1], space)
load, u = space.assembleRHS(peer.functionFactory("constant", 1.0)), space.zeros()
solver = peer.solverFactory("cg-mg", hierarchy=levels, setup=True, tolerance=1e-8)
solver(load, u)
seconds = perf_counter() - start

exact = math.pi / (4**0.75 * math.gamma(1.75) * math.gamma(2.75))
figures = {"seconds": seconds, "unknowns": space.num_dofs, "error": abs(exact - load.inner(u)) ** 0.5}
print(json.dumps(figures | {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6}))
