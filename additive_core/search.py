"""Find every likely outcome by growing prefixes, after Kushilevitz and Mansour."""

import math
import warnings
from collections.abc import Callable, Mapping

from additive_core.checks import real_number
from additive_core.errors import BudgetExceededError, restated
from additive_core.options import Options
from additive_core.results import ErrorBound, Estimate, bound_of, estimate
from additive_core.running.progress import progress_bar

Prefix = tuple[int, ...]


def checked_threshold(threshold: object) -> float:
    """The smallest probability that a search has to find."""
    value = real_number(threshold, "threshold")
    if not 0 < value <= 1:
        raise ValueError(f"threshold must lie in (0, 1], not {value}.")
    return value


def heavy_outcomes(
    length: int,
    extensions: Callable[[Prefix, Options], Mapping[int, Estimate]],
    probability: Callable[[Prefix, Options], Estimate],
    threshold: float,
    options: Options,
) -> dict[Prefix, Estimate]:
    """Every outcome of probability ≥ `threshold` and none below half of it, likeliest first.

    `extensions(prefix, options)` maps each next symbol that might reach the threshold to an
    `Estimate` of the longer prefix's probability, with `options.delta` shared among them.
    `probability(outcome, options)` estimates a whole outcome.

    Marginals are taken to threshold/4 and kept if they can reach the threshold, so each one kept
    is at least threshold/2 and a level holds at most 2/threshold. Half of delta goes to those
    calls, and half to the final values: the whole result holds with probability 1 − delta.
    `max_samples` limits each call.
    """

    def within_budget(prefix: Prefix, step: Options) -> Mapping[int, Estimate]:
        try:
            return extensions(prefix, step)
        except BudgetExceededError as error:
            way_out = "Raise the threshold or the budget."
            if error.affordable_epsilon is not None:
                way_out = f"threshold={4 * error.affordable_epsilon:g} is affordable at this step."
            message = f"The search needs marginals to a quarter of the threshold. {way_out}"
            raise restated(error, f"{message} {error.args[0]}", None) from error

    widest = math.floor(2 / threshold)
    root = options.part(0)
    share = options.delta / 2 / (max(length, 1) * widest)
    calls, samples, doubts = 0, 0, frozenset[str]()
    level: list[Prefix] = [()]
    with progress_bar(length, "heavy outcomes", options.progress) as advance:
        for _ in range(length):
            found: dict[Prefix, float] = {}
            for prefix in level:
                calls += 1
                step = root.part(calls, epsilon=threshold / 4, delta=share, progress=False)
                for symbol, marginal in within_budget(prefix, step).items():
                    samples, doubts = samples + marginal.samples, doubts.union(marginal.unproven)
                    if float(marginal) + marginal.error >= threshold:
                        found[(*prefix, symbol)] = float(marginal)
            level = sorted(found, key=found.__getitem__, reverse=True)[:widest]
            advance(1)

    if doubts and not level:
        warnings.warn(
            f"No outcome was found, by a search whose error is estimated, not proven, for "
            f"{' and '.join(sorted(doubts))}.",
            stacklevel=2,
        )
    outcomes = {}
    epsilon = min(options.epsilon, threshold / 4)
    for index, outcome in enumerate(level, calls + 1):
        own = root.part(index, epsilon=epsilon, delta=options.delta / 2 / len(level))
        value = probability(outcome, own)
        delta = options.delta if samples or value.samples else 0.0
        bound = bound_of(value) + ErrorBound(unproven=doubts)
        outcomes[outcome] = estimate(value, bound, delta, value.samples, value.method)
    return dict(sorted(outcomes.items(), key=lambda item: -float(item[1])))
