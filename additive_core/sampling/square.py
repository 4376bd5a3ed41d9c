"""The squared modulus of a bounded sampler's mean, by one run that stops when that is known."""

import dataclasses

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.results import ErrorBound, Estimate, estimate
from additive_core.sampling.bounds import SquareBernstein
from additive_core.sampling.chunks import Chunks, Job, chunk_sums
from additive_core.sampling.mean import SamplePlan
from additive_core.sampling.samplers import Sampler

_FIRST_CHUNK = 16
# The budget must hold this many times the samples that a modulus of 1 is planned to take.
_MARGIN = 4


def for_amplitude(options: Options) -> Options:
    """The options at which any amplitude of modulus up to 1 gives its square within `options`."""
    return dataclasses.replace(options, epsilon=options.epsilon / 2 / (1 + options.epsilon))


def estimate_square(sampler: Sampler, options: Options) -> Estimate | None:
    """|mean|² for a mean of modulus up to 1. None if a run could not stop early, or be afforded."""
    plan = SamplePlan(sampler, for_amplitude(options).epsilon, options.delta)
    if not (plan.stops_early and plan.fits(options.max_samples // _MARGIN)):
        return None
    target = options.epsilon * (1 - plan.bias.total / plan.epsilon)
    running = SquareBernstein(sampler.bound, sampler.second_moment, target, options.delta)
    chunks = Chunks(
        min(_MARGIN * int(plan.samples) + 1024, options.max_samples), _FIRST_CHUNK, plan.chunk
    )
    job, drawn = Job(sampler, options.seed_sequence(), chunks, has_sums=True), 0
    with chunk_sums(job, options, lambda: running.forecast) as results:
        for count, _, plain, sums in results:
            running.add(count, plain, sums)
            if (drawn := drawn + count) == count:
                continue
            value, total = running.square(plan.bias.total)
            error = (ErrorBound(sampling=running.error) + plan.bias).scaled_to(total)
            if error.total <= options.epsilon:
                return estimate(value, error, options.delta, drawn, sampler.name)
    raise BudgetExceededError(
        f"The route {sampler.name!r} drew {drawn:,} samples and fell short of "
        f"epsilon={options.epsilon:g}. Raise epsilon or max_samples."
    )
