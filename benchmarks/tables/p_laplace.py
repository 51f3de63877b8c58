"""The p-Laplacian."""

import json
import tempfile

from measuring import ONE_THREAD, OPTIONS, beside_release, best, cost, fastest, measure, two_ranks

SOURCE = -10


def p_laplace():
    for p in (3, 1.5):
        run, plain = best("p_laplace", 256, 32, p), measure("plain_p_laplace.py", 256, 32, p)
        ratio = plain["seconds"] / run["seconds"]
        beside = f"plain script, error {plain['l2_error']:.3e}: {plain['seconds']:.3g} s: **{ratio:.1f}×**"
        yield f"p-Laplace, p = {p}, 256², 32 steps, error {run['l2_error']:.3e}", f"{run['seconds']:.3g} s", beside
        general = best("p_laplace", 256, 32, p, 0)
        yield (
            "The same, load assembled at every step",
            f"{general['seconds']:.3g} s",
            f"**{plain['seconds'] / general['seconds']:.1f}×**",
        )
    yield "p-Laplace, p = 3, 512², 32 steps", *two_ranks("p_laplace", 512, 32, 3)
    runs = [measure("p_laplace", cells, 32, 3) for cells in (64, 256, 1024)]
    counts = ", ".join(f"{run['linear_iterations'] / run['newton_iterations']:.1f}" for run in runs)
    yield (
        "p-Laplace, p = 3, 1024², 32 steps",
        cost(runs[-1]),
        f"CG iterations a Newton step at 64², 256², 1024²: {counts}",
    )


def beside_energies(run, stem, p):
    if not OPTIONS.energies:
        return ""
    python, folder = OPTIONS.energies
    peer = measure("energies.py", f"{stem}.npz", p, SOURCE, python=python, env=ONE_THREAD | {"PYTHONPATH": folder})
    return f"JAX and PyAMG, energy {peer['energy']:.6f}: {cost(peer)}: **{peer['seconds'] / run['seconds']:.1f}×**"


def unstructured():
    with tempfile.TemporaryDirectory() as folder:

        def meshed(shape, size):
            stem = f"{folder}/{shape}-{size}"
            return stem, measure("meshed", json.dumps(shape), size, json.dumps(stem))["seconds"]

        def command(first, stem, p):
            return "from_file", json.dumps(first), json.dumps(stem), p, SOURCE

        def row(name, run, stem, p):
            title = f"p-Laplace, {name}, {run['dofs']:,} nodes, p = {p}, energy {run['energy']:.6f}"
            return title, cost(run), beside_energies(run, stem, p)

        def share(name, meshing, run):
            return (
                f"Meshing that {name}",
                f"{meshing:.3g} s",
                f"{meshing / (meshing + run['seconds']):.0%} of mesh and solve",
            )

        (small, _), (large, meshing) = meshed("l_shape", 0.0133), meshed("l_shape", 0.0042)
        less, run = fastest((command(small, small, 3), {}), (command(small, large, 3), {}))
        yield row("L-shape", run, large, 3)
        ours, plain = fastest((command(small, large, 3), {}), (("plain_snes.py", f"{large}.npz", 3, SOURCE), {}))
        ratio = plain["seconds"] / ours["seconds"]
        yield "The same", cost(ours), f"SNES and hypre, energy {plain['energy']:.6f}: {cost(plain)}: **{ratio:.1f}×**"
        run, beside = beside_release(*command(small, large, 3))
        yield "The same", cost(run), beside
        nodes, seconds = (run[key] / less[key] for key in ("dofs", "seconds"))
        yield (
            f"The same, {less['dofs']:,} nodes",
            cost(less),
            f"{seconds:.1f} times the time for {nodes:.1f} times the nodes",
        )
        yield "The same, 200,000 nodes", *two_ranks(*command(small, large, 3))
        yield share("L-shape", meshing, run)
        for p in (1.2, 8):
            yield row("L-shape", best(*command(small, small, p)), small, p)
        (small, _), (large, meshing) = meshed("ball", 0.08), meshed("ball", 0.045)
        yield row("ball from a file", run := best(*command(small, large, 3)), large, 3)
        yield share("ball", meshing, run)
