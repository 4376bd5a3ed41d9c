"""Controls, inverses and whole powers, applied to the rotations of a lowered gate.

These circuits keep their global phase, as rotations about the identity. Their drift is at least
twice the distance in operator norm, which neither a control nor an inverse changes.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit.circuit import AnnotatedOperation, ControlModifier, InverseModifier
from qiskit.circuit.library import PhaseGate, XGate, ZGate

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import FIXED, LETTERS, ROTATION, PauliStrings, QubitCircuit
from qiskit_additive.plugin.circuits.builder import check_size
from qiskit_additive.plugin.circuits.parameters import Bindings
from qiskit_additive.plugin.circuits.synthesis import MAX_MATRIX_QUBITS

# With k controls, a rotation is 2ᵏ commuting ones. Beyond this, two multi-controlled X are fewer.
MOST_EXPANDED_CONTROLS = 8
# A higher power of a small gate is taken by its matrix.
MOST_REPEATS = 2**10
Z, X = LETTERS.index("Z"), LETTERS.index("X")

# The lowered X with so many controls, whose target is the last qubit.
ControlledX = Callable[[int], QubitCircuit]


def unwrapped(operation: AnnotatedOperation) -> tuple[Any, list[Any]]:
    """The gate and its modifiers. Qiskit's X, Z and phase with many controls are the shorter."""
    base, steps = operation.base_op, list(operation.modifiers)
    if not all(math.isfinite(getattr(step, "power", 1)) for step in steps):
        raise ValueError("An annotated operation has a power that is NaN or infinite.")
    count = getattr(steps[0], "num_ctrl_qubits", 0) if steps else 0
    is_simple = getattr(base, "base_class", None) in (XGate, ZGate, PhaseGate)
    if is_simple and count > MOST_EXPANDED_CONTROLS:
        return base.control(count, ctrl_state=steps[0].ctrl_state, annotated=False), steps[1:]
    return base, steps


def matrix_steps(base: Any, steps: list[Any], bindings: Bindings) -> int:
    """How many of the modifiers act on a matrix: those up to the last root or high power."""
    count, qubits = 0, base.num_qubits
    is_swept = bindings.is_swept(getattr(base, "params", ()))
    for index, step in enumerate(steps):
        qubits += getattr(step, "num_ctrl_qubits", 0)
        power = getattr(step, "power", 1)
        is_small = qubits <= MAX_MATRIX_QUBITS and not is_swept
        if power % 1 or (abs(power) > MOST_REPEATS and is_small):
            count = index + 1
    if count and bindings.is_free(getattr(base, "params", ())):
        raise UnsupportedError(
            f"A root of the gate {base.name!r} is a matrix, which has no gradient here. Divide "
            "the gate's angle instead, or bind it."
        )
    return count


def repeats(modifiers: list[Any]) -> float:
    """How often the gate is applied."""
    return math.prod(abs(getattr(modifier, "power", 1)) for modifier in modifiers)


def modified(circuit: QubitCircuit, modifier: Any, controlled_x: ControlledX) -> QubitCircuit:
    if not isinstance(modifier, ControlModifier):
        return _power(circuit, -1 if isinstance(modifier, InverseModifier) else int(modifier.power))
    count = modifier.num_ctrl_qubits
    paulis = dataclasses.replace(circuit.paulis, qubits=circuit.paulis.qubits + count)
    closed = _controlled(dataclasses.replace(circuit, paulis=paulis), count, controlled_x)
    # An X on both sides of an open control turns the sign of each Y and Z there.
    paulis = closed.paulis
    open_controls = [q for q in range(count) if not modifier.ctrl_state >> q & 1]
    flips = np.append(0, np.cumsum(np.isin(paulis.qubits, open_controls) * (paulis.letters & Z)))
    signs = 1 - 2 * (np.diff(flips[paulis.starts]) & 1)
    return dataclasses.replace(closed, values=closed.values * signs)


def _power(circuit: QubitCircuit, power: int) -> QubitCircuit:
    order = np.arange(len(circuit.values))[:: -1 if power < 0 else 1]
    check_size(abs(power) * max(len(order), 1))
    repeated = circuit.take(np.tile(order, abs(power)))
    drift = math.expm1(min(abs(power) * circuit.drift, 2.0))
    return dataclasses.replace(repeated, values=repeated.values * np.sign(power), drift=drift)


def _controlled(circuit: QubitCircuit, count: int, controlled_x: ControlledX) -> QubitCircuit:
    """The controls are the qubits below `count`."""
    turns = _scaled(circuit.take(np.flatnonzero(circuit.paulis.lengths)), 1.0)
    phase = _phase_of(circuit)
    if count <= MOST_EXPANDED_CONTROLS:
        return _joined([_expanded(turns, count), _expanded(phase, count)], circuit)

    # exp(−iθP/2) is exp(−iθP/4) Q exp(iθP/4) Q for a Q that anticommutes with P, and the two
    # halves cancel where Q does not act.
    parts, flip = [], controlled_x(count)
    check_size(2 * len(turns.values) * len(flip.values))
    for index in range(len(turns.values)):
        check_stopped()
        turn = turns.take(np.array([index]))
        q = _retargeted(flip, count, turn.paulis.qubits[0], turn.paulis.letters[0])
        parts += [_scaled(turn, 0.5), q, _scaled(turn, -0.5), q]
    # The phase is a gate on the last control, controlled by the others.
    last = _expanded(phase, 1)
    paulis = dataclasses.replace(last.paulis, qubits=last.paulis.qubits + count - 1)
    parts.append(_controlled(dataclasses.replace(last, paulis=paulis), count - 1, controlled_x))
    return _joined(parts, circuit)


def _phase_of(circuit: QubitCircuit) -> QubitCircuit:
    """Its rotations about the identity, with the fixed ones added up."""
    phases = circuit.take(np.flatnonzero(circuit.paulis.lengths == 0))
    is_fixed = phases.columns == FIXED
    total = math.fsum(phases.values[is_fixed])
    kept = ~is_fixed
    kept[np.flatnonzero(is_fixed)[:1]] = total != 0
    values = np.where(is_fixed, total, phases.values)
    summed = dataclasses.replace(phases, values=values, drift=UNIT_ROUNDOFF * abs(total))
    return summed.take(np.flatnonzero(kept))


def _expanded(circuit: QubitCircuit, count: int) -> QubitCircuit:
    """Each P becomes |1…1⟩⟨1…1| ⊗ P, which is Π (1 − Z)/2 ⊗ P."""
    check_size(len(circuit.values) << count)
    for control in range(count):
        circuit = circuit.take(np.arange(len(circuit.values)).repeat(2))
        paulis, places = circuit.paulis, circuit.paulis.starts[1:-1:2]
        paulis = PauliStrings(
            paulis.starts + np.arange(len(paulis.starts)) // 2,
            np.insert(paulis.qubits, places, control),
            np.insert(paulis.letters, places, Z),
        )
        values = circuit.values * np.tile([0.5, -0.5], len(places))
        circuit = dataclasses.replace(circuit, paulis=paulis, values=values)
    return circuit


def _retargeted(flip: QubitCircuit, target: int, qubit: int, letter: int) -> QubitCircuit:
    """The controlled X as a controlled Pauli on `qubit` that anticommutes with `letter`."""
    paulis, on_target = flip.paulis, flip.paulis.qubits == target
    # Z → X → Y → Z is a rotation, so it keeps the signs.
    letters = np.where(on_target & (letter == X), paulis.letters % 3 + 1, paulis.letters)
    paulis = PauliStrings(paulis.starts, np.where(on_target, qubit, paulis.qubits), letters)
    return dataclasses.replace(flip, paulis=paulis)


def _scaled(circuit: QubitCircuit, factor: float) -> QubitCircuit:
    """Without its drift, which `_joined` counts once for the whole."""
    return dataclasses.replace(circuit, values=circuit.values * factor, drift=0.0)


def _joined(parts: list[QubitCircuit], source: QubitCircuit) -> QubitCircuit:
    """`parts` in a row, with their own drift and that of the `source` that they stand for."""
    values = np.concatenate([part.values for part in parts])
    return QubitCircuit(
        PauliStrings.joined([part.paulis for part in parts]),
        values,
        np.full(len(values), ROTATION),
        np.concatenate([part.columns for part in parts]),
        source.sweep,
        source.drift + sum(part.drift for part in parts),
    )
