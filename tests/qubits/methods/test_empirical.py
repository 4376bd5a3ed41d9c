"""`certify=False`: an error from the spread of the runs, where no proof is affordable."""

import dataclasses

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit

from benchmarks import qubit_workloads as workloads
from qiskit_additive import AdditiveEstimator, BudgetExceededError, Detector
from qiskit_additive.methods.pauli.roulette import error_of, thinned
from qiskit_additive.methods.pauli.workspace import Run
from tests.qubits.oracles import brickwork, exact_value, propagate, query_of, run, z_on

NAME = "empirical roulette"
PUB = brickwork(14, 12, 0.24), z_on(7, 14)
BUDGET = {"max_terms": 1000, "max_samples": 10**5, "seed": 1, "default_precision": 1e-3}


@pytest.mark.usefixtures("only_reduced_routes")
def test_the_remedy_of_a_refusal_is_an_estimate_that_says_so():
    with pytest.raises(BudgetExceededError) as refusal:
        run(*PUB, **BUDGET)
    assert {"certify": False} in refusal.value.remedies
    result, expected = run(*PUB, **BUDGET, certify=False), exact_value(*PUB)
    metadata = result.metadata
    assert (metadata["method"], metadata["certified"]) == (NAME, False) and metadata["unproven"]
    assert abs(result.data.evs - expected) <= metadata["error_bound"] < abs(expected) / 4
    assert metadata["samples"] <= BUDGET["max_samples"]
    assert AdditiveEstimator(**BUDGET, certify=False).inspect([PUB])[0].method == NAME


@pytest.mark.usefixtures("only_reduced_routes")
@pytest.mark.parametrize("has_detector", [False, True])
def test_no_estimate_is_advised_for_a_gradient_or_under_detectors(has_detector):
    circuit = QuantumCircuit(14, 1).compose(PUB[0])
    circuit.rx(0.3 if has_detector else Parameter("θ"), 7)
    if has_detector:
        circuit.measure(6, 0), circuit.append(Detector(1), [], [0])
    estimator = AdditiveEstimator(**BUDGET)
    with pytest.raises(BudgetExceededError) as refusal:
        if has_detector:
            estimator.run([(circuit, PUB[1])]).result()
        else:
            estimator.gradient((circuit, PUB[1], [0.3]))
    assert "certify" not in str(refusal.value) + str(refusal.value.remedies)


@pytest.mark.parametrize("options", [{}, {"method": "sample", "precision": 0.1}])
def test_nothing_changes_where_a_proof_is_affordable(options):
    proven, other = (run(*PUB, seed=1, certify=each, **options) for each in (True, False))
    assert other.data.evs == proven.data.evs and other.metadata["certified"]


def test_the_kicked_ising_circuit_that_truncation_gets_wrong_is_refused():
    with pytest.raises(BudgetExceededError) as refusal:
        run(*workloads.kicked_ising(0.6), certify=False)
    assert not refusal.value.remedies


def test_a_few_runs_that_carry_the_variance_widen_the_error():
    even = np.tile([1.0, -1.0], 200)
    lopsided = np.append(np.zeros(398), [200**0.5, -(200**0.5)])
    assert even.std() == pytest.approx(lopsided.std())
    assert error_of(even, 0.0, 0.01) == pytest.approx(2.59 / 20, rel=0.01)
    assert error_of(lopsided, 0.0, 0.01) > 1.7 * error_of(even, 0.0, 0.01)
    assert error_of(np.zeros(100), 0.1, 0.01) == pytest.approx(0.001 * np.log(200))


def test_a_run_that_is_thinned_keeps_to_its_memory_and_has_no_bias():
    pub = brickwork(6, 8, 0.3), z_on(3, 6)
    start, expected = Run.of(query_of(*pub), 1e-4), exact_value(*pub)
    runs = [dataclasses.replace(start, seed=seed) for seed in range(1, 401)]
    values = np.array([thinned(each, 100).value for each in runs])
    assert propagate(runs[0], 10**4).peak > 300
    assert abs(values.mean() - expected) <= 4 * values.std() / 20 < abs(expected) / 10
