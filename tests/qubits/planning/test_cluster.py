"""One seed gives one result: on any number of threads, and on a real cluster of processes."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparseObservable

from additive_core.options import Options
from additive_core.running.runner import answered, run_tasks
from benchmarks import qubit_workloads as workloads
from benchmarks.qubit_workloads import tilted_network
from qiskit_additive import AdditiveEstimator, BudgetExceededError
from qiskit_additive.methods.pauli.paths import PathSampler
from tests.core.test_calls import nap
from tests.qubits.oracles import brickwork, run, z_on

ANGLES = np.random.default_rng(1).uniform(-1, 1, (6, 8))
MAGNETISATION = workloads.pauli_sum([("Z", [q], 1) for q in range(40)], 40)

# The route that each problem takes, its pub and its options.
PROBLEMS = {
    "sweep": ("propagation", workloads.su2_sweep(sets=12, qubits=10), {}),
    "sampled sweep": (
        "sampled strings",
        (real_amplitudes(4, reps=1), SparseObservable("0000"), ANGLES),
        {"method": "sample", "precision": 0.05},
    ),
    "terms": ("propagation", (brickwork(40, 5, 0.5), MAGNETISATION), {"max_terms": 300}),
    "chunks": (
        "sampled strings",
        (tilted_network(40)[0], SparseObservable("0" * 40)),
        {"precision": 3e-3},
    ),
    "roulette": (
        "roulette",
        (brickwork(14, 18, 0.12), "I" * 7 + "Z" + "I" * 6),
        {"max_terms": 10**4, "method": "sample"},
    ),
}


def answer(name, **options):
    route, pub, own_options = PROBLEMS[name]
    result = run(*pub, seed=3, **own_options, **options)
    assert route in result.metadata["method"]
    return (
        result.data.evs.tolist(),
        result.metadata["error_bound"].tolist(),
        result.metadata["samples"],
    )


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with Client(n_workers=2, threads_per_worker=1, processes=True, **settings) as client:
        yield client


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize("name", PROBLEMS)
def test_threads_and_a_cluster_give_the_same_result(client, monkeypatch, name):
    monkeypatch.setattr("additive_core.running.runner.SHORTEST_REMOTE_SECONDS", 0)
    expected, before = answer(name), tasks_done(client)
    assert answer(name, executor=client) == expected
    assert tasks_done(client) - before > 3
    with ThreadPoolExecutor(3) as pool:
        assert answer(name, executor=pool) == expected
    monkeypatch.setattr("additive_core.running.threads.usable_threads", lambda: 1)
    assert answer(name) == expected


def test_gradients_keep_their_errors_on_the_way_back(client):
    pub, before = workloads.su2_sweep(sets=6, qubits=4), tasks_done(client)
    here, there = (AdditiveEstimator(executor=e).gradient(pub) for e in (None, client))
    assert (there.tolist(), there.error) == (here.tolist(), here.error)
    assert tasks_done(client) > before


def test_batches_spread_over_the_cluster(client, only_reduced_routes):
    pub, options = (brickwork(12, 7, 0.8), z_on(6, 12)), {"precision": 0, "max_terms": 1500}
    before, there = tasks_done(client), run(*pub, executor=client, **options)
    assert (there.metadata["method"], there.data.evs) == ("batches", run(*pub, **options).data.evs)
    assert tasks_done(client) > before


def test_a_worker_may_die_mid_run(client):
    def die_at_the_second_chunk():
        draw, calls = PathSampler.draw, itertools.count()
        PathSampler.draw = lambda *args: os._exit(1) if next(calls) else draw(*args)

    doomed = min(client.nthreads())
    client.run(die_at_the_second_chunk, workers=[doomed])
    assert answer("chunks", executor=client) == answer("chunks")
    assert doomed not in client.nthreads()


def test_max_seconds_frees_the_caller_and_the_cluster(client):
    options = Options(executor=client, max_seconds=0.3)
    naps = run_tasks(nap, None, [0.01] * 10**6, options, seconds=0.01)
    with pytest.raises(BudgetExceededError, match=r"stopped after max_seconds=0\.3"):
        answered(lambda: list(naps), options)
    assert answer("chunks", executor=client, max_seconds=600) == answer("chunks")
