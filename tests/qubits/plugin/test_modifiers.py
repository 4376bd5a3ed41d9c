"""Every library gate under every modifier, and gates that are not what they are called."""

import inspect

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlledGate,
    ControlModifier,
    Gate,
    Instruction,
    InverseModifier,
    Parameter,
    ParameterVector,
    PowerModifier,
    Reset,
    library,
)
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector, random_unitary
from qiskit.synthesis import QDrift

from qiskit_additive import UnsupportedError
from qiskit_additive.model.circuit import LETTERS
from qiskit_additive.plugin.circuits.lowering import lower
from qiskit_additive.plugin.circuits.parameters import Bindings
from qiskit_additive.plugin.versions import VERSION, PauliProductRotationGate
from tests.qubits.oracles import STANDARD_GATES, assert_within_bound, brickwork, exact_value, run

pytestmark = pytest.mark.filterwarnings(
    "ignore::scipy.sparse.SparseEfficiencyWarning",
    "ignore::DeprecationWarning",
    "ignore::PendingDeprecationWarning",
)

ANGLES = [0.7, -1.9, 2.6, 1.1]
UNITARY = random_unitary(2, seed=1).data
CLASHING = SparsePauliOp(["XZ", "ZI", "II"], [0.7, -0.5, 0.4])

# Each takes four angles, which may be parameters.
WITH_ANGLES = {
    **{
        gate.base_class.__name__: lambda *a, gate=gate: gate.base_class(*a[: len(gate.params)])
        for gate in STANDARD_GATES.values()
        if gate.params
    },
    "GlobalPhaseGate": lambda a, *_: library.GlobalPhaseGate(a),
    "CUGate, open": lambda *a: library.CUGate(*a, ctrl_state=0),
    "MCPhaseGate": lambda a, *_: library.MCPhaseGate(a, 2, ctrl_state=1),
    "MCU1Gate": lambda a, *_: library.MCU1Gate(a, 2),
    "MSGate": lambda a, *_: library.MSGate(2, a),
    "PauliProductRotationGate": lambda a, *_: PauliProductRotationGate(Pauli("-XY"), a),
    "PauliEvolutionGate, commuting": lambda a, *_: library.PauliEvolutionGate(CLASHING[1:], a),
}
FIXED = {
    **{g.base_class.__name__: g.base_class for g in STANDARD_GATES.values() if not g.params},
    "C3XGate": library.C3XGate,
    "C4XGate": library.C4XGate,
    "MCXGate": lambda: library.MCXGate(3, ctrl_state=2),
    "MCXGrayCode": lambda: library.MCXGrayCode(3),
    "MCXRecursive": lambda: library.MCXRecursive(3),
    "MCXVChain": lambda: library.MCXVChain(3),
    "MCMTGate": lambda: library.MCMTGate(library.UGate(*ANGLES[:3]), 1, 2),
    "DiagonalGate": lambda: library.DiagonalGate(np.exp(1j * np.array(ANGLES)).tolist()),
    "Isometry": lambda: library.Isometry(UNITARY, 0, 0),
    "LinearFunction": lambda: library.LinearFunction([[1, 1], [0, 1]]),
    "MCGupDiag": lambda: library.MCGupDiag(UNITARY, 1, 0, 0),
    "PauliGate": lambda: library.PauliGate("XY"),
    "PermutationGate": lambda: library.PermutationGate([2, 0, 1]),
    "RVGate": lambda: library.RVGate(*ANGLES[:3]),
    "UCGate": lambda: library.UCGate([UNITARY, UNITARY.T]),
    "UCPauliRotGate": lambda: library.UCPauliRotGate(ANGLES[:2], "Y"),
    "UCRXGate": lambda: library.UCRXGate(ANGLES[:2]),
    "UCRYGate": lambda: library.UCRYGate(ANGLES[:2]),
    "UCRZGate": lambda: library.UCRZGate(ANGLES[:2]),
    "UnitaryGate": lambda: library.UnitaryGate(UNITARY),
    "PauliEvolutionGate": lambda: library.PauliEvolutionGate(CLASHING, 0.8),
    "HamiltonianGate": lambda: library.HamiltonianGate(CLASHING.to_matrix(), 0.8),
    "AndGate": lambda: library.AndGate(2, [1, -1]),
    "OrGate": lambda: library.OrGate(2),
    "BitwiseXorGate": lambda: library.BitwiseXorGate(2, 1),
    "InnerProductGate": lambda: library.InnerProductGate(1),
    "QFTGate": lambda: library.QFTGate(2),
    "ExactReciprocalGate": lambda: library.ExactReciprocalGate(1, 0.3),
    "IntegerComparatorGate": lambda: library.IntegerComparatorGate(2, 2),
    "LinearAmplitudeFunctionGate": lambda: library.LinearAmplitudeFunctionGate(
        1, 1, 0, (0, 1), (0, 1)
    ),
    "LinearPauliRotationsGate": lambda: library.LinearPauliRotationsGate(1, 0.4, 0.2),
    "PiecewiseChebyshevGate": lambda: library.PiecewiseChebyshevGate(0.4, 1),
    "PiecewiseLinearPauliRotationsGate": lambda: library.PiecewiseLinearPauliRotationsGate(
        1, [0], [0.4], [0.2]
    ),
    "PiecewisePolynomialPauliRotationsGate": lambda: library.PiecewisePolynomialPauliRotationsGate(
        1, [0, 2], [[0.4, 0.2]]
    ),
    "PolynomialPauliRotationsGate": lambda: library.PolynomialPauliRotationsGate(1, [0.4, 0.2]),
    "QuadraticFormGate": lambda: library.QuadraticFormGate(1, [[1]], [0], 0),
    "FullAdderGate": lambda: library.FullAdderGate(1),
    "HalfAdderGate": lambda: library.HalfAdderGate(1),
    "ModularAdderGate": lambda: library.ModularAdderGate(1),
    "MultiplierGate": lambda: library.MultiplierGate(1, 1 if VERSION >= (2, 2) else 2),
    "StatePreparation": lambda: library.StatePreparation(UNITARY[0]),
    "UniformSuperpositionGate": lambda: library.UniformSuperpositionGate(3, 2),
    "GraphStateGate": lambda: library.GraphStateGate([[0, 1], [1, 0]]),
    "PhaseOracleGate": lambda: library.PhaseOracleGate("a & ~b"),
    "BitFlipOracleGate": lambda: library.BitFlipOracleGate("a & ~b"),
}
FIXED = {name: make for name, make in FIXED.items() if hasattr(library, name)}

CONTROL, OPEN, INVERSE = ControlModifier(1), ControlModifier(2, 1), InverseModifier()
ANNOTATIONS = [[CONTROL], [INVERSE, OPEN], [PowerModifier(-2), ControlModifier(1, 0)]]
ROOT = [PowerModifier(0.3), CONTROL]
METHODS = [
    lambda gate: gate,
    lambda gate: gate.control(1, annotated=False),
    lambda gate: gate.control(1, ctrl_state=0, annotated=False),
    lambda gate: gate.inverse(),
    lambda gate: gate.power(2),
]


def holding(operation):
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits)
    return circuit


def assert_acts_as(operation, reference=None, values=None):
    """The rotations take a generic state where `Operator` does, at the last point of `values`."""
    size = 2**operation.num_qubits
    state = np.random.default_rng(3).normal(size=2 * size).view(complex)
    state /= np.linalg.norm(state)
    expected = (Operator(operation).data if reference is None else reference) @ state
    circuit = holding(operation)
    lowered = lower(circuit, None if values is None else Bindings(circuit.parameters, values)).at(
        -1
    )
    paulis, indices = lowered.paulis, np.arange(size)
    for angle, start, stop in zip(lowered.values, paulis.starts, paulis.starts[1:], strict=False):
        qubits, letters = paulis.qubits[start:stop], paulis.letters[start:stop]
        x, z = (letters >> 1) @ (1 << qubits), (letters & 1) @ (1 << qubits)
        signs = (-1.0) ** np.bitwise_count(indices & z)
        turned = 1j ** np.sum(letters == LETTERS.index("Y")) * (signs * state)[indices ^ x]
        state = np.cos(angle / 2) * state - 1j * np.sin(angle / 2) * turned
    phase = np.exp(1j * np.angle(np.vdot(state, expected)))
    assert np.linalg.norm(phase * state - expected) <= lowered.drift + 1e-13
    assert lowered.drift < 1e-8


def variants(gate):
    """Those of `METHODS` that Qiskit can make of it, as None for the others."""
    for method in METHODS:
        try:
            yield method(gate)
        except Exception:
            yield None


def test_the_list_of_library_gates_is_whole():
    classes = {n for n, c in vars(library).items() if inspect.isclass(c) and issubclass(c, Gate)}
    assert classes - {*WITH_ANGLES, *FIXED} == {"WeightedSumGate"}  # It has no `Operator`.


@pytest.mark.parametrize("name", [*WITH_ANGLES, *FIXED])
def test_a_library_gate_under_every_modifier(name):
    gate = FIXED[name]() if name in FIXED else WITH_ANGLES[name](*ANGLES)
    annotations = [*ANNOTATIONS, ROOT] if gate.num_qubits <= 2 else ANNOTATIONS
    for operation in [*variants(gate), *(AnnotatedOperation(gate, m) for m in annotations)]:
        if operation is not None and operation.num_qubits:
            assert_acts_as(operation)


@pytest.mark.parametrize("name", WITH_ANGLES)
def test_a_parametrised_gate_under_every_modifier(name):
    symbols = ParameterVector("a", 4)
    gate, bound = WITH_ANGLES[name](*symbols), WITH_ANGLES[name](*ANGLES)
    fixed = np.array([ANGLES[: len(holding(gate).parameters)]])
    swept = np.concatenate([fixed / 3, fixed])
    for operation in filter(None, variants(gate)):
        if operation.num_qubits:
            reference = Operator(holding(operation).assign_parameters(fixed[0])).data
            assert_acts_as(operation, reference, swept)
    for modifiers, values in [*((m, swept) for m in ANNOTATIONS), (ROOT, fixed)]:
        reference = Operator(AnnotatedOperation(bound, modifiers)).data
        assert_acts_as(AnnotatedOperation(gate, modifiers), reference, values)


@pytest.mark.parametrize("gate", [library.ZGate(), library.SXGate(), library.YGate()])
def test_many_controls(gate):
    assert_acts_as(AnnotatedOperation(gate, ControlModifier(9, 0b101101110)))


@pytest.mark.parametrize("steps", [[], [PowerModifier(0)], [INVERSE, OPEN, *ROOT, INVERSE]])
def test_no_modifier_and_those_on_both_sides_of_a_root(steps):
    for gate in (library.YGate(), library.UGate(*ANGLES[:3])):
        assert_acts_as(AnnotatedOperation(gate, steps))


def test_a_power_that_is_no_number_is_refused():
    for steps in ([PowerModifier(np.nan), CONTROL], [PowerModifier(np.inf), *ROOT]):
        with pytest.raises(ValueError, match="power that is NaN or infinite"):
            lower(holding(AnnotatedOperation(library.XGate(), steps)))


def test_a_gate_that_only_the_transpiler_defines():
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.append(library.WeightedSumGate(1, [1]), [0, 1])
    assert_within_bound(run(circuit, "ZI"), -1)


def test_an_open_cu_keeps_its_phase():
    gamma = Parameter("gamma")
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cu(0, 0, 0, gamma, 0, 1, ctrl_state=0)
    assert_within_bound(run(circuit.assign_parameters([np.pi]), "IX", precision=0), -1)
    assert_within_bound(run(circuit, "IX", [[np.pi], [1]], precision=0), np.cos([np.pi, 1]))


def test_a_controlled_namesake_of_x():
    inner = QuantumCircuit(1, name="x")
    inner.z(0)
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.append(inner.to_gate().control(1, annotated=True), [0, 1])
    assert_within_bound(run(circuit, "ZI", precision=0), 1)


def test_an_annotated_evolution_ignores_its_synthesis():
    gate = library.PauliEvolutionGate(SparsePauliOp(["XI", "IX"]), 0.5, synthesis=QDrift(seed=1))
    result = run(holding(AnnotatedOperation(gate, INVERSE)), "IZ", precision=0)
    assert_within_bound(result, np.cos(1))


def test_a_product_formula_under_modifiers_is_inside_the_error():
    def circuit(time):
        gate = library.PauliEvolutionGate(CLASHING, time)
        steps = [PowerModifier(3), CONTROL]
        return brickwork(3, 2, 1.0).compose(holding(AnnotatedOperation(gate, steps)))

    result = run(circuit(Parameter("t")), "IZX", [[0.3], [0.9]], precision=1e-3)
    expected = [exact_value(circuit(time), "IZX") for time in (0.3, 0.9)]
    assert np.abs(expected).min() > 0.01
    assert_within_bound(result, expected)


class Borrower(Gate):
    def __init__(self, name):
        super().__init__(name, 1, [])

    def _define(self):
        self.definition = holding(library.RYGate(1.0))


@pytest.mark.parametrize("name", ["x", "delay", "barrier", "measure", "reset", "kraus", "qft"])
def test_a_borrowed_name_means_nothing(name):
    assert_within_bound(run(holding(Borrower(name)), "Z"), np.cos(1.0))
    assert_acts_as(AnnotatedOperation(Borrower(name), [INVERSE, CONTROL]))
    opaque = Gate(name, 1, [])
    for operation in (opaque, Instruction(name, 1, 0, []), AnnotatedOperation(opaque, CONTROL)):
        with pytest.raises(UnsupportedError, match=f"'{name}' has no definition"):
            run(holding(operation), "Z" * operation.num_qubits)


class TwoFaced(Gate):
    """Its matrix is an RX, and its definition turns about `axis`."""

    def __init__(self, angle, axis):
        super().__init__("two-faced", 1, [angle])
        self.axis = axis

    def _define(self):
        self.definition = holding(self.axis(self.params[0]))

    def __array__(self, dtype=None, copy=None):
        return 1j * library.RXGate(self.params[0]).to_matrix()


class NotAnX(library.XGate):
    def __array__(self, dtype=None, copy=None):
        return UNITARY


def mutated(gate, **changes):
    gate = gate.to_mutable()
    gate.definition = gate.definition  # Qiskit keeps it from now on, stale or not.
    for name, value in changes.items():
        setattr(gate, name, value)
    return gate


@pytest.mark.parametrize(
    "gate",
    [
        TwoFaced(0.8, library.RXGate),
        TwoFaced(0.8, library.RYGate),
        mutated(library.QFTGate(2), definition=holding(library.CXGate())),
        mutated(library.PauliGate("XY"), params=["ZX"]),
        mutated(library.RVGate(1, 2, 3), params=[0.3, 0.2, 0.1]),
        mutated(library.CRXGate(0.3, ctrl_state=0), params=[1.3]),
        mutated(library.CXGate(), ctrl_state=0, name="cz"),
        mutated(library.SGate(), name="h"),
        mutated(library.MCXGate(3), definition=holding(library.QFTGate(4))),
        ControlledGate(
            "cx",
            2,
            [],
            definition=holding(library.CHGate()),
            base_gate=library.UnitaryGate(UNITARY),
        ),
    ],
)
def test_subclasses_and_mutated_gates_act_as_in_operator(gate):
    assert_acts_as(gate)
    assert_acts_as(AnnotatedOperation(gate, CONTROL))


def test_a_subclass_of_a_standard_gate_acts_as_in_statevector():
    """A circuit stores it as the standard gate, and an annotation keeps it whole."""
    circuit = holding(NotAnX())
    assert_within_bound(run(circuit, "Z"), Statevector(circuit).expectation_value(Pauli("Z")))
    assert_acts_as(AnnotatedOperation(NotAnX(), CONTROL))


def test_a_swept_definition_is_held_to_the_matrix():
    angle, values = Parameter("a"), [[0.0], [1.0]]
    assert_within_bound(run(holding(TwoFaced(angle, library.RXGate)), "Y", values), -np.sin([0, 1]))
    with pytest.raises(UnsupportedError, match="cannot be swept"):
        run(holding(TwoFaced(angle, library.RYGate)), "Y", values)


def test_a_parameter_is_not_mistaken_for_its_namesake():
    gate = Gate("stray", 1, [Parameter("a")])
    gate.definition = holding(library.RXGate(Parameter("a")))
    with pytest.raises(ValueError, match="not one of the circuit's"):
        run(holding(gate), "Z", [1.0])


def test_only_unitaries_take_modifiers():
    with pytest.raises(UnsupportedError, match="'reset' is not unitary"):
        run(holding(AnnotatedOperation(Reset(), CONTROL)), "ZZ")
