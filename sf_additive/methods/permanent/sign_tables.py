"""Points of single photons by table lookup, as in `sampled/signs.py`, forwards and backwards.

The signs of a few photons take few patterns. So Bz is a sum of stored rows, and the derivative by
B needs only the sum of ∂X/∂(Bz) over the points that share a pattern.
"""

import numpy as np

from additive_core.jit import kernel

# Of one table. It and its sums stay in the second-level cache.
_CACHE_BYTES = 350_000
# Below this many photons in a group, BLAS is quicker.
_LEAST_BITS = 4
# The points whose products are built together.
_TILE = 4


def layout(photons: int) -> tuple[int, ...]:
    """The fewest groups, a multiple of 2, whose tables fit, and the photons in each. Else ()."""
    for groups in range(2, photons // _LEAST_BITS + 3, 2):
        bits = -(-photons // groups)
        if bits <= 8 and groups * 2**bits * 16 * photons <= _CACHE_BYTES:
            return groups, bits
    return ()


def add_up(
    transposed: np.ndarray, rng: np.random.Generator, count: int
) -> tuple[complex, np.ndarray]:
    """ΣX over `count` random points, and its derivative by the `transposed` B."""
    photons = len(transposed)
    groups, bits = layout(photons)
    padded = np.zeros((groups * bits, photons), complex)
    padded[:photons] = transposed
    signs = 1.0 - 2 * (np.arange(2**bits)[:, None] >> np.arange(bits) & 1)
    tables = signs @ padded.view(float).reshape(groups, bits, -1)
    masks = 2 ** np.clip(photons - bits * np.arange(groups), 0, bits) - 1
    words = rng.bit_generator.random_raw(-(-count * groups // 8))
    draws = words.view(np.uint8)[: count * groups].reshape(count, groups) & masks.astype(np.uint8)
    sums = np.zeros_like(tables)
    value = _add_up(tables, draws, sums)
    return value, (signs.T @ sums).reshape(groups * bits, -1).view(complex)[:photons]


@kernel()
def _add_up(tables: np.ndarray, draws: np.ndarray, sums: np.ndarray) -> complex:
    """A set bit is a sign of −1. Real and imaginary parts stand in turn."""
    groups, _, length = tables.shape
    flat = np.zeros((_TILE, length))
    y, total = flat.view(np.complex128), 0j
    before, running = np.empty((length // 2, _TILE), np.complex128), np.empty(_TILE, np.complex128)
    for start in range(0, len(draws), _TILE):
        count = min(_TILE, len(draws) - start)
        for i in range(count):
            row, flips = flat[i], 0
            for j in range(length):
                row[j] = 0.0
            for g in range(0, groups, 2):
                first, second = draws[start + i, g], draws[start + i, g + 1]
                a, b, flips = tables[g, first], tables[g + 1, second], flips ^ first ^ second
                for j in range(length):
                    row[j] += a[j] + b[j]
            flips ^= flips >> 4
            flips ^= flips >> 2
            running[i] = 1 - 2 * ((flips ^ flips >> 1) & 1)
        p, q, r, s = running[0], running[1], running[2], running[3]
        for j in range(length // 2):
            before[j, 0], before[j, 1], before[j, 2], before[j, 3] = p, q, r, s
            p, q, r, s = p * y[0, j], q * y[1, j], r * y[2, j], s * y[3, j]
        total += p + (q if count > 1 else 0) + (r if count > 2 else 0) + (s if count > 3 else 0)
        p = q = r = s = 1 + 0j
        for k in range(length // 2):
            at = np.uint64(length // 2 - 1 - k)
            y[0, at], p = before[at, 0] * p, p * y[0, at]
            y[1, at], q = before[at, 1] * q, q * y[1, at]
            y[2, at], r = before[at, 2] * r, r * y[2, at]
            y[3, at], s = before[at, 3] * s, s * y[3, at]
        for i in range(count):
            row = flat[i]
            for g in range(groups):
                target = sums[g, draws[start + i, g]]
                for j in range(length):
                    target[j] += row[j]
    return total
