import functools
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector

from benchmarks.qubit_workloads import tilted_network
from qiskit_additive import expectation, heavy_outcomes, probability
from tests.qubits.oracles import brickwork, product_value

LOWERING = np.array([[0, 1], [0, 0]])
SKEW = np.array([[1, 0.2j], [0.1, 0.6 + 0.6j]])


@pytest.mark.parametrize("method", ["exact", "auto", "sample"])
@pytest.mark.parametrize(
    "operators",
    [
        {0: SKEW, 2: SKEW.T},
        {1: LOWERING * (1 + 2j), 3: SKEW},
        dict.fromkeys(range(7), SKEW),
        {0: [[1, 0.5], [0.5, 0]], 4: [[1, 0.3j], [-0.3j, -1]]},
    ],
)
def test_expectation_of_products(operators, method):
    circuit = brickwork(7, 3, 0.35)
    expected = product_value(circuit, operators)
    value = expectation(circuit, operators, method=method, seed=1, epsilon=0.02)
    is_hermitian = all(np.allclose(m, np.conj(m).T) for m in operators.values())
    assert isinstance(value, float if is_hermitian else complex)
    assert abs(expected) > 0.1 and (is_hermitian or abs(expected.imag) > 0.05)
    assert abs(value - expected) <= value.error + 1e-14
    assert value.error <= (0.02 if method == "sample" else 1e-10)
    assert (value.samples > 0) == (method == "sample")


def test_a_matrix_that_is_hermitian_but_for_rounding_gives_a_real_value():
    circuit, matrix = brickwork(3, 2, 0.5), np.array([[1 + 1e-17j, 0.3j], [-0.3j, 0.2]])
    value = expectation(circuit, {1: matrix})
    assert isinstance(value, float)
    assert abs(value - product_value(circuit, {1: matrix})) <= value.error < 1e-12


@pytest.mark.parametrize("method", ["exact", "sample"])
def test_badly_scaled_factors(method):
    circuit = brickwork(4, 2, 0.3)
    scales = [1e-200, 1e-200, 1e200, 1e200]
    value = expectation(circuit, dict(enumerate(s * SKEW for s in scales)), method=method, seed=1)
    expected = product_value(circuit, dict.fromkeys(range(4), SKEW))
    assert abs(value - expected) <= value.error + 1e-14 <= 0.01 < abs(expected) / 10
    tiny = expectation(circuit, {0: 1e-200 * SKEW}, method=method, seed=1)
    assert abs(tiny - 1e-200 * product_value(circuit, {0: SKEW})) <= tiny.error < 1e-199


def test_the_empty_product_is_one():
    assert expectation(brickwork(3, 2, 0.5), {}) == probability(brickwork(3, 2, 0.5), {}) == 1


@pytest.mark.parametrize("method", ["exact", "sample"])
def test_probabilities_are_in_qiskits_bit_order(method):
    circuit = brickwork(4, 3, 0.4)
    circuit.x([0, 1])
    state = Statevector(circuit)
    ask = functools.partial(probability, circuit, method=method, seed=1)
    for value, expected in [
        (ask("0011"), state.probabilities()[0b0011]),
        (ask({3: 0, 0: 1}), state.probabilities([0, 3])[0b01]),
    ]:
        assert expected > 0.4
        assert abs(value - expected) <= value.error + 1e-14 <= 0.01


def test_a_result_pickles_and_shows_its_error():
    value = probability(tilted_network(30)[0], "0" * 30, seed=1)
    copy = pickle.loads(pickle.dumps(value))
    assert (copy, copy.error, copy.delta) == (value, value.error, 0.01)
    assert "±" in repr(copy) and not hasattr(copy + 0, "error")


def test_a_sampled_probability_is_never_negative():
    circuit = brickwork(12, 2, 0.3)
    values = [
        probability(circuit, "1" * 12, method="sample", epsilon=0.1, seed=s) for s in range(8)
    ]
    assert min(values) == 0 and max(values) <= 0.1


@pytest.mark.parametrize("method", ["auto", "sample"])
def test_heavy_outcomes_match_the_statevector(method):
    circuit = brickwork(5, 2, 0.5)
    circuit.ry(1.2, 0)
    circuit.cx(0, 3)
    exact = Statevector(circuit).probabilities_dict()
    found = heavy_outcomes(circuit, 0.1, method=method, seed=1, epsilon=0.02)
    heavy = {outcome for outcome, chance in exact.items() if chance >= 0.1}
    assert len(heavy) > 1 and heavy <= set(found)
    assert list(found.values()) == sorted(found.values(), reverse=True)
    for outcome, value in found.items():
        assert exact[outcome] >= 0.05
        assert abs(value - exact[outcome]) <= value.error + 1e-14 <= 0.02


def test_heavy_outcomes_on_60_qubits():
    circuit = QuantumCircuit(60)
    circuit.ry(1.0, 0)
    circuit.cx(range(59), range(1, 60))
    circuit.t(30)
    circuit.x(0)
    found = heavy_outcomes(circuit, 0.2, seed=1)
    assert list(found) == ["0" * 59 + "1", "1" * 59 + "0"]
    for value, expected in zip(found.values(), [np.cos(0.5) ** 2, np.sin(0.5) ** 2], strict=True):
        assert abs(value - expected) <= value.error + 1e-14 <= 0.01


def test_a_flat_distribution_has_no_heavy_outcome():
    circuit = QuantumCircuit(100)
    circuit.h(circuit.qubits)
    assert heavy_outcomes(circuit, 0.1) == {}


def test_untidy_arguments_give_the_same_result_and_are_not_modified():
    circuit = brickwork(3, 3, 0.7)
    clean = expectation(circuit, {1: np.array([[1.0, 2.0], [0.0, -1.0]])})
    matrix = [[1, 2], [0, -1]]
    frozen = np.asfortranarray(matrix, np.float32)
    frozen.flags.writeable = False
    for key, value in [
        (np.int32(1), matrix),
        (circuit.qubits[1], tuple(map(tuple, matrix))),
        (1, frozen),
        (1, Operator(np.array(matrix))),
    ]:
        assert expectation(circuit, {key: value}) == clean
    assert circuit == brickwork(3, 3, 0.7) and matrix == [[1, 2], [0, -1]]
    one = probability(circuit, {2: 1})
    assert {probability(circuit, {2: bit}) for bit in (True, "1", np.int8(1), 1.0)} == {one}


def test_a_unitary_printed_to_8_digits_gives_the_clean_result():
    matrix = Operator(brickwork(2, 3, 1.0)).data
    circuit = QuantumCircuit(2)
    circuit.unitary(matrix.round(8), [0, 1])
    value = probability(circuit, "01")
    assert abs(value - abs(matrix[1, 0]) ** 2) <= value.error < 1e-6
