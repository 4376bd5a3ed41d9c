"""From a `Sampler` to an `Estimate`: plan the samples, check the budget, run the chunks."""

import bisect
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Generator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, round_up
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options, child_seed
from additive_core.results import Estimate, Value, estimate
from additive_core.running.runner import run_tasks
from additive_core.running.threads import as_task
from additive_core.sampling import bounds
from additive_core.sampling.samplers import Sampler, Spread, TableSampler

CHUNK_SECONDS = 1.2e-2
# A run that may stop early takes shorter chunks, so that it overshoots by little.
SHORTEST_CHUNK_SECONDS = 2.5e-4
SMALLEST_CHUNK = 2**6
LARGEST_CHUNK = 2**16
MOST_CHUNKS = 2**24
MOST_SAMPLES = LARGEST_CHUNK * MOST_CHUNKS
# The part of delta that a centred run leaves to the full one, in case it has to give up.
FALLBACK_SHARE = 1 / 16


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
    def may_centre(self) -> bool:
        """Whether a pilot should look for a mean so large that it leaves little variance."""
        has_room = 2 * self.centred_bias.total <= self.epsilon
        is_long = 256 <= self.samples <= MOST_SAMPLES / 4
        return not (self.stops_early or self.sampler.shape) and has_room and is_long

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
    def centred_bias(self) -> ErrorBound:
        """Centring at most doubles the root of the second moment, and so the sums' rounding."""
        return self.bias + ErrorBound(round_off=self.bias.total - self.sampler.bias.total)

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

    @property
    def first_chunk(self) -> int:
        """A fraction of the fewest samples that could stop a run, so that it overshoots little."""
        if not self.stops_early:
            return self.chunk
        fewest = self.confidence.log_odds * self.sampler.bound / self.epsilon
        return min(1 << int(math.log2(max(fewest / 2, 16))), self.chunk)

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
    seed, spent = options.seed_sequence(), 0
    fallback = dataclasses.replace(plan, delta=options.delta * FALLBACK_SHARE)
    if plan.may_centre and plan.samples + fallback.samples <= options.max_samples:
        seeds = (child_seed(seed, 2 * MOST_CHUNKS + index) for index in range(2))  # No chunk's.
        running, spent = _pilot(plan, next(seeds))
        if running.forecast < plan.samples / 3:
            error, drawn = _run_centred(plan, running, next(seeds), options)
            spent += drawn
            if error.total <= options.epsilon:
                return estimate(running.mean, error, options.delta, spent, sampler.name)
            plan = fallback
    value, error, drawn = _run(plan, seed, options)
    return estimate(value, error, options.delta, spent + drawn, sampler.name)


def _run(
    plan: SamplePlan, seed: np.random.SeedSequence, options: Options
) -> tuple[Value, ErrorBound, int]:
    """The mean, its error and the samples drawn: all of the plan's, unless it stops early."""
    sampler, samples, confidence, bias = plan.sampler, int(plan.samples), plan.confidence, plan.bias
    rate = bounds.catoni_rate(sampler.second_moment, samples, confidence)
    chunks = Chunks(samples, plan.first_chunk, plan.chunk)
    running = bounds.EmpiricalBernstein(
        sampler.bound, sampler.second_moment, plan.epsilon - bias.total, confidence
    )
    total: Value = 0.0
    drawn = 0
    job = _Job(sampler, seed, chunks, rate, has_sums=plan.stops_early)
    with _results(job, options, lambda: running.forecast) as results:
        for count, truncated, plain, sums in results:
            total = total + truncated
            drawn += count
            if job.has_sums:
                running.add(count, plain, sums)
                error = ErrorBound(sampling=running.error) + bias
                if error.total <= plan.epsilon:
                    return running.mean, error, drawn
    noise = bounds.catoni_error(sampler.second_moment, samples, confidence)
    return total / samples, ErrorBound(sampling=noise) + bias, samples


def _pilot(plan: SamplePlan, seed: np.random.SeedSequence) -> tuple[bounds.CentredCatoni, int]:
    """A centred run, tuned by a few samples that it does not use, and their number."""
    sampler = plan.sampler
    count = int(min(max(plan.samples / 256, 8), plan.chunk, 256))
    with as_task():
        values = sampler.draw(np.random.Generator(np.random.SFC64(seed)), count)
    values = values if sampler.is_complex else values.real
    centre, limit = values.mean().item(), math.sqrt(sampler.second_moment)
    centre *= limit / max(abs(centre), limit)
    confidence = dataclasses.replace(plan.confidence, delta=plan.delta * (1 - FALLBACK_SHARE))
    tuning = centre, float(values.var()), plan.epsilon - plan.centred_bias.total
    return bounds.CentredCatoni(sampler.second_moment, *tuning, confidence), count


def _run_centred(
    plan: SamplePlan, running: bounds.CentredCatoni, seed: np.random.SeedSequence, options: Options
) -> tuple[ErrorBound, int]:
    """Feed `running` until it meets epsilon, or has had half of the plan's samples."""
    size = min(math.ceil(running.forecast / 3.9), plan.chunk)  # Four, with a little to spare.
    chunks = Chunks(int(plan.samples / 2), size, size)
    job = _Job(plan.sampler, seed, chunks, running.rate, running.centre)
    drawn = 0
    with _results(job, options, lambda: running.forecast) as results:
        for count, truncated, _, _ in results:
            running.add(count, truncated)
            drawn += count
            error = ErrorBound(sampling=running.error) + plan.centred_bias
            if error.total <= plan.epsilon:
                break
    return error, drawn


@functools.cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse.

    Until then, every batch of samples would fault its arrays in anew.
    """
    np.empty(30 * 2**20, np.uint8)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """`samples` in chunks that begin at `first`, and double after every two up to `largest`."""

    samples: int
    first: int
    largest: int

    @functools.cached_property
    def _ramp(self) -> list[int]:
        """Where the first chunks start, up to the first of the largest size."""
        doublings = (self.largest // self.first).bit_length() - 1
        return [0, *itertools.accumulate(self.first << i // 2 for i in range(2 * doublings))]

    def size(self, index: int) -> int:
        return min(self._start(index + 1), self.samples) - self._start(index)

    def count(self, samples: float) -> int:
        """The chunks that hold the first `samples`."""
        samples = math.ceil(min(samples, self.samples))
        if samples <= self._ramp[-1]:
            return bisect.bisect_left(self._ramp, samples)
        return len(self._ramp) - 1 - (self._ramp[-1] - samples) // self.largest

    def _start(self, index: int) -> int:
        step = min(index, len(self._ramp) - 1)
        return self._ramp[step] + (index - step) * self.largest


@dataclasses.dataclass(frozen=True)
class _Job:
    sampler: Sampler
    seed: np.random.SeedSequence
    chunks: Chunks
    rate: float
    centre: complex = 0.0
    has_sums: bool = False


_Sums = tuple[int, Value, Value, tuple[complex, float, complex]]


def _results(
    job: _Job, options: Options, forecast: Callable[[], float]
) -> contextlib.closing[Generator[_Sums, None, None]]:
    chunks, sampler = job.chunks, job.sampler
    results = run_tasks(
        _run_chunk,
        job,
        range(chunks.count(chunks.samples)),
        options,
        seconds=chunks.largest * sampler.seconds + sampler.setup_seconds,
        label=sampler.name,
        forecast=lambda: chunks.count(forecast()),
    )
    return contextlib.closing(results)


def _run_chunk(job: _Job, index: int) -> _Sums:
    """The chunk's size, its truncated sum and, for early stopping, its plain sums."""
    _keep_freed_memory()
    sampler, count = job.sampler, job.chunks.size(index)
    rng = np.random.Generator(np.random.SFC64(child_seed(job.seed, index)))
    spread: Spread
    if isinstance(sampler, TableSampler):
        values, spread = sampler.draw_table(rng, count)
    else:
        values, spread = sampler.draw(rng, count), functools.partial(np.sum, axis=0)
        values = values if sampler.is_complex else values.real
    values = np.ascontiguousarray(values - job.centre if job.centre else values)

    def add_up(weights: np.ndarray) -> Value:
        total = spread(weights)
        return total + 0j if sampler.is_complex else total.real

    truncated = add_up(bounds.soft_truncate(values.ravel(), job.rate).reshape(values.shape))
    if not job.has_sums:
        return count, truncated, 0.0, (0j, 0.0, 0j)
    sums = bounds.power_sums(values)
    if isinstance(sampler, TableSampler):
        sums = (0j, sums[1], complex(sums[1]))
    return count, truncated, add_up(values), sums
