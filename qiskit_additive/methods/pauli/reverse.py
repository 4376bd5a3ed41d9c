"""Reverse mode through one propagation: the derivative by every angle, in bounded memory.

A tape that outgrows its share of the memory is thrown away, and written again later from a
checkpoint. The steps repeat bit for bit, so the result does not depend on the memory.

A term's *adjoint* is the derivative of the value by its coefficient: the expectation of its string
at that moment of the circuit, so the true one lies in [−1, 1]. Its *doubt* bounds the adjoint's
error. `docs/explanation/qubit-gradients.md` has the proofs.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import uint64 as unsigned

from additive_core import costs
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.progress import progress_bar
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.pauli.driver import TALLY_MARGIN, Propagated
from qiskit_additive.methods.pauli.kernels import DAMP, PEAK, ROTATE, ROUNDING, WORK, Course
from qiskit_additive.methods.pauli.terms import (
    ADD,
    DRAW,
    DROP,
    LONE,
    SCALE,
    SKIP,
    STEP,
    TURN,
    Piece,
)
from qiskit_additive.methods.pauli.workspace import Run, Workspace

# Of the memory that `max_terms` stands for: the live terms with their adjoints, the tape, and the
# checkpoints. A live term takes about twice the memory that it does for a value.
TERMS_SHARE, TAPE_SHARE, CHECKPOINT_SHARE = 1 / 8, 1 / 2, 1 / 4
RECORD_BYTES = 12
# The codes of the tape have 31 bits, of which the kind takes 4.
MOST_PLACES = 2**27 - 128

# A step, with the terms and the tally before it.
_Checkpoint = tuple[int, np.ndarray, np.ndarray]

# The rows of `found`, which has a column for each operation.
SLOPE = 0  # The derivative by the angle.
DOUBT = 1  # Its error from the adjoints' doubts.
MISSED = 2  # The 1-norm of the coefficients dropped up to this rotation, or their variance.
SUMMING = 3  # The rounding of its own sum.
FINDINGS = 4

# The doubt from a dropped term, from a draw for each unit that it lacks, and from a rounding.
TRUNCATED = 1.0, 0.0, ROUNDING
# Under roulette the tape is read twice: the doubts bound the rounding, and then the variance.
ROUNDED = 0.0, 0.0, ROUNDING
DRAWN = 0.0, 1.0, 0.0


def live_terms(most_terms: int) -> int:
    """The terms that reverse mode may hold between steps, in the memory of `most_terms`."""
    return max(int(TERMS_SHARE * most_terms), 1)


class Reversal:
    """The derivatives by the free angles of a run, in the memory of `most_terms` terms."""

    # One step on one term, there and back.
    seconds_per_work = costs.seconds(steps=16)

    def __init__(self, run: Run, most_terms: int) -> None:
        self._run = run
        self._most_terms = min(live_terms(most_terms), MOST_PLACES // run.program.fan_out)
        self._bytes = 16 * len(run.program.terms) * most_terms

    def advance(
        self, most_work: float = math.inf, progress: bool | None = False, pause: float = math.inf
    ) -> Propagated:
        """As for a `Propagator`, but each call runs from the start."""
        program, self._work = self._run.program, 0.0
        self._most_work, self._pause = most_work, int(min(pause, self._most_terms))
        self._checkpoints = [(0, program.with_tangents(0.0), np.zeros(PEAK + 1))]
        with progress_bar(2 * len(program.steps), "reverse propagation", progress) as count:
            return self._slopes(Workspace(self._run, *self._checkpoints[0][:2]), count)

    def _slopes(self, space: Workspace, advance: Callable[[float], object]) -> Propagated:
        run, norm, end = self._run, self._run.program.norm, len(space.course.steps)
        pieces, spread = self._tape_up_to(end, space, advance), 0.0
        dropped, lost, variance, handled, _, peak = space.tally.tolist()
        readings = [ROUNDED, DRAWN] if run.seed else [TRUNCATED]
        found = np.zeros((len(readings), FINDINGS, len(run.point.sines)))
        # The tape ends with the last term, and the rotations beyond it have missed all that went.
        found[:, MISSED] = variance if run.seed else dropped
        places = run.program.fan_out * max(int(peak), run.program.terms.shape[1])
        terms = np.zeros((len(readings), places, 2))
        terms[:, : space.count, 0] = 1.0  # Only the identity is left.
        while pieces:
            check_stopped()
            start, piece = pieces.pop()
            for reading in zip(readings, terms, found, strict=True):
                spread += unwind(piece, space.course, *reading)
            advance(end - start)
            if (end := start) and not pieces:
                pieces = self._tape_up_to(end, space, lambda _: None)
        if end:
            return Propagated(None, 0.0, 0.0, 0.0, self._work, int(peak), peak > self._most_terms)

        found *= np.asarray(run.is_free)
        slopes, doubts, missed, summing = found[0]
        rounding = ROUNDING * handled + summing.max(initial=0.0)
        errors, variance = np.zeros_like(slopes), 0.0
        if not lost:
            rounding += spread * math.sqrt(run.program.fan_out) * (norm + 2 * rounding)
        elif run.seed:
            rounding += doubts.max(initial=0.0)
            variance = (found[1, DOUBT] + missed).max(initial=0.0) * TALLY_MARGIN
        else:
            slopes = np.clip(slopes, -norm, norm)
            errors = np.minimum(doubts + missed, norm + np.abs(slopes)) * TALLY_MARGIN
        return Propagated(slopes, errors, variance, rounding * TALLY_MARGIN, self._work, int(peak))

    def _tape_up_to(
        self, end: int, space: Workspace, advance: Callable[[float], object]
    ) -> list[tuple[int, Piece]]:
        """As much of the tape before step `end` as fits: each piece with its first step.

        It is empty if a limit is passed.
        """
        while self._checkpoints[-1][0] >= end:
            self._checkpoints.pop()
        step, terms, space.tally[:] = self._checkpoints[-1]
        space.load(step, terms)
        pieces: list[tuple[int, Piece]] = []
        left = most = int(TAPE_SHARE * self._bytes / RECORD_BYTES)
        while (step := space.step) < end:
            if left < 0:
                pieces, left = [], most
                self._keep((step, space.terms.copy(), space.tally.copy()))
            before = space.work
            # A piece or two outlive the tape that they were part of, so each stays small.
            pieces.append((step, piece := space.record(self._pause, min(left, most // 8), end)))
            left -= len(piece[0])
            self._work += space.work - before
            advance(space.step - step)
            if space.count > self._pause or self._work > self._most_work:
                return []
        return pieces

    def _keep(self, checkpoint: _Checkpoint) -> None:
        """Where they outgrow their share, the one with the nearest neighbours goes."""
        kept, most = self._checkpoints, CHECKPOINT_SHARE * self._bytes
        kept.append(checkpoint)
        while len(kept) > 2 and sum(terms.nbytes for _, terms, _ in kept[1:]) > most:
            works = np.array([tally[WORK] for _, _, tally in kept])
            del kept[1 + int(np.argmin(works[2:] - works[:-2]))]


@kernel(lean=True)
def unwind(
    piece: Piece, course: Course, sources: tuple[float, ...], terms: np.ndarray, found: np.ndarray
) -> float:
    """Read a tape backwards, which is forwards in time, and collect the derivative by each angle.

    Row i of `terms` is the adjoint and the doubt of term i. `sources` says what adds to a doubt.
    Returns the sum, over the steps, of the 2-norm of the adjoints' rounding errors.
    """
    (codes, numbers), (unknown, drawn, rounded), steps = piece, sources, course.steps
    most = 1.0 if unknown else math.inf
    place, rounding = codes.size - 1, 0.0
    while place >= 0:
        step, end = codes[place] >> 4, place
        kind, a, b = steps[step, 0], steps[step, 1], steps[step, 2]
        cos, sin = (course.cosines[a], course.sines[a]) if kind == ROTATE else (1.0, 0.0)
        unit = rounded * (1 + b - a if kind == DAMP else 1)
        slope = doubt = moduli = squares = 0.0
        place -= 1
        while place >= 0 and codes[unsigned(place)] & 15 != STEP:
            code, x = codes[unsigned(place)], numbers[unsigned(place)]
            what, i = code & 15, unsigned(code >> 4)
            u, e = terms[i, 0], min(terms[i, 1], most + abs(terms[i, 0]))
            place -= 1
            if what == LONE:
                slope -= sin * x * u
                moduli += abs(sin * x * u)
                doubt += abs(sin * x) * e + abs(cos * x) * unknown
                terms[i, 0] = cos * u
                terms[i, 1] = abs(cos) * e + abs(sin) * unknown + unit * abs(u)
                squares += u * u
            elif what == SCALE:
                terms[i, 0] = x * u
                size = max(abs(x), 1.0) * (abs(u) + (kind == DAMP))
                terms[i, 1] = abs(x) * e + unit * size
                squares += size * size
            elif what == SKIP:
                terms[i, 1] = e + abs(x) * unknown
            elif what == DRAW:
                terms[i, 1] = e + drawn * x
            elif what == DROP:
                terms[unsigned(x), 0], terms[unsigned(x), 1] = u, e
                terms[i, 0], terms[i, 1] = 0.0, unknown
            elif what in (TURN, ADD):
                j, y = unsigned(codes[unsigned(place)] >> 4), numbers[unsigned(place)]
                v, f = terms[j, 0], min(terms[j, 1], most + abs(terms[j, 0]))
                size = abs(u) + abs(v)
                place -= 1
                if what == TURN:
                    slope += y * u - x * v
                    moduli += abs(y * u) + abs(x * v)
                    doubt += abs(y) * e + abs(x) * f
                    terms[j, 0], terms[i, 0] = cos * v + sin * u, cos * u - sin * v
                    terms[j, 1] = abs(cos) * f + abs(sin) * e + unit * size
                    terms[i, 1] = abs(cos) * e + abs(sin) * f + unit * size
                    squares += 2 * size * size
                else:
                    terms[j, 0], terms[j, 1] = v + x * u, f + abs(x) * e + unit * size
                    squares += size * size
        rounding += unit * math.sqrt(squares)
        if kind == ROTATE:
            found[SLOPE, a], found[DOUBT, a], found[MISSED, a] = slope, doubt, numbers[end]
            found[SUMMING, a] = (end - place + 4) * UNIT_ROUNDOFF * moduli
    return rounding
