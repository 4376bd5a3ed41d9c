"""Modes, patterns and one-mode states, as users give them to a query."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from strawberryfields import ops
from strawberryfields.program_utils import RegRef

from additive_core.checks import whole_number
from sf_additive.optics import gates
from sf_additive.optics.states.arrays import from_ket
from sf_additive.optics.states.fock import Fock
from sf_additive.plugin.operations import Call, photon_count, translate


class Register(int):
    """The index of a `RegRef`, which differs from the mode's position after `Del` or `modes=`."""


def mode_index(mode: Any, name: str = "mode") -> int:
    if isinstance(mode, RegRef):
        return Register(mode.ind)
    return mode if isinstance(mode, Register) else whole_number(mode, name)


@dataclasses.dataclass(frozen=True)
class Modes:
    """The modes of a state.

    Attributes:
        modes: The mode at each position.
        registers: The register index of each, in the same order.
    """

    modes: Mapping[int, int]
    registers: Sequence[int]

    def one(self, mode: Any, name: str = "mode") -> int:
        """The mode of a position or a `RegRef`."""
        index = mode_index(mode, name)
        if isinstance(index, Register):
            if index not in self.registers:
                raise ValueError(f"{name} names q[{index}], which is not a mode of this state.")
            index = list(self.modes)[self.registers.index(index)]
        if index not in self.modes:
            raise ValueError(
                f"{name} names mode {index}, which is out of range: the state has "
                f"{len(self.modes)} modes."
            )
        return self.modes[index]

    def several(self, modes: Any, name: str = "modes") -> list[int]:
        """The modes of one mode or of distinct modes."""
        is_one = not isinstance(modes, Iterable) or getattr(modes, "ndim", 1) == 0
        found = [self.one(mode, name) for mode in ([modes] if is_one else modes)]
        if len(set(found)) < len(found):
            raise ValueError(f"{name} names a mode twice.")
        return found

    def mapping(self, given: Any, name: str, check: Callable[[Any, str], Any]) -> dict[int, Any]:
        """A checked value by mode, from `{mode: value}` or from one value for each mode."""
        if not isinstance(given, Mapping):
            return dict(zip(self.modes.values(), self.each(given, name, check), strict=True))
        modes = self.several(list(given), name)
        return {
            w: check(v, f"An entry of {name}") for w, v in zip(modes, given.values(), strict=True)
        }

    def each(self, given: Any, name: str, check: Callable[[Any, str], Any]) -> list[Any]:
        """One checked value for each mode."""
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise TypeError(
                f"{name} must be a sequence with one entry for each mode, not {given!r}."
            )
        if len(values := list(given)) != len(self.modes):
            raise ValueError(
                f"{name} has {len(values)} entries, and needs one for each of the "
                f"{len(self.modes)} modes."
            )
        return [check(value, f"An entry of {name}") for value in values]


def click(value: Any, name: str) -> bool:
    if np.ndim(value) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def integer(value: Any, name: str) -> int:
    if abs(number := whole_number(value, name, -(2**31))) > 2**31:
        raise ValueError(f"{name} must be at most 2³¹, not {number}.")
    return number


def one_mode_state(state: Any, mode: int, name: str) -> list[gates.Gate]:
    """The gates that prepare a photon count, a ket array or a preparation on `mode`."""
    if isinstance(state, ops.Operation):
        if not isinstance(state, ops.Preparation):
            raise TypeError(f"{name} must be a preparation, and {type(state).__name__} is not one.")
        return translate(Call(state, (mode,), {}))
    if isinstance(state, int) or not np.ndim(state):
        photons = photon_count(state, name)
        return [gates.Prepare((mode,), Fock(photons))] if photons else []
    ((_, prepared, phase),) = from_ket(state, 1, name)
    return [gates.Prepare((mode,), prepared, phase)]
