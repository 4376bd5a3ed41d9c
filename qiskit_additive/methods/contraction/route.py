"""The sum over Pauli paths in its best order. Exact, wherever a narrow tree can be found.

An observable is a sum of networks, with the trees that they keep from one use to the next.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, Value, exact
from additive_core.routes import Declined, Exact, Offer, Trial, Underquoted
from additive_core.running.threads import check_stopped
from qiskit_additive.method import Method, too_slow
from qiskit_additive.methods.contraction.joins import INDEX_BITS
from qiskit_additive.methods.contraction.network import (
    CircuitSteps,
    ParityNetwork,
    Pauli,
    Terms,
    Walk,
    strings_of,
)
from qiskit_additive.methods.contraction.passes import NAME, TINY, JoinOrder, Slices, Total
from qiskit_additive.methods.contraction.search import KEPT_SEARCHES, SEARCH_SHARE, Search
from qiskit_additive.methods.contraction.tree import MAX_WIDTH
from qiskit_additive.model.bits import terms_allowed
from qiskit_additive.model.circuit import Product, QubitObservable, values_at
from qiskit_additive.queries import SHORT_SECONDS, CircuitExpectation, Memo

# Strings share one network if their qubits lie among those of one string, up to this many.
SHARED_QUBITS = 4
# A slice takes at most this share of the memory, so that several run at once, or one with radii.
SLICE_SHARE = 4
# A bound above this share of the observable's norm is sought once more, entry by entry.
LOOSE = 2.0**-24
# One above this share is no answer.
USELESS = 1e-6
# The most time is this for each of `max_samples`.
SAMPLE_SECONDS = costs.seconds(steps=300)
# The seconds of search after which a tree beyond the budget is the verdict.
PATIENCE = 3.0
# The steps that it takes to start a search, for each pair of forms.
RELATION_STEPS = 20
# No wider tree is sliced: the annealing cannot move it.
WIDEST = 48
# The statements of Python for each operation: to make the steps, and then for each network.
LIST_STEPS, WALK_STEPS = 20, 15
# A turn is spent on the search for at most this share, since other methods may be waiting.
TURN_SHARE = 1 / 6
# A gradient takes this many times as long as the contraction for a value.
GRADIENT_COST = 2.5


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


class NetworkSum(Memo):
    """The value of some groups of terms after a circuit, at the points of its sweep.

    Its errors are those of round-off, and leave out the `drift`.

    Attributes:
        report: The seconds of the last quote, and a sentence on its widest table.
    """

    def __init__(self, steps: CircuitSteps, groups: Sequence[Terms | Product]) -> None:
        self.drift, self.report = steps.circuit.drift, (math.nan, "")
        self._steps, self._groups, self._points = steps, groups, len(steps.circuit.sweep)
        self._norm = sum(
            group.norm if isinstance(group, Product) else sum(abs(weight) for _, weight in group)
            for group in groups
        )

    def quote(self, options: Options, goal: float, seconds: float, factor: float = 1.0) -> float:
        """`factor` times the time of one point, with a share of the search that is still to come.

        It searches for up to so many `seconds`, and less where the `goal` is out of reach. Once
        some of the networks are beyond the budget, the others are taken to be like them.

        Raises:
            Declined: If that time is beyond the budget.
        """
        width, total, count = 0, 0.0, len(self._groups)
        longest = min(SAMPLE_SECONDS * options.max_samples, options.core_seconds)
        seen, terms, each = set[Search](), 0.0, min(seconds, PATIENCE) / max(count, 1)
        for number in range(count):
            rows = sum(map(len, self._network(number).shape.bases))
            if costs.seconds(steps=RELATION_STEPS * rows**2) > seconds:
                raise too_slow(seconds)
            search = self._search(number)
            last = search.last_round(self._points, min(goal, longest), each)
            whole = layout = search.layout(last)
            # Slicing takes time too, and is only worth it for a tree that may be used.
            if whole.seconds <= min(longest, 8 * goal) and whole.width <= WIDEST:
                layout = search.layout(last, self._slicings(search, last, options))
            left = SEARCH_SHARE * whole.seconds - search.seconds(last) / self._points
            total += factor * (layout.seconds + (0.0 if search in seen else max(left, 0.0)))
            width, terms = max(width, whole.width), max(terms, whole.entries * SLICE_SHARE / 4)
            seen.add(search)
            if total > longest or width > WIDEST:
                total *= count / (number + 1)
                break
        note = f"The best tree found has width {width}{' or more' * (width > MAX_WIDTH)}."
        self.report = total, note
        if total <= longest and width <= WIDEST:
            return total
        needs, terms = {"max_samples": total / SAMPLE_SECONDS}, min(terms, terms_allowed(None, 1))
        needs |= {"max_terms": terms} if (options.max_terms or terms) < terms else {}
        remedy = options.larger_budget(total, **needs) if width <= WIDEST else None
        reason = f"{note} It would take roughly {total:.2g} s of one core."
        raise Declined(reason, cost=2.0**width, remedy=remedy)

    def total(self, point: int, options: Options, has_slopes: bool = False) -> Total:
        """The value, and if asked its derivative by each swept angle and each error's chance."""
        circuit = self._steps.circuit
        values = values_at(circuit.values, circuit.columns, circuit.sweep[point])
        total = Total(0j, 0.0, *np.zeros((2, len(values) if has_slopes else 1)))
        # An exact value is asked for without a limit, and still has to be worth the name.
        most, loose = max(USELESS * self._norm + TINY, options.epsilon), LOOSE * self._norm + TINY
        uses = collections.Counter(searches := [*map(self._search, range(len(self._groups)))])
        for number, search in enumerate(searches):
            network, last = self._network(number), search.last_round(self._points * uses[search])
            order = _order(search, last, self._slicings(search, last, options))
            slices = Slices(order, *network.tables(values), has_slopes)
            found = slices.run(options, _entries(options), most if has_slopes else loose)
            if math.isinf(found.error) and not has_slopes:
                found = slices._replace(has_radii=True).run(options, _entries(options), most)
            slopes = network.pullback(values, *found[2:]) if has_slopes else ()
            total = total.plus(Total(found.value, found.error, *slopes))
            if not total.slope_errors.max(initial=found.error) <= most:
                raise Declined("The circuit is too deep for a useful bound on the round-off.", True)
        return total

    def _network(self, number: int) -> ParityNetwork:
        check_stopped()
        return self.kept(number, lambda: ParityNetwork(Walk(self._steps, self._groups[number])))

    def _search(self, number: int) -> Search:
        return self.kept((Search, number), lambda: Search.of(self._network(number).shape))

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


@functools.lru_cache(maxsize=KEPT_SEARCHES)
def _order(search: Search, last: int, slicings: int) -> JoinOrder:
    return JoinOrder(search.layout(last, slicings))


def _entries(options: Options) -> int:
    """The complex numbers that fit the memory. Four take that of one term."""
    return 4 * terms_allowed(options.max_terms, 1)


class Contraction(Method[CircuitExpectation]):
    """It takes no short turn, so a circuit that is quick by another method waits for no search."""

    name, serves = NAME, CircuitExpectation

    def values(self, query: CircuitExpectation, options: Options) -> Iterator[Offer]:
        name, tried = f"reverse {NAME}" if query.free else NAME, list[NetworkSum]()
        attempt = functools.partial(_attempt, query, name, tried)
        yield Trial(name, attempt, lambda: tried[-1].report if tried else (math.nan, ""))

    pullback = values


def _attempt(
    query: CircuitExpectation, name: str, tried: list[NetworkSum], options: Options, seconds: float
) -> Estimate:
    pub, observable = query.pub, query.observable
    terms = len(observable.paulis) + len(observable.products)
    statements = len(query.pub.circuit.values) * (LIST_STEPS + WALK_STEPS * terms)
    if seconds <= SHORT_SECONDS or costs.seconds(python_steps=statements) > TURN_SHARE * seconds:
        raise too_slow(seconds)
    steps = pub.kept(CircuitSteps, lambda: CircuitSteps(query.pub.circuit))
    networks = pub.kept((NAME, query.index), lambda: NetworkSum(steps, groups_of(observable)))
    tried.append(networks)
    factor = GRADIENT_COST if query.free else 1.0
    quote = networks.quote(options, max(seconds, costs.QUICK_SECONDS), TURN_SHARE * seconds, factor)

    def compute(options: Options) -> tuple[Value, ErrorBound]:
        total = networks.total(query.point, options, bool(query.free))
        error = total.slope_errors[query.is_free].max(initial=0.0) if query.free else total.error
        # Equal strings add their coefficients.
        drift = networks.drift + UNIT_ROUNDOFF * len(observable.paulis)
        bound = ErrorBound(round_off=error + drift * observable.norm)
        if query.free:
            return query.by_parameters(total.slopes.real, bound)
        return total.value if query.is_complex else total.value.real, bound

    if quote > seconds:
        raise Underquoted(Exact(name, quote, compute))
    return exact(*compute(options), name)
