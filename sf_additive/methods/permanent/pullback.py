"""A `Gradient` on a mesh as a sum of means over roots of unity, with the bounds on one point."""

import math
from collections.abc import Mapping
from typing import cast

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.methods.permanent import permanents
from sf_additive.methods.permanent.permanents import Points, Settings
from sf_additive.methods.permanent.sources import Sources
from sf_additive.model.operators.dark_counts import most_dark_counts
from sf_additive.model.operators.factors import FockOperator, Ladder, Term, is_diagonal
from sf_additive.model.subsets import Subsets
from sf_additive.queries.gradient import Detection, Gradient, Target
from sf_additive.queries.limits import MAX_TABLE_ENTRIES
from sf_additive.queries.pullback import (
    ExactPullback,
    SampledPullback,
)

# Beyond this, the partial products of one point could overflow.
MAX_PHOTONS = 2000
# More dark counts than a transform spans have this chance, which lies below its rounding.
_RARE = 1e-17


def exact_pullback(query: Gradient) -> ExactPullback:
    """Photon counts and Fock amplitudes behind a passive circuit with loss, by Glynn's sum."""
    found = sampled_pullback(query)
    rows, points = 2 if found.is_squared else query.rows, cast(list[Points], found.summands)
    return ExactPullback.summed(found.light, rows, points, found.bias, found.is_squared)


def sampled_pullback(query: Gradient) -> SampledPullback:
    """The same from random points, each of which is bounded."""
    transfer, sources = query.transfer, Sources.of(query.transfer, query.dark)
    points, is_squared = _points(query, sources)
    size, gain = sum(p.bound for p in points), sum(p.gain for p in points)
    size, gain = (size**2, 2 * size * gain) if is_squared else (size, gain)
    most = max([sources.common.max(), *(p.roots.counts[-1] for p in points)])

    def spread(ranks: np.ndarray) -> np.ndarray:
        own = most * np.sqrt(ranks * (ranks + 2)) + np.sqrt(math.e * most * ranks)
        return np.asarray(own + sources.lone_slope * ranks)

    slope = float(sources.common.sum())
    if sources.emission is not None:
        slope += math.sqrt(math.e * slope) + 2 * sources.lone_slope
    bound = max(size, gain * slope * transfer.steepest())
    # A point has the degree 2n in the columns, and is bounded on all contractions.
    modes, photons = query.dark.size * len(sources.states), sources.most_photons
    moved = transfer.photons.uncertainty + 4 * photons * (photons + modes + 8) * UNIT_ROUNDOFF

    def bias(additions: float) -> ErrorBound:
        return ErrorBound(round_off=bound * (16 * photons * moved + additions * UNIT_ROUNDOFF))

    deviation = max(size, gain * transfer.steepest(spread))
    return SampledPullback(transfer, points, bias, deviation, bound, is_squared)


def _points(query: Gradient, sources: Sources) -> tuple[list[Points], bool]:
    """The summands, and whether their sum is to be squared."""
    transfer, meaning = query.transfer, query.meaning
    if (photons := transfer.counts.sum()) > MAX_PHOTONS:
        raise Declined(f"It takes from 1 to {MAX_PHOTONS:,} photons.")
    if isinstance(meaning, Subsets):
        return [permanents.ParityGaps(transfer, sources, meaning, query.points_of_a_subset)], False
    if (counts := meaning.counts) is None:
        raise Declined("It takes photon counts, and amplitudes of Fock states.")
    if isinstance(meaning, Target) and not transfer.is_lossless:
        raise Declined("An amplitude needs a pure state.")
    # Where no photon is lost or elsewhere, a probability is a squared amplitude.
    if sum(counts.values()) == photons and sources.is_ideal:
        pattern = np.array([counts.get(mode, 0) for mode in range(query.dark.size)])
        return [permanents.FockAmplitude(transfer, sources, pattern)], isinstance(
            meaning, Detection
        )
    if isinstance(meaning, Target):
        return [], False
    summands = (_summand(query, sources, meaning, term) for term in meaning.terms)
    return [summand for summand in summands if summand.bound], False


def _summand(query: Gradient, sources: Sources, mean: Detection, term: Term) -> Points:
    (coefficient, factors), light = term, (query.transfer, sources)
    phi, axes = np.ones(query.dark.size, complex), []
    for mode, factor in factors.items():
        if not is_diagonal(factor) or (isinstance(factor, FockOperator) and factor.error):
            raise Declined("It needs operators that are diagonal in the photon number.")
        if isinstance(factor, Ladder) and not factor.degree:
            phi[mode] = factor.phi
        else:
            most = _most_counts(sources, [mode])
            operator = factor.truncated(most + 1) if isinstance(factor, Ladder) else factor
            axes.append(_fourier({mode: 1}, operator, most))
    for total in mean.totals:
        most = _most_counts(sources, list(total.weights))
        axes.append(_fourier(total.weights, FockOperator.counts(total.size), most))
    for mode in mean.clicks:
        axes.append(Settings(np.array([mode]), np.array([[1], [0]]), np.array([[1, -1]])))
    if not axes and sources.emission is None:
        coefficient *= np.exp((phi - 1) @ sources.dark)
        return permanents.PhaseProduct(*light, coefficient, phi, query.is_complex)
    axes = axes or [Settings(np.array([0]), np.ones((1, 1)), np.ones((1, 1)))]
    return permanents.CountFunctions(*light, coefficient, phi, axes, query.is_complex)


def _most_counts(sources: Sources, modes: list[int]) -> int:
    return sources.most_photons + most_dark_counts(float(sources.dark[modes].sum()), _RARE)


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
