"""Find the terms that a step acts on, and those that it brings together.

A term is a column of `words`, whose last row is the hash. Whether a term takes part in a step is as
good as random, so these loops do not branch on it: each writes an entry to its list, and counts it
only if it belongs there. A loop over the rows of `words` is the outer one, since they are few.
"""

import numpy as np
from numba import uint64 as unsigned  # An unsigned index spares the test for a negative one.

from additive_core.jit import subroutine
from qiskit_additive.model.bits import GOLDEN, anticommuting, lowest_bit, popcount, shift_right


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
            j, w = unsigned(picked[unsigned(b)]), last
            while (
                w >= 0 and words[unsigned(w), i] ^ words[unsigned(w), j] == generator[unsigned(w)]
            ):
                w -= 1
            if w < 0:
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
