"""Drop every term: 0 is within the observable's norm of any expectation."""

import math
from collections.abc import Iterator

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.results import exact
from additive_core.routes import Declined, Exact, Offer, Randomized, Route, Stage
from qiskit_additive.queries import Bounded


class NormBound(Route[Bounded]):
    """Where the exact methods have failed."""

    name, serves, stage = "norm bound", Bounded, Stage.LAST_RESORT

    def offers(self, query: Bounded, options: Options) -> Iterator[Offer]:
        yield Exact.known(self.name, 0.0, _error(query, options))


class NormBoundForSamples(NormBound):
    """Where no sampler so far fits `max_samples`: it spares the long runs that would come next."""

    stage, planning_seconds = Stage.SAMPLED, math.inf

    def offers(self, query: Bounded, options: Options) -> Iterator[Offer]:
        error = _error(query, options)
        yield Randomized(self.name, 0.0, 0, lambda _: exact(0.0, error, self.name))


def _error(query: Bounded, options: Options) -> ErrorBound:
    """It names no affordable epsilon: an error as large as the norm says nothing."""
    if query.free:
        raise Declined("It gives no gradient.")
    if query.norm > options.epsilon:
        raise Declined(f"The observable's norm, {query.norm:.3g}, exceeds the precision.")
    return ErrorBound(dropped_terms=query.norm)
