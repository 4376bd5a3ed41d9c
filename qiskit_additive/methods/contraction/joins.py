"""The join of two tables into a third: Walsh transforms and a batch of matrix products.

The three indices can only take some values together, which form a linear space. Its basis of
*moves* is split into five groups. Three of them leave one table's index alone: these are the sides
of a matrix product. A move of the *batch* changes all three. A *mixed* one changes any two, which
makes a convolution. So the same join gives any one of the tables from the other two.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64 as unsigned

from additive_core.jit import kernel
from qiskit_additive.methods.contraction.forms import Span
from qiskit_additive.methods.contraction.tree import Tree, bottom_up
from qiskit_additive.model.bits import lowest_bit

# A move holds the index bits that it flips in the parent, the narrower child and the wider child,
# with this many bits for each.
INDEX_BITS = 32
PARENT, NARROW, WIDE = 0, INDEX_BITS, 2 * INDEX_BITS
_INDEX = 2**INDEX_BITS - 1
# BLAS may add in any order, so a longer sum would loosen the bound on round-off.
LONGEST_SUM = 64
# Gram matrices of so few rows are always worth their time.
SMALL_GRAM = 16


class Join(NamedTuple):
    """Of two children, the wider first, and their parent.

    After a Walsh transform on the highest `mixed` bits of each index, the parent's matrices are the
    products of the narrower child's and the wider child's.

    Attributes:
        shapes: Of the matrices of each of the `nodes`.
    """

    nodes: tuple[int, int, int]
    mixed: int
    shapes: tuple[tuple[int, int], ...]


def joins_of(tree: Tree) -> tuple[list[Join], list[np.ndarray]]:
    """The joins, each after those of its children, and the *shuffle* of each node.

    An entry has an index in its node's own join or leaf, and one in the parent's join. As a count
    through all entries carries into bit k, they flip by the low and the high half of `shuffle[k]`.
    """
    # For each node: from an index in the tree's basis, to that in the node's own join.
    indices = [Span(1 << bit for bit in range(INDEX_BITS))] * len(tree.children)
    widths, joins, shuffles = tree.widths.tolist(), [], [_shuffle([])] * len(tree.children)
    for p in (node for node in bottom_up(tree.children).tolist() if node >= tree.leaves):
        a, b = sorted(tree.children[p].tolist(), key=lambda child: -widths[child])
        moves = Span(
            indices[a].tag(move >> widths[b]) << WIDE
            | indices[b].tag(move % 2 ** widths[b]) << NARROW
            | 2**k % 2 ** widths[p]
            for k, move in enumerate(tree.moves[p, : tree.ranks[p]].tolist())
        )
        # In this order the lowest bits of the wider child stay low, so memory is read in sequence.
        rows, columns, inner, batch, mixed = _grouped(sorted(moves))
        sides = {WIDE: (inner, columns), NARROW: (rows, inner), PARENT: (rows, columns)}
        of_a, of_b, of_p = (
            [move >> leg & _INDEX for move in across + down + batch + mixed]
            for leg, (down, across) in sides.items()
        )
        shuffles[a], shuffles[b] = _shuffle(of_a), _shuffle(of_b)
        indices[p] = Span(of_p)
        shapes = tuple((2 ** len(down), 2 ** len(across)) for down, across in sides.values())
        joins.append(Join((a, b, p), len(mixed), shapes))
    return joins, shuffles


def _grouped(moves: list[int]) -> list[list[int]]:
    """The moves along the rows, the columns and the sum, the batch, and the mixed ones."""
    rows, columns, inner = (
        Span([move >> leg & _INDEX for move in moves], moves).relations
        for leg in (WIDE, NARROW, PARENT)
    )
    # Two moves that change the parent's index alike are one convolution.
    pairs = Span([move & _INDEX for move in rows + columns], rows + columns).relations
    by_wide = Span([move >> WIDE for move in columns], [move & _INDEX for move in columns])
    mixed = [pair | by_wide.tag(pair >> WIDE) for pair in pairs]
    span = Span(move & ~(_INDEX << leg) for move in mixed for leg in (WIDE, NARROW))
    groups = rows, columns, inner, moves
    return [[move for move in group if span.insert(move)[0]] for group in groups] + [mixed]


def _shuffle(sources: list[int]) -> np.ndarray:
    """For the map that reads bit k at `sources[k]`.

    The count runs through the lowest bits of both sides first, so it uses each line of the cache
    whole, in both tables.
    """
    targets, seen, pairs = Span(sources), Span(), []
    for bit, source in enumerate(sources):
        pairs += [1 << bit + INDEX_BITS | source, targets.tag(1 << bit) << INDEX_BITS | 1 << bit]
    basis = [pair for pair in pairs if seen.insert(pair)[0]]
    return np.bitwise_xor.accumulate(np.array(basis, np.int64))


def multiply(left: np.ndarray, right: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """The products of two stacks of matrices. The pieces of a long sum are added in pairs."""
    (count, rows, inner), columns = left.shape, right.shape[2]
    found = memory[: count * rows * columns].reshape(count, rows, columns)
    if inner <= LONGEST_SUM:
        return np.asarray((np.matmul if inner > 1 else np.multiply)(left, right, out=found))
    right = right.reshape(count, -1, LONGEST_SUM, columns)
    left = left.reshape(count, rows, -1, LONGEST_SUM).swapaxes(1, 2)
    for start in range(0, rows, LONGEST_SUM):  # The pieces then take no more memory than `right`.
        pieces = left[:, :, start : start + LONGEST_SUM] @ right
        while pieces.shape[1] > 1:
            pieces = pieces[:, ::2] + pieces[:, 1::2]
        found[:, start : start + LONGEST_SUM] = pieces[:, 0]
    return found


def roundings(inner: int) -> float:
    """A bound on the relative error of `multiply` with sums of this length, in round-offs."""
    return 3 * min(inner, LONGEST_SUM) + math.log2(max(inner / LONGEST_SUM, 1))


def spectral_gain(matrices: np.ndarray, columns: int) -> float:
    """A bound on their spectral norms, from their Gram matrices.

    It is exact for a unitary, whose Frobenius norm is not. It is infinite where it would be as
    much work as their products with matrices of so many `columns`.
    """
    short = matrices if matrices.shape[1] <= matrices.shape[2] else matrices.mT
    if not 1 < short.shape[1] <= max(columns / 4, SMALL_GRAM):
        return math.inf
    grams = multiply(short, short.conj().mT, np.empty(short.size, complex))
    return math.sqrt(np.abs(grams).sum(axis=2).max())


@kernel()
def shuffle(
    table: np.ndarray, found: np.ndarray, pairs: np.ndarray, is_back: bool, scale: float
) -> None:
    """Copy `scale` times a table, with its entries moved by a node's shuffle, or moved back."""
    sources, targets = pairs & _INDEX, pairs >> INDEX_BITS
    if is_back:
        sources, targets = targets, sources
    source = target = 0
    for count in range(1, table.size + 1):
        entry = table[unsigned(source)]
        found[unsigned(target)] = complex(scale * entry.real, scale * entry.imag)
        if count < table.size:
            digit = unsigned(lowest_bit(count))
            source, target = source ^ sources[digit], target ^ targets[digit]


@kernel()
def walsh(table: np.ndarray, mixed: int) -> None:
    """Transform along the highest bits of the index, without normalising."""
    numbers = table.view(np.float64)
    for level in range(mixed):
        half = numbers.size >> level + 1
        for start in range(0, numbers.size, 2 * half):
            lower, upper = numbers[start : start + half], numbers[start + half : start + 2 * half]
            for i in range(half):
                lower[i], upper[i] = lower[i] + upper[i], lower[i] - upper[i]
