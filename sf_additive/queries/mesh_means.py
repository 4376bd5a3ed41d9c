"""A `Gradient` on a mesh as a sum of means over roots of unity, with the bounds on one point."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.routes import Declined
from sf_additive.optics.derivatives import permanents
from sf_additive.optics.derivatives.permanents import Settings, Summand
from sf_additive.optics.operators.factors import FockOperator, Ladder, Term, is_diagonal
from sf_additive.queries.gradient import Amplitude, Discrepancy, Gradient, Mean
from sf_additive.queries.limits import MAX_TABLE_ENTRIES

# Beyond this, the partial products of one point could overflow.
MAX_PHOTONS = 2000
# Points that share a subset of modes take most of the noise out of a squared parity.
_POINTS_OF_A_SUBSET = 16


@dataclasses.dataclass(frozen=True)
class MeshMeans:
    """The sum of `summands`, or the squared modulus of that if `is_squared`."""

    query: Gradient
    summands: list[Summand]
    is_squared: bool = False

    @classmethod
    def of(cls, query: Gradient) -> "MeshMeans":
        """It raises `Declined` for any other circuit or quantity."""
        transfer, meaning = query.point.transfer, query.quantity.meaning
        columns, photons = light = transfer.columns, transfer.mesh.photons
        if not 0 < columns.shape[1] <= MAX_PHOTONS:
            raise Declined(f"It takes from 1 to {MAX_PHOTONS:,} photons.")
        if query.quantity.rows * columns.size > MAX_TABLE_ENTRIES:
            raise Declined("The table is too large. Ask for fewer modes or a smaller cutoff.", True)
        if isinstance(meaning, Discrepancy):
            block = _POINTS_OF_A_SUBSET if (query.samples or 0) >= 1024 else 2
            return cls(query, [permanents.ParityGaps(*light, meaning.data, meaning.chances, block)])
        if meaning is None:
            raise Declined("It takes photon counts, and amplitudes of Fock states.")
        counts = meaning.counts if isinstance(meaning, Amplitude) else _counts(meaning)
        is_whole = sum(counts.values()) == columns.shape[1]
        if isinstance(meaning, Amplitude) and not transfer.mesh.is_lossless:
            raise Declined("An amplitude needs a pure state.")
        if is_whole:  # No photon is lost or elsewhere, so a probability is a squared amplitude.
            pattern = np.array([counts.get(mode, 0) for mode in range(photons.size)])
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
        """A bound on the root mean square of one sample, of the value or of any derivative."""
        point, (bound, gain) = self.query.point, self.sizes
        most = max((int(s.roots.counts[-1]) for s in self.summands), default=0)
        ranks = point.transfer.ranks
        spread = most * np.sqrt(ranks * (ranks + 2)) + np.sqrt(math.e * most * ranks)
        return max(bound, gain * point.largest(point.transfer.strengths * spread))

    @property
    def bound(self) -> float:
        """The same for its modulus."""
        point, (bound, gain) = self.query.point, self.sizes
        photons = point.transfer.columns.shape[1]
        return max(bound, gain * photons * point.largest(point.transfer.strengths))

    def rounding(self, additions: float) -> ErrorBound:
        """A point has the degree 2n in the columns, and is bounded on all contractions."""
        transfer = self.query.point.transfer
        modes, photons = transfer.columns.shape
        moved = transfer.mesh.error + 4 * photons * (photons + modes + 8) * UNIT_ROUNDOFF
        return ErrorBound(round_off=self.bound * (16 * photons * moved + additions * UNIT_ROUNDOFF))

    def answer(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ErrorBound]:
        """From the sums. A square takes its two factors from `first` and `second`."""
        if self.is_squared:
            value = first[:, 0] @ second[:, 0]
            first = (first[:, 0] @ second + second[:, 0] @ first)[None]
            first[0, 0] = value
        return self.query.point.swept_back(first)

    def zero(self) -> np.ndarray:
        """Sums to add to."""
        rows = 2 if self.is_squared else self.query.quantity.rows
        return np.zeros((rows, 1 + self.query.point.transfer.columns.size), complex)


def _counts(mean: Mean) -> dict[int, int]:
    """The photon counts whose chance it asks for, if it is no more than that."""
    if len(mean.terms) != 1 or mean.terms[0][0] != 1 or mean.totals or mean.clicks:
        return {}
    counts = {}
    for mode, factor in mean.terms[0][1].items():
        if isinstance(factor, FockOperator) and factor.is_count and not factor.error:
            counts[mode] = factor.size - 1
        elif factor != Ladder(phi=0):
            return {}
    return counts


def _summand(query: Gradient, mean: Mean, term: Term) -> Summand:
    coefficient, factors = term
    light = query.point.transfer.columns, query.point.transfer.mesh.photons
    modes, photons = light[0].shape
    phi, axes = np.ones(modes, complex), []
    for mode, factor in factors.items():
        if not is_diagonal(factor) or (isinstance(factor, FockOperator) and factor.error):
            raise Declined("It needs operators that are diagonal in the photon number.")
        if isinstance(factor, Ladder) and not factor.degree:
            phi[mode] = factor.phi
        else:
            operator = factor.truncated(photons + 1) if isinstance(factor, Ladder) else factor
            axes.append(_fourier({mode: 1}, operator, photons))
    for total in mean.totals:
        axes.append(_fourier(total.weights, FockOperator.counts(total.size), photons))
    for mode in mean.clicks:
        axes.append(Settings(np.array([mode]), np.array([[1], [0]]), np.array([[1, -1]])))
    if not axes:
        return permanents.PhaseProduct(*light, coefficient, phi, query.quantity.is_complex)
    return permanents.CountFunctions(*light, coefficient, phi, axes, query.quantity.is_complex)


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
