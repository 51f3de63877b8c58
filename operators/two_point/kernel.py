"""A kernel γ(x, y) on a mesh: whether it defines an operator, where it ends, and its integrals along rays."""

import math
from functools import cached_property, partial

import numpy as np

from nonlocalx.core.checks import place
from nonlocalx.core.errors import InputError
from nonlocalx.operators.cells import Cells
from nonlocalx.operators.quadrature.pairs import Pieces
from nonlocalx.operators.quadrature.rays import RayRule, cheapest_rule

from .function import Gamma

_RAYS = 256  # along which γ is examined
_DEPTH = 1e-5  # of a cell: nearer than this, γ is taken for a power
_FARTHEST = 1e9  # diameters: and farther than this
_MARGIN = 1e-3  # a power this close to a limit is taken to be on it
_NEGLIGIBLE = 1e-8  # a tail with less of the energy than this is cut off, if it falls faster than any power


class PairKernel:
    """Points are arrays by coordinate. Only a kernel that `reaches_out` is evaluated outside the domain.

    Attributes:
        horizon: Less than the given one if γ ends, or fades to nothing, before.
    """

    def __init__(
        self, gamma: Gamma, cells: Cells, horizon: float, p: float, accuracy: float, *, reaches_out: bool
    ) -> None:
        self.horizon, self.p, self.accuracy, self.reaches_out = horizon, p, accuracy, reaches_out
        self._gamma, self._cells, self._dim = gamma, cells, cells.dim
        self._diameter = float(np.linalg.norm(np.ptp(cells.corners, axis=(0, 1))))
        self._rules: dict[tuple[bool, float], RayRule] = {}
        centres = cells.corners.mean(axis=1)
        by_place = np.lexsort(centres.round(12).T)  # so that the sample does not depend on the number of ranks
        self._sample, others = by_place[np.random.default_rng(0).integers(len(cells), size=(2, _RAYS))]
        self._x = centres[self._sample].T
        self._require_symmetric(self._x, centres[others].T)
        self._require_symmetric(self._x, self._x + self._spokes(self._sample))
        powers = self.singularity(np.arange(len(cells)))
        if powers.max() > self._dim + p - _MARGIN:
            raise InputError(
                f"model.kernel is too singular: it grows as r^{-powers.max():.4g} near "
                f"{place(centres[powers.argmax()])}; in {self._dim}D use a power above {-self._dim - p:g}"
            )
        self._decay = 0.0  # the least power with which γ r^d falls at infinity
        self._far = self._examine_tails(centres[others].T)

    def __call__(self, x: np.ndarray, y: np.ndarray, r: np.ndarray) -> np.ndarray:
        """γ, continued a little beyond the horizon."""
        values = self._unchecked(x, y, np.minimum(r, self.horizon * (1 - 1e-12)) if self.horizon < math.inf else r)
        if values.size and not 0 <= values.min() <= values.max() < math.inf:
            is_bad = ~(np.isfinite(values) & (values >= 0))
            self._require_none(is_bad & (r < self.horizon), values, x, y)
            values = np.where(is_bad, 0, values)
        return values

    def between(self, x: np.ndarray, y: np.ndarray, r: np.ndarray, spacing: np.ndarray | float) -> np.ndarray:
        """γ at the points of a rule. Its jump at the horizon is spread over their spacing."""
        if self.horizon == math.inf:
            return self(x, y, r)
        return self(x, y, r) * np.clip((self.horizon - r) / spacing + 0.5, 0, 1)

    def beyond(self, x: np.ndarray, y: np.ndarray, r: np.ndarray) -> np.ndarray:
        """∫ γ t^(d−1) dt / r^d along the ray from x through y, from y on.

        Times (y − x)·n, and integrated over the boundary, that is the integral of γ over the exterior.
        """
        low = np.minimum(r / self._far, 1)
        return self._outer_rule(partial(self._outer, x, y, r), low)

    def weights(self, pieces: Pieces, *, is_outer: bool = False) -> np.ndarray:
        """Of |u(x') − u(y')|^p in the integral of |u(x) − u(y)|^p γ; or if it `is_outer`, with `beyond` for γ.

        That one leaves out the factor (y' − x')·n.
        """
        x, z, r = pieces.x, pieces.z, pieces.lengths
        if not pieces.shared:
            values = self.beyond(x, x + z, r) if is_outer else self.between(x, x + z, r, pieces.spacing[:, None])
            return pieces.weights * values
        power, reach = pieces.power + 1 + self.p + is_outer, np.minimum(self.horizon / r, 1)
        if (key := (is_outer, power)) not in self._rules:
            spokes = self._spokes(self._sample) * 2
            spokes *= np.minimum(self.horizon / np.linalg.norm(spokes, axis=0), 1)
            sample = self._x, self._x - spokes / 2, spokes, np.linalg.norm(spokes, axis=0), power, is_outer
            self._rules[key] = cheapest_rule(
                lambda rule: rule(partial(self._inner, *sample), np.array([_DEPTH]), pieces.shared - 1),
                self.accuracy / 30,
                _MARGIN / 2,
            )
        rays, top = (pieces.centre, x, z, r, power, is_outer), reach if self.horizon < math.inf else 1.0
        along = self._rules[key](partial(self._inner, *rays), np.array([[_DEPTH]]), pieces.shared - 1, top)
        return pieces.weights * along

    def singularity(self, members: np.ndarray) -> np.ndarray:
        """The α with which γ grows as r^−α, in each of these cells."""
        x, z = self._cells.corners[members].mean(axis=1).T, self._spokes(members)
        z *= _DEPTH * np.minimum(self.horizon / np.linalg.norm(z, axis=0), 1)
        near, nearer = (self(x - k * z, x + k * z, 2 * k * np.linalg.norm(z, axis=0)) for k in (2, 1))
        return np.log2(np.maximum(nearer, 1e-300) / np.maximum(near, 1e-300))

    def _spokes(self, members: np.ndarray) -> np.ndarray:
        """Half of a segment through the middle of each of these cells, and inside it."""
        corners = self._cells.corners[members]
        first = np.lexsort(corners.transpose(2, 0, 1))[:, 0]
        return (corners[np.arange(len(corners)), first] - corners.mean(axis=1)).T * (0.99, 0.49)[self._dim - 1]

    def _inner(
        self,
        centre: np.ndarray,
        x: np.ndarray,
        z: np.ndarray,
        r: np.ndarray,
        power: float,
        is_outer: bool,
        xi: np.ndarray,
    ) -> np.ndarray:
        start = centre[:, None] + xi * (x - centre)[:, None]
        values = (self.beyond if is_outer else self)(start, start + xi * z[:, None], xi * r)
        return values * xi**power

    def _outer(self, x: np.ndarray, y: np.ndarray, r: np.ndarray, xi: np.ndarray) -> np.ndarray:
        return self(x[:, None], x[:, None] + (y - x)[:, None] / xi, r / xi) / xi**self._dim

    @cached_property
    def _outer_rule(self) -> RayRule:
        """Calibrated on rays from the sample's cells to the nearest facet, and from other cells to their own."""
        facets, owners, _ = self._cells.boundary
        middles = facets.corners.mean(axis=1)
        order = np.lexsort(middles.round(12).T)[:: len(middles) // _RAYS + 1]
        x = np.hstack([self._x, self._cells.corners[owners[order]].mean(axis=1).T])
        y = middles[order][np.linalg.norm(x.T[:, None] - middles[order], axis=2).argmin(axis=1)].T
        r = np.linalg.norm(y - x, axis=0)
        y, r = x + (y - x) * np.minimum(self._far / 2 / r, 1), np.minimum(r, self._far / 2)
        return cheapest_rule(
            lambda rule: rule(partial(self._outer, x, y, r), r / self._far),
            self.accuracy / 3,
            self._decay / 2,
        )

    def _unchecked(self, x: np.ndarray, y: np.ndarray, r: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._gamma(x, y, r), np.broadcast(x[0], y[0], r).shape)

    def _require_none(self, is_bad: np.ndarray, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        if is_bad.any():
            at = np.unravel_index(is_bad.argmax(), values.shape)
            a, b = (place(np.array([np.broadcast_to(each, values.shape)[at] for each in point])) for point in (x, y))
            raise InputError(
                f"model.kernel is {'negative' if values[at] < 0 else 'not finite'} between {a} and {b}; give a formula "
                "that is finite and at least 0 for any two points, or cut it off sooner with model.horizon"
            )

    def _require_symmetric(self, x: np.ndarray, y: np.ndarray) -> None:
        r = np.linalg.norm(y - x, axis=0)
        x, y, r = (each[..., (r > 0) & (r < self.horizon)] for each in (x, y, r))
        there, back = self(x, y, r), self(y, x, r)
        if (is_unequal := abs(there - back) > 1e-8 * (there + back)).any():
            k = is_unequal.argmax()
            raise InputError(
                f"model.kernel is not symmetric: it is {there[k]:.6g} from {place(x[:, k])} to {place(y[:, k])}, and "
                f"{back[k]:.6g} back; write it so that x and x2, and y and y2, can change places"
            )

    def _examine_tails(self, others: np.ndarray) -> float:
        """Shorten the horizon to where γ ends. Return the distance from which γ is a power, or zero."""
        lengths = np.linalg.norm(others - self._x, axis=0)
        x, directions = self._x[:, lengths > 0], (others - self._x)[:, lengths > 0] / lengths[lengths > 0]
        if not (lengths := lengths[lengths > 0]).size:
            return min(self.horizon, self._diameter * _FARTHEST)
        end = min(self.horizon * (1 - 1e-12), self._diameter * _FARTHEST if self.reaches_out else lengths.max())
        radii = np.geomspace(min(self._cells.lengths.min(), end) * _DEPTH, end, 400)

        def along(r: np.ndarray) -> np.ndarray:
            """γ r^d, by ray and distance."""
            y = x[:, :, None] + directions[:, :, None] * r
            values = np.where(self.reaches_out | (r <= lengths[:, None]), self._unchecked(x[:, :, None], y, r), 0)
            return np.where(np.isnan(values), 0, values) * r**self._dim

        values = along(radii)
        energies = abs(values) * np.minimum(radii / self._diameter, 1) ** self.p
        if not energies.any():
            raise InputError("model.kernel is zero everywhere; give a kernel that is positive within the horizon")
        tails = np.cumsum(energies[:, ::-1], axis=1)[:, ::-1]
        shares = (tails / (tails[:, :1] + 1e-300)).max(axis=0)
        is_over = (shares < _NEGLIGIBLE) & (np.interp(2 * radii, radii, shares) <= 1e-4 * shares) & (radii < end)
        if (is_over := is_over & ((2 * radii < end) | (shares == 0))).any():
            low, self.horizon = radii[is_over.argmax() - 1 :][:2].tolist()
            for _ in range(0 if shares[is_over.argmax()] else 7):  # to the very place, if γ ends at once
                trials = np.linspace(low, self.horizon, 66)
                low, self.horizon = trials[np.flatnonzero(along(trials[:-1]).any(axis=0))[-1] :][:2].tolist()
        if self.horizon < math.inf or not self.reaches_out:
            return self.horizon
        with np.errstate(all="ignore"):
            slopes = np.diff(np.log(values), axis=1) / math.log(radii[1] / radii[0])
            is_changing = (abs(slopes - slopes[:, -1:]) > self.accuracy).any(axis=0) & (shares[1:] > _NEGLIGIBLE)
        if (slopes[:, -1] > -_MARGIN).any() or np.isinf(values[:, -1]).any():
            raise InputError(
                f"model.kernel is not integrable at infinity; in {self._dim}D make it fall faster than r^-{self._dim} "
                'in every direction, or set model.horizon, or definition = "regional"'
            )
        self._decay = float(np.fmin.reduce(-slopes[:, -1], initial=100))
        return 2 * max(2 * self._diameter, radii[1:][is_changing].max(initial=0))
