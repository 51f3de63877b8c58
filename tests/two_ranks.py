"""Run under mpirun by test_parallel: every problem on all ranks, and again on each rank alone."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import nonlocalx as nx
from nonlocalx import meshes

SQUARE, CUBE, TIME = [[0, 1]] * 2, [[0, 1]] * 3, nx.Time(end=0.05, steps=4)
DUNE = nx.Fowler(viscosity=0.1, initial="exp(-50*x^2)")
KINK = {"f": "where(r > 0, r/10, 10*r)", "source": "sin(6*x)"}
SIDES = {"left": {"value": "t"}, "right": {"flux": "1"}}
TERMS = {"reaction": "exp(u)/integral(exp(u))", "convection": ["u^2", "u"], "caputo": 0.5}


def system(u, u_t, v, t):
    local = ufl.dot(u_t, v) + u[0] * u[1] * v[0] + nx.terms.integral(u[0]) * v[1] + u[1].dx(0) * v[1].dx(0)
    return local * ufl.dx + u[1] * v[1] * ufl.ds + nx.terms.fractional_laplacian(u[0], v[0], s=0.4)


PROBLEMS = {
    "obstacle": (
        nx.FractionalPoisson(s=0.7, lower="0.2 - (x - 0.5)^2 - y^2", reaction="-integral(u)"),
        lambda comm: meshes.disc(0.15, comm=comm),
        None,
        {},
    ),
    "bounds, multigrid": (
        nx.NonlocalPLaplace(p=3, source="30*sin(5*x)", lower=-0.02, upper_rate=5, boundary={"flux": 0}),
        lambda comm: meshes.rectangle(SQUARE, 60, comm=comm),
        TIME,
        {},
    ),
    "refined, with sides": (
        nx.NonlocalPLaplace(p=3, source="exp(-400*(x - 0.3)^2)", boundary={"left": {"flux": "y"}}),
        lambda comm: meshes.l_shape(0.4, comm=comm),
        None,
        {"tolerance": 0.1},
    ),
    "refined modes": (nx.FractionalEigen(s=0.6), lambda comm: meshes.disc(0.5, comm=comm), None, {"tolerance": 0.2}),
    "p-laplace, mode": (nx.PLaplaceEigen(p=1.5), lambda comm: meshes.disc(0.2, comm=comm), None, {}),
    "p-laplace, varying": (
        nx.NonlocalPLaplace(p="2 + x/2", a="2 + y + s", source=4),
        lambda comm: meshes.disc(0.2, comm=comm),
        None,
        {},
    ),
    "spectral": (
        nx.FractionalHeat(s=0.4, definition="spectral", boundary={"flux": 0, "left": {"value": 0}}, **TERMS),
        lambda comm: meshes.rectangle(SQUARE, 8, comm=comm),
        TIME,
        {"degree": 2},
    ),
    "periodic": (
        nx.FractionalHeat(s=0.4, initial="sin(2*pi*(x + y))", **TERMS),
        lambda comm: meshes.rectangle(SQUARE, 12, comm=comm),
        TIME,
        {"periodic": True},
    ),
    "exterior": (
        nx.FractionalPoisson(s=0.4, exterior="2 + tanh(x)"),
        lambda comm: meshes.disc(0.2, comm=comm),
        None,
        {},
    ),
    "kernel": (
        nx.FractionalEigen(kernel="exp(-r)/r^3", horizon=0.5),
        lambda comm: meshes.disc(0.15, comm=comm),
        None,
        {},
    ),
    "regional": (
        nx.FractionalHeat(s=0.7, definition="regional", boundary={"flux": 0, "left": {"value": 0}}, initial="x*y"),
        lambda comm: meshes.rectangle(SQUARE, 18, comm=comm),
        TIME,
        {},
    ),
    "skewed": (
        nx.FractionalPoisson(s=0.7, skew=0.5, source=1),
        lambda comm: meshes.interval([0, 1], 500, grading=2, comm=comm),
        None,
        {},
    ),
    "two points": (
        nx.FractionalPoisson(kernel="1/r^(2.8 + 0.3*tanh(x + x2))", source=1),
        lambda comm: meshes.disc(0.1, comm=comm),
        None,
        {},
    ),
    "fractional p": (nx.FractionalPoisson(s=0.5, p=3, source=1), lambda comm: meshes.disc(0.25, comm=comm), None, {}),
    "convolution": (
        nx.Pseudoparabolic(reaction="u*(1 - convolution(r < 0.5, u))", initial="1 - x^2 - y^2"),
        lambda comm: meshes.disc(0.2, comm=comm),
        TIME,
        {},
    ),
    "ball": (nx.FractionalPoisson(s=0.5, source=1), lambda comm: meshes.ball(0.3, comm=comm), None, {}),
    "fractional, terms": (nx.FractionalHeat(s=0.4, **TERMS), lambda comm: meshes.disc(0.2, comm=comm), TIME, {}),
    "p-laplace, terms": (
        nx.NonlocalPLaplace(p=3, boundary={"flux": "x - u"}, **TERMS),
        lambda comm: meshes.rectangle(SQUARE, 8, comm=comm),
        TIME,
        {},
    ),
    "fowler, a front": (
        nx.Fowler(viscosity=0.1, initial="x < 0", boundary={"left": {"value": 1}}),
        lambda comm: meshes.interval([-1, 1], 50, comm=comm),
        TIME,
        {},
    ),
    "modes, potential": (
        nx.FractionalEigen(s=0.5, count=2, potential="-20*x"),
        lambda comm: meshes.interval([0, 1], 200, comm=comm),
        None,
        {},
    ),
    "weak form": (
        nx.WeakForm(system, initial=["sin(pi*x)", "x"], boundary=[{}, {"flux": 0}]),
        lambda comm: meshes.interval([0, 1], 40, comm=comm),
        TIME,
        {},
    ),
    "fowler": (DUNE, lambda comm: meshes.interval([-1, 1], 50, comm=comm), TIME, {"degree": 2}),
    "fowler, periodic": (
        DUNE,
        lambda comm: meshes.interval([-1, 1], 50, grading=2, comm=comm),
        TIME,
        {"periodic": True},
    ),
    "fowler, graded": (DUNE, lambda comm: meshes.interval([-1, 1], 500, grading=2, comm=comm), TIME, {}),
    "fowler, manufactured, with ghost cells": (
        nx.Fowler(viscosity=0.1, exact="sin(pi*x)*(1 + t)", source="manufactured"),
        lambda comm: dmesh.create_unit_interval(comm, 20),
        TIME,
        {},
    ),
    "barenblatt": (
        nx.Pseudoparabolic(**KINK, b=0.1, boundary=SIDES),
        lambda comm: meshes.interval([0, 1], 30, comm=comm),
        TIME,
        {},
    ),
    "barenblatt, 2D": (
        nx.Pseudoparabolic(**KINK, a="1 + u^2", boundary=SIDES),
        lambda comm: meshes.rectangle(SQUARE, 32, comm=comm),
        TIME,
        {"degree": 2},
    ),
    "barenblatt, 3D": (nx.Pseudoparabolic(**KINK), lambda comm: dmesh.create_unit_cube(comm, 12, 12, 12), TIME, {}),
    "fractional, one unknown": (
        nx.FractionalPoisson(s=0.3, source=1),
        lambda comm: meshes.interval([0, 1], 2, comm=comm),
        None,
        {},
    ),
    "fractional, dense": (nx.FractionalPoisson(s=0.3, source=1), lambda comm: meshes.disc(0.3, comm=comm), None, {}),
    "fractional, manufactured": (
        nx.FractionalPoisson(s=0.5, exact="sin(pi*x)*sin(pi*y)", source="manufactured", tolerance=1e-8),
        lambda comm: meshes.rectangle(SQUARE, 6, comm=comm),
        None,
        {},
    ),
    "fractional heat": (
        nx.FractionalHeat(s=0.7, source=1),
        lambda comm: meshes.l_shape(0.08, comm=comm),
        nx.Time(end=0.1, tolerance=0.01),
        {},
    ),
    "modes": (
        nx.FractionalEigen(s=0.5, count=3),
        lambda comm: meshes.interval([0, 1], 500, grading=2, comm=comm),
        None,
        {},
    ),
    "modes, few": (nx.FractionalEigen(s=0.5, count=3), lambda comm: meshes.interval([0, 1], 8, comm=comm), None, {}),
    "p-laplace": (nx.NonlocalPLaplace(p=1.2, a="1 + s", source=4), lambda comm: meshes.disc(0.1, comm=comm), None, {}),
    "p-laplace, a jump and a steep start": (
        nx.NonlocalPLaplace(p=12, boundary={"left": {"value": 2}}),
        lambda comm: meshes.rectangle(SQUARE, 16, comm=comm),
        TIME,
        {},
    ),
    "p-laplace, multigrid": (
        nx.NonlocalPLaplace(p=6, a="1 + s", source=4, boundary=SIDES),
        lambda comm: meshes.rectangle(SQUARE, 65, comm=comm),
        TIME,
        {},
    ),
    "fowler, degree 5": (
        nx.Fowler(viscosity=0.1, initial="exp(-50*x^2)"),
        lambda comm: meshes.interval([-1, 1], 70, comm=comm),
        TIME,
        {"degree": 5, "periodic": True},
    ),
    "pseudoparabolic, degree 4": (
        nx.Pseudoparabolic(a="1 + u^2", b=0.1, initial="sin(pi*x^2)*sin(pi*y)"),
        lambda comm: meshes.rectangle(SQUARE, 6, comm=comm),
        TIME,
        {"degree": 4},
    ),
    "p-laplace, algebraic multigrid": (
        nx.NonlocalPLaplace(p=3, source=4),
        lambda comm: meshes.box(CUBE, 22, grading=1.2, comm=comm),
        None,
        {},
    ),
}

figures = {}
for name, (equation, make, time, options) in PROBLEMS.items():
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        mesh = make(comm)
        u = nx.solve(equation, mesh, time, probes=[[0.3] * mesh.topology.dim], **options)
        found = [u.summary[key] for key in ("dofs", "l2_norm", "integral", "max")]
        figures.setdefault(name, []).append(
            np.hstack(
                [*found, *u.summary["probes"], *u.summary.get("eigenvalues", []), u.to_pyvista().n_cells]
            ).tolist()
        )
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(figures))
