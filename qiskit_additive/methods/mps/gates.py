"""A circuit as the rotations of up to three qubits that an MPS applies."""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from additive_core.jit import kernel
from qiskit_additive.model.circuit import FIXED, QubitCircuit

WIDEST = 3
NOBODY = -1
QUARTER = math.pi / 2
# A hub has this multiple of the median wire's partners. Each may double the bonds that it crosses.
HUB_RATIO, MOST_HUBS = 3, 3
# The circuit's own order stays unless another makes the gates shorter by this factor.
SHORTER = 0.8


class Gates:
    """The rotations that reach the observed qubits. They act on *wires*, which a swap exchanges.

    The wires are numbered along the MPS. The hubs come last, and have no fixed place in it.

    Attributes:
        wires: Shape (rotations, 3), filled up with `NOBODY`.
        letters: The same shape.
        values: As in `QubitCircuit`, and so are `columns`.
        outputs: The wire that ends on each qubit of the circuit.
        swaps: How many swaps are gone.
        first_hub: The number of wires that are not hubs.
    """

    def __init__(self, circuit: QubitCircuit, observed: np.ndarray) -> None:
        """For a circuit of rotations alone."""
        paulis = circuit.paulis
        used = np.bincount(np.concatenate([paulis.qubits, observed]), minlength=1) > 0
        places = np.maximum(np.cumsum(used) - 1, 0)
        live, names = np.zeros(places[-1] + 1, bool), np.arange(places[-1] + 1)
        live[places[observed]] = True
        size = len(paulis) + 2 * int(np.maximum(paulis.lengths - WIDEST, 0).sum())
        wires, letters = np.full((size, WIDEST), NOBODY), np.zeros((size, WIDEST), np.int64)
        values, columns = np.empty(size), np.full(size, FIXED)
        strings = paulis.starts, places[paulis.qubits], paulis.letters
        given = *strings, circuit.values, circuit.columns, (swap_ends := _swap_ends(circuit))
        first = _list_gates(given, live, names, (wires, letters, values, columns))
        starts = np.append(np.argsort(names), NOBODY)
        order, hubs = _site_order(starts[wires[first:]], len(names))
        numbers = np.append(np.argsort(order), NOBODY)[starts]
        self.wires, self.letters = numbers[wires[first:]], letters[first:]
        self.values, self.columns, self.outputs = values[first:], columns[first:], numbers[places]
        self.swaps, self.first_hub = int(swap_ends.sum()), len(names) - hubs


def _site_order(wires: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """The wires in an order that keeps the gates short, and how many at its end are hubs."""
    pairs = np.concatenate([wires[wires[:, 1] >= 0, :2], wires[wires[:, 2] >= 0, 1:]])
    codes, uses = np.unique(pairs.min(axis=1) * count + pairs.max(axis=1), return_counts=True)
    edges, order = np.array(np.divmod(codes, count)), np.arange(count)
    if not (edges[1] - edges[0] > 1).any():
        return order, 0
    degrees = np.bincount(edges.ravel(), minlength=count)
    is_hub = degrees > HUB_RATIO * np.median(degrees[degrees > 0])
    is_hub &= is_hub.sum() <= MOST_HUBS
    is_local = ~is_hub[edges].any(axis=0)
    edges, uses = edges[:, is_local], uses[is_local]
    graph = csr_array((uses, tuple(edges)), (count, count))
    banded = reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
    lengths = [np.abs(np.subtract(*np.argsort(each)[edges])) @ uses for each in (order, banded)]
    if lengths[1] < SHORTER * lengths[0]:
        order = banded
    return order[np.argsort(is_hub[order], kind="stable")], int(is_hub.sum())


def _swap_ends(circuit: QubitCircuit) -> np.ndarray:
    """Marks the last of each three quarter turns about XX, YY and ZZ on one pair."""
    paulis = circuit.paulis
    is_quarter = (paulis.lengths == 2) & (circuit.values == QUARTER) & (circuit.columns == FIXED)
    firsts = np.flatnonzero(is_quarter[:-2] & is_quarter[1:-1] & is_quarter[2:])
    entries = paulis.starts[firsts, None] + np.arange(6)
    is_swap = (paulis.letters[entries] == (2, 2, 3, 3, 1, 1)).all(axis=1)
    is_swap &= (paulis.qubits[entries[:, 2:]] == paulis.qubits[entries[:, :4]]).all(axis=1)
    ends = np.zeros(len(paulis), bool)
    ends[firsts[is_swap] + 2] = True
    return ends


@kernel(lean=True)
def _list_gates(
    given: tuple[np.ndarray, ...],
    live: np.ndarray,
    names: np.ndarray,
    gates: tuple[np.ndarray, ...],
) -> int:
    """Fill the arrays of `gates` from their end, and return the first row in use.

    A quarter turn about A ⊗ B takes A ⊗ P to I ⊗ C if BP = iC. A ladder of those shortens a string.
    """
    starts, qubits, given_letters, given_values, given_columns, swap_ends = given
    wires, letters, values, columns = gates
    row, i = len(values), len(given_values)
    while i:
        i -= 1
        start, stop = starts[i], starts[i + 1]
        if swap_ends[i]:
            a, b = qubits[start], qubits[start + 1]
            names[a], names[b] = names[b], names[a]
            i -= 2
            continue
        is_seen = False
        for entry in range(start, stop):
            is_seen |= live[names[qubits[entry]]]
        if not is_seen:
            continue
        rungs = max(stop - start - WIDEST, 0)
        core = row - rungs - 1
        row = core - rungs
        for entry in range(start, stop):
            place = entry - start
            wire, letter = names[qubits[entry]], given_letters[entry]
            live[wire] = True
            if 0 < place <= rungs:
                letter = letter % 3 + 1  # Z, X, Y is a cyclic order.
                for rung in (core - rungs + place - 1, core + rungs - place + 1):
                    wires[rung, 1], letters[rung, 1] = wire, letter % 3 + 1
            if place < rungs:
                for rung in (core - rungs + place, core + rungs - place):
                    wires[rung, 0], letters[rung, 0] = wire, letter
                    values[rung] = QUARTER if rung < core else -QUARTER
            else:
                wires[core, place - rungs], letters[core, place - rungs] = wire, letter
        values[core], columns[core] = given_values[i], given_columns[i]
    return row
