"""One propagation from start to end, within limits on terms, work and dropped weight."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.running.progress import progress_bar
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.pauli import kernels
from qiskit_additive.methods.pauli.forecast import Forecast
from qiskit_additive.methods.pauli.shards import SHARD_TERMS, Shards
from qiskit_additive.methods.pauli.workspace import Run, Workspace
from qiskit_additive.model.bits import width_of

# With Python and Qiskit themselves, a run then stays near 2 GB.
DEFAULT_BYTES = 1_800_000_000
# The rest of the machine's memory is left to the circuit, and to other programs.
MEMORY_SHARE = 0.75
# Most runs stay this small, and a small workspace is quick to allocate.
FIRST_TERMS = 2**9
# A kernel cannot be interrupted, so each call lasts some hundredths of a second.
WORK_PER_CALL = 2**23
# The time of one step on one term.
SECONDS_PER_WORK = 8e-9
# The tallies are sums of positive numbers in double precision.
TALLY_MARGIN = 1 + 1e-6


def terms_allowed(max_terms: int | None, qubits: int) -> int:
    """`max_terms` as far as the machine has the memory; by default what fits in `DEFAULT_BYTES`.

    A term is 2W words, a hash and a coefficient, and is held twice.
    """
    size = 2 * 8 * (2 * width_of(qubits) + 2)
    wanted = DEFAULT_BYTES // size if max_terms is None else max_terms
    return int(min(wanted, MEMORY_SHARE * _machine_bytes() / size))


@functools.cache
def _machine_bytes() -> float:
    """The physical memory, or a container's share of it."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a propagation found and cost.

    Attributes:
        value: The expectation, or None if a limit stopped the run.
        dropped: The 1-norm of all coefficients that fell below the threshold.
        variance: The most variance that roulette on them can have added.
        rounding: A bound on the error from floating point and from the circuit's drift.
        work: Terms times steps.
        peak: The most terms held between steps. It is over the limit if they were set to pass it.
    """

    value: float | None
    dropped: float
    variance: float
    rounding: float
    work: float
    peak: int


def propagate(
    run: Run,
    most_terms: int,
    *,
    most_work: float = math.inf,
    most_dropped: float = math.inf,
    progress: bool | None = False,
) -> Outcome:
    """Carry the observable back to the input, where only the identity is left."""
    tally = np.zeros(kernels.TALLIES)

    def within_limits() -> bool:
        return bool(
            tally[kernels.PEAK] <= most_terms
            and tally[kernels.WORK] <= most_work
            and tally[kernels.DROPPED] * TALLY_MARGIN <= most_dropped
        )

    try:
        with progress_bar(len(run.program.steps), "propagation", progress) as advance:
            value = _run(run, most_terms, most_work, tally, within_limits, advance)
    except MemoryError:
        raise BudgetExceededError(
            f"This machine has no memory for max_terms={most_terms:,}. Lower max_terms.", most_terms
        ) from None
    dropped, variance, handled, work, peak = tally.tolist()
    rounding = kernels.ROUNDING * handled + run.point.bias
    variance = max(variance, 0.0) + (TALLY_MARGIN - 1) * run.threshold * dropped
    return Outcome(
        value, dropped * TALLY_MARGIN, variance, rounding * TALLY_MARGIN, work, int(peak)
    )


def _run(
    run: Run,
    most_terms: int,
    most_work: float,
    tally: np.ndarray,
    within_limits: Callable[[], bool],
    advance: Callable[[float], object],
) -> float | None:
    program = run.program
    step, end = 0, len(program.steps)
    space = Workspace(run, max(len(program.terms), FIRST_TERMS))
    space.load(program.terms.T, program.coefficients)
    while step < end and (not step or space.count <= 2 * SHARD_TERMS):
        check_stopped()
        if space.count > space.most_terms:
            space = space.grown(2 * SHARD_TERMS)
        pause = min(tally[kernels.WORK] + WORK_PER_CALL, most_work)
        room = min(space.most_terms, max(most_terms, space.count))
        reached = space.advance(step, end, room, pause, tally)
        advance(reached - step)
        step = reached
        if not within_limits():
            return None
    if step == end:
        return math.fsum(space.coefficients[: space.count])

    shards, forecast = Shards(space, step, most_terms), Forecast(run, most_terms)
    while step < end:
        if forecast.overflows(step, *shards.terms):
            tally[kernels.PEAK] = most_terms + 1
            return None
        reached = shards.advance(tally)
        advance(reached - step)
        step = reached
        if not within_limits():
            return None
    return shards.total
