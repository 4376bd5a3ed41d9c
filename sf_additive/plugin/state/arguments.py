"""Modes, patterns and one-mode states, as users give them to a query."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from strawberryfields import ops
from strawberryfields.program_utils import RegRef

from additive_core.checks import whole_number
from sf_additive.model import gates
from sf_additive.model.states.arrays import from_ket
from sf_additive.model.states.fock import Fock
from sf_additive.plugin.translation.call import Call, photon_count
from sf_additive.plugin.translation.operations import translate

Entry = TypeVar("Entry")
Checked = TypeVar("Checked")

# A position in the state, or a register.
Mode: TypeAlias = int | np.integer | RegRef
Modes: TypeAlias = Mode | Iterable[Mode]
# `{mode: entry}`. Keys are invariant, so `Mode` here would turn a `dict[int, ...]` away.
Keyed: TypeAlias = Mapping[Any, Entry]
# The same, or one entry for each mode.
ByMode: TypeAlias = Keyed[Entry] | Iterable[Entry]
# A photon count, a ket or a preparation.
OneModeState: TypeAlias = int | ArrayLike | ops.Preparation


class RegRefIndex(int):
    """The index of a `RegRef`, which differs from its position after `Del` or `modes=`."""


def mode_index(mode: Mode, name: str = "mode") -> int:
    """A position, or a `RegRefIndex`."""
    if isinstance(mode, RegRef):
        return RegRefIndex(mode.ind)
    return mode if isinstance(mode, RegRefIndex) else whole_number(mode, name)


@dataclasses.dataclass(frozen=True)
class ModeNames:
    """From the positions and registers that a user names to the optical modes of the circuit.

    Attributes:
        mode_at: The mode at each position.
        registers: The register at each position, in the same order.
    """

    mode_at: Mapping[int, int]
    registers: Sequence[int]

    def one(self, given: Mode, name: str = "mode") -> int:
        """The mode at a position, or of a `RegRef`."""
        index = mode_index(given, name)
        if isinstance(index, RegRefIndex):
            if index not in self.registers:
                raise ValueError(f"{name} names q[{index}], which is not a mode of this state.")
            index = list(self.mode_at)[self.registers.index(index)]
        if index not in self.mode_at:
            raise ValueError(
                f"{name} names mode {index}, which is out of range: the state has "
                f"{len(self.mode_at)} modes."
            )
        return self.mode_at[index]

    def several(self, given: Modes, name: str = "modes") -> list[int]:
        """`one` of each, which must be distinct. A single one need not be in a list."""
        if not isinstance(given, Iterable) or getattr(given, "ndim", None) == 0:
            return [self.one(given, name)]
        found = [self.one(each, name) for each in given]
        if len(set(found)) < len(found):
            raise ValueError(f"{name} names a mode twice.")
        return found

    def keyed(self, given: Keyed[Entry], name: str) -> dict[int, Entry]:
        """The same entries, by mode."""
        return dict(zip(self.several(list(given), name), given.values(), strict=True))

    def each(self, given: Iterable[Entry], name: str) -> list[Entry]:
        """The entries, of which there must be one for each position."""
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise TypeError(
                f"{name} must be a sequence with one entry for each mode, not {given!r}."
            )
        if len(entries := list(given)) != len(self.mode_at):
            raise ValueError(
                f"{name} has {len(entries)} entries, and needs one for each of the "
                f"{len(self.mode_at)} modes."
            )
        return entries

    def mapping(
        self, given: ByMode[object], name: str, check: Callable[[object, str], Checked]
    ) -> dict[int, Checked]:
        """A checked entry by mode."""
        if isinstance(given, Mapping):
            by_mode = self.keyed(given, name)
        else:
            by_mode = dict(zip(self.mode_at.values(), self.each(given, name), strict=True))
        return {mode: check(entry, f"An entry of {name}") for mode, entry in by_mode.items()}


def click(value: object, name: str) -> bool:
    if np.asarray(value).ndim or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def integer(value: object, name: str) -> int:
    if abs(number := whole_number(value, name, -(2**31))) > 2**31:
        raise ValueError(f"{name} must be at most 2³¹, not {number}.")
    return number


def one_mode_state(state: OneModeState, mode: int, name: str) -> list[gates.Gate]:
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
