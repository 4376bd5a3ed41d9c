"""The plans that do no arithmetic: a query, a known value, and a list of fallbacks."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans.plan import Plan, Rule
from additive_core.results import Estimate
from additive_core.routes import Choice, Chooser, Explanation, Query, Trial
from additive_core.routes.chooser import QUICK_SECONDS, TURNS
from additive_core.routes.explanation import RouteRow

Answer = TypeVar("Answer")


@dataclasses.dataclass(frozen=True, eq=False)
class Leaf(Plan):
    """One query, answered by the best route of a chooser."""

    chooser: Chooser
    query: Query

    def __str__(self) -> str:
        return str(self.query)

    @property
    def prefers_exact(self) -> bool:
        """Whether an exact route is so quick that its samplers are not worth a look."""
        return False

    def choice(self, options: Options) -> Choice:
        """The routes to the query."""
        return self.chooser.choose(self.query, options)

    def run(self, options: Options) -> Estimate:
        return self.choice(options).run()

    def seconds(self, options: Options) -> float:
        """Where only a trial stands, it is the time of the trial's turn."""
        choice = self.choice(options)
        if choice.planned is None and choice.first is not None:
            return QUICK_SECONDS
        return choice.seconds

    def exact_seconds(self, options: Options) -> float:
        """The time of the quickest exact route; infinite if there is none."""
        return self.choice(options).exact_seconds

    def explain(self, options: Options) -> Explanation:
        """Only a run tells whether a trial answers, so one that leads has its first short turn."""
        if not isinstance(first := (choice := self.choice(options)).first, Trial):
            return choice.explain()
        if (result := choice.exact_within(TURNS[0])) is not None:
            return choice.explain(result.method)
        return choice.explain((choice.planned or first).name)


@dataclasses.dataclass(frozen=True, eq=False)
class ExactLeaf(Leaf):
    """A short cut at the head of a `FirstOf`: an exact route that takes at most `within` seconds.

    Without one it refuses with an empty message, so that the refusals of the other ways stand.
    """

    within: float = QUICK_SECONDS

    @property
    def prefers_exact(self) -> bool:
        return True

    def run(self, options: Options) -> Estimate:
        if (limit := self.chooser.default_max_terms) is not None:
            max_terms = int(min(options.max_terms or limit, self.within * 1e9))
            options = dataclasses.replace(options, max_terms=max_terms)
        if (result := self.choice(options).exact_within(self.within)) is None:
            raise UnsupportedError("")
        return result

    def seconds(self, options: Options) -> float:
        if math.isinf(seconds := self.exact_seconds(options)) or seconds > self.within:
            raise UnsupportedError("")
        return seconds

    def explain(self, options: Options) -> Explanation:
        table = super().explain(dataclasses.replace(options, method="exact"))
        if table.chosen is not None and not table.total_seconds > self.within:
            return table
        return Explanation(str(self), (RouteRow("short cut", note="No exact route is quick."),))


@dataclasses.dataclass(frozen=True, eq=False)
class Known(Plan):
    """A value that is at hand, whatever epsilon is asked for."""

    value: Estimate
    role = "A known value"

    def run(self, options: Options) -> Estimate:
        return self.value

    def explain(self, options: Options) -> Explanation:
        row = RouteRow(self.value.method, 0.0, note="It needs no route.", chosen=True)
        return Explanation(str(self), (row,))


@dataclasses.dataclass(frozen=True, eq=False)
class FirstOf(Plan):
    """Several ways to the same value, of which the first that does not refuse gives it.

    If all refuse, the refusal with the cheapest remedy stands. With method="sample", a refusal for
    cost stands at once, unless the plan `yields`.
    """

    plans: Sequence[Plan]
    yields: bool = False
    role = "The first of these ways that is not refused"

    def run(self, options: Options) -> Estimate:
        return self._first(lambda plan: plan.run(options), options)

    def seconds(self, options: Options) -> float:
        return self._first(lambda plan: plan.seconds(options), options)

    def explain(self, options: Options) -> Explanation:
        tried: list[Explanation] = []

        def chosen(plan: Plan) -> Explanation:
            tried.append(table := plan.explain(options))
            if table.chosen is not None:
                return table
            if options.method == "sample":  # A refusal for cost may end the search.
                plan.seconds(options)
            raise UnsupportedError("")

        with contextlib.suppress(BudgetExceededError, UnsupportedError):
            last = self._first(chosen, options)
            whole = Explanation(self.role, last.rows, tuple(tried), last.total_seconds)
            return whole if len(tried) > 1 else last
        rows = tuple(row for each in tried for row in each.rows)
        return Explanation(self.role, rows, tuple(tried))

    def chain_rule(self, rule: Rule) -> Plan:
        jets = []
        for plan in self.plans:
            with contextlib.suppress(UnsupportedError):
                jets.append(plan.derivative(rule))
        return FirstOf(jets) if jets else self.plans[0].derivative(rule)

    def _first(self, ask: Callable[[Plan], Answer], options: Options) -> Answer:
        too_costly: list[BudgetExceededError] = []
        reasons: list[str] = []
        for plan in self.plans:
            try:
                return ask(plan)
            except UnsupportedError as refusal:
                reasons.append(str(refusal))
            except BudgetExceededError as refusal:
                if options.method == "sample" and not self.yields:
                    raise
                too_costly.append(refusal.with_traceback(None))
        if not too_costly:
            raise UnsupportedError("\n".join(filter(None, dict.fromkeys(reasons))))
        raise cheapest(too_costly)


def cheapest(refusals: Sequence[BudgetExceededError]) -> BudgetExceededError:
    """The first, or the one with the quickest remedy, with the best epsilon of any."""
    best = min(refusals, key=lambda r: r.larger_budget.seconds if r.larger_budget else math.inf)
    epsilons = filter(None, (refusal.affordable_epsilon for refusal in refusals))
    best.affordable_epsilon = min(epsilons, default=None)
    best.may_estimate = any(refusal.may_estimate for refusal in refusals)
    return best
