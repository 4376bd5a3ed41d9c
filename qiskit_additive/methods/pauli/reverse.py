"""Reverse mode through one propagation: the derivative by every angle, in bounded memory.

A tape that outgrows its share of the memory is thrown away, and written again later from a
checkpoint. The steps repeat bit for bit, so the result does not depend on the memory.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from additive_core import costs
from additive_core.running.progress import progress_bar
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.pauli import adjoint, tape
from qiskit_additive.methods.pauli.driver import (
    FIRST_TERMS,
    TALLY_MARGIN,
    WORK_PER_CALL,
    Propagated,
    out_of_memory,
)
from qiskit_additive.methods.pauli.kernels import (
    DROPPED,
    HANDLED,
    PEAK,
    ROUNDING,
    VARIANCE,
    WORK,
    Limits,
)
from qiskit_additive.methods.pauli.workspace import Run, Workspace

# A term stays if moving one free angle by this much would lift it to the threshold.
REACH = 1 / 32
# Of the memory that `max_terms` stands for: the live terms with their adjoints, the tape, and the
# checkpoints. A live term takes about twice the memory that it does for a value.
TERMS_SHARE, TAPE_SHARE, CHECKPOINT_SHARE = 1 / 8, 1 / 2, 1 / 4
RECORD_BYTES = 12
# The tape is written in pieces, each larger than the last, so that a short one is quick.
FIRST_RECORDS, MOST_RECORDS = 2**13, 2**21
# The codes of the tape have 31 bits.
MOST_PLACES = 2 ** (31 - tape.KIND_BITS) - 128


class _Checkpoint(NamedTuple):
    step: int
    words: np.ndarray
    values: np.ndarray  # The coefficients and the tangents.
    tally: np.ndarray


def live_terms(most_terms: int) -> int:
    """The terms that reverse mode may hold between steps, in the memory of `most_terms`."""
    return max(int(TERMS_SHARE * most_terms), 1)


class Reversal:
    """The derivatives by the angles that `is_free` marks, in the memory of `most_terms` terms."""

    # One step on one term, there and back.
    seconds_per_work = costs.seconds(steps=16)

    def __init__(self, run: Run, most_terms: int, is_free: np.ndarray) -> None:
        self._run, self._budget = run, most_terms
        self._reaches = is_free * (1.0 if run.seed else REACH)
        self._fan_out = max(run.program.transfers.fan_out, 2)
        self._most_terms = min(live_terms(most_terms), MOST_PLACES // self._fan_out)
        self._bytes = 16 * (run.program.terms.shape[1] + 1) * most_terms

    def advance(
        self, most_work: float = math.inf, progress: bool | None = False, pause: float = math.inf
    ) -> Propagated:
        """As for a `Propagator`, but each call runs from the start."""
        self._pause = min(pause, self._most_terms)
        program = self._run.program
        self._most_work, self._work, self._records = most_work, 0.0, FIRST_RECORDS
        values = np.stack([program.coefficients, np.zeros(len(program.terms))])
        self._checkpoints = [_Checkpoint(0, program.terms.T, values, np.zeros(tape.LOST + 1))]
        try:
            self._allocate(max(len(program.terms), FIRST_TERMS))
            with progress_bar(2 * len(program.steps), "reverse propagation", progress) as count:
                return self._slopes(count)
        except MemoryError:
            raise out_of_memory(self._budget) from None

    def _slopes(self, advance: Callable[[float], object]) -> Propagated:
        run, program = self._run, self._run.program
        readings = [adjoint.ROUNDED, adjoint.DRAWN] if run.seed else [adjoint.TRUNCATED]
        found = np.zeros((len(readings), adjoint.FINDINGS, len(self._reaches)))
        end, spread = len(program.steps), 0.0
        pieces = self._tape_up_to(end, advance)
        tally = self._tally
        # The tape ends with the last term, and the rotations beyond it have missed all that went.
        found[:, adjoint.MISSED] = tally[VARIANCE if run.seed else DROPPED]
        terms = np.zeros((len(readings), len(self._tangents), 2))
        terms[:, : self._space.count, 0] = 1.0  # Only the identity is left.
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
            is_full = self._space.count > self._most_terms
            return Propagated(None, 0.0, 0.0, 0.0, self._work, int(tally[PEAK]), is_full)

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
        return Propagated(slopes, dropped, variance, rounding * TALLY_MARGIN, self._work, peak)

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
        left = most = int(TAPE_SHARE * self._bytes / RECORD_BYTES)
        while step < end:
            check_stopped()
            if left < 0:
                pieces, left = [], most
                self._keep(self._checkpoint(step))
            if self._space.count > self._space.most_terms:
                checkpoint = self._checkpoint(step)
                self._allocate(min(4 * self._space.count, self._most_terms))
                self._load(checkpoint)
            # A piece or two outlive the tape that they were part of, so each stays small.
            reached, codes, numbers = self._record(step, end, min(self._records, left, most // 8))
            pieces.append((step, codes, numbers))
            left -= len(codes)
            advance(reached - step)
            step = reached
            if self._space.count > self._pause or self._work > self._most_work:
                return []
        return pieces

    def _record(self, start: int, stop: int, records: int) -> tuple[int, np.ndarray, np.ndarray]:
        space, tally = self._space, self._tally
        terms = max(min(space.most_terms, self._most_terms), space.count)
        size = records + tape.RECORDS_PER_TERM * self._fan_out * terms + 1
        codes, numbers, used = np.empty(size, np.int32), np.empty(size), np.zeros(1, np.int64)
        piece = tape.Tape(codes, numbers, used, records, self._tangents, self._reaches)
        before = tally[WORK]
        limits = Limits(
            start, stop, terms, before + min(WORK_PER_CALL, self._most_work - self._work)
        )
        space.count, reached = tape.record(
            space.terms, piece, space.count, space.course, limits, tally
        )
        self._work += tally[WORK] - before
        self._records = min(4 * self._records, MOST_RECORDS)
        codes.resize(used[0], refcheck=False)
        numbers.resize(used[0], refcheck=False)
        return reached, codes, numbers

    def _allocate(self, terms: int) -> None:
        self._space = Workspace(self._run, terms)
        self._tangents = np.empty(len(self._space.coefficients))

    def _checkpoint(self, step: int) -> _Checkpoint:
        space, count = self._space, self._space.count
        values = np.stack([space.coefficients[:count], self._tangents[:count]])
        return _Checkpoint(step, space.words[:, :count].copy(), values, self._tally.copy())

    def _load(self, checkpoint: _Checkpoint) -> int:
        self._space.load(checkpoint.words, checkpoint.values[0])
        self._tangents[: self._space.count] = checkpoint.values[1]
        self._tally = checkpoint.tally.copy()
        return checkpoint.step

    def _keep(self, checkpoint: _Checkpoint) -> None:
        """Where they outgrow their share, the one with the nearest neighbours goes."""
        kept = self._checkpoints
        kept.append(checkpoint)
        most = CHECKPOINT_SHARE * self._bytes
        while len(kept) > 2 and sum(c.words.nbytes + c.values.nbytes for c in kept[1:]) > most:
            works = np.array([c.tally[WORK] for c in kept])
            del kept[1 + int(np.argmin(works[2:] - works[:-2]))]
