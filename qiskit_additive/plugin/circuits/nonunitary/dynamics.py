"""Measurements, resets and control flow, as a circuit on more qubits that has none of them.

A measurement copies its outcome to a new wire, a reset moves the qubit to one, and an instruction
under a condition is controlled by one. The mean over all outcomes is then a plain expectation.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from qiskit import QuantumCircuit, circuit

from additive_core.errors import BudgetExceededError, UnsupportedError
from qiskit_additive.model.circuit import FIXED
from qiskit_additive.model.transfers import PROJECTOR
from qiskit_additive.plugin.circuits.builder import CODES, IDLE, Builder
from qiskit_additive.plugin.circuits.gates import Element, Template, rotation
from qiskit_additive.plugin.circuits.nonunitary.channels import RESET
from qiskit_additive.plugin.circuits.nonunitary.classical import FALSE, TRUE, Bit, Memory, Scope
from qiskit_additive.plugin.instructions import Detector
from qiskit_additive.plugin.versions import PauliProductMeasurement

# The most rounds that are written out for one `while_loop`, and for all together. Their number is
# not known beforehand, so nested loops are counted as they unfold.
MAX_ROUNDS, MAX_ROUNDS_IN_ALL = 2**10, 2**14

IRREVERSIBLE = circuit.Measure, PauliProductMeasurement, circuit.Reset, Detector
CLASSICAL = circuit.ControlFlowOp, circuit.BreakLoopOp, circuit.ContinueLoopOp, circuit.Store

AddBlock = Callable[[QuantumCircuit], None]


class Dynamics:
    """Adds the wires and the gates that stand for the classical side of a circuit.

    Its wires come after the first `qubits`. A `while_loop` is cut short after so many `rounds` of
    those that not every run takes.
    """

    def __init__(self, builder: Builder, qubits: int = 0, rounds: int = 0) -> None:
        self.builder, self.memory = builder, Memory(builder, qubits)
        self._unfinished: list[int] = []
        self._rounds, self._rounds_in_all = rounds, 0
        self._conditions = self.memory.conditions
        # For each running loop, the place of its own among the conditions. Its round's follows.
        self._loops: list[int] = []
        # The spans of the tape that matter only if their qubits are used later or their wires read.
        self._spans: list[tuple[slice, list[int], list[int]]] = []
        # The length of the tape at each reset, its qubit, and the wire for the time before.
        self._resets: list[tuple[int, int, int]] = []

    def add(self, operation: Any, qubits: list[int], clbits: list[circuit.Clbit]) -> None:
        """Add one of the `IRREVERSIBLE` instructions."""
        if isinstance(operation, Detector):
            wrong = self.memory.parity(clbits) ^ Bit(constant=operation.parity)
            wrong = self.memory.both(self._conditions[-1], wrong)
            wires = sorted(wrong.wires) or [self.memory.new_wire()]
            self.builder.add_always(_detector(len(wires), wrong.constant), wires)
        elif not isinstance(operation, circuit.Reset):
            label = "Z" if isinstance(operation, circuit.Measure) else operation.pauli().to_label()
            self.measure(label, qubits, clbits[0])
        elif self._conditions[-1] != TRUE:
            self.builder.add(RESET, qubits)
        else:
            self.builder.add(IDLE, qubits)
            self._resets.append((len(self.builder.tape), qubits[0], self.memory.new_wire()))

    def measure(
        self,
        label: str,
        qubits: list[int],
        clbit: circuit.Clbit,
        errors: Sequence[Template | None] = (None, None),
    ) -> None:
        """Qiskit's Pauli `label`, with an error before on the qubits and one after on the bit."""
        wire, start = self.memory.new_wire(), len(self.builder.tape)
        steps = (errors[0], qubits), (_measurement(label), [*qubits, wire]), (errors[1], [wire])
        for template, places in steps:
            if template:
                self.builder.add(template, places)
        self._note_span(start, qubits, [wire])
        self.memory.record(clbit, wire)

    def add_channel(
        self, template: Template, qubits: list[int], clbits: list[circuit.Clbit]
    ) -> None:
        """Noise on qubits, on bits, or on qubits with a herald, which is the template's last."""
        memory, start = self.memory, len(self.builder.tape)
        if not clbits:
            self.builder.add(template, qubits)
        elif qubits:
            self.builder.add(template, [*qubits, wire := memory.new_wire()])
            memory.record(clbits[0], wire)
        else:  # It acts on copies of the bits, since other values may hold their wires.
            wires = [memory.copy(memory.values[clbit], memory.new_wire()) for clbit in clbits]
            self.builder.add(template, wires)
            self._note_span(start, [], wires)
            sources = set(wires).union(*(memory.sources[clbit] for clbit in clbits))
            for clbit, wire in zip(clbits, wires, strict=True):
                memory.values[clbit], memory.sources[clbit] = Bit(frozenset([wire])), set(sources)

    def wait(self, template: Template, qubit: int) -> None:
        """Noise during a delay, which leaves a measurement before it final."""
        start = len(self.builder.tape)
        self.builder.add(template, [qubit])
        self._note_span(start, [], [])

    def follow(self, operation: Any, scope: Scope, walk: AddBlock) -> None:
        """Add one of the `CLASSICAL` instructions. `walk` adds a block, under its condition."""
        if isinstance(operation, circuit.Store):
            self.memory.store(operation.lvalue, operation.rvalue, scope)
        elif isinstance(operation, circuit.BoxOp):
            walk(operation.body)
        elif isinstance(operation, circuit.ForLoopOp | circuit.WhileLoopOp):
            self._loops.append(len(self._conditions))
            with self._under(self._conditions[-1]):
                if isinstance(operation, circuit.ForLoopOp):
                    self._repeat(operation, walk)
                else:
                    self._repeat_while(operation, scope, walk)
            self._loops.pop()
        elif isinstance(operation, circuit.IfElseOp | circuit.SwitchCaseOp):
            # All conditions are read before any block changes a bit.
            outer, tests = self._conditions[-1], list(self._tests(operation, scope))
            for test, block in zip(tests, operation.blocks, strict=False):
                with self._under(self.memory.both(outer, test)):
                    walk(block)
        elif isinstance(operation, circuit.BreakLoopOp | circuit.ContinueLoopOp) and self._loops:
            # The runs that come here leave every block up to the round, or up to the loop.
            first = self._loops[-1] + isinstance(operation, circuit.ContinueLoopOp)
            leaving = self._conditions[-1]
            self._conditions[first:] = [inside ^ leaving for inside in self._conditions[first:]]
            self._enforce()
        else:
            raise UnsupportedError(f"The instruction {operation.name!r} is not supported here.")

    def finish(self, records: Mapping[int, Sequence[circuit.Clbit]]) -> list[int]:
        """Write the records, drop the final measurements, and move the qubits that were reset.

        A record is the parity of some bits, on a qubit of its own. It returns a wire for each
        `while_loop` that was cut short, which is 1 where that goes on.
        """
        for wire, clbits in records.items():
            self.memory.copy(self.memory.parity(clbits), wire)
        self._drop_final_measurements()
        tape, moved, resets = self.builder.tape, dict[int, int](), [(0, 0, 0), *self._resets]
        for (end, qubit, wire), (start, _, _) in itertools.pairwise(reversed(resets)):
            moved[qubit] = wire
            tape[start:end] = [moved.get(entry, entry) for entry in tape[start:end]]
        return self._unfinished

    def _note_span(self, start: int, qubits: list[int], wires: list[int]) -> None:
        self._spans.append((slice(start, len(self.builder.tape)), qubits, wires))

    def _drop_final_measurements(self) -> None:
        """Those whose qubits and bit nothing touches later, together with their errors."""
        tape, touched, end = self.builder.tape, set[int](), None
        for span, qubits, wires in reversed(self._spans):
            touched.update(tape[span.stop : end])
            end = span.start
            if touched.intersection(qubits) or self.memory.read.intersection(wires):
                touched.update(qubits)
            elif wires:
                tape[span] = [CODES["id"]] * (span.stop - span.start)

    def _tests(self, operation: Any, scope: Scope) -> Iterator[Bit]:
        """Whether each case of a switch is taken. Any other test holds, or else does not."""
        if isinstance(operation, circuit.SwitchCaseOp):
            target, cases = operation.target, [labels for labels, _ in operation.cases_specifier()]
        else:
            test = operation.condition
            target, number = test if isinstance(test, tuple) else (test, 1)
            cases = [[number], [circuit.CASE_DEFAULT]]
        left, word = TRUE, self.memory.evaluate(target, scope)
        for labels in cases:
            bit = left if circuit.CASE_DEFAULT in labels else self.memory.is_among(word, labels)
            yield bit
            left ^= bit

    def _repeat(self, loop: circuit.ForLoopOp, walk: AddBlock) -> None:
        """The index is bound as any parameter is, and not by Qiskit's integers, which wrap."""
        (indices, variable, body), bindings = loop.params, self.builder.bindings
        outer = bindings.indices
        for index in indices:
            if isinstance(variable, circuit.Parameter):
                bindings.indices = outer | {variable: int(index)}
            elif variable is not None:
                self.memory.set_index(variable, int(index))
            with self._under(self._conditions[-1]):
                walk(body)
        bindings.indices = outer

    def _repeat_while(self, loop: circuit.WhileLoopOp, scope: Scope, walk: AddBlock) -> None:
        """A run whose test has failed changes no bit, so its test fails in every later round."""
        entering, uncertain = self._conditions[-1], 0
        for count in itertools.count():
            going_on = self.memory.both(self._conditions[-1], next(self._tests(loop, scope)))
            if going_on == FALSE or (going_on != entering and uncertain == self._rounds):
                break
            if count - uncertain == MAX_ROUNDS:
                raise UnsupportedError(
                    f"A while_loop may never end: no run leaves it in {MAX_ROUNDS:,} rounds. Check "
                    "its condition, or write a for_loop."
                )
            self._rounds_in_all += 1
            if self._rounds_in_all > MAX_ROUNDS_IN_ALL:
                raise BudgetExceededError(
                    f"The circuit's while_loops take more than {MAX_ROUNDS_IN_ALL:,} rounds in "
                    "all. Nest fewer of them, or ask for a looser precision."
                )
            uncertain += going_on != entering
            with self._under(going_on):
                walk(loop.blocks[0])
        if going_on != FALSE:
            self._unfinished.append(self.memory.wire_of(going_on))
        for _ in range(1 if count else 2):  # One more round could follow each measurement so far.
            next(self._tests(loop, scope))
            with self._under(FALSE):
                walk(loop.blocks[0])

    @contextlib.contextmanager
    def _under(self, condition: Bit) -> Iterator[None]:
        self._conditions.append(condition)
        self._enforce()
        yield
        self._conditions.pop()
        self._enforce()

    def _enforce(self) -> None:
        """A block that never runs is walked too: a measurement before it is not final."""
        condition, builder = self._conditions[-1], self.builder
        builder.control = None if condition == TRUE else self.memory.wire_of(condition)
        if condition == FALSE:
            builder.never = builder.control


@functools.lru_cache(maxsize=1024)
def _measurement(label: str) -> Template:
    """Flip the last qubit where the Pauli of Qiskit's `label` is −1."""
    letters, sign = label.removeprefix("-")[::-1], -1 if label.startswith("-") else 1
    flip = rotation("I" * len(letters) + "X", math.pi / 2)
    return Template([flip, rotation(letters + "X", -sign * math.pi / 2)])


@functools.lru_cache(maxsize=1024)
def _detector(bits: int, wanted: int) -> Template:
    return Template([Element("Z" * bits, range(bits), 1 - 2 * wanted, FIXED, PROJECTOR)])
