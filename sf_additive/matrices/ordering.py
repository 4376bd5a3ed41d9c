"""Find an order of the classes in which an elimination keeps its frontier small."""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from additive_core import costs
from sf_additive.matrices.matchings import Array, Matchings
from sf_additive.matrices.twins import Classes, merged

# 128 MB of complex numbers, of which a step holds a few copies.
MAX_STATES = 2**23
# The calls into NumPy for each class.
_CALLS = 50


@dataclasses.dataclass(frozen=True)
class Elimination:
    """The classes in the order of their elimination, and the rough time on one core."""

    classes: Classes
    order: list[int]
    seconds: float


def quickest_elimination(block: Matchings) -> Elimination | None:
    """The best of a few orders, or None if each has more than `MAX_STATES` states at some step."""
    best = None
    for classes in merged(block):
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
        seconds += costs.seconds(calls=_CALLS, steps=2.5 * counts[c] * states * (len(later) + 10))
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
