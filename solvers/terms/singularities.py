"""Where a formula in u ends: at its poles, and where it takes a root of a negative number.

Beyond a pole, as that of 1/(1 − u)², the discrete equations have further roots, which no solution can reach.
Before a root's end, as that of u^1.5, the discrete solution dips a little under zero, where the true one does not.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import ConvergenceError
from nonlocalx.core.parallel import anywhere, greatest
from nonlocalx.forms.assembly import at_nodes
from nonlocalx.forms.convolutions import Convolution
from nonlocalx.forms.evaluation import evaluated, sampled, scalar
from nonlocalx.forms.fronts import with_ramps
from nonlocalx.forms.terms import without
from nonlocalx.solvers.unknown import Unknown, components

_STRAIGHT = 1e-8  # of the solution's size
_RAMP = 100  # times that, the least width of a jump
_DIP = 1e-2  # of its greatest value, by which a root's argument may be negative


def _exponent(node: Expr) -> float:
    """NaN unless it is a power with a constant exponent."""
    if isinstance(node, classes.Sqrt):
        return 0.5
    is_constant = isinstance(node, classes.Power) and not node.ufl_operands[1].ufl_operands
    return evaluated(node.ufl_operands[1]) if is_constant else np.nan


def _parts(node: Expr) -> Iterator[Expr]:
    """All that is not guarded by a condition."""
    yield node
    if not isinstance(node, classes.Conditional):
        for operand in node.ufl_operands:
            yield from _parts(operand)


def _factors(node: Expr) -> Iterator[Expr]:
    if isinstance(node, classes.Product):
        for operand in node.ufl_operands:
            yield from _factors(operand)
    elif isinstance(node, classes.Abs) or _exponent(node) > 0:
        yield from _factors(node.ufl_operands[0])
    else:
        yield node


class Singularities:
    """The poles and roots of an equation's formulas.

    Attributes:
        is_pole_met: Whether a state beyond a pole has been tried since this was last reset.
    """

    def __init__(self, unknown: Unknown) -> None:
        self._unknown, self._comm, self.is_pole_met = unknown, unknown.V.mesh.comm, False
        self._poles: list[Expr] = []
        self._roots: list[Expr] = []
        self._known: dict[Expr, np.ndarray] = {}
        self._height = 0.0  # the greatest argument that a root has had
        self._signs: Sequence[np.ndarray] = ()
        self._width, self._is_scaled = fem.Constant(unknown.V.mesh, 0.0), False

    def scale_to(self, *states: np.ndarray) -> None:
        """Let a root or a jump be straightened only over a range that is negligible beside these."""
        if self._is_scaled:
            self._width.value = _STRAIGHT * (greatest(self._comm, abs(np.concatenate(states))) or 1.0)

    def _watched(self, node: Expr) -> Expr | None:
        """The node, ready to be sampled, if it is a function of u at one point."""
        if node.ufl_free_indices or self._unknown.w not in extract_type(node, fem.Function):
            return None
        if any(extract_type(node, kind) for kind in (classes.Grad, classes.Argument, Convolution)):
            return None
        self._known |= at_nodes(node, self._unknown.scalar_space, apart=[self._unknown.w])
        return scalar(node)

    def watch_poles(self, expression: Expr) -> None:
        for node in dict.fromkeys(_parts(expand_derivatives(expression))):
            if isinstance(node, classes.Division) or _exponent(node) < 0:
                below = node.ufl_operands[isinstance(node, classes.Division)]
                self._poles += [each for each in map(self._watched, _factors(below)) if each is not None]

    def continued(self, expression: Expr, u: classes.Variable, frozen: Expr) -> Expr:
        """With its roots continued as odd functions and straightened very near zero, and its jumps in u as ramps."""
        continuations, width = {}, self._width
        for node in dict.fromkeys(_parts(expression)):
            if (
                (power := _exponent(node)) > 0
                and power % 1
                and (base := self._watched(node.ufl_operands[0])) is not None
            ):
                self._roots.append(base)
                base, power = node.ufl_operands[0], 0.5 if isinstance(node, classes.Sqrt) else node.ufl_operands[1]
                continuations[node] = base * (base * base + width * width) ** ((power - 1) / 2)
        expression = ufl.replace(expression, continuations) if continuations else expression
        expression = with_ramps(expression, u, frozen, self._unknown.V, least=_RAMP * width)
        self._is_scaled |= width in extract_type(expression, fem.Constant)
        return expression

    def tamed(self, expression: Expr) -> Expr:
        """An expression in the values of a single unknown, `continued`. Any other stays as it is."""
        unknown = self._unknown
        if unknown.w.ufl_shape or extract_type(expression, classes.Grad):
            return expression
        u = ufl.variable(unknown.w)
        return without(self.continued(ufl.replace(expression, {unknown.w: u}), u, unknown.frozen), u, unknown.V.mesh)

    def _at(self, expressions: Sequence[Expr], w: np.ndarray) -> list[np.ndarray]:
        u, count = self._unknown.w, self._unknown.count
        values = {each: w[k::count] for k, each in enumerate(components(u))}
        return [sampled(each, self._known | values) for each in expressions]

    def start(self, w: np.ndarray) -> None:
        """Take the side of each pole that this state is on."""
        self._signs = [np.sign(each) for each in self._at(self._poles, w)]
        self._height = max((greatest(self._comm, each) for each in self._at(self._roots, w)), default=0.0)

    def is_beyond_pole(self, w: np.ndarray) -> bool:
        if not self._signs:
            return False
        values = self._at(self._poles, w)
        is_beyond = anywhere(self._comm, any((a * b < 0).any() for a, b in zip(values, self._signs, strict=True)))
        self.is_pole_met |= is_beyond
        return is_beyond

    def require_within(self, w: np.ndarray) -> None:
        if self.is_beyond_pole(w):
            raise ConvergenceError("the step ends beyond a pole")
        for values in self._at(self._roots, w):
            if greatest(self._comm, -values) > _DIP * max(greatest(self._comm, values), self._height):
                raise ConvergenceError("model.reaction takes a root or a fractional power of a negative number")
            self._height = max(self._height, greatest(self._comm, values))
