"""What the model expects of a marginal: computed, summed over all patterns, or simulated."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from additive_core.errors import BudgetExceededError
from additive_core.plans import Chance, Plan, seconds_or_inf, split
from additive_core.results import Estimate
from additive_core.running.threads import check_stopped
from sf_additive.experiments.counter import QUERY_SECONDS, PhotonCounter, Setting
from sf_additive.experiments.samples import Samples
from sf_additive.experiments.statistics import Marginal, Moment, Statistic
from sf_additive.shots.boson_sampling import BosonSampler

# A model's probability that is less certain than this makes no useful test.
_COARSEST = 0.03
_MOST_SUBSETS = 2**14
_MOST_SIMULATED_ENTRIES = 2**26

Epsilons = dict[Marginal, float]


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

    def affordable_moments(self, marginal: Marginal, centre: float, order: int) -> list[Moment]:
        """The moments of one bin up to `order`, as many as there is time for."""
        orders = range(1, order + 1) if self.affordable([marginal]) else ()
        return [Moment(marginal, centre, each) for each in orders]

    def moment(self, moment: Moment) -> tuple[float, float]:
        """Its mean and the error of that."""
        return self.mean(moment.statistic)

    def table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """The chance of each cell, and its error."""
        if marginal not in self._known:
            check_stopped()
            self._known[marginal] = self._table(marginal)
        return self._known[marginal]

    @abc.abstractmethod
    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]: ...

    def mean(self, statistic: Statistic) -> tuple[float, float]:
        """The mean and its error."""
        parts = [(f, *self.table(marginal)) for marginal, f in statistic.terms]
        mean = math.fsum(np.vdot(f, chances) for f, chances, _ in parts)
        return mean, math.fsum(np.vdot(np.abs(f), errors + 1e-15) for f, _, errors in parts)


class ComputedReference(Reference):
    """By queries. Post-selected counts are a ratio of two.

    Attributes:
        epsilons: The error allowed for each marginal that has been found affordable.
    """

    def __init__(self, counter: PhotonCounter, setting: Setting, epsilons: Epsilons | None) -> None:
        super().__init__()
        self._counter, self._setting = counter, setting
        self.epsilons = {} if epsilons is None else epsilons
        self._cumulants: dict[tuple[Marginal, int], Estimate] = {}
        self._tables: dict[Marginal, tuple[np.ndarray, float]] = {}
        self._exact = dataclasses.replace(setting.options, method="exact", epsilon=0.0)
        self._chance, self._chance_error = 1.0, 0.0
        if setting.photons is not None:
            self._chance, self._chance_error = self._chance_of_total()

    def affordable(self, marginals: Sequence[Marginal]) -> list[Marginal]:
        """The error grows until a few of the marginals fit."""
        if self.epsilons.keys() >= set(marginals):
            return list(marginals)
        epsilon = max(self._setting.options.epsilon, 4 * self._chance_error / self._chance)
        while marginals:
            count = int(self._setting.seconds / self._seconds(marginals[0], epsilon))
            if count >= min(len(marginals), 4) or (count and 2 * epsilon > _COARSEST):
                self.epsilons.update(dict.fromkeys(marginals[:count], epsilon))
                return list(marginals[:count])
            if (epsilon := 2 * epsilon) > _COARSEST:
                break
        return []

    def covers(self, marginals: Sequence[Marginal]) -> bool:
        """Whether all of them fit at the error that is aimed for."""
        epsilon = self._setting.options.epsilon
        seconds = len(marginals) * self._seconds(marginals[0], epsilon) if marginals else 0.0
        return seconds <= self._setting.seconds

    def affordable_moments(self, marginal: Marginal, centre: float, order: int) -> list[Moment]:
        """Those of the clicks in a bin follow from exact cumulants, where they are in reach."""
        orders = range(1, order * self._setting.is_binned_clicks(marginal) + 1)
        quotes = (seconds_or_inf(self._counter.cumulants(marginal, k), self._exact) for k in orders)
        cheap = orders[: sum(seconds <= self._setting.seconds for seconds in quotes)]
        if len(cheap) < order and (found := super().affordable_moments(marginal, centre, order)):
            return found
        return [Moment(marginal, centre, each) for each in cheap]

    def moment(self, moment: Moment) -> tuple[float, float]:
        if moment.marginal in self.epsilons or not self._setting.is_binned_clicks(moment.marginal):
            return super().moment(moment)
        if (key := (moment.marginal, moment.order)) not in self._cumulants:
            self._cumulants[key] = self._counter.cumulants(*key).run(self._exact)
        return moment.from_cumulants(np.asarray(self._cumulants[key]), self._cumulants[key].error)

    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """The last cell of an axis first stands for any count, and then loses the others."""
        values, errors = np.empty(marginal.shape), np.empty(marginal.shape)
        epsilon = self.epsilons.get(marginal, self._setting.options.epsilon) * self._chance
        if self._setting.is_binned_clicks(marginal):
            table, error = self._asked(marginal, epsilon)
            return table, np.full(marginal.shape, error + 1e-14)
        for kept in itertools.product((False, True), repeat=len(marginal.caps)):
            bins = tuple(itertools.compress(marginal.bins, kept))
            part = Marginal(bins, tuple(itertools.compress(marginal.caps, kept)))
            cells = tuple(slice(-1) if is_kept else -1 for is_kept in kept)
            below = self._asked(part, epsilon) if any(kept) else None
            table, errors[cells] = below or (np.array(self._chance), self._chance_error)
            values[cells] = table.reshape(part.caps)
        for axis in range(values.ndim):
            along, unsure = np.moveaxis(values, axis, 0), np.moveaxis(errors, axis, 0)
            along[-1] -= along[:-1].sum(axis=0)
            unsure[-1] += unsure[:-1].sum(axis=0)
        values = np.clip(values / self._chance, 0, 1)
        errors += values * self._chance_error
        return values, errors / (self._chance - self._chance_error) + 1e-14

    def _asked(self, marginal: Marginal, epsilon: float) -> tuple[np.ndarray, float]:
        if marginal not in self._tables:
            options = self._setting.options.part(len(self._tables) + 64, epsilon=epsilon)
            result = self._counter.plan(marginal, self._setting).run(options)
            self._tables[marginal] = np.asarray(result), result.error
            self.delta += result.delta
        return self._tables[marginal]

    def _seconds(self, marginal: Marginal, epsilon: float) -> float:
        options = dataclasses.replace(self._setting.options, epsilon=epsilon * self._chance)
        seconds = seconds_or_inf(self._counter.plan(marginal, self._setting), options)
        axes = 1 if self._setting.is_binned_clicks(marginal) else len(marginal.bins)
        return (seconds + QUERY_SECONDS) * (2**axes - axes - 1 or 1)

    def _chance_of_total(self) -> tuple[float, float]:
        """As closely as is quick, to a share of itself."""
        setting = self._setting
        chance = Chance(self._counter.plan(Marginal((), ()), setting))
        shares = np.unique(np.minimum(setting.options.epsilon * 4.0 ** np.arange(8), _COARSEST / 4))
        for share, own in zip(shares.tolist(), split(setting.options, shares.size), strict=True):
            try:
                found = chance.run(
                    dataclasses.replace(own, epsilon=share, max_seconds=setting.seconds)
                )
            except BudgetExceededError:
                continue
            except ValueError as error:
                raise _too_rare(setting) if str(error) == chance.impossible else error from None
            self.delta += found.delta
            return float(found), found.error
        raise _too_rare(setting)


class EnumeratedReference(Reference):
    """Every pattern of k clicks, by inclusion and exclusion over the sets of up to k modes."""

    def __init__(self, counter: PhotonCounter, setting: Setting) -> None:
        super().__init__()
        modes, clicks = counter.modes, setting.photons or 0
        subsets = sum(math.comb(modes, size) for size in range(clicks + 1))
        options = dataclasses.replace(setting.options, method="exact", epsilon=1e-6)

        def dark(lit: tuple[int, ...]) -> Plan:
            return counter.darkness([mode for mode in range(modes) if mode not in lit])

        each = dark(()).seconds(options) + QUERY_SECONDS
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
                result = dark(lit).run(options)
                values[lit], error = np.asarray(result).item(), max(error, result.error + 1e-15)
        for mode in range(modes):  # Möbius inversion, one mode at a time.
            for lit in (lit for lit in values if mode in lit):
                values[lit] -= values[tuple(other for other in lit if other != mode)]
        full = [lit for lit in values if len(lit) == clicks]
        self._patterns = np.array([np.isin(range(modes), lit) for lit in full], np.uint8)
        chances, error = np.array([values[lit] for lit in full]), error * 2**clicks
        total, total_error = chances.sum(), error * len(full)
        if not total_error < total * _COARSEST / 4:
            raise _too_rare(setting)
        self._chances = np.maximum(chances, 0) / total
        self._errors = (error + self._chances * total_error) / (total - total_error)

    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        values, errors = (
            marginal.histogram(self._patterns, w) for w in (self._chances, self._errors)
        )
        return values, errors


class SimulatedReference(Reference):
    """By exact shots of the model, with Clopper and Pearson's interval for each cell."""

    def __init__(self, modes: int, setting: Setting, sampler: BosonSampler) -> None:
        super().__init__()
        self._each = setting.options.delta
        drawn = int(min(3 * setting.seconds / sampler.seconds, 4096 * setting.shots + 2**16))
        most, parts, kept = _MOST_SIMULATED_ENTRIES // modes, [], 0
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


def calculated(
    counter: PhotonCounter, setting: Setting, epsilons: Epsilons | None = None
) -> ComputedReference | EnumeratedReference:
    """The reference that needs no simulated shots."""
    is_enumerated = setting.clicks and setting.photons is not None
    return (
        EnumeratedReference(counter, setting)
        if is_enumerated
        else ComputedReference(counter, setting, epsilons)
    )


def best_reference(
    counter: PhotonCounter, setting: Setting, simplest: Sequence[Marginal]
) -> Reference:
    """Shots are simulated only where even the simplest marginals are out of reach."""
    reference, refusals = None, []
    try:
        reference = calculated(counter, setting)
        if not isinstance(reference, ComputedReference) or reference.covers(simplest):
            return reference
    except BudgetExceededError as refusal:
        refusals.append(refusal.args[0])
    try:
        if sampler := counter.sampler(setting.photons or 0):
            return SimulatedReference(counter.modes, setting, sampler)
    except BudgetExceededError as refusal:
        refusals.append(refusal.args[0])
    if reference is None:
        raise BudgetExceededError(" ".join(refusals))
    return reference


def _too_rare(setting: Setting) -> BudgetExceededError:
    return BudgetExceededError(
        f"The model's chance of photons={setting.photons} cannot be told well enough from 0. "
        "Check that the model can give that total."
    )
