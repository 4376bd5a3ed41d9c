"""Find a cheap tree for a network, and the forms to fix so that its tables fit the memory.

The search counts its work and never reads a clock, so a network always gets the same tree.

It anneals over rotations of the tree: ((A, B), C) → ((A, C), B) under a node P. A rotation changes
one boundary, to (A + C) ∩ (B + P). It works on the images of the four boundaries in one word. The
dimension of their sum is known, so an image that loses one is noticed, and that rotation is left
out.

A basis here is *reduced*: no row has the highest bit of an earlier one.
"""

import collections
import functools
import heapq
import itertools
import math
import operator
from typing import NamedTuple

import numpy as np
from numba import uint64 as unsigned
from numpy.typing import ArrayLike

from additive_core import costs
from additive_core.jit import kernel, subroutine
from additive_core.options import Options
from additive_core.running.runner import run_tasks
from additive_core.running.threads import check_stopped
from qiskit_additive.methods.contraction.network import Shape
from qiskit_additive.methods.contraction.tree import MAX_WIDTH, WORD, Relations
from qiskit_additive.model.bits import GOLDEN, scramble, shift_right
from qiskit_additive.model.forms import Span, intersection

# A rotation takes about this many steps of a kernel, and each call tries at most so many.
ROTATION_STEPS, ROTATIONS_PER_CALL = 250, 2**18
# The first round passes over the tree this often. Each next one takes longer by this factor.
FIRST_PASSES, GROWTH = 100, 1.6
# The inverse temperatures of a run from a start, of one from the best tree, and after a slice.
HOT, WARM, COOL = (1.0, 10.0), (3.0, 14.0), (6.0, 16.0)
# The search ends once it has taken this share of the time of the contractions that it is for.
SEARCH_SHARE = 0.5
# The forms of a slice are drawn from so many of the widest boundaries.
CANDIDATES = 4
# Tables that fit the memory are sliced further, to be shared out among cores, while a slice takes
# this long and a half of it no more than this share.
LONG_SLICE_SECONDS, CHEAP_HALF = 0.2, 0.56
# Slicing is given up once it has multiplied the work by this.
MOST_OVERHEAD = 32
# After n rounds, all further ones are not expected to gain more than HOPE/n bits.
HOPE = 28
# Once three late rounds leave this share of the cost, further uses buy no more search.
FLAT = 0.93
# The annealing cannot move the widest joins of a wider tree.
STUCK = 56
# The steps of a kernel for each entry that the cost of a tree counts.
ENTRY_STEPS = 5
KEPT_SEARCHES = 256
# The cost of a join counts the entries of its three tables, and this for each complex product.
PRODUCT_COST = 1 / 8
# Below this width of its narrowest table, the products of a join are not counted with care.
THIN = 6
# The rows of `sizes`.
WIDTH, RANK = 0, 1
_COST = operator.attrgetter("cost")
_POWERS = 2.0 ** np.arange(1024)


class Layout(NamedTuple):
    """A tree for a network, and the cost of its joins in one slice."""

    shape: Shape
    children: np.ndarray
    widths: np.ndarray
    cost: float

    @property
    def width(self) -> int:
        return int(self.widths.max())

    @property
    def seconds(self) -> float:
        """Of all slices, each with its pass up the tree and the pass down."""
        each = costs.seconds(steps=ENTRY_STEPS * self.cost, calls=10 * len(self.children))
        return float(2 ** len(self.shape.fixed) * each)

    @property
    def entries(self) -> float:
        """Of all the tables of one slice."""
        return float(np.exp2(self.widths).sum())


class Search:
    """Rounds of growing length. Each anneals a new start, and the best tree so far once more.

    Threads may both work out a round, and get the same one.
    """

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        # The order of Pauli propagation suits a deep circuit on few qubits.
        one_qubit = Shape(shape.bases, (0,) * len(shape.bases), ())
        self._in_time = _annealed(shape, _by_qubit(one_qubit, 0))
        self._by_qubit = _annealed(shape, _by_qubit(shape, 0))
        self._rounds = {0: min(self._in_time, self._by_qubit, key=_COST)}
        self._halves: dict[tuple[int, int], Layout] = {}

    @staticmethod
    @functools.lru_cache(maxsize=KEPT_SEARCHES)
    def of(shape: Shape) -> "Search":
        """The one search for all networks of a shape, whatever their angles and error rates."""
        return Search(shape)

    def last_round(self, uses: int, goal: float = math.inf, seconds: float = math.inf) -> int:
        """The round after which more search would not pay, for so many contractions.

        It ends earlier after `seconds`, or once a contraction within `goal` seconds is hopeless.
        """
        for number in itertools.count():
            layout, spent = self.layout(number), self.seconds(number)
            is_stuck = number and layout.width > (MAX_WIDTH if number < 3 else STUCK)
            is_hopeless = number and layout.seconds > goal * 2 ** (HOPE / number)
            is_flat = number > 7 and layout.cost > FLAT * self.layout(number - 3).cost
            worth = SEARCH_SHARE * (1 if is_flat else uses) * layout.seconds
            if is_stuck or is_hopeless or spent >= min(seconds, worth):
                break
        return number

    def seconds(self, rounds: int) -> float:
        """The time of the first so many rounds."""
        leaves = len(self.shape.bases)
        rotations = leaves * sum(map(_passes, range(1, rounds + 1)))
        return 2 * costs.seconds(steps=ROTATION_STEPS * rotations, calls=5 * leaves * rounds)

    def layout(self, number: int, slicings: int = 0) -> Layout:
        """The best tree after a round, with so many forms fixed."""
        if slicings and (number, slicings) not in self._halves:
            whole, passes = self.layout(number, slicings - 1), _passes(number) // 4
            self._halves[number, slicings] = _halved(whole, passes)
        if number not in self._rounds:
            best = self.layout(number - 1)
            runs, seconds = [(number, False), (number, True)], self.seconds(number) / 5
            found = run_tasks(Search._run, self, runs, Options(progress=False), seconds=seconds)
            self._rounds[number] = min(best, *found, key=_COST)
        return self._halves[number, slicings] if slicings else self._rounds[number]

    def slicings(self, number: int, entries: int) -> int | None:
        """The forms to fix so that a slice has at most so many entries; None if that is absurd."""
        count, whole = 0, self.layout(number)
        while (layout := self.layout(number, count)).entries > entries:
            if not layout.width or layout.seconds > MOST_OVERHEAD * whole.seconds:
                return None
            count += 1
        while (layout := self.layout(number, count)).seconds > LONG_SLICE_SECONDS * 2**count:
            if not layout.width or self.layout(number, count + 1).cost > CHEAP_HALF * layout.cost:
                break
            count += 1
        return count

    def _run(self, run: tuple[int, bool]) -> Layout:
        (number, is_new), shape = run, self.shape
        betas, seed = np.linspace(*HOT if is_new else WARM, _passes(number)), 2 * number + is_new
        children = (self._in_time if is_new else self._rounds[number - 1]).children
        # Where the two starts are close, or both too wide, they take turns.
        rival = self._in_time.width + (4 if number % 2 else -4)
        if is_new and (self._by_qubit.width <= rival or (number % 2 and rival > WORD)):
            children = _by_qubit(shape, number)
        return _annealed(shape, children, betas, seed)


@functools.lru_cache(maxsize=6)
def relations_of(shape: Shape) -> Relations:
    """What gives the boundaries of any tree. A round asks for them several times."""
    return Relations(shape.bases, shape.fixed)


def _passes(number: int) -> int:
    return int(FIRST_PASSES * GROWTH ** (number - 1))


def _annealed(shape: Shape, children: np.ndarray, betas: ArrayLike = (), seed: int = 0) -> Layout:
    """The best tree seen, the start included. Without `betas`, that start with its cost."""
    check_stopped()
    tree, betas = relations_of(shape).tree(children), np.asarray(betas)
    spaces = np.vstack([tree.spaces, tree.spaces[:1]])
    sizes = np.pad([tree.widths, tree.ranks], [(0, 0), (0, 1)])
    prices, work = np.zeros(len(children)), np.empty((2, 2 * WORD), np.uint64)
    price(state := (spaces, sizes, children.copy(), prices, work))
    start = Layout(shape, children, tree.widths, float(prices.sum()))
    if start.width > MAX_WIDTH or not betas.size:
        return start
    best, least = children.copy(), start.cost
    stride = ROTATIONS_PER_CALL // len(best) + 1
    for done in range(0, len(betas), stride):
        check_stopped()
        part, stream = betas[done : done + stride], seed << 32 | done
        least = anneal(state, part, stream, best, least)
    return _annealed(shape, best)


def _halved(layout: Layout, passes: int) -> Layout:
    """Fix a form that lies in many wide boundaries. One from a boundary widens no other."""
    relations = relations_of(layout.shape)
    tree = relations.tree(layout.children)
    widest = np.argsort(-tree.widths, kind="stable")
    widest = widest[tree.widths[widest] > max(layout.width - 8, 0)].tolist()
    spaces = {node: tree.spaces[node, : tree.widths[node]].tolist() for node in widest}
    found = []
    for origin in widest[:CANDIDATES]:
        shared, saved = spaces[origin], 0
        for space in spaces.values():
            if narrower := intersection(space, shared):
                shared, saved = narrower, saved + 2 ** len(space)
        found.append((saved, origin, shared[0]))
    _, origin, image = max(found)
    forms = relations.forms(layout.children, origin)
    form = Span(spaces[origin], forms).tag(image)
    shape = layout.shape._replace(fixed=(*layout.shape.fixed, form))
    # Runs differ widely, and every later slicing inherits the outcome.
    betas, seeds = np.linspace(*COOL, passes), (len(shape.fixed), len(shape.fixed) + 100)
    return min((_annealed(shape, layout.children, betas, seed) for seed in seeds), key=_COST)


def _by_qubit(shape: Shape, seed: int) -> np.ndarray:
    """Each qubit's leaves in time order, and then the qubits: for a shallow circuit.

    It always joins the two sets of qubits whose links grow the least by that.
    """
    children, rng = [(0, 0)] * len(shape.bases), np.random.default_rng(seed)

    def joined(first: int, second: int) -> int:
        """The parent of two nodes, where −1 stands for none."""
        if min(first, second) < 0:
            return max(first, second)
        children.append((first, second))
        return len(children) - 1

    nodes, names = dict[int, int](), itertools.count(-1, -1)
    for leaf, qubit in enumerate(shape.qubits):
        nodes[qubit] = joined(nodes.get(qubit, -1), leaf)
    links = collections.defaultdict[int, collections.Counter[int]](collections.Counter)
    for (a, b), count in shape.links:
        links[a][b] = links[b][a] = links[a][b] + count

    def ranked(a: int, b: int) -> tuple[int, float, int, int]:
        return min(links[a].total(), links[b].total()) - 2 * links[a][b], rng.random(), a, b

    pairs = sorted(ranked(a, b) for a in sorted(links) for b in links[a] if a < b)
    while pairs:
        *_, a, b = heapq.heappop(pairs)
        if a in links and b in links:
            nodes[part := next(names)] = joined(nodes.pop(a, -1), nodes.pop(b, -1))
            links[part] = both = links.pop(a) + links.pop(b)
            del both[a], both[b]
            for other, count in both.items():
                del links[other][a], links[other][b]
                links[other][part] = count
                heapq.heappush(pairs, ranked(part, other))
    functools.reduce(joined, nodes.values())
    return np.array(children)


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
def _join_cost(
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
    below = _join_cost(spaces, sizes, (a, c, spare), lower, work)
    above = _join_cost(spaces, sizes, (spare, b, p), upper, work)
    if below + above >= most:
        return 0.0, 0.0
    for i in range(unsigned(width)):
        spaces[x, i] = spaces[spare, i]
    sizes[WIDTH, x], sizes[RANK, x], sizes[RANK, p] = width, lower, upper
    return below, above


@kernel()
def price(state: tuple[np.ndarray, ...]) -> None:
    """Reduce the bases in `spaces`, and fill in the cost of each join."""
    spaces, sizes, children, costs, work = state
    for node in range(len(children)):
        _extend(spaces[node], node - node, min(sizes[WIDTH, node], WORD))
    for p in range((len(children) + 1) // 2, len(children)):
        legs = children[p, 0], children[p, 1], p
        costs[p] = _join_cost(spaces, sizes, legs, sizes[RANK, p], work)


@kernel(lean=True)
def anneal(
    state: tuple[np.ndarray, ...], betas: np.ndarray, seed: int, best: np.ndarray, least: float
) -> float:
    """For each inverse temperature, try one rotation under each node.

    The `state` is as `price` leaves it. A tree that costs under `least` is written to `best`.
    Returns the least cost seen.
    """
    spaces, sizes, children, costs, work = state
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
