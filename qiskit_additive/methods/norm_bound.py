"""Drop every term: 0 is within the observable's norm of any expectation."""

from collections.abc import Iterator

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Offer, Route, Stage
from qiskit_additive.queries import Bounded


class NormBound(Route[Bounded]):
    """It names no affordable epsilon: an error as large as the norm says nothing."""

    name, serves, stage = "norm bound", Bounded, Stage.LAST_RESORT

    def offers(self, query: Bounded, options: Options) -> Iterator[Offer]:
        if query.free:
            raise Declined("It gives no gradient.")
        if query.norm > options.epsilon:
            raise Declined(f"The observable's norm, {query.norm:.3g}, exceeds the precision.")
        yield Exact.known(self.name, 0.0, ErrorBound(dropped_terms=query.norm))
