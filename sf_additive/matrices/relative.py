"""A non-negative block to a relative error, or else to the least error that the budget buys."""

import math

import numpy as np

from additive_core.errors import BudgetExceededError, round_up
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options, child_seed, child_stream
from additive_core.results import ErrorBound, Estimate, estimate
from additive_core.sampling.bounds import Confidence, EmpiricalBernstein
from additive_core.sampling.chunks import Chunks, Job, chunk_sums
from additive_core.sampling.mean import CHUNK_SECONDS
from additive_core.sampling.samplers import LARGEST_CHUNK, MOST_CHUNKS
from sf_additive.matrices import nesting
from sf_additive.matrices.blocks import MatrixBlock
from sf_additive.matrices.matchings import MAX_ORDER, WIDE

# Enough samples for a rough variance, in a time that nobody notices.
_LEAST_PILOT = 16
_LARGEST_PILOT = 2048
_PILOT_SECONDS = 0.05
# Where the whole budget could not tell the value from 0, a run only lowers the upper bound.
_BRIEF_SECONDS = 0.2


class RelativeRun:
    """The mean of nested samples in [0, 1], by a run that stops at a relative error.

    A few samples forecast the run. They tune it, and no proof rests on them.

    Attributes:
        sampler: Its bias includes the rounding of the sums within and over the chunks.
        unit: The value that a sample of 1 stands for.
        most: After so many samples it stops at any error that is within epsilon of the scale.
        seconds: The time that an exact sum has to beat. A run that falls short is the last resort.
    """

    def __init__(self, block: MatrixBlock, options: Options, most: int) -> None:
        sums = ErrorBound(round_off=(LARGEST_CHUNK + MOST_CHUNKS) * UNIT_ROUNDOFF)
        self.sampler = sampler = nesting.NestedSampler(block.matchings).with_bias(sums)
        self._block, self._options, self.most = block, options, most
        self.unit, self._odds = WIDE.exp(sampler.log_bound), Confidence(options.delta).log_odds
        longest = min(max(_PILOT_SECONDS / sampler.seconds, _LEAST_PILOT), _LARGEST_PILOT, most / 2)
        rng = child_stream(child_seed(options.seed_sequence(), 0), 0)
        pilot, self._needed = np.empty(0), math.inf
        # The pilot doubles until it holds a quarter of the samples that it forecasts.
        while pilot.size < min(int(longest), self._needed / 4):
            more = min(max(pilot.size, _LEAST_PILOT), int(longest) - pilot.size)
            self._pilot = pilot = np.append(pilot, sampler.draw(rng, more))
            self._target = options.epsilon / (1 + options.epsilon) * float(pilot.mean())
            if (noise := self._target - sampler.bias.total) > 0:
                self._needed = 2 * self._odds * (float(pilot.var()) / noise + 1) / noise
        self.seconds = self._needed * sampler.seconds

    @classmethod
    def of(cls, block: MatrixBlock, options: Options, seconds: float) -> "RelativeRun | None":
        """The run for this budget of time; None if another route does about as well."""
        each = nesting.sample_seconds(block.matchings)
        # Some of max_samples is for the pilot, and some in case its forecast is too bright.
        most = int(min(seconds / each, 0.55 * options.max_samples, 1e11))
        least = max(8 * Confidence(options.delta).log_odds, 4 * _LEAST_PILOT)
        if not block.matchings.is_nonnegative or most < least or block.matchings.order > MAX_ORDER:
            return None
        if (run := cls(block, options, most))._needed <= most:
            return run
        brief = int(min(max(_BRIEF_SECONDS / each, least), most))
        if run._error_at(most) > run._pilot.mean() and run._may_settle(2 * run._error_at(brief)):
            run.most = brief
        error = run._error_at(run.most)
        is_beaten = any(known < 4 * error * run.unit for _, known in block.results.values())
        return run if run._may_settle(2 * error) and not is_beaten else None

    def mean(self) -> Estimate:
        """The value over `unit`."""
        sampler, options, epsilon = self.sampler, self._options, self._options.epsilon
        target, samples = max(self._target, self._error_at(self.most)), min(self._needed, self.most)
        size = int(min(max(min(CHUNK_SECONDS / sampler.seconds, samples / 32), 1), LARGEST_CHUNK))
        chunks = Chunks(min(options.max_samples - self._pilot.size, size * MOST_CHUNKS), size, size)
        job = Job(sampler, child_seed(options.seed_sequence(), 1), chunks, has_sums=True)
        moment, drawn = float(np.mean(self._pilot**2)), 0
        running = EmpiricalBernstein(1.0, moment, target, Confidence(options.delta))
        with chunk_sums(job, options, lambda: samples) as results:
            for count, _, plain, sums in results:
                running.add(count, plain, sums)
                drawn, error = drawn + count, ErrorBound(sampling=running.error) + sampler.bias
                is_relative = error.total <= epsilon * (np.asarray(running.mean) - error.total)
                if is_relative or (drawn + size > self.most and self._may_settle(error.total)):
                    drawn += self._pilot.size
                    return estimate(running.mean, error, options.delta, drawn, sampler.name)
        least = max(np.asarray(running.mean) - error.total, float(self._block.scale / self.unit))
        reached = round_up(2 * error.total / max(least, 1e-100))
        needed = min(options.max_samples * (reached / epsilon) ** 2, 1e12)
        raise BudgetExceededError(
            f"The route {sampler.name!r} used up max_samples={options.max_samples:.3g} short of "
            f"epsilon={epsilon:g}.",
            needed,
            reached,
            options.larger_budget(needed * sampler.seconds, max_samples=needed),
        )

    def _error_at(self, samples: int) -> float:
        """About the error after so many samples."""
        odds = self._odds / samples
        return odds + math.sqrt(odds**2 + 2 * odds * self._pilot.var()) + self.sampler.bias.total

    def _may_settle(self, error: float) -> bool:
        return bool(error * self.unit <= self._options.epsilon * self._block.scale)
