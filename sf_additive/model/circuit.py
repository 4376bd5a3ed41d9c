"""A list of gates, and the other lists that queries derive from it."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from sf_additive.model.gates import (
    Conditioned,
    Cubic,
    FreeGate,
    Gate,
    KerrGate,
    OneModeGate,
    Passive,
    Prepare,
    keeps_vacuum,
    modes_of,
)
from sf_additive.model.linear import Model, lower
from sf_additive.model.network.network import Network
from sf_additive.model.states.fock import Fock


@dataclasses.dataclass(frozen=True)
class Circuit:
    """Gates on a number of `modes`, which start in the vacuum."""

    modes: int
    gates: Sequence[Gate]

    @property
    def model(self) -> Model:
        """The linear model, or an `UnsupportedError` that says why there is none."""
        if isinstance(self._lowered, str):
            raise UnsupportedError(self._lowered)
        return self._lowered

    @property
    def is_linear(self) -> bool:
        """Whether it has a `model`."""
        return not isinstance(self._lowered, str)

    @functools.cached_property
    def is_adaptive(self) -> bool:
        """Whether a gate depends on a count that was not drawn."""
        return any(isinstance(gate, Conditioned) for gate in self.gates)

    @functools.cached_property
    def has_kerr_gates(self) -> bool:
        return any(isinstance(gate, KerrGate) for gate in self.gates)

    @functools.cached_property
    def _lowered(self) -> Model | str:
        try:
            return lower(self.modes, self.gates)
        except UnsupportedError as error:
            return str(error)

    @functools.cached_property
    def free_gates(self) -> list[FreeGate]:
        """Those that hold parameters. With any, it has no `model` until it is taken `at` values."""
        return [gate for gate in self.gates if isinstance(gate, FreeGate)]

    def at(self, arguments: np.ndarray) -> "Circuit":
        """The circuit whose free gates have these arguments."""
        plain = (
            gate.at(arguments) if isinstance(gate, FreeGate) else [gate] for gate in self.gates
        )
        return Circuit(self.modes, [gate for steps in plain for gate in steps])

    @functools.cached_property
    def network(self) -> Network:
        """The gates as derivatives by their free arguments need them, or else `Declined`."""
        return Network(self.modes, self.gates)

    @functools.cached_property
    def islands(self) -> Sequence[int]:
        """Modes with different numbers here never met, so they are independent."""
        groups = [[mode] for mode in range(self.modes)]
        for modes in map(modes_of, self._acting):
            for other in modes[1:]:
                if groups[other] is not groups[modes[0]]:
                    smaller, larger = sorted((groups[other], groups[modes[0]]), key=len)
                    larger += smaller
                    for mode in smaller:
                        groups[mode] = larger
        return [group[0] for group in groups]

    @functools.cached_property
    def cubic_modes(self) -> set[int]:
        return {gate.mode for gate in self.gates if isinstance(gate, Cubic)}

    @functools.cached_property
    def _acting(self) -> list[Gate]:
        """The gates, without those that only turn the vacuum into itself."""
        lit, acting = set[int](), list[Gate]()
        for gate in self.gates:
            if not (lit.isdisjoint(modes_of(gate)) and keeps_vacuum(gate)):
                lit.update(modes_of(gate))
                acting.append(gate)
        return acting

    @property
    def lit_modes(self) -> set[int]:
        """The modes that may have left the vacuum."""
        return {mode for gate in self._acting for mode in modes_of(gate)}

    @property
    def most_photons(self) -> float:
        """Those of its Fock inputs; infinite with other inputs, or with gates that add light."""
        total = 0
        for gate in self.gates:
            if isinstance(gate, Prepare) and isinstance(gate.state, Fock):
                total += gate.state.photons
            elif not (isinstance(gate, Passive) or keeps_vacuum(gate)):
                return math.inf
        return total

    def past_of(self, modes: Iterable[int]) -> "Circuit":
        """The same modes with only the gates that can change the state of `modes`."""
        cone, past = set(modes), list[Gate]()
        for gate in reversed(self._acting):
            if not cone.isdisjoint(modes_of(gate)):
                cone.update(modes_of(gate))
                past.append(gate)
        return self if len(past) == len(self.gates) else Circuit(self.modes, past[::-1])

    def then(self, more: Iterable[Gate], modes: int = 0) -> "Circuit":
        """This circuit followed by `more`, which may use that many new `modes`."""
        more = list(more)
        return Circuit(self.modes + modes, [*self.gates, *more]) if more or modes else self

    def relatives(self, modes: Iterable[int]) -> set[int]:
        """These modes, and all that they may be correlated with."""
        islands = self.islands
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
                renumbered = tuple(numbers[mode] for mode in gate.modes)
                kept.append(dataclasses.replace(gate, modes=renumbered))
        return Circuit(len(modes), kept)
