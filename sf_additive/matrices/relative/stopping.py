"""The mean of samples in [0, 1], by a run that stops at a relative error."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options, child_seed, child_stream
from additive_core.results import Estimate, estimate
from additive_core.running.runner import run_tasks
from additive_core.sampling import bounds
from additive_core.sampling.mean import CHUNK_SECONDS, LARGEST_CHUNK, MOST_CHUNKS
from additive_core.sampling.samplers import Sampler

# Enough samples for a rough variance, in a time that nobody notices.
LEAST_PILOT = 16
_PILOT_SECONDS = 0.05
_LARGEST_PILOT = 2048


@dataclasses.dataclass(frozen=True)
class Pilot:
    """A few samples that forecast a run. They tune it, and no proof rests on them."""

    sampler: Sampler
    confidence: bounds.Confidence
    seed: np.random.SeedSequence
    samples: int
    mean: float
    variance: float

    @classmethod
    def of(cls, sampler: Sampler, options: Options) -> "Pilot":
        """It doubles until it holds a quarter of the samples that it forecasts, or its limit."""
        most = min(max(_PILOT_SECONDS / sampler.seconds, LEAST_PILOT), _LARGEST_PILOT)
        most = int(min(most, options.max_samples / 4))
        seed = child_seed(options.seed_sequence(), 0)  # Shares no stream with another route's run.
        rng, values = child_stream(seed, 0), np.empty(0)
        confidence = bounds.Confidence(options.delta)
        while True:
            more = min(max(values.size, LEAST_PILOT), most - values.size)
            values = np.append(values, sampler.draw(rng, more))
            mean, variance = float(values.mean()), float(values.var())
            pilot = cls(sampler, confidence, seed, values.size, mean, variance)
            needed = pilot.samples_for(options.epsilon / (1 + options.epsilon) * mean)
            if values.size >= min(most, needed / 4):
                return pilot

    @property
    def bias(self) -> ErrorBound:
        """The sampler's own, and the rounding of the sums within and over the chunks."""
        sums = ErrorBound(round_off=(LARGEST_CHUNK + MOST_CHUNKS) * UNIT_ROUNDOFF)
        return ErrorBound.sum([sums, self.sampler.bias])

    def samples_for(self, error: float) -> float:
        """About as many as this absolute error takes."""
        room = error - self.bias.total
        if room <= 0:
            return math.inf
        return 2 * self.confidence.log_odds * (self.variance / room + 1) / room

    def error_after(self, samples: float) -> float:
        """The inverse of `samples_for`."""
        odds = self.confidence.log_odds / samples
        return odds + math.sqrt(odds**2 + 2 * odds * self.variance) + self.bias.total


def run(
    pilot: Pilot, planned: int, may_settle: Callable[[float], bool], options: Options
) -> Estimate:
    """Stop at a relative error of epsilon, or after `planned` samples once `may_settle(error)`."""
    sampler, epsilon, bias = pilot.sampler, options.epsilon, pilot.bias
    target = max(epsilon / (1 + epsilon) * pilot.mean, pilot.error_after(planned))
    size = min(CHUNK_SECONDS / sampler.seconds, min(pilot.samples_for(target), planned) / 32)
    chunk = int(min(max(size, 1), LARGEST_CHUNK))
    chunks = range(1, 1 + min((options.max_samples - pilot.samples) // chunk, MOST_CHUNKS))
    running = bounds.EmpiricalBernstein(
        1.0, pilot.variance + pilot.mean**2, target, pilot.confidence
    )
    # The progress bar shows one lap: first the forecast with a margin, then ever longer ones.
    drawn, lap = 0, math.ceil(min(1.2 * pilot.samples_for(target), planned) / chunk)
    while chunks:
        tasks = run_tasks(
            _chunk_sums,
            (sampler, pilot.seed, chunk),
            chunks[:lap],
            options,
            seconds=chunk * sampler.seconds + sampler.setup_seconds,
            label=sampler.name,
        )
        with contextlib.closing(tasks):
            for sums in tasks:
                running.add(chunk, sums[0].real, sums)
                drawn += chunk
                error = ErrorBound(sampling=running.error) + bias
                is_relative = error.total <= epsilon * (
                    np.asarray(running.mean).item() - error.total
                )
                if is_relative or (drawn + chunk > planned and may_settle(error.total)):
                    samples = drawn + pilot.samples
                    return estimate(running.mean, error, options.delta, samples, sampler.name)
        chunks, lap = chunks[lap:], 2 * lap
    raise BudgetExceededError(
        f"The route {sampler.name!r} used up max_samples={options.max_samples:.3g} short of "
        f"epsilon={epsilon:g}. Raise either."
    )


def _chunk_sums(job: tuple[Sampler, np.random.SeedSequence, int], index: int) -> bounds.PowerSums:
    sampler, seed, count = job
    return bounds.power_sums(sampler.draw(child_stream(seed, index), count))
