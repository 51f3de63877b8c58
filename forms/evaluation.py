"""UFL expressions evaluated by numpy, in the arithmetic of the compiled forms: an overflow is ∞, not an error."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.utils.stacks import StackDict

from .internals import function_name
from .series import Reading

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Ln: np.log,
    classes.Real: np.real,
    classes.Conj: np.conj,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.Atan2: np.arctan2,
    classes.Conditional: np.where,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def expanded(expression: Expr, mesh: Mesh) -> Expr:
    """An expression with its derivatives worked out. A zero becomes a constant, because UFL cannot integrate it."""
    result = expand_derivatives(expression)
    return fem.Constant(mesh, np.zeros(result.ufl_shape)) if isinstance(result, classes.Zero) else result


def scalar(expression: Expr) -> Expr:
    """The expression with its derivatives and its sums over indices written out, as `sampled` needs it."""
    return expand_indices(expand_derivatives(expression))


def evaluated(expression: Expr) -> float:
    """The present value of an expression in constants; NaN outside its domain."""
    return float(expression if isinstance(expression, classes.RealValue | fem.Constant) else sampled(expression, {}))


def sampled(expression: Expr, values: Mapping[Expr, Any]) -> np.ndarray:
    """A scalar expression, with arrays in place of some of its parts. They broadcast against each other."""
    with np.errstate(all="ignore"):
        return np.asarray(_value(expression, dict(values)))


def _value(node: Expr, known: dict[Expr, Any]) -> Any:
    if node not in known:
        if type(node) is fem.Constant and not node.ufl_shape:
            known[node] = np.float64(node.value)
        elif isinstance(node, classes.Variable):
            known[node] = _value(node.ufl_operands[0], known)
        elif isinstance(node, Reading):
            known[node] = node.given(known)
        elif operation := _operation(node):
            known[node] = operation(*(_value(each, known) for each in node.ufl_operands))
        else:
            known[node] = _by_ufl(node)
    return known[node]


def _operation(node: Expr) -> Callable[..., Any] | None:
    if not isinstance(node, classes.Condition) and node.ufl_free_indices:
        return None
    if type(node) in _OPERATIONS or not (name := function_name(node)):
        return _OPERATIONS.get(type(node))
    if hasattr(np, name):
        return getattr(np, name)
    from scipy import special

    return getattr(special, name)


def _by_ufl(node: Expr) -> np.float64:
    if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], fem.Constant):
        return np.float64(node.ufl_operands[0].value[tuple(map(int, node.ufl_operands[1]))])
    try:
        return np.float64(node.evaluate((), {}, (), StackDict()))
    except OverflowError:
        return np.float64(np.inf)
    except (ArithmeticError, ValueError, TypeError, IndexError):
        return np.float64(np.nan)
