"""What every plan can do, a part's share of epsilon and delta, and plans with no arithmetic."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from additive_core import costs
from additive_core.errors import BudgetExceededError, Remedy, UnsupportedError
from additive_core.options import Options
from additive_core.results import ErrorBound, Estimate, bound_of, derived, estimate
from additive_core.routes import Explanation, Query, Trial, part_of
from additive_core.routes.chooser import TURNS, Choice, Chooser
from additive_core.routes.explanation import RouteRow
from additive_core.routes.refusal import of_first_stage
from additive_core.running.threads import check_stopped

# The share of epsilon that a node keeps back for its own round-off.
ROUNDING_SHARE = 1e-7
# A longer list of parts is quoted from this many, evenly spaced.
QUOTED_PARTS = 8
# A quote may run work that is this quick.
GLANCE_SECONDS = 0.1
# Gives the plan of a node's jet, or None to have it made from the jets of the node's parts.
Rule = Callable[["Plan"], "Plan | None"]
Answer = TypeVar("Answer")


class Plan(abc.ABC):
    """The way to one number or array, at any options. Its `role` heads its explanation.

    An epsilon of 0 or of infinity sets no limit: it is handed on as it is, and the result has
    whatever error its parts leave.
    """

    role: str

    def __str__(self) -> str:
        return self.role

    @abc.abstractmethod
    def run(self, options: Options) -> Estimate:
        """The value within `options.epsilon`, but for the chance `options.delta`."""

    def shares(self, options: Options) -> Sequence["Share"]:
        """The parts, the leading one first, with the options that `run` first gives them."""
        return ()

    def seconds(self, options: Options) -> float:
        """The rough time of `run`. It raises what `run` would raise before it starts."""
        return math.fsum(share.seconds() for share in self.shares(options))

    def seconds_or_inf(self, options: Options) -> float:
        """That time, to compare it with another. It is infinite if the plan would refuse."""
        try:
            return self.seconds(options)
        except (BudgetExceededError, UnsupportedError):
            return math.inf

    def explain(self, options: Options) -> Explanation:
        """The tree of what `run` would do, with each route's offer at the leaves."""
        try:
            return self._explained(options)
        except (BudgetExceededError, UnsupportedError) as refusal:
            return Explanation.refused(str(self), refusal)

    def _explained(self, options: Options) -> Explanation:
        return Explanation.of_parts(str(self), [share.explain() for share in self.shares(options)])

    def derivative(self, rule: Rule) -> "Plan":
        """The plan of the *jet*: on one more axis at the end, the value and then its derivatives.

        `rule` is asked about each node, from the root down, and has to answer for the leaves. The
        `error` of a jet bounds all its entries.
        """
        return rule(self) or self.chain_rule(rule)

    def chain_rule(self, rule: Rule) -> "Plan":
        """The plan of the jet, from the `derivative` of each part."""
        raise UnsupportedError(f"There is no rule for the derivative of this step: {self}.")


class Delegating(Plan):
    """A plan that is another one, which is made only when it is needed."""

    @abc.abstractmethod
    def delegate(self, options: Options) -> Plan:
        """The plan that does the work at these options."""

    def run(self, options: Options) -> Estimate:
        return self.delegate(options).run(options)

    def seconds(self, options: Options) -> float:
        return self.delegate(options).seconds(options)

    def _explained(self, options: Options) -> Explanation:
        return self.delegate(options).explain(options)


class Lazy(Delegating):
    """A plan that takes work to make, or whose making may be refused. It is made at most once."""

    _made: Plan | None = None

    def __init__(self, role: str, make: Callable[[], Plan]) -> None:
        self.role, self._make = role, make

    def delegate(self, options: Options | None = None) -> Plan:
        self._made = self._made or self._make()
        return self._made

    def chain_rule(self, rule: Rule) -> Plan:
        return self.delegate().derivative(rule)


class Kept(Lazy):
    """A part that several plans share. It runs again only if its last result is too rough."""

    last: Estimate | None = None

    def __init__(self, plan: Plan) -> None:
        super().__init__(str(plan), lambda: plan)

    def run(self, options: Options) -> Estimate:
        last, epsilon = self.last, options.epsilon if options.is_limited else math.inf
        if last is None or last.delta > options.delta or last.error > epsilon:
            last = self.last = super().run(options)
        return last


class Clipped(Lazy):
    """A real value that lies between `low` and `high`. Clipping can only move it closer."""

    def __init__(self, plan: Plan, low: float = 0.0, high: float = 1.0) -> None:
        super().__init__(str(plan), lambda: plan)
        self._range = low, high

    def run(self, options: Options) -> Estimate:
        result = super().run(options)
        return derived(np.clip(np.asarray(result).real, *self._range), bound_of(result), result)


@dataclasses.dataclass(frozen=True)
class Share:
    """One part of a plan, which is to be known to `epsilon` − `spent`.

    Attributes:
        options: Those of the whole, with the part's own delta and seed. A refusal of the part is
            restated in terms of their epsilon, after the sentence `reason`.
        is_first_stage: Whether its result may show that the part has to be run again, finer.
    """

    plan: Plan
    options: Options
    epsilon: float
    spent: float = 0.0
    reason: str = ""
    is_first_stage: bool = False

    def run(self) -> Estimate:
        check_stopped()
        with self.own_options() as own:
            return self.plan.run(own)

    def seconds(self) -> float:
        with self.own_options() as own:
            return self.plan.seconds(own)

    def explain(self) -> Explanation:
        try:
            with self.own_options() as own:
                return self.plan.explain(own)
        except BudgetExceededError as refusal:
            return Explanation.refused(str(self.plan), refusal)

    @contextlib.contextmanager
    def own_options(self) -> Iterator[Options]:
        """The options of the part. A refusal from within is restated."""
        is_whole = self.epsilon == self.options.epsilon and not (self.spent or self.reason)
        try:
            if is_whole or not self.options.is_limited:
                yield self.options
            else:
                with part_of(self.options, self.epsilon, self.spent, self.reason) as own:
                    yield own
        except BudgetExceededError as refusal:
            if self.is_first_stage and refusal.larger_budget:
                raise of_first_stage(refusal) from None
            raise


def run_all(shares: Sequence[Share]) -> list[Estimate]:
    """The result of each part. Once one is refused, some of the rest have a say in the remedies."""
    results: list[Estimate] = []
    try:
        results.extend(share.run() for share in shares)
    except BudgetExceededError as refusal:
        rest = shares[len(results) + 1 :]
        raise hardest(rest[:: -(len(rest) // QUOTED_PARTS + 1)], refusal) from None
    return results


def hardest(shares: Sequence[Share], *known: BudgetExceededError) -> BudgetExceededError:
    """One refusal whose remedies serve the `known` ones, and these parts as quoted."""
    refusals = list(known)
    for share in shares:
        try:
            if share.seconds() <= GLANCE_SECONDS / 4:
                share.run()
        except BudgetExceededError as refusal:
            refusals.append(refusal)
    worst = max(refusals, key=lambda refusal: refusal.affordable_epsilon or math.inf)
    budgets = sorted(filter(None, (r.larger_budget for r in refusals)), key=lambda b: b.seconds)
    options = {name: value for budget in budgets for name, value in budget.options.items()}
    is_enough = len(budgets) == len(refusals)
    worst.larger_budget = Remedy(options, budgets[-1].seconds) if is_enough else None
    return worst


def check_error(error: ErrorBound, options: Options) -> None:
    """Refuse a value whose error exceeds epsilon, where no part could be made more precise."""
    if options.is_limited and error.total > options.epsilon:
        with part_of(options, options.epsilon, error.total):
            pass


def largest_entry(values: Estimate | np.ndarray) -> float:
    """The largest modulus in a number or an array."""
    return float(np.abs(np.asarray(values)).max(initial=0.0))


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
        return self.choice(options).seconds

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

    within: float = costs.QUICK_SECONDS
    prefers_exact = True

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

    Attributes:
        rivals: How many of the ways may draw samples. One may refuse for what its samples show,
            and its answer or the next one's may then be wrong, so they share delta.
    """

    plans: Sequence[Plan]
    yields: bool = False
    rivals: int = 1
    role = "The first of these ways that is not refused"

    def run(self, options: Options) -> Estimate:
        result = self._first(lambda plan: plan.run(self._own(options)), options)
        if self.rivals == 1:
            return result
        delta = min(self.rivals * result.delta, options.delta)
        return estimate(result, bound_of(result), delta, result.samples, result.method)

    def seconds(self, options: Options) -> float:
        return self._first(lambda plan: plan.seconds(self._own(options)), options)

    def explain(self, options: Options) -> Explanation:
        tried: list[Explanation] = []

        def chosen(plan: Plan) -> Explanation:
            tried.append(table := plan.explain(self._own(options)))
            if table.chosen is not None:
                return table
            if options.method == "sample":  # A refusal for cost may end the search.
                plan.seconds(self._own(options))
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
        return FirstOf(jets, rivals=self.rivals) if jets else self.plans[0].derivative(rule)

    def _own(self, options: Options) -> Options:
        return dataclasses.replace(options, delta=options.delta / self.rivals)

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
