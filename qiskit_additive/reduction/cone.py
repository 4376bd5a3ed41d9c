"""The light cone of an observable, and an order of it in which qubits retire early."""

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import lean_kernel, subroutine, tiered
from additive_core.running.threads import check_stopped
from qiskit_additive.model.bits import anticommuting, count_bits, lowest_bit, popcount, width_of
from qiskit_additive.model.circuit import ROTATION, TRANSFER
from qiskit_additive.reduction.frame import Operations

# Reordering holds a bit for each pair of operations, and takes time for each pair of qubits.
MAX_REORDERED = 2**14
MAX_REORDER_WORK = 2**30
# A kernel cannot be interrupted.
CHECKS_PER_CALL = 2**26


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


@tiered
@lean_kernel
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
    users, later, needs = (
        np.zeros((n, width_of(count)), np.int64) for n in (2 * qubits, count, qubits)
    )
    _list_needs(operations.rows, steps, zeros, (users, later, needs, later[0].copy()))
    needs = needs[needs.any(axis=1)]
    order = order[_order_greedily(needs, count_bits(needs), order[:count]) :]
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


@tiered
@lean_kernel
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


@tiered
@lean_kernel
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
