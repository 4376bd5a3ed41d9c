"""The error of a query that no route answers, built from the routes' reasons."""

import math
from collections.abc import Mapping

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.routes.offers import Declined, Exact, Randomized


def refusal(reasons: Mapping[str, Declined], options: Options) -> Exception:
    """The routes that came closest are listed first."""
    ranked = sorted(
        reasons.items(),
        key=lambda item: (
            not item[1].over_budget,
            item[1].affordable_epsilon or math.inf,
            item[1].cost or math.inf,
        ),
    )
    names: dict[str, list[str]] = {}
    for name, declined in ranked:
        names.setdefault(declined.reason, []).append(name)
    lines = "".join(f"\n- {', '.join(each)}: {reason}" for reason, each in names.items())
    if not any(declined.over_budget for declined in reasons.values()):
        return UnsupportedError(f"No route applies to this query.{lines}")
    affordable = ranked[0][1].affordable_epsilon
    cost = next((declined.cost for _, declined in ranked if declined.cost is not None), None)
    goal = f"epsilon={options.epsilon:g}" if options.epsilon else "an exact value"
    way_out = ""
    if affordable is not None:
        method = " with method='auto'" if options.method == "exact" else ""
        way_out = f" epsilon={affordable:g} is affordable{method}."
    return BudgetExceededError(
        f"No route reaches {goal} within the budget.{way_out}{lines}", cost, affordable
    )


def over_max_terms(offer: Exact, max_terms: int) -> Declined:
    """For a plugin whose `max_terms` counts nanoseconds."""
    terms = offer.seconds * 1e9
    return Declined(
        f"It would take {terms:.3g} terms (roughly {offer.seconds:.2g} s of one core) and "
        f"max_terms is {max_terms:.3g}.",
        cost=terms,
    )


def over_max_samples(offer: Randomized, options: Options) -> Declined:
    affordable = offer.affordable_epsilon
    if offer.reason:
        cost = offer.samples if math.isfinite(offer.samples) else None
        return Declined(offer.reason, True, cost, None if affordable == math.inf else affordable)
    if affordable is None or math.isinf(affordable):
        return Declined("Its proven variance is beyond the range of double precision.", True)
    if not options.epsilon:
        return Declined(
            "It samples, which needs a positive epsilon.", affordable_epsilon=affordable
        )
    reason = "Its rounding and truncation alone exceed epsilon, at any max_samples."
    if math.isfinite(offer.samples):
        reason = (
            f"It would take {offer.samples:.3g} samples (roughly {offer.seconds:.2g} s of one "
            f"core) and max_samples is {options.max_samples:.3g}."
        )
    return Declined(reason, True, offer.samples, affordable)
