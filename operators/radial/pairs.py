"""Admissible pairs of boxes for a kernel that, unlike a power, may be rough far from zero."""

import math

import numpy as np
from scipy import fft

from nonlocalx.core.parallel import anywhere
from nonlocalx.operators.hmatrix.cluster_tree import ClusterTree

from .kernel import RadialKernel


def resolved_partition(
    tree: ClusterTree, kernel: RadialKernel, order: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """As `ClusterTree.partition`, with admissible pairs split until polynomials of this order fit the kernel on them.

    A jump of γ, such as a horizon, leaves k a continuous slope. So on a fine mesh pairs that it cuts can be admissible.
    """
    near, pairs = tree.partition()
    nears = [near[_distances(tree, near)[0] < kernel.horizon]]
    fars = [pairs[:0]]
    while anywhere(tree.comm, len(pairs := pairs[_distances(tree, pairs)[0] < kernel.horizon]) > 0):
        fits = _fits(tree, pairs, kernel, order, tolerance)
        are_leaves = ~tree.children[pairs].any(axis=1)
        fars.append(pairs[fits])
        nears.append(pairs[~fits & are_leaves])
        pairs = np.column_stack(tree.child_pairs(*pairs[~fits & ~are_leaves].T))
    return np.concatenate(nears), np.concatenate(fars)


def _distances(tree: ClusterTree, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest between the boxes of each pair."""
    offsets, radii = abs(np.diff(tree.centre[pairs], axis=1)[:, 0]), tree.radius[pairs].sum(axis=1)[:, None]
    return np.linalg.norm(np.maximum(offsets - radii, 0), axis=1), np.linalg.norm(offsets + radii, axis=1)


def _fits(tree: ClusterTree, pairs: np.ndarray, kernel: RadialKernel, order: int, tolerance: float) -> np.ndarray:
    """Whether k's Chebyshev series over each pair's distances falls as a power's does, or ends in harmless terms."""
    gap, reach = _distances(tree, pairs)
    _, chosen, kinds = np.unique(np.log(gap + 1j * reach).round(9), return_index=True, return_inverse=True)
    gap, reach, radius = gap[chosen], reach[chosen], tree.radius[pairs[chosen]].max(axis=1)
    middle, half, degree = (reach + gap) / 2, (reach - gap) / 2, math.ceil(1.5 * order)
    values = kernel(middle[:, None] + half[:, None] * np.cos(np.linspace(0, np.pi, 3 * degree + 1)))
    tail = abs(fft.dct(values, 1)[:, degree:]).max(axis=1) / (3 * degree)
    rate = (middle + np.sqrt(gap * reach)) / half
    usual = rate**-degree * np.ptp(values, axis=1) + 1e-14 * abs(values).max(axis=1)
    # What is missed is a ring of waves about as long as radius / order, to be held against the symbol there.
    missed = tail * radius**tree.dim * (middle / radius) ** ((tree.dim - 1) / 2)
    return ((tail <= usual) | (missed <= tolerance * kernel.profile.strength(radius / order)))[kinds]
