"""Propagation in batches, for terms that outgrow `max_terms`.

The value is linear in the terms. Whenever a batch outgrows its size, it is halved, and one half
waits. Nothing is dropped, but terms in different batches no longer merge, which costs time. The
halves keep together the terms that the coming steps can combine.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, exact
from additive_core.routes import Declined, Offer, Stage, Trial
from additive_core.running.runner import run_tasks
from qiskit_additive.method import Method, one_sum
from qiskit_additive.methods.pauli import kernels
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, TALLY_MARGIN, Stretch
from qiskit_additive.methods.pauli.workspace import SIDE_BY_SIDE_TERMS, Run, Workspace
from qiskit_additive.queries import ReducedExpectation

# The most work, in terms times steps, is `max_samples` times this. A plan may take half of it.
WORK_PER_SAMPLE = 10
# The work that a halving is worth, for each term and besides.
HALVING_WORK, CALL_WORK = 4, 8000
# A batch has at most this share of `max_terms`. The rest is for the halves that wait.
BATCH_SHARE = 8
# Pilots start with batches of about this size, and multiply it by `REFINEMENT` while that may pay.
FIRST_SIZE, REFINEMENT = 2**13, 8
# A pilot of more work than this holds up a refusal.
PILOT_WORK = 2**26
# A halving keeps the cosets of the highest of these ranks that leaves each side a quarter.
RANKS = 48, 32, 20, 12, 6, 0
# Each task repeats the steps up to its own batch, so tasks are not made shorter than this.
TASK_WORK, MOST_LEVELS = 2**24, 12


class Batches(Method[ReducedExpectation]):
    """Trades time for memory, where nothing else meets the precision."""

    name, serves, needs, stage = "batches", ReducedExpectation, (one_sum,), Stage.LAST_RESORT

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        yield Trial(self.name, lambda options, _: _in_batches(query, options))


@dataclasses.dataclass(frozen=True)
class Batching:
    """Batches of up to `size` terms. The first `levels` halvings tell the tasks apart."""

    run: Run
    size: int
    most_terms: int
    most_work: float
    levels: int = 0


class Batch(Workspace):
    """The terms that one core follows, from the observable on."""

    def __init__(self, run: Run) -> None:
        super().__init__(run, 0, run.program.terms)
        self._stretch = functools.cache(functools.partial(Stretch, run.program))

    def halve(self, keeps_upper: bool = False) -> tuple[int, np.ndarray]:
        """Keep one half, and return the step and the terms of the other."""
        middle = self.count // 2
        for rank in RANKS:
            groups = self._stretch(self.step, rank).groups(self.terms, 2**30)
            is_upper = groups >= np.partition(groups, middle)[middle]
            if np.count_nonzero(is_upper) <= 0.75 * self.count:
                break
        else:
            is_upper = np.arange(self.count) >= middle
        self.tally[kernels.WORK] += CALL_WORK + HALVING_WORK * self.count
        other = self.terms.compress(is_upper != keeps_upper, axis=1)
        self.load(self.step, self.terms.compress(is_upper == keeps_upper, axis=1))
        return self.step, other


def _in_batches(query: ReducedExpectation, options: Options) -> Estimate:
    run, limit = Run.of(query), WORK_PER_SAMPLE * float(options.max_samples)
    plan, predicted = _planned(run, query.most_terms(options), limit)
    tasks = range(2**plan.levels)
    seconds = predicted / len(tasks) * SECONDS_PER_WORK
    is_crowded = plan.size * BATCH_SHARE * options.workers > 2 * plan.most_terms
    if options.executor is None and plan.size > SIDE_BY_SIDE_TERMS and is_crowded:
        seconds = 0.0  # Tasks that are said to be so short run one after another.
    results = run_tasks(_run_task, plan, tasks, options, seconds=seconds, label=Batches.name)
    values, rounding, work = [], query.numbers.bias, 0.0
    with contextlib.closing(results):
        for value, own_rounding, own_work in results:
            work += own_work
            if value is None or work > limit:
                raise _over_budget(plan, work > limit)
            values.append(value)
            rounding += own_rounding
    return exact(math.fsum(values), ErrorBound(round_off=rounding * TALLY_MARGIN), Batches.name)


def _planned(run: Run, terms: int, limit: float) -> tuple[Batching, float]:
    """The plan and its work, from pilots in ever larger batches."""
    sizes = [max(terms // BATCH_SHARE, 1)]
    while sizes[0] >= FIRST_SIZE * REFINEMENT:
        sizes.insert(0, sizes[0] // REFINEMENT)
    work = math.inf
    for size in sizes:
        plan, before = Batching(run, size, terms, limit), work
        # A larger batch is trusted to save work in proportion, and no more. Once its pilot would
        # take long, the last one has to have saved some.
        work, own_work, halvings = _pilot(plan, limit / 2 * sizes[-1] / size)
        is_last = size == sizes[-1] or (work > before / 2 and own_work * REFINEMENT > PILOT_WORK)
        if work > limit / 2 and (is_last or math.isinf(work)):
            raise _over_budget(plan, True)
        if is_last or work <= min(limit / 2, 4 * REFINEMENT * own_work):
            break
    levels = min(int(math.log2(work / TASK_WORK + 2)), halvings, MOST_LEVELS)
    return dataclasses.replace(plan, levels=levels), work


def _pilot(plan: Batching, most_work: float) -> tuple[float, float, int]:
    """Follow one batch. Returns the work of all if they were like it, its own, and its halvings."""
    batch, predicted, counted = Batch(plan.run), 0.0, 0.0
    for halvings in itertools.count():
        batch.advance(plan.size, (most_work - predicted) / 2**halvings)
        predicted += (batch.work - counted) * 2**halvings
        if batch.is_done or predicted >= most_work:
            break
        counted = batch.work
        batch.halve(keeps_upper=halvings % 2 == 0)
    return predicted if batch.is_done else math.inf, batch.work, halvings


def _run_task(plan: Batching, task: int) -> tuple[float | None, float, float]:
    """Bit i of `task` chooses in halving i. Returns the value, its rounding and the work."""
    batch, values, level = Batch(plan.run), list[float](), 0
    waiting: list[tuple[int, np.ndarray]] = []
    while batch.count + sum(half.shape[1] for _, half in waiting) <= plan.most_terms or not waiting:
        batch.advance(plan.size, plan.most_work - batch.work)
        if batch.work > plan.most_work:
            break
        if batch.is_done:
            if task >> level:  # The task with no further bits set has these terms.
                return 0.0, 0.0, batch.work
            values += batch.coefficients.tolist()
            if not waiting:
                sums = 4 * UNIT_ROUNDOFF * math.fsum(map(abs, values))
                rounding = kernels.ROUNDING * float(batch.tally[kernels.HANDLED]) + sums
                return math.fsum(values), rounding, batch.work
            batch.load(*waiting.pop())
        elif level < plan.levels:
            batch.halve(bool(task >> level & 1))
            level += 1
        else:
            waiting.append(batch.halve())
    return None, 0.0, batch.work


def _over_budget(plan: Batching, is_work: bool) -> Declined:
    if not is_work:
        return Declined(f"The batches that wait outgrow max_terms={plan.most_terms:,}.", True)
    return Declined(
        f"They are set to take over {plan.most_work / 2:.3g} steps of a term, which is "
        f"{WORK_PER_SAMPLE // 2} times max_samples. Raise that, or max_terms.",
        over_budget=True,
    )
