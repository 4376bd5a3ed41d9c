"""Qiskit's standard gates as Pauli rotations. A global phase is a rotation about the identity.

Here letter i of a label acts on qubit i of the gate, which is the reverse of Qiskit's labels.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import SparseObservable

from qiskit_additive.model.circuit import FIXED, ROTATION
from qiskit_additive.model.transfers import Transfer

QUARTER = math.pi / 2


class Element(NamedTuple):
    """An operation as in `QubitCircuit`, about the string that has `label`, with no I, on `qubits`.

    `slot` is `FIXED` or the parameter of the instruction that multiplies the value. `channel` is
    `ROTATION`, the number of a Pauli channel, or the transfer that the string is a generator of.
    """

    label: str
    qubits: Sequence[int]
    value: float
    slot: int = FIXED
    channel: int | Transfer = ROTATION


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """What one instruction does to its qubits 0, 1, … Each use of it adds `drift`."""

    elements: Sequence[Element]
    drift: float = 0.0


def rotation(label: str, angle: float, slot: int = FIXED) -> Element:
    """exp(−i·angle·label/2)."""
    qubits = [qubit for qubit, letter in enumerate(label) if letter != "I"]
    return Element(label.replace("I", ""), qubits, angle, slot)


def rotations_about(terms: SparseObservable) -> list[Element]:
    """A rotation about each term, by its weight times the first parameter."""
    return [Element(label, qubits, w.real, 0) for label, qubits, w in terms.to_sparse_list()]


def controlled(turns: Iterable[Element]) -> list[Element]:
    """A rotation about P becomes one about P(1 − Z)/2, with the Z on a new qubit 0."""
    halves = []
    for label, qubits, angle, slot, _ in turns:
        moved = [qubit + 1 for qubit in qubits]
        halves.append(Element(label, moved, angle / 2, slot))
        halves.append(Element("Z" + label, [0, *moved], -angle / 2, slot))
    return halves


def _phase(label: str, angle: float, slot: int = FIXED) -> list[Element]:
    """exp(i·angle) where the string is −1."""
    return [rotation("I", -angle, slot), rotation(label, angle, slot)]


def _exchange(axis: str, sign: int) -> list[Element]:
    """XX ± YY, turned about `axis` by the gate's second parameter."""
    exchange = rotation("XX", 0.5, 0), rotation("YY", sign / 2, 0)
    return [rotation(axis, sign, 1), *exchange, rotation(axis, -sign, 1)]


GATES: dict[str, list[Element]] = {
    "id": [],
    "global_phase": [rotation("I", -2, 0)],
    **{axis: _phase(axis.upper(), math.pi) for axis in "xyz"},
    "h": [*_phase("Z", math.pi), rotation("Y", QUARTER)],
    "s": _phase("Z", QUARTER),
    "sdg": _phase("Z", -QUARTER),
    "sx": _phase("X", QUARTER),
    "sxdg": _phase("X", -QUARTER),
    "t": _phase("Z", QUARTER / 2),
    "tdg": _phase("Z", -QUARTER / 2),
    **{name: _phase("Z", 1, 0) for name in ("p", "u1")},
    **{f"r{axis}": [rotation(axis.upper(), 1, 0)] for axis in (*"xyz", "xx", "yy", "zz", "zx")},
    **{name: [*_phase("Z", 1, 2), rotation("Y", 1, 0), *_phase("Z", 1, 1)] for name in ("u", "u3")},
    "u2": [*_phase("Z", 1, 1), rotation("Y", QUARTER), *_phase("Z", 1, 0)],
    "r": [rotation("Z", -1, 1), rotation("X", 1, 0), rotation("Z", 1, 1)],
    "ecr": [rotation("ZX", QUARTER), *_phase("X", math.pi)],
    "swap": [rotation("XX", QUARTER), rotation("YY", QUARTER), *_phase("ZZ", QUARTER)],
    "iswap": [rotation("XX", -QUARTER), rotation("YY", -QUARTER)],
    "xx_plus_yy": _exchange("ZI", 1),
    "xx_minus_yy": _exchange("IZ", -1),
}
for _name in (*"xyzhsp", "sdg", "sx", "u1", "u3", "rx", "ry", "rz", "swap", "cx", "cz"):
    GATES[f"c{_name}"] = controlled(GATES[_name])
GATES["cu"] = GATES["cu3"] + _phase("Z", 1, 3)
GATES["c3sx"] = controlled(controlled(GATES["csx"]))
GATES["dcx"] = GATES["cx"] + [e._replace(qubits=[1 - q for q in e.qubits]) for e in GATES["cx"]]

STANDARD = {name: Template(turns) for name, turns in GATES.items()}
STANDARD_CLASSES = {
    gate.base_class: name
    for name, gate in get_standard_gate_name_mapping().items()
    if name in GATES
}
