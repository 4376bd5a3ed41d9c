"""The turns of one entry of a pub: the one place that gives each method its time.

Few methods know their cost beforehand. So those that reduce the circuit and those that take it
whole alternate, on growing budgets of counted work, and each goes on where it stopped. Only an
entry that is not quickly exact gets quotes, and then the cheapest method or a refusal.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError, UnsupportedError, round_up
from additive_core.options import Options
from additive_core.plans import total
from additive_core.plans.plan import cheapest
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, Estimate, bound_of, estimate, exact
from additive_core.routes import Exact, Randomized, part_of
from additive_core.routes.chooser import TRIAL_SHARE, Choice
from additive_core.routes.explanation import RouteRow
from qiskit_additive.methods.pauli.roulette import EmpiricalRoulette
from qiskit_additive.methods.pauli.route import Propagation
from qiskit_additive.planning.routes import CHOOSER, THRESHOLD_CHOOSER, product_parts
from qiskit_additive.queries import SHORT_SECONDS, CircuitExpectation, Part, Pub, ReducedExpectation


class Turn(NamedTuple):
    """Seconds for the exact methods on the reduced circuit, or for those on the whole one."""

    is_reduced: bool
    seconds: float


REDUCED, WHOLE = True, False
# The first two are only worth their Python where many entries may be that quick.
TURNS = (
    Turn(REDUCED, 0.004),
    Turn(WHOLE, 0.004),
    Turn(REDUCED, 0.03),
    Turn(WHOLE, 0.12),
    Turn(REDUCED, SHORT_SECONDS),
    Turn(WHOLE, costs.QUICK_SECONDS),
)
# The whole circuit has this long to name its cost, before the reduced one runs without a limit.
QUOTING_SECONDS = 5.0
# More operations than this take longer to reduce than the shortest turn.
LONG_CIRCUIT = TURNS[0].seconds / costs.seconds(calls=1)


class Schedule:
    """One entry of a pub on its way through the methods.

    Attributes:
        whole: The methods that take the circuit as it is, and `query` what they are asked.
        found: The parts of the observable that are answered.
        last: The choice that has given the latest answer, and `turn` the turn in which it did.
    """

    def __init__(
        self, pub: Pub, entry: tuple[int, int], options: Options, is_alone: bool = False
    ) -> None:
        """An entry that `is_alone` is reduced with its angles fixed, and shares no reduction."""
        self.query = CircuitExpectation(pub, *entry)
        # Roulette may refuse a gradient for what its runs show, and the shift rule then sample it.
        self._rivals = 2 if pub.free else 1
        if self._rivals > 1:
            options = dataclasses.replace(options, delta=options.delta / self._rivals)
        self._options, self._is_alone = options, is_alone
        self.whole = CHOOSER.choose(self.query, options)
        self.found: list[tuple[complex, Estimate]] = []
        self.last: Choice | None = None
        self.turn: Turn | None = None
        self._slack = self.query.error
        self._parts: dict[int, ReducedExpectation] | None = None
        self._choices: dict[int, Choice] = {}

    def run(self, turns: Sequence[Turn] = TURNS[2:]) -> Estimate:
        """The answer within epsilon, or a refusal."""
        result = self.take_turns(itertools.chain(self.adapted(turns), self._long_turns()))
        if result is not None:
            return result
        try:
            while choices := self.choices:
                with self.restating():
                    self._keep(*self._run_first(choices))
        except BudgetExceededError as refusal:
            if (refusal.affordable_epsilon or 0.0) >= self.largest:
                refusal.affordable_epsilon = None
            if self.query.pub.threshold and not self.query.observable.products:
                raise
            result = self._whole_or(refusal)
            result.delta *= self._rivals
            return result
        return self._total()

    def adapted(self, turns: Sequence[Turn]) -> Iterator[Turn]:
        """The turns that suit this entry. They end with any exact method that quotes a second."""
        pub = self.query.pub
        if self._options.method == "sample" or pub.threshold or not turns:
            return
        # A long circuit takes time to reduce, and the methods that need not do so have that first.
        if len(pub.circuit.values) > LONG_CIRCUIT:
            operations = len(pub.frame.operations) / len(pub.circuit.sweep)
            yield from [Turn(WHOLE, costs.seconds(calls=operations))] * (operations > LONG_CIRCUIT)
        # Reverse mode cannot pause, so its shorter turns would be work in vain.
        yield from (turn for turn in turns if not pub.free or turn.seconds >= SHORT_SECONDS)
        if (seconds := sum(c.exact_seconds for c in self.choices.values())) <= costs.QUICK_SECONDS:
            yield Turn(REDUCED, seconds)

    def take_turns(self, turns: Iterable[Turn]) -> Estimate | None:
        """The answer, if an exact method finds it in one of these turns."""
        for turn in () if self._options.method == "sample" else turns:
            self.turn, result = turn, None
            if turn.is_reduced:
                result = self._reduced_within(turn.seconds)
            elif not self.query.pub.threshold:
                self.last, result = self.whole, self.whole.exact_within(self._spare(turn.seconds))
            if result is not None:
                return result
        return None

    @property
    def choices(self) -> dict[int, Choice]:
        """For each open part. What is left of epsilon and of delta goes to them in equal shares."""
        if self._parts is None:
            self._parts = dict(enumerate(self._split()))
            for query in self._parts.values():
                query.is_inspected = self.query.is_inspected
        if self._parts and not self._choices:
            options, count = self._options, len(self._parts)
            epsilon = max(options.epsilon - self._spent, 0.0) / count * (1 - 1e-9)
            delta = (options.delta - sum(result.delta for _, result in self.found)) / count
            for index, query in self._parts.items():
                chooser, own = CHOOSER, dataclasses.replace(options, epsilon=epsilon, delta=delta)
                own = own.part(index) if count > 1 or self.found else own
                if query.threshold:
                    chooser, own = THRESHOLD_CHOOSER, dataclasses.replace(own, epsilon=0.0)
                self._choices[index] = chooser.choose(query, own)
        return self._choices

    @property
    def largest(self) -> float:
        """A bound on the modulus of the result. An epsilon that large says nothing."""
        return self.query.norm * self.query.gain

    @property
    def quote(self) -> float:
        """The time that the open parts have planned; infinite if one has no plan with a proof."""
        offers = (choice.planned for choice in self.choices.values())
        return sum(
            o.seconds if o and o.name != EmpiricalRoulette.name else math.inf for o in offers
        )

    @property
    def rival(self) -> Exact | Randomized | None:
        """The offer on the whole circuit that would run in place of those plans."""
        quote, offer = self.quote, None if self.query.pub.threshold else self.whole.planned
        most = quote if quote > costs.QUICK_SECONDS else self._spare(costs.QUICK_SECONDS)
        return offer if offer and offer.seconds < most else None

    @property
    def within_reach(self) -> RouteRow | None:
        """A method on the whole circuit that a shorter turn has shown to fit its last quick one."""
        most = self._spare(costs.QUICK_SECONDS)
        return next((row for row in self.whole.explain("").rows if row.seconds < most), None)

    def restating(self) -> contextlib.AbstractContextManager[object]:
        """States the refusal of a part in terms of the epsilon of the whole."""
        if not self._options.epsilon or self.query.pub.threshold:
            return contextlib.nullcontext()
        count = len(self.choices) + sum(bool(result.samples) for _, result in self.found)
        sampled = [each for _, each in self.found if each.samples and not each.unproven]
        spent = self._spent - sum(result.error for result in sampled)
        return part_of(self._options, self._options.epsilon / count, spent / count)

    @property
    def _spent(self) -> float:
        """With a reserve for the rounding of the final sum."""
        reserve = 64 * UNIT_ROUNDOFF * self.largest
        proven = (result.error for _, result in self.found if not result.unproven)
        return reserve + self._slack.total + sum(proven)

    def _split(self) -> list[ReducedExpectation]:
        pub, index, point = self.query.pub, self.query.index, self.query.point
        if self._is_alone and pub.circuit.sweep.size and not pub.free:
            pub = Pub(pub.circuit.at(point), [self.query.observable], [(0, 0)], pub.threshold)
            index = point = 0
        sums, products = pub.split(index, self._options)
        queries = [ReducedExpectation(part, point, pub.free, pub.threshold) for part in sums]
        if pub.free or not products:
            parts = [Part.of_product(pub.frame, product) for product in products]
        else:
            (parts, slack), point = product_parts(pub, point, products, self._options), 0
            self._slack += slack
        large = (ReducedExpectation(p, point, pub.free, pub.threshold * p.is_sum) for p in parts)
        return [*large, *queries]

    def _reduced_within(self, seconds: float) -> Estimate | None:
        for index, choice in list(self.choices.items()):
            if (result := choice.exact_within(seconds)) is not None:
                self._keep(index, choice, result)
        return None if self._parts else self._total()

    def _keep(self, index: int, choice: Choice, result: Estimate) -> None:
        assert self._parts is not None
        self.found.append((self._parts.pop(index).part.unit, result))
        self.last, self._choices = choice, {}

    def _spare(self, seconds: float) -> float:
        """A quick turn on the whole circuit is cut short where the reduced one promises as much."""
        if self._parts is None or seconds > costs.QUICK_SECONDS:
            return seconds
        promised = sum(choice.exact_seconds for choice in self.choices.values()) / 2
        if self._options.method != "exact" and not all(q.part.is_sum for q in self._parts.values()):
            promised = min(promised, TURNS[3].seconds)  # A large product may be quick to sample.
        return min(seconds, promised)

    def _long_turns(self) -> Iterator[Turn]:
        """Before a slow method runs on one form of the circuit, the other form has its chance."""
        yield Turn(REDUCED, costs.QUICK_SECONDS)
        if self.query.pub.threshold or (quote := self.quote) <= costs.QUICK_SECONDS:
            return
        yield Turn(WHOLE, min(quote, QUOTING_SECONDS))
        if math.isfinite(seconds := min(quote, self.whole.exact_seconds)):
            yield from (Turn(REDUCED, seconds * TRIAL_SHARE), Turn(WHOLE, seconds))
        elif not self._options.certify:  # Any proof comes before an estimate.
            yield Turn(WHOLE, math.inf)

    def _run_first(self, choices: dict[int, Choice]) -> tuple[int, Choice, Estimate]:
        """First the part that is furthest out of reach, and last those that need all of epsilon."""

        def rank(index: int) -> tuple[bool, bool, float]:
            offer, least = choices[index].planned, choices[index].affordable_epsilon
            return offer is not None, isinstance(offer, Randomized), -(least or 0.0)

        index = min(choices, key=rank) if len(choices) > 1 else next(iter(choices))
        return index, choices[index], choices[index].run()

    def _whole_or(self, refusal: BudgetExceededError) -> Estimate:
        """Of two refusals, the cheaper way out stands, with the nearest reason of each."""
        try:
            return self.whole.run()
        except UnsupportedError:
            raise refusal from None
        except BudgetExceededError as other:
            nearer = cheapest([refusal, other])
            if other.cost or other.larger_budget:
                headline, *reasons = refusal.args[0].splitlines()
                # Where sampling is ruled out, that is the first reason, and the advice repeats it.
                is_exact = not self._options.epsilon or self._options.method == "exact"
                own = reasons[-1:] if is_exact else reasons[:1]
                nearer.args = ("\n".join([headline, *own, *other.args[0].splitlines()[1:2]]),)
            raise nearer from None

    def _total(self) -> Estimate:
        """The sum of the parts with the observable's slack, held to the promise."""
        if self.found:
            result = total(self.found)
        elif free := self.query.free:
            result = exact(np.zeros(free.size), NO_ERROR, f"reverse {Propagation.name}")
        else:
            result = exact(0.0, NO_ERROR, Propagation.name)
        epsilon = self._options.epsilon
        error = bound_of(result) + self._slack
        if 0 < epsilon < error.total and not (self.query.pub.threshold or error.unproven):
            raise BudgetExceededError(
                f"Precision {epsilon:g} is out of reach: rounding, and the tolerance of the "
                f"circuit's own gates, make an error of up to {error.total:.1e}. precision=0 "
                "reports it without a limit.",
                affordable_epsilon=round_up(2 * error.total),
            )
        return estimate(result, error, self._rivals * result.delta, result.samples, result.method)
