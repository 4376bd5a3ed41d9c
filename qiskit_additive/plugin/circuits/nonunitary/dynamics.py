"""Measurements, resets and control flow, as a circuit on more qubits that has none of them.

A measurement copies its outcome to a new wire, a reset moves the qubit to one, and an instruction
under a condition is controlled by one. The mean over all outcomes is then a plain expectation.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    BoxOp,
    BreakLoopOp,
    Clbit,
    ContinueLoopOp,
    ControlFlowOp,
    ForLoopOp,
    IfElseOp,
    Measure,
    Parameter,
    Reset,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr

from additive_core.errors import BudgetExceededError, UnsupportedError
from qiskit_additive.model.circuit import FIXED
from qiskit_additive.model.transfers import PROJECTOR
from qiskit_additive.plugin.circuits.builder import CODES, IDLE, Builder
from qiskit_additive.plugin.circuits.gates import Element, Template, rotation
from qiskit_additive.plugin.circuits.nonunitary.channels import RESET
from qiskit_additive.plugin.circuits.nonunitary.classical import (
    FALSE,
    TRUE,
    Bit,
    Memory,
    Scope,
    Word,
    parity,
    word_of,
)
from qiskit_additive.plugin.instructions import Detector
from qiskit_additive.plugin.versions import PauliProductMeasurement

# The most rounds that are written out for one `while_loop`, and for all together. Their number is
# not known beforehand, so nested loops are counted as they unfold.
MAX_ROUNDS, MAX_ROUNDS_IN_ALL = 2**10, 2**14

IRREVERSIBLE = Measure, PauliProductMeasurement, Reset, Detector
CLASSICAL = ControlFlowOp, BreakLoopOp, ContinueLoopOp, Store

AddBlock = Callable[[QuantumCircuit], None]


class Wiring(NamedTuple):
    """The `qubits` of a circuit keep their numbers, and record i is the qubit that comes i after.

    Attributes:
        records: The parities of classical bits that are wanted at the end.
        rounds: A `while_loop` is cut short after so many of those that not every run takes.
    """

    qubits: int = 0
    records: Sequence[Sequence[Clbit]] = ()
    rounds: int = 0


NO_WIRING = Wiring()


class Dynamics:
    """Adds the wires and the gates that stand for the classical side of a circuit."""

    def __init__(self, builder: Builder, wiring: Wiring) -> None:
        self.memory = Memory(builder, wiring.qubits + len(wiring.records))
        self._unfinished: list[int] = []
        self._builder = builder
        self._records = dict(enumerate(wiring.records, wiring.qubits))
        self._rounds, self._rounds_in_all = wiring.rounds, 0
        # Whether a run is inside each of the nested blocks. Each implies those before it.
        self._conditions = [TRUE]
        # For each running loop, the place of its own condition there. That of its round follows.
        self._loops: list[int] = []
        # The places on the tape of the qubits that only wait there.
        self._waits: list[int] = []
        # The length of the tape at each reset, its qubit, and the wire for the time before.
        self._resets: list[tuple[int, int, int]] = []

    def add(self, operation: Any, qubits: list[int], clbits: list[Clbit]) -> None:
        """Add one of the `IRREVERSIBLE` instructions."""
        if isinstance(operation, Detector):
            self._detect(clbits, operation.parity)
        elif not isinstance(operation, Reset):
            label = "Z" if isinstance(operation, Measure) else operation.pauli().to_label()
            self.measure(label, qubits, clbits[0])
        elif self._conditions[-1] != TRUE:
            self._builder.add(RESET, qubits)
        else:
            self._builder.add(IDLE, qubits)
            self._resets.append((len(self._builder.tape), qubits[0], self.memory.new_wire()))

    def measure(
        self,
        label: str,
        qubits: list[int],
        clbit: Clbit,
        before: Template | None = None,
        after: Template | None = None,
    ) -> None:
        """Qiskit's Pauli `label`, with an error `before` on the qubits and `after` on the bit."""
        wire = self.memory.new_wire()
        steps = (before, qubits), (_measurement(label), [*qubits, wire]), (after, [wire])
        with self.memory.copying([*qubits, wire]):
            for template, places in steps:
                if template:
                    self._builder.add(template, places)
        self._record(clbit, wire)

    def add_channel(self, template: Template, qubits: list[int], clbits: list[Clbit]) -> None:
        """Noise on qubits, on bits, or on qubits with a herald, which is the template's last."""
        memory = self.memory
        if not clbits:
            self._builder.add(template, qubits)
        elif qubits:
            self._builder.add(template, [*qubits, wire := memory.new_wire()])
            self._record(clbits[0], wire)
        else:  # It acts on copies of the bits, since other values may hold their wires.
            wires = [memory.copy(memory.values[clbit], memory.new_wire()) for clbit in clbits]
            with memory.copying(wires):
                self._builder.add(template, wires)
            for clbit, wire in zip(clbits, wires, strict=True):
                memory.values[clbit] = Bit(frozenset([wire]))

    def wait(self, template: Template, qubit: int) -> None:
        """Noise during a delay, which leaves a measurement before it final."""
        self._builder.add(template, [qubit])
        self._waits.append(len(self._builder.tape) - 1)

    def follow(self, operation: Any, scope: Scope, walk: AddBlock) -> None:
        """Add one of the `CLASSICAL` instructions. `walk` adds a block, under its condition."""
        if isinstance(operation, Store):
            self._store(operation.lvalue, self.memory.evaluate(operation.rvalue, scope), scope)
        elif isinstance(operation, BoxOp):
            walk(operation.body)
        elif isinstance(operation, ForLoopOp | WhileLoopOp):
            self._loops.append(len(self._conditions))
            with self._under(self._conditions[-1]):
                if isinstance(operation, ForLoopOp):
                    self._repeat(operation, walk)
                else:
                    self._repeat_while(operation, scope, walk)
            self._loops.pop()
        elif isinstance(operation, IfElseOp | SwitchCaseOp):
            # All conditions are read before any block changes a bit.
            outer, branches = self._conditions[-1], list(self._branches(operation, scope))
            for condition, block in branches:
                with self._under(self.memory.both(outer, condition)):
                    walk(block)
        elif isinstance(operation, BreakLoopOp | ContinueLoopOp) and self._loops:
            # The runs that come here leave every block up to the round, or up to the loop.
            first = self._loops[-1] + isinstance(operation, ContinueLoopOp)
            leaving = self._conditions[-1]
            self._conditions[first:] = [inside ^ leaving for inside in self._conditions[first:]]
            self._enforce()
        else:
            raise UnsupportedError(f"The instruction {operation.name!r} is not supported here.")

    def finish(self) -> list[int]:
        """Write the records, drop the final measurements, and move the qubits that were reset.

        It returns a wire for each `while_loop` that was cut short, which is 1 where that goes on.
        """
        for wire, clbits in self._records.items():
            self.memory.copy(parity(self.memory.values[clbit] for clbit in clbits), wire)
        self._drop_final_measurements()
        tape, moved, end = self._builder.tape, dict[int, int](), None
        for time, qubit, wire in reversed([(0, 0, 0), *self._resets]):
            tape[time:end] = [moved.get(entry, entry) for entry in tape[time:end]]
            moved[qubit], end = wire, time
        return self._unfinished

    def _detect(self, clbits: list[Clbit], wanted: int) -> None:
        memory = self.memory
        memory.read.update(*(memory.values[clbit].wires for clbit in clbits))
        wrong = parity(memory.values[clbit] for clbit in clbits) ^ Bit(constant=wanted)
        wrong = memory.both(self._conditions[-1], wrong)
        wires = sorted(wrong.wires) or [memory.new_wire()]
        self._builder.add_always(_detector(len(wires), wrong.constant), wires)

    def _store(self, target: Any, word: Word, scope: Scope) -> None:
        """A store at an index is one into the whole, of which the other bits keep their values."""
        memory, is_indexed = self.memory, isinstance(target, expr.Index)
        places = memory.places(target.target if is_indexed else target, scope)
        if is_indexed:
            index = memory.evaluate(target.index, scope)
            hits = [(memory.equals(index, number), place) for number, place in enumerate(places)]
            word = [memory.choose(is_hit, word[0], memory.values[place]) for is_hit, place in hits]
        for place, bit in zip(places, word, strict=True):
            memory.values[place] = memory.choose(self._conditions[-1], bit, memory.values[place])

    def _drop_final_measurements(self) -> None:
        """Those whose qubits and bit nothing touches later, together with their errors."""
        tape, memory = self._builder.tape, self.memory
        passive = {*self._waits}.union(*(span for span, _ in memory.copies))
        latest = {entry: time for time, entry in enumerate(tape) if time not in passive}
        latest |= dict.fromkeys([*memory.read, *self._records], len(tape))
        for span, changes in reversed(memory.copies):
            if any(latest.get(place, 0) >= span.stop for place in changes):
                latest |= {tape[time]: max(latest.get(tape[time], 0), time) for time in span}
            else:
                tape[span.start : span.stop] = [CODES["id"]] * len(span)

    def _holds(self, test: Any, scope: Scope) -> Bit:
        target, number = test if isinstance(test, tuple) else (test, 1)
        return self.memory.equals(self.memory.evaluate(target, scope), number)

    def _branches(self, operation: Any, scope: Scope) -> Iterator[tuple[Bit, QuantumCircuit]]:
        if isinstance(operation, IfElseOp):
            bit = self._holds(operation.condition, scope)
            yield from zip((bit, ~bit), operation.blocks, strict=False)
            return
        left, word = TRUE, self.memory.evaluate(operation.target, scope)
        for labels, block in operation.cases_specifier():
            is_default = CASE_DEFAULT in labels
            bit = left if is_default else parity(self.memory.equals(word, n) for n in set(labels))
            left ^= bit
            yield bit, block

    def _repeat(self, loop: ForLoopOp, walk: AddBlock) -> None:
        """The index is bound as any parameter is, and not by Qiskit's integers, which wrap."""
        (indices, variable, body), bindings = loop.params, self._builder.bindings
        outer = bindings.indices
        for index in indices:
            if isinstance(variable, Parameter):
                bindings.indices = outer | {variable: int(index)}
            elif variable is not None:
                if not 0 <= index < 2**variable.type.width:
                    raise ValueError(f"A for_loop's index {index} is no {variable.type}.")
                for place, bit in enumerate(word_of(int(index), variable.type.width)):
                    self.memory.values[variable.var, place] = bit
            with self._under(self._conditions[-1]):
                walk(body)
        bindings.indices = outer

    def _repeat_while(self, loop: WhileLoopOp, scope: Scope, walk: AddBlock) -> None:
        """A run whose test has failed changes no bit, so its test fails in every later round."""
        entering, uncertain = self._conditions[-1], 0
        for count in itertools.count():
            going_on = self.memory.both(self._conditions[-1], self._holds(loop.condition, scope))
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
            self.memory.read.add(self._unfinished[-1])
        with self._under(FALSE):  # One more round could follow each measurement so far.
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
        condition, builder = self._conditions[-1], self._builder
        builder.control = None if condition == TRUE else self.memory.wire_of(condition)
        if condition == FALSE:
            builder.never = builder.control

    def _record(self, clbit: Clbit, wire: int) -> None:
        """The wire has stayed 0 where the condition fails."""
        kept = self.memory.both(~self._conditions[-1], self.memory.values[clbit])
        self.memory.values[clbit] = Bit(frozenset([wire])) ^ kept


@functools.lru_cache(maxsize=1024)
def _measurement(label: str) -> Template:
    """Flip the last qubit where the Pauli of Qiskit's `label` is −1."""
    letters, sign = label.removeprefix("-")[::-1], -1 if label.startswith("-") else 1
    flip = rotation("I" * len(letters) + "X", math.pi / 2)
    return Template([flip, rotation(letters + "X", -sign * math.pi / 2)])


@functools.lru_cache(maxsize=1024)
def _detector(bits: int, wanted: int) -> Template:
    return Template([Element("Z" * bits, range(bits), 1 - 2 * wanted, FIXED, PROJECTOR)])
