"""Details of an equation's formulas that fall between a mesh's quadrature points, where no solve would notice them."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import cache
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.formula import Formula
from nonlocalx.forms.coefficients import in_space, in_unknown
from nonlocalx.forms.evaluation import sampled, scalar
from nonlocalx.meshes.refinement import split
from nonlocalx.solvers.equation import Equation

_SAMPLES = 2**20  # over the whole domain; and a sixteenth as many in each closer look
_MOST_HALVINGS = 24
_LEAST_SHARE = 1e-6  # of an integral, that a cell may miss: for less, a jump would take all the cells
_IN_SPACE = ("source", "exact", "potential", "p")


def features(equation: Equation, mesh: Mesh) -> list[Expr]:
    """The data that vary with x, and that numpy can evaluate. Any other variable is taken to be 1."""
    V, t, one = fem.functionspace(mesh, ("Lagrange", 1)), fem.Constant(mesh, 0.0), fem.Constant(mesh, 1.0)
    unused = {"initial"} if equation.is_manufactured else {"initial", "exact"}
    given = {each.name: getattr(equation, each.name) for each in fields(equation) if each.name not in unused}
    found = []
    for key, value in itertools.chain.from_iterable(itertools.starmap(_leaves, given.items())):
        if isinstance(value, Formula):
            found.append(in_unknown(value, mesh, t, u=one, s=one))
        elif key in _IN_SPACE and callable(value):
            found.append(in_space(f"model.{key}", value, V, t))
    return [
        scalar(each)
        for each in found
        if extract_type(each, ufl.SpatialCoordinate) and not extract_type(each, ufl.classes.FormArgument)
    ]


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(key, each)
    else:
        yield key, value


def resolving(whole: Mesh, feature: Expr, tolerance: float) -> Mesh:
    """The mesh, refined until no cell's quadrature misses more than tolerance² of the integral of f or of f²."""
    active, scales = np.arange(whole.topology.index_map(whole.topology.dim).size_local), np.zeros(2)
    for look in range(_MOST_HALVINGS):
        corners = whole.geometry.x[whole.geometry.dofmaps[0][active], : whole.geometry.dim]
        seen = _moments(feature, corners, *basix.make_quadrature(whole.basix_cell(), 4))
        true = _dense_moments(feature, corners, _SAMPLES // 16 if look else _SAMPLES)
        scales = np.maximum(scales, abs(true).sum(axis=0))
        missed = active[(abs(true - seen) > max(tolerance**2, _LEAST_SHARE) * scales).any(axis=1)]
        if not len(missed):
            break
        whole, parents = split(whole, missed)
        active = np.flatnonzero(np.isin(parents, missed))
    return whole


def _dense_moments(feature: Expr, corners: np.ndarray, samples: int) -> np.ndarray:
    """By about so many points in all, evenly spread."""
    dim, sizes = corners.shape[2], _jacobians(corners)
    pieces = 2 ** np.maximum(np.log2((samples * sizes / sizes.sum()) ** (1 / dim) / 3).round(), 1).astype(int)
    moments = np.empty((len(corners), 2))
    for count in np.unique(pieces):
        cells = np.flatnonzero(pieces == count)
        for batch in np.array_split(cells, min(math.ceil(len(cells) * (3 * count) ** dim / _SAMPLES), len(cells))):
            moments[batch] = _moments(feature, corners[batch], *_composite_rule(dim, int(count)))
    return moments


@cache
def _composite_rule(dim: int, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    """Three Gauss points on each piece of each axis of a cube, which is collapsed onto the simplex."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    line = ((np.arange(pieces)[:, None] + (nodes + 1) / 2) / pieces).ravel(), np.tile(weights, pieces) / 2 / pieces
    cube, masses = (np.stack(np.meshgrid(*[each] * dim), axis=-1).reshape(-1, dim) for each in line)
    left = np.cumprod(np.column_stack([np.ones(len(cube)), 1 - cube[:, :-1]]), axis=1)
    return cube * left, (masses * left).prod(axis=1)


def _jacobians(corners: np.ndarray) -> np.ndarray:
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def _moments(feature: Expr, corners: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The integrals of f and of f² over each cell."""
    x = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
    (coordinate,) = extract_type(feature, ufl.SpatialCoordinate)
    values = sampled(feature, dict(zip(coordinate, np.moveaxis(x, 2, 0), strict=True)))
    values = np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), x.shape[:2])
    with np.errstate(over="ignore"):
        return _jacobians(corners)[:, None] * np.nan_to_num(np.column_stack([values @ weights, values**2 @ weights]))
