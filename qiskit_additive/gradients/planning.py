"""The gradients of many observables at many points of one circuit, which is compiled once."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from additive_core.error_bound import NO_ERROR, ErrorBound
from additive_core.errors import BudgetExceededError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, exact
from additive_core.routes import Chooser, part_of
from additive_core.running.runner import run_tasks
from qiskit_additive.gradients.pieces import QUICK_ROOM, PieceByPiece, total
from qiskit_additive.gradients.propagation import (
    FixedReverseTruncation,
    ReversePropagation,
    ReverseRoulette,
    ReverseTruncation,
)
from qiskit_additive.gradients.queries import FreeCircuit, Gradient, Summand, ThresholdedGradient
from qiskit_additive.gradients.shift import ExactShiftRule, ShiftRule
from qiskit_additive.gradients.statevector import AdjointStatevector
from qiskit_additive.model.circuit import Observable, without_drift
from qiskit_additive.planning.parts import checked, small_part
from qiskit_additive.planning.trials import QUICK, without_limit
from qiskit_additive.planning.whole import Entry
from qiskit_additive.reduction.frame import Frame

CHOOSER = Chooser([])
# Within a stage they are asked in this order. A trial comes before the offers that it may beat.
CHOOSER.routes.extend(
    [
        ReversePropagation(),
        PieceByPiece(CHOOSER),
        AdjointStatevector(),
        ExactShiftRule(),
        ReverseRoulette(),
        ReverseTruncation(),
        FixedReverseTruncation(),
        ShiftRule(),
    ]
)

# The rough time of a quick entry, for each operation of the circuit.
SECONDS_PER_OPERATION = 4e-6
# Below this, an entry is mostly Python, and threads would only wait for each other.
THREADED_SECONDS = 5e-4
# Entries run in the order of their observables, so only the last few have to stay reduced.
KEPT_OBSERVABLES = 16


def gradient_all(
    free: FreeCircuit,
    observables: Sequence[Observable],
    entries: Sequence[Entry],
    options: Options,
    threshold: float | None = None,
) -> list[Estimate]:
    """A gradient for each (observable, point). They all hold at once with chance 1 − delta."""
    plan = _Plan(free, observables, dataclasses.replace(options.part(0), executor=None), threshold)
    results: dict[int, Estimate] = {}
    if options.method != "sample" and len(entries) > 1:
        order = sorted(range(len(entries)), key=entries.__getitem__)
        seconds = SECONDS_PER_OPERATION * (len(plan.frame.operations) + 1)
        if seconds < THREADED_SECONDS and options.executor is None:
            seconds = 1e-12
        items = [entries[index] for index in order]
        found = run_tasks(_Plan.quick, plan, items, options, seconds=seconds, label="gradients")
        results = {i: value for i, value in zip(order, found, strict=True) if value is not None}

    left = [index for index in range(len(entries)) if index not in results]
    jobs = [(entries[i], plan.options.part(i, delta=options.delta / len(left))) for i in left]
    if len(jobs) == 1:
        entry, own = jobs[0]
        results[left[0]] = plan.solve((entry, dataclasses.replace(own, executor=options.executor)))
    else:
        # Each may take all the memory, so they run in turn unless they go to other workers.
        seconds = 1e-12 if options.executor is None else 1.0
        found = run_tasks(_Plan.solve, plan, jobs, options, seconds=seconds, label="gradients")
        results |= zip(left, found, strict=True)
    return [results[index] for index in range(len(entries))]


class _Plan:
    def __init__(
        self,
        free: FreeCircuit,
        observables: Sequence[Observable],
        options: Options,
        threshold: float | None,
    ) -> None:
        circuit, self._observables = without_drift(free.circuit, observables)
        observed = np.concatenate([observable.qubits for observable in observables])
        self.frame = Frame(circuit, observed, free.is_free(circuit))
        self.options = options
        self._free = free.with_circuit(circuit)
        self._threshold = threshold
        self._summands: dict[int, list[Summand]] = {}

    def quick(self, entry: Entry) -> Estimate | None:
        """The gradient if it is quickly exact, or takes little memory at the threshold."""
        parts, options = [], dataclasses.replace(without_limit(self.options), progress=False)
        for summand in self._summands_of(entry[0]):
            query, part = Gradient(self._free, summand, entry[1], QUICK_ROOM), None
            if self._threshold and summand.is_sum:
                with contextlib.suppress(BudgetExceededError):
                    part = CHOOSER.answer(ThresholdedGradient(query, self._threshold), options)
            else:
                part = CHOOSER.choose(query, options).exact_within(QUICK.seconds)
            if part is None:
                return None
            parts.append(part)
        return self._joined(entry, parts)

    def solve(self, job: tuple[Entry, Options]) -> Estimate:
        """The summands take equal shares of delta, and of what the slack leaves of epsilon."""
        (observable, point), options = job
        summands, parts = self._summands_of(observable), []
        norm = self._observables[observable].norm * self._free.gains[point]
        spent = self._slack(job[0]).total + (len(summands) + 1) * UNIT_ROUNDOFF * norm
        for index, summand in enumerate(summands):
            query = Gradient(self._free, summand, point)
            own = options.part(index, delta=options.delta / len(summands))
            if self._threshold and summand.is_sum:
                thresholded = ThresholdedGradient(query, self._threshold)
                parts.append(CHOOSER.answer(thresholded, without_limit(own)))
            elif not options.epsilon:
                parts.append(CHOOSER.answer(query, own))
            else:
                with part_of(own, options.epsilon / len(summands), spent / len(summands)) as share:
                    parts.append(CHOOSER.answer(query, share))
        return self._joined(job[0], parts)

    def _slack(self, entry: Entry) -> ErrorBound:
        return self._observables[entry[0]].slack * float(self._free.gains[entry[1]])

    def _joined(self, entry: Entry, parts: list[Estimate]) -> Estimate:
        if not parts:
            parts = [exact(np.zeros(self._free.jacobian.size), NO_ERROR, ReversePropagation.name)]
        return checked(total(parts), self._slack(entry), self.options, self._threshold)

    def _summands_of(self, index: int) -> list[Summand]:
        """The Pauli strings with the small products, and then each large product."""
        if (summands := self._summands.get(index)) is None:
            frame, observable = self.frame, self._observables[index]
            strings, large = small_part(frame, observable, without_limit(self.options))
            summands = [
                Summand(frame, frame.factors(product), product.norm, Observable.of_product(product))
                for product in large
            ]
            if strings.weights.any():
                small = tuple(p for p in observable.products if id(p) not in set(map(id, large)))
                source = Observable(observable.paulis, observable.coefficients, small)
                strings = strings.take(strings.weights != 0)
                summands.insert(0, Summand(frame, [strings], strings.norm, source))
            if len(self._summands) >= KEPT_OBSERVABLES:
                self._summands = {}
            self._summands[index] = summands
        return summands
