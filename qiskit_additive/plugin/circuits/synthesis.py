"""Break any other operation into simpler ones, and measure what that loses.

Qiskit's matrix decompositions have tolerances of their own. Where an operation has a matrix, that
matrix is the truth, and its distance from the decomposition goes into the drift.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit import QiskitError, QuantumCircuit, transpile
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import (
    C3XGate,
    C4XGate,
    Initialize,
    PauliGate,
    PermutationGate,
    QFTGate,
    RC3XGate,
    RCCXGate,
    UnitaryGate,
    WeightedSumGate,
)
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp, Statevector
from qiskit.synthesis import TwoQubitWeylDecomposition, synth_permutation_basic

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from qiskit_additive.plugin.circuits.matrices import (
    has_matrix,
    is_library,
    matrix_of,
    norm,
    package_of,
    product_of,
    spectrum,
    undefined,
)
from qiskit_additive.plugin.circuits.parameters import Bindings
from qiskit_additive.plugin.versions import PauliProductRotationGate

# A matrix takes 4ⁿ entries and gates, and amplitudes take 2ⁿ gates.
MAX_MATRIX_QUBITS = 6
MAX_CHECKED_QUBITS = 8
MAX_CLIFFORD_QUBITS = 3
MAX_INITIALIZE_QUBITS = 12
# A circuit this near its matrix is as good as any decomposition.
TIGHT = 1e-12
# A rotation that a matrix's logarithm asks for is left out below this, and measured as drift.
NEGLIGIBLE_ANGLE = 1e-14
# One farther than this is another gate, and not a rounded one.
LOOSEST = 1e-3
# For a gradient, a gate's matrix and its definition have to agree this well near each point.
AGREEMENT = 1e-10

# Qiskit derives their definitions exactly, so their matrices need not be formed.
_EXACTLY_DEFINED = C3XGate, C4XGate, PauliGate, QFTGate, RC3XGate, RCCXGate
# IBM's instructions that have no definition, by their class.
_DEVICE_STEPS = {
    "MidCircuitMeasure": [Measure()],
    "MidCircuitReset": [Reset()],
    "MeasureReset": [Measure(), Reset()],
}


def decompose(
    operation: Any, bindings: Bindings, keeps_phase: bool
) -> tuple[QuantumCircuit, float]:
    """A circuit for `operation`, and its drift, which counts the global phase if `keeps_phase`."""
    if steps := device_steps(operation):
        return steps, 0.0
    if isinstance(operation, Clifford):
        return operation.to_circuit(), 0.0
    if isinstance(operation, Initialize):
        return _initialize(operation)
    if is_library(operation, PermutationGate):
        return synth_permutation_basic(operation.pattern), 0.0
    if getattr(operation, "base_class", None) in _EXACTLY_DEFINED:
        fresh = operation.to_mutable()
        fresh.definition = None
        return fresh.definition, 0.0
    if has_matrix(operation):
        checked = _checked_definition(operation, bindings, keeps_phase)
        return checked or by_matrix(operation, bindings)
    if type(operation) is WeightedSumGate:
        circuit = QuantumCircuit(operation.num_qubits)
        fresh = WeightedSumGate(operation.num_state_qubits, operation.params)
        circuit.append(fresh, circuit.qubits)
        plain = {"optimization_level": 0, "qubits_initially_zero": False}
        return transpile(circuit, basis_gates=["x", "cx", "ccx", "h", "p", "u"], **plain), 0.0
    if getattr(operation, "definition", None) is None:
        raise undefined(operation)
    return operation.definition, 0.0


def device_steps(operation: Any) -> QuantumCircuit | None:
    """The measurement and the reset that one of IBM's own instructions stands for."""
    steps = _DEVICE_STEPS.get(type(operation).__name__)
    if not (steps and package_of(operation).startswith("qiskit_ibm_runtime.")):
        return None
    circuit = QuantumCircuit(1, operation.num_clbits)
    for step in steps:
        circuit.append(step, [0], range(step.num_clbits))
    return circuit


def by_matrix(operation: Any, bindings: Bindings) -> tuple[QuantumCircuit, float]:
    """As `decompose`, from a matrix that is unitary to a few digits or more."""
    name = operation.name
    if operation.num_qubits > MAX_MATRIX_QUBITS:
        raise UnsupportedError(
            f"The instruction {name!r} is a matrix on {operation.num_qubits} qubits, and the limit "
            f"is {MAX_MATRIX_QUBITS}. Build it from smaller gates."
        )
    if bindings.is_swept(operation.params):
        raise UnsupportedError(
            f"The instruction {name!r} is a matrix, whose parameters cannot be swept and have no "
            "gradient. Build it from standard gates, bind it, or give each point a pub of its own."
        )
    data, error = matrix_of(operation, bindings)
    matrix = data.astype(complex)
    left, _, right = np.linalg.svd(matrix)
    for circuit in _decompositions(nearest := left @ right):
        if _distance(made := Operator(circuit).data, nearest) < TIGHT:
            break
    circuit.global_phase += np.angle(np.vdot(made, matrix))
    distance = _distance(made, matrix)
    if distance > LOOSEST:
        raise ValueError(f"The matrix of {name!r} is not unitary: it is off by {distance:.2g}.")
    rounding = 32 * UNIT_ROUNDOFF * (len(circuit.data) + len(matrix))
    return circuit, _drift(distance + error) + rounding


def _checked_definition(
    gate: Any, bindings: Bindings, keeps_phase: bool
) -> tuple[QuantumCircuit, float] | None:
    """The definition of a gate that also has a matrix, if the two agree at every point.

    A derivative is the definition's, so for a gradient they have to agree nearby too.
    """
    try:
        definition = None if isinstance(gate, UnitaryGate) else gate.definition
    except (TypeError, QiskitError):  # It needs numbers for its parameters.
        return None
    if definition is None:
        return None
    if gate.num_qubits > MAX_CHECKED_QUBITS:
        return definition, 0.0
    is_swept = bindings.is_swept(gate.params)
    limit = LOOSEST if is_swept or gate.num_qubits > MAX_MATRIX_QUBITS else TIGHT
    if bindings.is_free(gate.params):
        bindings, limit = bindings.nearby(), AGREEMENT
    distance = offset = 0.0
    for point in range(bindings.points if is_swept else 1):
        made, wanted = product_of(definition, bindings, point), matrix_of(gate, bindings, point)
        if not (point and keeps_phase):
            offset = float(np.angle(np.vdot(made.data, wanted.data)))
        gap = norm(np.exp(1j * offset) * made.data - wanted.data)
        distance = max(distance, gap + made.error + wanted.error + 32 * UNIT_ROUNDOFF)
    if distance > limit:
        return None
    definition = definition.copy()
    definition.global_phase += offset
    return definition, _drift(distance)


def _decompositions(unitary: np.ndarray) -> Iterator[QuantumCircuit]:
    """Circuits that may come near it, those with the fewest rotations first."""
    qubits = len(unitary).bit_length() - 1
    if not qubits:
        yield QuantumCircuit()
    if qubits <= MAX_CLIFFORD_QUBITS:
        with contextlib.suppress(QiskitError):
            yield Clifford.from_matrix(unitary).to_circuit()
    # Rotations that commute, such as one `rzz`, which Euler angles would make many of.
    angles, basis = spectrum(unitary * np.exp(-1j * np.angle(unitary.trace())))
    logarithm = (basis * angles.astype(float)) @ basis.conj().T
    terms = SparsePauliOp.from_operator(logarithm, atol=NEGLIGIBLE_ANGLE, rtol=0.0)
    if len(terms) <= len(unitary):  # No more strings than that can commute.
        circuit = QuantumCircuit(qubits)
        for pauli, weight in zip(terms.paulis, terms.coeffs.real.tolist(), strict=True):
            circuit.append(PauliProductRotationGate(pauli, -2 * weight), circuit.qubits)
        yield circuit
    yield UnitaryGate(unitary, check_input=False).definition
    if qubits == 2:  # Qiskit rounds a two-qubit gate to a simpler one that is up to 1e-4 away.
        yield TwoQubitWeylDecomposition(unitary, fidelity=None).circuit(euler_basis="ZYZ", atol=0.0)


def has_amplitudes(operation: Initialize) -> bool:
    """False for a state that is given by a label or an integer."""
    return len(operation.params) > 1 and not isinstance(operation.params[0], str)


def _initialize(operation: Initialize) -> tuple[QuantumCircuit, float]:
    amplitudes = operation.params
    if not has_amplitudes(operation):
        return operation.definition, 0.0
    if operation.num_qubits > MAX_INITIALIZE_QUBITS:
        raise UnsupportedError(
            f"The instruction 'initialize' has amplitudes for {operation.num_qubits} qubits, and "
            f"the limit is {MAX_INITIALIZE_QUBITS}. Initialize each qubit on its own."
        )
    made = Statevector(operation.definition.data[-1].operation).data
    distance = _distance(made[:, None], np.array(amplitudes, complex)[:, None])
    return operation.definition, _drift(distance) + 64 * UNIT_ROUNDOFF * len(made)


def _drift(distance: float) -> float:
    """The trace norm between the states that two matrices at this distance make."""
    return distance * (2 + distance)


def _distance(made: np.ndarray, wanted: np.ndarray) -> float:
    """In operator norm, but for a global phase."""
    phase = np.exp(1j * np.angle(np.vdot(made, wanted)))
    return float(np.linalg.norm(phase * made - wanted, 2))
