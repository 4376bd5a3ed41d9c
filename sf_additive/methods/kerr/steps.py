"""Operators on sites, each as a sum or a mean of branches that keep light coherent."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sf_additive.methods.kerr.expansions import PhaseSum


class CoherentTerm(NamedTuple):
    """weight · exp(kick·b†) Φⁿ read(b). The last axis of an array is that of the samples, or 1.

    Attributes:
        phi: One row for each site.
        read: A polynomial of the one site's amplitude. It may put a table's axes in front.
    """

    weight: np.ndarray | complex
    phi: np.ndarray
    kick: np.ndarray | complex = 0j
    read: Callable[[np.ndarray], np.ndarray] | None = None


class SiteOperator(abc.ABC):
    """An operator on `sites`: the mean of the sum of its branches.

    Attributes:
        width: The branches that each sample adds up.
        second_moment: The factor that it puts on that of a sample.
        norm: A bound on the sum of the weights' moduli, as a factor on a bound on each sample.
        weight: The same as a factor on the rounding error.
        only_shifts: Whether its branches are phase shifters, with constant weights if several.
        shape: The axes that it adds to a sample.
    """

    sites: np.ndarray
    width = 1
    second_moment = 1.0
    norm = math.inf
    only_shifts = False
    shape: tuple[int, ...] = ()

    @property
    def weight(self) -> float:
        return self.norm

    @abc.abstractmethod
    def branches(self, rng: np.random.Generator, count: int) -> list[CoherentTerm]:
        """The branches of `count` samples."""


@dataclasses.dataclass(frozen=True, eq=False)
class Shifters(SiteOperator):
    """Σₖ cₖ ∏ Φₖⁿ, with one row of `phis` for each term.

    Attributes:
        is_summed: Whether each sample adds up all terms. The sum must then be a contraction.
            Otherwise it draws one, with a chance in proportion to |cₖ|.
    """

    sites: np.ndarray
    coefficients: np.ndarray
    phis: np.ndarray
    is_summed: bool
    only_shifts = True

    @classmethod
    def of(cls, sites: np.ndarray, terms: PhaseSum, is_summed: bool) -> "Shifters":
        return cls(sites, terms.coefficients, np.exp(1j * terms.angles), is_summed)

    def __post_init__(self) -> None:
        norm = float(np.abs(self.coefficients).sum())
        vars(self).update(norm=norm, second_moment=1.0 if self.is_summed else norm**2)
        vars(self).update(width=self.coefficients.size if self.is_summed else 1)

    def adjoint(self) -> "Shifters":
        return Shifters(self.sites, self.coefficients.conj(), self.phis.conj(), self.is_summed)

    def branches(self, rng: np.random.Generator, count: int) -> list[CoherentTerm]:
        if self.is_summed:
            pairs = zip(self.coefficients, self.phis, strict=True)
            return [CoherentTerm(weight, phi[:, None]) for weight, phi in pairs]
        edges, weights = self._table
        drawn = np.searchsorted(edges, rng.random(count), "right")
        return [CoherentTerm(weights[drawn], self.phis[drawn].T)]

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        edges = np.cumsum(np.abs(self.coefficients))[:-1] / self.norm
        return edges, self.norm * np.exp(1j * np.angle(self.coefficients))
