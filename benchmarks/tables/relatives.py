"""The regional, skewed and two-point operators, the fractional p-Laplacian, and convolutions."""

import json
import tempfile

from measuring import OPTIONS, cost, fastest, measure, tenfold

ORDER = "1/r^({} + where(x < 0, 0.25, 0.75) + where(x2 < 0, 0.25, 0.75))"


def problem(shape, size, **keys):
    return "relative", json.dumps(shape), json.dumps(size), json.dumps(keys)


def beside_integral(name, shape, sizes, s, **keys):
    run, plain = fastest((problem(shape, sizes[1], s=s, **keys), {}), (problem(shape, sizes[1], s=s), {}))
    ratio = f"the integral one {plain['seconds']:.3g} s: **{run['seconds'] / plain['seconds']:.2f} times** as long"
    yield f"{name}, {shape}, s = {s}, {run['dofs']:,} nodes", cost(run), ratio
    yield tenfold("The same", *(problem(shape, each, s=s, **keys) for each in sizes))


def regional():
    for shape, sizes in (("disc", (0.0175, 0.0055)), ("graded", (10_000, 100_000)), ("interval", (10_000, 100_000))):
        yield from beside_integral("Regional", shape, sizes, 0.75, definition="regional")


def skewed():
    for shape, s in (("interval", 0.75), ("graded", 0.75), ("graded", 0.55)):
        yield from beside_integral("Skew 0.8", shape, (10_000, 100_000), s, skew=0.8)


def two_point():
    if OPTIONS.peer:
        with tempfile.TemporaryDirectory() as folder:
            peer = measure("pynucleus_order.py", 6, mesh := f"{folder}/mesh.npz", python=OPTIONS.peer)
            run = measure(*problem("saved", mesh, kernel=ORDER.format(2)))
        beside = f"PyNucleus, ∫u = {peer['integral']:.5f}: {cost(peer)}: **{peer['seconds'] / run['seconds']:.0f}×**"
        yield f"Variable order, disc, {run['dofs']:,} nodes, ∫u = {run['integral']:.5f}", cost(run), beside
    for dim, shape, sizes in ((1, "interval", (10_000, 100_000)), (2, "disc", (0.027, 0.0085))):
        yield tenfold(f"Variable order, {shape}", *(problem(shape, each, kernel=ORDER.format(dim)) for each in sizes))


def power():
    for p in (1.2, 3, 10):
        run = measure(*problem("disc", 0.027, s=0.5, p=p))
        yield f"p = {p}, disc, {run['dofs']:,} nodes", cost(run), f"{run['newton_iterations']} Newton iterations"
    scaled = (problem("disc", each, s=0.5, p=3, horizon=4 * each) for each in (0.05, 0.016))
    yield tenfold("p = 3, disc, a horizon of four cells", *scaled)


def convolutions():
    for shape, *sizes in (
        ("interval", 10_000, 100_000),
        ("square", 100, 316),
        ("disc", 0.02, 0.0063),
        ("cube", 20, 44),
    ):
        yield tenfold(f"Convolution, {shape}", *(("competition", json.dumps(shape), each) for each in sizes))
