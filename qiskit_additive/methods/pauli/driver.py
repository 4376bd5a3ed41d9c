"""One propagation from start to end, within limits on terms, work and dropped weight.

Many terms are cut into shards that each fit in a core's cache. Consecutive steps only combine terms
whose hashes differ by an element of a small subspace. So each coset of that subspace goes through
those steps on its own, and terms are dealt to shards by their coset. The shards depend on the
problem alone, so any number of threads gives one result.
"""

import contextlib
import dataclasses
import math
import threading

import numpy as np
from numba import uint64 as unsigned

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.running.progress import progress_bar
from additive_core.running.runner import run_tasks
from qiskit_additive.methods.pauli import kernels
from qiskit_additive.methods.pauli.kernels import BRANCH, PEAK, RETIRE, ROTATE
from qiskit_additive.methods.pauli.workspace import WORK_PER_CALL, Program, Run, Workspace
from qiskit_additive.model.bits import shift_right
from qiskit_additive.model.forms import Span
from qiskit_additive.model.transfers import RANK

# A shard of this size, with its hash table, fits in a core's second-level cache.
SHARD_TERMS = 12_000
# Each shard hands terms to every other. Where that would be fewer than this many, shards grow.
HANDED_TERMS = 2**7
# How much a shard may grow before its stretch is run again, in halves.
SHARD_MARGIN = 8
# Longer stretches deal less often, but their cosets are larger and the limits are checked later.
LARGEST_RANK, LONGEST_STRETCH = 52, 128
# Not the multiplier of the kernels' hash tables: a shard's terms would crowd into the same slots.
DEALER = 0x2545F4914F6CDD1D
# This many hashes stay in a core's first-level cache.
BLOCK = 2**11
LOCAL_THREADS = Options(progress=False)

# Terms in the order of their shards, and where those of each shard start.
Hand = tuple[np.ndarray, list[int]]
# The time of one step on one term.
SECONDS_PER_WORK = costs.seconds(steps=6)
# The tallies are sums of positive numbers in double precision.
TALLY_MARGIN = 1 + 1e-6
# A smaller limit is soon reached anyway.
SMALLEST_LIMIT = 2**20
# Forecasts start at this share of the limit, and are repeated after this growth. Truncated terms
# seldom overflow, so theirs start later.
FIRST_SHARE, TRUNCATED_SHARE, GROWTH = 1 / 128, 1 / 32, 1.4
# The terms are dealt to this many groups. So many of them must each outgrow `MARGIN` times their
# share of the limit, which leaves space for a peak that would be gone by the next check.
GROUPS, WITNESSES, MARGIN = 256, 4, 2
# The furthest of these is taken at which the cosets are still many enough to be a sample.
RANKS = 40, 28, 20, 14


class Stretch:
    """The steps from `start` up to `stop`, whose subspace has about this rank."""

    def __init__(self, program: Program, start: int, rank: int) -> None:
        span, self.stop, end = Span(), start, min(len(program.steps), start + LONGEST_STRETCH)
        while self.stop < end and len(span) < rank:
            for hashed in _mixed_hashes(program, self.stop).view(np.uint64).tolist():
                span.insert(hashed)
            self.stop += 1
        # Each row has a hash, and a bit of it that no later one has.
        basis = [(hashed, hashed.bit_length() - 1) for hashed in span]
        self._basis = np.array(basis, np.uint64).view(np.int64).reshape(-1, 2)

    def groups(self, terms: np.ndarray, count: int) -> np.ndarray:
        """For each term one of `count` < 2³¹ groups, at random but the same for a whole coset."""
        groups: np.ndarray = terms[-2].copy()
        _to_groups(groups, self._basis, count)
        return groups

    def dealt(self, space: Workspace, count: int) -> Hand:
        """A copy of the terms, in the order of so many groups."""
        bounds, dealt = np.zeros(count + 1, np.int64), np.empty(space.terms.shape, np.int64)
        _sort(space.rows, self.groups(space.terms, count), bounds, space.memory.lists[0], dealt)
        return dealt, bounds.tolist()


class Shards:
    """Goes on with the terms of `space`, on all threads, and adds to its tally."""

    def __init__(self, space: Workspace, most_terms: int) -> None:
        self._run, self._tally, self._most_terms = space.run, space.tally, most_terms
        self._rank, self._growth, self._spaces = 2, 2.0, dict[int, Workspace]()
        self.step, self.count = space.step, space.count
        self._stretch = Stretch(self._run.program, self.step, self._rank)
        self.hands = [self._stretch.dealt(space, self._next_shards)]

    @property
    def terms(self) -> np.ndarray:
        return np.hstack([terms for terms, _ in self.hands])

    def advance(self) -> None:
        """Run one stretch. If the terms overflow, it is left undone, and the tally shows that."""
        sizes, stop = np.diff([bounds for _, bounds in self.hands]).sum(axis=0), self._stretch.stop
        if (skew := sizes.max() / max(sizes.mean(), SHARD_TERMS / 2)) > 4 and self._rank > 2:
            # Few cosets hold most terms, and would keep one core busy. They are only dealt anew.
            stop, self._rank = self.step, max(self._rank // 2, 2)
        while not self._reaches(stop, max(SHARD_MARGIN * SHARD_TERMS, 2 * int(sizes.max()))):
            # A stretch's shards also serve any start of it, and any one step has space.
            stop, self._rank = (self.step + stop) // 2, max(self._rank // 2, 1)
        self._growth = max(self.count / max(sizes.sum(), 1), 1.0)
        if self._growth > 3:
            self._rank = max(self._rank // 2, 2)
        elif skew < 2:
            self._rank = min(self._rank + (2 if self._growth > 1.5 else 6), LARGEST_RANK)

    @property
    def _next_shards(self) -> int:
        terms = self.count * min(self._growth, 2.0)
        return 1 + int(min(terms / SHARD_TERMS, max(math.sqrt(terms / HANDED_TERMS), 32)))

    def _reaches(self, stop: int, most: int) -> bool:
        """False if a shard outgrows `most` terms before that step."""
        stretch, hands, count = Stretch(self._run.program, stop, self._rank), [], 0
        job, shards = (stop, most, stretch, self._next_shards), range(len(self.hands[0][1]) - 1)
        results = run_tasks(self._follow, job, shards, LOCAL_THREADS, seconds=costs.TASK_SECONDS)
        with contextlib.closing(results):
            tally = np.zeros_like(self._tally)
            for hand, own in results:
                if hand is None:
                    return False
                hands.append(hand)
                tally += own
                if (count := count + hand[1][-1]) > self._most_terms:
                    break
            else:
                self.step, self.count, self._stretch, self.hands = stop, count, stretch, hands
        self._tally[:PEAK] += tally[:PEAK]
        self._tally[PEAK] = max(self._tally[PEAK], count)
        return True

    def _follow(
        self, job: tuple[int, int, Stretch, int], shard: int
    ) -> tuple[Hand | None, np.ndarray]:
        """The terms of a shard at the end, dealt for the next stretch, and its tally."""
        stop, most, stretch, shards = job
        pieces = [terms[:, bounds[shard] : bounds[shard + 1]] for terms, bounds in self.hands]
        if (space := self._spaces.get(threading.get_ident())) is None:
            space = self._spaces[threading.get_ident()] = Workspace(self._run, self.step, pieces[0])
        space.load(self.step, *pieces)
        space.tally[:] = 0.0
        space.advance(most, stop=stop)
        return stretch.dealt(space, shards) if space.step == stop else None, space.tally.copy()


def _mixed_hashes(program: Program, step: int) -> np.ndarray:
    """The hashes by which two terms can differ if this step combines them."""
    (kind, index, number), operations = program.steps[step].tolist(), program.register.operations
    if kind == BRANCH:
        rows = slice(index, index + operations.transfers.heads[number, RANK])
        return np.asarray(program.generators[rows, -1][operations.spreads[rows]])
    if kind == RETIRE:
        return program.keys[:, index]
    return program.generators[index : index + (kind == ROTATE), -1]


@kernel(lean=True)
def _to_groups(hashes: np.ndarray, basis: np.ndarray, count: int) -> None:
    for start in range(0, hashes.size, BLOCK):
        block = hashes[start : start + BLOCK]
        for row in range(len(basis)):
            vector, bit = basis[row, 0], basis[row, 1]
            for i in range(block.size):
                block[i] ^= vector & -(block[i] >> bit & 1)
        for i in range(block.size):
            block[i] = shift_right(block[i] * DEALER, 32) * count >> 32


@kernel(lean=True)
def _sort(
    terms: np.ndarray, groups: np.ndarray, bounds: np.ndarray, order: np.ndarray, dealt: np.ndarray
) -> None:
    """A stable sort by counting, which leaves the start of each group in `bounds`."""
    for group in groups:
        bounds[unsigned(group)] += 1
    for group in range(1, bounds.size):
        bounds[group] += bounds[group - 1]
    for i in range(groups.size - 1, -1, -1):
        bounds[unsigned(groups[i])] -= 1
        order[unsigned(bounds[unsigned(groups[i])])] = i
    for w in range(len(terms)):
        for i in range(groups.size):
            dealt[w, i] = terms[w, unsigned(order[i])]


@dataclasses.dataclass(frozen=True)
class Propagated:
    """What a propagation found and cost, for a value or for the derivative by each angle.

    Attributes:
        value: None if a limit stopped the run.
        dropped: A bound on what the threshold has cost the value, or each derivative.
        variance: The most variance that roulette can have added to any of them.
        rounding: A bound on their error from floating point. That of a value includes the drift.
        work: Terms times steps.
        peak: The most terms held between steps.
        is_full: Whether the terms outgrew their limit, or were set to.
    """

    value: float | np.ndarray | None
    dropped: float | np.ndarray
    variance: float
    rounding: float
    work: float
    peak: int
    is_full: bool = False


class Propagator:
    """Carries the observable back to the input, where only the identity is left. It can pause."""

    seconds_per_work = SECONDS_PER_WORK

    def __init__(
        self, run: Run, most_terms: int, most_dropped: float = math.inf, patience: float = math.inf
    ) -> None:
        """After `patience` seconds it stops if the pace of its growth predicts an overflow."""
        self._most_terms, self._most_dropped = most_terms, most_dropped
        self._patient_work = patience / SECONDS_PER_WORK
        self._space = Workspace(run, 0, run.program.terms)
        self._held: Workspace | Shards = self._space
        self._forecast = Forecast(run, most_terms)

    def advance(
        self, most_work: float = math.inf, progress: bool | None = False, pause: float = math.inf
    ) -> Propagated:
        """Go on to the end, or until all the work passes `most_work` or the terms pass `pause`."""
        run, tally, end = self._space.run, self._space.tally, len(self._space.course.steps)
        # A stretch on shards would overshoot a pause that is near.
        few = max(int(pause) if pause <= SHARD_MARGIN * SHARD_TERMS else 0, SHARD_TERMS)
        with progress_bar(end - self._held.step, "propagation", progress) as count:
            while (start := self._held.step) < end and self._may_go_on:
                if tally[kernels.WORK] > most_work or tally[kernels.PEAK] > pause:
                    break
                self._go_on(most_work, few)
                count(self._held.step - start)
        value = None
        if self._held.step == end and self._may_go_on:
            value = math.fsum(self._held.terms[-1].view(float))
        dropped, _, variance, handled = (tally[: kernels.WORK] * TALLY_MARGIN).tolist()
        rounding = kernels.ROUNDING * handled + run.point.bias * TALLY_MARGIN
        work, peak = self._space.work, int(tally[kernels.PEAK])
        return Propagated(value, dropped, variance, rounding, work, peak, peak > self._most_terms)

    @property
    def _may_go_on(self) -> bool:
        dropped, peak = self._space.tally[kernels.DROPPED], self._space.tally[kernels.PEAK]
        return bool(peak <= self._most_terms and dropped * TALLY_MARGIN <= self._most_dropped)

    def _go_on(self, most_work: float, few: int) -> None:
        """So `few` terms stay in one workspace. More are dealt to shards."""
        held, space, forecast = self._held, self._space, self._forecast
        if isinstance(held, Shards):
            is_late = forecast.outpaces(held.step, held.count) and space.work > self._patient_work
            if is_late or forecast.overflows(held):
                space.tally[kernels.PEAK] = self._most_terms + 1
            else:
                held.advance()
        elif space.step and space.count > few:
            self._held = Shards(space, self._most_terms)
        else:
            terms = min(max(few, space.count), self._most_terms)
            space.advance(terms, min(most_work - space.work, WORK_PER_CALL))


class Forecast:
    """Tells that a run is going to outgrow `max_terms`: from a few cosets, or from its pace.

    It follows a sample of the terms exactly, some tens of steps ahead of the others.
    """

    def __init__(self, run: Run, most_terms: int) -> None:
        self._run, self._most_terms, self._share = run, most_terms, MARGIN * most_terms // GROUPS
        first = TRUNCATED_SHARE if run.threshold else FIRST_SHARE
        self._due = first * most_terms if most_terms >= SMALLEST_LIMIT else math.inf
        # The steps at which the terms were more than ever before, and log₂ of their number.
        self._steps: list[int] = []
        self._doublings: list[float] = []

    def outpaces(self, step: int, count: int) -> bool:
        """Whether slow growth passes twice the limit in the first half of the steps that are left.

        Each further doubling is taken to be as much slower as the last one was.
        """
        program, now = self._run.program, math.log2(max(count, 1))
        if self._doublings and now <= self._doublings[-1]:
            return False
        self._steps.append(step)
        self._doublings.append(now)
        # Truncated terms level off on their own, and so do all the strings of a few qubits.
        is_bounded = self._run.threshold or 4**program.register.qubits <= self._most_terms
        if is_bounded or now < self._doublings[0] + 2:
            return False
        before, last = np.diff(np.interp([now - 2, now - 1, now], self._doublings, self._steps))
        left = np.arange(1, math.ceil(math.log2(2 * self._most_terms) - now) + 1)
        needed = last * (max(last / before, 1.0) ** left).sum()
        return bool(needed < (len(program.steps) - step) / 2)

    def overflows(self, shards: Shards) -> bool:
        """Whether the coming steps take these terms past the limit."""
        if shards.count < self._due:
            return False
        self._due, hands = GROWTH * shards.count, [terms for terms, _ in shards.hands]
        for rank in RANKS:
            stretch = Stretch(self._run.program, shards.step, rank)
            groups = [stretch.groups(terms, GROUPS) for terms in hands]
            sizes = np.sum([np.bincount(own, minlength=GROUPS) for own in groups], axis=0)
            if sizes.std() < sizes.mean():
                break
        else:
            return False
        # Groups just below the middle size, so that a few large cosets do not sway the verdict.
        for group in np.argsort(sizes, kind="stable")[GROUPS // 2 - WITNESSES : GROUPS // 2]:
            chosen = [terms[:, own == group] for terms, own in zip(hands, groups, strict=True)]
            space = Workspace(self._run, shards.step, np.hstack(chosen))
            space.advance(self._share, stop=stretch.stop)
            if space.count <= self._share:
                return False
        return True
