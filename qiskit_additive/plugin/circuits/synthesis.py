"""Break any other operation into simpler ones, and measure what that loses.

Products and residuals are taken in extended precision, where the machine has it.

Qiskit's matrix decompositions have tolerances of their own. Where an operation has a matrix, that
matrix is the truth, and its distance from the decomposition goes into the drift.
"""

import contextlib
import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import qiskit.circuit as sdk
from qiskit import QiskitError, QuantumCircuit, transpile
from qiskit.circuit import library
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp, Statevector
from qiskit.synthesis import TwoQubitWeylDecomposition, synth_permutation_basic

from additive_core.errors import UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from qiskit_additive.plugin.circuits.evolution import hamiltonian_of
from qiskit_additive.plugin.circuits.parameters import Angle, Bindings
from qiskit_additive.plugin.versions import PauliProductRotationGate

LONG_ROUNDOFF = float(np.finfo(np.longdouble).eps)
# As in `Operator.power`, an eigenvalue's angle lies in (−π, π] turned by this much.
BRANCH_CUT = math.pi * 1e-12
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
_EXACTLY_DEFINED = (
    library.C3XGate,
    library.C4XGate,
    library.PauliGate,
    library.QFTGate,
    library.RC3XGate,
    library.RCCXGate,
)
# IBM's instructions that have no definition, by their class.
_DEVICE_STEPS = {
    "MidCircuitMeasure": [sdk.Measure()],
    "MidCircuitReset": [sdk.Reset()],
    "MeasureReset": [sdk.Measure(), sdk.Reset()],
}


class Matrix(NamedTuple):
    """`data` is within `error` of the true matrix in operator norm, global phase included."""

    data: np.ndarray
    error: float


def is_library(operation: Any, *classes: type) -> bool:
    """Whether it is one of Qiskit's `classes`, or of a subclass that leaves the action alone."""
    return any(
        isinstance(operation, cls)
        and all(
            getattr(type(operation), name, None) is getattr(cls, name, None)
            for name in ("to_matrix", "__array__")
        )
        for cls in classes
    )


def package_of(operation: Any) -> str:
    """The module that defines an operation's class."""
    return str(getattr(operation, "base_class", type(operation)).__module__)


def is_composite(operation: Any) -> bool:
    """Whether it is nothing but a named circuit, as `to_gate` and OpenQASM's `gate` make it."""
    is_bare = type(operation) in (sdk.Gate, sdk.Instruction)
    return is_bare or package_of(operation) == "qiskit.qasm2.parse"


def has_matrix(operation: Any) -> bool:
    """Whether `Operator` takes its own matrix, whatever its definition says."""
    own = getattr(type(operation), "to_matrix", sdk.Gate.to_matrix) is not sdk.Gate.to_matrix
    return (own or hasattr(operation, "__array__")) and not is_composite(operation)


def power_of(modifier: Any) -> float:
    """The power that a modifier takes of its gate: −1 for an inverse, and 1 for a control."""
    power = -1 if isinstance(modifier, sdk.InverseModifier) else getattr(modifier, "power", 1)
    if not math.isfinite(power):
        raise ValueError("An annotated operation has a power that is NaN or infinite.")
    return power


def definition_of(operation: Any) -> QuantumCircuit:
    if (definition := getattr(operation, "definition", None)) is not None:
        return definition
    name, hint = operation.name, "Replace it with gates, measure and reset, or remove it."
    if name in ("detector", "pauli_noise", "bit_flip", "quantum_channel"):
        hint = "QPY keeps only the name of a Detector or a noise channel: append it after loading."
    raise UnsupportedError(f"The instruction {name!r} has no definition in terms of gates. {hint}")


def matrix_of(operation: Any, bindings: Bindings, point: int = 0) -> Matrix:
    if isinstance(operation, sdk.AnnotatedOperation):
        base = matrix_of(operation.base_op, bindings, point)
        return functools.reduce(_modified, operation.modifiers, base)
    if isinstance(operation, Clifford):
        return product_of(operation.to_circuit(), bindings, point)
    if is_library(operation, library.PauliEvolutionGate):
        terms = SparsePauliOp.from_sparse_observable(hamiltonian_of(operation))
        rounding = UNIT_ROUNDOFF * len(terms) * float(np.abs(terms.coeffs).sum())
        return _exponential(Matrix(terms.to_matrix(), rounding), bindings.at(operation.time, point))
    if is_library(operation, library.HamiltonianGate):
        hamiltonian, time = operation.params
        return _exponential(Matrix(hamiltonian, 0.0), bindings.at(time, point))
    if has_matrix(operation):
        return _own_matrix(operation, bindings, point)
    return product_of(definition_of(operation), bindings, point)


def product_of(circuit: QuantumCircuit, bindings: Bindings, point: int) -> Matrix:
    qubits, size = circuit.num_qubits, 2**circuit.num_qubits
    phase, _, error = bindings.at(circuit.global_phase, point)
    product = np.exp(1j * np.longdouble(phase)) * np.eye(size).reshape((2,) * qubits + (size,))
    for instruction in circuit.data:
        check_stopped()
        if isinstance(instruction.operation, sdk.Barrier):
            continue
        gate = matrix_of(instruction.operation, bindings, point)
        axes = [qubits - 1 - circuit.find_bit(q).index for q in reversed(instruction.qubits)]
        moved = np.moveaxis(product, axes, range(len(axes)))
        moved = (gate.data @ moved.reshape(len(gate.data), -1)).reshape(moved.shape)
        product = np.moveaxis(moved, range(len(axes)), axes)
        rounding = 4 * LONG_ROUNDOFF * len(gate.data) * math.sqrt(size * len(gate.data))
        error += (1 + error) * (gate.error + rounding)
    return Matrix(product.reshape(size, size), error + 4 * LONG_ROUNDOFF)


def norm(matrix: np.ndarray) -> float:
    """The Frobenius norm, which bounds the operator norm."""
    return float(np.sqrt((np.abs(matrix) ** 2).sum()))


def spectrum(unitary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angles of its eigenvalues, and an orthonormal basis of eigenvectors."""
    from scipy.linalg import schur

    triangle, basis = schur(unitary.astype(complex), output="complex")
    angles = np.angle(triangle.diagonal().astype(np.clongdouble))
    angles[angles <= BRANCH_CUT - math.pi] += 2 * np.arccos(np.longdouble(-1))
    return angles, basis


def _own_matrix(gate: Any, bindings: Bindings, point: int) -> Matrix:
    """Its entries are taken to move no faster than its parameters, as sines and cosines do."""
    values, moved = list(gate.params), 0.0
    for i, parameter in enumerate(values):
        if isinstance(parameter, numbers.Real | sdk.ParameterExpression):
            angle, _, radius = bindings.at(parameter, point)
            values[i] = angle if isinstance(parameter, sdk.ParameterExpression) else parameter
            moved += 2 * radius + 8 * UNIT_ROUNDOFF * abs(angle)
    if any(isinstance(parameter, sdk.ParameterExpression) for parameter in gate.params):
        gate = gate.copy()
        gate.params = values
    try:
        data = np.array(gate if hasattr(gate, "__array__") else gate.to_matrix(), complex)
    except (TypeError, QiskitError) as error:
        raise UnsupportedError(
            f"The instruction {gate.name!r} gives no matrix: {error} If it has parameters, call "
            "assign_parameters first."
        ) from error
    if data.shape != (2**gate.num_qubits,) * 2:
        raise ValueError(
            f"The matrix of {gate.name!r} has shape {data.shape}, on {gate.num_qubits} qubit(s)."
        )
    if not np.isfinite(data).all():
        raise ValueError(f"The matrix of {gate.name!r} has entries that are NaN or infinite.")
    return Matrix(data, moved + 4 * UNIT_ROUNDOFF * math.sqrt(len(data)))


def _modified(matrix: Matrix, modifier: Any) -> Matrix:
    if not isinstance(modifier, sdk.ControlModifier):
        return _power(matrix, power_of(modifier))
    chosen = np.diag(np.arange(2**modifier.num_ctrl_qubits) == modifier.ctrl_state)
    idle = np.kron(np.eye(len(matrix.data)), np.eye(len(chosen)) - chosen)
    return Matrix(np.kron(matrix.data, chosen) + idle, matrix.error)


def _from_spectrum(basis: np.ndarray, values: np.ndarray) -> Matrix:
    """Q diag(values) Q†, for the unitary Q nearest to `basis`."""
    basis, size = basis.astype(np.clongdouble), len(basis)
    skew = norm(basis.conj().T @ basis - np.eye(size)) + 4 * LONG_ROUNDOFF * size * size
    return Matrix((basis * values) @ basis.conj().T, 2 * skew * float(np.abs(values).max()))


def _exponential(hamiltonian: Matrix, time: Angle) -> Matrix:
    """exp(−itH). An error in H, as in its computed spectrum, grows in proportion to the time."""
    if not (np.isfinite(hamiltonian.data).all() and math.isfinite(time.factor)):
        raise ValueError("An evolution gate has a time or a coefficient that is NaN or infinite.")
    energies, basis = np.linalg.eigh(hamiltonian.data)
    rebuilt = _from_spectrum(basis, energies)
    residual = norm(rebuilt.data - hamiltonian.data) + rebuilt.error + hamiltonian.error
    longest, fastest = abs(time.factor) + time.error, float(np.abs(energies).max())
    dephasing = longest * residual + fastest * (time.error + LONG_ROUNDOFF * longest)
    result = _from_spectrum(basis, np.exp(-1j * energies.astype(np.longdouble) * time.factor))
    return Matrix(result.data, result.error + math.expm1(min(dephasing, 2.0)))


def _power(matrix: Matrix, power: float) -> Matrix:
    """For normal U and V, ‖f(U) − f(V)‖ ≤ L ‖U − V‖ in Frobenius norm.

    L is the largest slope of f between an eigenvalue of U and one of V. For a root, that is large
    between eigenvalues on the two sides of the branch cut.
    """
    angles, basis = spectrum(matrix.data)
    rebuilt = _from_spectrum(basis, np.exp(1j * angles))
    distance = norm(rebuilt.data - matrix.data) + rebuilt.error + matrix.error
    slope = abs(power)
    if power % 1:
        low, high = float(angles.min()) - 2 * distance, float(angles.max()) + 2 * distance
        if low <= BRANCH_CUT - math.pi or high >= BRANCH_CUT + math.pi:
            raise UnsupportedError(
                f"The power {power} of a gate is ambiguous: the gate has an eigenvalue so near to "
                "−1 that rounding decides its root. Give the root that you mean as a UnitaryGate."
            )
        across = 1 / math.sin((high - low) / 2) if high - low > math.pi else 0.0
        slope = 2 * math.sqrt(len(basis)) * max(slope * math.pi / 2, across)
    result = _from_spectrum(basis, np.exp(1j * angles * power))
    return Matrix(result.data, result.error + math.expm1(min(slope * distance, 2.0)))


def decompose(
    operation: Any, bindings: Bindings, keeps_phase: bool
) -> tuple[QuantumCircuit, float]:
    """A circuit for `operation`, and its drift, which counts the global phase if `keeps_phase`."""
    if steps := device_steps(operation):
        return steps, 0.0
    if isinstance(operation, Clifford):
        return operation.to_circuit(), 0.0
    if isinstance(operation, library.Initialize) and not is_named_state(operation):
        return _initialize(operation)
    if is_library(operation, library.PermutationGate):
        return synth_permutation_basic(operation.pattern), 0.0
    if getattr(operation, "base_class", None) in _EXACTLY_DEFINED:
        fresh = operation.to_mutable()
        fresh.definition = None
        return fresh.definition, 0.0
    if has_matrix(operation):
        checked = _checked_definition(operation, bindings, keeps_phase)
        return checked or by_matrix(operation, bindings)
    if type(operation) is library.WeightedSumGate:
        circuit = QuantumCircuit(operation.num_qubits)
        fresh = library.WeightedSumGate(operation.num_state_qubits, operation.params)
        circuit.append(fresh, circuit.qubits)
        plain = {"optimization_level": 0, "qubits_initially_zero": False}
        return transpile(circuit, basis_gates=["x", "cx", "ccx", "h", "p", "u"], **plain), 0.0
    return definition_of(operation), 0.0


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
    definition = None
    with contextlib.suppress(TypeError, QiskitError):  # It needs numbers for its parameters.
        definition = None if isinstance(gate, library.UnitaryGate) else gate.definition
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
    yield library.UnitaryGate(unitary, check_input=False).definition
    if qubits == 2:  # Qiskit rounds a two-qubit gate to a simpler one that is up to 1e-4 away.
        yield TwoQubitWeylDecomposition(unitary, fidelity=None).circuit(euler_basis="ZYZ", atol=0.0)


def is_named_state(operation: Any) -> bool:
    """Whether it initializes a state that is given by a label or an integer."""
    given = operation.params if isinstance(operation, library.Initialize) else ()
    return len(given) == 1 or any(isinstance(letter, str) for letter in given[:1])


def _initialize(operation: library.Initialize) -> tuple[QuantumCircuit, float]:
    if operation.num_qubits > MAX_INITIALIZE_QUBITS:
        raise UnsupportedError(
            f"The instruction 'initialize' has amplitudes for {operation.num_qubits} qubits, and "
            f"the limit is {MAX_INITIALIZE_QUBITS}. Initialize each qubit on its own."
        )
    made = Statevector(operation.definition.data[-1].operation).data
    distance = _distance(made[:, None], np.array(operation.params, complex)[:, None])
    return operation.definition, _drift(distance) + 64 * UNIT_ROUNDOFF * len(made)


def _drift(distance: float) -> float:
    """The trace norm between the states that two matrices at this distance make."""
    return distance * (2 + distance)


def _distance(made: np.ndarray, wanted: np.ndarray) -> float:
    """In operator norm, but for a global phase."""
    phase = np.exp(1j * np.angle(np.vdot(made, wanted)))
    return float(np.linalg.norm(phase * made - wanted, 2))
