"""What a route is, and how one is chosen."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from additive_core.errors import BudgetExceededError, UnsupportedError, round_up
from additive_core.options import Options
from additive_core.results import exact
from additive_core.samplers import Sampler
from additive_core.sampling import SamplePlan, estimate_mean
from additive_core.threads import serial_blas

# "auto" takes an exact route that needs no more than this many seconds of one core.
QUICK_SECONDS = 1.5
# A route this quick is taken without looking at the rest.
INSTANT_SECONDS = 2e-3
# An exact route's cost in terms is its rough time in nanoseconds.
TERMS_PER_SECOND = 1e9
DEFAULT_MAX_TERMS = 2 * 10**11
MAX_TABLE_ENTRIES = 2**24


@dataclasses.dataclass(frozen=True)
class Exact:
    """A deterministic route.

    Attributes:
        name: The route, as `result.method` shows it.
        seconds: Its rough time on one core: a formula of the problem, never a measurement.
        run: Gives the value and a bound on its error. If its first steps show that the rest is
            far dearer than `seconds`, it raises `UnderquotedError`.
    """

    name: str
    seconds: float
    run: Callable[[Options], tuple[Any, float]]

    def then(self, finish: Callable[[Any], Any], error: float = 0.0) -> "Exact":
        """The route with its value passed through `finish`, and `error` more."""

        def run(options: Options) -> tuple[Any, float]:
            try:
                value, own = self.run(options)
            except UnderquotedError as signal:
                raise UnderquotedError(signal.rest.then(finish, error)) from None
            return finish(value), own + error

        return Exact(self.name, self.seconds, run)


class UnderquotedError(Exception):
    """A route has stopped early. The `rest` of it competes with the others at its true cost."""

    def __init__(self, rest: Exact) -> None:
        super().__init__(rest)
        self.rest = rest


@dataclasses.dataclass
class Routes:
    """Every way to answer one question. Nothing is built until it is needed.

    Attributes:
        exact: Gives the exact routes, those that are cheap to set up first.
        sampled: Gives new samplers.
        error: An error that every route shares.
        is_complex: If False, the true value is real.
        refusal: Why there may be no sampler.
    """

    exact: Callable[[], Iterable[Exact]]
    sampled: Callable[[], Iterable[Sampler]]
    error: float
    is_complex: bool
    refusal: str = ""
    _requoted: list[Exact] = dataclasses.field(default_factory=list, init=False)

    @functools.cached_property
    def sampler(self) -> Sampler | None:
        """The sampler that needs the least time."""
        samplers = list(self.sampled())
        if not samplers:
            return None
        best = min(
            samplers, key=lambda s: s.second_moment * s.seconds / (1 + math.isfinite(s.bound))
        )
        best.bias += self.error
        best.is_complex = self.is_complex
        return best

    def plan(self, options: Options) -> SamplePlan | None:
        if options.method == "exact" or self.sampler is None:
            return None
        return SamplePlan(self.sampler, options.epsilon, options.delta)

    def candidates(self, options: Options) -> Iterator[Exact]:
        """The exact routes within the budget, quickest first."""
        if options.method == "sample" and self.sampler is not None:
            return
        slower, budget, known_before = [], budget_seconds(options), len(self._requoted)
        for route in self.exact():
            if route.seconds <= min(INSTANT_SECONDS, budget):
                yield route
            else:
                slower.append(route)
        while True:
            slower += self._requoted[known_before:]
            known_before = len(self._requoted)
            slower.sort(key=lambda route: route.seconds)
            if not slower or slower[0].seconds > budget:
                return
            yield slower.pop(0)

    def seconds(self, options: Options) -> float:
        """The rough time of `run`. It raises what `run` would raise before it starts."""
        for route in self._worthwhile(options):
            return route.seconds
        return self._affordable_plan(options, math.inf).seconds

    def run(self, options: Options) -> Any:
        """The answer within `options.epsilon`."""
        closest = math.inf
        for route in self._worthwhile(options):
            result = self.attempt(route, options)
            if result is not None and result.error <= options.epsilon:
                return result
            closest = min(closest, math.inf if result is None else result.error)
        return estimate_mean(self._affordable_plan(options, closest).sampler, options)

    def attempt(self, route: Exact, options: Options) -> Any:
        """The route's result, whatever its error; None if it overflowed or was underquoted."""
        try:
            with np.errstate(over="ignore", invalid="ignore"), serial_blas:
                value, error = route.run(options)
        except UnderquotedError as signal:
            self._requoted.append(signal.rest)
            return None
        value = np.asarray(value, complex)
        if not (math.isfinite(error) and np.isfinite(value).all()):
            return None
        return exact(value if self.is_complex else value.real, error + self.error, route.name)

    def _worthwhile(self, options: Options) -> Iterator[Exact]:
        for route in self.candidates(options):
            if route.seconds > QUICK_SECONDS:
                plan = self.plan(options)
                if plan and plan.samples <= options.max_samples and plan.seconds < route.seconds:
                    return
            yield route

    def _affordable_plan(self, options: Options, closest: float) -> SamplePlan:
        plan = self.plan(options)
        if plan is not None and (plan.samples <= options.max_samples or math.isinf(closest)):
            if plan.sampler.bias > 1 and self.refusal:
                reason = f"No route has a useful error bound for this query. {self.refusal}"
                raise BudgetExceededError(reason)
            plan.check_budget(options.max_samples)
            return plan
        if math.isfinite(closest):
            raise BudgetExceededError(
                f"The best exact route has a numerical error of {closest:.1e}, above "
                f"epsilon={options.epsilon:g}, and no sampled route is allowed or within "
                f"max_samples. epsilon={round_up(closest):g} is affordable.",
                affordable_epsilon=round_up(closest),
            )
        raise self._too_costly(options)

    def _too_costly(self, options: Options) -> Exception:
        cheapest = min(
            self._requoted or self.exact(), key=lambda route: route.seconds, default=None
        )
        way_out, affordable = self.refusal, None
        if self.sampler is not None:
            plan = SamplePlan(self.sampler, options.epsilon, options.delta)
            affordable = plan.affordable_epsilon(options.max_samples)
            way_out = f"With method='auto' it is sampled, and epsilon={affordable} is affordable."
        if cheapest is None and self.sampler is None:
            return UnsupportedError(self.refusal)
        if cheapest is None or cheapest.seconds <= budget_seconds(options):
            message = f"No exact route fits this query in memory and double precision. {way_out}"
            return BudgetExceededError(message, affordable_epsilon=affordable)
        terms = cheapest.seconds * TERMS_PER_SECOND
        return BudgetExceededError(
            f"The cheapest exact route, {cheapest.name!r}, would take {terms:.3g} terms (roughly "
            f"{cheapest.seconds:.2g} s of one core) and max_terms is "
            f"{options.max_terms or DEFAULT_MAX_TERMS:.3g}. {way_out}",
            terms,
            affordable,
        )


@contextlib.contextmanager
def part_of(
    options: Options, epsilon: float, spent: float = 0.0, reason: str = ""
) -> Iterator[Options]:
    """Options for a part of a query that needs `epsilon` − `spent`.

    A refusal from within is restated in terms of the epsilon that the user asked for.
    """
    if spent >= epsilon:
        affordable = round_up(2 * spent * options.epsilon / epsilon)
        raise BudgetExceededError(
            f"Rounding and truncation alone exceed epsilon={options.epsilon:g}. "
            f"epsilon={affordable:g} is affordable.",
            affordable_epsilon=affordable,
        )
    same = not reason and abs(epsilon - spent - options.epsilon) <= 1e-3 * options.epsilon
    try:
        yield (
            dataclasses.replace(options, epsilon=epsilon - spent)
            if epsilon - spent != options.epsilon
            else options
        )
    except BudgetExceededError as error:
        if same or error.affordable_epsilon is None:
            raise
        affordable = round_up((error.affordable_epsilon + spent) * options.epsilon / epsilon)
        cost = f" It would take {error.cost:.3g} samples or terms." if error.cost else ""
        raise BudgetExceededError(
            f"{reason}For epsilon={options.epsilon:g}, a part of this query has to be known to "
            f"{epsilon - spent:.2g}, which is beyond max_samples, max_terms or double "
            f"precision.{cost} epsilon={affordable:g} is affordable with method='auto'.",
            error.cost,
            affordable,
        ) from error


def budget_seconds(options: Options) -> float:
    """`max_terms` as a rough time."""
    return (options.max_terms or DEFAULT_MAX_TERMS) / TERMS_PER_SECOND


def known(value: Any, name: str) -> Exact:
    """A route whose value needs no work."""
    return Exact(name, 0.0, lambda options: (value, 0.0))


def size_of(lengths: Iterable[float]) -> float:
    """The product of `lengths`, which may be beyond the range of a float."""
    return math.exp(min(sum(math.log(max(length, 1)) for length in lengths), 600.0))


def check_table(shape: Iterable[int], limit: int = MAX_TABLE_ENTRIES) -> None:
    """Refuse an array that is too large, before it is allocated."""
    if (entries := size_of(shape)) > limit + 0.5:
        raise BudgetExceededError(
            f"The table would hold {entries:.3g} entries and the limit is {limit:,}. Ask for "
            "fewer modes or a smaller cutoff, or for single entries with marginal_prob, "
            "fock_prob or amplitude.",
            entries,
        )
