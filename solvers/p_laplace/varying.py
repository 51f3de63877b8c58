"""The p-Laplacian whose exponent or coefficient varies in space."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.errors import ConvergenceError, InputError
from nonlocalx.core.parallel import greatest
from nonlocalx.forms.assembly import ScalarForm, VectorForm
from nonlocalx.forms.coefficients import depends_on, evaluated
from nonlocalx.forms.compiler import in_cells
from nonlocalx.forms.convolutions import convolutions_in
from nonlocalx.forms.integrals import Integral, integrals_in, slope
from nonlocalx.forms.p_laplace import PLaplaceForms, p_flux
from nonlocalx.solvers.linear.jacobian import Jacobian, Part
from nonlocalx.solvers.terms.exact import Exact, Vector
from nonlocalx.solvers.unknown import Unknown

from .term import PLaplaceTerm

GREATEST_P = 1000
_DRIFT = 0.1  # the change in the typical gradient's logarithm, times p, at which the damping is assembled anew


class VaryingPLaplace(PLaplaceTerm):
    """∫ a |∇w|^(p−2) ∇w·∇φ_i with a and p inside the integral. s = ∫ |∇w|^p is then an integral like any other.

    Wherever a lesser exponent q stands in for p, the flux is multiplied by g^(p−q), for a typical gradient g: that of
    the whole, or that which carries the typical flux here, whichever is less.
    """

    is_homogeneous = False

    def __init__(self, unknown: Unknown, p: Expr, a: Callable[[Expr], Expr]) -> None:
        mesh, gradient, self._p = unknown.V.mesh, ufl.grad(unknown.w), p
        self._typical, self._is_linear, self._assumed = (fem.Constant(mesh, value) for value in (1.0, 0.0, 1.0))
        self._flux, self._least_kept = fem.Constant(mesh, math.inf), fem.Constant(mesh, 0.0)
        self._s = Integral(mesh, ufl.dot(p_flux(gradient, p), gradient))
        self._a = a(self._s)
        weight = ufl.replace(self._a, {self._s: ufl.conditional(self._is_linear > 0, self._assumed, self._s)})

        def law(most: Expr) -> tuple[Expr, Expr]:
            q = ufl.conditional(self._is_linear > 0, 2.0, ufl.min_value(p, most))
            g = ufl.min_value(self._typical, (self._flux / ufl.max_value(weight, 1e-300)) ** (1 / (p - 1)))
            return q, ufl.conditional(p > self._least_kept, weight * g ** (p - q), 0.0)

        forms = PLaplaceForms(unknown.w, law)
        exponents, self._coefficients = in_cells(p, mesh, forms.points)(), in_cells(self._a, mesh, forms.points)
        least, most = -greatest(mesh.comm, -exponents), greatest(mesh.comm, exponents)
        if not 1 < least <= most < GREATEST_P:
            raise InputError(
                f"model.p must be between 1 and {GREATEST_P} everywhere, and runs from {least:g} to {most:g}"
            )
        super().__init__(unknown, most, lambda _: fem.Constant(mesh, 1.0), forms=forms, least=least)
        self.integral.integrand = self._a * self._s.integrand  # so that its own integrals are known before it
        self.sources, self.form = [self._a], forms.form
        inner = sorted(filter(unknown.enters, extract_type(self._a, Integral)), key=Integral.count)
        self._columns = {each: VectorForm(slope(forms.form, each), unknown.V) for each in inner}
        self._square = ScalarForm(ufl.dot(gradient, gradient) * unknown.dx, mesh)
        self._assumed_norm = ScalarForm(self._typical**p * unknown.dx, mesh)
        self._mean_flux = ScalarForm(ufl.sqrt(ufl.dot(forms.flux, forms.flux)) * unknown.dx, mesh)
        self._damped_at = math.inf
        if not (integrals_in([self._a]) or convolutions_in([self._a]) or depends_on(self._a, unknown.t)):
            self.check()

    def natural_gradient(self, u: Expr) -> Expr:
        return ufl.sqrt(self._a) * p_flux(ufl.grad(u), self._p / 2 + 1)

    def check(self) -> None:
        """a must be positive at the points of the quadrature. At rest, it may vanish with s."""
        least, is_in_state = -greatest(self._comm, -self._coefficients()), self._unknown.enters(self._a)
        if not (least > 0 or (is_in_state and least == float(self._s) == 0)):
            t, kind = evaluated(self._unknown.t), ConvergenceError if is_in_state else InputError
            raise kind(f"model.a must be positive everywhere, and falls to {least:g} at t = {t:g}; change it")

    @contextmanager
    def exponent(self, q: float, gradient: float) -> Iterator[None]:
        self.forms.p.value, self._typical.value = q, gradient
        try:
            yield
        finally:
            self.forms.p.value = self.p

    @contextmanager
    def linear(self, gradient: float) -> Iterator[None]:
        """Be linear meanwhile, with the coefficient that the flux has at this gradient."""
        kept = float(self._typical), float(self.forms.epsilon)
        self._typical.value, self._is_linear.value, self.forms.epsilon.value = gradient, 1, 1
        self._assumed.value, self._constant, self._damped_at = self._assumed_norm(), 1.0, math.inf
        try:
            yield
        finally:
            self._is_linear.value, self._constant = 0, None
            self._typical.value, self.forms.epsilon.value = kept

    def take_flux(self, *, is_known: bool = True) -> None:
        """Let the present state's mean flux be the typical one."""
        flux = self._mean_flux() / self.volume if is_known else math.inf
        self._flux.value = flux if flux > 0 else math.inf

    def typical_gradient(self) -> np.float64:
        return np.sqrt(self._square() / self.volume)

    def _laplacian(self, jacobian: Jacobian) -> Part:
        return jacobian.assembled(self.forms.jacobian)

    def _damping(self, jacobian: Jacobian) -> tuple[float, float, Part]:
        """Only where p > 2. Elsewhere a small flux makes this Laplacian far stiffer than the term itself."""
        gradient = max(float(self.typical_gradient()), float(self.forms.epsilon))
        if self._laplace is None or not abs(math.log(gradient) - self._damped_at) * self.p < _DRIFT:
            kept = float(self._flux)
            self.take_flux()
            self._least_kept.value = 2
            with self.linear(gradient):
                self._laplace = self._laplacian(jacobian)
            self._flux.value, self._least_kept.value = kept, 0
            self._damped_at = math.log(gradient)
        return 1.0, self._floor(), self._laplace

    def columns(self, jacobian: Jacobian) -> Iterator[tuple[Integral, np.ndarray]]:
        return ((integral, column()) for integral, column in self._columns.items())

    def flux(self, u: Expr, rate: Expr) -> Expr:
        return self._a * p_flux(self._gradient(u), self._p)

    def manufactured(self, exact: Exact) -> Vector:
        V = self._unknown.V
        return VectorForm(
            ufl.dot(exact.of(self.flux(exact.u, exact.rate)), ufl.grad(ufl.TestFunction(V))) * self._unknown.dx, V
        )
