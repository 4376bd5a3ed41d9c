"""From a `Sampler` to an `Estimate`: plan the samples, check the budget, run the chunks."""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from additive_core import bounds
from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, round_up
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options, child_seed
from additive_core.results import Estimate, Value, estimate
from additive_core.runner import run_tasks
from additive_core.samplers import Sampler, Spread, TableSampler

CHUNK_SECONDS = 1.2e-2
# A run that may stop early takes shorter chunks, so that it overshoots by little.
SHORTEST_CHUNK_SECONDS = 2.5e-4
SMALLEST_CHUNK = 2**6
LARGEST_CHUNK = 2**16
MOST_CHUNKS = 2**24
MOST_SAMPLES = LARGEST_CHUNK * MOST_CHUNKS


@dataclasses.dataclass(frozen=True)
class SamplePlan:
    """The most samples that `sampler` needs to meet `epsilon`; infinite if its bias forbids it."""

    sampler: Sampler
    epsilon: float
    delta: float

    @property
    def stops_early(self) -> bool:
        """Whether the samples are bounded tightly enough for early stopping to have a chance."""
        sampler = self.sampler
        return 4 * sampler.bound * self.epsilon <= sampler.second_moment < math.inf

    @property
    def confidence(self) -> bounds.Confidence:
        """Early stopping and the full run get half of delta each."""
        delta = self.delta / 2 if self.stops_early else self.delta
        return bounds.Confidence(delta, math.prod(self.sampler.shape), self.sampler.is_complex)

    @functools.cached_property
    def bias(self) -> ErrorBound:
        """The sampler's bias, and the rounding of the sums within and over the chunks."""
        additions = LARGEST_CHUNK + MOST_CHUNKS
        rounding = additions * UNIT_ROUNDOFF * math.sqrt(self.sampler.second_moment)
        return self.sampler.bias + ErrorBound(round_off=rounding)

    @property
    def samples(self) -> float:
        room = self.epsilon - self.bias.total
        if not room > 0:
            return math.inf
        needed = bounds.catoni_samples(self.sampler.second_moment, room, self.confidence)
        return math.floor(needed * (1 + 1e-12)) + 1 if needed < 1e300 else math.inf

    @property
    def seconds(self) -> float:
        """The rough time on one core."""
        return self.samples * self.sampler.seconds + self.sampler.setup_seconds

    @property
    def chunk(self) -> int:
        """Samples in a chunk: fixed by the problem, so that no result depends on the workers."""
        seconds = max(CHUNK_SECONDS, 20 * self.sampler.setup_seconds)
        size = seconds / self.sampler.seconds
        if self.stops_early:
            shortest = max(SHORTEST_CHUNK_SECONDS, 2.5 * self.sampler.setup_seconds)
            size = min(size, max(self.samples / 128, shortest / self.sampler.seconds))
        size = min(max(size, SMALLEST_CHUNK, 2 * self.samples / MOST_CHUNKS), LARGEST_CHUNK)
        return 1 << int(math.log2(size))

    def affordable_epsilon(self, max_samples: int) -> float | None:
        """An epsilon that `max_samples` samples meet."""
        confidence = dataclasses.replace(self.confidence, delta=self.delta / 2)
        samples = min(max_samples, MOST_SAMPLES)
        noise = bounds.catoni_error(self.sampler.second_moment, samples, confidence)
        epsilon = round_up((noise + self.bias.total) * 1.03)
        return epsilon if math.isfinite(epsilon) else None

    def fits(self, max_samples: int) -> bool:
        return self.samples <= min(max_samples, MOST_SAMPLES)

    def check_budget(self, max_samples: int) -> None:
        """Raise `BudgetExceededError` unless the plan fits."""
        if self.fits(max_samples):
            return
        max_samples = min(max_samples, MOST_SAMPLES)
        affordable = self.affordable_epsilon(max_samples)
        if affordable is None:
            message = "Its proven variance is beyond the range of double precision."
        elif math.isinf(self.samples):
            message = (
                f"Its rounding and truncation alone reach {self.bias.total:.1e}, at any "
                f"max_samples. epsilon={affordable:g} is affordable."
            )
        else:
            message = (
                f"It would take {self.samples:.3g} samples (roughly {self.seconds:.2g} s of one "
                f"core) and max_samples is {max_samples:.3g}. epsilon={affordable:g} is "
                "affordable: ask for that, or raise max_samples."
            )
        raise BudgetExceededError(
            f"The route {self.sampler.name!r} cannot reach epsilon={self.epsilon:g}. {message}",
            self.samples,
            affordable,
        )


def estimate_mean(sampler: Sampler, options: Options) -> Estimate:
    """The mean of `sampler` within `options.epsilon`, or a refusal before any sample is drawn."""
    plan = SamplePlan(sampler, options.epsilon, options.delta)
    if sampler.second_moment == 0 and plan.bias.total <= options.epsilon:
        zero = np.zeros(sampler.shape, complex if sampler.is_complex else float)
        return estimate(zero, plan.bias, 0.0, 0, sampler.name)
    plan.check_budget(options.max_samples)
    _keep_freed_memory()
    samples, confidence, bias = int(plan.samples), plan.confidence, plan.bias
    rate = bounds.catoni_rate(sampler.second_moment, samples, confidence)
    job = _Job(sampler, options.seed_sequence(), samples, plan.chunk, rate, plan.stops_early)
    running = bounds.EmpiricalBernstein(
        sampler.bound, sampler.second_moment, options.epsilon - bias.total, confidence
    )

    total: Value = 0.0
    drawn = 0
    chunks = range(-(-samples // job.chunk))
    seconds = job.chunk * sampler.seconds + sampler.setup_seconds
    with contextlib.closing(
        run_tasks(_run_chunk, job, chunks, options, seconds=seconds, label=sampler.name)
    ) as results:
        for count, truncated, plain, sums in results:
            total = total + truncated
            drawn += count
            if job.stops_early:
                running.add(count, plain, sums)
                error = ErrorBound(sampling=running.error) + bias
                if error.total <= options.epsilon:
                    return estimate(running.mean, error, options.delta, drawn, sampler.name)
    noise = bounds.catoni_error(sampler.second_moment, samples, confidence)
    error = ErrorBound(sampling=noise) + bias
    return estimate(total / samples, error, options.delta, samples, sampler.name)


@functools.cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse.

    Until then, every batch of samples would fault its arrays in anew.
    """
    np.empty(30 * 2**20, np.uint8)


@dataclasses.dataclass(frozen=True)
class _Job:
    sampler: Sampler
    seed: np.random.SeedSequence
    samples: int
    chunk: int
    rate: float
    stops_early: bool


def _run_chunk(job: _Job, index: int) -> tuple[int, Value, Value, tuple[complex, float, complex]]:
    """The chunk's size, its truncated sum and, for early stopping, its plain sums."""
    sampler = job.sampler
    count = min(job.chunk, job.samples - index * job.chunk)
    rng = np.random.Generator(np.random.SFC64(child_seed(job.seed, index)))
    spread: Spread
    if isinstance(sampler, TableSampler):
        values, spread = sampler.draw_table(rng, count)
    else:
        values, spread = sampler.draw(rng, count), functools.partial(np.sum, axis=0)
        values = values if sampler.is_complex else values.real
    values = np.ascontiguousarray(values)

    def add_up(weights: np.ndarray) -> Value:
        total = spread(weights)
        return total + 0j if sampler.is_complex else total.real

    truncated = add_up(bounds.soft_truncate(values.ravel(), job.rate).reshape(values.shape))
    if not job.stops_early:
        return count, truncated, 0.0, (0j, 0.0, 0j)
    sums = bounds.power_sums(values)
    if isinstance(sampler, TableSampler):
        sums = (0j, sums[1], complex(sums[1]))
    return count, truncated, add_up(values), sums
