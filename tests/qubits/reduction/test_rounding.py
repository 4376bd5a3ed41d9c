"""Extreme parameters against mpmath. A refusal passes, and a miss does not."""

import contextlib

import mpmath
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, ControlModifier, Parameter, PowerModifier, library
from qiskit.quantum_info import SparsePauliOp, random_pauli_list

from qiskit_additive import BudgetExceededError, UnsupportedError
from tests.qubits.oracles import run

A, B = Parameter("a"), Parameter("b")
CASES = 32


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(60):
        yield


def holding(operation):
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits)
    return circuit


def largest_bound(circuit, observable, truths, values=None, precision=0):
    """Asserts that the answers are within their bounds. Infinite for a refusal."""
    with contextlib.suppress(UnsupportedError, BudgetExceededError):
        result = run(circuit, observable, values, precision=precision)
        bounds = result.metadata["error_bound"].ravel()
        for value, bound, truth in zip(result.data.evs.ravel(), bounds, truths, strict=True):
            assert abs(mpmath.mpf(value) - truth) <= bound
        return bounds.max()
    return np.inf


def evolved_z(hamiltonian, time):
    """⟨Z⟩ on qubit 0 after exp(−itH)."""
    terms = zip(hamiltonian.paulis, hamiltonian.coeffs.real, strict=True)
    matrix = sum(mpmath.matrix(pauli.to_matrix()) * mpmath.mpf(c) for pauli, c in terms)
    energies, basis = mpmath.eighe(matrix)
    state = basis * mpmath.diag([mpmath.expj(-e * time) for e in energies]) * basis.H[:, 0]
    return sum((-1) ** i * abs(amplitude) ** 2 for i, amplitude in enumerate(state))


def test_a_difference_of_large_parameters_keeps_its_digits():
    values = [[1e10 + i / 8, 1e10] for i in range(5)]
    circuit = holding(library.RXGate(1e6 * np.pi * (A - B)))
    assert largest_bound(circuit, "Z", [1] * 5, values) < 1e-8


def test_an_evolution_for_a_long_time():
    hamiltonian = SparsePauliOp(["X", "Z"])
    circuit = holding(library.PauliEvolutionGate(hamiltonian, 1425103))
    assert largest_bound(circuit, "Z", [mpmath.cos(mpmath.sqrt(2) * 1425103) ** 2]) < 1e-7


def call(name, x):
    """A function of a `ParameterExpression` or of an mpmath number."""
    if isinstance(x, mpmath.mpf | mpmath.mpc):
        return getattr(mpmath, name.replace("arc", "a"))(x)
    return getattr(x, name)()


EXPRESSIONS = [
    lambda a, b: 1e6 * (a - b),
    lambda a, b: a * a - b * b,
    lambda a, b: 1e7 * (a / b - 1),
    lambda a, b: 3 / (a * b) - 7 / call("exp", call("log", b)),
    lambda a, b: call("exp", call("log", a)) - b,
    lambda a, b: 1e5 * call("sin", a * b) - call("cos", a + b),
    lambda a, b: call("tan", a * b),
    lambda a, b: 1e4 * call("arccos", b / a) + call("arcsin", b / a),
    lambda a, b: call("sign", a * a - b * b) + call("arctan", a**3 - b**3),
    lambda a, b: abs(a - b) ** 0.5 * a**1.5,
    lambda a, b: 2 ** (a / b) * b + (b - a) ** 2,
    lambda a, b: abs(call("exp", 1j * a * b) - 1),
]


@pytest.mark.parametrize("index", range(len(EXPRESSIONS)))
def test_expressions_that_cancel(index):
    rng, expression, bounds = np.random.default_rng(index), EXPRESSIONS[index], []
    circuit = holding(library.RXGate(expression(A, B)))
    for case in range(12):
        b = 10.0 ** (case - 1) * rng.uniform(1, 2)
        values = [[b * (1 + 10 ** rng.uniform(-15, -1)), b] for _ in range(rng.choice([1, 6]))]
        truths = [mpmath.cos(expression(*map(mpmath.mpf, point))) for point in values]
        bounds.append(largest_bound(circuit, "Z", truths, values))
    assert min(bounds) < 1e-6


def test_evolutions_at_extreme_times_and_coefficients():
    rng, bounds = np.random.default_rng(1), []
    for case in range(CASES):
        paulis = random_pauli_list(1 + case % 2, 3, seed=case, phase=False)
        scale = 10.0 ** rng.choice([-150, -8, 0, 8, 140])
        hamiltonian = SparsePauliOp(paulis, scale * 10 ** rng.uniform(-3, 0, 3))
        time = 10 ** rng.uniform(0, 14) / scale
        gate = library.PauliEvolutionGate(hamiltonian, time)
        if case % 4 > 1:
            matrix = sum(c * p.to_matrix() for p, c in zip(paulis, hamiltonian.coeffs, strict=True))
            gate = library.HamiltonianGate(matrix, time)
        observable = "Z".rjust(gate.num_qubits, "I")
        bounds.append(largest_bound(holding(gate), observable, [evolved_z(hamiltonian, time)]))
    assert np.median(bounds) < 1e-4


def test_tiny_coefficients_are_not_taken_to_commute():
    hamiltonian, times = SparsePauliOp(["X", "Z"], [1e-120, 2e-120]), [1e120, 2e120]
    circuit = holding(library.PauliEvolutionGate(hamiltonian, A))
    truths = [evolved_z(hamiltonian, time) for time in times]
    assert largest_bound(circuit, "Z", truths, np.c_[times], precision=1e-3) <= 1e-3


def test_huge_angles_that_nearly_cancel():
    rng, bounds = np.random.default_rng(2), []
    for _ in range(CASES):
        angles = 10 ** rng.uniform(0, 16) * np.array([1, -1 / 3, -2 / 3]) + rng.uniform(size=3)
        circuit = QuantumCircuit(2)
        circuit.x(0)
        circuit.crx(angles[0], 0, 1)
        circuit.append(library.RXGate(angles[1]).control(1, annotated=True), [0, 1])
        circuit.append(library.RVGate(angles[2], 0, 0), [1])
        bounds.append(largest_bound(circuit, "ZI", [mpmath.cos(mpmath.fsum(angles))]))
    assert np.median(bounds) < 1e-4


def test_high_powers_and_roots():
    rng, bounds = np.random.default_rng(3), []
    for case in range(CASES):
        angle, power = rng.uniform(-6, 6), 10 ** rng.uniform(-1, 15)
        power = rng.choice([-1, 1]) * (round(power) if case % 2 else power)
        steps = [PowerModifier(power), ControlModifier(1, 0)]
        circuit = holding(AnnotatedOperation(library.RXGate(angle), steps))
        truth = mpmath.cos(mpmath.mpf(angle) * float(power))
        bounds.append(largest_bound(circuit, "ZI", [truth]))
    assert np.median(bounds) < 1e-4


def test_a_root_on_the_branch_cut_is_refused():
    gate = AnnotatedOperation(library.PhaseGate(np.pi * (1 + 1e-12)), PowerModifier(0.5))
    with pytest.raises(UnsupportedError, match="ambiguous"):
        run(holding(gate), "Z")


def test_an_angle_that_overflows_is_refused():
    with pytest.raises(ValueError, match="overflows"):
        run(holding(library.RXXGate(1.7e308)), "ZI", precision=0)
