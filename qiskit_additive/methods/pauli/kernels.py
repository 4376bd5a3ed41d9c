"""The steps of Pauli propagation, on one core, for a value or onto a tape.

A term whose size s is below `threshold` is dropped if the `seed` is 0. Otherwise it plays roulette:
it is scaled up to the threshold with probability s/threshold, and is dropped if not. `tally` adds
up what that costs.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import kernel, subroutine
from additive_core.results import UNIT_ROUNDOFF
from qiskit_additive.methods.pauli.terms import (
    DRAW,
    LETTER,
    SKIP,
    STEP,
    Tape,
    Terms,
    add,
    clear,
    remove,
    scale,
    size_of,
    size_of_branch,
    turn,
    turn_alone,
    write,
)
from qiskit_additive.model.bits import (
    GOLDEN,
    anticommuting,
    lowest_bit,
    popcount,
    scramble,
    shift_right,
)
from qiskit_additive.model.transfers import BASE, RANK, SELECTS

# A step is (kind, a, b).
MERGE = 0  # Add up equal terms.
ROTATE = 1  # Undo rotation a, whose pivot is b.
DAMP = 2  # Undo the noise channel of operations a up to b.
RETIRE = 3  # Take the input's expectation on qubit a.
BRANCH = 4  # Undo transfer b, whose generators are the operations from a on.
PRUNE = 5  # Remove the terms with X on b, the pivot of a transfer.
CHOOSE = 6  # Keep one term of each sample. The bits a of a hash number the samples.

# The entries of `tally`.
DROPPED = 0  # Σ|c| over the terms that fell below the threshold.
LOST = 1  # Σs over the same.
VARIANCE = 2  # Σc²(threshold − s)/s over those that played roulette.
HANDLED = 3  # The rounding error is at most `ROUNDING` times this.
WORK = 4  # Terms times steps.
PEAK = 5  # The most terms at once.
TALLIES = 6

ROUNDING = 12 * UNIT_ROUNDOFF
# The search for the terms that anticommute with one string, as a share of a step.
SEARCH_WORK = 1 / 8
# Only 0 is below this.
TINIEST = math.ulp(0.0)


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


@subroutine
def _draw(course: Course, step: int, hashed: int) -> float:
    """Uniform below 1. Drawn by a term's hash, it depends on no order, and so on no thread."""
    word = scramble(scramble(hashed) + scramble(course.seed + step * GOLDEN))
    return shift_right(word, 11) * 2.0**-53


@subroutine
def _rotate(
    terms: Terms, tape: Tape | None, count: int, course: Course, step: int
) -> tuple[int, int]:
    """P → cos·P + sin·iGP for the terms that anticommute with G.

    Returns the new count, and the number of terms that were changed or made. `lists[0]` has those.
    """
    (words, _, _, tally, lists, table, _), row = terms, course.steps[step, 1]
    generator, angle = course.generators[row], (course.cosines[row], course.sines[row], row)
    picked, firsts, seconds, childless = lists[0], lists[1], lists[2], lists[3]
    size = pick(words, count, generator, picked)
    turns = pairs = match(words, size, generator, lists, table)
    for k in range(pairs):
        a, b = unsigned(firsts[k]), unsigned(seconds[k])
        firsts[k], seconds[k] = picked[a], picked[b]
        picked[a], picked[b] = ~picked[a], ~picked[b]  # Marks them until the next loop.

    # A lone term gets a partner unless that would be too small. Half of what a pivot's rotation
    # makes is worthless, though, and must not count as dropped.
    least = TINIEST if course.seed or course.steps[step, 2] >= 0 else max(course.threshold, TINIEST)
    alone, handled, lost = 0, 0.0, 0.0
    for a in range(size):
        mark = picked[a] >> 31  # −1 in a pair, and else 0.
        firsts[unsigned(turns)] = childless[unsigned(alone)] = picked[a] = i = picked[a] ^ mark
        grows = (1 + mark) & (size_of_branch(terms, tape, i, angle) >= least)
        turns, alone = turns + grows, alone + 1 + mark - grows
    for a in range(alone):
        lost += size_of_branch(terms, tape, childless[a], angle)
        handled += turn_alone(terms, tape, childless[a], angle)
    tally[DROPPED] += abs(angle[1]) * handled
    tally[LOST] += lost
    new, phases = turns - pairs, lists[3]
    for k in range(new):
        seconds[unsigned(pairs + k)] = picked[unsigned(size + k)] = count + k
        clear(terms, tape, count + k)
    for w in range(len(words)):
        word, flips = words[w], generator[w]
        for k in range(new):
            word[unsigned(count + k)] = word[unsigned(firsts[unsigned(pairs + k)])] ^ flips

    list_phases(words, firsts, turns, generator, phases)
    for k in range(turns):
        swap = (firsts[k] ^ seconds[k]) * (phases[k] >> 1 & 1)
        handled += turn(terms, tape, firsts[k] ^ swap, seconds[k] ^ swap, angle)
    tally[HANDLED] += handled
    return count + new, size + new


@subroutine
def _damp(terms: Terms, tape: Tape | None, count: int, course: Course, step: int) -> float:
    """P → (1 − 2p)P, with p the chance of the errors that anticommute. Returns what it handled."""
    (words, coefficients, _, _, lists, _, losses), handled = terms, 0.0
    first, stop, picked = course.steps[step, 1], course.steps[step, 2], lists[0]
    for i in range(count):
        losses[i] = 0.0
    for g in range(first, stop):
        for index in range(pick(words, count, course.generators[g], picked)):
            losses[unsigned(picked[index])] += course.sines[g]
    for i in range(count):
        handled += abs(coefficients[i]) * (1 + (stop - first) * losses[i]) if losses[i] else 0.0
        scale(terms, tape, i, 1 - 2 * losses[i])
    return handled


@subroutine
def _write_product(words: np.ndarray, i: int, course: Course, first: int, move: int, j: int) -> int:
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
def _branch(terms: Terms, tape: Tape | None, count: int, course: Course, step: int) -> int:
    """Scale each term by its entry of a transfer, and append its other images, not yet merged."""
    words, coefficients, tally, lists = terms.words, terms.coefficients, terms.tally, terms.lists
    first, head = course.steps[step, 1], course.heads[course.steps[step, 2]]
    picked, syndromes, starts = lists[0], lists[1], course.starts[head[BASE] :]
    for i in range(count):
        syndromes[i] = 0
    is_felt = head[SELECTS]
    for j in range(head[RANK]):
        for index in range(pick(words, count, course.generators[first + j], picked)):
            syndromes[unsigned(picked[index])] |= 1 << j
            is_felt = 1
    # Roulette on a tape has to see the terms that it draws from.
    threshold = 0.0 if course.seed and tape is not None else course.threshold
    total, hashes = count, words[len(words) - 1]
    dropped = lost = variance = handled = 0.0
    for i in range(count * is_felt):
        start, stop = starts[unsigned(syndromes[i])], starts[unsigned(syndromes[i] + 1)]
        modulus, size = abs(coefficients[i]), size_of(terms, tape, i)
        for entry in range(start + 1, stop):
            weight, move = course.weights[unsigned(entry)], course.moves[unsigned(entry)]
            image = abs(weight) * size
            if image < max(threshold, TINIEST):
                dropped, lost = dropped + abs(weight) * modulus, lost + image
                variance += image * (threshold - image)
                handled += threshold if course.seed else 0.0
                hashed = hashes[i] + entry * GOLDEN
                if not course.seed or _draw(course, step, hashed) * threshold >= image:
                    write(tape, SKIP, i, weight)
                    continue
                weight *= threshold / image
            sign = _write_product(words, unsigned(i), course, first, move, unsigned(total))
            clear(terms, tape, total)
            handled += add(terms, tape, total, sign * weight, i)
            total += 1
        scale(terms, tape, i, course.weights[unsigned(start)])
        handled += abs(coefficients[i]) if course.weights[unsigned(start)] != 1 else 0.0
    tally[DROPPED] += dropped
    tally[LOST] += lost
    tally[VARIANCE] += variance
    tally[HANDLED] += handled + dropped
    return total


@subroutine
def _retire(terms: Terms, tape: Tape | None, count: int, course: Course, qubit: int) -> int:
    """Replace each letter on `qubit` by its expectation, and return how many there were."""
    words, picked, keys, handled = terms.words, terms.lists[0], course.keys, 0.0
    xs, zs, shift = words[qubit >> 6], words[len(words) // 2 + (qubit >> 6)], qubit & 63
    size = 0
    for term in range(count):
        picked[unsigned(size)] = term
        size += (xs[term] | zs[term]) >> shift & 1
    for index in range(size):
        i = unsigned(picked[index])
        x, z = xs[i] >> shift & 1, zs[i] >> shift & 1
        xs[i] ^= x << shift
        zs[i] ^= z << shift
        words[len(words) - 1, i] ^= (keys[0, qubit] & -x) ^ (keys[1, qubit] & -z)
        handled += abs(terms.coefficients[i])
        write(tape, LETTER, picked[index], 2.0 * x + z)
        scale(terms, tape, picked[index], course.states[qubit, unsigned(2 * x + z)])
    terms.tally[HANDLED] += handled
    return size


@subroutine
def _choose(terms: Terms, count: int, course: Course, step: int) -> None:
    """Draw one term of each sample by its modulus, give it that of them all, and zero the rest."""
    (words, coefficients, _, _, lists, _, norms), mask = terms, course.steps[step, 1]
    hashes, chosen = words[len(words) - 1], lists[0]
    for i in range(count):
        norms[unsigned(hashes[i] & mask)] = 0.0
    for i in range(count):
        sample = unsigned(hashes[i] & mask)
        norms[sample] += abs(coefficients[i])
        is_drawn = _draw(course, step, i) * norms[sample] < abs(coefficients[i])
        chosen[sample] = i if is_drawn else chosen[sample]
    for i in range(count):
        sample = unsigned(hashes[i] & mask)
        coefficients[i] = math.copysign(norms[sample], coefficients[i]) * (chosen[sample] == i)


@subroutine
def _merge(terms: Terms, tape: Tape | None, count: int, identity: np.ndarray) -> float:
    """Add each term to the first that equals it, and zero it. Returns Σ|c| over the sums."""
    lists, size, handled = terms.lists, 0, 0.0
    picked, later, earlier = lists[0], lists[1], lists[2]
    for i in range(count):
        picked[unsigned(size)] = i
        size += size_of(terms, tape, i) != 0
    for k in range(match(terms.words, size, identity, lists, terms.table) - 1, -1, -1):
        i, j = picked[unsigned(later[k])], picked[unsigned(earlier[k])]
        handled += add(terms, tape, j, 1.0, i)
        scale(terms, tape, i, 0.0)
    return handled


@subroutine
def _sift(
    terms: Terms, tape: Tape | None, count: int, changed: int, course: Course, step: int
) -> int:
    """Apply the threshold to the changed terms: all, or those in `lists[0]`. Returns the count."""
    threshold, tally, fallen, gone = course.threshold, terms.tally, 0, 0
    small, hashes = terms.lists[0], terms.words[len(terms.words) - 1]
    dropped = lost = variance = 0.0
    for k in range(changed):
        small[unsigned(fallen)] = i = k if changed == count else small[k]
        fallen += size_of(terms, tape, i) < max(threshold, TINIEST)
    for k in range(fallen):
        small[unsigned(gone)] = i = small[k]
        modulus, size = abs(terms.coefficients[unsigned(i)]), size_of(terms, tape, i)
        dropped, lost, survives = dropped + modulus, lost + size, False
        if course.seed and size:
            variance += modulus / size * modulus * (threshold - size)
            survives = _draw(course, step, hashes[unsigned(i)]) * threshold < size
            write(tape, DRAW, i, threshold - size)
            scale(terms, tape, i, threshold / size if survives else 1.0)
        gone += not survives
    for k in range(gone - 1, -1, -1):  # Backwards, so that the last term is never a gap itself.
        count = remove(terms, tape, small[unsigned(k)], count)
    tally[DROPPED] += dropped
    tally[LOST] += lost
    tally[VARIANCE] += variance
    tally[HANDLED] += fallen * threshold if course.seed else 0.0
    return count


@kernel(tiered=True, lean=True)
def advance(
    terms: Terms, tape: Tape | None, count: int, course: Course, limits: tuple[int, int, int, float]
) -> tuple[int, int]:
    """Run steps on the first `count` terms. Returns the new count, and the next step.

    It runs those from `start` to `stop`, or until the terms or the work pass their `limits`. No
    limit holds up the first step, which only merges.
    """
    (start, stop, most_terms, most_work), tally = limits, terms.tally
    for step in range(start, stop):
        if step and (count > most_terms or tally[WORK] > most_work):
            return count, step
        if not count:
            break
        kind, a, b = course.steps[step, 0], course.steps[step, 1], course.steps[step, 2]
        tally[WORK] += count
        may_repeat, changed = kind == MERGE, -1
        if kind == ROTATE and (course.sines[a] or course.cosines[a] < 0 or tape is not None):
            count, changed = _rotate(terms, tape, count, course, step)
        elif kind == DAMP:
            tally[WORK] += count * (b - a) * SEARCH_WORK
            tally[HANDLED] += _damp(terms, tape, count, course, step)
        elif kind == BRANCH:
            old, count = count, _branch(terms, tape, count, course, step)
            may_repeat = count > old
        elif kind == RETIRE:
            may_repeat = _retire(terms, tape, count, course, a) > 0
        elif kind == CHOOSE:
            _choose(terms, count, course, step)
        if may_repeat:
            tally[HANDLED] += _merge(terms, tape, count, course.generators[-1])
        if kind == PRUNE or (kind == ROTATE and b >= 0):
            for i in range(count):
                scale(terms, tape, i, 1.0 - (terms.words[b >> 6, i] >> (b & 63) & 1))
        changed = count if changed < 0 or b >= 0 else changed
        count = _sift(terms, tape, count, changed, course, step)
        tally[PEAK] = max(tally[PEAK], count)
        write(tape, STEP, step, tally[VARIANCE if course.seed else DROPPED])
    return count, stop


# Below, the terms that a step acts on are found, and those that it brings together. Whether a term
# takes part in a step is as good as random, so these loops do not branch on it: each writes an
# entry to its list, and counts it only if it belongs there. A term is a column of `words`, whose
# last row is the hash. A loop over those rows is the outer one, since they are few.


@subroutine
def pick(words: np.ndarray, count: int, generator: np.ndarray, picked: np.ndarray) -> int:
    """List the terms that anticommute with the generator, in order, and return their number."""
    size = 0
    for start in range(0, count, 64):
        found = left = anticommuting(generator, words, start, count)
        for run in range(0, popcount(found), 16):  # Whole runs, which are easier to predict.
            for k in range(16):
                picked[unsigned(size + run + k)] = start + lowest_bit(left)
                left &= left - 1
        size += popcount(found)
    return size


@subroutine
def match(
    words: np.ndarray, size: int, generator: np.ndarray, lists: np.ndarray, table: np.ndarray
) -> int:
    """Find the picked terms that are the generator times an earlier one, and return their number.

    `lists[0]` holds the `size` picked terms. Their places there go to `lists[1]`, in order, and
    the place of the nearest such earlier term to `lists[2]`. `lists[3]` and `table` are scratch.
    """
    picked, later, earlier, links, last = lists[0], lists[1], lists[2], lists[3], len(words) - 1
    hashes, shift, bits = words[last], generator[last], 4
    while 1 << bits < 6 * size and 2 << bits <= table.size:
        bits += 1
    for slot in range(1 << bits):  # That also brings it into the cache.
        table[slot] = -1
    crowded = suspects = found = 0
    for a in range(size):
        hashed = hashes[unsigned(picked[a])]
        place = unsigned(shift_right(min(hashed, hashed ^ shift) * GOLDEN, 64 - bits))
        links[a] = b = table[place]
        table[place] = later[unsigned(crowded)] = a
        crowded += b >= 0
    for index in range(crowded):  # Most share their slot with one term of another hash.
        a = later[unsigned(suspects)] = later[index]
        i, b = unsigned(picked[unsigned(a)]), unsigned(links[unsigned(a)])
        suspects += (hashes[i] ^ hashes[unsigned(picked[b])] == shift) | (links[b] >= 0)
    for index in range(suspects):
        a = later[index]
        i, b = unsigned(picked[unsigned(a)]), links[unsigned(a)]
        while b >= 0:
            j, w = unsigned(picked[unsigned(b)]), len(words)
            while w > 0 and words[w - 1, i] ^ words[w - 1, j] == generator[w - 1]:
                w -= 1
            if w <= 0:
                later[unsigned(found)], earlier[unsigned(found)] = a, b
                found += 1
                break
            b = links[unsigned(b)]
    return found


@subroutine
def list_phases(
    words: np.ndarray, terms: np.ndarray, size: int, generator: np.ndarray, phases: np.ndarray
) -> None:
    """For terms P that anticommute with G, iGP is a plain string times 1 − (`phases` & 2)."""
    width = len(words) // 2
    for k in range(size):
        phases[k] = 1
    for w in range(width):
        gx, gz, xs, zs = generator[w], generator[width + w], words[w], words[width + w]
        for k in range(size if gx | gz else 0):
            x, z = xs[unsigned(terms[k])], zs[unsigned(terms[k])]
            phase = popcount(gx & gz) + popcount(x & z) + 2 * popcount(gz & x)
            phases[k] += phase - popcount((x ^ gx) & (z ^ gz))
