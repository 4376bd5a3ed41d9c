"""Shrink a problem to the operations and the qubits that matter.

CNOTs among inputs |0⟩ leave the state as it is. They are chosen so that each rotation flips at most
one such qubit that no earlier rotation has flipped: its *pivot*. Until it is flipped, Z on a qubit
is 1. So t rotations need at most t of these qubits, however wide the circuit is, and a term with X
on a pivot is worthless once that rotation has been undone.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from additive_core.jit import lean_kernel, tiered
from qiskit_additive.model.bits import (
    PauliSum,
    count_bits,
    list_words,
    lowest_bit,
    popcount,
    width_of,
    y_counts,
)
from qiskit_additive.model.circuit import TRANSFER, fill_snapped, values_at
from qiskit_additive.reduction.cone import light_cone, retirement_order
from qiskit_additive.reduction.frame import Frame, Operations


class Point(NamedTuple):
    """The numbers of a `Register` at one point of its sweep.

    Attributes:
        cosines: Of each operation.
        sines: Of each rotation; for any other operation, its value.
        states: Shape (qubits, 4): the input's expectation of each letter.
        bias: A bound on the distance between the register's value and that of the user's circuit.
    """

    cosines: np.ndarray
    sines: np.ndarray
    states: np.ndarray
    bias: float


class Register(NamedTuple):
    """The expectation of the product of commuting `factors`, after `operations` on a product input.

    Its qubits are numbered in the order in which the operations touch them.

    Attributes:
        frame: That of the circuit. It has the input states, the sweep and the drift.
        norm: A bound on the norm of the observable as it was given. Strings that are worth 0 here
            are gone, but the circuit's drift moves them too.
        pivots: The pivot of each operation, or −1.
        reach: `reach[i]` is the number of qubits that the first i operations touch.
        places: For each qubit, its place in the frame.
    """

    frame: Frame
    operations: Operations
    factors: list[PauliSum]
    norm: float
    pivots: np.ndarray
    reach: np.ndarray
    places: np.ndarray

    @property
    def qubits(self) -> int:
        return len(self.places)

    @property
    def rotations(self) -> int:
        return int(np.count_nonzero(self.operations.channels < 0))

    def __str__(self) -> str:
        detectors = len(self.operations.projectors)
        selection = f" and {detectors:,} detectors" if detectors else ""
        return f"{self.rotations:,} non-Clifford rotations{selection} on {self.qubits:,} qubits"

    def at(self, point: int) -> Point:
        operations = self.operations
        values = values_at(operations.values, operations.columns, self.frame.sweep[point])
        fill_snapped(values, operations.channels, found := np.empty((3, len(values))))
        states = self.frame.states[point][self.places]
        return Point(found[0], found[1], states, (self.frame.drift + found[2].sum()) * self.norm)


def reduce(frame: Frame, factors: list[PauliSum], norm: float) -> Register:
    """The smallest register found for the product of `factors`, which has at most this norm."""
    strings, zeros = PauliSum.joined(factors), frame.zeros
    operations = frame.operations.take(light_cone(frame.operations, strings.rows))
    operations = operations.take(retirement_order(operations, zeros))

    # Change the basis. The strings of a lone factor flip nothing, but those of several may undo
    # each other's flips.
    count, rows = len(operations), np.concatenate([operations.rows, strings.rows])
    flips = np.concatenate([operations.spreads, np.full(len(strings), len(factors) > 1)])
    pivots, unflipped = np.full(len(rows), -1), zeros.copy()
    _choose_pivots(rows, flips, unflipped, np.empty((2, len(zeros)), np.int64), pivots)
    is_negated = (y_counts(operations.rows) - y_counts(rows[:count])) & 2 != 0
    values = np.where(is_negated & ~operations.is_pauli_noise, -1, 1) * operations.values

    # A string with X on a qubit that stays |0⟩ is worth 0.
    kept = np.flatnonzero(~(rows[count:, : len(zeros)] & unflipped).any(axis=1))
    rows = np.concatenate([rows[:count], rows[count + kept]])
    # Remove Z from qubits that are still |0⟩. The rows between two steps act at once.
    flipped = np.bitwise_or.accumulate(rows[:, : len(zeros)])
    steps = np.append(operations.steps, len(rows))
    rows[:, len(zeros) :] &= ~zeros | flipped[np.repeat(steps[1:] - 1, np.diff(steps))]
    alive = np.flatnonzero(rows[:count].any(axis=1) | (operations.channels >= TRANSFER))

    qubits = int(count_bits(np.bitwise_or.reduce(rows.reshape(-1, len(zeros)))))
    numbers, reach = np.full(frame.qubits + 1, -1), np.zeros(len(rows) + 1, np.int64)
    _renumber(rows, numbers, reach, packed := np.zeros((len(rows), 2 * width_of(qubits)), np.int64))
    strings = PauliSum(packed[count:], strings.phases[kept], strings.weights[kept])
    spans = itertools.pairwise([0, *itertools.accumulate(map(len, factors))])
    return Register(
        frame,
        dataclasses.replace(operations, rows=packed[:count], values=values).take(alive),
        [strings.take(slice(*span)) for span in spans],
        norm,
        pivots=numbers[pivots[alive]],
        reach=reach[np.append(0, alive + 1)],
        places=numbers.argsort()[len(numbers) - qubits :],
    )


@tiered
@lean_kernel
def _choose_pivots(
    rows: np.ndarray, flips: np.ndarray, unflipped: np.ndarray, work: np.ndarray, pivots: np.ndarray
) -> None:
    """Conjugate all rows by CNOTs from each pivot to the rest. No phase of XˣZᶻ changes."""
    targets, words, width = work[0], work[1], unflipped.size
    for i in range(len(rows)):
        for w in range(width):
            targets[w] = rows[i, w] & unflipped[w] if flips[i] else 0
        count = list_words(targets, words)
        if not count:
            continue
        pivots[i] = 64 * words[0] + lowest_bit(targets[words[0]])
        home, shift = pivots[i] >> 6, pivots[i] & 63
        unflipped[home] ^= 1 << shift
        targets[home] ^= 1 << shift
        if count == 1 and not targets[home]:
            continue
        for j in range(len(rows)):
            control = -(rows[j, home] >> shift & 1)
            parity = 0
            for index in range(count):
                w = words[index]
                rows[j, w] ^= targets[w] & control
                parity ^= rows[j, width + w] & targets[w]
            rows[j, width + home] ^= (popcount(parity) & 1) << shift


@tiered
@lean_kernel
def _renumber(rows: np.ndarray, numbers: np.ndarray, reach: np.ndarray, packed: np.ndarray) -> None:
    """Number the qubits as the rows touch them, and pack the rows by those `numbers`."""
    width, new_width, count = rows.shape[1] // 2, packed.shape[1] // 2, 0
    for i in range(len(rows)):
        for w in range(width):
            word = rows[i, w] | rows[i, width + w]
            while word:
                bit = lowest_bit(word)
                if numbers[64 * w + bit] < 0:
                    numbers[64 * w + bit] = count
                    count += 1
                home, shift = numbers[64 * w + bit] >> 6, numbers[64 * w + bit] & 63
                packed[i, home] |= (rows[i, w] >> bit & 1) << shift
                packed[i, new_width + home] |= (rows[i, width + w] >> bit & 1) << shift
                word &= word - 1
        reach[i + 1] = count
