"""The part of a Jacobian that passes through a convolution."""

from collections.abc import Callable

import numpy as np
import ufl

from nonlocalx.core.parallel import greatest
from nonlocalx.forms.assembly import OnArrays, SparseMatrix
from nonlocalx.forms.compiler import compiled_form
from nonlocalx.solvers.unknown import Unknown


class _Slope:
    """The matrix of a bilinear form. It is assembled again only if it may have changed."""

    def __init__(self, unknown: Unknown, form: ufl.Form) -> None:
        self._form, self._compiled = form, compiled_form(form, unknown.V.mesh)
        self._matrix = SparseMatrix(unknown.mass_form, np.zeros_like(unknown.fixed), None, [self._compiled])
        self._arrays, self.times = OnArrays(self._matrix.mat), self._matrix.times
        self._assembled_for: list[float] | None = None
        self.scales = np.zeros(len(unknown.fixed))

    def update(self) -> None:
        constants = [number for each in self._form.constants() for number in each.value.flat]
        if self._form.coefficients() or constants != self._assembled_for:
            entries = self._matrix.entries(self._compiled)
            self.scales, self._assembled_for = self._matrix.scales_of(entries), constants
            self._matrix.set(entries)

    def transposed(self, x: np.ndarray) -> np.ndarray:
        return self._arrays(self._matrix.mat.multTranspose, x)


class Chain:
    """∂R/∂c · K · ∂f/∂w for c = K f, with two sparse factors. In those, c and f take the first unknown's places."""

    def __init__(
        self, unknown: Unknown, outer: ufl.Form, convolved: Callable[..., np.ndarray], inner: ufl.Form, norm: float
    ) -> None:
        """`convolved` takes ∫ f φ_i to the values of c, or is its own `transpose`. `norm` is ∫ |k|."""
        self._unknown, self._convolved, self._norm = unknown, convolved, norm
        self._outer, self._inner = _Slope(unknown, outer), _Slope(unknown, inner)

    def update(self) -> np.ndarray:
        """Take the slopes at the present state. Return about the most that a change of 1 in w does to each equation."""
        self._outer.update()
        self._inner.update()
        slope = greatest(self._unknown.V.mesh.comm, self._inner.scales / self._unknown.node_masses)
        return self._outer.scales * self._norm * slope

    def times(self, x: np.ndarray) -> np.ndarray:
        return self._outer.times(self._through(self._inner.times(x), transpose=False))

    def transposed(self, x: np.ndarray) -> np.ndarray:
        return self._inner.transposed(self._through(self._outer.transposed(x), transpose=True))

    def _through(self, x: np.ndarray, *, transpose: bool) -> np.ndarray:
        result, first = np.zeros_like(x), np.s_[:: self._unknown.count]
        result[first] = self._convolved(x[first], transpose=transpose)
        return result
