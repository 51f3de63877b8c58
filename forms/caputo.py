"""Caputo's derivative of a given expression, for manufactured sources."""

import math

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .assembly import assign, at_nodes
from .evaluation import sampled, scalar

_POINTS = 48  # on each half of the past
_CROWDING = 6  # towards t = 0, where a solution behaves as a power of t


class CaputoDerivative:
    """`expression` is ∂^α of a scalar expression in x and t, two degrees above V. Call `update` with the time."""

    def __init__(self, expression: Expr, order: float, V: fem.FunctionSpace, t: Expr) -> None:
        from scipy.special import roots_jacobi

        W = fem.functionspace(V.mesh, ("Lagrange", V.ufl_element().degree + 2))
        self._function, self._order, self._t = fem.Function(W), order, t
        self.expression = self._function + fem.Constant(V.mesh, 0.0) * t  # so that it is seen to vary in time
        self._u, self._rate = scalar(expression), scalar(ufl.diff(expression, t))
        self._known = at_nodes(expression, W)
        self._recent, self._early = roots_jacobi(_POINTS, -order, 0), np.polynomial.legendre.leggauss(_POINTS)
        self._size = W.dofmap.index_map.size_local

    def update(self, t: float) -> None:
        """∫ u'(τ) (t − τ)^(−α) dτ: by Gauss and Jacobi from t/2 on, and by parts before, where u' may be infinite."""
        alpha, (x, weights) = self._order, self._recent
        result = (t / 4) ** (1 - alpha) * (weights @ self._at(self._rate, t * (3 + x) / 4))
        y, weights = (self._early[0] + 1) / 2, self._early[1] / 2
        past = t / 2 * y**_CROWDING
        start, middle = self._at(self._u, np.array([0, t / 2]))
        weights = weights * t / 2 * _CROWDING * y ** (_CROWDING - 1) * alpha * (t - past) ** (-alpha - 1)
        result += (t / 2) ** -alpha * (middle - start) - weights @ (self._at(self._u, past) - start)
        assign(self._function, result / math.gamma(1 - alpha))

    def _at(self, expression: Expr, times: np.ndarray) -> np.ndarray:
        values = sampled(expression, self._known | {self._t: times[:, None]})
        return np.broadcast_to(values, (len(times), self._size))
