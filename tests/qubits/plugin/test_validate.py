import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import QFTGate, real_amplitudes
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_additive import validate
from qiskit_additive.methods.pauli.paths import PathSampler
from qiskit_additive.plugin.circuits.walker import Walker
from tests.qubits.oracles import brickwork, exact_value

CIRCUIT = brickwork(4, 3, 0.4)
OBSERVABLES = [SparsePauliOp(["IZZI", "ZIII"], [0.6, 0.4]), SparseObservable("00+I")]
PUBS = [(CIRCUIT, OBSERVABLES), (real_amplitudes(2, reps=1), "ZZ", np.eye(2, 4) / 2)]


@pytest.fixture
def model():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "rzz")
    return model


def test_the_table_holds_each_value_and_its_verdict():
    table = validate(PUBS, seed=1)
    assert table.passed and len(table.rows) == 4
    assert all(1e-3 < row.error <= 0.01 and row.oracle == "Statevector" for row in table.rows)
    for row, observable in zip(table.rows, OBSERVABLES, strict=False):
        assert row.exact == pytest.approx(exact_value(CIRCUIT, observable), abs=1e-12)
    assert "pub 1[1]: Z_0 Z_1" in str(table) and "4 of 4 agree" in str(table)


def test_noise_is_checked_against_a_density_matrix(model):
    table = validate(PUBS[:1], noise_model=model, seed=1)
    assert table.passed and {row.oracle for row in table.rows} == {"DensityMatrix"}


def test_a_sampler_that_is_off_by_a_tenth_fails(monkeypatch):
    draw = PathSampler.draw
    monkeypatch.setattr(PathSampler, "draw", lambda *args: 0.9 * draw(*args))
    table = validate(PUBS, seed=1)
    assert not table.passed and "FAIL" in str(table)


def test_an_estimator_that_forgets_the_noise_fails(monkeypatch, model):
    monkeypatch.setattr(Walker, "_add_error", lambda *args: True)
    assert not validate(PUBS[:1], noise_model=model, seed=1).passed


def test_idle_qubits_do_not_count():
    circuit = QuantumCircuit(200).compose(CIRCUIT, [3, 199, 50, 7])
    observable = SparseObservable.from_sparse_list([("0Z", [199, 50], 1)], 200)
    table = validate([(circuit, observable)], seed=1)
    assert table.passed
    assert table.rows[0].exact == pytest.approx(exact_value(CIRCUIT, "IZ0I"), abs=1e-12)


def test_a_wide_gate_is_applied_by_its_parts():
    circuit = QuantumCircuit(16)
    circuit.append(QFTGate(16), range(16))
    table = validate([(circuit, "X" + "I" * 15)], method="auto")
    assert table.passed and table.rows[0].exact == pytest.approx(1)


def test_nothing_to_compare_is_not_a_pass():
    with pytest.raises(ValueError, match="no value"):
        validate([])


OVERWRITES = {"conditional": 0, "store": 1, "always": 0, "never left": 0, "index": 1, "variable": 0}


@pytest.mark.parametrize(("overwrite", "coherence"), OVERWRITES.items())
def test_both_sides_agree_on_whether_an_overwritten_measurement_is_final(overwrite, coherence):
    circuit = QuantumCircuit(4, 2)
    zero = circuit.add_var("zero", expr.lift(0, types.Uint(1)))
    circuit.h(0), circuit.x(3), circuit.measure(3, 1)
    if overwrite != "conditional":
        circuit.measure(0, 0)
    if overwrite == "store":
        circuit.store(circuit.clbits[0], True)
    elif overwrite in ("index", "variable"):
        circuit.store(expr.index(circuit.cregs[0], 0 if overwrite == "index" else zero), True)
    elif overwrite == "always":
        with circuit.if_test(expr.equal(zero, 0)):
            circuit.measure(1, 0)
    elif overwrite == "never left":
        with circuit.for_loop(range(1)):
            with circuit.if_test(expr.equal(zero, 1)):
                circuit.break_loop()
            circuit.measure(1, 0)
    else:
        with circuit.if_test((circuit.clbits[1], 1)):
            circuit.measure(0, 0), circuit.measure(1, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(2)
    table = validate([(circuit, "IIIX")], seed=1)
    assert table.passed and table.rows[0].exact == pytest.approx(coherence, abs=1e-12)


def test_the_index_of_a_store_reads_its_bit():
    circuit = QuantumCircuit(1, 2)
    circuit.h(0), circuit.measure(0, 0)
    circuit.store(expr.index(circuit.cregs[0], expr.cast(circuit.clbits[0], types.Uint(1))), True)
    table = validate([(circuit, "X")], seed=1)
    assert table.passed and table.rows[0].exact == pytest.approx(0, abs=1e-12)
