"""The regional fractional Laplacian on a uniform interval (a, b).

It is ∬ u'(x) v'(y) times the integral of γ between the points to the left of both x and y, and those to their right:

    k(|x − y|) − k(max(x, y) − a) − k(b − min(x, y)) + k(b − a).

The first term is a Toeplitz matrix, and the next two are running sums.
"""

import numpy as np
from scipy import fft

from nonlocalx.operators.cells import Cells
from nonlocalx.operators.compiled import NODES, WEIGHTS
from nonlocalx.operators.quadrature.power_kernel import PowerKernel
from nonlocalx.operators.shell import Product

_POINTS = 10  # of Gauss's rule, which then has all digits on the second cell


def regional_product(cells: Cells, kernel: PowerKernel) -> Product:
    count, nodes, h = len(cells), np.append(cells.dofs[:, 0], cells.dofs[-1, 1]), cells.volumes.mean()
    means, rising = _means(kernel, h, count)
    half, is_free, across = fft.next_fast_len(count, real=True), ~cells.fixed[nodes], kernel(np.array(h * count))
    symbol = fft.dct(means - rising / 2 + np.append(means[0] - rising[0] / 2, rising[:-1] / 2), 1, half + 1)

    def from_end(steps: np.ndarray) -> np.ndarray:
        before, weighted = np.cumsum(steps) - steps, np.cumsum(means * steps)
        return means * before + rising * steps + (weighted[-1] - weighted)

    def product(x: np.ndarray, transpose: bool) -> np.ndarray:
        steps, y = np.diff(x[nodes] * is_free), np.empty_like(x)
        fluxes = fft.irfft(symbol * fft.rfft(steps, 2 * half))[:count] + across * steps.sum()
        y[nodes] = -np.diff(fluxes - from_end(steps) - from_end(steps[::-1])[::-1], prepend=0, append=0)
        return y

    return product


def _means(kernel: PowerKernel, h: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of k(x − a) over each cell, evenly and with a weight that rises from 0 to 2."""
    t, weights = NODES[_POINTS, :_POINTS], WEIGHTS[_POINTS, :_POINTS]
    values = kernel(h * (np.arange(count)[:, None] + t))
    means, rising = values @ weights, values @ (2 * t * weights)
    last, offset = kernel(np.array(h)), kernel.factor * kernel.logarithmic
    means[0], rising[0] = (last - offset) / (kernel.beta + 1), (2 * last - offset) / (kernel.beta + 2)
    return means, rising
