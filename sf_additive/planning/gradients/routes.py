"""Gradients that are exact functions of two others: heralded values and variances."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import bound_of
from additive_core.routes import Chooser, Declined, Exact, Randomized, Route, Stage
from sf_additive.methods.gaussian import count_pullback
from sf_additive.methods.gaussian import pullback as gaussian
from sf_additive.methods.moments import pullback as moments
from sf_additive.methods.permanent import moments as photon_moments
from sf_additive.methods.permanent import pullback as permanent
from sf_additive.methods.phase_space import pullback as phase_space
from sf_additive.methods.phase_space import transition_pullback
from sf_additive.model.operators.factors import count_projector
from sf_additive.planning.gradients import sampling
from sf_additive.queries.gradient import Detection, Gradient, Quantity, Variance
from sf_additive.queries.pullback import ExactPullback, SampledPullback


@dataclasses.dataclass(frozen=True)
class PullbackRoute(Route[Gradient]):
    """A method's pullback, followed by the reverse pass through the circuit."""

    name: str
    pullback: Callable[[Gradient], ExactPullback | SampledPullback]
    stage: Stage = Stage.EXACT
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact | Randomized]:
        if isinstance(found := self.pullback(query), SampledPullback):
            yield sampling.offer(self.name, query, found, options)
            return

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            cotangent, error = found.compute(options)
            jets, rounding = found.light.pull_back(cotangent)
            return jets, error + rounding

        yield Exact(self.name, found.seconds + query.rows * found.light.seconds, compute)


def _transition(query: Gradient) -> SampledPullback:
    """Photons have bounded samples. Any other input is drawn as coherent states."""
    try:
        return permanent.sampled_pullback(query)
    except Declined:
        if query.light.noisy.imperfect:
            raise
    return transition_pullback.pullback(query)


# Those that plan quickly come first: an instant offer ends the search.
PULLBACKS = [
    PullbackRoute("cumulants", moments.pullback),
    PullbackRoute("imperfect-moments", photon_moments.pullback),
    PullbackRoute("glynn", permanent.exact_pullback),
    PullbackRoute("quadrature", phase_space.quadrature_pullback),
    PullbackRoute("gaussian", gaussian.pullback),
    PullbackRoute("gaussian-dft", count_pullback.transform_pullback),
    PullbackRoute("transition", _transition, Stage.SAMPLED),
    PullbackRoute("gaussian-fourier", count_pullback.fourier_pullback, Stage.SAMPLED),
    PullbackRoute("characteristic", phase_space.characteristic_pullback, Stage.SAMPLED),
]


class _OfTwo(Route[Gradient]):
    serves = Gradient

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact]:
        own = dataclasses.replace(options, epsilon=math.inf, method="exact", dry_run=False)
        choices = [self._chooser.choose(part, own) for part in self._parts(query)]
        if math.isinf(seconds := sum(choice.exact_seconds for choice in choices)):
            raise Declined("One of its two parts has no exact route within max_terms.")

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            first, second = (choice.exact_within(math.inf) for choice in choices)
            if first is None or second is None:
                raise Declined("One of its two parts leaves the range of double precision.")
            answer, gains = self._combined(
                np.asarray(first).real, np.asarray(second).real, second.error
            )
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
        layout, mean = query.program.heralds, query.quantity.meaning
        if not (layout.counts or layout.clicks) or not isinstance(mean, Detection):
            raise Declined("It takes expectations and probabilities of a heralded state.")
        counts = {**layout.counts, **{m: 0 for m, click in layout.clicks.items() if not click}}
        factors = {mode: count_projector(n) for mode, n in counts.items()}
        clicks = [mode for mode, click in layout.clicks.items() if click]
        terms = [(c, {**own, **factors}) for c, own in mean.terms]
        joint = Detection(terms, mean.totals, [*mean.clicks, *clicks])
        chance = Quantity("the heralds", (), False, None, Detection([(1, factors)], (), clicks))
        quantities = dataclasses.replace(query.quantity, meaning=joint), chance
        return [
            dataclasses.replace(query, quantity=quantity, is_joint=True) for quantity in quantities
        ]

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
        return [
            dataclasses.replace(query, quantity=quantity)
            for quantity in (variance.square, variance.mean)
        ]

    def _combined(
        self, first: np.ndarray, second: np.ndarray, error: float
    ) -> tuple[np.ndarray, tuple[float, float]]:
        answer = first - 2 * second[0, 0] * second
        answer[0, 0] += second[0, 0] ** 2
        return answer, (1.0, 4 * np.abs(second).max() + 2 * error)
