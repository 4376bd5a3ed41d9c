"""The two sums over matchings, as plain data, and their independent blocks."""

import dataclasses
import functools
from collections.abc import Sequence

import mpmath
import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

Array = np.ndarray

# A dense complex matrix of this order takes 256 MB, and balancing holds several.
MAX_ORDER = 4096
# Sums and their scales are numbers of this context, which neither overflow nor underflow.
WIDE = mpmath.MPContext()
WIDE.prec = 128
# Such a number and its error.
WideValue = tuple[mpmath.mpc, mpmath.mpf]


@dataclasses.dataclass(frozen=True, eq=False)
class Permanent:
    """The permanent of `matrix`, with row i repeated `rows[i]` ≥ 1 times, and likewise `cols`."""

    matrix: Array
    rows: Array
    cols: Array

    @classmethod
    def of(cls, matrix: Array) -> "Permanent":
        return cls(matrix, np.ones(matrix.shape[0], np.int64), np.ones(matrix.shape[1], np.int64))

    @property
    def order(self) -> int:
        return int(self.rows.sum())

    @property
    def has_repeats(self) -> bool:
        return self.matrix.shape != (self.order, self.order)

    @functools.cached_property
    def is_nonnegative(self) -> bool:
        return _is_nonnegative(self.matrix)

    def blocks(self) -> list["Matchings"] | None:
        """The factors of the sum, or None if the pattern of zeros shows that it has no term."""
        if self.matrix.all():
            return [self]
        pattern, height = csr_array(self.matrix != 0), len(self.rows)
        if self.has_repeats:
            labels = connected_components(block_array([[None, pattern], [pattern.T, None]]))[1]
            of_rows, of_cols = labels[:height], labels[height:]
        else:
            # With a matching on the diagonal, an entry is in a term only if it is on a cycle.
            partners = maximum_bipartite_matching(pattern, perm_type="column")
            if (partners < 0).any():
                return None
            labels = of_rows = connected_components(pattern[:, partners], connection="strong")[1]
            of_cols = of_rows[np.argsort(partners)]
        blocks: list[Matchings] = []
        for label in range(labels.max() + 1):
            i, j = np.flatnonzero(of_rows == label), np.flatnonzero(of_cols == label)
            if self.rows[i].sum() != self.cols[j].sum():
                return None
            blocks.append(Permanent(self.matrix[np.ix_(i, j)], self.rows[i], self.cols[j]))
        return blocks


@dataclasses.dataclass(frozen=True, eq=False)
class Hafnian:
    """The loop hafnian of the symmetric `matrix` with these `loops`. Its diagonal plays no part."""

    matrix: Array
    loops: Array

    @property
    def order(self) -> int:
        return len(self.loops)

    @functools.cached_property
    def edges(self) -> Array:
        return np.where(np.eye(self.order, dtype=bool), 0, self.matrix)

    @functools.cached_property
    def is_nonnegative(self) -> bool:
        return _is_nonnegative(self.edges) and _is_nonnegative(self.loops)

    def blocks(self) -> list["Matchings"] | None:
        """The factors of the sum, or None if the pattern of zeros shows that it has no term.

        A bipartite component without loops is a permanent.
        """
        pattern = csr_array(self.edges != 0)
        count, labels = connected_components(pattern)
        # In the double cover, a bipartite component falls into two: one for each side.
        cover = connected_components(block_array([[None, pattern], [pattern, None]]))[1]
        blocks: list[Matchings] = []
        for label in range(count):
            i = np.flatnonzero(labels == label)
            side, has_loops = cover[i] == cover[i[0]], self.loops[i].any()
            if not has_loops and i.size % 2:
                return None
            if has_loops or side.all():
                blocks.append(Hafnian(self.matrix[np.ix_(i, i)], self.loops[i]))
                continue
            across = Permanent.of(self.matrix[np.ix_(i[side], i[~side])])
            if 2 * across.order != i.size or (factors := across.blocks()) is None:
                return None
            blocks += factors
        return blocks


Matchings = Permanent | Hafnian


def joined(blocks: Sequence[Matchings]) -> Matchings:
    """Independent blocks as one matrix."""
    if len(parts := [block for block in blocks if isinstance(block, Permanent)]) < len(blocks):
        graphs = [block if isinstance(block, Hafnian) else _bipartite(block) for block in blocks]
        loops = np.concatenate([graph.loops for graph in graphs])
        return Hafnian(block_diag(*(graph.matrix for graph in graphs)), loops)
    rows, cols = np.concatenate([p.rows for p in parts]), np.concatenate([p.cols for p in parts])
    return Permanent(block_diag(*(part.matrix for part in parts)), rows, cols)


def _bipartite(block: Permanent) -> Hafnian:
    zeros = np.zeros_like(block.matrix)
    matrix = np.block([[zeros, block.matrix], [block.matrix.T, zeros]])
    return Hafnian(matrix, np.zeros(len(matrix), complex))


def _is_nonnegative(array: Array) -> bool:
    return not (array.imag.any() or (array.real < 0).any())
