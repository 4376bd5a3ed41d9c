"""Photon counts exactly, as the discrete Fourier transform of exact values of ⟨∏ Φⁿ⟩.

A method supplies those values as an `Evaluator`. The transform covers every total that holds more
than `TAIL` of the mass, so nothing aliases.
"""

import abc
import dataclasses
import functools
import math

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Underquoted
from additive_core.running.runner import run_tasks
from sf_additive.model.reduced import Reduced
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, budget_seconds, size_of

# About the rounding of one entry.
TAIL = 1e-13
# The values of ln Φ at which Chernoff's bound is tried, from very bright light to very faint.
CHERNOFF_TILTS = np.geomspace(2e-4, 12, 28)
_TOO_LONG = "The totals span too many values to fit in memory. Ask for fewer groups."


class Evaluator(abc.ABC):
    """Exact values of ⟨∏ Φⁿ⟩, each in about `seconds`."""

    name: str
    seconds: float
    max_photons: float

    @abc.abstractmethod
    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        """The value for each row of Φ, and the largest error."""

    def largest_total(self, weights: np.ndarray, chance: float) -> float:
        """A total that weights·n exceeds with at most this `chance`. No weight is negative."""
        return self.max_photons * weights.max() if weights.any() else 0


@dataclasses.dataclass(frozen=True)
class Transform:
    """The distribution of the totals weights·n, each from `lowest` over `lengths` values."""

    evaluator: Evaluator
    phi: np.ndarray
    weights: np.ndarray
    lowest: tuple[float, ...]
    lengths: tuple[float, ...]
    tail: float

    @classmethod
    def covering(
        cls, evaluator: Evaluator, phi: np.ndarray, weights: np.ndarray, tail: float = TAIL
    ) -> "Transform":
        """The transform that misses at most `tail` of the mass."""
        each = tail / (2 * len(weights))
        lowest = [-evaluator.largest_total(np.maximum(-row, 0), each) for row in weights]
        highest = [evaluator.largest_total(np.maximum(row, 0), each) for row in weights]
        lengths = [high - low + 1 for low, high in zip(lowest, highest, strict=True)]
        return cls(evaluator, phi, weights, tuple(lowest), tuple(lengths), tail)

    @property
    def seconds(self) -> float:
        """The rough time; infinite if it would not fit in memory."""
        entries = size_of(self.lengths)
        if entries > MAX_TABLE_ENTRIES:
            return math.inf
        return entries / (1 if self.phi.imag.any() else 2) * self.evaluator.seconds

    def run(self, options: Options) -> tuple[np.ndarray, float]:
        """The distribution, and the rounding of each entry. The caller counts the `tail`."""
        lengths, count = [int(n) for n in self.lengths], math.prod(self._grid)
        step = max(1, min(int(costs.TASK_SECONDS / self.evaluator.seconds), 2**18 // len(self.phi)))
        spans = [range(start, min(start + step, count)) for start in range(0, count, step)]
        seconds, label = step * self.evaluator.seconds, self.evaluator.name
        parts = list(
            run_tasks(Transform._values, self, spans, options, seconds=seconds, label=label)
        )
        values = np.concatenate([part for part, _ in parts]).reshape(self._grid)
        axes = tuple(range(len(lengths)))
        table = (
            np.fft.ifftn(values) if self.phi.imag.any() else np.fft.irfftn(values, lengths, axes)
        )
        error = max(error for _, error in parts) + 256 * UNIT_ROUNDOFF
        return np.roll(table, [-int(low) for low in self.lowest], axes), error

    @property
    def _grid(self) -> list[int]:
        """For real Φ the distribution is real, and half of the last axis is enough."""
        *first, last = map(int, self.lengths)
        return [*first, last if self.phi.imag.any() else last // 2 + 1]

    def _values(self, span: range) -> tuple[np.ndarray, float]:
        turns = np.zeros((len(span), len(self.phi)))
        indices = np.unravel_index(np.arange(span.start, span.stop), self._grid)
        for index, row, length in zip(indices, self.weights, map(int, self.lengths), strict=True):
            turns += np.outer(index, row % length) % length / length
        return self.evaluator.values(self.phi * np.exp(-2j * np.pi * turns))


def transform_offer(query: Expectation, evaluator: Evaluator, options: Options) -> Exact:
    """The offer to answer a query about counts and their weighted totals by a `Transform`."""
    counting, cut = query.as_counting(min(options.epsilon / 4, TAIL))
    if not counting.readouts:
        raise Declined("There are no counts to transform.")
    if math.isinf(evaluator.seconds):
        raise Declined("Too many modes hold non-Gaussian light.")
    lengths = _rough_lengths(query.reduced, counting)
    if size_of(lengths) > 16 * MAX_TABLE_ENTRIES:
        raise Declined(_TOO_LONG)
    points = size_of(lengths) / 2 + len(lengths) * CHERNOFF_TILTS.size
    seconds = costs.seconds(calls=250) + points * evaluator.seconds

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        transform = Transform.covering(evaluator, counting.phi, counting.weights)
        if math.isinf(transform.seconds):
            raise Declined(_TOO_LONG, over_budget=True)
        rest = functools.partial(_read, transform, counting, cut)
        if transform.seconds > min(2 * seconds, budget_seconds(options)):
            raise Underquoted(Exact(evaluator.name, transform.seconds, rest))
        return rest(options)

    return Exact(evaluator.name, seconds, compute)


def _rough_lengths(reduced: Reduced, counting: Counting) -> np.ndarray:
    """A guess from the means, for the quote. Squeezed light has longer tails."""
    sizes, photons = np.abs(counting.weights), np.maximum(reduced.rough_photons, 0.0)
    spread = 25 * (1 + ((sizes > 0) * photons).max(axis=1)) + 10 * np.sqrt((sizes > 0) @ photons)
    most = np.minimum(spread + (sizes > 0) @ photons, reduced.max_photons)
    return np.asarray(sizes.max(axis=1) * most + 1)


def _read(
    transform: Transform, counting: Counting, cut: ErrorBound, options: Options
) -> tuple[np.ndarray, ErrorBound]:
    table, rounding = transform.run(options)
    error = ErrorBound(truncation=transform.tail, round_off=rounding)
    for readout, low in zip(counting.readouts, transform.lowest, strict=True):
        kept = np.moveaxis(table[-int(low) :][: readout.size], 0, -1)
        table = np.pad(kept, [(0, 0)] * (kept.ndim - 1) + [(0, readout.size - kept.shape[-1])])
        if readout.matrices is not None:
            table, error = table @ readout.matrices.T, error * readout.norm(1)
    return table.reshape(counting.shape), error + cut
