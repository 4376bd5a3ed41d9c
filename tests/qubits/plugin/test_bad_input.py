"""Each mistake gets an error that names the argument."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import SparsePauliOp

from qiskit_additive import AdditiveEstimator, expectation, heavy_outcomes, probability
from tests.qubits.oracles import brickwork, run

FIXED = brickwork(2, 2, 0.5)
THETA = Parameter("theta")


def turned(angle):
    circuit = QuantumCircuit(1)
    circuit.rx(angle, 0)
    return circuit


def holding(matrix):
    circuit = QuantumCircuit(1)
    circuit.append(UnitaryGate(matrix, check_input=False), [0])
    return circuit


MISTAKES = [
    (ValueError, "default_precision", lambda: AdditiveEstimator(default_precision=-1)),
    (ValueError, "default_precision", lambda: AdditiveEstimator(default_precision=np.nan)),
    (TypeError, "two names", lambda: AdditiveEstimator(default_precision=0.1, epsilon=0.1)),
    (ValueError, "delta", lambda: AdditiveEstimator(delta=1)),
    (ValueError, "threshold", lambda: AdditiveEstimator(threshold=-1e-3)),
    (ValueError, "threshold", lambda: AdditiveEstimator(threshold=1e-3, method="sample")),
    (ValueError, "max_terms", lambda: AdditiveEstimator(max_terms=0)),
    (TypeError, "Did you mean 'threshold'", lambda: AdditiveEstimator(treshold=1e-3)),
    (TypeError, "noise_model", lambda: AdditiveEstimator(noise_model="depolarizing")),
    (TypeError, "pubs must be a list", lambda: AdditiveEstimator().run(FIXED)),
    (TypeError, "pubs must be a list", lambda: AdditiveEstimator().run((FIXED, "ZZ"))),
    (TypeError, "QuantumCircuit", lambda: run("ZZ", FIXED)),
    (ValueError, "2, 3 or 4", lambda: run(FIXED)),
    (ValueError, "precision", lambda: run(FIXED, "ZZ", None, np.inf)),
    (ValueError, "precision=0", lambda: run(FIXED, "ZZ", precision=0, method="sample")),
    (ValueError, "observables have 3 qubits", lambda: run(FIXED, "ZZZ")),
    (ValueError, "observable", lambda: run(FIXED, "ZQ")),
    (TypeError, "observable", lambda: run(FIXED, np.eye(4))),
    (ValueError, "observable.*NaN", lambda: run(FIXED, SparsePauliOp("ZZ", np.nan))),
    (ValueError, "Non-Hermitian", lambda: run(FIXED, SparsePauliOp("ZZ", 1j))),
    (ValueError, "observable's norm", lambda: run(FIXED, SparsePauliOp("ZZ", 1e300))),
    (
        TypeError,
        "observable.*parameters",
        lambda: run(FIXED, SparsePauliOp("ZZ", np.array([THETA]))),
    ),
    (ValueError, "parameter_values", lambda: run(turned(THETA), "Z")),
    (ValueError, "parameter_values", lambda: run(turned(THETA + Parameter("phi")), "Z", [1, 2, 3])),
    (ValueError, "parameter_values", lambda: run(FIXED, "ZZ", [1])),
    (ValueError, "parameter_values.*NaN", lambda: run(turned(THETA), "Z", [np.nan])),
    (ValueError, "parameter_values.*NaN", lambda: run(turned(THETA), "Z", {THETA: np.inf})),
    (ValueError, "parameter_values.*real", lambda: run(turned(THETA), "Z", [1j])),
    (ValueError, "'other'", lambda: run(turned(THETA), "Z", {"other": 1})),
    (ValueError, "broadcastable", lambda: run(turned(THETA), ["Z", "X"], [[1], [2], [3]])),
    (ValueError, "angle 1/theta", lambda: run(turned(1 / THETA), "Z", [0])),
    (ValueError, "angle.*NaN", lambda: run(turned(np.nan), "Z")),
    (ValueError, "angle.*infinite", lambda: run(turned(np.inf), "Z")),
    (ValueError, "not unitary", lambda: run(holding(np.diag([1, 0.9])), "Z")),
    (ValueError, "matrix.*NaN", lambda: run(holding(np.diag([1, np.nan])), "Z")),
    (TypeError, "circuit", lambda: expectation("circuit", {})),
    (ValueError, "unbound", lambda: expectation(turned(THETA), {})),
    (TypeError, "operators", lambda: expectation(FIXED, [np.eye(2)])),
    (ValueError, "operators names qubit 2", lambda: expectation(FIXED, {2: np.eye(2)})),
    (ValueError, "qubit in operators", lambda: expectation(FIXED, {-1: np.eye(2)})),
    (ValueError, r"operators\[0\].*shape", lambda: expectation(FIXED, {0: np.eye(3)})),
    (ValueError, r"operators\[0\].*NaN", lambda: expectation(FIXED, {0: np.full((2, 2), np.nan)})),
    (ValueError, "twice", lambda: probability(FIXED, {0: 1, FIXED.qubits[0]: 1})),
    (ValueError, "outcome has 3 bits", lambda: probability(FIXED, "010")),
    (ValueError, "outcome must give 0 or 1", lambda: probability(FIXED, {0: 2})),
    (ValueError, "epsilon", lambda: probability(FIXED, "01", epsilon=0)),
    (ValueError, "threshold", lambda: heavy_outcomes(FIXED, 0)),
]


@pytest.mark.parametrize(("kind", "message", "call"), MISTAKES)
def test_mistakes_are_named(kind, message, call):
    with pytest.raises(kind, match=message):
        call()


def test_untidy_parameter_values_give_the_same_result():
    clean = run(turned(THETA), "Z", np.array([[1.0], [2.0]])).data.evs
    np.testing.assert_allclose(clean, np.cos([1, 2]), atol=1e-14)
    frozen = np.asfortranarray([[1], [2]], np.float32)
    frozen.flags.writeable = False
    for values in ([1, 2], ((1,), (2,)), np.array([[1], [2]]), frozen, {"theta": [1, 2]}):
        np.testing.assert_array_equal(run(turned(THETA), "Z", values).data.evs, clean)


@pytest.mark.parametrize("half", [Fraction(1, 2), sympy.Rational(1, 2), mpmath.mpf(0.5)])
def test_arrays_of_objects_count_by_their_entries(half):
    circuit = QuantumCircuit(1)
    circuit.rx(angle := Parameter("angle"), 0)
    weighted, estimator = SparsePauliOp(["Z"], np.array([half], object)), AdditiveEstimator()
    for values in ([half], np.array([half], object), {angle: half}):
        assert run(circuit, [weighted, {"Z": half}], values).data.evs == pytest.approx(
            np.cos(0.5) / 2
        )
        assert estimator.gradient((circuit, "Z", values))[0] == pytest.approx(-np.sin(0.5))
    matrix = sympy.Matrix([[sympy.I, 0], [0, half]])
    value = expectation(circuit.assign_parameters([np.pi / 2]), {0: matrix})
    assert value == pytest.approx(0.25 + 0.5j)
    for values in ([sympy.I], {angle: np.array([0.5 + 1j])}):
        with pytest.raises(ValueError, match="must be real"):
            run(circuit, "Z", values)
    with pytest.raises(ValueError, match="Non-Hermitian"):
        run(circuit, {"Z": sympy.I}, [half])
