"""Propagation past `max_terms`: in batches."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from qiskit_aer.noise import amplitude_damping_error

from additive_core.options import Options
from additive_core.routes import Declined
from benchmarks import qubit_workloads as workloads
from qiskit_additive import BudgetExceededError
from qiskit_additive.methods.pauli import batches, driver
from qiskit_additive.methods.pauli.workspace import Program, Run, Workspace
from tests.qubits.oracles import (
    assert_within_bound,
    brickwork,
    exact_value,
    query_of,
    register_of,
    run,
    z_on,
)

pytestmark = pytest.mark.usefixtures("only_reduced_routes")

PUB = brickwork(12, 7, 0.8), z_on(6, 12)


def test_batches_are_exact_on_any_executor_and_keep_to_max_terms(monkeypatch):
    sizes, load = [], Workspace.load
    monkeypatch.setattr(batches, "TASK_WORK", 2**14)
    result, expected = run(*PUB, precision=0, max_terms=1500), exact_value(*PUB)
    assert (result.metadata["method"], result.data.stds) == ("batches", 0) and abs(expected) > 0.05
    assert_within_bound(result, expected)

    monkeypatch.setattr(
        Workspace, "load", lambda s, *a, **k: load(s, *a, **k) or sizes.append(s.count)
    )
    with ThreadPoolExecutor(3) as pool:
        assert run(*PUB, precision=0, max_terms=1500, executor=pool).data.evs == result.data.evs
    assert len(sizes) > 50 and max(sizes) <= 1500


def test_tasks_that_end_before_their_last_halving_count_once():
    register = register_of(brickwork(8, 5, 0.8), z_on(4, 8))
    whole = Run(Program(register), register.at(0))
    plan = batches.Batching(whole, size=40, most_terms=10**4, most_work=1e9, levels=6)
    values = [batches._run_task(plan, task)[0] for task in range(2**6)]
    assert sum(values) == pytest.approx(driver.Propagator(whole, 10**4).advance().value, abs=1e-13)
    assert abs(sum(values)) > 0.05


def test_batches_take_channels_and_sums():
    circuit = brickwork(6, 3, 0.8)
    for qubit in range(6):
        circuit.append(amplitude_damping_error(0.1), [qubit])
    circuit.compose(brickwork(6, 3, 0.8, seed=1), inplace=True)
    observable = workloads.pauli_sum([("ZZ", [q, q + 1], 1) for q in range(5)], 6)
    result = run(circuit, observable, precision=0, max_terms=500)
    assert "batches" in result.metadata["method"]
    assert_within_bound(result, exact_value(circuit, observable))


def test_the_work_of_batches_is_limited_by_max_samples():
    with pytest.raises(BudgetExceededError):
        run(*PUB, precision=0, max_terms=1500, max_samples=1000)
    with pytest.raises(Declined, match="times max_samples"):
        batches._in_batches(query_of(*PUB), Options(max_terms=1500, max_samples=1000))
