"""Reverse mode through one propagation: the derivative by every angle, in bounded memory.

A tape that outgrows its share of the memory is thrown away, and written again later from a
checkpoint. The steps repeat bit for bit, so the result does not depend on the memory.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from additive_core.errors import BudgetExceededError
from additive_core.running.progress import progress_bar
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.pauli import adjoint, tape
from qiskit_additive.methods.pauli.driver import TALLY_MARGIN, WORK_PER_CALL
from qiskit_additive.methods.pauli.kernels import DROPPED, HANDLED, PEAK, ROUNDING, VARIANCE, WORK
from qiskit_additive.methods.pauli.search import search_space
from qiskit_additive.methods.pauli.workspace import Run

# A term stays if moving one free angle by this much would lift it to the threshold.
REACH = 1 / 32
# Of the memory that `max_terms` stands for: the live terms with their adjoints, the tape, and the
# checkpoints. A live term takes about twice the memory that it does for a value.
TERMS_SHARE, TAPE_SHARE, CHECKPOINT_SHARE = 1 / 8, 1 / 2, 1 / 4
# The time of one step on one term, there and back.
SECONDS_PER_WORK = 1.6e-8
FIRST_TERMS = 2**9
RECORD_BYTES = 12
# The tape is written in pieces, each larger than the last, so that a short one is quick.
FIRST_RECORDS, MOST_RECORDS = 2**13, 2**21
# The codes of the tape have 31 bits.
MOST_PLACES = 2 ** (31 - tape.KIND_BITS) - 128


@dataclasses.dataclass(frozen=True)
class Slopes:
    """What reverse mode found and cost. The arrays have an entry for each operation.

    Attributes:
        value: The derivative by each free angle, or None if a limit stopped the run.
        dropped: A bound on what the threshold has cost each derivative.
        variance: The most variance that roulette can have added to any of them.
        rounding: A bound on the error of any of them from floating point.
        work: Terms times steps.
        peak: The most terms held between steps.
    """

    value: np.ndarray | None
    dropped: np.ndarray
    variance: float
    rounding: float
    work: float
    peak: int


class _Checkpoint(NamedTuple):
    step: int
    words: np.ndarray
    values: np.ndarray
    tally: np.ndarray


def live_terms(most_terms: int) -> int:
    """The terms that reverse mode may hold between steps, in the memory of `most_terms`."""
    return max(int(TERMS_SHARE * most_terms), 1)


def differentiate(
    is_free: np.ndarray,
    run: Run,
    most_terms: int,
    *,
    most_work: float = math.inf,
    progress: bool | None = False,
) -> Slopes:
    """The derivatives by the angles that `is_free` marks, in the memory of `most_terms` terms."""
    reaches = is_free * (1.0 if run.seed else REACH)
    try:
        with progress_bar(2 * len(run.program.steps), "reverse propagation", progress) as advance:
            return _Reversal(run, reaches, most_terms, most_work).slopes(advance)
    except MemoryError:
        raise BudgetExceededError(
            f"This machine has no memory for max_terms={most_terms:,}. Lower max_terms.", most_terms
        ) from None


class _Reversal:
    def __init__(self, run: Run, reaches: np.ndarray, most_terms: int, most_work: float) -> None:
        program = run.program
        self._run, self._reaches, self._most_work = run, reaches, most_work
        self._fan_out = max(program.transfers.fan_out, 2)
        self._most_terms = min(live_terms(most_terms), MOST_PLACES // self._fan_out)
        self._bytes = 16 * (program.terms.shape[1] + 1) * most_terms
        self._records = FIRST_RECORDS
        self._work, self._count, self._tally = 0.0, 0, np.zeros(tape.LOST + 1)
        values = np.stack([program.coefficients, np.zeros(len(program.terms))])
        self._checkpoints = [_Checkpoint(0, program.terms.T, values, self._tally)]
        self._allocate(max(len(program.terms), FIRST_TERMS))

    def slopes(self, advance: Callable[[float], object]) -> Slopes:
        run, program = self._run, self._run.program
        readings = [adjoint.ROUNDED, adjoint.DRAWN] if run.seed else [adjoint.TRUNCATED]
        found = np.zeros((len(readings), adjoint.FINDINGS, len(self._reaches)))
        end, spread = len(program.steps), 0.0
        pieces = self._tape_up_to(end, advance)
        tally = self._tally
        # The tape ends with the last term, and the rotations beyond it have missed all that went.
        found[:, adjoint.MISSED] = tally[VARIANCE if run.seed else DROPPED]
        terms = np.zeros((len(readings), self._values.shape[1], 2))
        terms[:, : self._count, 0] = 1.0  # Only the identity is left.
        while pieces:
            start, codes, numbers = pieces.pop()
            check_stopped()
            turns = program.steps, run.point.cosines, run.point.sines
            for reading in zip(readings, terms, found, strict=True):
                spread += adjoint.unwind(codes, numbers, *turns, *reading)
            advance(end - start)
            end = start
            if not pieces and end:
                pieces = self._tape_up_to(end, lambda _: None)
        if end:
            return Slopes(None, np.empty(0), 0.0, 0.0, self._work, int(tally[PEAK]))

        found[..., self._reaches == 0] = 0.0
        slopes, doubts, missed, summing = found[0]
        rounding = ROUNDING * tally[HANDLED] + summing.max(initial=0.0)
        dropped, variance = np.zeros_like(slopes), 0.0
        if not tally[tape.LOST]:
            rounding += spread * math.sqrt(self._fan_out) * (program.norm + 2 * rounding)
        elif run.seed:
            rounding += doubts.max(initial=0.0)
            variance = (found[1, adjoint.DOUBT] + missed).max(initial=0.0) * TALLY_MARGIN
        else:
            slopes = np.clip(slopes, -program.norm, program.norm)
            dropped = np.minimum(doubts + missed, program.norm + np.abs(slopes)) * TALLY_MARGIN
        peak = int(tally[PEAK])
        return Slopes(slopes, dropped, variance, rounding * TALLY_MARGIN, self._work, peak)

    def _tape_up_to(
        self, end: int, advance: Callable[[float], object]
    ) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """As much of the tape before step `end` as fits: each piece with its first step.

        It is empty if a limit is passed.
        """
        while self._checkpoints[-1].step >= end:
            self._checkpoints.pop()
        step = self._load(self._checkpoints[-1])
        pieces: list[tuple[int, np.ndarray, np.ndarray]] = []
        room = most = int(TAPE_SHARE * self._bytes / RECORD_BYTES)
        while step < end:
            check_stopped()
            if room < 0:
                pieces, room = [], most
                self._keep(self._checkpoint(step))
            if self._count > self._room:
                checkpoint = self._checkpoint(step)
                self._allocate(min(4 * self._count, self._most_terms))
                self._load(checkpoint)
            # A piece or two outlive the tape that they were part of, so each stays small.
            reached, codes, numbers = self._record(step, end, min(self._records, room, most // 8))
            pieces.append((step, codes, numbers))
            room -= len(codes)
            advance(reached - step)
            step = reached
            if self._count > self._most_terms or self._work > self._most_work:
                return []
        return pieces

    def _record(self, start: int, stop: int, records: int) -> tuple[int, np.ndarray, np.ndarray]:
        run, program, point, tally = self._run, self._run.program, self._run.point, self._tally
        terms = max(min(self._room, self._most_terms), self._count)
        size = records + tape.RECORDS_PER_TERM * self._fan_out * terms + 1
        codes, numbers, used = np.empty(size, np.int32), np.empty(size), np.zeros(1, np.int64)
        before = tally[WORK]
        pause = before + min(WORK_PER_CALL, self._most_work - self._work)
        self._count, reached = tape.record(
            *(self._words, (self._values[0], self._values[1]), self._count, self._scratch),
            (program.steps, program.generators, program.keys),
            program.transfers.arrays,
            (*point.arrays, self._reaches),
            *(run.threshold, run.seed, start, stop),
            *((terms, records, pause), (codes, numbers, used), tally),
        )
        self._work += tally[WORK] - before
        self._records = min(4 * self._records, MOST_RECORDS)
        codes.resize(used[0], refcheck=False)
        numbers.resize(used[0], refcheck=False)
        return reached, codes, numbers

    def _allocate(self, terms: int) -> None:
        """As in `Workspace`, with room for any one step on this many terms."""
        search = search_space(terms * self._fan_out)
        self._room, capacity = terms, search[0].shape[1]
        self._words = np.empty((self._run.program.terms.shape[1], capacity), np.int64)
        self._values = np.empty((2, capacity))
        self._scratch = *search, np.empty(capacity)

    def _checkpoint(self, step: int) -> _Checkpoint:
        live = (array[:, : self._count].copy() for array in (self._words, self._values))
        return _Checkpoint(step, next(live), next(live), self._tally.copy())

    def _load(self, checkpoint: _Checkpoint) -> int:
        self._count = checkpoint.values.shape[1]
        self._words[:, : self._count] = checkpoint.words
        self._values[:, : self._count] = checkpoint.values
        self._tally = checkpoint.tally.copy()
        return checkpoint.step

    def _keep(self, checkpoint: _Checkpoint) -> None:
        """Where they outgrow their share, the one with the nearest neighbours goes."""
        kept = self._checkpoints
        kept.append(checkpoint)
        room = CHECKPOINT_SHARE * self._bytes
        while len(kept) > 2 and sum(c.words.nbytes + c.values.nbytes for c in kept[1:]) > room:
            works = np.array([c.tally[WORK] for c in kept])
            del kept[1 + int(np.argmin(works[2:] - works[:-2]))]
