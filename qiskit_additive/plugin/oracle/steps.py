"""A circuit as one flat list of instructions, with a noise model's errors among them."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    Barrier,
    BoxOp,
    Clbit,
    ControlFlowOp,
    Delay,
    ForLoopOp,
    Gate,
    IfElseOp,
    Instruction,
    Measure,
    Parameter,
    Store,
    SwitchCaseOp,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import Initialize, PauliEvolutionGate, XGate
from qiskit.quantum_info import Clifford

from additive_core.errors import BudgetExceededError, UnsupportedError
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope, named_bits
from qiskit_additive.plugin.circuits.nonunitary.noise import noise_name, open_controls
from qiskit_additive.plugin.circuits.synthesis import has_amplitudes
from qiskit_additive.plugin.instructions import Detector
from qiskit_additive.plugin.versions import PauliProductMeasurement

MAX_MATRIX_QUBITS = 10
MAX_STEPS = 10**6

# A variable, some of its values, and whether a step acts for those or for all the others.
Guard = tuple[Any, Collection[int], bool]


class Step(NamedTuple):
    """`scope` gives the outermost circuit's bits. An error `belongs` to a measure or a delay."""

    operation: Any
    qubits: list[int]
    clbits: list[Clbit]
    scope: Scope
    guards: tuple[Guard, ...]
    belongs: type | None = None


class Steps:
    """Each condition is stored in a variable of its own, which then guards the steps."""

    def __init__(self, circuit: QuantumCircuit, noise_model: Any) -> None:
        self._model = noise_model
        self._steps: list[Step] = []
        self._walk(circuit, range(circuit.num_qubits), circuit.clbits, ())

    def without_final_measurements(self, read: Collection[Clbit]) -> list[Step]:
        kept, touched, live, is_kept = [], set[int](), set(read), True
        for step in reversed(self._steps):
            operation = step.operation
            if isinstance(operation, Measure | PauliProductMeasurement):
                is_kept = bool(touched & set(step.qubits) or live & set(step.clbits))
                live -= set() if step.guards else set(step.clbits)
            elif isinstance(operation, Detector):
                is_kept, live = True, live | set(step.clbits)
            elif isinstance(operation, Store):
                held = (
                    node.var for node in expr.iter_vars(operation.rvalue) if not node.standalone
                )
                is_kept, live = True, live.union(*(named_bits(v, step.scope) for v in held))
            elif not step.qubits:
                is_kept = bool(live & set(step.clbits))
                live |= set(step.clbits) if is_kept else set()
            elif step.belongs is not Measure:
                is_kept = True
            if is_kept:
                kept.append(step)
                touched.update(step.qubits if step.belongs is not Delay else ())
        return kept[::-1]

    def _walk(
        self,
        circuit: QuantumCircuit,
        places: Sequence[int],
        clbits: Sequence[Clbit],
        guards: tuple[Guard, ...],
        outer: Scope = (),
    ) -> None:
        bit_of = dict(zip(circuit.clbits, clbits, strict=False))
        scope = (*outer, bit_of)
        for instruction in circuit.data:
            qubits = [places[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
            bits = [bit_of[clbit] for clbit in instruction.clbits]
            step = Step(instruction.operation, qubits, bits, scope, guards)
            (self._follow if isinstance(step.operation, ControlFlowOp) else self._add)(step)

    def _follow(self, step: Step) -> None:
        operation, where = step.operation, (step.qubits, step.clbits)
        if isinstance(operation, BoxOp):
            self._walk(operation.body, *where, step.guards, step.scope)
        elif isinstance(operation, ForLoopOp):
            indices, variable, body = operation.params
            if len(self._steps) + len(indices[: MAX_STEPS + 1]) > MAX_STEPS:
                raise BudgetExceededError(f"validate runs at most {MAX_STEPS:,} instructions.")
            for index in indices:
                is_bound = isinstance(variable, Parameter) and variable in body.parameters
                if isinstance(variable, expr.Var):
                    self._store(step, variable, expr.lift(index, variable.type))
                bound = body.assign_parameters({variable: index}) if is_bound else body
                self._walk(bound, *where, step.guards, step.scope)
        elif isinstance(operation, IfElseOp | SwitchCaseOp):
            if isinstance(operation, IfElseOp):
                test, cases = operation.condition, zip(([1], [0]), operation.blocks, strict=False)
                test = _equality(*test) if isinstance(test, tuple) else test
            else:
                test, cases = expr.lift(operation.target), operation.cases_specifier()
            variable = expr.Var.new("condition", test.type)
            self._store(step, variable, test)
            taken: list[int] = []
            for labels, block in cases:
                is_named = CASE_DEFAULT not in labels
                guard = variable.var, set(labels if is_named else taken), is_named
                taken += labels
                self._walk(block, *where, (*step.guards, guard), step.scope)
            self._store(step, variable, expr.Value(0, test.type))  # So that records merge.
        else:
            raise UnsupportedError(f"The instruction {operation.name!r} is not supported.")

    def _store(self, step: Step, variable: Any, value: Any) -> None:
        self._steps.append(Step(Store(variable, value), [], [], step.scope, step.guards))

    def _add(self, step: Step) -> None:
        operation, qubits, model = step.operation, step.qubits, self._model
        inside = qubits, step.clbits, step.guards
        if model is not None and (flipped := open_controls(operation, qubits)):
            closed = operation.to_mutable()
            closed.ctrl_state = None
            flips = [(XGate(label=operation.label), [qubit]) for qubit in flipped]
            for gate, places in (*flips, (closed, qubits), *flips):
                self._add(step._replace(operation=gate, qubits=places))
            return
        if isinstance(operation, Initialize) and not has_amplitudes(operation):
            self._walk(operation.definition.decompose(), *inside)
            return
        errors = [] if model is None else self._errors(step)
        if isinstance(operation, Measure):
            self._steps += [*errors, step, *self._readout(step)]
            return
        if type(operation) in (Gate, Instruction) and operation.definition is not None:
            self._walk(operation.definition, *inside)
        elif len(qubits) > MAX_MATRIX_QUBITS and not isinstance(operation, Barrier):
            self._walk(_parts(operation), *inside)
        elif not isinstance(operation, Barrier | Delay | Gate) or (
            qubits and isinstance(operation, Gate)
        ):
            self._steps.append(step)
        self._steps += errors

    def _errors(self, step: Step) -> list[Step]:
        model, operation, name = self._model, step.operation, noise_name(step.operation)
        local = model._local_quantum_errors.get(name, {}).get(tuple(step.qubits))
        errors = [local or model._default_quantum_errors.get(name)]
        if isinstance(operation, Delay):
            errors += [each._func(operation, step.qubits) for each in model._custom_noise_passes]
        owner = next((kind for kind in (Measure, Delay) if isinstance(operation, kind)), None)
        return [
            Step(
                error.to_instruction(), step.qubits[: error.num_qubits], [], (), step.guards, owner
            )
            for error in errors
            if error is not None
        ]

    def _readout(self, step: Step) -> list[Step]:
        if self._model is None:
            return []
        error = self._model._local_readout_errors.get(tuple(step.qubits))
        error = error or self._model._default_readout_error
        return [step._replace(operation=error.to_instruction(), qubits=[])] if error else []


def _equality(target: Any, value: int) -> Any:
    """False for a value that the target cannot hold."""
    if isinstance(target, Clbit):
        return expr.equal(target, bool(value))
    return expr.equal(target, value) if value < 2 ** len(target) else expr.lift(False)


def _parts(operation: Any) -> QuantumCircuit:
    """The definition of an operation whose matrix would be too large."""
    if isinstance(operation, Clifford):
        return operation.to_circuit()
    # The definition of an evolution gate is only a product formula.
    if isinstance(operation, PauliEvolutionGate) or not getattr(operation, "definition", None):
        raise BudgetExceededError(
            f"validate needs the matrix of {operation.name!r} on {operation.num_qubits} qubits, "
            f"and the limit is {MAX_MATRIX_QUBITS}. Decompose it, or validate a smaller circuit.",
            operation.num_qubits,
        )
    return operation.definition
