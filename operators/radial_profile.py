"""A radial kernel γ over all scales: its integrals, where it is rough, and whether it defines an operator."""

import math
from functools import cached_property

import numpy as np

from nonlocalx.core.errors import InputError

from .panels import Function, Panels

_SPAN = 2.0**100  # γ is sampled between 1/_SPAN and _SPAN, and taken for a power beyond
_NEGLIGIBLE = 1e-10  # a tail with less of the second moment than this is cut off
_MARGIN = 1e-4  # a power this close to the limit is taken to be on it
_MOST_PANELS = 20_000
_NARROW = 1 / 16  # γ is rough where its panels are narrower than this, over r
_MOST_BENDS = 16


class Profile:
    """γ in `dim` dimensions. Its `horizon` is less than the given one if γ ends, or fades to nothing, before.

    Attributes:
        outer: ∫ t^(d−1) γ dt from r to ∞.
        inner: ∫ t^(d+1) γ dt from 0 to r.
    """

    def __init__(self, gamma: Function, horizon: float, dim: int) -> None:
        self.dim, self.horizon = dim, horizon if horizon < _SPAN else math.inf
        self.gamma = _resolved(gamma, min(horizon, 1) / _SPAN, min(horizon, _SPAN), dim)
        moment = self.gamma.times(dim + 1)
        if not moment.values.any():
            raise InputError("model.kernel is zero everywhere; give a kernel that is positive within the horizon")
        if moment.power(0) < _MARGIN - 1:
            raise InputError(
                f"model.kernel is too singular: it grows as r^{self.gamma.power(0):.4g} at 0; "
                f"in {dim}D use a power above {-dim - 2}"
            )
        is_endless = self.horizon == math.inf
        if is_endless and self.gamma.power(-1) > -dim - _MARGIN:
            raise InputError(
                f"model.kernel is not integrable at infinity, where it behaves as r^{self.gamma.power(-1):.4g}; "
                f"in {dim}D make it fall faster than r^-{dim}, or set model.horizon"
            )
        tails = moment.to_end().values[:, 0] + (moment.beyond(-1) if is_endless else 0)
        is_faint = tails < _NEGLIGIBLE * (tails[0] + moment.beyond(0))
        if is_faint.any():
            self.horizon = float(self.gamma.breaks[max(is_faint.argmax(), 1)])
            self.gamma = self.gamma.up_to(self.horizon)
        mass = self.gamma.times(dim - 1)
        self.outer = mass.to_end().plus(mass.beyond(-1) if self.horizon == math.inf else 0)
        self.inner = self.gamma.times(dim + 1).from_zero()

    def strength(self, r: np.ndarray | float) -> np.ndarray:
        """∫ min(r, t)² t^(d−1) γ dt: about r² times the symbol at the wavelength r."""
        return np.square(r) * self.outer(r) * (np.asarray(r) < self.horizon) + self.inner(r)

    @cached_property
    def bends(self) -> np.ndarray:
        """Rows (from, to, change of γ) for the ranges of r in which γ jumps or varies much faster than a power."""
        breaks, values = self.gamma.breaks, self.gamma.values
        matters = values.max(axis=1) * breaks[1:] ** (self.dim + 2) > _NEGLIGIBLE * self.strength(breaks[1:])
        is_narrow = (np.diff(breaks) < _NARROW * breaks[1:]) & matters
        runs = np.flatnonzero(np.diff(is_narrow, prepend=False, append=False)).reshape(-1, 2)
        rows = [(breaks[a], breaks[b], np.ptp(values[a:b])) for a, b in runs]
        if len(rows) > _MOST_BENDS:
            rows = [(rows[0][0], rows[-1][1], max(row[2] for row in rows))]
        if self.horizon < math.inf:
            rows.append((self.horizon, self.horizon, values[-1].max()))
        return np.array(rows).reshape(-1, 3)


def _resolved(gamma: Function, low: float, high: float, dim: int) -> Panels:
    def sampled(r: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(gamma(np.minimum(r, high * (1 - 1e-15))), r.shape).astype(float)

    # A formula may overflow, or cancel to noise, where its share of the operator has long been nothing.
    r = np.geomspace(low, high, 20_000)
    values = sampled(r)
    sizes = np.where(np.isfinite(values), abs(values), 0)
    inner = np.cumsum(sizes * r ** (dim + 2))
    outer = np.cumsum((sizes * r**dim)[::-1])[::-1]
    scales = (inner / r**2 + outer) * math.log(r[1] / r[0]) / r**dim  # a γ this large near r would double the symbol
    weighty = np.flatnonzero(sizes * r ** (dim + 2) > 1e-30 * inner[-1])
    last = r[min(weighty[-1] + 1, len(r) - 1)] if len(weighty) else high

    def floor(at: np.ndarray) -> np.ndarray:
        return 1e-14 * scales[np.minimum(np.searchsorted(r, at), len(r) - 1)]

    def checked(at: np.ndarray) -> np.ndarray:
        values = sampled(at)
        values[(at > last) & ~np.isfinite(values)] = 0
        for fault, is_present in (("not finite", ~np.isfinite(values)), ("negative", values < -floor(at))):
            if is_present.any():
                where = at[is_present][abs(np.log(at[is_present])).argmin()]
                raise InputError(
                    f"model.kernel is {fault} at r = {where:.3g}; give a formula that is finite and at least 0 for "
                    "every r > 0, or cut it off sooner with model.horizon"
                )
        return np.maximum(values, 0)

    checked(r)
    for accuracy in (1e-13, 1e-9):
        if panels := Panels.fitted(checked, low, high, accuracy=accuracy, most=_MOST_PANELS, floor=floor):
            return panels
    raise InputError(
        "model.kernel oscillates without end or loses its digits to cancellation; set model.horizon, or write it in "
        "a form that does not subtract nearly equal numbers"
    )
