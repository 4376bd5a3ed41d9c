"""Qiskit's standard gates as Pauli rotations. A global phase is a rotation about the identity.

Here letter i of a label acts on qubit i of the gate, which is the reverse of Qiskit's labels.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PauliList

from qiskit_additive.model.circuit import FIXED, TRANSFER, PauliStrings, offsets
from qiskit_additive.model.transfers import Transfer

QUARTER = math.pi / 2

# A label, an angle, and `FIXED` or the gate's parameter that multiplies the angle.
Rotation = tuple[str, float, int]

PROJECTORS = {"0": ("Z", 1), "1": ("Z", -1), "+": ("X", 1), "-": ("X", -1)}
PROJECTORS |= {"r": ("Y", 1), "l": ("Y", -1)}


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """Operations on the qubits 0, 1, … of one instruction, as in `QubitCircuit`.

    `slots` holds `FIXED` or the parameter of the instruction that multiplies the value, and
    `channels` counts from 0, or from `TRANSFER` for those in `transfers`. Each use adds `drift`.
    """

    paulis: PauliStrings
    values: np.ndarray
    slots: np.ndarray
    channels: np.ndarray
    drift: float = 0.0
    transfers: tuple[Transfer, ...] = ()

    @classmethod
    def of(
        cls,
        paulis: PauliStrings,
        values: Iterable[float],
        slots: Iterable[int] | int = FIXED,
        channels: Iterable[int] | int = -1,
        drift: float = 0.0,
    ) -> "Template":
        """Without the operations that do nothing."""
        numbers = np.array(values, float)
        slots, channels = (np.full(len(paulis), x, np.int64) for x in (slots, channels))
        whole = cls(paulis, numbers, slots, channels, drift)
        return whole._where((numbers != 0) & ((paulis.lengths > 0) | (channels < 0)))

    @classmethod
    def of_turns(cls, turns: list[Rotation]) -> "Template":
        paulis = PauliStrings.from_sparse((label, range(len(label))) for label, _, _ in turns)
        return cls.of(paulis, [turn[1] for turn in turns], [turn[2] for turn in turns])

    @classmethod
    def of_transfer(
        cls, generators: PauliStrings, transfer: Transfer, drift: float = 0.0, sign: int = 1
    ) -> "Template":
        rows = (np.full(len(generators), value) for value in (float(sign), FIXED, TRANSFER))
        values, slots, channels = rows
        return cls(generators, values, slots, channels, drift, (transfer,))

    def without_phase(self) -> "Template":
        is_kept = self.paulis.lengths > 0
        return self if is_kept.all() else self._where(is_kept)

    def _where(self, is_kept: np.ndarray) -> "Template":
        kept = np.flatnonzero(is_kept)
        arrays = self.values[kept], self.slots[kept], self.channels[kept]
        return Template(self.paulis.take(kept), *arrays, self.drift, self.transfers)


def pauli_strings(paulis: PauliList) -> PauliStrings:
    """Without their phases."""
    letters = 2 * paulis.x.astype(np.int64) + paulis.z
    rows, qubits = np.nonzero(letters)
    return PauliStrings(offsets((letters != 0).sum(axis=1)), qubits, letters[rows, qubits])


def expand(label: str) -> list[tuple[str, float]]:
    """A product of Paulis and of the projectors 0, 1, +, -, r and l, as weighted Pauli labels."""
    factors = [
        [("I", 0.5), (PROJECTORS[c][0], PROJECTORS[c][1] / 2)] if c in PROJECTORS else [(c, 1.0)]
        for c in label
    ]
    return [
        ("".join(letter for letter, _ in choice), math.prod(weight for _, weight in choice))
        for choice in itertools.product(*factors)
    ]


def rotation(label: str, angle: float, slot: int = FIXED) -> list[Rotation]:
    """exp(−i·angle·label/2)."""
    return [(paulis, angle * weight, slot) for paulis, weight in expand(label)]


def _phase(projector: str, angle: float, slot: int = FIXED) -> list[Rotation]:
    """exp(i·angle·projector)."""
    return rotation(projector, -2 * angle, slot)


def _exchange(sign: int) -> list[Rotation]:
    """XX ± YY, turned by the gate's second parameter."""
    axis = "ZI" if sign > 0 else "IZ"
    return [(axis, sign, 1), ("XX", 0.5, 0), ("YY", sign / 2, 0), (axis, -sign, 1)]


_CONTROLLED_U = _phase("11", 1, 2) + rotation("1Y", 1, 0) + _phase("11", 1, 1)

GATES: dict[str, list[Rotation]] = {
    "id": [],
    "global_phase": _phase("I", 1, 0),
    "x": _phase("-", math.pi),
    "y": _phase("l", math.pi),
    "z": _phase("1", math.pi),
    "h": _phase("1", math.pi) + rotation("Y", QUARTER),
    "s": _phase("1", QUARTER),
    "sdg": _phase("1", -QUARTER),
    "sx": _phase("-", QUARTER),
    "sxdg": _phase("-", -QUARTER),
    "t": _phase("1", QUARTER / 2),
    "tdg": _phase("1", -QUARTER / 2),
    **{name: _phase("1", 1, 0) for name in ("p", "u1")},
    **{f"r{axis}": [(axis.upper(), 1, 0)] for axis in ("x", "y", "z", "xx", "yy", "zz", "zx")},
    **{name: [*_phase("1", 1, 2), ("Y", 1, 0), *_phase("1", 1, 1)] for name in ("u", "u3")},
    "u2": _phase("1", 1, 1) + rotation("Y", QUARTER) + _phase("1", 1, 0),
    "r": [("Z", -1, 1), ("X", 1, 0), ("Z", 1, 1)],
    "cx": _phase("1-", math.pi),
    "cy": _phase("1l", math.pi),
    "cz": _phase("11", math.pi),
    "ch": rotation("IY", -QUARTER / 2) + _phase("11", math.pi) + rotation("IY", QUARTER / 2),
    "cs": _phase("11", QUARTER),
    "csdg": _phase("11", -QUARTER),
    "csx": _phase("1-", QUARTER),
    "dcx": _phase("1-", math.pi) + _phase("-1", math.pi),
    "ecr": rotation("ZX", QUARTER) + _phase("-I", math.pi),
    "swap": [(label, QUARTER, FIXED) for label in ("XX", "YY", "ZZ")] + _phase("I", QUARTER / 2),
    "iswap": [(label, -QUARTER, FIXED) for label in ("XX", "YY")],
    **{name: _phase("11", 1, 0) for name in ("cp", "cu1")},
    **{f"cr{axis}": rotation(f"1{axis.upper()}", 1, 0) for axis in "xyz"},
    "cu3": _CONTROLLED_U,
    "cu": _CONTROLLED_U + _phase("1I", 1, 3),
    "xx_plus_yy": _exchange(1),
    "xx_minus_yy": _exchange(-1),
    "ccx": _phase("11-", math.pi),
    "ccz": _phase("111", math.pi),
    "cswap": _phase("I-1", math.pi) + _phase("11-", math.pi) + _phase("I-1", math.pi),
    "c3sx": _phase("111-", QUARTER),
}
STANDARD = {name: Template.of_turns(turns) for name, turns in GATES.items()}
STANDARD_CLASSES = {
    gate.base_class: name
    for name, gate in get_standard_gate_name_mapping().items()
    if name in GATES
}
