"""Pauli propagation with nothing dropped. Only the run can tell how many terms it takes."""

import functools
from collections.abc import Iterator

from additive_core.error_bound import ErrorBound
from additive_core.options import Options
from additive_core.results import Estimate, estimate
from additive_core.routes import Declined, Offer, Route, Trial
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, propagate, terms_allowed
from qiskit_additive.methods.pauli.workspace import Run
from qiskit_additive.queries import ALL_ROOM, SumExpectation

# This little work takes no longer than setting up any other route.
SMALLEST_TRIAL = 2**16
# Damping makes ever more terms that hardly count. So while a query is planned, an exact run gets
# only this many terms, and truncation comes next.
DAMPED_TRIAL_TERMS = 2**13


class Propagation(Route[SumExpectation]):
    name, serves = "propagation", SumExpectation

    def offers(self, query: SumExpectation, options: Options) -> Iterator[Offer]:
        if query.separate:
            raise Declined("The strings are cheaper one by one than as a sum.")
        yield Trial(self.name, functools.partial(self._attempt, query))

    def _attempt(self, query: SumExpectation, options: Options, seconds: float) -> Estimate:
        if seconds > query.tried_seconds:
            terms, work = (
                most_terms(query, options),
                max(seconds / SECONDS_PER_WORK, SMALLEST_TRIAL),
            )
            if query.room != ALL_ROOM and query.register.operations.is_damped:
                terms = min(terms, DAMPED_TRIAL_TERMS)
            run = Run(query.program, query.point)
            outcome = propagate(run, terms, most_work=work, progress=options.progress)
            if outcome.value is not None:
                error = ErrorBound(round_off=outcome.rounding)
                return estimate(outcome.value, error, 0.0, 0, self.name)
            if outcome.peak > terms:
                raise outgrown(query, terms)
        raise Declined(f"It takes more than {seconds:.2g} s of one core.", over_budget=True)


def most_terms(query: SumExpectation, options: Options) -> int:
    return min(query.room.terms, terms_allowed(options.max_terms, query.register.qubits))


def outgrown(query: SumExpectation, terms: int, way_out: str = "") -> Declined:
    return Declined(
        f"The light cone holds {query}, and the terms outgrow max_terms={terms:,}.{way_out}",
        cost=terms,
    )
