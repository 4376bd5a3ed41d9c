"""What a Dask cluster adds to sampling, against the same number of local threads."""

import functools

from distributed import Client, LocalCluster

from additive_core.running.threads import thread_count
from benchmarks.harness import best_time, ratio_row
from tests.photonic.helpers import state_of, through, weak_mixer


def rows():
    state, workers = state_of(through([1] * 100, weak_mixer(100))), thread_count()
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster) as client:
        for epsilon, goal in ((1e-2, 0), (2e-4, 0.95)):
            ask = functools.partial(state.amplitude, [1] * 100, epsilon=epsilon)
            sides = functools.partial(ask, executor=client), ask
            runs = [best_time(side, 1, warm=not goal) for side in sides * 3]
            (remote, there), (local, here) = (min(runs[i::2], key=lambda r: r[0]) for i in (0, 1))
            name = f"{here.samples:,} samples of 100 photons on {workers} Dask workers"
            row = ratio_row(name, remote, "Local threads", local, goal, here == there)
            row.goal = row.goal if goal else "none"
            yield row
