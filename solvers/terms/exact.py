"""The exact solution in the place of the unknown, for manufactured sources and exact fluxes."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.forms.assembly import ScalarForm
from nonlocalx.forms.coefficients import evaluated, separated
from nonlocalx.forms.convolutions import Convolution, convolutions_in
from nonlocalx.forms.integrals import Integral
from nonlocalx.forms.loads import load
from nonlocalx.meshes.periodic import joined_alike
from nonlocalx.operators.particle_mesh.operator import ConvolutionOperator
from nonlocalx.solvers.unknown import Unknown

from .convolutions import Convolved

type Vector = Callable[[], np.ndarray]
"""A vector at the present time."""


class Exact:
    """The exact solution, as a term's `manufactured` gets it.

    Attributes:
        u, rate: It and its time derivative, as UFL in x and `t`.
    """

    def __init__(self, unknown: Unknown, u: Expr, rate: Expr) -> None:
        self.u, self.rate, self.t, self._unknown = u, rate, unknown.t, unknown
        self._replacements = {unknown.w: u, unknown.frozen: u, unknown.rate: rate}
        self._values: dict[fem.Constant, Callable[[], float]] = {}
        self._convolved: list[Convolved] = []

    def of[T: (Expr, ufl.Form)](self, source: T) -> T:
        """The source at the exact solution, in its integrals and convolutions too."""
        mesh = self._unknown.V.mesh
        for convolution in convolutions_in([source]):
            if convolution not in self._replacements:
                self._replacements[convolution] = self._richer(convolution)
        for integral in sorted(extract_type(source, Integral), key=Integral.count):
            if integral not in self._replacements:
                self.give(integral, ScalarForm(self.of(integral.integrand) * self._unknown.dx, mesh))
        return ufl.replace(source, self._replacements)

    def _richer(self, convolution: Convolution) -> Convolution:
        """That of the exact solution has no closed form, so it is taken one degree higher."""
        V, kernel = convolution.function_space, convolution.kernel
        W = joined_alike(V, V.mesh, V.ufl_element().degree + 1)
        richer = Convolution(W, kernel, self.of(convolution.operand))
        discrete = ConvolutionOperator(kernel).on(W, np.zeros(W.dofmap.index_map.size_local, dtype=bool))
        self._convolved.append(Convolved(richer, richer.operand, discrete))
        return richer

    def give(self, integral: Integral, value: Callable[[], float]) -> None:
        """Say how to compute an integral of the exact solution."""
        self._replacements[integral] = constant = fem.Constant(self._unknown.V.mesh, 0.0)
        self._values[constant] = value

    def update(self) -> None:
        for each in self._convolved:
            each.update()
        for constant, value in self._values.items():
            constant.value = value()


def tested(source: Expr, V: fem.FunctionSpace, t: Expr, dx: ufl.Measure) -> Vector:
    r"""The load $\int f \varphi_i \, dx$ of a source $f$. A product X(x) T(t) is assembled only once.

    Args:
        source: $f$, as UFL in x and t.
        V, t, dx: The space, the time and the measure, as the `Unknown` has them.

    Returns:
        A function without arguments, which gives the load at the present time.
    """
    factors = None if source.ufl_shape else separated(source, t)
    if factors is None:
        whole = load(source, V, dx)
        return lambda: whole()[0]
    is_zero = isinstance(factors[0], fem.Constant) and not factors[0].value
    vector = np.zeros(V.dofmap.index_map.size_local) if is_zero else load(factors[0], V, dx)()[0]
    return lambda: evaluated(factors[1]) * vector
