"""The experiments of Luce, Seam and Vallet with pseudoparabolic equations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nonlocalx.plots.lines import add_profiles, curve
from nonlocalx.plots.style import figure

from .experiment import Experiment, Paper, load, saved_states

type Columns = dict[str, np.ndarray]
"""Figures with an entry for each τ."""


@dataclass
class _Claim:
    text: str
    test: str
    check: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[Columns, bool]]
    """From x, u₀ and the rows u(T), one for each τ."""


def _slower(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[Columns, bool]:
    moved = np.trapezoid((last - first) ** 2, x) ** 0.5
    return {"‖u(T) − u₀‖": moved}, bool((np.diff(moved) < 0).all())


def _kinked(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[Columns, bool]:
    columns, is_slower = _slower(x, first, last)
    k = abs(x - np.pi / 4).argmin()
    left = np.diff(last[:, k - 1 : k + 2], 2)[:, 0] / np.diff(first[k - 1 : k + 2], 2)[0]
    return columns | {"share of the kink at π/4 left": left}, is_slower and bool((left[1:] > 10 * abs(left[0])).all())


def _not_odd(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[Columns, bool]:
    even = abs(last + last[:, ::-1]).max(axis=1) / abs(last).max(axis=1)
    return {"max |u(x) + u(−x)| / max |u|": even}, bool((even > 0.01).all())


def _spiked(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[Columns, bool]:
    depth, height = -last.min(axis=1), last.max(axis=1)
    trough, crest = (np.trapezoid(1.0 * (u > u.max(axis=1, keepdims=True) / 2), x) for u in (-last, last))
    columns = {"depth": depth, "height": height, "width at half depth": trough, "width at half height": crest}
    return columns, bool((depth > height).all() and (trough < crest).all())


def _lopsided(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[Columns, bool]:
    rise, fall = (last - first).max(axis=1), (first - last).max(axis=1)
    return {"largest rise": rise, "largest fall": fall}, bool((rise > fall).all())


def _limit(x: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The solution of −u'' = g. g is 0 where u₀ is not, and otherwise a sum of four steps."""
    steps = {-np.pi / 2: -1, -np.pi / 4: 1, np.pi / 4: 1, np.pi / 2: -1}
    u = -sum(jump * np.maximum(x - at, 0) ** 2 / 2 for at, jump in steps.items()) * (not first.any())
    return u - np.interp(x, x[[0, -1]], np.asarray(u)[[0, -1]])


def _settled(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[Columns, bool]:
    gap = abs(last - _limit(x, first)).max(axis=1)
    return {"max |u(T) − limit|": gap}, bool((gap < 1e-3).all())


_ODD = _Claim("The solution is no longer odd.", "u(x) + u(−x) exceeds 1% of max |u| for every τ.", _not_odd)
_SPIKE = _Claim(
    "Anti-diffusion sharpens the negative part into a spike.",
    "the trough is deeper and narrower than the crest.",
    _spiked,
)
_RISE = _Claim(
    "u is fast where it rises and slow where it falls.", "the largest rise exceeds the largest fall.", _lopsided
)
_LIMIT = _Claim("u tends to the solution of −u″ = g, whatever τ.", "u(T) is within 0.001 of its closed form.", _settled)
_CLAIMS = [
    _Claim("τ slows the evolution.", "‖u(T) − u₀‖ falls as τ grows.", _slower),
    _Claim(
        "τ slows the evolution, and with τ > 0 the kinks of u₀ persist.",
        "‖u(T) − u₀‖ falls as τ grows, and the jump in slope is ten times what τ = 0 leaves.",
        _kinked,
    ),
    *(claim for claim in (_ODD, _SPIKE, _RISE, _LIMIT) for _ in range(2)),
]
_TAUS = {5: [0.1, 0.2, 0.5, 1], 6: [0.1]}
_REMARKS = dict.fromkeys(
    (3, 4),
    "The caption gives b = τu⁺ − 0.1u⁻, which vanishes at u = 0 and breaks the paper's own hypothesis. "
    "We follow the text.",
) | dict.fromkeys(range(7, 11), "The text lists τ = 0.1, 0.2, 0.5 and 1. We follow the captions.")


def _experiment(number: int, folder: Path) -> Experiment:
    case, name, claim = f"pseudoparabolic-{number}", f"pseudoparabolic-figure-{number}", _CLAIMS[number - 1]
    tables, taus = load(case).described(), _TAUS.get(number, [0, 0.5, 1, 5])
    model, cells, time = tables["model"], tables["domain"]["cells"], tables["time"]
    stepping = "steps" if "steps" in time else "tolerance"
    coarser = {"domain.cells": cells // 2, f"time.{stepping}": time[stepping] * (0.5 if "steps" in time else 4)}
    b = "where(u < 0, 0.1, τ)" if number in (3, 4) else "τ"
    runs, drifts = [], []
    for tau in taus:
        changes = {"model.b": b.replace("τ", str(tau))}
        runs.append(saved_states(load(case, changes).simulation()))
        coarse = saved_states(load(case, changes | coarser).simulation())
        gaps = [curve(a)[1][::2] - curve(c)[1] for (_, a), (_, c) in zip(runs[-1], coarse, strict=True)]
        drifts.append(float(np.abs(gaps).max() / max(abs(field.u).max() for _, field in runs[-1])))

    x, first = curve(runs[0][0][1])
    with figure(folder / f"{name}.png", len(taus), sharex=True, sharey=number != 5) as axes:
        for each, tau, states in zip(axes, taus, runs, strict=True):
            add_profiles(each, states)
            each.set_title(rf"$\tau$ = {tau:g}")
            if claim is _LIMIT:
                each.plot(x[::16], _limit(x, first)[::16], ".", color="C1", label="$-u'' = g$")
    columns, holds = claim.check(x, first, np.array([curve(states[-1][1])[1] for states in runs]))
    data = {
        f"u(tau={tau:g}, t={t:g})": curve(field)[1].tolist()
        for tau, states in zip(taus, runs, strict=True)
        for t, field in states
    }
    return Experiment(
        name=name,
        title=f"Figure {number}",
        case=case,
        given={
            "domain": "(−π, π)",
            "f": model["f"],
            "a": model["a"],
            "b": b,
            "g": model["source"],
            "u₀": model["initial"],
        },
        chosen={"cells": cells, stepping: time[stepping], "T": f"{tables['time']['end']:g}"},
        claim=claim.text,
        test=claim.test,
        holds=holds,
        table={
            "τ": taus,
            **{key: values.tolist() for key, values in columns.items()},
            "change with half the cells and steps": [f"{drift:.2%}" for drift in drifts],
        },
        data={"x": x.tolist()} | data,
        remark=_REMARKS.get(number, ""),
    )


def experiments(folder: Path, full: bool) -> Iterator[Experiment]:
    return (_experiment(number, folder) for number in range(1, 11))


PAPER = Paper(
    "pseudoparabolic",
    "Pseudoparabolic equations",
    "R. Luce, N. Seam and G. Vallet, “1D numerical simulation for nonlinear pseudoparabolic problems”.",
    "f(uₜ) − (a(u) uₓ + b(u) uₓₜ)ₓ = g,  u = 0 on the boundary",
    "P1 and backward Euler. The paper prints pictures and no numbers, and gives no mesh, step or output times: each "
    "table's last column shows how far ours are converged. Its weak form has ∂u/∂x in its last term "
    "where ∂v/∂x is right.",
    experiments,
)
