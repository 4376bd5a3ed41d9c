"""A list of gates, and the other lists that queries derive from it."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

from sf_additive.optics.gates import Gate, OneModeGate
from sf_additive.optics.lowering import lower
from sf_additive.optics.model import Model


@dataclasses.dataclass(frozen=True)
class Circuit:
    """Gates on a number of `modes`, which start in the vacuum."""

    modes: int
    gates: Sequence[Gate]

    @functools.cached_property
    def model(self) -> Model:
        return lower(self.modes, self.gates)

    def then(self, more: Iterable[Gate], modes: int = 0) -> "Circuit":
        """This circuit followed by `more`, which may use that many new `modes`."""
        more = list(more)
        return Circuit(self.modes + modes, [*self.gates, *more]) if more or modes else self

    def relatives(self, modes: Iterable[int]) -> set[int]:
        """These modes, and all that they may be correlated with."""
        islands = self.model.islands
        touched = {islands[mode] for mode in modes}
        return {mode for mode in range(self.modes) if islands[mode] in touched}

    def restricted(self, modes: Sequence[int]) -> "Circuit":
        """The circuit of `modes`, renumbered in that order. They must hold their relatives."""
        if list(modes) == list(range(self.modes)):
            return self
        numbers = {mode: number for number, mode in enumerate(modes)}
        kept: list[Gate] = []
        for gate in self.gates:
            if isinstance(gate, OneModeGate):
                if gate.mode in numbers:
                    kept.append(dataclasses.replace(gate, mode=numbers[gate.mode]))
            elif all(mode in numbers for mode in gate.modes):
                kept.append(
                    dataclasses.replace(gate, modes=tuple(numbers[mode] for mode in gate.modes))
                )
        return Circuit(len(modes), kept)
