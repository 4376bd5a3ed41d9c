"""Pauli propagation that writes down each linear map that it applies, on one core.

Terms are laid out as in `kernels`, with one more number: a term's *tangent* is the size of its
coefficient's derivative by any one free angle. A term lives while either number reaches the
threshold, so a branch whose sine is 0 here is still followed, to first order.

Without a `key` the tangent only guides the threshold. With one it is a proven bound, and a small
term plays roulette with the larger of its two numbers. `adjoint` reads the tape backwards.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import lean_kernel, subroutine
from qiskit_additive.methods.pauli.kernels import (
    BRANCH,
    CANCELLED,
    DAMP,
    DROPPED,
    HANDLED,
    PEAK,
    PRUNE,
    RETIRE,
    ROTATE,
    SEARCH_WORK,
    TALLIES,
    VARIANCE,
    WORK,
    Course,
    Cutoff,
    Limits,
    Terms,
    list_losses,
    list_syndromes,
    roulette,
    take_letter,
    write_product,
)
from qiskit_additive.methods.pauli.search import match, pair_up, pick, pick_on
from qiskit_additive.model.bits import GOLDEN, scramble
from qiskit_additive.model.transfers import BASE, RANK

# One more entry of the tally: it is positive once a coefficient or a tangent has been dropped.
LOST = TALLIES

# A record is a code 16i + kind, and a number x. Some kinds follow a `WITH` for a second term j.
TURN = 0  # Terms j and i were rotated into each other. The numbers are their new coefficients.
LONE = 1  # Term i, with coefficient x, was rotated, and the term that it made was dropped.
SCALE = 2  # Term i was multiplied by x.
COPY = 3  # x times term j was added to term i, which is new.
SKIP = 4  # x times term i would have been a new term, and was dropped.
MOVE = 5  # Term i was added to term j, and became 0.
DRAW = 6  # Term i plays roulette, and lacks x to the threshold.
DROP = 7  # Term i was dropped, and term x took its place.
VOID = 8  # The same for a term that is worth 0.
STEP = 9  # Step i ended, with a total of x dropped or, under roulette, a variance of x.
WITH = 10
KIND_BITS = 4
# The most records that a step writes for each term that it ends with, before the threshold.
RECORDS_PER_TERM = 7


class Tape(NamedTuple):
    """The records so far, `used[0]` of them, and what else reverse mode adds to `Terms`.

    Attributes:
        most: A call ends after the step that passes this many records.
        reaches: The factor by which each operation's derivative enters the tangents: 0 if fixed.
    """

    codes: np.ndarray
    numbers: np.ndarray
    used: np.ndarray
    most: int
    tangents: np.ndarray
    reaches: np.ndarray


@subroutine
def _write(tape: Tape, kind: int, i: int, number: float) -> None:
    place = unsigned(tape.used[0])
    tape.codes[place], tape.numbers[place] = i << KIND_BITS | kind, number
    tape.used[0] += 1


@subroutine
def _joined(a: float, b: float, key: int) -> float:
    """The tangent of a sum: a bound under roulette, else a guess that does not grow with depth."""
    return a + b if key else max(a, b)


@subroutine
def _scale(terms: Terms, tape: Tape, i: int, factor: float) -> None:
    if factor != 1:
        terms.coefficients[unsigned(i)] *= factor
        tape.tangents[unsigned(i)] *= abs(factor)
        _write(tape, SCALE, i, factor)


@subroutine
def _remove(terms: Terms, tape: Tape, count: int, i: int, kind: int) -> int:
    gone, last, words = unsigned(i), unsigned(count - 1), terms.words
    terms.coefficients[gone], tape.tangents[gone] = terms.coefficients[last], tape.tangents[last]
    for w in range(len(words)):
        words[w, gone] = words[w, last]
    _write(tape, kind, i, count - 1.0)
    return count - 1


@subroutine
def _sift(terms: Terms, tape: Tape, count: int, i: int, cutoff: Cutoff) -> int:
    """Apply the threshold to the small term i, after all later terms. Returns the new count."""
    (threshold, key, tally), words = cutoff, terms.words
    modulus = abs(terms.coefficients[unsigned(i)])
    size = max(modulus, tape.tangents[unsigned(i)])
    if size:
        tally[DROPPED] += modulus
        tally[LOST] += size
    if size and key:
        tally[VARIANCE] += modulus / size * modulus * (threshold - size)
        tally[HANDLED] += threshold
        _write(tape, DRAW, i, threshold - size)
        if roulette(size, threshold, key, words[len(words) - 1, unsigned(i)]):
            _scale(terms, tape, i, threshold / size)
            return count
    return _remove(terms, tape, count, i, DROP)


@subroutine
def _rotate(
    terms: Terms, tape: Tape, count: int, course: Course, row: int, cutoff: Cutoff
) -> tuple[int, int]:
    """P → cos·P + sin·iGP. A new term below the threshold is never made.

    Returns the new count, and the number of terms picked.
    """
    (words, coefficients, lists, table, flags, _), (threshold, key, tally) = terms, cutoff
    generator, cos, sin = course.generators[row], course.cosines[row], course.sines[row]
    picked, phases, partners = lists[0], lists[2], lists[3]
    tangents, reach = tape.tangents, tape.reaches[row]
    size = pick(words, count, generator, flags, picked)
    pair_up(words, size, generator, lists, table)
    handled = dropped = lost = 0.0
    for a in range(size):
        i, j = int(picked[a]), int(partners[a])
        if j < 0:
            p, tangent = coefficients[unsigned(i)], tangents[unsigned(i)]
            leaving = max(abs(sin * p), abs(sin) * tangent, reach * abs(cos * p))
            if leaving < threshold or not leaving:
                handled, dropped, lost = handled + abs(p), dropped + abs(sin * p), lost + leaving
                coefficients[unsigned(i)] = cos * p
                tangents[unsigned(i)] = max(abs(cos) * tangent, reach * abs(sin * p))
                _write(tape, LONE, i, p)
                continue
            j, count = count, count + 1
            for w in range(len(words)):
                words[w, unsigned(j)] = words[w, unsigned(i)] ^ generator[w]
            coefficients[unsigned(j)] = tangents[unsigned(j)] = 0.0
        elif j > i:
            continue
        if phases[a] & 2:
            i, j = j, i
        first, second = unsigned(i), unsigned(j)
        p, q, s, t = coefficients[first], coefficients[second], tangents[first], tangents[second]
        handled += abs(p) + abs(q)
        x, y = cos * p - sin * q, cos * q + sin * p
        x = 0.0 if abs(x) <= CANCELLED * abs(cos * p) else x
        y = 0.0 if abs(y) <= CANCELLED * abs(cos * q) else y
        coefficients[first], coefficients[second] = x, y
        tangents[first] = max(_joined(abs(cos) * s, abs(sin) * t, key), reach * abs(y))
        tangents[second] = max(_joined(abs(cos) * t, abs(sin) * s, key), reach * abs(x))
        _write(tape, WITH, i, x)
        _write(tape, TURN, j, y)
    tally[HANDLED] += handled
    tally[DROPPED] += dropped
    tally[LOST] += lost
    return count, size


@subroutine
def _branch(terms: Terms, tape: Tape, count: int, course: Course, step: int, cutoff: Cutoff) -> int:
    """Scale each term by its entry of a transfer, and append its other images, not yet merged."""
    (threshold, _, tally), coefficients, tangents = cutoff, terms.coefficients, tape.tangents
    first, head = course.steps[step, 1], course.heads[course.steps[step, 2]]
    list_syndromes(terms, count, course, first, head[RANK])
    starts, weights, syndromes = course.starts[head[BASE] :], course.weights, terms.lists[1]
    total = count
    for i in range(count):
        start, stop = starts[syndromes[i]], starts[syndromes[i] + 1]
        p, tangent = coefficients[i], tangents[i]
        tally[HANDLED] += abs(p) if weights[start] != 1 else 0.0
        for entry in range(start + 1, stop):
            weight = weights[entry]
            tally[HANDLED] += abs(weight * p)
            size = abs(weight) * max(abs(p), tangent)
            if size < threshold:
                tally[DROPPED] += abs(weight * p)
                tally[LOST] += size
                _write(tape, SKIP, i, weight)
                continue
            move = course.moves[entry]
            weight *= write_product(terms.words, unsigned(i), course, first, move, total)
            coefficients[total], tangents[total] = weight * p, abs(weight) * tangent
            _write(tape, WITH, i, 0.0)
            _write(tape, COPY, total, weight)
            total += 1
        _scale(terms, tape, i, weights[start])
    return total


@subroutine
def _merge(terms: Terms, tape: Tape, count: int, identity: np.ndarray, key: int) -> float:
    """Add each term to the first that equals it, and zero it. Returns Σ|c| over the sums."""
    (words, coefficients, lists, table, _, _), tangents, handled = terms, tape.tangents, 0.0
    for i in range(count):
        lists[0, i] = i
    for k in range(match(words, count, identity, lists, table) - 1, -1, -1):
        i, j = int(lists[1, k]), int(lists[2, k])
        coefficients[j] += coefficients[i]
        tangents[j] = _joined(tangents[j], tangents[i], key)
        coefficients[i] = tangents[i] = 0.0
        handled += abs(coefficients[j])
        _write(tape, WITH, j, 0.0)
        _write(tape, MOVE, i, 0.0)
    return handled


@lean_kernel
def record(
    terms: Terms, tape: Tape, count: int, course: Course, limits: Limits, tally: np.ndarray
) -> tuple[int, int]:
    """As `kernels.advance`, and onto a tape that has space for one step more than its limit."""
    (words, coefficients, lists, _, _, losses), steps = terms, course.steps
    picked, threshold, seed = lists[0], course.threshold, course.seed
    for step in range(limits.start, limits.stop):
        if count > limits.terms or tape.used[0] > tape.most or tally[WORK] > limits.work:
            return count, step
        if not count:
            break
        kind, a, b = steps[step, 0], steps[step, 1], steps[step, 2]
        key = scramble(seed + step * GOLDEN) | 1 if seed else 0
        # What a pivot makes may be worthless, and roulette has to see what it draws from.
        at_once = 0.0 if key or (kind == ROTATE and b >= 0) else threshold, key, tally
        tally[WORK] += count
        size, old, may_repeat = -1, count, not step
        if kind == ROTATE:
            if course.sines[a] or course.cosines[a] < 0 or tape.reaches[a]:
                count, size = _rotate(terms, tape, count, course, a, at_once)
        elif kind == DAMP:
            list_losses(terms, count, course, a, b)
            tally[WORK] += count * (b - a) * SEARCH_WORK
            for i in range(count):
                if losses[i]:
                    tally[HANDLED] += abs(coefficients[i]) * (1 + (b - a) * losses[i])
                    _scale(terms, tape, i, 1 - 2 * losses[i])
        elif kind == BRANCH:
            count = _branch(terms, tape, count, course, step, at_once)
            may_repeat = count > old
        elif kind == RETIRE:
            for index in range(pick_on(words, count, a, picked)):
                i, may_repeat = int(picked[index]), True
                tally[HANDLED] += abs(coefficients[i])
                letter = take_letter(words, unsigned(i), a, course.keys)
                _scale(terms, tape, i, course.states[a, letter])
        if may_repeat:
            tally[HANDLED] += _merge(terms, tape, count, course.generators[-1], key)

        # Only the terms that a rotation has changed or made can have become small.
        pivot = b if kind == ROTATE or kind == PRUNE else -1  # noqa: SIM109  No tuple for Numba.
        is_local = size >= 0 and pivot < 0
        changed = size if is_local else old
        for index in range(changed + count - old - 1, -1, -1):
            i = index
            if is_local:
                i = int(picked[unsigned(index)]) if index < size else old + index - size
            largest = max(abs(coefficients[unsigned(i)]), tape.tangents[unsigned(i)])
            if pivot >= 0 and words[pivot >> 6, unsigned(i)] >> (pivot & 63) & 1:
                count = _remove(terms, tape, count, i, VOID)
            elif largest < threshold or not largest:
                count = _sift(terms, tape, count, i, (threshold, key, tally))
        tally[PEAK] = max(tally[PEAK], count)
        _write(tape, STEP, step, tally[VARIANCE if seed else DROPPED])
    return count, limits.stop
