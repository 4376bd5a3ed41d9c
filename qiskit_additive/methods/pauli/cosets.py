"""Which terms can meet in the coming steps.

Consecutive steps only combine terms whose hashes differ by an element of a small subspace. So each
coset of that subspace goes through those steps on its own.
"""

import dataclasses

import numpy as np

from additive_core.jit import lean_kernel
from qiskit_additive.methods.pauli.workspace import Program
from qiskit_additive.model.bits import shift_right

# The limits of a run are only checked between stretches.
LONGEST_STRETCH = 128
# Not the multiplier of the kernels' hash tables: a shard's terms would crowd into the same slots.
DEALER = 0x2545F4914F6CDD1D
# This many hashes stay in a core's first-level cache.
BLOCK = 2**11


@dataclasses.dataclass(frozen=True)
class Stretch:
    """Steps up to `stop`. Row i of `basis` is a hash and a bit of it that no later row has."""

    stop: int
    basis: np.ndarray

    @classmethod
    def starting_at(cls, program: Program, start: int, rank: int) -> "Stretch":
        basis: list[tuple[int, int]] = []
        stop = start
        while stop < min(len(program.steps), start + LONGEST_STRETCH) and len(basis) < rank:
            for hashed in program.mixed_hashes(stop):
                for vector, bit in basis:
                    hashed ^= vector if hashed >> bit & 1 else 0
                if hashed:
                    basis.append((hashed, (hashed & -hashed).bit_length() - 1))
            stop += 1
        return cls(stop, np.array(basis, np.int64).reshape(-1, 2))

    def groups(self, hashes: np.ndarray, count: int) -> np.ndarray:
        """For each term one of `count` groups, at random but the same for a whole coset."""
        groups = hashes.copy()
        to_groups(groups, self.basis, count)
        return groups


@lean_kernel
def to_groups(hashes: np.ndarray, basis: np.ndarray, count: int) -> None:
    """`Stretch.groups` in place, for a `count` below 2³¹."""
    for start in range(0, hashes.size, BLOCK):
        block = hashes[start : start + BLOCK]
        for row in range(len(basis)):
            vector, bit = basis[row, 0], basis[row, 1]
            for i in range(block.size):
                block[i] ^= vector & -(block[i] >> bit & 1)
        for i in range(block.size):
            block[i] = shift_right(block[i] * DEALER, 32) * count >> 32
