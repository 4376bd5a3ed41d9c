"""Many terms, cut into shards that each fit in a core's cache.

Terms are dealt to shards by their coset, so each shard goes through a whole `Stretch` on its own.
The shards depend on the problem alone, so any number of threads gives one result.
"""

import dataclasses
import math
import threading
from collections.abc import Iterator

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import lean_kernel
from additive_core.options import Options
from additive_core.running import threads
from additive_core.running.runner import run_tasks
from qiskit_additive.methods.pauli.cosets import Stretch, to_groups
from qiskit_additive.methods.pauli.kernels import PEAK, TALLIES
from qiskit_additive.methods.pauli.workspace import Workspace

# A shard of this size, with its hash table, fits in a core's second-level cache.
SHARD_TERMS = 2**13
# The table of bounds grows with the square of this.
MOST_SHARDS = 2**10
# Space to grow into, so that a stretch is seldom run again and a store seldom made again.
SHARD_MARGIN = 8
STORE_MARGIN = 16
# Longer stretches deal less often, but their cosets are larger and the limits are checked later.
LARGEST_RANK = 48

_LOCAL_THREADS = Options(progress=False)


class Store:
    """Terms dealt for `stretch`. Shard t from source s is `bounds[s, t]` up to the next.

    `rows` are those of the words, and then the bits of the coefficients.
    """

    def __init__(self, words: int, most_terms: int) -> None:
        self.rows = np.empty((words + 1, 0), np.int64)
        self.most_terms = most_terms
        self._lock = threading.Lock()

    def reserve(self, terms: int) -> None:
        """Make space, up to `most_terms`, and forget the terms held."""
        if self.rows.shape[1] < min(terms, self.most_terms):
            # Pages that are never written take no memory.
            capacity = min(STORE_MARGIN * terms, self.most_terms)
            self.rows = np.empty((len(self.rows), capacity), np.int64)

    def reset(self, stretch: Stretch, sources: int, expected_terms: float) -> None:
        self.stretch = stretch
        self.shards = min(int(expected_terms / SHARD_TERMS) + 1, MOST_SHARDS)
        self.bounds = np.zeros((sources, self.shards + 1), np.int64)
        self.count = 0

    @property
    def overflowed(self) -> bool:
        return self.count > self.rows.shape[1]

    @property
    def is_hopeless(self) -> bool:
        return self.count > self.most_terms

    def put(self, source: int, space: Workspace) -> None:
        with self._lock:
            start = self.count
            self.count += space.count
            if self.overflowed:
                return
        terms = space.words, space.coefficients.view(np.int64), space.count
        scratch = space.terms.losses.view(np.int64), space.terms.lists[0]
        _deal(*terms, self.stretch.basis, scratch, start, self.bounds[source], self.rows)

    def get(self, shard: int, space: Workspace) -> None:
        terms = space.words, space.coefficients.view(np.int64)
        space.count = _collect(self.rows, self.bounds, shard, *terms)


class Shards:
    """Goes on from `step` with the terms of `space`, in two stores of up to `most_terms` each."""

    def __init__(self, space: Workspace, step: int, most_terms: int) -> None:
        self._run = space.run
        self._step = step
        self._rank = 4
        self._growth = 2.0
        self._spaces: list[Workspace] = []
        self._current = Store(len(space.words), most_terms)
        self._next = Store(len(space.words), most_terms)
        self._current.reserve(space.count)
        self._current.reset(self._stretch_at(step), 1, self._growth * space.count)
        self._current.put(0, space)

    @property
    def count(self) -> int:
        return self._current.count

    @property
    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The words and the coefficients."""
        rows = self._current.rows[:, : self.count]
        return rows[:-1], rows[-1].view(float)

    @property
    def total(self) -> float:
        return math.fsum(self.terms[1])

    def advance(self, tally: np.ndarray) -> int:
        """Run one stretch and return the next step. If the terms overflow, `count` shows it."""
        source, target = self._current, self._next
        sizes = np.diff(source.bounds, axis=1).sum(axis=0)
        terms = max(SHARD_MARGIN * SHARD_TERMS, 2 * int(sizes.max()))
        lanes = min(threads.thread_count(), source.shards)
        if len(self._spaces) < lanes or self._spaces[0].most_terms < terms:
            self._spaces = [Workspace(self._run, 2 * terms) for _ in range(lanes)]
        stop = source.stretch.stop
        target.reserve(4 * source.count)
        while True:
            expected = source.count * min(self._growth, 2.0)
            target.reset(self._stretch_at(stop), source.shards, expected)
            tallies = np.zeros((source.shards, TALLIES))
            queue = iter(np.argsort(-sizes).tolist())
            job = _Job(source, target, self._step, stop, terms, queue, tallies)
            list(run_tasks(_run_lane, job, self._spaces[:lanes], _LOCAL_THREADS, seconds=1.0))
            if target.is_hopeless:
                break
            if job.crowded:
                # A stretch's shards also serve any start of it, and any one step has space.
                stop = (self._step + stop) // 2
                self._rank = max(self._rank // 2, 1)
            elif target.overflowed:
                target.reserve(target.count)
            else:
                break

        self._growth = max(target.count / max(source.count, 1), 1.0)
        skew = sizes.max() / max(sizes.mean(), 1)
        if self._growth > 3 or skew > 4:
            self._rank = max(self._rank // 2, 2)
        elif skew < 2:
            self._rank = min(self._rank + (2 if self._growth > 1.5 else 6), LARGEST_RANK)
        self._current, self._next, self._step = target, source, stop
        tally[:PEAK] += tallies[:, :PEAK].sum(axis=0)
        tally[PEAK] = max(tally[PEAK], target.count)
        return stop

    def _stretch_at(self, step: int) -> Stretch:
        return Stretch.starting_at(self._run.program, step, self._rank)


@dataclasses.dataclass
class _Job:
    source: Store
    target: Store
    start: int
    stop: int
    terms: int
    queue: Iterator[int]
    tallies: np.ndarray
    crowded: bool = False


def _run_lane(job: _Job, space: Workspace) -> None:
    """A crowded shard stops no other, so that no outcome depends on which lane came first."""
    for shard in job.queue:
        threads.check_stopped()
        if job.target.is_hopeless:
            return
        job.source.get(shard, space)
        if space.advance(job.start, job.stop, job.terms, math.inf, job.tallies[shard]) < job.stop:
            job.crowded = True
        else:
            job.target.put(shard, space)


@lean_kernel
def _deal(
    words: np.ndarray,
    coefficients: np.ndarray,
    count: int,
    basis: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
    start: int,
    bounds: np.ndarray,
    stored: np.ndarray,
) -> None:
    """A counting sort by shard into the store, from `start` on."""
    shards, order = scratch
    for i in range(count):
        shards[i] = words[len(words) - 1, i]
    to_groups(shards[:count], basis, bounds.size - 1)
    for i in range(count):
        bounds[unsigned(shards[i])] += 1
    for shard in range(1, bounds.size):
        bounds[shard] += bounds[shard - 1]
    for i in range(count):
        shard = unsigned(shards[i])
        bounds[shard] -= 1
        order[unsigned(bounds[shard])] = i
    for shard in range(bounds.size):
        bounds[shard] += start
    for w in range(len(stored)):
        source, target = words[w] if w < len(words) else coefficients, stored[w, start:]
        for k in range(count):
            target[k] = source[unsigned(order[k])]


@lean_kernel
def _collect(
    stored: np.ndarray, bounds: np.ndarray, shard: int, words: np.ndarray, coefficients: np.ndarray
) -> int:
    count = 0
    for source in range(len(bounds)):
        start, size = bounds[source, shard], bounds[source, shard + 1] - bounds[source, shard]
        for w in range(len(stored)):
            run, target = stored[w, start:], (words[w] if w < len(words) else coefficients)[count:]
            for k in range(size):
                target[k] = run[k]
        count += size
    return count
