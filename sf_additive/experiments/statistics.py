"""Bounded functions of a shot, and tests of their means that hold at any number of shots."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import brentq

from sf_additive.experiments.samples import Bins, Samples

# The shares of its capital that a gambler may stake on each shot.
_STAKES = 0.9 * 0.5 ** np.arange(24)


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
