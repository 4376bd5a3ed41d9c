"""Exact values of small circuits from Qiskit's dense states, one for each classical record.

It shares with the routes only where a noise model's errors go: Qiskit applies each instruction's
own matrix.
"""

import collections
import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, Measure, Reset, Store
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import Initialize
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    Pauli,
    SparseObservable,
    Statevector,
)

from additive_core.errors import BudgetExceededError
from additive_core.running.threads import check_stopped
from qiskit_additive.plugin.circuits.nonunitary.classical import Scope, named_bits
from qiskit_additive.plugin.circuits.nonunitary.noise import GateNoise
from qiskit_additive.plugin.instructions import BitFlip, Detector, PauliNoise
from qiskit_additive.plugin.oracle.steps import MAX_STEPS, Jump, Label, Step, steps_of
from qiskit_additive.plugin.versions import PauliProductMeasurement

# Each limit keeps an array of Qiskit's within 64 MB.
MAX_STATEVECTOR_QUBITS = 22
MAX_DENSITY_MATRIX_QUBITS = 11
# The states of all records together stay within 1 GB, and within some minutes of Python.
MAX_ENTRIES = 2**26
MAX_RECORDS = 2**12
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
        for step in steps_of(circuit, noise, self._read):
            is_reset = isinstance(step.operation, Reset | Initialize)
            is_noise = getattr(step.operation, "name", "") in (
                "quantum_channel",
                "kraus",
                "pauli_noise",
            )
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
        steps = steps_of(bound, self._noise, self._read)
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
            for record, state in self.branches:
                label = _jumped_to(steps[at], record)
                following = at + 1 if label is None else places[label]
                if following < at and self._term(state, "", []) < NEGLIGIBLE:
                    continue
                for new, image in self._apply(steps[at], record, state):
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


def _jumped_to(step: Step, record: Record) -> Label | None:
    if not isinstance(jump := step.operation, Jump):
        return None
    is_met = _evaluated(jump.test, record, step.scope) in jump.values
    return jump.label if is_met != jump.is_unless else None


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
