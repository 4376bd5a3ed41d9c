"""The list of methods is open, each has its turn once, and what they say reaches the user."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from qiskit_aer.noise import depolarizing_error

from additive_core.results import ErrorBound
from additive_core.routes import Declined, Exact
from benchmarks.noisy_workloads import device_ising
from benchmarks.qubit_workloads import ising_2d, tilted_network
from qiskit_additive import (
    AdditiveEstimator,
    BudgetExceededError,
    Detector,
    RealEstimate,
    probability,
)
from qiskit_additive.method import Method
from qiskit_additive.methods.pauli.driver import Propagator
from qiskit_additive.methods.pauli.workspace import Run
from qiskit_additive.planning.routes import METHODS
from qiskit_additive.queries import ReducedExpectation
from tests.qubits.gradient_oracles import layers
from tests.qubits.oracles import (
    assert_within_bound,
    brickwork,
    exact_value,
    propagate,
    query_of,
    run,
    z_on,
)
from tests.tracing import files_run_by

DEEP = brickwork(10, 16, 0.06), z_on(5, 10)


class Dense(Method):
    """Carries a whole matrix back through the rotations."""

    name, serves = "dense", ReducedExpectation

    def values(self, query, options):
        if query.part.register.qubits > 5:
            raise Declined("It holds 5 qubits at most.")
        yield Exact(self.name, 0.0, lambda _: (self.value(query), ErrorBound(round_off=1e-12)))

    def value(self, query):
        register, point = query.part.register, query.numbers
        paulis = np.array([np.eye(2), np.diag([1, -1]), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])

        def matrix(row):
            result = np.eye(1)
            for q in range(register.qubits):
                result = np.kron(result, paulis[2 * (row[0] >> q & 1) + (row[1] >> q & 1)])
            return result

        (strings,) = register.factors
        total = sum(w * matrix(r) for w, r in zip(strings.plain_weights, strings.rows, strict=True))
        halves = np.arctan2(point.sines, point.cosines) / 2
        for half, row in zip(halves[::-1], register.operations.rows[::-1], strict=True):
            turn = np.cos(half) * np.eye(len(total)) - 1j * np.sin(half) * matrix(row)
            total = turn.conj().T @ total @ turn
        state = np.eye(1)
        for letters in point.states:
            state = np.kron(state, np.tensordot(letters, paulis, 1) / 2)
        return np.trace(state @ total)


def test_a_route_from_outside_the_package_is_used():
    pub = brickwork(4, 4, 0.4), z_on(1, 4)
    with pytest.raises(BudgetExceededError):
        run(*pub, precision=0, max_terms=2)
    METHODS.append(Dense())
    try:
        result = run(*pub, precision=0, max_terms=2)
        (plan,) = AdditiveEstimator().inspect([DEEP])
    finally:
        METHODS.pop()
    assert result.metadata["method"] == "dense" and abs(result.data.evs) > 0.3
    assert_within_bound(result, exact_value(*pub))
    assert "It holds 5 qubits at most." in str(plan)


def test_inspect_prints_every_route():
    (plan,) = AdditiveEstimator(max_terms=200).inspect([DEEP])
    rows = {row.route: row for row in plan.explanation.rows}
    assert plan.explanation.chosen == plan.method == "roulette"
    assert rows["roulette"].samples == plan.samples < rows["sampled paths"].samples
    assert "max_terms is 200" in rows["statevector"].note
    heading, *table = repr(plan.explanation).splitlines()
    assert str(plan).startswith(heading) and str(plan).splitlines()[1:] == table


def trotterized():
    circuit = QuantumCircuit(4)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XXII", "IZZI", "IIXX"]), 0.4), range(4))
    return circuit, "IIIZ"


@pytest.mark.parametrize(
    ("pub", "options", "largest"),
    [
        (DEEP, {}, "round-off"),
        (DEEP, {"threshold": 1e-3}, "dropped terms"),
        (DEEP, {"max_terms": 200}, "sampling"),
        ((tilted_network(40)[0], SparseObservable("0" * 40)), {}, "sampling"),
        (trotterized(), {}, "truncation"),
    ],
)
def test_the_parts_of_an_error_are_named_and_add_up(pub, options, largest):
    metadata = run(*pub, seed=1, **options).metadata
    parts = metadata["error_parts"]
    assert parts.keys() == {largest, "round-off"}
    assert max(parts, key=parts.get) == largest and parts["round-off"] < 1e-6
    assert sum(parts.values()) == pytest.approx(metadata["error_bound"], rel=1e-12)


def test_a_probability_is_a_real_estimate_with_its_parts():
    result = probability(tilted_network(40)[0], "0" * 40, seed=1)
    assert isinstance(result, RealEstimate)
    assert result.error_parts.keys() == {"sampling", "round-off"}


@pytest.mark.parametrize("options", [{"max_samples": 1}, {"method": "exact"}])
def test_a_precision_as_large_as_the_norm_is_always_met(options):
    result = run(brickwork(14, 14, 0.8), z_on(7, 14), precision=1.01, max_terms=1, **options)
    assert (result.data.evs, result.metadata["method"]) == (0, "norm bound")
    assert result.metadata["error_parts"]["dropped terms"] == 1


@pytest.mark.usefixtures("only_reduced_routes")
def test_strings_with_narrow_light_cones_are_taken_one_by_one():
    pub = brickwork(12, 3, 0.4), SparsePauliOp.sum([z_on(q, 12) for q in range(12)])
    (plan,) = AdditiveEstimator(max_terms=20).inspect([pub], precision=0)
    assert plan.explanation.chosen == "string by string"
    assert_within_bound(run(*pub, precision=0, max_terms=20), exact_value(*pub))


@pytest.fixture
def started(monkeypatch):
    """The threshold of each propagation that is set up."""
    thresholds, start = [], Propagator.__init__

    def counting(self, run, *limits):
        thresholds.append(run.threshold)
        start(self, run, *limits)

    monkeypatch.setattr(Propagator, "__init__", counting)
    return thresholds


def test_a_noisy_pub_is_propagated_once_exactly_and_once_at_each_threshold(started):
    circuit, observable, backend = device_ising(12)
    result = AdditiveEstimator.from_backend(backend).run([(circuit, observable)]).result()[0]
    assert result.metadata["method"] == "damped truncation"
    assert started[0] == 0 and len(set(started)) == len(started)


@pytest.mark.usefixtures("only_reduced_routes")
def test_a_propagation_goes_on_where_its_last_turn_stopped(started):
    pub = ising_2d(7, 4)
    result = run(*pub, precision=0)
    assert (result.metadata["method"], started) == ("propagation", [0.0])
    whole = propagate(Run.of(query_of(*pub)), 10**7)
    assert whole.peak > 10**5 and whole.value > 0.5
    assert_within_bound(result, whole.value)


def test_a_long_sum_is_propagated_in_sections(started):
    rng, circuit = np.random.default_rng(1), brickwork(100, 2, 0.7)
    terms = [("ZZZZ", rng.permutation(100)[:4].tolist(), rng.random()) for _ in range(10_000)]
    observable = SparseObservable.from_sparse_list(terms, 100)
    result = run(circuit, observable, precision=0)
    assert len(started) == 3
    assert_within_bound(result, propagate(Run.of(query_of(circuit, observable)), 10**7).value, 1e-9)


def test_inspect_names_the_route_of_a_gradient():
    pub = layers(8, 10), z_on(3, 8), np.full(160, 0.08)
    for options in ({}, {"max_terms": 200, "default_precision": 0.3}):
        estimator = AdditiveEstimator(seed=1, **options)
        (plan,) = estimator.inspect([pub], gradient=True)
        assert plan.method == plan.explanation.chosen == estimator.gradient(pub).method
    assert plan.method == "reverse roulette" and "<table>" in plan._repr_html_()


def test_inspect_prints_the_ratio_under_detectors():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(1.0, 0), circuit.cry(0.7, 0, 1), circuit.measure(0, 0)
    circuit.append(Detector(1, 1), [], [0])
    (plan,) = AdditiveEstimator().inspect([(circuit, "ZI")])
    assert [part.chosen for part in plan.explanation.parts] == [plan.method] * 2
    assert plan.method == run(circuit, "ZI").metadata["method"]


def test_no_precision_is_advised_that_says_nothing():
    pub = brickwork(30, 30, 0.3), z_on(15, 30)
    estimator = AdditiveEstimator(max_terms=1000, max_samples=1000)
    (plan,) = estimator.inspect([pub])
    assert plan.affordable_precision is None and "at any useful precision" in str(plan)
    with pytest.raises(BudgetExceededError) as refusal:
        estimator.run([pub]).result()
    assert refusal.value.affordable_epsilon is None


@pytest.mark.usefixtures("only_reduced_routes")
def test_a_refusal_names_the_memory_that_a_state_vector_needs():
    with pytest.raises(BudgetExceededError) as refusal:
        run(*DEEP, precision=0, max_terms=100, max_samples=100)
    result = run(*DEEP, precision=0, max_samples=100, **refusal.value.remedies[0])
    assert_within_bound(result, exact_value(*DEEP))


def test_a_product_too_large_to_expand_leaves_the_whole_circuit_its_turn():
    circuit = QuantumCircuit(12)
    for layer in range(2):
        circuit.rx(0.3, range(12))
        circuit.rzz(0.4, range(layer, 11, 2), range(layer + 1, 12, 2))
    value = probability(circuit, "0" * 12, method="exact", max_terms=100)
    assert abs(value - Statevector(circuit).probabilities()[0]) <= value.error < 1e-9 < value


def test_a_noisy_pub_runs_through_at_most_35_files(monkeypatch):
    monkeypatch.setattr("additive_core.running.tiers.INTERPRETED_SECONDS", 0)
    # Only a new thread is traced, so none may wait for a second job.
    monkeypatch.setattr("qiskit_additive.plugin.job._idle", [])
    monkeypatch.setattr("qiskit_additive.plugin.job._serve", lambda inbox: inbox.get()())
    circuit, observable, backend = device_ising(12)
    estimator = AdditiveEstimator.from_backend(backend, default_precision=1e-3)
    files = files_run_by(lambda: estimator.run([(circuit, observable)]).result())
    assert "qiskit_additive.methods.pauli.driver" in files and len(files) <= 35, " ".join(files)


def test_an_inspection_says_when_only_the_run_can_tell():
    quick, open_ = (AdditiveEstimator(max_terms=terms).inspect([DEEP])[0] for terms in (None, 200))
    assert quick.is_final and not open_.is_final
    assert ["Only the run can tell if" in str(plan) for plan in (quick, open_)] == [False, True]


@pytest.mark.usefixtures("only_reduced_routes")
def test_a_refusal_names_the_memory_for_all_the_strings():
    """Noise rules out the state vector, and a threshold every other method."""
    circuit = brickwork(5, 8, 0.15)
    circuit.append(depolarizing_error(0.1, 1), [2])
    pub = circuit, z_on(2, 5)
    with pytest.raises(BudgetExceededError) as refusal:
        run(*pub, threshold=1e-9, max_terms=50)
    result = run(*pub, threshold=1e-9, **refusal.value.remedies[0])
    assert_within_bound(result, exact_value(*pub))
    assert abs(result.data.evs) > 0.1
