"""Runs in time."""

import json

from measuring import ONE_THREAD, OPTIONS, best, cost, fastest, measure


def races():
    for name, kind, *settings in (
        ("A periodic dune, beside Fourier modes with ETDRK4", "Dune", (0.1, 50), (0.15, 30)),
        ("Periodic fractional Allen–Cahn in 2D, beside the same", "Phases", (0.6, 0.01), (0.75, 0.004)),
        ("The pseudoparabolic paper's Figure 5, beside P1 with `solve_ivp`", "Spike", (0.2,), (0.3,)),
    ):
        for each in settings:
            run = measure("races.py", kind, *each)
            yield (
                f"{name}, {each}".replace(",)", ")"),
                "{:.2f} s; degree {}, {} cells, tolerance {:g}".format(run["seconds"], *run["rung"]),
                f"{run['script']:.3f} s: {run['seconds'] / run['script']:.1f} times as long",
            )


def to_time_error(kind, ladders, reference, env):
    """The quickest measurement with an error under 1e-6 of the solution's height. Each ladder is climbed to one."""
    found = []
    for ladder in ladders:
        for keys in ladder:
            command = "in_time", json.dumps(kind), json.dumps(keys)
            run = measure(*command, env=env)
            error = max(abs(a - b) for a, b in zip(run["values"], reference, strict=True)) / max(map(abs, reference))
            if error <= 1e-6:
                found.append((run["seconds"], command))
            if error <= 1e-6 or any(run["seconds"] > seconds for seconds, _ in found):
                break
    return min(found)[1], {"env": env}


def in_time():
    tolerances = [{"tolerance": float(f"{10 ** (-k / 4):.2g}")} for k in range(8, 29)]
    named = [[each | {"scheme": "sdirk2"} for each in tolerances]]
    named += [[{"steps": round(100 * 2 ** (k / 2)), "scheme": "crank-nicolson"} for k in range(12)]]
    sides = [([tolerances], ONE_THREAD)]
    if OPTIONS.release:
        sides.append((named, ONE_THREAD | {"PYTHONPATH": OPTIONS.release}))
    for kind, name in (
        ("disc", "Fractional Allen–Cahn, disc"),
        ("bump", "p-Laplace, p = 3, L-shape, from a bump"),
        ("rest", "p-Laplace, p = 3, L-shape, from rest"),
    ):
        reference = measure("in_time", json.dumps(kind), json.dumps({"tolerance": 1e-9}))["values"]
        chosen = [to_time_error(kind, ladders, reference, env) for ladders, env in sides]
        runs = fastest(*chosen)
        cells = [f"{run['seconds']:.3g} s; {run['keys']}" for run in runs]
        beside = f"{cells[1]}: **{runs[1]['seconds'] / runs[0]['seconds']:.1f}×**" if OPTIONS.release else ""
        yield f"{name}, {runs[0]['dofs']:,} nodes", cells[0], beside


def fowler():
    small, large = fastest((("fowler", 10_000), {}), (("fowler", 100_000), {}))
    yield (
        "Fowler, a step, 100,000 cells",
        f"{1000 * large['seconds']:.3g} ms",
        f"{large['seconds'] / small['seconds']:.1f} times that at 10,000",
    )


def barenblatt():
    run = best("barenblatt", 256)
    yield "Barenblatt, 256², 20 steps", cost(run), f"{run['newton_iterations']} Newton iterations"
