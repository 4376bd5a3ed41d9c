"""What a circuit may hold, beyond the standard gates."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter, library
from qiskit.circuit.classical import types
from qiskit.primitives import StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    Operator,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    random_clifford,
    random_statevector,
    random_unitary,
)

from qiskit_additive import AdditiveEstimator, UnsupportedError, expectation
from qiskit_additive.plugin.versions import PauliProductRotationGate
from tests.qubits.oracles import (
    assert_within_bound,
    brickwork,
    exact_value,
    product_value,
    run,
    z_on,
)

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")

CLASHING = SparsePauliOp(["XXII", "IZZI", "IIYY", "ZIIX"], [0.7, -0.5, 0.4, 0.3])


def composite(*gates):
    circuit = QuantumCircuit(max(gate.num_qubits for gate in gates))
    for gate in gates:
        circuit.append(gate, range(gate.num_qubits))
    return circuit.to_gate()


def evolution(labels, weights, time=0.8):
    return library.PauliEvolutionGate(SparsePauliOp(labels, weights), time)


def bound(circuit):
    return circuit.assign_parameters(np.linspace(0.3, 2, circuit.num_parameters))


OPERATIONS = {
    "clifford": lambda: random_clifford(4, seed=1),
    "pauli": lambda: library.PauliGate("XYZ"),
    "pauli rotation": lambda: PauliProductRotationGate(Pauli("-XYZ"), 0.7),
    "unitary 1": lambda: library.UnitaryGate(random_unitary(2, seed=1)),
    "unitary 2": lambda: library.UnitaryGate(random_unitary(4, seed=2)),
    "unitary 4": lambda: library.UnitaryGate(random_unitary(16, seed=3)),
    "controlled unitary": lambda: library.UnitaryGate(random_unitary(2, seed=4)).control(
        2, ctrl_state=1
    ),
    "hamiltonian": lambda: library.HamiltonianGate(SparsePauliOp(["XZ", "ZI"]).to_matrix(), 0.6),
    "open control": lambda: library.CRYGate(0.9, ctrl_state=0),
    "mcx": lambda: library.MCXGate(4),
    "mcphase": lambda: library.MCPhaseGate(0.8, 3),
    "composite": lambda: composite(library.RXXGate(0.4), composite(library.TGate())),
    "controlled composite": lambda: composite(library.RZXGate(0.4), library.HGate()).control(
        1, annotated=False
    ),
    "annotated control": lambda: library.RXXGate(0.5).control(2, annotated=True),
    "annotated inverse": lambda: library.SGate().inverse(annotated=True),
    "annotated root": lambda: library.SwapGate().power(0.3, annotated=True),
    "annotated evolution": lambda: composite(evolution(["XX", "ZI"], [1, 0.6])).control(
        1, annotated=True
    ),
    "commuting evolution": lambda: evolution(["XXXXI", "ZZIIY", "IIIII"], [0.3, -1, 2]),
    "projector evolution": lambda: library.PauliEvolutionGate(SparseObservable("1+Y"), 0.8),
    "clashing evolution": lambda: library.PauliEvolutionGate(CLASHING, 0.8),
    "qft": lambda: library.QFTGate(4),
    "permutation": lambda: library.PermutationGate([2, 0, 3, 1]),
    "linear function": lambda: library.LinearFunction([[1, 1, 0], [0, 1, 1], [0, 0, 1]]),
    "diagonal": lambda: library.DiagonalGate(np.exp(1j * np.arange(8) ** 2).tolist()),
    "multiplexer": lambda: library.UCRYGate([0.1, 0.7, -1.2, 2.0]),
    "state preparation": lambda: library.StatePreparation(random_statevector(8, seed=1)),
    "adder": lambda: library.ModularAdderGate(2),
    "grover": lambda: library.grover_operator(library.PhaseOracleGate("a & ~b & c").definition),
    "feature map": lambda: bound(library.zz_feature_map(4)),
    "qaoa": lambda: bound(library.qaoa_ansatz(SparsePauliOp(["ZZI", "IZZ"]), reps=2)),
    "excitations": lambda: bound(library.excitation_preserving(4, reps=1)),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_act_as_in_statevector(name):
    operation = OPERATIONS[name]()
    circuit = brickwork(5, 2, 1.0)
    circuit.append(operation, [3, 0, 4, 1, 2][: operation.num_qubits])
    observables = ["IXIIZ", "YZIII", "ZYIXX", "IIZZI", "IYIIY", "IZIII"]
    expected = [exact_value(circuit, observable) for observable in observables]
    without = [exact_value(brickwork(5, 2, 1.0), observable) for observable in observables]
    assert np.abs(np.subtract(expected, without)).max() > 0.01
    assert_within_bound(run(circuit, observables, precision=0), expected, slack=1e-11)


def test_a_product_formula_for_a_swept_evolution_is_inside_the_error():
    time = Parameter("t")
    circuit = brickwork(4, 1, 1.0)
    circuit.append(library.PauliEvolutionGate(CLASHING, time), range(4))
    pub = circuit, "IZIZ", [[0.5], [1.0], [-2.0]]
    expected = StatevectorEstimator().run([pub]).result()[0].data.evs
    result = run(*pub, precision=1e-3)
    assert np.abs(result.data.evs - expected).max() > 1e-9
    assert_within_bound(result, expected)
    assert np.all(result.data.stds > 0)
    with pytest.raises(UnsupportedError, match=r"PauliEvolutionGate.*decompose"):
        run(*pub, precision=0)


def test_several_product_formulas_share_their_part_of_the_precision():
    circuit = brickwork(4, 1, 1.0)
    for time in (0.3, 0.5, -0.2, 0.4):
        circuit.append(library.PauliEvolutionGate(CLASHING, time), range(4))
    result = run(circuit, "IZIZ", precision=1e-3)
    assert_within_bound(result, exact_value(circuit, "IZIZ"))
    assert 1e-4 < result.metadata["error_parts"]["truncation"] <= 2.5e-4


def test_a_snapped_angle_is_inside_the_error_even_of_a_value_that_it_makes_zero():
    circuit = QuantumCircuit(2)
    circuit.rxx(9e-13, 0, 1)
    result = run(circuit, "XY", precision=0)
    assert result.data.evs == 0
    assert abs(exact_value(circuit, "XY")) == pytest.approx(9e-13, abs=1e-20)
    assert 9e-13 <= result.metadata["error_bound"] < 1e-12


@pytest.mark.parametrize(("qubits", "precision"), [(2, 0), (3, 1e-3)])
def test_a_matrix_near_a_simpler_gate_is_not_silently_rounded_to_it(qubits, precision):
    inner, circuit = QuantumCircuit(qubits), QuantumCircuit(qubits)
    inner.rxx(1e-5, 0, 1)
    circuit.unitary(Operator(inner), range(qubits))
    result = run(circuit, "IXY"[-qubits:], precision=precision)
    assert_within_bound(result, -np.sin(1e-5))


def test_a_product_formula_leaves_room_for_a_product_with_a_large_expansion():
    circuit = brickwork(8, 1, 1.0)
    circuit.append(library.PauliEvolutionGate(CLASHING, 0.3), range(4))
    operators = dict.fromkeys(range(5), np.array([[1, 1 - 1j], [1 + 1j, -1]]) / np.sqrt(3))
    value = expectation(circuit, operators, epsilon=1e-5)
    assert abs(value - product_value(circuit, operators)) <= value.error <= 1e-5 < abs(value) / 100


def test_product_inputs_from_initialize_and_prepare_state():
    circuit = QuantumCircuit(4)
    circuit.initialize(random_statevector(2, seed=1), 0)
    circuit.prepare_state(random_statevector(2, seed=2), 1)
    circuit.initialize("r-", [2, 3])
    circuit.compose(brickwork(4, 2, 0.5), inplace=True)
    observables = ["IIIX", "IIYI", "YXII", "ZZZZ"]
    expected = [exact_value(circuit, observable) for observable in observables]
    assert_within_bound(run(circuit, observables, precision=0), expected)


def test_barriers_delays_and_final_measurements_are_ignored():
    plain = brickwork(3, 3, 0.6)
    circuit = QuantumCircuit(3)
    circuit.reset(0)
    circuit.compose(plain, inplace=True)
    circuit.delay(100, 1)
    circuit.measure_all()
    circuit.barrier()
    assert_within_bound(run(circuit, "ZXZ"), exact_value(plain, "ZXZ"))


@pytest.mark.parametrize(
    ("add", "name"),
    [
        (lambda circuit: circuit.add_var("angle", 0.5), "Float"),
        (lambda circuit: circuit.add_input("flag", types.Bool()), "input variables"),
        (lambda circuit: circuit.append(Gate("mystery", 1, []), [0]), "mystery"),
    ],
)
def test_unsupported_instructions_are_named(add, name):
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    add(circuit)
    circuit.cx(0, 1)
    with pytest.raises(UnsupportedError, match=name):
        run(circuit, "ZZ")


@pytest.mark.parametrize("name", ["x", "measure", "barrier", "reset"])
def test_a_gate_is_not_mistaken_for_its_namesake(name):
    inner = QuantumCircuit(1, name=name)
    inner.ry(1.0, 0)
    circuit = QuantumCircuit(1)
    circuit.append(inner.to_gate(), [0])
    assert_within_bound(run(circuit, "Z"), np.cos(1.0))


def test_a_transpiled_circuit_costs_no_more_than_its_source():
    source = QuantumCircuit(5)
    source.h(range(5))
    for a, b in [(0, 3), (1, 4), (0, 2), (2, 4), (3, 1)]:
        source.rzz(0.4, a, b)
        source.h(a)
    observable = z_on(0, 5)
    backend = GenericBackendV2(27, ["rz", "sx", "x", "ecr"], seed=1, noise_info=False)
    placed = transpile(source, backend, optimization_level=1, seed_transpiler=1)
    pubs = [(source, observable), (placed, observable.apply_layout(placed.layout))]
    before, after = AdditiveEstimator().inspect(pubs)
    assert 0 < after.rotations <= before.rotations
    assert_within_bound(run(*pubs[1], precision=0), exact_value(source, observable))


def test_idle_qubits_cost_nothing():
    small = brickwork(3, 3, 0.6)
    circuit = QuantumCircuit(50_000).compose(small, [7, 49_999, 300])
    observable = SparseObservable.from_sparse_list([("ZZ", [49_999, 11], 1)], 50_000)
    assert_within_bound(run(circuit, observable), exact_value(small, "IZI"))
