"""The routes of a `Gradient`. A new method's pullback is one more line in the list."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.routes import Chooser, Declined, Exact, Randomized, Route, Stage
from sf_additive.methods.gaussian import count_pullback
from sf_additive.methods.gaussian import pullback as gaussian
from sf_additive.methods.moments import pullback as moments
from sf_additive.methods.permanent import moments as photon_moments
from sf_additive.methods.permanent import pullback as permanent
from sf_additive.methods.phase_space import pullback as phase_space
from sf_additive.methods.phase_space import transition_pullback
from sf_additive.planning.gradients import sampling
from sf_additive.planning.gradients.differences import Differences
from sf_additive.queries.gradient import Gradient
from sf_additive.queries.limits import DEFAULT_MAX_TERMS
from sf_additive.queries.pullback import ExactPullback, SampledPullback


@dataclasses.dataclass(frozen=True)
class PullbackRoute(Route[Gradient]):
    """A method's pullback, followed by the reverse pass through the circuit."""

    name: str
    pullback: Callable[[Gradient], ExactPullback | SampledPullback]
    stage: Stage = Stage.EXACT
    serves = Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Exact | Randomized]:
        if self.stage is Stage.SAMPLED and query.samples == 0:
            raise Declined("A quotient or a square of its samples would be biased.")
        if isinstance(found := self.pullback(query), SampledPullback):
            yield sampling.offer(self.name, query, found, options)
            return

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            cotangent, error = found.compute(options)
            jets, rounding = found.light.pull_back(cotangent)
            return query.jet(jets), query.jet_gain * (error + rounding)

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
GRADIENT_ROUTES: list[Route[Gradient]] = [
    PullbackRoute("cumulants", moments.pullback),
    PullbackRoute("imperfect-moments", photon_moments.pullback),
    PullbackRoute("glynn", permanent.exact_pullback),
    PullbackRoute("quadrature", phase_space.quadrature_pullback),
    PullbackRoute("gaussian", gaussian.pullback),
    PullbackRoute("gaussian-dft", count_pullback.transform_pullback),
    Differences(),
    PullbackRoute("transition", _transition, Stage.SAMPLED),
    PullbackRoute("gaussian-fourier", count_pullback.fourier_pullback, Stage.SAMPLED),
    PullbackRoute("characteristic", phase_space.characteristic_pullback, Stage.SAMPLED),
]
GRADIENT_CHOOSER = Chooser(GRADIENT_ROUTES, DEFAULT_MAX_TERMS)
