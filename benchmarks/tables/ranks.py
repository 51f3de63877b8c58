"""The counts behind the cost model of docs/parallel.md."""

import numpy as np
from measuring import measure

SIZES, RANKS = (0.01, 0.005), (1, 2, 4, 8, 16)
LARGE = (8, 0.0025), (16, 0.0025)
FITTED = "megabytes", "cells", "product kilobytes", "preconditioner kilobytes"


def fitted(runs, key):
    """a n + b √n + c with the least relative error, where n is a rank's share of the unknowns; and that error."""
    from scipy.optimize import nnls

    shares, values = np.array([(run["dofs"] / ranks, run[key]) for ranks, run in runs]).T
    terms = shares[:, None] ** [1, 0.5, 0] / values[:, None]
    factors = nnls(terms, np.ones(len(terms)))[0]
    return "{:.3g} n + {:.3g} √n + {:.3g}".format(*factors), f"within {abs(terms @ factors - 1).max():.0%}"


def ranks():
    settings = *((count, size) for size in SIZES for count in RANKS), *LARGE
    runs = [(count, measure("counts.py", size, ranks=count)) for count, size in settings]
    for count, run in runs:
        sent = (
            f"{each}: {run[f'{each} messages']:.0f} messages in {run[f'{each} exchanges']:.0f} exchanges, "
            f"{run[f'{each} kilobytes']:,.0f} kB"
            for each in ("product", "preconditioner")
        )
        yield (
            f"Disc, {run['dofs']:,} nodes, {count} ranks, ∫u = {run['integral']:.9f}",
            f"{run['megabytes']:,.0f} MB, {run['cells']:,.0f} cells, {run['linear_iterations']} iterations",
            "; ".join(sent),
        )
    for key in FITTED:
        yield f"Fit of the {key}, on four ranks or more", *fitted([each for each in runs if each[0] >= 4], key)
