"""Shrink a problem to the qubits that matter, by the `PASSES`, each from a register to a register.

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
    list_words,
    lowest_bit,
    popcount,
    width_of,
    y_counts,
)
from qiskit_additive.model.circuit import TRANSFER, cosines_and_sines, values_at
from qiskit_additive.reduction.cone import light_cone, retirement_order
from qiskit_additive.reduction.frame import Frame, Operations

_UNSET = np.empty(0, np.int64)


@dataclasses.dataclass(frozen=True)
class Point:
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

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.cosines, self.sines, self.states


class Register(NamedTuple):
    """The expectation of the product of `factors`, after `operations` on a product input.

    Once it is reduced, its qubits are numbered in the order in which the operations touch them.

    Attributes:
        frame: That of the circuit. It has the input states, the sweep and the drift.
        strings: Those of all the factors. Factor i has those from `bounds[i]` up to the next.
        norm: A bound on the norm of the observable as it was given. Strings that are worth 0 here
            are gone, but the circuit's drift moves them too.
        pivots: The pivot of each operation, or −1.
        reach: `reach[i]` is the number of qubits that the first i operations touch.
        places: For each qubit, its place in the frame.
    """

    frame: Frame
    operations: Operations
    strings: PauliSum
    bounds: list[int]
    norm: float
    pivots: np.ndarray = _UNSET
    reach: np.ndarray = _UNSET
    places: np.ndarray = _UNSET

    @property
    def factors(self) -> list[PauliSum]:
        """The commuting sums whose product is observed."""
        if not self.is_product:
            return [self.strings]
        return [self.strings.take(slice(*span)) for span in itertools.pairwise(self.bounds)]

    @property
    def is_product(self) -> bool:
        """Whether it has more than one factor."""
        return len(self.bounds) > 2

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
        cosines, sines = np.empty((2, len(values)))
        drift = cosines_and_sines(values, operations.channels, cosines, sines)
        states = self.frame.states[point][self.places]
        return Point(cosines, sines, states, (self.frame.drift + drift) * self.norm)


def reduce(frame: Frame, factors: list[PauliSum], norm: float) -> Register:
    """The smallest register found for the product of `factors`, which has at most this norm."""
    bounds = [0, *itertools.accumulate(map(len, factors))]
    register = Register(frame, frame.operations, PauliSum.joined(factors), bounds, norm)
    for apply in PASSES:
        register = apply(register)
    return register


def within_light_cone(register: Register) -> Register:
    """Remove the operations that cannot change the value."""
    cone = light_cone(register.operations, register.strings.rows)
    return register._replace(operations=register.operations.take(cone))


def reordered(register: Register) -> Register:
    """Exchange commuting operations, so that few terms are alive at any one time."""
    order = retirement_order(register.operations, register.frame.zeros)
    return register._replace(operations=register.operations.take(order))


def with_pivots(register: Register) -> Register:
    """Change the basis by CNOTs, and remove the strings with X on a qubit that stays |0⟩."""
    operations, strings, zeros = register.operations, register.strings, register.frame.zeros
    count, rows = len(operations), np.concatenate([operations.rows, strings.rows])
    # The strings of a lone factor flip nothing. Those of several may undo each other's flips.
    flips = np.concatenate([operations.spreads, np.full(len(strings), register.is_product)])
    pivots, unflipped = np.full(len(rows), -1), zeros.copy()
    scratch = np.empty((1, len(zeros)), np.int64), np.empty(len(zeros), np.int64)
    _choose_pivots(rows, flips, unflipped, scratch, pivots)
    is_negated = (y_counts(operations.rows) - y_counts(rows[:count])) & 2 != 0
    values = np.where(is_negated & operations.is_signed, -operations.values, operations.values)
    kept = ~(rows[count:, : len(zeros)] & unflipped).any(axis=1)
    return register._replace(
        operations=operations.about(rows[:count], values),
        strings=PauliSum(rows[count:], strings.phases, strings.weights).take(kept),
        pivots=pivots[:count],
    )


def without_idle_z(register: Register) -> Register:
    """Remove Z from the qubits that are still |0⟩, and then the operations that are empty."""
    operations, strings = register.operations, register.strings
    count, rows = len(operations), np.concatenate([operations.rows, strings.rows])
    _drop_idle_z(rows, operations.channels, register.is_product, register.frame.zeros.copy())
    alive = np.flatnonzero(rows[:count].any(axis=1) | (operations.channels >= TRANSFER))
    return register._replace(
        operations=operations.about(rows[:count], operations.values).take(alive),
        strings=PauliSum(rows[count:], strings.phases, strings.weights),
        pivots=register.pivots[alive],
    )


def renumbered(register: Register) -> Register:
    """Keep only the qubits that are touched, in the order in which they are."""
    operations, strings = register.operations, register.strings
    count, rows = len(operations), np.concatenate([operations.rows, strings.rows])
    numbers, reach = np.full(register.frame.qubits + 1, -1), np.zeros(len(rows) + 1, np.int64)
    _number_qubits(rows, numbers, reach)
    packed = np.zeros((len(rows), 2 * width_of(int(reach[-1]))), np.int64)
    _renumber(rows, numbers, packed)
    return register._replace(
        operations=operations.about(packed[:count], operations.values),
        strings=PauliSum(packed[count:], strings.phases, strings.weights),
        pivots=numbers[register.pivots],
        reach=reach[: count + 1],
        places=numbers.argsort()[len(numbers) - reach[-1] :],
    )


PASSES = within_light_cone, reordered, with_pivots, without_idle_z, renumbered


@tiered
@lean_kernel
def _choose_pivots(
    rows: np.ndarray,
    flips: np.ndarray,
    unflipped: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
    pivots: np.ndarray,
) -> None:
    """Conjugate all rows by CNOTs from each pivot to the rest. No phase of XˣZᶻ changes."""
    (targets, words), width = scratch, unflipped.size
    for i in range(len(rows)):
        if not flips[i]:
            continue
        for w in range(width):
            targets[0, w] = rows[i, w] & unflipped[w]
        count = list_words(targets, 0, words)
        if not count:
            continue
        pivots[i] = 64 * words[0] + lowest_bit(targets[0, words[0]])
        home, shift = pivots[i] >> 6, pivots[i] & 63
        unflipped[home] ^= 1 << shift
        targets[0, home] ^= 1 << shift
        if count == 1 and not targets[0, home]:
            continue
        for j in range(len(rows)):
            control = -(rows[j, home] >> shift & 1)
            parity = 0
            for index in range(count):
                w = words[index]
                rows[j, w] ^= targets[0, w] & control
                parity ^= rows[j, width + w] & targets[0, w]
            rows[j, width + home] ^= (popcount(parity) & 1) << shift


@tiered
@lean_kernel
def _drop_idle_z(
    rows: np.ndarray, channels: np.ndarray, is_product: bool, idle: np.ndarray
) -> None:
    """Remove Z from qubits that are still |0⟩.

    The generators of a transfer act at once, and so do the rows of a product, which come last.
    """
    width = idle.size
    for i in range(len(rows)):
        stop = len(rows) if is_product and i == channels.size else i + 1
        while stop < channels.size and TRANSFER <= channels[stop] == channels[i]:
            stop += 1
        for j in range(i, stop):
            for w in range(width):
                idle[w] &= ~rows[j, w]
        for w in range(width):
            rows[i, width + w] &= ~idle[w]


@tiered
@lean_kernel
def _number_qubits(rows: np.ndarray, numbers: np.ndarray, reach: np.ndarray) -> None:
    width = rows.shape[1] // 2
    count = 0
    for i in range(len(rows)):
        for w in range(width):
            word = rows[i, w] | rows[i, width + w]
            while word:
                qubit = 64 * w + lowest_bit(word)
                if numbers[qubit] < 0:
                    numbers[qubit] = count
                    count += 1
                word &= word - 1
        reach[i + 1] = count


@tiered
@lean_kernel
def _renumber(rows: np.ndarray, numbers: np.ndarray, packed: np.ndarray) -> None:
    width, new_width = rows.shape[1] // 2, packed.shape[1] // 2
    for i in range(len(rows)):
        for z in range(2):
            for w in range(width):
                word = rows[i, z * width + w]
                while word:
                    qubit = numbers[64 * w + lowest_bit(word)]
                    packed[i, z * new_width + (qubit >> 6)] |= 1 << (qubit & 63)
                    word &= word - 1
