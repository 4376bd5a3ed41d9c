"""Photon counts exactly, as the discrete Fourier transform of exact values of ⟨∏ Φⁿ⟩.

A method supplies those values as an `Evaluator`. The transform covers every total that holds more
than `TAIL` of the mass, so nothing aliases.
"""

import abc
import dataclasses
import math

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.runner import run_tasks
from sf_additive.queries.limits import MAX_TABLE_ENTRIES

# About the rounding of one entry.
TAIL = 1e-13


class Evaluator(abc.ABC):
    """Exact values of ⟨∏ Φⁿ⟩, each in about `seconds`."""

    name: str
    seconds: float

    @abc.abstractmethod
    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        """The value for each row of Φ, and the largest error."""


@dataclasses.dataclass(frozen=True)
class Transform:
    """The distribution of the totals weights·n, each from `lowest` over `lengths` values."""

    evaluator: Evaluator
    phi: np.ndarray
    weights: np.ndarray
    lowest: tuple[float, ...]
    lengths: tuple[float, ...]
    tail: float

    @property
    def seconds(self) -> float:
        """The rough time; infinite if it would not fit in memory."""
        entries = costs.size_of(self.lengths)
        if entries > MAX_TABLE_ENTRIES:
            return math.inf
        return entries / (1 if self.phi.imag.any() else 2) * self.evaluator.seconds

    def run(self, options: Options) -> tuple[np.ndarray, float]:
        """The distribution, and the rounding of each entry. The caller counts the `tail`."""
        lengths, count = [int(n) for n in self.lengths], math.prod(self._grid)
        step = max(1, min(int(costs.TASK_SECONDS / self.evaluator.seconds), 2**18 // len(self.phi)))
        spans = [range(start, min(start + step, count)) for start in range(0, count, step)]
        seconds, label = step * self.evaluator.seconds, self.evaluator.name
        parts = run_tasks(Transform._values, self, spans, options, seconds=seconds, label=label)
        values, errors = zip(*parts, strict=True)
        inverse = np.fft.ifftn if self.phi.imag.any() else np.fft.irfftn
        axes = tuple(range(len(lengths)))
        table = inverse(np.concatenate(values).reshape(self._grid), lengths, axes)
        error = max(errors) + 256 * UNIT_ROUNDOFF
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
