"""Loops: their indices, their length, and those that wait for an outcome."""

import mpmath
import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import HamiltonianGate, RVGate
from qiskit.quantum_info import SparseObservable
from qiskit_aer import AerSimulator

from qiskit_additive import (
    AdditiveEstimator,
    BudgetExceededError,
    Detector,
    UnsupportedError,
    probability,
    validate,
)
from qiskit_additive.plugin.circuits.nonunitary import dynamics
from tests.qubits.dynamic_circuits import branches
from tests.qubits.oracles import assert_within_bound, run


@pytest.mark.parametrize(
    ("indices", "angle", "exactly"),
    [
        ([20], lambda i: (10**i).log(), lambda i: i * mpmath.log(10)),
        (range(70), lambda i: np.pi / 2**i, lambda i: mpmath.mpf(np.pi) / 2**i),
        ([7], lambda i: 1000.1 * i - 7000, lambda i: mpmath.mpf(1000.1) * i - 7000),
        ([3, -1], lambda i: 1 / i, lambda i: mpmath.mpf(1) / i),
    ],
)
def test_an_index_is_a_parameter_like_any_other(indices, angle, exactly):
    circuit = QuantumCircuit(1)
    with circuit.for_loop(indices) as index:
        circuit.rx(angle(index), 0)
    with mpmath.workdps(40):
        wanted = float(mpmath.cos(mpmath.fsum(map(exactly, indices))))
    assert_within_bound(run(circuit, "Z", precision=0), wanted, slack=1e-16)


def test_an_index_reaches_matrices_modifiers_sweeps_and_gradients():
    theta, circuit = Parameter("θ"), QuantumCircuit(1)
    with circuit.for_loop([1, 2]) as i, circuit.for_loop([3]) as j:
        circuit.append(RVGate(0.1 * i, 0, 0), [0])
        circuit.append(HamiltonianGate([[0, 0.05], [0.05, 0]], i), [0])
        circuit.append(RVGate(0.01 * j, 0, 0).inverse(annotated=True), [0])
        circuit.rx(theta * i * j, 0)
    angles = 0.54 + 9 * np.array([0.1, 0.2])
    assert_within_bound(run(circuit, "Z", [[0.1], [0.2]], precision=0), np.cos(angles))
    assert validate([(circuit, "Z", [0.1])], method="auto").passed
    slope = AdditiveEstimator().gradient((circuit, "Z", [0.1]), 0)
    assert abs(slope[0] + 9 * np.sin(angles[0])) <= slope.error + 1e-14 < 1e-9


def nested_loops():
    circuit, rounds = QuantumCircuit(1), range(1000)
    with circuit.for_loop(rounds), circuit.for_loop(rounds), circuit.for_loop(rounds):
        circuit.x(0)
    return circuit


def shared_definitions():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    for _ in range(60):
        gate = Gate("twice", 1, [])
        gate.definition, circuit = circuit, QuantumCircuit(1)
        circuit.append(gate, [0])
        circuit.append(gate, [0])
    return circuit


def definitions_on_demand():
    gates = "".join(f"gate g{n + 1} a {{ g{n} a; g{n} a; }}" for n in range(60))
    return qasm2.loads(f"gate g0 a {{ U(1, 0, 0) a; }} {gates} qreg q[1]; g60 q[0];")


@pytest.mark.parametrize("make", [nested_loops, shared_definitions, definitions_on_demand])
def test_what_would_unfold_without_end_is_counted_first(make):
    for ask in (lambda c: run(c, "Z"), lambda c: probability(c, "0")):
        with pytest.raises(BudgetExceededError, match="loops and definitions"):
            ask(make())


def test_nested_counters_are_refused_as_they_unfold(monkeypatch):
    monkeypatch.setattr(dynamics, "MAX_ROUNDS_IN_ALL", 2000)
    circuit, zero = QuantumCircuit(1), expr.lift(0, types.Uint(10))
    outer, inner = (circuit.add_var(name, zero) for name in ("outer", "inner"))
    with circuit.while_loop(expr.less(outer, 1000)):
        circuit.store(inner, zero)
        with circuit.while_loop(expr.less(inner, 1000)):
            circuit.store(inner, expr.add(inner, 1))
        circuit.store(outer, expr.add(outer, 1))
    with pytest.raises(BudgetExceededError, match="2,000 rounds in all"):
        run(circuit, "Z")


def attempt(circuit, angle=0.5):
    circuit.reset(1)
    circuit.h(1)
    circuit.measure(1, 0)
    circuit.rx(angle, 0)


def until_zero(angle=0.5):
    circuit = QuantumCircuit(2, 1)
    attempt(circuit, angle)
    with circuit.while_loop((0, 1)):
        attempt(circuit, angle)
    return circuit


def until_break():
    circuit = QuantumCircuit(2, 1)
    with circuit.while_loop(expr.lift(True)):
        attempt(circuit)
        with circuit.if_test((0, 0)):
            circuit.break_loop()
    return circuit


def mean_cosine(angle):
    """Σₖ cos(k·angle)/2ᵏ over k ≥ 1."""
    return (1 / (2 * np.exp(-1j * np.asarray(angle)) - 1)).real


@pytest.mark.parametrize("make", [until_zero, until_break])
@pytest.mark.parametrize("precision", [0.1, 1e-5, 0])
def test_a_loop_that_waits_for_an_outcome(make, precision):
    result = run(make(), "IZ", precision=precision)
    assert mean_cosine(0.5) == pytest.approx(0.5069345891, abs=1e-10)
    assert_within_bound(result, mean_cosine(0.5))
    assert result.metadata["error_parts"]["truncation"] >= abs(result.data.evs - mean_cosine(0.5))
    assert result.metadata["certified"]


def test_a_waiting_loop_is_sampled_swept_and_validated():
    result = run(until_zero(), "IZ", precision=0.1, method="sample", seed=1)
    assert result.metadata["samples"]
    assert_within_bound(result, mean_cosine(0.5))
    pub = until_zero(Parameter("θ")), "IZ", [[0.2], [0.9]]
    assert_within_bound(run(*pub, precision=1e-6), mean_cosine([0.2, 0.9]))
    assert validate([(until_break(), "IZ")], method="auto", precision=1e-6).passed
    with pytest.raises(UnsupportedError, match=r"while_loop.*no gradient"):
        AdditiveEstimator().gradient(pub)


def test_a_later_detector_does_not_hide_the_runs_that_go_on():
    """Cut short, those runs have a 1 in the bit, and the detector would drop them."""
    circuit = until_zero()
    circuit.append(Detector(1), [], [0])
    assert_within_bound(run(circuit, "IZ", precision=1e-4), mean_cosine(0.5))


@pytest.mark.parametrize("is_measured", [True, False])
def test_a_loop_that_may_never_end_is_refused_by_name(is_measured):
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0) if is_measured else circuit.store(circuit.clbits[0], True)
    with circuit.while_loop((0, 1)):
        circuit.rx(0.3, 0)
    with pytest.raises(UnsupportedError, match="while_loop may never end"):
        run(circuit, "Z")


def test_a_loop_on_a_counter_is_exact_and_has_a_gradient():
    circuit = QuantumCircuit(1)
    count = circuit.add_var("count", expr.lift(0, types.Uint(8)))
    with circuit.while_loop(expr.less(count, 100)):
        circuit.rx(Parameter("θ"), 0)
        circuit.store(count, expr.add(count, 1))
    result = run(circuit, "Z", [0.01])
    assert_within_bound(result, np.cos(1))
    assert "truncation" not in result.metadata["error_parts"]
    assert AdditiveEstimator().gradient((circuit, "Z", [0.01]))[0] == pytest.approx(
        -100 * np.sin(1)
    )


def test_break_and_continue_in_nested_loops_act_as_in_aer():
    circuit = QuantumCircuit(3, 3)
    with circuit.for_loop(range(3)):
        circuit.ry(1.2, 1)
        circuit.measure(1, 0)
        with circuit.if_test((0, 1)) as otherwise:
            circuit.ry(0.7, 0)
            circuit.continue_loop()
        with otherwise:
            circuit.ry(0.4, 0)
        with circuit.for_loop(range(2)):
            circuit.ry(1.0, 2)
            circuit.measure(2, 1)
            with circuit.if_test((1, 1)):
                circuit.break_loop()
            circuit.ry(0.3, 0)
        with circuit.if_test((1, 1)):
            circuit.break_loop()
        circuit.ry(-0.9, 0)
    oracle = branches(circuit)
    labels = ["IIZ", "IZX", "ZII"]
    wanted = [oracle.value(SparseObservable(label)) for label in labels]
    assert_within_bound(run(circuit, labels, precision=0), wanted)
    circuit.measure(0, 2)
    simulator = AerSimulator(max_parallel_threads=1, seed_simulator=1)
    for label, count in simulator.run(circuit, shots=10**4).result().get_counts().items():
        outcome = dict(zip(circuit.clbits, label[::-1], strict=True))
        assert probability(circuit, outcome, precision=0) == pytest.approx(count / 1e4, abs=0.02)


def append_block(circuit, rng, depth, in_loop):
    for _ in range(rng.integers(2, 4)):
        qubit, bit, kind = int(rng.integers(2)), int(rng.integers(2)), rng.random()
        test = circuit.clbits[bit], int(rng.integers(2))
        if kind < 0.35 or depth > 2:
            circuit.ry(rng.uniform(0.5, 2), qubit)
            circuit.cx(qubit, 1 - qubit) if rng.random() < 0.5 else circuit.measure(qubit, bit)
        elif kind < 0.6 and in_loop:
            with circuit.if_test(test):
                circuit.rx(0.4, qubit)
                circuit.break_loop() if rng.random() < 0.5 else circuit.continue_loop()
        elif kind < 0.7:
            with circuit.if_test(test):
                append_block(circuit, rng, depth + 1, in_loop)
        elif kind < 0.85 or depth:
            with circuit.for_loop(range(2)):
                append_block(circuit, rng, depth + 2, True)
        else:
            with circuit.while_loop(test):
                circuit.reset(2)
                circuit.ry(np.pi - 0.5 if test[1] == 0 else 0.5, 2)
                circuit.measure(2, bit)
                with circuit.if_test((1 - bit, 1)):
                    circuit.break_loop()
                circuit.rx(rng.uniform(0.5, 2), qubit)


@pytest.mark.parametrize("seed", range(8))
def test_random_loops_against_a_density_matrix_for_each_record(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3, 2)
    circuit.ry(1.1, [0, 1])
    circuit.measure([0, 1], [0, 1])
    append_block(circuit, rng, 0, False)
    oracle, labels = branches(circuit), ["IIZ", "IZI", "IXX", "IYZ"]
    wanted = [oracle.value(SparseObservable(label)) for label in labels]
    assert_within_bound(run(circuit, labels, precision=1e-4), wanted, slack=1e-10)
