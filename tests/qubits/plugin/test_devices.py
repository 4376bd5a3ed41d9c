"""The noise of a device, against Aer."""

import mpmath
import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator, noise

from benchmarks.noisy_workloads import device_ising
from benchmarks.qubit_workloads import pauli_sum
from qiskit_additive import AdditiveEstimator, UnsupportedError, probability, validate
from tests.qubits.oracles import assert_within_bound, brickwork, run


@pytest.mark.parametrize(
    ("qubits", "options", "wanted", "method"),
    [
        (8, {"default_precision": 0}, 0.7511239100, "propagation"),
        (10, {"default_precision": 1e-4}, 0.7314854077, "damped truncation"),
        (10, {"default_precision": 3e-3, "method": "sample", "seed": 1}, 0.7314854077, "roulette"),
    ],
)
def test_kicked_ising(qubits, options, wanted, method):
    """The values are those of Aer's density matrix, to ten digits."""
    *pub, backend = device_ising(qubits)
    result = AdditiveEstimator.from_backend(backend, **options).run([tuple(pub)]).result()[0]
    assert_within_bound(result, wanted, slack=5e-11)
    assert result.metadata["method"] == method


def test_a_sum_is_truncated_string_by_string():
    model = noise.NoiseModel()
    relaxation = noise.thermal_relaxation_error(1, 1.5, 0.01)
    model.add_all_qubit_quantum_error(relaxation.tensor(relaxation), "rzz")
    mean = pauli_sum([("Z", [q], 0.25) for q in (0, 15, 30, 45)], 60)
    circuit = brickwork(60, 7, 0.4)
    result = run(circuit, mean, noise_model=model, precision=1e-3)
    alone = run(circuit, list(mean), noise_model=model, precision=1e-5).data.evs
    assert "damped truncation" in result.metadata["method"]
    assert_within_bound(result, alone.sum(), slack=4e-5)


def test_a_scheduled_circuit_relaxes_as_in_aer():
    backend = GenericBackendV2(3, seed=2)
    model = noise.NoiseModel.from_backend(backend, temperature=100)
    source = brickwork(3, 2, 0.9)
    source.delay(180000, 0)
    source.cx(0, 1)
    source.delay(90000, 2)
    circuit = transpile(source, backend, scheduling_method="alap", seed_transpiler=1)
    labels, saved = ["ZII", "IZI", "IIZ", "XIY"], circuit.copy()
    for label in labels:
        saved.save_expectation_value(pauli_sum([(label[::-1], range(3), 1)], 3), range(3), label)
    simulator = AerSimulator(method="density_matrix", noise_model=model, max_parallel_threads=1)
    data = simulator.run(saved).result().data()
    wanted = np.array([data[label] for label in labels])
    assert np.abs(wanted - run(circuit, labels).data.evs).max() > 0.05
    result = AdditiveEstimator.from_backend(simulator).run([(circuit, labels, None, 0)]).result()
    assert_within_bound(result[0], wanted, slack=1e-8)
    assert validate([(circuit, labels)], noise_model=model, seed=1, precision=0.1).passed


def test_readout_errors_act_on_bits_and_not_on_observables():
    model = noise.NoiseModel()
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.3, 0.7]])
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.measure(0, 0)
    assert_within_bound(run(circuit, "Z", noise_model=model), -1)
    assert probability(circuit, {circuit.clbits[0]: 1}, noise_model=model) == pytest.approx(0.7)


def test_the_rounding_of_a_duration_is_counted():
    backend, circuit = GenericBackendV2(2, seed=1), QuantumCircuit(1)
    circuit.x(0)
    with circuit.for_loop([7]) as index:
        circuit.delay(1000000000.1 * index - 6999999900, 0, "us")
    with mpmath.workdps(40):
        time = (mpmath.mpf(1000000000.1) * 7 - 6999999900) / 10**6
        wanted = float(1 - 2 * mpmath.exp(-time / backend.target.qubit_properties[0].t1))
    model = noise.NoiseModel.from_backend(backend, gate_error=False)
    model._local_quantum_errors.clear()
    result = run(circuit, "Z", noise_model=model, precision=1e-5)
    assert abs(result.data.evs - wanted) > 1e-10
    assert_within_bound(result, wanted)


def test_a_delay_needs_one_duration():
    estimator = AdditiveEstimator.from_backend(GenericBackendV2(2, seed=1))
    circuit = QuantumCircuit(3)
    circuit.delay(Parameter("t"), 0, "us")
    with pytest.raises(UnsupportedError, match="duration"):
        estimator.run([(circuit, "ZZZ", [[1.0], [2.0]])]).result()
    circuit.delay(5, 2)
    with pytest.raises(ValueError, match="qubit 2"):
        estimator.run([(circuit, "ZZZ", [1.0])]).result()
