"""An observable as a sum of networks, with the trees that they keep from one use to the next."""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from qiskit_additive.method import too_slow
from qiskit_additive.methods.contraction.factors import CircuitSteps, Pauli, Terms, Walk, strings_of
from qiskit_additive.methods.contraction.joins import INDEX_BITS
from qiskit_additive.methods.contraction.network import ParityNetwork
from qiskit_additive.methods.contraction.passes import TINY, JoinOrder, Slices, Total
from qiskit_additive.methods.contraction.search import KEPT_SEARCHES, SEARCH_SHARE, Search
from qiskit_additive.methods.contraction.tree import MAX_WIDTH
from qiskit_additive.model.circuit import Product, QubitObservable, values_at
from qiskit_additive.model.memory import terms_allowed

# Strings share one network if their qubits lie among those of one string, up to this many.
SHARED_QUBITS = 4
# A slice takes at most this share of the memory, so that several run at once, or one with radii.
SLICE_SHARE = 4
# A bound above this share of the observable's norm is sought once more, entry by entry.
LOOSE = 2.0**-24
# One above this share is no answer.
USELESS = 1e-6
# The most time is that of so many steps for each of `max_samples`.
STEPS_PER_SAMPLE = 300
# The seconds of search after which a tree beyond the budget is the verdict.
PATIENCE = 3.0
# The steps that it takes to start a search, for each pair of forms.
RELATION_STEPS = 20
# No wider tree is sliced: the annealing cannot move it.
WIDEST = 48


class TreeQuote(NamedTuple):
    """The cost of one point of a sweep.

    Attributes:
        width: The index bits of the largest table, before slicing.
        seconds: Of the contractions, with a share of the search that is still to come.
        terms: The `max_terms` that makes slices unnecessary.
    """

    width: int
    seconds: float
    terms: float

    def __str__(self) -> str:
        return f"The best tree found has width {self.width}{' or more' * (self.width > MAX_WIDTH)}."

    def times(self, factor: float) -> "TreeQuote":
        return self._replace(seconds=factor * self.seconds)

    def check(self, options: Options) -> None:
        """Decline if it is beyond the budget."""
        if self.seconds > _longest(options) or self.width > WIDEST:
            needs = {"max_samples": self.seconds / costs.seconds(steps=STEPS_PER_SAMPLE)}
            terms = min(self.terms, terms_allowed(None, 1))
            needs |= {"max_terms": terms} if (options.max_terms or terms) < terms else {}
            remedy = options.larger_budget(self.seconds, **needs)
            reason = f"{self} It would take roughly {self.seconds:.2g} s of one core."
            raise Declined(
                reason, cost=2.0**self.width, remedy=remedy if self.width <= WIDEST else None
            )


def groups_of(observable: QubitObservable) -> list[Terms | Product]:
    """The parts of an observable that get a network each."""
    groups: dict[frozenset[int], list[tuple[Pauli, complex]]] = {}
    hosts: dict[frozenset[int], frozenset[int]] = {}
    terms = zip(strings_of(observable.paulis), observable.coefficients.tolist(), strict=True)
    for string, weight in sorted(terms, key=lambda term: -len(term[0])):
        qubits = frozenset(qubit for qubit, _ in string)
        if len(qubits) > SHARED_QUBITS:
            qubits = frozenset([-1 - len(groups)])
        elif qubits not in hosts:
            for size in range(len(qubits) + 1):
                for subset in itertools.combinations(qubits, size):
                    hosts.setdefault(frozenset(subset), qubits)
        groups.setdefault(hosts.get(qubits, qubits), []).append((string, weight))
    return [*groups.values(), *observable.products]


class NetworkSum:
    """The value of some groups of terms after a circuit, at the points of its sweep.

    Its errors are those of round-off, and leave out the `drift`.
    """

    def __init__(self, steps: CircuitSteps, groups: Sequence[Terms | Product]) -> None:
        self.drift = steps.circuit.drift
        self._steps, self._groups, self._points = steps, groups, len(steps.circuit.sweep)
        self._networks: dict[int, ParityNetwork] = {}
        self._searches: dict[int, Search] = {}
        self._norm = sum(
            group.norm if isinstance(group, Product) else sum(abs(weight) for _, weight in group)
            for group in groups
        )

    def quote(self, options: Options, goal: float, seconds: float) -> TreeQuote:
        """After up to so many `seconds` of search, and less where the `goal` is out of reach.

        Once some of the networks are beyond the budget, the others are taken to be like them.
        """
        width, total, count, longest = 0, 0.0, len(self._groups), _longest(options)
        seen, terms = set[Search](), 0.0
        for number in range(count):
            rows = sum(map(len, self._network(number).shape.bases))
            if costs.seconds(steps=RELATION_STEPS * rows**2) > seconds:
                raise too_slow(seconds)
            search = self._search(number)
            last = search.last_round(
                self._points, min(goal, longest), min(seconds, PATIENCE) / count
            )
            whole = layout = search.layout(last)
            # Slicing takes time too, and is only worth it for a tree that may be used.
            if whole.seconds <= min(longest, 8 * goal) and whole.width <= WIDEST:
                layout = search.layout(last, self._slicings(search, last, options))
            left = SEARCH_SHARE * whole.seconds - search.seconds(last) / self._points
            total += layout.seconds + (0.0 if search in seen else max(left, 0.0))
            width, terms = max(width, whole.width), max(terms, whole.entries * SLICE_SHARE / 4)
            seen.add(search)
            if total > longest or width > WIDEST:
                return TreeQuote(width, total * count / (number + 1), terms)
        return TreeQuote(width, total, terms)

    def value(self, point: int, options: Options) -> tuple[complex, float]:
        """With its error."""
        totals = []
        for number in range(len(self._groups)):
            total = self._contract(number, point, options, False)
            is_loose = math.isinf(total.error)
            totals.append(self._contract(number, point, options, True) if is_loose else total)
            self._check(totals[-1].error, options)
        return _sum_of(totals)

    def pullback(self, point: int, options: Options) -> Total:
        """The value, and its derivative by each swept angle and each error's probability."""
        values, totals = self._values(point), []
        slopes, errors = np.zeros(len(values), complex), np.zeros(len(values))
        for number in range(len(self._groups)):
            totals.append(total := self._contract(number, point, options, True))
            found = self._network(number).pullback(values, total.slopes, total.slope_errors)
            slopes += found[0]
            errors += found[1] + UNIT_ROUNDOFF * np.abs(slopes)
            self._check(np.append(errors, total.error).max(), options)
        return Total(*_sum_of(totals), slopes, errors)

    @functools.cached_property
    def _uses(self) -> collections.Counter[Search]:
        return collections.Counter(map(self._search, range(len(self._groups))))

    def _most_error(self, options: Options) -> float:
        """An exact value is asked for without a limit, and still has to be worth the name."""
        return max(USELESS * self._norm + TINY, options.epsilon)

    def _check(self, error: float, options: Options) -> None:
        if not error <= self._most_error(options):
            raise Declined("The circuit is too deep for a useful bound on the round-off.", True)

    def _network(self, number: int) -> ParityNetwork:
        if number not in self._networks:
            check_stopped()
            self._networks[number] = ParityNetwork(Walk(self._steps, self._groups[number]))
        return self._networks[number]

    def _search(self, number: int) -> Search:
        if number not in self._searches:
            self._searches[number] = Search.of(self._network(number).shape)
        return self._searches[number]

    def _values(self, point: int) -> np.ndarray:
        circuit = self._steps.circuit
        return values_at(circuit.values, circuit.columns, circuit.sweep[point])

    def _slicings(self, search: Search, last: int, options: Options) -> int:
        entries = min(_entries(options) // SLICE_SHARE, 2 ** (INDEX_BITS - 1))
        if (count := search.slicings(last, entries)) is None:
            layout = search.layout(last)
            terms = layout.entries * SLICE_SHARE / 4
            raise Declined(
                f"Its tables have width {layout.width}, and max_terms is too small for a slice.",
                remedy=options.larger_budget(layout.seconds, max_terms=terms),
            )
        return count

    def _contract(self, number: int, point: int, options: Options, has_radii: bool) -> Total:
        network, search = self._network(number), self._search(number)
        last = search.last_round(self._points * self._uses[search])
        order = _order(search, last, self._slicings(search, last, options))
        slices = Slices(order, *network.tables(self._values(point)), network.exponent, has_radii)
        most = self._most_error(options) if has_radii else LOOSE * self._norm + TINY
        return slices.run(options, _entries(options), most)


@functools.lru_cache(maxsize=KEPT_SEARCHES)
def _order(search: Search, last: int, slicings: int) -> JoinOrder:
    return JoinOrder(search.layout(last, slicings))


def _longest(options: Options) -> float:
    return min(costs.seconds(steps=STEPS_PER_SAMPLE * options.max_samples), options.core_seconds)


def _entries(options: Options) -> int:
    """The complex numbers that fit the memory. Four take that of one term."""
    return 4 * terms_allowed(options.max_terms, 1)


def _sum_of(totals: list[Total]) -> tuple[complex, float]:
    values = [total.value for total in totals]
    value = complex(math.fsum(v.real for v in values), math.fsum(v.imag for v in values))
    return value, math.fsum(total.error for total in totals) + 2 * UNIT_ROUNDOFF * abs(value)
