"""Branch-free exp and sincos, which the compiler vectorises where it cannot vectorise libm's.

Both are Taylor polynomials after range reduction. `exp` has a relative error, and `sincos` an
absolute one, of at most (8 + |x|) units of rounding.
"""

import math

import numpy as np

from additive_core.jit import fma, kernel, tiered

_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))


@tiered
@kernel(forceinline=True)
def exp(x: float) -> float:
    """eˣ, with x clamped to the range of normal doubles."""
    x = min(max(x, -708.0), 709.0)
    power = np.rint(x * 1.4426950408889634)
    rest = fma(power, -0.6931471805599453, x)
    total = 0.0
    for coefficient in _EXP:
        total = fma(total, rest, coefficient)
    return total * np.int64((np.int64(power) + 1023) << 52).view(np.float64)


@tiered
@kernel(forceinline=True)
def sincos(x: float) -> tuple[float, float]:
    """sin x and cos x, through the half angle."""
    turns = x * (0.5 / math.pi)
    half = fma(x, 0.5 / math.pi, -np.rint(turns)) * math.pi
    square = half * half
    sine = cosine = 0.0
    for k in range(11):
        sine = fma(sine, square, _SIN[k])
        cosine = fma(cosine, square, _COS[k])
    sine *= half
    return 2.0 * sine * cosine, (cosine - sine) * (cosine + sine)


@kernel()
def phasors(angles: np.ndarray) -> np.ndarray:
    """exp(i·angles) for a flat array."""
    out = np.empty(angles.size, np.complex128)
    for i in range(angles.size):
        sine, cosine = sincos(angles[i])
        out[i] = complex(cosine, sine)
    return out
