"""Questions about the light of any program, whether or not it has a linear model.

Each value is conditional on the heralds, and each state is normalised.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from sf_additive.model import gates
from sf_additive.model.operators.factors import NO_CLICK, FockOperator, Term, count_projector
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.light import Light


@dataclasses.dataclass(frozen=True)
class ProgramQuery:
    """What all of them have. A route that serves this type is shown every one."""

    light: Light

    @property
    def is_complex(self) -> bool:
        return True

    @property
    def error(self) -> ErrorBound:
        return NO_ERROR

    @property
    def seen(self) -> tuple[int, ...]:
        """The modes that it reads."""
        return self.light.modes

    def _on(self, what: str) -> str:
        heralds = len(self.light.heralds_of(self.seen).modes)
        behind = f", behind {heralds} herald(s)" if heralds else ""
        return f"{what} on {len(self.seen)} mode(s){behind}"


@dataclasses.dataclass(frozen=True)
class Mean(ProgramQuery):
    """Σ c ⟨⊗ factors⟩, with the axes of the factors and then one for each photon total."""

    terms: Sequence[Term]
    is_real: bool
    photon_totals: Sequence[PhotonTotal] = ()

    @property
    def is_complex(self) -> bool:
        return not self.is_real

    @property
    def seen(self) -> tuple[int, ...]:
        modes = [mode for _, factors in self.terms for mode in factors]
        modes += [mode for total in self.photon_totals for mode in total.weights]
        return tuple(dict.fromkeys(modes))

    def __str__(self) -> str:
        return self._on(f"The mean of {len(self.terms)} term(s)")


@dataclasses.dataclass(frozen=True)
class Probability(ProgramQuery, abc.ABC):
    """A mean of projectors, which some routes reach more cheaply by its own form."""

    @property
    def is_complex(self) -> bool:
        return False

    @abc.abstractmethod
    def as_mean(self) -> Mean:
        """The same value."""


@dataclasses.dataclass(frozen=True)
class Counts(Probability):
    """The chance of these photon counts."""

    counts: Mapping[int, int]

    @property
    def seen(self) -> tuple[int, ...]:
        return tuple(self.counts)

    def as_mean(self) -> Mean:
        factors = {mode: count_projector(n) for mode, n in self.counts.items()}
        return Mean(self.light, [(1, factors)], True)

    def __str__(self) -> str:
        return self._on("The chance of photon counts")


@dataclasses.dataclass(frozen=True)
class CountTable(Probability):
    """The chances of all counts below `sizes`, with one axis for each mode in their order."""

    sizes: Mapping[int, int]

    @property
    def seen(self) -> tuple[int, ...]:
        return tuple(self.sizes)

    def as_mean(self) -> Mean:
        factors = {mode: FockOperator.counts(size) for mode, size in self.sizes.items()}
        return Mean(self.light, [(1, factors)], True)

    def __str__(self) -> str:
        return self._on("The table of photon counts")


@dataclasses.dataclass(frozen=True)
class CoherentFidelity(Probability):
    """⟨α|ρ|α⟩, with one amplitude for each mode of the light."""

    alphas: Sequence[complex]

    def as_mean(self) -> Mean:
        pairs = zip(self.light.modes, self.alphas, strict=True)
        moved = self.light.then(gates.Displace(mode, -alpha) for mode, alpha in pairs if alpha)
        return Mean(moved, [(1, dict.fromkeys(moved.modes, NO_CLICK))], True)

    def __str__(self) -> str:
        return self._on("The fidelity with coherent states")


@dataclasses.dataclass(frozen=True)
class Clicks(ProgramQuery):
    """The chance of a pattern of threshold detectors."""

    clicks: Mapping[int, bool]

    @property
    def is_complex(self) -> bool:
        return False

    @property
    def seen(self) -> tuple[int, ...]:
        return tuple(self.clicks)

    def __str__(self) -> str:
        return self._on("The chance of a click pattern")


@dataclasses.dataclass(frozen=True, eq=False)
class QuadratureDensity(ProgramQuery):
    """The density of x cos φ + p sin φ of the light's one mode at `points`, with x = a + a†."""

    angle: float
    points: np.ndarray

    @property
    def is_complex(self) -> bool:
        return False

    def __str__(self) -> str:
        return self._on("The density of a quadrature")


@dataclasses.dataclass(frozen=True)
class Amplitude(ProgramQuery):
    """⟨bra|light⟩ of two pure states, whose modes are paired in order."""

    bra: Light

    def __str__(self) -> str:
        return self._on("An amplitude")


@dataclasses.dataclass(frozen=True)
class AmplitudeTable(ProgramQuery):
    """The Fock amplitudes of a pure state below `cutoff`, with one axis for each mode."""

    cutoff: int

    def __str__(self) -> str:
        return self._on("The table of Fock amplitudes")


@dataclasses.dataclass(frozen=True)
class Purification(ProgramQuery):
    """Ψ of shape (cutoffs..., rank), whose error bounds the trace norm of ΨΨ† − ρ.

    Attributes:
        fine: A norm that the tails left out should stay below, where that is cheap.
        is_for_samples: Whether only outcomes are drawn from it.
    """

    fine: float
    is_for_samples: bool = False

    def __str__(self) -> str:
        return self._on("The whole state")
