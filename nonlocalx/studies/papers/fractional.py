"""Nekaka's experiments with the fractional Poisson equation."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nonlocalx.meshes.field import Field
from nonlocalx.plots.lines import curve
from nonlocalx.plots.rates import draw_rates
from nonlocalx.plots.style import figure
from nonlocalx.simulation.simulation import Simulation
from nonlocalx.studies.norms import against_exact

from .experiment import Experiment, Paper, mismatch, solved

_ORDERS = [0.1, 0.4, 0.5, 0.8]


def _run(s: float, cells: int) -> Simulation:
    return solved(
        "fractional", {"model.s": s, "model.exact": f"(1 - x^2)^{s} / gamma(1 + 2*{s})", "domain.cells": cells}
    )


def _getoor(x: np.ndarray, s: float) -> np.ndarray:
    return (1 - x**2) ** s / math.gamma(1 + 2 * s)


def _profiles(folder: Path) -> Experiment:
    data: dict[str, list[float]] = {}
    errors, centres, fine = [], [], np.cos(np.linspace(0, np.pi, 800))
    with figure(folder / "fractional-figure-3.11.png", len(_ORDERS), sharex=True, sharey=True) as axes:
        for each, s in zip(axes, _ORDERS, strict=True):
            run = _run(s, 51)
            x, u = curve(Field.gathered(run.function()))
            each.plot(fine, _getoor(fine, s), label="$u$")
            each.plot(x, u, ".", label="$u_h$")
            each.set(xlabel="$x$", ylabel="$u$", title=f"$s$ = {s:g}")
            data |= {"x": x.tolist(), f"u(s={s:g})": _getoor(x, s).tolist(), f"u_h(s={s:g})": u.tolist()}
            errors.append(against_exact(run)["l2"] / run.history["l2_norm"][-1])
            centres.append(float(abs(u / np.maximum(_getoor(x, s), 1e-300) - 1)[abs(x) < 0.5].max()))
    return Experiment(
        name="fractional-figure-3.11",
        title="Figure 3.11",
        case="fractional",
        given=["domain $(-1, 1)$", "$f = 1$", "50 interior nodes", "$s = 0.1$"],
        chosen=[f"also $s = {', '.join(map(str, _ORDERS[1:]))}$"],
        claim="$u_h$ follows Getoor's solution, for small $s$ too.",
        test="the relative $L^2$ error is under 10%, and the error in the middle half under 2%, for every $s$.",
        holds=max(errors) < 0.1 and max(centres) < 0.02,
        table={
            "$s$": _ORDERS,
            "relative $L^2$ error": errors,
            "relative error for $|x| < 1/2$": centres,
            "printed": ["a picture only"] * 4,
        },
        data=data,
    )


def _rates(folder: Path) -> Experiment:
    cells = [64, 128, 256, 512, 1024, 2048]
    h, errors = [2 / n for n in cells], {s: [against_exact(_run(s, n))["energy"] for n in cells] for s in _ORDERS}
    draw_rates(
        folder / "fractional-figure-3.12.png",
        {f"$s$ = {s:g}": (h, each) for s, each in errors.items()},
        "$h$",
        "energy error",
    )
    orders = -np.diff(np.log2(list(errors.values())))
    return Experiment(
        name="fractional-figure-3.12",
        title="Figure 3.12",
        case="fractional",
        given=["domain $(-1, 1)$", "$f = 1$"],
        chosen=[f"$s = {', '.join(map(str, _ORDERS))}$", f"{cells[0]} to {cells[-1]} cells"],
        claim="The energy error falls as $h^{1/2}$ for every $s$.",
        test="every successive order is within 0.05 of $1/2$.",
        holds=bool((abs(orders - 0.5) < 0.05).all()),
        mismatch=mismatch(orders=(0.5, orders)),
        table={
            "$s$": _ORDERS,
            "printed order": [0.5] * 4,
            "our least": orders.min(axis=1).tolist(),
            "our greatest": orders.max(axis=1).tolist(),
        },
        data={"h": h} | {f"energy_error(s={s:g})": each for s, each in errors.items()},
    )


def experiments(folder: Path, full: bool) -> Iterator[Experiment]:
    yield _profiles(folder)
    yield _rates(folder)


PAPER = Paper(
    "fractional",
    "Fractional Laplacian",
    "A. Nekaka, “Approximation numérique de la solution d'une équation de Poisson non-locale”, "
    "Master's thesis, Skikda (2023).",
    r"$(-\Delta)^s u = f$ in $(-1, 1)$, and $u = 0$ outside",
    "P1 on a uniform mesh. The thesis's closing summary of the matrix has wrong signs and indices, and its general "
    r"constant (2.4) is wrong; we use the constant that gives the symbol $|\xi|^{2s}$.",
    experiments,
)
