"""What every family of queries needs: the state's light and options, and the names of its modes."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from strawberryfields.backends import BaseState
from strawberryfields.program_utils import RegRef

from additive_core.checks import whole_number
from additive_core.options import OptionKeywords, Options
from additive_core.plans import Plan, run_all
from additive_core.results import Estimate, RealEstimate, as_real
from additive_core.running.runner import answered
from sf_additive.planning import planner
from sf_additive.queries.light import Light
from sf_additive.queries.program import MeanAndVariance, ProgramQuery

Entry = TypeVar("Entry")
Result = TypeVar("Result")

# A position in the state, or a register.
Mode: TypeAlias = int | np.integer | RegRef
Modes: TypeAlias = Mode | Iterable[Mode]
# `{mode: entry}`. Keys are invariant, so `Mode` here would turn a `dict[int, ...]` away.
Keyed: TypeAlias = Mapping[Any, Entry]
# The same, or one entry for each mode.
ByMode: TypeAlias = Keyed[Entry] | Iterable[Entry]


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
        self, given: ByMode[object], name: str, check: Callable[[object, str], Result]
    ) -> dict[int, Result]:
        """A checked entry by mode."""
        if isinstance(given, Mapping):
            by_mode = self.keyed(given, name)
        else:
            by_mode = dict(zip(self.mode_at.values(), self.each(given, name), strict=True))
        return {mode: check(entry, f"An entry of {name}") for mode, entry in by_mode.items()}


class ArrayKeywords(OptionKeywords, total=False):
    """The options of a query that returns a Fock array.

    Attributes:
        cutoff: The levels of each mode; by default `cutoff_dim`.
    """

    cutoff: int | None


class Queries(BaseState):
    """The light on some registers, with the options of the run that made it."""

    _hbar: float
    _plan_of: Callable[[ProgramQuery], Plan] = staticmethod(planner.plan_of)

    def __init__(
        self,
        output: Light,
        registers: Sequence[int],
        options: Options,
        cutoff: int,
        counted: Sequence[Light] = (),
    ) -> None:
        super().__init__(len(registers), [f"q[{register}]" for register in registers])
        self._output, self._options, self._cutoff, self._counted = output, options, cutoff, counted
        self._names = ModeNames(dict(enumerate(output.modes)), registers)

    @property
    def is_pure(self) -> bool:
        """Whether the program shows the state to be pure."""
        return self._output.is_pure

    def _answer(
        self,
        query: ProgramQuery,
        keywords: Mapping[str, object],
        as_result: Callable[[Estimate], Result],
    ) -> Result:
        """Every query ends here or in `_mean_and_variance`, so a subclass sees each as data."""
        plan, options = self._plan_of(query), self._with(keywords)
        return as_result(answered(lambda: plan.run(options), options, query.largest))

    def _mean_and_variance(
        self, query: MeanAndVariance, keywords: Mapping[str, object]
    ) -> tuple[RealEstimate, RealEstimate]:
        shares = planner.mean_and_variance(query, options := self._with(keywords))
        mean, variance = answered(lambda: run_all(shares), options)
        return as_real(mean), as_real(variance)

    def _with(self, keywords: Mapping[str, object]) -> Options:
        """The options of a query. `cutoff` is allowed anywhere, as on the built-in backends."""
        return self._options.updated(**{k: v for k, v in keywords.items() if k != "cutoff"})

    def _size(self, cutoff: int | None) -> int:
        return self._cutoff if cutoff is None else whole_number(cutoff, "cutoff", 1)
