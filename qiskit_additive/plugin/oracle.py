"""What `validate` compares with: Qiskit's dense states, one for each classical record.

It shares with the routes only where a noise model's errors go: Qiskit applies each instruction's
own matrix.
"""

import itertools
import math
import operator
from collections.abc import Generator, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import qiskit.circuit as sdk
from qiskit import QuantumCircuit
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
from qiskit_additive.plugin.circuits.nonunitary.channels import Relaxation, is_channel
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope, places_of
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise
from qiskit_additive.plugin.circuits.parameters import NO_BINDINGS
from qiskit_additive.plugin.circuits.synthesis import device_steps, is_composite, is_named_state
from qiskit_additive.plugin.instructions import Detector, PauliNoise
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

# The places of the bits, also of variables, that are 1.
Record = frozenset[Hashable]
# The trace of each state is the probability of its record.
Branches = list[tuple[Record, Any]]


class Step(NamedTuple):
    """An instruction, or the expression of a test, and where it acts.

    Attributes:
        scope: Gives the outermost circuit's bits.
        path: Tells it from the other instructions, but not from itself in a `while_loop`.
        is_tested: Whether a test, or a jump before it, decides if it runs.
        exits: What each `break_loop`, and each `continue_loop`, has taken out of the present loop.
        action: What is applied: the instruction itself, one of its errors, or nothing.
    """

    operation: Any
    qubits: list[int]
    clbits: list[sdk.Clbit]
    noise: GateNoise | None = None
    scope: Scope = ()
    path: tuple[int, ...] = ()
    is_tested: bool = False
    exits: tuple[list[Branches], ...] = ()
    action: Any = None


class Oracle:
    """For the circuit with any values of its parameters, and for observables on `observed`."""

    def __init__(
        self, circuit: QuantumCircuit, observed: Iterable[int], noise: GateNoise | None = None
    ) -> None:
        self.branches: Branches = []
        self._noise = noise
        steps = list(self._steps(circuit))
        self._final = _final_paths(steps)
        touched, is_mixed = set[int](), False
        for step in steps:
            if step.action is not None and step.path not in self._final:
                is_touched = not touched.isdisjoint(step.qubits)
                is_reset = is_touched and isinstance(step.action, sdk.Reset | Initialize)
                is_mixed |= bool(is_reset or step.clbits or is_channel(step.action))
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

    def run(self, bound: QuantumCircuit) -> None:
        """Fill `branches`."""
        self.branches = [(frozenset(), self.kind.from_int(0, 2 ** len(self._places)))]
        for step in self._steps(bound):
            if step.action is None or step.path in self._final:
                continue
            merged: dict[Record, Any] = {}
            for branch in self.branches:
                for record, image in self._apply(step, *branch):
                    merged[record] = merged[record] + image if record in merged else image
            if len(merged) > min(MAX_RECORDS, MAX_ENTRIES / 4 ** len(self._places)) > 1:
                raise BudgetExceededError(
                    f"A pub has {len(merged)} or more measurement records, each with a density "
                    "matrix. Validate a smaller circuit of the same kind.",
                    len(merged),
                )
            self.branches = list(merged.items())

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

    def _steps(self, circuit: QuantumCircuit) -> Iterator[Step]:
        """While a step is out, `branches` are those that reach it. Every block is walked."""
        whole = Step(None, list(range(circuit.num_qubits)), circuit.clbits, self._noise)
        for count, step in enumerate(self._walk(circuit, whole)):
            if count == MAX_STEPS:
                raise BudgetExceededError(f"validate runs at most {MAX_STEPS:,} instructions.")
            yield step

    def _walk(self, circuit: QuantumCircuit, outer: Step, *path: int) -> Iterator[Step]:
        bit_of = dict(zip(circuit.clbits, outer.clbits, strict=False))
        for index, instruction in enumerate(circuit.data):
            check_stopped()
            step = outer._replace(
                operation=instruction.operation,
                qubits=[outer.qubits[circuit.find_bit(q).index] for q in instruction.qubits],
                clbits=[bit_of[clbit] for clbit in instruction.clbits],
                scope=(*outer.scope, bit_of),
                path=(*outer.path, *path, index),
                is_tested=outer.is_tested or any(outer.exits),
            )
            flow = sdk.ControlFlowOp | sdk.BreakLoopOp | sdk.ContinueLoopOp
            is_flow = isinstance(step.operation, flow)
            yield from self._flow(step) if is_flow else self._with_errors(step)

    def _flow(self, step: Step) -> Iterator[Step]:
        """`done` gathers the branches that go on behind the instruction."""
        operation, done = step.operation, list[Branches]()
        if isinstance(operation, sdk.BoxOp):
            yield from self._walk(operation.body, step)
        elif isinstance(operation, sdk.ForLoopOp):
            indices, variable, body = operation.params
            for number, index in enumerate(indices):
                bound = body
                if isinstance(variable, expr.Var):
                    store = sdk.Store(variable, expr.lift(index, variable.type))
                    yield Step(store, [], [], action=store)
                elif isinstance(variable, sdk.Parameter) and variable in body.parameters:
                    bound = safe_to_bind(body).assign_parameters({variable: float(index)})
                yield from self._round(bound, step, done, number)
        elif isinstance(operation, sdk.WhileLoopOp):
            rounds = itertools.count()
            while next(rounds) < 2 or self.branches:  # The second shows what may follow the first.
                (inside,) = yield from self._split(step)
                done.append(self.branches)
                self.branches = [b for b in inside if self._term(b[1], "", []) >= NEGLIGIBLE]
                yield from self._round(operation.blocks[0], step._replace(is_tested=True), done, 0)
        elif isinstance(operation, sdk.IfElseOp | sdk.SwitchCaseOp):
            for number, inside in enumerate((yield from self._split(step))):
                done.append(self.branches)
                self.branches, block = inside, operation.blocks[number]
                yield from self._walk(block, step._replace(is_tested=True), number)
        elif isinstance(operation, sdk.BreakLoopOp | sdk.ContinueLoopOp) and step.exits:
            step.exits[isinstance(operation, sdk.ContinueLoopOp)].append(self.branches)
            self.branches = []
        else:
            raise UnsupportedError(f"The instruction {operation.name!r} is not supported here.")
        self.branches = [*itertools.chain(self.branches, *done)]

    def _round(
        self, body: QuantumCircuit, loop: Step, done: list[Branches], number: int
    ) -> Iterator[Step]:
        skipping: list[Branches] = []
        yield from self._walk(body, loop._replace(exits=(done, skipping)), number)
        self.branches = [*itertools.chain(self.branches, *skipping)]

    def _split(self, step: Step) -> Generator[Step, None, list[Branches]]:
        """Yield the test, and take out the branches that enter each block."""
        operation, parts = step.operation, [Branches() for _ in step.operation.blocks]
        if isinstance(operation, sdk.SwitchCaseOp):
            target, cases = operation.target, [values for values, _ in operation.cases_specifier()]
        elif isinstance(operation.condition, tuple):
            target, cases = operation.condition[0], [operation.condition[1:], [sdk.CASE_DEFAULT]]
        else:
            target, cases = operation.condition, [[1], [0]]
        yield Step(target := expr.lift(target), [], [], scope=step.scope)
        given, self.branches = self.branches, []
        for record, state in given:
            labels = {_evaluated(target, record, step.scope), sdk.CASE_DEFAULT}
            hits = (part for part, case in zip(parts, cases, strict=False) if labels & {*case})
            next(hits, self.branches).append((record, state))
        return parts

    def _with_errors(self, step: Step) -> Iterator[Step]:
        operation, qubits, clbits, noise = step[:4]
        opened = noise.opened(operation) if noise else None
        actions = _errors(step, noise) if noise and opened is None else []
        if isinstance(operation, sdk.Measure):
            misreading = noise and noise.readout(qubits[0])
            actions += [operation, misreading.to_instruction()] if misreading else [operation]
        elif (parts := _parts(operation) if opened is None else opened) is not None:
            step, inner = step._replace(clbits=[]), None if opened is None else noise
            yield step  # The parts may skip a qubit, and the whole does not.
            yield from self._walk(parts, step._replace(clbits=clbits, noise=inner, scope=()))
        elif not isinstance(operation, sdk.Barrier | sdk.Delay):
            actions.insert(0, operation)
        yield from (step._replace(action=action) for action in actions)

    def _apply(self, step: Step, record: Record, state: Any) -> Iterator[tuple[Record, Any]]:
        action, clbits = step.action, step.clbits[: step.action.num_clbits]
        qubits = [self._places[qubit] for qubit in step.qubits[: action.num_qubits]]
        if isinstance(action, sdk.Measure | PauliProductMeasurement):
            pauli = Operator(Pauli("Z") if isinstance(action, sdk.Measure) else action.pauli())
            for bit in (0, 1):
                image = state.evolve((pauli @ pauli + (-1) ** bit * pauli) / 2, qubits)
                if image.trace().real > 1e-30:
                    yield _written(record, clbits, bit), image
        elif isinstance(action, Detector):
            if _number(record, clbits).bit_count() % 2 == action.parity:
                yield record, state
        elif isinstance(action, sdk.Store):
            places = _targets(action.lvalue, record, step.scope)
            yield _written(record, places, _evaluated(action.rvalue, record, step.scope)), state
        elif isinstance(action, PauliNoise):  # A herald starts at 0, and a flipped bit as it is.
            record = record.difference(clbits if qubits else ())
            yield record, state * (1 - math.fsum(action.params))
            for label, chance in zip(action.labels, action.params, strict=True):
                image = state.evolve(Operator(Pauli(label)), qubits) if qubits else state
                yield record.symmetric_difference(clbits), image * chance
        elif clbits:
            for number, chance in enumerate(action.params[_number(record, clbits)]):
                yield _written(record, clbits, number), state * chance
        else:
            yield record, state.evolve(action, qubits)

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


def _final_paths(steps: list[Step]) -> set[tuple[int, ...]]:
    """Those of the final measurements, and of the noise on bits that nothing reads."""
    idle, needed, touched, live = set(), set(), set[int](), set[Hashable]()
    for step in reversed(steps):
        operation, scope = step.operation, step.scope
        is_product = isinstance(step.action, PauliProductMeasurement)  # Its errors count.
        is_on_bits = is_channel(operation) and not step.qubits
        is_optional = isinstance(operation, sdk.Measure) or is_product or is_on_bits
        if is_optional and touched.isdisjoint(step.qubits) and live.isdisjoint(step.clbits):
            idle.add(step.path)
            continue
        needed.add(step.path)
        touched.update(() if isinstance(operation, sdk.Delay) else step.qubits)
        bits: list[Hashable] = [*step.clbits]
        written, read = (bits, []) if step.qubits else ([], bits)
        if isinstance(operation, sdk.Store):
            target = operation.lvalue
            index = _places_in(target.index, scope) if isinstance(target, expr.Index) else []
            written = [] if index else _targets(target, frozenset(), scope)
            read = index + _places_in(operation.rvalue, scope)
        elif isinstance(operation, expr.Expr):
            read = _places_in(operation, scope)
        live = live.difference(() if step.is_tested else written).union(read)
    return idle - needed


def _errors(step: Step, noise: GateNoise) -> list[Any]:
    from qiskit_aer.noise import thermal_relaxation_error

    return [
        (thermal_relaxation_error(*e[:4]) if isinstance(e, Relaxation) else e).to_instruction()
        for e in noise.errors_of(step.operation, step.qubits, NO_BINDINGS)
    ]


def _places_in(node: Any, scope: Scope) -> list[Hashable]:
    return [place for name in expr.iter_vars(node) for place in places_of(name, scope)]


def _parts(operation: Any) -> QuantumCircuit | None:
    """The definition of a composite operation, or of one whose matrix would be too large."""
    if is_composite(operation) or is_named_state(operation):
        return operation.definition
    if steps := device_steps(operation):
        return steps
    if operation.num_qubits <= MAX_MATRIX_QUBITS or isinstance(operation, sdk.Barrier):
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


def _number(record: Record, places: Sequence[Hashable]) -> int:
    return sum((place in record) << power for power, place in enumerate(places))


def _written(record: Record, places: Sequence[Hashable], number: int) -> Record:
    return record.difference(places).union(p for i, p in enumerate(places) if number >> i & 1)


def _targets(target: Any, record: Record, scope: Scope) -> list[Hashable]:
    """The places that a store writes."""
    if not isinstance(target, expr.Index):
        return places_of(target, scope)
    return places_of(target.target, scope)[_evaluated(target.index, record, scope) :][:1]


def _evaluated(node: Any, record: Record, scope: Scope) -> int:
    def of(child: Any) -> int:
        return _evaluated(child, record, scope)

    if isinstance(node, expr.Var):
        return _number(record, places_of(node, scope))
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
