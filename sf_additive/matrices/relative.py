"""A non-negative block to a relative error, or else to the least error that the budget buys."""

import dataclasses
import math

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options, child_seed, child_stream
from additive_core.results import Estimate, estimate
from additive_core.sampling import bounds
from additive_core.sampling.chunks import Chunks, Job, chunk_sums
from additive_core.sampling.mean import CHUNK_SECONDS, LARGEST_CHUNK, MOST_CHUNKS
from sf_additive.matrices import nesting
from sf_additive.matrices.blocks import MatrixBlock
from sf_additive.matrices.matchings import MAX_ORDER

# Enough samples for a rough variance, in a time that nobody notices.
_LEAST_PILOT = 16
_LARGEST_PILOT = 2048
_PILOT_SECONDS = 0.05
# Where the whole budget could not tell the value from 0, a run only lowers the upper bound.
_BRIEF_SECONDS = 0.2


@dataclasses.dataclass(frozen=True)
class RelativeRun:
    """The mean of nested samples in [0, 1], by a run that stops at a relative error.

    Attributes:
        sampler: Its bias includes the rounding of the sums within and over the chunks.
        pilot: A few samples that forecast the run. They tune it, and no proof rests on them.
        most: After so many samples it stops at any error that is within epsilon of the scale.
    """

    block: MatrixBlock
    sampler: nesting.NestedSampler
    options: Options
    pilot: np.ndarray
    most: int

    @classmethod
    def of(cls, block: MatrixBlock, options: Options, seconds: float) -> "RelativeRun | None":
        """The run for this budget of time; None if another route does about as well."""
        each = nesting.sample_seconds(block.matchings)
        # Some of max_samples is for the pilot, and some in case its forecast is too bright.
        most = int(min(seconds / each, 0.55 * options.max_samples, 1e11))
        least = max(8 * bounds.Confidence(options.delta).log_odds, 4 * _LEAST_PILOT)
        if not block.matchings.is_nonnegative or most < least or block.matchings.order > MAX_ORDER:
            return None
        sums = ErrorBound(round_off=(LARGEST_CHUNK + MOST_CHUNKS) * UNIT_ROUNDOFF)
        sampler = nesting.NestedSampler(block.matchings).with_bias(sums)
        run = cls(block, sampler, options, np.empty(0), most)
        longest = int(min(max(_PILOT_SECONDS / each, _LEAST_PILOT), _LARGEST_PILOT, most / 2))
        rng = child_stream(child_seed(options.seed_sequence(), 0), 0)
        # The pilot doubles until it holds a quarter of the samples that it forecasts.
        while not run.pilot.size or run.pilot.size < min(longest, run._needed / 4):
            more = min(max(run.pilot.size, _LEAST_PILOT), longest - run.pilot.size)
            run = dataclasses.replace(run, pilot=np.append(run.pilot, run.sampler.draw(rng, more)))
        if run._needed <= most:
            return run
        brief = dataclasses.replace(run, most=int(min(max(_BRIEF_SECONDS / each, least), most)))
        if run._last_error > run.pilot.mean() and brief._may_settle(2 * brief._last_error):
            run = brief
        known = min((result.log_error for result in block.results.values()), default=math.inf)
        is_beaten = known < math.log(4 * run._last_error) + run.sampler.log_bound
        return run if run._may_settle(2 * run._last_error) and not is_beaten else None

    @property
    def seconds(self) -> float:
        """The time that an exact sum has to beat. A run that falls short is the last resort."""
        return self._needed * self.sampler.seconds

    def mean(self) -> Estimate:
        """The value over exp(`sampler.log_bound`)."""
        sampler, options, epsilon = self.sampler, self.options, self.options.epsilon
        target, samples = max(self._target, self._last_error), min(self._needed, self.most)
        size = int(min(max(min(CHUNK_SECONDS / sampler.seconds, samples / 32), 1), LARGEST_CHUNK))
        chunks = Chunks(min(options.max_samples - self.pilot.size, size * MOST_CHUNKS), size, size)
        job = Job(sampler, child_seed(options.seed_sequence(), 1), chunks, has_sums=True)
        moment, drawn = float(np.mean(self.pilot**2)), 0
        running = bounds.EmpiricalBernstein(1.0, moment, target, bounds.Confidence(options.delta))
        with chunk_sums(job, options, lambda: samples) as results:
            for count, _, plain, sums in results:
                running.add(count, plain, sums)
                drawn, error = drawn + count, ErrorBound(sampling=running.error) + sampler.bias
                is_relative = error.total <= epsilon * (np.asarray(running.mean) - error.total)
                if is_relative or (drawn + size > self.most and self._may_settle(error.total)):
                    drawn += self.pilot.size
                    return estimate(running.mean, error, options.delta, drawn, sampler.name)
        raise BudgetExceededError(
            f"The route {sampler.name!r} used up max_samples={options.max_samples:.3g} short of "
            f"epsilon={epsilon:g}. Raise either."
        )

    @property
    def _target(self) -> float:
        return self.options.epsilon / (1 + self.options.epsilon) * float(self.pilot.mean())

    @property
    def _needed(self) -> float:
        """About as many samples as the relative error takes."""
        noise = self._target - self.sampler.bias.total
        odds = bounds.Confidence(self.options.delta).log_odds
        return 2 * odds * (float(self.pilot.var()) / noise + 1) / noise if noise > 0 else math.inf

    @property
    def _last_error(self) -> float:
        """About the error after `most` samples."""
        odds = bounds.Confidence(self.options.delta).log_odds / self.most
        return odds + math.sqrt(odds**2 + 2 * odds * self.pilot.var()) + self.sampler.bias.total

    def _may_settle(self, error: float) -> bool:
        log_error = math.log(error / self.options.epsilon) + self.sampler.log_bound
        return log_error <= self.block.log_scale
