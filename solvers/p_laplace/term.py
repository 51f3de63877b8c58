"""The nonlocal p-Laplacian as a term."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import ConvergenceError, SolveError
from nonlocalx.core.parallel import dot, greatest
from nonlocalx.forms.assembly import Bilinear
from nonlocalx.forms.coefficients import evaluated, expanded
from nonlocalx.forms.integrals import Integral, slope
from nonlocalx.forms.p_laplace import PLaplaceForms, p_flux
from nonlocalx.meshes.sides import bounding_box
from nonlocalx.solvers.linear.jacobian import Jacobian, Part
from nonlocalx.solvers.terms.base import Progress, Term
from nonlocalx.solvers.terms.exact import Exact, Vector
from nonlocalx.solvers.terms.integrals import Functional
from nonlocalx.solvers.unknown import Unknown

from .load import manufactured_load

LEAST_EPSILON = 1e-140  # its square must not underflow
_REGULARISATION = 1e-8  # ε, relative to the solution's range over the domain's diameter
_LEAST_RANGE = 1e-4  # that a solution is taken to have, relative to its size, so that ε stays above its rounding
_FLAT = 1e-4  # the slope, relative to the typical one, under which a region counts as flat
_FLOOR = (1e-120, 1e-12)  # and the bounds on the relative stiffness that this comes to
_DRIFT = 2.0  # old entries are scaled, and not assembled anew, while the norm has changed by less than this factor
_STEEP = 1e6  # a whose logarithmic slope is beyond this is mostly rounding
_STEEPEST = 1e10  # and at this one, rounding leaves it five digits
_NEARLY = (0.9, 0.98)  # of the way to a singular matrix: where that is looked into, and how far it may go
NEAR_ONE = 1.2  # under this p, a plateau is so stiff that the rounding of its values can outweigh its edge
_SMALL_CELL = 1e-2  # of the diameter: ε times a cell's size then stays above 1e-10 of the solution's range


def least_cell(mesh: Mesh, p: float) -> float | None:
    return _SMALL_CELL * float(np.linalg.norm(np.diff(bounding_box(mesh)))) if p < NEAR_ONE else None


@dataclass
class Trouble:
    """What a has been seen to do in this stage, to explain a failure."""

    not_positive: tuple[float, float] | None = None
    """An s, and the value there."""
    is_erratic: bool = False
    """Whether it fell, or changed very fast."""


class PLaplaceTerm(Term, Functional):
    """a(x) G(w), where G(w)_i = ∫ |∇w|^(p−2) ∇w·∇φ_i. The integral x = ‖∇w‖_p^p is G(w)·w, and costs nothing more."""

    is_linear = False
    is_sparse = is_definite = is_degenerate = is_homogeneous = True
    solve_block: Callable[[np.ndarray, float], np.ndarray | None]
    """Applies the inverse of the Jacobian with the integrals held fixed. The solver sets it."""

    def __init__(
        self,
        unknown: Unknown,
        p: float,
        a: Callable[[Expr], Expr],
        *,
        forms: PLaplaceForms | None = None,
        least: float | None = None,
    ) -> None:
        """`a` builds the coefficient from x."""
        V, self._unknown, self.p = unknown.V, unknown, p
        self._comm, self.forms = V.mesh.comm, forms or PLaplaceForms(unknown.w, least_cell=least_cell(V.mesh, p))
        self.least = least or p
        self._true_p, gradient = fem.Constant(V.mesh, p), ufl.grad(unknown.w)
        self.integral = Integral(V.mesh, ufl.dot(p_flux(gradient, self._true_p), gradient))
        self.a = a(self.integral)
        self.sources = [self.a]
        integrals = sorted({self.integral, *filter(unknown.enters, extract_type(self.a, Integral))}, key=Integral.count)
        self.slopes = {each: slope(self.a, each) for each in integrals}
        self._dual = self.forms.dual if self.least < 2 else None
        self.volume = unknown.volume
        extents = np.diff(bounding_box(V.mesh))
        self.diameter, self._width = float(np.linalg.norm(extents)), float(extents.min())

        self.forms.p.value, self.forms.epsilon.value = p, 1
        self.trouble = Trouble()
        self._unit = 1.0  # multiplies G while another exponent stands in for p
        self._constant: float | None = None  # stands in for a |∇w|^(p−2), for a first guess
        self._is_close, self._is_exact, self._height = False, False, 0.0
        self._G, self._weight = np.zeros(len(unknown.fixed)), 1.0  # at the last residual
        self._laplace: Part | None = None
        self._tangent: Part | None = None
        self._tangent_at = 0.0  # the x at which it was assembled
        self._origin = unknown.values  # of the last linearisation

    def regularise(self, w: np.ndarray, *, is_close: bool) -> float:
        """Set and return ε, from the gradients that w and the stage's base must have. `is_close`: w is a good guess."""
        heights = []
        for u in (w, self._unknown.base):
            high, low = greatest(self._comm, u), -greatest(self._comm, -u)
            heights += [high - low, _LEAST_RANGE * max(high, -low)]
        self._is_close, self._height = is_close, max(heights)
        self.forms.epsilon.value = epsilon = max(_REGULARISATION * self._height / self.diameter, LEAST_EPSILON)
        return epsilon

    @contextmanager
    def exponent(self, q: float, gradient: float) -> Iterator[None]:
        """Solve with q for p meanwhile, scaled so that the flux stays the same where |∇w| = gradient."""
        self.forms.p.value, self._unit = q, np.float64(gradient) ** (self.p - q)
        try:
            yield
        finally:
            self.forms.p.value, self._unit = self.p, 1.0

    @contextmanager
    def linear(self, constant: float) -> Iterator[None]:
        """Be this multiple of the Laplacian meanwhile."""
        self._constant, self._tangent_at, self.forms.epsilon.value = constant, 0.0, 1
        try:
            with self.exponent(2, 1):
                yield
        finally:
            self._constant = None

    def value(self) -> float:
        self._G = self._unit * self.forms.diffusion()[0]
        return abs(dot(self._comm, self._G, self._unknown.values))

    def row(self, inner: Mapping[Integral, np.ndarray]) -> np.ndarray:
        return float(self.forms.p) * self._G

    def coefficient(self) -> float:
        """a at the present integrals; infinite where it is not positive, so that a line search stays away."""
        x = float(self.integral)
        value = evaluated(self.a) if math.isfinite(x) else math.inf
        if value == x == 0:  # at rest, as in the degenerate Kirchhoff problem
            return 0.0
        if not (value > 0 or extract_type(self.a, Integral)):  # then no other state will help
            t = evaluated(self._unknown.t)
            raise SolveError(f"model.a must be positive at all times, and falls to {value:g} at t = {t:g}; change it")
        if not value > 0:
            self.trouble.not_positive = x, value
        return value if value > 0 else math.inf

    def residual(self) -> np.ndarray:
        self._weight = self._constant or self.coefficient()
        return self._weight * self._G

    def typical_gradient(self) -> np.float64:
        return np.float64(float(self.integral) / self._unit / self.volume) ** (1 / float(self.forms.p))

    def linearise(self, jacobian: Jacobian, progress: Progress) -> None:
        """For q > 2, ∂G/∂w vanishes with the gradient. A multiple of the Laplacian that shrinks with the residual, as
        in the method of Levenberg and Marquardt, keeps the step short there. The equations are not judged by it, or
        they would look solved; but by a fixed floor, under which a region counts as flat.
        """
        self._is_exact = progress.is_exact
        if self._constant:
            jacobian.add(self._constant, self._laplacian(jacobian))
            return
        q, x, scale = float(self.forms.p), float(self.integral), self._weight * self._unit
        drift = x / self._tangent_at if self._tangent_at > 0 else math.inf
        if self._tangent and progress.is_fast and self._is_close and 1 / _DRIFT < drift < _DRIFT:
            self.forms.is_exact.value = True
            growth = drift ** (1 - 2 / q) if self.is_homogeneous else 1.0
        else:
            self._tangent, self._tangent_at, growth = jacobian.assembled(self._form(progress.direction)), x, 1.0
        self._origin = self._unknown.values
        jacobian.add(scale * growth, self._tangent)
        if q > 2:
            typical, flat, laplacian = self._damping(jacobian)
            jacobian.add(scale * max(progress.remaining * typical, flat), laplacian, judged=scale * flat)

    def _floor(self) -> float:
        return float(np.clip(_FLAT ** (float(self.forms.p) - 2), *_FLOOR))

    def _damping(self, jacobian: Jacobian) -> tuple[float, float, Part]:
        """The typical stiffness and that of a flat region, as multiples of a Laplacian; and that Laplacian."""
        gradient, power = self.typical_gradient(), float(self.forms.p) - 2
        flat = self._floor() * min(gradient, np.float64(self._height / self._width)) ** power
        return gradient**power, flat, self._laplacian(jacobian)

    def _laplacian(self, jacobian: Jacobian) -> Part:
        if self._laplace is None:
            forms = self.forms
            kept, forms.p.value, forms.epsilon.value = (float(forms.p), float(forms.epsilon)), 2, 1
            self._laplace = jacobian.assembled(forms.jacobian)
            forms.p.value, forms.epsilon.value = kept
        return self._laplace

    def _form(self, direction: np.ndarray | None) -> Bilinear:
        """∂G/∂w; or for p < 2, once the guess has proved not to be close, its primal-dual counterpart."""
        dual = None if direction is None and self._is_close else self._dual
        if dual and direction is not None:
            dual.update(self._origin, -direction)
        elif dual:
            dual.sigma.x.array[:] = 0  # so that the first step only freezes the coefficient, which is safe
        self.forms.is_exact.value = not dual
        return dual.jacobian if dual else self.forms.jacobian

    def columns(self, jacobian: Jacobian) -> Iterator[tuple[Integral, np.ndarray]]:
        for integral, each in self.slopes.items():
            value = evaluated(each)
            yield integral, (self._safe(value) if integral is self.integral else value) * self._G

    def _safe(self, slope: float) -> float:
        """By homogeneity the matrix is positive definite while a(x) x^(1 − 1/p) increases. Beyond that, find out, and
        if need be understate the descent of a: the step then still lowers the energy.
        """
        q, relative = float(self.forms.p), slope * float(self.integral) / (self._weight or math.inf)
        is_falling = relative < -_NEARLY[0] * (1 - 1 / q)
        self.trouble.is_erratic |= bool(is_falling or abs(relative) > _STEEP)
        if self._is_exact or not is_falling:
            return slope
        G = self._G * ~self._unknown.fixed
        z = self.solve_block(G, 1e-6)
        return 0.0 if z is None else max(slope, -_NEARLY[1] / (q * dot(self._comm, G, z)))

    def require_determined(self) -> None:
        """Newton's method allows for the rounding of s, which a steep a can magnify until any field would pass."""
        s = float(self.integral)
        if s and abs(evaluated(self.slopes[self.integral])) * s > _STEEPEST * evaluated(self.a):
            self.trouble.is_erratic = True
            raise ConvergenceError(f"at s = {s:.3g}, rounding decides the value of a")

    def _gradient(self, u: Expr) -> Expr:
        mesh = self._unknown.V.mesh
        return expanded(ufl.grad(u * fem.Constant(mesh, 1.0)), mesh)

    def flux(self, u: Expr, rate: Expr) -> Expr:
        return self.a * p_flux(self._gradient(u), self._true_p)

    def natural_gradient(self, u: Expr) -> Expr:
        """|∇u|^(p/2 − 1) ∇u, whose square is the energy's density."""
        return p_flux(ufl.grad(u), self._true_p / 2 + 1)

    def manufactured(self, exact: Exact) -> Vector:
        return manufactured_load(self._unknown, exact, self.a, self.integral, self._true_p)
