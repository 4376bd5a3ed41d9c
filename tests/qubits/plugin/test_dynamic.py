"""Measurements, feedback and post-selection, against a density matrix for each record."""

import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer import AerSimulator, noise

from additive_core.options import Options
from additive_core.routes.chooser import Chooser
from benchmarks.noisy_workloads import ghz_by_feedback
from benchmarks.qubit_workloads import pauli_sum
from qiskit_additive import (
    AdditiveEstimator,
    BudgetExceededError,
    Detector,
    UnsupportedError,
    expectation,
    heavy_outcomes,
    probability,
    validate,
)
from qiskit_additive.methods.pauli import driver
from qiskit_additive.planning.routes import METHODS
from qiskit_additive.plugin import repair
from qiskit_additive.plugin.versions import VERSION
from tests.qubits.dynamic_circuits import CHANNELS, branches, random_dynamic_circuit
from tests.qubits.oracles import (
    assert_within_bound,
    brickwork,
    exact_value,
    query_of,
    random_observable,
    run,
)


def largest_string(oracle, qubits):
    """The string on the first two qubits whose value is farthest from 0, and that value."""
    labels = ["I" * (qubits - 2) + a + b for a in "IXYZ" for b in "IXYZ"][1:]
    values = {label: oracle.value(SparseObservable(label)) for label in labels}
    return max(values.items(), key=lambda item: abs(item[1]))


@pytest.mark.parametrize("seed", range(40))
def test_random_circuits_exactly(seed):
    rng = np.random.default_rng(seed)
    qubits = int(rng.integers(2, 5))
    circuit = random_dynamic_circuit(rng, qubits, 16, detectors=(0, 1, 2, 5)[seed % 4])
    oracle = branches(circuit)
    observables = [random_observable(rng, qubits, 3, "IIZZXY0+") for _ in range(2)]
    if oracle.acceptance < 1e-20:
        with pytest.raises(ValueError, match="never hold"):
            run(circuit, observables)
        return
    result = run(circuit, observables, precision=0)
    errors = np.abs(result.data.evs - [oracle.value(each) for each in observables])
    assert np.all(errors <= result.metadata["error_bound"] + 1e-12)
    assert result.metadata["error_bound"].max() * oracle.acceptance < 1e-9
    assert result.metadata.get("acceptance", 1) == pytest.approx(oracle.acceptance, abs=1e-10)


def test_random_circuits_by_sampling():
    rng, checked = np.random.default_rng(1), 0
    for index in range(12):
        circuit = random_dynamic_circuit(rng, 3, 7, detectors=index % 2)
        oracle = branches(circuit)
        if oracle.acceptance > 0.3 and abs((best := largest_string(oracle, 3))[1]) > 0.5:
            result = run(circuit, best[0], precision=0.1, method="sample", seed=index)
            assert_within_bound(result, best[1])
            checked += result.metadata["samples"] > 0
    assert checked >= 7


@pytest.mark.parametrize("route", METHODS, ids=lambda route: type(route).__name__)
def test_each_route_applies_channels_and_detectors_or_declines(route):
    circuit = QuantumCircuit(3, 1).compose(brickwork(3, 2, 0.4))
    circuit.append(noise.amplitude_damping_error(0.3), [0])
    circuit.rxx(1.0, 0, 2)
    circuit.measure(2, 0)
    circuit.append(Detector(1), [], [0])
    circuit.append(CHANNELS[6], [0, 1])
    oracle = branches(circuit)
    wanted = oracle.value(SparseObservable("IIZ")) * oracle.acceptance
    query = query_of(circuit, "IIZ")
    assert wanted > 0.4
    try:
        result = Chooser([route]).answer(query, Options(0.03, seed=1))
    except (UnsupportedError, BudgetExceededError):
        assert route.name not in ("propagation", "roulette", "sampled paths")
    else:
        assert abs(result - wanted) <= result.error + 1e-12


def test_channels_that_branch_widely_in_shards(monkeypatch):
    monkeypatch.setattr(driver, "SHARD_TERMS", 16)
    monkeypatch.setattr("qiskit_additive.methods.pauli.driver.SHARD_TERMS", 16)
    circuit = QuantumCircuit(6)
    for layer in range(3):
        circuit.compose(brickwork(6, 2, 0.8, layer), inplace=True)
        for q in range(layer % 2, 5, 2):
            circuit.append(CHANNELS[(6, 10)[q == 2]], [q + 1, q])
    assert_within_bound(run(circuit, "IZXIZI", precision=0), exact_value(circuit, "IZXIZI"))


def test_an_ancilla_that_is_reset_damps():
    circuit = QuantumCircuit(2)
    circuit.x(0)
    for _ in range(5):
        circuit.cry(0.8, 0, 1)
        circuit.cx(1, 0)
        circuit.reset(1)
    assert_within_bound(run(circuit, "IZ", precision=0), 1 - 2 * np.cos(0.4) ** 10)


@pytest.mark.parametrize("is_corrected", [True, False])
def test_teleportation(is_corrected):
    circuit = QuantumCircuit(3, 2)
    circuit.h([0, 1])
    circuit.t(0)
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    for bit, gate in [(1, circuit.x), (0, circuit.z)] * is_corrected:
        with circuit.if_test((bit, 1)):
            gate(2)
    assert_within_bound(run(circuit, ["XII", "YII"], precision=0), is_corrected / np.sqrt(2))


def test_a_ghz_state_of_100_qubits_by_feedback():
    circuit = ghz_by_feedback(100)
    strings = [("X" * 100, range(100)), ("ZZ", [0, 99]), ("ZZ", [41, 42]), ("Z", [7])]
    observables = [pauli_sum([(*string, 1)], 199) for string in strings]
    assert_within_bound(run(circuit, observables, precision=0), [1, 1, 1, 0])
    model = noise.NoiseModel()
    model.add_all_qubit_readout_error([[0.99, 0.01], [0.01, 0.99]])
    result = run(circuit, observables, noise_model=model, precision=0)
    assert_within_bound(result, [1, 0.98**99, 0.98, 0])
    zeros = probability(circuit, dict.fromkeys(range(100), 0), noise_model=model, seed=1)
    assert zeros.samples and abs(zeros - 0.99**99 / 2) <= zeros.error <= 0.01


def heralded(parity=1):
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    circuit.append(Detector(1, parity=parity), [], [0])
    return circuit


def test_every_query_is_conditional():
    circuit = pickle.loads(pickle.dumps(heralded()))
    result = run(circuit, ["ZI", "II"], precision=0)
    assert_within_bound(result, [-1, 1])
    share = pickle.loads(pickle.dumps(result.metadata["acceptance"]))
    assert share.shape == (2,) and np.abs(share - 0.5).max() <= share.error < 1e-12
    assert probability(circuit, {1: 1, circuit.clbits[0]: 1}) == pytest.approx(1)
    assert expectation(circuit, {1: np.diag([1, 2j])}) == pytest.approx(2j)
    assert list(heavy_outcomes(circuit, 0.1)) == ["11"]
    assert_within_bound(run(circuit, "ZI", threshold=1e-3), -1)
    assert "acceptance" not in run(QuantumCircuit(1), "Z").metadata
    assert validate([(circuit, "ZI")], seed=1, precision=0.1).passed


@pytest.mark.parametrize("method", ["auto", "sample"])
def test_a_detector_that_never_holds(method):
    circuit = heralded()
    circuit.append(Detector(1, parity=0), [], [0])
    with pytest.raises(ValueError, match="never hold"):
        run(circuit, "ZI", method=method, precision=0.2, seed=1)
    unwritten = QuantumCircuit(1, 1)
    unwritten.append(Detector(1, parity=1), [], [0])
    with pytest.raises(ValueError, match="never hold"):
        run(unwritten, "Z", method=method)


def test_a_sweep_has_an_acceptance_for_each_point():
    angle, circuit = Parameter("angle"), QuantumCircuit(2, 2)
    circuit.ry(angle, 0)
    circuit.h(1)
    circuit.measure([0, 1], [0, 1])
    circuit.append(Detector(1, 1), [], [0])
    with circuit.if_test((1, 1)):
        circuit.rx(2 * angle, 0)
    angles = np.array([0.01, 1.0, 2.5])
    result = run(circuit, "IZ", angles[:, None], precision=1e-8)
    assert_within_bound(result, -(1 + np.cos(2 * angles)) / 2)
    assert result.metadata["acceptance"] == pytest.approx(np.sin(angles / 2) ** 2, abs=1e-14)


def test_a_product_formula_leaves_room_for_the_acceptance():
    hamiltonian = SparsePauliOp(["XXII", "IZZI", "IIXY", "ZIII"], [0.5, 0.7, 0.3, 0.4])
    circuit = QuantumCircuit(4, 1)
    circuit.ry(0.9, range(4))
    circuit.append(PauliEvolutionGate(hamiltonian, 0.5), range(4))
    circuit.measure(0, 0)
    circuit.append(Detector(1, 1), [], [0])
    oracle = branches(circuit)
    assert oracle.acceptance < 0.3
    assert_within_bound(run(circuit, "ZIII"), oracle.value(SparseObservable("ZIII")))


def test_a_measurement_counts_once_it_is_read_or_followed():
    def x_after(add):
        circuit = QuantumCircuit(2, 1)
        circuit.h(0)
        circuit.measure(0, 0)
        add(circuit)
        wanted = branches(circuit).value(SparseObservable("IX"))
        assert_within_bound(run(circuit, "IX"), wanted)
        return round(wanted)

    def overwrite_then_read(circuit):
        circuit.measure(1, 0)
        circuit.append(Detector(1), [], [0])

    assert x_after(lambda c: c.measure(0, 0)) == x_after(lambda c: c.delay(9, 0)) == 1
    assert x_after(overwrite_then_read) == 1
    assert x_after(lambda c: c.append(noise.ReadoutError(np.eye(2)), [], [0])) == 1
    assert x_after(lambda c: c.id(0)) == x_after(lambda c: c.add_var("copy", c.clbits[0])) == 0
    assert x_after(lambda c: c.if_test((0, 1), QuantumCircuit(1), [1], [])) == 0


EXPRESSIONS = {
    "less": (lambda a, b: expr.less(a, b), lambda a, b: a < b),
    "at most": (lambda a, b: expr.less_equal(a, b), lambda a, b: a <= b),
    "greater": (lambda a, b: expr.greater(a, 2), lambda a, b: a > 2),
    "at least": (lambda a, b: expr.greater_equal(b, a), lambda a, b: b >= a),
    "mask": (lambda a, b: expr.not_equal(expr.bit_and(a, b), 0), lambda a, b: a & b != 0),
    "sum": (lambda a, b: expr.equal(expr.add(a, b), 1), lambda a, b: (a + b) % 4 == 1),
    "difference": (lambda a, b: expr.equal(expr.sub(a, b), 3), lambda a, b: (a - b) % 4 == 3),
    "shift": (lambda a, b: expr.equal(expr.shift_left(a, b), 2), lambda a, b: (a << b) % 4 == 2),
    "index": (lambda a, b: expr.index(expr.bit_not(a), b), lambda a, b: (3 - a) >> b & 1),
    "truth": (lambda a, b: expr.logic_and(a, expr.logic_not(b)), lambda a, b: a and not b),
    "too large": (lambda a, b: (a, 5), lambda a, b: False),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_classical_expressions(name):
    condition, truth = EXPRESSIONS[name]
    a, b, angles = ClassicalRegister(2), ClassicalRegister(2), np.array([0.9, 1.3, 1.9, 1.1])
    circuit = QuantumCircuit(QuantumRegister(5), a, b)
    for qubit, angle in enumerate(angles):
        circuit.ry(angle, qubit)
    circuit.measure(range(4), range(4))
    with circuit.if_test(condition(a, b)):
        circuit.x(4)
    ones = np.sin(angles / 2) ** 2
    chances = [np.prod(np.where(n >> np.arange(4) & 1, ones, 1 - ones)) for n in range(16)]
    wanted = sum(chances[n] for n in range(16) if truth(n & 3, n >> 2))
    assert probability(circuit, {4: 1}, precision=0) == pytest.approx(wanted, abs=1e-12)


def test_loops_variables_and_nested_blocks():
    step = QuantumCircuit(1, 1)
    step.ry(1.1, 0)
    step.measure(0, 0)
    circuit = QuantumCircuit(2, 2)
    count = circuit.add_var("count", expr.lift(0, types.Uint(2)))
    with circuit.for_loop([1, 2, 4]) as index:
        circuit.rx(index * 0.2, 1)
        circuit.append(step.to_instruction(), [0], [1])
        with circuit.if_test((1, 1)) as otherwise:
            circuit.store(count, expr.add(count, 1))
        with otherwise:
            circuit.store(expr.index(count, 0), True)
    with circuit.switch(count) as case:
        with case(1, 2):
            circuit.h(1)
        with case(case.DEFAULT):
            circuit.append(Detector(1), [], [1])
    observables, oracle = ["XI", "YI", "ZZ"], branches(circuit)
    wanted = [oracle.value(SparseObservable(label)) for label in observables]
    assert_within_bound(run(circuit, observables, precision=0), wanted)
    endless = QuantumCircuit(1)
    endless.for_loop(range(10**15), None, QuantumCircuit(1), [0], [])
    with pytest.raises(BudgetExceededError, match="loops"):
        run(endless, "Z")


def test_errors_on_measurements_and_in_blocks_act_as_in_aer():
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.3), ["measure", "x"])
    model.add_all_qubit_quantum_error(noise.pauli_error([("X", 0.2), ("I", 0.8)]), "reset")
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.25, 0.75]])
    model.add_readout_error([[0.7, 0.3], [0.0, 1.0]], [1], warnings=False)
    circuit = QuantumCircuit(2, 2)
    circuit.ry(2.2, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.x(1)
    with otherwise:
        circuit.reset(0)
    circuit.cx(0, 1)
    circuit.measure(1, 1)
    simulator = AerSimulator(noise_model=model, max_parallel_threads=1, seed_simulator=1)
    counts = simulator.run(circuit, shots=10**4).result().get_counts()
    for label, count in counts.items():
        outcome = dict(zip(circuit.clbits, label[::-1], strict=True))
        assert probability(circuit, outcome, noise_model=model) == pytest.approx(
            count / 1e4, abs=0.02
        )
    assert validate([(circuit, ["ZI", "IZ"])], noise_model=model, method="exact").passed


def test_bad_arguments():
    with pytest.raises(ValueError, match="parity"):
        Detector(1, parity=2)
    with pytest.raises(ValueError, match="num_bits"):
        Detector(-1)
    with pytest.raises(ValueError, match="not in the circuit"):
        probability(heralded(), {Clbit(): 0})
    with pytest.raises(ValueError, match="names qubit 2"):
        probability(circuit := heralded(), {2: 0, circuit.clbits[0]: 0})
    with pytest.raises(TypeError, match="BackendV2"):
        AdditiveEstimator.from_backend("ibm_brisbane")


def composed_with_swapped_bits(name):
    """It leaves qubit 2 in |1⟩, by a condition and a store that are both inside a block."""
    inner = QuantumCircuit(QuantumRegister(3), ClassicalRegister(2, "c"))
    inner.x(0)
    inner.measure([0, 1], [0, 1])
    with inner.if_test((0, 1)):
        with inner.if_test((1, 0)):
            inner.store(inner.clbits[1], True)
        with inner.if_test((inner.cregs[0], 3)):
            inner.x(2)
    outer = QuantumCircuit(QuantumRegister(3), ClassicalRegister(2, name))
    return outer.compose(inner, clbits=[1, 0])


def test_names_that_compose_changes_inside_a_block():
    circuit = composed_with_swapped_bits("d")
    assert probability(circuit, {2: 1}) == pytest.approx(1)
    assert validate([(circuit, "ZII")], method="auto").passed
    with pytest.raises(ValueError, match="different names"):
        probability(composed_with_swapped_bits("c"), {2: 1})


def test_a_branch_that_never_runs_keeps_the_measurement_before_it():
    circuit = QuantumCircuit(2, 2)
    circuit.h([0, 1])
    circuit.measure(0, 0)
    with circuit.if_test((1, 1)):
        circuit.t([0, 1])
        circuit.reset(1)
    result = AdditiveEstimator().run([(circuit, ["IX", "XI"])]).result()[0]
    assert result.data.evs == pytest.approx([0, 1], abs=1e-12)


def test_a_delay_under_a_condition_leaves_a_measurement_final():
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.pauli_error([("Z", 0.2), ("I", 0.8)]), "delay")
    circuit = QuantumCircuit(2, 2)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((1, 1)):
        circuit.delay(10, 0)
    assert expectation(circuit, {0: [[0, 1], [1, 0]]}, noise_model=model) == pytest.approx(0.8)


def test_validate_takes_the_default_of_a_wide_switch():
    circuit = QuantumCircuit(2, 18)
    circuit.x(0)
    circuit.measure(0, 17)
    with circuit.switch(circuit.cregs[0]) as case:
        with case(0):
            circuit.h(1)
        with case(case.DEFAULT):
            circuit.x(1)
    assert validate([(circuit, "ZI")], method="auto").passed


def test_an_acceptance_near_its_rounding_is_refused_for_that_reason():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(1e-6, 0)
    circuit.cry(1.0, 0, 1)
    circuit.measure(0, 0)
    circuit.append(Detector(1, 1), [], [0])
    with pytest.raises(
        BudgetExceededError, match=r"keep is about 2\.5e-13.* double precision"
    ) as refusal:
        probability(circuit, {1: 0}, epsilon=1e-3)
    assert refusal.value.affordable_epsilon > 1e-3


def custom_ry(angle):
    circuit = QuantumCircuit(1)
    circuit.ry(angle, 0)
    return circuit.to_gate()


def test_a_loop_binds_a_custom_gate_in_an_inner_block_anew_in_each_round():
    circuit = QuantumCircuit(1, 1)
    with circuit.for_loop(range(1, 4)) as index, circuit.if_test((0, 0)):
        circuit.append(custom_ry(0.2 * index), [0])
    assert probability(circuit, "0") == pytest.approx(np.cos(0.6) ** 2)
    assert validate([(circuit, "Z")], method="auto").passed


@pytest.mark.skipif(VERSION < (2, 3), reason="An older Qiskit overwrites no gate.")
def test_binding_leaves_the_gates_in_the_blocks_of_other_copies_alone():
    circuit = QuantumCircuit(1, 1)
    with circuit.if_test((0, 0)):
        circuit.append(custom_ry(Parameter("θ")), [0])
    pub = circuit, "Z", [[0.3], [1.2]]
    assert validate([pub], method="auto").passed
    assert AdditiveEstimator().run([pub]).result()[0].data.evs == pytest.approx(np.cos([0.3, 1.2]))
    bound = [circuit.assign_parameters([angle]) for angle in (0.3, 1.2)] + [circuit.copy()]
    bound[2].assign_parameters([2.0], inplace=True)
    assert [run(each, "Z").data.evs for each in bound] == pytest.approx(np.cos([0.3, 1.2, 2.0]))
    assert run(*pub).data.evs == pytest.approx(np.cos([0.3, 1.2]))

    QuantumCircuit.assign_parameters.__wrapped__(circuit, [0.7])
    with pytest.raises(ValueError, match="overwritten"):
        AdditiveEstimator().run([pub]).result()


def test_binding_keeps_the_label_of_a_switch():
    case, circuit = QuantumCircuit(1), QuantumCircuit(1, 1)
    case.append(custom_ry(Parameter("θ")), [0])
    circuit.switch(circuit.clbits[0], [(0, case)], [0], [], label="marked")
    assert circuit.assign_parameters([0.3]).data[0].operation.label == "marked"


@pytest.mark.parametrize(("switch", "has_fault"), [("0", True), ("1", False), ("1", True)])
def test_binding_is_wrapped_only_where_needed_and_wanted(switch, has_fault, monkeypatch):
    before = QuantumCircuit.assign_parameters
    monkeypatch.setattr(QuantumCircuit, "assign_parameters", before)
    monkeypatch.setenv(repair.SWITCH, switch)
    assert not repair._binding_overwrites()
    monkeypatch.setattr(repair, "_binding_overwrites", lambda: has_fault)
    repair.unshare_before_binding()
    assert (QuantumCircuit.assign_parameters is not before) == (switch == "1" and has_fault)
