"""Shrink a problem to the operations and the qubits that matter.

Those are the light cone of the observable, in an order in which qubits retire early.

CNOTs among inputs |0⟩ leave the state as it is. They are chosen so that each rotation flips at most
one such qubit that no earlier rotation has flipped: its *pivot*. Until it is flipped, Z on a qubit
is 1. So t rotations need at most t of these qubits, however wide the circuit is, and a term with X
on a pivot is worthless once that rotation has been undone.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import kernel, subroutine
from additive_core.running.threads import check_stopped
from qiskit_additive.model import bits
from qiskit_additive.model.bits import PauliSum, anticommuting, list_words, lowest_bit, popcount
from qiskit_additive.model.circuit import ROTATION, TRANSFER, fill_snapped, values_at
from qiskit_additive.reduction.frame import Frame, Operations

# Reordering holds a bit for each pair of operations, and takes time for each pair of qubits.
MAX_REORDERED = 2**14
MAX_REORDER_WORK = 2**30
# A kernel cannot be interrupted.
CHECKS_PER_CALL = 2**26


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
    is_negated = (bits.y_counts(operations.rows) - bits.y_counts(rows[:count])) & 2 != 0
    values = np.where(is_negated & ~operations.is_pauli_noise, -1, 1) * operations.values

    # A string with X on a qubit that stays |0⟩ is worth 0.
    kept = np.flatnonzero(~(rows[count:, : len(zeros)] & unflipped).any(axis=1))
    rows = np.concatenate([rows[:count], rows[count + kept]])
    # Remove Z from qubits that are still |0⟩. The rows between two steps act at once.
    flipped = np.bitwise_or.accumulate(rows[:, : len(zeros)])
    steps = np.append(operations.steps, len(rows))
    rows[:, len(zeros) :] &= ~zeros | flipped[np.repeat(steps[1:] - 1, np.diff(steps))]
    alive = np.flatnonzero(rows[:count].any(axis=1) | (operations.channels >= TRANSFER))

    qubits = int(bits.count_bits(np.bitwise_or.reduce(rows.reshape(-1, len(zeros)))))
    numbers, reach = np.full(frame.qubits + 1, -1), np.zeros(len(rows) + 1, np.int64)
    packed = np.zeros((len(rows), 2 * bits.width_of(qubits)), np.int64)
    _renumber(rows, numbers, reach, packed)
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


@kernel(tiered=True, lean=True)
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


@kernel(tiered=True, lean=True)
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


def light_cone(operations: Operations, observed: np.ndarray) -> np.ndarray:
    """The indices of the operations that can change the expectation of an `observed` row.

    Going back in time, every term is a product of observed rows and of the generators kept so far.
    An operation that commutes with a basis of those does nothing, unless it post-selects.
    """
    words = operations.rows.shape[1]
    basis = np.empty((min(64 * words, len(operations) + len(observed)) + 1, words), np.int64)
    span = basis, np.empty(basis.shape[::-1], np.int64), np.full(64 * words, -1)
    rotations, all_kept = np.full(len(observed), ROTATION), np.ones(len(observed), bool)
    rank, _ = _mark_cone((observed, rotations, all_kept, all_kept), span, 0, 0, len(observed))
    kept = np.zeros(len(operations), bool)
    kept[operations.projectors] = True
    strings = operations.rows, operations.channels, operations.spreads, kept
    stride, stop = max(CHECKS_PER_CALL // basis.size, 64), len(operations)
    while stop:
        check_stopped()
        rank, stop = _mark_cone(strings, span, rank, max(stop - stride, 0), stop)
    return np.flatnonzero(kept)


@subroutine
def _extends(rows: np.ndarray, i: int, basis: np.ndarray, owners: np.ndarray, rank: int) -> bool:
    """Whether `rows[i]` adds a row to a basis in which `owners[b]` has b as its lowest bit."""
    words = rows.shape[1]
    for w in range(words):
        basis[rank, w] = rows[i, w]
    for w in range(words):
        while basis[rank, w]:
            bit = 64 * w + lowest_bit(basis[rank, w])
            owner = owners[bit]
            if owner < 0:
                owners[bit] = rank
                return True
            for v in range(w, words):
                basis[rank, v] ^= basis[owner, v]
    return False


@kernel(tiered=True, lean=True)
def _mark_cone(
    operations: tuple[np.ndarray, ...],
    span: tuple[np.ndarray, ...],
    rank: int,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Go back to `start`, or past it to keep a transfer whole. Returns the rank and the place."""
    (rows, channels, spreads, kept), (basis, transposed, owners) = operations, span
    while stop > start:
        first = stop - 1
        while first and TRANSFER <= channels[first] == channels[first - 1]:
            first -= 1
        for i in range(first, stop):
            block = rank
            while block and not kept[first]:
                kept[first] = anticommuting(rows[i], transposed, max(block - 64, 0), block) != 0
                block = max(block - 64, 0)
        for i in range(first, stop):
            kept[i] = kept[first]
            if kept[i] and spreads[i] and _extends(rows, i, basis, owners, rank):
                for w in range(len(transposed)):
                    transposed[w, rank] = basis[rank, w]
                rank += 1
        stop = first
    return rank, stop


def retirement_order(operations: Operations, zeros: np.ndarray) -> np.ndarray:
    """A time order of the same circuit, in which only commuting operations have changed places.

    Going back in time, it always finishes the qubit that needs the fewest further operations.
    Qubits retire near the start of a circuit, so in a long one only the start is reordered.
    """
    order, steps = np.arange(len(operations)), operations.steps
    qubits = 32 * operations.rows.shape[1]
    steps = steps[steps <= min(MAX_REORDERED, 64 * MAX_REORDER_WORK // qubits**2)]
    count = int(steps[-1])
    if count <= 2:
        return order
    words = bits.width_of(count)
    users, later, needs = (np.zeros((n, words), np.int64) for n in (2 * qubits, count, qubits))
    _list_needs(operations.rows, steps, zeros, (users, later, needs, later[0].copy()))
    needs = needs[needs.any(axis=1)]
    order = order[_order_greedily(needs, bits.count_bits(needs), order[:count]) :]
    if operations.has_transfers:  # Even where no qubit needs it, a detector may reject every run.
        return np.append(np.setdiff1d(operations.projectors, order), order)
    return order


# Below, a set of operations is a row of bits.


@subroutine
def _close(seeds: np.ndarray, later: np.ndarray, found: np.ndarray) -> None:
    """Add to `found` the operations in `seeds`, and all that have to come after them."""
    for w in range(found.size):
        while seeds[w] & ~found[w]:
            operation = 64 * w + lowest_bit(seeds[w] & ~found[w])
            for v in range(found.size):
                found[v] |= later[operation, v]


@kernel(tiered=True, lean=True)
def _list_needs(
    rows: np.ndarray, steps: np.ndarray, zeros: np.ndarray, sets: tuple[np.ndarray, ...]
) -> None:
    """`needs[q]`: the operations to undo before qubit q retires. Z does nothing to a |0⟩.

    `later[i]`: operation i, the rest of its channel, and all that have to come after them.
    `users[b]` collects the operations that have bit b.
    """
    (users, later, needs, clashes), half = sets, 32 * rows.shape[1]
    for step in range(steps.size - 1, 0, -1):
        first, stop = steps[step - 1], steps[step]
        for i in range(first, stop):
            later[first, i >> 6] |= 1 << (i & 63)
            clashes[:] = 0
            for w in range(rows.shape[1]):
                word = rows[i, w]
                while word:
                    bit = 64 * w + lowest_bit(word)
                    users[bit, i >> 6] |= 1 << (i & 63)
                    opposite = bit + half if bit < half else bit - half
                    for v in range(unsigned(first >> 6), unsigned(clashes.size)):
                        clashes[v] ^= users[opposite, v]
                    word &= word - 1
            _close(clashes, later, later[first])
        for i in range(first + 1, stop):
            for v in range(clashes.size):
                later[i, v] = later[first, v]
    for q in range(len(needs)):
        _close(users[q], later, needs[q])
        if not zeros[q >> 6] >> (q & 63) & 1:
            _close(users[half + q], later, needs[q])


@kernel(tiered=True, lean=True)
def _order_greedily(needs: np.ndarray, counts: np.ndarray, order: np.ndarray) -> int:
    """Fill `order` from its end, and return the places left over. `needs` has these `counts`.

    An operation that no qubit needs could come first and has only Z on inputs |0⟩: it does nothing.
    """
    place = order.size
    for _ in range(len(needs)):
        qubit = np.argmin(counts)
        filled = place = place - counts[qubit]
        for v in range(needs.shape[1]):
            word = needs[qubit, v]
            for other in range(len(needs) if word else 0):
                counts[other] -= popcount(needs[other, v] & word)
                needs[other, v] &= ~word
            while word:
                order[filled] = 64 * v + lowest_bit(word)
                filled += 1
                word &= word - 1
        counts[qubit] = order.size + 1
    return int(place)
