"""The entries of a pub: the quick turns of all side by side, and then the rest one by one."""

import collections
import dataclasses
import math
from collections.abc import Collection, Sequence

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import ErrorBound, Estimate, exact
from additive_core.routes import Declined
from additive_core.routes.chooser import QUICK_SECONDS
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.methods.pauli.points import propagate_points
from qiskit_additive.methods.pauli.route import Propagation
from qiskit_additive.model.bits import terms_allowed
from qiskit_additive.model.circuit import ROTATION
from qiskit_additive.planning.routes import METHODS, side_by_side
from qiskit_additive.planning.shift import ExactShiftRule, ShiftRule
from qiskit_additive.planning.turns import TURNS, Schedule, Turn
from qiskit_additive.queries import Entry, Pub

# From this many entries on, one of them goes first, to find the turn that suits the others.
MANY_ENTRIES = 5
# The least and the most points that are propagated together.
FEWEST_POINTS, GROUP_POINTS = 16, 64
# An entry on fewer operations is mostly Python, and threads would only wait for each other.
THREADED_OPERATIONS = 100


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
        by_observable, groups = collections.defaultdict(list), list[list[int]]()
        for place in sorted(set(range(len(self._entries))) - set(skipped)):
            by_observable[self._entries[place][0]].append(place)
        for same in by_observable.values():
            is_shared = self._shared_seconds and len(same) >= FEWEST_POINTS
            count = math.ceil(len(same) / GROUP_POINTS) if is_shared else len(same)
            groups += [same[first::count] for first in range(count)]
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


def _quick_values(pub: Pub, options: Options) -> list[Estimate]:
    stage = QuickStage(pub, dataclasses.replace(options, epsilon=0.0), pub.entries)
    found = {} if stage.has_failed else stage.run()
    if len(found) < len(pub.entries):
        raise Declined("The values are not all quickly exact.", over_budget=True)
    return [found[place] for place in range(len(found))]


# The shift rule asks this module for its values.
METHODS += [ExactShiftRule(_quick_values), ShiftRule(estimate_all)]
