"""Gurvits' estimator for 1 + T†(Φ − 1)T, where T has one or two rows.

With random signs s, a sample is ∏ (1 + sⱼwⱼ) for w = T†(Φ − 1)Ts. A block of samples holds only the
light on those modes, so it stays in the first-level cache for any number of photons.
"""

import numpy as np

from additive_core.jit import lean_kernel, subroutine
from sf_additive.model.kernels.products import RESCALE_EVERY, rescaling, unit_product

# From three modes on, two matrix products are as quick.
MOST_MODES = 2
_BLOCK = 256


def products(bits: np.ndarray, transfer: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The running product for each column of `bits` and `phi`. A set bit is a sign of −1."""
    modes, photons = transfer.shape
    # Photons come in pairs. The padding neither sends light nor gets any back.
    padded = np.zeros((photons + photons % 2, MOST_MODES), complex)
    padded[:photons, :modes] = transfer.T
    product = unit_product(bits.shape[1])
    _multiply(bits, padded.view(float), phi, np.empty((2 * MOST_MODES, _BLOCK)), product)
    return product


@lean_kernel
def _multiply(
    bits: np.ndarray, columns: np.ndarray, phi: np.ndarray, light: np.ndarray, product: np.ndarray
) -> None:
    for start in range(0, bits.shape[1], _BLOCK):
        stop = min(start + _BLOCK, bits.shape[1])
        for row in range(len(light)):
            for i in range(stop - start):
                light[row, i] = 0.0
        for j in range(0, len(columns), 2):
            _send(bits[j // 64, start:stop], j, columns, light)
        for mode in range(len(phi)):
            re, im, factors = light[2 * mode], light[2 * mode + 1], phi[mode, start:stop]
            for i in range(factors.size):
                a, b, c, s = re[i], im[i], factors[i].real - 1.0, factors[i].imag
                re[i], im[i] = a * c - b * s, a * s + b * c
        real, imag, logs = product[0, start:stop], product[1, start:stop], product[2, start:stop]
        for j in range(len(columns)):
            _return(bits[j // 64, start:stop], j, columns, light, real, imag)
            if (j + 1) % RESCALE_EVERY == 0:
                for i in range(real.size):
                    factor, taken = rescaling(abs(real[i]) + abs(imag[i]))
                    real[i], imag[i] = real[i] * factor, imag[i] * factor
                    logs[i] += taken


@subroutine
def _send(words: np.ndarray, j: int, columns: np.ndarray, light: np.ndarray) -> None:
    """Add the light of the photons j and j + 1."""
    first, second = np.uint64(1) << np.uint64(j % 64), np.uint64(2) << np.uint64(j % 64)
    for k in range(0, len(light), 2):
        re, im = light[k], light[k + 1]
        a, b, c, d = columns[j, k], columns[j, k + 1], columns[j + 1, k], columns[j + 1, k + 1]
        for i in range(words.size):
            s, t = -1.0 if words[i] & first else 1.0, -1.0 if words[i] & second else 1.0
            re[i], im[i] = re[i] + a * s + c * t, im[i] + b * s + d * t


@subroutine
def _return(
    words: np.ndarray,
    j: int,
    columns: np.ndarray,
    light: np.ndarray,
    real: np.ndarray,
    imag: np.ndarray,
) -> None:
    """Multiply by the factor of photon j."""
    mask, w, x, y, z = np.uint64(1) << np.uint64(j % 64), light[0], light[1], light[2], light[3]
    a, b, c, d = columns[j, 0], columns[j, 1], columns[j, 2], columns[j, 3]
    for i in range(words.size):
        sign = -1.0 if words[i] & mask else 1.0
        u = 1.0 + sign * (a * w[i] + b * x[i] + c * y[i] + d * z[i])
        v = sign * (a * x[i] - b * w[i] + c * z[i] - d * y[i])
        real[i], imag[i] = real[i] * u - imag[i] * v, real[i] * v + imag[i] * u
