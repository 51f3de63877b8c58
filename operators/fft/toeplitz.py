"""Toeplitz matrices on a uniform interval, applied by FFT after embedding them in circulant ones."""

import numpy as np
from scipy import fft, special

from nonlocalx.operators.cells import Cells
from nonlocalx.operators.shell import Product, Sides

_MOST_DENSE = 320  # unknowns, up to which a plain product is quicker than the transforms
_TERMS = 48  # of the series for the entries, which converges as (2/k)^(2m) from k = 3 on


def _series(s: float) -> np.ndarray:
    """The b_m in a_k = Σ b_m k^(−1−2s−2m), for h = c = 1: Taylor's expansion of the fourth difference."""
    n = 4.0 + 2 * np.arange(_TERMS)
    steps = (n[:-1] - 3 + 2 * s) * (n[:-1] - 2 + 2 * s) / ((n[:-1] + 1) * (n[:-1] + 2))
    return -(2 ** (n + 1) - 8) / 24 * np.cumprod(np.append(1.0, steps))


def _factor(s: float, h: float) -> float:
    return s * 4**s * special.gamma(0.5 + s) / (np.sqrt(np.pi) * special.gamma(1 - s)) * h ** (1 - 2 * s)


def fractional_entries(s: float, h: float, count: int) -> np.ndarray:
    """The entries a_k, k = |i − j| < count, of the fractional Laplacian for P1 elements of size h.

    They are a fourth difference of |k|^(3−2s), which as it stands keeps no digit at k = 10⁴ or beside s = ½.
    """
    j = np.abs(np.arange(-2, 5, dtype=np.longdouble))
    order, logs = np.longdouble(s), np.log(np.maximum(j, 1))
    beta = 1 - 2 * order
    if beta:
        logs = np.expm1(beta * logs) / beta  # (j^β − 1) / β, which tends to the logarithm
    smooth = j**2 * logs  # the difference annihilates j²
    first = np.diff(smooth, 4) / (4 * order * (1 - order) * (3 - 2 * order))
    k = np.arange(3.0, max(count, 3))
    series = _series(s)
    close, far = np.polyval(series[::-1], k[:100] ** -2), np.polyval(series[5::-1], k[100:] ** -2)
    rest = np.concatenate([close, far]) * k ** (-1 - 2 * s)
    return _factor(s, h) * np.concatenate([first.astype(float), rest])[:count]


def _fractional_symbol(s: float, h: float, half: int) -> np.ndarray:
    """The eigenvalues of the circulant of size 2·half that holds the entries a_k, k < half."""
    a = np.append(fractional_entries(s, h, half), 0.0)
    if s <= 0.5:
        return fft.dct(a, 1)
    # The smallest are only half^(−2s) times a₀, and a plain transform would lose them in a₀'s rounding. So split
    # off the row sum, known from the series, and write the rest as a second difference of the twice summed tail.
    row_sum = -2 * _factor(s, h) * (_series(s) @ special.zeta(1 + 2 * s + 2 * np.arange(_TERMS), half))
    tail = np.append(np.cumsum(np.cumsum(a[:0:-1]))[::-1], 0.0)
    return row_sum - 4 * np.sin(np.pi / 2 * np.arange(half + 1) / half) ** 2 * fft.dct(tail, 1)


def fractional_product(cells: Cells, s: float) -> Product:
    inner = cells.dofs[1:, 0]
    half = fft.next_fast_len(max(len(inner), 4), real=True)
    symbol = _fractional_symbol(s, cells.volumes.mean(), half)

    def product(x: np.ndarray, transpose: bool) -> np.ndarray:
        y = np.zeros_like(x)
        y[inner] = fft.irfft(symbol * fft.rfft(x[inner], 2 * half))[: len(inner)]
        return y

    return product


def causal_product(cells: Cells, blocks: np.ndarray, periodic: bool, sides: Sides) -> Product:
    """`blocks[k]` couples the gradient on a cell to that on the k-th cell to its left."""
    if cells.size <= _MOST_DENSE:
        return _dense_product(cells, blocks, periodic, sides)
    if periodic:
        return _circulant_product(cells, blocks, sides)
    return _padded_product(cells, blocks, sides)


def _dense_product(cells: Cells, blocks: np.ndarray, periodic: bool, sides: Sides) -> Product:
    count, gradient = len(cells), cells.gradient()
    # A negative offset counts from the end: round the period, or into the zeros.
    offsets = np.subtract.outer(np.arange(count), np.arange(count))
    if not periodic:
        blocks = np.concatenate([blocks, 0 * blocks])
    whole = blocks[offsets]
    matrix = gradient.T @ whole.swapaxes(1, 2).reshape(gradient.shape[0], -1) @ gradient
    matrix = np.ascontiguousarray(_sided(matrix, sides))
    return lambda x, transpose: x @ matrix if transpose else matrix @ x


def _sided(symbol: np.ndarray, sides: Sides) -> np.ndarray:
    return sides[0] * symbol + sides[1] * symbol.conj().swapaxes(0, 1)


def _symbol_times(symbol: np.ndarray, spectrum: np.ndarray, transpose: bool) -> np.ndarray:
    """For each wave, along the last axis, the symbol's block or its adjoint times the spectrum."""
    if transpose:
        symbol = symbol.conj().swapaxes(0, 1)
    return (symbol * spectrum).sum(axis=1)


def _circulant_product(cells: Cells, blocks: np.ndarray, sides: Sides) -> Product:
    """Each cell has its unknowns but for that at its right end, and the symbol includes both gradients."""
    count, dofs = len(cells), np.delete(cells.dofs, 1, axis=1).T.copy()
    slopes = cells.slopes[0].mean(axis=0)
    gradient = np.tile(np.delete(slopes, 1, axis=1).astype(complex), (count // 2 + 1, 1, 1))
    gradient[..., 0] += slopes[:, 1] + np.outer(np.expm1(2j * np.pi * fft.rfftfreq(count)), slopes[:, 1])
    symbol = (gradient.conj().swapaxes(1, 2) @ fft.rfft(blocks, axis=0) @ gradient).transpose(1, 2, 0).copy()
    symbol, places = _sided(symbol, sides), np.argsort(dofs.ravel())

    def product(x: np.ndarray, transpose: bool) -> np.ndarray:
        image = _symbol_times(symbol, np.fft.rfft(x[dofs]), transpose)
        return np.fft.irfft(image, count).ravel()[places]

    return product


def _padded_product(cells: Cells, blocks: np.ndarray, sides: Sides) -> Product:
    count, gradient = len(cells), cells.gradient()
    tested = gradient.T.tocsr()
    length = 2 * fft.next_fast_len(count, real=True)
    symbol = _sided(fft.rfft(blocks.transpose(1, 2, 0), length), sides)

    def product(x: np.ndarray, transpose: bool) -> np.ndarray:
        spectrum = fft.rfft((gradient @ x).reshape(count, -1).T, length)
        image = _symbol_times(symbol, spectrum, transpose)
        return tested @ fft.irfft(image, length)[:, :count].T.ravel()

    return product
