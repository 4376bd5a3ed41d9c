"""Plans whose epsilon is relative: to the value, or to a proven bound on it that is its *scale*."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from additive_core.errors import BudgetExceededError, round_up
from additive_core.options import Options, child_seed, child_stream
from additive_core.plans.plan import Plan, Share, run_all
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, estimate
from additive_core.sampling.bounds import Confidence, EmpiricalBernstein
from additive_core.sampling.chunks import Chunks, Job, chunk_sums
from additive_core.sampling.mean import CHUNK_SECONDS
from additive_core.sampling.samplers import LARGEST_CHUNK, MOST_CHUNKS, Sampler

# Enough samples for a rough variance, in a time that nobody notices.
_LEAST_PILOT = 16
_LARGEST_PILOT = 2048
_PILOT_SECONDS = 0.05
# Where the whole budget could not tell the value from 0, a run only lowers the upper bound.
_BRIEF_SECONDS = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class RelativeProduct(Plan):
    """A product of `factors`, each after its share of epsilon and delta. The shares add up to 1.

    Attributes:
        multiply: Gives the product of their results, which may each come in a unit of its own.
    """

    factors: Sequence[tuple[float, Plan]]
    multiply: Callable[[list[Estimate]], Estimate]
    role = "A product"

    @staticmethod
    def of_a_factor(options: Options, share: float, index: int = 0) -> Options:
        """Relative errors that add up to ln(1 + ε/(1 + ε)) compound to less than ε."""
        if share == 1:
            return options
        whole = math.log1p(options.epsilon / (1 + options.epsilon)) * (1 - 1e-6)
        return options.part(index, epsilon=whole * share, delta=options.delta * share)

    def shares(self, options: Options) -> list[Share]:
        each = (self.of_a_factor(options, share, i) for i, (share, _) in enumerate(self.factors))
        return [
            Share(plan, dataclasses.replace(own, epsilon=options.epsilon), own.epsilon)
            for (_, plan), own in zip(self.factors, each, strict=True)
        ]

    def run(self, options: Options) -> Estimate:
        return self.multiply(run_all(self.shares(options)))


class RelativeMean(Plan):
    """The mean of samples in [0, 1], by a run that stops at a relative error.

    A few samples forecast the run at these `options`. They tune it, and no proof rests on them.

    Attributes:
        sampler: Its bias includes the rounding of the sums within and over the chunks.
        most: After so many samples it stops at any error that is within epsilon of the `scale`.
        needed: The samples that the relative error is likely to take.
    """

    role = "A mean, to within a share of itself"

    def __init__(
        self, sampler: Sampler, scale: Callable[[], float], options: Options, most: int
    ) -> None:
        sums = ErrorBound(round_off=(LARGEST_CHUNK + MOST_CHUNKS) * UNIT_ROUNDOFF)
        self.sampler = sampler = sampler.with_bias(sums)
        self._scale, self.most, self._odds = scale, most, Confidence(options.delta).log_odds
        longest = min(max(_PILOT_SECONDS / sampler.seconds, _LEAST_PILOT), _LARGEST_PILOT, most / 2)
        rng = child_stream(child_seed(options.seed_sequence(), 0), 0)
        pilot, self.needed = np.empty(0), math.inf
        # The pilot doubles until it holds a quarter of the samples that it forecasts.
        while pilot.size < min(int(longest), self.needed / 4):
            more = min(max(pilot.size, _LEAST_PILOT), int(longest) - pilot.size)
            self._pilot = pilot = np.append(pilot, sampler.draw(rng, more))
            self._target = options.epsilon / (1 + options.epsilon) * float(pilot.mean())
            if (noise := self._target - sampler.bias.total) > 0:
                self.needed = 2 * self._odds * (float(pilot.var()) / noise + 1) / noise

    @staticmethod
    def fewest_samples(options: Options) -> float:
        """A smaller budget does not pay for the pilot and for any error at all."""
        return max(8 * Confidence(options.delta).log_odds, 4 * _LEAST_PILOT)

    def may_settle(self, options: Options, rival: float) -> bool:
        """For a run that falls short: whether it meets the scale, and beats a `rival` error."""
        brief = int(max(_BRIEF_SECONDS / self.sampler.seconds, self.fewest_samples(options)))
        allowed = options.epsilon * self._scale() / 2
        if self._error_at(self.most) > self._pilot.mean() and self._error_at(brief) <= allowed:
            self.most = min(brief, self.most)
        return self._error_at(self.most) <= min(allowed, rival / 4)

    def seconds(self, options: Options) -> float:
        return min(self.needed, self.most) * self.sampler.seconds

    def run(self, options: Options) -> Estimate:
        sampler, epsilon = self.sampler, options.epsilon
        target, samples = max(self._target, self._error_at(self.most)), min(self.needed, self.most)
        size = int(min(max(min(CHUNK_SECONDS / sampler.seconds, samples / 32), 1), LARGEST_CHUNK))
        chunks = Chunks(min(options.max_samples - self._pilot.size, size * MOST_CHUNKS), size, size)
        job = Job(sampler, child_seed(options.seed_sequence(), 1), chunks, has_sums=True)
        moment = float(np.mean(self._pilot**2))
        running = EmpiricalBernstein(1.0, moment, target, Confidence(options.delta))
        with chunk_sums(job, options, lambda: samples) as results:
            for chunk in results:
                running.add(chunk)
                error = ErrorBound(sampling=running.error) + sampler.bias
                is_relative = error.total <= epsilon * (np.asarray(running.mean) - error.total)
                is_last = running.count + size > self.most
                if is_relative or (is_last and error.total <= epsilon * self._scale()):
                    drawn = running.count + self._pilot.size
                    return estimate(running.mean, error, options.delta, drawn, sampler.name)
        least = max(np.asarray(running.mean) - error.total, self._scale())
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
