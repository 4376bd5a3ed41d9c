"""The steps of Pauli propagation, on one core.

Term i is `coefficients[i]` times the plain Pauli string in column i of `words`, whose last row is
the hash. The first `count` terms are live, distinct and nonzero, in no particular order.

A coefficient c below `threshold` is dropped if `key` is 0. Otherwise it plays roulette: it becomes
±threshold with probability |c|/threshold, and is dropped if not. `tally` adds up what that costs.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64 as unsigned  # An unsigned index spares the test for a negative one.

from additive_core.jit import UNIT_ROUNDOFF, lean_kernel, subroutine, tiered
from qiskit_additive.methods.pauli.search import list_phases, match, pick, pick_on
from qiskit_additive.model.bits import GOLDEN, lowest_bit, popcount, scramble, shift_right
from qiskit_additive.model.transfers import BASE, RANK, SELECTS

# A step is (kind, a, b).
MERGE = 0  # Add up equal terms.
ROTATE = 1  # Undo rotation a, whose pivot is b.
DAMP = 2  # Undo the noise channel of operations a up to b.
RETIRE = 3  # Take the input's expectation on qubit a.
BRANCH = 4  # Undo transfer b, whose generators are the operations from a on.
PRUNE = 5  # Remove the terms with X on b, the pivot of a transfer.

# The entries of `tally`.
DROPPED = 0  # Σ|c| over the coefficients that fell below the threshold.
VARIANCE = 1  # Σ|c|(threshold − |c|) over the same.
HANDLED = 2  # The rounding error is at most `ROUNDING` times this.
WORK = 3  # Terms times steps.
PEAK = 4  # The most terms at once.
TALLIES = 5

ROUNDING = 12 * UNIT_ROUNDOFF
CANCELLED = 4 * UNIT_ROUNDOFF
# The search for the terms that anticommute with one string, as a share of a step.
SEARCH_WORK = 1 / 8
# Only 0 is below this.
TINIEST = math.ulp(0.0)


class Terms(NamedTuple):
    """The terms, with space for all that one step makes of them. From `lists` on it is scratch."""

    words: np.ndarray
    coefficients: np.ndarray
    lists: np.ndarray
    table: np.ndarray
    flags: np.ndarray
    losses: np.ndarray


class Course(NamedTuple):
    """What a run goes through: the arrays of its `Program`, its `Transfers` and its `Point`."""

    steps: np.ndarray
    generators: np.ndarray
    keys: np.ndarray
    heads: np.ndarray
    starts: np.ndarray
    moves: np.ndarray
    weights: np.ndarray
    cosines: np.ndarray
    sines: np.ndarray
    states: np.ndarray
    threshold: float
    seed: int


class Limits(NamedTuple):
    """A call runs the steps from `start` to `stop`, or until the terms or the work pass these."""

    start: int
    stop: int
    terms: int
    work: float


# The threshold of one step and its key, and the tally of what they cost.
Cutoff = tuple[float, int, np.ndarray]


@subroutine
def roulette(value: float, threshold: float, key: int, hashed: int) -> float:
    if not key:
        return 0.0
    uniform = shift_right(scramble(scramble(hashed) + key), 11) * 2.0**-53
    return math.copysign(threshold, value) * (uniform * threshold < abs(value))


@subroutine
def _drop(terms: Terms, count: int, small: np.ndarray, size: int, cutoff: Cutoff) -> int:
    """Apply the threshold to the `size` terms that are `small`, in order. Returns the new count."""
    (threshold, key, tally), words, coefficients = cutoff, terms.words, terms.coefficients
    hashes, gone = words[len(words) - 1], 0
    dropped = squares = 0.0
    for k in range(size):
        i = unsigned(small[k])
        value = coefficients[i]
        dropped += abs(value)
        squares += value * value
        coefficients[i] = value = roulette(value, threshold, key, hashes[i])
        small[unsigned(gone)] = i
        gone += value == 0
    count -= gone
    # The last term fills each gap. Backwards, so that it is never a gap itself.
    for k in range(gone - 1, -1, -1):
        coefficients[unsigned(small[unsigned(k)])] = coefficients[unsigned(count + k)]
    for w in range(len(words)):
        row = words[w]
        for k in range(gone - 1, -1, -1):
            row[unsigned(small[unsigned(k)])] = row[unsigned(count + k)]
    tally[DROPPED] += dropped
    tally[VARIANCE] += threshold * dropped - squares
    return count


@subroutine
def _turn_pairs(terms: Terms, pairs: int, generator: np.ndarray, cos: float, sin: float) -> float:
    """Rotate the terms of each `match` into each other, and invert their bits in the picked list.

    Returns Σ|c| over them.
    """
    words, coefficients, lists = terms.words, terms.coefficients, terms.lists
    picked, firsts, seconds, phases = lists[0], lists[1], lists[2], lists[3]
    for k in range(pairs):
        a, b = unsigned(firsts[k]), unsigned(seconds[k])
        firsts[k], seconds[k] = picked[a], picked[b]
        picked[a], picked[b] = ~picked[a], ~picked[b]
    list_phases(words, firsts, pairs, generator, phases)
    handled = 0.0
    for k in range(pairs):
        i, j, turn = unsigned(firsts[k]), unsigned(seconds[k]), sin * (1 - (phases[k] & 2))
        p, q = coefficients[i], coefficients[j]
        handled += abs(p) + abs(q)
        x, y = cos * p - turn * q, cos * q + turn * p
        coefficients[i] = x if abs(x) > CANCELLED * abs(cos * p) else 0.0
        coefficients[j] = y if abs(y) > CANCELLED * abs(cos * q) else 0.0
    return handled


@subroutine
def _rotate(terms: Terms, count: int, course: Course, row: int, cutoff: Cutoff) -> int:
    """P → cos·P + sin·iGP for the terms that anticommute with G. Returns the new count."""
    (words, coefficients, lists, table, flags, _), (threshold, key, tally) = terms, cutoff
    generator, cos, sin = course.generators[row], course.cosines[row], course.sines[row]
    size = pick(words, count, generator, flags, lists[0])
    handled = _turn_pairs(terms, match(words, size, generator, lists, table), generator, cos, sin)
    picked, parents, small, phases, last = lists[0], lists[1], lists[2], lists[3], len(words) - 1
    born, least = coefficients[count:], max(threshold, TINIEST)
    least_born = TINIEST if key else least
    new = fallen = 0
    dropped = squares = 0.0
    for a in range(size):
        i = picked[a] ^ picked[a] >> 31
        p = coefficients[unsigned(i)]
        lone = p * (picked[a] >= 0)
        handled += abs(lone)
        stay, leave = cos * lone + (p - lone), sin * lone
        coefficients[unsigned(i)], born[unsigned(new)] = stay, leave
        parents[unsigned(new)] = small[unsigned(fallen)] = i
        new += abs(leave) >= least_born
        fallen += abs(stay) < least
        lost = abs(leave) * (abs(leave) < least)
        dropped += lost
        squares += lost * lost
    if key:
        drawn, new = new, 0
        for k in range(drawn):
            leave, i = born[k], parents[k]
            if abs(leave) < threshold:
                leave = roulette(leave, threshold, key, words[last, unsigned(i)] ^ generator[last])
            born[unsigned(new)], parents[unsigned(new)] = leave, i
            new += leave != 0
    list_phases(words, parents, new, generator, phases)
    for k in range(new):
        born[k] *= 1 - (phases[k] & 2)
    for w in range(len(words)):
        row, flips = words[w], generator[w]
        for k in range(new):
            row[unsigned(count + k)] = row[unsigned(parents[k])] ^ flips
    tally[DROPPED] += dropped
    tally[VARIANCE] += threshold * dropped - squares
    tally[HANDLED] += handled + (2 * size * threshold if key else 0.0)
    return _drop(terms, count + new, small, fallen, cutoff)


@subroutine
def write_product(words: np.ndarray, i: int, course: Course, first: int, move: int, j: int) -> int:
    """Make term j the plain string of iᵏ Gₘ times term i, and return the sign that is left."""
    width, generators = len(words) // 2, course.generators
    for w in range(len(words)):
        words[w, j] = words[w, i]
    phase, mask = move & 3, move >> 2
    while mask:
        g = first + lowest_bit(mask)
        mask &= mask - 1
        phase += 2 * (course.sines[g] < 0)
        for w in range(width):
            gx, gz = generators[g, unsigned(w)], generators[g, unsigned(width + w)]
            x, z = words[unsigned(w), j], words[unsigned(width + w), j]
            phase += popcount(gx & gz) + popcount(x & z) + 2 * popcount(gz & x)
            phase -= popcount((x ^ gx) & (z ^ gz))
        for w in range(len(words)):
            words[w, j] ^= generators[g, w]
    return 1 - (phase & 2)


@subroutine
def list_losses(terms: Terms, count: int, course: Course, first: int, stop: int) -> None:
    """For each term, the chance of the errors from `first` to `stop` that anticommute with it."""
    words, _, lists, _, flags, losses = terms
    picked = lists[0]
    for i in range(count):
        losses[i] = 0.0
    for g in range(first, stop):
        for index in range(pick(words, count, course.generators[g], flags, picked)):
            losses[unsigned(picked[index])] += course.sines[g]


@subroutine
def list_syndromes(terms: Terms, count: int, course: Course, first: int, rank: int) -> int:
    """Put each term's syndrome under a transfer in `lists[1]`, and return the bits that are set."""
    picked, syndromes, bits = terms.lists[0], terms.lists[1], 0
    for i in range(count):
        syndromes[i] = 0
    for j in range(rank):
        size = pick(terms.words, count, course.generators[first + j], terms.flags, picked)
        bits += size
        for index in range(size):
            syndromes[unsigned(picked[index])] |= 1 << j
    return bits


@subroutine
def _branch(terms: Terms, count: int, course: Course, first: int, base: int, cutoff: Cutoff) -> int:
    """Scale each term by its entry of a transfer, and append its other images, not yet merged."""
    (threshold, key, tally), words, coefficients = cutoff, terms.words, terms.coefficients
    starts, weights, syndromes = course.starts[base:], course.weights, terms.lists[1]
    last, total = len(words) - 1, count
    dropped = squares = handled = 0.0
    for i in range(count):
        start, stop = starts[unsigned(syndromes[i])], starts[unsigned(syndromes[i] + 1)]
        p = coefficients[i]
        coefficients[i] = p * weights[unsigned(start)]
        handled += abs(coefficients[i]) if coefficients[i] != p else 0.0
        for entry in range(start + 1, stop):
            value = p * weights[unsigned(entry)]
            handled += abs(value)
            if abs(value) < threshold:
                dropped += abs(value)
                squares += value * value
                value = roulette(value, threshold, key, words[last, i] + entry * GOLDEN)
            if value:
                move = course.moves[unsigned(entry)]
                sign = write_product(words, unsigned(i), course, first, move, total)
                coefficients[unsigned(total)] = sign * value
                total += 1
    tally[DROPPED] += dropped
    tally[VARIANCE] += threshold * dropped - squares
    tally[HANDLED] += handled + dropped
    return total


@subroutine
def take_letter(words: np.ndarray, i: int, qubit: int, keys: np.ndarray) -> int:
    """Remove the letter of term i on `qubit`, and return it."""
    width, w, shift = len(words) // 2, qubit >> 6, qubit & 63
    x, z = words[unsigned(w), i] >> shift & 1, words[unsigned(width + w), i] >> shift & 1
    words[unsigned(w), i] ^= x << shift
    words[unsigned(width + w), i] ^= z << shift
    words[2 * width, i] ^= (keys[0, unsigned(qubit)] & -x) ^ (keys[1, unsigned(qubit)] & -z)
    letter: int = 2 * x + z
    return letter


@subroutine
def _merge(terms: Terms, count: int, identity: np.ndarray) -> float:
    """Add each term to the first that equals it, and zero it. Returns Σ|c| over the sums."""
    words, coefficients, lists, table, _, _ = terms
    picked, later, earlier, size = lists[0], lists[1], lists[2], 0
    for i in range(count):
        picked[unsigned(size)] = i
        size += coefficients[i] != 0
    handled = 0.0
    for k in range(match(words, size, identity, lists, table) - 1, -1, -1):
        i, j = unsigned(picked[unsigned(later[k])]), unsigned(picked[unsigned(earlier[k])])
        coefficients[j] += coefficients[i]
        coefficients[i] = 0.0
        handled += abs(coefficients[j])
    return handled


@tiered
@lean_kernel
def advance(
    terms: Terms, count: int, course: Course, limits: Limits, tally: np.ndarray
) -> tuple[int, int]:
    """Run steps on the first `count` terms. Returns the new count, and the next step."""
    (words, coefficients, lists, _, _, losses), steps = terms, course.steps
    picked, identity, threshold = lists[0], course.generators[-1], course.threshold
    for step in range(limits.start, limits.stop):
        if count > limits.terms or tally[WORK] > limits.work:
            return count, step
        if not count:
            break
        kind, a, b = steps[step, 0], steps[step, 1], steps[step, 2]
        key = scramble(course.seed + step * GOLDEN) | 1 if course.seed else 0
        tally[WORK] += count
        if kind == ROTATE or kind == PRUNE:  # noqa: SIM109  Numba would build a tuple.
            if kind == ROTATE and (course.sines[a] or course.cosines[a] < 0):
                # Half of what a pivot's rotation makes is worthless, and must not count as dropped.
                count = _rotate(terms, count, course, a, (threshold if b < 0 else 0.0, key, tally))
            if b < 0:
                tally[PEAK] = max(tally[PEAK], count)
                continue
            for i in range(count):
                coefficients[i] *= 1 - (words[b >> 6, i] >> (b & 63) & 1)
        elif kind == DAMP:
            list_losses(terms, count, course, a, b)
            tally[WORK] += count * (b - a) * SEARCH_WORK
            handled = 0.0
            for i in range(count):
                handled += abs(coefficients[i]) * (1 + (b - a) * losses[i]) if losses[i] else 0.0
                coefficients[i] *= 1 - 2 * losses[i]
            tally[HANDLED] += handled
        elif kind == BRANCH:
            head = course.heads[b]
            if not list_syndromes(terms, count, course, a, head[RANK]) + head[SELECTS]:
                continue
            old, draws = count, (threshold, scramble(key) | 1 if key else 0, tally)
            count = _branch(terms, count, course, a, head[BASE], draws)
            if count > old:
                tally[HANDLED] += _merge(terms, count, identity)
        else:
            if kind == RETIRE:
                handled = 0.0
                for index in range(pick_on(words, count, a, picked)):
                    term = unsigned(picked[index])
                    handled += abs(coefficients[term])
                    letter = take_letter(words, term, a, course.keys)
                    coefficients[term] *= course.states[a, unsigned(letter)]
                if not handled:
                    continue
                tally[HANDLED] += handled
            tally[HANDLED] += _merge(terms, count, identity)
        size = 0
        for i in range(count):
            picked[unsigned(size)] = i
            size += abs(coefficients[i]) < max(threshold, TINIEST)
        tally[HANDLED] += count * threshold if key else 0.0
        count = _drop(terms, count, picked, size, (threshold, key, tally))
        tally[PEAK] = max(tally[PEAK], count)
    return count, limits.stop
