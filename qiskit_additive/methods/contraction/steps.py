"""A circuit as a list of steps, without the gates that undo each other."""

import collections
import dataclasses
import enum
import itertools
import math
from typing import NamedTuple

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from qiskit_additive.model.circuit import FIXED, ROTATION, SNAP, TRANSFER, QubitCircuit

# The qubits of a Pauli string, each with its letter.
Pauli = tuple[tuple[int, int], ...]
QUARTER = math.pi / 2
# How many steps on one qubit a rotation may pass, which keeps the time linear.
WINDOW = 64


class StepKind(enum.Enum):
    CLIFFORD = "A rotation by a multiple of π/2."
    ROTATION = "Any other rotation, and one whose angle may change."
    NOISE = "A Pauli channel."
    TRANSFER = "Any other channel, or a detector."


class CircuitStep(NamedTuple):
    """The operations of a circuit from `row` on, one for each of the `strings`."""

    kind: StepKind
    row: int
    strings: tuple[Pauli, ...]


@dataclasses.dataclass(frozen=True)
class CircuitSteps:
    """A circuit whose rotations have been merged and snapped, which has added to its drift.

    Attributes:
        items: In time order. Operations of `circuit` that none of them names are left out.
        circuit: The given one with other values. The angle of a Clifford is in quarter turns.
        signs: For each operation whose value may change, that value over the given one.
        last: The Pauli gate that follows all steps, as a letter for each qubit.
    """

    items: list[CircuitStep]
    circuit: QubitCircuit
    signs: np.ndarray
    last: dict[int, int]

    @classmethod
    def of(cls, circuit: QubitCircuit, is_free: np.ndarray | None = None) -> "CircuitSteps":
        """Rotations that are swept, or marked in `is_free`, stay as they are."""
        is_fixed = (circuit.columns == FIXED) & (True if is_free is None else ~is_free)
        merger, fixed = _Merger(circuit.values.tolist()), is_fixed.tolist()
        entries = list(
            zip(circuit.paulis.qubits.tolist(), circuit.paulis.letters.tolist(), strict=True)
        )
        strings = [
            tuple(entries[start:stop])
            for start, stop in itertools.pairwise(circuit.paulis.starts.tolist())
        ]
        channels = circuit.channels
        is_first = (channels == ROTATION) | (np.diff(channels, prepend=ROTATION) != 0)
        firsts = np.flatnonzero(is_first).tolist()
        rows = itertools.pairwise([*firsts, len(channels)])
        check_stopped()
        for (row, stop), channel in zip(rows, channels[is_first].tolist(), strict=True):
            is_noise = ROTATION < channel < TRANSFER
            for signed in () if is_noise else range(row, stop):
                merger.pass_frame(signed, strings[signed])
            if channel == ROTATION and fixed[row]:
                merger.rotate(row, strings[row])
                continue
            kind = StepKind.TRANSFER if channel >= TRANSFER else StepKind.ROTATION
            merger.add(
                CircuitStep(StepKind.NOISE if is_noise else kind, row, tuple(strings[row:stop]))
            )
        values = np.array(merger.values, float)
        signs = np.copysign(1.0, values) * np.copysign(1.0, circuit.values)
        changed = dataclasses.replace(circuit, values=values, drift=circuit.drift + merger.drift)
        return cls(list(merger.steps.values()), changed, signs, merger.frame)


class _Merger:
    """Adds up the rotations about one string that only commuting steps separate.

    Pauli gates move to the end as a `frame`, so that gates cancel that are inverse up to a Pauli.
    """

    def __init__(self, values: list[float]) -> None:
        self.values = values
        self.steps: dict[int, CircuitStep] = {}
        self.frame: dict[int, int] = {}
        self.drift = 0.0
        # For each qubit its steps so far, and for each string its rotations with a fixed angle.
        self._lines = collections.defaultdict[int, list[CircuitStep]](list)
        self._rotations = collections.defaultdict[Pauli, list[CircuitStep]](list)

    def add(self, step: CircuitStep) -> None:
        self.steps[step.row] = step
        for qubit in {qubit for string in step.strings for qubit, _ in string}:
            self._lines[qubit].append(step)

    def pass_frame(self, row: int, string: Pauli) -> None:
        if _anticommutes(string, self.frame):
            self.values[row] = -self.values[row]

    def rotate(self, row: int, string: Pauli) -> None:
        """By a fixed angle."""
        angle, twins = self.values[row], self._rotations[string]
        if twins and self._remove(twin := twins[-1]):
            earlier = self.values[twin.row] * (QUARTER if twin.kind is StepKind.CLIFFORD else 1)
            angle += earlier
            self.drift += UNIT_ROUNDOFF * (abs(angle) + abs(earlier))
            twins.pop()
        turns, kind = round(angle / QUARTER), StepKind.ROTATION
        if (moved := abs(angle - turns * QUARTER) + 2 * UNIT_ROUNDOFF * abs(angle)) <= SNAP:
            self.drift += moved
            if not turns & 1:
                for qubit, letter in string if turns & 2 else ():
                    self.frame[qubit] = self.frame.get(qubit, 0) ^ letter
                return
            angle, kind = 2 - (turns & 3), StepKind.CLIFFORD
        self.values[row] = angle
        twins.append(CircuitStep(kind, row, (string,)))
        self.add(twins[-1])

    def _remove(self, twin: CircuitStep) -> bool:
        """Take a rotation out, if it commutes with all that has come since."""
        letters, places = dict(twin.strings[0]), []
        for qubit in letters:
            line, place = self._lines[qubit], -1
            while line[place] is not twin:
                if place < -WINDOW or any(_anticommutes(s, letters) for s in line[place].strings):
                    return False
                place -= 1
            places.append((line, place))
        for line, place in places:
            del line[place]
        del self.steps[twin.row]
        return True


def _anticommutes(string: Pauli, letters: dict[int, int]) -> bool:
    is_odd = False
    for qubit, letter in string:
        is_odd ^= letters.get(qubit, 0) not in (0, letter)
    return is_odd
