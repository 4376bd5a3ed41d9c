"""The photon totals of one or two bins of Gaussian light, with one factorisation for many points.

With Σ = V − 1 and d = (1 − z)/2, ⟨zⁿ⟩ = exp(−d·mᵀ(1 + dΣ)⁻¹m/2)/√det(1 + dΣ). Once Σ, bordered by
the mean m, has Hessenberg's form, that costs one pass over the matrix for each z. For one bin the
form is tridiagonal. For two, each z of the first bin leaves a Schur complement on the second.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import hessenberg, lapack

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.runner import run_tasks
from sf_additive.methods.gaussian import dft
from sf_additive.methods.gaussian.sensitivity import MomentErrors
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.reduced import Reduced
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import MAX_TABLE_ENTRIES
from sf_additive.queries.transform import TAIL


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
    guess = _seconds(rows, dft.rough_lengths(query.reduced, counting)[order])

    def prepare() -> Exact:
        bins = _BinFunction(query.reduced, rows, MomentErrors.of(query.model, query.reduced))
        run = functools.partial(bins.read, counting, order)
        return Exact(bin_totals.name, _seconds(rows, np.array(bins.lengths)), run, True)

    yield dft.requoted(bin_totals.name, guess, prepare, counts_query_error=True)


def _seconds(rows: list[np.ndarray], lengths: np.ndarray) -> float:
    if costs.size_of(lengths) > MAX_TABLE_ENTRIES:
        raise Declined(dft.TOO_LONG, over_budget=True)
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
    logs, pivots, _ = _eliminate_band(band, -np.expm1(dft.TILTS) / 2 + 0j)
    totals = (logs.real + math.log(4 / TAIL)) / dft.TILTS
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
