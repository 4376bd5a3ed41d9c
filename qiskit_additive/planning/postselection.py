"""Values, gradients and rates of flips, given that every detector holds. Each is a ratio of two.

One contraction gives both chances: that of the flip as the real part of a complex observable, and
the acceptance as its imaginary part.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import sparray

from additive_core import results
from additive_core.errors import BudgetExceededError, restated, round_up
from additive_core.options import Options
from additive_core.plans import Chance, Kept, Known, Plan, Ratio, run_ratios
from additive_core.results import ErrorBound, Estimate
from additive_core.routes import Declined, Explanation
from additive_core.routes.refusal import refusal
from qiskit_additive.methods.contraction.network import CircuitSteps
from qiskit_additive.methods.contraction.passes import NAME
from qiskit_additive.methods.contraction.route import NetworkSum
from qiskit_additive.model.circuit import FIXED, PauliStrings, QubitCircuit, QubitObservable
from qiskit_additive.planning.inspection import Inspection, hardest_entry, inspect_entry
from qiskit_additive.planning.scheduler import estimate_all
from qiskit_additive.planning.turns import REDUCED, Schedule, Turn
from qiskit_additive.queries import Entry, Pub

IDENTITY = QubitObservable(PauliStrings.from_sparse([("", [])]), np.ones(1))
# Once the acceptance is known to be below this, no ratio can be sampled.
RAREST = 2e-3
SUBJECT = "The share of the runs that the detectors keep is"
IMPOSSIBLE = (
    "The detectors can never hold together, or hold so seldom that rounding cannot tell it from 0. "
    "Check their bits and parities."
)
# The weight of the acceptance in the observable. It is small, so that the round-off is that of the
# flip, which is the rarer event.
ACCEPTANCE_WEIGHT = 2.0**-10
# A circuit of so few operations is first given to propagation, which needs nothing compiled.
FEW_OPERATIONS, FIRST_TURN = 200, Turn(REDUCED, 0.004)
# The default of `max_terms` for a rate whose acceptance was already too costly to be exact. It
# keeps a refusal to seconds.
SAMPLED_TERMS = 2**16
# The default of `max_samples` for such a rate, times the operations of the circuit.
SAMPLED_OPERATIONS = 2**32

# The acceptance, and the rate of the flips or its refusal.
Rates = tuple[Estimate, Estimate | BudgetExceededError]


def conditional_all(pub: Pub, options: Options) -> tuple[list[Estimate], list[Estimate]]:
    """The value or gradient of each entry, and for values under detectors its acceptance."""
    if not pub.circuit.is_post_selected:
        return estimate_all(pub, options), []
    selection, root = Conditional(pub, options), options.part(0)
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
        return Conditional(pub, options).values(options)[0]
    return estimate_all(pub, options)[0]


def inspect_all(pub: Pub, options: Options) -> Inspection:
    """What `conditional_all` would do for the hardest entry, with the costs scaled to them all."""
    entry, count = hardest_entry(pub), len(pub.entries)
    options = dataclasses.replace(options, delta=options.delta / count)
    if pub.circuit.is_post_selected and not (pub.free or pub.threshold):
        one = Conditional(pub, options).inspected(entry, options)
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


class Conditional:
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


@dataclasses.dataclass(frozen=True)
class Flips:
    """A circuit that leaves a bit on `qubit`, at each point of its sweep.

    Attributes:
        has_unitary_drift: Whether the drift comes from the angles alone, but for the relative
            rounding of probabilities. It then moves a chance p by only about √p times itself.
    """

    circuit: QubitCircuit
    qubit: int
    has_unitary_drift: bool = False

    def scaled(self, factors: np.ndarray) -> "Flips":
        """A sweep, in which the probabilities of all Pauli errors are multiplied by each factor."""
        columns = np.where(self.circuit.is_pauli_noise, 0, FIXED)
        swept = dataclasses.replace(self.circuit, columns=columns, sweep=factors.reshape(-1, 1))
        return dataclasses.replace(self, circuit=swept)

    def rates(self, point: int, options: Options, most_seconds: float) -> Rates:
        """Exact, if a contraction takes at most so long. Otherwise by any method."""
        strings = PauliStrings.from_sparse([("", []), ("Z", [self.qubit])])
        flipped = QubitObservable(strings, np.array([0.5, -0.5]))
        pub = Pub(self.circuit.at(point), [flipped, IDENTITY], [(0, 0)])
        if options.method != "sample":
            with contextlib.suppress(Declined):
                flip, share = _propagated(pub) or self._contracted(point, options, most_seconds)
                rate = _ratio(flip, share).run(Options(0.0))
                if not 0 < options.epsilon < max(rate.error, share.error):
                    return results.as_probability(share), results.as_probability(rate)
        selection = Conditional(pub, options)
        half = options.part(0, delta=options.delta / 2)
        share = selection.acceptance(0, half.part(0))
        if share.samples and options.max_terms is None:
            half = dataclasses.replace(half, max_terms=SAMPLED_TERMS)
        if share.samples and options.max_samples == Options().max_samples:
            samples = SAMPLED_OPERATIONS // len(self.circuit.values)
            half = dataclasses.replace(half, max_samples=samples)
        try:
            return share, results.as_probability(selection.values(half.part(1))[0])
        except BudgetExceededError as error:
            if not self.circuit.is_post_selected:
                raise
            return share, restated(error, error.args[0], error.affordable_epsilon)

    def slopes(self, jacobian: sparray, options: Options) -> Estimate:
        """The derivatives of the rate by some parameters, from those of the error probabilities."""
        try:
            self._networks.quote(options, math.inf, math.inf)
            total = self._networks.total(0, options, has_slopes=True)
        except Declined as declined:
            raise refusal("the error budget", {NAME: declined}, options) from None
        jet, sizes = np.append(total.value, jacobian @ total.slopes), abs(jacobian)
        rounding = (sizes.shape[1] + 64) * results.UNIT_ROUNDOFF * np.abs(total.slopes)
        error = (sizes @ (total.slope_errors + rounding)).max(initial=total.error)
        # A derivative by a probability is the difference of two chances, and each of them drifts.
        weights = sizes.sqrt() if self.has_unitary_drift else sizes
        parts = self._parts(jet, error, (2 * weights.sum(axis=1)).max(initial=1.0))
        ratio = _ratio(*parts).derivative(lambda plan: plan if isinstance(plan, Known) else None)
        found = ratio.run(options)
        return results.derived(np.asarray(found)[1:], results.bound_of(found), found)

    @functools.cached_property
    def _networks(self) -> NetworkSum:
        terms = [((), 0.5 + 1j * ACCEPTANCE_WEIGHT), (((self.qubit, 1),), -0.5 + 0j)]
        return NetworkSum(CircuitSteps(self.circuit), [terms])

    def _contracted(self, point: int, options: Options, most_seconds: float) -> list[Estimate]:
        if self._networks.quote(options, most_seconds, most_seconds) > most_seconds:
            raise Declined("Another method may be quicker.")
        total = self._networks.total(point, options)
        return self._parts(np.asarray(total.value), total.error)

    def _parts(self, found: np.ndarray, error: float, gain: float = 1.0) -> list[Estimate]:
        """Those of a flip and of acceptance, with `gain` times the drift of the first entry."""
        drift, parts = self._networks.drift, []
        for part, weight in (found.real, 1.0), (found.imag, ACCEPTANCE_WEIGHT):
            # The root of a chance is the norm of a projected state.
            root = math.sqrt(max(part.flat[0] + error, 0.0) / weight)
            moved = gain * drift * (min(2 * root + drift, 1.0) if self.has_unitary_drift else 1.0)
            bound = ErrorBound(round_off=error / weight + moved)
            parts.append(results.exact(part / weight, bound, NAME))
        return parts


def _propagated(pub: Pub) -> list[Estimate]:
    """Both observables, or none if that is not quick."""
    indices = range(2 if len(pub.circuit.values) <= FEW_OPERATIONS else 0)
    found = (Schedule(pub, (index, 0), Options(0.0)).take_turns([FIRST_TURN]) for index in indices)
    answers = [each for each in found if each is not None]
    return answers if len(answers) == 2 else []


def _ratio(flip: Estimate, share: Estimate) -> Ratio:
    return Ratio(Known(flip), Chance(Known(share), SUBJECT, IMPOSSIBLE), norm=1.0)
