"""Exact values from Qiskit's dense simulators, and random problems to try them on."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    SparseObservable,
    SparsePauliOp,
    Statevector,
)
from qiskit_aer.noise import PauliError, PauliLindbladError, depolarizing_error

from qiskit_additive import AdditiveEstimator
from qiskit_additive.methods.pauli.driver import Propagator
from qiskit_additive.plugin.circuits.lowering import lower
from qiskit_additive.plugin.observables import from_sparse
from qiskit_additive.queries import Part, ReducedExpectation
from qiskit_additive.reduction.frame import Frame

STANDARD_GATES = {
    name: gate
    for name, gate in get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate) and gate.num_qubits
}
CLIFFORDS = ["h", "s", "sdg", "sx", "x", "y", "cx", "cz", "ecr", "swap", "iswap"]


def exact_value(circuit, observable):
    is_noisy = {"quantum_channel", "kraus"} & set(circuit.count_ops())
    state = (DensityMatrix if is_noisy else Statevector)(circuit)
    operator = SparsePauliOp.from_sparse_observable(SparseObservable(observable))
    return state.expectation_value(operator).real


def run(*pub, precision=None, **options):
    """The result of one pub."""
    return AdditiveEstimator(**options).run([pub], precision=precision).result()[0]


def assert_within_bound(result, expected, slack=1e-13):
    """`slack` is for the oracle's own rounding."""
    bound = result.metadata["error_bound"]
    assert np.all(np.abs(result.data.evs - expected) <= bound + slack)
    assert np.all(bound <= (result.metadata["target_precision"] or 1e-8))


def append_random(circuit, rng, names):
    gate = STANDARD_GATES[rng.choice(names)]
    if gate.num_qubits <= circuit.num_qubits:
        angles = [
            rng.integers(-4, 5) * np.pi / 2 if rng.random() < 0.3 else rng.uniform(-4, 4)
            for _ in gate.params
        ]
        qubits = rng.choice(circuit.num_qubits, gate.num_qubits, replace=False).tolist()
        circuit.append(gate.base_class(*angles), qubits)


def append_noise(circuit, rng):
    size = min(int(rng.integers(1, 3)), circuit.num_qubits)
    labels = ["".join(rng.choice(list("IXYZ"), size)) for _ in range(3)]
    error = [
        PauliError(["I" * size, *labels], [0.8, 0.1, 0.06, 0.04]),
        PauliLindbladError(labels, [0.05, 0.02, 0.1]),
        depolarizing_error(0.1, size),
    ][rng.integers(3)]
    circuit.append(error, rng.choice(circuit.num_qubits, size, replace=False).tolist())


def random_circuit(rng, qubits, cliffords, others, noise=0):
    circuit = QuantumCircuit(qubits)
    for kind in rng.permutation([0] * cliffords + [1] * others + [2] * noise):
        if kind == 2:
            append_noise(circuit, rng)
        else:
            append_random(circuit, rng, list(STANDARD_GATES) if kind else CLIFFORDS)
    return circuit


def random_observable(rng, qubits, terms=3, letters="IIXYZ01+-rl"):
    labels = ["".join(rng.choice(list(letters), qubits)) for _ in range(terms)]
    return SparseObservable.from_list([(label, rng.uniform(-1, 1)) for label in labels])


def brickwork(qubits, layers, angle, seed=0):
    """Rotations about all axes by about `angle`: terms branch, but the state stays near 0."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(qubits)
    for layer in range(layers):
        for q in range(qubits):
            (circuit.rx if (q + layer) % 2 else circuit.ry)(angle * rng.uniform(0.5, 1.5), q)
        for q in range(layer % 2, qubits - 1 + layer % 2, 2):
            circuit.rzz(angle * rng.uniform(0.5, 1.5), q, (q + 1) % qubits)
    return circuit


def z_on(qubit, qubits):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], qubits)


def product_value(circuit, operators):
    """The expectation of `{qubit: matrix}`."""
    state = image = Statevector(circuit)
    for qubit, matrix in operators.items():
        image = image.evolve(Operator(np.array(matrix, complex)), [qubit])
    return state.inner(image)


def propagate(run, most_terms, most_work=np.inf):
    return Propagator(run, most_terms).advance(most_work)


def query_of(circuit, observable):
    """What the methods get for a sum of Pauli strings."""
    plain = from_sparse(SparseObservable(observable))
    frame = Frame(lower(circuit), plain.qubits)
    strings = frame.pauli_sum(plain.paulis, plain.coefficients)
    return ReducedExpectation(Part(frame, [strings], strings.norm))


def register_of(circuit, observable):
    return query_of(circuit, observable).part.register
