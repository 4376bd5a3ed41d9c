"""The contract of an `EstimatorV2`."""

import contextlib
import operator
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter, ParameterVector
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.providers import JobStatus
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import SLSQP

from qiskit_additive import AdditiveEstimator, UnsupportedError
from qiskit_additive.plugin import pubs
from qiskit_additive.plugin.circuits.parameters import Ball, evaluate
from tests.qubits.oracles import assert_within_bound, brickwork, exact_value, run

ANSATZ = efficient_su2(3, reps=1)
ENERGY = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"], [1, 1, 0.5, 0.5, 0.5])


def angles(*shape):
    return np.random.default_rng(1).uniform(-3, 3, (*shape, ANSATZ.num_parameters))


def assert_as_statevector(*pub):
    expected = StatevectorEstimator().run([pub]).result()[0].data.evs
    result = run(*pub)
    for array in (result.data.evs, result.data.stds, result.metadata["error_bound"]):
        assert array.shape == expected.shape
    assert_within_bound(result, expected)
    assert np.all(result.metadata["error_bound"] < 1e-10)


@pytest.mark.parametrize(
    ("observables", "values"),
    [
        (ENERGY, angles()),
        (ENERGY, angles(1)),
        (ENERGY, angles(2, 3)),
        ([ENERGY, "ZIZ", Pauli("-XYI"), {"ZII": 2, Pauli("IXI"): -1}], angles()),
        ([ENERGY, "ZIZ"], angles(2)),
        ([[ENERGY], ["ZIZ"]], angles(6)),
        (ObservablesArray([["ZIZ", "XXI"]]), angles(3, 1)),
        (ENERGY, {tuple(reversed(ANSATZ.parameters)): angles(5)}),
        (ENERGY, BindingsArray({tuple(ANSATZ.parameters): angles(2)})),
        (ENERGY, angles(0)),
    ],
)
def test_broadcasting(observables, values):
    assert_as_statevector(ANSATZ, observables, values)


@pytest.mark.parametrize("points", [1, 3, 9])
def test_parameter_expressions(points):
    a, b, c = Parameter("a"), Parameter("b"), Parameter("c")
    inner = QuantumCircuit(2)
    inner.crx(a - 2 * b, 0, 1)
    circuit = QuantumCircuit(2, global_phase=a)
    expressions = [a, -a / 3, 2 * a + 1, a * b, a.sin() + b**2, abs(b), 1 / (b + 5), c, a * c]
    for index, expression in enumerate(expressions):
        circuit.ry(expression, index % 2)
        circuit.rzx(expression, index % 2, 1 - index % 2)
    circuit.append(inner.to_gate(), [1, 0])
    circuit.u(a, b + c, 0.3, 0)
    values = np.random.default_rng(2).uniform(-2, 2, (points, 3))
    values[:, 2] = 0.4
    assert_as_statevector(circuit, [["ZZ"], ["XY"]], values)


def test_a_sweep_through_clifford_angles():
    assert_as_statevector(ANSATZ, ENERGY, np.round(angles(20)) * np.pi / 2)


def test_a_sweep_lowers_its_circuit_once(monkeypatch):
    calls, lower = [], pubs.lower
    monkeypatch.setattr(pubs, "lower", lambda *args: calls.append(args) or lower(*args))
    assert run(ANSATZ, [[ENERGY], ["ZZZ"]], angles(50)).data.evs.shape == (2, 50)
    assert len(calls) == 1


def test_precision_comes_from_the_pub_then_the_run_then_the_estimator():
    circuit = brickwork(3, 2, 0.5)
    estimator = AdditiveEstimator(default_precision=0.05, method="sample", seed=1)
    own = EstimatorPub.coerce((circuit, "ZII"), 0.03)
    results = [
        *estimator.run(
            [(circuit, "ZII", None, 0.02), own, (circuit, "ZII")], precision=0.1
        ).result(),
        *estimator.run([(circuit, "ZII")]).result(),
    ]
    assert [r.metadata["target_precision"] for r in results] == [0.02, 0.03, 0.1, 0.05]
    for result in results:
        assert_within_bound(result, exact_value(circuit, "ZII"))
        assert 0 < result.data.stds <= result.metadata["target_precision"]


def test_metadata():
    circuit = brickwork(3, 2, 0.5)
    circuit.metadata = {"name": "mine"}
    exact = run(circuit, "ZII")
    sampled = run(circuit, ["ZII", "IZI"], method="sample", delta=0.05, seed=1)
    assert isinstance(AdditiveEstimator(), BaseEstimatorV2)
    assert exact.metadata["circuit_metadata"] == {"name": "mine"}
    assert (exact.metadata["delta"], exact.metadata["samples"], exact.data.stds) == (0, 0, 0)
    assert exact.metadata["method"] == "propagation"
    assert sampled.metadata["delta"] == 0.05
    assert sampled.metadata["method"].startswith("sampled")
    assert exact.metadata["certified"] and sampled.metadata["certified"]


def test_seeds():
    def values(seed):
        pub = brickwork(3, 3, 0.5), [ENERGY, ENERGY]
        results = (
            AdditiveEstimator(method="sample", epsilon=0.1, seed=seed).run([pub, pub]).result()
        )
        return [value for result in results for value in result.data.evs]

    assert values(5) == values(np.int64(5)) != values(6)
    assert len(set(values(5))) == 4
    generator = np.random.default_rng(1)
    assert values(generator) == values(np.random.default_rng(1)) != values(generator)


def test_job_status_and_errors():
    job = AdditiveEstimator().run([(brickwork(3, 2, 0.5), "ZII")])
    value = job.result()[0].data.evs
    assert (job.status(), job.done(), job.in_final_state()) == (JobStatus.DONE, True, True)
    assert not (job.running() or job.cancel() or job.cancelled())
    assert pickle.loads(pickle.dumps(job)).result()[0].data.evs == value

    circuit = QuantumCircuit(1)
    circuit.append(Gate("mystery", 1, []), [0])
    job = AdditiveEstimator().run([(circuit, "Z")])
    with pytest.raises(UnsupportedError):
        job.result()
    assert job.status() == JobStatus.ERROR
    assert len(AdditiveEstimator().run([]).result()) == 0


def test_a_job_keeps_its_own_copy_of_the_pub():
    circuit, values = ANSATZ.copy(), angles(200)
    observable = SparseObservable(ENERGY)
    expected = run(circuit, observable, values).data.evs
    job = AdditiveEstimator().run([(circuit, observable, values)])
    values[:] = 0
    circuit.clear()
    observable.clear()
    np.testing.assert_array_equal(job.result()[0].data.evs, expected)


def test_tiny_terms_and_empty_observables_are_kept():
    circuit = QuantumCircuit(1)
    observables = [SparsePauliOp(["Z", "X"], [1e-12, 1e-12]), SparseObservable.zero(1), "I"]
    np.testing.assert_array_equal(run(circuit, observables, precision=0).data.evs, [1e-12, 0, 1])


def test_vqe_runs_unchanged():
    ansatz = real_amplitudes(3, reps=2)
    start = np.linspace(0.1, 2, ansatz.num_parameters)
    result = VQE(AdditiveEstimator(), ansatz, SLSQP(), initial_point=start)
    lowest = np.linalg.eigvalsh(ENERGY.to_matrix())[0]
    assert result.compute_minimum_eigenvalue(ENERGY).eigenvalue == pytest.approx(lowest, abs=1e-3)


def test_parameter_shift_gradients_run_unchanged():
    ours, theirs = (
        ParamShiftEstimatorGradient(estimator).run([ANSATZ], [ENERGY], [angles()]).result()
        for estimator in (AdditiveEstimator(), StatevectorEstimator())
    )
    assert np.abs(theirs.gradients[0]).max() > 0.1
    np.testing.assert_allclose(ours.gradients[0], theirs.gradients[0], atol=1e-10)


def test_random_expressions_have_the_value_that_qiskit_gives_them():
    """Qiskit's record of an expression differs between its versions."""
    rng, symbols, compared = np.random.default_rng(5), ParameterVector("x", 3), 0
    values = dict(zip(symbols, [0.7, 1.3, 0.4], strict=True))
    binary = [operator.add, operator.sub, operator.mul, operator.truediv]

    def draw(depth):
        if not depth:
            return symbols[rng.integers(3)]
        inner, kind, number = draw(depth - 1), rng.integers(7), float(rng.choice([1, 2, 0.3]))
        if kind < 3:
            operands = [(inner, draw(rng.integers(depth))), (inner, number), (number, inner)][kind]
            return rng.choice(binary)(*operands)
        if kind == 3 and len(inner.parameters) > 1:
            symbol = min(inner.parameters, key=str)
            return inner.assign(symbol, [number, symbols[2] * 3][rng.integers(2)])
        return [-inner, inner.sin(), inner**2, number ** inner.cos()][kind - 3]

    for _ in range(300):
        with contextlib.suppress(ZeroDivisionError, UnsupportedError):
            expression = draw(4)
            expected = complex(expression.bind({p: values[p] for p in expression.parameters}))
            found, _ = evaluate(expression, lambda symbol: Ball.of(values[symbol]))
            if np.isfinite(found.radius):
                assert abs(found.value - expected) <= 2 * found.radius + 1e-12, expression
                compared += 1
    assert compared > 250
