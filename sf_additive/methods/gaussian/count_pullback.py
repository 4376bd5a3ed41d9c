"""⟨∏ Φⁿ⟩ of Gaussian light and its derivatives by the moments, in closed form.

With Σ the covariance in normal order and D = (1 − Φ)/2 on each quadrature, let R = (1 + ΣD)⁻¹,
W = DR and h = −W·mean. The value is Z = √det R · exp(h·mean/2). Its derivative by the mean is hZ,
and that by Σ is (hhᵀ − W)Z/2.
"""

import dataclasses
import math

import numpy as np

from additive_core import costs
from additive_core.results import NO_ERROR, ErrorBound
from additive_core.routes import Declined
from sf_additive.methods.gaussian.taylor import eliminate
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.subsets import Subsets
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.phases import (
    ALIAS,
    AddSlopes,
    CountSummand,
    GapSummand,
    PhaseMeans,
    Phases,
)
from sf_additive.queries.pullback import ExactPullback, SampledPullback, real_rows

_BATCH_ENTRIES = 2**18


def transform_pullback(query: Gradient) -> ExactPullback:
    """Clicks, grouped counts and the MMD loss of Gaussian light, as sums over Φ."""
    reading, (summands, phases) = query.gaussian, _summands(query, True)
    if any(total.steps.min() < 0 for each in phases for total in each.totals):
        raise Declined("It takes no negative weights.")
    size = sum(p.bound / 2**p.clicks.size for p in phases) or sum(s.bound for s in summands)
    weights = sum(p.bound * p.amplification for p in phases) or size

    def bias(adding: float) -> ErrorBound:
        solving = weights * (reading.solving_error + adding) / reading.width
        error = reading.rounding(size * reading.bound.error + solving)
        aliases = ALIAS * size * max(query.rate, 1.0) if any(p.totals for p in phases) else 0.0
        return ErrorBound(round_off=error, quadrature=aliases)

    found = ExactPullback.summed(reading, query.rows, summands, bias)
    speeds = reading.seconds + costs.seconds(calls=500)
    return dataclasses.replace(found, seconds=found.seconds + speeds)


def fourier_pullback(query: Gradient) -> SampledPullback:
    """The same functions of the counts. Only Φ is drawn, so the samples are bounded."""
    reading, (summands, phases) = query.gaussian, _summands(query, False)
    if phases and not any(each.lengths for each in phases):
        raise Declined("There is nothing to draw.")
    found = SampledPullback.of_reading(reading, summands, query.rate, NO_ERROR)
    crest = max((p.bound / p.deviation for p in phases), default=1.0)
    return dataclasses.replace(found, bound=crest * found.deviation)


def _summands(
    query: Gradient, is_listed: bool
) -> tuple[list[CountSummand | GapSummand], list[Phases]]:
    if isinstance(subsets := query.meaning, Subsets):
        size = subsets.size + 2 if is_listed else 2 * subsets.mean_cube ** (1 / 3)
        return [GapSummand(_Parities(query, size), query, subsets)], []
    phases = Phases.of(query, lambda modes: math.inf)
    return [CountSummand(_OnModes(query, p.is_read), p, query.rows) for p in phases], phases


def tilted(covariance: np.ndarray, mean: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, ...]:
    """ln Z, h and W for each row of `phi`. No pivot leaves the principal branch of the root."""
    matrix = np.zeros((2 * mean.size + 1,) * 2, complex)
    matrix[: mean.size] = np.column_stack([covariance, np.eye(mean.size), mean])
    corners, pivots, _ = eliminate(np.repeat(1 - phi, 2, axis=1) / 2 + 0j, matrix)
    logs = (corners[:, -1, -1] - np.log(pivots).sum(axis=1)) / 2
    return logs, corners[:, :-1, -1], -corners[:, :-1, :-1]


def tilting_seconds(size: float) -> float:
    """The rough time of `tilted` for one row, on `size` quadratures."""
    return costs.seconds(terms=15, elements=25 * size**2, flops=2.4 * size**3)


class _OnModes(PhaseMeans):
    """Φ is other than 1 on the modes of the mask `is_read`. Each point is exact for its Φ."""

    grid = 1

    def __init__(self, query: Gradient, is_read: np.ndarray) -> None:
        self._reading, self._is_read = query.reading, is_read
        size = 2 * int(is_read.sum())
        self.batch = self.settings = max(_BATCH_ENTRIES // (size**2 + query.rows), 1)
        self.row_seconds = costs.seconds(elements=5, flops=4 * size**2)
        self.seconds = tilting_seconds(size) + self.row_seconds

    def at(self, phi: np.ndarray, points: object) -> tuple[np.ndarray, AddSlopes]:
        reading, at = self._reading, quadrature_rows(np.flatnonzero(self._is_read))
        moments = reading.covariance[at[:, None], at], reading.mean[at]
        logs, h, w = tilted(*moments, phi[:, self._is_read])

        def add_slopes(sums: np.ndarray, weights: np.ndarray) -> None:
            found = weights * np.exp(logs) @ _slopes(h, w)
            sums[:, reading.columns(at)] += real_rows(found, len(sums))

        return np.exp(logs), add_slopes


class _Parities(PhaseMeans):
    """Φ is −1 on a few modes, of about `size` quadratures, which differ from point to point."""

    grid = 1

    def __init__(self, query: Gradient, size: float) -> None:
        self._reading = query.reading
        self.seconds = costs.seconds(functions=len(query.modes)) + tilting_seconds(size)
        self.batch = self.settings = int(min(max(2 * costs.TASK_SECONDS / self.seconds, 1), 2**12))

    def at(self, phi: np.ndarray, points: object) -> tuple[np.ndarray, AddSlopes]:
        reading, sizes = self._reading, np.count_nonzero(phi < 0, axis=1)
        values, groups = np.ones(len(phi)), []
        for size in np.unique(sizes[sizes > 0]):
            own = np.flatnonzero(sizes == size)
            at = quadrature_rows(np.nonzero(phi[own] < 0)[1]).reshape(own.size, -1)
            covariance = reading.covariance[at[:, :, None], at[:, None]] + np.eye(2 * size)
            w = np.linalg.inv(covariance)
            h = -np.einsum("pab,pb->pa", w, reading.mean[at])
            logs = np.sum(h * reading.mean[at], axis=1) - np.linalg.slogdet(covariance)[1]
            values[own] = np.exp(logs / 2)
            groups.append((own, reading.columns(at).ravel(), _slopes(h, w)))

        def add_slopes(sums: np.ndarray, weights: np.ndarray) -> None:
            for own, columns, slopes in groups:
                np.add.at(sums[0], columns, ((weights * values)[0, own, None] * slopes).ravel())

        return values, add_slopes


def _slopes(h: np.ndarray, w: np.ndarray) -> np.ndarray:
    """For each point, Z and its derivatives over Z, in the order of `Reading.columns`."""
    curved = (h[:, :, None] * h[:, None] - w) / 2
    return np.hstack([np.ones((len(h), 1)), h, curved.reshape(len(h), -1)])
