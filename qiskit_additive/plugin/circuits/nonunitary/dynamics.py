"""Measurements, resets and control flow, as a circuit on more qubits that has none of them.

A measurement copies its outcome to a new wire, a reset moves the qubit to one, and an instruction
under a condition is controlled by one. The mean over all outcomes is then a plain expectation.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    BoxOp,
    BreakLoopOp,
    Clbit,
    ContinueLoopOp,
    ForLoopOp,
    IfElseOp,
    Parameter,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr

from additive_core.errors import BudgetExceededError, UnsupportedError
from qiskit_additive.model.circuit import PauliStrings
from qiskit_additive.model.transfers import PROJECTOR
from qiskit_additive.plugin.circuits.builder import IDLE, Builder
from qiskit_additive.plugin.circuits.gates import Template
from qiskit_additive.plugin.circuits.nonunitary.channels import RESET
from qiskit_additive.plugin.circuits.nonunitary.classical import (
    FALSE,
    TRUE,
    Bit,
    Memory,
    Scope,
    parity,
    word_of,
)

# The most rounds that are written out for one `while_loop`, and for all together. Their number is
# not known beforehand, so nested loops are counted as they unfold.
MAX_ROUNDS, MAX_ROUNDS_IN_ALL = 2**10, 2**14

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
        self.is_post_selected = False
        self.unfinished: list[int] = []
        self._builder = builder
        self._records = dict(enumerate(wiring.records, wiring.qubits))
        self._rounds, self._rounds_in_all = wiring.rounds, 0
        # Whether a run is inside each of the nested blocks. Each implies those before it.
        self._conditions = [TRUE]
        # For each running loop, the place of its own condition there. That of its round follows.
        self._loops: list[int] = []
        self._waits: list[int] = []
        # The length of `builder.qubits` at each reset, its qubit, and the wire for the time before.
        self._resets: list[tuple[int, int, int]] = []

    def measure(
        self,
        label: str,
        sign: int,
        qubits: list[int],
        clbit: Clbit,
        before: Template | None = None,
        after: Template | None = None,
    ) -> None:
        """The Pauli string `label`, with an error `before` on the qubits and `after` on the bit."""
        builder, wire = self._builder, self.memory.new_wire()
        steps = before, _measurement(label, sign), after
        with self.memory.copying([*qubits, wire], qubits):
            for template, places in zip(steps, (qubits, [*qubits, wire], [wire]), strict=True):
                if template:
                    builder.add(template, places)
        self._record(clbit, wire)

    def herald(self, template: Template, qubits: list[int], clbit: Clbit) -> None:
        """Noise that flips a new wire, which is the last qubit of `template`."""
        wire = self.memory.new_wire()
        self._builder.add(template, [*qubits, wire])
        self._record(clbit, wire)

    def misread(self, template: Template, clbits: list[Clbit]) -> None:
        """A channel on classical bits. It acts on copies: other values may hold their wires."""
        wires = [self.memory.copy(self.memory[clbit], self.memory.new_wire()) for clbit in clbits]
        with self.memory.copying(wires, wires):
            self._builder.add(template, wires)
        for clbit, wire in zip(clbits, wires, strict=True):
            self.memory[clbit] = Bit(frozenset([wire]))

    def reset(self, qubit: int) -> None:
        if self._conditions[-1] != TRUE:
            self._builder.add(RESET, [qubit])
            return
        self._builder.reserve([qubit])  # A measurement before it is not final.
        self._resets.append((len(self._builder.qubits), qubit, self.memory.new_wire()))

    def wait(self, template: Template, qubit: int) -> None:
        """Noise during a delay, which leaves a measurement before it final."""
        if self._builder.control is not None:
            self.memory.read.add(self._builder.control)
        self._waits.append(len(self._builder))
        self._builder.add(template, [qubit])

    def detect(self, clbits: list[Clbit], wanted: int) -> None:
        memory, self.is_post_selected = self.memory, True
        memory.read.update(*(memory[clbit].wires for clbit in clbits))
        wrong = parity(memory[clbit] for clbit in clbits) ^ Bit(constant=wanted)
        wrong = memory.both(self._conditions[-1], wrong)
        wires = sorted(wrong.wires) or [memory.new_wire()]
        with self._builder.unconditionally():
            self._builder.add(_detector(len(wires), wrong.constant), wires)

    def store(self, target: Any, value: Any, scope: Scope) -> None:
        memory, word = self.memory, self.memory.evaluate(value, scope)
        if isinstance(target, expr.Index):
            index, places = (
                memory.evaluate(target.index, scope),
                memory.places(target.target, scope),
            )
            for number, place in enumerate(places):
                is_hit = memory.equals(index, number)
                self._assign(place, memory.choose(is_hit, word[0], memory[place]))
        else:
            for place, bit in zip(memory.places(target, scope), word, strict=True):
                self._assign(place, bit)

    def follow(self, operation: Any, scope: Scope, walk: AddBlock) -> None:
        """Have `walk` add each block of a control-flow instruction, under its condition."""
        if isinstance(operation, BoxOp):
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
            first, leaving = (
                self._loops[-1] + isinstance(operation, ContinueLoopOp),
                self._conditions[-1],
            )
            self._conditions[first:] = [inside ^ leaving for inside in self._conditions[first:]]
            self._enforce()
        else:
            raise UnsupportedError(f"The instruction {operation.name!r} is not supported here.")

    def finish(self) -> None:
        """Write the records, drop the final measurements, and move the qubits that were reset."""
        for wire, clbits in self._records.items():
            self.memory.copy(parity(self.memory[clbit] for clbit in clbits), wire)
        if self.memory.copies:
            self._drop_final_measurements()
        if self._resets:
            qubits = np.array(self._builder.qubits, np.int64)
            times, owners, wires = np.array(self._resets).T
            keys = owners * (len(qubits) + 1) + times
            order = np.argsort(keys, kind="stable")
            entries = qubits * (len(qubits) + 1) + np.arange(len(qubits))
            following = np.searchsorted(keys[order], entries, side="right")
            is_moved = np.append(owners[order], -1)[following] == qubits
            qubits[is_moved] = wires[order][following[is_moved]]
            self._builder.qubits[:] = qubits.tolist()

    def _drop_final_measurements(self) -> None:
        """Those whose qubits and bit nothing touches later, together with their errors."""
        builder, memory = self._builder, self.memory
        uses = np.arange(len(builder))
        uses[[use for copy in memory.copies for use in copy.uses] + self._waits] = -1
        counts = np.diff(builder.starts, append=len(builder.qubits))
        last = np.full(memory.wires, -1)
        last[[*memory.read, *self._records]] = len(uses)
        np.maximum.at(last, builder.qubits, np.repeat(uses, counts))
        latest = last.tolist()
        for own, changes, reads in reversed(memory.copies):
            if any(latest[place] >= own.stop for place in changes):
                for place in reads:
                    latest[place] = max(latest[place], own.start)
            else:
                builder.templates[own.start : own.stop] = [IDLE] * len(own)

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
                    self.memory[variable.var, place] = bit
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
            self.unfinished.append(self.memory.wire_of(going_on))
            self.memory.read.add(self.unfinished[-1])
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

    def _assign(self, place: Hashable, bit: Bit) -> None:
        self.memory[place] = self.memory.choose(self._conditions[-1], bit, self.memory[place])

    def _record(self, clbit: Clbit, wire: int) -> None:
        """The wire has stayed 0 where the condition fails."""
        kept = self.memory.both(~self._conditions[-1], self.memory[clbit])
        self.memory[clbit] = Bit(frozenset([wire])) ^ kept


@functools.lru_cache(maxsize=1024)
def _measurement(label: str, sign: int) -> Template:
    """Flip the last qubit where `sign` times the string is −1."""
    flip = "I" * len(label) + "X", math.pi / 2, -1
    return Template.of_turns([flip, (label + "X", -sign * math.pi / 2, -1)])


@functools.lru_cache(maxsize=1024)
def _detector(bits: int, wanted: int) -> Template:
    string = PauliStrings.from_sparse([("Z" * bits, range(bits))])
    return Template.of_transfer(string, PROJECTOR, sign=1 - 2 * wanted)
