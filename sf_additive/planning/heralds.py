"""Post-selection: a query is a ratio of two, and the chance of success sets their epsilon."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import Estimate, bound_of, derived
from additive_core.routes import part_of, step
from sf_additive.model.linear import Model
from sf_additive.model.operators.factors import (
    NO_CLICK,
    Factor,
    FockOperator,
    Term,
    count_projector,
)
from sf_additive.planning.routes import Plan
from sf_additive.planning.sums import Sum
from sf_additive.queries.light import Heralds, impossible_outcome

# A pattern of k clicks is a sum of 2ᵏ terms, each a query of its own.
MAX_CLICKS = 16
# The first, cheap look at a herald's chance settles it where that is above a fifth.
_FIRST_EPSILON = 0.05
# A chance below this cannot be told from the rounding of an exact route.
_IMPOSSIBLE = 1e-11
# `run` checks an outcome only where that costs no time worth noting: 10 ms, on a few modes.
_QUICK_TERMS = 10**7
_FEW_HERALDS = 6
# The numerator's share of epsilon. The error of the chance takes what it leaves.
_NUMERATOR_SHARE = 0.6


def click_terms(model: Model | None, clicks: Mapping[int, bool]) -> list[Term]:
    """The projector on a pattern of threshold detectors.

    A click is 1 − |0⟩⟨0|, which multiplies the second moment by 4. Where the photons allow a
    detector at most three, its projector on those levels costs less. Without a `model`, nothing
    is known of the photons.
    """
    dark: dict[int, Factor] = {mode: NO_CLICK for mode, clicked in clicks.items() if not clicked}
    bright = [mode for mode, clicked in clicks.items() if clicked]
    counted = None if model is None else model.for_counting
    if counted and len(bright) > 2 and not any(mode in counted.last_gates for mode in bright):
        most = max(counted.reduced(bright).max_photons - len(bright) + 1, 1)
        if most == 1 or (most <= 3 and len(bright) > 10):
            levels = FockOperator.of_matrix(np.diag([0.0] + [1.0] * int(most)))
            return [(1, dark | dict.fromkeys(bright, levels))]
    if len(bright) > MAX_CLICKS:
        raise BudgetExceededError(
            f"A pattern of {len(bright)} clicks is a sum of 2^{len(bright)} terms, and the limit "
            f"is {MAX_CLICKS} clicks. Any number of detectors may stay dark. For many bright "
            "modes, use binned_probs.",
            2.0 ** min(len(bright), 1000),
        )
    return [
        ((-1) ** size, dark | dict.fromkeys(subset, NO_CLICK))
        for size in range(len(bright) + 1)
        for subset in itertools.combinations(bright, size)
    ]


def joined(heralds: Heralds, model: Model | None, terms: Sequence[Term]) -> list[Term]:
    """`terms` times the projector on the counts and clicks."""
    counts = {mode: count_projector(n) for mode, n in heralds.counts.items()}
    clicks = click_terms(model, heralds.clicks)
    return [(a * b, {**f, **g, **counts}) for a, f in terms for b, g in clicks]


def chance_of(heralds: Heralds, model: Model) -> Sum:
    """The probability of the counts and clicks."""
    return Sum.of(model, joined(heralds, model, [(1, {})]), False)


def conditional(numerator: Plan, chance: Plan, options: Options, power: float = 1.0) -> Estimate:
    """numerator / chance^power.

    With p ≥ low and |n/pᵏ| ≤ r, the error is at most (eₙ + r·|p̂ᵏ − pᵏ|)/p̂ᵏ.
    """
    if options.dry_run:
        with step("Divided by the heralds' chance, which will shrink epsilon in proportion:"):
            return numerator.run(
                dataclasses.replace(options, epsilon=options.epsilon * _NUMERATOR_SHARE)
            )
    root = options.part(0)
    rough = _rough_chance(chance, numerator.seconds, root.part(0, delta=options.delta / 4), power)
    low = float(rough) - rough.error
    reason = f"The herald succeeds with a probability of about {float(rough):.2g}. "
    top_options = root.part(1, delta=options.delta / 2)
    with part_of(
        top_options, options.epsilon * low**power * _NUMERATOR_SHARE, reason=reason
    ) as own:
        top = numerator.run(own)
    largest = (float(np.abs(top).max()) + top.error) / low**power
    # |p̂ᵏ − pᵏ| ≤ k·lowᵏ⁻¹·|p̂ − p|
    rounding = 2 * UNIT_ROUNDOFF * largest
    room = ((options.epsilon - rounding) * low**power - top.error) * (1 - 1e-9)
    slope = max(largest, 1e-300) * power * low ** (power - 1)
    parts, bottom = [top, rough], rough
    if slope * rough.error > room:
        with part_of(root.part(2, delta=options.delta / 4), room / slope, reason=reason) as own:
            parts.append(bottom := chance.run(own))
    divisor = max(float(bottom), low) ** power
    error = (bound_of(top) + slope * bound_of(bottom)) / divisor + ErrorBound(round_off=rounding)
    return derived(np.asarray(top) / divisor, error, *parts)


def check_possible(heralds: Heralds, plan_of: Callable[[Heralds], Plan]) -> None:
    """Refuse outcomes that cannot occur, where an exact route tells that at once."""
    options = Options(method="exact", epsilon=_IMPOSSIBLE, max_terms=_QUICK_TERMS, progress=False)
    if len(heralds.modes) <= _FEW_HERALDS:
        with contextlib.suppress(BudgetExceededError, UnsupportedError):
            if float(chance := plan_of(heralds).run(options)) <= chance.error:
                raise impossible_outcome()


def lower_bound(chance: Plan, options: Options) -> Estimate:
    """The chance, to within a quarter of itself."""
    with step("First the chance of the heralds, which sets the precision of the rest:"):
        return _rough_chance(chance, lambda options: 0.0, options, 1.0)


def _rough_chance(
    chance: Plan, check: Callable[[Options], float], options: Options, power: float
) -> Estimate:
    """Estimates of rising precision. Each first checks that the ratio can still be afforded."""
    epsilon, high = _FIRST_EPSILON, 1.0
    stages: list[Estimate] = []
    while True:
        reason = f"The herald succeeds with a probability of at most {high:.2g}. " if stages else ""
        with part_of(
            options, options.epsilon * high**power * _NUMERATOR_SHARE, reason=reason
        ) as own:
            check(own)
        stage = options.part(len(stages), delta=options.delta / 2 ** (len(stages) + 1))
        try:
            stages.append(value := chance.run(dataclasses.replace(stage, epsilon=epsilon)))
        except BudgetExceededError as error:
            if stages and not stages[-1].samples and high < 1e-9:
                raise impossible_outcome() from None
            raise BudgetExceededError(
                f"{reason}Estimating it any closer is beyond max_samples and max_terms.", error.cost
            ) from error
        if float(value) >= 4 * value.error:
            return derived(value, bound_of(value), *stages)
        high = min(high, max(float(value), 0.0) + value.error)
        epsilon = min(epsilon, value.error if not value.samples else math.inf, high) / 4
        if not value.samples and high < _IMPOSSIBLE:
            raise impossible_outcome()
