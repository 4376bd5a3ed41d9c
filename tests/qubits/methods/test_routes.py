"""Past the exact routes: truncation, roulette, refusals and `inspect`."""

import numpy as np
import pytest
from qiskit.quantum_info import SparseObservable

from additive_core.options import Options
from benchmarks import qubit_workloads as workloads
from benchmarks.qubit_workloads import tilted_network
from qiskit_additive import AdditiveEstimator, BudgetExceededError, probability
from qiskit_additive.methods.pauli import roulette
from qiskit_additive.methods.pauli.workspace import Program, Run
from qiskit_additive.planning.routes import CHOOSER
from tests.calibration.qubit_cases import CASES, ROULETTE
from tests.qubits.oracles import (
    assert_within_bound,
    brickwork,
    exact_value,
    propagate,
    register_of,
    run,
    z_on,
)

pytestmark = pytest.mark.usefixtures("only_reduced_routes")

# Its light cone fills all 14 qubits, so a small max_terms rules out both exact routes.
DEEP = brickwork(14, 24, 0.06), z_on(7, 14)
SCRAMBLED = brickwork(14, 14, 0.5), z_on(7, 14)


@pytest.fixture(scope="module")
def deep_value():
    return exact_value(*DEEP)


def test_plain_truncation_misses_the_precision_and_the_default_route_does_not(deep_value):
    truncated = run(*DEEP, threshold=0.01)
    assert truncated.metadata["method"] == "truncation"
    assert 0.02 < abs(truncated.data.evs - deep_value) <= truncated.metadata["error_bound"]
    assert not truncated.metadata["certified"]

    assert abs(deep_value) > 0.2
    assert_within_bound(run(*DEEP), deep_value)
    sampled = run(*DEEP, max_terms=10_000, seed=1)
    assert sampled.metadata["method"] == "roulette"
    assert_within_bound(sampled, deep_value)


@pytest.mark.parametrize("threshold", [0.3, 1e-2, 1e-4, 1e-7])
def test_the_bound_of_a_truncation_is_true(deep_value, threshold):
    result = run(DEEP[0], [DEEP[1], -2 * DEEP[1]], threshold=threshold)
    bounds = result.metadata["error_bound"]
    assert np.all(np.abs(result.data.evs - [deep_value, -2 * deep_value]) <= bounds)
    assert result.metadata["certified"] == (bounds.max() <= 0.01) == (threshold == 1e-7)


def test_method_exact_lowers_the_threshold_until_the_promise_holds(deep_value):
    result = run(*DEEP, method="exact", max_terms=10_000)
    assert (result.metadata["method"], result.metadata["delta"]) == ("truncation", 0)
    assert_within_bound(result, deep_value)


def test_a_roulette_run_has_no_bias_and_at_most_its_tallied_variance(deep_value):
    register = register_of(*DEEP)
    program, point = Program(register), register.at(0)
    outcomes = [propagate(Run(program, point, 0.01, seed), 10**5) for seed in range(1, 1001)]
    values, variance = (
        np.array([o.value for o in outcomes]),
        np.mean([o.variance for o in outcomes]),
    )
    assert 0 < values.var() <= variance
    assert abs(values.mean() - deep_value) <= 4 * values.std() / np.sqrt(len(values)) < 0.02


@pytest.mark.parametrize("name", [name for name in ROULETTE if "gradient" not in name])
def test_roulette_misses_less_often_than_delta(name):
    estimate, expected = ROULETTE[name]()
    results = [estimate(Options(epsilon=0.05, delta=0.3, seed=seed)) for seed in range(200)]
    assert abs(expected) > 0.3 and max(result.error for result in results) <= 0.05
    assert np.mean([abs(result - expected) > result.error for result in results]) <= 0.3
    assert abs(np.mean(results) - expected) <= 4 * np.std(results) / np.sqrt(len(results))


@pytest.mark.parametrize("name", CASES)
def test_samplers_keep_their_proven_bounds(name):
    sampler, expected = CASES[name]()
    values = sampler.draw(np.random.default_rng(1), 100_000)
    noise = 4 * np.sqrt(sampler.second_moment / len(values))
    assert abs(values.mean() - expected) <= noise < abs(expected) / 5
    assert np.abs(values).max() <= sampler.bound
    assert np.mean(np.abs(values) ** 2) <= sampler.second_moment


def test_a_refusal_names_a_precision_that_is_then_met(deep_value):
    budget = {"max_terms": 10_000, "max_samples": 10**4, "seed": 1}
    with pytest.raises(BudgetExceededError, match=r"(?s)max_samples.*affordable") as caught:
        run(*DEEP, precision=1e-6, **budget)
    assert caught.value.cost > 10**4
    assert 1e-6 < caught.value.affordable_epsilon < 0.01
    result = run(*DEEP, precision=caught.value.affordable_epsilon, **budget)
    assert_within_bound(result, deep_value)


def test_a_refused_projector_names_a_precision_that_is_then_met():
    circuit, expected = tilted_network(40)
    with pytest.raises(BudgetExceededError, match="too large to expand") as caught:
        probability(circuit, "0" * 40, epsilon=1e-4, max_samples=10**5)
    epsilon = caught.value.affordable_epsilon
    value = probability(circuit, "0" * 40, epsilon=epsilon, max_samples=10**5, seed=1)
    assert abs(value - expected) <= value.error <= epsilon < 0.02


def test_a_run_of_roulette_that_outgrows_its_memory_names_enough(monkeypatch):
    monkeypatch.setitem(vars(CHOOSER), "routes", [roulette.Roulette()])
    monkeypatch.setattr(roulette, "FEWEST_TERMS", 1)
    monkeypatch.setattr(roulette, "_pilot_terms", lambda *_: 10**4)  # As if the pilots were lucky.
    pub, options = (brickwork(5, 4, 0.3), z_on(2, 5)), {"method": "sample", "seed": 1}
    with pytest.raises(BudgetExceededError, match="roulette outgrew") as caught:
        run(*pub, max_terms=2, precision=0.05, **options)
    result = run(*pub, precision=0.05, **options, **caught.value.remedies[0])
    expected = exact_value(*pub)
    assert abs(result.data.evs - expected) <= result.metadata["error_bound"] < abs(expected) / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": 0}, "max_terms is 1,000"),
        ({"method": "exact"}, "outgrow max_terms=1,000"),
        ({"threshold": 1e-9}, "Raise threshold"),
        ({}, "cheapest way to the answer is max_terms"),
    ],
)
def test_running_out_of_terms_is_a_refusal(options, message):
    with pytest.raises(BudgetExceededError, match=message):
        run(*SCRAMBLED, max_terms=1000, **options)


def test_an_exact_value_of_a_wide_projector_is_refused():
    with pytest.raises(BudgetExceededError, match="affordable with method='auto'"):
        probability(tilted_network(80)[0], "0" * 80, precision=0)


def test_a_precision_below_the_rounding_is_refused():
    with pytest.raises(BudgetExceededError, match="rounding") as caught:
        run(brickwork(3, 3, 0.5), "IZI", precision=1e-17)
    assert caught.value.affordable_epsilon < 1e-11


def test_exact_and_sampled_parts_share_one_precision():
    circuit, expected = tilted_network(40)
    observable = SparseObservable("0" * 40) - 0.5 * SparseObservable("I" * 40)
    observable += 0.25 * SparseObservable("0" * 39 + "Z") - 0.25 * SparseObservable("0" * 39 + "I")
    observable += 0.5 * SparseObservable("0" * 39 + "1")
    result = run(circuit, observable, seed=1)
    assert {"propagation", "sampled strings"} == set(result.metadata["method"].split("+"))
    assert_within_bound(result, expected - 0.5)


def test_a_wide_local_hamiltonian_is_the_sum_of_its_terms():
    circuit, places = brickwork(400, 4, 0.5), np.random.default_rng(1).permutation(400)
    terms = [SparseObservable.from_sparse_list([("Z", [q], 1)], 400) for q in places.tolist()]
    whole = run(circuit, sum(terms[1:], terms[0]), precision=0)
    assert_within_bound(whole, run(circuit, terms, precision=0).data.evs.sum(), slack=1e-11)


def test_inspect_tells_the_route_and_the_cost():
    estimator = AdditiveEstimator(max_terms=10_000, seed=1)
    echo, deep, hard = estimator.inspect([workloads.echo(20), DEEP, SCRAMBLED])
    assert 0 < echo.rotations <= 20
    assert (echo.method, echo.samples, echo.affordable_precision) == ("propagation", 0, None)
    assert (deep.method, deep.qubits, deep.affordable_precision) == ("roulette", 14, None)
    assert 0.5 < estimator.run([DEEP]).result()[0].metadata["samples"] / deep.samples < 2
    assert "Over budget" in str(hard)


def test_inspect_counts_only_the_light_cone():
    circuit = brickwork(100, 2, 0.5)
    observables = [z_on(50, 100), SparseObservable.from_sparse_list([("01", [4, 50], 1)], 100)]
    one, two = AdditiveEstimator().inspect([(circuit, o) for o in observables])
    assert (one.rotations, two.rotations) == (2, 4)
