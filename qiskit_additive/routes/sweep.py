"""Many observables at many points of one circuit, which is compiled once."""

import dataclasses
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from additive_core.options import Options
from additive_core.progress import progress_bar
from additive_core.runner import run_tasks
from qiskit_additive.model import Circuit, Observable, without_drift
from qiskit_additive.propagation.driver import propagate, terms_allowed
from qiskit_additive.propagation.steps import Program
from qiskit_additive.propagation.workspace import Run
from qiskit_additive.reduction.frame import Frame
from qiskit_additive.reduction.register import reduce_sum
from qiskit_additive.routes import exact, truncation
from qiskit_additive.routes.choose import Plan, checked, small_part
from qiskit_additive.routes.sums import total

KEPT_PROGRAMS = 16
SECONDS_PER_OPERATION = 1e-6
# Below this, an entry is mostly Python, and threads would only wait for each other.
THREADED_SECONDS = 1e-4

Entry = tuple[int, int]


def estimate_all(
    circuit: Circuit,
    observables: Sequence[Observable],
    entries: Sequence[Entry],
    options: Options,
    threshold: float | None = None,
) -> list[Any]:
    """An estimate for each (observable, point). They all hold at once with chance 1 − delta."""
    circuit, observables = without_drift(circuit, observables)
    results: list[Any] = [None] * len(entries)
    local = dataclasses.replace(options, executor=None, seed=None, progress=False)
    if options.method != "sample" and entries and not (threshold and len(entries) == 1):
        quick = _QuickPass(circuit, observables, local, threshold)
        order = sorted(range(len(entries)), key=entries.__getitem__)
        seconds = SECONDS_PER_OPERATION * (len(quick.frame.operations) + 1)
        if seconds < THREADED_SECONDS and options.executor is None:
            seconds = 1e-12
        items = [entries[index] for index in order]
        values = run_tasks(_QuickPass.run, quick, items, options, seconds=seconds, label="sweep")
        for index, value in zip(order, values, strict=True):
            results[index] = value

    left = [index for index, result in enumerate(results) if result is None]
    if not left:
        return results
    shared = options.part(0, delta=options.delta / len(left))
    jobs = [(index, *entries[index]) for index in left]
    if options.executor is not None and len(left) > 1:
        problem = circuit, observables, dataclasses.replace(shared, executor=None), threshold
        found = list(run_tasks(_solve, problem, jobs, options, seconds=1.0, label="sweep"))
    else:
        found = []
        with progress_bar(len(jobs), "sweep", len(jobs) > 1 and options.progress) as advance:
            for job in jobs:
                found.append(_solve((circuit, observables, shared, threshold), job))
                advance(1)
    for index, value in zip(left, found, strict=True):
        results[index] = value
    return results


def estimate(circuit: Circuit, observable: Observable, options: Options) -> Any:
    """One observable on a circuit with fixed angles."""
    return estimate_all(circuit, [observable], [(0, 0)], options)[0]


def _solve(
    problem: tuple[Circuit, Sequence[Observable], Options, float | None], job: tuple[int, int, int]
) -> Any:
    circuit, observables, options, threshold = problem
    index, observable, point = job
    return Plan(circuit.at(point), observables[observable], options.part(index), threshold).run()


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
        self._threshold = threshold
        self._programs: dict[int, list[Program]] = {}

    def run(self, entry: Entry) -> Any:
        observable, point = entry
        parts = []
        for program in self._pieces(observable):
            parts.append(self._attempt(program, point))
            if parts[-1] is None:
                return None
        slack = self._observables[observable].slack
        return checked(total(parts), slack, self._options, self._threshold) if parts else None

    def _attempt(self, program: Program, point: int) -> Any:
        if not self._threshold:
            return exact.attempt(program, point, exact.QUICK, self._options)
        allowed = terms_allowed(self._options.max_terms, program.register.qubits)
        run = Run(program, program.register.at(point), self._threshold)
        outcome = propagate(run, min(exact.QUICK.terms, allowed))
        return None if outcome.value is None else truncation.as_estimate(outcome, program.norm)

    def _pieces(self, index: int) -> list[Program]:
        """None of them for an observable that needs a `Plan`."""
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
                pieces = exact.local_pieces(self.frame, strings)
        with _programs_lock:
            self._programs[index] = pieces
            if len(self._programs) > KEPT_PROGRAMS:
                del self._programs[next(iter(self._programs))]
        return pieces


_programs_lock = threading.Lock()
