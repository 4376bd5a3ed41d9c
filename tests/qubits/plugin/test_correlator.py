"""Correlators, against the superoperator of the circuit."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Delay
from qiskit.quantum_info import DensityMatrix, SparseObservable, SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_additive import correlator
from tests.qubits.dynamic_circuits import CHANNELS
from tests.qubits.oracles import brickwork, random_circuit, random_observable, z_on


def trace_of(circuit, before, after):
    first, last = (
        SparsePauliOp.from_sparse_observable(SparseObservable(o)) for o in (before, after)
    )
    image = DensityMatrix(first.to_matrix()).evolve(circuit).data
    return np.trace(last.to_matrix() @ image).real / len(image)


def test_a_rotation():
    circuit = QuantumCircuit(1)
    circuit.rx(0.7, 0)
    assert correlator(circuit, "Z", "Z") == pytest.approx(np.cos(0.7), abs=1e-13)
    assert correlator(circuit, "Y", "Z") == pytest.approx(np.sin(0.7), abs=1e-13)


def test_random_channels():
    rng, sizes = np.random.default_rng(1), []
    for _ in range(8):
        circuit = random_circuit(rng, 3, 2, 3, noise=1)
        circuit.append(CHANNELS[0], [1]), circuit.reset(2), circuit.rxx(0.4, 0, 2)
        before, after = (random_observable(rng, 3, 6, "IIXYZr0") for _ in range(2))
        found = correlator(circuit, before, after, precision=0)
        assert abs(found - trace_of(circuit, before, after)) <= found.error + 1e-14 < 1e-10
        sizes.append(abs(found))
    assert np.median(sizes) > 0.01


def test_a_noise_model_spares_the_bell_pairs():
    circuit, model = QuantumCircuit(2), NoiseModel()
    circuit.h(0), circuit.cx(0, 1)
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), "h")
    model.add_all_qubit_quantum_error(depolarizing_error(0.2, 2), "cx")
    assert correlator(circuit, "IZ", "XX", noise_model=model) == pytest.approx(0.9 * 0.8)


@pytest.mark.filterwarnings("error")
def test_a_transpiled_circuit_keeps_its_variables_and_the_label_of_a_delay():
    circuit, model = transpile(QuantumCircuit(2, 1), initial_layout=[1, 0]), NoiseModel()
    with circuit.if_test(circuit.add_var("flag", True)), circuit.if_test((circuit.cregs[0], 0)):
        circuit.x(0)
    wait = Delay(10).to_mutable()
    wait.label = "idle"
    circuit.append(wait, [0])
    model.add_all_qubit_quantum_error(depolarizing_error(0.2, 1), "idle")
    assert correlator(circuit, "IZ", "IZ", noise_model=model) == pytest.approx(-0.8)


def test_a_measurement_dephases():
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.id(0)
    assert correlator(circuit, "ZZ", "ZI") == pytest.approx(1)
    assert correlator(circuit, "IX", "IX") == pytest.approx(0)


def test_by_sampling():
    circuit, observable = brickwork(5, 4, 0.3), z_on(2, 5)
    found = correlator(circuit, observable, observable, epsilon=0.05, method="sample", seed=1)
    assert (
        found.samples and abs(found - trace_of(circuit, observable, observable)) <= 0.05 < found / 5
    )


def test_a_wide_echo_cancels_outside_the_cone_of_its_perturbation():
    def echo(qubits, middle):
        circuit = QuantumCircuit(qubits)
        for layer in range(4):
            circuit.rx(0.9, range(qubits))
            for q in range((layer + middle) % 2, qubits - 1, 2):
                circuit.cz(q, q + 1)
        inverse = circuit.inverse()
        circuit.rx(1.2, middle)
        return circuit.compose(inverse), z_on(middle, qubits), z_on(middle, qubits)

    expected = trace_of(*echo(9, 4))
    assert correlator(*echo(100, 50), precision=0) == pytest.approx(expected, abs=1e-10)
    assert 0.1 < expected < 0.99


@pytest.mark.parametrize(
    "before, message",
    [("ZZ", "2 qubits"), (["Z", "X"], "one observable"), ({"Z": 1j}, "Hermitian")],
)
def test_bad_observables(before, message):
    with pytest.raises(ValueError, match=message):
        correlator(QuantumCircuit(1), before, "Z")
