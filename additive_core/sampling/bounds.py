"""Concentration bounds: how many samples make a promise.

Every bound is one-sided, along a unit direction u in the complex plane. A union over the entries
and over a polygon of directions turns it into a bound on the modulus of every entry.
`docs/explanation/concentration.md` has the proofs.
"""

import cmath
import dataclasses
import math

import numpy as np

from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF, Value

COMPLEX_DIRECTIONS = 16

PowerSums = tuple[complex, float, complex]
# The size of a chunk, the sum of its truncated samples, the plain sum and its `power_sums`.
ChunkSums = tuple[int, Value, Value, PowerSums]


@dataclasses.dataclass(frozen=True)
class Confidence:
    """The union bound over `entries` numbers, real or complex, with `delta` for them all.

    Attributes:
        aimed: The share of `delta` for one more direction: from the true mean to a pilot's.
    """

    delta: float
    entries: int = 1
    is_complex: bool = False
    aimed: float = 0.0

    @property
    def log_odds(self) -> float:
        """ln(1/δ') for the δ' that each direction of each entry gets."""
        directions = COMPLEX_DIRECTIONS if self.is_complex else 2
        return math.log(directions * max(self.entries, 1) / (1 - self.aimed)) - math.log(self.delta)

    @property
    def aimed_log_odds(self) -> float:
        return -math.log(self.aimed) - math.log(self.delta) if self.aimed else math.inf

    @property
    def stretch(self) -> float:
        """The largest modulus in the polygon whose sides lie at distance 1."""
        return 1 / math.cos(math.pi / COMPLEX_DIRECTIONS) if self.is_complex else 1.0


def catoni_samples(second_moment: float, epsilon: float, confidence: Confidence) -> float:
    """The samples, not rounded, at which `catoni_error` is `epsilon`."""
    ratio = confidence.stretch * math.sqrt(second_moment) / epsilon
    return 2 * confidence.log_odds * ratio * ratio


def catoni_error(second_moment: float, samples: float, confidence: Confidence) -> float:
    """The error of the mean of `samples` softly truncated samples with E|X|² ≤ `second_moment`."""
    return confidence.stretch * math.sqrt(2 * confidence.log_odds * second_moment / samples)


def catoni_rate(second_moment: float, samples: float, confidence: Confidence) -> float:
    """The λ of `soft_truncate` that attains `catoni_error`."""
    return math.sqrt(2 * confidence.log_odds / samples) / math.sqrt(second_moment)


@kernel(tiered=True)
def soft_truncate(values: np.ndarray, rate: float) -> np.ndarray:
    """Shrink each modulus t to ψ(λt)/λ and keep the phase.

    ψ(t) = t − t³/6 up to t = √2 and is constant beyond, so that it lies between
    −ln(1 − t + t²/2) and ln(1 + t + t²/2).
    """
    out = np.empty_like(values)
    for i in range(values.size):
        x = values[i]
        re, im = rate * x.real, rate * x.imag
        square = re * re + im * im
        if square <= 2.0:
            out[i] = x * (1.0 - square / 6.0)
        else:
            out[i] = x * (math.sqrt(8.0 / 9.0) / (rate * abs(x)))
    return out


def power_sums(values: np.ndarray) -> PowerSums:
    """ΣX, Σ|X|² and ΣX²."""
    return complex(values.sum()), float(np.vdot(values, values).real), complex(values @ values)


class EmpiricalBernstein:
    """A mean of samples with |X| ≤ `bound`, whose error is valid whenever one stops.

    Each chunk gets a weight λ and a centre c from the chunks before it. With R = bound + |c| and
    ξ = Re ū(X − c), exp(Σ λ Re ū(X − μ) − (−ln(1 − λR) − λR) ξ²/R²) is a supermartingale, and
    Ville's inequality gives the error. `variance` and `target` only tune λ, and `pilot` is a mean
    of other samples.
    """

    def __init__(
        self,
        bound: float,
        variance: float,
        target: float,
        confidence: Confidence,
        pilot: complex = 0j,
    ) -> None:
        self._bound = max(bound, 1e-150)  # Its square must not underflow.
        self._variance = variance
        self._target = target / confidence.stretch
        self._confidence = confidence
        self._pilot = self._centre = pilot
        self.count = 0
        self._sums = (0j, 0.0, 0j)
        self._weighted: Value = 0.0
        self._weight = 0.0
        self._penalty = 0.0

    def add(self, chunk: ChunkSums) -> None:
        """Take in a chunk, by the sum of its samples and their `power_sums`.

        For an array, those are (0, S, S) with S at least Σ|X|² of every entry.
        """
        count, _, total, sums = chunk
        self._weigh(count, total, sums)
        self.count += count
        self._sums = (self._sums[0] + sums[0], self._sums[1] + sums[1], self._sums[2] + sums[2])
        self._centre = self._sums[0] / self.count
        self._variance = _largest_spread(self.count, self._sums, self._centre) / self.count

    @property
    def mean(self) -> Value:
        return self._weighted / self._weight

    @property
    def error(self) -> float:
        confidence = self._confidence
        error = confidence.stretch * (confidence.log_odds + self._penalty) / self._weight
        if not confidence.aimed:
            return error
        along = (confidence.aimed_log_odds + self._penalty) / self._weight
        return min(error, math.hypot(along, abs(np.asarray(self.mean).item() - self._pilot)))

    @property
    def forecast(self) -> float:
        """About the samples at which the error will meet the target."""
        log_odds = min(self._confidence.log_odds, self._confidence.aimed_log_odds)
        if not self._weight:
            reach, step = self._bet
            penalty = (-math.log1p(-step) - step) * self._variance / reach**2
            gain = self._target * step / reach - penalty
            return log_odds / gain if gain > 0 else math.inf
        gain = self._target * self._weight - self._penalty
        return self.count * log_odds / gain if gain > 0 else math.inf

    @property
    def _bet(self) -> tuple[float, float]:
        """R and λR for the next chunk. A pilot has shown an aimed run that outliers are rare."""
        reach = max(self._bound + abs(self._centre), 1e-100)  # A bound may have underflowed.
        step = self._target * reach / (self._variance + self._target * reach)
        return reach, min(step, 0.97 if self._confidence.aimed else 0.75)

    def _weigh(self, count: int, total: Value, sums: PowerSums) -> None:
        reach, step = self._bet
        spread = _largest_spread(count, sums, self._centre)
        self._penalty += (-math.log1p(-step) - step) * spread / reach**2
        self._weighted = self._weighted + step / reach * total
        self._weight += step / reach * count


class SquareBernstein(EmpiricalBernstein):
    """|μ|², which needs only two directions: that of μ, and that of the chunks before each.

    The first chunk only gives a direction. `target` is the error wanted of the square.
    """

    def __init__(self, bound: float, variance: float, target: float, delta: float) -> None:
        super().__init__(bound, variance, target / 2, Confidence(delta))
        self._square_target = target
        self._projected = 0.0

    def add(self, chunk: ChunkSums) -> None:
        super().add(chunk)
        size, wanted = abs(self._centre), self._square_target
        self._target = wanted / (math.sqrt(size**2 + wanted) + size)

    def square(self, bias: float) -> tuple[float, float]:
        """The estimate and its error, if the samples' mean is within `bias` of μ."""
        size, error = abs(np.asarray(self.mean).item()), self.error + bias
        below = min(size - self._projected / self._weight + error, size)
        return size**2, max(error * (2 * size + error), below * (2 * size - below))

    def _weigh(self, count: int, total: Value, sums: PowerSums) -> None:
        if self.count:
            super()._weigh(count, total, sums)
            reach, step = self._bet
            turn = cmath.rect(1.0, -cmath.phase(self._centre))
            self._projected += step / reach * (turn * sums[0]).real


class CentredCatoni:
    """A mean of unbounded samples near the edge |μ|² = E|X|², valid whenever one stops.

    X − `centre` is softly truncated at `rate`. Its second moment is at most
    V(μ) = σ² − 2 Re(c̄μ) + |c|², and V(μ) ≤ V(mean) + 2|c|·|mean − μ|, which is solved for the
    error. `centre` and `variance` come from other samples, and only tune the run.
    """

    def __init__(
        self,
        second_moment: float,
        variance: float,
        target: float,
        confidence: Confidence,
        centre: complex,
    ) -> None:
        self._second_moment = second_moment
        self._confidence = confidence
        self._total: Value = 0.0
        self.count = 0
        self.centre = centre
        spread = max(self._moment_at(centre), variance) + 2 * target * abs(centre)
        self.rate = target / (confidence.stretch * spread)
        aimed = 2 * confidence.aimed_log_odds * spread / target / target
        self.forecast = min(catoni_samples(spread, target, confidence), aimed)

    def add(self, chunk: ChunkSums) -> None:
        """Take in a chunk, by the sum of its truncated X − `centre`."""
        count, truncated, _, _ = chunk
        self.count += count
        self._total = self._total + truncated

    @property
    def mean(self) -> Value:
        return self.centre + self._total / self.count

    @property
    def error(self) -> float:
        confidence, mean = self._confidence, np.asarray(self.mean).item()
        weight, drift = self.rate * self.count, self.rate * self._moment_at(mean) / 2
        gain = self.rate * abs(self.centre)
        error = (confidence.log_odds / weight + drift) / (1 / confidence.stretch - gain)
        if not confidence.aimed:
            return error
        along, rest = confidence.aimed_log_odds / weight + drift, 1 - gain**2
        across = math.sqrt(rest) * abs(mean - self.centre)
        return min(error, (gain * along + math.hypot(along, across)) / rest)

    def _moment_at(self, mean: complex) -> float:
        moment = self._second_moment - abs(mean) ** 2 + abs(mean - self.centre) ** 2
        return max(moment, 0.0) + 16 * UNIT_ROUNDOFF * self._second_moment


def _largest_spread(count: int, sums: PowerSums, centre: complex) -> float:
    """The maximum over unit u of Σ (Re ū(X − centre))²."""
    total, moduli, squares = sums
    moduli += count * abs(centre) ** 2 - 2 * (centre.conjugate() * total).real
    squares += count * centre**2 - 2 * centre * total
    return max(moduli + abs(squares), 0.0) / 2
