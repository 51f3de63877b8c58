"""Coefficients, however the user gave them, as UFL expressions."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, Protocol, TypeGuard, runtime_checkable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.checks import number
from nonlocalx.core.errors import InputError
from nonlocalx.core.formula import INTEGRALS, OFFSETS, Formula, Tree
from nonlocalx.core.parameters import Parameters

from . import functions
from .callables import called, check_parameters, parameter_names
from .convolutions import Convolution, Kernel, Unplaced
from .dialects import from_callable
from .evaluation import evaluated as evaluated
from .evaluation import expanded as expanded
from .evaluation import sampled
from .foreign import on_mesh
from .integrals import Integral
from .measured import DataClock, Measured, lowered
from .nodal import Nodal
from .pointwise import TIMELESS, Pointwise
from .regions import Region
from .series import Reading


@runtime_checkable
class Sampled(Protocol):
    """Data that can be interpolated into a space."""

    def on(self, V: fem.FunctionSpace, key: str) -> fem.Function: ...


@runtime_checkable
class Unsettled(Protocol):
    """Data that depend on the equation's parameters, and on which of its unknowns they are for."""

    def settled(self, key: str, names: Parameters, unknown: int) -> Sampled: ...


type Coefficient = float | str | Formula | Callable[..., Any] | Expr | np.ndarray | Sampled
"""A number, a formula, a callable, a UFL expression such as a `fem.Function`, the values at the nodes, or data."""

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
        formula = Formula(value, key, variables)
        if formula.data and "x" not in variables and "t" not in variables:
            raise InputError(f"{key} cannot vary in space or time, so it takes no data such as {min(formula.data)}")
        return formula
    if isinstance(value, Measured) and "t" in variables:
        return value
    if isinstance(value, np.ndarray) and value.ndim and variables[0] == "x":
        return Nodal(key, value)
    if isinstance(value, Sampled) and "x" not in variables:
        raise InputError(f"{key} cannot vary in space, so it takes no data; give a number or a formula")
    if _is_callable(value):
        check_parameters(key, value, variables)
    return value if isinstance(value, Formula | Sampled) or callable(value) else number(key, value)


def in_space(key: str, value: Coefficient, V: fem.FunctionSpace, t: Expr) -> Expr:
    """A coefficient in x and t. A callable gets the coordinate vector x, and t if it takes two arguments."""
    if isinstance(value, Sampled):
        return interpolated(key, value, V, t)
    if _is_callable(value):
        value = from_callable(key, value, V, t)
    return _expression(key, value, V.mesh, {"t": t}, degree=V.ufl_element().degree)


def interpolated(key: str, value: Coefficient, V: fem.FunctionSpace, t: Expr) -> Any:
    """Data as a function in V or of t, which `in_unknown` can take. Any other coefficient stays as it is."""
    if isinstance(value, Measured):
        return lowered(key, value, V.mesh, t, "x" if key in TIMELESS else "xt")
    return value.on(V, key) if isinstance(value, Sampled) else value


def in_unknown(value: Coefficient, mesh: Mesh, t: Expr, /, **unknowns: Expr) -> Expr:
    """A coefficient in the first of these unknowns, which a callable gets; r too, if it asks. Integrals are over u."""
    name, unknown = next(iter(unknowns.items()))
    key = f"model: the coefficient in {name}"
    if isinstance(value, Measured):
        return lowered(key, value, mesh, t, "t")
    if isinstance(value, Sampled):
        raise InputError(f"{key} takes no data; give a number, a formula or a DOLFINx function")
    if _is_callable(value):
        wants_rate = "r" in unknowns and parameter_names(value)[1:] == ["r"]
        value = called(key, value, unknown, *([unknowns["r"]] if wants_rate else []))
    return _expression(key, value, mesh, {"t": t, **unknowns})


def checked_in_state(key: str, value: Any) -> Any:
    """As `checked`, for a coefficient in u, x and t, or a list of them."""
    if isinstance(value, list | tuple):
        return [checked_in_state(key, each) for each in value]
    return value if _is_callable(value) else checked(key, value, "uxyzt" + INTEGRALS)


def uses_u(value: Any) -> bool:
    """Whether this is a formula or a callable in u, and not in x and t only."""
    return isinstance(value, Formula) or (_is_callable(value) and "u" in parameter_names(value))


def in_state(key: str, value: Any, V: fem.FunctionSpace, t: Expr, u: Expr, *, is_vector: bool = False) -> Expr:
    """A coefficient in u, x and t. A callable's parameters get them by those names, or else in that order."""
    if _is_callable(value):
        given = {"u": u, "x": ufl.SpatialCoordinate(V.mesh), "t": t}
        names = parameter_names(value)
        others = (each for name, each in given.items() if name not in names)
        arguments = [given[name] if name in given else next(others, None) for name in names]
        if any(each is None for each in arguments):
            raise InputError(f"{key}: the callable takes ({', '.join(names)}), and can get only u, x and t")
        value = called(key, value, *arguments)
    if is_vector:
        is_listed = isinstance(value, list | tuple) or (isinstance(value, Expr) and value.ufl_shape)
        components = value if is_listed else [value]
        return ufl.as_vector([in_state(key, each, V, t, u) for each in components])
    if isinstance(value, list | tuple):
        raise InputError(f"{key} must be one formula, not a list")
    if isinstance(value, Formula) and u.ufl_shape and "u" in value.names:
        raise InputError(f"{key}: with several unknowns, give a callable such as lambda u: -u[0]")
    if isinstance(value, Sampled):
        return interpolated(key, value, V, t)
    return _expression(key, value, V.mesh, {"t": t, "u": u}, degree=V.ufl_element().degree)


def kernel_of(key: str, given: Any, mesh: Mesh) -> Kernel:
    """A convolution's kernel, from a number, a formula in the offset, or a numpy callable of it."""
    if _is_callable(given):
        return Kernel(object(), key, given)
    if isinstance(given, Expr):
        raise InputError(f'{key}: the kernel of convolution is a formula such as "exp(-r^2)" or a callable, not UFL')
    formula: Any = given if isinstance(given, Formula) else checked(key, given, OFFSETS)
    x, r = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    k = _expression(key, formula, mesh, {"r": r})

    def function(offsets: np.ndarray) -> np.ndarray:
        lengths = np.sqrt(np.einsum("ap,ap->p", offsets, offsets))
        return sampled(k, {r: lengths, **dict(zip(x, offsets, strict=True))})

    return Kernel(formula.tree if isinstance(formula, Formula) else formula, key, function)


def placed[T: (Expr, ufl.Form)](key: str, source: T, V: fem.FunctionSpace) -> T:
    """With its convolutions as functions in V."""
    found = {}
    for each in sorted(extract_type(source, Unplaced), key=Unplaced.count):
        operand = on_mesh(key, each.operand, V.mesh, degree=V.ufl_element().degree)
        found[each] = Convolution(V, kernel_of(key, each.kernel, V.mesh), operand)
    return ufl.replace(source, found) if found else source


def _convolution_space(key: str, mesh: Mesh, variables: dict[str, Expr]) -> fem.FunctionSpace:
    """The scalar space of the problem whose clock is t. Outside a problem, formulas are only looked at."""
    if "u" not in variables:
        raise InputError(f"{key} takes no convolution; put it in a coefficient that gets u, such as model.reaction")
    clocks = extract_type(variables["t"], DataClock)
    return clocks.pop().space if clocks else fem.functionspace(mesh, ("Lagrange", 1))


def _is_callable(value: Coefficient) -> TypeGuard[Callable[..., Any]]:
    return callable(value) and not isinstance(value, Expr | Sampled)


def _expression(key: str, value: Any, mesh: Mesh, variables: dict[str, Expr], *, degree: int = 1) -> Expr:
    if isinstance(value, Expr):
        if isinstance(value, ufl.classes.Condition):
            value = ufl.conditional(value, 1.0, 0.0)
        if value.ufl_shape:
            raise InputError(f"{key} is not a scalar, but has the shape {value.ufl_shape}; a coordinate is x[0], not x")
        if extract_type(value, Unplaced):
            value = placed(key, value, _convolution_space(key, mesh, variables))
        return on_mesh(key, value, mesh, degree=degree)
    if not isinstance(value, Formula):
        return fem.Constant(mesh, float(value))
    variables |= dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False))

    @cache
    def condition(tree: Tree) -> Expr:
        match tree:
            case (name, *operands) if name in _COMPARISONS:
                return _COMPARISONS[name](*map(lower, operands))
            case (name, *operands) if name in _LOGIC:
                return _LOGIC[name](*map(condition, operands))
        return ufl.ne(lower(tree), 0)

    @cache
    def integral(tree: Tree) -> Expr:
        return Integral(mesh, lower(tree))

    @cache
    def convolution(kernel: Tree, operand: Tree) -> Expr:
        V = _convolution_space(value.key, mesh, variables)
        return Convolution(V, kernel_of(value.key, value.part(kernel), mesh), lower(operand))

    @cache
    def region(name: str) -> Expr:
        return Region(value.key, mesh, name)

    def lower(tree: Tree) -> Expr:
        match tree:
            case str() if tree in variables:
                return variables[tree]
            case str():
                dim = mesh.geometry.dim
                known = " and ".join(f"{name} = x[{axis}]" for axis, name in enumerate("xyz"[:dim]))
                raise InputError(f"{value.key}: a {dim}D domain has no coordinate {tree}; it has only {known}")
            case ("data", name):
                allowed = "xt" if "x" not in value.variables and _integrates(value.tree, tree) else value.variables
                return lowered(f"parameters.{name}", value.data[name], mesh, variables["t"], allowed, value.key)
            case ("integral", integrand):
                return integral(integrand)
            case ("convolution", kernel, operand):
                return convolution(kernel, operand)
            case ("region", name):
                return region(name)
            case ("^", base, float(power)) if power in range(1, 9):
                return lower(base) ** int(power)
            case ("/", above, below) if _can_overflow(below):
                return functions.quotient(lower(above), lower(below))
            case ("where", test, then, otherwise):
                return ufl.conditional(condition(test), lower(then), lower(otherwise))
            case (name, *_) if name in _COMPARISONS or name in _LOGIC:
                return ufl.conditional(condition(tree), 1.0, 0.0)
            case (name, *operands):
                return _operation(name)(*map(lower, operands))
        return fem.Constant(mesh, tree)  # so that another number compiles nothing

    return lower(value.tree)


def _integrates(tree: Tree, part: Tree) -> bool:
    """Whether the part stands only within integrals."""
    if tree == part:
        return False
    return not isinstance(tree, tuple) or tree[0] == "integral" or all(_integrates(each, part) for each in tree[1:])


def _can_overflow(tree: Tree) -> bool:
    return isinstance(tree, tuple) and (tree[0] in ("exp", "cosh", "sinh") or any(map(_can_overflow, tree[1:])))


def depends_on(expression: Expr, terminal: Expr) -> bool:
    wanted = terminal.ufl_operands[0] if isinstance(terminal, ufl.classes.Variable) else terminal
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    return any(each is wanted or (isinstance(each, Pointwise | Reading) and each.follows(wanted)) for each in terminals)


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
