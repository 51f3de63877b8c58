"""Galerkin's matrix of a convolution, against closed forms."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from helpers import CUBE, SQUARE, space
from scipy import special

import nonlocalx as nx
from nonlocalx import meshes
from nonlocalx.forms.assembly import product
from nonlocalx.operators import convolution, to_scipy

R = 0.21
PAIRS = math.pi * R**2 - 8 / 3 * R**3 + R**4 / 2
"""The measure of the pairs of points in the unit square that are closer than R."""


def line(degree=1, **options):
    return space(meshes.interval([0, 1], 20, **options), degree)


def quadrilaterals():
    return space(dmesh.create_unit_square(MPI.COMM_WORLD, 9, 7, dmesh.CellType.quadrilateral), 2)


def hexahedra():
    return space(dmesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4, dmesh.CellType.hexahedron))


@pytest.mark.parametrize(
    ("make", "k", "exact", "tolerance"),
    [
        (line, 1, 1, 1e-12),
        (lambda: line(6, grading=2), "abs(x) < 0.3", 0.51, 1e-10),
        (line, "r^-0.5", 8 / 3, 1e-6),
        (line, "r^-0.9", 2 / 0.11, 1e-4),
        (line, lambda x: -np.log(abs(x[0])), 1.5, 1e-7),
        (lambda: space(meshes.rectangle(SQUARE, 12, grading=1.5)), f"r < {R}", PAIRS, 2e-5),
        (quadrilaterals, f"r < {R}", PAIRS, 2e-5),
        (lambda: space(meshes.disc(0.06)), "1/r", 16 * math.pi / 3, 2e-3),
        (lambda: space(meshes.box(CUBE, 4)), "1/r", 1.88231264, 1e-4),
        (hexahedra, "r^2", 0.5, 1e-6),
    ],
)
def test_the_sum_of_all_entries_is_the_double_integral(make, k, exact, tolerance):
    A = convolution(make(), k)
    assert product(A, np.ones(A.getSize()[0])).sum() == pytest.approx(exact, rel=tolerance)


@pytest.mark.parametrize(
    ("mesh", "k", "mass", "tolerance"),
    [
        (lambda: meshes.interval([0, 1], 21), "abs(x - 0.3)^-0.5", 2 * (0.8**0.5 + 0.2**0.5), 1e-6),
        (lambda: meshes.interval([0, 1], 21), "exp(-(x/1e-6)^2)", 1e-6 * math.pi**0.5, 1e-9),
        (lambda: meshes.rectangle(SQUARE, 13), f"max(abs(x), abs(y)) < {R}", 4 * R**2, 1e-6),
        (lambda: meshes.box(CUBE, 6), "r < 0.31", 4 / 3 * math.pi * 0.31**3, 5e-4),
    ],
)
def test_a_constant_stays_one_over_a_period(mesh, k, mass, tolerance):
    V = meshes.periodic_space(mesh())
    A, M, points, _ = to_scipy(convolution(V, k), V)
    ratios = (A @ np.ones(len(points))) / M.sum(axis=1)
    assert ratios == pytest.approx(mass, rel=tolerance)
    assert np.ptp(ratios) < 1e-12 * mass


def test_an_odd_part_has_the_sign_of_x_minus_y_and_is_transposed():
    A, M, points, _ = to_scipy(convolution(V := line(2), "x > 0"), V)
    x, ones = points[:, 0], np.ones(len(points))
    assert A @ x == pytest.approx(M @ (x**2 / 2), abs=1e-9)
    assert A.T @ ones == pytest.approx(M @ (1 - x), abs=1e-9)


def test_a_wave_is_multiplied_by_the_transform_of_a_disc():
    V = meshes.periodic_space(meshes.rectangle(SQUARE, 12), 3)
    A, M, points, _ = to_scipy(convolution(V, f"r < {R}"), V)
    wave, w = np.cos(2 * np.pi * points.sum(axis=1)), 2 * np.pi * 2**0.5
    assert wave @ (A @ wave) / (wave @ M @ wave) == pytest.approx(2 * np.pi * R * special.j1(w * R) / w, rel=1e-5)


def test_a_channel_wraps_only_its_joined_axis():
    A = convolution(meshes.periodic_space(meshes.rectangle(SQUARE, 8), 1, ["y"]), "x^2 + 3*y^2")
    assert product(A, np.ones(A.getSize()[0])).sum() == pytest.approx(1 / 6 + 3 / 12, rel=1e-7)


@pytest.mark.parametrize(
    ("k", "message"),
    [
        ("1/x", r"not integrable.* \(0\)"),
        ("1/(x - 0.3)^2", r"not integrable.* \(0.3\)"),
        ("sqrt(x)", "not finite"),
        ("y", "no coordinate y"),
        ("t*x", "unknown name 't'"),
        (lambda x: x[1], "must give a real number"),
    ],
)
def test_a_bad_kernel_is_refused(k, message):
    with pytest.raises(nx.InputError, match=message):
        convolution(line(), k)


def test_a_kernel_that_the_grid_cannot_resolve_on_a_graded_mesh(caplog):
    V = line(grading=8)
    with pytest.raises(nx.InputError, match="more even mesh"):
        convolution(V, "r < 1e-7")
    convolution(V, "r < 1e-3")
    assert not caplog.text
    convolution(V, "r < 2e-5")
    assert "finer detail is smoothed" in caplog.text
