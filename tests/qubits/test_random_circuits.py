import numpy as np
import pytest
from qiskit.quantum_info import SparseObservable

from tests.qubits.oracles import (
    assert_within_bound,
    exact_value,
    random_circuit,
    random_observable,
    run,
)


@pytest.mark.parametrize("noise", [0, 3])
@pytest.mark.parametrize("others", [0, 2, 12])
def test_exact_route_matches_the_dense_simulators(others, noise):
    rng = np.random.default_rng([others, noise])
    values = []
    for _ in range(25):
        qubits = int(rng.integers(1, 6))
        circuit = random_circuit(rng, qubits, int(rng.integers(25)), others, noise)
        observables = [random_observable(rng, qubits, 4) for _ in range(3)]
        expected = [exact_value(circuit, observable) for observable in observables]
        assert_within_bound(run(circuit, observables, precision=0), expected)
        values += expected
    assert np.mean(np.abs(values) > 0.01) > 0.4


@pytest.mark.parametrize("noise", [0, 3])
@pytest.mark.parametrize("others", [0, 2, 5])
def test_sampled_route_matches_the_dense_simulators(others, noise):
    rng = np.random.default_rng([others, noise, 1])
    compared = 0
    while compared < 8:
        qubits = int(rng.integers(2, 5))
        circuit = random_circuit(rng, qubits, 15, others, noise)
        observable = random_observable(rng, qubits, 2) + SparseObservable("IZ" + "I" * (qubits - 2))
        expected = exact_value(circuit, observable)
        if abs(expected) > 0.2:
            result = run(circuit, observable, precision=0.04, method="sample", seed=compared)
            assert result.metadata["samples"] > 0
            assert_within_bound(result, expected)
            compared += 1
