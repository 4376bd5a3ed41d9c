"""Queries of photons in a mesh as means over roots of unity, each point with its cotangent.

Summing over all points is exact, and drawing them is unbiased.
"""

import abc
import dataclasses
import math
from collections.abc import Iterable, Sequence

import numpy as np

from additive_core import costs
from sf_additive.methods.permanent.terms import Backward, CountTerms, MatrixTerms, Roots
from sf_additive.model.states.fock import log_norm
from sf_additive.model.subsets import Subsets, unbiased_squares
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.pullback import Summable, Summand, spans

# The entries of the arrays of a batch of points, which stay in the second-level cache.
_BATCH_ENTRIES = 2**16
_SETTINGS_ENTRIES = 2**20
# The batches in a piece of an exact sum.
_BATCHES = 16


class RootSummand(Summable, Summand):
    """A part of a query of a mesh. Its `bound` holds for the modulus of each point's value.

    Attributes:
        gain: The derivative of one point is at most this many times that of a term whose matrix
            holds T once.
        counts: The photons that share each root.
    """

    gain: float

    def __init__(self, query: Gradient, modes: np.ndarray, is_complex: bool) -> None:
        self._transfer, self._modes, self._is_complex = query.transfer, modes, is_complex
        self._photons, self._dark = query.transfer.photons, query.dark[modes]
        self.counts = self._photons.radii**2

    def _cotangent(self, values: np.ndarray, *slopes: np.ndarray) -> np.ndarray:
        """From the derivatives by our rows of T and by their conjugates."""
        rows = self._transfer.cotangent(values, self._modes, *slopes)
        return rows[: len(values) * (1 + self._is_complex)]


class _OneMatrix(RootSummand):
    """Every point meets the same matrix."""

    def _use(self, terms: MatrixTerms) -> None:
        self._terms, self._batch = terms, max(_BATCH_ENTRIES // terms.height, 256)
        self.grid, self.seconds = terms.roots.size, terms.seconds
        self.pieces = -(-self.grid // (_BATCHES * self._batch))
        self.exact_seconds = min(self.grid, 2**64) * _listed_seconds(self.seconds, terms.roots)

    @abc.abstractmethod
    def _through_matrix(self, value: complex, slopes: np.ndarray) -> np.ndarray:
        """The cotangent, from the sum of the terms and its derivative by the matrix."""

    def piece(self, index: int) -> np.ndarray:
        starts = range(_BATCHES * index * self._batch, self.grid, self._batch)[:_BATCHES]
        batches = (range(start, min(start + self._batch, self.grid)) for start in starts)
        return np.asarray(self._add_up(map(self._terms.roots.listed, batches)) / self.grid)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._add_up(self._terms.roots.drawn(rng, n) for n in spans(count, self._batch))

    def _add_up(self, batches: Iterable[np.ndarray]) -> np.ndarray:
        value, slopes = 0j, np.zeros(())
        for more, by_matrix in map(self._terms.pullback, batches):
            value, slopes = value + more, slopes + by_matrix
        return self._through_matrix(value, slopes)


class FockAmplitude(_OneMatrix):
    """⟨pattern|mesh|photons⟩, with the points on the side that bounds them better."""

    def __init__(self, query: Gradient, pattern: np.ndarray) -> None:
        super().__init__(query, np.flatnonzero(pattern), True)
        ket, bra = query.transfer.counts, pattern[self._modes]
        matrix, excess = self._photons.transfer[self._modes], log_norm(ket) - log_norm(bra)
        self._is_flipped, self.bound = excess > 0, math.exp(-abs(excess))
        if self._is_flipped:
            matrix, ket, bra = matrix.T, bra, ket
        self.gain, self.counts = self.bound, ket
        # Each photon of the bra has a row, which takes the x̄ of one photon of the ket.
        self._firsts, self._scales = np.cumsum(bra) - bra, np.sqrt(ket / bra[:, None])
        owners, rows = np.repeat(np.arange(ket.size), ket), (matrix * self._scales).repeat(bra, 0)
        self._use(MatrixTerms(Roots(ket), rows, owners, np.ones_like(owners)))

    def _through_matrix(self, value: complex, slopes: np.ndarray) -> np.ndarray:
        slopes = np.add.reduceat(slopes, self._firsts) * self._scales
        plain = (slopes.T if self._is_flipped else slopes)[None]
        return np.asarray(self.bound * self._cotangent(np.array([value]), plain, 0 * plain))


class PhaseProduct(_OneMatrix):
    """c·⟨∏ Φⁿ⟩ of ideal photons for one Φ of each mode, whose matrix is 1 + T†(Φ − 1)T."""

    def __init__(self, query: Gradient, c: complex, phi: np.ndarray) -> None:
        super().__init__(query, np.flatnonzero(phi != 1), query.is_complex)
        counts, self._change = query.transfer.counts, phi[self._modes, None] - 1
        self._coefficient = c * np.exp(self._dark @ self._change[:, 0])
        self.bound, self.gain = abs(self._coefficient), 2 * abs(self._coefficient)
        self._rows = self._photons.transfer[self._modes]
        self._scales = np.sqrt(counts / counts[:, None])
        matrix = np.eye(counts.size) + self._rows.conj().T @ (self._change * self._rows)
        self._use(MatrixTerms(Roots(counts), matrix * self._scales, np.arange(counts.size), counts))

    def _through_matrix(self, value: complex, slopes: np.ndarray) -> np.ndarray:
        change, slopes = self._coefficient * self._change, slopes * self._scales
        plain, conjugate = change * (self._rows.conj() @ slopes), change * (self._rows @ slopes.T)
        return self._cotangent(np.array([self._coefficient * value]), plain[None], conjugate[None])


@dataclasses.dataclass(frozen=True)
class Settings:
    """Functions of the counts on some `modes`, each as Σₖ weights[function, k] ∏ phi[k]ⁿ."""

    modes: np.ndarray
    phi: np.ndarray
    weights: np.ndarray


class _ManyPhases(RootSummand):
    """Points come in groups, each with its own Φ on the modes that are looked at."""

    def _look(self, entries: int, settings: int) -> None:
        """Prepare for tables of so many `entries`, and an exact sum over so many values of Φ."""
        light = self._photons.resolved(self._modes)
        kinds = np.repeat(np.arange(self._modes.size), len(self._photons.states))
        self._terms = terms = CountTerms(self._photons, light, kinds)
        self._roots, self._settings = terms.roots, settings
        self._batch = max(_BATCH_ENTRIES // terms.height, 256)
        self.seconds = 3 * terms.seconds + costs.seconds(elements=12 * (len(light) + 2))
        self.grid = settings * self._roots.size
        self.exact_seconds = min(self.grid, 2**64) * _listed_seconds(self.seconds, self._roots)
        most = _SETTINGS_ENTRIES // (len(light) * max(entries, 2 * self._photons.sources))
        self._groups = max(min(self._batch // self._roots.size, most), 1)

    def _forward(self, phi: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, Backward]:
        """The terms, of shape (groups, points), with one row of `phi` for each group."""
        changes = np.repeat(phi.T - 1, points.shape[1] // len(phi), axis=1)
        values, backward = self._terms.pullback(points, changes)
        return values.reshape(len(phi), -1), backward

    def _through_states(self, values: np.ndarray, slopes: tuple[np.ndarray, ...]) -> np.ndarray:
        """The cotangent, from derivatives by the rows of each internal mode of each mode."""
        states = self._photons.states
        plain, conjugate = (s.reshape(len(values), -1, *states.shape) for s in slopes)
        plain, conjugate = (plain * states).sum(axis=2), (conjugate * states.conj()).sum(axis=2)
        return self._cotangent(values, plain, conjugate)


class CountFunctions(_ManyPhases):
    """The table of c·⟨∏ Φⁿ · ⊗ functions⟩. A sample draws its own setting of each axis."""

    def __init__(
        self, query: Gradient, c: complex, phi: np.ndarray, axes: Sequence[Settings]
    ) -> None:
        modes = np.union1d(np.flatnonzero(phi != 1), np.concatenate([a.modes for a in axes]))
        super().__init__(query, modes, query.is_complex)
        self._entries = entries = math.prod(len(axis.weights) for axis in axes)
        self._look(entries, math.prod(len(axis.phi) for axis in axes))
        self._coefficient, self._phi, self._axes = c, phi[modes], axes
        self._odds = [np.abs(axis.weights).max(axis=0) for axis in axes]
        self.bound = abs(c) * math.prod(float(odds.sum()) for odds in self._odds)
        self.gain = 2 * self.bound
        self._slices = -(-self._roots.size // self._batch)
        self.pieces = -(-self._settings // self._groups) * self._slices
        size = modes.size * self._photons.states.size * (entries > 1)
        weighing = costs.seconds(elements=5 * entries + 3 * size, blas_flops=24 * entries * size)
        self.seconds += weighing
        self.exact_seconds += weighing * min(self._settings * self._slices, 2**64)

    def piece(self, index: int) -> np.ndarray:
        first, start = index // self._slices * self._groups, index % self._slices * self._batch
        flat = np.arange(first, min(first + self._groups, self._settings))
        chosen = np.unravel_index(flat, [len(axis.phi) for axis in self._axes])
        indices = range(start, min(start + self._batch, self._roots.size))
        return self._add_up(chosen, 1 / self._roots.size, self._roots.listed(indices, flat.size))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        chances = [odds / odds.sum() for odds in self._odds]
        step = min(self._batch, 1 + _SETTINGS_ENTRIES // (4 * self._entries * self._modes.size))
        total = np.zeros((), complex)
        for size in spans(count, step):
            chosen = [rng.choice(p.size, size, p=p) for p in chances]
            weights = 1 / np.prod([p[k] for p, k in zip(chances, chosen, strict=True)], axis=0)
            total = total + self._add_up(chosen, weights, self._roots.drawn(rng, size))
        return total

    def _add_up(
        self, chosen: Sequence[np.ndarray], scale: float | np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        phi = np.tile(self._phi, (chosen[0].size, 1))
        weights = np.ones((1, len(phi))) * scale * self._coefficient
        for axis, k in zip(self._axes, chosen, strict=True):
            phi[:, np.searchsorted(self._modes, axis.modes)] *= axis.phi[k]
            weights = (weights[:, None] * axis.weights[:, k]).reshape(-1, k.size)
        weights = weights * np.exp((phi - 1) @ self._dark)
        values, backward = self._forward(phi, points)
        return self._through_states(weights @ values.sum(axis=1), backward(weights))


class ParityGaps(_ManyPhases):
    """The mean of (the mesh's parity − that of the data)², over `Subsets`."""

    # A parity differs from the data's by at most 2.
    bound, gain = 4.0, 8.0

    def __init__(self, query: Gradient, subsets: Subsets) -> None:
        super().__init__(query, subsets.modes, False)
        self._look(subsets.rows // subsets.size, 2**subsets.size)
        self._subsets, self.block = subsets, query.points_of_a_subset
        self.pieces = -(-self._settings // self._groups)
        self.exact_seconds += subsets.seconds * min(self._settings, 2**64)
        if self._roots.size > 2 * _BATCHES * self._batch:  # A subset's points are held at once.
            self.grid = 2**64
        self.seconds += subsets.seconds / self.block

    def piece(self, index: int) -> np.ndarray:
        subsets, chances = self._subsets.listed(index * self._groups, (index + 1) * self._groups)
        points = self._roots.listed(range(self._roots.size), len(subsets))
        gaps, fading, backward = self._gaps(subsets, points)
        gap = gaps.mean(axis=1)
        weights = 2 * chances * gap * fading[:, 0] / self._roots.size
        return self._through_states(np.array([chances @ gap**2]), backward(weights[None]))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        total = np.zeros((), complex)
        for size in spans(count, max(self._batch // self.block, 1)):
            subsets = self._subsets.drawn(rng, size)
            gaps, fading, backward = self._gaps(subsets, self._roots.drawn(rng, size * self.block))
            value, slopes = unbiased_squares(gaps)
            weights = (slopes * fading).reshape(1, -1)
            total = total + self._through_states(np.array([value]), backward(weights))
        return total

    def _gaps(
        self, subsets: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Backward]:
        """The gaps, what dark counts leave of each parity, and the way back."""
        values, backward = self._forward(1.0 - 2 * subsets, points)
        fading = np.exp(-2 * (subsets @ self._dark))[:, None]
        return fading * values.real - self._subsets.parities(subsets)[:, None], fading, backward


def _listed_seconds(seconds: float, roots: Roots) -> float:
    """The time of a point of an exact sum, from that of a drawn one."""
    return seconds + costs.seconds(elements=3 * roots.sources)
