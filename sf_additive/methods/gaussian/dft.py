"""Counts and their weighted totals as the Fourier transform of ⟨∏ Φⁿ⟩, with its pullback.

For Gaussian light with the covariance Σ in normal order, and D = (1 − Φ)/2 on each quadrature, let
R = (1 + ΣD)⁻¹, W = DR and h = −W·mean. Then ⟨∏ Φⁿ⟩ is Z = √det R · exp(h·mean/2). Its derivative by
the mean is hZ, and that by Σ is (hhᵀ − W)Z/2.

The total of one bin has D = (1 − z)/2 on all its modes. Once Σ, bordered by the mean, has
Hessenberg's form, Z costs one pass over the matrix for each z. For one bin the form is tridiagonal.
For two, each z of the first bin leaves a Schur complement on the second.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import hessenberg, lapack

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound, Value
from additive_core.routes import Declined, Exact, Underquoted, route
from additive_core.running.runner import run_tasks
from sf_additive.methods.gaussian import generating
from sf_additive.methods.gaussian.sensitivity import MomentErrors
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.reduced import Reduced
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.gradient import Discrepancy, Gradient
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, budget_seconds
from sf_additive.queries.phases import (
    ALIAS,
    TAIL,
    AddSlopes,
    CountSummand,
    Evaluator,
    GapSummand,
    PhaseMeans,
    Phases,
    Transform,
)
from sf_additive.queries.pullback import ExactPullback, SampledPullback, real_rows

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
    corners, pivots, _ = generating.eliminate(np.repeat(1 - phi, 2, axis=1) / 2 + 0j, matrix)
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


@route("gaussian-dft", Expectation)
def bin_totals(query: Expectation, options: Options) -> Iterator[Exact]:
    """The totals of one or two bins that share no mode."""
    if query.by_mode or query.reduced.inputs.states:
        raise Declined("It takes photon totals of Gaussian light, and no other detector.")
    counting = query.counting_of(query.factors)
    weights = counting.weights
    is_binned = (weights >= 0).all() and (weights.sum(axis=0) == 1).all()
    if len(weights) > 2 or not is_binned:
        raise Declined("It takes one or two bins that share no mode.")
    # The smaller bin is reduced again at each point of the other, and comes last.
    order = np.argsort(-weights.sum(axis=1), kind="stable")
    rows = [quadrature_rows(np.flatnonzero(weights[axis])) for axis in order]
    guess = _seconds(rows, rough_lengths(query.reduced, counting)[order])

    def prepare() -> Exact:
        bins = _BinFunction(query.reduced, rows, MomentErrors.of(query.model, query.reduced))
        run = functools.partial(bins.read, counting, order)
        return Exact(bin_totals.name, _seconds(rows, np.array(bins.lengths)), run, True)

    yield requoted(bin_totals.name, guess, prepare, counts_query_error=True)


def _seconds(rows: list[np.ndarray], lengths: np.ndarray) -> float:
    if costs.size_of(lengths) > MAX_TABLE_ENTRIES:
        raise Declined(TOO_LONG, over_budget=True)
    inner, points = rows[-1].size, float(lengths[-1])
    once = costs.seconds(calls=200, blas_flops=3 * sum(each.size**3 for each in rows))
    if len(rows) == 1:
        return once + costs.seconds(functions=3 * inner * points)
    flops = 40 * inner**3 + 4 * rows[0].size * inner**2
    each = costs.seconds(calls=60, blas_flops=flops, functions=5 * inner * points)
    return once + float(lengths[0]) / 2 * (each + costs.seconds(flops=3 * inner**2 * points))


class _BinFunction:
    """The generating function of the bins, ready for any point.

    Attributes:
        lengths: For each bin, how many totals hold all but `TAIL` of the mass.
    """

    def __init__(self, reduced: Reduced, rows: list[np.ndarray], errors: MomentErrors) -> None:
        covariance, mean = reduced.covariance, reduced.mean
        bands = [_tridiagonal_band(_bordered(covariance, mean, each)) for each in rows]
        self.lengths, self._errors = tuple(map(_length, bands)), errors
        # The least variance is at least 1 over the largest, which Gershgorin's discs bound.
        self._stiffness = sum(1 + float(abs(band[1:]).max(axis=0) @ (2, 1, 0)) for band in bands)
        self._inner, self._rows, self._length = bands[0], len(mean) + 1, math.hypot(*mean)
        if len(rows) > 1:
            # The first bin is diagonalised. Its mean and its rows of Σ couple it to the second.
            first, self._inner = (_bordered(covariance, mean, each) for each in rows)
            self._variances, axes = np.linalg.eigh(first[1:, 1:])
            self._coupling = axes.T @ np.column_stack([mean[rows[0]], covariance[np.ix_(*rows)]])

    def read(
        self, counting: Counting, order: np.ndarray, options: Options
    ) -> tuple[np.ndarray, ErrorBound]:
        """The readouts of the totals. The table is real, so half of the first axis is enough."""
        lengths = [int(length) for length in self.lengths]
        half = _circle(lengths[0])[: lengths[0] // 2 + 1]
        if len(lengths) == 1:
            values, errors = self._along_last(self._inner, half, 0j, 0.0)
        else:
            seconds = costs.seconds(calls=60, blas_flops=40 * len(self._inner) ** 3)
            rows = run_tasks(_BinFunction._row, self, half.tolist(), options, seconds=seconds)
            values, errors = map(np.array, zip(*rows, strict=True))
        table = np.fft.irfftn(values, lengths[::-1], range(len(lengths))[::-1])
        rounding = 2 * float(errors.sum()) / table.size + 256 * UNIT_ROUNDOFF
        table, gain = counting.read(table.transpose(order))
        return table, gain * ErrorBound(truncation=TAIL, round_off=rounding)

    def _row(self, d: complex) -> tuple[np.ndarray, np.ndarray]:
        """The values and their errors all round the second bin's circle."""
        pivots, coupling = 1 + d * self._variances, self._coupling
        gains = d / pivots
        given = self._inner - (coupling.T @ (gains[:, None] * coupling).view(float)).view(complex)
        size = np.abs(self._variances).max() + np.abs(gains) @ (coupling**2).sum(axis=1)
        moved = 8 * (len(coupling) + 4) * UNIT_ROUNDOFF * (size + np.linalg.norm(coupling))
        band, log = _band(hessenberg(given, check_finite=False)), -np.log(pivots).sum() / 2
        return self._along_last(band, _circle(int(self.lengths[1])), log, float(moved))

    def _along_last(
        self, band: np.ndarray, d: np.ndarray, log: complex, moved: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every step is backward stable, and the errors of all are put down to Σ and the mean."""
        logs, _, growth = _eliminate_band(band, d)
        size, rows = float(np.linalg.norm(band)), self._rows
        moved += UNIT_ROUNDOFF * (8 * len(band) * size + 16 * (size + growth))
        drift = self._errors.plus(moved, moved).of_logarithm(rows, self._length, self._stiffness)
        drift += moved + rows**2 * UNIT_ROUNDOFF * (8 + math.log(1 + size + self._stiffness))
        values = np.exp(logs + log)
        return values, np.abs(values) * math.expm1(min(drift, 700))


def _circle(length: int) -> np.ndarray:
    """The values of d at the points of a discrete Fourier transform."""
    return np.asarray(-np.expm1(-2j * np.pi * np.fft.fftfreq(length)) / 2)


def _bordered(covariance: np.ndarray, mean: np.ndarray, rows: np.ndarray) -> np.ndarray:
    block = np.zeros((rows.size + 1,) * 2)
    block[1:, 1:] = covariance if rows.size == len(mean) else covariance[np.ix_(rows, rows)]
    block[0, 1:] = block[1:, 0] = mean[rows]
    np.einsum("ii->i", block)[1:] -= 1
    return block


def _tridiagonal_band(block: np.ndarray) -> np.ndarray:
    """The `_band` of a symmetric matrix after Householder's reduction, which keeps axis 0."""
    diagonal, beside = lapack.dsytrd(block.T, lower=1, lwork=32 * len(block), overwrite_a=1)[1:3]
    return np.column_stack([np.append(beside, 0), diagonal, np.append(0j, beside)])


def _band(matrix: np.ndarray) -> np.ndarray:
    """A row for each column of a Hessenberg matrix, from the entry below the diagonal upwards."""
    columns = np.arange(len(matrix))[:, None]
    rows = columns + 1 - np.arange(len(matrix) + 1)
    return np.where((rows >= 0) & (rows < len(matrix)), matrix[rows % len(matrix), columns], 0)


def _length(band: np.ndarray) -> float:
    """How many totals of a bin hold all but half of `TAIL`, by Chernoff's bound."""
    logs, pivots, _ = _eliminate_band(band, -np.expm1(TILTS) / 2 + 0j)
    totals = (logs.real + math.log(4 / TAIL)) / TILTS
    return float(np.floor(totals[(pivots > 0.02) & np.isfinite(totals)].min(initial=np.inf)) + 1)


@kernel(tiered=True)
def _eliminate_band(band: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """At each d: the logarithm of the value, and the least real part of a pivot. Then the growth.

    Columns are eliminated from the last, so only one is ever changed. It is held over d, without
    its 1. No pivot leaves the principal branch, but the product of two may.
    """
    size, width = band.shape
    re, im = np.zeros((size, d.size)), np.zeros((size, d.size))
    ratio_re, ratio_im, squares = np.zeros(d.size), np.zeros(d.size), np.zeros(d.size)
    logs, pair, lowest = np.zeros(d.size, np.complex128), d.copy(), np.ones(d.size)
    for k in range(size - 1, -1, -1):
        for row in range(max(k + 2 - width, 0), k + 1):
            entry = band[k, k + 1 - row]
            for i in range(d.size):
                x = entry.real - (ratio_re[i] * re[row, i] - ratio_im[i] * im[row, i])
                y = entry.imag - (ratio_re[i] * im[row, i] + ratio_im[i] * re[row, i])
                re[row, i], im[row, i] = x, y
                squares[i] += x * x + y * y
        for i in range(d.size if k else 0):
            pivot = 1 + d[i] * complex(re[k, i], im[k, i])
            lowest[i] = min(lowest[i], pivot.real)
            scale = 1 / (pivot.real * pivot.real + pivot.imag * pivot.imag)
            ratio = d[i] * band[k - 1, 0] * complex(pivot.real * scale, -pivot.imag * scale)
            ratio_re[i], ratio_im[i] = ratio.real, ratio.imag
            if k % 2:
                both = pair[i] * pivot
                modulus = math.log(both.real * both.real + both.imag * both.imag)
                angle = math.atan2(both.imag, both.real)
                if pair[i].imag * pivot.imag > 0 and angle * pivot.imag < 0:
                    angle -= math.copysign(2 * math.pi, angle)
                logs[i] -= complex(modulus / 4, angle / 2)
            pair[i] = pivot
    for i in range(d.size):
        logs[i] += complex(re[0, i] / 2, im[0, i] / 2)
    return logs, lowest, math.sqrt(squares.max())
