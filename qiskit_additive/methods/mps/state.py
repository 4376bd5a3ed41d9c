"""A matrix-product state, the rotations on it, where its wires are, and which to move next.

Where a free wire is an eigenstate of its letter, the letter is only a sign. So arithmetic on basis
states never builds an MPS.

A wire that is entangled with no other is *free*: a vector outside the MPS. A few wires are *open*
in the centre, where rotations act. The others are sites on two stacks, to its left and right, in
the order of their numbers. The centre carries an open wire to its partners, and then back home.
"""

import math

import numpy as np

from additive_core import costs
from additive_core.jit import kernel, subroutine
from additive_core.results import UNIT_ROUNDOFF
from qiskit_additive.methods.mps import tensors
from qiskit_additive.methods.mps.gates import NOBODY, WIDEST, Gates
from qiskit_additive.methods.mps.tensors import LEFT, RIGHT

# The entries of `tally`. The first two bound the distance from the true state vector.
# The last is the largest centre that has had to wait for memory.
CUT, ROUNDING, SKEW, SPLITS, SECONDS, WANTED = range(6)

# The rounding of one rotation or product with a unit vector, relative to the Frobenius norm.
STEP_ROUNDING = 16 * UNIT_ROUNDOFF
# Less than this is the noise of earlier rounding, and is cut even past the allowance.
NOISE = 1e-13
# The time of a rotation, of a change to the MPS, of a pass over one entry, and of one
# multiplication in BLAS and in Gram–Schmidt.
GATE_SECONDS, MOVE_SECONDS, ENTRY_SECONDS = (costs.seconds(steps=steps) for steps in (120, 1200, 4))
BLAS_SECONDS, SPLIT_SECONDS = costs.seconds(blas_flops=12), costs.seconds(flops=10)
# Where a wire is, besides `LEFT` and `RIGHT`. `order[where, : heights[where]]` lists those there.
OPEN, FREE = 2, 3
# The columns of `table`: that place, the height there, and a site's start in its pool and bonds.
WHERE, HEIGHT, START, INNER, OUTER = range(5)


class MPS:
    """|0…0⟩ on its way through `gates`. It may cut off a norm of `allowance` in all.

    Attributes:
        done: The gates applied. It passes their number once all sites are on the left stack.
        skews: For each site Q, a bound on ‖QQ† − 1‖. `tally[SKEW]` sums those of all there were.
    """

    def __init__(self, gates: Gates, angles: np.ndarray, allowance: float) -> None:
        count = int(gates.outputs.max()) + 1
        self._gates = gates.wires, gates.letters, angles, gates.first_hub, float(allowance)
        self.done = 0
        self.vectors = np.tile([1 + 0j, 0], (count, 1))
        self.table = np.full((count, 5), FREE)
        self.skews = np.zeros(count)
        self.tally = np.zeros(6)
        self.tally[ROUNDING] = STEP_ROUNDING * (len(angles) + gates.swaps)
        self._order = np.zeros((3, count + 1), np.int64)
        self._heights = np.zeros(3, np.int64)
        # The entries of both stacks and of the centre, and how many each has.
        self._pools = np.ones((3, 2**10), complex)
        self._tops = np.array([0, 0, 1])
        self._shape = np.ones(3, np.int64)

    @property
    def centre(self) -> np.ndarray:
        return self._pools[OPEN, : self._tops[OPEN]].reshape(self._shape)

    @property
    def entries(self) -> int:
        """The numbers that the next step may hold."""
        return int(self._tops.sum() + max(self.centre.size, self.tally[WANTED]))

    @property
    def wires(self) -> np.ndarray:
        """Those of the left stack, from the left."""
        return self._order[LEFT, : self._heights[LEFT]]

    def site(self, wire: int) -> np.ndarray:
        side, _, start, inner, outer = self.table[wire].tolist()
        return self._pools[side, start : start + 2 * inner * outer].reshape(inner, 2, outer)

    def advance(self, seconds: float) -> None:
        """Go on until the tally passes this time, or the MPS needs more memory."""
        needed = int(max(self._tops.max() + self.centre.size, self.tally[WANTED]))
        if needed > self._pools.shape[1]:
            pools = np.empty((3, 2 * needed), complex)
            for side, top in enumerate(self._tops):
                pools[side, :top] = self._pools[side, :top]
            self._pools = pools
        layout = self.table, self._order, self._heights, self._tops, self._shape
        numbers = self.vectors, self._pools, self.skews, self.tally
        self.done = _advance(self._gates, self.done, seconds, layout, numbers)


@subroutine
def _eigenvalue(vectors: np.ndarray, wire: int, letter: int, tally: np.ndarray) -> int:
    """±1 if a free wire is an eigenstate of the letter, which it then becomes exactly; else 0."""
    a, b = vectors[wire, 0], vectors[wire, 1]
    # The letter takes (a, b) to (c, d).
    c, d = (a, -b) if letter == 1 else (b, a) if letter == 2 else (-1j * b, 1j * a)
    sign = 1 if (a.conjugate() * c + b.conjugate() * d).real > 0 else -1
    u, v = (a - sign * c) * 0.5, (b - sign * d) * 0.5
    gap = abs(u.real) + abs(u.imag) + abs(v.real) + abs(v.imag)
    if gap > NOISE:
        return 0
    if gap:
        vectors[wire, 0], vectors[wire, 1] = (a + sign * c) * 0.5, (b + sign * d) * 0.5
        tally[ROUNDING] += gap + STEP_ROUNDING
    return sign


@subroutine
def _apply(
    wires: np.ndarray,
    letters: np.ndarray,
    angle: float,
    centre: np.ndarray,
    table: np.ndarray,
    numbers: tuple[np.ndarray, ...],
) -> None:
    """A rotation on one wire, wherever it is, or on several open ones."""
    vectors, pools, skews, tally = numbers
    x, z, mix, wire = 0, 0, complex(0.0, -math.sin(angle / 2)), NOBODY
    for slot in range(WIDEST):
        if wires[slot] != NOBODY:
            wire = wires[slot]
            place = table[wire, HEIGHT] if table[wire, WHERE] == OPEN else 0
            x, z = x | (letters[slot] >> 1) << place, z | (letters[slot] & 1) << place
            mix *= 1j if letters[slot] == 3 else 1
    where, rows, size = table[wire, WHERE], 1, 2
    if where == FREE:
        entries, start, block = vectors.reshape(-1), 2 * wire, 1
    elif where == OPEN:
        entries, start, size = centre.reshape(-1), 0, len(centre)
        block = centre.size // size
    else:
        entries, start = pools.reshape(-1), where * pools.shape[1] + table[wire, START]
        rows, block = table[wire, INNER], table[wire, OUTER]
    cos = math.cos(angle / 2)
    for row in range(rows):
        tensors.rotate(entries, start + 2 * row * block, size, block, x, z, cos, mix)
    rounding = STEP_ROUNDING * math.sqrt(rows)
    skews[wire] += 3 * rounding
    tally[SKEW] += 3 * rounding
    tally[ROUNDING] += rounding
    tally[SECONDS] += ENTRY_SECONDS / 2 * rows * size * block


@kernel()
def _advance(
    gates: tuple[np.ndarray, np.ndarray, np.ndarray, int, float],
    done: int,
    pause: float,
    layout: tuple[np.ndarray, ...],
    numbers: tuple[np.ndarray, ...],
) -> int:
    """Each round applies a gate or makes one move, so that a pause is never far off."""
    wires, letters, angles, first_hub, allowance = gates
    (table, order, heights, tops, shape), (vectors, pools, skews, tally) = layout, numbers
    centre = pools[OPEN, : tops[OPEN]].reshape(shape[0], shape[1], shape[2])
    needed = np.empty(WIDEST, np.int64)
    while done <= len(angles) and tally[SECONDS] <= pause:
        if max(tops[LEFT], tops[RIGHT], centre.size) + centre.size > pools.shape[1]:
            break
        tally[SECONDS] += GATE_SECONDS
        sign, count = 1, 0
        for slot in range(WIDEST):
            needed[slot] = wire = wires[done, slot] if done < len(angles) else NOBODY
            if wire != NOBODY and table[wire, WHERE] == FREE:
                value = _eigenvalue(vectors, wire, letters[done, slot], tally)
                sign, needed[slot] = sign * (value or 1), NOBODY if value else wire
            count += needed[slot] != NOBODY
        wire, side, stray = NOBODY, LEFT, NOBODY
        if count > 1 or done == len(angles):
            wire, side, stray = next_move(needed, first_hub, table, order, heights)
        if wire == NOBODY:
            if count:
                _apply(needed, letters[done], sign * angles[done], centre, table, numbers)
            done += 1
            continue

        tally[SECONDS] += MOVE_SECONDS + 2 * ENTRY_SECONDS * centre.size
        # An equal share of the allowance for each split that the pace so far predicts.
        splits = (tally[SPLITS] + len(table)) / (done + 1) * (len(angles) - done) + len(table)
        tolerance = max((allowance - tally[CUT]) / (splits + 1), NOISE)
        narrower, cut, inner = centre, math.inf, 0
        if stray != NOBODY:
            narrower, cut = tensors.without_vector(centre, table[stray, HEIGHT], vectors[stray])
        if cut <= tolerance:
            wire, where, centre, skews[stray] = stray, FREE, narrower, STEP_ROUNDING
        elif table[wire, WHERE] == OPEN:
            where, size, site = side, centre.size, pools[side, tops[side] :]
            table[wire, START], table[wire, OUTER] = tops[side], centre.shape[1 + side]
            place = table[wire, HEIGHT]
            centre, cut, skews[wire] = tensors.without_site(centre, side, place, tolerance, site)
            table[wire, INNER] = inner = centre.shape[1 + side]
            tops[side] += 2 * inner * table[wire, OUTER]
            tally[SECONDS] += SPLIT_SECONDS * size * inner
        elif table[wire, WHERE] == FREE:
            where, centre = OPEN, tensors.with_vector(centre, vectors[wire])
        else:
            where, inner = OPEN, table[wire, INNER]
            size = centre.size // inner * 2 * table[wire, OUTER]
            if size > pools.shape[1]:
                tally[WANTED] = size
                break
            site = pools[side, table[wire, START] : tops[side]]
            centre = tensors.with_site(centre, side, site.reshape(inner, 2 * table[wire, OUTER]))
            tops[side] = table[wire, START]
            tally[SECONDS] += BLAS_SECONDS * centre.size * inner
        if where == OPEN:
            tally[ROUNDING] += STEP_ROUNDING + 4 * UNIT_ROUNDOFF * (inner + 2) * math.sqrt(inner)
        else:
            tally[ROUNDING] += STEP_ROUNDING * (inner + 2)
            tally[SPLITS] += 1
            tally[CUT] += cut
            tally[SKEW] += skews[wire]
        relocate(wire, where, table, order, heights)
    # To return an array would run Python, which turns a Ctrl-C into a `SystemError`.
    shape[0], shape[1], shape[2] = centre.shape
    tops[OPEN] = centre.size
    for index, entry in enumerate(centre.reshape(-1)):
        pools[OPEN, index] = entry
    return done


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
