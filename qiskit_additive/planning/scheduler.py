"""The one place that gives each method its turn, for values and for gradients.

Few methods know their cost beforehand. So those that reduce the circuit and those that take it
whole alternate, on growing budgets of counted work, and each goes on where it stopped. Only an
entry that is not quickly exact gets quotes, and then the cheapest method or a refusal.
"""

import contextlib
import dataclasses
import itertools
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from additive_core import costs
from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError, round_up
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.plans import total
from additive_core.results import Estimate, bound_of, estimate, exact
from additive_core.routes import Choice, Chooser, Declined, Randomized, part_of
from additive_core.routes.chooser import QUICK_SECONDS, TRIAL_SHARE
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.methods.contraction.route import Contraction
from qiskit_additive.methods.mps.route import MatrixProduct
from qiskit_additive.methods.norm_bound import NormBound
from qiskit_additive.methods.pauli.batches import Batches
from qiskit_additive.methods.pauli.empirical import EmpiricalRoulette
from qiskit_additive.methods.pauli.paths import Paths
from qiskit_additive.methods.pauli.points import propagate_points
from qiskit_additive.methods.pauli.roulette import Roulette
from qiskit_additive.methods.pauli.route import (
    DampedTruncation,
    FixedTruncation,
    Propagation,
    Truncation,
)
from qiskit_additive.methods.statevector.route import Statevector
from qiskit_additive.model.circuit import ROTATION
from qiskit_additive.planning.pieces import StringByString, side_by_side
from qiskit_additive.planning.products import SharedStream, product_queries
from qiskit_additive.planning.shift import ExactShiftRule, ShiftRule
from qiskit_additive.queries import (
    SHORT_SECONDS,
    CircuitExpectation,
    Entry,
    Part,
    Pub,
    ReducedExpectation,
    SampledSum,
    gain_of,
)


class Turn(NamedTuple):
    """Seconds for the exact methods on the reduced circuit, or for those on the whole one."""

    is_reduced: bool
    seconds: float


REDUCED, WHOLE = True, False
# The first two are only worth their Python where many entries may be that quick.
TURNS = (
    Turn(REDUCED, 0.004),
    Turn(WHOLE, 0.004),
    Turn(REDUCED, 0.03),
    Turn(WHOLE, 0.12),
    Turn(REDUCED, SHORT_SECONDS),
    Turn(WHOLE, QUICK_SECONDS),
)
# These take all the memory, so the entries have them one after another.
LONG_TURNS = Turn(REDUCED, QUICK_SECONDS), Turn(WHOLE, 2.0)
# The whole circuit has this long to name its cost, before the reduced one runs without a limit.
QUOTING_SECONDS = 5.0
# From this many entries on, one of them goes first, to find the turn that suits the others.
MANY_ENTRIES = 5
# The least and the most points that are propagated together.
FEWEST_POINTS, GROUP_POINTS = 16, 64
# An entry on fewer operations is mostly Python, and threads would only wait for each other.
THREADED_OPERATIONS = 100

PartQuery = ReducedExpectation | SampledSum


def estimate_all(pub: Pub, options: Options, entries: Sequence[Entry] = ()) -> list[Estimate]:
    """An estimate for each entry, by default of the pub. All hold at once with chance 1 − delta."""
    entries = entries or pub.entries
    if len(entries) == 1:
        return [Schedule(pub, entries[0], options, is_alone=True).run()]
    options = options.part(0)
    results: dict[int, Estimate] = {}
    delta = options.delta
    turns: Sequence[Turn] = TURNS[2:]
    if options.method != "sample" and entries:
        quick = QuickStage(pub, options, entries)
        if quick.has_failed:  # If the pub is to be refused, that shows before the others have run.
            own = options.part(quick.pilot, delta=delta / len(entries))
            results[quick.pilot] = Schedule(pub, entries[quick.pilot], own, is_alone=True).run()
            delta -= own.delta
        results |= quick.run(skipped=results)
        # With its angles fixed, a point of a sweep may yet be quick.
        turns = turns if pub.circuit.sweep.size and not pub.free else ()

    jobs = [(index, entry) for index, entry in enumerate(entries) if index not in results]
    shared = dataclasses.replace(options, delta=delta / max(len(jobs), 1))
    if options.executor is not None and len(jobs) > 1:
        problem = pub, dataclasses.replace(shared, executor=None), turns
        found = run_tasks(_solve, problem, jobs, options, seconds=QUICK_SECONDS, label="sweep")
        results |= zip(dict(jobs), found, strict=True)
    else:
        with progress_bar(len(jobs), "sweep", len(jobs) > 1 and options.progress) as advance:
            for job in jobs:
                results[job[0]] = _solve((pub, shared, turns), job)
                advance(1)
    return [results[index] for index in range(len(entries))]


def _solve(problem: tuple[Pub, Options, Sequence[Turn]], job: tuple[int, Entry]) -> Estimate:
    pub, options, turns = problem
    return Schedule(pub, job[1], options.part(job[0]), is_alone=True).run(turns)


class Schedule:
    """One entry of a pub on its way through the methods.

    Attributes:
        whole: The methods that take the circuit as it is.
        found: The parts of the observable that are answered.
        last: The choice that has given the latest answer, and `turn` the turn in which it did.
        is_inspected: Whether only the quotes are wanted.
    """

    is_inspected = False

    def __init__(self, pub: Pub, entry: Entry, options: Options, is_alone: bool = False) -> None:
        """An entry that `is_alone` is reduced with its angles fixed, and shares no reduction."""
        self._query = CircuitExpectation(pub, *entry)
        self._options, self._is_alone = options, is_alone
        self.whole = CHOOSER.choose(self._query, options)
        self.found: list[tuple[complex, Estimate]] = []
        self.last: Choice | None = None
        self.turn: Turn | None = None
        self._slack = self._query.error
        self._parts: dict[int, PartQuery] | None = None
        self._choices: dict[int, Choice] = {}

    def run(self, turns: Sequence[Turn] = TURNS[2:]) -> Estimate:
        """The answer within epsilon, or a refusal."""
        result = self.take_turns(itertools.chain(self.adapted(turns), LONG_TURNS, self._rivalry()))
        if result is not None:
            return result
        try:
            while choices := self.choices:
                with self.restating():
                    self._keep(*self._run_first(choices))
        except BudgetExceededError as refusal:
            if (refusal.affordable_epsilon or 0.0) >= self.largest:
                refusal.affordable_epsilon = None
            if self._query.pub.threshold and not self._query.observable.products:
                raise
            return self._whole_or(refusal)
        return self._total()

    def adapted(self, turns: Sequence[Turn]) -> Iterator[Turn]:
        """The turns that suit this entry. They end with any exact method that quotes a second."""
        pub = self._query.pub
        if self._options.method == "sample" or pub.threshold or not turns:
            return
        # A long circuit takes time to reduce, and the methods that need not do so have that first.
        if len(pub.circuit.values) > (least := TURNS[0].seconds / costs.seconds(calls=1)):
            operations = len(pub.frame.operations) / len(pub.circuit.sweep)
            yield from [Turn(WHOLE, costs.seconds(calls=operations))] * (operations > least)
        # Reverse mode cannot pause, so its shorter turns would be work in vain.
        yield from (turn for turn in turns if not pub.free or turn.seconds >= SHORT_SECONDS)
        if (seconds := sum(c.exact_seconds for c in self.choices.values())) <= QUICK_SECONDS:
            yield Turn(REDUCED, seconds)

    def take_turns(self, turns: Iterable[Turn]) -> Estimate | None:
        """The answer, if an exact method finds it in one of these turns."""
        for turn in () if self._options.method == "sample" else turns:
            self.turn, result = turn, None
            if turn.is_reduced:
                result = self._reduced_within(turn.seconds)
            elif not self._query.pub.threshold:
                self.last, result = self.whole, self.whole.exact_within(self._spare(turn.seconds))
            if result is not None:
                return result
        return None

    @property
    def choices(self) -> dict[int, Choice]:
        """For each open part. What is left of epsilon and of delta goes to them in equal shares."""
        if self._parts is None:
            self._parts = dict(enumerate(self._split()))
            for query in self._parts.values():
                query.is_inspected = self.is_inspected
        if self._parts and not self._choices:
            options, count = self._options, len(self._parts)
            epsilon = max(options.epsilon - self._spent, 0.0) / count * (1 - 1e-9)
            delta = (options.delta - sum(result.delta for _, result in self.found)) / count
            for index, query in self._parts.items():
                chooser, own = CHOOSER, dataclasses.replace(options, epsilon=epsilon, delta=delta)
                own = own.part(index) if count > 1 or self.found else own
                if isinstance(query, ReducedExpectation) and query.threshold:
                    chooser, own = THRESHOLD_CHOOSER, dataclasses.replace(own, epsilon=0.0)
                self._choices[index] = chooser.choose(query, own)
        return self._choices

    @property
    def largest(self) -> float:
        """A bound on the modulus of the result. An epsilon that large says nothing."""
        return self._query.observable.norm * gain_of(self._query)

    @property
    def quote(self) -> float:
        """The time that the open parts have planned; infinite if one has no plan with a proof."""
        offers = (choice.planned for choice in self.choices.values())
        return sum(
            o.seconds if o and o.name != EmpiricalRoulette.name else math.inf for o in offers
        )

    def restating(self) -> contextlib.AbstractContextManager[object]:
        """States the refusal of a part in terms of the epsilon of the whole."""
        if not self._options.epsilon or self._query.pub.threshold:
            return contextlib.nullcontext()
        count = len(self.choices) + sum(bool(result.samples) for _, result in self.found)
        sampled = [each for _, each in self.found if each.samples and not each.unproven]
        spent = self._spent - sum(result.error for result in sampled)
        return part_of(self._options, self._options.epsilon / count, spent / count)

    @property
    def _spent(self) -> float:
        """With a reserve for the rounding of the final sum."""
        reserve = 64 * UNIT_ROUNDOFF * self.largest
        proven = (result.error for _, result in self.found if not result.unproven)
        return reserve + self._slack.total + sum(proven)

    def _split(self) -> list[PartQuery]:
        pub, index, point = self._query.pub, self._query.index, self._query.point
        if self._is_alone and pub.circuit.sweep.size and not pub.free:
            pub = Pub(pub.circuit.at(point), [self._query.observable], [(0, 0)], pub.threshold)
            index = point = 0
        sums, products = pub.split(index, self._options)
        queries: list[PartQuery] = []
        if products and pub.free:
            parts = (
                Part(pub.frame, pub.frame.factors(each), each.norm, False) for each in products
            )
            queries += [ReducedExpectation(part, point, pub.free) for part in parts]
        elif products:
            queries, slack = product_queries(CHOOSER, pub, point, products, self._options)
            self._slack += slack
        return queries + [ReducedExpectation(part, point, pub.free, pub.threshold) for part in sums]

    def _reduced_within(self, seconds: float) -> Estimate | None:
        for index, choice in list(self.choices.items()):
            if (result := choice.exact_within(seconds)) is not None:
                self._keep(index, choice, result)
        return None if self._parts else self._total()

    def _keep(self, index: int, choice: Choice, result: Estimate) -> None:
        assert self._parts is not None
        query = self._parts.pop(index)
        self.found.append((query.part.unit if isinstance(query, ReducedExpectation) else 1, result))
        self.last, self._choices = choice, {}

    def _spare(self, seconds: float) -> float:
        """A quick turn on the whole circuit is cut short where the reduced one promises as much."""
        if self._parts is None or seconds > LONG_TURNS[-1].seconds:
            return seconds
        promised = (
            # A product that is too large to expand may well be quick to sample.
            TURNS[3].seconds if isinstance(self._parts[index], SampledSum) else c.exact_seconds / 2
            for index, c in self.choices.items()
        )
        return min(seconds, sum(promised))

    def _rivalry(self) -> Iterator[Turn]:
        """Before a slow method runs on one form of the circuit, the other form has its chance."""
        if self._query.pub.threshold or (quote := self.quote) <= QUICK_SECONDS:
            return
        yield Turn(WHOLE, min(quote, QUOTING_SECONDS))
        if math.isfinite(seconds := min(quote, self.whole.exact_seconds)):
            yield from (Turn(REDUCED, seconds * TRIAL_SHARE), Turn(WHOLE, seconds))
        elif not self._options.certify:  # Any proof comes before an estimate.
            yield Turn(WHOLE, math.inf)

    def _run_first(self, choices: dict[int, Choice]) -> tuple[int, Choice, Estimate]:
        """First the part that is furthest out of reach, and last those that need all of epsilon."""

        def rank(index: int) -> tuple[bool, bool, float]:
            offer, least = choices[index].planned, choices[index].affordable_epsilon
            return offer is not None, isinstance(offer, Randomized), -(least or 0.0)

        index = min(choices, key=rank) if len(choices) > 1 else next(iter(choices))
        return index, choices[index], choices[index].run()

    def _whole_or(self, refusal: BudgetExceededError) -> Estimate:
        """Of two refusals, the cheaper way out stands, with the nearest reason of each."""
        try:
            return self.whole.run()
        except UnsupportedError:
            raise refusal from None
        except BudgetExceededError as other:
            least = filter(None, (refusal.affordable_epsilon, other.affordable_epsilon))
            nearer = min(refusal, other, key=_seconds_out)
            nearer.affordable_epsilon = min(least, default=None)
            nearer.may_estimate = refusal.may_estimate
            if other.cost or other.larger_budget:
                headline, *reasons = refusal.args[0].splitlines()
                # Where sampling is ruled out, that is the first reason, and the advice repeats it.
                is_exact = not self._options.epsilon or self._options.method == "exact"
                own = reasons[-1:] if is_exact else reasons[:1]
                nearer.args = ("\n".join([headline, *own, *other.args[0].splitlines()[1:2]]),)
            raise nearer from None

    def _total(self) -> Estimate:
        """The sum of the parts with the observable's slack, held to the promise."""
        free, epsilon = self._query.free, self._options.epsilon
        if self.found:
            result = (
                total(self.found) if self.found[1:] or self.found[0][0] != 1 else self.found[0][1]
            )
        elif free:
            result = exact(np.zeros(free.jacobian.size), NO_ERROR, f"reverse {Propagation.name}")
        else:
            result = exact(0.0, NO_ERROR, Propagation.name)
        error = bound_of(result) + self._slack
        if 0 < epsilon < error.total and not (self._query.pub.threshold or error.unproven):
            raise BudgetExceededError(
                f"Precision {epsilon:g} is out of reach: rounding, and the tolerance of the "
                f"circuit's own gates, make an error of up to {error.total:.1e}. precision=0 "
                "reports it without a limit.",
                affordable_epsilon=round_up(2 * error.total),
            )
        return estimate(result, error, result.delta, result.samples, result.method)


class QuickStage:
    """The short turns of many entries, side by side on all threads and on one reduced circuit.

    Attributes:
        pilot: The place of the entry that goes first, if there are many.
        has_failed: Whether that entry is not quickly exact.
    """

    def __init__(self, pub: Pub, options: Options, entries: Sequence[Entry]) -> None:
        self._pub, self._entries, self._options = pub, entries, side_by_side(options)
        self._running, self._turns = options, list(TURNS[2:])
        self._shared_seconds, self.has_failed = 0.0, False
        self.pilot = len(entries) // 2
        if len(entries) >= MANY_ENTRIES and not pub.threshold:
            self._turns = list(TURNS)
            schedule = Schedule(pub, entries[self.pilot], self._options)
            result = self._quickly(schedule)
            self.has_failed = result is None
            if result is not None and (turn := schedule.turn) is not None:
                self._turns[:0] = [] if turn.is_reduced else [turn]
                is_plain = (pub.frame.operations.channels == ROTATION).all()
                if is_plain and result.method == Propagation.name and turn in TURNS[:3]:
                    self._shared_seconds = 4 * turn.seconds  # Other points have other terms.

    def __getstate__(self) -> dict[str, object]:
        """A worker needs no executor."""
        return vars(self) | {"_running": None}

    def run(self, skipped: Collection[int] = ()) -> dict[int, Estimate]:
        """The results of the entries that are quickly exact, by their places."""
        places = (place for place in range(len(self._entries)) if place not in skipped)
        groups: list[list[int]] = []
        ordered = sorted((*self._entries[place], place) for place in places)
        for _, same in itertools.groupby(ordered, operator.itemgetter(0)):
            run = [place for *_, place in same]
            is_shared = self._shared_seconds and len(run) >= FEWEST_POINTS
            count = math.ceil(len(run) / GROUP_POINTS) if is_shared else len(run)
            groups += [
                run[len(run) * i // count : len(run) * (i + 1) // count] for i in range(count)
            ]
        operations = len(self._pub.frame.operations)
        is_long = operations >= THREADED_OPERATIONS or self._running.executor is not None
        seconds = costs.seconds(python_steps=10 * (operations + 1) if is_long else 1e-6)
        lists = run_tasks(
            QuickStage._group, self, groups, self._running, seconds=seconds, label="sweep"
        )
        return {place: result for found in lists for place, result in found if result is not None}

    def _group(self, places: list[int]) -> list[tuple[int, Estimate | None]]:
        entries = [self._entries[place] for place in places]
        found = self._together(entries) if len(entries) > 1 else [None]
        return [
            (place, self._quickly(Schedule(self._pub, entry, self._options)) if r is None else r)
            for place, entry, r in zip(places, entries, found, strict=True)
        ]

    def _quickly(self, schedule: Schedule) -> Estimate | None:
        """A refusal with so little memory is no verdict."""
        turns = TURNS[:1] if self._pub.threshold else schedule.adapted(self._turns)
        try:
            return schedule.take_turns(turns)
        except BudgetExceededError:
            return None

    def _together(self, entries: list[Entry]) -> list[Estimate | None]:
        """Points that are propagated as quickly as the pilot share the search for their terms."""
        index, options = entries[0][0], self._options
        sums, products = self._pub.split(index, options)
        results: list[Estimate | None] = [None] * len(entries)
        if products or [part.unit for part in sums] != [1]:
            return results
        limits = [point for _, point in entries], options.max_terms, self._shared_seconds
        parts = [propagate_points(part, *limits) for part in sums[0].sections or sums]
        for place, (values, roundings) in enumerate(np.transpose(parts).tolist()):
            value = math.fsum(values)
            rounding = math.fsum(roundings) + (len(values) > 1) * 2 * UNIT_ROUNDOFF * abs(value)
            error = ErrorBound(round_off=rounding) + self._pub.observables[index].slack
            if not (math.isnan(value) or 0 < options.epsilon < error.total):
                results[place] = exact(value, error, Propagation.name)
        return results


def _seconds_out(refusal: BudgetExceededError) -> float:
    return refusal.larger_budget.seconds if refusal.larger_budget else math.inf


def _quick_values(pub: Pub, options: Options) -> list[Estimate]:
    stage = QuickStage(pub, dataclasses.replace(options, epsilon=0.0), pub.entries)
    found = {} if stage.has_failed else stage.run()
    if len(found) < len(pub.entries):
        raise Declined("The values are not all quickly exact.", over_budget=True)
    return [found[place] for place in range(len(found))]


CHOOSER = Chooser([])
THRESHOLD_CHOOSER = Chooser([FixedTruncation()])
# Within a stage they are asked in this order. A trial comes before the offers that it may beat.
METHODS = CHOOSER.routes
METHODS += [
    # On the reduced circuit.
    Propagation(),
    DampedTruncation(),
    StringByString(CHOOSER),
    Statevector(),
    Paths(),
    SharedStream(),
    Roulette(),
    Batches(),
    Truncation(),
    NormBound(),
    EmpiricalRoulette(),
    # On the whole circuit.
    Contraction(),
    MatrixProduct(),
    ExactShiftRule(_quick_values),
    ShiftRule(estimate_all),
]
