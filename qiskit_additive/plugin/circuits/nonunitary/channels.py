"""Channels as templates: Pauli errors where those say it all, and else a transfer."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QiskitError, QuantumCircuit, quantum_info
from qiskit.circuit import Barrier, Delay, Gate, Instruction, Qubit, Reset
from qiskit.circuit.library import IGate, PauliGate, UnitaryGate, XGate, YGate, ZGate
from qiskit.quantum_info import Kraus, Operator, Pauli, SparseObservable, SparsePauliOp, SuperOp

from additive_core.checks import finite_array
from additive_core.errors import UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from qiskit_additive.model.circuit import FIXED, LETTERS
from qiskit_additive.model.transfers import Transfer
from qiskit_additive.plugin.circuits.gates import Element, Template
from qiskit_additive.plugin.instructions import PauliNoise

# Qiskit's own tolerance for channels. What it lets pass goes into the drift.
TOLERANCE = 1e-8
# Aer makes Kraus operators by dropping eigenvalues up to `TOLERANCE`, and then composes them.
TRACE_TOLERANCE = 1e-7
# An entry of a transfer matrix this small is rounding, and would make a branch for nothing.
NEGLIGIBLE = 1e-14
# A transfer matrix has 16ⁿ entries.
MAX_CHANNEL_QUBITS = 4
# Every workspace can hold this multiple of its terms.
MAX_FAN_OUT = 64

_PAULI_GATES = IGate, XGate, YGate, ZGate, PauliGate
_RESET = np.array([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], complex)
# Whether I, X, Y and Z commute with each other, and Qiskit's order of all strings.
_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
_basis = functools.cache(quantum_info.pauli_basis)


class Relaxation(NamedTuple):
    """For a `time`, Z relaxes towards 1 − 2·`excited` in `t1`, and X and Y towards 0 in `t2`."""

    t1: float
    t2: float
    time: float
    excited: float
    time_error: float = 0.0


def is_channel(operation: Any) -> bool:
    """Whether it is noise, on qubits or on classical bits."""
    is_error = isinstance(operation, PauliNoise) or hasattr(operation, "_quantum_error")
    return is_error or _is_bare(operation, "kraus", "roerror")


def _is_bare(operation: Any, *names: str) -> bool:
    """`Kraus` and `ReadoutError` become a bare `Instruction`, with only its name to go by."""
    is_named = type(operation) is Instruction and operation.name in names
    return is_named and operation.definition is None and bool(operation.params)


def template_of(error: Any) -> Template:
    """From one of Aer's errors, or an instruction that `is_channel`. Its bit is the last qubit."""
    if isinstance(error, Relaxation):
        return _relaxation_template(error)
    if np.ndim(getattr(error, "probabilities", 0)) == 2:
        return _readout_template(error.probabilities)
    if _is_bare(error, "roerror"):
        return _readout_template(error.params)
    if isinstance(error, PauliNoise):
        labels = ["X" * error.num_clbits + label for label in error.labels]
        return _pauli_template(labels, error.params, 1 - math.fsum(error.params))
    if hasattr(error, "rates"):
        rates = np.asarray(error.rates, float)
        if not (rates >= 0).all():
            raise _no_channel("it is a PauliLindbladError with a negative rate")
        errors = _errors(error.generators, -np.expm1(-2 * rates) / 2, itertools.count())
        return Template(errors, 8 * UNIT_ROUNDOFF * len(rates))
    if hasattr(error, "paulis"):
        return _pauli_template(error.paulis, error.probabilities)
    if hasattr(error, "circuits") and all(map(_has_only_paulis, error.circuits)):
        return _pauli_template([Pauli(circuit) for circuit in error.circuits], error.probabilities)
    if error.num_qubits > MAX_CHANNEL_QUBITS:
        raise UnsupportedError(
            f"It acts on {error.num_qubits} qubits, and only Pauli errors may act on more than "
            f"{MAX_CHANNEL_QUBITS}. Split it into smaller channels."
        )
    matrix, roundings = _matrix_of(error, tuple(range(error.num_qubits)), error.num_qubits)
    return _matrix_template(matrix, roundings * UNIT_ROUNDOFF * matrix.size)


def without_gates(error: Any) -> tuple[QuantumCircuit, Any, QuantumCircuit] | None:
    """Split off the gates that all circuits of a `QuantumError` start or end with, if any.

    As rotations, those are open to every method and branch only where they do not commute.
    """
    if not hasattr(error, "circuits") or not any(_gates_in_front(error.circuits[0], None)):
        return None
    circuits = [circuit.copy() for circuit in error.circuits]
    ends = QuantumCircuit(error.num_qubits), QuantumCircuit(error.num_qubits)
    for end, order in zip(ends, (1, -1), strict=True):
        while True:
            fronts = [dict(_gates_in_front(circuit, order)) for circuit in circuits]
            common = next((key for key in fronts[0] if all(key in front for front in fronts)), None)
            if common is None:
                break
            gates = [c.data.pop(front[common]) for c, front in zip(circuits, fronts, strict=True)]
            end.append(gates[0].operation, common[0])
    rest = type(error)(zip(circuits, error.probabilities, strict=True))
    return ends[0], rest, ends[1].reverse_ops()


def _gates_in_front(
    circuit: QuantumCircuit, order: int | None
) -> Iterator[tuple[tuple[tuple[int, ...], bytes], int]]:
    """The qubits, matrix and index of the gates, Paulis aside, that come first in an `order`."""
    reached = set[Qubit]()
    for index, step in list(enumerate(circuit.data))[::order]:
        gate = step.operation
        is_plain = step.is_standard_gate() or type(gate) is UnitaryGate
        is_first = order is None or reached.isdisjoint(step.qubits)
        if is_plain and is_first and gate.base_class not in _PAULI_GATES:
            places = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            yield (places, gate.to_matrix().tobytes()), index
        reached.update(step.qubits)


def _errors(paulis: Any, chances: np.ndarray, channels: Iterable[int]) -> list[Element]:
    """The Paulis, without their phases, as the errors of these channels."""
    terms = SparseObservable(SparsePauliOp(paulis)).to_sparse_list()
    rows = zip(terms, chances.tolist(), channels, strict=False)
    return [Element(label, qubits, p, FIXED, channel) for (label, qubits, _), p, channel in rows]


def _pauli_template(
    paulis: Any, chances: ArrayLike, rest: float = 0.0, drift: float = 0.0
) -> Template:
    """Errors that exclude each other. With probability `rest`, nothing happens."""
    every = np.append(chances, rest).astype(float)
    excess = abs(math.fsum(every) - 1) - 2 * float(every[every < 0].sum())
    if not excess <= TOLERANCE:
        raise _no_channel("its weights are not probabilities")
    every = np.maximum(every, 0.0)
    drift += 2 * excess + 4 * UNIT_ROUNDOFF * (len(every) - 1)
    return Template(_errors(paulis, every / every.sum(), itertools.repeat(0)), drift)


def _matrix_template(matrix: np.ndarray, rounding: float) -> Template:
    """From a transfer matrix as in Qiskit's `PTM`, whose errors add up to `rounding`.

    Changing one entry by η moves a channel by at most η in diamond norm.
    """
    size = len(matrix)
    qubits = size.bit_length() // 2
    cleaned = np.where(np.abs(matrix) <= NEGLIGIBLE, 0.0, matrix)
    cleaned[0] = np.arange(size) == 0
    if not np.abs(matrix[0] - cleaned[0]).max() <= TRACE_TOLERANCE:
        raise _no_channel("it does not preserve the trace")
    drift = rounding + float(np.abs(matrix - cleaned).sum())
    rest = float(np.abs(cleaned - np.diag(cleaned.diagonal())).sum())
    if rest <= TOLERANCE:
        chances = functools.reduce(np.kron, [_SIGNS] * qubits) @ cleaned.diagonal() / size
        drift += rest + size * size * UNIT_ROUNDOFF
        if chances.min() >= -TOLERANCE / (4 * size):
            return _pauli_template(_basis(qubits), chances, 0.0, drift)
    if np.count_nonzero(cleaned, axis=1).max() > MAX_FAN_OUT:
        raise UnsupportedError(
            f"It sends a Pauli string to more than {MAX_FAN_OUT} others. Split it into smaller "
            "channels."
        )
    letters = [["IXYZ".index(letter) for letter in LETTERS]] * (2 * qubits)
    ordered = cleaned.reshape((4,) * (2 * qubits))[np.ix_(*letters)].reshape(size, size)
    transfer = Transfer.of_matrix(ordered)
    generators = [Element(a, [q], 1.0, FIXED, transfer) for q in range(qubits) for a in "XZ"]
    return Template(generators, drift)


def _relaxation_template(relaxation: Relaxation) -> Template:
    t1, t2, time, excited, time_error = relaxation
    if not (0 < t2 <= 2 * t1 and time >= 0 and 0 <= excited <= 1):
        raise _no_channel(f"it relaxes with T1 {t1:g} and T2 {t2:g}, for a duration of {time:g}")
    matrix = np.diag(np.exp([0.0, -time / t2, -time / t2, -time / t1]))
    matrix[3, 0] = -math.expm1(-time / t1) * (1 - 2 * excited)
    return _matrix_template(matrix, 32 * UNIT_ROUNDOFF + 2 * time_error * (1 / t1 + 1 / t2))


def _readout_template(probabilities: Any) -> Template:
    """On classical bits: the value i is recorded as j with `probabilities[i][j]`."""
    table = finite_array(probabilities, "A readout error", real=True)
    if len(table) > 2**MAX_CHANNEL_QUBITS or not (table >= 0).all():
        raise _no_channel(f"it needs probabilities for at most {MAX_CHANNEL_QUBITS} bits")
    channel, populations = np.zeros((table.size, table.size)), slice(None, None, len(table) + 1)
    channel[populations, populations] = table.T
    matrix = quantum_info.PTM(SuperOp(channel)).data.real
    return _matrix_template(matrix, 32 * UNIT_ROUNDOFF * channel.size)


def _matrix_of(part: Any, places: tuple[int, ...], qubits: int) -> tuple[np.ndarray, float]:
    """The `PTM` of an error or of a part of one, and the units of roundoff in each entry.

    Qiskit would take milliseconds for each of the hundred circuits of a device's error.
    """
    if isinstance(part, QuantumCircuit):
        place_of = dict(zip(part.qubits, places, strict=True)).__getitem__
        total, roundings = np.eye(4**qubits), 0.0
        for step in part.data:
            if not isinstance(step.operation, Barrier | Delay | IGate):
                matrix, own = _matrix_of(step.operation, tuple(map(place_of, step.qubits)), qubits)
                total, roundings = matrix @ total, roundings + own
        return total, roundings
    if (error := getattr(part, "_quantum_error", None)) is not None:
        part = error if hasattr(error, "circuits") else error.to_quantum_error()
    if hasattr(part, "circuits"):
        matrices, each = zip(*(_matrix_of(c, places, qubits) for c in part.circuits), strict=True)
        roundings = float(np.dot(part.probabilities, each)) + len(each) + 1
        return np.tensordot(part.probabilities, matrices, 1), roundings
    if isinstance(part, Reset):
        kraus = _RESET
    elif _is_bare(part, "kraus"):
        kraus = np.array(part.params, complex)
    elif isinstance(part, Gate):
        try:
            kraus = (part.to_matrix() if hasattr(part, "__array__") else Operator(part).data)[None]
        except (QiskitError, TypeError) as cause:
            raise _no_channel(f"its gate {part.name!r} has no matrix") from cause
    elif getattr(part, "definition", None) is not None and not part.num_clbits:
        return _matrix_of(part.definition, places, qubits)
    else:
        raise _no_channel(f"it holds the instruction {part.name!r}")
    if kraus.shape[1:] != (2 ** len(places),) * 2:
        raise _no_channel(f"its matrices have shape {kraus.shape[1:]}")
    return _of_kraus(np.asarray(kraus, complex).tobytes(), places, qubits), 32 + len(kraus)


@functools.lru_cache(maxsize=256)
def _of_kraus(kraus: bytes, places: tuple[int, ...], qubits: int) -> np.ndarray:
    """The `PTM` of Kraus operators on some of the qubits."""
    side = 2 ** len(places)
    channel = Kraus(list(np.frombuffer(kraus, complex).reshape(-1, side, side)))
    return np.array(quantum_info.PTM(SuperOp(np.eye(4**qubits)).compose(channel, places)).data.real)


def _has_only_paulis(circuit: QuantumCircuit) -> bool:
    return all(getattr(s.operation, "base_class", None) in _PAULI_GATES for s in circuit.data)


def _no_channel(reason: str) -> UnsupportedError:
    return UnsupportedError(f"It is not a quantum channel: {reason}. Correct or remove it.")


RESET = _relaxation_template(Relaxation(t1=1.0, t2=1.0, time=math.inf, excited=0.0))
