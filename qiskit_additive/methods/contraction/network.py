"""The factors of one sum with its constraints solved, and multiplied together into leaves."""

import collections
import functools
import itertools
from typing import NamedTuple

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.routes import Declined
from qiskit_additive.methods.contraction.factors import (
    ONE,
    QUARTER_PHASE,
    SIGN,
    Factor,
    Place,
    Walk,
)
from qiskit_additive.methods.contraction.forms import Span, basis_of, bits_of, sums, transposed
from qiskit_additive.model.circuit import offsets

# The search holds a bit for each pair of forms.
MAX_ROWS = 2**14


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
    """Factors whose forms lie in the span of `basis`.

    Attributes:
        indices: The index of each form in that span.
        factors: For each factor, its entry at every index of this table.
    """

    def __init__(self, basis: list[int], place: Place) -> None:
        self.basis, self.place = tuple(basis), place
        self.indices = {form: index for index, form in enumerate(sums(basis))}
        self.factors: list[np.ndarray] = []

    def include(self, forms: list[int], start: int) -> None:
        rows = tuple([self.indices[form & ~ONE] << 1 | form & ONE for form in forms])
        self.factors.append(start + _entries_by_index(rows, len(self.basis)))


class ParityNetwork:
    """The value is 2^`exponent` times the sum of the product of the leaves' tables.

    That sum is over the values that the forms can have together. The tables lie one after another.
    """

    def __init__(self, walk: Walk) -> None:
        self.entries = walk.entries
        self._leaves = [LeafTable([], Place(2**62, 0))]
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
        self._leaves.sort(key=lambda leaf: -leaf.place.row)
        rank, is_spanned = self._spread_sign(sign)
        scale = (1, 1j, -1, -1j)[turns[ONE] % 4] if is_spanned and solved(ONE) else 0
        self._leaves[0].include([], self.entries.constant([scale]))

        self.exponent = walk.bits - 1 - len(constraints) - rank - walk.halvings
        # Terms that differ only in where they are on a lattice get the same shape.
        names = collections.defaultdict[int, int](itertools.count().__next__)
        self.shape = Shape(
            tuple(leaf.basis for leaf in self._leaves),
            tuple(names[leaf.place.qubit] for leaf in self._leaves),
            tuple(((names[a], names[b]), count) for (a, b), count in walk.links.items()),
        )
        sizes = [len(leaf.indices) for leaf in self._leaves]
        counts = np.repeat([len(leaf.factors) for leaf in self._leaves], sizes)
        # Entry e of the tables is the product of the entries `_sources[_bounds[e]:_bounds[e + 1]]`.
        self._size, self._bounds = len(counts), offsets(counts)
        self._sources = np.concatenate([np.ravel(leaf.factors, "F") for leaf in self._leaves])
        del self._leaves, self._holders

    def tables(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the leaves for these values of the operations, and the error of each."""
        entries, errors = self.entries.at(values)
        tables, bounds = np.ones(self._size, complex), np.zeros(self._size)
        _multiply(entries[self._sources], errors[self._sources], self._bounds, tables, bounds)
        return tables, bounds

    def pullback(
        self, values: np.ndarray, slopes: np.ndarray, slope_errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From derivatives by the `tables` to those by the values, each with its error."""
        entries, errors = self.entries.at(values)
        terms, bounds = entries[self._sources], errors[self._sources]
        _multiply(terms, bounds, self._bounds, slopes, slope_errors)
        total = functools.partial(np.bincount, self._sources, minlength=len(entries))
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
        host.include(factor.forms, factor.start)

    def _spread_sign(self, sign: int) -> tuple[int, bool]:
        """Write (−1)^`sign` as a product of signs within leaves.

        Returns the rank of all their forms, and whether those span `sign`. If not, the sum is 0.
        """
        forms = [(leaf, form) for leaf in self._leaves for form in leaf.basis]
        span = Span(form for _, form in forms)
        rest, numbers = span.reduce(sign)
        for leaf, form in map(forms.__getitem__, bits_of(numbers)):
            leaf.include([form], SIGN)
        return len(span), not rest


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
