"""Library circuits beside the quickest of Aer's methods, at the default precision."""

import math
import multiprocessing
import resource
import statistics
import time

from qiskit import QuantumCircuit

from benchmarks import library_circuits
from benchmarks.harness import Row, best_time, duration
from qiskit_additive import AdditiveEstimator, BudgetExceededError

# Aer has the longer time where we refuse. Otherwise it is stopped once it has clearly lost.
AER_SECONDS, AER_SHORT_SECONDS = 10.0, 2.0
AER_BYTES = 6 * 2**30
CLIFFORDS = {"x", "y", "z", "h", "s", "sdg", "sx", "cx", "cz", "swap"}
# Aer's matrix-product method drops small singular values, and reports no bound.
AER_ERROR = 1e-5


def run_aer(pub, method, pipe):
    from qiskit_aer.primitives import EstimatorV2

    resource.setrlimit(resource.RLIMIT_AS, (AER_BYTES, AER_BYTES))
    # Aer's own forecast of its memory refuses circuits that it can run.
    aer = EstimatorV2(options={"backend_options": {"method": method, "max_memory_mb": -1}})
    aer.run([(QuantumCircuit(1), "Z")]).result()
    pipe.send("ready")
    start = time.perf_counter()
    value = float(aer.run([pub]).result()[0].data.evs)
    pipe.send((time.perf_counter() - start, value))


def best_of_aer(pub, most_seconds):
    """The time, value and name of its quickest method. Each may take as long as the best so far."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["qiskit_aer.primitives", __name__])
    methods = ["stabilizer"] * (set(pub[0].count_ops()) <= CLIFFORDS)
    methods += ["statevector"] * (pub[0].num_qubits <= 27) + ["matrix_product_state"]
    best = most_seconds, math.nan, None
    for method in methods:
        results, pipe = context.Pipe(duplex=False)
        process = context.Process(target=run_aer, args=(pub, method, pipe))
        process.start()
        pipe.close()
        try:
            if results.recv() and results.poll(best[0]):
                best = min(best, (*results.recv(), method))
        except EOFError:  # It ran out of memory.
            pass
        finally:
            process.kill()
            process.join()
    return best


def answer(pub):
    try:
        return AdditiveEstimator(seed=1).run([pub]).result()[0]
    except BudgetExceededError:
        return None


def library_row(name):
    pub = library_circuits.pub(name)
    seconds, result = best_time(lambda: answer(pub), repeats=2, budget=1.0, warm=False)
    most_seconds = min(max(seconds, AER_SHORT_SECONDS), AER_SECONDS) if result else AER_SECONDS
    peer_seconds, peer_value, method = best_of_aer(pub, most_seconds)
    workload = f"{name}, {pub[0].num_qubits} qubits"
    ours = f"{result.metadata['method'] if result else 'refused'}: {duration(seconds)}"
    if method is None:
        return Row(workload, ours, f"Aer: over {duration(most_seconds)}", "", "", True)
    limit = 3 * peer_seconds + 0.1
    gap = abs(result.data.evs - peer_value) - result.metadata["error_bound"] if result else 0
    cells = f"Aer, {method}: {duration(peer_seconds)}", f"< {duration(limit)}"
    ratio = f"{peer_seconds / seconds:.3g}×" if result else ""
    return Row(workload, ours, *cells, ratio, bool(result) and seconds < limit, gap <= AER_ERROR)


def small_row():
    """The median over the small circuits, each warm and against Aer's state vector."""
    from qiskit_aer.primitives import EstimatorV2

    estimators = (
        AdditiveEstimator(),
        EstimatorV2(options={"backend_options": {"method": "statevector"}}),
    )
    times, agrees = [], True
    for name in library_circuits.SMALL_CIRCUITS:
        for qubits in (3, 5, 8, 10):
            pubs = [library_circuits.pub(name, qubits)]
            (ours, result), (peer, expected) = (
                best_time(lambda e=e, pubs=pubs: e.run(pubs).result()[0], 10) for e in estimators
            )
            agrees &= (
                abs(result.data.evs - expected.data.evs) <= result.metadata["error_bound"] + 1e-9
            )
            times.append((peer / ours, ours, peer))
    ratio, ours, peer = map(statistics.median, zip(*times, strict=True))
    workload = f"Median of {len(times)} circuits on 3 to 10 qubits"
    beside = f"Aer, statevector: {duration(peer)}"
    return Row(workload, duration(ours), beside, "3×", f"{ratio:.3g}×", ratio >= 3, bool(agrees))


def rows():
    for name in ("Swap test, 2 layers", "Ising chain, 30 steps", "QAOA, cubic graph, p = 3"):
        answer(library_circuits.pub(name))  # Compiles each exact route.
    yield small_row()
    yield from map(library_row, library_circuits.CIRCUITS)
