"""The routes by reverse mode through Pauli propagation: exact, truncated, and by roulette."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import round_up
from additive_core.options import Options
from additive_core.results import Estimate, bound_of
from additive_core.routes import Declined, Offer, Randomized, Route, Stage, Trial, part_of
from additive_core.routes.offers import check_sampling_allowed
from qiskit_additive.gradients.queries import Gradient, ThresholdedGradient
from qiskit_additive.methods.pauli import driver, reverse, roulette
from qiskit_additive.methods.pauli.route import SMALLEST_TRIAL
from qiskit_additive.methods.pauli.truncation import REFINEMENT
from qiskit_additive.methods.pauli.workspace import Run
from qiskit_additive.planning.trials import QUICK

IN_PIECES = "The strings are cheaper in pieces than as one sum."
# Roulette may take this much memory whatever max_terms is: small runs vary widely in size.
FEWEST_TERMS = 2**18


class ReversePropagation(Route[Gradient]):
    name, serves = "reverse propagation", Gradient

    def offers(self, query: Gradient, options: Options) -> Iterator[Offer]:
        _check_is_sum(query)
        if query.summand.is_wide:
            raise Declined(IN_PIECES)
        yield Trial(self.name, functools.partial(self._attempt, query))

    def _attempt(self, query: Gradient, options: Options, seconds: float) -> Estimate:
        if seconds > QUICK.seconds and query.summand.pieces:
            raise Declined(IN_PIECES)
        work = max(seconds / reverse.SECONDS_PER_WORK, SMALLEST_TRIAL)
        return _at_threshold(query, 0.0, options, work)


class ReverseTruncation(Route[Gradient]):
    """Lowers the threshold until the error fits in epsilon."""

    name, serves, stage = "reverse truncation", Gradient, Stage.LAST_RESORT

    def offers(self, query: Gradient, options: Options) -> Iterator[Offer]:
        _check_is_sum(query)
        if options.method != "exact" or not options.epsilon:
            raise Declined("It needs a threshold, or method='exact' and a positive precision.")
        yield Trial(self.name, lambda options, _: _refined(query, options))


class FixedReverseTruncation(Route[ThresholdedGradient]):
    """At the user's threshold. As a last resort it runs once, with no limit on its time."""

    name, serves, stage = ReverseTruncation.name, ThresholdedGradient, Stage.LAST_RESORT

    def offers(self, query: ThresholdedGradient, options: Options) -> Iterator[Offer]:
        whole, threshold = query.whole, query.threshold
        yield Trial(self.name, lambda options, _: _at_threshold(whole, threshold, options))


class ReverseRoulette(Route[Gradient]):
    """The value's roulette, with a union bound over the free angles."""

    name, serves, stage = "reverse roulette", Gradient, Stage.SAMPLED

    def offers(self, query: Gradient, options: Options) -> Iterator[Offer]:
        check_sampling_allowed(options)
        _check_is_sum(query)
        program, bias = query.summand.program, query.bias.total
        is_free = query.free.is_free(program.register.operations)
        if not (program.norm and query.gain and is_free.any()):
            raise Declined("No term is left to sample.")
        terms = max(query.most_terms(options), FEWEST_TERMS)
        each = dataclasses.replace(
            options,
            epsilon=max(options.epsilon - bias, 0.0) / query.gain * (1 - 1e-9),
            delta=options.delta / int(is_free.sum()),
        )
        propagator = functools.partial(reverse.differentiate, is_free)
        offer = roulette.planned(Run(program, query.point), terms, each, propagator)

        def run(options: Options) -> Estimate:
            with part_of(options, each.epsilon) as part:
                found = offer.run(dataclasses.replace(part, delta=each.delta))
            result = query.result(self.name, np.asarray(found), bound_of(found))
            result.delta, result.samples = options.delta, found.samples
            return result

        affordable = offer.affordable_epsilon
        if affordable is not None:
            affordable = round_up((affordable * query.gain + bias) * (1 + 1e-6))
        seconds = offer.seconds * reverse.SECONDS_PER_WORK / driver.SECONDS_PER_WORK
        yield Randomized(self.name, seconds, offer.samples, run, affordable)


def _check_is_sum(query: Gradient) -> None:
    if not query.summand.is_sum:
        raise Declined("The product has too many Pauli strings to expand.", over_budget=True)


def _at_threshold(
    query: Gradient, threshold: float, options: Options, most_work: float = math.inf
) -> Estimate:
    program, terms = query.summand.program, query.most_terms(options)
    found = reverse.differentiate(
        query.free.is_free(program.register.operations),
        Run(program, query.point, threshold),
        terms,
        most_work=most_work,
        progress=options.progress,
    )
    if found.value is not None:
        route = ReverseTruncation if found.dropped.any() else ReversePropagation
        error = ErrorBound(round_off=found.rounding)
        return query.result(route.name, found.value, error, found.dropped)
    if found.work > most_work:
        seconds = most_work * reverse.SECONDS_PER_WORK
        raise Declined(f"It takes more than {seconds:.2g} s of one core.", over_budget=True)
    way_out = f" Raise threshold={threshold:g} or max_terms." if threshold else ""
    raise Declined(
        f"The light cone holds {program.register}, and the terms outgrow "
        f"{reverse.live_terms(terms):,}, the share of max_terms={terms:,} that leaves room for "
        f"the tape.{way_out}",
        cost=terms,
    )


def _refined(query: Gradient, options: Options) -> Estimate:
    threshold, best = query.summand.norm, math.inf
    reason = "Its rounding alone exceeds the precision."
    while threshold > query.summand.norm * 1e-16:
        threshold /= REFINEMENT
        try:
            result = _at_threshold(query, threshold, options)
        except Declined:
            reason = f"The terms outgrow max_terms={query.most_terms(options):,}."
            break
        if result.error <= options.epsilon:
            return result
        best = min(best, result.error)
    raise Declined(reason, True, None, round_up(best) if math.isfinite(best) else None)
