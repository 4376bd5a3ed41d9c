"""Pauli propagation that writes down each linear map that it applies, on one core.

Terms are laid out as in `kernels`, with one more number: a term's *tangent* is the size of its
coefficient's derivative by any one free angle. A term lives while either number reaches the
threshold, so a branch whose sine is 0 here is still followed, to first order.

Without a `key` the tangent only guides the threshold. With one it is a proven bound, and a small
term plays roulette with the larger of its two numbers. `adjoint` reads the tape backwards.
"""

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import lean_kernel, subroutine
from qiskit_additive.methods.pauli.kernels import (
    CANCELLED,
    DROPPED,
    HANDLED,
    PEAK,
    TALLIES,
    VARIANCE,
    WORK,
    roulette,
    take_letter,
    write_product,
)
from qiskit_additive.methods.pauli.search import match, pair_up, pick, pick_on
from qiskit_additive.methods.pauli.steps import BRANCH, DAMP, PRUNE, RETIRE, ROTATE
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

# The coefficients and the tangents; the codes, the numbers and, in an array of one, their count.
Values = tuple[np.ndarray, np.ndarray]
Tape = tuple[np.ndarray, np.ndarray, np.ndarray]


@subroutine
def _write(tape: Tape, kind: int, i: int, number: float) -> None:
    codes, numbers, used = tape
    codes[unsigned(used[0])], numbers[unsigned(used[0])] = i << KIND_BITS | kind, number
    used[0] += 1


@subroutine
def _joined(a: float, b: float, key: int) -> float:
    """The tangent of a sum: a bound under roulette, else a guess that does not grow with depth."""
    return a + b if key else max(a, b)


@subroutine
def _scale(values: Values, i: int, factor: float, tape: Tape) -> None:
    if factor != 1:
        values[0][unsigned(i)] *= factor
        values[1][unsigned(i)] *= abs(factor)
        _write(tape, SCALE, i, factor)


@subroutine
def _remove(words: np.ndarray, values: Values, count: int, i: int, kind: int, tape: Tape) -> int:
    gone, last = unsigned(i), unsigned(count - 1)
    values[0][gone], values[1][gone] = values[0][last], values[1][last]
    for w in range(len(words)):
        words[w, gone] = words[w, last]
    _write(tape, kind, i, count - 1.0)
    return count - 1


@subroutine
def _sift(
    words: np.ndarray,
    values: Values,
    count: int,
    i: int,
    threshold: float,
    key: int,
    tape: Tape,
    tally: np.ndarray,
) -> int:
    """Apply the threshold to term i, after all later terms. Returns the new count."""
    modulus = abs(values[0][unsigned(i)])
    size = max(modulus, values[1][unsigned(i)])
    if size:
        tally[DROPPED] += modulus
        tally[LOST] += size
    if size and key:
        tally[VARIANCE] += modulus / size * modulus * (threshold - size)
        tally[HANDLED] += threshold
        _write(tape, DRAW, i, threshold - size)
        if roulette(size, threshold, key, words[len(words) - 1, unsigned(i)]):
            _scale(values, i, threshold / size, tape)
            return count
    return _remove(words, values, count, i, DROP, tape)


@subroutine
def _is_small(values: Values, i: int, threshold: float) -> bool:
    size = max(abs(values[0][unsigned(i)]), values[1][unsigned(i)])
    return bool(size < threshold or not size)


@subroutine
def _rotate(
    words: np.ndarray,
    values: Values,
    count: int,
    generator: np.ndarray,
    turn: tuple[float, float, float],
    threshold: float,
    key: int,
    size: int,
    lists: np.ndarray,
    tape: Tape,
    tally: np.ndarray,
) -> int:
    """P → cos·P + sin·iGP. A new term below `threshold` is never made. Returns the new count."""
    (coefficients, tangents), (cos, sin, reach) = values, turn
    picked, phases, partners = lists[0], lists[2], lists[3]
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
    return count


@subroutine
def _branch(
    words: np.ndarray,
    values: Values,
    count: int,
    generators: np.ndarray,
    signs: np.ndarray,
    first: int,
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    syndromes: np.ndarray,
    threshold: float,
    tape: Tape,
    tally: np.ndarray,
) -> int:
    """Scale each term by its entry of a transfer, and append its other images, not yet merged."""
    (coefficients, tangents), (starts, moves, weights), total = values, entries, count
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
            weight *= write_product(
                words, unsigned(i), generators, signs, first, moves[entry], total
            )
            coefficients[total], tangents[total] = weight * p, abs(weight) * tangent
            _write(tape, WITH, i, 0.0)
            _write(tape, COPY, total, weight)
            total += 1
        _scale(values, i, weights[start], tape)
    return total


@subroutine
def _merge(
    words: np.ndarray,
    values: Values,
    count: int,
    identity: np.ndarray,
    lists: np.ndarray,
    table: np.ndarray,
    key: int,
    tape: Tape,
) -> float:
    """Add each term to the first that equals it, and zero it. Returns Σ|c| over the sums."""
    (coefficients, tangents), handled = values, 0.0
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
    words: np.ndarray,
    values: Values,
    count: int,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    program: tuple[np.ndarray, np.ndarray, np.ndarray],
    transfers: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    point: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    threshold: float,
    seed: int,
    start: int,
    stop: int,
    limits: tuple[int, int, float],
    tape: Tape,
    tally: np.ndarray,
) -> tuple[int, int]:
    """Run steps `start` to `stop`, or until the terms, records or work pass their `limits`.

    The arrays have room for one step more. The last array of `point` holds the factor by which
    each operation's derivative enters the tangents: 0 if it is fixed. Returns the count and the
    next step.
    """
    (lists, table, flags, losses), (steps, generators, keys) = scratch, program
    (heads, starts, moves, weights), (cosines, sines, states, reaches) = transfers, point
    picked, syndromes = lists[0], lists[1]
    for step in range(start, stop):
        if count > limits[0] or tape[2][0] > limits[1] or tally[WORK] > limits[2]:
            return count, step
        if not count:
            break
        kind, a, b = steps[step, 0], steps[step, 1], steps[step, 2]
        key = scramble(seed + step * GOLDEN) | 1 if seed else 0
        # What a pivot makes may be worthless, and roulette has to see what it draws from.
        at_once = 0.0 if key or (kind == ROTATE and b >= 0) else threshold
        tally[WORK] += count
        size, old, may_repeat = -1, count, not step
        if kind == ROTATE:
            if sines[a] or cosines[a] < 0 or reaches[a]:
                size = pick(words, count, generators[a], flags, picked)
                pair_up(words, size, generators[a], lists, table)
                turn = cosines[a], sines[a], reaches[a]
                count = _rotate(
                    words,
                    values,
                    count,
                    generators[a],
                    turn,
                    at_once,
                    key,
                    size,
                    lists,
                    tape,
                    tally,
                )
        elif kind == DAMP:
            for i in range(count):
                losses[i] = 0.0
            for g in range(a, b):
                for index in range(pick(words, count, generators[g], flags, picked)):
                    losses[unsigned(picked[index])] += sines[g]
            for i in range(count):
                if losses[i]:
                    tally[HANDLED] += abs(values[0][i]) * (1 + (b - a) * losses[i])
                    _scale(values, i, 1 - 2 * losses[i], tape)
        elif kind == BRANCH:
            for i in range(count):
                syndromes[i] = 0
            for g in range(heads[b, RANK]):
                for index in range(pick(words, count, generators[a + g], flags, picked)):
                    syndromes[unsigned(picked[index])] |= 1 << g
            entries = starts[heads[b, BASE] :], moves, weights
            count = _branch(
                words, values, count, generators, sines, a, entries, syndromes, at_once, tape, tally
            )
            may_repeat = count > old
        elif kind == RETIRE:
            for index in range(pick_on(words, count, a, flags, picked)):
                i, may_repeat = int(picked[index]), True
                tally[HANDLED] += abs(values[0][i])
                _scale(values, i, states[a, take_letter(words, unsigned(i), a, keys)], tape)
        if may_repeat:
            tally[HANDLED] += _merge(words, values, count, generators[-1], lists, table, key, tape)

        # Only the terms that a rotation has changed or made can have become small.
        pivot = b if kind == ROTATE or kind == PRUNE else -1  # noqa: SIM109  No tuple for Numba.
        is_local = size >= 0 and pivot < 0
        changed = size if is_local else old
        for index in range(changed + count - old - 1, -1, -1):
            i = index
            if is_local:
                i = int(picked[unsigned(index)]) if index < size else old + index - size
            if pivot >= 0 and words[pivot >> 6, unsigned(i)] >> (pivot & 63) & 1:
                count = _remove(words, values, count, i, VOID, tape)
            elif _is_small(values, i, threshold):
                count = _sift(words, values, count, i, threshold, key, tape, tally)
        tally[PEAK] = max(tally[PEAK], count)
        _write(tape, STEP, step, tally[VARIANCE if seed else DROPPED])
    return count, stop
