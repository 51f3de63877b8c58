"""Formulas: text in, a small checked tree out. Nothing is ever evaluated by Python."""

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection
from typing import Any, NoReturn

from ..checks import shown, suggestion
from ..errors import InputError

MAX_LENGTH = 2000
MAX_DEPTH = 60
MAX_POWER = 1000

type Tree = float | str | tuple[Any, ...]
"""A number, a variable's name, or an operation's name followed by its operands."""

_UNARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
FUNCTIONS: dict[str, tuple[int, Callable[..., float]]] = {
    **{name: (1, getattr(math, name)) for name in (*_UNARY, "exp", "log", "log10", "sqrt", "erf")},
    "abs": (1, abs),
    "sign": (1, lambda a: (a > 0) - (a < 0)),
    "atan2": (2, math.atan2),
    "min": (2, min),
    "max": (2, max),
    "gamma": (1, math.gamma),
    "where": (3, lambda condition, a, b: a if condition else b),
}
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type, tuple[str, Callable[..., float]]] = {
    ast.Add: ("+", operator.add),
    ast.Sub: ("-", operator.sub),
    ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv),
    ast.Pow: ("^", math.pow),
    ast.USub: ("negative", operator.neg),
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
    ast.And: ("and", lambda a, b: bool(a and b)),
    ast.Or: ("or", lambda a, b: bool(a or b)),
    ast.Not: ("not", operator.not_),
}
_PASTED = str.maketrans(
    {**dict.fromkeys("−–‐‑", "-"), **dict.fromkeys("×·⋅∗", "*"), "÷": "/", "π": " pi ", "≤": "<=", "≥": ">=", "≠": "!="}
)


def _plain(text: str) -> str:
    """Text in Python's syntax, whatever word processor it came through."""
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", lambda power: f"^({power[0]})", text)
    text = unicodedata.normalize("NFKC", text).lower().translate(_PASTED)
    return " ".join(text.replace("^", "**").split())


class Formula:
    """A parsed formula, with its constant parts worked out.

    >>> Formula("2*pi*x^2", "model.source", "xt").tree
    ('*', 6.283185307179586, ('^', 'x', 2.0))
    """

    def __init__(self, text: str, key: str, variables: Collection[str] = ()) -> None:
        self.text, self.key, self._variables = text, key, list(variables)
        self.names: set[str] = set()
        if len(text) > MAX_LENGTH:
            self._refuse(f"is longer than {MAX_LENGTH} characters; put data in a table, or shorten it")
        source = _plain(text)
        if stray := re.search(r"[^a-z0-9_ .,()+\-*/<>=!]", source):
            self._refuse(f"holds {stray[0]!r}, which has no meaning in a formula; remove it")
        try:
            with warnings.catch_warnings(action="error"):
                body = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            self._refuse("does not parse; check its brackets, and write products with *, as in 2*x")
        self.tree = self._read(body, depth=1)

    def __repr__(self) -> str:
        return repr(self.text)

    def _refuse(self, why: str) -> NoReturn:
        raise InputError(f"{self.key}: the formula {shown(self.text)} {why}") from None

    def _read(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            self._refuse(f"is more than {MAX_DEPTH} operations deep; simplify it, or bracket a long sum into groups")

        def read(*nodes: ast.expr) -> list[Tree]:
            return [self._read(each, depth + 1) for each in nodes]

        match node:
            case ast.Constant(value=int() | float() as value):
                return self._apply("number", float, value if abs(value) < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.UAdd()):
                return read(node.operand)[0]
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return self._apply(*_OPERATORS[type(op)], *read(node.operand))
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return self._apply(*_OPERATORS[type(op)], *read(node.left, node.right))
            case ast.BoolOp(op=op):
                return self._chain(*_OPERATORS[type(op)], read(*node.values))
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                sides = read(node.left, *node.comparators)
                tests = [self._apply(*_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
                return self._chain(*_OPERATORS[ast.And], tests)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(_ALIASES.get(name, name), read(*node.args))
            case ast.Tuple():
                self._refuse("has a comma outside a function's brackets; write decimals with a point")
        self._refuse("uses something that formulas lack; they have arithmetic, comparisons and elementary functions")

    def _name(self, name: str) -> Tree:
        if name in self._variables:
            self.names.add(name)
            return name
        if name in FUNCTIONS:
            self._refuse(f"needs brackets after {name}, as in {name}(...)")
        if name not in _CONSTANTS:
            self._refuse(f"has the unknown name '{name}'; {suggestion(name, [*self._variables, *_CONSTANTS])}")
        return _CONSTANTS[name]

    def _call(self, name: str, operands: list[Tree]) -> Tree:
        if name not in FUNCTIONS:
            self._refuse(f"has the unknown function '{name}'; {suggestion(name, FUNCTIONS)}")
        count, function = FUNCTIONS[name]
        if name in ("min", "max") and len(operands) > count:
            return self._chain(name, function, operands)
        if len(operands) != count:
            self._refuse(f"gives {name} {len(operands)} arguments; it takes {count} (write decimals with a point)")
        if name == "gamma" and not isinstance(operands[0], float):
            self._refuse("takes gamma of a variable; give it a constant")
        return self._apply(name, function, *operands)

    def _chain(self, name: str, function: Callable[..., float], operands: list[Tree]) -> Tree:
        """Join operands by an associative operation, in a balanced tree so that it stays shallow."""
        if len(operands) == 1:
            return operands[0]
        halves = operands[: len(operands) // 2], operands[len(operands) // 2 :]
        return self._apply(name, function, *(self._chain(name, function, half) for half in halves))

    def _apply(self, name: str, function: Callable[..., float], *operands: Tree) -> Tree:
        if name == "^" and isinstance(operands[1], float) and abs(operands[1]) > MAX_POWER:
            self._refuse(f"has a constant power beyond ±{MAX_POWER}; use a smaller one")
        if name == "/" and operands[1] == 0:
            self._refuse("is not finite: it divides by zero")
        if any(isinstance(operand, str | tuple) for operand in operands):
            return (name, *operands)
        try:
            value = float(function(*operands))
        except (ArithmeticError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            self._refuse("is not finite; check its constants")
        return value
