"""Factorial moments of the counts of imperfect photons, exactly and at any size."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import comb, factorial

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.threads import check_stopped
from sf_additive.model.photons import Photons
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.gradient import Gradient, words_of
from sf_additive.queries.pullback import ExactPullback

_MOST_ENTRIES = 2**21


@route("imperfect-moments", Expectation)
def imperfect_moments(query: Expectation, options: Options) -> Iterator[Exact]:
    """Products of photon numbers. The planner shows it no other query, and no ideal photons."""
    photons, orders = query.photons, [ladder.p for ladder in query.ladders]
    entries = math.exp(min(3 * sum(math.log(p + 1) for p in orders), 600))
    if sum(orders) > photons.max_photons:
        yield Exact.known("conservation", 0.0)
    elif 0 < sum(orders) <= 2:
        rows = np.repeat(np.arange(len(orders)), orders)
        seconds = costs.seconds(calls=50)
        yield Exact(imperfect_moments.name, seconds, lambda _: _by_pairs(photons, rows))
    elif len(photons.states) > 1:
        raise Declined("With overlaps, it takes products of at most two photon numbers.")
    elif entries > _MOST_ENTRIES:
        raise Declined(f"Its series would hold {entries:.3g} terms.", True)
    else:
        steps = (photons.most_common + 2).sum() * (1 + len(orders))
        seconds = costs.seconds(calls=15 * steps, elements=10 * steps * entries)
        yield Exact(imperfect_moments.name, seconds, lambda options: _by_series(photons, orders))


def _by_series(photons: Photons, orders: Sequence[int]) -> tuple[float, ErrorBound]:
    """⟨∏ a†ᵖaᵖ⟩ and its error, where all common photons have one internal state.

    It takes the product over the sources of Σ P(c, d) ⟨c|:exp(x·T̄ a† + y·T a):|c⟩ (1 + t·|T|²)ᵈ.
    In ⟨∏ (1 + t)ⁿ⟩, its term xᵏ yᵏ counts as k! tᵏ.

    The series of the moduli, with and without their uncertainty, bounds the error.
    """
    moduli, emission = np.abs(photons.transfer), photons.emission
    transfer = np.stack([photons.transfer, moduli, moduli + photons.uncertainty], axis=-1)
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
    value, size, widest = np.asarray(total).real * float(math.prod(map(math.factorial, orders)))
    steps = (photons.sources + 4 * sum(orders)) * (4 * len(orders) + 16)
    return value, ErrorBound(round_off=widest - size + 4 * steps * UNIT_ROUNDOFF * widest)


def _by_pairs(photons: Photons, rows: np.ndarray) -> tuple[float, ErrorBound]:
    """⟨n⟩ of one row or ⟨:n n′:⟩ of two, and its error, for any overlaps."""
    (value,), _ = _pair_moments(photons, rows[:, None])
    # No row of T has a norm above 1, so no sum here exceeds the brightest source's moments.
    size = max(photons.factorial_moments[:, 1].max(initial=0.0), 2.0) ** len(rows)
    rounding = photons.uncertainty + (photons.sources + 8) * UNIT_ROUNDOFF
    return float(value), ErrorBound(round_off=32 * size * rounding)


def _pair_moments(photons: Photons, modes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """For each column of up to two `modes`: the moment, and its derivative by each of those rows.

    With p = |T|², and m, κ and f the means of c + d, of c and of (c + d)(c + d − 1) for a source,
    ⟨nₐ⟩ = Σ mᵢpₐᵢ and ⟨:nₐn_b:⟩ = Σᵢ fᵢpₐᵢp_bᵢ + Σᵢ≠ⱼ (mᵢmⱼpₐᵢp_bⱼ + κᵢκⱼ|Sᵢⱼ|² T̄ₐᵢT_bᵢTₐⱼT̄_bⱼ).
    """
    if not len(modes):
        return np.ones(modes.shape[1]), []
    rows, means, common = photons.transfer[modes], photons.factorial_moments[:, 1], photons.radii**2
    chances = np.abs(rows) ** 2
    if len(modes) == 1:
        return chances[0] @ means, [rows[0].conj() * means]
    own, paired = photons.factorial_moments[:, 2] - means**2, rows[0].conj() * rows[1]
    paths, overlaps = paired.conj() * common, np.abs(photons.overlaps) ** 2
    swapped = common * ((paths @ overlaps if overlaps.ndim else paths.sum(axis=1)[:, None]) - paths)
    direct = [(each @ means)[:, None] * means + each * own for each in chances[::-1]]
    values = np.sum(chances[0] * direct[0] + (paired * swapped).real, axis=1)
    crossed = (rows[1] * swapped).conj(), rows[0].conj() * swapped
    return values, [r.conj() * d + x for r, d, x in zip(rows, direct, crossed, strict=True)]


def pullback(query: Gradient) -> ExactPullback:
    """The gradient of sums of products of up to two photon numbers."""
    if not query.light.noisy.imperfect:
        raise Declined("The photons are ideal.")
    mean, transfer = query.mean, query.transfer
    if not mean.is_polynomial:
        raise Declined("It takes only polynomials in the photon numbers.")
    words = words_of(query.terms())
    if max(words, default=0) > 4:
        raise Declined("It takes products of up to two photon numbers.")
    terms, shape = sum(len(c) for c, _ in words.values()), transfer.photons.transfer.shape

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        value, (plain, conjugate) = 0j, np.zeros((2, *shape), complex)
        for c, letters in words.values():
            for start in range(0, len(c), 256):
                modes = np.sort(letters[start : start + 256] // 2)[:, ::2].T
                values, slopes = _pair_moments(transfer.photons, modes)
                value += c[start : start + 256] @ values
                for rows, own in zip(modes, slopes, strict=True):
                    np.add.at(plain, rows, c[start : start + 256, None] * own)
                    np.add.at(conjugate, rows, c[start : start + 256, None] * own.conj())
        sums = transfer.cotangent(
            np.array([value]), np.arange(shape[0]), plain[None], conjugate[None]
        )
        size = 48 * (transfer.counts.max() + 1) ** 2 * sum(abs(c).sum() for c, _ in words.values())
        moved = transfer.photons.uncertainty + 8 * (plain.size + terms + 64) * UNIT_ROUNDOFF
        steepest = max(query.light.point.largest(transfer.moves[0]), 1.0)
        return sums[: query.rows], ErrorBound(round_off=moved * size * steepest)

    entries = terms * shape[1]
    seconds = costs.seconds(calls=150, elements=50 * entries, steps=entries * shape[1])
    return ExactPullback(transfer, seconds, compute)
