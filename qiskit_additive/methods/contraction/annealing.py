"""Simulated annealing over rotations of a tree: ((A, B), C) → ((A, C), B) under a node P.

A rotation changes one boundary, to (A + C) ∩ (B + P). It works on the images of the four boundaries
in one word. The dimension of their sum is known, so an image that loses one is noticed, and that
rotation is left out.

A basis here is *reduced*: no row has the highest bit of an earlier one.
"""

import math

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import kernel, lean_kernel, subroutine
from qiskit_additive.methods.contraction.tree import WORD
from qiskit_additive.model.bits import GOLDEN, scramble, shift_right

# The cost of a join counts the entries of its three tables, and this for each complex product.
PRODUCT_COST = 1 / 8
# Below this width of its narrowest table, the products of a join are not counted with care.
THIN = 6
# The rows of `sizes`.
WIDTH, RANK = 0, 1
_POWERS = 2.0 ** np.arange(1024)


@subroutine
def _extend(keys: np.ndarray, known: int, count: int) -> int:
    """Reduce the first `count` keys to a basis, as the first `known` are. Returns its size."""
    for i in range(known):
        pivot = keys[i]
        for j in range(unsigned(known), unsigned(count)):
            keys[j] = min(keys[j], keys[j] ^ pivot)
    for i in range(known, count):
        keys[known] = pivot = keys[i]
        known += pivot != 0
        for j in range(unsigned(i + 1), unsigned(count)):
            keys[j] = min(keys[j], keys[j] ^ pivot)
    return known


@subroutine
def _sum(spaces: np.ndarray, sizes: np.ndarray, a: int, b: int, keys: np.ndarray) -> int:
    """Put a reduced basis of the sum of two boundaries in `keys`, and return its size."""
    if sizes[WIDTH, a] < sizes[WIDTH, b]:
        a, b = b, a
    known, more = sizes[WIDTH, a], sizes[WIDTH, b]
    for i in range(unsigned(known)):
        keys[i] = spaces[a, i]
    for i in range(unsigned(more)):
        keys[unsigned(known) + i] = spaces[b, i]
    return _extend(keys, known, known + more)


@subroutine
def _meet(basis: np.ndarray, known: int, keys: np.ndarray, count: int, found: np.ndarray) -> int:
    """Put what a reduced basis shares with independent `keys` in `found`, and count it."""
    for j in range(unsigned(count)):
        found[j] = keys[j]
    for i in range(known):
        pivot = basis[i]
        for j in range(unsigned(count)):
            keys[j] = min(keys[j], keys[j] ^ pivot)
    size = 0
    for i in range(count):
        pivot, tag = keys[i], found[i]
        if not pivot:
            found[size] = tag
            size += 1
            continue
        for j in range(unsigned(i + 1), unsigned(count)):
            found[j] ^= tag if keys[j] ^ pivot < keys[j] else unsigned(0)
            keys[j] = min(keys[j], keys[j] ^ pivot)
    return size


@subroutine
def _cost(
    spaces: np.ndarray, sizes: np.ndarray, legs: tuple[int, int, int], rank: int, work: np.ndarray
) -> float:
    """Of the join between three boundaries, any two of which span `rank` dimensions."""
    a, b, p = legs
    width_a, width_b, width_p = sizes[WIDTH, a], sizes[WIDTH, b], sizes[WIDTH, p]
    entries = _POWERS[width_a] + _POWERS[width_b] + _POWERS[width_p]
    if rank >= WORD:
        return float(entries + PRODUCT_COST * _POWERS[rank])
    shared = max(width_a + width_b + width_p - 2 * rank, 0)
    if min(width_a, width_b, width_p) >= THIN:
        for i in range(width_b):
            work[0, i] = spaces[b, i]
        both = _meet(spaces[a], width_a, work[0], width_b, work[1])
        shared = _meet(spaces[p], width_p, work[1], both, work[0])
    return float(entries + PRODUCT_COST * _POWERS[width_a + width_b + width_p - rank - shared])


@subroutine
def _rotate(
    spaces: np.ndarray,
    sizes: np.ndarray,
    nodes: tuple[int, int, int, int, int],
    most: float,
    work: np.ndarray,
) -> tuple[float, float]:
    """Give node x the children a and c, if the two joins then cost under `most`.

    Returns their costs, or else 0 for both. The last row of `spaces` and `sizes` is spare.
    """
    a, b, c, x, p = nodes
    rank, spare = sizes[RANK, x] + sizes[RANK, p] - sizes[WIDTH, x], len(spaces) - 1
    if rank >= WORD:
        return 0.0, 0.0
    lower, upper = _sum(spaces, sizes, a, c, work[0]), _sum(spaces, sizes, b, p, work[1])
    sizes[WIDTH, spare] = width = lower + upper - rank
    least = 2 * _POWERS[width]
    for node in (a, b, c, p):
        least += _POWERS[sizes[WIDTH, node]]
    if least >= most or _meet(work[0], lower, work[1], upper, spaces[spare]) != width:
        return 0.0, 0.0
    _extend(spaces[spare], width - width, width)
    below = _cost(spaces, sizes, (a, c, spare), lower, work)
    above = _cost(spaces, sizes, (spare, b, p), upper, work)
    if below + above >= most:
        return 0.0, 0.0
    for i in range(unsigned(width)):
        spaces[x, i] = spaces[spare, i]
    sizes[WIDTH, x], sizes[RANK, x], sizes[RANK, p] = width, lower, upper
    return below, above


@kernel()
def price(spaces: np.ndarray, sizes: np.ndarray, children: np.ndarray, costs: np.ndarray) -> None:
    """Reduce the bases in `spaces`, and fill in the cost of each join."""
    work = np.empty((2, 2 * WORD), np.uint64)
    for node in range(len(children)):
        _extend(spaces[node], node - node, min(sizes[WIDTH, node], WORD))
    for p in range((len(children) + 1) // 2, len(children)):
        costs[p] = _cost(spaces, sizes, (children[p, 0], children[p, 1], p), sizes[RANK, p], work)


@lean_kernel
def anneal(
    state: tuple[np.ndarray, ...],
    betas: np.ndarray,
    seed: int,
    best: np.ndarray,
    least: float,
    work: np.ndarray,
) -> float:
    """For each inverse temperature, try one rotation under each node.

    The `state` is as `price` leaves it. A tree that costs under `least` is written to `best`.
    Returns the least cost seen.
    """
    spaces, sizes, children, costs = state
    leaves = (len(children) + 1) // 2
    for beta in betas:
        for p in range(leaves, len(children)):
            seed += GOLDEN
            draw = scramble(seed)
            side, turn = draw & 1, draw >> 1 & 1
            side = side if children[p, side] >= leaves else 1 - side
            x, c = children[p, side], children[p, 1 - side]
            if x < leaves:
                continue
            a, b = children[x, turn], children[x, 1 - turn]
            chance = (shift_right(draw, 12) + 1) * 2.0**-52
            most = (costs[x] + costs[p]) * math.exp(-math.log(chance) / beta)
            below, above = _rotate(spaces, sizes, (a, b, c, x, p), most, work)
            if below:
                children[x, 1 - turn], children[p, 1 - side] = c, b
                costs[x], costs[p] = below, above
        total = 0.0
        for cost in costs:
            total += cost
        if total < least:
            least = total
            for p in range(len(children)):
                best[p, 0], best[p, 1] = children[p, 0], children[p, 1]
    return least
