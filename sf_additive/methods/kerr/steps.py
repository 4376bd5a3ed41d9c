"""Operators on sites, each as a sum or a mean of branches that keep light coherent."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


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
    norm = weight = math.inf
    only_shifts = False
    shape: tuple[int, ...] = ()

    @abc.abstractmethod
    def branches(self, rng: np.random.Generator, count: int) -> list[CoherentTerm]:
        """The branches of `count` samples."""


class Shifters(SiteOperator):
    """Σₖ cₖ ∏ Φₖⁿ, with one row of `phis` for each term.

    Args:
        is_summed: Whether each sample adds up all terms. The sum must then be a contraction.
            Otherwise it draws one, with a chance in proportion to |cₖ|.
    """

    only_shifts = True

    def __init__(self, sites: ArrayLike, c: ArrayLike, phis: ArrayLike, is_summed: bool) -> None:
        self.sites, self._is_summed = np.asarray(sites), is_summed
        self._c, self._phis = np.asarray(c, complex), np.asarray(phis, complex)
        self.norm = self.weight = float(np.abs(self._c).sum())
        self.width, self.second_moment = (self._c.size, 1.0) if is_summed else (1, self.norm**2)
        self._edges = np.cumsum(np.abs(self._c))[:-1] / self.norm
        self._weights = self.norm * np.exp(1j * np.angle(self._c))

    def adjoint(self) -> "Shifters":
        return Shifters(self.sites, self._c.conj(), self._phis.conj(), self._is_summed)

    def branches(self, rng: np.random.Generator, count: int) -> list[CoherentTerm]:
        if self._is_summed:
            pairs = zip(self._c, self._phis, strict=True)
            return [CoherentTerm(weight, phi[:, None]) for weight, phi in pairs]
        drawn = np.searchsorted(self._edges, rng.random(count), "right")
        return [CoherentTerm(self._weights[drawn], self._phis[drawn].T)]
