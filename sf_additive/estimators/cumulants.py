"""Polynomials in a and a†, exactly: cumulants add over independent inputs.

A series is a flat array of Taylor coefficients over a box of powers. Every step is done twice: on
the values, and on a majorant M of their moduli whose inputs have errors of at most η·M. A term of
degree d has at most 2d such inputs as factors, so its error is within ((1 + η)²ᵈ − 1)·M.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import factorial

from additive_core.jit import UNIT_ROUNDOFF, kernel
from sf_additive.estimators.route import MAX_TABLE_ENTRIES, Exact, size_of
from sf_additive.optics.factors import Ladder
from sf_additive.optics.reduced import Reduced
from sf_additive.optics.states.base import MAX_DEGREE, Core
from sf_additive.optics.states.tensor import Tensor, lower

# The majorant of a matrix entry is its modulus plus this, which covers its absolute error.
FLOOR = 1 / 32
MAX_BLOCK_SERIES = 2**11


def routes(reduced: Reduced, ladders: Sequence[Ladder]) -> Iterator[Exact]:
    """⟨∏ a†ᵖaᑫ⟩, with one factor for each wire of `reduced`."""
    powers = [power for ladder in ladders for power in (ladder.p, ladder.q)]
    entries, degree = size_of(power + 1 for power in powers), sum(powers)
    blocks = [core.psi.size for core in reduced.state.cores if core.modes > 1]
    if degree > MAX_DEGREE or entries * (degree + 1) > MAX_TABLE_ENTRIES:
        return
    if blocks and (entries > MAX_BLOCK_SERIES or entries * max(blocks) > MAX_TABLE_ENTRIES):
        return
    seconds = 1e-4 + 1e-8 * size_of((power + 1) * (power + 2) / 2 for power in powers)
    seconds += entries * (6e-9 * degree * len(reduced.state.cores) + 2e-10 * entries * sum(blocks))
    yield Exact("cumulants", seconds, lambda options: _moment(reduced, np.array(powers)))


@functools.lru_cache(maxsize=4096)
def core_cumulants(core: Core, degree: int) -> tuple[np.ndarray, float]:
    """The joint cumulants κ[p, q] of a†ᵖ and aᑫ with p + q ≤ `degree`, over their majorant; and η."""
    moments, errors = core.moments(degree)
    k = np.arange(degree + 1)
    used = k[:, None] + k <= degree
    moments, errors = np.where(used, moments, 0), np.where(used, errors, 0.0)
    relative = max(float(np.max(errors / (np.abs(moments) + FLOOR))), UNIT_ROUNDOFF)
    norms = np.outer(factorial(k), factorial(k))
    series = np.array([moments, np.abs(moments) + errors / relative]) / norms
    sizes = np.array([degree + 1] * 2)
    logs = [_convert(s.ravel(), sizes, sign) for s, sign in zip(series, (-1.0, 1.0), strict=True)]
    return np.where(used, np.reshape(logs, series.shape) * norms, 0), relative


def _moment(reduced: Reduced, powers: np.ndarray) -> tuple[complex, float]:
    variables = np.flatnonzero(powers)
    sizes, degree = powers[variables] + 1, int(powers.sum())
    # Variable k multiplies a† = (x − ip)/2 or a = (x + ip)/2 of its wire.
    sources = np.zeros((variables.size, powers.size), complex)
    at = np.arange(variables.size)
    sources[at, variables & ~1], sources[at, variables | 1] = 0.5, 1j * (variables % 2 - 0.5)
    inputs = sources @ reduced.matrix
    raising, lowering = inputs[:, ::2] + 1j * inputs[:, 1::2], inputs[:, ::2] - 1j * inputs[:, 1::2]
    linear = sources @ reduced.mean
    quadratic = sources @ (reduced.covariance - np.eye(powers.size)) @ sources.T

    cores, owners = reduced.state.cores, reduced.state.owners
    alone = [slot for slot, owner in enumerate(owners.tolist()) if cores[owner].modes == 1]
    tables = [core_cumulants(cores[owners[slot]], degree) for slot in alone]
    cumulants = np.array([table for table, _ in tables], complex).reshape(
        -1, 2, degree + 1, degree + 1
    )
    relative = max([reduced.rounding / FLOOR, *(eta for _, eta in tables)])
    parts = [linear, quadratic, raising.T[alone], lowering.T[alone]]
    floors = [FLOOR * (1 + np.abs(linear).max()), FLOOR, FLOOR, FLOOR]
    majorants = [np.abs(part) + floor + 0j for part, floor in zip(parts, floors, strict=True)]
    series, majorant = (
        _convert(_log_series(sizes, *inputs, np.ascontiguousarray(cumulants[:, k])), sizes, 0.0)
        for k, inputs in enumerate((parts, majorants))
    )
    for owner, core in enumerate(cores):
        if core.modes > 1:
            forms = raising[:, owners == owner], lowering[:, owners == owner]
            block, bound, eta = _block_series(core, sizes, *forms)
            series, majorant = _times(series, block, sizes), _times(majorant, bound, sizes)
            relative = max(relative, eta)
    relative += (series.size + len(cores) + 8) * UNIT_ROUNDOFF
    norm = float(math.prod(map(math.factorial, powers.tolist())))
    return series[-1] * norm, math.expm1(2 * degree * relative) * majorant[-1].real * norm


def _block_series(
    block: Tensor, sizes: np.ndarray, raising: np.ndarray, lowering: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The series of ⟨e^{u·a†} e^{v·a}⟩ for an entangled block, its majorant and η."""
    sides = []
    for forms in (raising.conj(), lowering):
        states = [block.psi]
        for size, form in zip(sizes, forms, strict=True):
            longer = []
            for state in states:
                longer.append(state)
                for power in range(1, size):
                    longer.append(sum(c / power * lower(longer[-1], i) for i, c in enumerate(form)))
            states = longer
        sides.append(np.reshape(states, (len(states), -1)))
    powers = np.indices(sizes).reshape(len(sizes), -1)
    lengths = (np.abs(raising) + np.abs(lowering) + FLOOR).sum(axis=1)[:, None]
    degrees = powers.sum(axis=0)
    typical = (1.0 + block.radius) ** degrees
    bound = np.prod(lengths**powers / factorial(powers), axis=0) * typical
    eta = float(np.max(block.moment_errors(degrees) / typical))
    return _antidiagonal_sums(sides[0].conj() @ sides[1].T, sizes), bound + 0j, eta


def _times(first: np.ndarray, second: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return _antidiagonal_sums(np.outer(first, second), sizes)


def _antidiagonal_sums(table: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each power m in the box, the sum of table[j, m − j]."""
    inside = np.ones(table.shape, bool)
    for powers, size in zip(np.indices(tuple(sizes)).reshape(len(sizes), -1), sizes, strict=True):
        inside &= powers[:, None] + powers < size
    rows, columns = np.nonzero(inside)
    out = np.zeros(len(table), complex)
    np.add.at(out, rows + columns, table[rows, columns])
    return out


@kernel()
def _box(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The strides and, for each power, its degree, its last used axis and its entry there."""
    strides = np.ones(sizes.size, np.int64)
    for k in range(sizes.size - 2, -1, -1):
        strides[k] = strides[k + 1] * sizes[k + 1]
    count = strides[0] * sizes[0]
    degrees, axes, entries = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count)
    for i in range(1, count):
        k = sizes.size - 1
        while i // strides[k] % sizes[k] == 0:
            k -= 1
        degrees[i], axes[i], entries[i] = degrees[i - strides[k]] + 1, k, i // strides[k] % sizes[k]
    return strides, degrees, axes, entries


@kernel()
def _log_series(
    sizes: np.ndarray,
    linear: np.ndarray,
    quadratic: np.ndarray,
    raising: np.ndarray,
    lowering: np.ndarray,
    cumulants: np.ndarray,
) -> np.ndarray:
    """The logarithm of the moment generating function."""
    strides, degrees, axes, entries = _box(sizes)
    out = np.zeros(degrees.size, np.complex128)
    for i in range(1, out.size):
        if degrees[i] == 1:
            out[i] = linear[axes[i]]
        elif degrees[i] == 2:
            out[i] = quadratic[axes[i], axes[i - strides[axes[i]]]] / entries[i]
    # split[i, p] is the weight with which power i takes p factors of a† from one core.
    split = np.zeros((out.size, degrees[-1] + 1), np.complex128)
    split[0, 0] = 1.0
    for core in range(cumulants.shape[0]):
        for i in range(1, out.size):
            k, scale = axes[i], 1 / entries[i]
            u, v, before = raising[core, k] * scale, lowering[core, k] * scale, i - strides[k]
            for p in range(degrees[i] + 1):
                split[i, p] = v * split[before, p] + (u * split[before, p - 1] if p else 0j)
                out[i] += split[i, p] * cumulants[core, p, degrees[i] - p]
    return out


@kernel()
def _convert(series: np.ndarray, sizes: np.ndarray, sign: float) -> np.ndarray:
    """The exponential of a series (`sign` 0), its logarithm (−1), or the logarithm's majorant (1)."""
    strides, degrees, _, _ = _box(sizes)
    out = np.zeros(series.size, np.complex128)
    out[0] = 0.0 if sign else 1.0
    logs, exps = (out, series) if sign else (series, out)
    top, digits = np.zeros(sizes.size, np.int64), np.zeros(sizes.size, np.int64)
    for i in range(1, series.size):
        for k in range(sizes.size):
            top[k], digits[k] = i // strides[k] % sizes[k], 0
        total, j = 0j, 0
        while j < i:
            k = sizes.size - 1
            while digits[k] == top[k]:
                j -= digits[k] * strides[k]
                digits[k] = 0
                k -= 1
            digits[k] += 1
            j += strides[k]
            total += degrees[j] * logs[j] * exps[i - j]
        total *= 1 / degrees[i]
        out[i] = series[i] + sign * total if sign else total
    return out
