"""From a `Sampler` to its mean or the square of that: plan the samples, check the budget, run."""

import dataclasses
import functools
import math

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError, round_up
from additive_core.options import Options, child_seed, child_stream
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, Value, estimate
from additive_core.routes.offers import Randomized
from additive_core.routes.refusal import over_max_samples, refusal
from additive_core.running.threads import as_task, check_stopped
from additive_core.sampling import bounds
from additive_core.sampling.chunks import Chunks, Job, chunk_sums
from additive_core.sampling.samplers import LARGEST_CHUNK, MOST_CHUNKS, MOST_SAMPLES, Sampler

CHUNK_SECONDS = 1.2e-2
# A run that may stop early takes shorter chunks, so that it overshoots by little.
SHORTEST_CHUNK_SECONDS = 2.5e-4
SMALLEST_CHUNK = 2**6
# The part of delta that a centred run leaves to the full one, in case it has to give up.
FALLBACK_SHARE = 1 / 16
# The part of the rest that goes to one direction, if a pilot has all but found the mean.
AIMED_SHARE = 15 / 16
LEAST_PILOT = 8
# The random streams of a pilot, of a centred run and of a quote. No chunk has such a number.
_PILOT, _CENTRED, _QUOTE = range(2 * MOST_CHUNKS, 2 * MOST_CHUNKS + 3)

_Centred = bounds.CentredCatoni | bounds.EmpiricalBernstein
_FIRST_CHUNK = 16
# The budget must hold this many times the samples that a modulus of 1 is planned to take.
_MARGIN = 4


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
        """Whether a pilot should look for samples that hardly vary."""
        has_margin = 2 * self.centred_bias.total <= self.epsilon
        is_long = 256 <= self.samples <= MOST_SAMPLES / 4
        return not self.sampler.shape and has_margin and is_long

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
        left = self.epsilon - self.bias.total
        if not left > 0:
            return math.inf
        needed = bounds.catoni_samples(self.sampler.second_moment, left, self.confidence)
        return math.floor(needed * (1 + 1e-12)) + 1 if needed < 1e300 else math.inf

    @property
    def seconds(self) -> float:
        """The rough time of the longest run, on one core."""
        return self.samples * self.sampler.seconds + self.sampler.setup_seconds

    @functools.cached_property
    def likely_seconds(self) -> float:
        """That of a run which stops when it can. A short pilot tells, always from one seed."""
        sampler = self.sampler
        count = int(min(costs.TASK_SECONDS / sampler.seconds, self.samples / 64, 2**14))
        may_stop = self.fits(MOST_SAMPLES) and (self.stops_early or self.may_centre)
        if count < LEAST_PILOT or not may_stop or self.centred_bias.total >= self.epsilon:
            return self.seconds
        values = self.drawn(child_stream(np.random.SeedSequence(0), _QUOTE), count)
        likely = self.tuned(values, self.confidence).forecast
        return min(self.seconds, likely * sampler.seconds + sampler.setup_seconds)

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """So many samples for a pilot, on this thread."""
        parts = []
        for start in range(0, count, chunk := self.chunk):
            check_stopped()
            with as_task():
                parts.append(self.sampler.draw(rng, min(chunk, count - start)))
        return np.concatenate(parts) if self.sampler.is_complex else np.concatenate(parts).real

    def tuned(self, values: np.ndarray, confidence: bounds.Confidence) -> _Centred:
        """A run that may stop early, with the centre and the variance of a pilot's `values`."""
        sampler, target = self.sampler, self.epsilon - self.centred_bias.total
        centre, limit = 0.0 if sampler.shape else values.mean().item(), sampler.second_moment**0.5
        variance = float(np.mean(np.abs(values - centre) ** 2))
        centre *= limit / max(abs(centre), limit)
        if self.stops_early:
            return bounds.EmpiricalBernstein(sampler.bound, variance, target, confidence, centre)
        return bounds.CentredCatoni(sampler.second_moment, variance, target, confidence, centre)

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

    def offer(self, options: Options, pilots_above: float = math.inf) -> Randomized:
        """The run as an offer. A pilot quotes one that is too long, or over so many seconds."""
        limit, affordable = options.core_seconds, None
        seconds = self.seconds if self.seconds <= min(limit, pilots_above) else self.likely_seconds
        in_time = limit / costs.QUOTE_MARGIN / self.sampler.seconds if seconds > limit else math.inf
        if not self.fits(most := max(int(min(options.max_samples, in_time)), 1)):
            affordable = self.affordable_epsilon(most) or math.inf
        run = functools.partial(estimate_mean, self.sampler)
        return Randomized(self.sampler.name, seconds, self.samples, run, affordable)

    def check_budget(self, options: Options) -> None:
        """Raise `BudgetExceededError` unless the plan fits."""
        if not self.offer(options).fits:
            reason = over_max_samples(self.offer(options, 0.0), options)
            raise refusal("A mean of samples", {self.sampler.name: reason}, options)


def estimate_mean(sampler: Sampler, options: Options) -> Estimate:
    """The mean of `sampler` within `options.epsilon`, or a refusal before any sample is drawn."""
    plan = SamplePlan(sampler, options.epsilon, options.delta)
    if sampler.second_moment == 0 and plan.bias.total <= options.epsilon:
        zero = np.zeros(sampler.shape, complex if sampler.is_complex else float)
        return estimate(zero, plan.bias, 0.0, 0, sampler.name)
    plan.check_budget(options)
    seed, spent = options.seed_sequence(), 0
    fallback = dataclasses.replace(plan, delta=options.delta * FALLBACK_SHARE)
    if plan.may_centre and plan.samples + fallback.samples <= options.max_samples:
        running, spent = _pilot(plan, child_stream(seed, _PILOT))
        if running is not None and running.forecast < plan.samples / 3:
            error = _run_centred(plan, running, child_seed(seed, _CENTRED), options)
            spent += running.count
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
    target = plan.epsilon - bias.total
    running = bounds.EmpiricalBernstein(sampler.bound, sampler.second_moment, target, confidence)
    total: Value = 0.0
    job = Job(sampler, seed, chunks, rate, has_sums=plan.stops_early)
    with chunk_sums(job, options, lambda: running.forecast if job.has_sums else samples) as results:
        for chunk in results:
            total = total + chunk[1]
            if job.has_sums:
                running.add(chunk)
                error = ErrorBound(sampling=running.error) + bias
                if error.total <= plan.epsilon:
                    return running.mean, error, running.count
    noise = bounds.catoni_error(sampler.second_moment, samples, confidence)
    return total / samples, ErrorBound(sampling=noise) + bias, samples


def _pilot(plan: SamplePlan, rng: np.random.Generator) -> tuple[_Centred | None, int]:
    """A centred run, tuned by a few samples that it does not use, and their number.

    The pilot goes on until its mean is within a third of epsilon, if aiming would repay that.
    """
    sampler, target = plan.sampler, plan.epsilon - plan.centred_bias.total
    plain = dataclasses.replace(plan.confidence, delta=plan.delta * (1 - FALLBACK_SHARE))
    aimed = dataclasses.replace(plain, aimed=AIMED_SHARE)
    # Outliers that are rarer than this pilot can show move the mean by little.
    telling = min(8 * math.sqrt(sampler.second_moment) / target, plan.samples / 1024)
    count = max(min(plan.samples / 256, 256), telling, LEAST_PILOT)
    if plan.stops_early:
        plain, count = plan.confidence, LEAST_PILOT
    values = np.empty(0)
    while True:
        values = np.append(values, plan.drawn(rng, int(count) - values.size))
        usual, quick = plan.tuned(values, plain), plan.tuned(values, aimed)
        # Outliers that the pilot has missed may still move the mean, by less the longer it is.
        unseen = 2 * max(sampler.second_moment - abs(values.mean()) ** 2, 0) / target / target
        wanted = max(
            9 * values.var() / target / target, quick.forecast / 8 if plan.stops_early else unseen
        )
        if not wanted < min(values.size + usual.forecast - quick.forecast, plan.samples / 8):
            return None if plan.stops_early else usual, values.size
        if wanted <= values.size:
            return quick, values.size
        count = min(math.ceil(1.25 * wanted), 4 * values.size)


def _run_centred(
    plan: SamplePlan, running: _Centred, seed: np.random.SeedSequence, options: Options
) -> ErrorBound:
    """Feed `running` until it meets epsilon, or has had half of the plan's samples."""
    size = min(math.ceil(running.forecast / 3.9), plan.chunk)  # Four, with a little to spare.
    job = Job(plan.sampler, seed, Chunks(int(plan.samples / 2), size, size), has_sums=True)
    if isinstance(running, bounds.CentredCatoni):
        job = Job(plan.sampler, seed, job.chunks, running.rate, running.centre)
    with chunk_sums(job, options, lambda: running.forecast) as results:
        for chunk in results:
            running.add(chunk)
            error = ErrorBound(sampling=running.error) + plan.centred_bias
            if error.total <= plan.epsilon:
                break
    return error


def for_amplitude(options: Options) -> Options:
    """The options at which any amplitude of modulus up to 1 gives its square within `options`."""
    return dataclasses.replace(options, epsilon=options.epsilon / 2 / (1 + options.epsilon))


def estimate_square(sampler: Sampler, options: Options) -> Estimate | None:
    """|mean|² for a mean of modulus up to 1. None if a run could not stop early, or be afforded."""
    plan = SamplePlan(sampler, for_amplitude(options).epsilon, options.delta)
    if not (plan.stops_early and plan.fits(options.max_samples // _MARGIN)):
        return None
    target = options.epsilon * (1 - plan.bias.total / plan.epsilon)
    running = bounds.SquareBernstein(sampler.bound, sampler.second_moment, target, options.delta)
    most = min(_MARGIN * int(plan.samples) + 1024, options.max_samples)
    chunks = Chunks(most, _FIRST_CHUNK, plan.chunk)
    job = Job(sampler, options.seed_sequence(), chunks, has_sums=True)
    with chunk_sums(job, options, lambda: running.forecast) as results:
        running.add(next(results))
        for chunk in results:
            running.add(chunk)
            value, total = running.square(plan.bias.total)
            error = (ErrorBound(sampling=running.error) + plan.bias).scaled_to(total)
            if error.total <= options.epsilon:
                return estimate(value, error, options.delta, running.count, sampler.name)
    raise BudgetExceededError(
        f"The route {sampler.name!r} drew {running.count:,} samples and fell short of "
        f"epsilon={options.epsilon:g}. Raise epsilon or max_samples."
    )
