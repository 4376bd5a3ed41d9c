"""A `Gradient` on a mesh as a sum of means over roots of unity, with the bounds on one point."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.model.derivatives import permanents
from sf_additive.model.derivatives.permanents import Points, Settings
from sf_additive.model.derivatives.sources import Sources
from sf_additive.model.derivatives.subsets import Subsets
from sf_additive.model.operators.dark_counts import most_dark_counts
from sf_additive.model.operators.factors import FockOperator, Ladder, Term, is_diagonal
from sf_additive.queries.gradient import Amplitude, Gradient, Mean
from sf_additive.queries.limits import MAX_TABLE_ENTRIES
from sf_additive.queries.means import Means

# Beyond this, the partial products of one point could overflow.
MAX_PHOTONS = 2000
# More dark counts than a transform spans have this chance, which lies below its rounding.
_RARE = 1e-17


@dataclasses.dataclass(frozen=True)
class MeshMeans(Means):
    """Every point is bounded."""

    summands: Sequence[Points]

    @classmethod
    def of(cls, query: Gradient) -> "MeshMeans":
        """It raises `Declined` for any other circuit or quantity."""
        transfer, meaning = query.point.transfer, query.meaning
        columns, sources = light = transfer.columns, transfer.mesh.sources
        if not 0 < columns.shape[1] <= MAX_PHOTONS:
            raise Declined(f"It takes from 1 to {MAX_PHOTONS:,} photons.")
        if query.quantity.rows * columns.size > MAX_TABLE_ENTRIES:
            raise Declined("The table is too large. Ask for fewer modes or a smaller cutoff.", True)
        if isinstance(meaning, Subsets):
            return cls(query, [permanents.ParityGaps(*light, meaning, query.points_of_a_subset)])
        if (counts := meaning.counts) is None:
            raise Declined("It takes photon counts, and amplitudes of Fock states.")
        if isinstance(meaning, Amplitude) and not transfer.mesh.is_lossless:
            raise Declined("An amplitude needs a pure state.")
        # Where no photon is lost or elsewhere, a probability is a squared amplitude.
        if sum(counts.values()) == columns.shape[1] and sources.is_ideal:
            pattern = np.array([counts.get(mode, 0) for mode in range(len(columns))])
            return cls(
                query, [permanents.FockAmplitude(*light, pattern)], isinstance(meaning, Mean)
            )
        if isinstance(meaning, Amplitude):
            return cls(query, [])
        summands = (_summand(query, meaning, term) for term in meaning.terms)
        return cls(query, [summand for summand in summands if summand.bound])

    @property
    def sizes(self) -> tuple[float, float]:
        """The `bound` and the `gain` of the whole."""
        bound, gain = sum(s.bound for s in self.summands), sum(s.gain for s in self.summands)
        return (bound**2, 2 * bound * gain) if self.is_squared else (bound, gain)

    @property
    def deviation(self) -> float:
        point, (bound, gain) = self.query.point, self.sizes
        ranks, sources = point.transfer.ranks, point.transfer.mesh.sources
        most = max([sources.common.max(), *(s.roots.counts[-1] for s in self.summands)])
        spread = most * np.sqrt(ranks * (ranks + 2)) + np.sqrt(math.e * most * ranks)
        spread += sources.lone_slope * ranks
        return max(bound, gain * point.largest(point.transfer.strengths * spread))

    @property
    def bound(self) -> float:
        point, (bound, gain) = self.query.point, self.sizes
        sources = point.transfer.mesh.sources
        slope = float(sources.common.sum())
        if sources.emission is not None:
            slope += math.sqrt(math.e * slope) + 2 * sources.lone_slope
        return max(bound, gain * slope * point.largest(point.transfer.strengths))

    @property
    def sweep_seconds(self) -> float:
        return self.query.sweep_seconds

    def bias(self, additions: float) -> ErrorBound:
        """A point has the degree 2n in the columns, and is bounded on all contractions."""
        mesh = self.query.point.transfer.mesh
        modes, photons = mesh.photons.size * len(mesh.sources.states), mesh.sources.most_photons
        moved = mesh.error + 4 * photons * (photons + modes + 8) * UNIT_ROUNDOFF
        return ErrorBound(round_off=self.bound * (16 * photons * moved + additions * UNIT_ROUNDOFF))

    def _swept_back(self, sums: np.ndarray) -> tuple[np.ndarray, ErrorBound]:
        return self.query.point.swept_back(sums)

    def zero(self) -> np.ndarray:
        """Sums to add to."""
        rows = 2 if self.is_squared else self.query.quantity.rows
        return np.zeros((rows, 1 + self.query.point.transfer.columns.size), complex)


def _summand(query: Gradient, mean: Mean, term: Term) -> Points:
    coefficient, factors = term
    columns, sources = light = query.point.transfer.columns, query.point.transfer.mesh.sources
    phi, axes = np.ones(len(columns), complex), []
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
        return permanents.PhaseProduct(*light, coefficient, phi, query.quantity.is_complex)
    axes = axes or [Settings(np.array([0]), np.ones((1, 1)), np.ones((1, 1)))]
    return permanents.CountFunctions(*light, coefficient, phi, axes, query.quantity.is_complex)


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
