"""How photonic time and memory grow with threads, modes, gates and samples."""

import time
import tracemalloc
from unittest import mock

from benchmarks.harness import Row, best_time, duration
from benchmarks.median_of_means import median_of_means_layout
from tests.core.toys import Spike
from tests.photonic.helpers import haar, ops, sf, state_of, through, weak_mixer

SAMPLE = {"method": "sample"}


def growth_row(workload, small, large, order, agrees=True, margin=1.25):
    """Ten times the size may take 10^order times as long, and some `margin` for the caches."""
    ratio, limit = large / small, margin * 10**order
    return Row(
        workload,
        duration(large),
        f"A tenth: {duration(small)}",
        f"≤ {limit:g}×",
        f"{ratio:.3g}×",
        ratio <= limit,
        agrees,
    )


def rows():
    yield from threads()
    yield from modes()
    yield gates()
    yield from samples()
    yield from against_median_of_means()


def threads():
    state = state_of(through([1] * 100, weak_mixer(100)))
    mixed = state_of(through([1] * 100, haar(200)))
    flip = [[0, 1], [1, 0]]
    queries = {
        "`amplitude` of 100 photons": lambda: state.amplitude([1] * 100, epsilon=1e-3, **SAMPLE),
        "`marginal_prob` of 100 photons": lambda: mixed.marginal_prob(
            {0: 1, 1: 1}, epsilon=5e-4, **SAMPLE
        ),
        "`expectation` of 100 photons": lambda: mixed.expectation(
            {0: flip, 1: flip}, epsilon=3e-3, **SAMPLE
        ),
    }
    for name, query in queries.items():
        runs = []
        for count in "12" * 5:
            with mock.patch("additive_core.running.threads.usable_threads", lambda n=count: int(n)):
                runs.append(best_time(query, 1, warm=not runs))
        (one, first), (two, second) = min(runs[::2]), min(runs[1::2])
        yield Row(
            f"{name} on two threads",
            duration(two),
            f"One thread: {duration(one)}",
            "1.7×",
            f"{one / two:.3g}×",
            one / two >= 1.7,
            first == second,
        )


def sample_times(size):
    state = state_of(through([1] * size, weak_mixer(size)))
    cats = [ops.Catstate(1.0)] * size
    of_cats = state_of(through(cats, weak_mixer(size)))
    queries = (
        lambda: of_cats.amplitude(cats, epsilon=1e-2),
        lambda: state.amplitude([1] * size, epsilon=3e-3),
        lambda: state.marginal_prob({0: 1, 1: 1}, epsilon=2e-4, **SAMPLE),
        lambda: state.marginal_prob(dict.fromkeys(range(4), 1), epsilon=2e-4, **SAMPLE),
    )
    return [seconds / value.samples for seconds, value in map(best_time, queries)]


def modes():
    cases = [("`amplitude` of cats", 2), ("`amplitude` of photons", 2)]
    cases += [("Two counts", 1), ("Four counts", 1)]
    for (name, order), small, large in zip(
        cases, sample_times(100), sample_times(1000), strict=True
    ):
        yield growth_row(
            f"{name} on 1,000 modes, a sample (order {'M²'[:order]})",
            small,
            large,
            order,
            margin=1.1,
        )


def gates():
    def build_and_run(count):
        start, prog = time.perf_counter(), sf.Program(1000)
        prog.append(ops.Fock(1), [500])
        for index in range(count):
            first = 2 * index % 999
            prog.append(ops.BSgate(0.3, 0.001 * index), [first, first + 1])
        state = sf.Engine("additive").run(prog).state
        photons = state.binned_probs([range(1000)], 2)
        return time.perf_counter() - start, abs(photons[1] - 1) <= photons.error

    build_and_run(1000)
    (small, _), (large, agrees) = build_and_run(50_000), build_and_run(500_000)
    return growth_row(
        "500,000 beamsplitters on 1,000 modes, built and run", small, large, 1, agrees
    )


def samples():
    state, target = state_of(through([1] * 20, weak_mixer(20))), [1] * 20
    runs = []
    for epsilon in (1e-3, 1e-3 / 10**0.5):
        seconds, value = best_time(
            lambda epsilon=epsilon: state.amplitude(target, epsilon=epsilon, **SAMPLE), 2
        )
        tracemalloc.start()
        state.amplitude(target, epsilon=epsilon, **SAMPLE)
        runs.append((seconds, tracemalloc.get_traced_memory()[1] / 2**20))
        tracemalloc.stop()
    (small, low), (large, high) = runs
    agrees = abs(value - state.amplitude(target, method="exact")) <= value.error
    yield growth_row(f"{value.samples / 1e6:.0f} million samples, time", small, large, 1, agrees)
    yield Row(
        f"{value.samples / 1e6:.0f} million samples, peak memory",
        f"{high:.1f} MB",
        f"A tenth: {low:.1f} MB",
        "flat",
        f"{high / low:.2f}×",
        high < 1.25 * low,
    )


def against_median_of_means():
    """At epsilon = delta = 0.01, where the paper's second moment is 1."""
    fock, squeezed = (
        state_of(through([1] * 100, weak_mixer(100))),
        state_of(through([ops.Squeezed(0.1)] * 100, haar(100))),
    )
    for name, value in [
        ("amplitude of 100 photons", fock.amplitude([1] * 100, **SAMPLE)),
        ("amplitude of 100 squeezed modes", squeezed.amplitude([0] * 100, **SAMPLE)),
        ("two-mode marginal of 100 photons", fock.marginal_prob({0: 1, 1: 1}, **SAMPLE)),
    ]:
        groups, size = median_of_means_layout(
            Spike(0.5j if isinstance(value, complex) else 0.5), 0.01, 0.01
        )
        fewer = f"{groups * size / value.samples:,.0f}× fewer"
        yield Row(
            f"Samples: {name}",
            f"{value.samples:,}",
            f"Median of means: {groups * size:,}",
            "≤ 250,000",
            fewer,
            value.samples <= 250_000,
        )
