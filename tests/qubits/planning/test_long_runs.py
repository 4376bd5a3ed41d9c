"""Ctrl-C, cancelling, progress, and queries from several threads."""

import _thread
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import pytest
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparseObservable

from benchmarks import qubit_workloads as workloads
from benchmarks.qubit_workloads import tilted_network
from qiskit_additive import AdditiveEstimator, probability
from tests.qubits.oracles import brickwork, run, z_on

WIDE = tilted_network(120)[0]
# Each would take minutes. The limit is loose enough for a busy machine and for compiling.
LONG_WORK = {
    "sampling": lambda: run(WIDE, SparseObservable("0" * 120), precision=1.2e-4),
    "function": lambda: probability(WIDE, "0" * 120, epsilon=1.2e-4),
    "propagation": lambda: run(*workloads.kicked_ising(0.6, steps=300), threshold=1e-4),
    "statevector": lambda: run(brickwork(22, 400, 0.5), z_on(0, 22), precision=0),
    "sweep": lambda: run(brickwork(18, 60, 0.5), [z_on(0, 18)] * 5000),
}
STOP_SECONDS = 10


def wait_for_jobs_to_end():
    for thread in threading.enumerate():
        if thread.name == "additive-job":
            thread.join(STOP_SECONDS)
            assert not thread.is_alive()


@pytest.mark.parametrize("name", LONG_WORK)
def test_ctrl_c_stops_the_work_and_leaves_the_estimator_usable(name):
    timer = threading.Timer(1.0, _thread.interrupt_main)
    start = time.monotonic()
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            LONG_WORK[name]()
    finally:
        timer.cancel()
    assert time.monotonic() - start < STOP_SECONDS
    wait_for_jobs_to_end()
    assert run(*workloads.echo(0, qubits=4, depth=4)).data.evs == 1


def test_a_job_can_be_cancelled():
    job = AdditiveEstimator().run([(WIDE, SparseObservable("0" * 120))], precision=1.2e-4)
    assert job.status() == JobStatus.RUNNING
    assert job.cancel() and job.cancelled()
    with pytest.raises(CancelledError):
        job.result()
    wait_for_jobs_to_end()


def test_concurrent_queries_on_one_estimator_do_not_disturb_each_other():
    estimator = AdditiveEstimator(seed=1, max_terms=10_000)
    pubs = [
        workloads.su2_sweep(sets=20, qubits=20),
        (WIDE, SparseObservable("0" * 120)),
        (brickwork(14, 18, 0.12), z_on(7, 14), None, 0.03),
    ]

    def values(pub):
        return estimator.run([pub]).result()[0].data.evs.tolist()

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(values, pubs * 2)) == list(map(values, pubs)) * 2


@pytest.mark.parametrize("progress", [True, None])
def test_a_bar_is_shown_in_piped_output_only_on_request(capsys, progress):
    run(*workloads.ising_2d(), threshold=1e-4, progress=progress)
    assert ("propagation" in capsys.readouterr().err) == bool(progress)
