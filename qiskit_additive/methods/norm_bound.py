"""Drop every term: 0 is within the observable's norm of any expectation."""

import math
from collections.abc import Iterator

from additive_core.error_bound import ErrorBound
from additive_core.errors import round_up
from additive_core.options import Options
from additive_core.results import exact
from additive_core.routes import Declined, Exact, Offer, Randomized, Route, Stage
from qiskit_additive.queries import Bounded, SumExpectation


class NormBound(Route[SumExpectation]):
    """Where the exact routes have failed."""

    name, serves, stage = "norm bound", SumExpectation, Stage.LAST_RESORT

    def offers(self, query: SumExpectation, options: Options) -> Iterator[Offer]:
        yield Exact.known(self.name, 0.0, _error(query, options))


class NormBoundForSamples(Route[Bounded]):
    """Where no sampler so far fits `max_samples`: it spares the long runs that would come next."""

    name, serves, stage = NormBound.name, Bounded, Stage.SAMPLED
    planning_seconds = math.inf

    def offers(self, query: Bounded, options: Options) -> Iterator[Offer]:
        error = _error(query, options)
        yield Randomized(self.name, 0.0, 0, lambda _: exact(0.0, error, self.name))


def _error(query: Bounded, options: Options) -> ErrorBound:
    if query.norm > options.epsilon:
        raise Declined(
            f"The observable's norm, {query.norm:.3g}, exceeds the precision.",
            affordable_epsilon=round_up(query.norm),
        )
    return ErrorBound(dropped_terms=query.norm)
