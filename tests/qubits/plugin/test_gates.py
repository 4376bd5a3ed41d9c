import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, PauliList, SparsePauliOp, pauli_basis

from tests.qubits.oracles import STANDARD_GATES, run


@pytest.mark.parametrize("name", STANDARD_GATES)
def test_action_of_every_standard_gate_on_every_pauli(name):
    """On Bell pairs, ⟨P ⊗ Qᵀ⟩ is the weight of Q in U†PU. Random weights on Q test all at once."""
    size = STANDARD_GATES[name].num_qubits
    rng = np.random.default_rng(5)
    count = len(STANDARD_GATES[name].params)
    basis = pauli_basis(size)
    probe = SparsePauliOp(basis, rng.uniform(1, 2, len(basis)))
    observables = [probe.transpose().tensor(SparsePauliOp(p)) for p in PauliList(basis)]
    for angles in [rng.uniform(-3, 3, count), np.pi / 2 * np.arange(1, count + 1)][: count + 1]:
        gate = STANDARD_GATES[name].base_class(*angles)
        circuit = QuantumCircuit(2 * size)
        circuit.h(range(size))
        circuit.cx(range(size), range(size, 2 * size))
        circuit.append(gate, range(size))
        u = Operator(gate).data
        turned = u @ probe.to_matrix() @ u.conj().T
        expected = np.einsum("pij,ji->p", basis.to_matrix(array=True), turned).real / 2**size
        result = run(circuit, observables, precision=0)
        np.testing.assert_allclose(result.data.evs, expected, atol=1e-11)
