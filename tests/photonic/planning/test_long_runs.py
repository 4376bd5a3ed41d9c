"""Other processes, progress bars, Ctrl-C, threads and read-only installs."""

import io
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from strawberryfields import ops

from additive_core.running import progress
from benchmarks.bench_photonic_gradients import mesh
from sf_additive import differentiate, hafnian, kernel_matrix, vibronic_spectrum
from sf_additive.observables import number, parity
from tests.photonic.helpers import assert_sampled, haar, run, state_of, through, weak_mixer

ONES = [1] * 40


@pytest.fixture(scope="module")
def state():
    return state_of(through(ONES, weak_mixer(40)))


@pytest.fixture(scope="module")
def client():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def answers(state, **options):
    """Sample chunks, the terms of a sum, quadrature slabs, Fourier points and shots."""
    mixed = state_of(through([ops.Catstate(1.0), ops.Ket([0.6, 0.8]), ops.Squeezed(0.3)], haar(3)))
    energy = sum(number(mode) * number(mode + 1) + parity(mode) for mode in range(5))
    return [
        state.amplitude(ONES, epsilon=2e-3, **options),
        state.binned_probs([range(20)], 25, **options).tolist(),
        state.expectation(energy, **options),
        state.marginal_probs([0, 1], 3, **options).tolist(),
        mixed.reduced_dm(0, cutoff=2, method="sample", **options).tolist(),
        hafnian([[1] * 4] * 4, method="sample", seed=1, **options),
        vibronic_spectrum(
            [500], [400], [[1]], [1], initial=[1], resolution=10, **options
        ).intensities.tolist(),
        run(
            [*through([1, 1], haar(3)), (ops.MeasureFock(), range(3))], shots=900, **options
        ).samples.tolist(),
    ]


def test_a_cluster_gives_the_local_result_also_when_a_worker_dies(client, state):
    assert answers(state, executor=client) == answers(state)
    pids = set(client.run(os.getpid).values())
    assert os.getpid() not in pids
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(state.amplitude, ONES, epsilon=4e-4, executor=client)
        while not any(client.processing().values()):
            time.sleep(0.01)
        os.kill(pids.pop(), signal.SIGKILL)
        assert not running.done()
        assert running.result() == state.amplitude(ONES, epsilon=4e-4)


def test_training_on_a_cluster_gives_the_local_result(client):
    prog, values = mesh(6)
    f = differentiate(prog, lambda state: state.marginal_probs([0], 2), seed=1)
    points = np.random.default_rng(1).uniform(0, 1, (4, len(values)))
    for call in (
        lambda **options: f(values, samples=10**5, **options)[1],
        lambda **options: kernel_matrix(prog, points, seed=1, method="sample", **options),
    ):
        here, there = call(), call(executor=client)
        assert (there.tolist(), there.error) == (here.tolist(), here.error)


def test_any_executor_gives_the_local_result(state):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert state.amplitude(ONES, executor=pool) == state.amplitude(ONES)
    with ThreadPoolExecutor(3) as pool:
        assert answers(state, executor=pool) == answers(state)


def test_concurrent_queries(state):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(answers, [state] * 3))
    assert results == [answers(state)] * 3


@pytest.mark.parametrize(
    ("is_terminal", "delay", "shown"), [(True, 0, True), (False, 0, False), (True, 1000, False)]
)
def test_the_bar_shows_on_long_work_in_a_terminal(monkeypatch, state, is_terminal, delay, shown):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    state.amplitude(ONES, epsilon=3e-3)
    assert ("left" in stream.getvalue()) == shown


def test_ctrl_c_leaves_the_state_usable(state):
    """Left alone, the interrupted query would run for days."""
    before = state.amplitude(ONES)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        state.amplitude(ONES, epsilon=5e-6, max_samples=10**12, method="sample")
    signal.signal(signal.SIGINT, handler)
    assert state.amplitude(ONES) == before
    assert_sampled(before, state.amplitude(ONES, epsilon=1e-3), 1e-3)


def test_it_runs_where_no_cache_can_be_written(pytestconfig):
    code = """
import numba.core.caching as caching

def refuse(self):
    raise PermissionError

caching._CacheLocator.ensure_cache_path = refuse
from additive_core.options import Options
from additive_core.sampling.mean import estimate_mean
from tests.core.toys import Coin
print(round(estimate_mean(Coin(0.9), Options(seed=1)), 1))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert done.stdout == "0.8\n", done.stderr
