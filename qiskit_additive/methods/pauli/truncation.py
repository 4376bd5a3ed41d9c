"""Propagation that drops small terms. A dropped term c·P moves the value by at most |c|."""

import dataclasses
import functools
import math
from collections.abc import Iterator

from additive_core.error_bound import ErrorBound
from additive_core.errors import round_up
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived, estimate
from additive_core.routes import Declined, Offer, Route, Stage, Trial
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, Outcome, propagate
from qiskit_additive.methods.pauli.route import Propagation, most_terms, outgrown
from qiskit_additive.methods.pauli.steps import Program
from qiskit_additive.methods.pauli.workspace import Run
from qiskit_additive.queries import ALL_ROOM, SumExpectation, Thresholded
from qiskit_additive.reduction.register import reduce_sum

# Steps this coarse make all the earlier runs cheap beside the last.
REFINEMENT = 16


class Truncation(Route[SumExpectation]):
    """Lowers the threshold until the dropped terms fit in epsilon."""

    name, serves, stage = "truncation", SumExpectation, Stage.LAST_RESORT

    def offers(self, query: SumExpectation, options: Options) -> Iterator[Offer]:
        if options.method != "exact" or not options.epsilon:
            raise Declined("It needs a threshold, or method='exact' and a positive precision.")
        if query.register.operations.is_damped:
            raise Declined("Under damping it is the route 'damped truncation'.")
        yield Trial(self.name, lambda options, _: _refined(query, options))


class DampedTruncation(Route[SumExpectation]):
    """The same as a first resort: the branches of weak channels are many, and add up to little."""

    name, serves = "damped truncation", SumExpectation

    def offers(self, query: SumExpectation, options: Options) -> Iterator[Offer]:
        if not query.register.operations.is_damped:
            raise Declined("The circuit has no channel other than Pauli noise.")
        if not options.epsilon or query.room != ALL_ROOM:
            raise Declined("It needs a positive precision.")
        yield Trial(self.name, functools.partial(self._attempt, query))

    def _attempt(self, query: SumExpectation, options: Options, seconds: float) -> Estimate:
        if not query.separate:
            return _refined(query, options, seconds, self.name)
        frame, strings = query.separate
        parts = []
        for i, weight in enumerate(strings.weights):
            alone = SumExpectation.of(Program(reduce_sum(frame, strings.take(slice(i, i + 1)))))
            share = abs(weight) / strings.norm * (1 - 1e-9)
            own = dataclasses.replace(options, epsilon=options.epsilon * share)
            try:
                parts.append(_refined(alone, own, seconds / len(strings), self.name))
            except Declined as declined:
                raise Declined(declined.reason, over_budget=True) from None
        rounding = ErrorBound(round_off=UNIT_ROUNDOFF * strings.norm)
        error = ErrorBound.sum(map(bound_of, parts)) + rounding
        total: Estimate = derived(math.fsum(parts), error, *parts)
        return total


class FixedTruncation(Route[Thresholded]):
    """At the user's threshold. As a last resort it runs once, with no limit on its time."""

    name, serves, stage = "truncation", Thresholded, Stage.LAST_RESORT

    def offers(self, query: Thresholded, options: Options) -> Iterator[Offer]:
        yield Trial(self.name, lambda options, _: _at_threshold(query, options))


def _at_threshold(query: Thresholded, options: Options) -> Estimate:
    whole, terms = query.whole, most_terms(query.whole, options)
    run = Run(whole.program, whole.point, query.threshold)
    outcome = propagate(run, terms, progress=options.progress)
    if outcome.value is None:
        raise outgrown(whole, terms, f" Raise threshold={query.threshold:g} or max_terms.")
    return _as_estimate(outcome.value, outcome, whole.program.norm)


def _refined(
    query: SumExpectation, options: Options, seconds: float = math.inf, name: str = Truncation.name
) -> Estimate:
    norm, terms = query.program.norm, most_terms(query, options)
    threshold, best, work = options.epsilon, math.inf, seconds / SECONDS_PER_WORK
    while threshold > norm * 1e-16:
        threshold /= REFINEMENT
        # A run that drops too much still goes on while that could name an affordable epsilon.
        outcome = propagate(
            Run(query.program, query.point, threshold),
            terms,
            most_work=work,
            most_dropped=max(norm, options.epsilon),
            progress=options.progress,
        )
        if outcome.peak > terms:
            break
        if (work := work - outcome.work) < 0 and outcome.value is None:
            raise Declined(f"It takes more than {seconds:.2g} s of one core.", over_budget=True)
        if outcome.value is not None:
            result = _as_estimate(outcome.value, outcome, norm, name)
            if result.error <= options.epsilon:
                return result
            best = min(best, result.error)
            if not outcome.dropped:
                break
    affordable = round_up(best) if math.isfinite(best) else None
    raise Declined(outgrown(query, terms).reason, cost=terms, affordable_epsilon=affordable)


def _as_estimate(
    value: float, outcome: Outcome, norm: float, name: str = Truncation.name
) -> Estimate:
    """A value that has lost terms is clipped to ±`norm`, where the true one lies."""
    if outcome.dropped:
        value = min(max(value, -norm), norm)
    dropped = min(outcome.dropped, norm + abs(value))
    error = ErrorBound(dropped_terms=dropped, round_off=outcome.rounding)
    return estimate(value, error, 0.0, 0, name if outcome.dropped else Propagation.name)
