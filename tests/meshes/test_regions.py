"""Regions in formulas and forms: their values, and that they follow the mesh."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import SQUARE, python, run, space, write

import nonlocalx as nx
from nonlocalx.core.formula import Formula
from nonlocalx.core.parameters import Parameters
from nonlocalx.forms.assembly import dof_points
from nonlocalx.forms.coefficients import checked, in_space
from nonlocalx.forms.periodic import nodal_values
from nonlocalx.meshes.regions import centres, is_in_region
from nonlocalx.simulation.features import Features

WALL = Path(__file__).with_name("wall.msh")
CASE = """equation = "nonlocal-p-laplace"
domain = { file = "wall.msh", refine = 1 }
model = { p = 2, a = '50*region(steel) + 0.5*region("Wet foam")' }
boundary = { flux = 0, left = { value = 1 }, right = { value = 0 } }
"""
AT_JOINT = 1.2 / 1.208  # the layers resist by 0.4/50 and 0.6/0.5
ENDS = {"left": {"value": 1}, "right": {"value": 0}}
ON_RANKS = """
from mpi4py import MPI
import numpy as np, nonlocalx as nx
from nonlocalx.forms.assembly import dof_points
from nonlocalx.forms.regions import AcrossCells
from nonlocalx.meshes.refinement import collected, refined_and_distributed
from nonlocalx.meshes.regions import centres, is_in_region
from nonlocalx.storage.regions import write_regions
from dolfinx import fem
from pathlib import Path

found = []
for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
    mesh = nx.load("out", comm=comm).function_space.mesh
    nx.meshes.name_region(mesh, "low", lambda x: x[1] < 0.5)
    mesh = refined_and_distributed(comm, collected(mesh), 1)
    assert (is_in_region("a", mesh, "steel") == (centres(mesh)[:, 0] < 0.4)).all()
    V = fem.functionspace(mesh, ("Lagrange", 1))
    values = AcrossCells(nx.terms.region(mesh, "steel") + 2 * nx.terms.region(mesh, "low"), V)
    rows = np.column_stack([dof_points(V).round(9), values.mean(), values.least(), values.greatest()])
    found.append(sorted(np.concatenate(comm.allgather(rows)).tolist()))
    if comm is MPI.COMM_WORLD:
        write_regions(Path("."), mesh)
assert np.allclose(*found, rtol=0, atol=1e-13)
"""


def layers(cells=10):
    mesh = nx.meshes.interval([0, 1], cells)
    nx.meshes.name_region(mesh, "steel", lambda x: x[0] < 0.4)
    return mesh


@pytest.mark.parametrize(
    ("typed", "name"),
    [("Steel", "Steel"), ('"Wet  foam (x^2)"', "Wet  foam (x^2)"), (" 'π: 5%' ", "π: 5%"), ("-2", "-2"), ("k", "k")],
)
def test_names_stay_as_typed(typed, name):
    text = Parameters({"region": 3, "k": 4}).bound(f"region*Region({typed})")
    assert Formula(text, "a", "x").tree == ("*", 3.0, ("region", name))


def test_refusals():
    with pytest.raises(nx.InputError, match="gives region no name"):
        Formula("region()", "a", "x")
    with pytest.raises(nx.InputError, match="takes no data and no region"):
        nx.FractionalPoisson(kernel="region(steel)/r^2")
    with pytest.raises(nx.InputError, match="no meaning outside the mesh"):
        nx.solve(nx.FractionalPoisson(s=0.5, exterior="region(steel)"), layers())
    with pytest.raises(nx.InputError, match=r"""source: the mesh has no region 'wood'; it has "steel"$"""):
        nx.solve(nx.NonlocalPLaplace(p=2, source="region(wood)"), layers())
    with pytest.raises(nx.InputError, match="nor any other"):
        nx.solve(nx.NonlocalPLaplace(p=2, source="region(wood)"), nx.meshes.interval([0, 1], 4))
    with pytest.raises(nx.InputError, match="no cells"):
        nx.meshes.name_region(layers(), "wood", lambda x: x[0] > 2)


def test_a_wall_is_solved_saved_and_opened_on_two_ranks():
    shutil.copy(WALL, ".")
    u = nx.solve_case(write(CASE), out="out")
    assert u([0.4, 0.5]) == pytest.approx(AT_JOINT, abs=1e-9)
    run(python(write(ON_RANKS, "ranks.py"), ranks=2))
    shutil.copy("regions.npz", "out")
    with pytest.raises(nx.InputError, match="belongs to another mesh"):
        nx.load("out")
    write("PK", "out/regions.npz")
    with pytest.raises(nx.InputError, match="is damaged"):
        nx.load("out")


def test_a_weak_form_under_a_tolerance():
    def form(u, u_t, v, t):
        return (0.5 + 49.5 * nx.terms.region(v, "steel")) * u.dx(0) * v.dx(0) * ufl.dx

    u = nx.solve(nx.WeakForm(form, boundary=ENDS), layers(5), tolerance=0.01)
    mesh = u.function_space.mesh
    assert len(centres(mesh)) > 5
    assert (is_in_region("a", mesh, "steel") == (centres(mesh)[:, 0] < 0.4)).all()
    assert u(0.4) == pytest.approx(AT_JOINT, abs=1e-9)


def test_narrow_data_in_a_region_are_looked_for():
    equation = nx.NonlocalPLaplace(p=2, source="region(steel)*exp(-1e6*(x - 0.23)^2)")
    assert len(Features(equation, layers()).data) == 2


def test_nodes_between_regions_get_the_mean():
    mesh = nx.meshes.rectangle(SQUARE, 5, cell="quadrilateral")
    nx.meshes.name_region(mesh, "a", lambda x: x[0] < 0.4)
    nx.meshes.name_region(mesh, "b", lambda x: abs(x[0] - 0.4) < 0.2)
    formula = checked("initial", "where(region(a) or region(b), 3, 1)", "xyzt")
    for V, at_zero in ((space(mesh), 3), (nx.meshes.periodic_space(mesh), 2)):
        values = nodal_values("initial", in_space("initial", formula, V, fem.Constant(mesh, 0.0)), V)
        expected = np.array([at_zero, 3, 3, 2, 1, 4 - at_zero])[np.rint(5 * dof_points(V)[:, 0]).astype(int)]
        assert values == pytest.approx(expected, abs=1e-14)


def test_a_bound_holds_up_to_the_edge_of_its_region():
    equation = nx.NonlocalPLaplace(p=2, lower="where(region(steel), 1, -9)", boundary=ENDS)
    assert nx.solve(equation, layers())([0.4, 0.7]) == pytest.approx([1, 0.5], abs=1e-9)
