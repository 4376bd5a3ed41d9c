"""The model's side of the checks. The marginals follow from it alone, so data picks no test.

What it expects of each is computed, summed over all patterns, or simulated.
"""

import abc
import contextlib
import dataclasses
import functools
import itertools
import math
import sys
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import betaincinv

from additive_core import costs
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans import Chance, Mapped, Plan
from additive_core.running.threads import check_stopped
from sf_additive.experiments.samples import Bins, Marginal, Moment, Samples, Statistic
from sf_additive.model.operators.one_mode import NO_CLICK, Factor, FockOperator, Ladder
from sf_additive.model.photons import Photons
from sf_additive.planning.planner import plan_of
from sf_additive.queries import program
from sf_additive.queries.expectation import PhotonTotal
from sf_additive.queries.light import Light
from sf_additive.shots.boson_sampling import BosonSampler

# What planning one query takes, beside its quote.
QUERY_SECONDS = costs.seconds(calls=500)
OUT_OF_REACH = (
    "No marginal of this model can be computed well enough in the time allowed. Raise seconds or "
    "max_samples."
)
# An estimated distribution is the mean of at least so many, whose spread gives its error.
_FEWEST_ESTIMATES = 8
_LARGEST_CAP = 4096
_LARGEST_PAIR_CAP = 12
_DETECTORS_IN_A_BIN = 4
# A model's probability that is less certain than this makes no useful test.
_COARSEST = 0.03
_MOST_SUBSETS = 2**14
_MOST_SIMULATED_ENTRIES = 2**26


@dataclasses.dataclass(frozen=True)
class PhotonCounter:
    """The detectors on the modes of `light`, which are numbered as the columns of the samples.

    Attributes:
        photons: The total of counts or clicks that the shots were post-selected on.
        options: Their `epsilon` is the aim for a cell, and `delta` is for each value asked.
        seconds: The rough time that one family of marginals may take.
    """

    light: Light
    clicks: bool
    photons: int | None
    shots: int
    options: Options
    seconds: float

    @property
    def modes(self) -> int:
        return len(self.light.modes)

    @property
    def has_gaussian_clicks(self) -> bool:
        """Whether the clicks of bins of any size have cumulants, and an estimate."""
        return self.clicks and self.light.lossy.is_gaussian(self.light.modes)

    @functools.cached_property
    def _fock_states(self) -> Photons | None:
        """The light, if it is Fock states in a passive circuit."""
        try:
            return self.light.detected.photons(self.light.modes)
        except UnsupportedError:
            return None

    @functools.cached_property
    def max_photons(self) -> float:
        """A bound on the total count of a shot, or infinity."""
        is_bounded = not self.light.detected.dark[list(self.light.modes)].any()
        return self._fock_states.max_photons if is_bounded and self._fock_states else math.inf

    def sampler(self) -> BosonSampler | None:
        """The sampler of Fock states in a passive circuit, if there are no heralds."""
        if self._fock_states is None or self.light.heralds_of(self.light.modes).modes:
            return None
        dark = self.light.detected.dark[list(self.light.modes)]
        return BosonSampler(self._fock_states, dark, self.photons or 0)

    # The marginals to look at

    def marginals(self, means: np.ndarray | None = None) -> list[list[Marginal]]:
        """Single modes, pairs and bins. Each list starts with those to keep if time is short.

        `means` are the mean counts, if they are not to be the model's.
        """
        whole, shuffled = range(self.modes), np.random.default_rng(0).permutation
        if means is None:
            means = np.ones(self.modes) if self.clicks else self._mean_counts(whole)
        if self.photons is not None:
            means = means * self.photons / max(means.sum(), 1e-300)
        caps = [1 if self.clicks else self.cap(mean, 3) for mean in means]
        singles = [Marginal(((i,),), (caps[i],)) for i in shuffled(self.modes).tolist()]
        caps = [min(each, _LARGEST_PAIR_CAP) for each in caps]
        both = shuffled(np.transpose(np.triu_indices(self.modes, 1)))
        both = both[: math.ceil(self.seconds / QUERY_SECONDS)]
        pairs = [Marginal(((i,), (j,)), (caps[i], caps[j])) for i, j in both.tolist()]
        order, half = shuffled(self.modes).tolist(), self.modes // 2
        if self.clicks:
            size = _DETECTORS_IN_A_BIN
            groups = [tuple(sorted(order[start : start + size])) for start in whole[:-2:size]]
            return [singles, pairs, [self.binned((group,)) for group in groups]]
        choices = [whole[:half], whole[::2], sorted(order[:half])]
        bins = [
            Marginal((members,), (self.cap(means[list(members)].sum() + 1, 4),))
            for members in dict.fromkeys(map(tuple, choices if self.photons else [whole, *choices]))
            if len(members) > 1
        ]
        return [singles, pairs, bins]

    def binned(self, bins: Bins) -> Marginal:
        """That of a histogram, with caps that hardly a shot of the model reaches."""
        return Marginal(bins, tuple(map(len if self.clicks else self._tail, bins)))

    def _tail(self, members: tuple[int, ...]) -> int:
        """A total that the bin reaches in less than one shot, as far as the model can tell."""
        if self.photons is not None:
            return self.photons + 1
        cap = self.cap(self._mean_counts(members).sum() + 1, 4)
        with contextlib.suppress(BudgetExceededError):
            while (larger := self.cap(1.5 * cap, 1)) > cap:
                plan = self.plan(Marginal((members,), (cap := larger,)))
                if plan.seconds(self.options) > self.seconds / 8:
                    break
                table = plan.run(self.options)
                is_rare = 1 - np.cumsum(np.asarray(table) + table.error) < 0.1 / self.shots
                if is_rare[-1]:
                    return int(np.argmax(is_rare)) + 1
        return cap

    def cap(self, mean: float, spreads: float) -> int:
        """A count that lies so many standard deviations of Poisson's above the mean."""
        wanted = max(math.ceil(mean + spreads * math.sqrt(mean) + 0.5), 2)
        return int(min(wanted, _LARGEST_CAP, (self.photons or self.max_photons) + 1))

    def _mean_counts(self, columns: Iterable[int]) -> np.ndarray:
        """Roughly, for they only choose the cells of the tests."""
        own = self.options.part(0, epsilon=0.1, delta=0.1, method="auto")
        plans = (self._mean({mode: Ladder(1, 1)}) for mode in self._named(columns))
        return np.maximum([float(plan.run(own)) for plan in plans], 0.0)

    # Their plans

    def is_binned_clicks(self, marginal: Marginal) -> bool:
        """Whether it is of more threshold detectors than one, or than two side by side."""
        return self.clicks and not (marginal.is_of_single_modes and len(marginal.bins) <= 2)

    def plan(self, marginal: Marginal) -> Plan:
        """The chances of the counts below the caps, jointly with the total `photons`.

        Of a marginal that `is_binned_clicks`, it is the whole table.
        """
        bins, photons = list(map(self._named, marginal.bins)), self.photons
        if self.is_binned_clicks(marginal):
            return plan_of(program.BinnedClicks(self.light, bins))
        factors: dict[int, Factor] = {}
        totals = []
        for modes, cap in zip(bins, marginal.caps, strict=True):
            if not marginal.is_of_single_modes:
                totals.append(PhotonTotal(dict.fromkeys(modes, 1), cap))
            else:
                factors[modes[0]] = NO_CLICK if self.clicks else FockOperator.counts(cap)
        if photons is None:
            return self._mean(factors, totals)
        whole = PhotonTotal(dict.fromkeys(self.light.modes, 1), photons + 1)
        joint = self._mean(factors, [*totals, whole])
        return Mapped("At the selected total:", [joint], lambda table: table[..., photons])

    def darkness(self, lit: Sequence[int]) -> Plan:
        """The chance that no detector clicks, but perhaps these."""
        others = (column for column in range(self.modes) if column not in lit)
        return self._mean(dict.fromkeys(self._named(others), NO_CLICK))

    def cumulants(self, marginal: Marginal, order: int) -> Plan:
        """Those of the clicks in the marginal's one bin."""
        return plan_of(program.ClickCumulants(self.light.of(self._named(marginal.bins[0])), order))

    def estimated_clicks(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """A table of binned clicks without a proof, and the standard error of each cell.

        It goes on until that is a fifth of the shot noise, or the time is used up.
        """
        plan, own = self.plan(marginal), self.options.part(1 << 20, epsilon=0.03, delta=0.01)
        own = dataclasses.replace(own, certify=False, max_terms=1)
        if 3 * _FEWEST_ESTIMATES * (each := plan.seconds(own)) > (own.max_seconds or math.inf):
            raise BudgetExceededError(OUT_OF_REACH)
        sums = np.zeros((2, *marginal.shape))
        for count in range(1, max(int(self.seconds / each), _FEWEST_ESTIMATES) + 1):
            table = np.asarray(plan.run(own.part(count)))
            sums += table, table**2
            mean = sums[0] / count
            variance = np.maximum(sums[1] / count - mean**2, 0.0) / max(count - 1, 1)
            if count >= _FEWEST_ESTIMATES and 25 * self.shots * variance.sum() <= 1:
                break
        return mean, np.sqrt(variance)

    def _named(self, columns: Iterable[int]) -> tuple[int, ...]:
        return tuple(self.light.modes[column] for column in columns)

    def _mean(self, factors: dict[int, Factor], totals: Sequence[PhotonTotal] = ()) -> Plan:
        return plan_of(program.Mean(self.light, [(1, factors)], totals))


class Reference(abc.ABC):
    """The model's side of a comparison.

    Attributes:
        delta: The chance that one of its errors so far has been missed.
        finest: The least error that is worth asking for.
        epsilons: The error allowed for each marginal that has been found affordable.
        notes: What a report has to say of it.
    """

    def __init__(self, counter: PhotonCounter) -> None:
        self.counter, self.delta, self.notes = counter, 0.0, list[str]()
        self.finest, self.epsilons = counter.options.epsilon, dict[Marginal, float]()
        self.table = functools.cache(self._table)

    def how_many(self, marginal: Marginal, epsilon: float) -> int:
        """The number of marginals like this one that there is time for."""
        return sys.maxsize

    def affordable(self, marginals: Sequence[Marginal]) -> list[Marginal]:
        """The first of them, as many as there is time for. The error grows until a few fit."""
        if self.epsilons.keys() >= set(marginals):
            return list(marginals)
        epsilon, few = self.finest, min(len(marginals), 4)
        while (count := self.how_many(marginals[0], epsilon)) < few and 2 * epsilon <= _COARSEST:
            epsilon *= 2
        self.epsilons.update(dict.fromkeys(marginals[:count], epsilon))
        return list(marginals[:count])

    def affordable_order(self, marginal: Marginal, order: int) -> int:
        """Of the moments of one bin up to `order`, how many there is time for."""
        return order * len(self.affordable([marginal]))

    @abc.abstractmethod
    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """The chance of each cell, and its error."""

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
        whole = self._chance_of_total() if counter.photons else (1.0, 0.0)
        self._chance, self._chance_error = whole
        self.finest = max(self.finest, 4 * self._chance_error / self._chance)
        self._tables = {Marginal((), ()): (np.array(self._chance), self._chance_error)}

    def how_many(self, marginal: Marginal, epsilon: float) -> int:
        options = dataclasses.replace(self.counter.options, epsilon=epsilon * self._chance)
        seconds = self.counter.plan(marginal).seconds_or_inf(options) + QUERY_SECONDS
        axes = 1 if self.counter.is_binned_clicks(marginal) else len(marginal.bins)
        return int(self.counter.seconds / seconds / (2**axes - axes - 1 or 1))

    def affordable_order(self, marginal: Marginal, order: int) -> int:
        """Those of the clicks in a bin follow from exact cumulants, where they are in reach."""
        orders = range(1, order * self.counter.is_binned_clicks(marginal) + 1)
        quotes = (self.counter.cumulants(marginal, k).seconds_or_inf(self._exact) for k in orders)
        cheap = sum(seconds <= self.counter.seconds for seconds in quotes)
        return order if cheap == order or self.affordable([marginal]) else cheap

    def mean(self, statistic: Statistic) -> tuple[float, float]:
        if not isinstance(statistic, Moment) or statistic.marginal in self.epsilons:
            return super().mean(statistic)
        cumulants = self._cumulants(statistic.marginal, statistic.order)
        return statistic.from_cumulants(np.asarray(cumulants), cumulants.error)

    def _table(self, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """The last cell of an axis first stands for any count, and then loses the others."""
        check_stopped()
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

    def _chance_of_total(self) -> tuple[float, float]:
        """As closely as is quick, to a share of itself."""
        chance = Chance(self.counter.plan(Marginal((), ())))
        options = dataclasses.replace(self.counter.options, max_seconds=self.counter.seconds)
        shares = np.unique(np.minimum(options.epsilon * 4.0 ** np.arange(8), _COARSEST / 4))
        for share, own in zip(shares.tolist(), options.split(shares.size), strict=True):
            try:
                found = chance.run(dataclasses.replace(own, epsilon=share))
            except BudgetExceededError:
                continue
            except ValueError as error:
                if str(error) == chance.impossible:
                    break
                raise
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
        reference = calculated(counter)
        if reference.how_many(simplest[0], counter.options.epsilon) >= len(simplest):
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
