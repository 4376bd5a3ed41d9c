"""What the model expects of a marginal: computed, summed over all patterns, or simulated."""

import abc
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from sf_additive.experiments.counter import Counter
from sf_additive.experiments.samples import Samples
from sf_additive.experiments.statistics import Marginal, Statistic

# A model's probability that is less certain than this makes no useful test.
_COARSEST = 0.03
_QUERY_SECONDS = 1e-3
_MOST_SUBSETS = 2**14
_MOST_SIMULATED_ENTRIES = 2**26


@dataclasses.dataclass(frozen=True)
class Setting:
    """What was measured, and how closely the model has to be known.

    Attributes:
        photons: The total of counts or clicks that the shots were post-selected on.
        options: Their `epsilon` is the aim for a cell, and `delta` is for each value asked.
        seconds: The rough time that one family of marginals may take.
    """

    clicks: bool
    photons: int | None
    shots: int
    options: Options
    seconds: float


class Reference(abc.ABC):
    """The model's side of a comparison.

    Attributes:
        delta: The chance that one of its errors so far has been missed.
    """

    def __init__(self) -> None:
        self.delta = 0.0
        self._known: dict[Marginal, tuple[np.ndarray, np.ndarray]] = {}

    def affordable(self, marginals: Sequence[Marginal]) -> list[Marginal]:
        """The first of these marginals, as many as there is time for."""
        return list(marginals)

    def table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """The chance of each cell, and its error."""
        if marginal not in self._known:
            self._known[marginal] = self._table(marginal)
        return self._known[marginal]

    @abc.abstractmethod
    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]: ...

    def mean(self, statistic: Statistic) -> tuple[float, float]:
        """The mean and its error."""
        parts = [(f, *self.table(marginal)) for marginal, f in statistic.terms]
        mean = math.fsum(np.vdot(f, chances) for f, chances, _ in parts)
        return mean, math.fsum(np.vdot(np.abs(f), errors + 1e-15) for f, _, errors in parts)


class Computed(Reference):
    """By queries. Post-selected counts are a ratio of two."""

    def __init__(self, counter: Counter, setting: Setting) -> None:
        super().__init__()
        self._counter, self._setting = counter, setting
        self._epsilons: dict[Marginal, float] = {}
        self._tables: dict[Marginal, tuple[np.ndarray, float]] = {}
        self._chance, self._chance_error = 1.0, 0.0
        if setting.photons is not None:
            self._chance, self._chance_error = self._chance_of_total()

    def affordable(self, marginals: Sequence[Marginal]) -> list[Marginal]:
        """The error grows until a few of the marginals fit."""
        epsilon = max(self._setting.options.epsilon, 4 * self._chance_error / self._chance)
        while marginals:
            count = int(self._setting.seconds / self._seconds(marginals[0], epsilon))
            if count >= min(len(marginals), 4) or (count and 2 * epsilon > _COARSEST):
                self._epsilons.update(dict.fromkeys(marginals[:count], epsilon))
                return list(marginals[:count])
            if (epsilon := 2 * epsilon) > _COARSEST:
                break
        return []

    def covers(self, marginals: Sequence[Marginal]) -> bool:
        """Whether all of them fit at the error that is aimed for."""
        epsilon = self._setting.options.epsilon
        seconds = len(marginals) * self._seconds(marginals[0], epsilon) if marginals else 0.0
        return seconds <= self._setting.seconds

    def of(self, counter: Counter) -> "Computed":
        """The reference of a similar model, with the same errors allowed."""
        other = Computed(counter, self._setting)
        other._epsilons = self._epsilons
        return other

    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """The last cell of an axis first stands for any count, and then loses the others."""
        values, errors = np.empty(marginal.shape), np.empty(marginal.shape)
        epsilon = self._epsilons.get(marginal, self._setting.options.epsilon) * self._chance
        for kept in itertools.product((False, True), repeat=len(marginal.caps)):
            bins = tuple(itertools.compress(marginal.bins, kept))
            part = Marginal(bins, tuple(itertools.compress(marginal.caps, kept)))
            cells = tuple(slice(-1) if is_kept else -1 for is_kept in kept)
            below = self._below(part, epsilon) if any(kept) else None
            values[cells], errors[cells] = below or (self._chance, self._chance_error)
        for axis in range(values.ndim):
            along, unsure = np.moveaxis(values, axis, 0), np.moveaxis(errors, axis, 0)
            along[-1] -= along[:-1].sum(axis=0)
            unsure[-1] += unsure[:-1].sum(axis=0)
        values = np.clip(values / self._chance, 0, 1)
        errors += values * self._chance_error
        return values, errors / (self._chance - self._chance_error) + 1e-14

    def _below(self, marginal: Marginal, epsilon: float) -> tuple[np.ndarray, float]:
        if marginal not in self._tables:
            options = self._setting.options.part(len(self._tables) + 64, epsilon=epsilon)
            result = self._counter.table(marginal, self._setting.photons, options)
            self._tables[marginal] = np.asarray(result), result.error
            self.delta += result.delta
        return self._tables[marginal]

    def _seconds(self, marginal: Marginal, epsilon: float) -> float:
        options = dataclasses.replace(self._setting.options, epsilon=epsilon * self._chance)
        try:
            seconds = self._counter.seconds(marginal, self._setting.photons, options)
        except BudgetExceededError:
            return math.inf
        return (seconds + _QUERY_SECONDS) * (2 ** len(marginal.caps) - len(marginal.caps) - 1 or 1)

    def _chance_of_total(self) -> tuple[float, float]:
        """Estimates of rising precision, for as long as they are quick."""
        setting, whole, epsilon = self._setting, Marginal((), ()), 0.02
        known = math.nan, math.inf
        for stage in range(16):
            if self._seconds(whole, epsilon) > setting.seconds:
                break
            options = setting.options.part(stage, epsilon=epsilon, delta=setting.options.delta / 16)
            result = self._counter.table(whole, setting.photons, options)
            self.delta += result.delta
            known = float(result), result.error
            if not result.samples or result.error <= known[0] * setting.options.epsilon:
                break
            epsilon = max(epsilon / 4, 0.9 * known[0] * setting.options.epsilon)
        if not known[1] <= known[0] * _COARSEST / 4:
            raise _too_rare(setting, sum(known))
        return known


class Enumerated(Reference):
    """Every pattern of k clicks, by inclusion and exclusion over the sets of up to k modes."""

    def __init__(self, counter: Counter, setting: Setting) -> None:
        super().__init__()
        modes, clicks = counter.modes, setting.photons or 0
        subsets = sum(math.comb(modes, size) for size in range(clicks + 1))
        options = dataclasses.replace(setting.options, method="exact", epsilon=1e-6)

        def dark(lit: tuple[int, ...]) -> Marginal:
            return Marginal.of_modes(
                [mode for mode in range(modes) if mode not in lit], [1] * modes
            )

        each = counter.seconds(dark(()), None, options) + _QUERY_SECONDS
        if subsets > _MOST_SUBSETS or subsets * each > 3 * setting.seconds:
            raise BudgetExceededError(
                f"The model of {clicks} clicks among {modes} detectors is a sum over {subsets:,} "
                "sets of modes, which is out of reach. Pass clicks=False if these are photon "
                "counts, give the shots without post-selection, or raise seconds.",
                subsets,
            )
        values, error = {}, 0.0
        for size in range(clicks + 1):
            for lit in itertools.combinations(range(modes), size):
                result = counter.table(dark(lit), None, options)
                values[lit], error = np.asarray(result).item(), max(error, result.error + 1e-15)
        for mode in range(modes):  # Möbius inversion, one mode at a time.
            for lit in (lit for lit in values if mode in lit):
                values[lit] -= values[tuple(other for other in lit if other != mode)]
        full = [lit for lit in values if len(lit) == clicks]
        self._patterns = np.array([np.isin(range(modes), lit) for lit in full], np.uint8)
        chances, error = np.array([values[lit] for lit in full]), error * 2**clicks
        total, total_error = chances.sum(), error * len(full)
        if not total_error < total * _COARSEST / 4:
            raise _too_rare(setting, total + total_error)
        self._chances = np.maximum(chances, 0) / total
        self._errors = (error + self._chances * total_error) / (total - total_error)

    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        values, errors = (
            marginal.histogram(self._patterns, w) for w in (self._chances, self._errors)
        )
        return values, errors


class Simulated(Reference):
    """By exact shots of the model, with Clopper and Pearson's interval for each cell."""

    def __init__(self, counter: Counter, setting: Setting) -> None:
        super().__init__()
        sampler, self._each = counter.sampler(setting.photons or 0), setting.options.delta
        drawn = int(min(3 * setting.seconds / sampler.seconds, 4096 * setting.shots + 2**16))
        most, parts, kept = _MOST_SIMULATED_ENTRIES // counter.modes, [], 0
        step = max(min(drawn // 16, 4 * setting.shots + 1024, most // 4), 1)
        for part in range(drawn // step):
            counts = sampler.sample(step, setting.options.part(part))
            counts = np.minimum(counts, 1) if setting.clicks else counts
            if setting.photons is not None:
                counts = counts[counts.sum(axis=1) == setting.photons]
            parts.append(counts.astype(np.min_scalar_type(counts.max(initial=0))))
            if (kept := kept + len(counts)) >= min(32 * setting.shots, most):
                break
        if kept < min(setting.shots, 1000):
            raise BudgetExceededError(
                f"Only {kept:,} such shots of the model could be simulated in the time allowed. "
                "Check photons, or raise seconds."
            )
        self.samples = Samples.of(np.concatenate(parts))

    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        seen = marginal.histogram(self.samples.patterns, self.samples.repeats)
        shots = self.samples.shots
        self.delta += self._each * seen.size
        low, high = (
            np.nan_to_num(betaincinv(k, shots - k + 1, self._each / 2))
            for k in (seen, shots - seen)
        )
        return seen / shots, np.maximum(seen / shots - low, 1 - high - seen / shots)

    def mean(self, statistic: Statistic) -> tuple[float, float]:
        observed = statistic.observed(self.samples)
        self.delta += self._each
        return observed.mean, observed.radius(self._each)


def calculated(counter: Counter, setting: Setting) -> Computed | Enumerated:
    """The reference that needs no simulated shots."""
    is_enumerated = setting.clicks and setting.photons is not None
    return Enumerated(counter, setting) if is_enumerated else Computed(counter, setting)


def best_reference(counter: Counter, setting: Setting, singles: Sequence[Marginal]) -> Reference:
    """Shots are simulated only where even the marginals of one mode are out of reach."""
    try:
        reference = calculated(counter, setting)
    except BudgetExceededError as refusal:
        if not counter.can_be_sampled:
            raise
        try:
            return Simulated(counter, setting)
        except BudgetExceededError as other:
            raise BudgetExceededError(f"{refusal} {other}") from None
    if isinstance(reference, Computed) and counter.can_be_sampled and not reference.covers(singles):
        with contextlib.suppress(BudgetExceededError):
            return Simulated(counter, setting)
    return reference


def _too_rare(setting: Setting, most: float) -> BudgetExceededError:
    chance = f" It is at most {most:.2g}." if most < 1 else ""
    return BudgetExceededError(
        f"The model's chance of photons={setting.photons} cannot be told well enough from 0."
        f"{chance} Check that the model can give that total."
    )
