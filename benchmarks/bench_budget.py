"""Qubit circuits past `max_terms`: exact by contraction, or refused."""

from qiskit_aer.noise import NoiseModel, depolarizing_error

from benchmarks import library_circuits
from benchmarks import qubit_workloads as workloads
from benchmarks.harness import Row, best_time, duration, limit_row
from qiskit_additive import AdditiveEstimator, BudgetExceededError

REFUSAL_SECONDS = 3.0


def answer(pub, precision, **options):
    try:
        return AdditiveEstimator(**options).run([pub], precision=precision).result()[0]
    except BudgetExceededError:
        return None


def small_memory_row(max_terms=10**5):
    """The noise rules out the routes that hold a state. One propagation holds all the terms."""
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-3, 1), "rx")
    pub, options = workloads.kicked_ising(0.6, steps=7), {"noise_model": noise}
    whole_seconds, whole = best_time(lambda: answer(pub, 0, **options), 2)
    seconds, split = best_time(lambda: answer(pub, 0, max_terms=max_terms, **options), 2)
    gap = abs(split.data.evs - whole.data.evs)
    agrees = gap <= split.metadata["error_bound"] + whole.metadata["error_bound"]
    method = split.metadata["method"]
    name = f"Noisy `kicked_ising(0.6, 7)`, exact with `max_terms={max_terms:,}`"
    cells = duration(seconds), f"with memory for all terms: {duration(whole_seconds)}"
    return Row(name, *cells, "contraction", method, method == "contraction", bool(agrees))


def refusal_row(name, pub, precision):
    seconds, result = best_time(lambda: answer(pub, precision), 1, warm=False)
    name = f"Refusing {name}, precision {precision:g}"
    return limit_row(name, seconds, REFUSAL_SECONDS, result is None)


def rows():
    yield small_memory_row()
    answer(workloads.kicked_ising(0.6), 0.01)  # Compiles every route.
    yield refusal_row("`kicked_ising(0.6)`", workloads.kicked_ising(0.6), 0.01)
    yield refusal_row("`kicked_ising(0.6)`", workloads.kicked_ising(0.6), 0)
    yield refusal_row("`ising_2d()`", workloads.ising_2d(), 0)
    yield refusal_row("`echo(400)`", workloads.echo(400), 0)
    yield refusal_row("Grover on 57 qubits", library_circuits.pub("Grover, 8 rounds"), 0.01)
    energy = workloads.pauli_sum([("Z", [q], 1) for q in range(127)], 127)
    pub = workloads.kicked_ising(0.8)[0], energy
    yield refusal_row("127 strings after `kicked_ising(0.8)`", pub, 0.01)
