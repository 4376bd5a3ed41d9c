"""The routes that take a circuit as it is, as rivals of those that reduce it."""

import collections
import functools
from collections.abc import Sequence

from additive_core.options import Options
from additive_core.results import Estimate
from additive_core.routes import Choice
from additive_core.routes.explanation import RouteRow
from qiskit_additive.methods.mps.simulation import Simulation, Source
from qiskit_additive.model.circuit import Circuit, Observable
from qiskit_additive.planning.routes import CHOOSER
from qiskit_additive.queries import CircuitExpectation

# The number of an observable, and a point of the sweep.
Entry = tuple[int, int]


class Simulations:
    """One for each point of a pub, made when it is first needed."""

    def __init__(
        self, circuit: Circuit, observables: Sequence[Observable], entries: Sequence[Entry]
    ) -> None:
        self.source, self.entries = Source(circuit, observables), entries

    def at(self, point: int) -> Simulation:
        return self._by_point[point]

    @functools.cached_property
    def _by_point(self) -> dict[int, Simulation]:
        observed = collections.defaultdict(list)
        for observable, point in dict.fromkeys(self.entries):
            observed[point].append(observable)
        return {point: Simulation(self.source, point, own) for point, own in observed.items()}


class Whole:
    """One entry. Each answer includes the observable's slack, and meets epsilon."""

    def __init__(self, simulations: Simulations, entry: Entry, options: Options) -> None:
        self._simulations, self._entry, self._options = simulations, entry, options
        self._choices: dict[bool, Choice] = {}

    def within(self, seconds: float, may_truncate: bool = False) -> Estimate | None:
        if self._options.method == "sample":
            return None
        return self._choice(may_truncate).exact_within(seconds)

    @property
    def rows(self) -> tuple[RouteRow, ...]:
        """What each route has said last. None is marked as chosen."""
        return self._choice(True in self._choices).explain("").rows

    def _choice(self, may_truncate: bool) -> Choice:
        if may_truncate not in self._choices:
            index, point = self._entry
            query = CircuitExpectation(self._simulations.at(point), index, may_truncate)
            self._choices[may_truncate] = CHOOSER.choose(query, self._options)
        return self._choices[may_truncate]
