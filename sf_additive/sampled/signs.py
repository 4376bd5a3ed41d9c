"""Theorem 2 from single photons to a Fock state, which is Gurvits' estimator, by table lookup.

The draws are signs, so the sum of a few columns takes few values. Adding one stored sum for each
group of columns does the matrix product in a fraction of its arithmetic.
"""

import cmath
import functools
import math

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import kernel
from additive_core.samplers import Sampler
from sf_additive.queries.transition import Transition, fock_log_norm

# The rows are taken in blocks, whose tables stay in the second-level cache.
_BLOCK_ROWS = 16
_LENGTH = 2 * _BLOCK_ROWS
_CACHE_BYTES = 700_000
# The samples whose sums are built together.
_TILE = 16
# Below this many columns in a group, BLAS is quicker.
_LEAST_BITS = 5


def apply_to(transition: Transition) -> bool:
    """Whether the ket holds single photons, and few enough for tables to beat BLAS."""
    if transition.photons is None or transition.vanishes:
        return False
    ket = transition.photons[0]
    return bool(ket.size and (ket == 1).all() and _layout(ket.size))


class SignSampler(Sampler):
    """The same samples as `TransitionSampler`, with the same bounds."""

    name = "transition"
    is_complex = True

    def __init__(self, transition: Transition) -> None:
        self._transition = transition
        self.bound, self.second_moment = transition.bound, transition.bound_squared
        self.bias = ErrorBound(round_off=transition.rounding * math.sqrt(self.second_moment))
        self._photons = transition.ket.order.size
        self._groups, self._bits = _layout(self._photons)
        used = np.clip(self._photons - self._bits * np.arange(self._groups), 0, self._bits)
        self._masks = (2**used - 1).astype(np.uint8)
        self.seconds = 1.5e-8 + self._photons * (8e-10 + 3e-10 * self._groups)
        self.setup_seconds = 5e-5 + 1e-9 * self._photons * self._groups * 2**self._bits

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        words = rng.bit_generator.random_raw((count, -(-self._groups // 8)))
        transition = self._transition
        factor = cmath.exp(transition.constant - fock_log_norm(transition.bra))
        out = _sample(self._tables, words.view(np.uint8), self._masks, factor)
        return out.conj() if transition.conjugated else out

    @functools.cached_property
    def _tables(self) -> np.ndarray:
        """Of shape (blocks, groups, patterns, 2·rows), real and imaginary parts in turn."""
        assert self._transition.photons is not None
        bra, size = self._transition.photons[1], self._photons
        blocks = -(-size // _BLOCK_ROWS)
        padded = np.zeros((blocks * _BLOCK_ROWS, self._groups * self._bits), complex)
        padded[:size, :size] = np.repeat(self._transition.matrix / np.sqrt(bra)[:, None], bra, 0)
        signs = 1.0 - 2 * (np.arange(2**self._bits)[:, None] >> np.arange(self._bits) & 1)
        sums = signs @ padded.T.reshape(self._groups, self._bits, -1)
        sums[0, :, size:] = 1.0  # A row of padding is a factor of 1.
        sums = np.moveaxis(sums.reshape(self._groups, -1, blocks, _BLOCK_ROWS), 2, 0)
        space = np.empty(2 * sums.size + 8)
        start = -space.ctypes.data % 64 // 8  # Rows that begin on a cache line load faster.
        tables = space[start : start + 2 * sums.size].view(complex).reshape(sums.shape)
        tables[:] = sums
        return tables.view(float)


def _layout(photons: int) -> tuple[int, ...]:
    """The fewest groups, a multiple of 4, whose tables fit, and the columns in each. Else ()."""
    for groups in range(4, photons // _LEAST_BITS + 5, 4):
        bits = -(-photons // groups)
        if bits <= 8 and groups * 2**bits * 16 * _BLOCK_ROWS <= _CACHE_BYTES:
            return groups, bits
    return ()


@kernel()
def _sample(
    tables: np.ndarray, draws: np.ndarray, masks: np.ndarray, factor: complex
) -> np.ndarray:
    """`factor` times the product of the signs and of all rows. A set bit is a sign of −1."""
    out = np.empty(len(draws), np.complex128)
    for i in range(out.size):
        flips = 0
        for group in range(masks.size):
            draws[i, group] &= masks[group]
            flips ^= draws[i, group]
        flips ^= flips >> 4
        flips ^= flips >> 2
        out[i] = factor * (1 - 2 * ((flips ^ flips >> 1) & 1))
    blocks, groups, patterns, length = tables.shape
    flat, y = tables.ravel(), np.empty((_TILE, _LENGTH))
    for block in range(blocks):
        for start in range(0, out.size, _TILE):
            count = min(_TILE, out.size - start)
            y[:] = 0.0
            for g in range(0, groups, 4):
                first = (block * groups + g) * patterns
                for i in range(count):
                    a = np.uint64((first + draws[start + i, g]) * length)
                    b = np.uint64((first + patterns + draws[start + i, g + 1]) * length)
                    c = np.uint64((first + 2 * patterns + draws[start + i, g + 2]) * length)
                    d = np.uint64((first + 3 * patterns + draws[start + i, g + 3]) * length)
                    for j in range(np.uint64(_LENGTH)):
                        y[i, j] += (flat[a + j] + flat[b + j]) + (flat[c + j] + flat[d + j])
            for i in range(count):
                total = out[start + i]
                for j in range(0, _LENGTH, 8):
                    left = complex(y[i, j], y[i, j + 1]) * complex(y[i, j + 2], y[i, j + 3])
                    right = complex(y[i, j + 4], y[i, j + 5]) * complex(y[i, j + 6], y[i, j + 7])
                    total *= left * right
                out[start + i] = total
    return out
