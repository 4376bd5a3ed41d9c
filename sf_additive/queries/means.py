"""A `Gradient` as a sum of means over points, with the bounds on one point."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.model.derivatives.gaussian import GaussianCounts, GaussianGaps
from sf_additive.model.derivatives.phases import Phases
from sf_additive.model.derivatives.subsets import Subsets
from sf_additive.model.derivatives.summands import Summable, Summand
from sf_additive.model.operators.factors import FockOperator, Ladder
from sf_additive.queries.gradient import Gradient, Mean


@dataclasses.dataclass(frozen=True)
class Means(abc.ABC):
    """The sum of `summands`, or the squared modulus of that if `is_squared`."""

    query: Gradient
    summands: Sequence[Summand]
    is_squared: bool = False

    @functools.cached_property
    def total(self) -> float:
        return sum(summand.bound for summand in self.summands)

    @property
    @abc.abstractmethod
    def deviation(self) -> float:
        """A bound on the root mean square of one sample, of the value or of any derivative."""

    @property
    @abc.abstractmethod
    def bound(self) -> float:
        """The same for its modulus, or infinity."""

    @property
    @abc.abstractmethod
    def sweep_seconds(self) -> float:
        """The rough time of `answer`."""

    @abc.abstractmethod
    def bias(self, additions: float) -> ErrorBound:
        """The error of the mean of all points, if each goes through this many additions."""

    def answer(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ErrorBound]:
        """From the sums. A square takes its two factors from `first` and `second`."""
        if self.is_squared:
            value = first[:, 0] @ second[:, 0]
            first = (first[:, 0] @ second + second[:, 0] @ first)[None]
            first[0, 0] = value
        return self._swept_back(first)

    @abc.abstractmethod
    def _swept_back(self, sums: np.ndarray) -> tuple[np.ndarray, ErrorBound]: ...


@dataclasses.dataclass(frozen=True)
class NetworkMeans(Means):
    """Of any Gaussian circuit.

    Attributes:
        rate: The bound on a summand's derivative, over that on its value.
        relative: The bias of a summand, over the same bound.
        crest: The largest modulus of a summand, over the same bound.
        constant: It is added to the value.
    """

    rate: float = 1.0
    relative: ErrorBound = NO_ERROR
    crest: float = math.inf
    constant: complex = 0j

    @property
    def deviation(self) -> float:
        if self.is_squared:
            return self.total**2 * max(2 * self.rate, 1.0)
        return self.total * max(self.rate, 1.0)

    @property
    def bound(self) -> float:
        return self.crest * self.deviation

    @property
    def sweep_seconds(self) -> float:
        return self.query.quantity.rows * self.query.reading.seconds

    def bias(self, additions: float) -> ErrorBound:
        relative = 4 * self.relative + ErrorBound(round_off=additions * UNIT_ROUNDOFF)
        rounding = self.total * self.query.rounding(sum(self.query.sweeping_errors))
        return relative * self.deviation + ErrorBound(round_off=rounding)

    def _swept_back(self, sums: np.ndarray) -> tuple[np.ndarray, ErrorBound]:
        sums[:, 0] += [self.constant.real, self.constant.imag][: len(sums)] if self.constant else 0
        return self.query.pulled_back(sums)


def phases_of(query: Gradient) -> list[Phases]:
    """Each term of a bounded function of counts, on the modes of its reading."""
    mean = query.meaning
    if not isinstance(mean, Mean) or not mean.is_diagonal:
        raise Declined("It needs operators that are diagonal in the photon number.")
    modes, found = query.reading.modes, []
    places, dark = {mode: i for i, mode in enumerate(modes)}, query.point.layout.light.dark[modes]
    for c, factors in mean.terms:
        phi, totals, readouts = np.ones(len(modes), complex), [], list[FockOperator]()
        for mode, factor in factors.items():
            if isinstance(factor, Ladder) and not factor.degree:
                phi[places[mode]] = factor.phi
                continue
            if factor.phi if isinstance(factor, Ladder) else factor.error:
                raise Declined("It needs bounded operators that are held exactly.")
            totals.append({mode: 1})
            readouts.append(
                factor.truncated(factor.p + 1) if isinstance(factor, Ladder) else factor
            )
        totals += [dict(total.weights) for total in mean.totals]
        readouts += [FockOperator.counts(total.size) for total in mean.totals]
        steps = np.zeros((len(totals), len(modes)), np.int64)
        for row, weights in zip(steps, totals, strict=True):
            row[[places[mode] for mode in weights]] = list(weights.values())
        found.append(Phases(c + 0j, phi, dark, [places[m] for m in mean.clicks], steps, readouts))
    return found


def gaussian_counts(query: Gradient) -> tuple[list[Summable], list[Phases]]:
    """The summands of a function of the counts of Gaussian light, and their `Phases`."""
    query.point.check_gaussian()
    if isinstance(subsets := query.meaning, Subsets):
        return [GaussianGaps(query.reading, subsets, query.point.layout.light.dark)], []
    phases = phases_of(query)
    return [GaussianCounts(query.reading, each, query.quantity.rows) for each in phases], phases
