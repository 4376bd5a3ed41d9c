"""What `inspect` quotes for each qubit route beside the time of one core, and the qubit cliffs."""

import time

import numpy as np
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparseObservable

from additive_core.options import Options
from benchmarks import library_circuits
from benchmarks import qubit_workloads as workloads
from benchmarks.harness import Row, best_time, duration, limit_row
from qiskit_additive import AdditiveEstimator, BudgetExceededError, logical_error_rate
from qiskit_additive.methods.pauli.driver import SECONDS_PER_WORK, Propagator
from qiskit_additive.methods.pauli.workspace import Run
from qiskit_additive.plugin.circuits.lowering import lower
from qiskit_additive.plugin.observables import from_sparse
from qiskit_additive.queries import Pub, ReducedExpectation


def core_time(function):
    """The time of all threads together, and the result."""
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def quoted_row(name, quote, seconds, agrees=True):
    ratio = seconds / quote
    cells = duration(seconds), f"quoted: {duration(quote)}", "within 5×", f"{ratio:.2g}×"
    return Row(name, *cells, 0.2 <= ratio <= 5, agrees)


def route_row(pub, gradient=False, **options):
    """The run beyond the inspection, which it repeats. The routes have to be the same."""
    estimator = AdditiveEstimator(seed=1, **options)

    def run():
        if gradient:
            return estimator.gradient(pub).method
        return estimator.run([pub]).result()[0].metadata["method"]

    estimator.inspect([pub], gradient=gradient)
    planning, (plan,) = core_time(lambda: estimator.inspect([pub], gradient=gradient))
    seconds, method = min(core_time(run) for _ in range(1 + (plan.seconds < 3)))
    name = f"`{plan.method}`, inspected in {duration(planning)}"
    return quoted_row(name, plan.seconds, max(seconds - planning, 1e-3), method == plan.method)


def counted_row():
    """A trial has no quote. Its turns are measured in counted work."""
    circuit, observable = workloads.ising_2d()
    pub = Pub(lower(circuit), [from_sparse(SparseObservable(observable))], [(0, 0)])
    (part,), _ = pub.split(0, Options())
    run = Run.of(ReducedExpectation(part), 1e-7)
    Propagator(run, 10**7).advance()
    seconds, found = core_time(lambda: Propagator(run, 10**7).advance())
    return quoted_row("The counted work of a propagation", found.work * SECONDS_PER_WORK, seconds)


def random_terms(count, qubits=50):
    """Strings of weight 4 after one layer of an ansatz."""
    rng = np.random.default_rng(1)
    places = np.sort(rng.random((count, qubits), np.float32).argsort(axis=1)[:, :4], axis=1)
    letters, bounds = (
        rng.integers(1, 4, 4 * count, np.uint8),
        4 * np.arange(count + 1, dtype=np.uintp),
    )
    parts = (
        rng.normal(size=count).astype(complex),
        letters,
        places.ravel().astype(np.uint32),
        bounds,
    )
    circuit = library_circuits.bound(efficient_su2(qubits, reps=1))
    return circuit, SparseObservable.from_raw_parts(qubits, *parts)


def terms_row():
    pubs = [[random_terms(count)] for count in (40_000, 10**6)]
    few, many = (best_time(lambda p=p: AdditiveEstimator().run(p).result(), 2)[0] for p in pubs)
    cells = duration(many), f"40,000 terms: {duration(few)}", "< 50×", f"{many / few:.3g}×"
    return Row("A million random terms of weight 4", *cells, many < 50 * few)


def refusal_row():
    def refused():
        try:
            AdditiveEstimator().run([workloads.echo(200)], precision=0).result()
        except BudgetExceededError:
            return True
        return False

    seconds, _ = best_time(refused, 1, warm=False)
    return limit_row("`echo(200)`, whose terms grow slowly: an answer or a refusal", seconds, 5.0)


def surface_code_row():
    """Too wide for a contraction. The acceptance is sampled, and the rate is refused."""
    import stim

    noises = "after_clifford_depolarization", "before_measure_flip_probability"
    task = "surface_code:rotated_memory_z"
    code = stim.Circuit.generated(task, distance=7, rounds=7, **dict.fromkeys(noises, 1e-3))
    seconds, _ = best_time(lambda: logical_error_rate(code, seed=1), 1, warm=False)
    return limit_row("`logical_error_rate` of a surface code at distance 7", seconds, 15.0)


def deep(qubits, layers):
    """Too entangled for any route but the state vector."""
    circuit = efficient_su2(qubits, reps=layers, entanglement="circular")
    angles = np.random.default_rng(1).uniform(-3, 3, circuit.num_parameters)
    return circuit, library_circuits.magnetisation(qubits), angles


def rows():
    sampled = {"method": "sample"}
    projector = workloads.tilted_network(120)[0], SparseObservable("0" * 120)
    branching = workloads.ising_steps(library_circuits.chain(12), 3, 0.05, 0.03)
    ansatz, energy, (angles,) = workloads.su2_sweep(1, 8)
    yield route_row(deep(20, 40), default_precision=0)
    yield route_row(deep(18, 40), gradient=True, default_precision=0)
    yield route_row(projector, default_precision=3e-3)
    yield route_row((branching, SparseObservable("0" * 12)), default_precision=0.01, **sampled)
    yield route_row(workloads.ising_2d(), default_precision=0.04, **sampled)
    yield route_row((ansatz, energy, angles / 10), True, default_precision=1e-3, **sampled)
    yield route_row(workloads.kicked_ising(0.6, 9), default_precision=0)
    yield counted_row()
    yield terms_row()
    yield refusal_row()
    yield surface_code_row()
