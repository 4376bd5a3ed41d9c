"""The sum over Pauli paths as a network: its factors, and the leaves that they are multiplied into.

A `Walk` goes back through a circuit with a Pauli string whose bits are forms, and lists the
factors. A `ParityNetwork` solves the constraints, and multiplies the factors together.

The string is XˣZᶻ. A step that branches multiplies it by a generator to the power of a new bit, and
leaves a factor: a small table, indexed by the values of a few forms. The expectation value is the
sum, over the bits that meet all constraints, of the product of the factors.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined
from qiskit_additive.model.circuit import (
    FIXED,
    INDEX,
    ROTATION,
    TRANSFER,
    PauliStrings,
    Product,
    QubitCircuit,
    fill_snapped,
    offsets,
)
from qiskit_additive.model.forms import Span, basis_of, bits_of, sums, transposed
from qiskit_additive.model.transfers import PROJECTOR, SELECTS, SPREAD
from qiskit_additive.reduction.frame import Frame

# Bit 0 of a form is the constant 1.
ONE = 1
# A factor has 2ᵏ entries for k forms.
MAX_FORMS = 18
# The search holds a bit for each pair of forms.
MAX_ROWS = 2**14
# Where `Entries` keeps the tables [1, i] and [1, −1].
QUARTER_PHASE, SIGN = 0, 2
# A probability may be this far off, relative to itself, from how it was read and scaled.
CHANCE_ROUNDING = 32 * UNIT_ROUNDOFF
# An echo's rotations meet their inverses behind all those that its middle has left.
MERGE_WINDOW = 2**12

# The qubits of a Pauli string, each with its letter. And such strings with their coefficients.
Pauli = tuple[tuple[int, int], ...]
Terms = Sequence[tuple[Pauli, complex]]
# The row and the qubit at which a factor arose. The search starts from that.
Place = tuple[int, int]


class CircuitSteps:
    """A circuit without the rotations that undo each other. Cliffords that do so leave no factor.

    Attributes:
        circuit: With the merged angles, and the drift of merging and snapping them.
        items: Back in time: each step's first row, its strings, and a Clifford's quarter turns.
    """

    def __init__(self, circuit: QubitCircuit) -> None:
        first, count = dataclasses.replace(circuit, sweep=circuit.sweep[:1]), len(circuit.values)
        frame = Frame(first, np.empty(0, np.int64), np.ones(count, bool), MERGE_WINDOW)
        self.circuit = dataclasses.replace(circuit, values=frame.angles, drift=frame.drift)
        cosines, sines, _ = found = np.empty((3, count))
        fill_snapped(frame.angles, circuit.channels, found)
        is_fixed = (circuit.channels == ROTATION) & (circuit.columns == FIXED)
        is_clifford = is_fixed & (cosines * sines == 0)
        turns = (is_clifford * np.where(sines, sines, 1 - cosines)).astype(int).tolist()
        strings = strings_of(circuit.paulis)
        self.items = [
            (row, tuple(strings[row:stop]), turns[row])
            for row, stop in itertools.pairwise(circuit.steps.tolist())
            if turns[row] or not is_clifford[row]
        ][::-1]


class Factor(NamedTuple):
    """Its table is that of `Entries` from `start` on. Bit j of the index is `forms[j]`."""

    forms: list[int]
    start: int
    place: Place


class Entries:
    """The tables of all factors, one after another, as functions of the circuit's values."""

    def __init__(self) -> None:
        self._constants: list[complex] = [1, 1j, 1, -1]
        self._rotations: list[tuple[int, int]] = []
        self._channels: dict[tuple[int, ...], list[tuple[int, int]]] = {}

    def constant(self, table: Iterable[complex]) -> int:
        """Add a table, and return its start, as the next two do."""
        start = len(self._constants)
        self._constants.extend(table)
        return start

    def rotation(self, row: int) -> int:
        """[1, cos θ, 0, sin θ], by whether the strings anticommute and whether it branches."""
        self._rotations.append((start := self.constant((1, 0, 0, 0)), row))
        return start

    def damping(self, row: int, errors: tuple[int, ...]) -> int:
        """1 − 2 Σ pₑ over the errors that anticommute. Each is given as a sum of the forms."""
        start = self.constant([1] * 2 ** max(errors).bit_length())
        self._channels.setdefault(errors, []).append((start, row))
        return start

    def at(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries, and a bound on the error of each."""
        entries, errors = np.array(self._constants, complex), np.zeros(len(self._constants))
        starts, rows = np.array(self._rotations, np.int64).reshape(-1, 2).T
        for offset, function in ((1, np.cos), (3, np.sin)):
            entries[starts + offset] = found = function(values[rows])
            errors[starts + offset] = 8 * UNIT_ROUNDOFF * np.abs(found)
        for places, rows, clashes in self._noise():
            lost = 2 * values[rows] @ clashes
            entries[places] = 1 - lost
            errors[places] = lost * (CHANCE_ROUNDING + len(clashes) * UNIT_ROUNDOFF)
            errors[places] += UNIT_ROUNDOFF * (lost > 0)
        return entries, errors

    def pullback(
        self, values: np.ndarray, slopes: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From derivatives by the entries to those by the values, each with its error."""
        found, bounds = np.zeros(len(values), complex), np.zeros(len(values))
        sizes = np.abs(slopes) + errors
        starts, rows = np.array(self._rotations, np.int64).reshape(-1, 2).T
        cos, sin = np.cos(values[rows]), np.sin(values[rows])
        found[rows] = cos * slopes[starts + 3] - sin * slopes[starts + 1]
        slack = errors + 12 * UNIT_ROUNDOFF * sizes
        bounds[rows] = np.abs(cos) * slack[starts + 3] + np.abs(sin) * slack[starts + 1]
        for places, rows, clashes in self._noise():
            found[rows] = -2 * slopes[places] @ clashes.T
            slack = errors[places] + 2 * clashes.shape[1] * UNIT_ROUNDOFF * sizes[places]
            bounds[rows] = 2 * slack @ clashes.T
        return found, bounds

    def _noise(self) -> Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For the channels of each shape: their entries, their rows, and which of those clash."""
        for errors, channels in self._channels.items():
            starts, rows = np.array(channels).T[:, :, None]
            indices = np.arange(2 ** max(errors).bit_length())
            clashes = np.bitwise_count(np.array(errors)[:, None] & indices) & 1
            yield starts + indices, rows + np.arange(len(errors)), clashes.astype(float)


class Walk:
    """The sum for one observable.

    Attributes:
        bits: The number of bits, with the constant.
        halvings: The sum is divided by 2 this many times.
        zeros: The constraints: forms that are 0.
        branches: For each rotation, the form that says whether it anticommutes, and its bit.
        phases: Factors i^(nf), as a form f, n and a place. All signs are among them, since
            (−1)^(fg) = i^(f + g − (f ⊕ g)).
        links: For each pair of qubits, the number of steps that couple them.
    """

    def __init__(self, steps: CircuitSteps, observable: Terms | Product) -> None:
        self.bits, self.halvings = 1, 0
        self.factors: list[Factor] = []
        self.entries = Entries()
        self.zeros: list[int] = []
        self.branches: list[tuple[int, int]] = []
        self.phases: list[tuple[int, int, Place]] = []
        self.links = collections.Counter[tuple[int, int]]()
        self._x = collections.defaultdict[int, int](int)
        self._z = collections.defaultdict[int, int](int)
        self._circuit = steps.circuit
        self._place = len(steps.circuit.values), 0
        if isinstance(observable, Product):
            self._observe([((), observable.scale)])
            for qubit, weights in zip(observable.qubits.tolist(), observable.weights, strict=True):
                self._observe([(((qubit, a),) if a else (), w) for a, w in enumerate(weights) if w])
        else:
            self._observe(observable)
        channels = steps.circuit.channels.tolist()
        for row, strings, turns in steps.items:
            self._place = row, strings[0][0][0]
            if channels[row] >= TRANSFER:
                self._transfer(row, strings)
            elif channels[row] != ROTATION:
                self._damp(row, strings)
            elif clash := self._clash(strings[0]):
                self._rotate(row, strings[0], turns, clash)
        self.zeros += self._x.values()

    def _observe(self, terms: Terms) -> None:
        """Multiply by a sum of strings on idle qubits, with new bits to tell them apart."""
        qubits = sorted({qubit for string, _ in terms for qubit, _ in string})
        shifts = {qubit: 2 * number for number, qubit in enumerate(qubits)}
        packed = [sum(letter << shifts[q] for q, letter in string) for string, _ in terms]
        basis, indices = basis_of(string ^ packed[0] for string in packed)
        forms = [self._new_bit() for _ in basis]
        for form, string in zip([ONE, *forms], [*packed[:1], *basis], strict=False):
            for qubit, shift in shifts.items():
                self._x[qubit] ^= form * (string >> shift + 1 & 1)
                self._z[qubit] ^= form * (string >> shift & 1)
        table = [0j] * 2 ** len(basis)
        for (term, weight), index in zip(terms, indices, strict=True):
            table[index] += weight * (1, 1j, -1, -1j)[sum(a == 3 for _, a in term) % 4]
        self._place = self._place[0], min(qubits, default=0)
        self._add(forms, self.entries.constant(table))

    def _rotate(self, row: int, string: Pauli, turns: int, clash: int) -> None:
        """A string P that anticommutes with G becomes cos θ P + i sin θ GP."""
        if turns == 2:
            self.phases.append((clash, 2, self._place))
        elif turns:
            self._multiply(string, clash, turns)
        else:
            self.branches.append((clash, bit := self._new_bit()))
            self._add([clash, bit], self.entries.rotation(row))
            self._multiply(string, bit, 1)

    def _damp(self, row: int, strings: tuple[Pauli, ...]) -> None:
        generators, errors = _generators(strings)
        if any(forms := [self._clash(string) for string in generators]):
            _check_size(len(forms))
            self._add(forms, self.entries.damping(row, errors))

    def _transfer(self, row: int, strings: tuple[Pauli, ...]) -> None:
        transfers, index = self._circuit.transfers, self._circuit.channels[row] & INDEX
        spread, selects = transfers.heads[index, [SPREAD, SELECTS]].tolist()
        forms, bits = [self._clash(string) for string in strings], []
        if not (any(forms) or selects):
            return
        for number, string in enumerate(strings):
            if spread >> number & 1:
                bits.append(self._new_bit())
                self._multiply(string, bits[-1], 1 - int(self._circuit.values[row + number]))
        # A constant table would tie a detector's bit into the network for nothing.
        if np.array_equal(weights := transfers.items[index].weights, PROJECTOR.weights):
            self.zeros += forms
            self.halvings += 1
        else:
            table = weights[:, np.arange(len(weights)) & ~spread == 0].T
            self._add(forms + bits, self.entries.constant(table.ravel().tolist()))

    def _clash(self, string: Pauli) -> int:
        """The form that is 1 where the string anticommutes with ours."""
        form = 0
        for qubit, letter in string:
            if letter & 1:
                form ^= self._x[qubit]
            if letter & 2:
                form ^= self._z[qubit]
        return form

    def _multiply(self, string: Pauli, form: int, turns: int) -> None:
        """Multiply from the left by the string and by i to the `turns`, where `form` is 1."""
        swaps, place = 0, self._place
        for qubit, letter in string:
            if letter & 1:
                swaps ^= self._x[qubit]
                self._z[qubit] ^= form
            if letter & 2:
                self._x[qubit] ^= form
            turns += letter == 3
            if qubit != place[1]:
                self.links[place[1], qubit] += 1
        self.phases += (form, turns + 1, place), (swaps, 1, place), (form ^ swaps, -1, place)

    def _new_bit(self) -> int:
        self.bits += 1
        return 1 << self.bits - 1

    def _add(self, forms: list[int], start: int) -> None:
        _check_size(len(forms))
        self.factors.append(Factor(forms, start, self._place))


def strings_of(paulis: PauliStrings) -> list[Pauli]:
    entries = list(zip(paulis.qubits.tolist(), paulis.letters.tolist(), strict=True))
    return [tuple(entries[a:b]) for a, b in itertools.pairwise(paulis.starts.tolist())]


@functools.lru_cache(maxsize=2**12)
def _generators(strings: tuple[Pauli, ...]) -> tuple[list[Pauli], tuple[int, ...]]:
    """Independent errors of a Pauli channel, and each error as a product of those."""
    packed = [sum(letter << 2 * qubit for qubit, letter in string) for string in strings]
    basis, errors = basis_of(packed)
    return [strings[packed.index(string)] for string in basis], tuple(errors)


def _check_size(forms: int) -> None:
    if forms > MAX_FORMS:
        raise Declined(f"A channel needs a table of 2^{forms} entries. Split it into smaller ones.")


class Shape(NamedTuple):
    """All that the search sees of a network. No angle and no error rate changes it.

    Attributes:
        bases: For each leaf, the independent forms whose values index its table. The first leaf
            has none, and the others go back in time.
        qubits: The qubit at which each leaf arose.
        links: Pairs of qubits, with the number of steps that couple them.
        fixed: The forms that a slice gives a value.
    """

    bases: tuple[tuple[int, ...], ...]
    qubits: tuple[int, ...]
    links: tuple[tuple[tuple[int, int], int], ...]
    fixed: tuple[int, ...] = ()


class LeafTable:
    """The `factors` whose forms lie in the span of `basis`.

    Attributes:
        indices: The index of each form in that span.
    """

    def __init__(self, basis: list[int], place: Place) -> None:
        self.basis, (self.row, self.qubit) = tuple(basis), place
        self.indices = {form: index for index, form in enumerate(sums(basis))}
        self.factors: list[tuple[list[int], int]] = []

    def places(self, forms: list[int], start: int) -> np.ndarray:
        """The entry of a factor at every index."""
        rows = tuple([self.indices[form & ~ONE] << 1 | form & ONE for form in forms])
        return np.asarray(start + _entries_by_index(rows, len(self.basis)))


class ParityNetwork:
    """The value is a power of two times the sum of the product of the leaves' tables.

    That sum is over the values that the forms can have together. The tables lie one after another.
    """

    def __init__(self, walk: Walk) -> None:
        self.entries = walk.entries
        self._leaves = [LeafTable([], (2**62, 0))]
        self._holders: dict[int, list[LeafTable]] = {}
        constraints = _constraints(walk)
        solved = functools.cache(lambda form: constraints.reduce(form)[0])
        factors = [Factor([*map(solved, f.forms)], f.start, f.place) for f in walk.factors]
        bases = [basis_of(form & ~ONE for form in factor.forms)[0] for factor in factors]
        for number in sorted(range(len(factors)), key=lambda number: -len(bases[number])):
            self._include(factors[number], bases[number])

        turns, places, sign = collections.Counter[int](), dict[int, Place](), 0
        for given, count, place in walk.phases:
            form = solved(given)
            if form & ONE:  # i^(n(1 − f)) = iⁿ i^(−nf)
                turns[ONE], form, count = turns[ONE] + count, form ^ ONE, -count
            turns[form] += count
            places.setdefault(form, place)
        for form, place in places.items():
            sign ^= form * (turns[form] >> 1 & 1)
            if form and turns[form] & 1:
                self._include(Factor([form], QUARTER_PHASE, place), [form])
        if sum(len(leaf.basis) for leaf in self._leaves) > MAX_ROWS:
            raise Declined(f"Its network has {len(self._leaves):,} factors: too many.", True)
        self._leaves.sort(key=lambda leaf: -leaf.row)
        scale = (1, 1j, -1, -1j)[turns[ONE] % 4] if solved(ONE) else 0
        self._sign, self._scales = sign, self.entries.constant([scale, 0])
        self._free_bits = walk.bits - 1 - len(constraints) - walk.halvings
        # Terms that differ only in where they are on a lattice get the same shape.
        names = collections.defaultdict[int, int](itertools.count().__next__)
        self.shape = Shape(
            tuple(leaf.basis for leaf in self._leaves),
            tuple(names[leaf.qubit] for leaf in self._leaves),
            tuple(((names[a], names[b]), count) for (a, b), count in walk.links.items()),
        )
        del self._holders

    def tables(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """The leaves' entries for these values of the operations, their errors, and the power."""
        (entries, errors), (sources, bounds, rank) = self.entries.at(values), self._products
        tables, slack = np.ones(len(bounds) - 1, complex), np.zeros(len(bounds) - 1)
        _multiply(entries[sources], errors[sources], bounds, tables, slack)
        return tables, slack, self._free_bits - rank

    def pullback(
        self, values: np.ndarray, slopes: np.ndarray, slope_errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From derivatives by the `tables` to those by the values, each with its error."""
        (entries, errors), (sources, runs, _) = self.entries.at(values), self._products
        terms, bounds = entries[sources], errors[sources]
        _multiply(terms, bounds, runs, slopes, slope_errors)
        total = functools.partial(np.bincount, sources, minlength=len(entries))
        rounding = 2 * UNIT_ROUNDOFF * (total() - 1).clip(0) * total(np.abs(terms))
        by_entry = total(terms.real) + 1j * total(terms.imag)
        return self.entries.pullback(values, by_entry, total(bounds) + rounding)

    def _include(self, factor: Factor, basis: list[int]) -> None:
        """Multiply a factor into a leaf that spans its forms, which may have to be a new one."""
        candidates = self._holders.get(basis[0], []) if basis else self._leaves[:1]
        hosts = (leaf for leaf in candidates if all(form in leaf.indices for form in basis))
        if (host := next(hosts, None)) is None:
            self._leaves.append(host := LeafTable(basis, factor.place))
            for form in host.indices:
                self._holders.setdefault(form, []).append(host)
        host.factors.append((factor.forms, factor.start))

    @functools.cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray, int]:
        """A run of factors for each entry of the tables, the runs' bounds, and the forms' rank.

        The sign is written as a product of signs within leaves. Unless their forms span it, the sum
        is 0. That takes an elimination, which a quote can do without.
        """
        forms = [(leaf, form) for leaf in self._leaves for form in leaf.basis]
        span, factors = Span(form for _, form in forms), {f: [*f.factors] for f in self._leaves}
        rest, numbers = span.reduce(self._sign)
        for leaf, form in map(forms.__getitem__, bits_of(numbers)):
            factors[leaf].append(([form], SIGN))
        factors[self._leaves[0]].append(([], self._scales + bool(rest)))
        counts = np.repeat([*map(len, factors.values())], [len(leaf.indices) for leaf in factors])
        places = ([leaf.places(*factor) for factor in own] for leaf, own in factors.items())
        return np.concatenate([np.ravel(each, "F") for each in places]), offsets(counts), len(span)


def _constraints(walk: Walk) -> Span:
    """With those that they imply: a rotation that commutes with every string does not branch.

    Going forward in time, that cuts the light cone of the input.
    """
    constraints = Span(walk.zeros, itertools.repeat(0))
    for clash, bit in reversed(walk.branches):
        if not constraints.reduce(clash)[0]:
            constraints.insert(bit)
    return constraints


@functools.lru_cache(maxsize=2**10)
def _entries_by_index(rows: tuple[int, ...], rank: int) -> np.ndarray:
    """Bit j of entry i is the value of form `rows[j]`, where the bits after the constant are i."""
    constant, *columns = transposed(rows, rank + 1)
    return np.array(sums(columns, constant))


@kernel()
def _times(a: complex, a_error: float, b: complex, b_error: float) -> tuple[complex, float]:
    """A product and its error. One by ±1 or ±i is exact, and one by a real number rounds once."""
    is_real = b.real == 0 or b.imag == 0
    rounding = 3.0 if not is_real else 0.0 if abs(b) == 1 or abs(a - 1) == 0 else 1.0
    error = a_error * (abs(b) + b_error) + abs(a) * (b_error + rounding * UNIT_ROUNDOFF * abs(b))
    return a * b, error


@kernel()
def _multiply(
    terms: np.ndarray, errors: np.ndarray, bounds: np.ndarray, found: np.ndarray, slack: np.ndarray
) -> None:
    """Multiply each entry of `found` by its run of `terms`, between two `bounds`.

    Each term is replaced by that product without itself. `errors` and `slack` are their errors.
    """
    earlier, earlier_errors = np.empty_like(terms), np.empty_like(errors)
    for run in range(found.size):
        product, error = 1 + 0j, 0.0
        for i in range(bounds[run], bounds[run + 1]):
            earlier[i], earlier_errors[i] = product, error
            product, error = _times(product, error, terms[i], errors[i])
        for i in range(bounds[run + 1] - 1, bounds[run] - 1, -1):
            others = _times(found[run], slack[run], earlier[i], earlier_errors[i])
            found[run], slack[run] = _times(found[run], slack[run], terms[i], errors[i])
            terms[i], errors[i] = others
