"""The disc and the L-shape, meshed by Gmsh."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from .. import checks
from ..errors import InputError
from .arrays import MeshArrays, distributed
from .cleaning import cleaned
from .gmsh_model import extracted, gmsh_model


def disc(size: float, *, radius: float = 1, grading: float = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """A disc about the origin, with triangles of the given size.

    With `grading` μ, and h and the distance d to the boundary in units of the radius, a cell has the size
    h d^(1 − 1/μ), and at least h^μ.
    """
    radius = checks.number("domain.radius", radius, above=1e-30, below=1e30)

    def outline(geo: Any) -> list[int]:
        centre, *points = (geo.addPoint(x, y, 0) for x, y in [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)])
        return [geo.addCircleArc(points[i - 1], centre, points[i]) for i in range(4)]

    return _meshed(comm, outline, lambda x, y: 1 - math.hypot(x, y), size, grading, radius)


def l_shape(size: float, *, grading: float = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """(−1, 1)² less the quadrant x > 0, y < 0, graded towards its whole boundary as the disc is."""

    def outline(geo: Any) -> list[int]:
        points = [geo.addPoint(x, y, 0) for x, y in [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]]
        return [geo.addLine(points[i - 1], points[i]) for i in range(6)]

    def distance(x: float, y: float) -> float:
        return min(1 - abs(x), 1 - abs(y), math.hypot(min(x, 0), max(y, 0)))

    return _meshed(comm, outline, distance, size, grading, 1.0)


def vertex_estimate(size: float, grading: float) -> float:
    """About how many vertices the unit disc or the L-shape will have."""
    log_size = math.log(min(size, 1.0))
    if -grading * log_size > 200:
        return math.inf
    depths = [math.exp(grading * log_size * (1 - k / 200)) for k in range(201)]
    sizes = [size * depth ** (1 - 1 / grading) for depth in depths]
    area = sum((1 - a) * (b - a) / h**2 for a, b, h in zip([0, *depths], depths, sizes, strict=False))
    return 2 * math.pi * area / 0.85


def _meshed(
    comm: MPI.Comm,
    outline: Callable[[Any], list[int]],
    distance: Callable[[float, float], float],
    size: float,
    grading: float,
    scale: float,
) -> Mesh:
    h = checks.number("domain.size", size, above=0) / scale
    power = checks.number("domain.grading", grading, least=1)
    if h > 1:
        raise InputError(f"domain.size must be at most {scale:g}, or no cell fits into the domain")

    def local_size(dim: int, tag: int, x: float, y: float, z: float, default: float) -> float:
        return max(h * max(distance(x, y), 0) ** (1 - 1 / power), h**power)

    def make() -> MeshArrays:
        with gmsh_model() as gmsh:
            geo = gmsh.model.geo
            geo.addPlaneSurface([geo.addCurveLoop(outline(geo))])
            geo.synchronize()
            options = {"MeshSizeMax": h, "MeshSizeExtendFromBoundary": 0, "LcIntegrationPrecision": 1e-4}
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.setSizeCallback(local_size)
            gmsh.model.mesh.generate(2)
            raw = extracted(gmsh)
        raw.points *= scale
        return cleaned(raw)[0]

    return distributed(comm, make)
