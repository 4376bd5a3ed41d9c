"""The entries of a pub: the quick turns of all side by side, and then the rest one by one.

The shift rule is here too, since it makes such a pub of a gradient.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from additive_core import costs, results
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound, Estimate
from additive_core.routes import Declined, Offer, Stage, Trial
from additive_core.running.runner import run_tasks
from qiskit_additive.method import Method, too_slow
from qiskit_additive.methods.pauli.points import propagate_points
from qiskit_additive.methods.pauli.route import Propagation
from qiskit_additive.model.bits import terms_allowed
from qiskit_additive.model.circuit import ROTATION, QubitCircuit
from qiskit_additive.planning.routes import METHODS, side_by_side
from qiskit_additive.planning.turns import TURNS, Schedule, Turn
from qiskit_additive.queries import CircuitExpectation, Entry, Pub

# From this many entries on, one of them goes first, to find the turn that suits the others.
MANY_ENTRIES = 5
# The least and the most points that are propagated together.
FEWEST_POINTS, GROUP_POINTS = 16, 64
# An entry on fewer operations is mostly Python, and threads would only wait for each other.
THREADED_OPERATIONS = 100
# The rotations of one sweep, whose table of angles grows with the square of this.
BATCH = 32
# The turn within which most values that are quickly exact are found.
VALUE_SECONDS = 0.1


def estimate_all(pub: Pub, options: Options, entries: Sequence[Entry] = ()) -> list[Estimate]:
    """An estimate for each entry, by default of the pub. All hold at once with chance 1 − delta."""
    try:
        if len(entries := entries or pub.entries) == 1:
            return [Schedule(pub, entries[0], options, is_alone=True).run()]
        return _estimate_many(pub, options, entries)
    except MemoryError:
        terms = terms_allowed(options.max_terms, 1)
        message = f"This machine has no memory for max_terms={terms:,}. Lower max_terms."
        raise BudgetExceededError(message, terms) from None


def _estimate_many(pub: Pub, options: Options, entries: Sequence[Entry]) -> list[Estimate]:
    options = options.part(0)
    answers: dict[int, Estimate] = {}
    delta = options.delta
    turns: Sequence[Turn] = TURNS[2:]
    if options.method != "sample" and entries:
        quick = QuickStage(pub, options, entries)
        if quick.has_failed:  # If the pub is to be refused, that shows before the others have run.
            own = options.part(quick.pilot, delta=delta / len(entries))
            answers[quick.pilot] = Schedule(pub, entries[quick.pilot], own, is_alone=True).run()
            delta -= own.delta
        answers |= quick.run(options, skipped=answers)
        # With its angles fixed, a point of a sweep may yet be quick.
        turns = turns if pub.circuit.sweep.size and not pub.free else ()

    if jobs := [(index, entry) for index, entry in enumerate(entries) if index not in answers]:
        shared = dataclasses.replace(options, delta=delta / len(jobs))
        local = dataclasses.replace(shared, executor=None)
        # The executor goes to a lone entry. Without one, each entry in turn takes all threads.
        outer, own = (shared, local) if len(jobs) > 1 else (local, shared)
        seconds = 0.0 if outer.executor is None else costs.QUICK_SECONDS
        found = run_tasks(_solve, (pub, own, turns), jobs, outer, seconds=seconds, label="sweep")
        answers |= zip(dict(jobs), found, strict=True)
    return [answers[index] for index in range(len(entries))]


def _solve(problem: tuple[Pub, Options, Sequence[Turn]], job: tuple[int, Entry]) -> Estimate:
    pub, options, turns = problem
    return Schedule(pub, job[1], options.part(job[0]), is_alone=True).run(turns)


class QuickStage:
    """The short turns of many entries, side by side on all threads and on one reduced circuit.

    Attributes:
        pilot: The place of the entry that goes first, if there are many.
        has_failed: Whether that entry is not quickly exact.
    """

    def __init__(self, pub: Pub, options: Options, entries: Sequence[Entry]) -> None:
        self._pub, self._entries, self._options = pub, entries, side_by_side(options)
        self._turns = list(TURNS[2:])
        self._shared_seconds, self.has_failed = 0.0, False
        self.pilot, self._piloted = len(entries) // 2, dict[int, Estimate | None]()
        if len(entries) >= MANY_ENTRIES and not pub.threshold:
            self._turns = list(TURNS)
            schedule = Schedule(pub, entries[self.pilot], self._options)
            result = self._piloted[self.pilot] = self._quickly(schedule)
            self.has_failed = result is None
            if result is not None and (turn := schedule.turn) is not None:
                self._turns[:0] = [] if turn.is_reduced else [turn]
                is_plain = (pub.frame.operations.channels == ROTATION).all()
                if is_plain and result.method == Propagation.name and turn in TURNS[:3]:
                    self._shared_seconds = 4 * turn.seconds  # Other points have other terms.

    def run(self, options: Options, skipped: Collection[int] = ()) -> dict[int, Estimate]:
        """The results of the entries that are quickly exact, by their places."""
        by_observable, groups = collections.defaultdict(list), list[list[int]]()
        for place in sorted(set(range(len(self._entries))) - set(skipped)):
            by_observable[self._entries[place][0]].append(place)
        for same in by_observable.values():
            is_shared = self._shared_seconds and len(same) >= FEWEST_POINTS
            count = math.ceil(len(same) / GROUP_POINTS) if is_shared else len(same)
            groups += [same[first::count] for first in range(count)]
        operations = len(self._pub.frame.operations)
        is_long = operations >= THREADED_OPERATIONS or options.executor is not None
        seconds = costs.seconds(python_steps=10 * (operations + 1) if is_long else 1e-6)
        found = run_tasks(QuickStage._group, self, groups, options, seconds=seconds, label="sweep")
        return {place: r for each in found for place, r in each.items() if r is not None}

    def _group(self, places: list[int]) -> dict[int, Estimate | None]:
        found = {place: result for place, result in self._piloted.items() if place in places}
        found |= self._together(places) if len(places) > 1 else {}
        for place in set(places) - set(found):
            found[place] = self._quickly(Schedule(self._pub, self._entries[place], self._options))
        return found

    def _quickly(self, schedule: Schedule) -> Estimate | None:
        """A refusal with so little memory is no verdict."""
        turns = TURNS[:1] if self._pub.threshold else schedule.adapted(self._turns)
        try:
            return schedule.take_turns(turns)
        except BudgetExceededError:
            return None

    def _together(self, places: list[int]) -> dict[int, Estimate | None]:
        """Points that are propagated as quickly as the pilot share the search for their terms."""
        index, options = self._entries[places[0]][0], self._options
        sums, products = self._pub.split(index, options)
        answers: dict[int, Estimate | None] = {}
        if products or [part.unit for part in sums] != [1]:
            return answers
        limits = [self._entries[p][1] for p in places], options.max_terms, self._shared_seconds
        parts = [propagate_points(part, *limits) for part in sums[0].sections or sums]
        for place, (values, roundings) in zip(places, np.transpose(parts).tolist(), strict=True):
            value = math.fsum(values)
            rounding = math.fsum(roundings) + (len(values) > 1) * 2 * UNIT_ROUNDOFF * abs(value)
            error = ErrorBound(round_off=rounding) + self._pub.observables[index].slack
            if not (math.isnan(value) or 0 < options.epsilon < error.total):
                answers[place] = results.exact(value, error, Propagation.name)
        return answers


class ShiftRule(Method[CircuitExpectation]):
    """As a last resort: two values for each free rotation, by whichever method serves those.

    It is the pullback of the methods that have no reverse mode, as the matrix product and the
    samplers of a projector on many qubits.
    """

    name, serves, stage = "shift rule", CircuitExpectation, Stage.LAST_RESORT

    def pullback(self, query: CircuitExpectation, options: Options) -> Iterator[Offer]:
        yield Trial(self.name, functools.partial(self._attempt, query))

    def _attempt(self, query: CircuitExpectation, options: Options, seconds: float) -> Estimate:
        shifted, by_angle = self._rotations(query, seconds), np.zeros(len(query.pub.circuit.values))
        if not (shifted.size and query.gain):
            return results.exact(*query.by_parameters(by_angle, NO_ERROR), self.name)
        if not (epsilon := query.epsilon_by_angle(options.epsilon)) and options.epsilon:
            reason = "Its rounding alone exceeds the precision."
            raise Declined(reason, affordable_epsilon=4 * query.least_error(0.0))

        fixed, values = query.pub.circuit.at(query.point), list[Estimate]()
        observable = dataclasses.replace(query.observable, slack=NO_ERROR)
        samples = max(options.max_samples // (2 * len(shifted)), 1)
        proven = dataclasses.replace(options, certify=True)
        # The first rotation goes alone, so that a refusal comes soon.
        for index, batch in enumerate(np.split(shifted, range(1, len(shifted), BATCH))):
            share = options.delta * len(batch) / len(shifted)
            own = proven.part(index, epsilon=epsilon, delta=share, max_samples=samples)
            entries = [(0, point) for point in range(2 * len(batch))]
            try:
                values += self._find(Pub(_shifted(fixed, batch), [observable], entries), own)
            except BudgetExceededError as error:
                # What one value of a sum can afford says little about the others.
                least = error.affordable_epsilon if observable.products else None
                raise Declined(
                    f"It takes {2 * len(shifted):,} values, each to a precision of {epsilon:.2g}, "
                    "and one of them is beyond the budget.",
                    True,
                    error.cost,
                    least and query.least_error(least),
                ) from None
        by_angle[shifted] = np.array(values, float).reshape(-1, 2) @ (0.5, -0.5)
        worst = results.worst_bound(values)
        result = results.derived(*query.by_parameters(by_angle, worst), *values)
        result.method = f"{ShiftRule.name}+{result.method}"
        return result

    def _find(self, pub: Pub, options: Options) -> list[Estimate]:
        return estimate_all(pub, options)

    def _rotations(self, query: CircuitExpectation, seconds: float) -> np.ndarray:
        """The free ones of the circuit that may lie in the light cone."""
        columns = query.pub.frame.operations.columns[query.pub.light_cone(query.index)]
        return np.flatnonzero(query.is_free & np.isin(query.pub.circuit.columns, columns))


class ExactShiftRule(ShiftRule):
    """Before a long run of roulette, where each value is quickly exact, as on a matrix product."""

    name, stage = "exact shift rule", Stage.EXACT

    def _find(self, pub: Pub, options: Options) -> list[Estimate]:
        stage = QuickStage(pub, dataclasses.replace(options, epsilon=0.0), pub.entries)
        found = {} if stage.has_failed else stage.run(options)
        if len(found) < len(pub.entries):
            raise Declined("The values are not all quickly exact.", over_budget=True)
        return [found[place] for place in range(len(found))]

    def _rotations(self, query: CircuitExpectation, seconds: float) -> np.ndarray:
        if seconds > costs.QUICK_SECONDS:  # Reverse mode has its short turns first.
            rotations = super()._rotations(query, seconds)
            if 2 * len(rotations) * VALUE_SECONDS <= seconds:
                return rotations
        raise too_slow(seconds)


def _shifted(fixed: QubitCircuit, operations: np.ndarray) -> QubitCircuit:
    """Points 2k and 2k + 1 of its sweep have the angle of `operations[k]` moved by ±π/2."""
    angles = fixed.values[operations]
    sweep = angles + np.kron(np.eye(len(angles)), [[math.pi / 2], [-math.pi / 2]])
    values, columns = fixed.values.copy(), fixed.columns.copy()
    values[operations], columns[operations] = 1.0, np.arange(len(angles))
    drift = fixed.drift + 2 * UNIT_ROUNDOFF * float(np.abs(sweep).max())
    return dataclasses.replace(fixed, values=values, columns=columns, sweep=sweep, drift=drift)


METHODS += [ExactShiftRule(), ShiftRule()]
