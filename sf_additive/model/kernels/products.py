"""Products of very many complex factors, one for each point, without overflow or a branch.

A running product is a real array of shape (4, points) that stands for
(row 0 + i row 1) · exp(row 2 + i row 3). Kernels multiply into the first pair or add to the second.

`exp` and `sincos` are Taylor polynomials after range reduction, which the compiler vectorises where
it cannot vectorise libm's. The first has a relative error, and the second an absolute one, of at
most (8 + |x|) units of rounding.
"""

import math

import numpy as np

from additive_core.jit import fma, kernel

_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))
RESCALE_EVERY = 16
BIG = 2.0**332
LOG_BIG = 332 * math.log(2)


@kernel(tiered=True, forceinline=True)
def exp(x: float) -> float:
    """eˣ, with x clamped to the range of normal doubles."""
    x = min(max(x, -708.0), 709.0)
    power = np.rint(x * 1.4426950408889634)
    rest = fma(power, -0.6931471805599453, x)
    total = 0.0
    for coefficient in _EXP:
        total = fma(total, rest, coefficient)
    return total * np.int64((np.int64(power) + 1023) << 52).view(np.float64)


@kernel(tiered=True, forceinline=True)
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


def unit_product(points: int) -> np.ndarray:
    """A running product of 1."""
    product = np.zeros((4, points))
    product[0] = 1.0
    return product


@kernel(tiered=True, forceinline=True)
def multiply(product: np.ndarray, i: int, re: float, im: float) -> None:
    """Multiply the product at point `i` by re + i·im."""
    a, b = product[0, i], product[1, i]
    product[0, i] = fma(a, re, -b * im)
    product[1, i] = fma(a, im, b * re)


@kernel(tiered=True, forceinline=True)
def rescaling(size: float) -> tuple[float, float]:
    """A power of two that brings `size` back into range, and the logarithm that it takes out."""
    factor = 1 / BIG if size > BIG else (BIG if size < 1 / BIG else 1.0)
    return factor, LOG_BIG if size > BIG else (-LOG_BIG if size < 1 / BIG else 0.0)


@kernel(tiered=True)
def rescale(product: np.ndarray) -> None:
    """Move size from rows 0 and 1 into row 2. Call it at least once in `RESCALE_EVERY` factors."""
    for i in range(product.shape[1]):
        factor, taken = rescaling(abs(product[0, i]) + abs(product[1, i]))
        product[0, i] *= factor
        product[1, i] *= factor
        product[2, i] += taken


@kernel()
def multiply_all(product: np.ndarray, values: np.ndarray) -> None:
    """Multiply by one complex value for each point."""
    for i in range(values.size):
        multiply(product, i, values[i].real, values[i].imag)
    rescale(product)


@kernel(tiered=True)
def evaluate(product: np.ndarray, log_factor: complex) -> np.ndarray:
    """The product times exp(`log_factor`), as complex numbers."""
    out = np.empty(product.shape[1], np.complex128)
    for i in range(out.size):
        root = exp(0.5 * (product[2, i] + log_factor.real))
        sine, cosine = sincos(product[3, i] + log_factor.imag)
        a, b = product[0, i] * root * root, product[1, i] * root * root
        out[i] = complex(a * cosine - b * sine, a * sine + b * cosine)
    return out


def as_points(values: np.ndarray) -> np.ndarray:
    """Complex numbers of shape (modes, points) as a batch of points."""
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), values.shape[1])


def real_form(a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
    """The real matrix of z ↦ a z + b z̄."""
    plus, minus = (a, a) if b is None else (a + b, a - b)
    out = np.empty((2 * a.shape[0], 2 * a.shape[1]))
    out[::2, ::2], out[::2, 1::2] = plus.real, -minus.imag
    out[1::2, ::2], out[1::2, 1::2] = plus.imag, minus.real
    return out


def complex_form(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `real_form`."""
    plus = matrix[::2, ::2] + 1j * matrix[1::2, ::2]
    minus = matrix[1::2, 1::2] - 1j * matrix[::2, 1::2]
    return (plus + minus) / 2, (plus - minus) / 2


def quadrature_rows(modes: np.ndarray | list[int] | tuple[int, ...]) -> np.ndarray:
    """The indices of x and p of these modes in a real vector."""
    return np.asarray((2 * np.asarray(modes, dtype=np.intp)[:, None] + np.array([0, 1])).ravel())
