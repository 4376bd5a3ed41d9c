"""A list of gates, and the other lists that queries derive from it."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

from sf_additive.optics.gates import Gate, OneModeGate
from sf_additive.optics.lowering import lower
from sf_additive.optics.model import Model


@dataclasses.dataclass(frozen=True)
class Circuit:
    """Gates on `wires` wires that start in the vacuum."""

    wires: int
    gates: Sequence[Gate]

    @functools.cached_property
    def model(self) -> Model:
        return lower(self.wires, self.gates)

    def then(self, more: Iterable[Gate], wires: int = 0) -> "Circuit":
        """This circuit followed by `more`, which may use `wires` new wires."""
        more = list(more)
        return Circuit(self.wires + wires, [*self.gates, *more]) if more or wires else self

    def relatives(self, wires: Iterable[int]) -> set[int]:
        """These wires, and all that they may be correlated with."""
        islands = self.model.islands
        touched = {islands[wire] for wire in wires}
        return {wire for wire in range(self.wires) if islands[wire] in touched}

    def restricted(self, wires: Sequence[int]) -> "Circuit":
        """The circuit of `wires`, renumbered in that order. They must hold their relatives."""
        if list(wires) == list(range(self.wires)):
            return self
        numbers = {wire: number for number, wire in enumerate(wires)}
        kept: list[Gate] = []
        for gate in self.gates:
            if isinstance(gate, OneModeGate):
                if gate.wire in numbers:
                    kept.append(dataclasses.replace(gate, wire=numbers[gate.wire]))
            elif all(wire in numbers for wire in gate.wires):
                kept.append(dataclasses.replace(gate, wires=tuple(numbers[w] for w in gate.wires)))
        return Circuit(len(wires), kept)
