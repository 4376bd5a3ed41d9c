"""Random matchings of a non-negative matrix, each weighed against an upper bound that nests.

For entries in [0, 1] with row sums r, the permanent is at most U = ∏ h(r)/e, and the bounds of
the minors along a column add up to at most U. A hafnian nests likewise under √U. So a sample lies
in [0, 1], in units of the bound. `docs/explanation/matrices.md` has the proofs.
"""

import math

import numpy as np
from scipy.special import logsumexp

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.sampling.samplers import Sampler
from sf_additive.matrices.matchings import Array, Hafnian, Matchings, Permanent

# Any weights give a valid bound, so the steps need not converge.
_SINKHORN_STEPS = 40


class NestedSampler(Sampler):
    """Samples of a non-negative permanent or loop hafnian over exp(`log_bound`)."""

    name = "nested"
    second_moment = 1.0
    bound = 1.0

    def __init__(self, block: Matchings) -> None:
        order, self._heights = block.order, _heights(block.order)
        self._loop_chances: Array | None = None
        with np.errstate(divide="ignore"):
            if isinstance(block, Permanent):
                logs = np.log(block.matrix.real).repeat(block.rows, 0).repeat(block.cols, 1)
                self._columns, factors = self._for_permanent(logs)
            else:
                self._columns, factors = self._for_hafnian(block)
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

    def _for_permanent(self, logs: Array) -> tuple[Array, Array]:
        """The scaled columns, and the logarithm of the bound as one term for each row."""
        found = [
            self._scaled(side, share * weights)
            for side in (logs, logs.T)
            for weights in [sinkhorn(side)]
            for share in (0.0, 0.5, 1.0)
        ]
        return min(found, key=lambda pair: pair[1].sum())

    def _for_hafnian(self, block: Hafnian) -> tuple[Array, Array]:
        """A vertex takes its loop or an edge, so its factor of the bound is the sum of the two."""
        logs, loops = np.log(block.edges.real), np.log(block.loops.real)
        weights = sinkhorn(np.where(np.eye(block.order, dtype=bool), 2 * loops, logs))
        found = [self._scaled(logs, share * weights) for share in (0.0, 0.5, 1.0)]
        columns, squares = min(found, key=lambda pair: np.logaddexp(pair[1] / 2, loops).sum())
        factors = np.logaddexp(squares / 2, loops)
        self._loop_chances = np.exp(loops - factors)
        return columns, factors

    def _scaled(self, logs: Array, weights: Array) -> tuple[Array, Array]:
        """Weigh the columns, and bring the largest entry of each row to 1."""
        logs = logs + weights
        tops = np.maximum(logs.max(axis=1), -5000.0)
        matrix = np.exp(logs - tops[:, None])
        heights = np.interp(matrix.sum(axis=1), np.arange(self._heights.size), self._heights)
        return np.ascontiguousarray(matrix.T), np.log(heights) - 1 + tops - weights


def sample_seconds(block: Matchings) -> float:
    """The rough time of a sample."""
    if isinstance(block, Permanent):
        return costs.seconds(functions=4 * block.order, steps=2.7 * block.order**2)
    return costs.seconds(functions=20 * block.order, steps=block.order**3)


def _heights(order: int) -> Array:
    """h at the integers: h(0) = 1 and h(r + 1) = h(r) exp(1/h(r)). It is linear in between."""
    heights = [1.0]
    for _ in range(order + 1):
        heights.append(heights[-1] * math.exp(1 / heights[-1]))
    return np.array(heights)


def sinkhorn(logs: Array) -> Array:
    """Logarithmic column weights that bring the matrix near a doubly stochastic one."""
    weights = np.zeros(len(logs))
    for _ in range(min(2 + 10**7 // logs.size, _SINKHORN_STEPS)):
        before = weights
        weights = -logsumexp(logs - logsumexp(logs + weights, axis=1, keepdims=True), axis=0)
        if np.abs(weights - before).max() < 1e-3:
            break
    return np.clip(weights, -2000.0, 2000.0)


@kernel()
def _height(heights: Array, total: float) -> float:
    whole = int(max(total, 0.0))
    return float(heights[whole] + (heights[whole + 1] - heights[whole]) * (total - whole))


@kernel()
def _pick(odds: Array, count: int, point: float) -> int:
    """The index at which the running sum of `odds` passes `point`. Its odds are never 0."""
    last = 0
    for k in range(count):
        if odds[k] > 0:
            last = k
            point -= odds[k]
            if point < 0:
                break
    return last


@kernel()
def _permanent_samples(columns: Array, heights: Array, uniforms: Array) -> Array:
    """Each column takes a row with odds in proportion to the entry times the minor's bound."""
    order, out = len(columns), np.empty(len(uniforms))
    rows, sums, old, odds = np.arange(order), np.empty(order), np.empty(order), np.empty(order)
    full = columns.sum(axis=0)
    for sample in range(out.size):
        for i in range(order):
            rows[i], sums[i], old[i] = i, full[i], 1 / _height(heights, full[i])
        weight = 1.0
        for j in range(order):
            left, total = order - j, 0.0
            for k in range(left):
                entry = columns[j, rows[k]]
                sums[k] -= entry
                height = _height(heights, sums[k])
                weight *= height * old[k]
                old[k] = 1 / height
                odds[k] = entry * old[k]
                total += odds[k]
            weight *= math.e * total
            if weight == 0:
                break
            k = _pick(odds, left, total * uniforms[sample, j])
            rows[k], sums[k], old[k] = rows[left - 1], sums[left - 1], old[left - 1]
        out[sample] = min(weight, 1.0)
    return out


@kernel()
def _hafnian_samples(columns: Array, heights: Array, looped: Array, uniforms: Array) -> Array:
    """Drop the `looped` vertices, then always match the vertex whose odds have the least sum."""
    order, out = len(columns), np.empty(len(uniforms))
    alive, sums, odds = np.arange(order), np.empty(order), np.empty(order)
    roots, inverse, full = np.empty((order, order)), np.empty(order), columns.sum(axis=0)
    for sample in range(out.size):
        for i in range(order):
            alive[i], sums[i] = i, full[i]
        left, weight = order, 1.0
        for k in range(order - 1, -1, -1):
            if looped[sample, k]:
                _drop(columns, heights, alive, sums, left, k)
                left -= 1
        for k in range(left):
            weight *= math.sqrt(_height(heights, sums[k]) / _height(heights, full[alive[k]]))
        while left > 1 and left % 2 == 0 and weight > 0:
            for k in range(left):
                inverse[k] = 1 / _height(heights, sums[k])
            for v in range(left):  # roots[v, u]² is the chance that column v takes row u.
                shrink = math.e
                for u in range(left):
                    entry = columns[alive[v], alive[u]]
                    height = _height(heights, sums[u] - entry)
                    shrink *= height * inverse[u]
                    odds[u] = entry / height
                for u in range(left):
                    roots[v, u] = math.sqrt(shrink * odds[u])
            least, v = math.inf, 0
            for k in range(left):
                total = 0.0
                for u in range(left):
                    total += roots[k, u] * roots[u, k]
                if total < least:
                    least, v = total, k
            if least == 0:
                break
            for u in range(left):
                odds[u] = roots[v, u] * roots[u, v]
            u = _pick(odds, left, least * uniforms[sample, left - 1])
            edge = math.sqrt(columns[alive[v], alive[u]]) * math.sqrt(columns[alive[u], alive[v]])
            weight *= least / odds[u] * edge
            for k in (max(u, v), min(u, v)):
                weight *= math.sqrt(math.e / _height(heights, sums[k]))
                weight *= _drop(columns, heights, alive, sums, left, k)
                left -= 1
        out[sample] = 0.0 if left else min(weight, 1.0)
    return out


@kernel()
def _drop(columns: Array, heights: Array, alive: Array, sums: Array, left: int, k: int) -> float:
    """Remove the k-th of `left` vertices, and give the factor by which the rest's bound falls."""
    column, shrink = columns[alive[k]], 1.0
    alive[k], sums[k] = alive[left - 1], sums[left - 1]
    for i in range(left - 1):
        before = _height(heights, sums[i])
        sums[i] -= column[alive[i]]
        shrink *= _height(heights, sums[i]) / before
    return math.sqrt(shrink)
