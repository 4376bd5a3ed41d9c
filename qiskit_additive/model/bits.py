"""Bit-packed Pauli strings, and how many of them fit in memory.

A *row* is 2W int64 words: the X bits of W·64 qubits, then their Z bits. With a *phase* k it stands
for iᵏ XˣZᶻ, so a product only needs the Z bits of the left factor and the X bits of the right one.
"""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np
from llvmlite import ir
from numba import uint64 as unsigned

from additive_core.jit import instruction, kernel, subroutine

_word = cast(Callable[[int], int], np.int64)

# 2⁶⁴ over the golden ratio: the step of SplitMix64, and a good multiplier for hashing.
GOLDEN = -0x61C8864680B583EB
# With Python and Qiskit themselves, a run then stays near 2 GB.
DEFAULT_BYTES = 1_800_000_000
# The rest of the machine's memory is left to the circuit, and to other programs.
MEMORY_SHARE = 0.75


@instruction(lambda builder, word: builder.ctpop(word), "int64(int64)")
def popcount(word: int) -> int:
    """The number of set bits. For kernels only, as are the next two."""
    return _word((int(word) % 2**64).bit_count())


@instruction(lambda builder, word: builder.cttz(word, ir.IntType(1)(0)), "int64(int64)")
def lowest_bit(word: int) -> int:
    """The position of the lowest set bit."""
    return _word((int(word) & -int(word)).bit_length() - 1 if word else 64)


@instruction(lambda builder, word, places: builder.lshr(word, places), "int64(int64, int64)")
def shift_right(word: int, places: int) -> int:
    """A shift that brings in zeros."""
    return _word(int(word) % 2**64 >> int(places) if places else word)


@subroutine
def scramble(word: int) -> int:
    """The output function of the SplitMix64 generator."""
    word = (word ^ shift_right(word, 30)) * -0x40A7B892E31B1A47
    word = (word ^ shift_right(word, 27)) * -0x6B2FB644ECCEEE15
    return word ^ shift_right(word, 31)


@subroutine
def multiply(rows: np.ndarray, i: int, others: np.ndarray, j: int) -> int:
    """Multiply `rows[i]` from the right by `others[j]`, and return the phase that this adds."""
    width = rows.shape[1] // 2
    swaps = 0
    for w in range(width):
        swaps ^= rows[i, width + w] & others[j, w]
        rows[i, w] ^= others[j, w]
        rows[i, width + w] ^= others[j, width + w]
    return 2 * (popcount(swaps) & 1)


@subroutine
def count_y(rows: np.ndarray, i: int) -> int:
    """The phase at which `rows[i]` is a plain string of I, X, Y and Z."""
    width = rows.shape[1] // 2
    total = 0
    for w in range(width):
        total += popcount(rows[i, w] & rows[i, width + w])
    return total


@subroutine
def list_words(row: np.ndarray, words: np.ndarray) -> int:
    """Put the positions of the nonzero words of a row in `words`, and return their number."""
    count = 0
    for w in range(row.size):
        if row[w]:
            words[count] = w
            count += 1
    return count


@subroutine
def anticommutes(row: np.ndarray, words: np.ndarray, others: np.ndarray, j: int) -> int:
    """1 if a row anticommutes with `others[j]`. `words` are the positions of its nonzero words."""
    width, clashes = row.size // 2, 0
    for index in range(words.size):
        w = words[index]
        opposite = w + width if w < width else w - width
        clashes ^= row[unsigned(w)] & others[unsigned(j), unsigned(opposite)]
    return popcount(clashes) & 1


@kernel(tiered=True, forceinline=True)
def anticommuting(row: np.ndarray, columns: np.ndarray, start: int, stop: int) -> int:
    """The same for up to 64 strings at once: bit k is for column `start` + k, below `stop`."""
    width, found = row.size // 2, 0
    for w in range(width):
        x, z = row[w], row[width + w]
        for k in range(min(stop - start, 64) if x | z else 0):
            i = unsigned(start + k)
            found ^= (popcount(columns[w, i] & z ^ columns[width + w, i] & x) & 1) << k
    return found


@kernel(tiered=True, lean=True)
def fill_hashes(rows: np.ndarray, keys: np.ndarray) -> None:
    """Set the spare word at the end of each row to the XOR of the `keys` of its bits."""
    words = rows.shape[1] - 1
    for i in range(len(rows)):
        total = 0
        for w in range(words):
            word = rows[i, w]
            while word:
                total ^= keys[64 * w + lowest_bit(word)]
                word &= word - 1
        rows[i, words] = total


def width_of(qubits: int) -> int:
    """The W of rows on this many qubits."""
    return max(-(-qubits // 64), 1)


def pack(flags: np.ndarray) -> np.ndarray:
    """One bit for each qubit, as W words."""
    padded = np.zeros(64 * width_of(len(flags)), bool)
    padded[: len(flags)] = flags
    return np.packbits(padded, bitorder="little").view("<i8").astype(np.int64)


def count_bits(words: np.ndarray) -> np.ndarray:
    """The set bits along the last axis."""
    return np.asarray(np.bitwise_count(words.view(np.uint64)).sum(axis=-1, dtype=np.int64))


def y_counts(rows: np.ndarray) -> np.ndarray:
    """`count_y` of every row."""
    width = rows.shape[1] // 2
    return count_bits(rows[:, :width] & rows[:, width:])


@dataclasses.dataclass(frozen=True)
class PauliSum:
    """Σ `weights[i]` times the Hermitian Pauli string with `rows[i]` and `phases[i]`."""

    rows: np.ndarray
    phases: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def norm(self) -> float:
        """The 1-norm of the weights, which bounds the operator norm."""
        return float(np.abs(self.weights).sum())

    @property
    def plain_weights(self) -> np.ndarray:
        """The weights of the plain strings of I, X, Y and Z."""
        excess = self.phases - y_counts(self.rows)
        return np.where(excess & 2, -self.weights, self.weights)

    def take(self, indices: np.ndarray | slice) -> "PauliSum":
        return PauliSum(self.rows[indices], self.phases[indices], self.weights[indices])

    def times(self, other: "PauliSum") -> "PauliSum":
        """The product with a sum whose strings all commute with these."""
        width = self.rows.shape[1] // 2
        swaps = count_bits(self.rows[:, None, width:] & other.rows[None, :, :width])
        return PauliSum(
            (self.rows[:, None] ^ other.rows[None]).reshape(-1, 2 * width),
            (self.phases[:, None] + other.phases + 2 * swaps).ravel() & 3,
            np.outer(self.weights, other.weights).ravel(),
        )

    @classmethod
    def joined(cls, parts: list["PauliSum"]) -> "PauliSum":
        if len(parts) == 1:
            return parts[0]
        rows = np.concatenate([part.rows for part in parts])
        phases = np.concatenate([part.phases for part in parts])
        return cls(rows, phases, np.concatenate([part.weights for part in parts]))


def terms_allowed(max_terms: int | None, qubits: int) -> int:
    """`max_terms` as far as the machine has the memory; by default what fits in `DEFAULT_BYTES`.

    A term is 2W words, a hash and a coefficient, and is held twice.
    """
    size = 2 * 8 * (2 * width_of(qubits) + 2)
    wanted = DEFAULT_BYTES // size if max_terms is None else max_terms
    return int(min(wanted, MEMORY_SHARE * _machine_bytes() / size))


@functools.cache
def _machine_bytes() -> float:
    """The physical memory, or a container's share of it."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)
