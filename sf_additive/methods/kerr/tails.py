"""Bounds on the photons in one mode, from which a Kerr gate's expansion takes its error."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from sf_additive.model.reduced import TILTS, Reduced

LEVELS = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Tail:
    """What is proven of a mode's count n.

    Attributes:
        chances: Entry k bounds P(n ≥ k), for k up to `LEVELS`.
        square: A bound on ‖n²ψ‖.
    """

    chances: np.ndarray
    square: float

    @classmethod
    def of(cls, log_moments: np.ndarray, most: float, fourth_power: float) -> "Tail":
        """From ln ⟨:e^{k·r}:⟩ at |k| = `TILTS`, the most photons, and any bound on ‖n⁴ψ‖.

        The mean over the directions of k is ⟨Lₙ(−|k|²)⟩, which rises from 1 as n grows. So Markov's
        inequality applies to Lₙ − 1.
        """
        excess = _log_less_one(np.maximum(log_moments, 0.0) + 1e-13)
        exponents = np.append(0.0, np.min(excess - _log_laguerre(), axis=1) + 1e-9)
        chances = np.exp(np.clip(exponents, -600.0, 0.0)) * (np.arange(LEVELS + 1) <= most)
        held = cls(chances, math.inf).mean(np.arange(LEVELS + 1.0) ** 4)
        square = math.sqrt(held + math.sqrt(chances[-1]) * fourth_power)
        return cls(chances, min(square, math.sqrt(fourth_power)))

    @classmethod
    def widest(cls, modes: Sequence[Reduced]) -> "Tail":
        """What holds for each of these states of one mode."""
        tails = [cls.of(m.log_moment_bound(TILTS), m.max_photons, m.growth(8)) for m in modes]
        return cls(np.max([t.chances for t in tails], axis=0), max(t.square for t in tails))

    def mean(self, values: np.ndarray) -> float:
        """A bound on the mean of a rising function, with counts from `LEVELS` up left out."""
        return float(np.diff(values, prepend=0.0) @ self.chances)

    def cutoff(self, norm: float) -> int | None:
        """The first level from which the rest of the state has at most this norm."""
        faint = np.flatnonzero(self.chances <= norm * norm)
        return max(int(faint[0]), 1) if faint.size else None


@functools.cache
def _log_laguerre() -> np.ndarray:
    """ln (Lₙ(−t²) − 1) for n from 1, of shape (levels, tilts)."""
    ratios = np.ones((LEVELS + 1, TILTS.size))
    for n in range(LEVELS):
        ratios[n + 1] = (2 * n + 1 + TILTS**2 - n / ratios[n]) / (n + 1)
    return _log_less_one(np.cumsum(np.log(ratios[1:]), axis=0))


def _log_less_one(logarithms: np.ndarray) -> np.ndarray:
    return np.asarray(logarithms + np.log(-np.expm1(-logarithms)))
