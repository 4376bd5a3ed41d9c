"""What Qiskit gained after 2.0, or a stand-in for it."""

from collections.abc import Iterator
from typing import Any

import qiskit
from qiskit import QuantumCircuit
from qiskit.circuit import CONTROL_FLOW_OP_NAMES, ForLoopOp, Gate, Instruction, Parameter, library
from qiskit.quantum_info import Pauli

VERSION = tuple(int(part) for part in qiskit.__version__.split(".")[:2])


class ProductMeasurement(Instruction):  # type: ignore[misc]
    """Measures a Hermitian Pauli into one bit, which is 1 for the eigenvalue −1."""

    def __init__(self, pauli: Pauli) -> None:
        super().__init__("pauli_product_measurement", pauli.num_qubits, 1, [])
        self._pauli = pauli

    def pauli(self) -> Pauli:
        return self._pauli


class ProductRotation(Gate):  # type: ignore[misc]
    """exp(−iθP/2) for a Hermitian Pauli P."""

    def __init__(self, pauli: Pauli, angle: Any) -> None:
        super().__init__("pauli_product_rotation", pauli.num_qubits, [angle])
        self._pauli = pauli

    def pauli(self) -> Pauli:
        return self._pauli

    def _define(self) -> None:
        self.definition = QuantumCircuit(self.num_qubits)
        evolution = library.PauliEvolutionGate(self._pauli, self.params[0] / 2)
        self.definition.append(evolution, range(self.num_qubits))


PauliProductMeasurement: Any = getattr(library, "PauliProductMeasurement", ProductMeasurement)
PauliProductRotationGate: Any = getattr(library, "PauliProductRotationGate", ProductRotation)


def has_control_flow(circuit: QuantumCircuit) -> bool:
    if VERSION >= (2, 1):
        return bool(circuit.has_control_flow_op())
    return not CONTROL_FLOW_OP_NAMES.isdisjoint(circuit.count_ops())


def parameters_of(circuit: QuantumCircuit) -> list[Parameter]:
    """Those that need a value. Before Qiskit 2.4, a circuit lists the indices of its loops too."""
    if VERSION >= (2, 4):
        return list(circuit.parameters)
    indices = set(_loop_indices(circuit))
    return [parameter for parameter in circuit.parameters if parameter not in indices]


def _loop_indices(circuit: QuantumCircuit) -> Iterator[Parameter]:
    for step in circuit.data if has_control_flow(circuit) else ():
        if step.is_control_flow():
            if isinstance(step.operation, ForLoopOp):
                yield step.operation.params[1]
            for block in step.operation.blocks:
                yield from _loop_indices(block)
