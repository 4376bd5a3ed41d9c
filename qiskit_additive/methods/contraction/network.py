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
        scale = (1, 1j, -1, -1j)[turns[ONE] % 4] if solved(ONE) else 0
        self._sign, self._scales = sign, self.entries.constant([scale, 0])
        self._free_bits = walk.bits - 1 - len(constraints) - walk.halvings
        # Terms that differ only in where they are on a lattice get the same shape.
        names = collections.defaultdict[int, int](itertools.count().__next__)
        self.shape = Shape(
            tuple(leaf.basis for leaf in self._leaves),
            tuple(names[leaf.place.qubit] for leaf in self._leaves),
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
        host.factors.append(host.places(factor.forms, factor.start))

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
            factors[leaf].append(leaf.places([form], SIGN))
        factors[self._leaves[0]].append(np.array([self._scales + bool(rest)]))
        counts = np.repeat([*map(len, factors.values())], [len(leaf.indices) for leaf in factors])
        sources = np.concatenate([np.ravel(each, "F") for each in factors.values()])
        return sources, offsets(counts), len(span)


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
