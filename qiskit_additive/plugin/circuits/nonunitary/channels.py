"""Channels as templates: Pauli errors where those say it all, and else a transfer."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QiskitError, QuantumCircuit
from qiskit.circuit import Barrier, Delay, Gate, Instruction, Qubit, Reset
from qiskit.circuit.library import IGate, PauliGate, UnitaryGate, XGate, YGate, ZGate
from qiskit.quantum_info import Operator, Pauli, PauliList, pauli_basis

from additive_core.checks import finite_array
from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.model.circuit import PAULI_MATRICES, PauliStrings
from qiskit_additive.model.transfers import Transfer
from qiskit_additive.plugin.circuits.gates import Template, pauli_strings
from qiskit_additive.plugin.instructions import BitFlip, PauliNoise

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


class Relaxation(NamedTuple):
    """For a `time`, Z relaxes towards 1 − 2·`excited` in `t1`, and X and Y towards 0 in `t2`."""

    t1: float
    t2: float
    time: float
    excited: float


class Mixture(NamedTuple):
    """Circuits and their probabilities, as in Aer's `QuantumError`."""

    circuits: list[QuantumCircuit]
    probabilities: Sequence[float]
    num_qubits: int


def is_channel(operation: Any) -> bool:
    """Whether it is noise, on qubits or on classical bits."""
    is_own = isinstance(operation, PauliNoise | BitFlip)
    return is_own or hasattr(operation, "_quantum_error") or _is_bare(operation, "kraus", "roerror")


def _is_bare(operation: Any, *names: str) -> bool:
    """`Kraus` and `ReadoutError` become a bare `Instruction`, with only its name to go by."""
    is_named = type(operation) is Instruction and operation.name in names
    return is_named and operation.definition is None and bool(operation.params)


def channel_template(error: Any, what: str) -> Template:
    """From one of Aer's errors, or an instruction that `is_channel`. A herald is the last qubit."""
    if isinstance(error, Relaxation):
        return _relaxation_template(*error)
    if np.ndim(getattr(error, "probabilities", 0)) == 2:
        return _readout_template(error.probabilities, what)
    if isinstance(error, BitFlip):
        error = PauliNoise(["X"], error.params)
    if _is_bare(error, "roerror"):
        return _readout_template(error.params, what)
    if isinstance(error, PauliNoise):
        chances = np.array(error.params, float)
        paulis = PauliList(["X" * error.num_clbits + label for label in error.labels])
        return pauli_template(paulis, chances, 1 - math.fsum(chances), what)
    if hasattr(error, "rates"):
        rates = np.asarray(error.rates, float)
        if not (rates >= 0).all():
            raise _no_channel(what, "it is a PauliLindbladError with a negative rate")
        strings = pauli_strings(error.generators)
        drift = 8 * UNIT_ROUNDOFF * len(rates)
        return Template.of(strings, -np.expm1(-2 * rates) / 2, -1, np.arange(len(rates)), drift)
    if hasattr(error, "paulis"):
        return pauli_template(error.paulis, np.asarray(error.probabilities, float), 0.0, what)
    if hasattr(error, "circuits") and all(map(_has_only_paulis, error.circuits)):
        paulis = PauliList([Pauli(circuit) for circuit in error.circuits])
        return pauli_template(paulis, np.asarray(error.probabilities, float), 0.0, what)
    if error.num_qubits > MAX_CHANNEL_QUBITS:
        raise UnsupportedError(
            f"{what} acts on {error.num_qubits} qubits, and only Pauli errors may act on more than "
            f"{MAX_CHANNEL_QUBITS}. Split it into smaller channels."
        )
    return matrix_template(*_TransferMatrices(error.num_qubits, what).of_error(error), what)


def without_gates(error: Any) -> tuple[QuantumCircuit, Mixture, QuantumCircuit] | None:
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
    rest = Mixture(circuits, error.probabilities, error.num_qubits)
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


def pauli_template(
    paulis: PauliList, chances: np.ndarray, rest: float, what: str, drift: float = 0.0
) -> Template:
    """With probability `rest`, nothing happens."""
    every = np.append(chances, rest)
    excess = abs(math.fsum(every) - 1) - 2 * float(every[every < 0].sum())
    if not excess <= TOLERANCE:
        raise _no_channel(what, "its weights are not probabilities")
    chances = np.maximum(chances, 0.0)
    drift += 2 * excess + 4 * UNIT_ROUNDOFF * len(chances)
    total = chances.sum() + max(rest, 0.0)
    return Template.of(pauli_strings(paulis), chances / total, -1, 0, drift)


def matrix_template(matrix: np.ndarray, rounding: float, what: str) -> Template:
    """From a transfer matrix as in `Transfer.of_matrix`, whose errors add up to `rounding`.

    Changing one entry by η moves a channel by at most η in diamond norm.
    """
    size = len(matrix)
    qubits = size.bit_length() // 2
    cleaned = np.where(np.abs(matrix) <= NEGLIGIBLE, 0.0, matrix)
    cleaned[0] = np.arange(size) == 0
    if not np.abs(matrix[0] - cleaned[0]).max() <= TRACE_TOLERANCE:
        raise _no_channel(what, "it does not preserve the trace")
    drift = rounding + float(np.abs(matrix - cleaned).sum())
    rest = float(np.abs(cleaned - np.diag(cleaned.diagonal())).sum())
    if rest <= TOLERANCE:
        paulis, signs = _pauli_signs(qubits)
        chances = signs @ cleaned.diagonal() / size
        drift += rest + size * size * UNIT_ROUNDOFF
        if chances.min() >= -TOLERANCE / (4 * size):
            return pauli_template(paulis, chances, 0.0, what, drift)
    if np.count_nonzero(cleaned, axis=1).max() > MAX_FAN_OUT:
        raise UnsupportedError(
            f"{what} sends a Pauli string to more than {MAX_FAN_OUT} others. Split it into "
            "smaller channels."
        )
    return Template.of_transfer(_generators(qubits), Transfer.of_matrix(cleaned), drift)


def _relaxation_template(t1: float, t2: float, time: float, excited: float) -> Template:
    if not (0 < t2 <= 2 * t1 and time >= 0 and 0 <= excited <= 1):
        raise _no_channel("Relaxation", f"T1 is {t1:g}, T2 {t2:g} and the duration {time:g}")
    matrix = np.diag(np.exp([0.0, -time / t1, -time / t2, -time / t2]))
    matrix[1, 0] = -math.expm1(-time / t1) * (1 - 2 * excited)
    return matrix_template(matrix, 32 * UNIT_ROUNDOFF, "Relaxation")


def _readout_template(probabilities: Any, what: str) -> Template:
    """On classical bits: the value i is recorded as j with `probabilities[i][j]`."""
    table = finite_array(probabilities, what, real=True)
    if len(table) > 2**MAX_CHANNEL_QUBITS or not (table >= 0).all():
        raise _no_channel(what, f"it needs probabilities for at most {MAX_CHANNEL_QUBITS} bits")
    kraus = np.zeros((*table.shape, *table.shape))
    given, recorded = np.indices(table.shape)
    kraus[given, recorded, recorded, given] = np.sqrt(table)
    matrix = _of_kraus(kraus.reshape(-1, *table.shape))
    return matrix_template(matrix, 32 * UNIT_ROUNDOFF * matrix.size, what)


class _TransferMatrices:
    """Qiskit's `SuperOp` takes milliseconds for each of the hundred circuits of a device's error.

    Each method gives a matrix and a bound on the sum of the errors of its entries.
    """

    def __init__(self, qubits: int, what: str) -> None:
        self._qubits, self._what = qubits, what

    def of_error(self, error: Any, places: Sequence[int] = ()) -> tuple[np.ndarray, float]:
        places = tuple(places or range(self._qubits))
        if isinstance(error, Instruction):
            return self._of_operation(error, places)
        total, rounding = np.zeros((4**self._qubits,) * 2), 0.0
        for chance, circuit in zip(error.probabilities, error.circuits, strict=True):
            matrix, own = self._of_circuit(circuit, places)
            total += chance * matrix
            rounding += chance * own
        return total, rounding + (len(error.circuits) + 1) * UNIT_ROUNDOFF * total.size

    def _of_circuit(
        self, circuit: QuantumCircuit, places: Sequence[int]
    ) -> tuple[np.ndarray, float]:
        place_of = dict(zip(circuit.qubits, places, strict=True))
        total, rounding = np.eye(4**self._qubits), 0.0
        for step in circuit.data:
            qubits = tuple(place_of[qubit] for qubit in step.qubits)
            matrix, own = self._of_operation(step.operation, qubits)
            total, rounding = matrix @ total, rounding + own
        return total, rounding

    def _of_operation(self, operation: Any, places: tuple[int, ...]) -> tuple[np.ndarray, float]:
        if isinstance(operation, Barrier | Delay | IGate):
            return np.eye(4**self._qubits), 0.0
        if (error := getattr(operation, "_quantum_error", None)) is not None:
            is_mixture = hasattr(error, "circuits")
            return self.of_error(error if is_mixture else error.to_quantum_error(), places)
        if isinstance(operation, Reset):
            kraus = _RESET
        elif _is_bare(operation, "kraus"):
            kraus = np.array(operation.params, complex)
        elif isinstance(operation, Gate):
            try:
                has_matrix = hasattr(operation, "__array__")
                kraus = (operation.to_matrix() if has_matrix else Operator(operation).data)[None]
            except (QiskitError, TypeError) as cause:
                raise _no_channel(
                    self._what, f"its gate {operation.name!r} has no matrix"
                ) from cause
        elif getattr(operation, "definition", None) is not None and not operation.num_clbits:
            return self._of_circuit(operation.definition, places)
        else:
            raise _no_channel(self._what, f"it holds the instruction {operation.name!r}")
        if kraus.shape[1:] != (2 ** len(places),) * 2:
            raise _no_channel(self._what, f"its matrices have shape {kraus.shape[1:]}")
        matrix = _embedded(np.asarray(kraus, complex).tobytes(), places, self._qubits)
        return matrix, (32 + len(kraus)) * UNIT_ROUNDOFF * matrix.size


@functools.lru_cache(maxsize=256)
def _embedded(kraus: bytes, places: tuple[int, ...], qubits: int) -> np.ndarray:
    """The transfer matrix of Kraus operators on some of the qubits."""
    side = 2 ** len(places)
    small = _of_kraus(np.frombuffer(kraus, complex).reshape(-1, side, side))
    strings = np.arange(4**qubits)
    inner = (strings[:, None] >> 2 * np.array(places) & 3) @ 4 ** np.arange(len(places))
    outer = strings & ~sum(3 << 2 * place for place in places)
    return np.asarray(small[np.ix_(inner, inner)] * (outer[:, None] == outer))


def _of_kraus(kraus: np.ndarray) -> np.ndarray:
    """Entry (a, b) is Tr(b Σ K†aK) over the dimension."""
    basis = _basis(kraus.shape[1].bit_length() - 1)
    images = sum(operator.conj().T @ basis @ operator for operator in kraus)
    traces = np.reshape(images, (len(basis), -1)) @ basis.conj().reshape(len(basis), -1).T
    return np.asarray(traces.real / kraus.shape[1])


@functools.cache
def _basis(qubits: int) -> np.ndarray:
    return np.kron(PAULI_MATRICES, _basis(qubits - 1)) if qubits else np.ones((1, 1, 1))


@functools.cache
def _pauli_signs(qubits: int) -> tuple[PauliList, np.ndarray]:
    """All errors, and ±1 for whether each commutes with the string of each index."""
    paulis = pauli_basis(qubits)
    letters = np.arange(4**qubits)[:, None] >> 2 * np.arange(qubits) & 3
    return paulis, 1 - 2 * ((paulis.x @ (letters & 1).T + paulis.z @ (letters >> 1).T) & 1)


@functools.cache
def _generators(qubits: int) -> PauliStrings:
    return PauliStrings.from_sparse((letter, [q]) for q in range(qubits) for letter in "XZ")


def _has_only_paulis(circuit: QuantumCircuit) -> bool:
    return all(getattr(s.operation, "base_class", None) in _PAULI_GATES for s in circuit.data)


def _no_channel(what: str, reason: str) -> UnsupportedError:
    return UnsupportedError(f"{what} is not a quantum channel: {reason}. Correct or remove it.")


RESET = matrix_template(_of_kraus(_RESET), 0.0, "reset")
