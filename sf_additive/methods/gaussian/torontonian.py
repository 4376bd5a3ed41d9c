"""Patterns of clicks, by inclusion and exclusion over the detectors that stay dark.

The chance that a set of detectors stays dark is exp(−mᵀM⁻¹m/4)/√det M, for the block of
M = (V + 1)/2 and of the mean m on that set. The sets form a binary tree whose nodes share their
Schur complements, so each costs a few operations. The sum alternates, and is held in `Pair`s.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF, kernel, tiered
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.threads import check_stopped
from sf_additive.methods.gaussian.sensitivity import (
    FAINT_PHOTONS,
    RATIOS,
    MomentErrors,
    pattern_scales,
)
from sf_additive.model.channels.rounding import STEP, conditioning_error
from sf_additive.model.kernels import double_double
from sf_additive.model.kernels.double_double import (
    add,
    exponentials,
    inverse_root,
    reciprocal,
    times,
)
from sf_additive.model.operators.factors import NO_CLICK
from sf_additive.model.states import gaussian
from sf_additive.queries.clicks import AllClick, GaussianBinnedClicks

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
        strides = size // np.cumprod(query.shape)
        table = np.bincount(_weighted_bits(strides @ query.bins), chances, size)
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
        moved = conditioning_error(mean, covariance, errors.covariance, *vacuum)
        mean, covariance = gaussian.conditioned(mean, covariance, *vacuum)
        errors = MomentErrors(moved, moved)

    errors = errors.plus(STEP * (1 + covariance.diagonal().max()))  # For adding 1 to it.
    table, rounding = _dark_chances(covariance[own, own], mean[own], query.dark)
    for bit in range(count):  # A set bit comes to mean a click, and a clear one any outcome.
        check_stopped()
        _subtract_halves(table.reshape(2, -1, 2, 1 << bit), 1)
    chances = np.zeros(count + 1)
    np.maximum.at(chances, _weighted_bits(np.ones(count, np.int8))[::-1], table[0])
    gain, value = 4 * count * np.sqrt(RATIOS), float(table[0, -1])
    shares = 2 * gain * (errors.mean + gain * errors.covariance)
    error = (
        rounding + STEP * abs(value) + (pattern_scales(chances + rounding, shares) * shares).min()
    )
    error = factor * (error + drift * (abs(value) + error)) + 1e-300
    if error > 1e-6 * factor * value:  # The bound for any probability may be the better one.
        error = min(error, query.error.total + factor * (rounding + STEP) + drift * factor)
    return factor * value, ErrorBound(round_off=error)


def _weighted_bits(weights: np.ndarray) -> np.ndarray:
    """For each number, the sum of the weights of its set bits. The first is the highest bit's."""
    pairs = np.outer(weights[::-1], np.arange(2, dtype=weights.dtype))
    start = np.zeros(1, weights.dtype)
    return functools.reduce(lambda low, pair: np.add.outer(pair, low).ravel(), pairs, start)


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
        values = exponentials(exponents) if exponents.any() else exponents + np.eye(2, 1)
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


@tiered
@kernel()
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


@tiered
@kernel()
def _over_roots(values: np.ndarray, determinants: np.ndarray) -> None:
    for b in range(values.shape[1]):
        root = inverse_root((determinants[0, b], determinants[1, b]))
        values[0, b], values[1, b] = times((values[0, b], values[1, b]), root)


@tiered
@kernel()
def _subtract_halves(table: np.ndarray, target: int) -> None:
    """Along the third axis, write the first entry less the second into entry `target`."""
    high, low = table[0], table[1]
    for i in range(table.shape[1]):
        for j in range(table.shape[3]):
            difference = add((high[i, 0, j], low[i, 0, j]), (-high[i, 1, j], -low[i, 1, j]))
            high[i, target, j], low[i, target, j] = difference
