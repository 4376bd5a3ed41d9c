"""The shots of an experiment, and tests of their means that hold at any number of shots."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from additive_core.checks import finite_array, whole_number
from additive_core.running.threads import check_stopped

MAX_PHOTONS = 10**6
# The most shots, and so the largest count.
LARGEST = 10**15

Bins = tuple[tuple[int, ...], ...]
# The shares of its capital that a gambler may stake on each shot.
_STAKES = 0.9 * 0.5 ** np.arange(24)


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Distinct patterns, and how often each was seen.

    Attributes:
        patterns: Integers of shape (patterns, modes).
        clicks: Whether threshold detectors made them; None if the data cannot tell.
        notes: How a table was read, where that was not plain from its header.
        bins: For a histogram, the bins of modes whose totals alone mean anything.
    """

    patterns: np.ndarray
    repeats: np.ndarray
    clicks: bool | None = None
    notes: tuple[str, ...] = ()
    bins: Bins = ()

    @classmethod
    def of(cls, patterns: np.ndarray, repeats: np.ndarray | None = None) -> "Samples":
        """Merge the rows that are equal. Sorting them by a hash brings those together."""
        if (most := int(patterns.max(initial=0))) > MAX_PHOTONS:
            raise ValueError(f"samples holds {most:g} photons in one mode of one shot.")
        repeats = np.ones(len(patterns), np.int64) if repeats is None else repeats
        if repeats.sum(dtype=float) > LARGEST:
            raise ValueError(f"samples holds more than {LARGEST:.0e} shots.")
        small = patterns.astype(np.min_scalar_type(most), order="C", copy=False)
        factors = np.random.default_rng(0).integers(2**64, size=small.shape[1], dtype=np.uint64)
        order = np.argsort(np.einsum("ij,j", small, factors))
        small, is_new = small.take(order, axis=0), np.ones(len(small), bool)
        rows = small.view(np.dtype((np.void, small.itemsize * small.shape[1]))).ravel()
        is_new[1:] = rows[1:] != rows[:-1]
        first = np.flatnonzero(is_new)
        merged = np.add.reduceat(repeats[order], first, dtype=np.int64)
        return cls(np.asfortranarray(small.take(first[merged > 0], axis=0)), merged[merged > 0])

    @property
    def shots(self) -> int:
        return int(self.repeats.sum())

    @property
    def totals(self) -> np.ndarray:
        return np.asarray(self.patterns.sum(axis=1, dtype=np.int64))

    @property
    def bins_and_sum(self) -> Bins:
        """Each bin, and all of them together, whose variance holds their covariances."""
        return (*self.bins, sum(self.bins, ())) if len(self.bins) > 1 else self.bins


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Histogram:
    """How many shots had each total in some bins of modes, for `compare_samples` and `fit_noise`.

    Args:
        counts: The number of shots, with one axis for each bin. Entry [i, j] is for i photons in
            the first bin and j in the second. Each axis starts at 0, and no shot may be left out.
        bins: The modes of each bin, which are columns of the samples. No mode is in two bins.
        clicks: Whether the totals are of detectors that click, and not of photons.

    Raises:
        ValueError: If `counts` holds anything but whole numbers, or does not fit `bins`.

    Examples:
        >>> from sf_additive import Histogram, compare_samples
        >>> compare_samples(state, Histogram([[0, 250], [750, 0]], [[0], [1]])).passed
        True
    """

    counts: np.ndarray
    bins: Bins
    clicks: bool

    def __init__(
        self, counts: ArrayLike, bins: Iterable[Iterable[int]], *, clicks: bool = False
    ) -> None:
        array, members = whole_array(finite_array(counts, "counts", real=True), "counts"), []
        for each in bins if isinstance(bins, Iterable) else [bins]:
            if not isinstance(each, Iterable):
                raise TypeError("bins must hold a list of modes for each bin, as [range(9)] does.")
            members.append(tuple(whole_number(mode, "A mode of bins") for mode in each))
        if not isinstance(clicks, bool | np.bool_):
            raise TypeError(f"clicks must be True or False, not {clicks!r}.")
        if not (members and all(members)) or len(set().union(*members)) < sum(map(len, members)):
            raise ValueError("Each bin needs a mode, and no mode may be named twice.")
        if array.ndim != len(members):
            raise ValueError(f"counts has {array.ndim} axes, for {len(members)} bins.")
        if not array.any():
            raise ValueError("counts holds no shots.")
        for modes, most in zip(members, np.argwhere(array).max(axis=0), strict=True):
            if clicks and most > len(modes):
                raise ValueError(f"counts has {most} clicks in a bin of {len(modes)} detectors.")
        array.flags.writeable = False
        vars(self).update(counts=array, bins=tuple(members), clicks=bool(clicks))


def samples_of(histogram: Histogram, modes: int) -> Samples:
    """Each cell stands as the pattern that has a bin's whole total on the first of its modes."""
    if (last := max(map(max, histogram.bins))) >= modes:
        raise ValueError(f"bins names mode {last}, and the state has {modes} modes.")
    seen = np.argwhere(counts := histogram.counts)
    patterns = np.zeros((len(seen), modes), np.min_scalar_type(seen.max()))
    patterns[:, [members[0] for members in histogram.bins]] = seen
    samples = Samples.of(patterns, counts[counts > 0])
    return dataclasses.replace(samples, clicks=histogram.clicks, bins=histogram.bins)


def are_counts(array: np.ndarray) -> np.ndarray:
    """Which entries of a real array are whole, and not negative."""
    in_range = np.asarray((array >= 0) & (array <= LARGEST))
    return in_range & (array == np.floor(array)) if array.dtype.kind == "f" else in_range


def whole_array(array: np.ndarray, name: str) -> np.ndarray:
    """The same entries as integers, or an error that names one which is no count."""
    array = array if array.dtype.kind in "biuf" else finite_array(array, name, real=True)
    if not (is_count := are_counts(array)).all():
        place = tuple(np.argwhere(~is_count)[0].tolist())
        raise ValueError(
            f"{name} must be whole and not negative, and entry {place} is {array[place]}. Give "
            "what was counted: frequencies do not tell the shot noise."
        )
    return array if array.dtype.kind in "biu" else array.astype(np.int64)


@dataclasses.dataclass(frozen=True)
class Marginal:
    """The joint totals of some bins of modes. The last cell of an axis is its cap or more."""

    bins: Bins
    caps: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(cap + 1 for cap in self.caps)

    @property
    def is_of_single_modes(self) -> bool:
        return all(len(modes) == 1 for modes in self.bins)

    def cells(self, patterns: np.ndarray) -> np.ndarray:
        """The flat index of each pattern's cell."""
        check_stopped()
        totals = [patterns[:, modes].sum(axis=1, dtype=np.int64) for modes in self.bins]
        return np.asarray(np.ravel_multi_index(totals, self.shape, mode="clip"))

    def histogram(self, patterns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells(patterns), weights, math.prod(self.shape)).reshape(self.shape)


@dataclasses.dataclass(eq=False)
class Statistic:
    """A sum of functions, each given on the cells of a marginal.

    Attributes:
        most: A value that it cannot exceed in the model, where the photons are too few for that.
    """

    terms: Sequence[tuple[Marginal, np.ndarray]]
    most: float = math.inf

    @classmethod
    def sum_of(cls, weights: Iterable[float], statistics: Iterable["Statistic"]) -> "Statistic":
        terms: dict[Marginal, np.ndarray] = {}
        for weight, statistic in zip(weights, statistics, strict=True):
            for marginal, f in statistic.terms:
                terms[marginal] = terms.get(marginal, 0.0) + weight * f
        return cls(list(terms.items()))

    @functools.cached_property
    def limits(self) -> tuple[float, float]:
        highest = min(sum(f.max() for _, f in self.terms), self.most)
        return sum(f.min() for _, f in self.terms), highest

    def of(self, patterns: np.ndarray) -> np.ndarray:
        """Its value on each pattern."""
        return np.asarray(sum(f.ravel()[marginal.cells(patterns)] for marginal, f in self.terms))

    def observed(self, samples: Samples) -> "Observed":
        if len(self.terms) > 1:
            return Observed(self.of(samples.patterns), samples.repeats, *self.limits)
        ((marginal, f),) = self.terms
        seen = marginal.histogram(samples.patterns, samples.repeats)
        return Observed(f.ravel(), seen.ravel(), *self.limits)


class Moment(Statistic):
    """A power of the capped total of one bin, less a `centre`."""

    def __init__(self, marginal: Marginal, centre: float, order: int) -> None:
        super().__init__([(marginal, (np.arange(marginal.caps[0] + 1) - centre) ** order)])
        self.marginal, self.centre, self.order = marginal, centre, order

    def from_cumulants(self, cumulants: np.ndarray, error: float) -> tuple[float, float]:
        """Its mean and error. A moment is a polynomial in cumulants with positive coefficients."""
        shifted = cumulants - self.centre * (np.arange(self.order) == 0)
        cases = np.array([shifted, np.abs(shifted), np.abs(shifted) + error]).T
        moments = [np.ones(3)]
        for n in range(self.order):
            terms = [math.comb(n, j) * cases[j] * moments[n - j] for j in range(n + 1)]
            moments.append(np.sum(terms, axis=0))
        value, size, larger = moments[-1].tolist()
        return value, larger * (1 + 1e-14) - size


class Observed:
    """The values that a statistic took, how often, and the limits that it cannot leave."""

    def __init__(self, values: np.ndarray, repeats: np.ndarray, lowest: float, highest: float):
        self.values, self.repeats, self.lowest, self.highest = values, repeats, lowest, highest
        self.shots = float(repeats.sum())
        self.mean = float(values @ repeats / self.shots)
        self.variance = float((values - self.mean) ** 2 @ repeats / max(self.shots - 1, 1))

    @property
    def noise(self) -> float:
        """The standard deviation of the mean, and at least what one shot can change."""
        one_shot = max(self.highest - self.lowest, 1e-9) / self.shots
        return max(math.sqrt(self.variance / self.shots), one_shot)

    def p_value(self, low: float, high: float) -> float:
        """For the hypothesis that the true mean lies between `low` and `high`."""
        if low <= self.mean <= high:
            return 1.0
        evidence = self._evidence(high, 1) if self.mean > high else self._evidence(low, -1)
        return math.exp(min(math.log(2) - evidence, 0.0))

    def interval(self, delta: float) -> tuple[float, float]:
        """The means that `p_value` does not reject at the level `delta`."""

        def end(limit: float, side: int) -> float:
            def excess(mean: float) -> float:
                return self._evidence(mean, side) - math.log(2 / delta)

            if excess(limit) <= 0:
                return limit
            return float(brentq(excess, limit, self.mean, xtol=1e-13 * abs(limit - self.mean)))

        return end(self.lowest, 1), end(self.highest, -1)

    def radius(self, delta: float) -> float:
        """A looser interval around the mean, in closed form, by Maurer and Pontil's bound."""
        odds = math.log(4 / delta) / max(self.shots - 1, 1)
        return math.sqrt(2 * self.variance * odds) + 7 / 3 * (self.highest - self.lowest) * odds

    def _evidence(self, mean: float, side: int) -> float:
        """The logarithm of the capital of gamblers who bet that the mean lies on `side` of this.

        If it does not, their capital has a mean of at most 1, and Markov's inequality applies.
        """
        worst = mean - self.lowest if side > 0 else self.highest - mean
        worst = max(worst, 1e-12 * (self.highest - self.lowest), 1e-300)
        gains = np.maximum(side * (self.values - mean) / worst, -1.0)
        capitals = [np.log1p(stake * gains) @ self.repeats for stake in _STAKES]
        return float(np.logaddexp.reduce(capitals)) - math.log(_STAKES.size)
