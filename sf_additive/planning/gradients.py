"""Gradients that are exact functions of two others: heralded values and variances."""

import abc
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import bound_of
from additive_core.routes import Chooser, Declined, Exact, Route
from sf_additive.model.operators.factors import count_projector
from sf_additive.queries.gradient import Gradient, Mean, Quantity, Variance


class _OfTwo(Route[Gradient]):
    serves = Gradient

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        own = dataclasses.replace(options, epsilon=math.inf, method="exact", dry_run=False)
        choices = [self._chooser.choose(part, own) for part in self._parts(query)]
        if math.isinf(seconds := sum(choice.exact_seconds for choice in choices)):
            raise Declined("One of its two parts has no exact sweep within max_terms.")

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            first, second = (choice.exact_within(math.inf) for choice in choices)
            if first is None or second is None:
                raise Declined("One of its two parts leaves the range of double precision.")
            answer, gains = self._combined(np.asarray(first), np.asarray(second), second.error)
            rounding = ErrorBound(round_off=8 * UNIT_ROUNDOFF * np.abs(first).max())
            return answer, gains[0] * (bound_of(first) + rounding) + gains[1] * bound_of(second)

        yield Exact(self.name, seconds, compute)

    @abc.abstractmethod
    def _parts(self, query: Gradient) -> list[Gradient]: ...

    @abc.abstractmethod
    def _combined(
        self, first: np.ndarray, second: np.ndarray, error: float
    ) -> tuple[np.ndarray, tuple[float, float]]:
        """The answer, and what it makes of the errors of each part. `error` is the second's."""


class HeraldedGradient(_OfTwo):
    """The joint value with the heralds, over their chance."""

    name = "ratio"

    def _parts(self, query: Gradient) -> list[Gradient]:
        point = dataclasses.replace(query.point, is_joint=True)
        layout, mean = point.layout, query.quantity.meaning
        if not (layout.counts or layout.clicks) or not isinstance(mean, Mean):
            raise Declined("It takes expectations and probabilities of a heralded state.")
        counts = {**layout.counts, **{m: 0 for m, click in layout.clicks.items() if not click}}
        factors = {mode: count_projector(n) for mode, n in counts.items()}
        clicks = [mode for mode, click in layout.clicks.items() if click]
        terms = [(c, {**own, **factors}) for c, own in mean.terms]
        joint = Mean(terms, mean.totals, [*mean.clicks, *clicks])
        chance = Quantity("the heralds", (), False, None, Mean([(1, factors)], (), clicks))
        quantities = dataclasses.replace(query.quantity, meaning=joint), chance
        return [Gradient(point, quantity) for quantity in quantities]

    def _combined(
        self, first: np.ndarray, second: np.ndarray, error: float
    ) -> tuple[np.ndarray, tuple[float, float]]:
        chance, slopes = second[0, 0], second[0, 1:]
        if not (floor := chance - error) > error:
            raise Declined("The chance of the heralds is too small to tell from rounding.")
        answer = first / chance
        answer[:, 1:] -= answer[:, :1] * slopes / chance
        steepest = 1 + (np.abs(slopes).max(initial=0.0) + error) / floor
        return answer, (steepest / floor, np.abs(answer).max() * (1 + steepest) / floor)


class VarianceGradient(_OfTwo):
    """The mean of the square, less the square of the mean."""

    name = "variance"

    def _parts(self, query: Gradient) -> list[Gradient]:
        if not isinstance(variance := query.quantity.meaning, Variance):
            raise Declined("It takes the variance of a photon number or a quadrature.")
        return [Gradient(query.point, quantity) for quantity in (variance.square, variance.mean)]

    def _combined(
        self, first: np.ndarray, second: np.ndarray, error: float
    ) -> tuple[np.ndarray, tuple[float, float]]:
        answer = first - 2 * second[0, 0] * second
        answer[0, 0] += second[0, 0] ** 2
        return answer, (1.0, 4 * np.abs(second).max() + 2 * error)
