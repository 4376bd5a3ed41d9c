"""Photons in a passive circuit, ideal or partly distinguishable, and their generating function.

Each source emits c *common* photons, in its internal state φ, and d *lone* ones, which interfere
with nothing. With S the Gram matrix of the φ, and A = 1 + S ∘ T†(Φ − 1)T,

    ⟨∏ Φⁿ⟩ = the mean over x of ∏ᵢ Σ P(c, d) Aᵢᵢᵈ ((Ax)ᵢ / xᵢ)ᶜ,

where xᵢ is √(E c) times a root of unity of order (the largest c) + 1. Every term has modulus at
most 1. `docs/explanation/permanent.md` has the proofs.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import comb, factorial, gammaln, perm, xlogy

from additive_core.jit import UNIT_ROUNDOFF


@dataclasses.dataclass(frozen=True, eq=False)
class Photons:
    """Independent sources, and the way of their light to some modes.

    Attributes:
        transfer: T, a contraction of shape (modes, sources).
        emission: P(c, d), of shape (sources, largest c + 1, 3). For each source, c is at most 2 or
            is certain.
        states: The φ as unit columns. One row stands for a single common internal mode.
        modes: The mode of each row of T.
        uncertainty: A bound on the spectral norm of the error in T, and in S.
    """

    transfer: np.ndarray
    emission: np.ndarray
    states: np.ndarray
    modes: Sequence[int]
    uncertainty: float = 0.0

    @classmethod
    def ideal(cls, transfer: np.ndarray, counts: np.ndarray, modes: Sequence[int]) -> "Photons":
        """Fock states of these `counts`: the case with no noise."""
        emission = np.zeros((counts.size, max(counts.max(initial=0), 2) + 1, 3))
        emission[np.arange(counts.size), counts, 0] = 1.0
        return cls(transfer, emission, np.ones((1, counts.size), complex), modes)

    @property
    def sources(self) -> int:
        return len(self.emission)

    @functools.cached_property
    def most_common(self) -> np.ndarray:
        """The largest c of each source."""
        levels = np.arange(self.emission.shape[1])
        return np.asarray((self.emission.any(axis=2) * levels).max(axis=1))

    @functools.cached_property
    def is_certain(self) -> np.ndarray:
        """For each source, whether it is a Fock state of common photons."""
        chances = self.emission[np.arange(self.sources), self.most_common, 0]
        is_alone = np.count_nonzero(self.emission, axis=(1, 2)) == 1
        return np.asarray(is_alone & (chances == 1) & (self.most_common > 0))

    @property
    def is_ideal(self) -> bool:
        """Whether Fock states of identical photons are all there is."""
        return len(self.states) == 1 and bool(self.is_certain.all())

    @functools.cached_property
    def overlaps(self) -> np.ndarray:
        """S, as a number where all common photons have one internal state."""
        return np.asarray(self.states.conj().T @ self.states if len(self.states) > 1 else 1.0)

    @functools.cached_property
    def max_photons(self) -> int:
        levels = np.add.outer(np.arange(self.emission.shape[1]), np.arange(3))
        return int(((self.emission > 0) * levels).max(axis=(1, 2), initial=0).sum())

    @functools.cached_property
    def radii(self) -> np.ndarray:
        """|x| for each source."""
        return np.asarray(np.sqrt(self.emission.sum(axis=2) @ np.arange(self.emission.shape[1])))

    @property
    def rounding(self) -> float:
        """A bound on the error of the mean.

        Cauchy's estimate on a ball around Ax bounds that of a term. A change in A moves the mean
        by at most its norm for each photon. The moduli of T have a norm of at most √sources, which
        enters twice in forming A and once in applying a matrix.
        """
        rows, sources = len(self.transfer) * len(self.states), self.sources
        forming, applying = 16 * (rows + 4) * sources, 64 * (rows + sources + 8) * sources**0.5
        moved = math.expm1(min(4.1 * self.max_photons * self.uncertainty, 600))
        return float((self.max_photons + 1) * (forming + applying) * UNIT_ROUNDOFF + moved)

    def on(self, modes: Sequence[int]) -> "Photons":
        """The light on some of the modes, from the sources that reach them."""
        transfer = self.transfer[[self._rows[mode] for mode in modes]]
        seen = transfer.any(axis=0)
        emission, states = self.emission[seen], self.states[:, seen]
        return Photons(transfer[:, seen], emission, states, modes, self.uncertainty)

    @functools.cached_property
    def _rows(self) -> dict[int, int]:
        return {mode: row for row, mode in enumerate(self.modes)}

    def gram(self, rows: np.ndarray) -> np.ndarray:
        """S ∘ T†T over some of the modes."""
        part = self.transfer[rows]
        return np.asarray(self.overlaps * (part.conj().T @ part))

    def resolved(self, rows: np.ndarray) -> np.ndarray:
        """T into each internal mode of each of these modes, whose index runs slower."""
        part = self.transfer[rows]
        return np.reshape(part[:, None] * self.states, (len(part) * len(self.states), self.sources))

    @functools.cached_property
    def factorial_moments(self) -> np.ndarray:
        """E[(c + d)!/(c + d − k)!] for each source and each k."""
        counts = np.add.outer(np.arange(self.emission.shape[1]), np.arange(3))
        orders = np.arange(counts.max() + 1)
        return np.tensordot(self.emission, perm(counts[..., None], orders), 2)

    def cutoff(self, row: int, chance: float) -> int:
        """A count that one mode reaches with at most this `chance`.

        On one mode, no factorial moment exceeds that of thermal light, which is k!·μᵏ. So the
        chance of K photons or more is at most μᵏ over the binomial (K, k), for any k ≤ K.
        """
        moments, shares = (
            self.factorial_moments,
            (np.abs(self.transfer[row]) + self.uncertainty) ** 2,
        )
        j = np.arange(1, moments.shape[1])
        mean = float(shares @ np.max((moments[:, j] / factorial(j)) ** (1 / j), axis=1, initial=0))
        counts = np.arange(1, self.max_photons + 1)
        k = np.ceil(counts / (1 + mean))
        logs = xlogy(k, mean) + gammaln(k + 1) + gammaln(counts - k + 1) - gammaln(counts + 1)
        enough = counts[logs + 1e-6 <= math.log(max(chance, 1e-300))]
        return int(enough[0]) if enough.size else self.max_photons + 1


def thinned(emission: np.ndarray, survival: np.ndarray | float) -> np.ndarray:
    """P(c, d) once each photon of a source has survived with that source's chance."""
    chance = np.broadcast_to(survival, len(emission))[:, None, None]

    def binomial(size: int) -> np.ndarray:
        kept, sent = np.arange(size)[:, None], np.arange(size)
        lost = np.maximum(sent - kept, 0)
        return np.asarray(comb(sent, kept) * chance**kept * (1 - chance) ** lost)

    return np.asarray(binomial(emission.shape[1]) @ emission @ binomial(3).swapaxes(1, 2))


def internal_states(overlaps: np.ndarray) -> tuple[np.ndarray, float]:
    """Unit columns with this Gram matrix, in the fewest dimensions, and the distance from it."""
    values, axes = np.linalg.eigh((overlaps + overlaps.conj().T) / 2)
    kept = values > 16 * len(values) * UNIT_ROUNDOFF * values[-1]
    states = np.sqrt(values[kept])[:, None] * axes[:, kept].conj().T
    states /= np.linalg.norm(states, axis=0)
    distance = np.linalg.norm(states.conj().T @ states - overlaps, 2)
    # In one dimension the states are phases, which cancel in every permanent.
    return states if len(states) > 1 else np.ones_like(states), float(distance)
