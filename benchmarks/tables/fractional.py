"""The fractional Laplacian."""

import json

from measuring import OPTIONS, beside_release, best, cost, fastest, measure, tenfold, two_ranks


def beside_peer(run, *arguments, script="pynucleus.py"):
    if not OPTIONS.peer:
        return ""
    peer = measure(script, *arguments, python=OPTIONS.peer)
    error = f", error {peer['error']:.4f}" if "error" in peer else f", ∫u = {peer['integral']:.5f}"
    return f"PyNucleus, {peer['unknowns']:,} unknowns{error}: {cost(peer)}: **{peer['seconds'] / run['seconds']:.0f}×**"


def interval():
    for cells, grading in ((2**18, 1), (2**20, 1), (2**14, 2)):
        run = best("interval", cells, grading)
        name = f"Fractional, {'graded ' if grading > 1 else ''}interval, {run['unknowns']:,} unknowns"
        yield name, f"{cost(run)}, {run['linear_iterations']} iterations", ""


def disc():
    for size, refinements in ((0.036, 5), (0.0175, 6)):
        run = best("disc", size)
        yield (
            f"Fractional, disc, {run['unknowns']:,} unknowns, error {run['error']:.4f}",
            cost(run),
            beside_peer(run, refinements),
        )
    yield "The same, 12,000 unknowns", *two_ranks("disc", 0.0175, repeat=3 * OPTIONS.repeat)


def product():
    for size in (0.0245, 0.01, 0.005):
        run, beside = beside_release("product", size)
        yield f"One product, disc, {run['dofs']:,} nodes", cost(run), beside


def million():
    run, beside = beside_release("disc", 0.00191, repeat=1)
    name = f"Fractional, disc, {run['unknowns']:,} unknowns, after {run['mesh']:.0f} s of meshing"
    yield name, f"{cost(run)}, {run['linear_iterations']} iterations", beside


def ball():
    run, beside = beside_release("ball", 0.05, repeat=1)
    yield f"Fractional, ball, {run['dofs']:,} nodes, error {run['error']:.4f}", cost(run), beside
    yield tenfold("The same", ("ball", 0.11), ("ball", 0.05))
    yield "The same", *two_ranks("ball", 0.05, repeat=1)


def spectral():
    run, beside = beside_release("spectral", 500)
    yield f"Spectral, square, {run['dofs']:,} nodes", cost(run), beside
    yield tenfold("The same", ("spectral", 158), ("spectral", 500))


def accuracy():
    def name(kind, run):
        return f"Disc with meshing, {kind}, {run['dofs']:,} nodes, relative error {run['error']:.4f}"

    run, beside = beside_release("to_accuracy", 0.3, 1, 0.02)
    estimate = f"estimate {run['error_estimate']:.4f}, {len(run['levels'])} levels"
    yield name("refined to 0.02", run), f"{cost(run)}; {estimate}", beside
    for kind, size, grading in (("`grading = 2`", 0.052, 2), ("uniform", 0.0032, 1)):
        yield name(kind, run := measure("to_accuracy", size, grading, "null")), cost(run), ""


def terms():
    size, linear = 0.0245, {"diffusivity": 0.01}
    further = {"Allen–Cahn": {"reaction": "u - u^3"}, "Caputo, α = 0.5": {"caputo": 0.5}}
    for name, steps in (("Allen–Cahn", 50), ("Caputo, α = 0.5", 50), ("Caputo, α = 0.5", 400)):
        plain, run = fastest(
            *((("heat", size, steps, json.dumps(keys)), {}) for keys in (linear, linear | further[name]))
        )
        yield (
            f"Fractional heat, disc, {run['dofs']:,} nodes, {steps} steps, {name}",
            f"{run['seconds']:.3g} s",
            f"the linear run {plain['seconds']:.3g} s: {run['seconds'] / plain['seconds']:.2f} times as long",
        )
    for kind in ("potential", "convection"):
        runs = [measure("beside_terms", each, json.dumps(kind)) for each in (0.05, 0.025, 0.0125)]
        nodes, counts = (", ".join(f"{run[key]:,}" for run in runs) for key in ("dofs", "linear_iterations"))
        yield f"Fractional, disc, s = 0.4, with {kind}", f"{counts} iterations", f"on {nodes} nodes"


def bounds():
    free, held = fastest(*((("obstacle", 0.0086, each), {}) for each in ("false", "true")))
    ratio, small = held["seconds"] / free["seconds"], measure("obstacle", 0.0275, "true")
    name, counts = f"Fractional obstacle, disc, {held['dofs']:,} nodes", "{newton_iterations} Newton iterations"
    yield name, cost(held), f"without the obstacle {free['seconds']:.3g} s: {ratio:.1f} times as long"
    yield "The same", counts.format(**held), f"{small['newton_iterations']} on {small['dofs']:,} nodes"
    run = measure("bratu", 0.0192)
    yield (
        f"Bratu's branch, s = 0.75, disc, {run['dofs']:,} nodes",
        cost(run),
        f"{run['rows']} rows, round the fold at {run['folds'][0]:.5f}",
    )


def family():
    run = best("horizon", 0.0175)
    yield (
        f"Horizon 0.2, disc, {run['dofs']:,} nodes, ∫u = {run['integral']:.5f}",
        cost(run),
        beside_peer(run, 4, 0.2, script="pynucleus_horizon.py"),
    )
    yield tenfold("Horizon 0.2, disc", ("horizon", 0.0175), ("horizon", 0.0055))
    yield tenfold("Periodic Allen–Cahn, 100 steps", ("periodic", 80), ("periodic", 256))
