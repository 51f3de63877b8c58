"""Periodic rectangles and boxes, and the operators on them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import CUBE, SQUARE
from scipy import linalg, special

import nonlocalx as nx
from nonlocalx.core.errors import InputError
from nonlocalx.forms.assembly import assembled, dof_points, product
from nonlocalx.meshes.periodic import blocked, is_periodic, periodic_space
from nonlocalx.operators.periodic import periodic_operator

GRIDS = {
    "interval": lambda **options: nx.meshes.interval([-1, 2], 7, **options),
    "triangle": lambda **options: nx.meshes.rectangle([[-1, 2], [0, 1]], [5, 4], **options),
    "strip": lambda **options: nx.meshes.rectangle([[-1, 2], [0, 1]], [6, 1], **options),
    "quadrilateral": lambda **options: nx.meshes.rectangle(SQUARE, [4, 3], cell="quadrilateral", **options),
    "tetrahedron": lambda **options: nx.meshes.box([[0, 1], [0, 2], [1, 4]], [3, 2, 4], **options),
    "hexahedron": lambda **options: nx.meshes.box(CUBE, [4, 3, 3], cell="hexahedron", **options),
}


def dense(A):
    return np.column_stack([product(A, unit) for unit in np.eye(A.getSize()[0])])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", GRIDS)
def test_just_the_images_of_a_point_share_an_unknown(name, degree):
    mesh = GRIDS[name](grading=3)
    V, W = periodic_space(mesh, degree), fem.functionspace(mesh, ("Lagrange", degree))
    x = dof_points(W)
    wrapped = np.round((x - x.min(axis=0)) / np.ptp(x, axis=0), 10) % 1
    classes = np.unique(wrapped, axis=0, return_inverse=True)[1][W.dofmap.list]
    assert len(set(zip(classes.flat, V.dofmap.list.flat, strict=True))) == classes.max() + 1 == len(dof_points(V))
    assert [is_periodic(each) for each in (V, blocked(V, (2,)), W, blocked(W, (2,)))] == [True, True, False, False]


def test_other_domains_are_refused():
    for mesh in (nx.meshes.disc(0.4), nx.meshes.l_shape(0.5)):
        with pytest.raises(InputError, match="rectangle or box"):
            periodic_space(mesh)
    mesh = nx.meshes.rectangle(SQUARE, 4)
    x = mesh.geometry.x
    x[:, 1] += 0.1 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    with pytest.raises(InputError, match="across the x axis"):
        periodic_space(mesh)


@pytest.mark.parametrize(
    ("name", "degree"),
    [("interval", 2), ("triangle", 1), ("strip", 1), ("triangle", 2), ("tetrahedron", 2), ("hexahedron", 1)],
)
def test_the_operator_is_a_function_of_the_assembled_laplacian(name, degree):
    V = periodic_space(GRIDS[name](), degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    K, M = (dense(assembled(form * ufl.dx, V)) for form in (ufl.dot(ufl.grad(u), ufl.grad(v)), u * v))
    eigenvalues, modes = linalg.eigh(K, M)
    expected = (M @ modes)[:, 1:] * eigenvalues[1:] ** 0.3 @ (M @ modes)[:, 1:].T
    operator = periodic_operator(V, lambda each: each**0.3)
    np.testing.assert_allclose(dense(operator.mat), expected, atol=1e-12)
    np.testing.assert_allclose(operator.mat.getDiagonal().array, expected.diagonal())
    inverse = operator.inverse()
    assert linalg.eigvalsh(dense(inverse.mat)).min() > 0
    inverse.shift = 2.5
    np.testing.assert_allclose(dense(inverse.mat) @ (expected + 2.5 * M), np.eye(len(M)), atol=1e-10)


@pytest.mark.parametrize("s", [0.05, 0.5, 0.95, 1])
def test_on_an_interval_the_matrix_is_galerkins(s):
    V, turns, h = periodic_space(nx.meshes.interval([0, 1], 10)), 0.3, 0.1
    wave = np.cos(6 * np.pi * dof_points(V)[:, 0])
    aliases = special.zeta(4 - 2 * s, turns) + special.zeta(4 - 2 * s, 1 - turns)
    expected = h * (np.sin(np.pi * turns) / np.pi) ** 4 * (2 * np.pi / h) ** (2 * s) * aliases
    assert product(periodic_operator(V, lambda each: each**s).mat, wave) == pytest.approx(expected * wave, rel=1e-12)


def test_there_is_no_fft_unless_the_cells_repeat():
    diagonals = dmesh.DiagonalType.crossed, dmesh.DiagonalType.left_right
    meshes = [dmesh.create_unit_square(MPI.COMM_WORLD, 4, 4, diagonal=each) for each in diagonals]
    for mesh in [*meshes, GRIDS["interval"](grading=2), GRIDS["triangle"](grading=1.01)]:
        assert periodic_operator(periodic_space(mesh), np.sqrt) is None
    assert periodic_operator(fem.functionspace(GRIDS["triangle"](), ("Lagrange", 1)), np.sqrt) is None
