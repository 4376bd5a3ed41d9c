"""Expressions, composite gates and bad input in a gradient, and the libraries that take one."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    Gate,
    Parameter,
    ParameterVector,
    PowerModifier,
    library,
)
from qiskit.primitives import StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Pauli, SparsePauliOp

import qiskit_additive
from qiskit_additive import AdditiveEstimator, BudgetExceededError, UnsupportedError
from qiskit_additive.plugin.versions import PauliProductRotationGate
from tests.qubits.gradient_oracles import assert_close, differences, layers

A, B = ParameterVector("θ", 2)
CLASHING = SparsePauliOp(["XI", "ZZ", "IY"], [0.7, -0.4, 0.5])
OBSERVABLE = SparsePauliOp(["XYZ", "IIX", "ZZI", "YIX", "IXI"], [0.6, 0.9, -0.5, 0.7, 0.3])


def around(gate):
    circuit = QuantumCircuit(3)
    for q in range(3):
        circuit.u(0.9 + q / 3, 0.4 - q, 0, q)
    circuit.append(gate, range(gate.num_qubits))
    circuit.rzx(B, 0, 2)
    return circuit


def turned(angle):
    circuit = QuantumCircuit(1)
    circuit.ry(angle, 0)
    return circuit


def power(gate, exponent):
    return AnnotatedOperation(gate, PowerModifier(exponent))


COMPOSITE = {
    "commuting evolution": library.PauliEvolutionGate(SparsePauliOp(["XX", "ZZ"], [1, 0.4]), A),
    "evolution": library.PauliEvolutionGate(CLASHING, A * B + A),
    "controlled evolution": library.PauliEvolutionGate(CLASHING, A).control(1, annotated=True),
    "Hamiltonian": library.HamiltonianGate(CLASHING.to_matrix(), A),
    "product rotation": PauliProductRotationGate(Pauli("-XYZ"), A),
    "many controls": library.MCPhaseGate(A, 2),
    "open control": library.CRYGate(A, ctrl_state=0),
    "controlled phase": library.GlobalPhaseGate(A).control(1, annotated=True),
    "inverse power": power(library.UGate(A, B, 2 * A), -3),
    "definition": layers(3, 1, 1).assign_parameters([A - B]).to_gate(),
}


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("name", COMPOSITE)
def test_composite_gates(name):
    circuit = around(COMPOSITE[name])
    for values in ([0.4, -0.8], [0.0, 0.0]):
        expected = differences(circuit, OBSERVABLE, values)
        assert abs(expected[0]) > 1e-3
        assert_close(AdditiveEstimator().gradient((circuit, OBSERVABLE, values), 0), expected, 1e-7)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_a_swept_evolution_has_the_derivative_of_the_exact_gate():
    circuit, points = around(library.PauliEvolutionGate(CLASHING, 3 * A)), [[0.2, 0.1], [0.0, 0.5]]
    gradient = AdditiveEstimator().gradient((circuit, OBSERVABLE, points), 0.02)
    assert gradient.error_parts["truncation"] > 1e-3
    assert_close(gradient, [differences(circuit, OBSERVABLE, p) for p in points], 0.02)


@pytest.mark.parametrize(
    "angle",
    [
        A.sin() * B.cos() - A.tan() / B,
        A.arcsin() + 2 * (A * B).arccos() - B.arctan(),
        (A - B).log() * (2 - A).exp() + 1 / B,
        B**3 + A**A + 2**B + A**0.5,
        abs(B) * A.sign() + A.conjugate(),
        abs(A + 1j * B) + ((1j * A).exp() + (-1j * A).exp()),
    ],
    ids=range(6),
)
def test_expressions(angle):
    circuit, points = turned(angle), [[0.4, -0.7], [0.5, -0.9]]
    expected = [differences(circuit, "X", point) for point in points]
    assert_close(AdditiveEstimator().gradient((circuit, "X", points), 0), expected)


def test_the_rounding_of_a_slope_is_counted():
    """The angle is small and nearly exact, but its slope cancels to a few digits."""
    a, b = 1e-9, 1e6 + 0.1
    gradient = AdditiveEstimator().gradient((turned(A * (B * B - 1e12)), "X", [a, b]), 0)
    with mpmath.workdps(50):
        slope = mpmath.mpf(b) ** 2 - 10**12
        miss = abs(gradient[0] - slope * mpmath.cos(a * slope))
    assert 1e-6 < miss <= gradient.error < 0.1
    with pytest.raises(BudgetExceededError):
        AdditiveEstimator().gradient((turned(A * (B * B - 1e12)), "X", [a, b]), 1e-6)


@pytest.mark.parametrize("angle", [abs(A), A.sign(), A**0.5, (1 - A).arcsin()], ids=range(4))
def test_a_point_without_a_derivative(angle):
    with pytest.raises(ValueError, match="no derivative by"):
        AdditiveEstimator().gradient((turned(angle), "X", [0.0]))


class Mislabelled(Gate):
    """Its matrix and its definition agree only at 0."""

    def __init__(self, angle):
        super().__init__("mislabelled", 1, [angle])

    def _define(self):
        self.definition = turned(2 * self.params[0])

    def __array__(self, dtype=None, copy=None):
        return library.RYGate(float(self.params[0])).to_matrix()


@pytest.mark.parametrize(
    "gate", [Mislabelled(A), library.RVGate(A, 1, 0), power(library.RXGate(A), 0.5)]
)
def test_a_parameter_in_a_matrix_is_refused_unless_it_is_held(gate):
    pub = around(gate), OBSERVABLE, [0.0, 0.3]
    with pytest.raises(UnsupportedError, match="no gradient"):
        AdditiveEstimator().gradient(pub)
    expected = differences(around(gate).assign_parameters({A: 0.0}), OBSERVABLE, [0.3])
    assert_close(AdditiveEstimator().gradient(pub, parameters=[B]), expected)


def test_a_free_duration_is_refused_under_relaxation():
    circuit = QuantumCircuit(2)
    circuit.x(0), circuit.delay(A, 0, "us")
    with pytest.raises(UnsupportedError, match="duration"):
        AdditiveEstimator.from_backend(GenericBackendV2(2, seed=1)).gradient((circuit, "IZ", [9]))


def test_bad_arguments():
    gradient, pub = AdditiveEstimator().gradient, (turned(A), "X", [0.1])
    for kind, message, call in [
        (TypeError, "one pub", lambda: gradient([pub])),
        (ValueError, "NaN", lambda: gradient((turned(A), "X", [np.nan]))),
        (ValueError, "non-negative", lambda: gradient(pub, -1)),
        (ValueError, "not one of", lambda: gradient(pub, parameters=[Parameter("x")])),
        (ValueError, "twice", lambda: gradient(pub, parameters=[A, A])),
        (TypeError, "Parameter objects", lambda: gradient(pub, parameters=[0])),
        (TypeError, "AdditiveEstimator", lambda: drop_in(StatevectorEstimator())),
    ]:
        with pytest.raises(kind, match=message):
            call()


def drop_in(*arguments):
    return qiskit_additive.AdditiveEstimatorGradient(*arguments)


def test_qiskit_algorithms():
    algorithms = pytest.importorskip("qiskit_algorithms")
    ansatz, ours = library.real_amplitudes(2, reps=1), drop_in(AdditiveEstimator(), 0)
    assert isinstance(ours, algorithms.gradients.BaseEstimatorGradient)
    energy = SparsePauliOp(["ZZ", "XI", "IX"], [1, 0.5, 0.5])
    problem = [ansatz] * 3, [energy, CLASHING, energy], np.random.default_rng(0).normal(size=(3, 4))
    chosen = [None, ansatz.parameters[::-2], None]
    result = ours.run(*problem, chosen, precision=[1e-3, 0, 1e-3]).result()
    shifts = algorithms.gradients.ParamShiftEstimatorGradient(StatevectorEstimator())
    theirs = shifts.run(*problem, chosen).result().gradients
    for gradient, notes, expected in zip(result.gradients, result.metadata, theirs, strict=True):
        assert np.abs(gradient - expected).max() <= notes["error_bound"] + 1e-14 < 1e-10

    optimizer, start = algorithms.optimizers.L_BFGS_B(), np.full(4, 0.3)
    vqe = algorithms.VQE(AdditiveEstimator(), ansatz, optimizer, gradient=ours, initial_point=start)
    assert vqe.compute_minimum_eigenvalue(energy).eigenvalue == pytest.approx(-np.sqrt(2))


def network(input_gradients):
    learning = pytest.importorskip("qiskit_machine_learning.neural_networks")
    circuit, estimator = layers(3, 1, 4), AdditiveEstimator()
    qnn = learning.EstimatorQNN(
        circuit=circuit,
        estimator=estimator,
        observables=[OBSERVABLE, SparsePauliOp("ZII")],
        input_params=circuit.parameters[:1],
        weight_params=circuit.parameters[1:],
        gradient=drop_in(estimator),
        input_gradients=input_gradients,
    )
    inputs, weights = np.array([[0.3], [-0.9]]), np.array([0.5, 1.1, -0.4])
    expected = [[differences(circuit, o, [*x, *weights]) for o in qnn.observables] for x in inputs]
    return qnn, inputs, weights, np.array(expected)


def test_estimator_qnn():
    qnn, inputs, weights, expected = network(input_gradients=False)
    assert qnn.backward(inputs, weights)[1] == pytest.approx(expected[..., 1:], abs=1e-8)


def test_torch_connector():
    torch = pytest.importorskip("torch")
    qnn, inputs, weights, expected = network(input_gradients=True)
    from qiskit_machine_learning.connectors import TorchConnector

    model = TorchConnector(qnn, weights)
    batch = torch.tensor(inputs, dtype=torch.float32, requires_grad=True)
    model(batch).sum().backward()
    assert model.weight.grad.numpy() == pytest.approx(expected[..., 1:].sum((0, 1)), abs=1e-5)
    assert batch.grad.numpy() == pytest.approx(expected[..., :1].sum(1), abs=1e-5)


def test_the_libraries_are_optional():
    code = """
import sys, qiskit_additive
print(any(name in sys.modules for name in ("qiskit_algorithms", "qiskit_machine_learning")))
sys.modules["qiskit_algorithms"] = sys.modules["qiskit_machine_learning"] = None
qiskit_additive.AdditiveEstimatorGradient()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "False\n" and "Install one of them" in done.stderr
