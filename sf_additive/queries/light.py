"""The light that a program leaves on some of its modes, as plain data."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TypeVar, cast

import numpy as np

from additive_core.errors import UnsupportedError
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.linear import Model
from sf_additive.model.noise import NO_NOISE
from sf_additive.model.operators.dark_counts import most_dark_counts
from sf_additive.model.photons import NoisyLight
from sf_additive.model.reduced import Reduced
from sf_additive.model.states import gaussian

Kept = TypeVar("Kept")
DyneOutcome = tuple[float | None, complex]


@dataclasses.dataclass(frozen=True)
class Heralds:
    """The outcomes that were selected or drawn, by mode. No gate follows on such a mode.

    Attributes:
        quadratures: The angle and the value of x cos φ + p sin φ, with x = a + a†. For a heterodyne
            outcome, None and the amplitude.
        are_selected: Whether all that the light rests on are counts and clicks that were selected.
    """

    counts: Mapping[int, int] = dataclasses.field(default_factory=dict)
    clicks: Mapping[int, bool] = dataclasses.field(default_factory=dict)
    quadratures: Mapping[int, DyneOutcome] = dataclasses.field(default_factory=dict)
    are_selected: bool = True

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
            self.are_selected and other.are_selected,
        )

    def within(self, modes: set[int]) -> "Heralds":
        return self.renumbered({mode: mode for mode in modes})

    def renumbered(self, number: Mapping[int, int]) -> "Heralds":
        """The heralds on the modes that have a new `number`."""
        return Heralds(
            {number[mode]: n for mode, n in self.counts.items() if mode in number},
            {number[mode]: click for mode, click in self.clicks.items() if mode in number},
            {number[mode]: seen for mode, seen in self.quadratures.items() if mode in number},
            self.are_selected,
        )


@dataclasses.dataclass(frozen=True)
class Light:
    """The state of `modes` after `circuit`, given the `heralds`. Other modes are traced out.

    Attributes:
        noise: The faults of its sources and detectors, or None. With faults, only functions of its
            counts have a meaning, and it has no `model`.
        is_island: Whether its amplitudes take in the whole circuit. Otherwise they leave out the
            parts that never meet `modes`, with the phase that heralds give those.
        memo: What has been worked out and may be needed again. The states `of` some of the modes
            share it, and it is not pickled.
    """

    circuit: Circuit
    modes: tuple[int, ...]
    heralds: Heralds = dataclasses.field(default_factory=Heralds)
    noise: NoisyLight | None = None
    is_island: bool = False
    memo: dict[str, tuple[object, object]] = dataclasses.field(
        default_factory=dict, init=False, compare=False, repr=False
    )

    def __post_init__(self) -> None:
        if self.noise is not None and self.noise.ideal is not self.circuit:
            object.__setattr__(self, "noise", dataclasses.replace(self.noise, ideal=self.circuit))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "memo": {}}

    def kept(self, name: str, key: object, make: Callable[[], Kept]) -> Kept:
        """What `make` gives. Under each name the `memo` holds that of the latest key."""
        if (entry := self.memo.get(name)) is None or entry[0] != key:
            entry = self.memo[name] = key, make()
        return cast(Kept, entry[1])

    # Other light that this gives rise to

    def of(self, modes: Iterable[int]) -> "Light":
        """The state of some of the modes."""
        modes = tuple(modes)
        if modes == self.modes:
            return self
        part = dataclasses.replace(self, modes=modes)
        object.__setattr__(part, "memo", self.memo)
        return part

    def then(self, more: Iterable[gates.Gate]) -> "Light":
        """The same modes after more gates."""
        return dataclasses.replace(self, circuit=self.circuit.then(more))

    def at(self, arguments: np.ndarray) -> "Light":
        """The same modes, once the free gates have these arguments."""
        return dataclasses.replace(self, circuit=self.circuit.at(arguments))

    def before_counting(self, counted: Iterable[int]) -> "Light":
        """These modes and the `counted` ones, before any count or click is selected."""
        quadratures = Heralds(quadratures=self.heralds.quadratures)
        kept = self.kept("uncounted", None, lambda: dataclasses.replace(self, heralds=quadratures))
        return kept.of(dict.fromkeys([*self.modes, *counted]))

    @property
    def lossy(self) -> "Light":
        """The same modes, with ideal photons and detectors and every fault that is plain loss."""
        if (noise := self.noise) is None:
            return self
        kept = self.kept("lossy", None, lambda: Light(noise.lossy, self.modes, self.heralds))
        return kept.of(self.modes)

    @functools.cached_property
    def detected(self) -> NoisyLight:
        """Its sources and detectors, which are ideal if it has no `noise`."""
        registers = dict.fromkeys(range(self.circuit.modes), 0)
        return self.noise or NoisyLight.of(self.circuit, NO_NOISE, registers, ())

    def islands(self) -> list["Light"]:
        """The modes in groups that are independent of each other."""
        groups: dict[int, list[int]] = {}
        for mode in self.modes:
            groups.setdefault(self.lossy.circuit.islands[mode], []).append(mode)
        return [self.of(modes) for modes in groups.values()]

    # What some modes can see

    def relatives(self, modes: Iterable[int]) -> set[int]:
        """These modes, and all that they may be correlated with."""
        circuit = self.lossy.circuit
        return set(range(circuit.modes)) if self.is_island else circuit.relatives(modes)

    def heralds_of(self, modes: Iterable[int]) -> Heralds:
        """The heralds that bear on these modes."""
        return self.heralds.within(self.relatives(modes)) if self.heralds.modes else self.heralds

    def past_of(self, modes: Collection[int]) -> Circuit:
        """The gates that these modes and their heralds can see."""
        cone = frozenset([*modes, *self.heralds_of(modes).modes])
        return self.kept("past", cone, lambda: self.circuit.past_of(cone))

    def is_adaptive(self, modes: Collection[int]) -> bool:
        """Whether a gate in their past depends on a count that was not drawn."""
        return self.circuit.is_adaptive and self.past_of(modes).is_adaptive

    # Linear optics

    @property
    def model(self) -> Model:
        """The linear model of the whole circuit, or an `UnsupportedError`."""
        self.check_is_state()
        return self.circuit.model

    def as_linear(self, modes: Collection[int]) -> "Light":
        """The light as far as `modes` see it, with a `model`, or an `UnsupportedError`.

        A gate outside the theory does no harm where it cannot reach them.
        """
        self.check_is_state()
        if self.heralds.quadratures and self.heralds_of(modes).quadratures:
            raise UnsupportedError(
                "These modes are entangled with non-Gaussian light that MeasureHomodyne or "
                "MeasureHeterodyne has measured."
            )
        if self.circuit.is_linear:
            return self
        past = self.past_of(modes)
        _ = past.model
        return Light(past, tuple(modes), self.heralds_of(modes), is_island=self.is_island)

    def linear(self, modes: Collection[int]) -> "Light | None":
        """`as_linear`, or None."""
        try:
            return self.as_linear(modes)
        except UnsupportedError:
            return None

    def plain(self, modes: Sequence[int]) -> Reduced | None:
        """The modes' state, if they leave a Gaussian channel with no herald or gate behind it."""
        if (linear := self.linear(modes)) is None or linear.heralds_of(modes).modes:
            return None
        model = linear.model
        if any(mode in model.last_gates or mode in model.counted_only for mode in modes):
            return None
        return model.reduced(modes)

    def is_gaussian(self, modes: Iterable[int]) -> bool:
        reduced = self.plain(list(modes))
        return reduced is not None and not reduced.inputs.states

    def cutoff(self, mode: int, chance: float) -> float:
        """A count that the mode reaches with at most this `chance`, heralds aside.

        It is infinite behind gates that have no such bound.
        """
        if (noise := self.noise) is None:
            if (linear := self.linear([mode])) is None:
                return math.inf
            model = linear.model.for_counting
            return math.inf if mode in model.last_gates else model.reduced([mode]).cutoff(chance)
        if self.is_adaptive([mode]):
            return math.inf
        extra = most_dark_counts(noise.dark[mode], chance / 2)
        if noise.is_imperfect([mode]):
            return noise.photons([mode]).cutoff(0, chance / 2) + extra
        return self.lossy.before_counting(()).cutoff(mode, chance / 2) + extra

    # Purity

    def check_is_state(self) -> None:
        """Raise if only the counts of this light have a meaning."""
        if self.noise is not None:
            raise no_meaning()

    @functools.cached_property
    def is_pure(self) -> bool:
        """Whether the program shows the state to be pure."""
        linear = self.linear(self.modes)
        return self.has_ket if linear is None else linear.pure is not None

    @functools.cached_property
    def has_ket(self) -> bool:
        """Whether pure inputs meet only unitary gates, and no mode is traced out."""
        relatives, heralds = self.relatives(self.modes), self.heralds
        if self.noise or relatives - {*self.modes, *heralds.known_counts, *heralds.quadratures}:
            return False
        return all(map(_keeps_purity, self.past_of(self.modes).gates))

    @property
    def pure(self) -> "Light | None":
        """Linear light as a pure circuit on its own modes and then its heralds, if it is pure."""
        return self.kept("pure", self.modes, self._as_pure_circuit)

    def _as_pure_circuit(self) -> "Light | None":
        relatives = self.relatives(self.modes)
        heralds = self.heralds.within(relatives)
        if heralds.quadratures:
            return None
        order, own = [*self.modes, *heralds.known_counts], tuple(range(len(self.modes)))
        counts = Heralds(dict(enumerate(heralds.known_counts.values(), len(own))))
        if len(order) == len(relatives):
            circuit = self.circuit.restricted(order)
            if circuit.model.is_pure:
                return Light(circuit, own, counts, is_island=True)
        reduced = dataclasses.replace(self, heralds=Heralds()).plain(order)
        if reduced is None or reduced.inputs.states or any(heralds.clicks.values()):
            return None
        if not gaussian.is_pure(reduced.covariance, reduced.rounding):
            return None
        modes, error = tuple(range(len(order))), reduced.rounding
        steps = gaussian.preparation(modes, reduced.mean, reduced.covariance, 2 * error, error)
        return Light(Circuit(len(order), steps), own, counts, is_island=True)


def _keeps_purity(gate: gates.Gate) -> bool:
    match gate:
        case gates.Prepare():
            return gate.state.is_pure
        case gates.PrepareGaussian():
            return gaussian.is_pure(gate.covariance, gate.error)
        case gates.Passive():
            return gate.is_unitary
        case gates.FreeGate():
            return gate.kind not in gates.MIXING
    return not isinstance(gate, gates.Loss | gates.Noise | gates.Conditioned)


def impossible_outcome() -> ValueError:
    return ValueError("The outcome given in select has probability 0, to within rounding.")


def no_meaning(subject: str = "This query") -> UnsupportedError:
    return UnsupportedError(
        f"{subject} has no meaning under a noise_model, which describes what photon counters and "
        "threshold detectors show. Ask for a function of counts or clicks, such as marginal_probs, "
        "click_prob, binned_probs or mean_photon, or run the program without the noise_model."
    )
