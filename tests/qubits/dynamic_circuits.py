"""Random circuits with every kind of channel, measurement and feedback."""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RZXGate
from qiskit.quantum_info import Kraus, Pauli, random_quantum_channel, random_statevector
from qiskit_aer import noise

from qiskit_additive import Detector
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise
from qiskit_additive.plugin.instructions import BitFlip, PauliNoise
from qiskit_additive.plugin.oracle import Oracle
from qiskit_additive.plugin.versions import PauliProductMeasurement
from tests.qubits.oracles import CLIFFORDS, append_random

RELAXATION = noise.thermal_relaxation_error(1.0, 1.6, 0.3, 0.1)
CHANNELS = [
    noise.amplitude_damping_error(0.3),
    noise.phase_amplitude_damping_error(0.2, 0.1, 0.3),
    RELAXATION,
    noise.thermal_relaxation_error(1.0, 0.5, 0.2),
    noise.reset_error(0.1, 0.2),
    noise.coherent_unitary_error(RZXGate(0.2).to_matrix()),
    noise.depolarizing_error(0.1, 2).compose(RELAXATION.tensor(noise.reset_error(0.2))),
    noise.depolarizing_error(0.2, 2),
    noise.PauliLindbladError(["XY", "ZI"], [0.05, 0.1]),
    Kraus(random_quantum_channel(2, seed=1)).to_instruction(),
    Kraus(random_quantum_channel(4, rank=2, seed=2)).to_instruction(),
    PauliNoise(["XZ", "YI"], [0.1, 0.2]),
]


def branches(circuit, noise_model=None):
    """The oracle after its run."""
    oracle = Oracle(circuit, range(circuit.num_qubits), noise_model and GateNoise(noise_model))
    oracle.run(circuit)
    return oracle


def random_dynamic_circuit(rng, qubits, size, detectors=0, turns=0.15):
    """Every measurement counts: all qubits are touched at the end."""
    circuit = QuantumCircuit(QuantumRegister(qubits), ClassicalRegister(2), ClassicalRegister(1))
    for qubit in range(qubits):
        circuit.u(*rng.integers(4, size=3) * np.pi / 2 + turns * rng.integers(2), qubit)
    for step in range(size):
        _append(circuit, rng, turns, depth=0)
        if step >= size - detectors:
            bits = rng.choice(3, rng.integers(1, 3), replace=False).tolist()
            circuit.measure(int(rng.integers(qubits)), bits[0])
            circuit.append(Detector(len(bits), int(rng.integers(2))), [], bits)
    circuit.id(range(qubits))
    return circuit


def _append(circuit, rng, turns, depth):
    qubits, bit = rng.permutation(circuit.num_qubits).tolist(), int(rng.integers(3))

    def block():
        for _ in range(rng.integers(1, 3)):
            _append(circuit, rng, turns, depth + 1)

    kind = rng.random()
    if kind < turns:
        append_random(circuit, rng, ["rx", "t", "rzz", "cry"])
    elif kind < 0.45:
        append_random(circuit, rng, CLIFFORDS)
    elif kind < 0.6:
        channel = CHANNELS[rng.integers(len(CHANNELS))]
        circuit.append(channel, qubits[: channel.num_qubits])
    elif kind < 0.72:
        circuit.measure(qubits[0], bit)
    elif kind < 0.84 or depth > 1:
        _append_rare(circuit, rng, qubits, bit)
    elif kind < 0.94:
        with circuit.if_test(_condition(circuit, rng)) as otherwise:
            block()
        if rng.random() < 0.4:
            with otherwise:
                block()
    elif kind < 0.97:
        with circuit.switch(circuit.cregs[0]) as case:
            for labels in ([0, 3], [1], [case.DEFAULT])[rng.integers(2) :]:
                with case(*labels):
                    block()
    else:
        with circuit.for_loop(range(2)) if rng.random() < 0.5 else circuit.box():
            block()


def _append_rare(circuit, rng, qubits, bit):
    match rng.integers(8):
        case 0 | 1:
            circuit.reset(qubits[0])
        case 2:
            circuit.initialize(random_statevector(2, seed=int(rng.integers(9))), qubits[0])
        case 3:
            pauli = Pauli(rng.choice(["XY", "-ZZ", "YI"]))
            circuit.append(PauliProductMeasurement(pauli), qubits[:2], [bit])
        case 4:
            circuit.append(noise.ReadoutError([[0.9, 0.1], [0.3, 0.7]]), [], [bit])
        case 5:
            circuit.append(BitFlip(0.2), [], [bit])
        case 6:
            circuit.append(PauliNoise(["I", "Y"], [0.1, 0.3], True), qubits[:1], [bit])
        case 7:
            circuit.store(circuit.clbits[bit], expr.bit_xor(*circuit.cregs[0]))


def _condition(circuit, rng):
    register, (a, b, c) = circuit.cregs[0], circuit.clbits
    return [
        (a, 1),
        (c, 0),
        (register, int(rng.integers(4))),
        expr.bit_xor(a, c),
        expr.logic_or(expr.logic_not(b), c),
        expr.less(register, 2),
    ][rng.integers(6)]
