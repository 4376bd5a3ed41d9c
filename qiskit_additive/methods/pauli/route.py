"""Pauli propagation, exact or with small terms dropped. Only the run can tell what it costs.

A dropped term c·P moves the value by at most |c|.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from additive_core.errors import Remedy, round_up
from additive_core.options import Options
from additive_core.results import ErrorBound, Estimate, exact
from additive_core.routes import Declined, Exact, Offer, Stage, Trial
from qiskit_additive.method import Method, no_sections, one_sum, patience, too_slow
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, Propagated, Propagator
from qiskit_additive.methods.pauli.reverse import TERMS_SHARE, Reversal, live_terms
from qiskit_additive.methods.pauli.workspace import Run
from qiskit_additive.model.bits import terms_allowed
from qiskit_additive.queries import PIECE_SECONDS, SHORT_SECONDS, ReducedExpectation

# This little work takes no longer than setting up any other method.
SMALLEST_TRIAL = 2**16
# Damping makes ever more terms that hardly count, so past this many they are truncated.
DAMPED_TERMS, DAMPED_TRUNCATION = 2**13, "damped truncation"
# Thresholds this far apart make all the earlier runs cheap beside the last.
REFINEMENT = 16
# A run that waits for its next turn holds some hundred megabytes at most. A larger one starts anew.
PAUSED_TERMS = 2**22
# A short turn holds this many terms, this multiple of the observable's, or what it could take
# through this many steps.
FEWEST_PAUSED, GROWTH, STEPS_AHEAD = 2**14, 16, 128


class Propagation(Method[ReducedExpectation]):
    """Nothing is dropped, except under damping, whose many weak branches add up to little."""

    name, serves, needs = "propagation", ReducedExpectation, (one_sum, no_sections)

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        terms = query.most_terms(options)
        is_damped = bool(options.epsilon) and not query.free and query.operations.is_damped
        exact_terms = min(terms, DAMPED_TERMS) if is_damped else terms
        runs = _Runs(query, [0.0], exact_terms)
        yield Trial("reverse " * bool(query.free) + self.name, runs.as_one_sum)
        if is_damped:
            runs = _Runs(query, _falling(options.epsilon, query.norm), terms)
            yield Trial(DAMPED_TRUNCATION, runs.as_one_sum)

    pullback = values


class Truncation(Method[ReducedExpectation]):
    """Lowers the threshold until the dropped terms fit in epsilon."""

    name, serves, needs, stage = "truncation", ReducedExpectation, (one_sum,), Stage.LAST_RESORT

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        if query.operations.is_damped and not query.free:
            raise Declined(f"Under damping it is the route {DAMPED_TRUNCATION!r}.")
        if options.method != "exact" or not options.epsilon:
            raise Declined("It needs a threshold, or method='exact' and a positive precision.")
        thresholds = _falling(query.norm if query.free else options.epsilon, query.norm)
        runs = _Runs(query, thresholds, query.most_terms(options))
        yield Trial("reverse " * bool(query.free) + self.name, runs.within)

    pullback = values


class FixedTruncation(Method[ReducedExpectation]):
    """At the user's threshold. It has no rival, so its first turn has no limit."""

    name, serves = Truncation.name, ReducedExpectation

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        runs = _Runs(query, [query.threshold], query.most_terms(options))
        yield Trial(self.name, lambda options, _: runs.within(options, math.inf))

    pullback = values


class NormBound(Method[ReducedExpectation]):
    """Drops every term. It names no affordable epsilon: an error of the norm says nothing."""

    name, serves, stage = "norm bound", ReducedExpectation, Stage.LAST_RESORT

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        if query.norm > options.epsilon:
            raise Declined(f"The observable's norm, {query.norm:.3g}, exceeds the precision.")
        yield Exact.known(self.name, 0.0, ErrorBound(dropped_terms=query.norm))


def _falling(top: float, norm: float) -> Iterator[float]:
    thresholds = (top / REFINEMENT**power for power in itertools.count(1))
    return itertools.takewhile(lambda threshold: threshold * REFINEMENT > norm * 1e-16, thresholds)


def started(
    run: Run, most_terms: int, epsilon: float = 0.0, patient_seconds: float = math.inf
) -> Propagator | Reversal:
    """A run that is ready to advance, for a value or for a gradient."""
    if run.is_free is not None:
        return Reversal(run, most_terms)
    # A run that drops too much still goes on while that could name an affordable epsilon.
    most_dropped = max(run.program.norm, epsilon) if epsilon else math.inf
    return Propagator(run, most_terms, most_dropped, patient_seconds)


class _Runs:
    """Runs at each threshold until one meets epsilon. A turn goes on where the last one stopped."""

    def __init__(self, query: ReducedExpectation, thresholds: Iterable[float], terms: int) -> None:
        self._query, self._most_terms = query, terms
        self._thresholds = iter(thresholds)
        self._threshold = next(self._thresholds, None)
        self._paused: Propagator | Reversal | None = None
        self._work, self._peak, self._least_error, self._seconds = 0.0, 0, math.inf, -1.0

    def as_one_sum(self, options: Options, seconds: float) -> Estimate:
        """Strings with narrow light cones stay together only while that saves Python's time."""
        part = self._query.part
        if seconds > SHORT_SECONDS and part.has_narrow_strings:
            seconds = min(seconds, max(SHORT_SECONDS, len(part.factors[0]) * PIECE_SECONDS))
        return self.within(options, seconds)

    def within(self, options: Options, seconds: float) -> Estimate:
        """The first result that meets epsilon, if all the runs up to it take at most so long."""
        if seconds <= self._seconds and self._threshold is not None:
            raise too_slow(seconds)
        self._seconds, strings = seconds, len(self._query.part.factors[0])
        # A short turn also ends at so many terms, since these seldom stop growing soon.
        terms = max(FEWEST_PAUSED, GROWTH * strings, seconds / SECONDS_PER_WORK / STEPS_AHEAD)
        pause = terms if seconds <= SHORT_SECONDS else math.inf
        while self._threshold is not None:
            limits = self._most_terms, options.epsilon, patience(options)
            run = self._paused or started(Run.of(self._query, self._threshold), *limits)
            self._paused = None
            most_work = max(seconds / run.seconds_per_work, SMALLEST_TRIAL) - self._work
            found = run.advance(most_work, options.progress, pause)
            if found.is_full:
                self._threshold = None
                break
            if found.value is not None:
                result = self._estimate(found.value, found)
                if not (np.any(found.dropped) and 0 < options.epsilon < result.error):
                    return result
                self._least_error = min(self._least_error, result.error)
            elif found.work > most_work or found.peak > pause:
                self._paused = run if found.peak <= PAUSED_TERMS else None
                raise too_slow(seconds)
            self._work += found.work
            self._threshold = next(self._thresholds, None)
            # The terms tend to grow from each threshold to the next as they did from the last.
            growth, self._peak = found.peak / (self._peak or math.inf), found.peak
            is_long = found.work * growth * run.seconds_per_work > patience(options)
            if is_long and found.value is not None and found.peak * growth > 2 * self._most_terms:
                self._threshold = None
        raise self._outgrown(options)

    def _estimate(self, value: float | np.ndarray, found: Propagated) -> Estimate:
        """A value that has lost terms is clipped to the norm, within which the true one lies."""
        query, error = self._query, ErrorBound(round_off=found.rounding)
        name = Truncation.name if np.any(found.dropped) else Propagation.name
        if isinstance(value, np.ndarray):
            return exact(*query.by_parameters(value, error, found.dropped), f"reverse {name}")
        if found.dropped:
            norm = query.part.register.factors[0].norm
            value = min(max(value, -norm), norm)
            error += ErrorBound(dropped_terms=min(float(found.dropped), norm + abs(value)))
            name = DAMPED_TRUNCATION if query.operations.is_damped and not query.threshold else name
        return exact(value, error, name)

    def _outgrown(self, options: Options) -> Declined:
        query, terms = self._query, self._most_terms
        limit = f"max_terms={terms:,}"
        if query.free:
            limit = f"{live_terms(terms):,}, which is what the tape leaves of {limit}"
        elif terms == DAMPED_TERMS:
            limit = f"{terms:,}, from where on damped terms are truncated"
        way_out = f" Raise threshold={query.threshold:g} or max_terms." if query.threshold else ""
        affordable = round_up(self._least_error) if math.isfinite(self._least_error) else None
        remedy = ample_terms(query, options)
        return Declined(f"The terms outgrow {limit}.{way_out}", True, terms, affordable, remedy)


def ample_terms(query: ReducedExpectation, options: Options) -> Remedy | None:
    """Memory for all the strings that there can be, if the machine has that."""
    register, strings = query.part.register, 4**query.part.register.qubits
    if not register.operations.has_transfers:
        strings = min(strings, len(query.part.factors[0]) * 2**register.rotations)
    terms = strings * (round(1 / TERMS_SHARE) if query.free else 1)
    if not query.most_terms(options) < terms <= terms_allowed(terms, register.qubits):
        return None
    seconds = strings * len(register.operations) * SECONDS_PER_WORK
    return options.larger_budget(seconds, max_terms=terms)
