"""The matrix-product route: its values, its bound, and when it is taken."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import Pauli, SparseObservable, Statevector
from qiskit.synthesis import multiplier_cumulative_h18
from qiskit_aer.noise import depolarizing_error

from benchmarks import library_circuits
from qiskit_additive import AdditiveEstimator, BudgetExceededError, expectation
from qiskit_additive.methods.mps import state
from qiskit_additive.methods.mps.gates import Gates
from qiskit_additive.methods.mps.route import MatrixProduct, Readout, simulated
from qiskit_additive.planning.routes import CHOOSER
from qiskit_additive.plugin.circuits.lowering import lower
from qiskit_additive.plugin.circuits.parameters import Bindings
from qiskit_additive.plugin.observables import from_sparse
from qiskit_additive.plugin.versions import PauliProductRotationGate
from qiskit_additive.queries import Pub
from tests.qubits.oracles import (
    assert_within_bound,
    brickwork,
    exact_value,
    random_circuit,
    random_observable,
    run,
    z_on,
)

NAME = "matrix product"


def pub_of(circuit, observable):
    return Pub(lower(circuit), [from_sparse(SparseObservable(observable))], [(0, 0)])


def swap_test(size=16):
    """The circuit, and the squared overlap of its two registers."""
    circuit, observable = library_circuits.swap_test(size, 2)
    product = library_circuits.bound(real_amplitudes(size, reps=0), 0.3)
    entangled = library_circuits.bound(real_amplitudes(size, "linear", reps=2), 0.3)
    return circuit, observable, abs(Statevector(entangled.compose(product.inverse()))[0]) ** 2


@pytest.mark.parametrize("seed", range(30))
def test_random_circuits_are_within_the_bound_at_any_allowance(seed):
    rng = np.random.default_rng(seed)
    qubits = int(rng.integers(1, 10))
    circuit = random_circuit(rng, qubits, 25, 25)
    long_string = Pauli("".join(rng.choice(list("XYZ"), qubits)))
    circuit.append(PauliProductRotationGate(long_string, 0.7), rng.permutation(qubits).tolist())
    circuit.compose(random_circuit(rng, qubits, 5, 5), inplace=True)
    observable = random_observable(rng, qubits, 12, "IIIIXYZ01+-rl")
    expected, pub = exact_value(circuit, observable), pub_of(circuit, observable)
    for allowance, largest in ((0.0, 1e-8), (2.0, np.inf)):
        value, error = simulated(pub, 0, allowance, (np.inf, 10**6)).values[0]
        error += pub.observables[0].slack
        assert abs(value - expected) <= error.total + 1e-13 < largest


@pytest.mark.parametrize("hubs", range(3))
def test_an_mps_with_hubs_can_pause_after_any_move(hubs):
    """A site may make the centre many times larger, and a pause has to store that."""
    rng = np.random.default_rng(hubs)
    circuit, qubits = QuantumCircuit(13), rng.permutation(13).tolist()
    for qubit in qubits:
        circuit.ry(rng.uniform(0.2, 1), qubit)
    for step in range(70):
        a = hubs + step * 2 % (12 - hubs) // 2 * 2
        if hubs:
            circuit.cswap(qubits[rng.integers(hubs)], qubits[a], qubits[a + 1])
            circuit.crx(0.4, qubits[rng.integers(hubs)], qubits[rng.integers(hubs, 13)])
        else:
            circuit.rxx(0.5, *rng.choice(13, 2, replace=False).tolist())
    observable = random_observable(rng, 13, 6, "IIIIIIIIZ0")
    pub = pub_of(circuit, observable)
    gates = Gates(pub.circuit, pub.observed_qubits)
    assert 13 - gates.first_hub == hubs
    mps = state.MPS(gates, gates.values, 0.0)
    while mps.done <= len(gates.values):
        mps.advance(mps.tally[state.SECONDS])
        assert np.linalg.norm(mps.centre) == pytest.approx(1)
    readout = Readout(mps, gates.outputs, lambda seconds: None)
    value, _ = readout.expectation(pub.observables[0])
    assert value == pytest.approx(exact_value(circuit, observable), abs=1e-10)


def test_a_cut_that_moves_the_value_is_in_the_bound():
    """Nearly as much as the bound allows: XX is sin θ, and the cut is sin(θ/2)."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.02, 0)
    circuit.cx(0, 1)
    value, error = simulated(pub_of(circuit, "XX"), 0, 0.1, (np.inf, 100)).values[0]
    assert 0.9 * error.truncation < abs(value - np.sin(0.02)) <= error.total


def test_a_swap_test_is_exact_and_inspect_says_so():
    circuit, observable, overlap = swap_test()
    result = run(circuit, observable, precision=0)
    assert (result.metadata["method"], result.data.stds) == (NAME, 0) and overlap > 0.5
    assert_within_bound(result, overlap)
    (plan,) = AdditiveEstimator().inspect([(circuit, observable)])
    assert plan.method == plan.explanation.chosen == NAME


def test_a_product_of_matrices_keeps_its_phase():
    circuit, _, overlap = swap_test()
    value = expectation(circuit, {0: [[1j, 0], [0, 0]]}, epsilon=1e-7)
    assert value.method == NAME and abs(value - 0.5j * (1 + overlap)) <= value.error <= 1e-7


def test_arithmetic_on_basis_states_builds_no_mps():
    body, a, b = multiplier_cumulative_h18(7), 93, 118
    circuit = QuantumCircuit(body.num_qubits)
    circuit.x([q for q in range(14) if (a + (b << 7)) >> q & 1])
    circuit.compose(body, inplace=True)
    result = run(circuit, [z_on(q, circuit.num_qubits) for q in range(14, 28)], precision=0)
    assert result.metadata["method"] == NAME
    assert_within_bound(result, [1 - 2 * (a * b >> k & 1) for k in range(14)])
    assert simulated(pub_of(circuit, z_on(27, circuit.num_qubits)), 0, 0.0, (1.0, 10)).bond == 1


def test_each_point_of_a_sweep_has_its_own_state():
    circuit = real_amplitudes(12, "linear", reps=5)
    angles = np.random.default_rng(1).uniform(-1, 1, (3, 1, circuit.num_parameters))
    observables = [z_on(0, 12) + z_on(6, 12), z_on(5, 12)]
    plain = [from_sparse(SparseObservable(o)) for o in observables]
    lowered = lower(circuit, Bindings(circuit.parameters, angles[:, 0]))
    pub = Pub(lowered, plain, [(o, p) for o in range(2) for p in range(3)])
    for point in range(3):
        values = simulated(pub, point, 0.0, (np.inf, 10**6)).values
        for index, (value, error) in values.items():
            expected = exact_value(circuit.assign_parameters(angles[point, 0]), observables[index])
            assert abs(value - expected) <= error.total + 1e-13 < 1e-8


def test_it_truncates_where_no_exact_state_fits(monkeypatch):
    monkeypatch.setitem(vars(CHOOSER), "routes", [MatrixProduct()])
    pub = brickwork(14, 24, 0.12), z_on(7, 14)
    result = run(*pub, max_terms=4_000, seed=0)
    assert (result.metadata["method"], result.metadata["samples"]) == (NAME, 0)
    assert result.metadata["error_parts"]["truncation"] > 1e-5 < result.data.stds
    assert_within_bound(result, exact_value(*pub))


def test_it_declines_noise_and_keeps_to_max_terms():
    estimator = AdditiveEstimator(default_precision=0, max_terms=100, max_samples=100)
    circuit, observable, _ = swap_test()
    for reason in ("outgrows max_terms=100", "The circuit has noise"):
        with pytest.raises(BudgetExceededError):
            estimator.run([(circuit, observable)]).result()
        (plan,) = estimator.inspect([(circuit, observable)])
        assert reason in {row.route: row.note for row in plan.explanation.rows}[NAME]
        circuit.append(depolarizing_error(0.1, 1), [0])


def test_a_measurement_collapses_the_state():
    """Measuring the control between its Hadamards leaves no trace of the overlap."""
    circuit, observable, overlap = swap_test()
    measured = QuantumCircuit(circuit.num_qubits, 1)
    for instruction in circuit.data[:-1]:
        measured.append(
            instruction.operation, [circuit.find_bit(q).index for q in instruction.qubits]
        )
    measured.measure(0, 0)
    measured.h(0)
    value, error = simulated(pub_of(measured, observable), 0, 0.0, (np.inf, 10**6)).values[0]
    assert abs(value) <= error.total < 1e-8 < overlap


def test_an_outcome_does_not_depend_on_earlier_runs():
    pub = brickwork(12, 10, 0.8), z_on(6, 12)
    shared = pub_of(*pub)
    needed = simulated(pub_of(*pub), 0, 1e-9, (np.inf, 10**6)).seconds
    for share in (0.1, 0.9, 2, 0.9, 1.1):
        fresh = simulated(pub_of(*pub), 0, 1e-9, (share * needed, 10**6)).values
        assert simulated(shared, 0, 1e-9, (share * needed, 10**6)).values == fresh
        assert (fresh is None) == (share < 1)
