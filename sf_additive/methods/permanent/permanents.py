"""Queries of a mesh as means over roots of unity, each point with its derivative by the matrix.

A point z has one entry for each photon. Its value is X = ∏ z̄ⱼ(Bz)ⱼ for a contraction B, and the
mean of X is Glynn's formula. Summing over all points is exact, and drawing them is unbiased.
What is added up are the cotangents of `Transfer`. An imperfect source has the factor of
`optics.photons` in place of z̄ⱼ(Bz)ⱼ.
"""

import abc
import dataclasses
import math
from collections.abc import Iterable, Sequence

import numpy as np

from additive_core.jit import kernel
from sf_additive.methods.permanent import sign_tables
from sf_additive.methods.permanent.sources import Sources
from sf_additive.model.network.reading import Transfer
from sf_additive.model.states.fock import log_norm
from sf_additive.model.subsets import Subsets, unbiased_squares
from sf_additive.queries.pullback import Summable, spans

# The entries of an array of points that stay in the second-level cache.
_BATCH_ENTRIES = 2**14
_SETTINGS_ENTRIES = 2**20


class Roots:
    """The n photons of a mode share one root of unity of order n + 1."""

    def __init__(self, sources: Sources) -> None:
        counts, self._orders = sources.photons[sources.photons > 0], sources.orders
        self.counts, self._owners = np.sort(counts), np.repeat(np.arange(counts.size), counts)
        self.photons, self.are_signs = self._owners.size, bool((self._orders == 2).all())
        # The photon total is fixed, so the mode with the fewest needs only one root.
        self._steps = self._orders.copy()
        self._steps[np.argsort(self._steps)[:1]] = 1
        self.size = math.prod(self._steps.tolist())

    def listed(self, start: int, stop: int) -> np.ndarray:
        """These points of the grid, of shape (points, photons)."""
        strides = np.cumprod(self._steps) // self._steps
        return self._at(np.arange(start, stop)[:, None] // strides % self._steps)

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if not self.are_signs:
            return self._at(rng.integers(self._orders, size=(count, self._orders.size)))
        words = rng.bit_generator.random_raw(-(-count * self.photons // 64))
        bits = np.unpackbits(words.view(np.uint8), count=count * self.photons)
        return self._at(bits.view(np.int8).reshape(count, self.photons))

    def _at(self, turns: np.ndarray) -> np.ndarray:
        if self.are_signs:
            return np.asarray((1 - 2 * turns).astype(float))
        return np.ascontiguousarray(np.exp(2j * np.pi * turns / self._orders)[:, self._owners])


class Points(Summable):
    """A part of a query of a mesh. Its `bound` holds for the modulus of each point's value.

    Attributes:
        gain: The derivative of one point is at most this many times that of X, for a B that holds
            the columns once.
    """

    gain: float

    def __init__(self, transfer: Transfer, sources: Sources, is_complex: bool) -> None:
        self._transfer, self._sources, self._is_complex = transfer, sources, is_complex
        self._columns = np.repeat(
            transfer.photons.transfer / transfer.counts**0.5, transfer.counts, 1
        )
        self.roots = Roots(sources)
        self._batch = max(_BATCH_ENTRIES // max(self.roots.photons, 1), 64)

    def _sums(
        self, values: np.ndarray, modes: np.ndarray, plain: np.ndarray, conjugate: np.ndarray
    ) -> np.ndarray:
        """From complex values and their derivatives by some rows and by their conjugates."""
        counts = self._transfer.counts
        both = np.add.reduceat([plain, conjugate], np.cumsum(counts) - counts, axis=3) / counts**0.5
        return self._transfer.cotangent(values, modes, *both)[
            : len(values) * (1 + self._is_complex)
        ]


class _OneMatrix(Points):
    """Every point meets the same B."""

    def _use(self, matrix: np.ndarray) -> None:
        self._transposed = np.ascontiguousarray(matrix.T)
        self.seconds = 3e-8 + 5e-9 * len(matrix) + 3e-10 * matrix.size
        self.grid, self.pieces = self.roots.size, -(-self.roots.size // (16 * self._batch))
        self.exact_seconds = 2 * self.seconds * min(self.grid, 2**64)

    @abc.abstractmethod
    def _through_matrix(self, value: complex, slopes: np.ndarray) -> np.ndarray:
        """The sums, from ΣX and its derivative by B."""

    def piece(self, index: int) -> np.ndarray:
        starts = range(16 * index * self._batch, self.grid, self._batch)[:16]
        points = [self.roots.listed(at, min(at + self._batch, self.grid)) for at in starts]
        return np.asarray(self._add_up(points) / self.grid)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.roots.are_signs and sign_tables.layout(self.roots.photons):
            value, slopes = sign_tables.add_up(self._transposed, rng, count)
            return self._through_matrix(value, slopes.T)
        return self._add_up(self.roots.drawn(rng, each) for each in spans(count, self._batch))

    def _add_up(self, batches: Iterable[np.ndarray]) -> np.ndarray:
        value, slopes = 0j, np.zeros_like(self._transposed)
        for z in batches:
            y = _times(z, self._transposed)
            value += _cofactors(y, z).sum()
            slopes += _times(z.T, y)
        return self._through_matrix(value, slopes.T)


class FockAmplitude(_OneMatrix):
    """⟨counts|mesh|photons⟩, with the points on the side that bounds them better."""

    def __init__(self, transfer: Transfer, sources: Sources, counts: np.ndarray) -> None:
        excess = log_norm(sources.photons) - log_norm(counts)
        self._flipped = excess > 0
        super().__init__(transfer, Sources(counts) if self._flipped else sources, True)
        self.bound = self.gain = math.exp(-abs(excess))
        self._modes = np.flatnonzero(counts)
        self._spread = np.repeat(np.diag(counts[self._modes] ** -0.5), counts[self._modes], axis=0)
        matrix = self._spread @ self._columns[self._modes]
        self._use(matrix.T if self._flipped else matrix)

    def _through_matrix(self, value: complex, slopes: np.ndarray) -> np.ndarray:
        plain = (self._spread.T @ (slopes.T if self._flipped else slopes))[None]
        return np.asarray(self.bound * self._sums(np.array([value]), self._modes, plain, 0 * plain))


class PhaseProduct(_OneMatrix):
    """c·⟨∏ Φⁿ⟩ for one Φ of each mode: B = 1 + T†(Φ − 1)T."""

    def __init__(
        self,
        transfer: Transfer,
        sources: Sources,
        c: complex,
        phi: np.ndarray,
        is_complex: bool,
    ) -> None:
        super().__init__(transfer, sources, is_complex)
        self._coefficient, self.bound, self.gain = c, abs(c), 2 * abs(c)
        self._modes = np.flatnonzero(phi != 1)
        self._rows, self._change = self._columns[self._modes], phi[self._modes, None] - 1
        self._use(
            np.eye(self._columns.shape[1]) + self._rows.conj().T @ (self._change * self._rows)
        )

    def _through_matrix(self, value: complex, slopes: np.ndarray) -> np.ndarray:
        change = self._coefficient * self._change
        plain, conjugate = change * (self._rows.conj() @ slopes), change * (self._rows @ slopes.T)
        values = np.array([self._coefficient * value])
        return self._sums(values, self._modes, plain[None], conjugate[None])


@dataclasses.dataclass(frozen=True)
class Settings:
    """Functions of the counts on some `modes`, each as Σₖ weights[function, k] ∏ phi[k]ⁿ."""

    modes: np.ndarray
    phi: np.ndarray
    weights: np.ndarray


class _ManyPhases(Points):
    """Points come in groups, each with its own Φ on the `modes` that are looked at."""

    def _look_at(self, modes: np.ndarray, entries: int, settings: int) -> None:
        self._modes, self._settings, states = modes, settings, self._sources.states
        self._dark = self._sources.dark[modes]
        # One row for each internal mode of each mode.
        self._rows = (self._columns[modes, None] * states).reshape(-1, self._columns.shape[1])
        self.seconds = 1e-7 + 2e-8 * sum(self._rows.shape) + 2e-9 * self._rows.size
        self.seconds *= 1 if self._sources.emission is None else 2.5
        self.grid = settings * self.roots.size
        self.exact_seconds = self.seconds * min(self.grid, 2**64)
        self._most_groups = max(_SETTINGS_ENTRIES // max(entries, self._rows.size), 1)
        self._groups = min(max(self._batch // self.roots.size, 1), self._most_groups)

    def _forward(self, phi: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """X of shape (groups, points), and pairs of factors of its derivatives, for `_backward`."""
        sources, shape = self._sources, (len(phi), len(z) // len(phi), -1)
        change = np.repeat(phi - 1, len(sources.states), axis=1)[:, None]
        if sources.emission is not None:
            z = z * np.sqrt(sources.common)
        v = change * _times(z, np.ascontiguousarray(self._rows.T)).reshape(shape)
        y = z + v.reshape(len(z), -1) @ self._rows.conj()
        lone: tuple[np.ndarray, ...] = ()
        if sources.emission is None:
            values = _cofactors(y, z)
        else:
            diagonal = 1 + change @ np.abs(self._rows) ** 2
            values, y, by_diagonal = _imperfect(
                sources, y.reshape(shape), z.reshape(shape), diagonal
            )
            lone = np.broadcast_to(change, v.shape), by_diagonal
        w = change * (y.reshape(len(z), -1) @ self._rows.conj().T).reshape(shape)
        return values.reshape(shape[:2]), w, z.reshape(shape), v, y.reshape(shape), *lone

    def _backward(
        self, values: np.ndarray, weights: np.ndarray, *factors: np.ndarray
    ) -> np.ndarray:
        """The sums, with `weights` for each entry and group. One entry may weigh each point."""
        slopes = []
        for left, right in zip(factors[::2], factors[1::2], strict=True):
            if len(weights) == 1:
                left = (left * weights.reshape(len(left), -1, 1)).reshape(-1, left.shape[2])
                slopes.append(_times(right.reshape(len(left), -1).T, left).T[None])
            else:
                slopes.append(np.tensordot(weights, left.swapaxes(1, 2) @ right, 1))
        plain, conjugate, *lone = slopes
        if lone:
            states = self._sources.states
            shape = len(weights), self._modes.size, len(states), -1
            plain = ((plain + lone[0] * self._rows.conj()).reshape(shape) * states).sum(axis=2)
            conjugate = ((conjugate + lone[0] * self._rows).reshape(shape) * states.conj()).sum(
                axis=2
            )
        return self._sums(values, self._modes, plain, conjugate)


def _imperfect(
    sources: Sources, y: np.ndarray, x: np.ndarray, a: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """∏ Σ P(c, d) aᵈ (y/x)ᶜ over the last axis, and its derivatives by y and by a."""
    assert sources.emission is not None
    (none, one, two), (single, mixed, _), (double, _, _) = sources.emission.transpose(1, 2, 0)
    inverses = x.conj() / np.maximum(sources.common, 1e-300)
    ratios = y * inverses
    linear = single + mixed * a + double * ratios
    cofactors = none + a * (one + two * a) + ratios * linear
    flat = cofactors.reshape(-1, y.shape[2])
    values = _cofactors(flat, np.ones(flat.shape))
    by_a = cofactors * (one + 2 * two * a + mixed * ratios)
    return values, cofactors * (linear + double * ratios) * inverses, by_a


class CountFunctions(_ManyPhases):
    """The table of c·⟨∏ Φⁿ · ⊗ functions⟩. A sample draws its own setting of each axis."""

    def __init__(
        self,
        transfer: Transfer,
        sources: Sources,
        c: complex,
        phi: np.ndarray,
        axes: Sequence[Settings],
        is_complex: bool,
    ) -> None:
        super().__init__(transfer, sources, is_complex)
        modes = np.union1d(np.flatnonzero(phi != 1), np.concatenate([a.modes for a in axes]))
        entries = math.prod(len(axis.weights) for axis in axes)
        self._look_at(modes, entries, math.prod(len(axis.phi) for axis in axes))
        self._coefficient, self._phi, self._axes = c, phi[modes], axes
        self._odds = [np.abs(axis.weights).max(axis=0) for axis in axes]
        self.bound = abs(c) * math.prod(float(odds.sum()) for odds in self._odds)
        self.gain = 2 * self.bound
        self._slices = -(-self.roots.size // self._batch)
        self.pieces = -(-self._settings // self._groups) * self._slices
        weighing = entries * (1e-8 + 1e-9 * self._rows.size)
        self.seconds += weighing
        self.exact_seconds += weighing * min(self._settings * self._slices, 2**64)

    def piece(self, index: int) -> np.ndarray:
        first, start = index // self._slices * self._groups, index % self._slices * self._batch
        flat = np.arange(first, min(first + self._groups, self._settings))
        chosen = np.unravel_index(flat, [len(axis.phi) for axis in self._axes])
        z = self.roots.listed(start, min(start + self._batch, self.roots.size))
        return self._add_up(chosen, 1 / self.roots.size, np.tile(z, (flat.size, 1)))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        chances, step = [o / o.sum() for o in self._odds], min(self._batch, self._most_groups)
        total = np.zeros((), complex)
        for size in spans(count, step):
            chosen = [rng.choice(p.size, size, p=p) for p in chances]
            weights = 1 / np.prod([p[k] for p, k in zip(chances, chosen, strict=True)], axis=0)
            total = total + self._add_up(chosen, weights, self.roots.drawn(rng, size))
        return total

    def _add_up(
        self, chosen: Sequence[np.ndarray], scale: float | np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        phi = np.tile(self._phi, (chosen[0].size, 1))
        weights = np.ones((1, len(phi))) * scale * self._coefficient
        for axis, k in zip(self._axes, chosen, strict=True):
            phi[:, np.searchsorted(self._modes, axis.modes)] *= axis.phi[k]
            weights = (weights[:, None] * axis.weights[:, k]).reshape(-1, k.size)
        weights = weights * np.exp((phi - 1) @ self._dark)
        values, *factors = self._forward(phi, z)
        return self._backward(weights @ values.sum(axis=1), weights, *factors)


class ParityGaps(_ManyPhases):
    """The mean of (the mesh's parity − that of the data)², over `Subsets`."""

    # A parity differs from the data's by at most 2.
    bound, gain = 4.0, 8.0

    def __init__(self, transfer: Transfer, sources: Sources, subsets: Subsets, block: int) -> None:
        super().__init__(transfer, sources, False)
        self._look_at(subsets.modes, subsets.rows, 2**subsets.size)
        self._subsets, self.block = subsets, block
        self.pieces = -(-self._settings // self._groups)
        self.exact_seconds += subsets.seconds * min(self._settings, 2**64)
        if self.roots.size > 16 * self._batch:  # A subset's points have to be held at once.
            self.grid = 2**64
        self.seconds += subsets.seconds / block

    def piece(self, index: int) -> np.ndarray:
        subsets, chances = self._subsets.listed(index * self._groups, (index + 1) * self._groups)
        z = np.tile(self.roots.listed(0, self.roots.size), (len(subsets), 1))
        gaps, fading, factors = self._gaps(subsets, z)
        gap = gaps.mean(axis=1)
        weights = 2 * chances * gap * fading[:, 0] / self.roots.size
        return self._backward(np.array([chances @ gap**2]), weights[None], *factors)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        total = np.zeros((), complex)
        for size in spans(count, max(self._batch // self.block, 1)):
            subsets = self._subsets.drawn(rng, size)
            gaps, fading, factors = self._gaps(subsets, self.roots.drawn(rng, size * self.block))
            value, slopes = unbiased_squares(gaps)
            total = total + self._backward(np.array([value]), (slopes * fading)[None], *factors)
        return total

    def _gaps(
        self, subsets: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The gaps, what dark counts leave of each parity, and the factors of the derivatives."""
        values, *factors = self._forward(1.0 - 2 * subsets, z)
        fading = np.exp(-2 * (subsets @ self._dark))[:, None]
        return fading * values.real - self._subsets.parities(subsets)[:, None], fading, factors


def _times(z: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """z @ matrix, in half the arithmetic if z is real."""
    if np.iscomplexobj(z):
        return np.asarray(z @ matrix)
    return np.asarray(z @ matrix.view(float)).view(complex)


@kernel()
def _cofactors(y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """X = ∏ z̄ⱼyⱼ of each row. `y` becomes ∂X/∂y, with no division, since a yⱼ may be zero."""
    count, size = y.shape
    values, before = np.empty(count, np.complex128), np.empty(size, np.complex128)
    for i in range(count):
        product, phase = 1 + 0j, z[i, 0] / z[i, 0]
        for j in range(size):
            before[j] = product
            product *= y[i, j]
            phase *= z[i, j]
        after = phase.conjugate() + 0j
        values[i] = product * after
        for j in range(size - 1, -1, -1):
            y[i, j], after = before[j] * after, after * y[i, j]
    return values
