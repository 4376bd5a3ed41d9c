"""Break any other operation into simpler ones, and measure what that loses.

Qiskit's matrix decompositions have tolerances of their own. Where an operation has a matrix, that
matrix is the truth, and its distance from the decomposition goes into the drift.
"""

from typing import Any

import numpy as np
from qiskit import QiskitError, QuantumCircuit
from qiskit.circuit import AnnotatedOperation, ControlledGate, ControlModifier, Gate
from qiskit.circuit.library import (
    HamiltonianGate,
    Initialize,
    PauliEvolutionGate,
    PermutationGate,
    UnitaryGate,
)
from qiskit.quantum_info import Clifford, Operator, Statevector
from qiskit.synthesis import TwoQubitWeylDecomposition

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.plugin.gates import GATES

MAX_MATRIX_QUBITS = 6
MAX_CLIFFORD_QUBITS = 3
MAX_INITIALIZE_QUBITS = 12
TIGHT = 1e-12
LOOSEST = 1e-3


def decompose(operation: Any) -> tuple[QuantumCircuit, float]:
    """A circuit for `operation`, and the drift that it causes."""
    if isinstance(operation, Clifford):
        return operation.to_circuit(), 0.0
    if isinstance(operation, Initialize):
        return _initialize(operation)
    if isinstance(operation, ControlledGate) and _is_matrix(operation.base_gate):
        controls = operation.num_ctrl_qubits, operation.ctrl_state
        plain = AnnotatedOperation(operation.base_gate, ControlModifier(*controls))
        return from_matrix(_matrix(plain), operation.name)
    is_annotated = isinstance(operation, AnnotatedOperation)
    if _is_matrix(operation) or (is_annotated and _is_synthesized_loosely(operation)):
        return from_matrix(_matrix(operation), operation.name)
    definition = getattr(operation, "definition", None)
    return _synthesized(operation) if definition is None else definition, 0.0


def from_matrix(matrix: np.ndarray, name: str) -> tuple[QuantumCircuit, float]:
    """As `decompose`, for a matrix that is unitary to a few digits or more."""
    if not np.isfinite(matrix).all():
        raise ValueError(f"The matrix of {name!r} has entries that are NaN or infinite.")
    left, _, right = np.linalg.svd(matrix)
    nearest = left @ right
    circuit = _as_clifford(nearest) or UnitaryGate(nearest, check_input=False).definition
    if len(matrix) == 4 and _distance(Operator(circuit).data, nearest) > TIGHT:
        # Qiskit rounds a two-qubit gate to a simpler one that is up to 1e-4 away.
        weyl = TwoQubitWeylDecomposition(nearest, fidelity=None)
        circuit = weyl.circuit(euler_basis="ZYZ", atol=0.0)
    return circuit, _drift(circuit, matrix, name)


def _as_clifford(matrix: np.ndarray) -> QuantumCircuit | None:
    if len(matrix) > 2**MAX_CLIFFORD_QUBITS:
        return None
    try:
        circuit = Clifford.from_matrix(matrix).to_circuit()
    except QiskitError:
        return None
    return circuit if _distance(Operator(circuit).data, matrix) < TIGHT else None


def _is_matrix(operation: Any) -> bool:
    """Whether the operation is given by its matrix, and not by other gates."""
    if isinstance(operation, UnitaryGate | HamiltonianGate):
        return True
    if isinstance(operation, PermutationGate) or not isinstance(operation, Gate):
        return False
    return hasattr(operation, "__array__") and operation.definition is None


def _is_synthesized_loosely(operation: Any) -> bool:
    """Whether Qiskit's synthesis would replace a part of it by an approximation."""
    if isinstance(operation, AnnotatedOperation):
        is_root = any(getattr(step, "power", 1) % 1 for step in operation.modifiers)
        return is_root or _is_synthesized_loosely(operation.base_op)
    if isinstance(operation, PauliEvolutionGate):
        from qiskit_additive.plugin.evolution import Evolution  # It needs SciPy's sparse arrays.

        return not Evolution(operation).commutes
    if _is_matrix(operation):
        return True
    parts = getattr(getattr(operation, "definition", None), "data", ())
    return any(_is_synthesized_loosely(p.operation) for p in parts if not p.is_standard_gate())


def _matrix(operation: Any) -> np.ndarray:
    if operation.num_qubits > MAX_MATRIX_QUBITS:
        raise UnsupportedError(
            f"The instruction {operation.name!r} is a matrix on {operation.num_qubits} qubits, and "
            f"the limit is {MAX_MATRIX_QUBITS}. Build it from smaller gates."
        )
    try:
        return Operator(operation).data
    except (TypeError, QiskitError) as error:
        raise UnsupportedError(
            f"The instruction {operation.name!r} has no matrix until its parameters are bound. "
            "Call assign_parameters first."
        ) from error


def _initialize(operation: Initialize) -> tuple[QuantumCircuit, float]:
    amplitudes = operation.params
    if len(amplitudes) == 1 or isinstance(amplitudes[0], str):
        return operation.definition, 0.0
    if operation.num_qubits > MAX_INITIALIZE_QUBITS:
        raise UnsupportedError(
            f"The instruction 'initialize' has amplitudes for {operation.num_qubits} qubits, and "
            f"the limit is {MAX_INITIALIZE_QUBITS}. Initialize each qubit on its own."
        )
    made = Statevector(operation.definition.data[-1].operation).data
    distance = _distance(made[:, None], np.array(amplitudes, complex)[:, None])
    return operation.definition, distance * (2 + distance) + 64 * UNIT_ROUNDOFF * len(made)


def _synthesized(operation: Any) -> QuantumCircuit:
    from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
    from qiskit.transpiler.passes import HighLevelSynthesis

    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    circuit.append(operation, circuit.qubits, circuit.clbits)
    refusal = UnsupportedError(
        f"The instruction {operation.name!r} has no definition in terms of gates. Replace it with "
        "gates, or remove it."
    )
    try:
        circuit = HighLevelSynthesis(
            basis_gates=[*GATES, "unitary"],
            equivalence_library=SessionEquivalenceLibrary,
            qubits_initially_zero=False,
        )(circuit)
    except QiskitError as error:
        raise refusal from error
    if operation.name in circuit.count_ops():
        raise refusal
    return circuit


def _drift(circuit: QuantumCircuit, matrix: np.ndarray, name: str) -> float:
    distance = _distance(Operator(circuit).data, matrix)
    if distance > LOOSEST:
        raise ValueError(f"The matrix of {name!r} is not unitary: it is off by {distance:.2g}.")
    return distance * (2 + distance) + 32 * UNIT_ROUNDOFF * (len(circuit.data) + len(matrix))


def _distance(made: np.ndarray, wanted: np.ndarray) -> float:
    """In operator norm, but for a global phase."""
    phase = np.exp(1j * np.angle(np.vdot(made, wanted)))
    return float(np.linalg.norm(phase * made - wanted, 2))
