"""The gradient of a mesh from random points: a plain mean, and one sweep back.

Every sample is bounded, so Bernstein's inequality holds for the mean as it is. That keeps it
unbiased, and linear, so that the matrices of all samples are added before the sweep.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import round_up
from additive_core.options import Options, child_seed
from additive_core.results import Estimate, estimate
from additive_core.routes import Declined, Randomized, Route, Stage
from additive_core.running.runner import run_tasks
from additive_core.sampling.bounds import Confidence
from additive_core.sampling.mean import CHUNK_SECONDS, LARGEST_CHUNK, MOST_SAMPLES
from sf_additive.optics.derivatives.permanents import Summand
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.mesh_means import MeshMeans

_SMALLEST_CHUNK = 1024


class SampledGradient(Route[Gradient]):
    """What `GlynnGradient` serves, at any size."""

    name = "transition"
    serves = Gradient
    stage = Stage.SAMPLED

    def offers(self, query: Gradient, options: Options) -> Iterator[Randomized]:
        means = MeshMeans.of(query)
        if not means.summands:
            raise Declined("The value is zero at all parameters.")
        entries = query.quantity.rows * (1 + query.point.jacobian.shape[1])
        plan = _Plan(means, Confidence(options.delta, entries).log_odds)
        units = plan.needed(options) if query.samples is None else query.samples // plan.block
        units, affordable = max(units, 1), None
        if (samples := units * plan.block) > _budget(options):
            most = max(_budget(options) // plan.block, 1)
            affordable = round_up(1.01 * (plan.noise(most) + plan.rounding(options).total))
        each = sum(s.bound * s.seconds for s in means.summands) / plan.total
        seconds = samples * each + query.sweep_seconds
        yield Randomized(self.name, seconds, samples, lambda o: plan.run(units, o), affordable)


def _budget(options: Options) -> int:
    return min(options.max_samples, MOST_SAMPLES)


class _Plan:
    """Counts are of independent units, each of `block` points."""

    def __init__(self, means: MeshMeans, log_odds: float) -> None:
        self._means = means
        self.block = 2 if means.is_squared else means.summands[0].block
        self.total = sum(summand.bound for summand in means.summands)
        # A sample lies within twice its bound of the mean.
        self._root, self._linear = means.deviation * math.sqrt(2 * log_odds), means.bound * log_odds
        self._linear *= 4 / 3

    def noise(self, units: float) -> float:
        return float(self._root / math.sqrt(units) + self._linear / units)

    def rounding(self, options: Options) -> ErrorBound:
        """Within a chunk, and over the chunks."""
        return self._means.rounding(LARGEST_CHUNK + _budget(options) / _SMALLEST_CHUNK)

    def needed(self, options: Options) -> float:
        room = 0.999 * options.epsilon - self.rounding(options).total
        if room <= 0:
            return math.inf
        root = (self._root + math.sqrt(self._root**2 + 4 * self._linear * room)) / (2 * room)
        return float(np.ceil(root * root))

    def run(self, units: float, options: Options) -> Estimate:
        """Each summand gets its share of the units, which is no worse than drawing it."""
        means, root, drawn = self._means, options.seed_sequence(), 0
        factors = [means.zero() for _ in range(1 + means.is_squared)]
        for i, summand in enumerate(means.summands):
            count = math.ceil(units * (summand.bound / self.total))
            chunk = int(min(max(CHUNK_SECONDS / summand.seconds, _SMALLEST_CHUNK), LARGEST_CHUNK))
            chunk //= summand.block
            chunks, seconds = range(-(-count // chunk)), chunk * summand.block * summand.seconds
            for k, sums in enumerate(factors):
                job = _Job(summand, child_seed(root, 2 * i + k), count, chunk)
                for part in run_tasks(
                    _draw, job, chunks, options, seconds=seconds, label="gradient"
                ):
                    sums += part / count
            drawn += count * self.block
        answer, rounding = means.answer(factors[0], factors[-1])
        error = ErrorBound(sampling=self.noise(units)) + self.rounding(options) + rounding
        return estimate(answer, error, options.delta, drawn, SampledGradient.name)


@dataclasses.dataclass(frozen=True)
class _Job:
    summand: Summand
    seed: np.random.SeedSequence
    count: int
    chunk: int


def _draw(job: _Job, index: int) -> np.ndarray:
    rng = np.random.Generator(np.random.SFC64(child_seed(job.seed, index)))
    return job.summand.sample(rng, min(job.chunk, job.count - index * job.chunk))
