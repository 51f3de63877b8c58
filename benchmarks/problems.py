"""One measurement, printed as JSON: python problems.py NAME ARGUMENTS..."""

import json
import math
import resource
import sys
import timeit
from time import perf_counter

from mpi4py import MPI

import meshio
import numpy as np
import ufl
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices

import nonlocalx as nx
from nonlocalx.forms.assembly import ScalarForm

DUNE = nx.Fowler(viscosity=0.1, initial="exp(-50*(x + 0.2)^2)")
DUNE_STEP, SQUARE = 0.001, [[0, 1], [0, 1]]
GETOOR = math.pi / (4**0.75 * math.gamma(1.75) * math.gamma(2.75))  # ∫u on the disc, for s = 0.75


def timed(equation, make, small, large, time=None, *, figures=lambda u: {}, **options):
    """Set-up, solve and summary on the large mesh, after the same on the small one."""
    nx.solve(equation, make(small), time, **options)
    start = perf_counter()
    mesh = make(large)
    MPI.COMM_WORLD.barrier()
    meshed = perf_counter()
    u = nx.solve(equation, mesh, time, **options)
    return u.summary | {
        "seconds": perf_counter() - meshed,
        "mesh": meshed - start,
        "phases": u.summary["seconds"],
        "history": u.history,
        **figures(u),
    }


def fowler(cells):
    run = timed(DUNE, lambda n: nx.meshes.interval([-1, 1], n), 16, cells, nx.Time(end=20 * DUNE_STEP, steps=20))
    return {"seconds": run["phases"]["solve"] / 20}


def interval(cells, grading):
    run = timed(
        nx.FractionalPoisson(s=0.75, source=1), lambda n: nx.meshes.interval([-1, 1], n, grading=grading), 512, cells
    )
    return run | {"unknowns": cells - 1}


def disc(size):
    run = timed(nx.FractionalPoisson(s=0.75, source=1), nx.meshes.disc, 0.1, size)
    return run | {
        "unknowns": run["dofs"] - 4 * math.ceil(math.pi / 2 / size),
        "error": (GETOOR - run["integral"]) ** 0.5,
    }


def to_accuracy(size, grading, tolerance):
    """The disc, with the meshing and every level on the clock."""
    equation = nx.FractionalPoisson(s=0.75, source=1)
    nx.solve(equation, nx.meshes.disc(0.3), tolerance=0.1)
    start = perf_counter()
    summary = nx.solve(equation, nx.meshes.disc(size, grading=grading), tolerance=tolerance).summary
    return summary | {"seconds": perf_counter() - start, "error": (1 - summary["integral"] / GETOOR) ** 0.5}


def p_laplace(cells, steps, p, separable=1):
    exact = "x*y*(1 - x)*(1 - y)*" + ("exp(-t)" if separable else "exp(0*x - t)")
    equation = nx.NonlocalPLaplace(p=p, a="3 + sin(s)", exact=exact, source="manufactured")
    return timed(equation, lambda n: nx.meshes.rectangle(SQUARE, n), 8, cells, nx.Time(end=1, steps=steps))


def meshed(shape, size, stem):
    """Write a mesh as STEM.vtu, and as STEM.npz for the peer."""
    getattr(nx.meshes, shape)(0.3)
    start = perf_counter()
    mesh = getattr(nx.meshes, shape)(size)
    seconds, dim = perf_counter() - start, mesh.topology.dim
    points, cells = mesh.geometry.x, mesh.geometry.dofmaps[0]
    meshio.write_points_cells(f"{stem}.vtu", points, [("triangle" if dim == 2 else "tetra", cells)], compression=None)
    mesh.topology.create_connectivity(dim - 1, dim)
    fixed = entities_to_geometry(mesh, dim - 1, exterior_facet_indices(mesh.topology))
    np.savez(f"{stem}.npz", points=points[:, :dim], cells=cells, free=np.setdiff1d(np.arange(len(points)), fixed))
    return {"seconds": seconds}


def from_file(small, large, p, source):
    def energy(u):
        density = ufl.dot(ufl.grad(u), ufl.grad(u)) ** (p / 2) / p - source * u
        return {"energy": ScalarForm(density * ufl.dx(degree=1), u.function_space.mesh)()}

    equation = nx.NonlocalPLaplace(p=p, source=source)
    return timed(equation, lambda stem: nx.meshes.read(f"{stem}.vtu"), small, large, figures=energy)


def barenblatt(cells):
    equation = nx.Pseudoparabolic(f="where(r > 0, r/10, 10*r)", b=0.05, source="sin(2*pi*x)")
    return timed(equation, lambda n: nx.meshes.rectangle(SQUARE, n), 8, cells, nx.Time(end=0.2, steps=20))


def heat(size, steps, keys):
    equation = nx.FractionalHeat(s=0.6, initial="0.5*sin(2*pi*x)*cos(pi*y)*(1 - x^2 - y^2)", **keys)
    return timed(equation, nx.meshes.disc, 0.1, size, nx.Time(end=5, steps=steps))


def beside_terms(size, kind):
    if kind == "potential":
        equation = nx.FractionalEigen(s=0.4, potential="200*(x^2 + y^2)")
    else:
        equation = nx.FractionalPoisson(s=0.4, source=1, convection=["5*u", "0"])
    return timed(equation, nx.meshes.disc, 0.1, size)


def ball(size):
    run = timed(nx.FractionalPoisson(s=0.75, source=1), nx.meshes.ball, 0.25, size)
    exact = math.pi**1.5 * math.gamma(1.5) / (4**0.75 * math.gamma(2.25) * math.gamma(3.25))
    return run | {"error": (exact - run["integral"]) ** 0.5}


def product(size):
    from dolfinx import fem

    A = nx.operators.fractional_laplacian(fem.functionspace(nx.meshes.disc(size), ("Lagrange", 1)), 0.75)
    x, y = A.createVecs()
    x.setRandom()
    return {"seconds": min(timeit.repeat(lambda: A.mult(x, y), number=3, repeat=10)) / 3, "dofs": x.size}


def saved(path):
    """The mesh of pynucleus_order.py."""
    arrays = np.load(path)
    meshio.write_points_cells(f"{path}.vtu", np.pad(arrays["points"], ((0, 0), (0, 1))), {"triangle": arrays["cells"]})
    return nx.meshes.read(f"{path}.vtu")


SHAPES = {  # each with a size that is small, but takes the same methods
    "interval": (lambda n: nx.meshes.interval([-1, 1], n), 1000),
    "graded": (lambda n: nx.meshes.interval([-1, 1], n, grading=2), 1000),
    "square": (lambda n: nx.meshes.rectangle([[-1, 1]] * 2, n), 64),
    "cube": (lambda n: nx.meshes.box([[-1, 1]] * 3, n), 12),
    "disc": (nx.meshes.disc, 0.1),
    "saved": (lambda size: saved(size) if isinstance(size, str) else nx.meshes.disc(size), 0.1),
}


def relative(shape, size, keys):
    return timed(nx.FractionalPoisson(source=1, **keys), *SHAPES[shape], size)


def competition(shape, size):
    equation = nx.NonlocalPLaplace(p=2, a=0.1, source=1, reaction="-10*u*convolution(r < 0.5, u)")
    return timed(equation, *SHAPES[shape], size)


def horizon(size):
    return timed(nx.FractionalPoisson(s=0.75, horizon=0.2, source=1), nx.meshes.disc, 0.05, size)


def spectral(cells):
    equation = nx.FractionalPoisson(s=0.5, definition="spectral", source=1)
    return timed(equation, lambda n: nx.meshes.rectangle(SQUARE, n), 16, cells)


def periodic(cells):
    ripples = "0.3*sin(2*pi*x)*cos(4*pi*y) + 0.1*cos(6*pi*x)"
    equation = nx.FractionalHeat(s=0.6, diffusivity=0.01, reaction="u - u^3", initial=ripples)
    return timed(equation, lambda n: nx.meshes.rectangle(SQUARE, n), 8, cells, nx.Time(end=5, steps=100), periodic=True)


def obstacle(size, is_bounded):
    bound = {"lower": "0.5452051761*max(1 - x^2 - y^2, 0)^0.6 - 2*max(x^2 + y^2 - 0.25, 0)"} if is_bounded else {}
    return timed(
        nx.FractionalPoisson(s=0.6, source="1 - 20*max(0.25 - x^2 - y^2, 0)", **bound), nx.meshes.disc, 0.1, size
    )


def bratu(size):
    def make(lam):
        return nx.FractionalPoisson(s=0.75, reaction="lam*exp(u)", parameters={"lam": lam})

    nx.branch(make, {"lam": (0.1, 0.2)}, mesh=nx.meshes.disc(0.1))
    mesh, start = nx.meshes.disc(size), perf_counter()
    table = nx.branch(make, {"lam": (0.5, 1.5)}, mesh=mesh)
    return {"seconds": perf_counter() - start, "rows": len(table), "folds": table.folds} | {
        "dofs": table.solutions[0].summary["dofs"]
    }


def in_time(kind, keys):
    """Problems that no Fourier script solves. The values show the error of the steps."""
    if kind == "disc":
        ripples = "0.5*sin(2*pi*x)*cos(pi*y)*(1 - x^2 - y^2)"
        equation = nx.FractionalHeat(s=0.6, diffusivity=0.05, reaction="u - u^3", initial=ripples)
        make, size, end = nx.meshes.disc, 0.04, 5
    else:
        initial = "sin(pi*x)^2*sin(pi*y)^2" if kind == "bump" else 0
        equation = nx.NonlocalPLaplace(p=3, a="1 + s", source="10*sin(2*t)^2", initial=initial)
        make, size, end = nx.meshes.l_shape, 0.03, 1
    nx.solve(equation, make(0.2), nx.Time(end=end / 100, steps=1))
    mesh = make(size)
    start = perf_counter()
    u = nx.solve(equation, mesh, nx.Time(end=end, **keys))
    seconds, settings = perf_counter() - start, ", ".join(f"{key} {value}" for key, value in keys.items())
    return u.summary | {"seconds": seconds, "values": u.to_numpy()[1].tolist(), "keys": settings}


result = globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))
result["megabytes"] = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(result))
