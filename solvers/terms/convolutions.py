"""The convolutions of an equation. Each is a function that follows the state, and a chain in the Jacobian."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import InputError
from nonlocalx.core.formula import NESTED
from nonlocalx.core.parallel import anywhere
from nonlocalx.forms.assembly import VectorForm, assign
from nonlocalx.forms.convolutions import Convolution
from nonlocalx.forms.evaluation import expanded
from nonlocalx.forms.integrals import Integral
from nonlocalx.forms.terms import cells_measure
from nonlocalx.operators.nonlocal_operator import Discrete
from nonlocalx.solvers.linear.chain import Chain
from nonlocalx.solvers.linear.projection import Projection
from nonlocalx.solvers.unknown import Unknown, components


class Convolved:
    """It computes a `convolution`. The operand and the result are both projected in L², which keeps their integrals."""

    def __init__(self, convolution: Convolution, operand: Expr, discrete: Discrete) -> None:
        """`operand` is the convolution's own, or a regularised one. `discrete` is Galerkin's matrix of the kernel."""
        if extract_type(operand, Integral):
            raise InputError(f"{convolution.kernel.key} {NESTED}")
        V = convolution.function_space
        self.convolution, self._galerkin = convolution, discrete.mat.getPythonContext()
        self._density, self._dx = expanded(operand, V.mesh), cells_measure(V)
        self._load, self._projected = VectorForm(self._density * ufl.TestFunction(V) * self._dx, V), Projection(V)
        self._last: np.ndarray | None = None

    def update(self) -> None:
        load, comm = self._load(), self.convolution.function_space.mesh.comm
        if self._last is None or anywhere(comm, not np.array_equal(load, self._last)):
            assign(self.convolution, self._of(load))
            self._last = load

    def _of(self, load: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        return self._projected(self._galerkin.on_array(self._projected(load), transpose=transpose))

    def slopes(self, unknown: Unknown, forms: Sequence[ufl.Form]) -> tuple[ufl.Form, ufl.Form] | None:
        """That of these residuals by the convolution, and that of its operand by w; None if either is zero."""
        trial, holding = ufl.TrialFunction(unknown.V), [f for f in forms if self.convolution in f.coefficients()]
        if not holding or not unknown.enters(self._density):
            return None
        outer = expand_derivatives(ufl.derivative(sum(holding), self.convolution, components(trial)[0]))
        inner = unknown.derivative(self._density * components(unknown.v)[0] * self._dx, trial)
        return None if outer.empty() or inner.empty() else (outer, inner)

    def chain(self, unknown: Unknown, outer: ufl.Form, inner: ufl.Form) -> Chain:
        """A new one, from the `slopes`."""
        return Chain(unknown, outer, self._of, inner, self._galerkin.norm)
