import subprocess
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import AnnotatedOperation, Delay, Instruction, InverseModifier, Reset, library
from qiskit.quantum_info import Kraus, SparsePauliOp, random_unitary
from qiskit_aer import AerSimulator, noise
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from qiskit_additive import AdditiveEstimator, UnsupportedError, probability, validate
from qiskit_additive.plugin.circuits.lowering import lower
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise
from tests.qubits.oracles import assert_within_bound, brickwork, exact_value, run

ERRORS = {
    "PauliError": noise.PauliError(["II", "XY", "ZI"], [0.7, 0.2, 0.1]),
    "PauliLindbladError": noise.PauliLindbladError(["XY", "IZ", "YY"], [0.1, 0.2, 0.05]),
    "pauli_error": noise.pauli_error([("II", 0.6), ("XZ", 0.3), ("YI", 0.1)]),
    "depolarizing": noise.depolarizing_error(0.3, 2),
    "composed": noise.pauli_error([("X", 0.2), ("I", 0.8)])
    .compose(noise.pauli_error([("Z", 0.3), ("I", 0.7)]))
    .tensor(noise.depolarizing_error(0.1, 1)),
    "phase damping": noise.phase_damping_error(0.6),
    "amplitude damping": noise.amplitude_damping_error(0.4),
    "relaxation": noise.thermal_relaxation_error(1, 1.5, 0.4, 0.2).tensor(noise.reset_error(0.3)),
    "over-rotation": noise.coherent_unitary_error(library.RZXGate(0.4).to_matrix()),
    "kraus": Kraus([0.8 * np.eye(2), 0.6 * np.array([[0, 1], [1, 0]])]),
}


@pytest.mark.parametrize("name", ERRORS)
def test_errors_as_instructions_at_both_ends_and_between(name):
    error, layers = ERRORS[name], brickwork(3, 2, 0.9)
    circuit = QuantumCircuit(3)
    for _ in range(2):
        circuit.append(error, [2, 0][: error.num_qubits])
        circuit.compose(layers, inplace=True)
    circuit.append(error, [1, 2][: error.num_qubits])
    observables = ["ZII", "IXZ", "YIY", "XZI", "IZI"]
    expected = np.array([exact_value(circuit, observable) for observable in observables])
    clean = [exact_value(layers.compose(layers), observable) for observable in observables]
    assert np.abs(expected - clean).max() > 0.02
    assert_within_bound(run(circuit, observables, precision=0), expected)


def test_a_noise_model_acts_as_in_aer():
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.1, 2), "rzz")
    model.add_quantum_error(noise.pauli_error([("II", 0.7), ("XZ", 0.3)]), "rzz", [1, 2], False)
    model.add_all_qubit_quantum_error(noise.PauliError(["I", "Y"], [0.9, 0.1]), ["rx", "id"])
    model.add_all_qubit_quantum_error(noise.pauli_error([("X", 0.25), ("I", 0.75)]), "marked")
    circuit = brickwork(4, 3, 0.7)
    circuit.id(0)
    circuit.x(3, label="marked")
    pub = circuit, ["IIIZ", "IIZI", "ZIII", SparsePauliOp(["IXYI", "ZZII"])]
    options = {"backend_options": {"method": "density_matrix", "noise_model": model}}
    expected = AerEstimator(options=options).run([pub]).result()[0].data.evs
    assert np.abs(expected - run(*pub).data.evs).min() > 0.01
    assert_within_bound(run(*pub, noise_model=model, precision=0), expected)
    zero = probability(circuit, {0: 0}, noise_model=model)
    assert zero == pytest.approx((1 + expected[0]) / 2, abs=1e-12)


def labelled(operation):
    operation = operation.to_mutable()
    operation.label = "marked"
    return operation


ATTACHED = {
    "open cx": library.CXGate(ctrl_state=0),
    "open ccx": library.CCXGate(ctrl_state=2),
    "open mcphase": library.MCPhaseGate(0.7, 2, ctrl_state=0),
    "labelled open cry": library.CRYGate(0.9, ctrl_state=0, label="marked"),
    "pauli": library.PauliGate("XZ"),
    "labelled pauli": labelled(library.PauliGate("XZ")),
    "barrier": library.Barrier(2),
    "labelled barrier": library.Barrier(2, label="marked"),
    "initialize by amplitudes": library.Initialize([0.6, 0.8j]),
    "labelled initialize": labelled(library.Initialize([0.6, 0, 0, 0.8j])),
    "initialize by label": library.Initialize("r1-"),
    "initialize by integer": library.Initialize(2, 2),
    "delay": Delay(10),
    "labelled delay": labelled(Delay(10)),
    "reset": Reset(),
    "labelled reset": labelled(Reset()),
    "labelled unitary": labelled(library.UnitaryGate(library.CHGate().to_matrix())),
    "labelled diagonal": labelled(library.DiagonalGate([1, 1j])),
    "labelled multiplexer": labelled(library.UCGate([np.eye(2), np.diag([1, 1j])])),
    "labelled kraus": labelled(Instruction("kraus", 1, 0, [np.eye(2, dtype=complex)])),
    "labelled error": labelled(noise.pauli_error([("Y", 1)]).to_instruction()),
}
OTHER_NAMES = {
    "cx_o0": ["cx", "x"],
    "ccx_o2": ["ccx", "x"],
    "mcphase_o0": ["mcphase", "x"],
    "cry_o0": ["cry", "x"],
    "pauli": ["XZ", "x"],
    "initialize": ["reset", "x", "h", "s"],
}


@pytest.mark.filterwarnings("ignore:The noise model has no error")
@pytest.mark.parametrize("case", ATTACHED)
def test_errors_are_attached_as_in_aer(case):
    """Each error is certain, so that one shot of Aer is exact."""
    operation, circuit, saved = ATTACHED[case], QuantumCircuit(3), QuantumCircuit(3)
    for each in (circuit, saved):  # A copy could lose a label.
        if "initialize" not in case and "reset" not in case:
            each.compose(brickwork(3, 2, 0.9), inplace=True)
        each.append(operation, [2, 0, 1][: operation.num_qubits])
        each.compose(brickwork(3, 2, 0.7), inplace=True)
    observable = SparsePauliOp(["ZII", "IZI", "IIZ", "XIY", "IXX"], [1, 2, 3, 4, 5])
    saved.save_expectation_value(observable, range(3))
    simulator = AerSimulator(method="statevector", max_parallel_threads=1)
    for name in [operation.name, "marked", *OTHER_NAMES.get(operation.name, [])]:
        label = {"cx": "YX", "cry": "YX", "ccx": "XIY"}.get(name, "Y")
        model = noise.NoiseModel()
        model.add_all_qubit_quantum_error(noise.pauli_error([(label, 1)]), name)
        result = simulator.run(saved, noise_model=model, shots=1).result()
        value = run(circuit, observable, noise_model=model, precision=0).data.evs
        assert value == pytest.approx(result.data()["expectation_value"], abs=1e-9), name


def test_validate_attaches_errors_in_the_same_places():
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.pauli_error([("X", 0.2), ("I", 0.8)]), ["x", "XZ"])
    circuit = QuantumCircuit(2)
    circuit.initialize("01")
    circuit.cx(1, 0, ctrl_state=0)
    circuit.pauli("XZ", [0, 1])
    assert validate([(circuit, ["IZ", "ZI"])], noise_model=model, seed=1).passed


@pytest.mark.filterwarnings("error:The noise model has no error")
@pytest.mark.parametrize(
    "gate", [library.QFTGate(2), AnnotatedOperation(library.CHGate(), InverseModifier())]
)
def test_a_gate_that_noise_skips_gets_a_warning(gate):
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.1, 2), "cx")
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.append(gate, [0, 1])
    with pytest.warns(UserWarning, match=f"'{gate.name}'.*Transpile"):
        run(circuit, "ZZ", noise_model=model)
    run(transpile(circuit, basis_gates=model.basis_gates), "ZZ", noise_model=model)


TURNS = {
    "rz": library.RZGate(0.05),
    "rx": library.RXGate(-2.0),
    "rzz": library.RZZGate(0.05),
    "rzx": library.RZXGate(0.3),
}


@pytest.mark.parametrize("name", TURNS)
@pytest.mark.parametrize("order", ["alone", "first", "last"])
def test_a_coherent_error_is_lowered_as_its_gate(name, order):
    turn, flip = TURNS[name], noise.depolarizing_error(0.1, TURNS[name].num_qubits)
    error = noise.coherent_unitary_error(1j * turn.to_matrix())
    error = {"alone": error, "first": error.compose(flip), "last": flip.compose(error)}[order]
    model, circuit = noise.NoiseModel(), QuantumCircuit(2)
    model.add_all_qubit_quantum_error(error, "marked")
    circuit.append(library.RXXGate(0.7, label="marked"), [1, 0])
    spelled = circuit.copy()
    for part in {"alone": [turn], "first": [turn, flip], "last": [flip, turn]}[order]:
        spelled.append(part, [1, 0][: turn.num_qubits])
    ours, theirs = lower(circuit, None, GateNoise(model)), lower(spelled)
    assert not ours.transfers.items and ours.drift < 1e-12
    np.testing.assert_equal(vars(ours.paulis), vars(theirs.paulis))
    np.testing.assert_allclose(ours.values, theirs.values, atol=1e-14)


def test_rotations_around_a_channel_keep_their_order():
    turns = [noise.coherent_unitary_error(random_unitary(2, seed=seed)) for seed in range(4)]
    damped = turns[0].compose(turns[1]).compose(noise.reset_error(0.3)).compose(turns[2])
    error = damped.compose(turns[3]).tensor(turns[1].compose(noise.amplitude_damping_error(0.2)))
    circuit = brickwork(2, 2, 0.9)
    circuit.append(error, [1, 0])
    circuit.append(error, [0, 1])
    labels = ["ZI", "IX", "YZ"]
    wanted = [exact_value(circuit, label) for label in labels]
    assert_within_bound(run(circuit, labels, precision=0), wanted)


def test_an_error_may_hold_other_errors_and_composite_instructions():
    inner, term = QuantumCircuit(2), QuantumCircuit(2)
    inner.reset(1)
    inner.ch(0, 1)
    term.append(noise.amplitude_damping_error(0.3), [1])
    term.append(noise.PauliError(["I", "Y"], [0.8, 0.2]), [0])
    term.append(inner.to_instruction(), [1, 0])
    circuit, labels = brickwork(2, 2, 0.9), ["ZI", "IX", "YZ"]
    circuit.append(noise.QuantumError([(term, 0.6), (QuantumCircuit(2), 0.4)]), [1, 0])
    wanted = [exact_value(circuit, label) for label in labels]
    assert_within_bound(run(circuit, labels, precision=0), wanted)


def test_an_error_is_not_taken_for_a_pauli_by_its_name():
    inner, term = QuantumCircuit(1, name="x"), QuantumCircuit(1)
    inner.z(0)
    term.append(inner.to_gate(), [0])
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.append(noise.QuantumError([(term, 0.25), (QuantumCircuit(1), 0.75)]), [0])
    assert_within_bound(run(circuit, "X", precision=0), 0.5)


def test_noise_on_a_wide_clifford_circuit_is_exact():
    circuit = QuantumCircuit(300)
    circuit.h(0)
    circuit.cx(range(299), range(1, 300))
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.002, 2), "cx")
    assert_within_bound(run(circuit, "X" * 300, noise_model=model, precision=0), 0.998**299)


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (noise.PauliLindbladError(["X"], [-0.1]), "negative rate"),
        (Instruction("kraus", 1, 0, [0.9 * np.eye(2)]), "trace"),
        (Instruction("kraus", 1, 0, [np.full((2, 2), np.nan)]), "trace"),
        (Instruction("kraus", 1, 0, [np.eye(4)]), "shape"),
        (Instruction("kraus", 5, 0, [np.eye(32)]), "5 qubits"),
    ],
)
def test_what_is_no_channel_is_refused_by_name(error, reason):
    circuit = QuantumCircuit(5)
    circuit.append(error, range(error.num_qubits))
    with pytest.raises(UnsupportedError, match=reason):
        run(circuit, "ZZZZZ")
    model = noise.NoiseModel()
    model._default_quantum_errors["x"] = error
    with pytest.raises(UnsupportedError, match=f"'x'.*{reason}"):
        AdditiveEstimator(noise_model=model)


def test_what_a_model_holds_and_no_route_would_apply_is_refused():
    model = noise.NoiseModel()
    model.add_readout_error(np.eye(4)[::-1], [0, 1])
    with pytest.raises(UnsupportedError, match="ReadoutError on the qubits"):
        AdditiveEstimator(noise_model=model)
    model = noise.NoiseModel()
    model._custom_noise_passes.append(noise.RelaxationNoisePass([1.0], [1.0]))
    with pytest.raises(UnsupportedError, match="Run the pass on the circuit"):
        AdditiveEstimator(noise_model=model)


def test_importing_loads_neither_aer_nor_strawberry_fields():
    code = "import sys, qiskit_additive; print({'qiskit_aer', 'strawberryfields'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
