"""Every instruction of Qiskit's library, labelled, wrapped and stored, under noise on any name."""

import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import CASE_DEFAULT, Barrier, Delay, Gate, Instruction, Reset, library
from qiskit.quantum_info import Clifford, Kraus, Operator, SparsePauliOp, random_unitary
from qiskit_aer import AerSimulator, noise

from qiskit_additive import validate
from qiskit_additive.plugin.versions import VERSION
from tests.qubits.oracles import assert_within_bound, run
from tests.qubits.plugin.test_modifiers import ANGLES, FIXED, WITH_ANGLES

pytestmark = pytest.mark.filterwarnings(
    "ignore:The noise model has no error",
    "ignore::scipy.sparse.SparseEfficiencyWarning",
    "ignore::DeprecationWarning",
    "ignore::PendingDeprecationWarning",
)

OPERATIONS = {
    **FIXED,
    **{name: lambda make=make: make(*ANGLES) for name, make in WITH_ANGLES.items()},
    "Barrier": lambda: Barrier(2),
    "Delay": lambda: Delay(10),
    "Reset": Reset,
    "Kraus": lambda: Kraus(noise.amplitude_damping_error(0.3)).to_instruction(),
}
MIXED, PURE = (
    AerSimulator(method=method, max_parallel_threads=1)
    for method in ("density_matrix", "statevector")
)
WHOLE = {*MIXED.operation_names, *PURE.operation_names, "barrier"}
STANDARD = library.get_standard_gate_name_mapping()


def through_qpy(circuit):
    qpy.dump(circuit, file := io.BytesIO())
    return qpy.load(io.BytesIO(file.getvalue()))[0]


STORED = [
    lambda circuit: circuit,
    through_qpy,
    lambda circuit: QuantumCircuit.from_qasm_str(qasm2.dumps(circuit)),
    lambda circuit: qasm3.loads(qasm3.dumps(circuit)),
]


def wrapped(operation, rng):
    """With a label or not, and then inside a circuit of its own or not."""
    if rng.random() < 0.5:
        operation = operation.to_mutable()
        operation.label = "marked"
    if rng.random() < 0.6:
        return operation
    inner = QuantumCircuit(operation.num_qubits + 1, name="wrapper")
    inner.append(operation, range(1, inner.num_qubits))
    inner.sx(0)
    return inner.to_gate() if isinstance(operation, Gate) else inner.to_instruction()


def for_aer(circuit, noisy, result, places):
    """Open what Aer would have opened, and give it by its matrix what it does not know."""
    for step in circuit.data:
        operation, qubits = step.operation, [places[circuit.find_bit(q).index] for q in step.qubits]
        name = getattr(operation, "label", None) or operation.name
        is_plain = type(operation) in (Gate, Instruction) or "qasm2" in str(type(operation))
        if (is_plain and operation.definition is None) or (
            not is_plain and operation.name.partition("_o")[0] in WHOLE
        ):
            result.append(operation, qubits)
        elif is_plain and operation.name not in {*WHOLE, *STANDARD} and name not in noisy:
            for_aer(operation.definition, noisy, result, qubits)
        elif qubits:
            result.unitary(Operator(operation), qubits, label=name)
    return result


def names_in(circuit):
    for step in circuit.data:
        yield from (step.name, getattr(step.operation, "label", None) or step.name)
        if step.name.startswith("wrapper"):
            yield from names_in(step.operation.definition)


def draws(name):
    """Circuits around the operation: as it is, and from one format if that can hold it."""
    rng = np.random.default_rng(list(name.encode()))
    for store in (STORED[0], STORED[1 + list(OPERATIONS).index(name) % 3]):
        operation = wrapped(OPERATIONS[name](), rng)
        circuit = QuantumCircuit(max(operation.num_qubits, 2))
        for qubit in circuit.qubits:
            circuit.ry(rng.uniform(0.3, 1.2), qubit)
        circuit.cx(0, 1)
        circuit.append(
            operation, rng.permutation(circuit.num_qubits)[: operation.num_qubits].tolist()
        )
        circuit.rx(0.4, circuit.qubits)
        try:
            stored = store(circuit)
            for_aer(stored, (), QuantumCircuit(stored.num_qubits), range(stored.num_qubits))
        except Exception:  # Qiskit fails to store it, or loads something that it cannot use.
            assert store is not STORED[0]
        else:
            yield rng, stored


@pytest.mark.skipif(VERSION < (2, 3), reason="An older Qiskit stores some gates wrongly.")
@pytest.mark.parametrize("name", OPERATIONS)
def test_noise_goes_where_aer_puts_it(name):
    compared = 0
    for rng, circuit in draws(name):
        names = sorted(
            {*names_in(circuit), "cx", "x", "u", "h", "XY", "unitary"} - {"global_phase"}
        )
        noisy = {each for each in names if rng.random() < 0.6 and not each.startswith("wrapper")}
        qubits = range(circuit.num_qubits)
        reference = for_aer(circuit, noisy, QuantumCircuit(circuit.num_qubits), qubits)
        is_mixed = set(reference.count_ops()) <= {*MIXED.operation_names, "barrier"}
        model = noise.NoiseModel()
        for each in sorted(noisy):  # With certain errors, one shot of a state vector is exact.
            error = noise.coherent_unitary_error(random_unitary(2, seed=rng))
            error = error.compose(noise.amplitude_damping_error(0.2)) if is_mixed else error
            for _ in range(1, STANDARD[each].num_qubits if each in STANDARD else 1):
                error = error.expand(noise.pauli_error([("Y", 1)]))
            model.add_all_qubit_quantum_error(error, each)
        terms = [(letter, [q], rng.uniform(0.5, 1)) for q in qubits for letter in "XZ"]
        observable = SparsePauliOp.from_sparse_list([*terms, ("YZ", [0, 1], 1)], len(qubits))
        reference.save_expectation_value(observable, qubits)
        data = (
            (MIXED if is_mixed else PURE).run(reference, noise_model=model, shots=1).result().data()
        )
        result = run(circuit, observable, noise_model=model, precision=0)
        assert_within_bound(result, data["expectation_value"], slack=1e-9)
        compared += 1
    assert compared


def test_a_basis_gate_from_openqasm_gets_its_noise_once():
    circuit, model = QuantumCircuit(2), noise.NoiseModel()
    circuit.rzz(0.3, 0, 1)
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.1, 2), ["rzz", "cx"])
    for store in STORED:
        assert_within_bound(run(store(circuit), "ZZ", noise_model=model), 0.9)


def x_on_second():
    inner = QuantumCircuit(2)
    inner.x(1)
    return inner


FOLLOWERS = {
    "pauli": lambda c: c.pauli("XI", [0, 1]),
    "unitary": lambda c: c.unitary(np.kron([[0, 1], [1, 0]], np.eye(2)), [0, 1]),
    "gate": lambda c: c.append(x_on_second().to_gate(), [0, 1]),
    "instruction": lambda c: c.append(x_on_second().to_instruction(), [0, 1]),
    "clifford": lambda c: c.append(Clifford(x_on_second()), [0, 1]),
    "permutation": lambda c: c.append(library.PermutationGate([0, 1]), [0, 1]),
    "evolution": lambda c: c.append(library.HamiltonianGate(np.zeros((4, 4)), 1.0), [0, 1]),
    "default": lambda c: c.switch(c.clbits[0], [(CASE_DEFAULT, QuantumCircuit(1))], [1], []),
}


@pytest.mark.parametrize("name", FOLLOWERS)
def test_a_measurement_is_not_final_before_what_lowers_to_nothing(name):
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    FOLLOWERS[name](circuit)
    for model in (None, noise.NoiseModel()):
        assert_within_bound(run(circuit, "IX", noise_model=model), 0)
        assert validate([(circuit, "IX")], noise_model=model, method="auto").passed
