"""Patterns and cumulants of clicks, from the chances that sets of detectors stay dark.

The chance that a set of detectors stays dark is exp(−mᵀM⁻¹m/4)/√det M, for the block of
M = (V + 1)/2 and of the mean m on that set. The sets form a binary tree whose nodes share their
Schur complements, so each costs a few operations. The sum alternates, and is held in `Pair`s.

With D the number of dark detectors, the mean of the binomial coefficient C(D, t) is the sum of
those chances over all sets of t detectors. Sets that start alike share their Schur complements.
"""

import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from sf_additive.methods.gaussian import sensitivity
from sf_additive.methods.gaussian.sensitivity import FAINT_PHOTONS, RATIOS, MomentErrors
from sf_additive.model.channels.rounding import STEP
from sf_additive.model.kernels import double_double
from sf_additive.model.kernels.double_double import add, inverse_root, reciprocal, times
from sf_additive.model.operators.one_mode import NO_CLICK
from sf_additive.model.states import gaussian
from sf_additive.queries import clicks
from sf_additive.queries.clicks import AllClick, GaussianBinnedClicks, GaussianClickCumulants

# The table of all sets of this many detectors takes 256 MB.
MAX_DETECTORS = 24
# The tree below a node with this many detectors left is worked out at once, within the cache.
_SUBTREE = 12
# Up to this many clicks are quick to sum term by term.
_FEW = 8


@route("torontonian", AllClick)
def click_pattern(query: AllClick, options: Options) -> Iterator[Exact]:
    """Some detectors click, and any number of others stay dark."""
    if query.term.photon_totals or any(f != NO_CLICK for f in query.term.factors):
        raise Declined("It takes only clicks and dark detectors.")
    count, rows = len(query.detectors), 2 * len(query.term.modes)
    if count <= _FEW and query.reduced.rough_photons[:count].min() < FAINT_PHOTONS:
        raise Declined("A detector is so faint that the sum over its counts has more digits.")
    conditioning = costs.seconds(calls=50 * bool(rows), blas_flops=40 * rows**3)
    seconds = conditioning + table_seconds(count, query.reduced.mean)
    yield Exact(click_pattern.name, seconds, lambda _: _all_click(query), counts_query_error=True)


@route("torontonian", GaussianBinnedClicks)
def exact_binned_clicks(query: GaussianBinnedClicks, options: Options) -> Iterator[Exact]:
    """Bins with few detectors in all, from the chance of every pattern."""
    reduced, size = query.reduced, math.prod(query.shape)
    seconds = table_seconds(reduced.modes, reduced.mean)

    def run(options: Options) -> tuple[np.ndarray, float]:
        chances, error = pattern_chances(reduced.covariance, reduced.mean, query.dark)
        cells = np.zeros(1, int)  # For each pattern, its place in the table.
        for stride in (size // np.cumprod(query.shape) @ query.bins)[::-1]:
            cells = np.append(cells, cells + stride)
        table = np.bincount(cells, chances, size)
        return table.reshape(query.shape), chances.size * (error + UNIT_ROUNDOFF)

    yield Exact.to_rounding(exact_binned_clicks.name, seconds, run)


def table_seconds(detectors: int, mean: np.ndarray) -> float:
    """The rough time of a table of all patterns. It declines one that would not fit."""
    if detectors > MAX_DETECTORS:
        raise Declined(
            f"It sums over every set of the detectors that may click, and takes at most "
            f"{MAX_DETECTORS} of them, not {detectors}.",
            over_budget=True,
        )
    calls = 100 + 10 * detectors + 100 * 2.0 ** (detectors - _SUBTREE)
    return costs.seconds(calls=calls, flops=2**detectors * (600 + 300 * bool(mean.any())))


def pattern_chances(
    covariance: np.ndarray, mean: np.ndarray, dark: np.ndarray
) -> tuple[np.ndarray, float]:
    """The chance of every pattern, whose bits say who clicks, and a bound on the error of each.

    The first detector has the highest bit. Rounding an entry to a double is not counted.
    """
    table, error = _dark_chances(covariance, mean, dark)
    for bit in range(dark.size):
        check_stopped()
        _subtract_halves(table.reshape(2, -1, 2, 1 << bit), 0)
    return table[0, ::-1], error


def _all_click(query: AllClick) -> tuple[float, ErrorBound]:
    """The light is first conditioned on the dark detectors, which leaves it Gaussian."""
    count, errors = len(query.detectors), MomentErrors.of(query.model, query.reduced)
    mean, covariance = query.reduced.mean, query.reduced.covariance
    own, rest = slice(2 * count), slice(2 * count, None)
    factor, drift = 1.0, 0.0
    if rows := len(mean) - 2 * count:
        spread = covariance[rest, rest] + np.eye(rows)
        log = np.linalg.slogdet(spread / 2)[1] + mean[rest] @ np.linalg.solve(spread, mean[rest])
        solving = errors.plus(STEP * (rows + 2) * float(np.linalg.norm(spread)))
        drift = solving.of_logarithm(rows, float(np.linalg.norm(mean[rest])))
        factor, drift = math.exp(-log / 2), math.expm1(min(drift + STEP * rows * (1 + log), 700))
        vacuum = np.eye(len(mean))[rest], np.eye(rows), np.zeros(rows)
        mean, covariance, moved = gaussian.conditioned(mean, covariance, errors.covariance, vacuum)
        errors = MomentErrors(moved, moved)

    errors = errors.plus(STEP * (1 + covariance.diagonal().max()))  # For adding 1 to it.
    table, rounding = _dark_chances(covariance[own, own], mean[own], query.dark)
    for bit in range(count):  # A set bit comes to mean a click, and a clear one any outcome.
        check_stopped()
        _subtract_halves(table.reshape(2, -1, 2, 1 << bit), 1)
    chances = np.zeros(count + 1)
    np.maximum.at(chances, np.bitwise_count(np.arange(2**count, dtype=np.uint32))[::-1], table[0])
    gain, value = 4 * count * np.sqrt(RATIOS), float(table[0, -1])
    shares = 2 * gain * (errors.mean + gain * errors.covariance)
    moving = (sensitivity.pattern_scales(chances + rounding, shares) * shares).min()
    error = rounding + STEP * abs(value) + moving
    error = factor * (error + drift * (abs(value) + error)) + 1e-300
    if error > 1e-6 * factor * value:  # The bound for any probability may be the better one.
        error = min(error, query.error.total + factor * (rounding + STEP) + drift * factor)
    return factor * value, ErrorBound(round_off=error)


def _dark_chances(
    covariance: np.ndarray, mean: np.ndarray, dark: np.ndarray
) -> tuple[np.ndarray, float]:
    """For each set of detectors, by its bits, the chance that it stays dark, as a `Pair`.

    It also gives a bound on the error of any alternating sum of these.
    """
    count, top = dark.size, max(dark.size - _SUBTREE, 0)
    # The detector that is taken last gets the highest bit of its part of the tree.
    order = np.array([*reversed(range(top)), *reversed(range(top, count))], np.intp)
    rows = (2 * order[:, None] + np.arange(2)).ravel()
    matrix = (covariance[np.ix_(rows, rows)] + np.eye(rows.size)) / 2
    root = np.zeros((2, rows.size + 1, rows.size + 1, 1))
    root[0, :-1, :-1, 0], root[0, :-1, -1, 0] = matrix, mean[rows] / 2

    nodes, determinants = _branched(root, np.eye(2, 1), dark[order[:top]])
    table = np.empty((2, 2**top, 2 ** (count - top)))
    for node in range(2**top):
        check_stopped()
        own = slice(node, node + 1)
        leaves, products = _branched(nodes[..., own], determinants[:, own], dark[order[top:]])
        exponents = leaves.reshape(2, -1).copy()
        is_centred = not exponents.any()
        values = exponents + np.eye(2, 1) if is_centred else double_double.exponentials(exponents)
        _over_roots(values, products.copy())
        table[:, node] = values

    # The elimination is exact for a matrix whose entries moved by `moved` times √(MᵢᵢMⱼⱼ).
    moved = 4 * (rows.size + 2) * double_double.PAIR_ROUNDOFF
    relative = moved * (rows.size + matrix.trace() + dark.sum()) * (rows.size + 4 * mean @ mean)
    relative += double_double.EXPONENTIAL_ROUNDOFF
    return table.reshape(2, -1), float(2 * relative * table[0].sum()) + 1e-250


def _branched(
    nodes: np.ndarray, determinants: np.ndarray, dark: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes after each of the next detectors has been ignored, or else found dark.

    The axes of `nodes` are the two parts of a `Pair`, the rows, the columns, and the nodes.
    """
    for mean_dark_count in dark:
        seen, products = nodes.copy(), determinants.copy()
        _find_dark(seen, products, mean_dark_count)
        nodes = np.concatenate([nodes[:, 2:, 2:], seen[:, 2:, 2:]], axis=-1)
        determinants = np.concatenate([determinants, products], axis=-1)
    return nodes, determinants


@kernel(tiered=True)
def _find_dark(nodes: np.ndarray, determinants: np.ndarray, dark: float) -> None:
    """Eliminate the first two rows in the upper triangle. The corner holds the exponent."""
    size, count = nodes.shape[1], nodes.shape[3]
    high, low, ratios = nodes[0], nodes[1], np.empty((4, count))
    for k in range(2):
        for b in range(count):
            pivot = high[k, k, b], low[k, k, b]
            ratios[0, b], ratios[1, b] = reciprocal((-pivot[0], -pivot[1]))
            determinant = times((determinants[0, b], determinants[1, b]), pivot)
            determinants[0, b], determinants[1, b] = determinant
        for i in range(k + 1, size):
            for b in range(count):
                ratio = times((ratios[0, b], ratios[1, b]), (high[k, i, b], low[k, i, b]))
                ratios[2, b], ratios[3, b] = ratio
            for j in range(i, size):
                for b in range(count):
                    step = times((ratios[2, b], ratios[3, b]), (high[k, j, b], low[k, j, b]))
                    high[i, j, b], low[i, j, b] = add((high[i, j, b], low[i, j, b]), step)
    for b in range(count):
        high[-1, -1, b], low[-1, -1, b] = add((high[-1, -1, b], low[-1, -1, b]), (-dark, 0.0))


@kernel(tiered=True)
def _over_roots(values: np.ndarray, determinants: np.ndarray) -> None:
    for b in range(values.shape[1]):
        root = inverse_root((determinants[0, b], determinants[1, b]))
        values[0, b], values[1, b] = times((values[0, b], values[1, b]), root)


@kernel(tiered=True)
def _subtract_halves(table: np.ndarray, target: int) -> None:
    """Along the third axis, write the first entry less the second into entry `target`."""
    high, low = table[0], table[1]
    for i in range(table.shape[1]):
        for j in range(table.shape[3]):
            difference = add((high[i, 0, j], low[i, 0, j]), (-high[i, 1, j], -low[i, 1, j]))
            high[i, target, j], low[i, target, j] = difference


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
        values, errors = clicks.cumulants_of(*_central_moments(query, sums))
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
    weights = clicks.binomial_weights(count, centre, order)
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


@kernel(tiered=True)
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


@kernel(tiered=True, forceinline=True)
def _dark_chance(xx: float, xp: float, pp: float, x: float, p: float, dark: float) -> float:
    """The chance that one detector is dark, from its block of the matrix and of the border."""
    ratio = xp / xx
    pivot, rest = pp - ratio * xp, p - ratio * x
    fading = math.exp(-x * x / xx - rest * rest / pivot - dark) if x or p or dark else 1.0
    return fading / math.sqrt(xx * pivot)


@kernel(tiered=True)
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
