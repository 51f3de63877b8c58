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
    return {r"$\|u(T) - u_0\|$": moved}, bool((np.diff(moved) < 0).all())


def _kinked(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[Columns, bool]:
    columns, is_slower = _slower(x, first, last)
    k = abs(x - np.pi / 4).argmin()
    left = np.diff(last[:, k - 1 : k + 2], 2)[:, 0] / np.diff(first[k - 1 : k + 2], 2)[0]
    return columns | {r"share of the kink at $\pi/4$ left": left}, is_slower and bool(
        (left[1:] > 10 * abs(left[0])).all()
    )


def _not_odd(x: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[Columns, bool]:
    even = abs(last + last[:, ::-1]).max(axis=1) / abs(last).max(axis=1)
    return {r"$\max\,|u(x) + u(-x)|\,/\,\max\,|u|$": even}, bool((even > 0.01).all())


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
    return {r"$\max\,|u(T) - \mathrm{limit}|$": gap}, bool((gap < 1e-3).all())


_ODD = _Claim("The solution is no longer odd.", r"$u(x) + u(-x)$ exceeds 1% of $\max\,|u|$ for every $\tau$.", _not_odd)
_SPIKE = _Claim(
    "Anti-diffusion sharpens the negative part into a spike.",
    "the trough is deeper and narrower than the crest.",
    _spiked,
)
_RISE = _Claim(
    "$u$ is fast where it rises and slow where it falls.", "the largest rise exceeds the largest fall.", _lopsided
)
_LIMIT = _Claim(
    r"$u$ tends to the solution of $-u'' = g$, whatever $\tau$.", "$u(T)$ is within 0.001 of its closed form.", _settled
)
_CLAIMS = [
    _Claim(r"$\tau$ slows the evolution.", r"$\|u(T) - u_0\|$ falls as $\tau$ grows.", _slower),
    _Claim(
        r"$\tau$ slows the evolution, and with $\tau > 0$ the kinks of $u_0$ persist.",
        r"$\|u(T) - u_0\|$ falls as $\tau$ grows, and the jump in slope is ten times what $\tau = 0$ leaves.",
        _kinked,
    ),
    *(claim for claim in (_ODD, _SPIKE, _RISE, _LIMIT) for _ in range(2)),
]
_TAUS = {5: [0.1, 0.2, 0.5, 1], 6: [0.1]}
_REMARKS = dict.fromkeys(
    (3, 4),
    r"The caption gives $b = \tau u^+ - 0.1u^-$, which vanishes at $u = 0$ and breaks the paper's own hypothesis. "
    "We follow the text.",
) | dict.fromkeys(range(7, 11), r"The text lists $\tau = 0.1, 0.2, 0.5, 1$. We follow the captions.")
_FORMULAS = {
    "where(r > 0, r/10, 10*r)": "$r/10$ for $r > 0$, else $10r$",
    "atan(u)": r"$\arctan u$",
    "τ": r"$\tau$",
    "where(u < 0, 0.1, τ)": r"$0.1$ for $u < 0$, else $\tau$",
    "where(pi/4 < x <= pi/2, 1, 0) - where(-pi/2 < x <= -pi/4, 1, 0)": (
        r"$1$ on $(\pi/4, \pi/2]$, ${-1}$ on $(-\pi/2, {-\pi}/4]$, else $0$"
    ),
    "sign(x)*max(0, 1 - abs(4*abs(x)/pi - 1))": r"$\mathrm{sign}(x)\,\max(0, 1 - |4|x|/\pi - 1|)$",
}
"""The case files' formulas in TeX, where that differs."""


def _defined(name: str, formula: object) -> str:
    return f"${name} = " + _FORMULAS.get(str(formula), f"${formula}$").removeprefix("$")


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
        given=[
            r"domain $(-\pi, \pi)$",
            _defined("f(r)", model["f"]),
            _defined("a", model["a"]),
            _defined("b", b),
            _defined("g", model["source"]),
            _defined("u_0", model["initial"]),
        ],
        chosen=[f"cells = {cells}", f"{stepping} = {time[stepping]}", f"$T = {time['end']:g}$"],
        claim=claim.text,
        test=claim.test,
        holds=holds,
        table={
            r"$\tau$": taus,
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
    r"$f(u_t) - (a(u)\,u_x + b(u)\,u_{xt})_x = g$, and $u = 0$ on the boundary",
    "P1 and backward Euler. The paper prints pictures and no numbers, and gives no mesh, step or output times: each "
    r"table's last column shows how far ours are converged. Its weak form has $\partial u/\partial x$ in its last "
    r"term where $\partial v/\partial x$ is right.",
    experiments,
)
