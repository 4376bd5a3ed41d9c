"""Many observables at many points of one circuit, which is compiled once."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.results import Estimate
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.model.circuit import Circuit, Observable, without_drift
from qiskit_additive.planning.parts import Parts
from qiskit_additive.planning.quick import QuickPass
from qiskit_additive.planning.whole import Entry, Simulations, Whole

# The rough time of a quick entry, for each operation of the circuit.
SECONDS_PER_OPERATION = 1e-6
# Below this, an entry is mostly Python, and threads would only wait for each other.
THREADED_SECONDS = 1e-4


def estimate_all(
    circuit: Circuit,
    observables: Sequence[Observable],
    entries: Sequence[Entry],
    options: Options,
    threshold: float | None = None,
) -> list[Estimate]:
    """An estimate for each (observable, point). They all hold at once with chance 1 − delta."""
    circuit, observables = without_drift(circuit, observables)
    simulations = Simulations(circuit, observables, entries)
    results: dict[int, Estimate] = {}
    local = dataclasses.replace(options, executor=None, seed=None, progress=False)
    if options.method != "sample" and entries and not (threshold and len(entries) == 1):
        quick = QuickPass(simulations, local, threshold)
        order = sorted(range(len(entries)), key=entries.__getitem__)
        seconds = SECONDS_PER_OPERATION * (len(quick.frame.operations) + 1)
        if seconds < THREADED_SECONDS and options.executor is None:
            seconds = 1e-12
        groups = quick.groups([entries[index] for index in order])
        lists = run_tasks(
            QuickPass.run_group, quick, groups, options, seconds=seconds, label="sweep"
        )
        values = itertools.chain.from_iterable(lists)
        results = {i: value for i, value in zip(order, values, strict=True) if value is not None}

    if jobs := [(index, *entry) for index, entry in enumerate(entries) if index not in results]:
        found = _solve_all(simulations, jobs, options, threshold)
        results |= {job[0]: value for job, value in zip(jobs, found, strict=True)}
    return [results[index] for index in range(len(entries))]


def estimate(circuit: Circuit, observable: Observable, options: Options) -> Estimate:
    """One observable on a circuit with fixed angles."""
    return estimate_all(circuit, [observable], [(0, 0)], options)[0]


def _solve_all(
    simulations: Simulations,
    jobs: list[tuple[int, int, int]],
    options: Options,
    threshold: float | None,
) -> list[Estimate]:
    """On the workers, or else in turn and each on all threads."""
    shared = options.part(0, delta=options.delta / len(jobs))
    if options.executor is not None and len(jobs) > 1:
        problem = simulations, dataclasses.replace(shared, executor=None), threshold
        return list(run_tasks(_solve, problem, jobs, options, seconds=1.0, label="sweep"))
    found = []
    with progress_bar(len(jobs), "sweep", len(jobs) > 1 and options.progress) as advance:
        for job in jobs:
            found.append(_solve((simulations, shared, threshold), job))
            advance(1)
    return found


def _solve(
    problem: tuple[Simulations, Options, float | None], job: tuple[int, int, int]
) -> Estimate:
    simulations, options, threshold = problem
    index, observable, point = job
    source, whole = simulations.source, Whole(simulations, (observable, point), options)
    try:
        asked = source.circuit.at(point), source.observables[observable]
        return Parts(*asked, options.part(index), threshold).run(whole)
    except BudgetExceededError as error:
        if threshold or options.method == "sample":
            raise
        if (found := whole.within(math.inf, may_truncate=True)) is not None:
            return found
        text = str(error) + "".join(f"\n- {row.route}: {row.note}" for row in whole.rows)
        raise BudgetExceededError(text, error.cost, error.affordable_epsilon) from None
