"""The plans that do no arithmetic: a query, a known value, a kept one, and a list of fallbacks."""

import dataclasses
import math
from collections.abc import Sequence

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans.plan import Plan, Rule, is_limited
from additive_core.results import Estimate
from additive_core.routes import Choice, Chooser, Explanation, Query
from additive_core.routes.chooser import QUICK_SECONDS
from additive_core.routes.explanation import RouteRow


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
        if choice.planned is None and choice.explain().chosen is not None:
            return QUICK_SECONDS
        return choice.seconds

    def exact_seconds(self, options: Options) -> float:
        """The time of the quickest exact route; infinite if there is none."""
        return self.choice(options).exact_seconds

    def explain(self, options: Options) -> Explanation:
        return self.choice(options).explain()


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
        table = self.choice(dataclasses.replace(options, method="exact")).explain()
        if table.chosen is not None and not table.total_seconds > self.within:
            return table
        return Explanation(str(self), (RouteRow("short cut", note="No exact route is quick."),))


@dataclasses.dataclass(frozen=True, eq=False)
class Known(Plan):
    """A value that is at hand, whatever epsilon is asked for."""

    value: Estimate

    def __str__(self) -> str:
        return "A known value"

    def run(self, options: Options) -> Estimate:
        return self.value

    def explain(self, options: Options) -> Explanation:
        row = RouteRow(self.value.method, 0.0, note="It needs no route.", chosen=True)
        return Explanation(str(self), (row,))


@dataclasses.dataclass(eq=False)
class Kept(Plan):
    """A part that several plans share. It runs again only if its last result is too rough."""

    plan: Plan
    last: Estimate | None = None

    def __str__(self) -> str:
        return str(self.plan)

    def run(self, options: Options) -> Estimate:
        last = self.last
        if (
            last is None
            or last.delta > options.delta
            or (is_limited(options) and last.error > options.epsilon)
        ):
            last = self.last = self.plan.run(options)
        return last

    def seconds(self, options: Options) -> float:
        return self.plan.seconds(options)

    def explain(self, options: Options) -> Explanation:
        return self.plan.explain(options)

    def chain_rule(self, rule: Rule) -> Plan:
        return self.plan.derivative(rule)


@dataclasses.dataclass(frozen=True, eq=False)
class FirstOf(Plan):
    """Several ways to the same value, of which the first that does not refuse gives it.

    If all refuse, the first refusal for cost stands. With method="sample" it stands at once.
    """

    plans: Sequence[Plan]

    def __str__(self) -> str:
        return "The first of these ways that is not refused"

    def run(self, options: Options) -> Estimate:
        refusals: list[Exception] = []
        for plan in self.plans:
            try:
                return plan.run(options)
            except (BudgetExceededError, UnsupportedError) as refusal:
                _note(refusal, refusals, options)
        raise _standing(refusals)

    def seconds(self, options: Options) -> float:
        refusals: list[Exception] = []
        for plan in self.plans:
            try:
                return plan.seconds(options)
            except (BudgetExceededError, UnsupportedError) as refusal:
                _note(refusal, refusals, options)
        raise _standing(refusals)

    def explain(self, options: Options) -> Explanation:
        tried: list[Explanation] = []
        for plan in self.plans:
            tried.append(last := plan.explain(options))
            if last.chosen is not None:
                whole = Explanation(str(self), last.rows, tuple(tried), last.total_seconds)
                return whole if len(tried) > 1 else last
            if options.method == "sample" and _is_over_budget(plan, options):
                break
        rows = tuple(row for each in tried for row in each.rows)
        return Explanation(str(self), rows, tuple(tried))

    def chain_rule(self, rule: Rule) -> Plan:
        jets: list[Plan] = []
        refusals: list[Exception] = []
        for plan in self.plans:
            try:
                jets.append(plan.derivative(rule))
            except UnsupportedError as refusal:
                refusals.append(refusal)
        if not jets:
            raise refusals[0]
        return FirstOf(jets) if len(jets) > 1 else jets[0]


def _note(refusal: Exception, refusals: list[Exception], options: Options) -> None:
    if isinstance(refusal, BudgetExceededError) and options.method == "sample":
        raise refusal
    refusals.append(refusal.with_traceback(None))


def _is_over_budget(plan: Plan, options: Options) -> bool:
    try:
        plan.seconds(options)
    except (BudgetExceededError, UnsupportedError) as refusal:
        return isinstance(refusal, BudgetExceededError)
    return False


def _standing(refusals: Sequence[Exception]) -> Exception:
    for refusal in refusals:
        if isinstance(refusal, BudgetExceededError):
            return refusal
    return UnsupportedError("\n".join(filter(None, dict.fromkeys(map(str, refusals)))))
