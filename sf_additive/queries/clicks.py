"""Questions about threshold detectors on Gaussian light, which are asked whole.

Any other light answers them term by term, since a click is 1 − |0⟩⟨0|.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from sf_additive.model.linear import Model
from sf_additive.model.reduced import Reduced
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.truncation import state_error


@dataclasses.dataclass(frozen=True, eq=False)
class ThresholdQuery:
    """A question about the `detectors`, on modes of `model` that hold Gaussian light.

    Attributes:
        dark: The mean dark count of each detector.
    """

    model: Model
    detectors: Sequence[int]
    dark: np.ndarray

    @property
    def is_complex(self) -> bool:
        return False

    @property
    def modes(self) -> Sequence[int]:
        return self.detectors

    @functools.cached_property
    def reduced(self) -> Reduced:
        """The state of the light on `modes`."""
        return self.model.reduced(self.modes)

    @functools.cached_property
    def error(self) -> ErrorBound:
        """What the errors of the model can do to a probability."""
        return 2 * state_error(self.model, self.model.error_of(self.reduced))


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianClickCumulants(ThresholdQuery):
    """The cumulants of the number of detectors that click, from the mean up to `order`."""

    order: int

    def __str__(self) -> str:
        return f"The cumulants to order {self.order} of the clicks of {len(self.detectors)} modes"


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianBinnedClicks(ThresholdQuery):
    """The joint distribution of the numbers of clicks in some bins.

    Attributes:
        bins: A mask of shape (bins, detectors).
    """

    bins: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.bins.sum(axis=1) + 1).tolist())

    def __str__(self) -> str:
        return f"The clicks of {len(self.detectors)} modes, as a table of shape {self.shape}"


@dataclasses.dataclass(frozen=True, eq=False)
class AllClick(ThresholdQuery):
    """The expectation of a `term` on other modes, times the projector on a click of each detector.

    Its routes count the errors of the model themselves, so as to keep them relative.
    """

    term: Expectation

    @property
    def is_complex(self) -> bool:
        return self.term.is_complex

    @property
    def modes(self) -> Sequence[int]:
        """The detectors, and then the modes of the term."""
        return [*self.detectors, *self.term.modes]

    def __str__(self) -> str:
        clicks = f"{len(self.detectors)} click(s)"
        return f"{self.term}, with {clicks}" if self.term.modes else f"The chance of {clicks}"


def binomial_weights(detectors: int, centre: int, order: int) -> np.ndarray:
    """W with (clicks − `centre`)ʲ = Σₜ W[j, t]·C(dark detectors, t), by Newton's differences."""
    powers = [[(detectors - d - centre) ** j for d in range(order + 1)] for j in range(order + 1)]
    columns = [np.diff(np.array(powers, object), t)[:, 0] for t in range(order + 1)]
    return np.array(columns, float).T


def cumulants_of(
    centre: int, moments: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cumulants from the first on and their errors, from the moments about `centre`.

    A moment may be a row that holds its value and then its derivatives, all within its one error.
    """
    jets = moments.reshape(len(moments), -1)
    values, sizes, terms = jets.copy(), np.abs(jets).max(axis=1), min(jets.shape[1], 2)
    bounds, rounding = errors.copy(), (len(jets) + 4) * UNIT_ROUNDOFF
    for n in range(2, len(jets)):
        bounds[n] += rounding * sizes[n]
        for i in range(1, n):
            weight, size = math.comb(n - 1, i - 1), np.abs(values[i]).max()
            values[n] -= weight * values[i] * jets[n - i, 0]
            values[n, 1:] -= weight * values[i, 0] * jets[n - i, 1:]
            moved = size * errors[n - i] + rounding * size * sizes[n - i]
            moved += bounds[i] * (sizes[n - i] + errors[n - i])
            bounds[n] += terms * weight * moved
    values[1, 0] += centre
    bounds[1] += UNIT_ROUNDOFF * abs(values[1, 0])
    return values.reshape(moments.shape)[1:], bounds[1:]
