"""Merge equal rows and columns into classes of interchangeable vertices."""

import dataclasses
from collections.abc import Hashable, Iterable, Iterator

import numpy as np
from scipy.sparse import block_array, csr_array

from sf_additive.matrices.matchings import Array, Hafnian, Matchings, Permanent

# No affordable elimination has more classes in its frontier.
MOST_NEIGHBOURS = 24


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


def merged(block: Matchings) -> Iterator[Classes]:
    """The ways to merge a connected block that leave few enough edges for an elimination."""
    if isinstance(block, Hafnian):
        yield from _of_graph(block)
        return
    yield from _of_bipartite(block, {})
    if not block.has_repeats and (split := _off_diagonal(block.matrix)):
        yield from _of_bipartite(Permanent.of(split[0]), split[1])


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
            differ = edges[i] != edges[j]
            differ[[i, j]] = False
            if not differ.any():
                leaders[j], inner[i] = i, edges[i, j]
    first, labels, counts = np.unique(leaders, return_inverse=True, return_counts=True)
    weights = edges[np.ix_(first, first)]
    if np.count_nonzero(weights) <= 2 * MOST_NEIGHBOURS * first.size:
        own = {int(c): block.loops[labels == c] for c in np.unique(labels[block.loops != 0])}
        yield Classes(counts, csr_array(weights), inner[first], own, np.arange(first.size))


def _of_bipartite(block: Permanent, excess: dict[tuple[int, int], complex]) -> Iterator[Classes]:
    """The permanent of the block plus `excess`, which has at most one entry a row or column."""
    matrix = block.matrix + 0.0  # Makes −0 equal to 0 as bytes.
    of_rows, of_cols = (_labels(line.tobytes() for line in side) for side in (matrix, matrix.T))
    if excess:
        row_keys, col_keys = [(c, -1) for c in of_rows], [(-1, c) for c in of_cols]
        for i, j in excess:
            row_keys[i] = col_keys[j] = (of_rows[i], of_cols[j])
        of_rows, of_cols = _labels(row_keys), _labels(col_keys)
    firsts = [np.unique(labels, return_index=True)[1] for labels in (of_rows, of_cols)]
    matrix = matrix[np.ix_(*firsts)]
    height, size = len(matrix), sum(matrix.shape)
    if np.count_nonzero(matrix) > MOST_NEIGHBOURS * size:
        return
    counts = np.concatenate([np.bincount(of_rows, block.rows), np.bincount(of_cols, block.cols)])
    partners = np.arange(size)
    own: dict[int, list[complex]] = {}
    for (i, j), value in excess.items():
        row, col = int(of_rows[i]), height + int(of_cols[j])
        partners[row], partners[col] = col, row
        own[col] = own.setdefault(row, [])
        own[row].append(value)
    across = csr_array(matrix)
    yield Classes(
        counts.astype(np.int64),
        block_array([[None, across], [across.T, None]], format="csr"),
        np.zeros(size, complex),
        {c: np.array(values) for c, values in own.items()},
        partners,
    )


def _off_diagonal(matrix: Array) -> tuple[Array, dict[tuple[int, int], complex]] | None:
    """Write the matrix as one of few distinct rows, plus a diagonal in any order of the rows.

    Rows that are equal but for that diagonal differ in two places, and any three outvote it.
    """
    common, left = matrix.copy(), np.arange(len(matrix))
    excess: dict[tuple[int, int], complex] = {}
    used: set[int] = set()
    for _ in range(MOST_NEIGHBOURS):
        near = np.count_nonzero((matrix != matrix[left[0]])[left], axis=1) <= 2
        group, left = left[near], left[~near]
        if group.size >= 3:
            a, b, c = matrix[group[:3]]
            voted = np.where(a == b, a, c)
            for i in group.tolist():
                differ = np.flatnonzero(matrix[i] != voted).tolist()
                if len(differ) == 1 and (j := differ[0]) not in used:
                    used.add(j)
                    common[i, j], excess[i, j] = voted[j], complex(matrix[i, j]) - complex(voted[j])
        if not left.size:
            return (common, excess) if excess else None
    return None


def _labels(keys: Iterable[Hashable]) -> Array:
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in keys])
