"""Counts and their weighted totals as the Fourier transform of ⟨∏ Φⁿ⟩, with its pullback.

For Gaussian light with the covariance Σ in normal order, and D = (1 − Φ)/2 on each quadrature, let
R = (1 + ΣD)⁻¹, W = DR and h = −W·mean. Then ⟨∏ Φⁿ⟩ is Z = √det R · exp(h·mean/2). Its derivative by
the mean is hZ, and that by Σ is (hhᵀ − W)Z/2.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import NO_ERROR, ErrorBound, Value
from additive_core.routes import Declined, Exact, Underquoted, route
from sf_additive.methods.gaussian import generating
from sf_additive.methods.gaussian.generating import eliminate
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.reduced import Reduced
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.gradient import Discrepancy, Gradient
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, budget_seconds
from sf_additive.queries.phases import (
    ALIAS,
    AddSlopes,
    CountSummand,
    GapSummand,
    PhaseMeans,
    Phases,
)
from sf_additive.queries.pullback import ExactPullback, SampledPullback, real_rows
from sf_additive.queries.transform import TAIL, Evaluator, Transform

# The values of ln Φ at which Chernoff's bound is tried, from very bright light to very faint.
TILTS = np.geomspace(2e-4, 12, 28)
TOO_LONG = "The totals span too many values to fit in memory. Ask for fewer groups."
_BATCH_ENTRIES = 2**18


@route("dft", Expectation)
def generating_transform(query: Expectation, options: Options) -> Iterator[Exact]:
    """Gaussian light, and a few photons in any Gaussian circuit."""
    if query.by_mode:
        counting, cut = query.as_counting(min(options.epsilon / 4, TAIL))
    else:  # Checking the precision of many modes takes as long as `bins` would in all.
        counting, cut = query.counting_of(query.factors), NO_ERROR
    if not counting.readouts:
        raise Declined("There are no counts to transform.")
    if math.isinf((evaluator := GeneratingEvaluator(query.reduced)).seconds):
        raise Declined("Too many modes hold non-Gaussian light.")
    if costs.size_of(lengths := rough_lengths(query.reduced, counting)) > 16 * MAX_TABLE_ENTRIES:
        raise Declined(TOO_LONG)

    def prepare() -> Exact:
        query.check_precision()
        transform = evaluator.covering(counting.phi, counting.weights)

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            table, rounding = transform.run(options)
            from_zero = tuple(slice(-int(low), None) for low in transform.lowest)
            table, gain = counting.read(table[from_zero])
            return table, gain * ErrorBound(truncation=TAIL, round_off=rounding) + cut

        return Exact(evaluator.name, transform.seconds, compute)

    points = costs.size_of(lengths) / 2 + len(lengths) * TILTS.size
    yield requoted(evaluator.name, costs.seconds(calls=250) + points * evaluator.seconds, prepare)


def requoted(
    name: str, guess: float, prepare: Callable[[], Exact], counts_query_error: bool = False
) -> Exact:
    """An offer that learns its length by `prepare`, and competes again if the `guess` was low."""

    def compute(options: Options) -> tuple[Value, ErrorBound]:
        if math.isinf((rest := prepare()).seconds):
            raise Declined(TOO_LONG, over_budget=True)
        if rest.seconds > min(2 * guess, budget_seconds(options)):
            raise Underquoted(rest)
        return rest.compute(options)

    return Exact(name, guess, compute, counts_query_error)


def rough_lengths(reduced: Reduced, counting: Counting) -> np.ndarray:
    """A guess from the means, for the quote. Squeezed light has longer tails."""
    sizes, photons = np.abs(counting.weights), np.maximum(reduced.rough_photons, 0.0)
    spread = 25 * (1 + ((sizes > 0) * photons).max(axis=1)) + 10 * np.sqrt((sizes > 0) @ photons)
    most = np.minimum(spread + (sizes > 0) @ photons, reduced.max_photons)
    return np.asarray(sizes.max(axis=1) * most + 1)


class GeneratingEvaluator(Evaluator):
    """Exact values of ⟨∏ Φⁿ⟩, each in about `seconds`. They are laid out at their first use."""

    def __init__(self, reduced: Reduced) -> None:
        self._reduced, self._variables = reduced, generating.Variables({})
        self._variables.add_inputs(reduced)
        self.name = ("recurrence" if reduced.inputs.states else "gaussian") + "-dft"
        self.seconds = generating.seconds_at_a_point(reduced, self._variables, reduced.modes)

    @functools.cached_property
    def _function(self) -> generating.Generating:
        modes = np.arange(self._reduced.modes)
        return generating.Generating(self._reduced, self._variables.order, modes)

    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        values, errors = self._variables.contract(*self._function.forms(phi)[:2])
        return values, float(errors.max())

    def covering(self, phi: np.ndarray, weights: np.ndarray, tail: float = TAIL) -> Transform:
        """The transform that misses at most `tail` of the mass."""
        each = tail / (2 * len(weights))
        lowest = tuple(-self._largest_total(np.maximum(-row, 0), each) for row in weights)
        highest = [self._largest_total(np.maximum(row, 0), each) for row in weights]
        lengths = tuple(high - low + 1 for low, high in zip(lowest, highest, strict=True))
        return Transform(self, phi, weights, lowest, lengths, tail)

    def _largest_total(self, weights: np.ndarray, chance: float) -> float:
        """A total that weights·n exceeds with at most this `chance`. No weight is negative.

        It is Chernoff's bound, from Φ > 1. Positive pivots show that the mean is finite there.
        """
        if not weights.any():
            return 0
        tilts = TILTS / weights.max()
        forms, slack, pivots = self._function.forms(np.exp(np.outer(tilts, weights)))
        values, errors = self._variables.contract(forms, slack)
        means = 2 * (np.abs(values) + errors)
        valid = (pivots > 0.02) & np.isfinite(means)
        totals = np.floor((np.log(means[valid]) - math.log(chance)) / tilts[valid])
        return float(totals.min(initial=self._reduced.max_photons * weights.max()))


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
    if isinstance(subsets := query.meaning, Discrepancy):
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
