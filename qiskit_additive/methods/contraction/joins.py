"""The join of two tables into a third: gathers, Walsh transforms and a batched matrix product.

The three indices can only take some values together, which form a linear space. Its basis is split
into five groups. A move of group 0, 1 or 2 leaves that table's index alone: these are the three
sides of a matrix product. A move of the `BATCH` changes all three. A `MIXED` one changes any two,
which makes a convolution. So the same join gives any one of the tables from the other two.
"""

import itertools
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import uint64 as unsigned

from additive_core.jit import instruction, kernel
from qiskit_additive.methods.contraction.forms import Span, relations_among
from qiskit_additive.methods.contraction.tree import Tree
from qiskit_additive.model.bits import lowest_bit

BATCH, MIXED = 3, 4
# The columns of `Join.groups`.
START, TILED, SIZE = 0, 1, 2
# A move is packed with this many bits for each of the three indices.
INDEX_BITS = 32
_INDEX = (1 << INDEX_BITS) - 1
# The widths of a tile that stays in the cache of one core, and of one for large products.
TILE, LARGE_TILE = 13, 17
# A tile holds the lowest bits of a large table's index, so that it reads whole lines of the cache.
LINE = 3
# The lines of so many blocks further on are fetched meanwhile.
AHEAD = 3
# The sum within a tile may run in any order, so a longer one would loosen the bound on round-off.
LONGEST_SUM = 7
# A product with a matrix of so few entries is not worth a call of BLAS.
SMALL_MATRIX = 16
# The Gram matrices of so few bits are always worth their time.
SMALL_GRAM = 4
# Where the index in a table begins, in a number that holds the one in its tile too.
_SHIFT = INDEX_BITS - 1


class Join(NamedTuple):
    """Of two children, the wider first, and their parent.

    Attributes:
        moves: A row for each of the `nodes`, with the bits of its index that each move flips.
        groups: For each group its first move, how many lie within a tile, and how many it has.
        scratch: The entries that the tiles need.
    """

    nodes: tuple[int, int, int]
    moves: np.ndarray
    groups: np.ndarray
    scratch: int

    @classmethod
    def at(cls, tree: Tree, node: int) -> "Join":
        a, b = sorted(tree.children[node].tolist(), key=lambda child: -tree.widths[child])
        widths = tree.widths[[a, b, node]].tolist()
        moves = [
            move >> widths[1]
            | move % 2 ** widths[1] << INDEX_BITS
            | 2**k % 2 ** widths[2] << 2 * INDEX_BITS
            for k, move in enumerate(tree.moves[node, : tree.ranks[node]].tolist())
        ]
        groups = _grouped(moves)
        tiled = _tiled(groups, widths) if max(widths) > LONGEST_SUM else [*map(len, groups)]
        sizes = [len(group) for group in groups]
        rows = [[_index(move, leg) for move in itertools.chain(*groups)] for leg in range(3)]
        table = np.array([[0, *itertools.accumulate(sizes[:-1])], tiled, sizes]).T.copy()
        tiles = [2 ** (sum(tiled) - tiled[leg]) for leg in range(3)]
        levels = max((sizes[leg] - tiled[leg]) * tiles[leg] for leg in range(3))
        return cls((a, b, node), np.array(rows, np.int64), table, sum(tiles) + levels)

    @property
    def mixed(self) -> int:
        return int(self.groups[MIXED, SIZE])

    def roundings(self, leg: int) -> int:
        """A bound on the relative error of the sums of products for one table, in round-offs."""
        _, tiled, size = self.groups[leg].tolist()
        return int(3 * 2**tiled + size - tiled)


def _index(move: int, leg: int) -> int:
    return move >> leg * INDEX_BITS & _INDEX


def _without(move: int, leg: int) -> int:
    return move & ~(_INDEX << leg * INDEX_BITS)


def _grouped(moves: list[int]) -> list[list[int]]:
    sides = [relations_among((_index(move, leg), move) for move in moves) for leg in range(3)]
    # Two moves that change the third index alike are one convolution.
    pairs = relations_among((_index(move, 2), move) for move in sides[0] + sides[1])
    third = Span.tagged((_index(move, 0), move) for move in sides[1] if pairs)
    mixed = [pair | _without(third.reduce(_index(pair, 0))[1], 0) for pair in pairs]
    span = Span(_without(move, leg) for move in mixed for leg in (0, 1))
    return [[move for move in group if span.insert(move)[0]] for group in (*sides, moves)] + [mixed]


def _tiled(groups: list[list[int]], widths: list[int]) -> list[int]:
    """Give each group a basis whose first moves make a good tile, and say how many those are."""
    spans, shift = [Span() for _ in range(3)], 3 * INDEX_BITS
    for leg, number in itertools.product(range(3), range(MIXED + 1)):
        for move in groups[number] if number != leg else ():
            spans[leg].insert(_index(move, leg), move << number * shift)
    bits = [(widths[leg] <= TILE, bit, leg) for leg in range(3) for bit in range(widths[leg])]
    groups[:MIXED], seen, order = ([], [], [], []), Span(), []
    for is_small, bit, leg in sorted(bits):
        parts = spans[leg].reduce(1 << bit)[1]
        for number in range(MIXED):
            if seen.insert(move := (parts >> number * shift) % 2**shift)[0]:
                groups[number].append(move)
                order.append((number, len(groups[number]), bit < LINE and not is_small))
    tiled = [0, 0, 0, 0, len(groups[MIXED])]

    def widen(number: int, count: int, most: int) -> None:
        widest = sum(tiled) - min(tiled[leg] for leg in range(3) if leg != number)
        is_allowed = count <= len(groups[number]) and (number != 2 or count <= LONGEST_SUM)
        tiled[number] += tiled[number] == count - 1 and widest < most and is_allowed

    for number, count, is_line in order:
        widen(number, count, LARGE_TILE * is_line)
    # An entry is gathered once for each tile along the side that it does not lie on.
    longest = 8 if min(map(len, groups[:BATCH])) > 5 else 6
    for count, number in itertools.product(range(1, longest + 1), range(BATCH)):
        widen(number, count, LARGE_TILE)
    for number, count, _ in order:
        widen(number, count, TILE)
    return tiled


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
def _sums(moves: np.ndarray) -> np.ndarray:
    found = np.zeros(1 << moves.size, np.int64)
    for k in range(moves.size):
        for i in range(1 << k):
            found[i + (1 << k)] = found[i] ^ moves[k]
    return found


@kernel()
def _addresses(
    moves: np.ndarray, groups: np.ndarray, axes: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of a tile are the sums of one number from each of the first two arrays.

    The first fills whole lines of the cache on both sides. The second follows the table's memory.
    A number holds the index in the table above that in the tile, whose axes are the mixed moves,
    the batch, and then `axes`. The third array has one number for each line of the first.
    """
    by_tile, by_table, count = np.zeros(INDEX_BITS, np.int64), np.zeros(INDEX_BITS, np.int64), 0
    for group in (axes[1], axes[0], BATCH, MIXED):
        for k in range(groups[group, TILED]):
            by_tile[count] = moves[groups[group, START] + k] << _SHIFT | 1 << count
            pair, place = _reduced(by_tile[count], by_table), count
            while place and by_table[place - 1] > pair:
                by_table[place], place = by_table[place - 1], place - 1
            by_table[place], count = pair, count + 1
    pairs, seen, size = np.empty(count, np.int64), np.zeros(count, np.int64), 0
    for k in range(count + LINE):
        pair = by_tile[k] if k < LINE else by_table[k - LINE]
        rest = _reduced(pair, seen)
        if rest:
            pairs[size], seen[count - 1 - size] = pair, rest
            size += 1
    lines = np.zeros(2 * LINE, np.int64)
    size = 0
    for pair in pairs[: 2 * LINE]:
        rest = _reduced(pair >> _SHIFT + 2 << _SHIFT + 2, lines)
        if rest:
            size += 1
            lines[-size] = rest
    return _sums(pairs[: 2 * LINE]), _sums(pairs[2 * LINE :]), _sums(lines[2 * LINE - size :])


@kernel()
def _reduced(number: int, basis: np.ndarray) -> int:
    """Without the highest bit of any row of a basis, the last row first."""
    for k in range(basis.size - 1, -1, -1):
        number = min(number, number ^ basis[k])
    return number


@kernel()
def _copy(
    table: np.ndarray, base: int, tile: np.ndarray, places: tuple[np.ndarray, ...], scale: float
) -> None:
    """Gather a tile from a table or, given a `scale`, scatter that multiple of it."""
    shift, mask = unsigned(_SHIFT), unsigned(_INDEX >> 1)
    start, last = np.int64(table.ctypes.data), places[1].size - 1
    for k in range(last + 1):
        ahead = places[1][min(k + AHEAD, last)] ^ base << _SHIFT
        for line in places[2]:
            _prefetch(start + table.itemsize * ((ahead ^ line) >> _SHIFT))
        high = places[1][k] ^ base << _SHIFT
        if scale:
            for low in places[0]:
                entry = tile[unsigned(high ^ low) & mask]
                table[unsigned(high ^ low) >> shift] = complex(
                    scale * entry.real, scale * entry.imag
                )
        else:
            for low in places[0]:
                tile[unsigned(high ^ low) & mask] = table[unsigned(high ^ low) >> shift]


@kernel()
def _walsh(tile: np.ndarray, mixed: int) -> None:
    """Transform along the highest bits of the index, without normalising."""
    numbers = tile.view(np.float64)
    for level in range(mixed):
        half = numbers.size >> level + 1
        for start in range(0, numbers.size, 2 * half):
            lower, upper = numbers[start : start + half], numbers[start + half : start + 2 * half]
            for i in range(half):
                lower[i], upper[i] = lower[i] + upper[i], lower[i] - upper[i]


@kernel(fastmath={"reassoc", "contract"})
def _add_squares(tile: np.ndarray, totals: np.ndarray) -> None:
    """Add the squared norm of each matrix of a tile to its total."""
    numbers = tile.view(np.float64).reshape(totals.size, -1)
    for i in range(totals.size):
        total = 0.0
        for j in range(numbers.shape[1]):
            total += numbers[i, j] * numbers[i, j]
        totals[i] += total


@kernel()
def _multiply(left: np.ndarray, right: np.ndarray, found: np.ndarray) -> None:
    """A batch of matrix products."""
    batch, rows, inner = left.shape
    if inner > 1 and (rows * inner > SMALL_MATRIX or inner > right.shape[2]):
        for b in range(batch):
            np.dot(left[b], right[b], found[b])
        return
    for b in range(batch):
        for r in range(rows):
            first = left[b, r, 0]
            for c in range(right.shape[2]):
                found[b, r, c] = first * right[b, 0, c]
            for i in range(1, inner):
                first = left[b, r, i]
                for c in range(right.shape[2]):
                    found[b, r, c] += first * right[b, i, c]


@kernel()
def _outer(moves: np.ndarray, group: np.ndarray, number: int) -> int:
    """The change of an index from the first tile along a group to tile `number`."""
    index = 0
    while number:
        index ^= moves[group[START] + group[TILED] + lowest_bit(number)]
        number &= number - 1
    return index


@kernel()
def join(
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    pattern: tuple[np.ndarray, np.ndarray],
    legs: tuple[int, int, int],
    numbers: tuple[float, float],
    scratch: np.ndarray,
) -> tuple[float, float, float]:
    """Fill the third of `tables` from the other two. Table j is that of `Join.nodes[legs[j]]`.

    Args:
        tables: The two that are read, and the one that is written.
        pattern: The moves and the groups of a `Join`.
        legs: An order of 0, 1 and 2.
        numbers: A power of two that scales the result. And a spill: so much of the sum of the real
            and imaginary parts along the mixed moves is added to each imaginary part.
        scratch: With `Join.scratch` entries.

    Returns:
        For each table that is read, the largest Frobenius norm of its transformed matrices, and
        the norm of the result.
    """
    (moves, groups), (x, y, z), (scale, spill) = pattern, legs, numbers
    is_swapped = groups[x, TILED] < groups[y, TILED]  # The longer side is the innermost loop.
    x, y = (y, x) if is_swapped else (x, y)
    first, second = (tables[1], tables[0]) if is_swapped else (tables[0], tables[1])
    mixed, tiles = groups[MIXED, SIZE], 1 << groups[:, SIZE] - groups[:, TILED]
    batch = 1 << mixed + groups[BATCH, TILED]
    rows, inner, columns = 1 << groups[y, TILED], 1 << groups[z, TILED], 1 << groups[x, TILED]
    left, right = scratch[: batch * rows * inner], scratch[batch * rows * inner :]
    right, partial = right[: batch * inner * columns], right[batch * inner * columns :]
    size = batch * rows * columns
    operands = left.reshape(batch, rows, inner), right.reshape(batch, inner, columns)
    from_x, from_y = _addresses(moves[x], groups, (y, z)), _addresses(moves[y], groups, (z, x))
    to_z = _addresses(moves[z], groups, (y, x))
    squares, largest, total, held = np.empty((2, batch)), np.zeros(2), np.zeros(1), [-1, -1]
    for b in range(tiles[BATCH]):
        squares[:] = 0.0
        for number in range(tiles[y] * tiles[x] * tiles[z]):
            r, c, i = (
                number // tiles[z] // tiles[x],
                number // tiles[z] % tiles[x],
                number % tiles[z],
            )
            for side, leg, along, step in ((0, x, y, r), (1, y, x, c)):
                base = _outer(moves[leg], groups[BATCH], b) ^ _outer(moves[leg], groups[z], i)
                base ^= _outer(moves[leg], groups[along], step)
                tile = right if side else left
                if base != held[side]:
                    held[side] = base
                    _copy(second if side else first, base, tile, from_y if side else from_x, 0.0)
                    _walsh(tile, mixed)
                    if not (r if side else c):
                        _add_squares(tile, squares[side])
            # The tiles of a long sum add up in pairs, as the digits of a binary counter carry.
            level = lowest_bit(~i)
            found = partial[level * size : (level + 1) * size]
            _multiply(operands[0], operands[1], found.reshape(batch, rows, columns))
            for lower in range(level):
                for j in range(size):
                    found[j] += partial[unsigned(lower * size) + unsigned(j)]
            if i == tiles[z] - 1:
                for j in range(size >> mixed if spill else 0):
                    found[j] += 1j * spill * (1 << mixed) * (found[j].real + found[j].imag)
                _walsh(found, mixed)
                _add_squares(found, total)
                base = _outer(moves[z], groups[BATCH], b) ^ _outer(moves[z], groups[y], r)
                base ^= _outer(moves[z], groups[x], c)
                _copy(tables[2], base, found, to_z, scale / (1 << mixed))
        for side in range(2):
            for square in squares[side]:
                largest[side ^ is_swapped] = max(largest[side ^ is_swapped], square)
    return largest[0] ** 0.5, largest[1] ** 0.5, total[0] ** 0.5 * scale / (1 << mixed)


@kernel()
def spectral_gain(
    table: np.ndarray, pattern: tuple[np.ndarray, np.ndarray], scratch: np.ndarray
) -> float:
    """A bound on the spectral norms of the narrower child's matrices, from their Gram matrices.

    It is exact for a unitary, whose Frobenius norm is not. It is infinite where a tile does not
    hold whole matrices, or where they would be as much work as the join.
    """
    moves, groups = pattern[0][1], pattern[1]
    short = 2 * int(groups[0, SIZE] > groups[2, SIZE])
    long = 2 - short
    is_whole = groups[0, TILED] + groups[2, TILED] == groups[0, SIZE] + groups[2, SIZE]
    if not is_whole or not 0 < groups[short, SIZE] <= max(groups[1, SIZE] - 2, SMALL_GRAM):
        return np.inf
    rows, columns = 1 << groups[short, SIZE], 1 << groups[long, SIZE]
    batch = 1 << groups[MIXED, SIZE] + groups[BATCH, TILED]
    tile, places = scratch[: batch * rows * columns], _addresses(moves, groups, (short, long))
    matrices, grams = tile.reshape(batch, rows, columns), np.empty((batch, rows, rows), tile.dtype)
    adjoints, largest = np.empty((batch, columns, rows), tile.dtype), 0.0
    for number in range(1 << groups[BATCH, SIZE] - groups[BATCH, TILED]):
        _copy(table, _outer(moves, groups[BATCH], number), tile, places, 0.0)
        _walsh(tile, groups[MIXED, SIZE])
        for b, r, c in np.ndindex(batch, rows, columns):
            adjoints[b, c, r] = matrices[b, r, c].conjugate()
        _multiply(matrices, adjoints, grams)
        for b, r in np.ndindex(batch, rows):
            total = 0.0
            for entry in grams[b, r]:
                total += abs(entry.real) + abs(entry.imag)
            largest = max(largest, total)
    return float(largest**0.5)
