"""Classical data as parities of *wires*: extra qubits that are written once and then only read.

XOR and NOT cost nothing. Each AND takes a new wire, and four non-Clifford rotations.
"""

import collections
import functools
import itertools
import math
import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr, types

from additive_core.errors import UnsupportedError
from qiskit_additive.plugin.circuits.builder import Builder
from qiskit_additive.plugin.circuits.gates import STANDARD, Template, controlled, rotation

_AND = Template(controlled(controlled([rotation("X", math.pi)])))


class Bit(NamedTuple):
    """The sum of `constant` and of the `wires`, modulo 2."""

    wires: frozenset[int] = frozenset()
    constant: int = 0

    def __xor__(self, other: "Bit") -> "Bit":
        return Bit(self.wires ^ other.wires, self.constant ^ other.constant)

    def __invert__(self) -> "Bit":
        return Bit(self.wires, self.constant ^ 1)


FALSE, TRUE = Bit(), Bit(constant=1)
# An unsigned number, lowest bit first.
Word = list[Bit]
# For a block and each one around it, the outermost circuit's bit for each of its own.
Scope = tuple[Mapping[Clbit, Clbit], ...]


def places_of(target: Any, scope: Scope) -> list[Hashable]:
    """Where a name is held: in the outermost circuit's bits, or in those of a variable.

    A block's names are for its own bits, but `compose` turns them into those of the circuit around
    it. Nothing tells the two cases apart, so both readings have to agree.
    """
    if isinstance(target, expr.Var) and target.standalone:
        return [(target.var, place) for place in range(_width(target))]
    target = target.var if isinstance(target, expr.Var) else target
    bits = target if isinstance(target, ClassicalRegister) else [target]
    readings = [{level[bit] for level in scope if bit in level} for bit in bits]
    if not all(readings):
        raise ValueError(f"A condition or a store names {target}, which is not in its circuit.")
    if any(len(reading) > 1 for reading in readings):
        raise ValueError(
            f"A condition or a store in a block names {target}, which is one thing in the block "
            "and another in the circuit around it, as after compose with reordered bits. Give the "
            "registers of the two circuits different names."
        )
    return [reading.pop() for reading in readings]


def _word_of(number: int, width: int) -> Word:
    return [Bit(constant=number >> place & 1) for place in range(width)]


class Memory:
    """The values of the classical bits and variables, and the gates that compute with them.

    Attributes:
        wires: The number of qubits so far, with the circuit's own.
        values: By the place, which is a `Clbit`, or a variable and one of its bits. All start at 0.
        sources: For each place, the wires of the measurements and errors that may have set it.
        read: The sources that have been read.
        conditions: Whether a run is inside each of the nested blocks. Each implies those before it.
    """

    def __init__(self, builder: Builder, wires: int) -> None:
        self.wires = wires
        self.values = collections.defaultdict[Hashable, Bit](Bit)
        self.sources = collections.defaultdict[Hashable, set[int]](set)
        self.read: set[int] = set()
        self.conditions = [Bit(constant=1)]
        self._builder = builder
        self._held: dict[Bit, int] = {}
        self._products: dict[frozenset[Bit], Bit] = {}

    def new_wire(self) -> int:
        self.wires += 1
        return self.wires - 1

    def parity(self, clbits: Sequence[Clbit]) -> Bit:
        return functools.reduce(operator.xor, self._recall(clbits), FALSE)

    def record(self, clbit: Clbit, wire: int) -> None:
        """The wire has stayed 0 where the condition fails."""
        kept = self.both(~self.conditions[-1], self.values[clbit])
        self.values[clbit] = Bit(frozenset([wire])) ^ kept
        self._overwrite([clbit])
        self.sources[clbit].add(wire)

    def store(self, target: Any, value: Any, scope: Scope) -> None:
        """A store at an index is one into the whole, of which the other bits keep their values."""
        word, is_indexed = self.evaluate(value, scope), isinstance(target, expr.Index)
        places = overwritten = places_of(target.target if is_indexed else target, scope)
        if is_indexed:
            index = self.evaluate(target.index, scope)
            hits = {place: self.is_among(index, [number]) for number, place in enumerate(places)}
            word = [self._choose(hits[place], word[0], self.values[place]) for place in places]
            is_literal = not list(expr.iter_vars(target.index))
            overwritten = [place for place in places if is_literal and hits[place] == TRUE]
        self._overwrite(overwritten)
        for place, bit in zip(places, word, strict=True):
            self.values[place] = self._choose(self.conditions[-1], bit, self.values[place])

    def set_index(self, variable: expr.Var, index: int) -> None:
        """Begin a round of a `for_loop`. Only the runs inside it read its variable."""
        if not 0 <= index < 2**variable.type.width:
            raise ValueError(f"A for_loop's index {index} is no {variable.type}.")
        word = _word_of(index, variable.type.width)
        self.values.update(zip(places_of(variable, ()), word, strict=True))

    def copy(self, bit: Bit, wire: int) -> int:
        """Write into a wire that is still 0, whatever the condition in force."""
        for source in sorted(bit.wires):
            self._builder.add_always(STANDARD["cx"], [source, wire])
        if bit.constant:
            self._builder.add_always(STANDARD["x"], [wire])
        return wire

    def wire_of(self, bit: Bit) -> int:
        if len(bit.wires) == 1 and not bit.constant:
            return min(bit.wires)
        if bit not in self._held:
            self._held[bit] = self.copy(bit, self.new_wire())
        return self._held[bit]

    def both(self, a: Bit, b: Bit) -> Bit:
        if not a.wires or a == b:
            return b if a.constant or a.wires else FALSE
        if not b.wires or a == ~b:
            return a if b == TRUE else FALSE
        # (a + α)(b + β) = ab + αb + βa + αβ, so one product serves all four.
        plain = Bit(a.wires), Bit(b.wires)
        if (key := frozenset(plain)) not in self._products:
            wires = [*map(self.wire_of, plain), self.new_wire()]
            self._builder.add_always(_AND, wires)
            self._products[key] = Bit(frozenset(wires[2:]))
        rest = (plain[1] if a.constant else FALSE) ^ (plain[0] if b.constant else FALSE)
        return self._products[key] ^ rest ^ Bit(constant=a.constant & b.constant)

    def is_among(self, word: Word, numbers: Iterable[int]) -> Bit:
        words = (_word_of(number, number.bit_length()) for number in set(map(int, numbers)))
        return functools.reduce(operator.xor, (self._equal(word, each) for each in words), FALSE)

    def evaluate(self, node: Any, scope: Scope) -> Word:
        """The value of an expression, a bit or a register."""
        if isinstance(node, expr.Var | Clbit | ClassicalRegister):
            return self._recall(places_of(node, scope))
        width = _width(node)
        if isinstance(node, expr.Value):
            return _word_of(int(node.value), width)
        if isinstance(node, expr.Index):
            return self._shifted(*(self.evaluate(n, scope) for n in (node.target, node.index)))[:1]
        if isinstance(node, expr.Binary):
            # A long parity is a tree that leans left, and would overflow the stack.
            spine = [node]
            while isinstance(spine[-1].left, expr.Binary):
                spine.append(spine[-1].left)
            value = self.evaluate(spine[-1].left, scope)
            for link in reversed(spine):
                right = self.evaluate(link.right, scope)
                value = _fitted(self._combined(link.op.name, value, right), _width(link))
            return value
        operand = self.evaluate(node.operand, scope)
        if isinstance(node, expr.Cast):
            is_truth = node.type.kind is types.Bool
            return [~self._equal(operand, [])] if is_truth else _fitted(operand, width)
        if node.op.name not in ("BIT_NOT", "LOGIC_NOT"):
            raise _refusal(f"the operation {node.op.name}")
        return [~bit for bit in operand]

    def _recall(self, places: Sequence[Hashable]) -> Word:
        self.read.update(*(self.sources.pop(place, ()) for place in places))
        return [self.values[place] for place in places]

    def _overwrite(self, places: Sequence[Hashable]) -> None:
        """Outside every test, what was measured into them can no more be read.

        A test that always holds is equal to the outermost condition, but is another object.
        """
        for place in places if self.conditions[-1] is self.conditions[0] else ():
            self.sources.pop(place, None)

    def _choose(self, condition: Bit, chosen: Bit, other: Bit) -> Bit:
        return other ^ self.both(condition, chosen ^ other)

    def _equal(self, left: Word, right: Word) -> Bit:
        return functools.reduce(self.both, (~(a ^ b) for a, b in _paired(left, right)), TRUE)

    def _combined(self, name: str, left: Word, right: Word) -> Word:
        bitwise = {"AND": self.both, "OR": lambda a, b: ~self.both(~a, ~b), "XOR": operator.xor}
        if combine := bitwise.get(name.removeprefix("BIT_").removeprefix("LOGIC_")):
            return [combine(a, b) for a, b in _paired(left, right)]
        match name:
            case "EQUAL" | "NOT_EQUAL":
                return [self._equal(left, right) ^ Bit(constant=name == "NOT_EQUAL")]
            case "LESS" | "GREATER_EQUAL":
                return [self._sum(left, right, TRUE)[-1] ^ Bit(constant=name == "LESS")]
            case "GREATER" | "LESS_EQUAL":
                return [self._sum(right, left, TRUE)[-1] ^ Bit(constant=name == "GREATER")]
            case "SHIFT_RIGHT":
                return self._shifted(left, right)
            case "SHIFT_LEFT":
                return self._shifted(left[::-1], right)[::-1]
            case "ADD" | "SUB":
                return self._sum(left, right, Bit(constant=name == "SUB"))
        raise _refusal(f"the operation {name}")

    def _sum(self, left: Word, right: Word, sign: Bit) -> Word:
        """left + right, or left − right if `sign` is true, and then the carry."""
        carry, total = sign, []
        for a, b in _paired(left, right):
            total.append(a ^ b ^ sign ^ carry)
            carry ^= self.both(a ^ carry, b ^ sign ^ carry)
        return [*total, carry]

    def _shifted(self, word: Word, places: Word) -> Word:
        """Towards the lowest bit."""
        for power, bit in enumerate(places):
            moved = word[min(2**power, len(word)) :]
            word = [self._choose(bit, new, old) for new, old in _paired(moved, word)]
        return word


def _paired(left: Word, right: Word) -> Iterable[tuple[Bit, Bit]]:
    return itertools.zip_longest(left, right, fillvalue=FALSE)


def _fitted(word: Word, width: int) -> Word:
    return word[:width] + [FALSE] * (width - len(word))


def _width(node: Any) -> int:
    if node.type.kind not in (types.Bool, types.Uint):
        raise _refusal(f"the type {node.type}")
    return int(getattr(node.type, "width", 1))


def _refusal(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"A classical expression has {what}, which is not supported. Write it with bits and "
        "unsigned integers, and with logic, comparisons, shifts, sums and differences."
    )
