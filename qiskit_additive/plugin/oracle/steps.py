"""A circuit as one flat list of instructions, with a noise model's errors among them."""

from collections.abc import Collection
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    Barrier,
    BoxOp,
    BreakLoopOp,
    Clbit,
    ContinueLoopOp,
    ControlFlowOp,
    Delay,
    ForLoopOp,
    Gate,
    IfElseOp,
    Measure,
    Parameter,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import Initialize, PauliEvolutionGate
from qiskit.quantum_info import Clifford

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.running.threads import check_stopped
from qiskit_additive.plugin.circuits.matrices import is_composite
from qiskit_additive.plugin.circuits.nonunitary.channels import Relaxation
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope, named_bits
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise, noise_name
from qiskit_additive.plugin.circuits.parameters import NO_BINDINGS
from qiskit_additive.plugin.circuits.size import check_unfolded_size
from qiskit_additive.plugin.circuits.synthesis import decompose, device_steps, has_amplitudes
from qiskit_additive.plugin.instructions import Detector
from qiskit_additive.plugin.repair import safe_to_bind
from qiskit_additive.plugin.versions import PauliProductMeasurement

MAX_MATRIX_QUBITS = 10
MAX_STEPS = 10**6
# Ends the runs that are still in a `while_loop` after its last round.
CUT = Detector(0, parity=1)

# A variable, some of its values, and whether a step acts for those or for all the others.
Guard = tuple[Any, Collection[int], bool]


class Step(NamedTuple):
    """An instruction and where it acts. Without an `operation`, it only counts as acting there.

    `scope` gives the outermost circuit's bits. An error `belongs` to a measure or a delay.
    `exits` are the variables that say whether a run is in the innermost loop, and in its round.
    """

    operation: Any
    qubits: list[int]
    clbits: list[Clbit]
    noise: GateNoise | None = None
    scope: Scope = ()
    guards: tuple[Guard, ...] = ()
    belongs: type | None = None
    exits: tuple[Any, ...] = ()


class Steps:
    """Each condition is stored in a variable of its own, which then guards the steps."""

    def __init__(self, circuit: QuantumCircuit, noise: GateNoise | None, rounds: int) -> None:
        check_unfolded_size(circuit)
        self._rounds = rounds
        self._steps: list[Step] = []
        self._walk(circuit, Step(None, list(range(circuit.num_qubits)), circuit.clbits, noise))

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
        return [step for step in reversed(kept) if step.operation is not None]

    def _walk(self, circuit: QuantumCircuit, outer: Step) -> None:
        check_stopped()
        if len(self._steps) > MAX_STEPS:
            raise BudgetExceededError(f"validate runs at most {MAX_STEPS:,} instructions.")
        bit_of = dict(zip(circuit.clbits, outer.clbits, strict=False))
        for instruction in circuit.data:
            qubits = [outer.qubits[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
            bits, scope = [bit_of[clbit] for clbit in instruction.clbits], (*outer.scope, bit_of)
            step = outer._replace(operation=instruction.operation, qubits=qubits, clbits=bits)
            is_flow = isinstance(step.operation, ControlFlowOp | BreakLoopOp | ContinueLoopOp)
            (self._follow if is_flow else self._add)(step._replace(scope=scope))

    def _follow(self, step: Step) -> None:
        operation = step.operation
        if isinstance(operation, BoxOp):
            self._walk(operation.body, step)
        elif isinstance(operation, ForLoopOp | WhileLoopOp):
            self._loop(step)
        elif isinstance(operation, BreakLoopOp | ContinueLoopOp) and step.exits:
            # A run that has left its round takes no further step, so the loop is left first.
            for variable in step.exits[isinstance(operation, ContinueLoopOp) :]:
                self._store(step, variable, expr.lift(False))
        elif isinstance(operation, IfElseOp | SwitchCaseOp):
            if isinstance(operation, IfElseOp):
                test, cases = operation.condition, zip(([1], [0]), operation.blocks, strict=False)
                test = _as_expression(test)
            else:
                test, cases = expr.lift(operation.target), operation.cases_specifier()
            variable = expr.Var.new("condition", test.type)
            self._store(step, variable, test)
            taken: list[int] = []
            for labels, block in cases:
                is_named = CASE_DEFAULT not in labels
                guard = variable.var, set(labels if is_named else taken), is_named
                taken += labels
                self._walk(block, step._replace(guards=(*step.guards, guard)))
            self._store(step, variable, expr.Value(0, test.type))  # So that records merge.
        else:
            raise UnsupportedError(f"The instruction {operation.name!r} is not supported.")

    def _loop(self, step: Step) -> None:
        loop, body = step.operation, step.operation.blocks[0]
        in_loop, in_round = exits = [expr.Var.new(name, types.Bool()) for name in ("loop", "round")]
        staying, inside = (
            step._replace(guards=(*step.guards, (v.var, {1}, True)), exits=(*exits,)) for v in exits
        )
        self._store(step, in_loop, expr.lift(True))
        if isinstance(loop, WhileLoopOp):
            for count in range(self._rounds + 1):
                self._store(staying, in_round, _as_expression(loop.condition))
                if count == self._rounds:
                    self._steps.append(inside._replace(operation=CUT, qubits=[], clbits=[]))
                self._walk(body, inside)
        else:
            for index in loop.params[0]:
                self._store(staying, in_round, expr.lift(True))
                bound = body
                if isinstance(variable := loop.params[1], expr.Var):
                    self._store(step, variable, expr.lift(index, variable.type))
                elif isinstance(variable, Parameter) and variable in body.parameters:
                    # Qiskit's integers would wrap at 64 bits.
                    bound = safe_to_bind(body).assign_parameters({variable: float(index)})
                self._walk(bound, inside)
        for variable in exits:
            self._store(step, variable, expr.lift(False))  # So that records merge.

    def _store(self, step: Step, variable: Any, value: Any) -> None:
        self._steps.append(step._replace(operation=Store(variable, value), qubits=[], clbits=[]))

    def _add(self, step: Step) -> None:
        operation, qubits, noise = step.operation, step.qubits, step.noise
        if noise and (parts := noise.opened(operation)) is not None:
            self._open(parts, step)
            return
        errors = _errors(step, noise) if noise else []
        if isinstance(operation, Measure):
            self._steps += [*errors, step]
            if noise and (misreading := noise.readout(qubits[0])):
                self._steps.append(step._replace(operation=misreading.to_instruction(), qubits=[]))
            return
        if (parts := _parts(operation)) is not None:
            self._open(parts, step._replace(noise=None))
        elif not isinstance(operation, Barrier | Delay) and (
            qubits or not isinstance(operation, Gate)
        ):
            self._steps.append(step)
        self._steps += errors

    def _open(self, parts: QuantumCircuit, step: Step) -> None:
        self._steps.append(step._replace(operation=None, clbits=[]))
        self._walk(parts, step._replace(scope=()))


def _errors(step: Step, noise: GateNoise) -> list[Step]:
    from qiskit_aer.noise import thermal_relaxation_error

    operation = step.operation
    if isinstance(operation, Delay):
        waits = noise.waiting(operation, step.qubits[0], NO_BINDINGS)
        errors = [thermal_relaxation_error(*e) if isinstance(e, Relaxation) else e for e in waits]
    else:
        errors = [noise.error_on(noise_name(operation), step.qubits)]
    owner = next((kind for kind in (Measure, Delay) if isinstance(operation, kind)), None)
    return [
        Step(e.to_instruction(), step.qubits[: e.num_qubits], [], guards=step.guards, belongs=owner)
        for e in errors
        if e is not None
    ]


def _as_expression(condition: Any) -> Any:
    """A pair of a target and a value is false if the target cannot hold the value."""
    if not isinstance(condition, tuple):
        return condition
    target, value = condition
    if isinstance(target, Clbit):
        return expr.equal(target, bool(value))
    return expr.equal(target, value) if value < 2 ** len(target) else expr.lift(False)


def _parts(operation: Any) -> QuantumCircuit | None:
    """The definition of a composite operation, or of one whose matrix would be too large."""
    if is_composite(operation):
        return operation.definition
    if isinstance(operation, Initialize) and not has_amplitudes(operation):
        return operation.definition
    if device_steps(operation):
        return decompose(operation, NO_BINDINGS, False)[0]
    if operation.num_qubits <= MAX_MATRIX_QUBITS or isinstance(operation, Barrier):
        return None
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
