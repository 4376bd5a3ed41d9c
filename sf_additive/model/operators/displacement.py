"""The displacement operator in the Fock basis.

With β = √x e^{iθ}: ⟨n+k|D(β)|n⟩ = e^{ikθ} φₙᵏ(x) and ⟨n|D(β)|n+k⟩ = (−e^{−iθ})ᵏ φₙᵏ(x), where
φₙᵏ(x) = √(n!/(n+k)!) x^{k/2} e^{−x/2} Lₙᵏ(x) lies in [−1, 1]. The recurrence runs upwards in n,
which is its stable direction, and never forms a factorial or an alternating sum.
"""

import functools
import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.kernels.products import RESCALE_EVERY, exp, rescale

_BLOCK = 128


def recurrence_rounding(steps: int) -> float:
    """The rounding error after `steps` steps: each step's grows at most linearly afterwards."""
    return 2 * (steps + 4) ** 2 * UNIT_ROUNDOFF


@kernel(tiered=True)
def laguerre_functions(x: np.ndarray, k: int, size: int) -> np.ndarray:
    """φₙᵏ(x) for n < `size`, of shape (size, points)."""
    out, scale, carried = np.empty((size, x.size)), np.empty(x.size), np.zeros((3, x.size))
    now, before, log_scale = carried[0], carried[1], carried[2]
    for i in range(x.size):
        now[i], log_scale[i] = 1.0, -0.5 * x[i]
    if k:
        norm = math.lgamma(k + 1.0)
        for i in range(x.size):
            log_scale[i] += 0.5 * (k * math.log(max(x[i], 1e-300)) - norm)
    for n in range(size):
        if n % RESCALE_EVERY == 0:
            rescale(carried)
            for i in range(x.size):
                scale[i] = exp(log_scale[i]) if log_scale[i] > -700 else 0.0
        back = math.sqrt(n * (n + k))
        forth = 1 / math.sqrt((n + 1.0) * (n + 1 + k))
        for i in range(x.size):
            out[n, i] = now[i] * scale[i]
            before[i], now[i] = now[i], ((2 * n + 1 + k - x[i]) * now[i] - back * before[i]) * forth
    return out


@kernel()
def matrix_characteristics(matrices: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Tr[m · D(β)] for each matrix m and a flat array of β."""
    size, out = matrices.shape[1], np.zeros((len(matrices), beta.size), np.complex128)
    used, sums = np.zeros((size, len(matrices)), np.bool_), np.empty((4, _BLOCK))
    for row, m, n in np.ndindex(matrices.shape):
        used[abs(m - n), row] |= matrices[row, m, n] != 0
    for start in range(0, beta.size, _BLOCK):
        block = beta[start : start + _BLOCK]
        x, turn = block.real**2 + block.imag**2, np.ones_like(block)
        step = block * (1 / np.sqrt(np.maximum(x, 1e-300)))
        for k in range(size):
            functions = laguerre_functions(x, k, size - k) if used[k].any() else sums
            for row in np.flatnonzero(used[k]):
                sums[:], own, sign = 0.0, out[row, start:], 1 - 2 * (k % 2) if k else 0
                for n in range(size - k):
                    up, down = matrices[row, n, n + k], matrices[row, n + k, n] * sign
                    for i in range(block.size):  # Real parts apart, so that it vectorises.
                        sums[0, i] += up.real * functions[n, i]
                        sums[1, i] += up.imag * functions[n, i]
                        sums[2, i] += down.real * functions[n, i]
                        sums[3, i] += down.imag * functions[n, i]
                for i in range(block.size):
                    own[i] += turn[i] * complex(sums[0, i], sums[1, i])
                    own[i] += turn[i].conjugate() * complex(sums[2, i], sums[3, i])
            turn *= step
    return out


def displacement_matrices(beta: np.ndarray, size: int) -> np.ndarray:
    """⟨m|D(β)|n⟩ for m, n < `size`, of shape (size, size, points)."""
    x = beta.real**2 + beta.imag**2
    step = np.exp(1j * np.angle(beta))
    turn = np.ones_like(step)
    out = np.empty((size, size, beta.size), complex)
    for k in range(size):
        n = np.arange(size - k)
        functions = laguerre_functions(x, k, size - k)
        out[n + k, n] = functions * turn
        out[n, n + k] = functions * ((-1) ** k * turn.conj())
        turn *= step
    return out


@functools.lru_cache(maxsize=64)
def gauss_laguerre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes x, and the weights times eˣ from Christoffel's sum, which cannot overflow."""
    x = eigvalsh_tridiagonal(2 * np.arange(count) + 1.0, np.arange(1.0, count))
    before, last = laguerre_functions(x, 0, count + 1)[-2:]
    x -= x * last / (count * (last - before))  # Newton's step restores the small nodes' digits.
    return x, 1 / np.sum(laguerre_functions(x, 0, count) ** 2, axis=0)
