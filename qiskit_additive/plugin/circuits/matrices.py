"""The matrix that `Operator` gives an operation on a few qubits, with a bound on its rounding.

Products and residuals are taken in extended precision, where the machine has it.
"""

import functools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from qiskit import QiskitError, QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    ControlModifier,
    Gate,
    Instruction,
    InverseModifier,
    ParameterExpression,
)
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate
from qiskit.quantum_info import Clifford, SparsePauliOp

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from qiskit_additive.plugin.circuits.evolution import hamiltonian_of
from qiskit_additive.plugin.circuits.parameters import Angle, Bindings

LONG_ROUNDOFF = float(np.finfo(np.longdouble).eps)
# As in `Operator.power`, an eigenvalue's angle lies in (−π, π] turned by this much.
BRANCH_CUT = math.pi * 1e-12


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
    return type(operation) in (Gate, Instruction) or package_of(operation) == "qiskit.qasm2.parse"


def has_matrix(operation: Any) -> bool:
    """Whether `Operator` takes its own matrix, whatever its definition says."""
    own = getattr(type(operation), "to_matrix", Gate.to_matrix) is not Gate.to_matrix
    return (own or hasattr(operation, "__array__")) and not is_composite(operation)


def power_of(modifier: Any) -> float:
    """The power that a modifier takes of its gate: −1 for an inverse, and 1 for a control."""
    power = -1 if isinstance(modifier, InverseModifier) else getattr(modifier, "power", 1)
    if not math.isfinite(power):
        raise ValueError("An annotated operation has a power that is NaN or infinite.")
    return power


def undefined(operation: Any) -> UnsupportedError:
    is_lost = operation.name in ("detector", "pauli_noise", "bit_flip", "quantum_channel")
    return UnsupportedError(
        f"The instruction {operation.name!r} has no definition in terms of gates. "
        + (
            "QPY keeps only the name of a Detector or a noise channel: append it after loading."
            if is_lost
            else "Replace it with gates, measure and reset, or remove it."
        )
    )


def matrix_of(operation: Any, bindings: Bindings, point: int = 0) -> Matrix:
    if isinstance(operation, AnnotatedOperation):
        base = matrix_of(operation.base_op, bindings, point)
        return functools.reduce(_modified, operation.modifiers, base)
    if isinstance(operation, Clifford):
        return product_of(operation.to_circuit(), bindings, point)
    if is_library(operation, PauliEvolutionGate):
        terms = SparsePauliOp.from_sparse_observable(hamiltonian_of(operation))
        rounding = UNIT_ROUNDOFF * len(terms) * float(np.abs(terms.coeffs).sum())
        return _exponential(Matrix(terms.to_matrix(), rounding), bindings.at(operation.time, point))
    if is_library(operation, HamiltonianGate):
        hamiltonian, time = operation.params
        return _exponential(Matrix(hamiltonian, 0.0), bindings.at(time, point))
    if has_matrix(operation):
        return _own_matrix(operation, bindings, point)
    if getattr(operation, "definition", None) is None:
        raise undefined(operation)
    return product_of(operation.definition, bindings, point)


def product_of(circuit: QuantumCircuit, bindings: Bindings, point: int) -> Matrix:
    qubits, size = circuit.num_qubits, 2**circuit.num_qubits
    phase, _, error = bindings.at(circuit.global_phase, point)
    product = np.exp(1j * np.longdouble(phase)) * np.eye(size).reshape((2,) * qubits + (size,))
    for instruction in circuit.data:
        check_stopped()
        if isinstance(instruction.operation, Barrier):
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
    angles = {
        i: bindings.at(parameter, point)
        for i, parameter in enumerate(gate.params)
        if isinstance(parameter, numbers.Real | ParameterExpression)
    }
    if any(isinstance(parameter, ParameterExpression) for parameter in gate.params):
        gate = gate.copy()
        gate.params = [
            angles[i].factor if isinstance(p, ParameterExpression) else p
            for i, p in enumerate(gate.params)
        ]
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
    moved = sum(
        2 * angle.error + 8 * UNIT_ROUNDOFF * abs(angle.factor) for angle in angles.values()
    )
    return Matrix(data, moved + 4 * UNIT_ROUNDOFF * math.sqrt(len(data)))


def _modified(matrix: Matrix, modifier: Any) -> Matrix:
    if not isinstance(modifier, ControlModifier):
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
