"""The first pass over a pub: the exact routes take short turns on each entry."""

import contextlib
import itertools
import math
import operator
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, estimate
from additive_core.routes import Choice
from additive_core.routes.chooser import QUICK_SECONDS
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, propagate, terms_allowed
from qiskit_additive.methods.pauli.route import Propagation
from qiskit_additive.methods.pauli.steps import Program
from qiskit_additive.methods.pauli.sweeps import propagate_points
from qiskit_additive.methods.pauli.workspace import Run
from qiskit_additive.model.bits import PauliSum
from qiskit_additive.planning import trials
from qiskit_additive.planning.parts import checked, small_part
from qiskit_additive.planning.routes import CHOOSER
from qiskit_additive.planning.whole import Entry, Simulations, Whole
from qiskit_additive.queries import SumExpectation, Thresholded
from qiskit_additive.reduction.cone import light_cone
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import reduce_sum

# Entries run in the order of their observables, so the threads need only the last few programs.
KEPT_PROGRAMS = 16
# Cutting a sum with fewer qubits or strings than this saves less than it costs.
SMALLEST_CUT = 128
# A sum is cut only if its halves repeat under a fifth of its operations.
OVERLAP = 1.2
# The time to reduce a sum, for each operation of the frame.
REDUCTION_SECONDS = 2e-6
# From this many entries on, one of them goes first, to find the turn that suits the others.
MANY_ENTRIES = 5
# The least and the most points that are propagated together, and the most coefficients in all.
FEWEST_POINTS, GROUP_POINTS, GROUP_COEFFICIENTS = 16, 64, 2**20


class Turn(NamedTuple):
    """Seconds for the routes on the whole circuit, or for those on the reduced one."""

    is_whole: bool
    seconds: float


SHORT_TURNS = Turn(False, 0.004), Turn(True, 0.004)
TURNS = Turn(False, 0.03), Turn(True, 0.12), Turn(False, 0.25), Turn(True, QUICK_SECONDS)


class QuickPass:
    """Answers the entries that are quickly exact, and gives None for the others."""

    def __init__(self, simulations: Simulations, options: Options, threshold: float | None) -> None:
        source, entries = simulations.source, simulations.entries
        self.frame = Frame(source.circuit, np.concatenate([o.qubits for o in source.observables]))
        self._simulations, self._observables = simulations, source.observables
        self._options = options
        self._free = trials.without_limit(options)
        self._threshold = threshold
        self._programs: dict[int, list[Program]] = {}
        self._propagation_seconds = 0.0
        self._turns = [*SHORT_TURNS * (len(entries) >= MANY_ENTRIES), *TURNS]
        reduction = REDUCTION_SECONDS * len(self.frame.operations) / len(source.circuit.sweep)
        if reduction > SHORT_TURNS[0].seconds:
            self._turns.insert(0, Turn(True, reduction))
        if len(entries) >= MANY_ENTRIES and not threshold:
            turn, found = self._take_turns(entries[len(entries) // 2])
            self._turns[:0] = [turn] if turn and turn.is_whole else []
            is_propagated = found is not None and found.method == Propagation.name
            if is_propagated and turn and turn in (SHORT_TURNS[0], TURNS[0]):
                self._propagation_seconds = turn.seconds

    def groups(self, entries: Sequence[Entry]) -> list[list[Entry]]:
        """Sorted entries, cut into the lists that `run_group` takes. No thread count enters."""
        can_share = self._propagation_seconds and (self.frame.operations.channels < 0).all()
        groups = []
        for _, same in itertools.groupby(entries, operator.itemgetter(0)):
            run = list(same)
            is_shared = can_share and len(run) >= FEWEST_POINTS
            count = math.ceil(len(run) / GROUP_POINTS) if is_shared else len(run)
            groups += [
                run[len(run) * i // count : len(run) * (i + 1) // count] for i in range(count)
            ]
        return groups

    def run_group(self, entries: Sequence[Entry]) -> list[Estimate | None]:
        """For one of the `groups`."""
        found = self._propagated(entries)
        return [self._alone(e) if f is None else f for e, f in zip(entries, found, strict=True)]

    def run(self, entry: Entry) -> Estimate | None:
        return self.run_group([entry])[0]

    def _alone(self, entry: Entry) -> Estimate | None:
        if not self._threshold:
            return self._take_turns(entry)[1]
        with contextlib.suppress(BudgetExceededError):
            queries = (Thresholded(query, self._threshold) for query in self._queries(entry))
            if values := [CHOOSER.answer(query, self._free) for query in queries]:
                return self._total(entry, values)
        return None

    def _propagated(self, entries: Sequence[Entry]) -> list[Estimate | None]:
        """By the route of the entry that went first: to choose again takes longer than to run."""
        index, points = entries[0][0], [point for _, point in entries]
        pieces = self._pieces(index) if self._propagation_seconds else []
        parts = [_within(self._propagation_seconds, p, points, self._free) for p in pieces]
        results: list[Estimate | None] = [None] * len(points)
        for place, (values, roundings) in enumerate(np.transpose(parts).tolist() if parts else ()):
            value = math.fsum(values)
            rounding = math.fsum(roundings) + (len(values) > 1) * 2 * UNIT_ROUNDOFF * abs(value)
            error = ErrorBound(round_off=rounding) + self._observables[index].slack
            if not (math.isnan(value) or 0 < self._options.epsilon < error.total):
                results[place] = estimate(value, error, 0.0, 0, Propagation.name)
        return results

    def _take_turns(self, entry: Entry) -> tuple[Turn | None, Estimate | None]:
        whole = Whole(self._simulations, entry, self._options)
        choices: list[Choice] | None = None
        values: list[Estimate] = []
        for turn in self._turns:
            if turn.is_whole:
                if (found := whole.within(min(turn.seconds, self._spare(choices)))) is not None:
                    return turn, found
                continue
            if choices is None:
                choices = [CHOOSER.choose(query, self._free) for query in self._queries(entry)]
            for choice in choices[len(values) :]:
                if (found := choice.exact_within(turn.seconds)) is None:
                    break
                values.append(found)
            if values and len(values) == len(choices):
                return turn, self._total(entry, values)
            if not choices and self._is_small():
                break
        # A known cost of a second is a safer bet than the strings one by one, which come next.
        if choices and len(choices) == 1 and (seconds := choices[0].exact_seconds) <= 1.0:
            found = choices[0].exact_within(seconds)
            return Turn(False, seconds), None if found is None else self._total(entry, [found])
        return None, None

    def _spare(self, choices: list[Choice] | None) -> float:
        """The most time for the whole circuit: less where the reduced one promises an answer."""
        if choices is None:
            return math.inf
        # A large product has no choices here, and may well be quick to sample.
        return sum(choice.exact_seconds / 2 for choice in choices) if choices else TURNS[1].seconds

    def _is_small(self) -> bool:
        """Whether the register of any product is sure to be quick."""
        qubits = min(self.frame.qubits, len(self.frame.operations))
        return bool(2**qubits <= trials.QUICK.room.amplitudes)

    def _queries(self, entry: Entry) -> list[SumExpectation]:
        return [SumExpectation.of(p, entry[1], trials.QUICK.room) for p in self._pieces(entry[0])]

    def _total(self, entry: Entry, values: list[Estimate]) -> Estimate:
        slack = self._observables[entry[0]].slack
        return checked(trials.total(values), slack, self._options, self._threshold)

    def _pieces(self, index: int) -> list[Program]:
        """None of them for an observable that has to be split into `Parts`."""
        with _programs_lock:
            if index in self._programs:
                return self._programs[index]
        strings, products = small_part(self.frame, self._observables[index], self._options)
        pieces: list[Program] = []
        if not products and not np.iscomplexobj(strings.weights):
            # A threshold speaks of the terms of the whole sum, so that is not cut.
            if self._threshold:
                pieces = [Program(reduce_sum(self.frame, strings))]
            else:
                pieces = _local_pieces(self.frame, strings)
        with _programs_lock:
            self._programs[index] = pieces
            if len(self._programs) > KEPT_PROGRAMS:
                del self._programs[next(iter(self._programs))]
        return pieces


def _within(seconds: float, program: Program, points: list[int], options: Options) -> np.ndarray:
    """The values and their rounding, as two rows. A value that takes longer is NaN."""
    register, work = program.register, seconds / SECONDS_PER_WORK
    allowed = terms_allowed(options.max_terms, register.qubits)
    if len(points) > 1:
        terms = min(GROUP_COEFFICIENTS, allowed) // len(points)
        if (found := propagate_points(program, points, terms, work)) is not None:
            return np.array(found)
    terms = min(trials.QUICK.room.terms, allowed)
    outcomes = [propagate(Run(program, register.at(p)), terms, most_work=work) for p in points]
    return np.array([[o.value for o in outcomes], [o.rounding for o in outcomes]], float)


def _local_pieces(frame: Frame, strings: PauliSum) -> list[Program]:
    """Cut a wide sum, ordered by qubit, into runs whose light cones barely overlap.

    Every step visits every term of its run, so a local Hamiltonian would otherwise cost the
    square of its size.
    """
    pieces, waiting = [], [(strings, frame.operations)]
    while waiting:
        part, operations = waiting.pop()
        if min(frame.qubits, len(part)) > SMALLEST_CUT:
            halves = part.take(slice(len(part) // 2)), part.take(slice(len(part) // 2, None))
            cones = [light_cone(operations, half.rows) for half in halves]
            if 0 < sum(map(len, cones)) < OVERLAP * len(np.union1d(*cones)):
                waiting += zip(halves, map(operations.take, cones), strict=True)
                continue
        pieces.append(Program(reduce_sum(frame.narrowed(operations), part)))
    return pieces


_programs_lock = threading.Lock()
