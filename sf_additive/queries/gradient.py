"""A mean or an amplitude of a circuit with free gates, and its derivatives by all parameters."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.options import Options
from additive_core.results import Estimate
from additive_core.routes import Declined
from sf_additive.model.circuit import Circuit
from sf_additive.model.network.bound import BoundNetwork
from sf_additive.model.network.point import Point
from sf_additive.model.network.reading import Reading, Transfer
from sf_additive.model.network.speeds import Speeds
from sf_additive.model.noise import faults
from sf_additive.model.noisy_light import NoisyLight
from sf_additive.model.operators.dark_counts import before_dark_counts
from sf_additive.model.operators.factors import (
    NO_CLICK,
    Factor,
    FockOperator,
    Ladder,
    Term,
    is_diagonal,
    is_polynomial,
)
from sf_additive.model.photons import Photons
from sf_additive.model.subsets import Subsets
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.light import Heralds
from sf_additive.queries.limits import MAX_TABLE_ENTRIES

# For each degree: the coefficients, and for each ladder operator twice its mode, plus 1 for a†.
Words = dict[int, tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Detection:
    """Σ c ⟨⊗ factors⟩ with a click on each of `clicks`, with an axis for each table and total."""

    terms: Sequence[Term]
    totals: Sequence[PhotonTotal] = ()
    clicks: Sequence[int] = ()

    @functools.cached_property
    def is_polynomial(self) -> bool:
        return not (self.totals or self.clicks) and all(is_polynomial(f) for _, f in self.terms)

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return all(is_diagonal(f) for _, factors in self.terms for f in factors.values())

    @functools.cached_property
    def modes(self) -> list[int]:
        groups = [*(f for _, f in self.terms), *(t.weights for t in self.totals), self.clicks]
        return sorted({mode for group in groups for mode in group})

    @functools.cached_property
    def counts(self) -> dict[int, int]:
        """The photon counts whose chance it asks for, if it is no more than that."""
        if len(self.terms) != 1 or self.terms[0][0] != 1 or self.totals or self.clicks:
            return {}
        counts = {}
        for mode, factor in self.terms[0][1].items():
            if isinstance(factor, FockOperator) and factor.is_count and not factor.error:
                counts[mode] = factor.size - 1
            elif factor == NO_CLICK:
                counts[mode] = 0
            else:
                return {}
        return counts

    def expanded(self, dark: np.ndarray) -> Sequence[Term]:
        """The terms with each click as 1 less the vacuum, before these dark counts. No totals."""
        terms = self.terms
        for mode in self.clicks:
            terms = [*terms, *((-c, {**factors, mode: NO_CLICK}) for c, factors in terms)]
        if not dark.any():
            return terms
        explicit = [(c, {m: _explicit(f) for m, f in factors.items()}) for c, factors in terms]
        return before_dark_counts(explicit, dark)


def words_of(terms: Sequence[Term]) -> Words:
    """The terms of a polynomial."""
    found = collections.defaultdict(list)
    for c, factors in terms:
        ladders = [(mode, f) for mode, f in factors.items() if isinstance(f, Ladder)]
        word = [2 * mode + is_raised for mode, f in ladders for is_raised in [1] * f.p + [0] * f.q]
        found[len(word)].append((c, word))
    return {
        degree: (np.array([c for c, _ in own], complex), np.array([w for _, w in own], np.intp))
        for degree, own in found.items()
    }


def _explicit(factor: Factor) -> Factor:
    if isinstance(factor, FockOperator):
        return dataclasses.replace(factor, matrices=factor.diagonals())
    return factor


@dataclasses.dataclass(frozen=True)
class Target:
    """The bra of an amplitude. `counts` are its photons by mode, if it is given by those."""

    circuit: Circuit
    counts: Mapping[int, int] | None = None


@dataclasses.dataclass(frozen=True)
class Variance:
    """⟨O²⟩ − ⟨O⟩²."""

    mean: "Quantity"
    square: "Quantity"


# `Subsets` stand for the MMD² from their data.
Meaning = Detection | Target | Variance | Subsets


@dataclasses.dataclass(frozen=True, eq=False)
class Quantity:
    """One query of a state.

    Attributes:
        name: The method that was called.
        shape: The shape of its value.
        is_complex: Whether its value is.
        ask: Gives the value from a state and keywords of options. None if no state can.
        meaning: What it asks, where a faster route may have a use for that.
        sizes: Entry d is the total norm of its terms that have d ladder operators.
    """

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    ask: Callable[..., Estimate] | None
    meaning: Meaning | None = None
    sizes: Mapping[int, float] = dataclasses.field(default_factory=lambda: {0: 1.0})

    @property
    def rows(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def is_counting(self) -> bool:
        """Whether it is known to be a function of photon counts."""
        if isinstance(self.meaning, Variance):
            return self.meaning.mean.is_counting
        return (
            self.meaning.is_diagonal
            if isinstance(self.meaning, Detection)
            else isinstance(self.meaning, Subsets)
        )


@dataclasses.dataclass(frozen=True)
class Smoothness:
    """How quickly the state can change with one argument.

    Attributes:
        rate: The k-th derivative of a bounded quantity is at most rateᵏ.
        chance: The state is normalised by this, as if heralded. `rate` holds before that.
        low: The least value of the argument.
        high: Its largest.
        reach: The bounds hold up to this distance.
    """

    rate: float
    chance: float
    low: float
    high: float
    reach: float


class Program(Protocol):
    """Operations whose arguments are one real vector. It pickles."""

    noisy: NoisyLight
    modes: tuple[int, ...]
    heralds: Heralds

    @property
    def seconds(self) -> float:
        """The rough time of `state`."""

    def is_dark(self, arguments: np.ndarray) -> bool:
        """Whether a free transmission is 0, where its matrix has no derivative."""

    def state(self, arguments: np.ndarray) -> Any:
        """The state after a run."""

    def smoothness(
        self, arguments: np.ndarray, slots: Sequence[int], order: int, degree: int
    ) -> tuple[list[Smoothness], float]:
        """For derivatives up to `order` by these arguments, of a polynomial of this `degree`.

        The number is what one of its ladder operators is worth.
        """

    def herald_floor(self, state: Any, options: Options) -> float:
        """A lower bound on the chance of the outcomes that are post-selected."""


@dataclasses.dataclass(frozen=True, eq=False)
class BoundLight:
    """The light of a circuit at a `point`. The gradients of one call share what it works out."""

    noisy: NoisyLight
    point: Point

    @functools.cached_property
    def bound(self) -> BoundNetwork:
        if self.noisy.imperfect:
            raise Declined("It knows no indistinguishability, g2 or overlaps.")
        return BoundNetwork(self.noisy.lossy.network, self.point)

    @functools.cached_property
    def speeds(self) -> Speeds:
        return Speeds(self.bound)

    @functools.cached_property
    def transfer(self) -> Transfer:
        network = self.noisy.lossy.network
        if not network.photons:
            raise Declined("It needs Fock states in a passive circuit.")
        return Transfer(BoundNetwork(network.adjoint, self.point), network.photons, self._photons)

    def _photons(self, transfer: np.ndarray, error: float) -> Photons:
        noisy, counts = self.noisy, self.noisy.lossy.network.photons or {}
        ideal = Photons.ideal(transfer, np.array(list(counts.values())), range(len(transfer)))
        for table, mode in zip(ideal.emission, counts, strict=True):
            if mode in noisy.imperfect:
                table[:3] = noisy.imperfect[mode]
        states, mended = noisy.states_of(list(counts))
        return dataclasses.replace(ideal, states=states, uncertainty=error + mended)


@dataclasses.dataclass(frozen=True, eq=False)
class Gradient:
    """The query that a method's pullback is shown. Heralds are among what `asked` detects.

    Attributes:
        modes: Those of the state, in the order of a `Target` or of `Subsets`.
        shape, is_complex: Those of the value.
        samples: If given, it fixes the work of a sampled route in place of epsilon.
    """

    light: BoundLight
    modes: Sequence[int]
    quantity: Quantity
    program: Program
    is_joint: bool = False
    samples: int | None = None
    error: ErrorBound = NO_ERROR

    @property
    def is_complex(self) -> bool:
        return self.quantity.is_complex

    def __str__(self) -> str:
        return f"The gradient of {self.quantity.name} by {self.light.point.parameters} parameters"

    @property
    def rows(self) -> int:
        """The rows of a cotangent: one for each entry, then as many for any imaginary parts."""
        return self.quantity.rows

    @property
    def dark(self) -> np.ndarray:
        """The mean dark count of each mode."""
        return self.light.noisy.dark

    @property
    def meaning(self) -> Detection | Target | Subsets:
        meaning = self.quantity.meaning
        if self.program.heralds.modes and not self.is_joint:
            raise Declined("The state is heralded.")
        if self.program.is_dark(self.light.point.arguments):
            raise Declined("A free transmission is 0.")
        if meaning is None or isinstance(meaning, Variance):
            raise Declined("It takes expectations, probabilities and single amplitudes.")
        if isinstance(meaning, Target) and len(self.modes) < self.light.noisy.ideal.modes:
            raise Declined("It takes no amplitude once a mode is measured or discarded.")
        if faults(self.light.noisy.noise) and not self.quantity.is_counting:
            raise Declined("This query has no meaning under a noise_model. Ask for counts.")
        return meaning

    @property
    def rate(self) -> float:
        """A bound on the trace norm of the derivative of the state by any parameter."""
        return self.light.point.largest(self.light.speeds.of_state)

    @property
    def points_of_a_subset(self) -> int:
        """Points that share a subset of modes take most of the noise out of a squared parity."""
        return 16 if (self.samples or 0) >= 1024 else 2

    @functools.cached_property
    def reading(self) -> Reading:
        """The modes that it asks about."""
        meaning = self.meaning
        modes = (meaning.modes or [0]) if isinstance(meaning, Detection) else self.modes
        reading = Reading(self.light.bound, modes)
        self._check_size(reading.length / 2)
        return reading

    @functools.cached_property
    def gaussian(self) -> Reading:
        """`reading`, for a method that takes only Gaussian light."""
        if self.light.noisy.lossy.network.prepared:
            raise Declined("It needs Gaussian inputs.")
        return self.reading

    @property
    def transfer(self) -> Transfer:
        """The light, for a method that takes only photons in a passive circuit."""
        _ = self.meaning
        self._check_size(self.light.transfer.length)
        return self.light.transfer

    def _check_size(self, columns: float) -> None:
        if self.rows * columns > MAX_TABLE_ENTRIES:
            raise Declined("The table is too large. Ask for fewer modes or a smaller cutoff.", True)
