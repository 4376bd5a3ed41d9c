"""Choose among the offers of a list of routes, and run the best."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Generic, Never, TypeVar, cast

import numpy as np

from additive_core import costs
from additive_core.errors import round_up
from additive_core.options import Options
from additive_core.results import Estimate, exact, widened
from additive_core.routes.explanation import Explanation, RouteRow
from additive_core.routes.offers import (
    Declined,
    Exact,
    Offer,
    Query,
    Randomized,
    Route,
    Stage,
    Trial,
    Underquoted,
)
from additive_core.routes.refusal import over_max_samples, over_max_seconds, over_max_terms, refusal
from additive_core.running.threads import serial_blas
from additive_core.sampling.mean import SamplePlan
from additive_core.sampling.samplers import Sampler

# Trials take turns on these budgets, so that a slow one holds up a quick one only briefly.
TURNS = (0.25, costs.QUICK_SECONDS)
# Before an offer of known cost runs, each trial gets this share of that cost to beat it.
TRIAL_SHARE = 1 / 8

Found = TypeVar("Found")
_SILENT = Declined("It does not apply.")


@dataclasses.dataclass(frozen=True)
class Chooser:
    """The routes of one plugin.

    Attributes:
        routes: Within a stage they are asked in this order, so put those first that plan quickly.
        default_max_terms: Set where `max_terms` limits an exact offer's time, in nanoseconds.
            Without it, the routes hold themselves to `max_terms`.
    """

    routes: list[Route[Never]]
    default_max_terms: int | None = None

    def choose(self, query: Query, options: Options) -> "Choice":
        """No route is asked until the choice needs its offer."""
        return Choice(self, query, options)

    def answer(self, query: Query, options: Options) -> Estimate:
        return self.choose(query, options).run()


class remembered(Generic[Found]):
    """`cached_property` without its lock, which before Python 3.12 all instances share."""

    def __init__(self, find: Callable[[Never], Found]) -> None:
        self._find, self.__doc__ = find, find.__doc__

    def __get__(self, holder: object, owner: type) -> Found:
        if holder is None:
            raise AttributeError(self._find.__name__)
        found = vars(holder)[self._find.__name__] = self._find(cast(Never, holder))
        return found


class Choice:
    """The routes to one query. It remembers their offers, and what it has tried in vain.

    With `epsilon=0`, any deterministic result is accepted.
    """

    def __init__(self, chooser: Chooser, query: Query, options: Options) -> None:
        self._query, self._options = query, options
        self._routes = [
            cast(Route[Query], r) for r in chooser.routes if isinstance(query, r.serves)
        ]
        self._default_terms = chooser.default_max_terms
        self._offers: dict[int, list[Offer]] = {}
        self._requoted: list[Exact] = []
        self.answered_by: str | None = None  # The deterministic offer that has given a result.
        self._reasons: dict[str, Declined] = {}
        self._given: dict[int, float] = {}  # The seconds that each offer has had, by its id.

    def run(self) -> Estimate:
        """The answer within epsilon, or a refusal that gives each route's reason."""
        for offer, seconds in self._schedule():
            if isinstance(offer, Randomized):
                return self._sample(offer)
            if (result := self._attempt(offer, seconds)) is not None:
                return result
        raise self._refusal()

    def exact_within(self, seconds: float) -> Estimate | None:
        """The answer by a deterministic route of at most this cost, if one meets epsilon."""
        for offer, allowed in self._deterministic(Stage.EXACT, seconds):
            if (result := self._attempt(offer, allowed)) is not None:
                return result
        return None

    @property
    def first(self) -> Exact | Trial | Randomized | None:
        """The offer that runs next."""
        return next((offer for offer, _ in self._schedule()), None)

    @property
    def planned(self) -> Exact | Randomized | None:
        """The first offer with a known cost, which runs unless a trial beats it."""
        return next((o for o, _ in self._schedule() if not isinstance(o, Trial)), None)

    @property
    def seconds(self) -> float:
        """The cost of the `planned` offer, or else a trial's turn. Without either it refuses."""
        if (offer := self.planned) is None and self.first is None:
            raise self._refusal()
        return offer.seconds if offer else costs.QUICK_SECONDS

    @property
    def affordable_epsilon(self) -> float | None:
        """The least epsilon that a route has named in declining."""
        named = (reason.affordable_epsilon for reason in self._reasons.values())
        return min(filter(None, named), default=None)

    @property
    def exact_seconds(self) -> float:
        """The cost of the exact offer that would run first; infinite if there is none."""
        offers = self._deterministic(Stage.EXACT, math.inf)
        return next((offer.seconds for offer, _ in offers if isinstance(offer, Exact)), math.inf)

    @remembered
    def sampler(self) -> Sampler | None:
        """The sampler that needs the least time, for a sum that shares one stream of samples."""
        routes = (route for route in self._staged(Stage.SAMPLED) if not route.planning_seconds)
        offers = (offer for route in routes for offer in self._ask(route))
        samplers = [self._adjusted(offer) for offer in offers if isinstance(offer, Sampler)]

        def cost(sampler: Sampler) -> tuple[bool, float]:
            """A bias leaves less of epsilon. Bounded samples tend to stop after half the run."""
            left = 1 - sampler.bias.total / (self._options.epsilon or math.inf)
            seconds = sampler.second_moment * sampler.seconds / (1 + math.isfinite(sampler.bound))
            return (False, seconds / left**2) if left > 0 else (True, seconds)

        return min(samplers, key=cost, default=None)

    @remembered
    def randomized(self) -> Randomized | None:
        """The quickest randomized offer, among those within `max_samples` if there are any."""
        offers = [] if self.sampler is None else [self._planned(self.sampler)]
        for route in self._staged(Stage.SAMPLED):
            if not any(o.fits and o.seconds < route.planning_seconds for o in offers):
                randomized = [offer for offer in self._ask(route) if isinstance(offer, Randomized)]
                offers += map(self._within_time, randomized)
        for offer in offers:
            if not offer.fits:
                self._reasons[offer.name] = over_max_samples(offer, self._options)
        return min(offers, key=lambda offer: (not offer.fits, offer.seconds), default=None)

    def explain(self, chosen: str | None = None) -> Explanation:
        """Ask every route, and run none."""
        if chosen is None and (first := self.first) is not None:
            chosen = first.name
        rows: dict[str, RouteRow] = {}
        for route in self._routes:
            if not (offers := self._ask(route)):
                reason = self._reasons.get(route.name, _SILENT).reason
                rows.setdefault(route.name, RouteRow(route.name, note=reason))
            for offer in offers:
                row, earlier = self._row(offer, chosen), rows.get(offer.name)
                if earlier is None or math.isnan(earlier.seconds) or row.seconds < earlier.seconds:
                    rows[offer.name] = row
        return Explanation(str(self._query), tuple(rows.values()))

    def _schedule(self) -> Iterator[tuple[Exact | Trial | Randomized, float]]:
        """The offers in the order in which they are to run, each with the seconds it may take."""
        for seconds in TURNS:
            yield from self._deterministic(Stage.EXACT, seconds)
        sampling = None if self._options.method == "exact" else self.randomized
        if sampling is not None and sampling.fits:
            yield from self._deterministic(Stage.EXACT, sampling.seconds)
            yield sampling, sampling.seconds
        yield from self._deterministic(Stage.EXACT, math.inf)
        yield from self._deterministic(Stage.LAST_RESORT, math.inf)
        if not self._options.certify and self._options.method != "exact" and self._unproven:
            yield self._unproven, self._unproven.seconds

    @remembered
    def _unproven(self) -> Randomized | None:
        """The quickest affordable offer whose error is an estimate."""
        offers = (offer for route in self._staged(Stage.UNPROVEN) for offer in self._ask(route))
        timed = (self._within_time(offer) for offer in offers if isinstance(offer, Randomized))
        return min((o for o in timed if o.fits), key=lambda offer: offer.seconds, default=None)

    def _within_time(self, offer: Randomized) -> Randomized:
        """The samples, and so the seconds, fall as 1/epsilon²."""
        excess = offer.seconds / max(self._options.core_seconds, costs.CALL)
        if not 1 < excess < math.inf:
            return offer
        in_time = round_up(self._options.epsilon * math.sqrt(costs.QUOTE_MARGIN * excess))
        affordable = max(in_time, offer.affordable_epsilon or 0)
        return dataclasses.replace(offer, affordable_epsilon=affordable)

    def _deterministic(self, stage: Stage, most: float) -> Iterator[tuple[Exact | Trial, float]]:
        """The exact offers of up to `most` seconds, quickest first, with the trials in between.

        It moves on from an offer once that has been attempted.
        """
        if stage is Stage.EXACT and self._options.method == "sample" and self.randomized:
            return
        trials: list[Trial] = []
        slower: list[Exact] = []
        for route in self._staged(stage):
            if math.isfinite(most) and any(o.seconds < route.planning_seconds for o in slower):
                continue  # If that offer fails, the next turn asks this route.
            for offer in self._ask(route):
                if isinstance(offer, Trial):
                    trials.append(offer)
                elif isinstance(offer, Exact) and self._is_open(offer, most):
                    if offer.seconds <= costs.INSTANT_SECONDS:
                        yield from self._after_trials(offer, trials)
                    else:
                        slower.append(offer)
        while left := [o for o in slower + self._requoted if self._is_open(o, most)]:
            yield from self._after_trials(min(left, key=lambda offer: offer.seconds), trials)
        yield from ((trial, most) for trial in trials if self._given.get(id(trial), -1) < most)

    def _after_trials(
        self, offer: Exact, trials: list[Trial]
    ) -> Iterator[tuple[Exact | Trial, float]]:
        share = offer.seconds * TRIAL_SHARE
        yield from ((trial, share) for trial in trials if self._given.get(id(trial), -1) < share)
        yield offer, offer.seconds

    def _is_open(self, offer: Exact, most: float) -> bool:
        return (
            offer.seconds <= most and id(offer) not in self._given and self._excess(offer) is None
        )

    def _excess(self, offer: Exact) -> Declined | None:
        """Why the offer is over budget, if it is."""
        default = self._default_terms
        if default is not None and offer.seconds * 1e9 > (self._options.max_terms or default):
            return over_max_terms(offer, default, self._options)
        if offer.seconds > costs.INSTANT_SECONDS and offer.seconds > self._options.core_seconds:
            return over_max_seconds(offer.seconds, self._options)
        return None

    def _staged(self, stage: Stage) -> list[Route[Query]]:
        return [route for route in self._routes if route.stage is stage]

    def _ask(self, route: Route[Query]) -> list[Offer]:
        if id(route) not in self._offers:
            offers: list[Offer] = []
            reason = _SILENT
            try:
                offers.extend(route.offers(self._query, self._options))
            except Declined as declined:
                # Its traceback would keep this choice, and its query, alive in a cycle.
                reason = declined.with_traceback(None)
            if not offers and self._reasons.get(route.name, _SILENT) is _SILENT:
                self._reasons[route.name] = reason
            self._note(*offers)
            self._offers[id(route)] = offers
        return self._offers[id(route)]

    def _note(self, *offers: Offer) -> None:
        """New offers stand, unless they are over budget."""
        for offer in offers:
            self._reasons.pop(offer.name, None)
        for offer in offers:
            if isinstance(offer, Exact) and (excess := self._excess(offer)):
                self._reasons[offer.name] = excess

    def _attempt(self, offer: Exact | Trial, seconds: float) -> Estimate | None:
        """The offer's result if it meets epsilon. Otherwise the reason is kept."""
        self._given[id(offer)] = seconds
        try:
            result = self._computed(offer, seconds)
        except Declined as declined:
            self._decline(offer, declined.with_traceback(None))
            return None
        except Underquoted as signal:
            self._requoted.append(signal.rest)
            self._note(signal.rest)
            return None
        if not 0 < self._options.epsilon < result.error:
            self.answered_by = offer.name
            self._reasons.pop(offer.name, None)
            return result
        self._given[id(offer)] = math.inf
        reason = f"Its numerical error is {result.error:.1e}."
        self._decline(offer, Declined(reason, affordable_epsilon=round_up(2 * result.error)))
        return None

    def _decline(self, offer: Offer, declined: Declined) -> None:
        """Of the offers that share a name, the one that came closest gives the reason."""
        earlier = self._reasons.get(offer.name, _SILENT)
        before, now = (each.affordable_epsilon or math.inf for each in (earlier, declined))
        # A trial that ran out of terms knows less of its cost than a forecast of more.
        is_forecast = earlier.remedy and (declined.cost or math.inf) <= (earlier.cost or 0)
        if not (before < now or is_forecast):
            self._reasons[offer.name] = declined

    def _computed(self, offer: Exact | Trial, seconds: float) -> Estimate:
        if isinstance(offer, Trial):
            return widened(offer.attempt(self._options, seconds), self._query.error)
        with np.errstate(over="ignore", invalid="ignore"), serial_blas:
            value, error = offer.compute(self._options)
        value = np.asarray(value, complex)
        if not offer.counts_query_error:
            error += self._query.error
        if not (math.isfinite(error.total) and np.isfinite(value).all()):
            raise Declined("Its value or error leaves the range of double precision.", True)
        return exact(value if self._query.is_complex else value.real, error, offer.name)

    def _sample(self, offer: Randomized) -> Estimate:
        if self.sampler is not None and offer.name == self.sampler.name:
            return offer.run(self._options)
        left = self._options.epsilon - self._query.error.total
        if left <= 0:
            raise self._refusal()
        own = dataclasses.replace(self._options, epsilon=left)
        return widened(offer.run(own), self._query.error)

    def _adjusted(self, sampler: Sampler) -> Sampler:
        return sampler.with_bias(self._query.error, self._query.is_complex)

    def _planned(self, sampler: Sampler, is_shown: bool = False) -> Randomized:
        """Its quote takes a pilot, unless even the longest run is quick and nobody reads it."""
        plan = SamplePlan(sampler, self._options.epsilon, self._options.delta)
        return plan.offer(self._options, 0.0 if is_shown else costs.QUICK_SECONDS)

    def _row(self, offer: Offer, chosen: str | None) -> RouteRow:
        if isinstance(offer, Sampler):
            offer = self._planned(self._adjusted(offer), offer.name == chosen)
        note = self._reasons[offer.name].reason if offer.name in self._reasons else ""
        if isinstance(offer, Trial):
            seconds, remark = offer.report()
            note = note or remark or "Only the run can tell its cost."
            return RouteRow(offer.name, seconds, note=note, chosen=offer.name == chosen)
        if isinstance(offer, Randomized):
            note = "" if offer.fits else over_max_samples(offer, self._options).reason
            return RouteRow(offer.name, offer.seconds, offer.samples, note, offer.name == chosen)
        return RouteRow(offer.name, offer.seconds, 0.0, note, offer.name == chosen)

    def _refusal(self) -> Exception:
        sampling = self.randomized
        if sampling is not None and sampling.name not in self._reasons:
            # The quote of an offer with stages of its own is rough, so the advice leaves a margin.
            excess = 2 * sampling.samples / self._options.max_samples
            self._reasons[sampling.name] = Declined(
                "It samples, which needs method='auto' and a positive epsilon.",
                affordable_epsilon=round_up(self._options.epsilon * math.sqrt(max(excess, 1))),
            )
        may_estimate = self._options.certify and self._unproven is not None
        return refusal(self._query, self._reasons, self._options, may_estimate)
