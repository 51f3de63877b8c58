"""Formulas: text in, a small checked tree out. Nothing is ever evaluated by Python."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection
from copy import copy
from typing import Any, NoReturn

from .deltas import taken_apart
from .errors import InputError, shown
from .notation import THEN, in_python, plain
from .region_names import with_numbered_regions

MAX_LENGTH = 2000
MAX_DEPTH = 60
MAX_POWER = 1000
INTEGRALS = "∫"
OFFSETS = "xyzr"
NESTED = "nests a convolution with an integral or a convolution; make the inner one a further unknown of a WeakForm"
_NAME, _PARAMETER = re.compile(r"(?<![\w.])[^\W\d]\w*\b(?! ?\()"), "_parameter_"

type Tree = float | str | tuple[Any, ...]
"""A number, a variable's name, or an operation's name followed by its operands; or "region" and a name."""


def _mod(a: float, b: float) -> float:
    """As `functions.mod`, so that a constant has the value that a variable would give."""
    rest = a - b * math.floor(a / b)
    return rest + b if rest / b < 0 else rest


_UNARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "erf", "erfc", "floor"),
)
FUNCTIONS: dict[str, tuple[int, Callable[..., float]]] = {
    **{name: (1, getattr(math, name)) for name in _UNARY},
    "sech": (1, lambda a: 2 * math.exp(-abs(a)) / (1 + math.exp(-2 * abs(a)))),
    "csch": (1, lambda a: math.copysign(2 * math.exp(-abs(a)) / math.expm1(-2 * abs(a)), a)),
    "abs": (1, abs),
    "sign": (1, lambda a: (a > 0) - (a < 0)),
    "round": (1, round),
    "mod": (2, _mod),
    "atan2": (2, math.atan2),
    "min": (2, min),
    "max": (2, max),
    "gamma": (1, math.gamma),
    "where": (3, lambda condition, a, b: a if condition else b),
}
"""The functions that a tree holds: how many arguments each takes, and its value for constants."""
_TESTS = {
    **{"lt": "a < b", "le": "a <= b", "gt": "a > b", "ge": "a >= b", "eq": "a == b", "ne": "a != b"},
    **{"logical_and": "a and b", "logical_or": "a or b", "logical_not": "not a"},
}
_DEFINED = {
    **{"pow": "a ** b", "square": "a ** 2", "exp2": "2 ** a", "hypot": "sqrt(a ** 2 + b ** 2)"},
    **{"sec": "1 / cos(a)", "csc": "1 / sin(a)", "cot": "1 / tan(a)", "coth": "1 / tanh(a)"},
    **{"asec": "acos(1 / a)", "acsc": "asin(1 / a)"},
    **{"asech": "acosh(1 / a)", "acsch": "asinh(1 / a)", "acoth": "atanh(1 / a)"},
    **{"radians": "a * (pi / 180)", "degrees": "a * (180 / pi)"},
    **{"sind": "sin(radians(a))", "cosd": "cos(radians(a))", "tand": "tan(radians(a))"},
    **{"ceil": "0 - floor(-a)", "trunc": "sign(a) * floor(abs(a))", "fmod": "sign(a) * mod(abs(a), abs(b))"},
    **{"heaviside": "where(a == 0, b, a > 0)", "clip": "min(max(a, b), c)"},
    **_TESTS,
}
"""Further functions in terms of those, with the arguments a, b and c."""
_ALIASES = {
    **{f"arc{name[1:]}": name for name in (*FUNCTIONS, *_DEFINED) if re.match("a(sin|cos|tan|sec|csc|cot)", name)},
    **{"ln": "log", "power": "pow", "fabs": "abs", "absolute": "abs", "sgn": "sign", "atan_2": "atan2"},
    **dict.fromkeys(("minimum", "fmin", "min_value"), "min"),
    **dict.fromkeys(("maximum", "fmax", "max_value"), "max"),
    **{"conditional": "where", "ifelse": "where", "clamp": "clip", "cosec": "csc", "cosech": "csch", "cotan": "cot"},
    **{"ceiling": "ceil", "fix": "trunc", "rint": "round", "rem": "fmod", "deg2rad": "radians", "rad2deg": "degrees"},
}
_SECOND = {"atan": "; the angle of a point is atan2(y, x)", "round": "; for one decimal write round(10*a)/10"}
"""What other languages mean by a second argument."""
_CONSTANTS = {"pi": math.pi, "e": math.e, "m_pi": math.pi, "dolfin_pi": math.pi}
_MISREAD = {
    r"[^a-z0-9_ .,()\[\]+\-*/%<>=!~&|?:]": "holds {!r}, which has no meaning in a formula",
    r"^(?:lambda\b|[^?]*:)": "holds ':', which has no meaning in a formula but in c ? a : b",
    r"\d% ?(?:[-+*/)]|$)": "has a percentage, but % is the remainder; write 5% as 0.05",
    r"\blog ?\([^()]*\d,\d": "has a comma between digits in log; write decimals with a point, or log(a)/log(base)",
    r"\bsqrt (?!\()": "has a root whose extent is not plain; put brackets around it, as in sqrt(x^2)",
    r"(?<![<>=!~])=(?!=)": "holds a single '='; a formula is only the right-hand side, and equality is tested by ==",
}
"""Patterns that are refused before parsing, and why."""
_OPERATORS: dict[type, tuple[str, Callable[..., float]]] = {
    ast.Add: ("+", operator.add),
    ast.Sub: ("-", operator.sub),
    ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv),
    ast.Pow: ("^", math.pow),
    ast.Mod: ("mod", _mod),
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


def _is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Call(func=ast.Name(id=name)):
            return name in _TESTS or name == "region"
        case ast.UnaryOp(op=op):
            return isinstance(op, ast.Not | ast.Invert)
    return isinstance(node, ast.Compare | ast.BoolOp)


def _is_truth(node: ast.expr) -> bool:
    """Whether Python, whose `and` and `or` give one of their operands, would make this 0 or 1 as we do."""
    match node:
        case ast.BoolOp(op=op, values=values):
            return all(map(_is_truth, values[-1:] if isinstance(op, ast.And) else values))
        case ast.BinOp(op=ast.Mult()):
            return _is_truth(node.left) and _is_truth(node.right)
        case ast.Constant(value=value):
            return value in (0, 1)
    return _is_condition(node)


def _tested(node: ast.expr) -> list[ast.expr]:
    """The operands of which it only matters whether they are zero."""
    match node:
        case ast.BoolOp(values=values):
            return values
        case ast.Call(func=ast.Name(id=name), args=args) if _ALIASES.get(name, name) == "where":
            return args[:1]
        case ast.IfExp(test=test) | ast.UnaryOp(op=ast.Not(), operand=test):
            return [test]
    return []


def _holds(tree: Tree, *operations: str) -> bool:
    return isinstance(tree, tuple) and (tree[0] in operations or any(_holds(each, *operations) for each in tree[1:]))


def _is_slip(typed: str, name: str) -> bool:
    """Whether only a doubled letter or two swapped ones differ. A name that is merely alike is another function."""
    doubled = (name[: i + 1] + name[i:] for i in range(len(name)))
    swapped = (name[:i] + name[i + 1] + name[i] + name[i + 2 :] for i in range(len(name) - 1))
    return typed in (*doubled, *swapped)


class Formula:
    """A parsed formula, with its constant parts worked out.

    If ∫ is among the variables, it may hold `integral(f)` and `convolution(k, f)` of a formula f in u, x and t, with a
    kernel k in the `OFFSETS`. A `parameters.Text` brings further names.

    >>> Formula("2*pi*x^2", "model.source", "xt").tree
    ('*', 6.283185307179586, ('^', 'x', 2.0))
    """

    def __init__(self, text: str, key: str, variables: Collection[str] = ()) -> None:
        self.text, self.key, self._variables = text, key, [each for each in variables if each != INTEGRALS]
        self._has_integrals, self._parameters = INTEGRALS in variables, getattr(text, "parameters", None)
        self.names: set[str] = set()
        """The variables that it uses outside of integrals."""
        self.data: dict[str, Any] = {}
        """The measured data that it uses, by the names that its nodes ("data", name) hold."""
        self._used: list[tuple[str, Any]] = []
        if len(text) > MAX_LENGTH:
            self._refuse(f"is longer than {MAX_LENGTH} characters; put data in a table")
        source, self._regions = with_numbered_regions(text)
        source = _NAME.sub(self._numbered, plain(source))
        for pattern, why in _MISREAD.items():
            if found := re.search(pattern, source):
                self._refuse(why.format(found[0]))
        self._joins_by_signs = "&" in source or in_python(source).count("or") > source.count("or")
        try:
            with warnings.catch_warnings(action="error"):
                body = ast.parse(in_python(source), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            self._refuse("does not parse; check its brackets and bars, and write products with *, as in 2*x")
        self.tree, self.point_sources = taken_apart(self._read(body, 1, {}), self._refuse)

    def __repr__(self) -> str:
        return repr(self.text)

    def part(self, tree: Tree) -> "Formula":
        """A formula for a part of this one."""
        part = copy(self)
        part.tree, part.point_sources = tree, []
        return part

    @property
    def variables(self) -> list[str]:
        """Those that it may use."""
        return self._variables

    def _parameter(self, name: str, value: Any) -> Tree:
        if isinstance(value, float):
            return value
        if isinstance(value, Formula):
            self.data |= value.data
            return value.tree
        self.data[name] = value
        return ("data", name)

    def _numbered(self, name: re.Match[str]) -> str:
        """A parameter's name as a plain one, since it may be Greek, or a word of Python's such as lambda."""
        if (
            name[0] in self._variables
            and self._parameters is not None
            and self._parameters.is_given(name[0])
            and name[0] != name.string
        ):
            self._refuse(f"has {name[0]}, which is both its variable and a parameter; rename the parameter")
        if self._parameters is None or name[0] in self._variables or name[0] not in self._parameters:
            return name[0]
        self._used.append((name[0], self._parameters[name[0]]))
        return f"{_PARAMETER}{len(self._used) - 1}"

    def _integral(self, node: ast.Call, depth: int) -> Tree:
        if not self._has_integrals:
            self._refuse("has integral(…), which only the model's formulas in u or s and its diffusivity may have")
        if len(node.args) != 1:
            self._refuse("gives integral other than one argument; it is always taken over the whole domain")
        if _holds(integrand := self._inner(node.args[0], depth, "uxyzt"), "convolution"):
            self._refuse(NESTED)
        return ("integral", integrand)

    def _convolution(self, node: ast.Call, depth: int) -> Tree:
        if not self._has_integrals:
            self._refuse("has convolution(…), which only the model's formulas in u or s may have")
        if "x" not in self._variables:
            self._refuse("has convolution(…), which varies in space, where a constant is needed; use integral(…)")
        if len(node.args) != 2:
            self._refuse("gives convolution other than two arguments; write it as convolution(exp(-r^2), u)")
        kernel, operand = self._inner(node.args[0], depth, OFFSETS), self._inner(node.args[1], depth, "uxyzt")
        if _holds(kernel, "integral", "convolution") or _holds(operand, "integral", "convolution"):
            self._refuse(NESTED)
        if _holds(kernel, "data", "region"):
            self._refuse("has data or a region in a kernel, which is in the offset; put them in the second argument")
        taken = {f"{_PARAMETER}{k}" for k, (name, _) in enumerate(self._used) if name == "r"}
        if isinstance(kernel, float) and any(getattr(each, "id", "") in taken for each in ast.walk(node.args[0])):
            self._refuse("has r in a kernel, where it is both the offset's length and a parameter; rename that")
        return ("convolution", kernel, operand)

    def _inner(self, node: ast.expr, depth: int, variables: str) -> Tree:
        """An argument that has variables of its own."""
        outer, self._variables, self.names = (self._variables, self.names), list(variables), set()
        tree = self._read(node, depth + 1, {})
        self._variables, self.names = outer
        return tree

    def _region(self, node: ast.Call) -> Tree:
        if "x" not in self._variables:
            self._refuse("has region(…), which only a formula in x may have")
        match node.args:
            case [ast.Constant(value=int(place))] if place < len(self._regions) and self._regions[place]:
                self.names.add("x")
                return ("region", self._regions[place])
        self._refuse('gives region no name; write region(steel), region("Wet foam") or region(2)')

    def _refuse(self, why: str) -> NoReturn:
        raise InputError(f"{self.key}: the formula {shown(self.text)} {why}") from None

    def _read(self, node: ast.expr, depth: int, arguments: dict[str, Tree], *, is_test: bool = False) -> Tree:
        if depth > MAX_DEPTH:
            self._refuse(f"is more than {MAX_DEPTH} operations deep; bracket a long sum into groups")

        def read(*nodes: ast.expr) -> list[Tree]:
            return [self._read(each, depth + 1, arguments, is_test=each in _tested(node)) for each in nodes]

        match node:
            case ast.Constant(value=int() | float() as value):
                return self._apply("number", float, value if abs(value) < 1e308 else math.inf)
            case ast.Name(id=name):
                return arguments[name] if name in arguments else self._name(name)
            case ast.Subscript(value=ast.Name(id="x"), slice=ast.Constant(value=int(axis))) if axis < 3:
                return self._name("xyz"[axis])
            case ast.Subscript() | ast.List():
                self._refuse("has square brackets other than in x[0], x[1] and x[2]; functions and groups take ( )")
            case ast.UnaryOp(op=ast.Invert()):
                self._require_conditions(node.operand)
                return self._apply(*_OPERATORS[ast.Not], *read(node.operand))
            case ast.BinOp(op=ast.FloorDiv()):
                return self._call("floor", [self._apply(*_OPERATORS[ast.Div], *read(node.left, node.right))])
            case ast.IfExp(test=ast.Call(func=ast.Name(id=name), args=[then])) if name == THEN:
                return self._call("where", read(node.body, then, node.orelse))
            case ast.IfExp():
                return self._call("where", read(node.test, node.body, node.orelse))
            case ast.UnaryOp(op=ast.UAdd()):
                return read(node.operand)[0]
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return self._apply(*_OPERATORS[type(op)], *read(node.operand))
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return self._apply(*_OPERATORS[type(op)], *read(node.left, node.right))
            case ast.BoolOp(op=op):
                if self._joins_by_signs and not arguments:
                    self._require_conditions(*node.values)
                if not (is_test or arguments or _is_truth(node)):
                    self._refuse(
                        "has a number beside and/or, which give only 0 or 1; to choose, write where(test, a, b)"
                    )
                return self._chain(*_OPERATORS[type(op)], read(*node.values))
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                sides = read(node.left, *node.comparators)
                tests = [self._apply(*_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
                return self._chain(*_OPERATORS[ast.And], tests)
            case ast.Call(func=ast.Name(id="region"), keywords=[]):
                return self._region(node)
            case ast.Call(func=ast.Name(id="integral"), keywords=[]):
                return self._integral(node, depth)
            case ast.Call(func=ast.Name(id="convolution"), keywords=[]):
                return self._convolution(node, depth)
            case ast.Call(func=ast.Name(id="delta" | "dirac" | "diracdelta"), keywords=[]):
                if self.key != "model.source":
                    self._refuse("has delta(…), which only model.source may have")
                return ("delta", *read(*node.args))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(_ALIASES.get(name, name), read(*node.args))
            case ast.Tuple():
                self._refuse("has a comma outside a function's brackets; write decimals with a point")
        self._refuse("uses something that formulas lack; they have arithmetic, comparisons and elementary functions")

    def _require_conditions(self, *nodes: ast.expr) -> None:
        """Beside a number, a sign of logic would be a slip, as in 2|x| + 1."""
        if not all(map(_is_condition, nodes)):
            self._refuse("has &, |, ~ or ! beside what is no comparison; write products with *, as in 2*|x|")

    def _name(self, name: str) -> Tree:
        if name in self._variables:
            self.names.add(name)
            return name
        if self._used and name.startswith(_PARAMETER):
            return self._parameter(*self._used[int(name.removeprefix(_PARAMETER))])
        if name == "u" and self.key == "model.source":
            self._refuse("uses u, which a source cannot; give the part that depends on u as model.reaction")
        if name in FUNCTIONS or name in _DEFINED or name in _ALIASES:
            self._refuse(f"needs brackets after {name}, as in {name}(...)")
        if name not in _CONSTANTS:
            known = ", ".join([*self._variables, *(self._parameters or ()), "pi"])
            self._refuse(f"has the unknown name '{name}'; here it can use only {known} and e, with * for products")
        return _CONSTANTS[name]

    def _call(self, name: str, operands: list[Tree]) -> Tree:
        if name in self._variables or name in _CONSTANTS:
            self._refuse(
                f"has a bracket after {name}, which is no function; a product needs *, and a coordinate is x, y or z"
            )
        if name not in FUNCTIONS and name not in _DEFINED:
            known = sorted([*FUNCTIONS, *_DEFINED])
            meant = next((each for each in known if _is_slip(name, each)), None)
            remedy = f"did you mean '{meant}'?" if meant else f"write it in terms of {' '.join(known)}"
            self._refuse(f"has the unknown function '{name}'; {remedy}")
        match name, operands:
            case "min" | "max", [_, _, _, *_]:
                return self._chain(name, FUNCTIONS[name][1], operands)
            case "hypot", [a, b, c]:
                operands = [self._call(name, [a, b]), c]
            case "log", [a, base]:
                return self._apply(*_OPERATORS[ast.Div], self._call(name, [a]), self._call(name, [base]))
            case "heaviside", [a]:
                operands = [a, 0.5]
            case "heaviside", [_, float(at_zero)] if not 0 <= at_zero <= 1:
                self._refuse(f"gives heaviside the value {at_zero:g} at 0, outside [0, 1]; write decimals with a point")
        count = FUNCTIONS[name][0] if name in FUNCTIONS else len(set(re.findall(r"\b[abc]\b", _DEFINED[name])))
        if len(operands) != count:
            hint = " (write decimals with a point)" if re.search(r"\d,\d", self.text) else _SECOND.get(name, "")
            self._refuse(f"gives {name} {len(operands)} arguments; it takes {count}{hint * (len(operands) > count)}")
        if name in _DEFINED:
            return self._read(ast.parse(_DEFINED[name], mode="eval").body, 1, dict(zip("abc", operands, strict=False)))
        if name == "gamma" and not isinstance(operands[0], float):
            self._refuse("takes gamma of a variable, which formulas lack; they have gamma of constants")
        return self._apply(name, FUNCTIONS[name][1], *operands)

    def _chain(self, name: str, function: Callable[..., float], operands: list[Tree]) -> Tree:
        """Join operands by an associative operation, in a balanced tree so that it stays shallow."""
        if len(operands) == 1:
            return operands[0]
        halves = operands[: len(operands) // 2], operands[len(operands) // 2 :]
        return self._apply(name, function, *(self._chain(name, function, half) for half in halves))

    def _apply(self, name: str, function: Callable[..., float], *operands: Tree) -> Tree:
        if name == "^" and isinstance(operands[1], float) and abs(operands[1]) > MAX_POWER:
            self._refuse(f"has a constant power beyond ±{MAX_POWER}; for a > 0, write a^p as exp(p*log(a))")
        if name in ("/", "mod") and operands[1] == 0:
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
