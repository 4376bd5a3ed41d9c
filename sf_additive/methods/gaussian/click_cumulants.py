"""The cumulants of the number of clicks, from the chances that small sets of detectors stay dark.

With D the number of dark detectors, the mean of the binomial coefficient C(D, t) is the sum of
those chances over all sets of t detectors. Sets that start alike share their Schur complements.
"""

import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF, kernel, tiered
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Exact, route
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from sf_additive.methods.gaussian.sensitivity import MomentErrors
from sf_additive.queries.clicks import GaussianClickCumulants, binomial_weights, cumulants_of


@route("torontonian", GaussianClickCumulants)
def dark_sets(query: GaussianClickCumulants, options: Options) -> Iterator[Exact]:
    """Any number of detectors, at a cost that grows as that number to the power of the order."""
    count = len(query.detectors)
    depth = min(query.order, count)
    sets = [float(min(math.comb(count, size), 10**300)) for size in range(depth + 1)]
    seconds = costs.seconds(
        calls=100 + 8 * count + 4 * sum(sets[: max(depth - 1, 2)]), steps=15 * sum(sets)
    )

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        reduced, sums = query.reduced, np.zeros(query.order + 1)
        matrix = np.pad((reduced.covariance + np.eye(2 * count)) / 2, (0, 1))
        matrix[:-1, -1], problem = reduced.mean / 2, (matrix, query.dark, depth)
        each, sums[0] = seconds / max(count, 1), 1.0
        tasks = run_tasks(_starting_with, problem, range(count), options, seconds=each)
        sums[1 : depth + 1] = sum(tasks)
        values, errors = cumulants_of(*_central_moments(query, sums))
        return values, ErrorBound(round_off=float(errors.max()))

    yield Exact(dark_sets.name, seconds, compute, counts_query_error=True)


def _central_moments(
    query: GaussianClickCumulants, sums: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    """A whole number near the mean, the moments of the clicks about it, and their errors.

    The errors of the model move all the chances together. To first order they act through the
    first two differences of the power, which are far smaller than the terms that cancel.
    """
    reduced, order, count = query.reduced, query.order, len(query.detectors)
    centre, rows = round(count - float(np.nan_to_num(sums[1]))), 2 * min(order, count)
    weights = binomial_weights(count, centre, order)
    moments, sizes = weights @ sums, np.abs(weights) @ sums

    length = math.sqrt(rows) * float(np.abs(reduced.mean).max(initial=0.0))
    trace = rows * (1 + float(reduced.covariance.diagonal().max(initial=0.0)))
    backward = (rows + 4) * UNIT_ROUNDOFF
    solving = MomentErrors(backward * trace, backward * length * math.sqrt(trace))
    rounding = solving.of_logarithm(rows, length)
    rounding += (order * (count + 8) + length**2 + query.dark.sum()) * UNIT_ROUNDOFF
    model = MomentErrors.of(query.model, reduced)
    drift = model.of_logarithm(rows, length + 1)
    if not drift + rounding < 0.1:
        return centre, moments, np.full(order + 1, np.inf)

    even, powers = order // 2 * 2, np.arange(order + 1)
    spread = (abs(moments[even]) + 2 * (drift + rounding) * sizes[even]) ** (1 / max(even, 1))
    slope = powers * (spread + 1) ** (powers - 1.0)
    curvature = powers * (powers - 1) * (spread + 2) ** (powers - 2.0)
    first_order = model.covariance * (curvature * (2 * count) ** 1.5 / 8 + slope * 2 * count)
    first_order += model.mean * slope * math.sqrt(count / 2)
    moved = np.minimum(first_order + 4 * drift**2 * sizes, 2 * drift * sizes)
    return centre, moments, moved + 1.2 * rounding * sizes


def _starting_with(problem: tuple[np.ndarray, np.ndarray, int], first: int) -> np.ndarray:
    """For each size up to a depth, the summed chances of the sets that start with `first`."""
    check_stopped()
    matrix, dark, depth = problem
    sums, later = np.zeros(depth), dark[first + 1 :]
    rest = matrix[2 * first :, 2 * first :].copy()
    sums[0] = _eliminate_detector(rest, dark[first])
    rest = np.ascontiguousarray(rest[2:, 2:])
    if depth > 3:
        for second in range(later.size):
            sums[1:] += _starting_with((rest, later, depth - 1), second)
    elif depth > 1:
        sums[1:] = _singles_and_pairs(rest, later, depth == 3)[: depth - 1]
    sums[1:] *= sums[0]
    return sums


@tiered
@kernel()
def _eliminate_detector(matrix: np.ndarray, dark: float) -> float:
    """The chance that the first detector is dark. The rest of the upper triangle is given that."""
    size = len(matrix)
    matrix[-1, -1] = -dark
    for k in range(2):
        for i in range(k + 1, size):
            ratio, top, row = matrix[k, i] / matrix[k, k], matrix[k, i:], matrix[i, i:]
            for j in range(size - i):
                row[j] -= ratio * top[j]
    return math.exp(matrix[-1, -1]) / math.sqrt(matrix[0, 0] * matrix[1, 1])


@tiered
@kernel(forceinline=True)
def _dark_chance(xx: float, xp: float, pp: float, x: float, p: float, dark: float) -> float:
    """The chance that one detector is dark, from its block of the matrix and of the border."""
    ratio = xp / xx
    pivot, rest = pp - ratio * xp, p - ratio * x
    fading = math.exp(-x * x / xx - rest * rest / pivot - dark) if x or p or dark else 1.0
    return fading / math.sqrt(xx * pivot)


@tiered
@kernel()
def _singles_and_pairs(m: np.ndarray, dark: np.ndarray, with_pairs: bool) -> tuple[float, float]:
    """The summed chances that one detector is dark, and that two are."""
    singles = pairs = 0.0
    for first in range(dark.size):
        a, b = 2 * first, 2 * first + 1
        chance = _dark_chance(m[a, a], m[a, b], m[b, b], m[a, -1], m[b, -1], dark[first])
        ratio, given = m[a, b] / m[a, a], 0.0
        along, across = 1 / m[a, a], 1 / (m[b, b] - ratio * m[a, b])
        x, p = m[a, -1] * along, (m[b, -1] - ratio * m[a, -1]) * across
        for second in range(first + 1, dark.size if with_pairs else 0):
            c, d = 2 * second, 2 * second + 1
            s, t = m[a, c], m[a, d]
            u, v = m[b, c] - ratio * s, m[b, d] - ratio * t
            given += _dark_chance(
                m[c, c] - s * along * s - u * across * u,
                m[c, d] - s * along * t - u * across * v,
                m[d, d] - t * along * t - v * across * v,
                m[c, -1] - s * x - u * p,
                m[d, -1] - t * x - v * p,
                dark[second],
            )
        singles += chance
        pairs += chance * given
    return singles, pairs
