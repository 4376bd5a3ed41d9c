"""The one-qubit operations at the two ends of a circuit, which cost nothing.

Those before a qubit first meets another make its input state. Those after it last meets another
can go into its factor of a product observable.
"""

import dataclasses

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, lean_kernel, tiered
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
    qubits = 1 + max(
        q.max(initial=0) for q in (circuit.paulis.qubits, *(p.qubits for p in products))
    )
    trailing, turned = np.ones(len(circuit.values), bool), []
    for product in products:
        parts = np.zeros((2, qubits, 4))
        parts[:, product.qubits] = product.weights.real, product.weights.imag
        drift = 2 * _take_end(circuit, -1, trailing, np.empty((2, 0)), parts)
        turned.append(
            (parts[0] + 1j * parts[1] if product.is_complex else parts[0])[product.qubits]
        )
    body, absorbed = circuit.take(np.flatnonzero(~trailing)), []
    entangled = np.bincount(body.paulis.qubits, minlength=qubits) > 0
    for product, weights in zip(products, turned, strict=True):
        kept = entangled[product.qubits]
        scale = product.scale * np.prod(weights[~kept, :2].sum(axis=1))
        absorbed.append(Product(scale, product.qubits[kept], weights[kept]))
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


@tiered
@lean_kernel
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
