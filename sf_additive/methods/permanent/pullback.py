"""The gradient of photons in a mesh, as a sum of means over roots of unity, with its bounds."""

import math
from collections.abc import Mapping
from typing import cast

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.methods.permanent import summands
from sf_additive.methods.permanent.summands import RootSummand, Settings
from sf_additive.model.operators.dark_counts import most_dark_counts
from sf_additive.model.operators.factors import FockOperator, Ladder, Term, is_diagonal
from sf_additive.model.photons import Photons
from sf_additive.model.subsets import Subsets
from sf_additive.queries.gradient import Gradient, Target
from sf_additive.queries.limits import MAX_TABLE_ENTRIES
from sf_additive.queries.program import Mean
from sf_additive.queries.pullback import ExactPullback, SampledPullback

# More dark counts than a transform spans have this chance, which lies below its rounding.
_RARE = 1e-17


def exact_pullback(query: Gradient) -> ExactPullback:
    """Photon counts and Fock amplitudes behind a passive circuit with loss, by Glynn's sum."""
    found = sampled_pullback(query)
    rows, points = 2 if found.is_squared else query.rows, cast(list[RootSummand], found.summands)
    return ExactPullback.summed(found.light, rows, points, found.bias, found.is_squared)


def sampled_pullback(query: Gradient) -> SampledPullback:
    """The same from random points, each of which is bounded."""
    transfer, photons = query.transfer, query.transfer.photons
    parts, is_squared = _summands(query)
    size, gain = sum(p.bound for p in parts), sum(p.gain for p in parts)
    size, gain = (size**2, 2 * size * gain) if is_squared else (size, gain)
    most, lone = max([1, *(p.counts.max() for p in parts)]), _lone_slope(photons)

    def spread(ranks: np.ndarray) -> np.ndarray:
        own = most * np.sqrt(ranks * (ranks + 2)) + np.sqrt(math.e * most * ranks)
        return np.asarray(own + lone * ranks)

    slope = float(np.sum(photons.radii**2))
    if not photons.is_ideal:
        slope += math.sqrt(math.e * slope) + 2 * lone
    bound = max(size, gain * slope * transfer.steepest())
    # A point of n photons has the degree 2n in T, and is bounded on all contractions.
    modes, n = query.dark.size * len(photons.states), photons.max_photons
    moved = photons.uncertainty + 4 * n * (n + modes + 8) * UNIT_ROUNDOFF

    def bias(additions: float) -> ErrorBound:
        return ErrorBound(round_off=bound * (16 * n * moved + additions * UNIT_ROUNDOFF))

    deviation = max(size, gain * transfer.steepest(spread))
    return SampledPullback(transfer, parts, bias, deviation, bound, is_squared)


def _lone_slope(photons: Photons) -> float:
    """A bound on the derivative of a point by any Aᵢᵢ, as far as lone photons bring it."""
    emission, common = (
        photons.emission[~photons.is_certain],
        photons.radii[~photons.is_certain] ** 2,
    )
    beside = emission[:, 1, 1] / np.sqrt(math.e * np.maximum(common, 1e-300))
    return float(np.max(np.exp(common / 2) * (emission[:, 0] @ np.arange(3) + beside), initial=0))


def _summands(query: Gradient) -> tuple[list[RootSummand], bool]:
    """The summands, and whether their sum is to be squared."""
    transfer, meaning = query.transfer, query.meaning
    if isinstance(meaning, Subsets):
        return [summands.ParityGaps(query, meaning)], False
    if (counts := meaning.counts) is None:
        raise Declined("It takes photon counts, and amplitudes of Fock states.")
    if isinstance(meaning, Target) and not transfer.is_lossless:
        raise Declined("An amplitude needs a pure state.")
    # Where no photon is lost or elsewhere, a probability is a squared amplitude.
    is_ideal = transfer.photons.is_ideal and not query.dark.any()
    if is_ideal and sum(counts.values()) == transfer.counts.sum():
        pattern = np.array([counts.get(mode, 0) for mode in range(query.dark.size)])
        return [summands.FockAmplitude(query, pattern)], isinstance(meaning, Mean)
    if isinstance(meaning, Target):
        return [], False
    parts = (_summand(query, meaning, term) for term in meaning.terms)
    return [part for part in parts if part.bound], False


def _summand(query: Gradient, mean: Mean, term: Term) -> RootSummand:
    coefficient, factors = term
    phi, axes = np.ones(query.dark.size, complex), []
    for mode, factor in factors.items():
        if not is_diagonal(factor) or (isinstance(factor, FockOperator) and factor.error):
            raise Declined("It needs operators that are diagonal in the photon number.")
        if isinstance(factor, Ladder) and not factor.degree:
            phi[mode] = factor.phi
        else:
            most = _most_counts(query, [mode])
            operator = factor.truncated(most + 1) if isinstance(factor, Ladder) else factor
            axes.append(_fourier({mode: 1}, operator, most))
    for total in mean.totals:
        most = _most_counts(query, list(total.weights))
        axes.append(_fourier(total.weights, FockOperator.counts(total.size), most))
    for mode in mean.clicks:
        axes.append(Settings(np.array([mode]), np.array([[1], [0]]), np.array([[1, -1]])))
    if not axes and query.transfer.photons.is_ideal:
        return summands.PhaseProduct(query, coefficient, phi)
    axes = axes or [Settings(np.array([0]), np.ones((1, 1)), np.ones((1, 1)))]
    return summands.CountFunctions(query, coefficient, phi, axes)


def _most_counts(query: Gradient, modes: list[int]) -> int:
    dark = most_dark_counts(float(query.dark[modes].sum()), _RARE)
    return query.transfer.photons.max_photons + dark


def _fourier(weights: Mapping[int, int], readout: FockOperator, photons: int) -> Settings:
    """Functions of weights·n. The transform spans every total that can occur, so none aliases."""
    each = np.array(list(weights.values()), np.int64)
    length = photons * int(each.max(initial=0) - each.min(initial=0)) + 1
    if length * max(readout.count, each.size) > MAX_TABLE_ENTRIES:
        raise Declined("The weighted photon total has too many values.", True)
    reached = min(readout.size, photons * int(each.max(initial=0)) + 1)
    functions = np.eye(readout.size, reached) if readout.matrices is None else readout.matrices
    phi = np.exp(2j * np.pi * (np.outer(np.arange(length), each) % length) / length)
    transform = np.fft.fft(functions[:, :reached], length) / length
    return Settings(np.array(list(weights), np.intp), phi, transform)
