"""Questions about the light of any program: one type for each kind that the state can ask.

Each value is conditional on the heralds, and each state is normalised.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError
from additive_core.results import NO_ERROR, ErrorBound
from sf_additive.model.gates import Displace
from sf_additive.model.operators import one_mode
from sf_additive.model.operators.algebra import Observable, sum_of, terms_of
from sf_additive.model.operators.one_mode import NO_CLICK, FockOperator, Ladder, Term
from sf_additive.queries.closed_forms import Grid
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.light import Heralds, Light
from sf_additive.queries.limits import MAX_TABLE_ENTRIES


@dataclasses.dataclass(frozen=True, eq=False)
class ProgramQuery:
    """What all of them have. A route that serves this type is shown only ideal light."""

    light: Light
    error: ClassVar[ErrorBound] = NO_ERROR
    subject: ClassVar[str]
    is_complex = False

    def __str__(self) -> str:
        heralds = len(self.light.heralds_of(self.seen).modes)
        behind = f", behind {heralds} herald(s)" if heralds else ""
        return f"{self.subject} on {len(self.seen)} mode(s){behind}"

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def largest(self) -> float:
        """A bound on the modulus of each entry of its value."""
        return math.inf

    @property
    def seen(self) -> tuple[int, ...]:
        """The modes that it reads."""
        return self.light.modes


@dataclasses.dataclass(frozen=True, eq=False)
class Mean(ProgramQuery):
    """Σ c ⟨⊗ factors⟩ with a click on each of `clicks`.

    It has the axes of the factors, and then one for each of `totals`.

    Attributes:
        is_probability: Whether each entry lies between 0 and 1.
    """

    terms: Sequence[Term]
    totals: Sequence[PhotonTotal] = ()
    clicks: Sequence[int] = ()
    is_complex: bool = False
    is_probability: bool = False

    @property
    def subject(self) -> str:  # type: ignore[override]
        if not self.is_probability:
            return "A mean"
        return "The chance of a click pattern" if self.clicks else "A probability"

    @classmethod
    def of_counts(cls, light: Light, counts: Mapping[int, int]) -> "Mean":
        """The chance of these photon counts."""
        factors = {mode: one_mode.count_projector(n) for mode, n in counts.items()}
        return cls(light, [(1, factors)], is_probability=True)

    @classmethod
    def of_table(cls, light: Light, sizes: Mapping[int, int]) -> "Mean":
        """The chances of all counts below `sizes`, with one axis for each mode in their order."""
        factors = {mode: FockOperator.counts(size) for mode, size in sizes.items()}
        return cls(light, [(1, factors)], is_probability=True)

    @classmethod
    def of_clicks(cls, light: Light, clicks: Mapping[int, bool]) -> "Mean":
        """The chance of a pattern of threshold detectors."""
        return cls(light, [(1, {})], is_probability=True).times(Heralds(clicks=clicks))

    @classmethod
    def of_density_matrix(cls, light: Light, sizes: Mapping[int, int]) -> "Mean":
        """ρ below `sizes`, with a row axis and then a column axis for each mode."""
        factors = {mode: FockOperator.elements(size) for mode, size in sizes.items()}
        return cls(light, [(1, factors)], is_complex=True)

    @property
    def shape(self) -> tuple[int, ...]:
        own = one_mode.result_shape(self.terms[0][1]) if self.terms else ()
        return (*own, *(total.size for total in self.totals))

    @property
    def largest(self) -> float:
        if self.is_probability or len(self.terms) != 1:
            return 1.0 if self.is_probability else math.inf
        ((weight, factors),) = self.terms
        is_plain = all(isinstance(f, Ladder) or f.matrices is None for f in factors.values())
        return abs(weight) if is_plain and not one_mode.degree_of(factors) else math.inf

    @functools.cached_property
    def seen(self) -> tuple[int, ...]:
        groups = [*(factors for _, factors in self.terms), *(t.weights for t in self.totals)]
        return tuple(dict.fromkeys(mode for group in (*groups, self.clicks) for mode in group))

    @functools.cached_property
    def levels(self) -> dict[int, int]:
        """For the chance of some counts, or a table of them: the highest count of each mode."""
        if len(self.terms) != 1 or self.totals or self.clicks or not self.is_diagonal:
            return {}
        ((weight, factors),), levels = self.terms, dict[int, int]()
        for mode, factor in factors.items():
            if isinstance(factor, FockOperator) and not factor.error:
                if factor.is_count or factor.matrices is None:
                    levels[mode] = factor.size - 1
            elif factor == NO_CLICK:
                levels[mode] = 0
        return levels if weight == 1 and len(levels) == len(factors) else {}

    @property
    def counts(self) -> dict[int, int]:
        """The photon counts whose chance it is, if it is no more than that."""
        return {} if self.shape else self.levels

    @functools.cached_property
    def is_diagonal(self) -> bool:
        """Whether it is a function of the photon counts."""
        return all(f.is_diagonal for _, factors in self.terms for f in factors.values())

    @functools.cached_property
    def is_polynomial(self) -> bool:
        is_product = not (self.totals or self.clicks)
        return is_product and all(one_mode.is_polynomial(f) for _, f in self.terms)

    def times(self, outcomes: Heralds) -> "Mean":
        """The same mean, times the projector on these counts and clicks of other modes."""
        counted = {mode: one_mode.count_projector(n) for mode, n in outcomes.known_counts.items()}
        clicks = [*self.clicks, *(mode for mode, click in outcomes.clicks.items() if click)]
        terms = [(weight, {**factors, **counted}) for weight, factors in self.terms]
        return dataclasses.replace(self, terms=terms, clicks=clicks)

    def joint(self) -> "Mean":
        """The mean times the chance of its heralds, as a query of light that has none."""
        if not (self.light.heralds.counts or self.light.heralds.clicks):
            return self
        heralds = self.light.heralds_of(self.seen)
        light = self.light.before_counting([*heralds.counts, *heralds.clicks])
        return dataclasses.replace(self, light=light).times(heralds)

    @classmethod
    def of_heralds(cls, light: Light, modes: Sequence[int]) -> "Mean":
        """The chance of the counts and clicks that bear on these modes."""
        heralds = light.heralds_of(modes)
        return cls(light.before_counting(heralds.modes), [(1, {})]).times(heralds)


@dataclasses.dataclass(frozen=True, eq=False)
class HeraldChance(ProgramQuery):
    """The chance of all the heralds of the light, to a relative epsilon."""

    subject = "The chance of the heralds"
    largest = 1.0

    def as_mean(self) -> Mean:
        """The same value."""
        return Mean.of_heralds(self.light, self.light.heralds.modes)


@dataclasses.dataclass(frozen=True, eq=False)
class ClickCumulants(ProgramQuery):
    """The cumulants of the number of the light's modes that click, from the mean up to `order`."""

    order: int
    subject = "The cumulants of the clicks"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.order,)


@dataclasses.dataclass(frozen=True, eq=False)
class BinnedClicks(ProgramQuery):
    """The joint distribution of the numbers of modes that click in each of the `bins`."""

    bins: Sequence[Sequence[int]]
    subject = "The clicks in bins"
    largest = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(modes) + 1 for modes in self.bins)

    @property
    def seen(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(mode for modes in self.bins for mode in modes))


@dataclasses.dataclass(frozen=True, eq=False)
class Quadratic:
    """rᵀAr + d·r in symmetric order, with r the quadratures of `modes` and x = a + a†."""

    modes: Sequence[int]
    matrix: np.ndarray
    vector: np.ndarray

    def observable(self) -> Observable:
        """The same in ladder operators, in normal order."""
        # Letter 2i is a of mode i, and 2i + 1 is a†.
        ladders = np.kron(np.eye(len(self.modes)), [[1, 1], [-1j, 1j]])
        pairs = np.triu(ladders.T @ (self.matrix + self.matrix.T) @ ladders)
        pairs[np.diag_indices(len(pairs))] /= 2
        terms: list[Term] = [(self.matrix.trace(), {})]
        for weights in (self.vector @ ladders, pairs):
            for word in np.argwhere(weights).tolist():
                own = {
                    self.modes[i // 2]: Ladder(word.count(i | 1), word.count(i & ~1)) for i in word
                }
                terms.append((complex(weights[tuple(word)]), own))
        return sum_of(term for term in terms if term[0])


@dataclasses.dataclass(frozen=True, eq=False)
class MeanAndVariance(ProgramQuery):
    """Those of a Hermitian `operator` plus a `constant`. The mean is at least `low`."""

    operator: Observable | Quadratic
    constant: float = 0.0
    low: float = -math.inf
    subject = "A mean and a variance"

    @functools.cached_property
    def observable(self) -> Observable:
        """The operator in ladder operators."""
        return self.operator.observable() if isinstance(self.operator, Quadratic) else self.operator

    def moment(self, order: int) -> Mean:
        """The mean of the operator or of its square, without the constant."""
        power = self.observable if order == 1 else self.observable * self.observable
        return Mean(self.light, terms_of(power))


@dataclasses.dataclass(frozen=True, eq=False)
class CoherentFidelity(ProgramQuery):
    """⟨α|ρ|α⟩, with one amplitude for each mode of the light."""

    alphas: Sequence[complex]
    subject = "The fidelity with coherent states"
    largest = 1.0

    def as_mean(self) -> Mean:
        """The chance of the vacuum, once the displacements are undone."""
        light, pairs = self.light, zip(self.light.modes, self.alphas, strict=True)
        if any(self.alphas):
            light = light.then(Displace(mode, -alpha) for mode, alpha in pairs if alpha)
        return Mean.of_counts(light, dict.fromkeys(light.modes, 0))


@dataclasses.dataclass(frozen=True, eq=False)
class FidelityWithMoments(ProgramQuery):
    """(Tr √(√ρ σ √ρ))² for the Gaussian σ of this mean and covariance, on all the modes."""

    mean: np.ndarray
    covariance: np.ndarray
    subject = "The fidelity with a Gaussian state"
    largest = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class QuadratureDensity(ProgramQuery):
    """The density of x cos φ + p sin φ of the light's one mode at `points`, with x = a + a†.

    Attributes:
        unit: The density comes divided by this. A route is shown only a unit of 1.
    """

    angle: float
    points: np.ndarray
    unit: float = 1.0
    subject = "The density of a quadrature"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape


@dataclasses.dataclass(frozen=True, eq=False)
class WignerFunction(ProgramQuery):
    """The table of the light's one mode, or its sum along `axis` with these `weights`."""

    grid: Grid
    weights: np.ndarray | None = None
    axis: int = 0
    subject = "The Wigner function"

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = self.grid.p.size, self.grid.x.size
        return sizes if self.weights is None else (sizes[1 - self.axis],)


@dataclasses.dataclass(frozen=True, eq=False)
class PureQuery(ProgramQuery):
    """What is asked of the amplitudes of a pure state.

    Attributes:
        counted: Parts of the experiment that hold heralds, for the ket and for the bra. Those
            that meet no mode of the light still leave a phase behind.
    """

    counted: tuple[Sequence[Light], Sequence[Light]] = dataclasses.field(
        default=((), ()), kw_only=True
    )
    largest = 1.0
    is_complex = True


@dataclasses.dataclass(frozen=True, eq=False)
class Amplitude(PureQuery):
    """⟨bra|light⟩ of two pure states, whose modes are paired in order."""

    bra: Light
    subject = "An amplitude"


@dataclasses.dataclass(frozen=True, eq=False)
class AmplitudeTable(PureQuery):
    """The Fock amplitudes of a pure state below `cutoff`, with one axis for each mode."""

    cutoff: int
    subject = "The table of Fock amplitudes"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.cutoff,) * len(self.light.modes)


@dataclasses.dataclass(frozen=True, eq=False)
class Purification(ProgramQuery):
    """Ψ of shape (cutoffs..., rank), whose error bounds the trace norm of ΨΨ† − ρ.

    Attributes:
        fine: A norm that the tails left out should stay below, where that is cheap.
        is_for_samples: Whether only outcomes are drawn from it.
    """

    fine: float
    is_for_samples: bool = False
    subject = "The whole state"
    is_complex = True


def check_table(shape: Iterable[int]) -> None:
    """Refuse an array that is too large, before it is allocated."""
    if (entries := costs.size_of(shape)) > MAX_TABLE_ENTRIES + 0.5:
        raise BudgetExceededError(
            f"The table would hold {entries:.3g} entries and the limit is {MAX_TABLE_ENTRIES:,}. "
            "Ask for fewer modes or a smaller cutoff, or for single entries with marginal_prob, "
            "fock_prob or amplitude.",
            entries,
        )
