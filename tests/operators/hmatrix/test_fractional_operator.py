import math

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import CUBE, MPI, SQUARE, entries, space
from petsc4py import PETSc
from scipy import integrate

import nonlocalx as nx
from nonlocalx.forms.assembly import VectorForm, dof_points, product
from nonlocalx.meshes.arrays import MeshArrays, distributed
from nonlocalx.operators import FractionalPreconditioner, fractional_laplacian
from nonlocalx.operators.cells import Cells
from nonlocalx.operators.fft.toeplitz import fractional_entries
from nonlocalx.operators.quadrature.edges import edge_mean

mpmath.mp.dps = 120


def hat_entry(s, a, b):
    """The entry between two hats with the nodes a and b: their second derivatives are sums of point masses."""
    s = mpmath.mpf(s) + (mpmath.mpf(10) ** -40 if s == 0.5 else 0)
    c = s * 4**s * mpmath.gamma(s + 0.5) / (mpmath.sqrt(mpmath.pi) * mpmath.gamma(1 - s))

    def masses(nodes):
        left, middle, right = map(mpmath.mpf, nodes)
        return [
            (left, 1 / (middle - left)),
            (middle, -1 / (middle - left) - 1 / (right - middle)),
            (right, 1 / (right - middle)),
        ]

    total = sum(m * n * abs(x - y) ** (3 - 2 * s) for x, m in masses(a) for y, n in masses(b))
    return float(c / 2 * total / (2 * s * (1 - 2 * s) * (1 - s) * (3 - 2 * s)))


@pytest.mark.parametrize("s", [0.01, 0.1, 0.237, 0.4, 0.5 - 1e-9, 0.5, 0.5 + 1e-13, 0.501, 0.75, 0.99])
def test_toeplitz_entries_at_every_distance(s):
    row = fractional_entries(s, 1.0, 1_000_001)
    for k in [*range(12), 50, 102, 103, 104, 1000, 10_000, 1_000_000]:
        exact = hat_entry(s, (-1, 0, 1), (k - 1, k, k + 1))
        assert abs(row[k] - exact) <= 1e-11 * (row[0] if k == 1 else abs(exact))  # only a₁ passes through zero


@pytest.mark.parametrize("s", [0.05, 0.47, 0.5, 0.5 + 1e-10, 0.95])
@pytest.mark.parametrize("grading", [1, 4])
def test_interval_matrix_against_closed_form(s, grading):
    V = space(nx.meshes.interval([-1, 1], 16, grading=grading))
    order = np.argsort(dof_points(V)[:, 0])
    x, A = dof_points(V)[order, 0], entries(fractional_laplacian(V, s))[np.ix_(order, order)]
    exact = np.eye(17)
    exact[1:-1, 1:-1] = [[hat_entry(s, x[i : i + 3], x[j : j + 3]) for j in range(15)] for i in range(15)]
    scale = np.sqrt(np.diag(exact))
    assert abs((A - exact) / np.outer(scale, scale)).max() < 1e-10


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
def test_distant_hats_in_2d_against_the_defining_integral(s):
    """Between disjoint hats the entry is −c ∬ φ(x) ψ(y) |x − y|^(−2−2s)."""
    V = space(nx.meshes.rectangle(SQUARE, 6, grading=1.3))
    A, x = entries(fractional_laplacian(V, s)), dof_points(V)
    i, j = (np.linalg.norm(x - point, axis=1).argmin() for point in ([0.1, 0.3], [0.7, 0.9]))
    t, w = (np.polynomial.legendre.leggauss(14) + np.array([[1], [0]])) / 2
    a, b = np.repeat(t, 14), np.tile(t, 14) * (1 - np.repeat(t, 14))
    basis, weights = np.column_stack([1 - a - b, a, b]), np.outer(w * (1 - t), w).ravel()

    def rule(node):
        star = [cell for cell in V.dofmap.list if node in cell]
        masses = [abs(np.linalg.det(x[cell[1:]] - x[cell[0]])) * weights * (basis @ (cell == node)) for cell in star]
        return np.concatenate([basis @ x[cell] for cell in star]), np.concatenate(masses)

    (p, m), (q, n) = rule(i), rule(j)
    c = s * 4**s * math.gamma(1 + s) / (math.pi * math.gamma(1 - s))
    assert A[i, j] == pytest.approx(-c * m @ np.linalg.norm(p[:, None] - q, axis=2) ** (-2 - 2 * s) @ n, rel=1e-8)


@pytest.mark.parametrize("s", [0.1, 0.3])
@pytest.mark.slow
def test_diagonal_in_2d_against_the_fourier_symbol(s):
    """A hat on the grid with one diagonal is a box spline, whose transform is a product of three sincs."""
    A = entries(fractional_laplacian(space(nx.meshes.rectangle([[0, 2], [0, 2]], 2)), s))
    r, angle = np.linspace(0, 600, 12001)[:, None], (np.arange(4000) + 0.5) * np.pi / 4000
    a, b = r * np.cos(angle) / (2 * np.pi), r * np.sin(angle) / (2 * np.pi)
    rings = ((np.sinc(a) * np.sinc(b) * np.sinc(a + b)) ** 2).mean(axis=1) * r[:, 0] ** (1 + 2 * s) / (2 * np.pi)
    assert np.trace(A) - 8 == pytest.approx(integrate.simpson(rings, x=r[:, 0]), rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_edges_side_by_side_against_a_closed_form(seed):
    """|z|^γ is homogeneous, so its integral over the parallelogram of differences is one over the four sides."""
    random = np.random.default_rng(seed)
    gamma, gap = random.uniform(0.05, 1.95), 10 ** random.uniform(-7, -1)
    ends = (0.0, 0.0, 1.0, 0.0, *(random.uniform([-1, 0.01, 0.5, 0.01], [0.5, 1, 2, 1]) * [1, gap, 1, gap]).tolist())
    a, b, c, d = (mpmath.mpc(*ends[k : k + 2]) for k in range(0, 8, 2))
    corners, integral, area = [a - c, b - c, b - d, a - d], 0, 0
    for p, q in zip(corners, corners[1:] + corners[:1], strict=True):
        for sign, z in ((-1, p), (1, q)):
            turned = z * abs(q - p) / (q - p)
            x, y = turned.real, turned.imag
            integral += sign * x * y * abs(y) ** gamma * mpmath.hyp2f1(-gamma / 2, 0.5, 1.5, -((x / y) ** 2))
            area += sign * x * y / 2
    found = edge_mean(ends, gamma, 1e-15, np.empty((160, 9)), np.empty((2, 4096)))
    assert found == pytest.approx(float(integral / area / (2 + gamma)), rel=1e-13)


def test_a_sliver_among_stout_cells_does_no_harm():
    def integral(gap):
        square = nx.meshes.rectangle(SQUARE, 8)
        x = square.geometry.x
        x[np.linalg.norm(x[:, :2] - 0.5, axis=1).argmin(), 1] += (1 - gap) / 8
        return nx.solve(nx.FractionalPoisson(s=0.1, source=1), square).summary["integral"]

    assert integral(1e-6) == pytest.approx(integral(1e-2), rel=1e-4)


def holed_and_split():
    """A square with a hole, and a second piece beside it."""
    V = space(nx.meshes.rectangle([[0, 3], [0, 1]], [36, 12]))
    x, cells = dof_points(V), V.dofmap.list
    middle = x[cells].mean(axis=1)
    used, cells = np.unique(
        cells[(abs(middle - 0.5).max(axis=1) > 1 / 6) & (abs(middle[:, 0] - 1.5) > 0.25)], return_inverse=True
    )
    return distributed(MPI.COMM_WORLD, lambda: MeshArrays("triangle", x[used], cells.reshape(-1, 3)))


def two_intervals():
    x, left = np.sort(np.random.default_rng(1).random(600) ** 4), np.delete(np.arange(599), 400)
    return distributed(MPI.COMM_WORLD, lambda: MeshArrays("interval", x[:, None], np.column_stack([left + 1, left])))


MESHES = {
    "graded interval": lambda: nx.meshes.interval([-1, 1], 700, grading=3.5),
    "two random intervals": two_intervals,
    "graded disc": lambda: nx.meshes.disc(0.36, grading=3),
    "graded l-shape": lambda: nx.meshes.l_shape(0.27, grading=2),
    "thin cells": lambda: nx.meshes.rectangle(SQUARE, 22, grading=3),
    "long cells": lambda: nx.meshes.rectangle([[0, 30], [0, 1]], [40, 16]),
    "holed and split": holed_and_split,
}


def solved(V, A, s):
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    FractionalPreconditioner(V, s).attach(ksp)
    x, b = A.createVecs()
    b.array[:] = VectorForm(ufl.TestFunction(V) * ufl.dx, V)() * ~Cells(V).fixed
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    return x.array.copy(), ksp.getIterationNumber()


@pytest.mark.parametrize("s", [0.05, 0.5, 0.95])
@pytest.mark.parametrize("name", MESHES)
def test_compression_keeps_to_its_tolerance(name, s):
    V = space(MESHES[name]())
    dense = fractional_laplacian(V, s, dense=True)
    exact, _ = solved(V, dense, s)
    for tolerance in (1e-3, 1e-5, 1e-7):
        A = fractional_laplacian(V, s, tolerance=tolerance, dense=False)
        u, iterations = solved(V, A, s)
        assert (u - exact) @ product(dense, u - exact) <= (3 * tolerance) ** 2 * (exact @ product(dense, exact))
        assert iterations <= 20
    np.testing.assert_allclose(A.getDiagonal().array, dense.getDiagonal().array, rtol=1e-5)


@pytest.mark.parametrize("s", [0.01, 0.25, 0.5, 0.75, 0.99])
@pytest.mark.parametrize(("cells", "grading"), [(2, 1), (101, 1), (65536, 1), (8192, 3.5)])
def test_iterations_stay_under_twenty(s, cells, grading):
    V = space(nx.meshes.interval([0, 1000], cells, grading=grading))
    assert solved(V, fractional_laplacian(V, s), s)[1] <= 20


def test_the_representation_follows_the_mesh():
    meshes = nx.meshes.interval([0, 1], 9), nx.meshes.disc(0.5), nx.meshes.disc(0.08)
    assert [fractional_laplacian(space(each), 0.5).getType() for each in meshes] == ["python", "seqdense", "python"]


def test_no_digits_are_lost_at_the_largest_condition_numbers():
    u = nx.solve(nx.FractionalPoisson(s=0.99, source=1), nx.meshes.interval([-1, 1], 2**18), probes=[0])
    assert u.summary["probes"][0] == pytest.approx(1 / math.gamma(2.98), abs=1e-7)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: space(nx.meshes.box(CUBE, 2, cell="hexahedron")), "hexahedron"),
        (lambda: space(nx.meshes.rectangle(SQUARE, 2, cell="quadrilateral")), "quadrilateral"),
        (lambda: space(nx.meshes.rectangle(SQUARE, 2), 2), "degree 2"),
        (lambda: fem.functionspace(nx.meshes.rectangle(SQUARE, 2), ("P", 1, (2,))), "vector-valued"),
        (lambda: fem.functionspace(nx.meshes.rectangle(SQUARE, 2), ("DG", 1)), "discontinuous"),
        (lambda: space(mesh.create_unit_interval(MPI.COMM_WORLD, 4, dtype=np.float32)), "single precision"),
    ],
)
def test_unsupported_spaces_are_refused(make, words):
    with pytest.raises(nx.InputError, match=words):
        fractional_laplacian(make(), 0.5)
