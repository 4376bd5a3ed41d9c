"""Push every Clifford to the end of the circuit, and from there into the observable.

The tableau holds C†PC for the Cliffords C met so far: row 2q for P = X on qubit q, and row 2q + 1
for Z. Any other operation about P becomes one about C†PC that acts before all the Cliffords.

The one-qubit operations at the two ends of a circuit cost nothing. Those before a qubit first meets
another make its input state. Those after it last meets another can go into its factor of a product
observable.
"""

import dataclasses
import functools

import numpy as np
from numba import uint64 as unsigned

from additive_core.errors import BudgetExceededError
from additive_core.jit import kernel, subroutine
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from qiskit_additive.model import bits
from qiskit_additive.model.bits import PauliSum, anticommutes, count_y, list_words, multiply
from qiskit_additive.model.circuit import (
    FIXED,
    INDEX,
    ROTATION,
    SNAP,
    TRANSFER,
    OperationTable,
    PauliStrings,
    Product,
    QubitCircuit,
    is_turned,
    snapped,
)
from qiskit_additive.model.transfers import NO_TRANSFERS, SPREAD, Transfers

# Limits on memory: the tableau takes 200 MB, the packed strings 1 GB, the input states 0.5 GB.
MAX_QUBITS = 20_000
MAX_ROW_BYTES = 2**30
MAX_INPUT_STATES = 2**24
# How many operations a rotation looks back over for one to merge with, which keeps the time linear.
MERGE_WINDOW = 512
# A kernel cannot be interrupted.
OPERATIONS_PER_CALL = 2**16
STEP_ROUNDING = 16 * UNIT_ROUNDOFF

# The arrays of `PauliStrings`, and the rows of a tableau with their phases.
Strings = tuple[np.ndarray, np.ndarray, np.ndarray]
Tableau = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Operations(OperationTable):
    """Operations about packed `rows`, which are plain strings of I, X, Y and Z."""

    rows: np.ndarray
    values: np.ndarray
    channels: np.ndarray
    columns: np.ndarray
    transfers: Transfers = NO_TRANSFERS

    def __len__(self) -> int:
        return len(self.values)

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """Where a term may be multiplied by the string. The others only scale terms."""
        spreads = self.channels < 0
        if self.transfers.items:
            rows = np.flatnonzero(self.channels >= TRANSFER)
            numbers = self.channels[rows]
            firsts = np.maximum.accumulate(rows * (np.diff(numbers, prepend=0) != 0))
            spreads[rows] = self.transfers.heads[numbers & INDEX, SPREAD] >> (rows - firsts) & 1
        return spreads

    def take(self, indices: np.ndarray) -> "Operations":
        arrays = self.values[indices], self.channels[indices], self.columns[indices]
        return Operations(self.rows[indices], *arrays, self.transfers)


class Frame:
    """A circuit as product input → non-Clifford `operations` → one Clifford.

    Only the qubits that the circuit touches or that are `observed` get a place, in their order.
    The operations marked in `kept` do not become part of the input.

    Attributes:
        states: Shape (points, places, 4): the input's expectation of each letter.
        zeros: The packed places whose input is |0⟩. Every stabilizer input is turned into that.
        angles: The circuit's values, with the angle of each merged rotation moved to its twin.
    """

    def __init__(
        self,
        circuit: QubitCircuit,
        observed: np.ndarray,
        kept: np.ndarray | None = None,
        window: int = MERGE_WINDOW,
    ) -> None:
        used = np.bincount(np.concatenate([circuit.paulis.qubits, observed]), minlength=1) > 0
        self._places = np.cumsum(used) - 1
        self.qubits = qubits = int(self._places[-1]) + 1
        far = "Remove the gates that are far from the observables."
        _check_limit(qubits, "qubits in the circuit and its observables", MAX_QUBITS, far)
        what, most = f"points in the sweep on {qubits:,} qubits", MAX_INPUT_STATES // max(qubits, 1)
        _check_limit(len(circuit.sweep), what, most, "Split it into several pubs.")
        paulis = dataclasses.replace(circuit.paulis, qubits=self._places[circuit.paulis.qubits])
        circuit = dataclasses.replace(circuit, paulis=paulis)
        leading, self.states, turned = input_states(circuit, qubits, kept)
        axes, snapping = stabilizer_axes(self.states)
        self.states[:, axes != 0] = 1.0, 1.0, 0.0, 0.0
        self.zeros = bits.pack(axes != 0)
        self.sweep, self.angles = circuit.sweep, circuit.values.copy()
        self._tableau = _first_tableau(axes)
        self.operations, pushing = self._push_cliffords(circuit, leading, window)
        self.drift = circuit.drift + turned + snapping + pushing

    def pauli_sum(self, paulis: PauliStrings, weights: np.ndarray) -> PauliSum:
        """Σ wᵢ C†PᵢC."""
        rows = self._empty_rows(len(paulis), "Pauli strings in the observable")
        phases = np.empty(len(paulis), np.int64)
        strings = paulis.starts, self._places[paulis.qubits], paulis.letters
        _conjugate_all(strings, self._tableau, rows, phases)
        return PauliSum(rows, phases, weights)

    def factors(self, product: Product) -> list[PauliSum]:
        """The commuting factors of C†(product)C. The first is its scale."""
        owners, letters = np.nonzero(product.weights)
        lengths = np.concatenate([[0, 0], letters != 0])
        strings = np.cumsum(lengths), product.qubits[owners[letters != 0]], letters[letters != 0]
        weights = np.concatenate([[product.scale], product.weights[owners, letters]])
        whole = self.pauli_sum(PauliStrings(*strings), weights)
        bounds = [0, *(1 + np.searchsorted(owners, np.arange(len(product.qubits) + 1))).tolist()]
        return [whole.take(slice(*bounds[i : i + 2])) for i in range(len(bounds) - 1)]

    def expanded(self, product: Product) -> PauliSum:
        """C†(product)C as one sum."""
        return functools.reduce(PauliSum.times, sorted(self.factors(product), key=len))

    def _empty_rows(self, count: int, what: str) -> np.ndarray:
        words = self._tableau[0].shape[1]
        what, most = f"{what} on {self.qubits:,} qubits", MAX_ROW_BYTES // (8 * words)
        _check_limit(count, what, most, "Split the problem or make it smaller.")
        return np.empty((count, words), np.int64)

    def _push_cliffords(
        self, circuit: QubitCircuit, skipped: np.ndarray, window: int
    ) -> tuple[Operations, float]:
        is_fixed = (circuit.channels == ROTATION) & (circuit.columns == FIXED)
        most = int(np.count_nonzero((is_turned(circuit.values) | ~is_fixed) & ~skipped))
        rows = self._empty_rows(most + 1, "non-Clifford rotations and Pauli errors")
        signs, sources, earlier = np.full((3, most + 1), -1)
        strings = circuit.paulis.starts, circuit.paulis.qubits, circuit.paulis.letters
        kept = rows, signs, sources, earlier, np.empty(rows.shape[1], np.int64)
        count, drift, waiting = 0, 0.0, np.flatnonzero(~skipped)
        for start in range(0, len(waiting), OPERATIONS_PER_CALL):
            check_stopped()
            operations = waiting[start : start + OPERATIONS_PER_CALL], self.angles, is_fixed
            count, moved = _push(strings, operations, self._tableau, kept, count, window)
            drift += moved
        alive = np.flatnonzero(sources[:count] >= 0)
        chosen = sources[alive]
        values = np.where(circuit.is_pauli_noise[chosen], 1, signs[alive]) * self.angles[chosen]
        kinds = circuit.channels[chosen], circuit.columns[chosen], circuit.transfers
        return Operations(rows[alive], values, *kinds), drift


def _check_limit(count: int, what: str, most: int, advice: str) -> None:
    if count > most:
        message = f"There are {count:,} {what}, and the limit is {most:,}. {advice}"
        raise BudgetExceededError(message, count)


def _first_tableau(axes: np.ndarray) -> Tableau:
    """The one-qubit Cliffords that make each eigenstate of `axes` from |0⟩."""
    qubits, width = np.arange(len(axes)), bits.width_of(len(axes))
    tableau = np.zeros((2 * len(axes), 2 * width), np.int64)
    phases = np.zeros(2 * len(axes), np.int64)
    words, masks = qubits >> 6, 1 << (qubits & 63)
    to_z, is_y = 2 * qubits + (np.abs(axes) != 2), np.abs(axes) == 3
    tableau[to_z ^ 1, words] = tableau[to_z, width + words] = masks
    tableau[to_z, words] = masks * is_y
    phases[to_z] = 2 * (axes < 0) + 3 * is_y
    return tableau, phases


@subroutine
def _conjugate(strings: Strings, i: int, clifford: Tableau, rows: np.ndarray, row: int) -> int:
    """Write C†PC for string i into `rows[row]`, and return its phase. Y is iXZ."""
    (starts, qubits, letters), (tableau, phases) = strings, clifford
    for w in range(rows.shape[1]):
        rows[row, w] = 0
    phase = 0
    for entry in range(starts[i], starts[i + 1]):
        phase += letters[entry] == 3
        for z in range(2):
            if letters[entry] & (2 >> z):
                source = 2 * qubits[entry] + z
                phase += phases[source] + multiply(rows, row, tableau, source)
    return phase & 3


@kernel(tiered=True, lean=True)
def _conjugate_all(
    strings: Strings, clifford: Tableau, rows: np.ndarray, phases: np.ndarray
) -> None:
    for i in range(len(rows)):
        phases[i] = _conjugate(strings, i, clifford, rows, i)


@subroutine
def _take_twin(kept: tuple[np.ndarray, ...], is_fixed: np.ndarray, new: int, window: int) -> int:
    """Unlink a recent fixed rotation about row `new` that commutes with all since, or give −1."""
    (rows, _, sources, earlier, words), later = kept, new
    nonzero = words[: list_words(rows[new], words)]
    for _ in range(window):
        old = earlier[unsigned(later)]
        if old < 0 or anticommutes(rows[new], nonzero, rows, old):
            break
        if rows[old, nonzero[0]] == rows[new, nonzero[0]] and is_fixed[sources[old]]:
            difference = 0
            for w in range(rows.shape[1]):
                difference |= rows[old, w] ^ rows[new, w]
            if not difference:
                earlier[later] = earlier[old]
                return int(old)
        later = old
    return -1


@kernel(tiered=True, lean=True)
def _push(
    strings: Strings,
    operations: tuple[np.ndarray, ...],
    clifford: Tableau,
    kept: tuple[np.ndarray, ...],
    count: int,
    window: int,
) -> tuple[int, float]:
    """Take the `chosen` operations into the tableau, or append them to `rows` with their `signs`.

    `sources` names the operation behind each row, and is −1 for a row that merged into a later one.
    `earlier` links the others. Returns the new `count` of rows and the drift.
    """
    (starts, qubits, letters), (chosen, angles, is_fixed) = strings, operations
    (tableau, phases), (rows, signs, sources, earlier, _), drift = clifford, kept, 0.0
    for i in chosen:
        phase = _conjugate(strings, i, clifford, rows, count)
        signs[count] = 1 - ((phase - count_y(rows, count)) & 2)
        cos, sin, moved = snapped(angles[i])
        twin = _take_twin(kept, is_fixed, count, window) if is_fixed[i] and cos * sin else -1
        if twin >= 0:
            angles[i] += signs[count] * signs[twin] * angles[sources[twin]]
            angles[sources[twin]], sources[twin] = 0.0, -1
            drift += UNIT_ROUNDOFF * abs(angles[i])
            cos, sin, moved = snapped(angles[i])
        if not is_fixed[i] or cos * sin:
            sources[count], earlier[count + 1] = i, count
            count += 1
            continue

        # A Pauli P that anticommutes with the generator G becomes P (cos θ − i sin θ G).
        drift += moved
        for entry in range(starts[i], starts[i + 1]):
            for z in range(2):
                if letters[entry] & (1 << z):
                    row = 2 * qubits[entry] + z
                    if sin:
                        phases[row] += phase + multiply(tableau, row, rows, count) + 2 + int(sin)
                    else:
                        phases[row] += 1 - int(cos)
                    phases[row] &= 3
    return count, drift


def input_states(
    circuit: QubitCircuit, qubits: int, kept: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Which operations lead, the states that they make, and the drift.

    The states have shape (points, qubits, 4) and hold the expectation of each letter. A qubit's
    leading operations end before the first that is marked in `kept`.
    """
    # Post-selection makes many terms, which need pruning, and so inputs that stay pure.
    barred = (circuit.channels >= 0) & circuit.is_post_selected
    leading = ~barred if kept is None else ~(barred | kept)
    states = np.zeros((len(circuit.sweep), qubits, 4))
    states[:, :, :2] = 1.0
    return leading, states, _take_end(circuit, 1, leading, circuit.sweep, states)


def stabilizer_axes(states: np.ndarray) -> tuple[np.ndarray, float]:
    """±letter for each qubit that is in that eigenstate at every point, else 0; and the drift."""
    nearest = np.rint(states[0, :, 1:])
    distances = np.abs(states[:, :, 1:] - nearest).sum(axis=2).max(axis=0)
    found = (distances <= SNAP) & (np.abs(nearest).sum(axis=1) == 1)
    axes = np.where(found, nearest @ (1.0, 2.0, 3.0), 0).astype(np.int64)
    return axes, float(distances[found].sum())


def absorb_trailing(
    circuit: QubitCircuit, products: list[Product]
) -> tuple[QubitCircuit, list[Product]]:
    """Move the trailing operations of a circuit with fixed angles into each of `products`.

    A qubit that meets no other is then |0⟩ throughout, and its factor becomes a number.
    """
    paulis, trailing, absorbed = circuit.paulis, np.ones(len(circuit.values), bool), []
    qubits = 1 + max(q.max(initial=0) for q in (paulis.qubits, *(p.qubits for p in products)))
    for product in products:
        parts = np.zeros((2, qubits, 4))
        parts[:, product.qubits] = product.weights.real, product.weights.imag
        drift = 2 * _take_end(circuit, -1, trailing, np.empty((2, 0)), parts)
        weights = (parts[0] + 1j * parts[1] if product.is_complex else parts[0])[product.qubits]
        entangled = paulis.qubits[np.repeat(~trailing, paulis.lengths)]
        kept = np.bincount(entangled, minlength=qubits)[product.qubits] > 0
        scale = product.scale * np.prod(weights[~kept, :2].sum(axis=1))
        absorbed.append(Product(scale, product.qubits[kept], weights[kept]))
    body = circuit.take(np.flatnonzero(~trailing))
    drift += body.drift + STEP_ROUNDING * max(len(p.qubits) for p in products)
    return dataclasses.replace(body, drift=drift), absorbed


def _take_end(
    circuit: QubitCircuit, direction: int, found: np.ndarray, sweep: np.ndarray, vectors: np.ndarray
) -> float:
    """Act on Bloch vectors (`direction` 1) or on Pauli weights (−1), and return the drift.

    The operations that act, and stay marked in `found`, come before (1) or after (−1) their qubit
    meets another. One that is not marked counts as such a meeting, as does a detector.
    """
    strings = circuit.paulis.starts, circuit.paulis.qubits, circuit.paulis.letters
    operations = circuit.values, circuit.channels, circuit.columns, circuit.transfers.matrices
    state = found, np.zeros(vectors.shape[1], bool), vectors, (drifts := np.zeros(len(vectors)))
    _turn_vectors((*strings, *operations), circuit.steps, sweep, direction, state)
    return float(drifts.max())


@kernel(tiered=True, lean=True)
def _turn_vectors(
    operations: tuple[np.ndarray, ...],
    steps: np.ndarray,
    sweep: np.ndarray,
    direction: int,
    state: tuple[np.ndarray, ...],
) -> None:
    starts, qubits, letters, values, channels, columns, matrices = operations
    found, met, vectors, drifts = state
    for count in range(1, steps.size):
        step = count if direction > 0 else steps.size - count
        i, stop = steps[step - 1], steps[step]
        alone = found[i] and (channels[i] < TRANSFER or stop == i + 2)
        for entry in range(starts[i], starts[stop]):
            alone &= qubits[entry] == qubits[starts[i]] and not met[qubits[entry]]
        for entry in range(starts[i], starts[stop]):
            met[qubits[entry]] = not alone
        found[i:stop] = alone
        for point in range(len(vectors) if alone else 0):
            vector = vectors[point, qubits[starts[i]]]
            if channels[i] < 0:
                angle = values[i] * (sweep[point, columns[i]] if columns[i] >= 0 else 1.0)
                cos, sin, moved = snapped(direction * angle)
                drifts[point] += moved + (STEP_ROUNDING if cos * sin else 0.0)
                a = letters[starts[i]] % 3 + 1  # Z, X, Y is a cyclic order.
                b = a % 3 + 1
                u, v = vector[a], vector[b]
                vector[a], vector[b] = cos * u - sin * v, sin * u + cos * v
            elif channels[i] < TRANSFER:
                drifts[point] += (stop - i) * STEP_ROUNDING
                for a in range(1, 4):
                    chance = 0.0
                    for error in range(i, stop):
                        chance += values[error] * (letters[starts[error]] != a)
                    vector[a] *= 1 - 2 * chance
            else:  # Multiply by the transfer's matrix, or backwards by its transpose.
                drifts[point] += 4 * STEP_ROUNDING
                matrix = matrices[channels[i] & INDEX]
                old = vector[0], vector[1], vector[2], vector[3]
                for a in range(4):
                    vector[a] = 0.0
                    for b in range(4):
                        vector[a] += (matrix[a, b] if direction > 0 else matrix[b, a]) * old[b]
