"""The error of a query that no route answers, from the routes' reasons or from a part's."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping

from additive_core.errors import BudgetExceededError, Remedy, UnsupportedError, restated, round_up
from additive_core.options import Options
from additive_core.routes.offers import Declined, Exact, Randomized
from additive_core.sampling.samplers import MOST_SAMPLES


def refusal(
    query: object, reasons: Mapping[str, Declined], options: Options, may_estimate: bool = False
) -> Exception:
    """At most five lines, with the reasons of the routes that came closest."""
    ranked = sorted(
        reasons.items(),
        key=lambda item: (
            not item[1].over_budget,
            item[1].remedy.seconds if item[1].remedy else math.inf,
            item[1].affordable_epsilon or math.inf,
            item[1].cost or math.inf,
        ),
    )
    names: dict[str, list[str]] = {}
    for name, declined in ranked:
        names.setdefault(declined.reason, []).append(name)
    lines = [f"- {', '.join(each)}: {reason}" for reason, each in names.items()]
    if not any(declined.over_budget for declined in reasons.values()):
        return UnsupportedError("\n".join(["No route applies to this query.", *lines[:4]]))
    goal = f"epsilon={options.epsilon:g}" if options.epsilon else "an exact value"
    what = str(query)[:1].lower() + str(query)[1:]
    least = min(filter(None, (each.affordable_epsilon for each in reasons.values())), default=None)
    return BudgetExceededError(
        "\n".join([f"No route reaches {goal} within the budget, for {what}.", *lines[:2]]),
        next((declined.cost for _, declined in ranked if declined.cost is not None), None),
        least,
        ranked[0][1].remedy,
        may_estimate,
    )


def over_max_seconds(seconds: float, options: Options, epsilon: float | None = None) -> Declined:
    """For an offer that is quoted above the limit, and could meet `epsilon` within it."""
    return Declined(
        f"It would take roughly {seconds:.2g} s of one core, and max_seconds is "
        f"{options.max_seconds:g}.",
        affordable_epsilon=epsilon,
        remedy=options.larger_budget(seconds),
    )


def over_max_terms(offer: Exact, default: int, options: Options) -> Declined:
    """For a plugin whose `max_terms` counts nanoseconds. No remedy is below its `default`."""
    terms, max_terms = offer.seconds * 1e9, options.max_terms or default
    remedy = options.larger_budget(offer.seconds, max_terms=max(terms, default / 4))
    return Declined(
        f"It would take {terms:.3g} terms (roughly {offer.seconds:.2g} s of one core) and "
        f"max_terms is {max_terms:.3g}.",
        cost=terms,
        remedy=remedy if terms < 1e18 else None,
    )


def over_max_samples(offer: Randomized, options: Options) -> Declined:
    """For a randomized offer that does not fit `max_samples` or `max_seconds`."""
    affordable = None if offer.affordable_epsilon == math.inf else offer.affordable_epsilon
    if affordable is None and math.isinf(offer.samples) and options.epsilon:
        return Declined("Its proven variance is beyond the range of double precision.", True)
    if not options.epsilon:
        return Declined("It samples, which needs a positive epsilon.", True, None, affordable)
    if math.isinf(offer.samples):
        reason = "Its rounding and truncation alone exceed epsilon, at any max_samples."
        return Declined(reason, True, offer.samples, affordable)
    if offer.samples <= options.max_samples and offer.seconds > options.core_seconds:
        return over_max_seconds(offer.seconds, options, affordable)
    remedy = options.larger_budget(offer.seconds, max_samples=offer.samples)
    late = ", which is over max_seconds" * bool(offer.seconds > options.core_seconds)
    return Declined(
        f"It would take {offer.samples:.3g} samples (roughly {offer.seconds:.2g} s of one "
        f"core{late}) and max_samples is {options.max_samples:.3g}.{offer.remark}",
        cost=offer.samples,
        affordable_epsilon=affordable,
        remedy=remedy if offer.samples <= MOST_SAMPLES else None,
    )


def of_first_stage(stage: BudgetExceededError, headline: str = "") -> BudgetExceededError:
    """How fine the later stages have to be is unknown, so no epsilon or `max_samples` is sure."""
    remedy, lines = stage.larger_budget, (headline or stage.args[0]).split("\n")
    if remedy is not None:
        seconds = math.inf if "max_samples" in remedy.options else remedy.seconds
        remedy = Remedy(remedy.options | {"max_samples": MOST_SAMPLES}, seconds)
    if stage.affordable_epsilon is not None and not headline:
        lines[0] += " A later stage may need more."
    return BudgetExceededError("\n".join(lines), stage.cost, None, remedy, stage.may_estimate)


@contextlib.contextmanager
def part_of(
    options: Options, epsilon: float, spent: float = 0.0, reason: str = ""
) -> Iterator[Options]:
    """Options for a part of a query that needs `epsilon` − `spent`.

    A refusal from within is restated in terms of the epsilon that the user asked for.
    """
    if spent >= epsilon:
        affordable = round_up(2 * spent * options.epsilon / epsilon)
        message = f"Rounding and truncation alone exceed epsilon={options.epsilon:g}."
        raise BudgetExceededError(message, affordable_epsilon=affordable)
    same = not reason and abs(epsilon - spent - options.epsilon) <= 1e-3 * options.epsilon
    try:
        yield dataclasses.replace(options, epsilon=epsilon - spent)
    except BudgetExceededError as error:
        if same or error.affordable_epsilon is None:
            raise
        margin = 2 if reason else 1  # Such a share rests on an estimate, which the next run redoes.
        needed = error.affordable_epsilon + spent
        affordable = round_up(margin * needed * options.epsilon / epsilon)
        _, *reasons = error.args[0].split("\n")
        headline = (
            f"{reason}For epsilon={options.epsilon:g}, a part of this query has to be known to "
            f"{epsilon - spent:.2g}, which is beyond the budget or double precision."
        )
        raise restated(error, "\n".join([headline, *reasons]), affordable) from None
