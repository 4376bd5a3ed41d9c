"""A real matrix times many vectors of signs, by table lookup.

The signed sum of a few columns takes few values. Adding one stored sum for each group of columns
does the product in a fraction of its arithmetic. The rows are taken in blocks and the groups in
slabs, so that a table stays in the second-level cache. It is filled where it is used.

A sum is a vector that stays in registers across a loop, which Numba's arrays cannot do.
"""

import functools
import math

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from additive_core import costs
from additive_core.jit import instruction, kernel

# One vector fills half of the registers of AVX2.
LANES = 32
_TABLE_ENTRIES = 1200
# The row of a block in each lane: the even ones, which may be real parts, and then the odd ones.
_ROWS = np.arange(LANES).reshape(-1, 2).T.ravel()


class _Vector(types.Type):  # type: ignore[misc]
    """Numba's name for `LANES` doubles."""


_VECTOR, _DOUBLES = _Vector("vector of doubles"), ir.VectorType(ir.DoubleType(), LANES)
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
_ARRAY = types.float64[:, ::1]


def _row(builder: ir.IRBuilder, array: ir.Value, row: ir.Value) -> ir.Value:
    return builder.gep(builder.bitcast(array, _DOUBLES.as_pointer()), [row])


def _lanes(builder: ir.IRBuilder, vector: ir.Value, lanes: list[int]) -> ir.Value:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _emit_load(builder: ir.IRBuilder, array: ir.Value, row: ir.Value) -> ir.Value:
    return builder.load(_row(builder, array, row), align=8)


@instruction(_emit_load, _VECTOR(_ARRAY, types.intp))
def load(array: np.ndarray, row: int) -> np.ndarray:
    """A row of a contiguous array of `LANES` columns."""
    return np.array(array[row])


def _emit_store(builder: ir.IRBuilder, array: ir.Value, row: ir.Value, v: ir.Value) -> None:
    builder.store(v, _row(builder, array, row), align=8)


@instruction(_emit_store, types.none(_ARRAY, types.intp, _VECTOR))
def store(array: np.ndarray, row: int, vector: np.ndarray) -> None:
    """Write such a row."""
    array[row] = vector


def _emit_added(builder: ir.IRBuilder, a: ir.Value, scale: ir.Value, b: ir.Value) -> ir.Value:
    one = builder.insert_element(ir.Constant(_DOUBLES, None), scale, ir.IntType(32)(0))
    return builder.fadd(a, builder.fmul(_lanes(builder, one, [0] * LANES), b))


@instruction(_emit_added, _VECTOR(_VECTOR, types.float64, _VECTOR))
def added(a: np.ndarray, scale: float, b: np.ndarray) -> np.ndarray:
    """a + scale · b."""
    return np.asarray(a + scale * b)


def _emit_product(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    def halves(whole: ir.Value) -> list[ir.Value]:
        half = whole.type.count // 2
        return [_lanes(builder, whole, list(range(n, n + half))) for n in (0, half)]

    times, plus, minus = (
        functools.partial(step, flags=["contract"])
        for step in (builder.fmul, builder.fadd, builder.fsub)
    )
    re, im = halves(vector)
    while re.type.count > 1:
        (a, c), (b, d) = halves(re), halves(im)
        re, im = minus(times(a, c), times(b, d)), plus(times(a, d), times(b, c))
    pair = ir.Constant(ir.ArrayType(ir.DoubleType(), 2), None)
    for place, part in enumerate((re, im)):
        pair = builder.insert_value(pair, builder.extract_element(part, ir.IntType(32)(0)), place)
    return pair


@instruction(_emit_product, types.UniTuple(types.float64, 2)(_VECTOR))
def complex_product(vector: np.ndarray) -> tuple[float, float]:
    """The two parts of the product of complex numbers, whose real parts fill the first half."""
    product = np.prod(vector[: LANES // 2] + 1j * vector[LANES // 2 :])
    return product.real, product.imag


class SignSums:
    """`matrix` @ signs, for batches of signs."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._rows, self._signs = matrix.shape
        # Zeros fill up the last group. The last column starts each sum: spare rows give 1 + 0i.
        padded = np.zeros((self._rows + -self._rows % LANES, self._signs + 8))
        padded[: self._rows, : self._signs], padded[self._rows :: 2, -1] = matrix, 1.0
        self._blocks = padded.reshape(-1, LANES, self._signs + 8)[:, _ROWS].swapaxes(1, 2).copy()

    def __matmul__(self, signs: np.ndarray) -> np.ndarray:
        count = signs.shape[1]
        bits = _best_bits(self._signs, count)
        draws = np.zeros((-(-self._signs // bits), count), np.uint8)
        _pack(signs, bits, draws)
        out, scratch = np.empty((len(self._blocks) * LANES, count)), self._scratch(bits, count)
        _add_up(self._blocks, draws.T.copy(), bits, scratch, np.zeros(0, complex), out)
        return out[: self._rows]

    def products(self, rng: np.random.Generator, count: int, factor: complex = 1) -> np.ndarray:
        """For random signs, `factor` times their product and that of all sums.

        Two rows make one complex sum.
        """
        bits = _best_bits(self._signs, count)
        draws = rng.bit_generator.random_raw((count, -(-self._signs // (8 * bits))))
        used = np.clip(self._signs - bits * np.arange(8 * draws.shape[1]), 0, bits)
        masks, parities = (2**used - 1).astype(np.uint8).view(np.uint64), np.zeros(count, np.uint64)
        for word, mask in zip(draws.T, masks, strict=True):
            word &= mask
            parities ^= word
        out = np.array([factor, -factor], complex).take(np.bitwise_count(parities) & 1)
        scratch = self._scratch(bits, count)
        _add_up(self._blocks, draws.view(np.uint8), bits, scratch, out, np.zeros((0, 0)))
        return out

    def _scratch(self, bits: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        return _aligned(_TABLE_ENTRIES), _aligned(count if _slabs(self._signs, bits) > 1 else 8)


def seconds(rows: int, signs: int) -> tuple[float, float]:
    """The rough time of `products`: for each vector of a large batch, and for the tables."""
    (each, filling), blocks = _seconds(signs, _best_bits(signs, 4096)), math.ceil(rows / LANES)
    setup = 4 * blocks * filling + costs.seconds(calls=25)
    return blocks * each + costs.seconds(functions=3), setup


def _slabs(signs: int, bits: int) -> int:
    return math.ceil(math.ceil(signs / bits) / (_TABLE_ENTRIES >> bits))


def _seconds(signs: int, bits: int) -> tuple[float, float]:
    groups = math.ceil(signs / bits)
    read, written = groups + 3 * _slabs(signs, bits), groups << bits
    return costs.seconds(steps=3 * read), costs.seconds(steps=6 * written)


@functools.lru_cache(maxsize=256)
def _best_bits(signs: int, count: int) -> int:
    """The columns in a group."""
    return min(range(1, 9), key=lambda bits: np.dot(_seconds(signs, bits), (count, 1)))


def _aligned(entries: int) -> np.ndarray:
    """Entries that begin on a cache line load faster."""
    space = np.empty(entries * LANES + 8)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + entries * LANES].reshape(entries, LANES)


@kernel(lean=True)
def _pack(signs: np.ndarray, bits: int, draws: np.ndarray) -> None:
    for row in range(len(signs)):
        group, bit = draws[row // bits], 1 << row % bits
        for i in range(group.size):
            group[i] |= bit if signs[row, i] < 0 else 0


@kernel(lean=True)
def _fill(columns: np.ndarray, groups: int, bits: int, table: np.ndarray) -> None:
    """The sums of a slab, for each pattern of each group. A set bit is a sign of −1."""
    for group in range(groups):
        base, total = group << bits, load(columns, group * bits)
        for bit in range(1, bits):
            total = added(total, 1.0, load(columns, group * bits + bit))
        store(table, base, total)
        for bit in range(bits):
            column = load(columns, group * bits + bit)
            for old in range(base, base + (1 << bit)):
                store(table, old + (1 << bit), added(load(table, old), -2.0, column))


@kernel(lean=True)
def _add_up(
    blocks: np.ndarray,
    draws: np.ndarray,
    bits: int,
    scratch: tuple[np.ndarray, np.ndarray],
    products: np.ndarray,
    out: np.ndarray,
) -> None:
    """Multiply the sums of each draw into `products`, or else write them into a column of `out`."""
    (table, sums), last = scratch, blocks.shape[1] - 1
    groups, slab = (last - 8 + bits) // bits, len(table) >> bits
    for block in range(len(blocks)):
        for first in range(0, groups, slab):
            size, source = min(slab, groups - first), sums if first else blocks[block]
            _fill(blocks[block, first * bits :], size, bits, table)
            for i in range(len(draws)):
                place, total = i if groups > slab else i & 7, load(source, i if first else last)
                for group in range(size):
                    pattern = draws[i, np.uint64(first + group)]
                    total = added(total, 1.0, load(table, (group << bits) + pattern))
                if products.size and first + size == groups:
                    # Written out, since Numba's complex product is slow to compile.
                    a, (re, im) = products[i], complex_product(total)
                    products[i] = complex(a.real * re - a.imag * im, a.real * im + a.imag * re)
                    continue
                store(sums, place, total)
                # Eight draws fill a cache line of `out`.
                if first + size == groups and (i & 7 == 7 or i + 1 == len(draws)):
                    for lane in range(LANES):
                        line = out[LANES * block + _ROWS[lane], i & -8 : i + 1]
                        for k in range(line.size):
                            line[k] = sums[np.uint64((place & -8) + k), lane]
