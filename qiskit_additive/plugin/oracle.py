"""What `validate` compares with: Qiskit's dense states, one for each classical record.

It shares with the routes only where a noise model's errors go: Qiskit applies each instruction's
own matrix.
"""

import collections
import itertools
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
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
    Reset,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import Initialize, PauliEvolutionGate
from qiskit.quantum_info import (
    Clifford,
    DensityMatrix,
    Operator,
    Pauli,
    SparseObservable,
    Statevector,
)

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.running.threads import check_stopped
from qiskit_additive.plugin.circuits.matrices import is_composite
from qiskit_additive.plugin.circuits.nonunitary.channels import Relaxation, is_channel
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope, named_bits
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise
from qiskit_additive.plugin.circuits.parameters import NO_BINDINGS
from qiskit_additive.plugin.circuits.synthesis import device_steps, has_amplitudes
from qiskit_additive.plugin.instructions import BitFlip, Detector, PauliNoise
from qiskit_additive.plugin.repair import safe_to_bind
from qiskit_additive.plugin.versions import PauliProductMeasurement

# Each limit keeps an array of Qiskit's within 64 MB.
MAX_STATEVECTOR_QUBITS = 22
MAX_DENSITY_MATRIX_QUBITS = 11
MAX_MATRIX_QUBITS = 10
# The states of all records together stay within 1 GB, and within some minutes of Python.
MAX_ENTRIES = 2**26
MAX_RECORDS = 2**12
MAX_STEPS = 10**6
# A run that is less likely than this leaves a `while_loop` for good.
NEGLIGIBLE = 1e-16

_OPERATORS = {
    **dict.fromkeys(("BIT_AND", "LOGIC_AND"), operator.and_),
    **dict.fromkeys(("BIT_OR", "LOGIC_OR"), operator.or_),
    **{"BIT_XOR": operator.xor, "EQUAL": operator.eq, "NOT_EQUAL": operator.ne},
    **{"LESS": operator.lt, "LESS_EQUAL": operator.le, "ADD": operator.add},
    **{"GREATER": operator.gt, "GREATER_EQUAL": operator.ge, "SUB": operator.sub},
    **{"SHIFT_LEFT": operator.lshift, "SHIFT_RIGHT": operator.rshift},
}

# The value of each bit and variable that is not 0.
Record = Mapping[Any, int]


class Label:
    """A place in the list that a `Jump` leads to."""


class Jump(NamedTuple):
    """Taken where the expression `test` holds."""

    label: Label
    test: Any = expr.lift(True)


class Step(NamedTuple):
    """An instruction and where it acts. Without an `operation`, it only counts as acting there.

    Attributes:
        scope: Gives the outermost circuit's bits.
        exits: Where `break_loop` and `continue_loop` lead.
        owner: For an error, the instruction that it goes with.
    """

    operation: Any
    qubits: list[int]
    clbits: list[Clbit]
    noise: GateNoise | None = None
    scope: Scope = ()
    exits: tuple[Label, ...] = ()
    owner: Any = None


class Oracle:
    """For the circuit with any values of its parameters, and for observables on `observed`."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        observed: Iterable[int],
        noise: GateNoise | None = None,
        read: Iterable[Clbit] = (),
    ) -> None:
        self._noise, self._read = noise, set(read)
        touched, is_mixed = set[int](), False
        for step in _steps_of(circuit, noise, self._read):
            is_reset = isinstance(step.operation, Reset | Initialize)
            is_noise = is_channel(step.operation)
            is_mixed |= is_noise or bool(step.clbits or (is_reset and touched & set(step.qubits)))
            touched.update(step.qubits)
        used = sorted({*touched, *observed})
        self._places = {qubit: place for place, qubit in enumerate(used or [0])}
        self.kind = DensityMatrix if is_mixed else Statevector
        limit = MAX_DENSITY_MATRIX_QUBITS if is_mixed else MAX_STATEVECTOR_QUBITS
        if len(used) > limit:
            raise BudgetExceededError(
                f"A pub uses {len(used)} qubits, and validate runs {self.kind.__name__} on at most "
                f"{limit}. Validate a smaller circuit of the same kind.",
                len(used),
            )
        self.branches: list[tuple[Record, Any]] = []

    def run(self, bound: QuantumCircuit) -> None:
        """Fill `branches`. The trace of each state is the probability of its record."""
        steps = _steps_of(bound, self._noise, self._read)
        places = {s.operation: i for i, s in enumerate(steps) if isinstance(s.operation, Label)}
        # The states that wait before each step, by their record. The earliest go on first.
        waiting: dict[int, dict[frozenset[tuple[Any, int]], Any]] = collections.defaultdict(dict)
        waiting[0][frozenset()] = self.kind.from_int(0, 2 ** len(self._places))
        for _ in range(MAX_STEPS):
            check_stopped()
            at = min(waiting, default=len(steps))
            self.branches = [(dict(key), state) for key, state in waiting.pop(at, {}).items()]
            if at == len(steps):
                return
            step, jump = steps[at], steps[at].operation
            for record, state in self.branches:
                is_taken = isinstance(jump, Jump) and _evaluated(jump.test, record, step.scope)
                following = places[jump.label] if is_taken else at + 1
                if following < at and self._term(state, "", []) < NEGLIGIBLE:
                    continue
                for new, image in self._apply(step, record, state):
                    merged, key = waiting[following], frozenset(p for p in new.items() if p[1])
                    merged[key] = merged[key] + image if key in merged else image
            count = sum(map(len, waiting.values()))
            if count > min(MAX_RECORDS, MAX_ENTRIES / 4 ** len(self._places)) > 1:
                raise BudgetExceededError(
                    f"A pub has {count} or more measurement records, each with a density matrix. "
                    "Validate a smaller circuit of the same kind.",
                    count,
                )
        raise BudgetExceededError(f"validate runs at most {MAX_STEPS:,} instructions.")

    @property
    def acceptance(self) -> float:
        return sum(self._term(state, "", []) for _, state in self.branches)

    def value(self, observable: SparseObservable) -> float:
        """Given that every detector holds."""
        total = sum(
            weight.real * self._term(state, letters, qubits)
            for letters, qubits, weight in observable.to_sparse_list()
            for _, state in self.branches
        )
        return float(total / self.acceptance)

    def _apply(self, step: Step, record: Record, state: Any) -> Iterator[tuple[Record, Any]]:
        operation, clbits = step.operation, step.clbits
        qubits = [self._places[qubit] for qubit in step.qubits]
        if isinstance(operation, Label | Jump):
            yield record, state
        elif isinstance(operation, Measure | PauliProductMeasurement):
            pauli = Operator(Pauli("Z") if isinstance(operation, Measure) else operation.pauli())
            for bit in (0, 1):
                image = state.evolve((pauli @ pauli + (-1) ** bit * pauli) / 2, qubits)
                if image.trace().real > 1e-30:
                    yield {**record, clbits[0]: bit}, image
        elif isinstance(operation, Detector):
            if sum(record.get(clbit, 0) for clbit in clbits) % 2 == operation.parity:
                yield record, state
        elif isinstance(operation, Store):
            yield _stored(operation, record, step.scope), state
        elif isinstance(operation, PauliNoise):
            yield {**record, **dict.fromkeys(clbits, 0)}, state * (1 - math.fsum(operation.params))
            for label, chance in zip(operation.labels, operation.params, strict=True):
                image = state.evolve(Operator(Pauli(label)), qubits)
                yield {**record, **dict.fromkeys(clbits, 1)}, image * chance
        elif clbits:
            table = operation.params
            if isinstance(operation, BitFlip):
                table = [[1 - table[0], table[0]], [table[0], 1 - table[0]]]
            for number, chance in enumerate(table[_number(clbits, record)]):
                yield {**record, **_bits(clbits, number)}, state * chance
        else:
            yield record, state.evolve(operation, qubits)

    def _term(self, state: Any, letters: str, qubits: list[int]) -> float:
        """Projectors act on the state first, so that they are never expanded."""
        label = ["I"] * len(self._places)
        for letter, qubit in zip(letters, qubits, strict=True):
            if letter in "XYZ":
                label[self._places[qubit]] = letter
            else:
                state = state.evolve(Operator.from_label(letter), [self._places[qubit]])
        if set(label) == {"I"}:  # Qiskit would give a vector's norm.
            return float((state.inner(state) if self.kind is Statevector else state.trace()).real)
        return float(state.expectation_value(Pauli("".join(reversed(label)))).real)


def _steps_of(
    circuit: QuantumCircuit, noise: GateNoise | None, read: Collection[Clbit]
) -> list[Step]:
    """Without the final measurements, but for those of the bits that are `read` at the end."""
    whole = Step(None, list(range(circuit.num_qubits)), circuit.clbits, noise)
    steps = list(itertools.islice(_walk(circuit, whole), MAX_STEPS + 1))
    if len(steps) > MAX_STEPS:
        raise BudgetExceededError(f"validate runs at most {MAX_STEPS:,} instructions.")
    kept, touched, live, is_kept = [], set[int](), set(read), True
    live_at: dict[Label, set[Clbit]] = {}
    jumps = {
        s.operation.label: i for i, s in [*enumerate(steps)][::-1] if type(s.operation) is Jump
    }
    first_jump = len(steps)  # Over the current step. What it may skip does not overwrite a bit.
    for place, step in reversed([*enumerate(steps)]):
        operation = step.operation
        if isinstance(operation, Measure | PauliProductMeasurement):
            is_kept = bool(touched & set(step.qubits) or live & set(step.clbits))
            live = live - set(step.clbits) if place < first_jump else live
        elif isinstance(operation, Label):
            is_kept, live_at[operation] = True, live
            first_jump = min(first_jump, jumps.get(operation, place))
        elif isinstance(operation, Jump):
            is_kept, live = True, live.union(live_at.get(operation.label, ()))
            live |= _bits_in(operation.test, step.scope)
        elif isinstance(operation, Store):
            if place < first_jump and isinstance(operation.lvalue, expr.Var):
                live = live - _bits_in(operation.lvalue, step.scope)
            is_kept, live = True, live | _bits_in(operation.rvalue, step.scope)
        elif not step.qubits:  # A detector, or noise on bits.
            is_kept = isinstance(operation, Detector) or bool(live & set(step.clbits))
            live = live.union(step.clbits if is_kept else ())
        elif not isinstance(step.owner, Measure):
            is_kept = True
        if is_kept:
            kept.append(step)
            touched.update(() if isinstance(step.owner, Delay) else step.qubits)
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
            yield Jump(end, expr.logic_not(_test(operation.condition)))
            yield from _walk(operation.blocks[0], step._replace(exits=(end, start)))
            yield Jump(start)
    elif isinstance(operation, IfElseOp | SwitchCaseOp):
        labels = [Label() for _ in operation.blocks]
        if isinstance(operation, IfElseOp):
            yield Jump(labels[0], _test(operation.condition))
            yield from map(Jump, labels[1:])
        else:
            for label, (values, _) in zip(labels, operation.cases_specifier(), strict=True):
                yield from (Jump(label, _is_case(operation.target, value)) for value in values)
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
    errors = _errors(step, noise) if noise and opened is None else ()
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


def _errors(step: Step, noise: GateNoise) -> Iterator[Step]:
    from qiskit_aer.noise import thermal_relaxation_error

    for given in noise.errors_of(step.operation, step.qubits, NO_BINDINGS):
        error = thermal_relaxation_error(*given[:4]) if isinstance(given, Relaxation) else given
        yield Step(
            error.to_instruction(), step.qubits[: error.num_qubits], [], owner=step.operation
        )


def _test(condition: Any) -> Any:
    return expr.lift_legacy_condition(condition) if isinstance(condition, tuple) else condition


def _is_case(target: Any, value: Any) -> Any:
    """The default always holds, and reads the target too."""
    target = expr.lift(target)
    return expr.equal(target, target if value is CASE_DEFAULT else expr.Value(value, target.type))


def _bits_in(node: Any, scope: Scope) -> set[Clbit]:
    held = (each.var for each in expr.iter_vars(node) if not each.standalone)
    return {bit for each in held for bit in named_bits(each, scope)}


def _parts(operation: Any) -> QuantumCircuit | None:
    """The definition of a composite operation, or of one whose matrix would be too large."""
    if is_composite(operation):
        return operation.definition
    if isinstance(operation, Initialize) and not has_amplitudes(operation):
        return operation.definition
    if steps := device_steps(operation):
        return steps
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


def _number(clbits: Sequence[Clbit], record: Record) -> int:
    return sum(record.get(clbit, 0) << place for place, clbit in enumerate(clbits))


def _bits(clbits: Sequence[Clbit], number: int) -> dict[Clbit, int]:
    return {clbit: number >> place & 1 for place, clbit in enumerate(clbits)}


def _stored(store: Store, record: Record, scope: Scope) -> Record:
    target, value = store.lvalue, _evaluated(store.rvalue, record, scope)
    if isinstance(target, expr.Index):
        place, target = _evaluated(target.index, record, scope), target.target
        value = _evaluated(target, record, scope) & ~(1 << place) | value << place
        value %= 2**target.type.width
    if target.standalone:
        return {**record, target.var: value}
    return {**record, **_bits(named_bits(target.var, scope), value)}


def _evaluated(node: Any, record: Record, scope: Scope) -> int:
    def of(child: Any) -> int:
        return _evaluated(child, record, scope)

    if isinstance(node, expr.Var):
        if node.standalone:
            return record.get(node.var, 0)
        return _number(named_bits(node.var, scope), record)
    if isinstance(node, expr.Value):
        value = int(node.value)
    elif isinstance(node, expr.Cast):
        value = bool(of(node.operand)) if node.type.kind is types.Bool else of(node.operand)
    elif isinstance(node, expr.Index):
        value = of(node.target) >> of(node.index)
    elif isinstance(node, expr.Unary):
        value = ~of(node.operand)
    else:
        value = _OPERATORS[node.op.name](of(node.left), of(node.right))
    return int(value % 2 ** getattr(node.type, "width", 1))
