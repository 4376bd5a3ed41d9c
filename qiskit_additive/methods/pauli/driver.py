"""One propagation from start to end, within limits on terms, work and dropped weight."""

import dataclasses
import math

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError
from additive_core.running.progress import progress_bar
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.pauli import kernels
from qiskit_additive.methods.pauli.forecast import Forecast
from qiskit_additive.methods.pauli.shards import SHARD_TERMS, Shards
from qiskit_additive.methods.pauli.workspace import Run, Workspace

# Most runs stay this small, and a small workspace is quick to allocate.
FIRST_TERMS = 2**9
# A kernel cannot be interrupted, so each call lasts some hundredths of a second.
WORK_PER_CALL = 2**23
# The time of one step on one term.
SECONDS_PER_WORK = costs.seconds(steps=6)
# The tallies are sums of positive numbers in double precision.
TALLY_MARGIN = 1 + 1e-6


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
        self._run, self._most_terms, self._most_dropped = run, most_terms, most_dropped
        self._patient_work = patience / SECONDS_PER_WORK
        self._step, self._tally = 0, np.zeros(kernels.TALLIES)
        self._space = Workspace(run, max(len(run.program.terms), FIRST_TERMS))
        self._space.load(run.program.terms.T, run.program.coefficients)
        self._shards: tuple[Shards, Forecast] | None = None

    def advance(
        self, most_work: float = math.inf, progress: bool | None = False, pause: float = math.inf
    ) -> Propagated:
        """Go on to the end, or until all the work passes `most_work` or the terms pass `pause`."""
        run, tally, end = self._run, self._tally, len(self._run.program.steps)
        try:
            with progress_bar(end - self._step, "propagation", progress) as count:
                while self._step < end and self._may_go_on:
                    if tally[kernels.WORK] > most_work or tally[kernels.PEAK] > pause:
                        break
                    check_stopped()
                    start, self._step = self._step, self._next_step(most_work)
                    count(self._step - start)
        except MemoryError:
            raise out_of_memory(self._most_terms) from None
        value = None
        if self._step == end and self._may_go_on:
            value = self._shards[0].total if self._shards else self._space.total
        dropped, variance, handled, work, peak = tally.tolist()
        rounding = (kernels.ROUNDING * handled + run.point.bias) * TALLY_MARGIN
        variance = max(variance, 0.0) + (TALLY_MARGIN - 1) * run.threshold * dropped
        is_full = peak > self._most_terms
        return Propagated(
            value, dropped * TALLY_MARGIN, variance, rounding, work, int(peak), is_full
        )

    @property
    def _may_go_on(self) -> bool:
        dropped, peak = self._tally[kernels.DROPPED], self._tally[kernels.PEAK]
        return bool(peak <= self._most_terms and dropped * TALLY_MARGIN <= self._most_dropped)

    def _next_step(self, most_work: float) -> int:
        """Few terms stay in one workspace. From two shards' worth on, they are dealt to shards."""
        space, tally, step = self._space, self._tally, self._step
        if self._shards is None and (not step or space.count <= 2 * SHARD_TERMS):
            if space.count > space.most_terms:
                self._space = space = space.grown(2 * SHARD_TERMS)
            pause = min(tally[kernels.WORK] + WORK_PER_CALL, most_work)
            terms = min(space.most_terms, max(self._most_terms, space.count))
            return space.advance(step, len(self._run.program.steps), terms, pause, tally)
        if self._shards is None:
            most = self._most_terms
            self._shards = Shards(space, step, most), Forecast(self._run, most)
        shards, forecast = self._shards
        is_late = forecast.outpaces(step, shards.count) and tally[kernels.WORK] > self._patient_work
        if is_late or forecast.overflows(step, *shards.terms):
            tally[kernels.PEAK] = self._most_terms + 1
            return step
        return shards.advance(tally)


def out_of_memory(most_terms: int) -> BudgetExceededError:
    """The refusal for an allocation that failed."""
    message = f"This machine has no memory for max_terms={most_terms:,}. Lower max_terms."
    return BudgetExceededError(message, most_terms)
