"""Polynomials in a and a†, exactly: cumulants add over independent inputs.

A series is a flat array of Taylor coefficients over a box of powers. Every step is a polynomial,
and is done three times: on the values, on their moduli, and on their moduli plus their errors. The
difference of the last two bounds the error.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import factorial

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Declined, Exact, route
from sf_additive.model.operators.one_mode import is_polynomial
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import MAX_DEGREE, ProductInput
from sf_additive.model.states.cumulants import (
    box_of,
    bracket,
    convert,
    error_between,
    in_quadratures,
    state_cumulants,
)
from sf_additive.model.states.gaussian import symplectic_form
from sf_additive.model.states.tensor import Tensor, lower
from sf_additive.queries.closed_forms import QuadraticForm, QuadraticMoment
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.limits import MAX_TABLE_ENTRIES

# A block's series is summed from a table of its length squared.
MAX_BLOCK_SERIES = 2**11


@route("cumulants", Expectation)
def from_cumulants(query: Expectation, options: Options) -> Iterator[Exact]:
    """⟨∏ a†ᵖaᑫ⟩ behind any Gaussian channel. It follows the model's errors itself."""
    if query.photon_totals or not is_polynomial(query.by_mode):
        raise Declined("It needs a polynomial in the ladder operators.")
    reduced, states = query.reduced, query.reduced.inputs.states
    powers = [power for ladder in query.ladders for power in (ladder.p, ladder.q)]
    entries, degree = costs.size_of(power + 1 for power in powers), sum(powers)
    blocks = [(s.psi.size, s.modes) for s in states if isinstance(s, Tensor) and s.modes > 1]
    widest = max([degree + 1, *(size for size, _ in blocks)])
    too_long = entries * widest > MAX_TABLE_ENTRIES or (blocks and entries > MAX_BLOCK_SERIES)
    if degree > MAX_DEGREE or too_long:
        raise Declined("Its series is too long. Ask for a product of fewer ladder operators.")
    steps = 10 * costs.size_of((power + 1) * (power + 2) / 2 for power in powers)
    seconds = costs.seconds(calls=50, steps=steps + 6 * entries * degree * len(states))
    for size, modes in blocks:  # Each mode is lowered twice for every entry, in NumPy.
        elements, flops = entries * (10 * modes * size + 50 * entries), 8 * entries**2 * size
        seconds += costs.seconds(calls=100 * degree, elements=elements, blas_flops=flops)
    yield Exact(from_cumulants.name, seconds, lambda _: _moment(reduced, np.array(powers)), True)


def _moment(reduced: Reduced, powers: np.ndarray) -> tuple[complex, ErrorBound]:
    variables = np.flatnonzero(powers)
    sizes, degree = powers[variables] + 1, int(powers.sum())
    # Variable k multiplies a† = (x − ip)/2 or a = (x + ip)/2 of its mode.
    sources = np.zeros((variables.size, powers.size), complex)
    at = np.arange(variables.size)
    sources[at, variables & ~1], sources[at, variables | 1] = 0.5, 1j * (variables % 2 - 0.5)
    inputs, doubt = (sources @ reduced.matrix).T, 2 * reduced.rounding
    raising = bracket(inputs[::2] + 1j * inputs[1::2], doubt)
    lowering = bracket(inputs[::2] - 1j * inputs[1::2], doubt)
    linear = bracket(sources @ reduced.mean, doubt * (1 + np.abs(reduced.mean).max()))
    normal = reduced.covariance - np.eye(powers.size)
    quadratic = bracket(sources @ normal @ sources.T, doubt)

    states, owners = reduced.inputs.states, reduced.inputs.owners
    alone = [slot for slot, owner in enumerate(owners.tolist()) if states[owner].modes == 1]
    tables = [state_cumulants(states[owners[slot]], degree) for slot in alone]
    kappa = np.array(tables, complex).reshape(-1, 3, degree + 1, degree + 1).swapaxes(0, 1)
    parts = linear, quadratic, raising[:, alone], lowering[:, alone], kappa
    variants = zip(*map(np.ascontiguousarray, parts), strict=True)
    series = [convert(_log_series(sizes, variant), sizes, 0.0) for variant in variants]
    for owner, state in enumerate(states):
        if isinstance(state, Tensor) and state.modes > 1:
            forms = raising[0, owners == owner].T, lowering[0, owners == owner].T
            block = _block_series(state, sizes, *forms, doubt)
            series = [_antidiagonal_sums(each, sizes) for each in map(np.outer, series, block)]
    norm = float(math.prod(map(math.factorial, powers.tolist())))
    value, low, high = (each[-1] * norm for each in series)
    error = error_between(low, high, degree * (series[0].size + len(states) + 8))
    return value, ErrorBound(round_off=float(error))


def _block_series(
    block: Tensor, sizes: np.ndarray, raising: np.ndarray, lowering: np.ndarray, doubt: float
) -> np.ndarray:
    """The series of ⟨e^{u·a†} e^{v·a}⟩ for an entangled block, as a `bracket`."""
    sides = []
    for forms in (raising.conj(), lowering):
        states = block.psi[None]
        for size, form in zip(sizes, forms, strict=True):
            each = [states]
            for power in range(1, size):
                lowered = [lower(each[-1], axis + 1) for axis in range(block.modes)]
                each.append(np.tensordot(form / power, lowered, 1))
            states = np.stack(each, axis=1).reshape(-1, *block.psi.shape)
        sides.append(states.reshape(len(states), -1))
    powers = np.indices(tuple(sizes)).reshape(len(sizes), -1)
    lengths = (np.abs(raising) + np.abs(lowering)).sum(axis=1)[:, None]
    low, high = (
        np.prod((lengths + extra) ** powers / factorial(powers), axis=0)
        for extra in (0.0, 2 * block.modes * doubt)
    )
    degrees = powers.sum(axis=0)
    errors = high * block.moment_errors(degrees) + (high - low) * block.radius**degrees
    return bracket(_antidiagonal_sums(sides[0].conj() @ sides[1].T, sizes), errors)


def _antidiagonal_sums(table: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each power m in the box, the sum of table[j, m − j]."""
    inside = np.ones(table.shape, bool)
    for powers, size in zip(np.indices(tuple(sizes)).reshape(len(sizes), -1), sizes, strict=True):
        inside &= powers[:, None] + powers < size
    rows, columns = np.nonzero(inside)
    out = np.zeros(len(table), complex)
    np.add.at(out, rows + columns, table[rows, columns])
    return out


@kernel(tiered=True)
def _log_series(sizes: np.ndarray, parts: tuple[np.ndarray, ...]) -> np.ndarray:
    """The logarithm of the moment generating function."""
    linear, quadratic, raising, lowering, kappa = parts
    strides, degrees, axes, entries = box_of(sizes)
    out = np.zeros(degrees.size, np.complex128)
    for i in range(1, out.size):
        if degrees[i] == 1:
            out[i] = linear[axes[i]]
        elif degrees[i] == 2:
            out[i] = quadratic[axes[i], axes[i - strides[axes[i]]]] * (1 / entries[i])
    # split[i, p] is the weight with which power i takes p factors of a† from one input state.
    split = np.zeros((out.size, degrees[-1] + 1), np.complex128)
    split[0, 0] = 1.0
    for state in range(kappa.shape[0]):
        for i in range(1, out.size):
            k, scale = axes[i], 1 / entries[i]
            u, v, before = raising[state, k] * scale, lowering[state, k] * scale, i - strides[k]
            for p in range(degrees[i] + 1):
                split[i, p] = v * split[before, p] + (u * split[before, p - 1] if p else 0j)
                out[i] += split[i, p] * kappa[state, p, degrees[i] - p]
    return out


@route("cumulants", QuadraticMoment)
def quadratic_cumulants(query: QuadraticMoment, options: Options) -> Iterator[Exact]:
    """The mean and variance of a quadratic form of one-mode inputs, with no square expanded."""
    reduced = query.form.reduced
    if any(state.modes > 1 for state in reduced.inputs.states):
        raise Declined("It needs inputs that are not entangled.")

    def run(options: Options) -> tuple[float, float]:
        (mean, variance), errors = _mean_and_variance(query.form)
        return (max(variance, 0.0), errors[1]) if query.is_variance else (mean, errors[0])

    rows, columns = reduced.matrix.shape
    seconds = costs.seconds(calls=250, blas_flops=40 * rows**2 * (rows + columns))
    yield Exact.to_rounding(quadratic_cumulants.name, seconds, run)


@functools.lru_cache(maxsize=1)
def _mean_and_variance(form: QuadraticForm) -> tuple[np.ndarray, np.ndarray]:
    """Both moments and their errors. They are asked in turn, and come from one pass."""
    reduced, matrix, vector = form.reduced, form.matrix, form.vector
    doubt = 2 * reduced.rounding
    parts = [
        bracket(matrix, 0.0),
        bracket(vector, 0.0),
        bracket(reduced.mean, doubt * (1 + np.abs(reduced.mean).max())),
        bracket(reduced.covariance, doubt),
        bracket(reduced.matrix, doubt),
        bracket(symplectic_form(reduced.modes), 0.0),
    ]
    values, low, high = map(_moments, zip(*parts, strict=True), _cumulants(reduced.inputs))
    return values, error_between(low, high, 4 * (sum(reduced.matrix.shape) + 16))


@functools.lru_cache(maxsize=1)
def _cumulants(inputs: ProductInput) -> list[list[np.ndarray]]:
    """Those of the inputs' quadratures, as a `bracket`. One mode after another asks for them."""
    tables = [state_cumulants(inputs.states[i], 4) for i in inputs.owners]
    kappa = np.array(tables, complex).reshape(-1, 3, 25)
    return [in_quadratures(kappa[:, k], k > 0) for k in range(3)]


def _moments(parts: tuple[np.ndarray, ...], kappa: list[np.ndarray]) -> np.ndarray:
    a, d, mean, covariance, x, omega = parts
    first, second, third, fourth = kappa
    by_state = x.reshape(len(x), len(first), 2)
    mean = mean + x @ first.ravel()
    covariance = covariance + np.einsum("rci,cij->rcj", by_state, second).reshape(x.shape) @ x.T
    slope = 2 * a @ mean + d
    own = np.einsum("rci,rcj->cij", by_state, (a @ x).reshape(by_state.shape))
    spread, turned = a @ covariance, a @ omega
    variance = 2 * np.sum(spread * spread.T) + slope @ covariance @ slope
    variance += 2 * np.sum(turned * turned.T)  # The square's symbol is not the symbol's square.
    variance += np.einsum("cijkl,cij,ckl->", fourth, own, own)
    variance += 2 * np.einsum("cijk,cij,ck->", third, own, (slope @ x).reshape(-1, 2))
    return np.array([np.trace(spread) + mean @ a @ mean + d @ mean, variance])
