"""A real matrix times many vectors of signs, by table lookup.

The signed sum of a few columns takes few values. Adding one stored sum for each group of columns
does the product in a fraction of its arithmetic. The rows are taken in blocks and the groups in
slabs, so that a table stays in the second-level cache. It is filled where it is used.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from additive_core import costs
from additive_core.jit import lean_kernel, subroutine

# The rows of a block. Their sums fill half of the registers of AVX2.
ROWS = 32
_TABLE_ENTRIES = 1200
# The kernels hold steps that exist only as machine code. Without it, callers take a matrix product.
IS_AVAILABLE = not config.DISABLE_JIT

_intrinsic: Callable[[Callable[..., object]], Callable[..., Any]] = intrinsic


class SignSums:
    """`offset` + `matrix` @ signs, for batches of signs."""

    def __init__(self, matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> None:
        self._rows, self._signs = matrix.shape
        # After the columns come zeros, which fill up the last group, and the offset.
        padded = np.zeros((-(-self._rows // ROWS) * ROWS, self._signs + 8))
        padded[: self._rows, : self._signs], padded[: self._rows, -1] = matrix, offset
        self._blocks = np.ascontiguousarray(
            padded.reshape(-1, ROWS, self._signs + 8).swapaxes(1, 2)
        )

    def __matmul__(self, signs: np.ndarray) -> np.ndarray:
        count = signs.shape[1]
        bits = _best_bits(self._signs, count)
        draws = np.zeros((-(-self._signs // bits), count), np.uint8)
        _pack(signs, bits, draws)
        out = np.empty((len(self._blocks) * ROWS, count))
        scratch = self._scratch(bits, count)
        _add_up(self._blocks, draws.T.copy(), bits, scratch, np.zeros(0, complex), out)
        return out[: self._rows]

    def products(self, rng: np.random.Generator, count: int, factor: complex) -> np.ndarray:
        """For random signs: `factor` times their product, times that of all sums.

        The sums are complex here: a block holds real parts, and then as many imaginary ones.
        """
        bits = _best_bits(self._signs, count)
        groups = -(-self._signs // bits)
        draws = rng.bit_generator.random_raw((count, -(-groups // 8)))
        used = np.clip(self._signs - bits * np.arange(8 * draws.shape[1]), 0, bits)
        masks = (2**used - 1).astype(np.uint8).view(np.uint64)
        parities = np.zeros(count, np.uint64)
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
    """The rough time for each vector of a large batch, and that of filling the tables."""
    each, filling = _seconds(signs, _best_bits(signs, 4096))
    return math.ceil(rows / ROWS) * each, math.ceil(rows / ROWS) * filling


def _slabs(signs: int, bits: int) -> int:
    return math.ceil(math.ceil(signs / bits) / (_TABLE_ENTRIES >> bits))


def _seconds(signs: int, bits: int) -> tuple[float, float]:
    groups = math.ceil(signs / bits)
    added, written = groups + 3 * _slabs(signs, bits), groups << bits
    return costs.seconds(steps=3 * added), costs.seconds(steps=6 * written)


@functools.lru_cache(maxsize=256)
def _best_bits(signs: int, count: int) -> int:
    """The columns in a group."""
    return min(range(1, 9), key=lambda bits: np.dot(_seconds(signs, bits), (count, 1)))


def _aligned(entries: int) -> np.ndarray:
    """Entries that begin on a cache line load faster."""
    space = np.empty(entries * ROWS + 8)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + entries * ROWS].reshape(entries, ROWS)


@lean_kernel
def _pack(signs: np.ndarray, bits: int, draws: np.ndarray) -> None:
    for row in range(len(signs)):
        group, bit = draws[row // bits], 1 << row % bits
        for i in range(group.size):
            group[i] |= bit if signs[row, i] < 0 else 0


@subroutine
def _fill(columns: np.ndarray, first: int, groups: int, bits: int, table: np.ndarray) -> None:
    """The sums of a slab, for each pattern of each group. A set bit is a sign of −1."""
    for group in range(groups):
        base, column = group << bits, (first + group) * bits
        _add_scaled(table, base, columns, column, columns, column, 0.0)
        for bit in range(1, bits):
            _add_scaled(table, base, table, base, columns, column + bit, 1.0)
        for bit in range(bits):
            for old in range(base, base + (1 << bit)):
                _add_scaled(table, old + (1 << bit), table, old, columns, column + bit, -2.0)


@lean_kernel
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
            _fill(blocks[block], first, size, bits, table)
            for i in range(len(draws)):
                place, own = i if groups > slab else i & 7, draws[i, first:]
                _look_up(sums, place, source, i if first else last, table, own, size, bits)
                if first + size < groups:
                    continue
                if products.size:  # Written out, since Numba's complex product is slow to compile.
                    a, b = products[i], _product(sums, place)
                    real = a.real * b.real - a.imag * b.imag
                    products[i] = complex(real, a.real * b.imag + a.imag * b.real)
                elif i & 7 == 7 or i + 1 == len(draws):  # Eight fill a cache line of `out`.
                    for row in range(ROWS):
                        line = out[ROWS * block + row, i & -8 : i + 1]
                        for k in range(line.size):
                            line[k] = sums[np.uint64((place & -8) + k), row]


# Numba cannot hold a vector in registers across a loop, so three steps are written in LLVM's own
# terms. Their arrays are contiguous, and those of numbers have `ROWS` columns.

_ENTRY = ir.VectorType(ir.DoubleType(), ROWS)


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _ENTRY.as_pointer()), [index])


def _lanes(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


@_intrinsic
def _add_scaled(_: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any, scale: Any) -> Any:
    """out[i] = a[j] + scale · b[k]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, first, second = (
            _entry(context, builder, signature.args[n], *values[n : n + 2]) for n in (0, 2, 4)
        )
        one = builder.insert_element(ir.Constant(_ENTRY, None), values[6], ir.IntType(32)(0))
        scaled = builder.fmul(_lanes(builder, one, [0] * ROWS), builder.load(second, align=8))
        builder.store(builder.fadd(builder.load(first, align=8), scaled), target, align=8)

    return types.none(out, types.intp, a, types.intp, b, types.intp, types.float64), emit


@_intrinsic
def _look_up(
    _: Any, out: Any, i: Any, a: Any, j: Any, table: Any, draws: Any, groups: Any, bits: Any
) -> Any:
    """out[i] = a[j] + Σ table[(g << bits) + draws[g]] over g < `groups`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = builder.load(_entry(context, builder, a, *values[2:4]), align=8)
        total = cgutils.alloca_once_value(builder, start)
        patterns = context.make_array(draws)(context, builder, values[5]).data
        with cgutils.for_range(builder, values[6]) as loop:
            pattern = builder.load(builder.gep(patterns, [loop.index]))
            index = builder.add(
                builder.shl(loop.index, values[7]), builder.zext(pattern, loop.index.type)
            )
            entry = builder.load(_entry(context, builder, table, values[4], index), align=8)
            builder.store(builder.fadd(builder.load(total), entry), total)
        builder.store(builder.load(total), _entry(context, builder, out, *values[:2]), align=8)

    return types.none(out, types.intp, a, types.intp, table, draws, types.intp, types.intp), emit


@_intrinsic
def _product(_: Any, sums: Any, i: Any) -> Any:
    """The product of the complex numbers in sums[i]: real parts first, then imaginary ones."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def halves(vector: Any) -> list[Any]:
            half = vector.type.count // 2
            return [_lanes(builder, vector, list(range(n, n + half))) for n in (0, half)]

        times, plus, minus = (
            functools.partial(step, flags=["contract"])
            for step in (builder.fmul, builder.fadd, builder.fsub)
        )
        re, im = halves(builder.load(_entry(context, builder, sums, *values), align=8))
        while re.type.count > 1:
            (a, c), (b, d) = halves(re), halves(im)
            re, im = minus(times(a, c), times(b, d)), plus(times(a, d), times(b, c))
        out = context.make_complex(builder, types.complex128)
        out.real, out.imag = (builder.extract_element(v, ir.IntType(32)(0)) for v in (re, im))
        return out._getvalue()

    return types.complex128(sums, types.intp), emit
