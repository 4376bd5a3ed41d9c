"""The ground state of a critical Ising chain, by a variational circuit with exact gradients.

Usage: python docs/examples/vqe.py [picture.png] [--small]
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp
from scipy.optimize import minimize

from qiskit_additive import AdditiveEstimator


def ansatz(qubits: int, layers: int) -> QuantumCircuit:
    """|+…+⟩, and then layers of ZZ and X rotations, each with an angle of its own."""
    angles = iter(ParameterVector("θ", layers * (2 * qubits - 1)))
    circuit = QuantumCircuit(qubits)
    circuit.h(range(qubits))
    for _ in range(layers):
        for q in range(qubits - 1):
            circuit.rzz(next(angles), q, q + 1)
        for q in range(qubits):
            circuit.rx(next(angles), q)
    return circuit


def main() -> None:
    qubits, layers, steps = (8, 2, 15) if "--small" in sys.argv else (50, 12, 400)
    terms = [("ZZ", [q, q + 1], -1) for q in range(qubits - 1)]
    terms += [("X", [q], -1) for q in range(qubits)]
    hamiltonian = SparsePauliOp.from_sparse_list(terms, qubits)
    ground = 1 - 1 / np.sin(np.pi / (4 * qubits + 2))  # The chain is one of free fermions.
    circuit, estimator = ansatz(qubits, layers), AdditiveEstimator(default_precision=0)
    energies, errors = [], []

    def energy_and_gradient(angles: np.ndarray) -> tuple[float, np.ndarray]:
        pub = circuit, hamiltonian, angles
        gradient = estimator.gradient(pub)
        errors.append(gradient.error)
        return float(estimator.run([pub]).result()[0].data.evs), np.asarray(gradient)

    start = time.perf_counter()
    minimize(
        energy_and_gradient,
        np.full(circuit.num_parameters, 0.1),
        method="L-BFGS-B",
        jac=True,
        callback=lambda intermediate_result: energies.append(intermediate_result.fun),
        options={"maxiter": steps},
    )
    seconds = time.perf_counter() - start
    print(f"{len(errors)} gradients by {circuit.num_parameters} parameters in {seconds:.0f} s")
    print(f"Largest error bound of a derivative: {max(errors):.1e}")
    print(f"Energy {energies[-1]:.4f}, and the ground state has {ground:.4f}")

    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    axes.semilogy(np.arange(len(energies)) + 1, np.array(energies) - ground)
    axes.set(xlabel="Step of L-BFGS", ylabel="Energy above the ground state")
    axes.set_title(f"VQE on {qubits} qubits, {circuit.num_parameters:,} parameters")
    paths = [argument for argument in sys.argv[1:] if argument != "--small"]
    figure.savefig(paths[0] if paths else "vqe.png", dpi=130)


if __name__ == "__main__":
    main()
