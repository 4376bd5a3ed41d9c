"""The inputs of a mesh: Fock states and imperfect photons, with one column for each photon."""

import dataclasses
import functools
import math

import numpy as np

from sf_additive.model.network.reading import Transfer


@dataclasses.dataclass(frozen=True, eq=False)
class Sources:
    """An imperfect source has one column, whatever it emits.

    Attributes:
        photons: The columns of each input mode.
        emission: P(c, d) of `optics.photons` for each column; None if all photons are ideal.
        states: The internal state of each column.
        dark: The mean dark count of each output mode.
    """

    photons: np.ndarray
    emission: np.ndarray | None = None
    states: np.ndarray = dataclasses.field(default_factory=lambda: np.ones((1, 1)))
    dark: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))

    @classmethod
    def of(cls, transfer: Transfer, dark: np.ndarray) -> "Sources":
        counts, photons = transfer.counts, transfer.photons
        is_certain = photons.emission[np.arange(counts.size), counts, 0] == 1
        if is_certain.all() and len(photons.states) == 1:
            return cls(counts, dark=dark)
        emission = photons.emission[:, :3].copy()
        emission[is_certain] = np.eye(1, 9, 3).reshape(3, 3)
        states = np.repeat(photons.states, counts, axis=1)
        return cls(counts, np.repeat(emission, counts, axis=0), states, dark)

    @property
    def is_ideal(self) -> bool:
        return self.emission is None and not self.dark.any()

    @functools.cached_property
    def common(self) -> np.ndarray:
        """The mean number of common photons of each column."""
        if self.emission is None:
            return np.ones(self.photons.sum())
        return np.asarray(self.emission.sum(axis=2) @ np.arange(3))

    @functools.cached_property
    def orders(self) -> np.ndarray:
        """For each input that has a column, 1 more than its most common photons."""
        orders = self.photons[self.photons > 0] + 1
        if self.emission is not None:
            firsts = np.cumsum(orders - 1) - (orders - 1)
            orders += self.emission[firsts, 2, 0] > 0
        return np.asarray(orders)

    @functools.cached_property
    def most_photons(self) -> int:
        if self.emission is None:
            return int(self.photons.sum())
        return len(self.emission) + int(self.emission[:, [0, 1, 2], [2, 1, 0]].any(axis=1).sum())

    @functools.cached_property
    def lone_slope(self) -> float:
        """A bound on the derivative of a point by any Aᵢᵢ, as far as lone photons bring it."""
        if self.emission is None:
            return 0.0
        alone, beside = self.emission[:, 0] @ np.arange(3), self.emission[:, 1, 1]
        slopes = alone + beside / np.sqrt(math.e * np.maximum(self.common, 1e-300))
        return float(np.max(np.exp(self.common / 2) * slopes))
