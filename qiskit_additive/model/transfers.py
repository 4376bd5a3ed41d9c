"""Linear maps that are neither rotations nor Pauli noise: any other channel, and post-selection.

A *transfer* acts backwards, on observables. It has k Pauli strings g₀, g₁, …, its *generators*. Bit
j of a string's *syndrome* s says whether it anticommutes with gⱼ, and the transfer is

    P → Σₘ weights[s, m] · Gₘ P,    Gₘ the product of the gⱼ in the bits of m, the first rightmost.

A Clifford changes the generators and leaves the weights, so a transfer can stand in any frame. No
transfer raises an operator norm.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

# The columns of `Transfers.heads`.
BASE = 0  # Where its syndromes begin in `starts`.
RANK = 1  # The number of generators.
SPREAD = 2  # The generators that occur in some Gₘ, as bits.
SELECTS = 3  # 1 if it changes the identity, as only post-selection does.


@dataclasses.dataclass(frozen=True, eq=False)
class Transfer:
    """`weights` has shape (2ᵏ, 2ᵏ). Each is real or imaginary, so that the image is Hermitian."""

    weights: np.ndarray

    @classmethod
    def of_matrix(cls, matrix: np.ndarray) -> "Transfer":
        """From the channel that sends string a to Σ_b `matrix[a, b]` times string b.

        A string's index has the letter of qubit q in its bits 2q and 2q + 1. The generators are X
        and Z on each qubit in turn, which makes that index the syndrome.
        """
        masks, phases = _steps_between(len(matrix))
        weights = np.empty(matrix.shape, complex)
        np.put_along_axis(weights, masks, matrix * phases, axis=1)
        return cls(weights)

    def conditioned(self) -> "Transfer":
        """It acts only where a classical bit is 1. Z on that bit is one more generator."""
        size = len(self.weights)
        identity = np.arange(size) == 0
        weights = np.zeros((2 * size, 2 * size), complex)
        weights[:size] = np.hstack([identity + self.weights, identity - self.weights]) / 2
        return Transfer(weights)


@dataclasses.dataclass(frozen=True, eq=False)
class Transfers:
    """The transfers of a circuit, laid out for kernels.

    Syndrome s of transfer t has the entries from `starts[heads[t, BASE] + s]` up to the next start.
    Entry e is `weights[e]` · iᵏ Gₘ with 4m + k = `moves[e]`. The first always has m = k = 0.
    """

    items: tuple[Transfer, ...]
    heads: np.ndarray
    starts: np.ndarray
    moves: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, items: Sequence[Transfer]) -> "Transfers":
        heads = np.zeros((len(items), 4), np.int64)
        counts, moves, weights = [np.zeros(1, np.int64)], [np.empty(0, np.int64)], [np.empty(0)]
        base = 0
        for head, item in zip(heads, items, strict=True):
            is_held = item.weights != 0
            is_held[:, 0] = True
            masks, values = np.nonzero(is_held)[1], item.weights[is_held]
            counts.append(is_held.sum(axis=1))
            moves.append(4 * masks + (values.imag != 0))
            weights.append(values.real + values.imag)
            selects = counts[-1][0] > 1 or values[0] != 1
            head[:] = base, len(is_held).bit_length() - 1, np.bitwise_or.reduce(masks), selects
            base += len(is_held)
        starts = np.cumsum(np.concatenate(counts))
        return cls(tuple(items), heads, starts, np.concatenate(moves), np.concatenate(weights))

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.heads, self.starts, self.moves, self.weights

    @functools.cached_property
    def fan_out(self) -> int:
        """The most strings that one becomes."""
        return int(np.diff(self.starts).max(initial=1))

    @functools.cached_property
    def growths(self) -> np.ndarray:
        """For each transfer, the most that it multiplies a 1-norm by."""
        norms = np.add.reduceat(np.abs(self.weights), self.starts[:-1])
        return np.asarray(np.maximum.reduceat(norms, self.heads[:, BASE]))

    @functools.cached_property
    def matrices(self) -> np.ndarray:
        """For each transfer of two generators, as on one qubit, the inverse of `of_matrix`."""
        matrices, (masks, phases) = np.zeros((len(self.items), 4, 4)), _steps_between(4)
        for number in np.flatnonzero(self.heads[:, RANK] == 2):
            weights = np.take_along_axis(self.items[number].weights, masks, axis=1)
            matrices[number] = (weights / phases).real
        return matrices


NO_TRANSFERS = Transfers.of(())
# Keeps the runs in which its one generator is 1: P → ΠPΠ with Π = (1 + g)/2.
PROJECTOR = Transfer(np.array([[0.5, 0.5], [0, 0]], complex))


@functools.cache
def _steps_between(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The m and the phase φ, indexed by two strings a and b, with b = φ Gₘ a."""
    # The generators X and Z have the bits of the letters Z and X.
    change, lower = np.arange(size)[:, None] ^ np.arange(size), (size - 1) // 3
    phases = np.array([[1, 1, 1, -1j], [1, 1, -1, 1j], [1, 1, 1, -1j], [-1j, -1j, 1j, 1]])
    masks = change >> 1 & lower | (change & lower) << 1
    return masks, functools.reduce(np.kron, [phases] * (size.bit_length() // 2), np.ones((1, 1)))
