"""Taylor coefficients of a Gaussian function, which are loop hafnians, with a running error.

A *form* is a complex symmetric Q for exp(xᵀQx/2), in which the last variable is set to 1.
"""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, fma, kernel, tiered


def table_of(form: np.ndarray, sizes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of xⁿ/√n! of a form, for n < `sizes`, and bounds on their rounding."""
    values, errors, one = np.zeros(sizes, complex), np.zeros(sizes), np.ones(1, complex)
    arrays = np.array(sizes, np.int64), one[None], 0 * one, one
    expand(form + 0j, np.zeros(form.shape), *arrays, values.reshape(-1), errors.reshape(-1))
    return values, errors


@tiered
@kernel()
def _root(z: complex) -> complex:
    """A square root, of either sign."""
    larger = math.sqrt(0.5 * (abs(z) + abs(z.real)))
    smaller = 0.5 * z.imag / larger if larger else 0.0
    return complex(larger, smaller) if z.real >= 0 else complex(smaller, larger)


@tiered
@kernel()
def eliminate(
    phi: np.ndarray, sigma: np.ndarray, border: np.ndarray, form: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The form after the Gaussian average of :exp((Φ − 1)a†a):, which is `form` − BᵀD S⁻¹ D B.

    Here D² = (1 − Φ)/2 for each row of the normal covariance Σ, and S = 1 + DΣD. For |Φ| ≤ 1 no
    pivot of S leaves the principal branch of the root, so √det S needs no tracking. Also gives the
    growth of the elimination, and the smallest real part of a pivot.
    """
    n, m = border.shape
    d = np.empty(n, np.complex128)
    for i in range(n):
        d[i] = _root((1 - phi[i]) * 0.5)
    re, im = np.empty((n, n)), np.empty((n, n))
    side, out = np.empty((n, m), np.complex128), form.copy()
    growth = np.zeros(n)
    for i in range(n):
        for j in range(i, n):
            entry = d[i] * d[j] * sigma[i, j]
            re[i, j], im[i, j] = entry.real, entry.imag
        re[i, i] += 1.0
        for a in range(m):
            side[i, a] = d[i] * border[i, a]
    lowest, largest = 1.0, 1.0
    for k in range(n):
        pivot = complex(re[k, k], im[k, k])
        size = abs(pivot)
        inverse = complex(pivot.real / size / size, -pivot.imag / size / size)
        lowest, largest = min(lowest, pivot.real), max(largest, growth[k] + size)
        out[m - 1, m - 1] -= complex(math.log(size), math.atan2(pivot.imag, pivot.real))
        end = n
        while end > k + 1 and re[k, end - 1] == 0 and im[k, end - 1] == 0:
            end -= 1
        for i in range(k + 1, end):
            ratio = complex(re[k, i], im[k, i]) * inverse
            if ratio != 0:
                square = ratio.real * ratio.real + ratio.imag * ratio.imag
                growth[i] += square * (abs(pivot.real) + abs(pivot.imag))
                top_re, top_im, row_re, row_im = (
                    re[k, i:end],
                    im[k, i:end],
                    re[i, i:end],
                    im[i, i:end],
                )
                for j in range(end - i):
                    x, y = top_re[j], top_im[j]
                    row_re[j] = fma(ratio.imag, y, fma(-ratio.real, x, row_re[j]))
                    row_im[j] = fma(-ratio.imag, x, fma(-ratio.real, y, row_im[j]))
                for a in range(m):
                    side[i, a] -= ratio * side[k, a]
        for a in range(m):
            for b in range(m):
                out[a, b] -= side[k, a] * inverse * side[k, b]
    return out, largest, lowest


@tiered
@kernel()
def expand(
    form: np.ndarray,
    slack: np.ndarray,
    sizes: np.ndarray,
    points: np.ndarray,
    log_weights: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Add the coefficients of xⁿ/√n!, for n < `sizes`, to `values`, and their bounds to `errors`.

    The trailing axes are contracted with `weights`. The variables after those of `sizes` take
    each row of `points`, with its entry of `log_weights`. `slack` bounds the errors of `form`.
    """
    axes, count = sizes.size, values.size * weights.size
    strides = np.ones(axes, np.int64)
    for k in range(axes - 2, -1, -1):
        strides[k] = strides[k + 1] * sizes[k + 1]
    roots = np.sqrt(np.arange(1.0 + (sizes.max() if axes else 0)))
    table, bounds, moduli = np.empty(count, np.complex128), np.empty(count), np.empty(count)
    rounding = 4 * (axes + points.shape[1] + 4) * UNIT_ROUNDOFF
    doubt, reach = np.empty(form.shape), np.empty(form.shape)
    for a in range(form.shape[0]):
        for b in range(form.shape[1]):
            doubt[a, b] = slack[a, b] + rounding * abs(form[a, b])
            reach[a, b] = abs(form[a, b]) + doubt[a, b]
    linear, linear_doubt = np.empty(axes, np.complex128), np.empty(axes)
    linear_reach = np.empty(axes)
    index = np.zeros(axes, np.int64)
    for branch in range(points.shape[0]):
        point = points[branch]
        constant, constant_doubt = log_weights[branch], rounding * (1 + abs(log_weights[branch]))
        for a in range(form.shape[0]):
            total, total_doubt = 0j, 0.0
            for b in range(point.size):
                total += form[a, axes + b] * point[b]
                total_doubt += doubt[a, axes + b] * abs(point[b])
            if a < axes:
                linear[a], linear_doubt[a] = total, total_doubt
                linear_reach[a] = abs(total) + total_doubt
            else:
                constant += 0.5 * total * point[a - axes]
                constant_doubt += 0.5 * total_doubt * abs(point[a - axes])
        # A start that would underflow is held up, and the difference is applied at the end.
        held = min(constant.real + 600.0, 0.0)
        start = math.exp(constant.real - held)
        table[0] = complex(start * math.cos(constant.imag), start * math.sin(constant.imag))
        moduli[0] = abs(table[0])
        bounds[0] = moduli[0] * math.expm1(constant_doubt)
        index[:] = 0
        for i in range(1, count):
            k = axes - 1
            while index[k] + 1 == sizes[k]:
                index[k] = 0
                k -= 1
            before = i - strides[k]
            total = linear[k] * table[before]
            bound = linear_reach[k] * bounds[before] + linear_doubt[k] * moduli[before]
            for j in range(k + 1):
                if index[j]:
                    other, root = before - strides[j], roots[index[j]]
                    total += form[k, j] * complex(
                        table[other].real * root, table[other].imag * root
                    )
                    bound += root * (reach[k, j] * bounds[other] + doubt[k, j] * moduli[other])
            index[k] += 1
            scale = 1 / roots[index[k]]
            table[i] = complex(total.real * scale, total.imag * scale)
            moduli[i], bounds[i] = abs(table[i].real) + abs(table[i].imag), bound * scale
        factor = math.exp(0.5 * held)
        summing = (4 + np.count_nonzero(weights) + points.shape[0]) * UNIT_ROUNDOFF
        for row in range(values.size):
            total, bound = 0j, 0.0
            for j in range(weights.size):
                if weights[j] != 0:
                    i = row * weights.size + j
                    total += weights[j] * table[i]
                    bound += (abs(weights[j].real) + abs(weights[j].imag)) * (
                        bounds[i] + summing * moduli[i]
                    )
            values[row] += total * factor * factor
            errors[row] += bound * factor * factor
