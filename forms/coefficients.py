"""Coefficients, however the user gave them, as UFL expressions."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, Protocol, TypeGuard, runtime_checkable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from nonlocalx.core.checks import number
from nonlocalx.core.errors import InputError
from nonlocalx.core.formula import Formula, Tree

from . import functions
from .callables import called, check_parameters
from .evaluation import evaluated
from .foreign import on_mesh


@runtime_checkable
class Sampled(Protocol):
    """Data that can be interpolated into a space."""

    def on(self, V: fem.FunctionSpace, key: str) -> fem.Function: ...


type Coefficient = float | str | Formula | Callable[..., Any] | Expr | Sampled
"""A number, a formula, a callable that builds UFL, a UFL expression such as a `fem.Function`, or data."""

_COMPARISONS = {"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne}
_LOGIC = {"and": ufl.And, "or": ufl.Or, "not": ufl.Not}
_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "log": ufl.ln,
    "round": functions.rounded,
}


def _operation(name: str) -> Callable[..., Expr]:
    return _OPERATIONS.get(name) or getattr(functions, name, None) or getattr(ufl, name)


def checked(key: str, value: Coefficient, variables: str) -> Coefficient:
    """Parse a formula or check a number now, so that a mistake shows before any work is done."""
    if isinstance(value, str):
        return Formula(value, key, variables)
    if _is_callable(value):
        check_parameters(key, value, variables)
    return value if isinstance(value, Formula | Sampled) or callable(value) else number(key, value)


def in_space(key: str, value: Coefficient, V: fem.FunctionSpace, t: Expr) -> Expr:
    """A coefficient in x and t. A callable gets the coordinate vector x, and t if it takes two arguments."""
    if isinstance(value, Sampled):
        return value.on(V, key)
    if _is_callable(value):
        value = called(key, value, ufl.SpatialCoordinate(V.mesh), t)
    return _expression(key, value, V.mesh, {"t": t}, degree=V.ufl_element().degree)


def in_unknown(value: Coefficient, mesh: Mesh, t: Expr, **unknown: Expr) -> Expr:
    """A coefficient in one unknown, given by its name. A callable gets that unknown."""
    key = f"model: the coefficient in {', '.join(unknown)}"
    if _is_callable(value):
        value = called(key, value, *unknown.values(), least=len(unknown))
    return _expression(key, value, mesh, {"t": t, **unknown})


def _is_callable(value: Coefficient) -> TypeGuard[Callable[..., Any]]:
    return callable(value) and not isinstance(value, Expr | Sampled)


def _expression(key: str, value: Any, mesh: Mesh, variables: dict[str, Expr], *, degree: int = 1) -> Expr:
    if isinstance(value, Expr):
        if isinstance(value, ufl.classes.Condition):
            value = ufl.conditional(value, 1.0, 0.0)
        if value.ufl_shape:
            raise InputError(f"{key} is not a scalar, but has the shape {value.ufl_shape}; a coordinate is x[0], not x")
        return on_mesh(key, value, mesh, degree=degree)
    if not isinstance(value, Formula):
        return fem.Constant(mesh, float(value))
    variables |= dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False))
    if missing := value.names - variables.keys():
        dim = mesh.geometry.dim
        known = " and ".join(f"{name} = x[{axis}]" for axis, name in enumerate("xyz"[:dim]))
        raise InputError(f"{value.key}: a {dim}D domain has no coordinate {min(missing)}; it has only {known}")

    @cache
    def condition(tree: Tree) -> Expr:
        match tree:
            case (name, *operands) if name in _COMPARISONS:
                return _COMPARISONS[name](*map(lower, operands))
            case (name, *operands) if name in _LOGIC:
                return _LOGIC[name](*map(condition, operands))
        return ufl.ne(lower(tree), 0)

    def lower(tree: Tree) -> Expr:
        match tree:
            case str():
                return variables[tree]
            case ("^", base, float(power)) if power in range(1, 9):
                return lower(base) ** int(power)
            case ("where", test, then, otherwise):
                return ufl.conditional(condition(test), lower(then), lower(otherwise))
            case (name, *_) if name in _COMPARISONS or name in _LOGIC:
                return ufl.conditional(condition(tree), 1.0, 0.0)
            case (name, *operands):
                return _operation(name)(*map(lower, operands))
        return fem.Constant(mesh, tree)  # so that another number compiles nothing

    return lower(value.tree)


def depends_on(expression: Expr, terminal: Expr) -> bool:
    wanted = terminal.ufl_operands[0] if isinstance(terminal, ufl.classes.Variable) else terminal
    return any(each is wanted for each in ufl.corealg.traversal.traverse_unique_terminals(expression))


def expanded(expression: Expr, mesh: Mesh) -> Expr:
    """An expression with its derivatives worked out. A zero becomes a constant, because UFL cannot integrate it."""
    result = expand_derivatives(expression)
    return fem.Constant(mesh, np.zeros(result.ufl_shape)) if isinstance(result, ufl.classes.Zero) else result


def separated(expression: Expr, t: Expr) -> tuple[Expr, Expr] | None:
    """X and T, if the expression is written as a product X(x) T(t). X then needs assembling only once."""
    if not depends_on(expression, t):
        return expression, ufl.as_ufl(1.0)
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    if not any(isinstance(each, ufl.classes.GeometricQuantity | ufl.Coefficient) for each in terminals):
        return ufl.as_ufl(1.0), expression
    if isinstance(expression, ufl.classes.Product | ufl.classes.Division) and not expression.ufl_free_indices:
        first, second = (separated(each, t) for each in expression.ufl_operands)
        join = operator.mul if isinstance(expression, ufl.classes.Product) else operator.truediv
        if first and second:
            return join(first[0], second[0]), join(first[1], second[1])
    return None


class ScalarFunction:
    """A coefficient in one real variable s, with its derivative. Outside its domain it is NaN."""

    def __init__(self, value: Coefficient, mesh: Mesh, t: Expr) -> None:
        self._s = fem.Constant(mesh, 0.0)
        s = ufl.variable(self._s)
        expression = in_unknown(value, mesh, t, s=s)
        self._value, self._slope = expand_derivatives(expression), expand_derivatives(ufl.diff(expression, s))

    def __call__(self, s: float) -> float:
        self._s.value = s
        return evaluated(self._value)

    def slope(self, s: float) -> float:
        self._s.value = s
        return evaluated(self._slope)
