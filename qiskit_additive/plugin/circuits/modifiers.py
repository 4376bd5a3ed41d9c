"""Controls, inverses and whole powers, applied to the rotations of a lowered gate.

These templates keep their global phase, as rotations about the identity. Their drift is at least
twice the distance in operator norm, which neither a control nor an inverse changes.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from qiskit.circuit import AnnotatedOperation, ControlModifier, PowerModifier
from qiskit.circuit.library import PhaseGate, XGate, ZGate

from qiskit_additive.plugin.circuits.builder import Builder
from qiskit_additive.plugin.circuits.gates import STANDARD, Element, Template, controlled, rotation
from qiskit_additive.plugin.circuits.parameters import Angle

# With k controls, a rotation is 2ᵏ commuting ones. Beyond this, two multi-controlled X are fewer.
MOST_EXPANDED_CONTROLS = 8
ONCE = PowerModifier(1)

# The lowered X with so many controls, whose target is the last qubit.
ControlledX = Callable[[int], Template]


def peeled(operation: AnnotatedOperation) -> tuple[Any, Any]:
    """What its last modifier acts on, and that modifier.

    Qiskit's X, Z and phase with many controls are shorter than ours, and take their place.
    """
    *earlier, last = operation.modifiers or [ONCE]
    base = AnnotatedOperation(operation.base_op, earlier) if earlier else operation.base_op
    count = getattr(last, "num_ctrl_qubits", 0)
    is_simple = getattr(base, "base_class", None) in (XGate, ZGate, PhaseGate)
    if is_simple and count > MOST_EXPANDED_CONTROLS:
        return base.control(count, ctrl_state=last.ctrl_state, annotated=False), ONCE
    return base, last


def add_power(builder: Builder, gate: Template, power: int, qubits: list[int]) -> None:
    """A negative power repeats the inverse."""
    turns, repeats = gate.elements, abs(power)
    builder.expect(repeats * max(len(turns), 1))
    if power < 0:
        turns = [turn._replace(value=-turn.value) for turn in reversed(turns)]
    builder.drift += math.expm1(min(repeats * gate.drift, 2.0))
    template = Template(turns)
    for _ in range(repeats):
        builder.add(template, qubits)


def add_controlled(
    builder: Builder, gate: Template, modifier: ControlModifier, qubits: list[int], x: ControlledX
) -> None:
    """The controls are the first qubits. An open one has an X on both sides."""
    count = modifier.num_ctrl_qubits
    flipped = [qubits[i] for i in range(count) if not modifier.ctrl_state >> i & 1]
    builder.drift += gate.drift
    for qubit in flipped:
        builder.add(STANDARD["x"], [qubit])
    _add_closed(builder, gate.elements, qubits[:count], qubits[count:], x)
    for qubit in flipped:
        builder.add(STANDARD["x"], [qubit])


def _add_closed(
    builder: Builder,
    turns: Sequence[Element],
    controls: list[int],
    targets: list[int],
    x: ControlledX,
) -> None:
    """Add the rotations on `targets` where all the `controls` are 1."""
    count, phases = len(controls), collections.defaultdict[int, list[float]](list)
    for label, places, angle, column, _ in turns:
        builder.expect(1)
        qubits = [targets[place] for place in places]
        if controls and not label:
            phases[column].append(angle)
        elif count <= MOST_EXPANDED_CONTROLS:
            builder.add(_turn(label, count), controls + qubits, [Angle(angle, column)])
        else:
            # exp(−iθP/2) is exp(−iθP/4) Q exp(iθP/4) Q for a Q that anticommutes with P, and the
            # two halves cancel where Q does not act. Q is X, or between S and its inverse Y.
            before, after = ("sdg", "s") if label[0] == "X" else ("id", "id")
            for half in (angle / 2, -angle / 2):
                builder.add(_turn(label, 0), qubits, [Angle(half, column)])
                builder.add(STANDARD[before], qubits[:1])
                builder.add(x(count), controls + qubits[:1])
                builder.add(STANDARD[after], qubits[:1])
    if phases:  # The phase is a gate on the last control, controlled by the others.
        summed = [rotation("", math.fsum(angles), column) for column, angles in phases.items()]
        turns = controlled(phase for phase in summed if phase.value)
        _add_closed(builder, turns, controls[:-1], controls[-1:], x)


@functools.lru_cache(maxsize=256)
def _turn(label: str, controls: int) -> Template:
    """The rotation about a string, by the template's parameter, with so many controls."""
    if not controls:
        return Template([rotation(label, 1, 0)])
    return Template(controlled(_turn(label, controls - 1).elements))
