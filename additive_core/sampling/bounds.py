"""Concentration bounds: how many samples make a promise. `docs/methods.md` has the proofs.

Every bound is one-sided, along a unit direction u in the complex plane. A union over the entries
and over a polygon of directions turns it into a bound on the modulus of every entry.
"""

import dataclasses
import math

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, kernel, tiered
from additive_core.results import Value

COMPLEX_DIRECTIONS = 16


@dataclasses.dataclass(frozen=True)
class Confidence:
    """The union bound over `entries` numbers, real or complex, with `delta` for them all."""

    delta: float
    entries: int = 1
    is_complex: bool = False

    @property
    def log_odds(self) -> float:
        """ln(1/δ') for the δ' that each direction of each entry gets."""
        directions = COMPLEX_DIRECTIONS if self.is_complex else 2
        return math.log(directions * max(self.entries, 1)) - math.log(self.delta)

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


@tiered
@kernel()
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


def power_sums(values: np.ndarray) -> tuple[complex, float, complex]:
    """ΣX, Σ|X|² and ΣX²."""
    return complex(values.sum()), float(np.vdot(values, values).real), complex(values @ values)


class EmpiricalBernstein:
    """A mean of samples with |X| ≤ `bound`, whose error is valid whenever one stops.

    Each chunk gets a weight λ and a centre c from the chunks before it. With R = bound + |c| and
    ξ = Re ū(X − c), exp(Σ λ Re ū(X − μ) − (−ln(1 − λR) − λR) ξ²/R²) is a supermartingale, and
    Ville's inequality gives the error. `target` only tunes λ.
    """

    def __init__(self, bound: float, variance: float, target: float, confidence: Confidence):
        self._bound = max(bound, 1e-150)  # Its square must not underflow.
        self._variance = variance
        self._target = target / confidence.stretch
        self._confidence = confidence
        self._centre = 0j
        self._count = 0
        self._sums = (0j, 0.0, 0j)
        self._weighted: Value = 0.0
        self._weight = 0.0
        self._penalty = 0.0

    def add(self, count: int, total: Value, sums: tuple[complex, float, complex]) -> None:
        """Take in a chunk: `total` is the sum of its samples, `sums` their `power_sums`.

        For an array, `sums` is (0, S, S) with S at least Σ|X|² of every entry.
        """
        reach = max(self._bound + abs(self._centre), 1e-100)  # A bound may have underflowed.
        step = min(self._target * reach / (self._variance + self._target * reach), 0.75)
        spread = _largest_spread(count, sums, self._centre)
        self._penalty += (-math.log1p(-step) - step) * spread / reach**2
        self._weighted = self._weighted + step / reach * total
        self._weight += step / reach * count

        self._count += count
        self._sums = (self._sums[0] + sums[0], self._sums[1] + sums[1], self._sums[2] + sums[2])
        self._centre = self._sums[0] / self._count
        self._variance = _largest_spread(self._count, self._sums, self._centre) / self._count

    @property
    def mean(self) -> Value:
        return self._weighted / self._weight

    @property
    def error(self) -> float:
        return self._confidence.stretch * (self._confidence.log_odds + self._penalty) / self._weight

    @property
    def forecast(self) -> float:
        """About the samples at which the error will meet the target."""
        gain = self._target * self._weight - self._penalty
        return self._count * self._confidence.log_odds / gain if gain > 0 else math.inf


class CentredCatoni:
    """A mean of unbounded samples near the edge |μ|² = E|X|², valid whenever one stops.

    X − `centre` is softly truncated at `rate`. Its second moment is at most
    V(μ) = σ² − 2 Re(c̄μ) + |c|², and V(μ) ≤ V(mean) + 2|c|·|mean − μ|, which is solved for the
    error. `centre` and `variance` come from other samples, and only tune the run.
    """

    def __init__(
        self,
        second_moment: float,
        centre: complex,
        variance: float,
        target: float,
        confidence: Confidence,
    ) -> None:
        self._second_moment = second_moment
        self._confidence = confidence
        self._total: Value = 0.0
        self._count = 0
        self.centre = centre
        spread = max(self._moment_at(centre), variance) + 2 * target * abs(centre)
        self.rate = target / (confidence.stretch * spread)
        self.forecast = catoni_samples(spread, target, confidence)

    def add(self, count: int, truncated: Value) -> None:
        """Take in a chunk, by the sum of its truncated X − `centre`."""
        self._count += count
        self._total = self._total + truncated

    @property
    def mean(self) -> Value:
        return self.centre + self._total / self._count

    @property
    def error(self) -> float:
        stretch, rate = self._confidence.stretch, self.rate
        moment = self._moment_at(np.asarray(self.mean).item())
        error = self._confidence.log_odds / (rate * self._count) + rate * moment / 2
        return stretch * error / (1 - stretch * rate * abs(self.centre))

    def _moment_at(self, mean: complex) -> float:
        moment = self._second_moment - abs(mean) ** 2 + abs(mean - self.centre) ** 2
        return max(moment, 0.0) + 16 * UNIT_ROUNDOFF * self._second_moment


def _largest_spread(count: int, sums: tuple[complex, float, complex], centre: complex) -> float:
    """The maximum over unit u of Σ (Re ū(X − centre))²."""
    total, moduli, squares = sums
    moduli += count * abs(centre) ** 2 - 2 * (centre.conjugate() * total).real
    squares += count * centre**2 - 2 * centre * total
    return max(moduli + abs(squares), 0.0) / 2
