"""A circuit as one flat list of instructions and jumps, with a noise model's errors among them."""

import itertools
from collections.abc import Collection, Iterator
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
    IfElseOp,
    Measure,
    Parameter,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import Initialize, PauliEvolutionGate
from qiskit.quantum_info import Clifford

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.running.threads import check_stopped
from qiskit_additive.plugin.circuits.matrices import is_composite
from qiskit_additive.plugin.circuits.nonunitary.channels import Relaxation
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope, named_bits
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise, noise_name
from qiskit_additive.plugin.circuits.parameters import NO_BINDINGS
from qiskit_additive.plugin.circuits.synthesis import decompose, device_steps, has_amplitudes
from qiskit_additive.plugin.instructions import Detector
from qiskit_additive.plugin.repair import safe_to_bind
from qiskit_additive.plugin.versions import PauliProductMeasurement

MAX_MATRIX_QUBITS = 10
MAX_STEPS = 10**6


class Label:
    """A place in the list that a `Jump` leads to."""


class Jump(NamedTuple):
    """Taken where `test` has one of the `values`, or with `is_unless` where it has none."""

    label: Label
    test: Any = expr.lift(True)
    values: Collection[int] = (1,)
    is_unless: bool = False


class Step(NamedTuple):
    """An instruction and where it acts. Without an `operation`, it only counts as acting there.

    Attributes:
        scope: Gives the outermost circuit's bits.
        exits: Where `break_loop` and `continue_loop` lead.
        belongs: For an error, whether it is part of a measure or of a delay.
    """

    operation: Any
    qubits: list[int]
    clbits: list[Clbit]
    noise: GateNoise | None = None
    scope: Scope = ()
    exits: tuple[Label, ...] = ()
    belongs: type | None = None


def steps_of(
    circuit: QuantumCircuit, noise: GateNoise | None, read: Collection[Clbit]
) -> list[Step]:
    """Without the final measurements, but for those of the bits that are `read` at the end."""
    whole = Step(None, list(range(circuit.num_qubits)), circuit.clbits, noise)
    steps = list(itertools.islice(_walk(circuit, whole), MAX_STEPS + 1))
    if len(steps) > MAX_STEPS:
        raise BudgetExceededError(f"validate runs at most {MAX_STEPS:,} instructions.")
    kept, touched, live, is_kept = [], set[int](), set(read), True
    live_at: dict[Label, set[Clbit]] = {}
    for step in reversed(steps):
        operation = step.operation
        if isinstance(operation, Measure | PauliProductMeasurement):
            is_kept = bool(touched & set(step.qubits) or live & set(step.clbits))
            live = live - set(step.clbits)
        elif isinstance(operation, Label):
            is_kept, live_at[operation] = True, live
        elif isinstance(operation, Jump):
            is_kept, live = True, live.union(live_at.get(operation.label, ()))
            live |= _bits_in(operation.test, step.scope)
        elif isinstance(operation, Store):
            is_kept, live = True, live | _bits_in(operation.rvalue, step.scope)
        elif not step.qubits:  # A detector, or noise on bits.
            is_kept = isinstance(operation, Detector) or bool(live & set(step.clbits))
            live = live.union(step.clbits if is_kept else ())
        elif step.belongs is not Measure:
            is_kept = True
        if is_kept:
            kept.append(step)
            touched.update(step.qubits if step.belongs is not Delay else ())
    return [step for step in reversed(kept) if step.operation is not None]


def _walk(circuit: QuantumCircuit, outer: Step) -> Iterator[Step]:
    check_stopped()
    bit_of = dict(zip(circuit.clbits, outer.clbits, strict=False))
    outer = outer._replace(scope=(*outer.scope, bit_of))
    for instruction in circuit.data:
        qubits = [outer.qubits[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
        bits, operation = [bit_of[clbit] for clbit in instruction.clbits], instruction.operation
        step = outer._replace(operation=operation, qubits=qubits, clbits=bits)
        if isinstance(operation, ControlFlowOp | BreakLoopOp | ContinueLoopOp):
            for part in _flow(step):
                yield part if isinstance(part, Step) else Step(part, [], [], scope=step.scope)
        else:
            yield from _with_errors(step)


def _flow(step: Step) -> Iterator[Step | Label | Jump | Store]:
    operation, start, end = step.operation, Label(), Label()
    if isinstance(operation, BoxOp):
        yield from _walk(operation.body, step)
    elif isinstance(operation, ForLoopOp):
        indices, variable, body = operation.params
        for index in indices:
            bound, following = body, Label()
            if isinstance(variable, expr.Var):
                yield Store(variable, expr.lift(index, variable.type))
            elif isinstance(variable, Parameter) and variable in body.parameters:
                bound = safe_to_bind(body).assign_parameters({variable: float(index)})
            yield from _walk(bound, step._replace(exits=(end, following)))
            yield following
    elif isinstance(operation, WhileLoopOp):
        yield start
        for _ in range(2):  # No run reaches the second round: it shows what may follow the first.
            yield Jump(end, *_test(operation.condition), is_unless=True)
            yield from _walk(operation.blocks[0], step._replace(exits=(end, start)))
            yield Jump(start)
    elif isinstance(operation, IfElseOp | SwitchCaseOp):
        labels = [Label() for _ in operation.blocks]
        if isinstance(operation, IfElseOp):
            yield Jump(labels[0], *_test(operation.condition))
            yield from map(Jump, labels[1:])
        else:
            for label, (values, _) in zip(labels, operation.cases_specifier(), strict=True):
                is_default, test = CASE_DEFAULT in values, expr.lift(operation.target)
                yield Jump(label, test, () if is_default else values, is_default)
        for label, block in zip(labels, operation.blocks, strict=True):
            yield from (Jump(end), label)
            yield from _walk(block, step)
    elif isinstance(operation, BreakLoopOp | ContinueLoopOp) and step.exits:
        yield Jump(step.exits[isinstance(operation, ContinueLoopOp)])
    else:
        raise UnsupportedError(f"The instruction {operation.name!r} is not supported here.")
    yield end


def _with_errors(step: Step) -> Iterator[Step]:
    operation, qubits, noise = step.operation, step.qubits, step.noise
    opened = noise.opened(operation) if noise else None
    errors = _errors(step, noise) if noise and opened is None else []
    if isinstance(operation, Measure):
        yield from (*errors, step)
        if noise and (misreading := noise.readout(qubits[0])):
            yield step._replace(operation=misreading.to_instruction(), qubits=[])
        return
    if (parts := _parts(operation) if opened is None else opened) is not None:
        yield step._replace(operation=None, clbits=[])
        yield from _walk(parts, Step(None, qubits, step.clbits, None if opened is None else noise))
    elif not isinstance(operation, Barrier | Delay):
        yield step
    yield from errors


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
        Step(e.to_instruction(), step.qubits[: e.num_qubits], [], belongs=owner)
        for e in errors
        if e is not None
    ]


def _test(condition: Any) -> tuple[Any, tuple[int]]:
    """What a condition reads, and the value for which it holds."""
    target, value = condition if isinstance(condition, tuple) else (condition, 1)
    return expr.lift(target), (int(value),)


def _bits_in(node: Any, scope: Scope) -> set[Clbit]:
    held = (each.var for each in expr.iter_vars(node) if not each.standalone)
    return {bit for each in held for bit in named_bits(each, scope)}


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
