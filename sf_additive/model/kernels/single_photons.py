"""∏ (1 − |βⱼ|²), the part of χ that single photons give, fused with the map to their βⱼ.

Points are taken in blocks that stay in the first-level cache. The caller hands over every array,
which halves the time to compile.
"""

import numpy as np

from additive_core.jit import fma, lean_kernel, tiered
from sf_additive.model.kernels.products import RESCALE_EVERY, rescaling

BLOCK = 512


@tiered
@lean_kernel
def multiply_mapped(
    matrix: np.ndarray, beta: np.ndarray, space: np.ndarray, product: np.ndarray
) -> None:
    """The βⱼ are `matrix` @ `beta`. `space` holds zeros, in three rows of up to a `BLOCK`."""
    re, im, ones, last = space[0], space[1], space[2], len(beta) - 2
    for start in range(0, beta.shape[1], BLOCK):
        stop = start + BLOCK
        real, imag, logs = product[0, start:stop], product[1, start:stop], product[2, start:stop]
        for i in range(real.size):
            ones[i] = 1.0
        for row in range(0, len(matrix), 2):
            for k in range(0, len(beta), 2):
                x, y = beta[k, start:stop], beta[k + 1, start:stop]
                a, b = matrix[row, k], matrix[row, k + 1]
                c, d = matrix[row + 1, k], matrix[row + 1, k + 1]
                if k < last:
                    for i in range(x.size):
                        re[i] = fma(a, x[i], fma(b, y[i], re[i] if k else 0.0))
                        im[i] = fma(c, x[i], fma(d, y[i], im[i] if k else 0.0))
                else:
                    for i in range(x.size):
                        u, v = fma(a, x[i], fma(b, y[i], re[i])), fma(c, x[i], fma(d, y[i], im[i]))
                        ones[i] *= fma(-v, v, fma(-u, u, 1.0))
            if (row + 2) % (2 * RESCALE_EVERY) == 0 or row + 2 == len(matrix):
                for i in range(real.size):
                    u, v = real[i] * ones[i], imag[i] * ones[i]
                    factor, taken = rescaling(abs(u) + abs(v))
                    real[i], imag[i], ones[i] = u * factor, v * factor, 1.0
                    logs[i] += taken


@tiered
@lean_kernel
def multiply_shifted(
    shifts: np.ndarray, gains: np.ndarray, x: np.ndarray, y: np.ndarray, out: np.ndarray
) -> None:
    """Multiply out[k, i], where βⱼ = shifts[k, j] + gains[j]·(x[i] + i·y[i]). It does not rescale.

    `shifts` holds real and imaginary parts in turn, and the photons come in pairs.
    """
    for k in range(len(out)):
        for j in range(0, gains.size, 2):
            g, a, b = gains[j], shifts[k, 2 * j], shifts[k, 2 * j + 1]
            h, c, d = gains[j + 1], shifts[k, 2 * j + 2], shifts[k, 2 * j + 3]
            for i in range(x.size):
                s, t, u, v = fma(g, x[i], a), fma(g, y[i], b), fma(h, x[i], c), fma(h, y[i], d)
                out[k, i] *= fma(-t, t, fma(-s, s, 1.0)) * fma(-v, v, fma(-u, u, 1.0))
