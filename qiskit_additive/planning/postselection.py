"""Values and gradients given that every detector holds: each value is a ratio of two."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from additive_core import results
from additive_core.errors import round_up
from additive_core.options import Options
from additive_core.plans import Chance, Kept, Plan, Ratio, run_ratios
from additive_core.results import ErrorBound, Estimate
from additive_core.routes import Explanation
from qiskit_additive.model.circuit import PauliStrings, QubitCircuit, QubitObservable
from qiskit_additive.planning.inspection import Inspection, hardest_entry, inspect_entry
from qiskit_additive.planning.scheduler import estimate_all
from qiskit_additive.queries import Entry, Pub

IDENTITY = QubitObservable(PauliStrings.from_sparse([("", [])]), np.ones(1))
# Once the acceptance is known to be below this, no ratio can be sampled.
RAREST = 2e-3
SUBJECT = "The share of the runs that the detectors keep is"
IMPOSSIBLE = (
    "The detectors can never hold together, or hold so seldom that rounding cannot tell it from 0. "
    "Check their bits and parities."
)


def conditional_all(pub: Pub, options: Options) -> tuple[list[Estimate], list[Estimate]]:
    """The value or gradient of each entry, and for values under detectors its acceptance."""
    if not pub.circuit.is_post_selected:
        return estimate_all(pub, options), []
    selection, root = Selection(pub, options), options.part(0)
    if pub.free:
        return selection.gradients(root), []
    values = selection.values(root.part(0, delta=options.delta * 3 / 4))
    points = sorted(pub.observed)
    shares = root.part(1, delta=options.delta / 4).split(len(points))
    found = {p: selection.acceptance(p, own) for p, own in zip(points, shares, strict=True)}
    return values, [found[point] for _, point in pub.entries]


def conditional(circuit: QubitCircuit, observable: QubitObservable, options: Options) -> Estimate:
    """One observable on a circuit with fixed angles."""
    pub = Pub(circuit, [observable], [(0, 0)])
    if circuit.is_post_selected:
        return Selection(pub, options).values(options)[0]
    return estimate_all(pub, options)[0]


def inspect_all(pub: Pub, options: Options) -> Inspection:
    """What `conditional_all` would do for the hardest entry, with the costs scaled to them all."""
    entry, count = hardest_entry(pub), len(pub.entries)
    options = dataclasses.replace(options, delta=options.delta / count)
    if pub.circuit.is_post_selected and not (pub.free or pub.threshold):
        one = Selection(pub, options).inspected(entry, options)
    else:
        one = inspect_entry(pub, entry, options)
    return dataclasses.replace(one, samples=count * one.samples, seconds=count * one.seconds)


@dataclasses.dataclass(frozen=True, eq=False)
class Weighted(Plan):
    """The value of an entry among the runs that are kept, times their share.

    Attributes:
        pub: If it has free parameters, the result is the gradient.
        epsilon: What is asked of the parts that are sampled, where a threshold sets no limit.
    """

    pub: Pub
    entry: Entry
    epsilon: float
    role = "A value in the runs that the detectors keep, times their share"

    def run(self, options: Options) -> Estimate:
        if math.isinf(options.epsilon):
            options = dataclasses.replace(options, epsilon=self.epsilon)
        return estimate_all(self.pub, options, [self.entry])[0]

    def seconds(self, options: Options) -> float:
        return float(np.nan_to_num(self.inspected(options).seconds, nan=math.inf, posinf=math.inf))

    def explain(self, options: Options) -> Explanation:
        return self.inspected(options).explanation

    def inspected(self, options: Options) -> Inspection:
        """The schedule of this value."""
        pub, key = self.pub, (self.entry, options.epsilon, options.delta, options.method)
        return pub.kept(key, lambda: inspect_entry(pub, self.entry, options))


class Selection:
    """The entries of a pub with detectors, as ratios that share the acceptance at each point."""

    def __init__(self, pub: Pub, options: Options) -> None:
        self._asked, self._epsilon = pub, options.epsilon
        # The identity carries the drift too, so the pub is made anew from the given circuit.
        circuit, observables = pub.given
        identities = [(len(observables), point) for point in sorted(pub.observed)]
        problem = [*observables, IDENTITY], [*pub.entries, *identities], pub.threshold
        self._pub, self._of_gradients = Pub(circuit, *problem), Pub(pub.free or circuit, *problem)
        self._chances, self._slopes = dict[int, Chance](), dict[int, Plan]()
        for entry in identities:
            share = Kept(Weighted(self._pub, entry, self._epsilon))
            self._chances[entry[1]] = Chance(share, SUBJECT, IMPOSSIBLE, RAREST)
            self._slopes[entry[1]] = Kept(Weighted(self._of_gradients, entry, self._epsilon))

    def acceptance(self, point: int, options: Options) -> Estimate:
        """The share of the runs that is kept, within the absolute epsilon and above its error."""
        chance, (first, second) = self._chances[point], self._limits(options).split(2)
        result = chance.plan.run(first)
        chance.check_possible(result)
        if float(result) <= result.error and not self._pub.threshold:
            result = chance.rough(second)
        return results.as_probability(result)

    def values(self, options: Options) -> list[Estimate]:
        """The conditional value of each entry."""
        entries = [entry for entry in self._asked.entries if self._constant(entry) is None]

        def numerators(own: Options) -> Sequence[Estimate]:
            own = dataclasses.replace(own, epsilon=self._epsilon) if self._pub.threshold else own
            return estimate_all(self._pub, own, entries)

        if not entries:  # The detectors still have to be able to hold.
            self.acceptance(self._asked.entries[0][1], options)
        ratios = [self._ratio(entry) for entry in entries]
        found = iter(run_ratios(ratios, numerators, self._limits(options)) if ratios else ())
        return [next(found) if c is None else c for c in map(self._constant, self._asked.entries)]

    def gradients(self, options: Options) -> list[Estimate]:
        """The gradient of each conditional value."""
        entries = self._asked.entries
        pairs = zip(entries, self._limits(options).split(len(entries)), strict=True)
        jets = (self._jet(entry).run(own) for entry, own in pairs)
        return [results.derived(np.asarray(jet)[1:], results.bound_of(jet), jet) for jet in jets]

    def inspected(self, entry: Entry, options: Options) -> Inspection:
        """That of the numerator, with the explanation of the whole ratio."""
        ratio = self._ratio(entry)
        with ratio.shares(options)[0].own_options() as own:
            top = Weighted(self._pub, entry, self._epsilon).inspected(own)
        least = top.affordable_precision
        least = least and round_up(least * options.epsilon / own.epsilon)
        return dataclasses.replace(
            top, affordable_precision=least, explanation=ratio.explain(options)
        )

    def _limits(self, options: Options) -> Options:
        return dataclasses.replace(options, epsilon=math.inf) if self._pub.threshold else options

    def _ratio(self, entry: Entry) -> Ratio:
        observable = self._asked.observables[entry[0]]
        norm = observable.norm + observable.slack.total
        return Ratio(Weighted(self._pub, entry, self._epsilon), self._chances[entry[1]], norm=norm)

    def _jet(self, entry: Entry) -> Plan:
        ratio, of_top = self._ratio(entry), Weighted(self._of_gradients, entry, self._epsilon)
        return ratio.jet([of_top, self._slopes[entry[1]], ratio.numerator, ratio.chance.plan])

    def _constant(self, entry: Entry) -> Estimate | None:
        """The value of a multiple of the identity, which needs no ratio."""
        observable = self._asked.given[1][entry[0]]
        if observable.products or observable.paulis.qubits.size:
            return None
        error = observable.slack + ErrorBound(round_off=results.UNIT_ROUNDOFF * observable.norm)
        return results.exact(math.fsum(observable.coefficients), error, "propagation")
