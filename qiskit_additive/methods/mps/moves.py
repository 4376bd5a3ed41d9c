"""Where the wires of an MPS are, and which to move next.

A wire that is entangled with no other is *free*: a vector outside the MPS. A few wires are *open*
in the centre, where rotations act. The others are sites on two stacks, to its left and right, in
the order of their numbers. The centre carries an open wire to its partners, and then back home.
"""

import numpy as np

from additive_core.jit import subroutine
from qiskit_additive.methods.mps.gates import NOBODY
from qiskit_additive.methods.mps.tensors import LEFT, RIGHT

# Where a wire is, besides `LEFT` and `RIGHT`. `order[where, : heights[where]]` lists those there.
OPEN, FREE = 2, 3
# The columns of `table`: that place, the height there, and a site's start in its pool and bonds.
WHERE, HEIGHT, START, INNER, OUTER = range(5)


@subroutine
def next_move(
    needed: np.ndarray, first_hub: int, table: np.ndarray, order: np.ndarray, heights: np.ndarray
) -> tuple[int, int, int]:
    """One move towards opening the `needed` wires.

    Returns a wire to split off or to take in, the side for that, and an open wire that is not
    needed. The first is `NOBODY` once all are open. With none needed, all wires go to the left.
    """
    side, depth, newcomer, count, fetches_hub = NOBODY, len(table) + 1, NOBODY, 0, False
    for wire in needed:
        count += wire != NOBODY
        where = OPEN if wire == NOBODY else table[wire, WHERE]
        if where == FREE:
            newcomer = wire
        elif where != OPEN:
            distance = 0 if wire >= first_hub else heights[where] - table[wire, HEIGHT]
            fetches_hub |= wire >= first_hub
            if distance < depth:
                side, depth = where, distance
    if not count:
        side = RIGHT
    if side == NOBODY and newcomer == NOBODY:
        return NOBODY, LEFT, NOBODY

    # A wire is at home if its number lies between those of the nearest sites.
    below, above = -1, len(table)
    for height in range(heights[LEFT] - 1, -1, -1):
        if order[LEFT, height] < first_hub:
            below = order[LEFT, height]
            break
    for height in range(heights[RIGHT] - 1, -1, -1):
        if order[RIGHT, height] < first_hub:
            above = order[RIGHT, height]
            break
    homeward, stray, lowest, highest = NOBODY, NOBODY, len(table), NOBODY
    wanted = needed[0], needed[1], needed[2]
    for wire in order[OPEN, : heights[OPEN]]:
        if wire not in wanted:
            stray = wire
            if wire < first_hub and not below < wire < above:
                homeward = max(homeward, RIGHT if wire > above else LEFT)
    for wire in order[OPEN, : heights[OPEN]]:
        is_hub, is_spare = wire >= first_hub, wire not in wanted
        may_stay = is_spare or (not is_hub and (fetches_hub or homeward != NOBODY))
        if may_stay and (is_hub or below < wire < above):
            lowest, highest = min(lowest, wire), max(highest, wire)

    if homeward != NOBODY:
        side = homeward
    elif side == NOBODY and highest != NOBODY:
        side = RIGHT if lowest < newcomer else LEFT
    if highest != NOBODY:
        wire = lowest if side == RIGHT else highest
        return wire, 1 - side, wire
    if side == NOBODY:
        return newcomer, LEFT, NOBODY
    return order[side, heights[side] - 1] if heights[side] else NOBODY, side, stray


@subroutine
def relocate(
    wire: int, where: int, table: np.ndarray, order: np.ndarray, heights: np.ndarray
) -> None:
    """Put a wire on top of another list."""
    was = table[wire, WHERE]
    if was != FREE:
        heights[was] -= 1
        for height in range(table[wire, HEIGHT], heights[was]):
            order[was, height] = order[was, height + 1]
            table[order[was, height], HEIGHT] = height
    table[wire, WHERE] = where
    if where != FREE:
        order[where, heights[where]], table[wire, HEIGHT] = wire, heights[where]
        heights[where] += 1
