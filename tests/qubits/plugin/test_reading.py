"""Long circuits are read through Qiskit's C API, and must come out as Python reads them."""

import dataclasses
import importlib
import types

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Gate, InverseModifier, Parameter, library

from qiskit_additive import UnsupportedError
from qiskit_additive.plugin.circuits import builder, reading
from qiskit_additive.plugin.circuits.lowering import lower
from tests.qubits.oracles import STANDARD_GATES
from tests.qubits.plugin.test_modifiers import Borrower, NotAnX, mutated

if not hasattr(pytest.importorskip("qiskit.capi"), "qk_circuit_view_instruction"):
    pytest.skip("This Qiskit has no views of instructions.", allow_module_level=True)

THETA = Parameter("θ")


def standard_gates(rng, rounds=1):
    circuit = QuantumCircuit(6)
    for gate in [*STANDARD_GATES.values()] * rounds:
        gate = gate.base_class(*rng.uniform(-4, 4, len(gate.params)))
        circuit.append(gate, rng.permutation(6)[: gate.num_qubits].tolist())
    return circuit


def odd_gates():
    return [
        *(Borrower(name) for name in ("x", "rx", "measure")),
        NotAnX(),
        library.XGate(label="h"),
        library.CXGate(ctrl_state=0),
        library.CRZGate(0.4, ctrl_state=0),
        library.RXGate(2),
        library.RYGate(2 * THETA),
        library.UGate(0.1, THETA, 0.3),
        library.RZGate((THETA + 1).assign(THETA, 0.2)),
        mutated(library.SGate(), name="h"),
        mutated(library.CXGate(), ctrl_state=0, name="cz"),
        AnnotatedOperation(library.TGate(), InverseModifier()),
        standard_gates(np.random.default_rng(0)).to_gate(),
        AnnotatedOperation(standard_gates(np.random.default_rng(1)).to_gate(), InverseModifier()),
    ]


@pytest.fixture
def spliced(monkeypatch):
    """Reads every circuit in bulk, in short pieces. Returns the lengths of the runs."""
    for name, value in {"SHORTEST_CIRCUIT": 0, "SHORTEST_RUN": 2, "PIECE": 37}.items():
        monkeypatch.setattr(reading, name, value)
    sizes, extend = [], builder.Builder.extend
    monkeypatch.setattr(
        builder.Builder,
        "extend",
        lambda b, uses: sizes.append(len(uses.numbers)) or extend(b, uses),
    )
    return sizes


def test_both_readers_give_the_same_circuit(spliced, monkeypatch):
    rng, circuit = np.random.default_rng(2), QuantumCircuit(7, 1)
    for gate in odd_gates():
        circuit.compose(standard_gates(rng), rng.permutation(7)[:6].tolist(), inplace=True)
        circuit.append(gate, rng.permutation(7)[: gate.num_qubits].tolist())
    circuit.measure(2, 0)
    circuit.reset(3)
    with circuit.if_test((0, 1)):
        circuit.compose(standard_gates(rng), range(1, 7), inplace=True)
    circuit.compose(standard_gates(rng), range(6), inplace=True)
    values = np.array([[0.3], [1.1]])
    in_bulk = lower(circuit, values)
    assert sum(spliced) > 0.7 * len(circuit)
    monkeypatch.setattr(reading, "_reader", lambda: None)
    in_python = lower(circuit, values)
    np.testing.assert_equal(dataclasses.asdict(in_bulk), dataclasses.asdict(in_python))


@pytest.mark.usefixtures("spliced")
@pytest.mark.parametrize(
    ("gate", "error", "text"),
    [
        (Gate("x", 1, []), UnsupportedError, "has no definition"),
        (library.RXGate(float("nan")), ValueError, "NaN"),
    ],
)
def test_a_bad_gate_among_good_ones_is_refused(gate, error, text):
    circuit = standard_gates(np.random.default_rng(3))
    circuit.append(gate, [0])
    with pytest.raises(error, match=text):
        lower(circuit.compose(circuit))


def test_an_api_that_has_changed_is_not_used():
    api = importlib.import_module("qiskit.capi")
    fields = api.QkCircuitInstructionView._fields_
    changes = {
        "QkCircuitInstructionView": type(
            "View", (reading.ctypes.Structure,), {"_fields_": fields[1:] + fields[:1]}
        ),
        "qk_param_as_real": api.qk_param_kind,
        "QkParamKind": types.SimpleNamespace(Real=api.QkParamKind.Int),
    }
    assert reading._is_as_expected(api)
    for name, value in changes.items():
        assert not reading._is_as_expected(types.SimpleNamespace(**vars(api) | {name: value}))
