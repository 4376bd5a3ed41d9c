"""The join of two tables into a third: Walsh transforms and a batch of matrix products.

The three indices can only take some values together, which form a linear space. Its basis of
*moves* is split into five groups. Three of them leave one table's index alone: these are the sides
of a matrix product. A move of the *batch* changes all three. A *mixed* one changes any two, which
makes a convolution. So the same join gives any one of the tables from the other two.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import uint64 as unsigned

from additive_core.jit import instruction, kernel
from qiskit_additive.methods.contraction.tree import Tree, bottom_up
from qiskit_additive.model.bits import lowest_bit
from qiskit_additive.model.forms import Span

# The legs of a join: its parent, the narrower child and the wider child.
PARENT, NARROW, WIDE = range(3)
# A move holds the index bits that it flips on each leg, with this many bits for each.
INDEX_BITS = 32
_INDEX = 2**INDEX_BITS - 1
# A product of so few multiplications, or of so few whole rows, is not worth a call of BLAS.
SMALL_PRODUCT = 64
# Gram matrices of so few rows are always worth their time. So many entries stay in the cache.
SMALL_GRAM, GRAM_ENTRIES = 16, 2**11
# A shuffle moves blocks of this many bits, and fetches the next one meanwhile.
BLOCK_BITS = 6


class Joins(NamedTuple):
    """The joins of a tree, each after those of its children.

    After a Walsh transform on the highest `mixed` bits of each index, the parent's matrices are the
    products of the narrower child's and the wider child's.

    Attributes:
        nodes: For each join and leg.
        shapes: Of the matrices of each of the `nodes`.
        shuffles: For each node. An entry has an index in its node's own join or leaf, and one in
            the parent's join. These flip together, by the low and the high half of each number.
    """

    nodes: np.ndarray
    mixed: np.ndarray
    shapes: np.ndarray
    shuffles: np.ndarray


def joins_of(tree: Tree) -> Joins:
    # For each node: from an index in the tree's basis, to that in the node's own join.
    indices = [Span(1 << bit for bit in range(INDEX_BITS))] * len(tree.children)
    widths, order, count = tree.widths.tolist(), bottom_up(tree.children), tree.leaves - 1
    sizes = (count, 3), count, (count, 3, 2), (len(widths), INDEX_BITS)
    joins = Joins(*(np.zeros(size, np.int64) for size in sizes))
    for number, p in enumerate(order[order >= tree.leaves].tolist()):
        a, b = sorted(tree.children[p].tolist(), key=lambda child: -widths[child])
        moves = Span(
            indices[a].tag(move >> widths[b]) << WIDE * INDEX_BITS
            | indices[b].tag(move % 2 ** widths[b]) << NARROW * INDEX_BITS
            | 2**k % 2 ** widths[p]
            for k, move in enumerate(tree.moves[p, : tree.ranks[p]].tolist())
        )
        # In this order the lowest bits of the wider child stay low, so memory is read in sequence.
        rows, columns, inner, batch, mixed = _grouped(sorted(moves))
        sides = (rows, columns), (rows, inner), (inner, columns)
        of_p, of_b, of_a = (
            _on(leg, across + down + batch + mixed) for leg, (down, across) in enumerate(sides)
        )
        joins.shuffles[a, : widths[a]] = _shuffle(of_a)
        joins.shuffles[b, : widths[b]] = _shuffle(of_b)
        joins.nodes[number], joins.mixed[number], indices[p] = (p, b, a), len(mixed), Span(of_p)
        joins.shapes[number] = [(2 ** len(down), 2 ** len(across)) for down, across in sides]
    return joins


def _on(leg: int, moves: list[int]) -> list[int]:
    return [move >> leg * INDEX_BITS & _INDEX for move in moves]


def _grouped(moves: list[int]) -> list[list[int]]:
    """The moves along the rows, the columns and the sum, the batch, and the mixed ones."""
    rows, columns, inner = (Span(_on(g, moves), moves).relations for g in (WIDE, NARROW, PARENT))
    # Two moves that change the parent's index alike are one convolution.
    pairs = Span(_on(PARENT, rows + columns), rows + columns).relations
    by_wide = Span(_on(WIDE, columns), _on(PARENT, columns))
    mixed = [pair | by_wide.tag(pair >> WIDE * INDEX_BITS) for pair in pairs]
    span = Span(move & ~(_INDEX << leg * INDEX_BITS) for move in mixed for leg in (WIDE, NARROW))
    groups = rows, columns, inner, moves
    return [[move for move in group if span.insert(move)[0]] for group in groups] + [mixed]


def _shuffle(sources: list[int]) -> list[int]:
    """For the map that reads bit k at `sources[k]`.

    The lowest bits of both sides come first, so a block uses whole lines of the cache in both.
    """
    targets, seen, pairs = Span(sources), Span(), []
    for bit, source in enumerate(sources):
        pairs += [1 << bit + INDEX_BITS | source, targets.tag(1 << bit) << INDEX_BITS | 1 << bit]
    return [pair for pair in pairs if seen.insert(pair)[0]]


@kernel()
def _dot(x: np.ndarray, y: np.ndarray, found: np.ndarray, leg: int) -> None:
    if leg == PARENT:
        np.dot(x, y, found)
    elif leg == WIDE:
        np.dot(x.T, y, found)
    else:
        np.dot(x, y.T, found)


@kernel()
def multiply(x: np.ndarray, y: np.ndarray, found: np.ndarray, leg: int, longest: int) -> None:
    """The matrices of one leg, which are xy for the parent, xᵀy if wide and xyᵀ if narrow.

    A sum of more than `longest` terms is taken in pieces, which are added in pairs.
    """
    (count, rows, columns), inner = found.shape, x.shape[1 if leg == WIDE else 2]
    is_small = rows * inner * (columns if leg == NARROW else 1) <= SMALL_PRODUCT
    if inner == 1 or (inner <= longest and is_small):
        for b, r, i in np.ndindex(count, rows, inner):
            factor = x[b, i, r] if leg == WIDE else x[b, r, i]
            for c in range(columns):
                term = factor * (y[b, c, i] if leg == NARROW else y[b, i, c])
                found[b, r, c] = found[b, r, c] + term if i else term
    elif inner <= longest:
        for b in range(count):
            _dot(x[b], y[b], found[b], leg)
    else:
        height, top = min(rows, longest), lowest_bit(inner // longest)
        levels = np.empty((top, height, columns), found.dtype)
        for b, band, piece in np.ndindex(count, rows // height, inner // longest):
            down = slice(band * height, (band + 1) * height)
            along = slice(piece * longest, (piece + 1) * longest)
            first = x[b, along, down] if leg == WIDE else x[b, down, along]
            second = y[b, :, along] if leg == NARROW else y[b, along]
            level = lowest_bit(~piece)  # They add up as the digits of a binary counter carry.
            sums = levels[level] if level < top else found[b][down]
            _dot(np.ascontiguousarray(first), np.ascontiguousarray(second), sums, leg)
            for lower, r, c in np.ndindex(level, height, columns):
                sums[r, c] += levels[lower, r, c]


@kernel(fastmath={"reassoc", "contract"})
def spectral_gain(matrices: np.ndarray, columns: int) -> float:
    """A bound on their spectral norms, from their Gram matrices.

    It is exact for a unitary, whose Frobenius norm is not. It is infinite where it would be as
    much work as their products with matrices of so many `columns`.
    """
    count, rows, inner = matrices.shape
    short, largest = min(rows, inner), 0.0
    if not 1 < short <= max(columns / 4, SMALL_GRAM):
        return math.inf
    leg, step = NARROW if rows == short else WIDE, max(GRAM_ENTRIES // (rows * inner), 1)
    for start in range(0, count, step):
        some = matrices[start : start + step]
        grams = np.empty((len(some), short, short), matrices.dtype)
        multiply(some, np.conj(some), grams, leg, rows + inner)
        for row in grams.view(np.float64).reshape(-1, 2 * short):
            total = 2.0**-800  # Covers the products that underflow.
            for part in row:
                total += abs(part)
            largest = max(largest, total)
    return math.sqrt(largest)


@kernel(fastmath={"reassoc", "contract"})
def squared_norms(matrices: np.ndarray) -> tuple[float, float]:
    """The sum and the largest of their squared Frobenius norms."""
    numbers, total, largest = matrices.view(np.float64).reshape(len(matrices), -1), 0.0, 0.0
    for b in range(len(numbers)):
        square = 0.0
        for i in range(numbers.shape[1]):
            square += numbers[b, i] * numbers[b, i]
        total, largest = total + square, max(largest, square)
    return total, largest


def _emit_prefetch(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    fetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
    builder.call(fetch, [builder.inttoptr(address, pointer), flag(0), flag(3), flag(1)])
    return address


@instruction(_emit_prefetch, "int64(int64)")
def _prefetch(address: int) -> int:
    """Ask for a line of memory to be brought into the cache."""
    return address


@kernel()
def shuffle(
    table: np.ndarray, found: np.ndarray, pairs: np.ndarray, is_back: bool, scale: float
) -> None:
    """Copy `scale` times a table, with its entries moved by a node's shuffle, or moved back."""
    bits, read, write = min(lowest_bit(table.size), BLOCK_BITS), 0, INDEX_BITS
    read, write = (write, read) if is_back else (read, write)
    block, base, blocks = np.zeros(1 << bits, np.int64), 0, table.size >> bits
    for i in range(1, block.size):
        block[i] = block[i & i - 1] ^ pairs[lowest_bit(i)]
    sources, targets = np.int64(table.ctypes.data), np.int64(found.ctypes.data)
    for count in range(1, blocks + 1):
        ahead = base ^ pairs[bits + lowest_bit(count)] if count < blocks else base
        for pair in block:
            _prefetch(sources + table.itemsize * ((ahead ^ pair) >> read & _INDEX))
            _prefetch(targets + table.itemsize * ((ahead ^ pair) >> write & _INDEX))
            entry = table[unsigned((base ^ pair) >> read & _INDEX)]
            place = unsigned((base ^ pair) >> write & _INDEX)
            found[place] = complex(scale * entry.real, scale * entry.imag)
        base = ahead


@kernel()
def walsh(matrices: np.ndarray, mixed: int) -> None:
    """Transform along the highest bits of the index, two at a time, without normalising."""
    numbers = matrices.view(np.float64)
    for level in range(0, mixed - 1, 2):
        parts = numbers.reshape(1 << level, 4, -1)
        for j in range(len(parts)):  # Numba would not vectorise over the items of `parts`.
            w, x, y, z = parts[j, 0], parts[j, 1], parts[j, 2], parts[j, 3]
            for i in range(w.size):
                a, b, c, d = w[i] + x[i], w[i] - x[i], y[i] + z[i], y[i] - z[i]
                w[i], x[i], y[i], z[i] = a + c, b + d, a - c, b - d
    if mixed & 1:
        parts = numbers.reshape(1 << mixed - 1, 2, -1)
        for j in range(len(parts)):
            w, x = parts[j, 0], parts[j, 1]
            for i in range(w.size):
                w[i], x[i] = w[i] + x[i], w[i] - x[i]
