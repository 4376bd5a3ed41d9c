"""Poissonian dark counts, moved into what is asked of the photons."""

import cmath
import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, xlogy
from scipy.stats import poisson

from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.operators.algebra import check_terms, expanded
from sf_additive.model.operators.one_mode import Factor, FockOperator, Ladder, Term


def before_dark_counts(terms: Sequence[Term], dark: np.ndarray) -> list[Term]:
    """Each function f(n) of a count as the mean of f(n + dark counts). Tables stay as they are."""
    out: list[Term] = []
    for weight, factors in terms:
        images = {mode: _before(factor, dark[mode]) for mode, factor in factors.items()}
        out += [(weight * value, product) for value, product in expanded(factors, images)]
        check_terms(len(out))
    return out


def _before(factor: Factor, dark: float) -> list[tuple[complex, Factor]]:
    if not dark or (isinstance(factor, FockOperator) and factor.matrices is None):
        return [(1, factor)]
    if isinstance(factor, Ladder):  # The derivatives of Φⁿ · exp(dark · (Φ − 1)).
        p, fading = factor.p, cmath.exp(dark * (factor.phi - 1))
        return [
            (math.comb(p, k) * dark ** (p - k) * fading, Ladder(k, k, factor.phi))
            for k in range(p + 1)
        ]
    chances, rows = _poisson(dark, factor.size), factor.diagonals()
    values = np.array([np.convolve(row[::-1], chances)[: factor.size] for row in rows])
    share = rounding(dark, factor.size) + 4 * factor.size * abs(math.log(dark)) * UNIT_ROUNDOFF
    error, values = factor.error + share * factor.norm(2), values[:, ::-1].copy()
    share *= factor.is_count and not factor.error  # Then nothing cancels.
    return [(1, dataclasses.replace(factor, matrices=values, error=error, rounding=share))]


def with_dark_counts(table: np.ndarray, steps: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """The table once each dark count of detector j has moved an outcome by `steps[j]`.

    What would come from beyond the table's edges is missing.
    """
    kinds, which = np.unique(steps, axis=0, return_inverse=True)
    for step, mean in zip(kinds.tolist(), np.bincount(which.ravel(), dark), strict=True):
        moving = [(size - 1) // abs(k) for size, k in zip(table.shape, step, strict=True) if k]
        if not (mean and moving):
            continue
        before, table = table, np.zeros_like(table)
        for count, chance in enumerate(np.trim_zeros(_poisson(mean, min(moving) + 1), "b")):
            table[_after(step, count)] += chance * before[_after(step, -count)]
    return table


def rounding(dark: float, steps: int) -> float:
    """A bound on the relative error of a sum of `steps` terms over Poisson's weights."""
    return 16 * (steps + 4 + dark * math.log(2 + dark)) * UNIT_ROUNDOFF


def most_dark_counts(dark: float, chance: float) -> int:
    """A number of dark counts that is exceeded with at most this `chance`."""
    counts = np.arange(math.ceil(8 * dark - math.log(max(chance, 1e-300))) + 1)
    return int(np.count_nonzero(poisson.sf(counts, dark) > chance / 2)) if dark else 0


def _after(step: Sequence[int], count: int) -> tuple[slice, ...]:
    return tuple(slice(k * count, None) if k * count >= 0 else slice(k * count) for k in step)


def _poisson(mean: float, size: int) -> np.ndarray:
    counts = np.arange(size)
    return np.asarray(np.exp(xlogy(counts, mean) - gammaln(counts + 1) - mean))
