"""Instructions on a block of 64 strings, with one bit of a word of *flags* for each.

They are written in LLVM's vector types, which it fits to any processor's registers. Numba would
leave such loops scalar. None checks a bound, so every array holds whole blocks.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from additive_core.jit import instruction
from qiskit_additive.model.bits import count_bits, pack

_BYTE, _INDEX, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_BLOCK = ir.VectorType(_WORD, 64)
# Where Numba's structure for an array has the pointer to its entries.
_ENTRIES = 4


def _intrinsic(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    module = builder.module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


def _spread(builder: Any, value: Any, lanes: int) -> Any:
    vector = ir.VectorType(value.type, lanes)(ir.Undefined)
    vector = builder.insert_element(vector, value, _INDEX(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, lanes)(None))


def _at(builder: Any, array: Any, place: Any, kind: Any) -> Any:
    entry = builder.gep(builder.extract_value(array, _ENTRIES), [place])
    return builder.bitcast(entry, kind.as_pointer())


def _masked(builder: Any, row: Any, start: Any, mask: Any) -> Any:
    block = builder.load(_at(builder, row, start, _BLOCK), align=8)
    return builder.and_(block, _spread(builder, mask, 64))


def _emit_overlaps(builder: Any, *values: Any) -> Any:
    is_set = builder.icmp_signed("!=", _masked(builder, *values), _BLOCK(None))
    return builder.bitcast(is_set, _WORD)


@instruction(_emit_overlaps, "int64(int64[::1], int64, int64)")
def overlaps(row: np.ndarray, start: int, mask: int) -> Any:
    """Flags the words from `start` on that share a bit with `mask`."""
    return pack(row[start : start + 64] & mask != 0)[0]


def _emit_parities(builder: Any, *values: Any) -> Any:
    count = _intrinsic(builder, "llvm.ctpop.v64i64", _BLOCK, _BLOCK)
    counts = builder.call(count, [_masked(builder, *values)])
    return builder.bitcast(builder.trunc(counts, ir.VectorType(ir.IntType(1), 64)), _WORD)


@instruction(_emit_parities, "int64(int64[::1], int64, int64)")
def parities(row: np.ndarray, start: int, mask: int) -> Any:
    """Flags those that share an odd number of bits, which takes longer."""
    return pack(count_bits(row[start : start + 64, None] & mask) & 1)[0]


# For each byte the places of its set bits, and then zeros.
_PLACES = np.zeros((256, 8), np.uint8)
for _byte in range(256):
    _PLACES[_byte, : _byte.bit_count()] = [place for place in range(8) if _byte >> place & 1]


def _emit_flagged(builder: Any, indices: Any, start: Any, flags: Any) -> Any:
    if (table := builder.module.globals.get("places_of_bits")) is None:
        kind = ir.ArrayType(_BYTE, _PLACES.size)
        table = ir.GlobalVariable(builder.module, kind, "places_of_bits")
        table.initializer, table.linkage = kind(bytearray(_PLACES.data)), "internal"
        table.global_constant = True
    rows = builder.bitcast(table, ir.VectorType(_BYTE, 8).as_pointer())
    wide, size = ir.VectorType(_INDEX, 8), _WORD(0)
    first = _spread(builder, builder.trunc(start, _INDEX), 8)
    for shift in range(0, 64, 8):
        byte = builder.and_(builder.lshr(flags, _WORD(shift)), _WORD(255))
        places = builder.zext(builder.load(builder.gep(rows, [byte]), align=1), wide)
        places = builder.add(places, builder.add(first, wide([_INDEX(shift)] * 8)))
        builder.store(places, _at(builder, indices, size, wide), align=4)
        size = builder.add(size, builder.ctpop(byte))
    return size


@instruction(_emit_flagged, "int64(int32[::1], int64, int64)")
def list_flagged(indices: np.ndarray, start: int, flags: int) -> Any:
    """Write `start` plus the place of each flag, and count them. Up to 64 entries change."""
    size = np.int64(0)
    for shift in range(0, 64, 8):
        byte = int(flags) >> shift & 255
        indices[size : size + 8] = np.int64(start + shift) + _PLACES[byte]
        size += byte.bit_count()
    return size


def _emit_prefetch(builder: Any, row: Any, place: Any) -> Any:
    address = _at(builder, row, place, _BYTE)
    fetch = _intrinsic(builder, "llvm.prefetch.p0", ir.VoidType(), address.type, *[_INDEX] * 3)
    builder.call(fetch, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # Data to read, and soon.
    return place


@instruction(_emit_prefetch, "int64(int64[::1], int64)")
def prefetch(row: np.ndarray, place: int) -> int:
    """Ask for an entry to be brought into the cache. It need not exist."""
    return place
