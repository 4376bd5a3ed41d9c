"""Read the standard gates of a long circuit through Qiskit's C API, with no Python object for each.

The API may change between releases. Where it is missing, or is not declared exactly as below,
every instruction is read in Python.
"""

import contextlib
import ctypes
import functools
import importlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate

from additive_core.jit import instruction, kernel
from qiskit_additive.plugin.circuits.builder import STANDARD, Uses

# Python reads a shorter circuit in a few milliseconds, so that never waits for the compiler.
SHORTEST_CIRCUIT = 2**11
# Python reads fewer gates than this sooner than they are spliced in.
SHORTEST_RUN = 16
# The most instructions in a piece.
PIECE = 2**16
# A name has to fit in a word. No standard gate with such a name has more qubits or parameters.
LONGEST_NAME, WIDEST = 8, 4

_SIZE, _ADDRESS = ctypes.c_size_t, ctypes.c_void_p
_VIEW = np.dtype(
    [(field, np.int64) for field in ("name", "qubits", "clbits", "params", "name_len")]
    + [("num_qubits", np.int32), ("num_clbits", np.int32), ("num_params", np.int64)]
)
# The result and the arguments of each function, with every pointer as an address.
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "qk_circuit_instruction_kind": (ctypes.c_uint8, _ADDRESS, _SIZE),
    "qk_circuit_view_instruction": (None, _ADDRESS, _SIZE, _ADDRESS),
    "qk_param_kind": (ctypes.c_uint8, _ADDRESS),
    "qk_param_as_real": (ctypes.c_double, _ADDRESS),
}
_STANDARD_GATE, _REAL = 0, 1
_NAMES = np.array(
    [int.from_bytes(name.encode()) if len(name) <= LONGEST_NAME else -1 for name in STANDARD]
)


def pieces(
    circuit: QuantumCircuit, places: Sequence[int] | None
) -> Iterator[Uses | Iterator[CircuitInstruction]]:
    """The instructions in order. With `places`, runs of standard gates may come as `Uses` on those.

    Only gates that the circuit itself stores as standard do, and only if their angles are floats.
    """
    size, rest = len(circuit.data), iter(circuit.data)
    read = _reader() if places is not None and size >= SHORTEST_CIRCUIT else None
    for first in range(0, size, PIECE):
        count = min(size - first, PIECE)
        if read is None:
            yield itertools.islice(rest, count)
            continue
        uses = read(circuit, first, count, np.array(places, np.int64))
        edges = np.flatnonzero(np.diff(uses.numbers >= 0, prepend=False, append=False))
        runs, done = edges.reshape(-1, 2), first
        for start, stop in runs[runs[:, 1] - runs[:, 0] >= SHORTEST_RUN].tolist():
            yield map(circuit.data.__getitem__, range(done, first + start))
            yield uses.between(start, stop)
            done = first + stop
        yield map(circuit.data.__getitem__, range(done, first + count))


@functools.cache
def _reader() -> Callable[[QuantumCircuit, int, int, np.ndarray], Uses] | None:
    with contextlib.suppress(ImportError, AttributeError):
        api = importlib.import_module("qiskit.capi")
        if _is_as_expected(api):
            calls: Any = tuple(
                ctypes.CFUNCTYPE(result, *(_SIZE for _ in arguments))(_address(getattr(api, name)))
                for name, (result, *arguments) in _FUNCTIONS.items()
            )
            return functools.partial(_read, api, calls)
    return None


def _is_as_expected(api: Any) -> bool:
    for name, signature in _FUNCTIONS.items():
        declared = getattr(api, name).restype, *getattr(api, name).argtypes
        if signature != tuple(_ADDRESS if hasattr(t, "contents") else t for t in declared):
            return False
    view, namesake = api.QkCircuitInstructionView, QuantumCircuit(1)
    layout = {name: (getattr(view, name).offset, ctypes.sizeof(t)) for name, t in view._fields_}
    namesake.append(Gate("x", 1, []), [0])
    return bool(
        layout == {name: (at, t.itemsize) for name, (t, at, *_) in (_VIEW.fields or {}).items()}
        and dict(view._fields_)["qubits"] is ctypes.POINTER(ctypes.c_uint32)
        and api.QkOperationKind.Gate.value.value == _STANDARD_GATE
        and api.QkParamKind.Real.value.value == _REAL
        and api.qk_circuit_instruction_kind(_borrowed(api, namesake), 0) != _STANDARD_GATE
    )


def _borrowed(api: Any, circuit: QuantumCircuit) -> Any:
    return api.qk_circuit_borrow_from_python(circuit._data)  # As the API's manual prescribes.


def _address(pointer: Any) -> int:
    return ctypes.cast(pointer, _ADDRESS).value or 0


def _read(
    api: Any,
    calls: tuple[Any, Any, Any, Any],
    circuit: QuantumCircuit,
    first: int,
    count: int,
    places: np.ndarray,
) -> Uses:
    """An instruction that is left to Python gets the number −1."""
    numbers, marks = np.full(count, -1), np.zeros((count + 1, 2), np.int64)
    qubits, parameters = np.empty(WIDEST * count, np.int64), np.empty(WIDEST * count)
    view, native = np.zeros(1, _VIEW), _borrowed(api, circuit)
    source = _address(native), first, min(count, len(circuit.data) - first), api.qk_param_stride()
    _fill(*calls, *source, view, view.ctypes.data, _NAMES, numbers, marks, qubits, parameters)
    return Uses(numbers, marks, places[qubits[: marks[-1, 0]]], parameters)


def _load(bits: int) -> Callable[[Any, Any], Any]:
    def build(builder: Any, address: Any) -> Any:
        pointer = builder.inttoptr(address, ir.IntType(bits).as_pointer())
        return builder.zext(builder.load(pointer), ir.IntType(64))

    return build


@instruction(_load(8), "int64(int64)")
def _byte_at(address: int) -> int:
    return ctypes.c_uint8.from_address(address).value


@instruction(_load(32), "int64(int64)")
def _index_at(address: int) -> int:
    return ctypes.c_uint32.from_address(address).value


@kernel(nogil=False)  # The GIL keeps other threads from changing the circuit.
def _fill(
    kind_of: Any,
    view_of: Any,
    parameter_kind_of: Any,
    real_of: Any,
    circuit: int,
    first: int,
    count: int,
    stride: int,
    views: np.ndarray,
    view_address: int,
    names: np.ndarray,
    numbers: np.ndarray,
    marks: np.ndarray,
    qubits: np.ndarray,
    parameters: np.ndarray,
) -> None:
    for i in range(count):
        qubit, parameter = marks[i, 0], marks[i, 1]
        marks[i + 1, 0], marks[i + 1, 1] = qubit, parameter
        if kind_of(circuit, first + i) != _STANDARD_GATE:
            continue
        view_of(circuit, first + i, view_address)
        view = views[0]
        if view.name_len > LONGEST_NAME or view.num_qubits > WIDEST or view.num_params > WIDEST:
            continue
        name = number = 0
        for j in range(view.name_len):
            name = name << 8 | _byte_at(view.name + j)
        while number < names.size and names[number] != name:
            number += 1
        is_plain = number < names.size
        for j in range(view.num_params):
            is_plain = is_plain and parameter_kind_of(view.params + j * stride) == _REAL
            parameters[parameter + j] = real_of(view.params + j * stride) if is_plain else 0.0
        if is_plain:
            for j in range(view.num_qubits):
                qubits[qubit + j] = _index_at(view.qubits + 4 * j)
            numbers[i] = number
            marks[i + 1, 0], marks[i + 1, 1] = qubit + view.num_qubits, parameter + view.num_params
