"""Taylor coefficients of a Gaussian function, which are loop hafnians, with a running error.

A *form* is a complex symmetric Q for exp(xᵀQx/2), in which the last variable is set to 1.
"""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, fma, kernel, tiered


def tables_of(
    forms: np.ndarray, slack: np.ndarray | float, sizes: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """For each form a flat row of the coefficients of xⁿ/√n!, for n < `sizes`, and their errors.

    `slack` bounds the errors of the forms.
    """
    rounding, constants = 4 * (len(sizes) + 5) * UNIT_ROUNDOFF, forms[:, -1, -1:] / 2
    doubts = slack + rounding * np.abs(forms)
    values, errors = (np.empty((len(forms), math.prod(sizes)), kind) for kind in (complex, float))
    # A start that would underflow is held up, and the difference is applied at the end.
    held = np.minimum(constants.real + 600, 0.0)
    values[:, :1] = np.exp(constants - held)
    errors[:, 0] = np.abs(values[:, 0]) * np.expm1(doubts[:, -1, -1] / 2 + rounding)
    axes = np.array([[*sizes, 1], strides_of(sizes)])
    _fill(forms, doubts, np.abs(forms) + doubts, axes, values, errors)
    if held.any():
        factor = np.exp(held / 2)
        return values * factor * factor, errors * factor * factor
    return values, errors


def strides_of(sizes: Sequence[int]) -> np.ndarray:
    """The step of each variable in a flat table. The constant comes last, and has none."""
    return np.array([*(math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))), 0])


@tiered
@kernel()
def _fill(
    forms: np.ndarray,
    doubts: np.ndarray,
    moduli: np.ndarray,
    axes: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Each coefficient from those below it, by the derivative along its last variable k."""
    sizes, strides, last = axes[0], axes[1], axes.shape[1] - 1
    for row in range(len(forms)):
        form, table, bounds = forms[row], values[row], errors[row]
        powers, roots = np.zeros(last, np.int64), np.zeros(last + 1)
        roots[last] = 1.0
        for i in range(1, table.size):
            k = last - 1
            while powers[k] + 1 == sizes[k]:
                powers[k], roots[k], k = 0, 0.0, k - 1
            total, bound = 0j, 0.0
            for j in range(-1, k + 1):  # The constant comes last, and later powers are 0.
                if roots[j]:
                    below, root = i - strides[k] - strides[j], roots[j]
                    re, im = table[below].real * root, table[below].imag * root
                    total += form[k, j] * complex(re, im)
                    bound += moduli[row, k, j] * root * bounds[below]
                    bound += doubts[row, k, j] * (abs(re) + abs(im))
            powers[k] += 1
            roots[k] = math.sqrt(powers[k])
            scale = 1 / roots[k]
            table[i], bounds[i] = complex(total.real * scale, total.imag * scale), bound * scale


@tiered
@kernel()
def eliminate(halves: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row D of `halves`, the matrix C − Bᵀ(1/D + Σ)⁻¹B.

    `matrix` holds the upper triangle of [[Σ, B], [Bᵀ, C]]. It also gives the pivots of 1 + DΣ, and
    the summed moduli of what the elimination takes from each diagonal entry of the matrix.
    """
    (points, rows), size = halves.shape, len(matrix)
    corners = np.empty((points, size - rows, size - rows), np.complex128)
    pivots, taken = np.empty_like(halves), np.zeros((points, size))
    re, im = np.empty((size, size)), np.empty((size, size))
    for point in range(points):
        for i in range(size):
            for j in range(size):
                re[i, j], im[i, j] = matrix[i, j].real, matrix[i, j].imag
        for k in range(rows):
            pivot = 1 + halves[point, k] * complex(re[k, k], im[k, k])
            scale = 1 / abs(pivot)
            gain = halves[point, k] * scale * (pivot.conjugate() * scale)
            pivots[point, k], modulus = pivot, abs(gain)
            for i in range(k + 1, size):
                ratio = complex(re[k, i], im[k, i]) * gain
                if ratio != 0:
                    taken[point, i] += (re[k, i] * re[k, i] + im[k, i] * im[k, i]) * modulus
                    for j in range(np.uint64(i), np.uint64(size)):  # Unsigned, so it vectorises.
                        x, y = re[k, j], im[k, j]
                        re[i, j] = fma(ratio.imag, y, fma(-ratio.real, x, re[i, j]))
                        im[i, j] = fma(-ratio.imag, x, fma(-ratio.real, y, im[i, j]))
        for i in range(size - rows):
            for j in range(i + 1):
                entry = complex(re[rows + j, rows + i], im[rows + j, rows + i])
                corners[point, i, j] = corners[point, j, i] = entry
    return corners, pivots, taken
