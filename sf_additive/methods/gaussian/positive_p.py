"""Binned clicks at any size, from the positive-P representation, with an empirical error.

In normal order Gaussian light is a normal distribution of covariance V − 1, whose negative
directions are drawn along the imaginary axis. At such a point a detector stays dark with the
complex weight exp(−(x² + p²)/4), independently of the others. The mean is unbiased, but no useful
bound on its variance is known.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from additive_core import costs
from additive_core.errors import BudgetExceededError
from additive_core.jit import kernel
from additive_core.options import Options, child_stream
from additive_core.results import ErrorBound, Estimate, estimate
from additive_core.routes import Declined, Randomized, Stage, route
from additive_core.running.runner import run_tasks
from sf_additive.model.kernels.products import exp, quadrature_rows, sincos
from sf_additive.model.kernels.tables import outer_seconds, outer_sum
from sf_additive.queries.clicks import GaussianBinnedClicks

# The error comes from the spread of the means of batches, each of which stays in the cache.
_BATCH = 128
_BATCHES_IN_A_TASK = 16
_FIRST_TASKS = 16
# The variance counts as unknown while one batch carries more than this share of it.
_LARGEST_SHARE = 0.2
_UNPROVEN = "the spread of the positive-P samples"


@route("positive-p", GaussianBinnedClicks, Stage.UNPROVEN)
def positive_p(query: GaussianBinnedClicks, options: Options) -> Iterator[Randomized]:
    """Bins of any size that share no detector. Strong loss makes the spread small."""
    if (query.bins.sum(axis=0) > 1).any():
        raise Declined("It needs bins that share no mode.")
    samples, rows = _FIRST_TASKS * _BATCHES_IN_A_TASK * _BATCH, 2 * len(query.detectors)
    if samples > options.max_samples:
        raise Declined(f"It needs {samples:,} samples to tell their spread.", True)
    flops = 4 * sum(size**2 for size in query.shape)
    each = costs.seconds(functions=2 * rows, blas_flops=2 * rows**2, flops=flops / 2)
    each += outer_seconds(query.shape)
    if (task := _BATCHES_IN_A_TASK * _BATCH) * each <= 4 * costs.TASK_SECONDS and options.epsilon:
        # The quote is that of the likely run. One task tells the spread, always from one seed.
        with np.errstate(over="ignore", invalid="ignore"):
            sums = _Points(query, np.random.SeedSequence(0)).sums(0) / _BATCHES_IN_A_TASK
            variance = float(np.max(sums[1] - sums[0] ** 2))
        width = stdtrit(math.inf, options.delta / (2 * sums[0].size)) / options.epsilon
        likely = _BATCH * width**2 * variance
        most = min(options.max_samples, options.core_seconds / each - task)
        samples = max(samples, math.floor(min(likely, most))) if likely > 0 else samples
    yield Randomized(positive_p.name, samples * each, samples, functools.partial(_run, query, each))


class _Points:
    """Points mean + real·g + i·imaginary·g′, for standard normal g and g′, bin after bin."""

    def __init__(self, query: GaussianBinnedClicks, seed: np.random.SeedSequence) -> None:
        detectors, reduced = np.nonzero(query.bins)[1], query.reduced
        rows, self._seed = quadrature_rows(detectors), seed
        variances, axes = np.linalg.eigh(reduced.covariance[np.ix_(rows, rows)] - np.eye(rows.size))
        root = axes * np.sqrt(np.abs(variances))
        self._roots = root[:, variances > 0].copy(), root[:, variances <= 0].copy()
        self._mean, self._dark = reduced.mean[rows, None], query.dark[detectors]
        self._shape, self._edges = query.shape, np.cumsum([0, *query.bins.sum(axis=1)])

    def sums(self, task: int) -> np.ndarray:
        """Over a task's batches: the sum of their mean tables, of the squares, and the largest."""
        rng, sums = child_stream(self._seed, task), np.zeros((3, math.prod(self._shape)))
        for _ in range(_BATCHES_IN_A_TASK):
            re, im = (root @ rng.standard_normal((root.shape[1], _BATCH)) for root in self._roots)
            re += self._mean
            factors = [
                _click_counts(re[2 * a : 2 * b], im[2 * a : 2 * b], self._dark[a:b])
                for a, b in itertools.pairwise(self._edges)
            ]
            table = outer_sum(np.full(_BATCH, 1 / _BATCH), factors).real
            sums[:2] += table, table**2
            np.maximum(sums[2], np.abs(table), out=sums[2])
        return sums


def _run(query: GaussianBinnedClicks, seconds: float, options: Options) -> Estimate:
    """Batches are added until Student's interval, for all entries at once, is within epsilon."""
    points, each = _Points(query, options.seed_sequence()), _BATCHES_IN_A_TASK * _BATCH
    sums, done, wanted = np.zeros((3, math.prod(query.shape))), 0, _FIRST_TASKS
    while True:
        tasks = range(done, wanted)
        with np.errstate(over="ignore", invalid="ignore"):
            for more in run_tasks(_Points.sums, points, tasks, options, seconds=each * seconds):
                sums[:2], sums[2] = sums[:2] + more[:2], np.maximum(sums[2], more[2])
            done, batches = wanted, wanted * _BATCHES_IN_A_TASK
            means = sums[0] / batches
            scatter = np.maximum(sums[1] - batches * means**2, 0.0)
            worst = np.argmax(scatter)
            width = -stdtrit(batches - 1, options.delta / (2 * means.size))
            error = float(width * np.sqrt(scatter[worst] / batches / (batches - 1)))
            outlier = (sums[2, worst] - abs(means[worst])) ** 2
        is_steady = outlier <= _LARGEST_SHARE * scatter[worst] + 1e-24
        if is_steady and error <= options.epsilon:
            bound = ErrorBound(sampling=error, round_off=1e-12, unproven=frozenset([_UNPROVEN]))
            table = means.reshape(query.shape)
            return estimate(table, bound, options.delta, done * each, positive_p.name)
        needed = done * (1.2 * error / options.epsilon) ** 2 if is_steady else 4 * done
        most = min(options.max_samples, options.core_seconds / seconds) / each
        if not needed <= (most if is_steady else min(most, 16 * _FIRST_TASKS)):
            cause = "is too large for the budget" if is_steady else "rests on a few outliers"
            raise BudgetExceededError(
                f"The positive-P samples spread too widely: after {done * each:,} of them their "
                f"error of {error:.1g} {cause}. They suit light behind strong loss."
            )
        wanted = math.ceil(min(needed, 4 * done))


@kernel()
def _click_counts(real: np.ndarray, imaginary: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """At a batch of points, the distribution of the clicks: a product of linear polynomials.

    A row holds its real and then its imaginary parts. At fixed distances the loop vectorises.
    """
    table, stays = np.zeros((dark.size + 2, 2 * _BATCH)), np.empty(2 * _BATCH)
    table[1, :_BATCH] = 1.0  # Row 0 stands for −1 clicks.
    for mode in range(dark.size):
        for i in range(_BATCH):
            x, y = real[2 * mode, i], imaginary[2 * mode, i]
            p, q = real[2 * mode + 1, i], imaginary[2 * mode + 1, i]
            size = exp((y * y + q * q - x * x - p * p) / 4 - dark[mode])
            sine, cosine = sincos(-(x * y + p * q) / 2)
            stays[i], stays[_BATCH + i] = size * cosine, size * sine
        for row in range(mode + 1, -1, -1):
            rows = table[row : row + 2].reshape(-1)
            for i in range(_BATCH):
                a, b = rows[2 * _BATCH + i] - rows[i], rows[3 * _BATCH + i] - rows[_BATCH + i]
                rows[2 * _BATCH + i] = rows[i] + stays[i] * a - stays[_BATCH + i] * b
                rows[3 * _BATCH + i] = rows[_BATCH + i] + stays[i] * b + stays[_BATCH + i] * a
    return table[1:, :_BATCH] + 1j * table[1:, _BATCH:]
