"""Vectors that a kernel holds in registers across a loop, which Numba's arrays cannot be.

Each function has a body for the interpreter, and beside it what LLVM makes of it in a kernel.
"""

import functools

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from additive_core.jit import instruction

# One vector fills half of the registers of AVX2.
LANES = 32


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
