"""`AdditiveEstimator` against itself: small queries, threads, ten times the size, and memory."""

import statistics
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import qubit_workloads as workloads
from benchmarks.harness import Row, best_time, duration, limit_row, ratio_row
from qiskit_additive import AdditiveEstimator, probability

# Timing noise, on top of the stated order.
LEEWAY = 1.3
# Two values of epsilon whose samples differ about tenfold.
FEW, MANY = 5e-4, 1.3e-4
MEMORY_SCRIPT = """
import re, resource
from qiskit_additive import *
from qiskit_additive.methods.pauli import driver
from benchmarks.qubit_workloads import *
driver.SMALLEST_LIMIT = float("inf")  # So that a run fills its memory before it is refused.
def peak():
    try:  # On Linux, ru_maxrss starts at the parent's.
        return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
{warm_up}
before = peak()
try:
    {work}
except BudgetExceededError:
    pass
print(before, peak())
"""


def evs(pub, **options):
    return AdditiveEstimator(**options).run([pub]).result()[0].data.evs


def small_query_row():
    pub, times = workloads.su2_sweep(sets=1, qubits=6), []
    for _ in range(500):
        start = time.perf_counter()
        evs(pub)
        times.append(time.perf_counter() - start)
    return limit_row(
        "Qubits: warm query, `su2_sweep(1, 6)`, median", statistics.median(times), 5e-3
    )


def threads_row(workload, function, goal):
    timings = []
    for threads in ("1", "2"):
        with mock.patch("additive_core.running.threads.usable_threads", lambda n=threads: int(n)):
            timings.append(best_time(function, 3))
    (one, first), (two, second) = timings
    return ratio_row(
        f"Qubits: {workload}, two threads", two, "one thread", one, goal, first == second
    )


def growth_row(workload, small, large, order, factor, agrees=True):
    """Times at two sizes, whose ratio the stated order puts at `factor`."""
    ratio = large / small
    cells = duration(large), f"a tenth: {duration(small)}", f"≤ {LEEWAY * factor:,.0f}× ({order})"
    return Row(f"Qubits: {workload}", *cells, f"{ratio:.3g}×", ratio <= LEEWAY * factor, agrees)


def exact_time(pub):
    return best_time(lambda: evs(pub, default_precision=0), 3)[0]


def size_rows():
    small = exact_time(workloads.echo(40))
    wide, deep = (
        exact_time(workloads.echo(40, **size)) for size in ({"qubits": 1000}, {"depth": 1000})
    )
    yield growth_row("`echo(40)`, 1,000 qubits", small, wide, "gates × words", 80)
    yield growth_row("`echo(40)`, ten times the gates", small, deep, "gates", 10)
    small, wide = (exact_time(workloads.su2_sweep(qubits=qubits)) for qubits in (100, 1000))
    yield growth_row("`su2_sweep`, 1,000 qubits", small, wide, "terms × rotations × words", 800)
    small, long = (exact_time(workloads.su2_sweep(sets=sets)) for sets in (100, 1000))
    yield growth_row("`su2_sweep`, 1,000 points", small, long, "points", 10)


def projector(qubits, epsilon):
    circuit, expected = workloads.tilted_network(qubits)

    def ask():
        return probability(
            circuit, "0" * qubits, epsilon=epsilon, method="sample", seed=1, max_samples=10**10
        )

    return ask, expected


def sampling_rows():
    times, samples, agrees = [], [], True
    for qubits, epsilon in [(100, FEW), (1000, FEW), (100, MANY)]:
        ask, expected = projector(qubits, epsilon)
        seconds, value = best_time(ask, 2)
        times.append(seconds)
        samples.append(value.samples)
        agrees &= bool(abs(value - expected) <= value.error)
    each = np.divide(times, samples)
    name = "a sample of a projector, 1,000 qubits"
    yield growth_row(name, each[0], each[1], "factors × words", 80, agrees)
    name = f"projector, {samples[2]:,} samples against {samples[0]:,}"
    yield growth_row(name, times[0], times[2], "samples", samples[2] / samples[0], agrees)
    yield threads_row("projector on 120 qubits", projector(120, MANY)[0], 1.7)


def peak_memory(warm_up, work):
    """The peak of a new process after `warm_up`, and after `work`, in MB."""
    script = MEMORY_SCRIPT.format(warm_up=warm_up, work=work)
    output = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parents[1])
    return [int(word) / 1e6 for word in output.split()]


def memory_rows():
    ask = "probability(tilted_network(100)[0], '0' * 100, epsilon={}, max_samples=10**10)"
    few, many = peak_memory(ask.format(FEW), ask.format(MANY))
    cells = f"{many:.0f} MB", f"a tenth: {few:.0f} MB", "flat", f"{many / few:.2f}×"
    yield Row("Qubits: peak memory, ten times the samples", *cells, many < 1.1 * few)
    ask = "AdditiveEstimator(threshold={}).run([kicked_ising(0.6)]).result()"
    before, after = peak_memory(ask.format(1e-2), ask.format(1e-9))
    cells = (
        f"{after:,.0f} MB",
        f"before: {before:.0f} MB",
        "about 2 GB",
        f"+{after - before:,.0f} MB",
    )
    yield Row("Qubits: peak memory at the default `max_terms`", *cells, after - before < 2100)


def rows():
    yield small_query_row()
    kicked = workloads.kicked_ising(0.6)
    yield threads_row("`kicked_ising(0.6)`", lambda: evs(kicked, threshold=1e-4), 1.5)
    yield from size_rows()
    yield from sampling_rows()
    yield from memory_rows()
