"""Random matchings of a non-negative matrix, each weighed against an upper bound that nests.

For entries in [0, 1] with row sums r, the permanent is at most U = ∏ h(r)/e, and the bounds of
the minors along a column add up to at most U. A hafnian nests likewise under √U. So a sample lies
in [0, 1], in units of the bound. `docs/explanation/matrices.md` has the proofs.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.sampling.samplers import Sampler
from sf_additive.matrices.balancing import log_moduli, sinkhorn
from sf_additive.matrices.matchings import Array, Matchings, Permanent


class NestedSampler(Sampler):
    """Samples of a non-negative permanent or loop hafnian over exp(`log_bound`)."""

    name = "nested"
    second_moment = 1.0
    bound = 1.0

    def __init__(self, block: Matchings) -> None:
        order, self._heights = block.order, _heights(block.order)
        self._loop_chances: Array | None = None
        if isinstance(block, Permanent):
            logs = log_moduli(block.matrix).repeat(block.rows, 0).repeat(block.cols, 1)
            u, v = sinkhorn(logs)
            found = itertools.chain(self._scaled(logs, v), self._scaled(logs.T, u))
            # The scaled columns, and the logarithm of the bound as one term for each row.
            self._columns, factors = min(found, key=lambda pair: pair[1].sum())
        else:
            # A vertex takes its loop or an edge, so its factor of the bound is the sum of the two.
            logs, loops = log_moduli(block.edges), log_moduli(block.loops)
            weights = sinkhorn(np.where(np.eye(order, dtype=bool), 2 * loops, logs))[1]
            each = ((c, np.logaddexp(f / 2, loops)) for c, f in self._scaled(logs, weights))
            self._columns, factors = min(each, key=lambda pair: pair[1].sum())
            self._loop_chances = np.exp(loops - factors)
        self.log_bound = math.fsum(factors)
        self.seconds = sample_seconds(block)
        # The chances and the running row sums; then the logarithms behind each scaled entry.
        self.bias = ErrorBound(round_off=(32 * (order + 8) ** 3 + 1e5 * order) * UNIT_ROUNDOFF)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        uniforms = rng.random((count, len(self._columns)))
        if self._loop_chances is None:
            return _permanent_samples(self._columns, self._heights, uniforms)
        looped = rng.random(uniforms.shape) < self._loop_chances
        return _hafnian_samples(self._columns, self._heights, looped, uniforms)

    def _scaled(self, logs: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
        """Weigh the columns more or less, and bring the largest entry of each row to 1."""
        for own in np.outer([0, 0.5, 1], np.clip(weights, -2000.0, 2000.0)):
            tops = np.maximum((logs + own).max(axis=1), -5000.0)
            matrix = np.exp(logs + own - tops[:, None])
            heights = np.interp(matrix.sum(axis=1), np.arange(self._heights.size), self._heights)
            yield np.ascontiguousarray(matrix.T), np.log(heights) - 1 + tops - own


def sample_seconds(block: Matchings) -> float:
    """The rough time of a sample."""
    if isinstance(block, Permanent):
        return costs.seconds(functions=4 * block.order, steps=2.7 * block.order**2)
    return costs.seconds(functions=60 * block.order, steps=block.order**3 / 3)


def _heights(order: int) -> Array:
    """h at the integers: h(0) = 1 and h(r + 1) = h(r) exp(1/h(r)). It is linear in between."""
    heights = itertools.accumulate(range(order + 1), lambda h, _: h * math.exp(1 / h), initial=1.0)
    return np.fromiter(heights, float)


@kernel()
def _height(heights: Array, total: float) -> float:
    whole = int(max(total, 0.0))
    return float(heights[whole] + (heights[whole + 1] - heights[whole]) * (total - whole))


@kernel()
def _pick(odds: Array, point: float) -> int:
    """The index at which the running sum of `odds` passes `point`. Its odds are never 0."""
    last = 0
    for k in range(odds.size):
        if odds[k] > 0:
            last = k
            point -= odds[k]
            if point < 0:
                break
    return last


@kernel()
def _permanent_samples(columns: Array, heights: Array, uniforms: Array) -> Array:
    """Each column takes a row with odds in proportion to the entry times the minor's bound.

    A sample is the product of each entry taken over its chance, in units of the bound.
    """
    order, out, full = len(columns), np.empty(len(uniforms)), columns.sum(axis=0)
    log_bound, odds = sum([math.log(_height(heights, r)) - 1 for r in full]), np.empty(order)
    for sample in range(out.size):
        rows, sums, log_weight = np.arange(order), full.copy(), -log_bound
        for j in range(order):
            left, total = order - j, 0.0
            for k in range(left):
                sums[k] -= columns[j, rows[k]]
                odds[k] = columns[j, rows[k]] / _height(heights, sums[k])
                total += odds[k]
            k = _pick(odds[:left], total * uniforms[sample, j])
            log_weight += np.log(total * _height(heights, sums[k]))
            rows[k], sums[k] = rows[left - 1], sums[left - 1]
        out[sample] = math.exp(min(log_weight, 0.0))
    return out


@kernel()
def _hafnian_samples(columns: Array, heights: Array, looped: Array, uniforms: Array) -> Array:
    """Drop the `looped` vertices, then always match the vertex whose odds have the least sum."""
    out = np.zeros(len(uniforms))
    log_bounds = np.array([math.log(_height(heights, r)) - 1 for r in columns.sum(axis=0)]) / 2
    for sample in range(out.size):
        alive = np.flatnonzero(~looped[sample])
        log_weight = -log_bounds[alive].sum()
        while alive.size and alive.size % 2 == 0:
            odds = _odds_of_edges(columns, heights, alive)
            totals = odds @ np.ones(alive.size)
            v, least = totals.argmin(), totals.min()
            if least == 0:
                break
            u = _pick(odds[v], least * uniforms[sample, alive.size - 1])
            edge = math.sqrt(columns[alive[v], alive[u]]) * math.sqrt(columns[alive[u], alive[v]])
            log_weight += np.log(least / odds[v, u] * edge)
            alive = alive[(alive != alive[u]) & (alive != alive[v])]
        out[sample] = 0.0 if alive.size else math.exp(min(log_weight, 0.0))
    return out


@kernel()
def _odds_of_edges(columns: Array, heights: Array, alive: Array) -> Array:
    """√(p(v, u) p(u, v)) among these vertices, where p is the chance that column v takes row u."""
    left = alive.size
    roots, sums = np.empty((left, left)), np.zeros(left)
    for v in range(left):
        for u in range(left):
            roots[v, u] = columns[alive[v], alive[u]]
            sums[u] += roots[v, u]
    inverse = np.array([1 / _height(heights, total) for total in sums])
    for row in roots:
        shrink = math.e
        for u in range(left):
            height = _height(heights, sums[u] - row[u])
            shrink *= height * inverse[u]
            row[u] /= height
        for u in range(left):
            row[u] = math.sqrt(shrink * row[u])
    return roots * roots.T
