"""⟨∏ Φⁿ⟩ of Gaussian light and its derivatives by the moments, in closed form.

With Σ the covariance in normal order and D = (1 − Φ)/2 on each quadrature, let R = (1 + ΣD)⁻¹,
W = DR and h = −W·mean. The value is Z = √det R · exp(h·mean/2). Its derivative by the mean is hZ,
and that by Σ is (hhᵀ − W)Z/2.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from additive_core import costs
from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.network.reading import Reading
from sf_additive.model.subsets import Subsets
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.phases import ALIAS, Phases, phases_of
from sf_additive.queries.pullback import (
    ExactPullback,
    SampledPullback,
    Summable,
    Summand,
    real_rows,
    spans,
)

_BATCH_ENTRIES = 2**18
# Matrices up to this size are eliminated all at once, and larger ones by halves.
_SMALL = 8


def transform_pullback(query: Gradient) -> ExactPullback:
    """Clicks, grouped counts and the MMD loss of Gaussian light, as sums over Φ."""
    reading, (summands, phases) = query.gaussian, _summands(query)
    if any(each.steps.min(initial=0) < 0 for each in phases):
        raise Declined("It takes no negative weights.")

    def bias(additions: float) -> ErrorBound:
        size = sum(p.norm(1) / 2 ** len(p.clicks) for p in phases) or summands[0].bound
        weights = sum(p.norm(1) * p.amplification for p in phases) or size
        solving = reading.solving_error + additions * UNIT_ROUNDOFF
        error = reading.rounding(size * reading.bound.error + weights * solving / reading.width)
        aliases = ALIAS * size * max(query.rate, 1.0) if any(p.readouts for p in phases) else 0.0
        return ErrorBound(round_off=error, quadrature=aliases)

    found = ExactPullback.summed(reading, query.rows, summands, bias)
    speeds = reading.seconds + costs.seconds(calls=500)
    return dataclasses.replace(found, seconds=found.seconds + speeds)


def fourier_pullback(query: Gradient) -> SampledPullback:
    """The same functions of the counts. Only Φ is drawn, so the samples are bounded."""
    reading, (summands, phases) = query.gaussian, _summands(query)
    if phases and all(each.is_fixed for each in phases):
        raise Declined("There is nothing to draw.")
    found = SampledPullback.of_reading(reading, summands, query.rate, NO_ERROR)
    crest = max((p.norm(1) / p.norm("fro") for p in phases), default=1.0)
    return dataclasses.replace(found, bound=crest * found.deviation)


def _summands(query: Gradient) -> tuple[Sequence["GaussianCounts | GaussianGaps"], list[Phases]]:
    if isinstance(subsets := query.meaning, Subsets):
        return [GaussianGaps(query.reading, subsets, query.dark[subsets.modes])], []
    phases = phases_of(query)
    return [GaussianCounts(query.reading, each, query.rows) for each in phases], phases


def tilted(covariance: np.ndarray, mean: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, ...]:
    """ln Z, h and W for each row of `phi`. The moments may have such a first axis too."""
    halves = np.repeat(1 - (phi if np.any(phi.imag) else phi.real), 2, axis=1) / 2
    roots = np.sqrt(halves)
    outer = roots[:, :, None] * roots[:, None]
    inverse, log_det = _inverted(outer * covariance + np.eye(roots.shape[1]))
    weights = inverse * outer
    h = -(weights @ mean[..., None])[..., 0]
    return (np.sum(h * mean, axis=1) - log_det) / 2, h, weights


def _inverted(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses of 1 + √D Σ √D, and their ln det as a sum over the pivots.

    No pivot reaches the negative real axis, so that follows the right branch.
    """
    size = matrices.shape[1]
    if size <= _SMALL:
        swept, logs = matrices.copy(), np.zeros(len(matrices), matrices.dtype)
        for k in range(size):
            pivot, row = swept[:, k, k, None].copy(), swept[:, k].copy()
            swept -= row[:, :, None] * (row / pivot)[:, None]
            swept[:, k] = swept[:, :, k] = row / pivot
            swept[:, k, k] = -1 / pivot[:, 0]
            logs += np.log(pivot[:, 0])
        return -swept, logs
    top, low = slice(size // 2), slice(size // 2, size)
    first, first_logs = _inverted(matrices[:, top, top])
    solved = first @ matrices[:, top, low]
    second, second_logs = _inverted(matrices[:, low, low] - matrices[:, low, top] @ solved)
    corner = -solved @ second
    blocks = [[first - corner @ solved.swapaxes(1, 2), corner], [corner.swapaxes(1, 2), second]]
    return np.block(blocks), first_logs + second_logs


def tilting_seconds(size: float, cube: float) -> float:
    """The rough time of `tilted` for one row, on `size` quadratures."""
    return costs.seconds(terms=15, elements=25 * size**2, flops=2.4 * cube)


class GaussianCounts(Summable, Summand):
    """`Phases` of Gaussian light. Each point is exact for its Φ."""

    def __init__(self, reading: Reading, phases: Phases, rows: int) -> None:
        self._reading, self._phases, self._rows = reading, phases, rows
        is_read = (phases.phi != 1) | phases.steps.any(axis=0)
        is_read[phases.clicks] = True
        self._modes, self._at = np.flatnonzero(is_read), quadrature_rows(np.flatnonzero(is_read))
        self._moments = reading.covariance[np.ix_(self._at, self._at)], reading.mean[self._at]
        size, self.bound = self._at.size, phases.norm("fro")
        self._batch = max(_BATCH_ENTRIES // (size**2 + phases.entries), 1)
        self.seconds = tilting_seconds(size, size**3)
        self.seconds += phases.entries * costs.seconds(elements=5, flops=4 * size**2)
        self.grid = math.prod(phases.grid)
        self.pieces = -(-self.grid // self._batch)
        self.exact_seconds = self.seconds * min(self.grid, 2**64)

    def piece(self, index: int) -> np.ndarray:
        phi, weights = self._phases.listed(index * self._batch, (index + 1) * self._batch)
        return self._add_up(phi, weights / self.grid, self._reading.zeros(self._rows))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        sums = self._reading.zeros(self._rows)
        for size in spans(count, self._batch):
            self._add_up(*self._phases.drawn(rng, size), sums)
        return sums

    def _add_up(self, phi: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> np.ndarray:
        logs, h, w = tilted(*self._moments, phi[:, self._modes])
        weights = weights * np.exp(logs)
        value, by_mean, by_covariance, *_ = self._reading.parts(sums)
        value += real_rows(weights.sum(axis=1), self._rows)
        by_mean[:, self._at] += real_rows(weights @ h, self._rows)
        curved = np.tensordot(weights / 2, h[:, :, None] * h[:, None] - w, 1)
        by_covariance[:, self._at[:, None], self._at] += real_rows(curved, self._rows)
        return sums


class GaussianGaps(Summable, Summand):
    """The mean of (the parity of Gaussian light − that of the data)², over `Subsets`."""

    bound = 4.0

    def __init__(self, reading: Reading, subsets: Subsets, dark: np.ndarray) -> None:
        self._reading, self._subsets, self._dark = reading, subsets, dark
        cube = 8 * subsets.mean_cube
        self.seconds = (
            subsets.seconds
            + costs.seconds(functions=subsets.size)
            + tilting_seconds(cube ** (1 / 3), cube)
        )
        self._batch = int(min(max(2 * costs.TASK_SECONDS / self.seconds, 1), 2**12))
        self.grid, size = 2**subsets.size, subsets.size + 2
        self.pieces = -(-self.grid // self._batch)
        self.exact_seconds = (subsets.seconds + tilting_seconds(size, size**3)) * min(
            self.grid, 2**64
        )

    def piece(self, index: int) -> np.ndarray:
        listed = self._subsets.listed(index * self._batch, (index + 1) * self._batch)
        return self._add_up(*listed, self._reading.zeros(1))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        sums = self._reading.zeros(1)
        for size in spans(count, self._batch):
            self._add_up(self._subsets.drawn(rng, size), np.ones(size), sums)
        return sums

    def _add_up(self, subsets: np.ndarray, chances: np.ndarray, sums: np.ndarray) -> np.ndarray:
        reading, sizes, wanted = self._reading, subsets.sum(axis=1), self._subsets.parities(subsets)
        value, by_mean, by_covariance, *_ = reading.parts(sums[0])
        for size in np.unique(sizes[sizes > 0]):
            own = np.flatnonzero(sizes == size)
            modes = np.nonzero(subsets[own])[1].reshape(own.size, size)
            at = quadrature_rows(modes.ravel()).reshape(own.size, -1)
            flat = at[:, :, None] * reading.width + at[:, None]
            logs, h, w = tilted(reading.covariance.take(flat), reading.mean[at], 0.0 * modes - 1)
            parities = np.exp(logs - 2 * self._dark[modes].sum(axis=1))
            gaps = parities - wanted[own]
            value += chances[own] @ gaps**2
            weights = (chances[own] * gaps * parities)[:, None]
            np.add.at(by_mean, at.ravel(), (2 * weights * h).ravel())
            curved = weights[..., None] * (h[:, :, None] * h[:, None] - w)
            np.add.at(by_covariance.reshape(-1), flat.ravel(), curved.ravel())
        return sums
