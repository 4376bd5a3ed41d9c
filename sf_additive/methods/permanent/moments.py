"""Factorial moments of the counts of imperfect photons, exactly and at any size."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import comb, factorial

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from additive_core.running.threads import check_stopped
from sf_additive.model.operators.factors import is_polynomial
from sf_additive.model.photons import Photons
from sf_additive.queries.expectation import Expectation

_MOST_ENTRIES = 2**21


class ImperfectMoments(Route[Expectation]):
    """Products of photon numbers."""

    name = "imperfect-moments"
    serves = Expectation

    def offers(self, query: Expectation, options: Options) -> Iterator[Exact]:
        if query.is_ideal:
            raise Declined("The photons are ideal.")
        if query.photon_totals or not is_polynomial(query.by_mode):
            raise Declined("It takes only products of photon numbers.")
        photons, orders = query.photons, [ladder.p for ladder in query.ladders]
        entries = math.exp(min(3 * sum(math.log(p + 1) for p in orders), 600))
        if sum(orders) > photons.max_photons:
            yield Exact.known("conservation", 0.0)
        elif 0 < sum(orders) <= 2:
            rows = np.repeat(np.arange(len(orders)), orders).tolist()
            yield Exact(self.name, 1e-4, lambda options: by_pairs(photons, rows))
        elif len(photons.states) > 1:
            raise Declined("With overlaps, it takes products of at most two photon numbers.")
        elif entries > _MOST_ENTRIES:
            raise Declined(f"Its series would hold {entries:.3g} terms.", True)
        else:
            steps = (photons.most_common + 2).sum() * (1 + len(orders))
            seconds = float(steps * (3e-5 + 2e-8 * entries))
            yield Exact(self.name, seconds, lambda options: by_series(photons, orders))


def by_series(photons: Photons, orders: Sequence[int]) -> tuple[float, ErrorBound]:
    """⟨∏ a†ᵖaᵖ⟩ and its error, where all common photons have one internal state.

    The series of the moduli, with and without their uncertainty, bounds the error.
    """
    moduli = np.abs(photons.transfer)
    variants = np.stack([photons.transfer, moduli, moduli + photons.uncertainty], axis=-1)
    value, size, widest = _series(variants, photons.emission, orders).real
    steps = (photons.sources + 4 * sum(orders)) * (4 * len(orders) + 16)
    return value, ErrorBound(round_off=widest - size + 4 * steps * UNIT_ROUNDOFF * widest)


def _series(transfer: np.ndarray, emission: np.ndarray, orders: Sequence[int]) -> np.ndarray:
    """The product over the sources of Σ P(c, d) ⟨c|:exp(x·T̄ a† + y·T a):|c⟩ (1 + t·|T|²)ᵈ.

    In ⟨∏ (1 + t)ⁿ⟩, its term xᵏ yᵏ counts as k! tᵏ.
    """
    modes, shape = len(orders), [p + 1 for p in orders]
    levels = np.arange(emission.shape[1])
    k = levels[: sum(orders) + 1]
    common = comb(levels[:, None], k) / factorial(k)
    weights = common.T @ emission @ comb(np.arange(3)[:, None], np.arange(3))

    def times(series: np.ndarray, first: int, form: np.ndarray) -> np.ndarray:
        out = np.zeros_like(series)
        for mode in range(modes):
            before = (slice(None),) * (first + mode)
            out[(*before, slice(1, None))] += form[mode] * series[(*before, slice(-1))]
        return out

    series = np.zeros((*shape * 3, transfer.shape[-1]), complex)
    series[(0,) * 3 * modes] = 1
    for column, table in zip(np.moveaxis(transfer, 1, 0), weights, strict=True):
        check_stopped()
        paired, series = series, np.zeros_like(series)
        for pairs, row in enumerate(table[: np.flatnonzero(table.any(axis=1))[-1] + 1]):
            if pairs:
                paired = times(times(paired, 0, column.conj()), modes, column)
            term = paired
            for lone, weight in enumerate(np.trim_zeros(row, "b")):
                term = times(term, 2 * modes, np.abs(column) ** 2) if lone else term
                series += weight * term
    total = sum(
        math.prod(map(math.factorial, k)) * series[(*k, *k, *np.subtract(orders, k))]
        for k in np.ndindex(*shape)
    )
    return np.asarray(total * float(math.prod(map(math.factorial, orders))))


def by_pairs(photons: Photons, rows: Sequence[int]) -> tuple[float, ErrorBound]:
    """⟨n⟩ of one row or ⟨:n n′:⟩ of two, and its error, for any overlaps."""
    moments, amplitudes = photons.factorial_moments(), photons.transfer[list(rows)]
    shares = np.abs(amplitudes) ** 2
    means = shares @ moments[:, 1]
    value = means[0]
    if len(rows) == 2:
        paths = photons.radii**2 * amplitudes[0].conj() * amplitudes[1]
        overlaps = np.abs(photons.states.conj().T @ photons.states) ** 2
        exchange = (paths @ overlaps @ paths.conj()).real - np.vdot(paths, paths).real
        value = means.prod() + exchange + shares.prod(axis=0) @ (moments[:, 2] - moments[:, 1] ** 2)
    # No row of T has a norm above 1, so no sum here exceeds the brightest source's moments.
    size = max(moments[:, 1].max(initial=0.0), 2.0) ** len(rows)
    rounding = photons.uncertainty + (photons.sources + 8) * UNIT_ROUNDOFF
    return float(value), ErrorBound(round_off=32 * size * rounding)
