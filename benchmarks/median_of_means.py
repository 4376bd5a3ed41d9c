"""The paper's median of means: the baseline that our sample counts are measured against."""

import math

import numpy as np

from additive_core.errors import BudgetExceededError, round_up
from additive_core.options import Options, child_seed
from additive_core.results import ErrorBound, Estimate, estimate
from additive_core.running.runner import run_tasks
from additive_core.sampling.samplers import Sampler

CHUNK = 2**14


def median_of_means_layout(sampler: Sampler, epsilon: float, delta: float) -> tuple[int, int]:
    """The number of groups and the samples in each.

    A real mean takes 2 ln(2/δ) groups of 34 σ²/ε². A complex one takes that for each of its parts,
    at ε/2 and δ/2: 544 ln(4/δ) σ²/ε² in all, which the paper shortens to 544 ln(1/δ) σ²/ε².
    """
    parts = 2 if sampler.is_complex else 1
    groups = math.ceil(2 * math.log(2 * parts / delta))
    size = math.ceil(34 * sampler.second_moment * (parts / (epsilon - sampler.bias.total)) ** 2)
    return parts * groups, size


def median_of_means(sampler: Sampler, options: Options) -> Estimate:
    """The mean of a scalar `sampler` within `options.epsilon`, as in the paper."""
    groups, size = median_of_means_layout(sampler, options.epsilon, options.delta)
    if groups * size > options.max_samples:
        affordable = round_up(options.epsilon * math.sqrt(groups * size / options.max_samples))
        raise BudgetExceededError(
            f"Median of means would take {groups * size:.3g} samples and max_samples is "
            f"{options.max_samples:.3g}.",
            groups * size,
            affordable,
        )
    problem = (sampler, options.seed_sequence(), size)
    seconds = size * sampler.seconds
    means = np.array(list(run_tasks(_group_mean, problem, range(groups), options, seconds=seconds)))
    value: complex = float(np.median(means.real))
    if sampler.is_complex:
        value = complex(np.median(means[::2].real), np.median(means[1::2].imag))
    error = ErrorBound(sampling=options.epsilon - sampler.bias.total) + sampler.bias
    return estimate(value, error, options.delta, groups * size, "median-of-means")


def _group_mean(problem: tuple[Sampler, np.random.SeedSequence, int], group: int) -> complex:
    sampler, seed, size = problem
    rng = np.random.default_rng(child_seed(seed, group))
    starts = range(0, size, CHUNK)
    return sum(complex(sampler.draw(rng, min(CHUNK, size - i)).sum()) for i in starts) / size
