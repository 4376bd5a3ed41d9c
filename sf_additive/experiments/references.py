"""What the model expects of a marginal: computed, summed over all patterns, or simulated."""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from additive_core.errors import BudgetExceededError
from additive_core.plans import Chance, seconds_or_inf, split
from additive_core.running.threads import check_stopped
from sf_additive.experiments.counter import QUERY_SECONDS, PhotonCounter
from sf_additive.experiments.samples import Samples
from sf_additive.experiments.statistics import Marginal, Moment, Statistic
from sf_additive.shots.boson_sampling import BosonSampler

# A model's probability that is less certain than this makes no useful test.
_COARSEST = 0.03
_MOST_SUBSETS = 2**14
_MOST_SIMULATED_ENTRIES = 2**26


class Reference(abc.ABC):
    """The model's side of a comparison.

    Attributes:
        delta: The chance that one of its errors so far has been missed.
        epsilons: The error allowed for each marginal that has been found affordable.
        notes: What a report has to say of it.
    """

    def __init__(self, counter: PhotonCounter) -> None:
        self.counter, self.delta, self.notes = counter, 0.0, list[str]()
        self.epsilons: dict[Marginal, float] = {}
        self._known: dict[Marginal, tuple[np.ndarray, np.ndarray]] = {}

    def covers(self, marginals: Sequence[Marginal]) -> bool:
        """Whether all of them fit at the error that is aimed for."""
        return True

    def affordable(self, marginals: Sequence[Marginal]) -> list[Marginal]:
        """The first of these marginals, as many as there is time for."""
        return list(marginals)

    def affordable_order(self, marginal: Marginal, order: int) -> int:
        """Of the moments of one bin up to `order`, how many there is time for."""
        return order * len(self.affordable([marginal]))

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
    """By queries. Post-selected counts are a ratio of two."""

    def __init__(self, counter: PhotonCounter) -> None:
        super().__init__(counter)
        self._exact = exact = dataclasses.replace(counter.options, method="exact", epsilon=0.0)
        self._cumulants = functools.cache(lambda *which: counter.cumulants(*which).run(exact))
        self._chance, self._chance_error = (
            self._chance_of_total() if counter.photons else (1.0, 0.0)
        )
        self._tables = {Marginal((), ()): (np.array(self._chance), self._chance_error)}

    def covers(self, marginals: Sequence[Marginal]) -> bool:
        return self._how_many(marginals[0], self.counter.options.epsilon) >= len(marginals)

    def affordable(self, marginals: Sequence[Marginal]) -> list[Marginal]:
        """The error grows until a few of the marginals fit."""
        if self.epsilons.keys() >= set(marginals):
            return list(marginals)
        epsilon = max(self.counter.options.epsilon, 4 * self._chance_error / self._chance)
        while (count := self._how_many(marginals[0], epsilon)) < min(len(marginals), 4):
            if 2 * epsilon > _COARSEST:
                break
            epsilon *= 2
        self.epsilons.update(dict.fromkeys(marginals[:count], epsilon))
        return list(marginals[:count])

    def affordable_order(self, marginal: Marginal, order: int) -> int:
        """Those of the clicks in a bin follow from exact cumulants, where they are in reach."""
        orders = range(1, order * self.counter.is_binned_clicks(marginal) + 1)
        quotes = (seconds_or_inf(self.counter.cumulants(marginal, k), self._exact) for k in orders)
        cheap = sum(seconds <= self.counter.seconds for seconds in quotes)
        return order if cheap == order or self.affordable([marginal]) else cheap

    def mean(self, statistic: Statistic) -> tuple[float, float]:
        if not isinstance(statistic, Moment) or statistic.marginal in self.epsilons:
            return super().mean(statistic)
        cumulants = self._cumulants(statistic.marginal, statistic.order)
        return statistic.from_cumulants(np.asarray(cumulants), cumulants.error)

    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """The last cell of an axis first stands for any count, and then loses the others."""
        values, errors = np.empty(marginal.shape), np.empty(marginal.shape)
        epsilon = self.epsilons[marginal] * self._chance
        if self.counter.is_binned_clicks(marginal):
            table, error = self._asked(marginal, epsilon)
            return table, np.full(marginal.shape, error + 1e-14)
        for kept in itertools.product((False, True), repeat=len(marginal.caps)):
            bins = tuple(itertools.compress(marginal.bins, kept))
            part = Marginal(bins, tuple(itertools.compress(marginal.caps, kept)))
            cells = tuple(slice(-1) if is_kept else -1 for is_kept in kept)
            table, errors[cells] = self._asked(part, epsilon)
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
            options = self.counter.options.part(len(self._tables) + 63, epsilon=epsilon)
            result = self.counter.plan(marginal).run(options)
            self._tables[marginal] = np.asarray(result), result.error
            self.delta += result.delta
        return self._tables[marginal]

    def _how_many(self, marginal: Marginal, epsilon: float) -> int:
        """The number of marginals like this one that there is time for."""
        options = dataclasses.replace(self.counter.options, epsilon=epsilon * self._chance)
        seconds = seconds_or_inf(self.counter.plan(marginal), options) + QUERY_SECONDS
        axes = 1 if self.counter.is_binned_clicks(marginal) else len(marginal.bins)
        return int(self.counter.seconds / seconds / (2**axes - axes - 1 or 1))

    def _chance_of_total(self) -> tuple[float, float]:
        """As closely as is quick, to a share of itself."""
        chance = Chance(self.counter.plan(Marginal((), ())))
        options = dataclasses.replace(self.counter.options, max_seconds=self.counter.seconds)
        shares = np.unique(np.minimum(options.epsilon * 4.0 ** np.arange(8), _COARSEST / 4))
        for share, own in zip(shares.tolist(), split(options, shares.size), strict=True):
            try:
                found = chance.run(dataclasses.replace(own, epsilon=share))
            except BudgetExceededError:
                continue
            except ValueError as error:
                raise (
                    _too_rare(self.counter) if str(error) == chance.impossible else error
                ) from None
            self.delta += found.delta
            return float(found), found.error
        raise _too_rare(self.counter)


class EnumeratedReference(Reference):
    """Every pattern of k clicks, by inclusion and exclusion over the sets of up to k modes."""

    def __init__(self, counter: PhotonCounter) -> None:
        super().__init__(counter)
        modes, clicks = counter.modes, counter.photons or 0
        subsets = sum(math.comb(modes, size) for size in range(clicks + 1))
        options = dataclasses.replace(counter.options, method="exact", epsilon=1e-6)
        each = counter.darkness(()).seconds(options) + QUERY_SECONDS
        if subsets > _MOST_SUBSETS or subsets * each > 3 * counter.seconds:
            raise BudgetExceededError(
                f"The model of {clicks} clicks among {modes} detectors is a sum over {subsets:,} "
                "sets of modes, which is out of reach. Pass clicks=False if these are photon "
                "counts, give the shots without post-selection, or raise seconds.",
                subsets,
            )
        values, error = {}, 0.0
        for size in range(clicks + 1):
            for lit in itertools.combinations(range(modes), size):
                result = counter.darkness(lit).run(options)
                values[lit], error = np.asarray(result).item(), max(error, result.error + 1e-15)
        for mode in range(modes):  # Möbius inversion, one mode at a time.
            for lit in (lit for lit in values if mode in lit):
                values[lit] -= values[tuple(other for other in lit if other != mode)]
        full = [lit for lit in values if len(lit) == clicks]
        self._patterns = np.array([np.isin(range(modes), lit) for lit in full], np.uint8)
        chances, error = np.array([values[lit] for lit in full]), error * 2**clicks
        total, total_error = chances.sum(), error * len(full)
        if not total_error < total * _COARSEST / 4:
            raise _too_rare(counter)
        self._chances = np.maximum(chances, 0) / total
        self._errors = (error + self._chances * total_error) / (total - total_error)

    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        chances = marginal.histogram(self._patterns, self._chances)
        return chances, marginal.histogram(self._patterns, self._errors)


class SimulatedReference(Reference):
    """By exact shots of the model, with Clopper and Pearson's interval for each cell."""

    def __init__(self, counter: PhotonCounter, sampler: BosonSampler) -> None:
        super().__init__(counter)
        drawn = int(min(3 * counter.seconds / sampler.seconds, 4096 * counter.shots + 2**16))
        most, parts, kept = _MOST_SIMULATED_ENTRIES // counter.modes, [], 0
        step = max(min(drawn // 16, 4 * counter.shots + 1024, most // 4), 1)
        for part in range(drawn // step):
            counts = sampler.sample(step, counter.options.part(part))
            counts = np.minimum(counts, 1) if counter.clicks else counts
            if counter.photons is not None:
                counts = counts[counts.sum(axis=1) == counter.photons]
            parts.append(counts.astype(np.min_scalar_type(counts.max(initial=0))))
            if (kept := kept + len(counts)) >= min(32 * counter.shots, most):
                break
        if kept < min(counter.shots, 1000):
            raise BudgetExceededError(
                f"Only {kept:,} such shots of the model could be simulated in the time allowed. "
                "Check photons, or raise seconds."
            )
        self._samples, self._each = Samples.of(np.concatenate(parts)), counter.options.delta
        self.notes.append(f"The model's values come from {kept:,} exact shots.")

    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        seen = marginal.histogram(self._samples.patterns, self._samples.repeats)
        shots = self._samples.shots
        self.delta += self._each * seen.size
        low, high = (
            np.nan_to_num(betaincinv(k, shots - k + 1, self._each / 2))
            for k in (seen, shots - seen)
        )
        return seen / shots, np.maximum(seen / shots - low, 1 - high - seen / shots)

    def mean(self, statistic: Statistic) -> tuple[float, float]:
        observed = statistic.observed(self._samples)
        self.delta += self._each
        return observed.mean, observed.radius(self._each)


def calculated(counter: PhotonCounter) -> Reference:
    """The reference that needs no simulated shots."""
    is_enumerated = counter.clicks and counter.photons is not None
    return EnumeratedReference(counter) if is_enumerated else ComputedReference(counter)


def best_reference(counter: PhotonCounter, simplest: Sequence[Marginal]) -> Reference:
    """Shots are simulated only where even the simplest marginals are out of reach."""
    reference, refusals = None, []
    try:
        if (reference := calculated(counter)).covers(simplest):
            return reference
    except BudgetExceededError as refusal:
        refusals.append(refusal.args[0])
    try:
        if sampler := counter.sampler():
            return SimulatedReference(counter, sampler)
    except BudgetExceededError as refusal:
        refusals.append(refusal.args[0])
    if reference is None:
        raise BudgetExceededError(" ".join(refusals))
    return reference


def _too_rare(counter: PhotonCounter) -> BudgetExceededError:
    return BudgetExceededError(
        f"The model's chance of photons={counter.photons} cannot be told well enough from 0. "
        "Check that the model can give that total."
    )
