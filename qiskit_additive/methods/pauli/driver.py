"""One propagation from start to end, within limits on terms, work and dropped weight."""

import dataclasses
import math

import numpy as np

from additive_core import costs
from additive_core.running.progress import progress_bar
from qiskit_additive.methods.pauli import kernels
from qiskit_additive.methods.pauli.shards import SHARD_TERMS, Shards, Stretch
from qiskit_additive.methods.pauli.workspace import WORK_PER_CALL, Run, Workspace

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
        with progress_bar(end - self._held.step, "propagation", progress) as count:
            while (start := self._held.step) < end and self._may_go_on:
                if tally[kernels.WORK] > most_work or tally[kernels.PEAK] > pause:
                    break
                self._go_on(most_work)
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

    def _go_on(self, most_work: float) -> None:
        """Few terms stay in one workspace. Once they outgrow a shard, they are dealt to several."""
        held, space, forecast = self._held, self._space, self._forecast
        if isinstance(held, Shards):
            is_late = forecast.outpaces(held.step, held.count) and space.work > self._patient_work
            if is_late or forecast.overflows(held):
                space.tally[kernels.PEAK] = self._most_terms + 1
            else:
                held.advance()
        elif space.step and space.count > SHARD_TERMS:
            self._held = Shards(space, self._most_terms)
        else:
            terms = min(max(SHARD_TERMS, space.count), self._most_terms)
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
