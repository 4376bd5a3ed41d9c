"""Closed forms and published values, at sizes that no statevector reaches."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparseObservable
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from benchmarks import qubit_workloads as workloads
from benchmarks.qubit_workloads import tilted_network
from qiskit_additive import AdditiveEstimator, probability
from tests.qubits.oracles import assert_within_bound, run

# Steps of π/32, and the mean of Z and the weight-10 string after 5 steps: exact values of
# Begušić, Gray and Chan, github.com/tbegusic/arxiv-2308.05077-data.
KICKED_ISING = [
    (3, 0.9514899078900937, -0.002994982197117843),
    (8, 0.45280386917341503, -0.012840895482336079),
    (13, 0.012260250710800015, 0.5213555932290461),
]
WEIGHT_10 = workloads.pauli_sum([("XXXYYZZZZZ", [13, 29, 31, 9, 30, 8, 12, 17, 28, 32], 1)], 127)


@pytest.mark.parametrize(("t_count", "expected"), [(20, 2**-1.5), (40, 2**-4), (80, 2**-8.5)])
def test_echo_is_exact(t_count, expected):
    result = run(*workloads.echo(t_count), precision=0)
    assert result.metadata["method"] == "propagation"
    assert_within_bound(result, expected)


@pytest.mark.parametrize(("sets", "qubits"), [(100, 50), (2, 200)])
def test_su2_sweep_is_exact(sets, qubits):
    circuit, energy, values = workloads.su2_sweep(sets, qubits)
    result = run(circuit, energy, values, precision=0)
    aer = AerEstimator(options={"backend_options": {"method": "matrix_product_state"}})
    expected = aer.run([(circuit, energy, values[:2])]).result()[0].data.evs
    assert result.metadata["error_bound"].max() < 1e-8
    np.testing.assert_allclose(result.data.evs[:2], expected, atol=1e-7)


@pytest.mark.parametrize(("step", "mean_z", "weight_10"), KICKED_ISING)
def test_kicked_ising_on_127_qubits_is_exact(step, mean_z, weight_10):
    circuit, _ = workloads.kicked_ising(step * np.pi / 32, steps=5)
    observables = [workloads.pauli_sum([("Z", [q], 1 / 127) for q in range(127)], 127), WEIGHT_10]
    assert_within_bound(run(circuit, observables, precision=0), [mean_z, weight_10], slack=1e-12)


@pytest.mark.parametrize("basis", ["rz sx x ecr", "rz sx x cz", "u cx"])
def test_resynthesis_by_the_transpiler_adds_no_rotation(basis):
    step, _, weight_10 = KICKED_ISING[2]
    source, _ = workloads.kicked_ising(step * np.pi / 32, steps=5)
    circuit = transpile(source, basis_gates=basis.split(), optimization_level=2, seed_transpiler=1)
    before, after = AdditiveEstimator().inspect([(source, WEIGHT_10), (circuit, WEIGHT_10)])
    assert (after.rotations, after.qubits) == (before.rotations, before.qubits)
    assert_within_bound(run(circuit, WEIGHT_10, precision=0), weight_10, slack=1e-12)


def test_a_projector_on_120_qubits_is_sampled():
    circuit, expected = tilted_network(120)
    assert 0.3 < expected < 0.7
    value = probability(circuit, "0" * 120, seed=1)
    assert value.method.startswith("sampled") and value.samples < 250_000
    assert abs(value - expected) <= value.error <= 0.01
    assert_within_bound(run(circuit, SparseObservable("0" * 120), seed=1), expected)


def test_cliffords_are_recognised_by_angle_on_200_qubits():
    rng = np.random.default_rng(1)
    half = QuantumCircuit(200)
    for layer in range(20):
        for q in range(200):
            half.rz(rng.choice([np.pi, np.pi / 2]), q)
            half.sx(q)
        half.ecr(range(layer % 2, 199, 2), range(layer % 2 + 1, 200, 2))
    circuit = half.compose(half.inverse())
    circuit.rx(np.pi, 100)
    pub = circuit, "Z" * 200
    assert AdditiveEstimator().inspect([pub])[0].rotations == 0
    assert_within_bound(run(*pub, precision=0, max_terms=1), -1)


def test_projectors_on_idle_qubits():
    assert run(QuantumCircuit(2), SparseObservable("00")).data.evs == 1
    assert run(QuantumCircuit(1), SparseObservable("+")).data.evs == 0.5


def test_signs_of_y_and_rzz():
    flip, pair = QuantumCircuit(1), QuantumCircuit(2)
    flip.y(0)
    pair.h([0, 1])
    pair.rzz(np.pi / 2, 0, 1)
    assert (run(flip, "Z").data.evs, run(pair, "YZ").data.evs) == (-1, 1)
