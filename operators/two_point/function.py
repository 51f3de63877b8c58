"""A kernel γ(x, y), however the user gave it, as a function of arrays."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from nonlocalx.core.errors import InputError
from nonlocalx.core.formula import Formula, Tree
from nonlocalx.forms.callables import parameter_names
from nonlocalx.forms.coefficients import in_unknown
from nonlocalx.forms.evaluation import sampled, scalar

POINTS = ("x", "y", "x2", "y2")

type Gamma = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Of two points, by coordinate, and their distance. All broadcast against each other."""


def parsed_kernel(key: str, text: str) -> Formula:
    """A parameter that is called x2 or y2 keeps its meaning."""
    parameters = getattr(text, "parameters", None)
    formula = Formula(text, key, ["r", *(name for name in POINTS if not (parameters and parameters.is_given(name)))])
    if formula.data or _has_region(formula.tree):
        raise InputError(f"{key} takes no data and no region(…); describe a material by x, y, x2 and y2")
    return formula


def _has_region(tree: Tree) -> bool:
    return isinstance(tree, tuple) and (tree[0] == "region" or any(map(_has_region, tree[1:])))


def is_two_point(kernel: Any) -> bool:
    """Whether it depends on more than the distance."""
    if isinstance(kernel, Formula):
        return not kernel.names.isdisjoint(POINTS)
    return callable(kernel) and len([name for name in parameter_names(kernel) if "args" not in name]) > 1


def two_point_function(kernel: Any, dim: int) -> Gamma:
    """From a formula, or from a callable that takes arrays x and x2, and r if it has a third parameter."""
    if not isinstance(kernel, Formula):
        return _on_flat_arrays(kernel)
    if dim == 1 and kernel.names & {"y", "y2"}:
        raise InputError(f"{kernel.key}: a 1D domain has no coordinate y; the two points are x and x2")
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", ("interval", "triangle")[dim - 1], 1, shape=(dim,)))
    r, *second = (fem.Constant(mesh, 1.0) for _ in range(dim + 1))
    expression = scalar(in_unknown(kernel, mesh, r, r=r, **dict(zip(("x2", "y2"), second, strict=False))))
    names = [*ufl.SpatialCoordinate(mesh), *second, r]
    return lambda x, y, distances: sampled(expression, dict(zip(names, [*x, *y, distances], strict=True)))


def _on_flat_arrays(kernel: Callable[..., Any]) -> Gamma:
    count = len(parameter_names(kernel))

    def gamma(x: np.ndarray, y: np.ndarray, distances: np.ndarray) -> np.ndarray:
        flat = np.array(np.broadcast_arrays(*x, *y, distances)).reshape(2 * len(x) + 1, -1)
        try:
            values = kernel(*(flat[: len(x)], flat[len(x) : -1], flat[-1])[:count]) + np.zeros(flat.shape[1])
            return values.reshape(np.broadcast(x[0], y[0], distances).shape).astype(float)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"kernel: the callable failed ({error!s:.80}); it gets the numpy arrays x and x2, with the "
                "coordinates x[0] and x[1], and then the distances r"
            ) from error

    return gamma
