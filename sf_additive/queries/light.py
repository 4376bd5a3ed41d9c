"""The light that a program leaves on some of its modes, as plain data."""

import dataclasses
import functools
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, Self

from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.states import gaussian


@dataclasses.dataclass(frozen=True)
class Heralds:
    """The outcomes that were selected or drawn, by mode. No gate follows on such a mode.

    Attributes:
        quadratures: The angle and the value of x cos φ + p sin φ, with x = a + a†. For a heterodyne
            outcome, None and the amplitude.
    """

    counts: Mapping[int, int] = dataclasses.field(default_factory=dict)
    clicks: Mapping[int, bool] = dataclasses.field(default_factory=dict)
    quadratures: Mapping[int, tuple[float | None, complex]] = dataclasses.field(
        default_factory=dict
    )

    @property
    def modes(self) -> list[int]:
        return [*self.counts, *self.clicks, *self.quadratures]

    @property
    def known_counts(self) -> dict[int, int]:
        """The counts, with 0 for each detector that stayed dark."""
        return {**self.counts, **{mode: 0 for mode, click in self.clicks.items() if not click}}

    def __or__(self, other: "Heralds") -> "Heralds":
        return Heralds(
            {**self.counts, **other.counts},
            {**self.clicks, **other.clicks},
            {**self.quadratures, **other.quadratures},
        )

    def within(self, modes: set[int]) -> "Heralds":
        return self.renumbered({mode: mode for mode in modes})

    def renumbered(self, number: Mapping[int, int]) -> "Heralds":
        """The heralds on the modes that have a new `number`."""
        return Heralds(
            {number[mode]: n for mode, n in self.counts.items() if mode in number},
            {number[mode]: click for mode, click in self.clicks.items() if mode in number},
            {number[mode]: seen for mode, seen in self.quadratures.items() if mode in number},
        )


@dataclasses.dataclass(frozen=True)
class Light:
    """The state of `modes` after `circuit`, given the `heralds`. Other modes are traced out.

    Attributes:
        is_island: Whether its amplitudes take in the whole circuit. Otherwise they leave out the
            parts that never meet `modes`, with the phase that heralds give those.
        memo: What routes have worked out and may need again. The states `of` some of the modes
            share it, and it is not pickled.
    """

    circuit: Circuit
    modes: tuple[int, ...]
    heralds: Heralds = dataclasses.field(default_factory=Heralds)
    is_island: bool = False
    memo: dict[Hashable, Any] = dataclasses.field(
        default_factory=dict, init=False, compare=False, repr=False
    )

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "memo": {}}

    def of(self, modes: Iterable[int]) -> Self:
        """The state of some of the modes."""
        modes = tuple(modes)
        if modes == self.modes:
            return self
        part = dataclasses.replace(self, modes=modes)
        object.__setattr__(part, "memo", self.memo)
        return part

    def then(self, more: Iterable[gates.Gate]) -> Self:
        """The same modes after more gates."""
        return dataclasses.replace(self, circuit=self.circuit.then(more))

    def relatives(self, modes: Iterable[int]) -> set[int]:
        return set(range(self.circuit.modes)) if self.is_island else self.circuit.relatives(modes)

    def heralds_of(self, modes: Iterable[int]) -> Heralds:
        """The heralds that bear on these modes."""
        return self.heralds.within(self.relatives(modes)) if self.heralds.modes else self.heralds

    def past_of(self, modes: Collection[int]) -> Circuit:
        """The gates that these modes and their heralds can see."""
        cone = frozenset([*modes, *self.heralds_of(modes).modes])
        kept: tuple[frozenset[int], Circuit] | None = self.memo.get("past")
        if kept is None or kept[0] != cone:
            kept = self.memo["past"] = cone, self.circuit.past_of(cone)
        return kept[1]

    @functools.cached_property
    def has_ket(self) -> bool:
        """Whether pure inputs meet only unitary gates, and no mode is traced out."""
        relatives, heralds = self.relatives(self.modes), self.heralds
        if relatives - {*self.modes, *heralds.known_counts, *heralds.quadratures}:
            return False
        return all(map(_keeps_purity, self.past_of(self.modes).gates))


def _keeps_purity(gate: gates.Gate) -> bool:
    match gate:
        case gates.Prepare():
            return gate.state.is_pure
        case gates.PrepareGaussian():
            return gaussian.is_pure(gate.covariance, gate.error)
        case gates.Passive():
            return gate.is_unitary
    return not isinstance(gate, gates.Loss | gates.Noise | gates.Conditioned)


def impossible_outcome() -> ValueError:
    return ValueError("The outcome given in select has probability 0, to within rounding.")
