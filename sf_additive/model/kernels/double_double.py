"""Arithmetic on unevaluated sums of two doubles, for alternating sums that cancel many digits.

A number is a pair (high, low). Each operation errs by at most `PAIR_ROUNDOFF`, relative to the
summed moduli of its operands for a sum, and to its result otherwise.
"""

import math
from fractions import Fraction

import numpy as np

from additive_core.jit import fma, kernel
from additive_core.results import UNIT_ROUNDOFF

PAIR_ROUNDOFF = 32 * UNIT_ROUNDOFF**2
# `exponentials` squares this often, and so magnifies the error of its series.
_SQUARINGS = 14
EXPONENTIAL_ROUNDOFF = 2 ** (_SQUARINGS + 3) * PAIR_ROUNDOFF

# The Taylor coefficients times 16!, which are whole numbers that a double holds exactly.
_SERIES = tuple(float(math.perm(16, k)) for k in range(17))
_SCALE = 1 / _SERIES[-1], float(1 / Fraction(_SERIES[-1]) - Fraction(1 / _SERIES[-1]))

Pair = tuple[float, float]


@kernel(tiered=True, forceinline=True)
def add(x: Pair, y: Pair) -> Pair:
    """x + y."""
    high = x[0] + y[0]
    share = high - x[0]
    low = (x[0] - (high - share)) + (y[0] - share) + (x[1] + y[1])
    return high + low, low - ((high + low) - high)


@kernel(tiered=True, forceinline=True)
def times(x: Pair, y: Pair) -> Pair:
    """x · y."""
    a, b, high = x[0], y[0], x[0] * y[0]
    if fma(1 + 1e-10, 1 - 1e-10, -1.0) != (1 + 1e-10) * (1 - 1e-10) - 1.0:
        low = fma(a, b, -high)
    else:  # The processor does not fuse, so Dekker's halves of 26 bits stand in.
        p, q = 134217729.0 * a - (134217729.0 * a - a), 134217729.0 * b - (134217729.0 * b - b)
        low = ((p * q - high) + p * (b - q) + (a - p) * q) + (a - p) * (b - q)
    low += a * y[1] + x[1] * b
    return high + low, low - ((high + low) - high)


@kernel(tiered=True, forceinline=True)
def reciprocal(x: Pair) -> Pair:
    """1/x, by one step of Newton's method."""
    guess = 1 / x[0]
    residual = add((1.0, 0.0), times(x, (-guess, 0.0)))[0]
    return add((guess, 0.0), (guess * residual, 0.0))


@kernel(tiered=True, forceinline=True)
def inverse_root(x: Pair) -> Pair:
    """1/√x, by one step of Newton's method."""
    guess = 1 / math.sqrt(x[0])
    residual = add((1.0, 0.0), times(x, times((guess, 0.0), (-guess, 0.0))))[0]
    return add((guess, 0.0), (0.5 * guess * residual, 0.0))


@kernel(tiered=True)
def exponentials(x: np.ndarray) -> np.ndarray:
    """eˣ for each column, within `EXPONENTIAL_ROUNDOFF` of itself for −600 ≤ x ≤ 1; e⁻⁶⁰⁰ below."""
    scale, out = 1 / (1 << _SQUARINGS), np.zeros_like(x)
    high, low = np.maximum(x[0], -600.0) * scale, np.where(x[0] > -600.0, x[1] * scale, 0.0)
    for coefficient in _SERIES:
        for i in range(high.size):
            product = times((out[0, i], out[1, i]), (high[i], low[i]))
            out[0, i], out[1, i] = add(product, (coefficient, 0.0))
    for step in range(_SQUARINGS + 1):
        for i in range(high.size):
            own = out[0, i], out[1, i]
            out[0, i], out[1, i] = times(own, own if step else _SCALE)
    return out
