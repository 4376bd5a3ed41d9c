"""Undo the extra rotations that a transpiler leaves between its two-qubit gates.

A rotation about the letter that a gate has on a qubit commutes with that gate. Resynthesis puts
arbitrary ones on both sides, and hides them in Euler angles. So each run of one-qubit gates is
rewritten as rotations about the last gate's letter, a second axis, and the next gate's letter. The
third is carried through that gate, where it meets its inverse.
"""

import dataclasses
import math

import numpy as np

from additive_core.jit import kernel, subroutine
from additive_core.results import UNIT_ROUNDOFF
from qiskit_additive.model.circuit import (
    FIXED,
    ROTATION,
    SNAP,
    PauliStrings,
    QubitCircuit,
    is_turned,
)
from qiskit_additive.reduction.frame import Frame

# Fewer rotations than this are cheap as they are.
FEWEST_ROTATIONS = 24
TURN_ROUNDING = 32 * UNIT_ROUNDOFF


def with_fewer_rotations(circuit: QubitCircuit) -> QubitCircuit:
    """For a circuit of rotations alone: the rewritten one if it branches less, else itself."""
    is_local = (circuit.paulis.lengths == 1) & (circuit.columns == FIXED)
    if not _has_euler_triples(circuit, is_local):
        return circuit
    rewritten = _rewritten(circuit, is_local)
    (count, growth), (new_count, new_growth) = _branching(circuit), _branching(rewritten)
    return rewritten if new_count < count and new_growth < growth else circuit


def _has_euler_triples(circuit: QubitCircuit, is_local: np.ndarray) -> bool:
    is_generic = is_local & is_turned(circuit.values)
    if np.count_nonzero(is_generic) < FEWEST_ROTATIONS:
        return False
    # One entry for each letter of a generic rotation or of another gate, qubit by qubit.
    owners = np.repeat(np.arange(len(is_local)), circuit.paulis.lengths)
    entries = np.flatnonzero((is_generic | ~is_local)[owners])
    entries = entries[np.argsort(circuit.paulis.qubits[entries], kind="stable")]
    qubits, generic = circuit.paulis.qubits[entries], is_generic[owners[entries]]
    return bool((generic[:-2] & generic[1:-1] & generic[2:] & (qubits[:-2] == qubits[2:])).any())


def _branching(circuit: QubitCircuit) -> tuple[int, float]:
    """The rotations that the Cliffords leave, and the logarithm of how far they raise a 1-norm."""
    first = dataclasses.replace(circuit, sweep=circuit.sweep[:1])
    operations = Frame(first, np.empty(0, np.int64)).operations
    angles = operations.values[operations.columns == FIXED]
    return len(angles), float(np.log1p(np.abs(np.sin(2 * angles))).sum())


def _rewritten(circuit: QubitCircuit, is_local: np.ndarray) -> QubitCircuit:
    paulis, size = circuit.paulis, len(is_local)
    qubits = int(paulis.qubits.max()) + 1
    most = 3 * int(paulis.lengths[~is_local].sum()) + 3 * qubits
    sources, angles = np.empty(most, np.int64), np.empty(most)
    state = np.tile(np.eye(4), (qubits, 1, 1)), np.ones(qubits, np.int64)
    operations = paulis.starts, paulis.qubits, paulis.letters, circuit.values, is_local
    count, drift = _rewrite(operations, *state, sources, angles)

    kept, codes = np.flatnonzero(angles[:count]), np.arange(4 * qubits)
    starts = np.append(paulis.starts, paulis.starts[-1] + 1 + codes)
    entries = np.append(paulis.qubits, codes >> 2), np.append(paulis.letters, codes & 3)
    strings = PauliStrings(starts, *entries).take(sources[kept])
    columns = np.append(circuit.columns, FIXED)[np.minimum(sources[kept], size)]
    channels = np.full(len(kept), ROTATION)
    drift += TURN_ROUNDING * (size + 2 * count) + circuit.drift
    return QubitCircuit(strings, angles[kept], channels, columns, circuit.sweep, drift)


@subroutine
def _turn(matrix: np.ndarray, axis: int, angle: float) -> None:
    """Rotate each column, whose entries 1 to 3 are a Bloch vector. Z, X, Y is a cyclic order."""
    cos, sin = math.cos(angle), math.sin(angle)
    a = axis % 3 + 1
    b = a % 3 + 1
    for k in range(1, 4):
        u, v = matrix[a, k], matrix[b, k]
        matrix[a, k], matrix[b, k] = cos * u - sin * v, sin * u + cos * v


@subroutine
def _peel(matrix: np.ndarray, row: int, axis: int, target: int) -> float:
    """Take off a first rotation about `axis`, which leaves `row` in the plane of `target`."""
    other = 6 - axis - target
    along, across = matrix[row, target], matrix[row, other]
    along, across = along if abs(along) > SNAP else 0.0, across if abs(across) > SNAP else 0.0
    angle = math.atan2(across, along) * (-1 if target == axis % 3 + 1 else 1)
    _turn(matrix.T, axis, angle)
    return angle


@kernel(tiered=True, lean=True)
def _rewrite(
    operations: tuple[np.ndarray, ...],
    waiting: np.ndarray,
    last_letters: np.ndarray,
    sources: np.ndarray,
    angles: np.ndarray,
) -> tuple[int, float]:
    """List the rotations, and return their number and the measured drift.

    `waiting[q]` is the rotation matrix still to be applied to qubit q. The source of a rotation is
    one of the n given operations, or n + 4q + a for a new one about letter a of qubit q.
    """
    starts, qubits, letters, values, is_local = operations
    count, drift, end = 0, 0.0, values.size
    for i in range(end + 1):
        if i < end and is_local[i]:
            _turn(waiting[qubits[starts[i]]], letters[starts[i]], values[i])
            continue
        for index in range(starts[i + 1] - starts[i] if i < end else len(waiting)):
            q = qubits[starts[i] + index] if i < end else index
            matrix, last = waiting[q], last_letters[q]
            letter = last_letters[q] = letters[starts[i] + index] if i < end else last
            a = letter % 3 + 1
            side = a if letter == last else letter
            for axis, target in (last, side), (6 - last - side, letter):
                sources[count] = end + 4 * q + axis
                angles[count] = _peel(matrix, letter, axis, target)
                count += 1

            carried = math.atan2(matrix[a % 3 + 1, a], matrix[a, a])
            _turn(matrix, letter, -carried)
            for row in range(1, 4):
                for k in range(1, 4):
                    drift += abs(matrix[row, k] - (row == k))
                    matrix[row, k] = row == k
            _turn(matrix, letter, carried)
            if i == end:
                sources[count], angles[count] = end + 4 * q + letter, carried
                count += 1
        if i < end:
            sources[count], angles[count] = i, values[i]
            count += 1
    return count, drift
