"""Seeded Hypothesis tests. No oracle is needed, so the qubits may be many."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable

from qiskit_additive import probability
from tests.qubits.oracles import STANDARD_GATES, run

QUBITS = 5
seeded = settings(max_examples=30, derandomize=True, deadline=None, database=None)
angles = st.floats(-7, 7) | st.integers(-4, 4).map(lambda k: k * np.pi / 2)
labels = st.text("IXYZ01+-rl", min_size=QUBITS, max_size=QUBITS)


@st.composite
def circuits(draw):
    circuit = QuantumCircuit(QUBITS)
    for name in draw(st.lists(st.sampled_from(sorted(STANDARD_GATES)), min_size=4, max_size=20)):
        gate = STANDARD_GATES[name]
        qubits = draw(st.permutations(range(QUBITS)))[: gate.num_qubits]
        circuit.append(gate.base_class(*(draw(angles) for _ in gate.params)), qubits)
    return circuit


@seeded
@given(circuits())
def test_probabilities_sum_to_one(circuit):
    outcomes = [SparseObservable("".join(bits)) for bits in itertools.product("01", repeat=QUBITS)]
    result = run(circuit, outcomes, precision=0)
    assert np.all(result.data.evs >= -result.metadata["error_bound"])
    assert abs(result.data.evs.sum() - 1) <= result.metadata["error_bound"].sum() + 1e-15 < 1e-8


@seeded
@given(circuits(), st.dictionaries(st.integers(1, QUBITS - 1), st.integers(0, 1)))
def test_marginals_are_consistent(circuit, bits):
    whole, zero, one = (probability(circuit, bits | more) for more in ({}, {0: 0}, {0: 1}))
    assert abs(zero + one - whole) <= zero.error + one.error + whole.error + 1e-15 < 1e-8


@seeded
@given(circuits(), labels, st.lists(st.integers(0, 199), min_size=5, max_size=5, unique=True))
def test_relabelling_qubits_changes_nothing(circuit, label, places):
    moved = QuantumCircuit(200)
    moved.ry(0.3, sorted(set(range(200)) - set(places)))
    moved.compose(circuit, places, inplace=True)
    observable = SparseObservable(label)
    after = run(moved, observable.apply_layout(places, 200)).data.evs
    assert after == pytest.approx(run(circuit, observable).data.evs, abs=1e-10)


@seeded
@given(circuits(), labels, angles)
def test_a_circuit_and_its_inverse_are_the_identity(circuit, label, angle):
    start = QuantumCircuit(QUBITS)
    start.u(angle, 0.4, 0, range(QUBITS))
    observable = SparseObservable(label)
    echoed = run(start.compose(circuit).compose(circuit.inverse()), observable).data.evs
    assert echoed == pytest.approx(run(start, observable).data.evs, abs=1e-10)
