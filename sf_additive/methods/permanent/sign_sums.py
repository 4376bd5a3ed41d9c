"""A real matrix times many vectors of signs, by table lookup.

The signed sum of a few columns takes few values. Adding one stored sum for each group of columns
does the product in a fraction of its arithmetic. The rows are taken in blocks and the groups in
words, so that a table stays in the second-level cache. It is filled where it is used.
"""

import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.jit import kernel, lean_kernel

# The rows of a block, the signs in a group, and the groups in a word. A set bit is a sign of −1.
_ROWS = 64
_BITS = 6
_GROUPS = 6
WORD = _BITS * _GROUPS
# The sums of so many vectors fill the second-level cache.
_BATCH = 2048


class SignSums:
    """`matrix` @ signs, for batches of signs."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._rows, self._signs = matrix.shape
        self._words = math.ceil(self._signs / WORD)
        padded = np.pad(matrix, ((0, -self._rows % _ROWS), (0, -self._signs % WORD)))
        self._blocks = padded.reshape(-1, _ROWS, self._words * WORD).swapaxes(1, 2).copy()

    def __matmul__(self, signs: np.ndarray) -> np.ndarray:
        words = np.zeros((self._words, signs.shape[1]), np.uint64)
        _pack(signs, words)
        out = np.empty((self._rows, signs.shape[1]))
        for rows, span, sums in self._sums(words):
            out[rows, span] = sums[:, : rows.stop - rows.start].T
        return out

    def products(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """For random signs, their product times that of all sums. Two rows make a complex sum."""
        words = rng.bit_generator.random_raw((self._words, count)) & np.uint64(2**WORD - 1)
        words[-1] >>= -self._signs % WORD
        is_odd = np.bitwise_count(np.bitwise_xor.reduce(words)) & 1
        out = np.array([1, -1], complex).take(is_odd)
        for rows, span, sums in self._sums(words):
            (factors := sums.view(complex))[:, (rows.stop - rows.start) // 2 :] = 1
            while factors.size > len(sums):
                factors = _in_pairs(factors.view(float).ravel()).view(complex)
            out[span] *= factors
        return out

    def _sums(self, words: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Some rows, some vectors, and for each of those vectors its sums in these rows."""
        table, sums = _aligned(_GROUPS << _BITS), _aligned(min(words.shape[1], _BATCH))
        for start in range(0, words.shape[1], _BATCH):
            own = words[:, start : start + _BATCH].copy()
            for row, block in zip(range(0, self._rows, _ROWS), self._blocks, strict=True):
                _add_up(block, own, table, sums)
                rows = slice(row, min(row + _ROWS, self._rows))
                yield rows, slice(start, start + _BATCH), sums[: own.shape[1]]


def seconds(rows: int, signs: int) -> tuple[float, float]:
    """The rough time of `products`: for each vector, and for the tables of a batch."""
    blocks, words = math.ceil(rows / _ROWS), math.ceil(signs / WORD)
    each = costs.seconds(flops=blocks * _ROWS * (2 * words + 1), functions=3)
    return each, costs.seconds(calls=25 + 4 * blocks * (words + 2))


def _aligned(entries: int) -> np.ndarray:
    """Entries that begin on a cache line load faster."""
    space = np.empty(entries * _ROWS + 8)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + entries * _ROWS].reshape(entries, _ROWS)


@lean_kernel
def _pack(signs: np.ndarray, words: np.ndarray) -> None:
    for row in range(len(signs)):
        word, bit = words[row // WORD], np.uint64(1 << row % WORD)
        for i in range(word.size):
            word[i] |= bit if signs[row, i] < 0 else np.uint64(0)


@lean_kernel
def _add_up(columns: np.ndarray, words: np.ndarray, table: np.ndarray, sums: np.ndarray) -> None:
    """Write the signed sum of the `columns` of a block for each vector."""
    for word in range(len(words)):
        for group in range(_GROUPS):
            own = table[group << _BITS :]
            own[0] = 0.0
            for bit in range(_BITS):
                column = columns[WORD * word + _BITS * group + bit]
                for old in range(1 << bit):
                    plus, minus = own[old], own[old + (1 << bit)]
                    for r in range(_ROWS):
                        plus[r], minus[r] = plus[r] + column[r], plus[r] - column[r]
        for i in range(words.shape[1]):
            signs = np.int64(words[word, i])
            for r in range(_ROWS):
                total = sums[i, r] if word else 0.0
                for group in range(_GROUPS):
                    total += table[(group << _BITS) + (signs >> _BITS * group & 2**_BITS - 1), r]
                sums[i, r] = total


@kernel()
def _in_pairs(parts: np.ndarray) -> np.ndarray:
    """The products of neighbouring complex numbers. Real parts and unsigned indices vectorise."""
    out = np.empty(parts.size // 2)
    for k in range(parts.size // 4):
        a, b = parts[np.uint64(4 * k)], parts[np.uint64(4 * k + 1)]
        c, d = parts[np.uint64(4 * k + 2)], parts[np.uint64(4 * k + 3)]
        out[np.uint64(2 * k)], out[np.uint64(2 * k + 1)] = a * c - b * d, a * d + b * c
    return out
