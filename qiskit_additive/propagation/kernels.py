"""The steps of Pauli propagation, on one core.

Term i is `coefficients[i]` times the plain Pauli string in column i of `words`, whose last row is
the hash. The first `count` terms are live, distinct and nonzero, in no particular order.

A coefficient c below `threshold` is dropped if `key` is 0. Otherwise it plays roulette: it becomes
±threshold with probability |c|/threshold, and is dropped if not. `tally` adds up what that costs.
"""

import math

import numpy as np
from numba import uint64 as unsigned  # An unsigned index spares the test for a negative one.

from additive_core.jit import UNIT_ROUNDOFF, lean_kernel, subroutine, tiered
from qiskit_additive.bits import GOLDEN, lowest_bit, popcount, scramble, shift_right
from qiskit_additive.propagation.steps import BRANCH, DAMP, PRUNE, RETIRE, ROTATE
from qiskit_additive.transfers import BASE, RANK, SELECTS

# The entries of `tally`.
DROPPED = 0  # Σ|c| over the coefficients that fell below the threshold.
VARIANCE = 1  # Σ|c|(threshold − |c|) over the same.
HANDLED = 2  # The rounding error is at most `ROUNDING` times this.
WORK = 3  # Terms times steps.
PEAK = 4  # The most terms at once.
TALLIES = 5

ROUNDING = 12 * UNIT_ROUNDOFF
CANCELLED = 4 * UNIT_ROUNDOFF


@subroutine
def roulette(value: float, threshold: float, key: int, hashed: int) -> float:
    if not key:
        return 0.0
    uniform = shift_right(scramble(scramble(hashed) + key), 11) * 2.0**-53
    return math.copysign(threshold, value) if uniform * threshold < abs(value) else 0.0


@subroutine
def pick(
    words: np.ndarray,
    count: int,
    generators: np.ndarray,
    g: int,
    flags: np.ndarray,
    picked: np.ndarray,
) -> int:
    """List the terms that anticommute with generator g, in order, and return their number."""
    width = len(words) // 2
    blocks = (count + 63) >> 6
    for block in range(blocks):
        flags[block] = 0
    for w in range(2 * width):
        mask = generators[g, w + width if w < width else w - width]
        if mask:
            for block in range(blocks):
                found = 0
                for j in range(64):
                    found |= (popcount(words[w, unsigned(64 * block + j)] & mask) & 1) << j
                flags[block] ^= found
    if count & 63:
        flags[blocks - 1] &= (1 << (count & 63)) - 1
    size = 0
    for block in range(blocks):
        found = flags[block]
        while found:
            picked[unsigned(size)] = 64 * block + lowest_bit(found)
            size += 1
            found &= found - 1
    return size


@subroutine
def clear(table: np.ndarray, entries: int) -> int:
    """Empty enough of `table` for this many entries, and return the bits of an index into it."""
    bits = 4
    while 1 << bits < 8 * entries and 2 << bits <= table.size:
        bits += 1
    for slot in range(1 << bits):
        table[slot] = 0
    return bits


@subroutine
def turn_sign(words: np.ndarray, i: int, generators: np.ndarray, g: int) -> int:
    """The s in iGP = sQ, for plain strings G, P and Q of which G and P anticommute."""
    width = len(words) // 2
    phase = 1
    for w in range(width):
        gx, gz = generators[g, unsigned(w)], generators[g, unsigned(width + w)]
        x, z = words[unsigned(w), i], words[unsigned(width + w), i]
        phase += popcount(gx & gz) + popcount(x & z) + 2 * popcount(gz & x)
        phase -= popcount((x ^ gx) & (z ^ gz))
    return 1 - (phase & 2)


@subroutine
def _rotate(
    words: np.ndarray,
    coefficients: np.ndarray,
    count: int,
    generators: np.ndarray,
    g: int,
    cos: float,
    sin: float,
    threshold: float,
    key: int,
    picked: np.ndarray,
    size: int,
    table: np.ndarray,
    paired: np.ndarray,
    tally: np.ndarray,
) -> int:
    """P → cos·P + sin·iGP for the `size` picked terms. Returns the new count."""
    last = len(words) - 1
    shift = generators[g, last]
    bits = clear(table, size)
    dropped = squares = handled = 0.0
    for a in range(size):
        i = unsigned(picked[a])
        paired[a] = 0
        wanted = words[last, i] ^ shift
        slot = shift_right(min(wanted, wanted ^ shift) * GOLDEN, 64 - bits)
        b = table[unsigned(slot)]
        while b:
            j = unsigned(picked[unsigned(b - 1)])
            if words[last, j] == wanted:
                difference = 0
                for w in range(last):
                    difference |= words[w, i] ^ words[w, j] ^ generators[g, w]
                if not difference:
                    break
            slot = (slot + 1) & ((1 << bits) - 1)
            b = table[unsigned(slot)]
        if not b:
            table[unsigned(slot)] = a + 1
            continue
        j = unsigned(picked[unsigned(b - 1)])
        paired[a] = paired[unsigned(b - 1)] = 1
        turn = sin * turn_sign(words, i, generators, g)
        p, q = coefficients[i], coefficients[j]
        handled += abs(p) + abs(q)
        for k, stay, come in ((i, cos * p, -turn * q), (j, cos * q, turn * p)):
            value = stay + come
            if abs(value) <= CANCELLED * abs(stay):
                value = 0.0
            elif abs(value) < threshold:
                dropped += abs(value)
                squares += value * value
                value = roulette(value, threshold, key, words[last, k])
            coefficients[k] = value

    for a in range(size - 1, -1, -1):  # Backwards, so that the last term is never a dead one.
        i = unsigned(picked[unsigned(a)])
        if not paired[unsigned(a)]:
            p = coefficients[i]
            handled += abs(p)
            stay, leave = cos * p, sin * p
            if abs(leave) >= threshold or key:
                leave *= turn_sign(words, i, generators, g)
            if abs(leave) < threshold:
                dropped += abs(leave)
                squares += leave * leave
                leave = roulette(leave, threshold, key, words[last, i] ^ shift)
            if leave:
                for w in range(len(words)):
                    words[w, unsigned(count)] = words[w, i] ^ generators[g, w]
                coefficients[unsigned(count)] = leave
                count += 1
            if abs(stay) < threshold:
                dropped += abs(stay)
                squares += stay * stay
                stay = roulette(stay, threshold, key, words[last, i])
            coefficients[i] = stay
        if not coefficients[i]:
            count -= 1
            coefficients[i] = coefficients[unsigned(count)]
            for w in range(len(words)):
                words[w, i] = words[w, unsigned(count)]
    tally[DROPPED] += dropped
    tally[VARIANCE] += threshold * dropped - squares
    tally[HANDLED] += handled + (2 * size * threshold if key else 0.0)
    return count


@subroutine
def write_product(
    words: np.ndarray,
    i: int,
    generators: np.ndarray,
    signs: np.ndarray,
    first: int,
    move: int,
    j: int,
) -> int:
    """Make term j the plain string of iᵏ Gₘ times term i, and return the sign that is left."""
    width = len(words) // 2
    for w in range(len(words)):
        words[w, j] = words[w, i]
    phase, mask = move & 3, move >> 2
    while mask:
        g = first + lowest_bit(mask)
        mask &= mask - 1
        phase += 2 * (signs[g] < 0)
        for w in range(width):
            gx, gz = generators[g, unsigned(w)], generators[g, unsigned(width + w)]
            x, z = words[unsigned(w), j], words[unsigned(width + w), j]
            phase += popcount(gx & gz) + popcount(x & z) + 2 * popcount(gz & x)
            phase -= popcount((x ^ gx) & (z ^ gz))
        for w in range(len(words)):
            words[w, j] ^= generators[g, w]
    return 1 - (phase & 2)


@subroutine
def _branch(
    words: np.ndarray,
    coefficients: np.ndarray,
    count: int,
    generators: np.ndarray,
    signs: np.ndarray,
    first: int,
    starts: np.ndarray,
    moves: np.ndarray,
    weights: np.ndarray,
    syndromes: np.ndarray,
    threshold: float,
    key: int,
    tally: np.ndarray,
) -> int:
    """Scale each term by its entry of a transfer, and append its other images, not yet merged."""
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
                move = moves[unsigned(entry)]
                sign = write_product(words, unsigned(i), generators, signs, first, move, total)
                coefficients[unsigned(total)] = sign * value
                total += 1
    tally[DROPPED] += dropped
    tally[VARIANCE] += threshold * dropped - squares
    tally[HANDLED] += handled + dropped
    return total


@subroutine
def _retire(
    words: np.ndarray,
    coefficients: np.ndarray,
    count: int,
    qubit: int,
    keys: np.ndarray,
    states: np.ndarray,
) -> float:
    """Replace the letter on `qubit` by its expectation. Returns Σ|c| over the terms changed."""
    width = len(words) // 2
    w, shift = qubit >> 6, qubit & 63
    handled = 0.0
    for i in range(count):
        x, z = words[w, i] >> shift & 1, words[width + w, i] >> shift & 1
        handled += abs(coefficients[i]) * (x | z)
        coefficients[i] *= states[qubit, unsigned(2 * x + z)]
        words[w, i] ^= x << shift
        words[width + w, i] ^= z << shift
        words[2 * width, i] ^= (keys[0, qubit] & -x) ^ (keys[1, qubit] & -z)
    return handled


@subroutine
def _merge(words: np.ndarray, coefficients: np.ndarray, count: int, table: np.ndarray) -> float:
    """Add each term to the first that equals it, and zero it. Returns Σ|c| over the sums."""
    last = len(words) - 1
    bits = clear(table, count)
    handled = 0.0
    for i in range(count):
        if not coefficients[i]:
            continue
        slot = shift_right(words[last, i] * GOLDEN, 64 - bits)
        while table[unsigned(slot)]:
            j = unsigned(table[unsigned(slot)] - 1)
            if words[last, j] == words[last, i]:
                difference = 0
                for w in range(last):
                    difference |= words[w, i] ^ words[w, j]
                if not difference:
                    coefficients[j] += coefficients[i]
                    coefficients[i] = 0.0
                    handled += abs(coefficients[j])
                    break
            slot = (slot + 1) & ((1 << bits) - 1)
        else:
            table[unsigned(slot)] = i + 1
    return handled


@subroutine
def _sift(
    words: np.ndarray,
    coefficients: np.ndarray,
    count: int,
    threshold: float,
    key: int,
    tally: np.ndarray,
) -> int:
    """Apply the threshold to every term, remove the zeros, and return the new count."""
    dropped = squares = 0.0
    tally[HANDLED] += count * threshold if key else 0.0
    for i in range(count - 1, -1, -1):
        value = coefficients[i]
        if abs(value) < threshold:
            dropped += abs(value)
            squares += value * value
            coefficients[i] = value = roulette(value, threshold, key, words[len(words) - 1, i])
        if not value:
            count -= 1
            coefficients[i] = coefficients[count]
            for w in range(len(words)):
                words[w, i] = words[w, count]
    tally[DROPPED] += dropped
    tally[VARIANCE] += threshold * dropped - squares
    return count


@tiered
@lean_kernel
def advance(
    words: np.ndarray,
    coefficients: np.ndarray,
    count: int,
    indices: np.ndarray,
    table: np.ndarray,
    flags: np.ndarray,
    losses: np.ndarray,
    steps: np.ndarray,
    generators: np.ndarray,
    keys: np.ndarray,
    heads: np.ndarray,
    starts: np.ndarray,
    moves: np.ndarray,
    weights: np.ndarray,
    cosines: np.ndarray,
    sines: np.ndarray,
    states: np.ndarray,
    threshold: float,
    seed: int,
    start: int,
    stop: int,
    most_terms: int,
    most_work: float,
    tally: np.ndarray,
) -> tuple[int, int]:
    """Run steps `start` to `stop`, or until a limit is passed. Returns the count and next step.

    The arrays have room for all that one step makes of `most_terms`. `indices`, `table`, `flags`
    and `losses` are scratch space.
    """
    picked, paired = indices[0], indices[1]
    for step in range(start, stop):
        if count > most_terms or tally[WORK] > most_work:
            return count, step
        if not count:
            break
        kind, a, b = steps[step, 0], steps[step, 1], steps[step, 2]
        key = scramble(seed + step * GOLDEN) | 1 if seed else 0
        tally[WORK] += count
        if kind == ROTATE or kind == PRUNE:  # noqa: SIM109  Numba would build a tuple.
            if kind == ROTATE and (sines[a] or cosines[a] < 0):
                size = pick(words, count, generators, a, flags, picked)
                # Half of what a pivot's rotation makes is worthless, and must not count as dropped.
                turn = cosines[a], sines[a], threshold if b < 0 else 0.0, key
                chosen = picked, size, table, paired
                count = _rotate(words, coefficients, count, generators, a, *turn, *chosen, tally)
            if b < 0:
                tally[PEAK] = max(tally[PEAK], count)
                continue
            for i in range(count):
                coefficients[i] *= 1 - (words[b >> 6, i] >> (b & 63) & 1)
        elif kind == DAMP:
            for i in range(count):
                losses[i] = 0.0
            for g in range(a, b):
                for index in range(pick(words, count, generators, g, flags, picked)):
                    losses[unsigned(picked[index])] += sines[g]
            handled = 0.0
            for i in range(count):
                handled += abs(coefficients[i]) * (1 + (b - a) * losses[i]) if losses[i] else 0.0
                coefficients[i] *= 1 - 2 * losses[i]
            tally[HANDLED] += handled
        elif kind == BRANCH:
            syndromes, touched = paired, heads[b, SELECTS]
            for i in range(count):
                syndromes[i] = 0
            for j in range(heads[b, RANK]):
                size = pick(words, count, generators, a + j, flags, picked)
                touched += size
                for index in range(size):
                    syndromes[unsigned(picked[index])] |= 1 << j
            if not touched:
                continue
            entries = starts[heads[b, BASE] :], moves, weights, syndromes
            draws = threshold, scramble(key) | 1 if key else 0, tally
            old = count
            count = _branch(words, coefficients, count, generators, sines, a, *entries, *draws)
            if count > old:
                tally[HANDLED] += _merge(words, coefficients, count, table)
        else:
            if kind == RETIRE:
                handled = _retire(words, coefficients, count, a, keys, states)
                if not handled:
                    continue
                tally[HANDLED] += handled
            tally[HANDLED] += _merge(words, coefficients, count, table)
        count = _sift(words, coefficients, count, threshold, key, tally)
        tally[PEAK] = max(tally[PEAK], count)
    return count, stop
