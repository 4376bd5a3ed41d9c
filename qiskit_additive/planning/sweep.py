"""Many observables at many points of one circuit, which is compiled once."""

import contextlib
import dataclasses
import threading
from collections.abc import Sequence

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.progress import progress_bar
from additive_core.results import Estimate
from additive_core.runner import run_tasks
from qiskit_additive.bits import PauliSum
from qiskit_additive.model import Circuit, Observable, without_drift
from qiskit_additive.planning import trials
from qiskit_additive.planning.parts import Parts, checked, small_part
from qiskit_additive.planning.routes import CHOOSER
from qiskit_additive.propagation.steps import Program
from qiskit_additive.queries import SumExpectation, Thresholded
from qiskit_additive.reduction.cone import light_cone
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import reduce_sum

# Entries run in the order of their observables, so the threads need only the last few programs.
KEPT_PROGRAMS = 16
# The rough time of a quick entry, for each operation of the circuit.
SECONDS_PER_OPERATION = 1e-6
# Below this, an entry is mostly Python, and threads would only wait for each other.
THREADED_SECONDS = 1e-4
# Cutting a sum with fewer qubits or strings than this saves less than it costs.
SMALLEST_CUT = 128
# A sum is cut only if its halves repeat under a fifth of its operations.
OVERLAP = 1.2

Entry = tuple[int, int]


def estimate_all(
    circuit: Circuit,
    observables: Sequence[Observable],
    entries: Sequence[Entry],
    options: Options,
    threshold: float | None = None,
) -> list[Estimate]:
    """An estimate for each (observable, point). They all hold at once with chance 1 − delta."""
    circuit, observables = without_drift(circuit, observables)
    results: dict[int, Estimate] = {}
    local = dataclasses.replace(options, executor=None, seed=None, progress=False)
    if options.method != "sample" and entries and not (threshold and len(entries) == 1):
        quick = _QuickPass(circuit, observables, local, threshold)
        order = sorted(range(len(entries)), key=entries.__getitem__)
        seconds = SECONDS_PER_OPERATION * (len(quick.frame.operations) + 1)
        if seconds < THREADED_SECONDS and options.executor is None:
            seconds = 1e-12
        items = [entries[index] for index in order]
        values = run_tasks(_QuickPass.run, quick, items, options, seconds=seconds, label="sweep")
        results = {i: value for i, value in zip(order, values, strict=True) if value is not None}

    if jobs := [(index, *entry) for index, entry in enumerate(entries) if index not in results]:
        found = _solve_all(circuit, observables, jobs, options, threshold)
        results |= {job[0]: value for job, value in zip(jobs, found, strict=True)}
    return [results[index] for index in range(len(entries))]


def estimate(circuit: Circuit, observable: Observable, options: Options) -> Estimate:
    """One observable on a circuit with fixed angles."""
    return estimate_all(circuit, [observable], [(0, 0)], options)[0]


def _solve_all(
    circuit: Circuit,
    observables: Sequence[Observable],
    jobs: list[tuple[int, int, int]],
    options: Options,
    threshold: float | None,
) -> list[Estimate]:
    """On the workers, or else in turn and each on all threads."""
    shared = options.part(0, delta=options.delta / len(jobs))
    if options.executor is not None and len(jobs) > 1:
        problem = circuit, observables, dataclasses.replace(shared, executor=None), threshold
        return list(run_tasks(_solve, problem, jobs, options, seconds=1.0, label="sweep"))
    found = []
    with progress_bar(len(jobs), "sweep", len(jobs) > 1 and options.progress) as advance:
        for job in jobs:
            found.append(_solve((circuit, observables, shared, threshold), job))
            advance(1)
    return found


def _solve(
    problem: tuple[Circuit, Sequence[Observable], Options, float | None], job: tuple[int, int, int]
) -> Estimate:
    circuit, observables, options, threshold = problem
    index, observable, point = job
    return Parts(circuit.at(point), observables[observable], options.part(index), threshold).run()


class _QuickPass:
    """Answers the entries that are quickly exact, and gives None for the others."""

    def __init__(
        self,
        circuit: Circuit,
        observables: Sequence[Observable],
        options: Options,
        threshold: float | None,
    ) -> None:
        self.frame = Frame(circuit, np.concatenate([o.qubits for o in observables]))
        self._observables = observables
        self._options = options
        self._free = trials.without_limit(options)
        self._threshold = threshold
        self._programs: dict[int, list[Program]] = {}

    def run(self, entry: Entry) -> Estimate | None:
        observable, point = entry
        parts = []
        for program in self._pieces(observable):
            part = self._attempt(SumExpectation.of(program, point, trials.QUICK.room))
            if part is None:
                return None
            parts.append(part)
        slack = self._observables[observable].slack
        return (
            checked(trials.total(parts), slack, self._options, self._threshold) if parts else None
        )

    def _attempt(self, query: SumExpectation) -> Estimate | None:
        if not self._threshold:
            return CHOOSER.choose(query, self._free).exact_within(trials.QUICK.seconds)
        with contextlib.suppress(BudgetExceededError):
            return CHOOSER.answer(Thresholded(query, self._threshold), self._free)
        return None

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
