"""The Fock states of some modes whose photon total lies in a range, and their order.

With sₖ = n₀ + … + nₖ, a state has the rank Σₖ C(sₖ + k, k + 1). That sorts by the total, and does
not depend on the range: to cut a state off is to take a slice.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

MAX_TOTAL = 30_000
# The entries of the index tables that are kept for the next gate or the next program.
_KEPT_PAIRS = 2**24
_KEPT_BASIS = 2**18


@functools.lru_cache(maxsize=1024)
def dimension(modes: int, high: int, low: int = 0) -> int:
    """The number of states with a total from `low` to `high`."""
    return math.comb(modes + high, modes) - (math.comb(modes + low - 1, modes) if low else 0)


@functools.lru_cache(maxsize=256)
def _binomials(modes: int, high: int) -> np.ndarray:
    """C(s + k − 1, k) at [k, s]: the states of k modes with a total below s."""
    table = np.empty((modes + 1, high + 2), np.int64)
    table[0] = np.arange(high + 2) > 0
    for k in range(modes):
        np.cumsum(table[k], out=table[k + 1])
    return table


def sector_starts(modes: int, high: int) -> np.ndarray:
    """The first rank of each total up to `high` + 1."""
    return np.asarray(_binomials(modes, high)[modes])


def ranks(counts: np.ndarray, rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The rank and the total of each column of `counts`, as a state of the modes in `rows`."""
    rank, total = np.zeros((2, counts.shape[1]), np.int64)
    table = _binomials(len(rows), int(np.max(sum(counts[row] for row in rows), initial=0)))
    for k, row in enumerate(rows):
        total += counts[row]
        rank += table[k + 1].take(total)
    return rank, total


class Basis:
    """The states of `modes` modes with a total from `low` to `high`. Build it with `basis_of`.

    Attributes:
        first: The rank of its first state.
        starts: The index at which each total from `low` to `high` + 1 begins.
    """

    def __init__(self, modes: int, low: int, high: int) -> None:
        self.modes, self.low, self.high = modes, low, high
        starts = sector_starts(modes, high)[low:]
        self.first, self.starts = int(starts[0]), starts - starts[0]
        self.size = int(self.starts[-1])
        self._pairs: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The photons of each state, of shape (modes, size)."""
        table, rest = _binomials(self.modes, self.high), self.first + np.arange(self.size)
        counts = np.empty((self.modes, self.size), np.int16)
        for k in reversed(range(self.modes)):
            counts[k] = partial = np.searchsorted(table[k + 1], rest, "right") - 1 if k else rest
            rest -= table[k + 1].take(partial)
            if k + 1 < self.modes:
                counts[k + 1] -= counts[k]
        return counts

    def fibres(self, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """The sets of states that a gate on two modes mixes, for `first` < `second`.

        A fibre is n + 1 indices, for the counts (n, 0) to (0, n). They come one after the other,
        sorted by n ≥ 1. The second array tells how many there are for each n.
        """
        if (found := self._pairs.get((first, second))) is not None:
            return found
        counts, table = self.counts, _binomials(self.modes, self.high)
        heads = np.flatnonzero((counts[second] == 0) & (counts[first] > 0))
        heads = heads[np.argsort(counts[first, heads], kind="stable")]
        lengths = counts[first, heads] + np.int64(1)
        indices = np.repeat(heads, lengths)
        moved = np.arange(indices.size) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        partial = np.repeat(counts[:first, heads].sum(axis=0, dtype=np.int64), lengths)
        for k in range(first, second):
            partial += np.repeat(counts[k, heads], lengths)
            indices += table[k + 1].take(partial - moved) - table[k + 1].take(partial)
        found = indices.astype(np.uint32), np.bincount(lengths - 1, minlength=1)
        if len(self._pairs) * indices.size <= _KEPT_PAIRS:
            self._pairs[first, second] = found
        return found


_kept_basis = functools.lru_cache(maxsize=64)(Basis)


def basis_of(modes: int, low: int, high: int) -> Basis:
    is_small = modes * dimension(modes, high, low) <= _KEPT_BASIS
    return (_kept_basis if is_small else Basis)(modes, low, high)
