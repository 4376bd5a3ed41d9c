import numpy as np
import pytest
from qiskit.quantum_info import SparseObservable

from additive_core.options import Options
from qiskit_additive.methods.pauli import paths, roulette
from qiskit_additive.methods.pauli.workspace import Program, Run
from qiskit_additive.reduction import gauge
from tests.qubits.oracles import (
    assert_within_bound,
    exact_value,
    random_circuit,
    random_observable,
    register_of,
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
@pytest.mark.parametrize(("others", "most_forks"), [(0, 20), (2, 20), (5, 20), (2, 0)])
def test_sampled_route_matches_the_dense_simulators(monkeypatch, others, most_forks, noise):
    monkeypatch.setattr(paths, "MOST_FORKS", most_forks)
    for seed, (circuit, observable, expected) in enumerate(large_values(others, noise)):
        result = run(circuit, observable, precision=0.04, method="sample", seed=seed)
        assert result.metadata["samples"] > 0
        assert_within_bound(result, expected)


@pytest.mark.parametrize("noise", [0, 3])
def test_roulette_matches_the_dense_simulators(noise):
    for seed, (circuit, observable, expected) in enumerate(large_values(8, noise)):
        register = register_of(circuit, observable.as_paulis())
        pilot = roulette.run_pilot(Run(Program(register), register.at(0), 0.1), 10**4)
        value = roulette.average(pilot, 10**4, None, Options(epsilon=0.04, seed=seed))
        assert abs(value - expected) <= value.error <= 0.04


def test_moving_rotations_through_gates_changes_no_value(monkeypatch):
    def always(circuit):
        return gauge._rewritten(circuit, circuit.paulis.lengths == 1)

    monkeypatch.setattr("qiskit_additive.plugin.circuits.lowering.with_fewer_rotations", always)
    for circuit, observable, expected in large_values(20, 0):
        assert_within_bound(run(circuit, observable, precision=0), expected)


def large_values(others, noise):
    """Eight random problems whose values are well above the precision."""
    rng = np.random.default_rng([others, noise, 1])
    found = 0
    while found < 8:
        qubits = int(rng.integers(2, 5))
        circuit = random_circuit(rng, qubits, 15, others, noise)
        observable = random_observable(rng, qubits, 2) + SparseObservable("IZ" + "I" * (qubits - 2))
        expected = exact_value(circuit, observable)
        if abs(expected) > 0.2:
            yield circuit, observable, expected
            found += 1
