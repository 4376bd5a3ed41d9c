"""Circuits with device noise, with feedback, and with post-selection."""

import re

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.classical import expr
from qiskit.providers.fake_provider import GenericBackendV2

from benchmarks.qubit_workloads import eagle_edges, ising_steps, pauli_sum


def device_ising(qubits, steps=5):
    """Kicked Ising, transpiled for a made-up device with relaxation: the Eagle chip, or a ring."""
    edges = eagle_edges() if qubits == 127 else [(q, (q + 1) % qubits) for q in range(qubits)]
    backend = GenericBackendV2(qubits, coupling_map=[list(edge) for edge in edges], seed=1)
    settings = {"initial_layout": list(range(qubits)), "optimization_level": 1}
    circuit = ising_steps(edges, steps, 0.6, -np.pi / 2)
    circuit = transpile(circuit, backend, seed_transpiler=1, **settings)
    return circuit, pauli_sum([("Z", [62 if qubits == 127 else 0], 1)], qubits), backend


def distillation(p):
    """15-to-1 distillation on five qubits, in Stim's format. Each T fails with probability p."""
    lines = ["RX 0 1 2 3 4"]
    for subset in range(1, 16):
        parity = "CX " + " ".join(f"{q + 1} 0" for q in range(4) if subset >> q & 1)
        lines += [parity, "T 0", f"Z_ERROR({p}) 0", parity]
    lines += ["T 0", "MX 0 1 2 3 4", *(f"DETECTOR rec[-{i}]" for i in range(1, 5))]
    return "\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-5]"])


def distillation_figures(p):
    """The acceptance and the error rate, from the weights of the Hamming code's words."""
    odd = {3: 35, 5: 168, 7: 435, 9: 280, 11: 105, 15: 1}
    acceptance = (1 + 15 * (1 - 2 * p) ** 8) / 16
    return acceptance, sum(n * p**w * (1 - p) ** (15 - w) for w, n in odd.items()) / acceptance


def with_noise(text, p):
    """Stim's format with every probability that is not 0 set to p."""
    channel = r"(?m)^(\s*(?:[XYZ]_ERROR|DEPOLARIZE[12]|M[A-Z]*))\((?!0\))[^)]*\)"
    return re.sub(channel, rf"\1({p})", text)


def ghz_by_feedback(qubits):
    """In constant depth: measure the neighbours' parities with ancillas, and flip to mend them."""
    circuit = QuantumCircuit(2 * qubits - 1, qubits - 1)
    circuit.h(range(qubits))
    for q in range(qubits - 1):
        circuit.cx([q, q + 1], qubits + q)
        circuit.measure(qubits + q, q)
    is_flipped = expr.lift(False)
    for q in range(1, qubits):
        is_flipped = expr.bit_xor(is_flipped, circuit.clbits[q - 1])
        with circuit.if_test(is_flipped):
            circuit.x(q)
    return circuit
