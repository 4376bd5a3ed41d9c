"""The gradient of photons in a mesh, as a sum of means over roots of unity, with its bounds.

Summing over all points is exact, and drawing them is unbiased.
"""

import abc
import math

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined
from sf_additive.methods.permanent.terms import CountTerms, MatrixTerms, Roots
from sf_additive.model.gates import Prepare
from sf_additive.model.operators.dark_counts import most_dark_counts
from sf_additive.model.photons import Photons
from sf_additive.model.states.fock import Fock, log_norm
from sf_additive.queries.gradient import Discrepancy, Gradient
from sf_additive.queries.phases import AddSlopes, CountSummand, GapSummand, PhaseMeans, Phases
from sf_additive.queries.program import Amplitude, Mean
from sf_additive.queries.pullback import ExactPullback, SampledPullback, Summand, batch_of, squared

# More dark counts than a transform spans have this chance, which lies below its rounding.
_RARE = 1e-17
# The entries of the arrays of a batch of points, which stay in the second-level cache.
_BATCH_ENTRIES = 2**16
_SETTINGS_ENTRIES = 2**18
# With one matrix a batch is larger, since its derivative by that is then turned into that by T.
_MATRIX_ENTRIES = 2**20


def exact_pullback(query: Gradient) -> ExactPullback:
    """Photon counts and Fock amplitudes behind a passive circuit with loss, by Glynn's sum."""
    found = sampled_pullback(query)
    rows = 2 if found.is_squared else query.rows
    whole = ExactPullback.summed(found.light, rows, found.summands, found.bias_with)

    def square(options: Options) -> tuple[np.ndarray, ErrorBound]:
        amplitude, error = whole.compute(options)
        return squared(amplitude, amplitude), error

    return ExactPullback(whole.light, whole.seconds, square) if found.is_squared else whole


def sampled_pullback(query: Gradient) -> SampledPullback:
    """The same from random points, each of which is bounded."""
    parts, transfer, photons = _summands(query), query.transfer, query.transfer.photons
    # The derivative of a point is at most `gain` times that of a term whose matrix holds T once.
    size, most = sum(part.bound for part in parts), max(np.max(photons.radii**2), 1)
    gain, lone, is_squared = 2 * size, _lone_slope(photons), False
    if parts and isinstance(parts[0], _FockAmplitude):
        most, is_squared = parts[0].most, isinstance(query.meaning, Mean)
        size, gain = (size**2, gain * size) if is_squared else (size, size)
    (norms, ranks), largest = transfer.moves, query.light.point.largest
    spread = most * np.sqrt(ranks * (ranks + 2)) + np.sqrt(math.e * most * ranks) + lone * ranks
    slope = float(np.sum(photons.radii**2))
    if not photons.is_ideal:
        slope += math.sqrt(math.e * slope) + 2 * lone
    bound = max(size, gain * slope * largest(norms))
    # A point of n photons has the degree 2n in T, and is bounded on all contractions.
    modes, n = query.dark.size * len(photons.states), photons.max_photons
    moved = photons.uncertainty + 4 * n * (n + modes + 8) * UNIT_ROUNDOFF
    bias, deviation = ErrorBound(round_off=16 * n * bound * moved), gain * largest(norms * spread)
    return SampledPullback(transfer, parts, bias, max(size, deviation), bound, is_squared)


def _lone_slope(photons: Photons) -> float:
    """A bound on the derivative of a point by any Aᵢᵢ, as far as lone photons bring it."""
    emission = photons.emission[~photons.is_certain]
    common = photons.radii[~photons.is_certain] ** 2
    beside = emission[:, 1, 1] / np.sqrt(math.e * np.maximum(common, 1e-300))
    return float(np.max(np.exp(common / 2) * (emission[:, 0] @ np.arange(3) + beside), initial=0))


def _summands(query: Gradient) -> list[Summand]:
    meaning, transfer, photons = query.meaning, query.transfer, query.transfer.photons
    if isinstance(meaning, Discrepancy):
        return [GapSummand(_PhotonMeans(query, np.ones(meaning.size, bool)), query, meaning)]
    counts = meaning.counts if isinstance(meaning, Mean) else dict.fromkeys(query.modes, 0)
    for gate in meaning.bra.circuit.gates if isinstance(meaning, Amplitude) else ():
        if not (isinstance(gate, Prepare) and isinstance(gate.state, Fock) and not gate.phase):
            raise Declined("It takes photon counts, and amplitudes of Fock states.")
        counts[gate.modes[0]] = gate.state.photons
    if isinstance(meaning, Amplitude) and not transfer.is_lossless:
        raise Declined("An amplitude needs a pure state.")
    # Where no photon is lost or elsewhere, a probability is a squared amplitude.
    if photons.is_ideal and not query.dark.any() and sum(counts.values()) == transfer.counts.sum():
        return [_FockAmplitude(query, {mode: n for mode, n in counts.items() if n})]
    if isinstance(meaning, Amplitude):
        return []

    def most(modes: list[int]) -> int:
        return photons.max_photons + most_dark_counts(float(query.dark[modes].sum()), _RARE)

    return [
        CountSummand(_PhotonMeans(query, phases.is_read), phases, query.rows)
        if phases.lengths or not photons.is_ideal
        else _PhaseProduct(query, phases)
        for phases in Phases.of(query, most)
    ]


class _OneMatrix(Summand, abc.ABC):
    """Every point meets the same matrix."""

    def __init__(self, terms: MatrixTerms) -> None:
        self._terms, self.batch = terms, max(_MATRIX_ENTRIES // terms.height, 4096)
        self.grid, self.seconds = terms.roots.size, terms.seconds
        self.pieces = -(-self.grid // self.batch)
        self.listed_seconds = self.seconds + costs.seconds(elements=3 * terms.roots.sources)

    @abc.abstractmethod
    def _cotangent(self, value: complex, slopes: np.ndarray) -> np.ndarray:
        """The cotangent, from the sum of the terms and its derivative by the matrix."""

    def add_piece(self, sums: np.ndarray, index: int) -> None:
        points = self._terms.roots.listed(batch_of(self.grid, self.batch, index))
        sums += self._cotangent(*self._terms.pullback(points))[: len(sums)] / self.grid

    def add_drawn(self, sums: np.ndarray, rng: np.random.Generator, count: int) -> None:
        points = self._terms.roots.drawn(rng, count)
        sums += self._cotangent(*self._terms.pullback(points))[: len(sums)]


class _FockAmplitude(_OneMatrix):
    """⟨counts|mesh|photons⟩, with the points on the side that bounds them better.

    Attributes:
        most: The most photons that share a root.
    """

    def __init__(self, query: Gradient, counts: dict[int, int]) -> None:
        self._transfer, self._modes = query.transfer, np.array(list(counts))
        ket, bra = query.transfer.counts, np.array(list(counts.values()))
        matrix, excess = query.transfer.photons.transfer[self._modes], log_norm(ket) - log_norm(bra)
        self._is_flipped, self.bound = excess > 0, math.exp(-abs(excess))
        if self._is_flipped:
            matrix, ket, bra = matrix.T, bra, ket
        # Each photon of the bra has a row, which takes the x̄ of one photon of the ket.
        self._firsts, self._scales = np.cumsum(bra) - bra, np.sqrt(ket / bra[:, None])
        owners, rows = np.repeat(np.arange(ket.size), ket), (matrix * self._scales).repeat(bra, 0)
        super().__init__(MatrixTerms(Roots(ket), rows, owners, np.ones_like(owners)))
        self.most = ket.max()

    def _cotangent(self, value: complex, slopes: np.ndarray) -> np.ndarray:
        slopes = np.add.reduceat(slopes, self._firsts) * self._scales
        plain = (slopes.T if self._is_flipped else slopes)[None]
        rows = self._transfer.cotangent(np.array([value]), self._modes, plain, 0 * plain)
        return np.asarray(self.bound * rows)


class _PhaseProduct(_OneMatrix):
    """c·⟨∏ Φⁿ⟩ of ideal photons for one Φ of each mode, whose matrix is 1 + T†(Φ − 1)T."""

    def __init__(self, query: Gradient, phases: Phases) -> None:
        self._transfer, self._modes = query.transfer, np.array(query.modes)[phases.is_read]
        phi, weights = phases.listed(range(1))
        self._change, self._weights = phi.T[phases.is_read] - 1, weights[0]
        counts, self._rows = query.transfer.counts, query.transfer.photons.transfer[self._modes]
        self._scales = np.sqrt(counts / counts[:, None])
        matrix = np.eye(counts.size) + self._rows.conj().T @ (self._change * self._rows)
        self.bound, owners = phases.bound, np.arange(counts.size)
        super().__init__(MatrixTerms(Roots(counts), matrix * self._scales, owners, counts))

    def _cotangent(self, value: complex, slopes: np.ndarray) -> np.ndarray:
        change, slopes = self._weights * self._change[None], slopes * self._scales
        plain, conjugate = change * (self._rows.conj() @ slopes), change * (self._rows @ slopes.T)
        return self._transfer.cotangent(self._weights * value, self._modes, plain, conjugate)


class _PhotonMeans(PhaseMeans):
    """Any photons, where Φ is other than 1 on the modes of the mask `is_read`."""

    def __init__(self, query: Gradient, is_read: np.ndarray) -> None:
        self._transfer, self._is_read, photons = query.transfer, is_read, query.transfer.photons
        self._modes = np.array(query.modes)[is_read]
        light = photons.resolved(self._modes)
        kinds = np.repeat(np.arange(self._modes.size), len(photons.states))
        self._terms = terms = CountTerms(photons, light, kinds)
        self.grid, self.batch = terms.roots.size, max(_BATCH_ENTRIES // terms.height, 256)
        self.settings = min(self.batch, 1 + _SETTINGS_ENTRIES // (query.rows * len(light)))
        self.seconds = 3 * terms.seconds + costs.seconds(elements=12 * (len(light) + 2))
        size = len(light) * photons.sources
        self.row_seconds = costs.seconds(elements=5, blas_flops=24 * size)

    def at(
        self, phi: np.ndarray, points: np.random.Generator | range
    ) -> tuple[np.ndarray, AddSlopes]:
        roots, changes = self._terms.roots, phi.T[self._is_read] - 1
        if isinstance(points, range):
            x, changes = roots.listed(points, len(phi)), changes.repeat(len(points), axis=1)
        else:
            x = roots.drawn(points, len(phi))
        values, backward = self._terms.pullback(x, changes)

        def add_slopes(sums: np.ndarray, weights: np.ndarray) -> None:
            # The derivatives are by the rows of each internal mode of each mode.
            states = self._transfer.photons.states
            plain, conjugate = (s.reshape(len(s), -1, *states.shape) for s in backward(weights))
            plain, conjugate = (plain * states).sum(axis=2), (conjugate * states.conj()).sum(axis=2)
            totals = weights @ values.reshape(len(phi), -1).sum(axis=1)
            sums += self._transfer.cotangent(totals, self._modes, plain, conjugate)[: len(sums)]

        return values, add_slopes
