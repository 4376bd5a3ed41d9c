import pytest
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from scipy.linalg import expm

from qiskit_additive.methods.contraction.route import Contraction
from qiskit_additive.methods.mps.route import MatrixProduct
from qiskit_additive.plugin.versions import VERSION


@pytest.fixture(autouse=VERSION < (2, 2))
def exact_evolution(monkeypatch):
    """Before Qiskit 2.2, the oracles would take an evolution gate's product formula."""

    def to_matrix(gate):
        parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
        terms = [SparsePauliOp.from_sparse_observable(SparseObservable(part)) for part in parts]
        return expm(-1j * float(gate.time) * sum(terms).to_matrix())

    monkeypatch.setattr(PauliEvolutionGate, "to_matrix", to_matrix)


@pytest.fixture
def only_reduced_routes(monkeypatch):
    """For tests of the other routes: these two answer most circuits that can be checked."""
    monkeypatch.setattr(Contraction, "offers", lambda *_: [])
    monkeypatch.setattr(MatrixProduct, "offers", lambda *_: [])
