"""Photon counts exactly, as the discrete Fourier transform of exact values of ⟨∏ Φⁿ⟩.

The transform covers every total that holds more than `TAIL` of the mass, so nothing aliases.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.runner import run_tasks
from sf_additive.exact import generating, glynn
from sf_additive.optics.passive import PassiveView
from sf_additive.optics.reduced import Reduced
from sf_additive.planning.route import (
    MAX_TABLE_ENTRIES,
    Exact,
    UnderquotedError,
    budget_seconds,
    size_of,
)
from sf_additive.sampled.fourier import Counting, phase_transition
from sf_additive.sampled.transition import fock_counts

TAIL = 1e-13
_TILTS = np.geomspace(2e-4, 12, 28)
_TASK_SECONDS = 1e-2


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


class GeneratingEvaluator(Evaluator):
    """By the generating function: Gaussian light, and a few photons in any Gaussian circuit."""

    def __init__(self, reduced: Reduced) -> None:
        self._reduced = reduced
        self._contraction = generating.contract_inputs(
            reduced.inputs, generating.Contraction(), 2 * reduced.modes
        )
        self._function: generating.Generating | None = None
        self.name = ("recurrence" if reduced.inputs.states else "gaussian") + "-dft"
        self.max_photons = reduced.max_photons
        self.seconds = math.inf
        if self._contraction.fits:
            self.seconds = generating.seconds_at_a_point(reduced, self._contraction, reduced.modes)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_function": self.function, "_contraction": None, "_reduced": None}

    @property
    def function(self) -> generating.Generating:
        if self._function is None:
            modes = np.arange(self._reduced.modes)
            self._function = generating.Generating.of(self._reduced, self._contraction, modes)
        return self._function

    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        values, errors, _ = self.function.at(phi)
        return values[:, 0], float(errors.max())

    def largest_total(self, weights: np.ndarray, chance: float) -> float:
        """Chernoff's bound, from Φ > 1. Positive pivots show that the mean is finite there."""
        if not weights.any():
            return 0
        tilts = _TILTS / weights.max()
        values, errors, pivots = self.function.at(np.exp(np.outer(tilts, weights)) + 0j)
        means = 2 * (np.abs(values) + errors)[:, 0]
        valid = (pivots > 0.02) & np.isfinite(means)
        totals = np.floor((np.log(means[valid]) - math.log(chance)) / tilts[valid])
        return min(totals.min(initial=math.inf), super().largest_total(weights, chance))


class GlynnEvaluator(Evaluator):
    """By one permanent for each Φ: Fock states and loss."""

    name = "glynn-dft"

    def __init__(self, view: PassiveView) -> None:
        self._view = view
        photons: Any = fock_counts(view.inputs)
        self.max_photons = int(photons.sum())
        self.seconds = 2e-4 + glynn.seconds(photons, photons)

    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        options = Options(progress=False)
        values, errors = zip(
            *(glynn.run(phase_transition(self._view, row), options) for row in phi), strict=True
        )
        return np.array(values), max(errors)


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
        """The distribution, and the error of each entry."""
        lengths, count = [int(n) for n in self.lengths], math.prod(self._grid)
        step = max(1, min(int(_TASK_SECONDS / self.evaluator.seconds), 2**18 // len(self.phi)))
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
        error = max(error for _, error in parts) + self.tail + 256 * UNIT_ROUNDOFF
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


def routes(reduced: Reduced, view: PassiveView | None, counting: Counting) -> Iterator[Exact]:
    """The transforms that apply. `view` is given where the inputs are Fock states with loss."""
    evaluators: list[Evaluator] = [] if view is None else [GlynnEvaluator(view)]
    if 2 * reduced.inputs.order.size <= generating.MAX_VARIABLES:
        evaluators.append(GeneratingEvaluator(reduced))
    evaluator = min(evaluators, key=lambda evaluator: evaluator.seconds, default=None)
    if evaluator is None or math.isinf(evaluator.seconds):
        return
    sizes, photons = np.abs(counting.weights), np.maximum(reduced.rough_photons, 0.0)
    spread = 25 * (1 + ((sizes > 0) * photons).max(axis=1)) + 10 * np.sqrt((sizes > 0) @ photons)
    lengths = (
        sizes.max(axis=1) * np.minimum(spread + (sizes > 0) @ photons, reduced.max_photons) + 1
    )
    if size_of(lengths) > 16 * MAX_TABLE_ENTRIES:
        return

    points = size_of(lengths) / 2 + len(lengths) * _TILTS.size
    seconds = 5e-4 + points * evaluator.seconds

    def run(options: Options) -> tuple[Any, float]:
        """The quote guesses the lengths from the means, and squeezed light has longer tails."""
        transform = Transform.covering(evaluator, counting.phi, counting.weights)
        if math.isinf(transform.seconds):
            return 0.0, math.inf
        if transform.seconds > min(2 * seconds, budget_seconds(options)):
            rest = functools.partial(read, transform)
            raise UnderquotedError(Exact(evaluator.name, transform.seconds, rest))
        return read(transform, options)

    def read(transform: Transform, options: Options) -> tuple[Any, float]:
        table, error = transform.run(options)
        for readout, low in zip(counting.readouts, transform.lowest, strict=True):
            kept = np.moveaxis(table[-int(low) :][: readout.size], 0, -1)
            table = np.pad(kept, [(0, 0)] * (kept.ndim - 1) + [(0, readout.size - kept.shape[-1])])
            if readout.matrices is not None:
                table, error = table @ readout.matrices.T, error * readout.norm(1)
        return table.reshape(counting.shape), error

    yield Exact(evaluator.name, seconds, run)
