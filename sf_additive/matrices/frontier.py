"""Sum the matchings exactly, by eliminating one class of vertices after another.

Equal rows and columns are merged into classes of interchangeable vertices. The frontier holds the
classes that an eliminated vertex may have been matched to. The state has an axis for each, which
counts the vertices taken from it. So the order of the classes has to keep the frontier small.
`docs/explanation/matrices.md` bounds the rounding.
"""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Iterator

import mpmath
import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import breadth_first_order

from additive_core import costs
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from sf_additive.matrices.matchings import WIDE, Array, Hafnian, Matchings, Permanent, WideValue

# No affordable elimination has more classes in its frontier.
MOST_NEIGHBOURS = 24
# 128 MB of complex numbers, of which a step holds a few copies.
MAX_STATES = 2**23
# The calls into NumPy for each class.
_CALLS = 50
# In the sum of moduli, whatever is not 0 is raised to these, so that no product underflows.
_LEAST_STATE = 2.0**-700
_LEAST_WEIGHT = 2.0**-300
# The power of 2 of a state that is all 0.
_NOTHING = -(2**40)


@dataclasses.dataclass(frozen=True)
class Classes:
    """A graph whose perfect matchings are summed, with its twin vertices merged.

    Attributes:
        counts: The vertices in each class.
        weights: A symmetric sparse matrix: the edge between any two vertices of two classes.
        inner: The edge between any two vertices of one class.
        own: For the classes that have any, a weight for each vertex that belongs to it alone.
        partners: If this is the class itself, its `own` are loops. Otherwise they are further
            edges, each to one vertex of that class, which has the same `own`.
    """

    counts: Array
    weights: csr_array
    inner: Array
    own: dict[int, Array]
    partners: Array


def _merged(block: Matchings) -> Iterator[Classes]:
    """The ways to merge a connected block that leave few enough edges for an elimination."""
    yield from _of_graph(block) if isinstance(block, Hafnian) else _of_bipartite(block, {})
    if isinstance(block, Permanent) and not block.has_repeats:
        yield from _off_diagonal(block.matrix)


def _of_graph(block: Hafnian) -> Iterator[Classes]:
    """Twins agree outside their own two columns. A hash proposes them and a comparison decides."""
    edges, order = block.edges + 0.0, block.order
    keys = np.random.default_rng(0).integers(2**64, size=order, dtype=np.uint64)
    bits = edges.view(np.uint64).reshape(order, order, 2)
    codes = bits[..., 0] + np.uint64(3) * bits[..., 1]
    codes ^= codes >> np.uint64(32)
    hashes, leaders = codes @ keys, np.arange(order)
    inner = np.zeros(order, complex)
    for i in range(order):
        if leaders[i] < i:
            continue
        alike = hashes[i] - codes[i] * keys == hashes - codes[i] * keys[i]
        for j in i + 1 + np.flatnonzero(alike[i + 1 :]):
            if set(np.flatnonzero(edges[i] != edges[j])) <= {i, j}:
                leaders[j], inner[i] = i, edges[i, j]
    first, labels, counts = np.unique(leaders, return_inverse=True, return_counts=True)
    weights = edges[np.ix_(first, first)]
    if np.count_nonzero(weights) <= 2 * MOST_NEIGHBOURS * first.size:
        own = {int(c): block.loops[labels == c] for c in np.unique(labels[block.loops != 0])}
        yield Classes(counts, csr_array(weights), inner[first], own, np.arange(first.size))


def _of_bipartite(block: Permanent, excess: dict[int, tuple[int, complex]]) -> Iterator[Classes]:
    """The permanent of the block plus `excess`, {column: (row, entry)}, which has no row twice."""
    matrix = block.matrix + 0.0  # Makes −0 equal to 0 as bytes.
    of_rows, of_cols = (_labels(line.tobytes() for line in side) for side in (matrix, matrix.T))
    row_keys, col_keys = [(c, -1) for c in of_rows], [(-1, c) for c in of_cols]
    for j, (i, _) in excess.items():
        row_keys[i] = col_keys[j] = (of_rows[i], of_cols[j])
    of_rows, of_cols = _labels(row_keys), _labels(col_keys)
    firsts = [np.unique(labels, return_index=True)[1] for labels in (of_rows, of_cols)]
    matrix = matrix[np.ix_(*firsts)]
    height, size = len(matrix), sum(matrix.shape)
    if np.count_nonzero(matrix) > MOST_NEIGHBOURS * size:
        return
    counts = np.concatenate([np.bincount(of_rows, block.rows), np.bincount(of_cols, block.cols)])
    partners, own = np.arange(size), dict[int, Array]()
    for j, (i, value) in excess.items():
        row, col = int(of_rows[i]), height + int(of_cols[j])
        partners[row], partners[col] = col, row
        own[row] = own[col] = np.append(own.get(row, []), value)
    across = csr_array(matrix)
    weights = block_array([[None, across], [across.T, None]], format="csr")
    yield Classes(counts.astype(np.int64), weights, np.zeros(size, complex), own, partners)


def _off_diagonal(matrix: Array) -> Iterator[Classes]:
    """Write the matrix as one of few distinct rows, plus a diagonal in any order of the rows.

    Rows that are equal but for that diagonal differ in two places, and any three outvote it.
    """
    common, left = matrix.copy(), np.arange(len(matrix))
    excess: dict[int, tuple[int, complex]] = {}
    for _ in range(MOST_NEIGHBOURS):
        near = np.count_nonzero((matrix != matrix[left[0]])[left], axis=1) <= 2
        group, left = left[near], left[~near]
        if group.size >= 3:
            a, b, c = matrix[group[:3]]
            voted = np.where(a == b, a, c)
            for i in group.tolist():
                differ = np.flatnonzero(matrix[i] != voted).tolist()
                if len(differ) == 1 and (j := differ[0]) not in excess:
                    common[i, j], excess[j] = voted[j], (i, matrix.item(i, j) - voted.item(j))
        if not left.size:
            yield from _of_bipartite(Permanent.of(common), excess) if excess else ()
            return


def _labels(keys: Iterable[Hashable]) -> Array:
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in keys])


@dataclasses.dataclass(frozen=True)
class Elimination:
    """The classes in the order of their elimination, and the rough time on one core."""

    classes: Classes
    order: list[int]
    seconds: float

    def total(self) -> WideValue:
        """The sum, with a rounding error that is relative to the sum of its terms' moduli."""
        degrees = np.minimum(np.diff(self.classes.weights.indptr), 32)
        roundings = float(self.classes.counts @ (degrees + 24)) * UNIT_ROUNDOFF
        return self._sum(0.0), self._sum(_LEAST_STATE).real * math.expm1(2 * roundings)

    def _sum(self, floor: float) -> mpmath.mpc:
        """With a `floor`, it is that of the moduli. The state stands for itself times 2^power."""
        classes, counts, weights = self.classes, self.classes.counts, self.classes.weights
        parts = weights.data, classes.inner, *classes.own.values()
        kind = float if floor or not any(part.imag.any() for part in parts) else complex
        state, axes, power, done = np.ones((), kind), list[int](), 0, np.zeros(len(counts), bool)
        for c in self.order:
            check_stopped()
            span = slice(weights.indptr[c], weights.indptr[c + 1])
            is_later = ~done[weights.indices[span]]
            later, done[c] = weights.indices[span][is_later].tolist(), True
            for d in [*later, c] if c in classes.own else later:
                if d not in axes:
                    state, gained = _with_axis(state, classes, d, floor)
                    axes, power = [*{d, int(classes.partners[d])}, *axes], power + int(gained)
            state = np.rollaxis(state, axes.index(c)) if c in axes else state[None]
            state, axes = np.ascontiguousarray(state), [d for d in axes if d != c]
            strides = np.array([state.strides[1 + axes.index(d)] for d in later], np.int64)
            edges = np.append(weights.data[span][is_later], classes.inner[c])
            places = strides // state.itemsize, counts[later]
            flat, gained = _eliminate(
                state.reshape(len(state), -1), counts[c], *_unit(edges, kind, floor), *places, floor
            )
            state, power = flat.reshape(state.shape[1:]), power + int(gained)
        return WIDE.mpc(complex(state)) * WIDE.ldexp(1, power)


def quickest_elimination(block: Matchings) -> Elimination | None:
    """The best of a few orders, or None if each has more than `MAX_STATES` states at some step."""
    best = None
    for classes in _merged(block):
        for order in _orders(classes):
            plan = _priced(classes, order)
            if plan and (best is None or plan.seconds < best.seconds):
                best = plan
            if best and best.seconds < costs.seconds(calls=_CALLS * (3 * len(best.order) + 10)):
                return best  # A longer search would cost more than it can save.
    return best


def _priced(classes: Classes, order: Iterable[int]) -> Elimination | None:
    counts, partners = classes.counts.tolist(), classes.partners.tolist()
    starts, ends = classes.weights.indptr, classes.weights.indices
    done: dict[int, None] = {}
    frontier: set[int] = set()
    seconds = 0.0
    for c in order:
        later = [d for d in ends[starts[c] : starts[c + 1]].tolist() if d not in done]
        frontier.update(later, [c] if c in classes.own else [])
        frontier.update(partners[d] for d in (c, *later) if partners[d] != d)
        frontier = {d for d in frontier if d not in done}
        if math.prod(counts[d] + 1 for d in frontier) > MAX_STATES:
            return None
        frontier.discard(c)
        done[c] = None
        states = math.prod(counts[d] + 1 for d in frontier) + 50
        seconds += costs.seconds(calls=_CALLS, steps=0.7 * counts[c] * states * (len(later) + 10))
    return Elimination(classes, list(done), seconds)


def _orders(classes: Classes) -> Iterator[Iterable[int]]:
    """As given; then from both ends of a long path, greedily and breadth first."""
    size = len(classes.counts)
    yield range(size)
    links = csr_array((np.ones(size), (np.arange(size), classes.partners)))
    links = csr_array(links + (classes.weights != 0))
    ranking = breadth_first_order(links, 0, return_predecessors=False)
    for _ in range(2):
        ranking = breadth_first_order(links, ranking[-1], return_predecessors=False)
        if ranking.size < size:
            return
        for start in ranking[:2].tolist():  # In a permanent, a row and a column.
            yield _greedy(links, np.log2(classes.counts + 1), ranking, start)
        yield ranking.tolist()


def _greedy(links: csr_array, bits: Array, ranking: Array, start: int) -> Iterator[int]:
    """Always the class near the frontier that widens it least. `links` holds no empty row."""

    def near(c: int) -> Array:
        others = links.indices[links.indptr[c] : links.indptr[c + 1]]
        return np.asarray(others[others != c])

    size = len(bits)
    growth = np.array([bits[near(c)].sum() for c in range(size)])
    growth[ranking] += 1e-6 * np.arange(size) / size
    reached, barred = np.zeros(size, bool), np.full(size, np.inf)
    c = start
    for _ in range(size):
        yield c
        for d in (c, *near(c).tolist()):
            if not reached[d]:
                reached[d], others = True, near(d)
                growth[others] -= bits[d]
                growth[d] -= bits[d]
                barred[others] = barred[d] = 0.0
        growth[c] = np.inf
        c = int(np.argmin(growth + barred))


def _with_axis(state: Array, classes: Classes, c: int, floor: float) -> tuple[Array, int]:
    """The state with a first axis for the class and for any partner, and the power of 2 it gains.

    The own weights of the class take k vertices in eₖ(weights) ways.
    """
    taken, power = np.eye(1, classes.counts[c] + 1, dtype=state.dtype)[0], 0
    for weight in classes.own.get(c, ()):
        unit, shift = _unit(np.array([weight]), state.dtype, floor)
        power += _add(taken, 0, np.append(0, unit * taken[:-1]), shift, floor)
    taken = taken if classes.partners[c] == c else np.diag(taken)
    wider = np.multiply.outer(taken, state)
    if floor and c in classes.own:
        wider[np.multiply.outer(taken != 0, state != 0)] += floor
    return wider, power


def _unit(weights: Array, kind: DTypeLike, floor: float) -> tuple[Array, int]:
    """The weights over a power of 2 that brings the largest near 1, and that power."""
    parts = weights.astype(complex).view(float)
    shift = math.frexp(np.abs(parts).max())[1]
    unit = np.ldexp(parts, -shift).view(complex)
    if floor:
        return np.maximum(np.abs(unit), _LEAST_WEIGHT * (weights != 0)), shift
    return (unit if np.dtype(kind) == complex else unit.real.copy()), shift


@kernel()
def _eliminate(
    slices: Array, count: int, edges: Array, shift: int, strides: Array, counts: Array, floor: float
) -> tuple[Array, int]:
    """Match the `count` vertices of a class, of which `slices[k]` has k taken already.

    `edges`·2^`shift` lead to the axes of these `strides` and `counts`, and the last of them into
    the class itself. Gives the new state and its power of 2.
    """
    size = slices.shape[1]
    now, before, power, power_before = slices[0], np.zeros(size, slices.dtype), 0, 0
    for k in range(1, count + 1):
        new, power_new = np.zeros(size, slices.dtype), power + shift
        for axis in range(strides.size):
            stride, most = strides[axis], counts[axis]
            for taken in range(most):
                weight = edges[axis] * (most - taken)
                for start in range(taken * stride, size, stride * (most + 1)):
                    for i in range(np.uint64(start), np.uint64(start + stride)):
                        new[np.uint64(i) + np.uint64(stride)] += weight * now[i]
        if k < len(slices):
            power_new = _add(new, power_new, slices[k], 0, floor)
        if k >= len(slices) or edges[-1] != 0:
            before *= edges[-1] * (count - k + 1)
            power_new = _add(new, power_new, before, power_before + shift, floor)
        before, power_before, now, power = now, power, new, power_new
    return now, power


@kernel()
def _add(target: Array, power: int, source: Array, power_source: int, floor: float) -> int:
    """Add `source` to `target`, each with its power of 2, and give the new power.

    That power brings the largest entry of either near 1.
    """
    top = max(power + _power_of(target), power_source + _power_of(source), _NOTHING)
    a = math.ldexp(1.0, int(min(max(power - top, -2000), 1000)))
    b = math.ldexp(1.0, int(min(max(power_source - top, -2000), 1000)))
    for i in range(target.size):
        total = a * target[i] + b * source[i]
        is_lost = floor > 0 and total.real < floor and (target[i] + source[i]).real > 0
        target[i] = floor if is_lost else total
    return top


@kernel()
def _power_of(state: Array) -> int:
    largest = 0.0
    for x in state:
        largest = max(largest, abs(x.real) + abs(x.imag))
    return max(math.frexp(largest)[1], -1000) if largest else _NOTHING
