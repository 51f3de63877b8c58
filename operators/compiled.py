"""What the compiled loops share: the decorator, Gauss rules, and a power function that vectorises."""

import hashlib
import math
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic, register_jitable

from nonlocalx.core.cache import cache_folder
from nonlocalx.core.errors import log


class _FirstCompilation(event.Listener):
    """Explains the wait to someone at a terminal."""

    is_explained = False

    def on_start(self, started: Any) -> None:
        is_ours = str(started.data["dispatcher"].py_func.__module__).startswith("nonlocalx.")
        if is_ours and not self.is_explained and sys.stderr and sys.stderr.isatty():
            self.is_explained = True
            log.warning("compiling numerical loops for this kind of problem; this takes up to half a minute, once")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


@cache
def _sources_digest() -> bytes:
    """Of all the operators' files, any of which may lend a loop its code or its constants."""
    paths = sorted(Path(__file__).parent.rglob("[!.]*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).digest()


def compiled[F: Callable[..., Any]](function: F) -> F:
    """Compile with numba on first use, and keep the result beside the source or else in the user's cache."""
    jit = numba.njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz", "arcp", "nnan", "ninf"})
    try:
        loop = jit(function)
    except RuntimeError:  # numba found no folder that it may write to
        numba.config.CACHE_DIR = str(cache_folder("numba"))
        loop = jit(function)
    if not numba.config.DISABLE_JIT:  # numba watches only the function's own file, with no public way to add more
        index = loop._cache._cache_file
        index._source_stamp = (index._source_stamp, _sources_digest())
    return loop


def inlined[F: Callable[..., Any]](function: F) -> F:
    """For a small part of a compiled loop, which a call would slow down or keep from vectorising."""
    return register_jitable(forceinline=True, error_model="numpy", fastmath=True, _nrt=False)(function)


SINGLE = 2.0**-24
"""The relative error of rounding to single precision."""

LANES = 8
"""Loops are quickest if their lengths are multiples of this."""

MOST_POINTS = 16
# Row n holds the n-point Gauss rule on (0, 1).
NODES, WEIGHTS = np.zeros((2, MOST_POINTS + 1, MOST_POINTS))
for _n in range(1, MOST_POINTS + 1):
    _x, _w = np.polynomial.legendre.leggauss(_n)
    NODES[_n, :_n], WEIGHTS[_n, :_n] = (_x + 1) / 2, _w / 2


def _bit_cast(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        return target(source), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return intrinsic(typed)


def _economised(
    function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float
) -> tuple[float, ...]:
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    return tuple(map(float, series.convert(kind=np.polynomial.Polynomial).coef))


def _log2_series(q: np.ndarray) -> np.ndarray:
    return 2 / math.log(2) * np.arctanh(np.sqrt(q)) / np.sqrt(q)


def _expm1_series(f: np.ndarray) -> np.ndarray:
    return np.expm1(math.log(2) * f) / f


as_bits, as_float = _bit_cast(numba.float64, numba.uint64), _bit_cast(numba.uint64, numba.float64)
_LOG2 = _economised(_log2_series, 6, 0, 0.0295)
_EXP2 = _economised(np.exp2, 10, -0.5, 0.5)
_ONE, _ROOT_HALF = np.array([1.0, 0.5**0.5]).view(np.uint64)
_MANTISSA, _52 = np.uint64(2**52 - 1), np.uint64(52)


@compiled
def raise_to(values: np.ndarray, count: int, power: float) -> None:
    """Raise the first `count` values to a power in [0, 1], to 14 digits, several times as fast as the C library."""
    a, b = _LOG2, _EXP2
    for i in range(count):
        bits = as_bits(values[i]) + (_ONE - _ROOT_HALF)  # values[i] = 2^e m, with m between √½ and √2
        e = np.float64(np.int32(bits >> _52)) - 1023
        m = as_float((bits & _MANTISSA) + _ROOT_HALF)
        z = (m - 1) / (m + 1)
        q = z * z
        r = q * q
        log = z * ((a[0] + q * a[1]) + r * ((a[2] + q * a[3]) + r * ((a[4] + q * a[5]) + r * a[6])))
        values[i] = power * (e + log)
    for i in range(count):  # two short loops keep the processor's pipelines fuller than one long one
        whole = np.rint(values[i])
        f = values[i] - whole
        g = f * f
        even = b[0] + g * (b[2] + g * (b[4] + g * (b[6] + g * (b[8] + g * b[10]))))
        odd = b[1] + g * (b[3] + g * (b[5] + g * (b[7] + g * b[9])))
        values[i] = (even + f * odd) * as_float(as_bits(whole + (2.0**52 + 1023)) << _52)


_EXPM1 = _economised(_expm1_series, 9, -0.5, 0.5)


@compiled
def raise_and_lower(values: np.ndarray, count: int, power: float, offset: float) -> None:
    """As `raise_to`, less `offset`. With the offset 1, no digits are lost however small the power is."""
    a, b = _LOG2, _EXPM1
    for i in range(count):
        bits = as_bits(values[i]) + (_ONE - _ROOT_HALF)
        m = as_float((bits & _MANTISSA) + _ROOT_HALF)
        z = (m - 1) / (m + 1)
        q = z * z
        r = q * q
        log = z * ((a[0] + q * a[1]) + r * ((a[2] + q * a[3]) + r * ((a[4] + q * a[5]) + r * a[6])))
        values[i] = power * (np.float64(np.int32(bits >> _52)) - 1023 + log)
    for i in range(count):
        whole = np.rint(values[i])
        f = values[i] - whole
        g = f * f
        even = b[0] + g * (b[2] + g * (b[4] + g * (b[6] + g * b[8])))
        odd = b[1] + g * (b[3] + g * (b[5] + g * (b[7] + g * b[9])))
        scale = as_float(as_bits(whole + (2.0**52 + 1023)) << _52)
        values[i] = scale * f * (even + f * odd) + (1 - offset if whole == 0 else scale - offset)


_single_bits, _as_single = _bit_cast(numba.float32, numba.int32), _bit_cast(numba.int32, numba.float32)
_SINGLE_LOG2 = tuple(map(np.float32, _economised(_log2_series, 2, 0, 0.0295)))
_SINGLE_EXPM1 = tuple(map(np.float32, _economised(_expm1_series, 5, -0.5, 0.5)))
_SINGLE_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)


@compiled
def raise_singles(values: np.ndarray, count: int, power: float, offset: float) -> None:
    """As `raise_and_lower` in single precision, which is three times as fast. The values should be about 1."""
    a, b, one, exponent, lowered = _SINGLE_LOG2, _SINGLE_EXPM1, np.float32(1), np.float32(power), np.float32(offset)
    for i in range(count):
        bits = np.int32(_single_bits(values[i]) - _SINGLE_ROOT_HALF)
        m = _as_single(np.int32((bits & (2**23 - 1)) + _SINGLE_ROOT_HALF))
        z = (m - one) / (m + one)
        q = z * z
        values[i] = exponent * (np.float32(np.int32(bits >> 23)) + z * (a[0] + q * (a[1] + q * a[2])))
    for i in range(count):
        whole = np.rint(values[i])
        f = values[i] - whole
        g = f * f
        scale = _as_single(np.int32(_single_bits(whole + np.float32(2**23 + 127)) << 23))
        series = b[0] + g * (b[2] + g * b[4]) + f * (b[1] + g * (b[3] + g * b[5]))
        values[i] = scale * f * series + (one - lowered if whole == 0 else scale - lowered)
