"""One stage of the nonlocal p-Laplace equation, as a system for Newton's method."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.core.parallel import dot, greatest, norm, total
from nonlocalx.forms import terms
from nonlocalx.forms.assembly import SparseMatrix, assign, product
from nonlocalx.forms.coefficients import ScalarFunction
from nonlocalx.forms.compiler import compiled_form
from nonlocalx.forms.p_laplace import PLaplaceForms
from nonlocalx.meshes.sides import bounding_box

from .bordered import Bordered
from .discretisation import Stage
from .linear import LinearSolver

_REGULARISATION = 1e-8
_FLAT = 1e-4  # the slope, relative to the typical one, under which a region counts as flat
_FLOOR = (1e-120, 1e-12)  # and the bounds on the relative stiffness that this comes to
_MASS, _LAPLACE, _JACOBIAN = range(3)  # the parts of the sparse block


class PLaplaceSystem:
    """M (w − base)/γ + a(x) G(w) = load and ‖∇w‖_p^p = x, in the unknowns w and x.

    x is set to the norm at every w that is tried. Its own equation then has no residual, and the first is the gradient
    of an energy, which the line search lowers.
    """

    is_monotone = True
    first_force = 0.0

    def __init__(
        self,
        V: fem.FunctionSpace,
        fixed: np.ndarray,
        floating: np.ndarray,
        mass: PETSc.Mat,
        p: float,
        a: ScalarFunction,
    ) -> None:
        self.comm, self._fixed, self._mass, self._p, self._a = V.mesh.comm, fixed, mass, p, a
        self._forms = PLaplaceForms(V)
        self._assembled_at = 0.0  # the x at which the entries of ∂G/∂w were last assembled
        self._dual = self._forms.dual if p < 2 else None
        self._matrix = SparseMatrix(self._forms.jacobian, fixed, floating)
        self._entries, self._diagonals = np.zeros((3, self._matrix.count)), np.zeros((3, len(fixed)))
        self._store(_MASS, compiled_form(terms.mass(V), V.mesh))
        self._forms.p.value, self._forms.epsilon.value = 2, 1
        self._store(_LAPLACE, self._forms.jacobian)
        self._forms.p.value, self._unit = p, 1.0
        self.solver = LinearSolver(self._matrix.mat, V, fixed, symmetric=True)
        self._bordered = Bordered(self._matrix.mat, self.solver)
        self.jacobian = self._bordered.mat
        self._volume = total(self.comm, product(mass, np.ones(len(fixed))).sum())
        extents = np.diff(bounding_box(V.mesh))
        self._diameter, self._width = float(np.linalg.norm(extents)), float(extents.min())

    def begin(self, stage: Stage, load: np.ndarray) -> None:
        self._stage, self._load, self._load_size = stage, load, norm(self.comm, load)
        self.bad_argument: float | None = None
        """An s that was met at which a is not positive."""
        self.is_erratic = False
        """Whether a was seen to fall, or to change very fast."""

    def regularise(self, w: np.ndarray, *, is_close: bool) -> float:
        """Set and return ε, from the gradients that w and the stage's base must have. `is_close`: w is a good guess."""
        self._is_close = is_close
        heights = []
        for u in (w, self._stage.base):
            high, low = greatest(self.comm, u), -greatest(self.comm, -u)
            heights += [high - low, 1e-4 * max(high, -low)]
        self._height = max(heights)
        self._forms.epsilon.value = epsilon = max(_REGULARISATION * self._height / self._diameter, 1e-140)
        return epsilon

    @contextmanager
    def exponent(self, q: float, gradient: float) -> Iterator[None]:
        """Solve with q for p meanwhile, scaled so that the flux stays the same where |∇w| = gradient."""
        self._forms.p.value, self._unit = q, np.float64(gradient) ** (self._p - q)
        try:
            yield
        finally:
            self._forms.p.value, self._unit = self._p, 1.0

    def _diffusion(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        """G(w), and x = G(w)·w."""
        assign(self._forms.w, w)
        G = self._unit * self._forms.diffusion()
        return G, abs(dot(self.comm, G, w))

    def _inertia(self, w: np.ndarray) -> np.ndarray:
        return product(self._mass, (w - self._stage.base) / self._stage.gamma)

    def _coefficient(self, x: float) -> float:
        value = self._a(x) if math.isfinite(x) else math.inf
        if not value > 0:
            self.bad_argument = x
        return value if value > 0 else math.inf

    def residual(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        self._w, (self._G, self._x) = w, self._diffusion(w)
        self._weight = self._coefficient(self._x)
        inertia, diffusion = self._inertia(w), self._weight * self._G
        size = self._load_size + norm(self.comm, inertia) + norm(self.comm, diffusion)
        return np.where(self._fixed, 0, inertia + diffusion - self._load), size

    def linearise(self, iteration: int, is_fast: bool, remaining: float) -> np.ndarray:
        q, x = float(self._forms.p), self._x
        # While Newton's method converges fast, the old entries will do: G is homogeneous, so scale them.
        if not (is_fast and self._is_close and self._assembled_at > 0 and 0.5 < x / self._assembled_at < 2):
            self._assemble(iteration)
        else:
            self._forms.is_exact.value = True
        growth = (x / self._assembled_at) ** (1 - 2 / q) if self._assembled_at > 0 else 1.0
        diagonal = self._set_jacobian(q, growth, remaining)

        row, weight = q * self._G * ~self._fixed, np.nan_to_num(self._a.slope(x) / q, posinf=0, neginf=0)
        # By homogeneity the matrix is positive definite while a(x) x^(1 − 1/p) increases. Beyond that, find out, and
        # if need be understate the descent of a: the step then still lowers the energy.
        self.is_erratic |= bool(abs(weight) * x > 1e6 * self._weight)
        if weight * x < -0.9 * self._weight * (q - 1) / q**2:
            self.is_erratic = True
            weight = max(weight, 0.98 * self._bordered.least_weight(row))
        self._bordered.set_borders(weight, row)
        return diagonal

    def _set_jacobian(self, q: float, growth: float, remaining: float) -> np.ndarray:
        """Set the sparse block from the entries that were last assembled, and return the diagonal to judge it by.

        For q > 2, ∂G/∂w vanishes with the gradient. A multiple of the Laplacian that shrinks with the residual, as in
        the method of Levenberg and Marquardt, keeps the step short there. It is no part of the diagonal, or it would
        make those equations look solved; a fixed floor is, far below which a region counts as flat.
        """
        scale = self._weight * self._unit
        if q <= 2:
            self._set_matrix(0.0, scale * growth)
            return self._matrix.diagonal
        gradient = np.float64(self._x / self._unit / self._volume) ** (1 / q)
        flat = (
            scale
            * np.clip(_FLAT ** (q - 2), *_FLOOR)
            * min(gradient, np.float64(self._height / self._width)) ** (q - 2)
        )
        self._set_matrix(max(scale * remaining * gradient ** (q - 2), flat), scale * growth)
        return [1 / self._stage.gamma, flat, scale * growth] @ self._diagonals

    def _assemble(self, iteration: int) -> None:
        """∂G/∂w; or for p < 2, once the guess has proved not to be close, its primal-dual counterpart."""
        forms, dual = self._forms, self._dual
        if dual and (iteration or not self._is_close):
            if iteration:
                dual.update()
            else:
                dual.sigma.x.array[:] = 0  # so that the first step only freezes the coefficient, which is safe
            forms.is_exact.value = False
            self._store(_JACOBIAN, dual.jacobian)
        else:
            forms.is_exact.value = True
            self._store(_JACOBIAN, forms.jacobian)
        self._assembled_at = self._x

    def _store(self, part: int, form: fem.Form) -> None:
        self._entries[part] = self._matrix.entries(form)
        self._diagonals[part] = self._matrix.diagonal_of(self._entries[part])

    def _set_matrix(self, laplace: float, jacobian: float) -> None:
        """The inertia's matrix, plus these multiples of the Laplacian and of the Jacobian that was last assembled."""
        self._matrix.set([1 / self._stage.gamma, laplace, jacobian] @ self._entries)

    def solve_linear(self, r: np.ndarray, tolerance: float, is_step: bool = True) -> np.ndarray | None:
        step = self._bordered.solve(r, tolerance)
        if self._dual and is_step and step is not None:
            assign(self._dual.origin, self._w)
            assign(self._dual.step, -step)
        return step

    def linear_start(self, lift: np.ndarray) -> tuple[np.ndarray, float]:
        """The solution for p = 2 with a constant κ in place of a |∇w|^(p−2), and its typical gradient g.

        κ is found such that κ = a g^(p−2). So the start has the solution's scale, however large or small that is.
        """
        forms, p = self._forms, self._p
        forms.epsilon.value, self._assembled_at, self._entries[_JACOBIAN] = 1, 0.0, 0
        with self.exponent(2, 1):
            pull, inertia = self._diffusion(lift)[0], self._inertia(lift)
        best = math.inf, lift, 0.0

        def mismatch(k: float) -> float:
            """log κ − log(a g^(p−2)), which increases with k = log κ."""
            nonlocal best
            self._set_matrix(math.exp(k), 0.0)
            step = self.solver.solve(self._matrix.mat, (inertia + math.exp(k) * pull - self._load) * ~self._fixed, 1e-8)
            w = lift if step is None else lift - step
            if (height := greatest(self.comm, abs(w)) / self._diameter) == 0:
                return 0.0
            epsilon = self.regularise(w, is_close=False)
            forms.epsilon.value = max(epsilon / height, 1e-140)
            with np.errstate(all="ignore"):
                g = height * np.float64(self._diffusion(w / height)[1] / self._volume) ** (1 / p)
                a = self._coefficient(float(g**p * self._volume))
            value = k - math.log(a) - (p - 2) * math.log(math.hypot(g, epsilon))
            if abs(value) <= best[0]:
                best = abs(value), w, float(g)
            return value

        _approach_root(mismatch, slope=p - 1, tolerance=0.1 * min(p - 1, 1))
        self.regularise(best[1], is_close=False)
        return best[1:]


def _approach_root(function: Callable[[float], float], slope: float, tolerance: float) -> None:
    """Evaluate an increasing function nearer and nearer to its root, by secants that stay inside a bracket."""
    k, low, high, previous = 0.0, -330.0, 330.0, None
    for _ in range(40):
        value = function(k)
        low, high = (low, k) if value > 0 else (k, high)
        if abs(value) <= tolerance or high - low < 1e-6:
            return
        if previous and math.isfinite(value - previous[1]) and (value - previous[1]) / (k - previous[0]) > 0:
            slope = (value - previous[1]) / (k - previous[0])
        previous, k = (k, value), k - max(-60.0, min(60.0, value / slope))
        margin = 0.02 * (high - low) if high - low < 100 else 0
        if not low + margin < k < high - margin:
            k = (low + high) / 2
