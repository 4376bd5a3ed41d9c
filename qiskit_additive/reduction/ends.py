"""The one-qubit operations at the two ends of a circuit, which cost nothing.

Those before a qubit first meets another make its input state. Those after it last meets another
can go into its factor of a product observable.
"""

import dataclasses

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, lean_kernel, subroutine, tiered
from qiskit_additive.model.circuit import INDEX, SNAP, TRANSFER, Product, QubitCircuit, snapped

STEP_ROUNDING = 16 * UNIT_ROUNDOFF


def input_states(
    circuit: QubitCircuit, qubits: int, kept: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Which operations lead, the states that they make, and the drift.

    The states have shape (points, qubits, 4) and hold the expectation of each letter. A qubit's
    leading operations end before the first that is marked in `kept`.
    """
    # Post-selection makes many terms, which need pruning, and so inputs that stay pure.
    barred = (circuit.channels >= 0) & circuit.is_post_selected
    leading = _at_end(circuit, qubits, 1, ~barred if kept is None else ~(barred | kept))
    states = np.zeros((len(circuit.sweep), qubits, 4))
    states[:, :, :2] = 1.0
    return leading, states, _turn(circuit, np.flatnonzero(leading), circuit.sweep, 1, states)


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
    qubits = 1 + max(
        q.max(initial=0) for q in (circuit.paulis.qubits, *(p.qubits for p in products))
    )
    trailing = _at_end(circuit, qubits, -1, np.ones(len(circuit.values), bool))
    body = circuit.take(np.flatnonzero(~trailing))
    entangled = np.zeros(qubits, bool)
    entangled[body.paulis.qubits] = True
    backwards = np.flatnonzero(trailing)[::-1].copy()
    absorbed, drift = [], 0.0
    for product in products:
        parts = np.zeros((2, qubits, 4))
        parts[:, product.qubits] = product.weights.real, product.weights.imag
        drift = 2 * _turn(circuit, backwards, np.empty((2, 0)), -1, parts)
        weights = (parts[0] + 1j * parts[1] if product.is_complex else parts[0])[product.qubits]
        kept = entangled[product.qubits]
        scale = product.scale * np.prod(weights[~kept, :2].sum(axis=1))
        absorbed.append(Product(scale, product.qubits[kept], weights[kept]))
    drift += body.drift + STEP_ROUNDING * max(len(p.qubits) for p in products)
    return dataclasses.replace(body, drift=drift), absorbed


def _at_end(circuit: QubitCircuit, qubits: int, direction: int, allowed: np.ndarray) -> np.ndarray:
    """Which operations come before (`direction` 1) or after (−1) their qubit meets another.

    One that is not `allowed` counts as such a meeting, as does a detector.
    """
    operations = circuit.paulis.starts, circuit.paulis.qubits, circuit.channels, circuit.steps
    _mark_end(operations, direction, np.zeros(qubits, bool), found := allowed.copy())
    return found


@tiered
@lean_kernel
def _mark_end(
    operations: tuple[np.ndarray, ...], direction: int, met: np.ndarray, found: np.ndarray
) -> None:
    starts, qubits, channels, steps = operations
    for count in range(1, steps.size):
        step = count if direction > 0 else steps.size - count
        first, stop = steps[step - 1], steps[step]
        alone = found[first] and (channels[first] < TRANSFER or stop == first + 2)
        for entry in range(starts[first], starts[stop]):
            alone &= qubits[entry] == qubits[starts[first]] and not met[qubits[entry]]
        for entry in range(starts[first], starts[stop]):
            met[qubits[entry]] = not alone
        found[first:stop] = alone


def _turn(
    circuit: QubitCircuit,
    chosen: np.ndarray,
    sweep: np.ndarray,
    direction: int,
    vectors: np.ndarray,
) -> float:
    entries = circuit.paulis.starts[chosen]
    places = circuit.paulis.qubits[entries], circuit.paulis.letters[entries]
    operations = circuit.values[chosen], circuit.channels[chosen], circuit.columns[chosen]
    matrices = circuit.transfers.matrices
    return _turn_vectors((*places, *operations), matrices, sweep, direction, vectors)


@subroutine
def _apply(matrix: np.ndarray, direction: int, vector: np.ndarray) -> None:
    """Multiply by the matrix, or backwards by its transpose."""
    old = vector[0], vector[1], vector[2], vector[3]
    for a in range(4):
        vector[a] = 0.0
        for b in range(4):
            vector[a] += (matrix[a, b] if direction > 0 else matrix[b, a]) * old[b]


@tiered
@lean_kernel
def _turn_vectors(
    operations: tuple[np.ndarray, ...],
    matrices: np.ndarray,
    sweep: np.ndarray,
    direction: int,
    vectors: np.ndarray,
) -> float:
    """Act on Bloch vectors (`direction` 1) or on Pauli weights (−1), and return the drift."""
    (qubits, letters, values, channels, columns), worst = operations, 0.0
    for point in range(len(vectors)):
        drift = on_z = on_x = on_y = 0.0
        for i in range(values.size):
            q, letter = qubits[i], letters[i]
            if channels[i] < 0:
                angle = values[i] * (sweep[point, columns[i]] if columns[i] >= 0 else 1.0)
                cos, sin, moved = snapped(direction * angle)
                drift += moved + (STEP_ROUNDING if cos * sin else 0.0)
                a = letter % 3 + 1  # Z, X, Y is a cyclic order.
                b = a % 3 + 1
                u, v = vectors[point, q, a], vectors[point, q, b]
                vectors[point, q, a], vectors[point, q, b] = cos * u - sin * v, sin * u + cos * v
                continue
            if channels[i] >= TRANSFER:
                if letter == 1:  # Once for its two generators.
                    matrix = matrices[channels[i] & INDEX]
                    _apply(matrix, direction, vectors[point, q])
                    drift += 4 * STEP_ROUNDING
                continue
            drift += STEP_ROUNDING
            on_z += values[i] * (letter != 1)
            on_x += values[i] * (letter != 2)
            on_y += values[i] * (letter != 3)
            if i + 1 == values.size or channels[i + 1] != channels[i]:
                vectors[point, q, 1] *= 1 - 2 * on_z
                vectors[point, q, 2] *= 1 - 2 * on_x
                vectors[point, q, 3] *= 1 - 2 * on_y
                on_z = on_x = on_y = 0.0
        worst = max(worst, drift)
    return worst
