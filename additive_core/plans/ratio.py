"""Heralds and post-selection: a value over a chance, which sets the precision of both."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from additive_core import costs, results
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans.linear import Mapped
from additive_core.plans.plan import (
    GLANCE_SECONDS,
    Plan,
    Rule,
    Share,
    check_error,
    hardest,
    largest_entry,
)
from additive_core.plans.smooth import Propagated, Smooth
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate
from additive_core.routes.refusal import of_first_stage

# The first, cheap look at a chance settles it where that is above a fifth.
_FIRST_EPSILON = 0.05
# A chance below this that an exact route cannot tell from 0 is taken to be 0.
NEGLIGIBLE_CHANCE = 1e-11
# The numerator's share of epsilon. The error of the chance takes what it leaves.
_NUMERATOR_SHARE = 0.6
_OUT_OF_REACH = "The chance of the selected outcomes cannot be found within the budget."


@dataclasses.dataclass(frozen=True, eq=False)
class Chance(Plan):
    """A probability that should be positive. Its epsilon is relative.

    Attributes:
        plan: Gives it to an absolute epsilon.
        subject: How a refusal starts to say what it is. A number follows.
        impossible: The message of the `ValueError` for a chance that cannot be told from 0.
        rarest: Once it is known to be below this, it is not sampled.
    """

    plan: Plan
    subject: str = "The herald succeeds with a probability of"
    impossible: str = "The outcome given in select has probability 0, to within rounding."
    rarest: float = 0.0
    role = "A chance, to within a share of itself"

    def shares(self, options: Options) -> list[Share]:
        return [Share(self.plan, options, options.epsilon * self.likely(options))]

    def run(self, options: Options) -> Estimate:
        first, second = options.split(2)
        rough = self.rough(first)
        epsilon = options.epsilon * (float(rough) - rough.error)
        return results.as_probability(self.refined(rough, epsilon, second))

    def chain_rule(self, rule: Rule) -> Plan:
        return self.plan.derivative(rule)

    def rough(
        self, options: Options, check: Callable[[Options, float, str], object] | None = None
    ) -> Estimate:
        """The chance to within a quarter of itself, by estimates of rising precision.

        Before each, `check` is shown its options, an upper bound and a sentence that states that.
        It may refuse.
        """
        if not options.is_limited:
            self.check_possible(value := self.plan.run(options))
            return value
        root, epsilon, high = options.part(0), _FIRST_EPSILON, 1.0
        stages: list[Estimate] = []
        for index in itertools.count():
            reason = f"{self.subject} at most {high:.2g}. " if stages else ""
            own = root.part(index, epsilon=epsilon, delta=options.delta / 2 ** (index + 1))
            if high < self.rarest:
                own = dataclasses.replace(own, method="exact")
            if check is not None:
                check(own, high, reason)
            is_faint = bool(stages) and not stages[-1].samples and high < 100 * NEGLIGIBLE_CHANCE
            if high < NEGLIGIBLE_CHANCE and self.plan.seconds_or_inf(own) > costs.QUICK_SECONDS:
                raise ValueError(self.impossible)
            try:
                stages.append(value := self.plan.run(own))
            except BudgetExceededError as refusal:
                if is_faint:
                    raise ValueError(self.impossible) from None
                if not index and (refusal.affordable_epsilon or 1) < 0.2:
                    epsilon = 1.2 * (refusal.affordable_epsilon or 1)
                    continue
                raise of_first_stage(refusal, reason + _OUT_OF_REACH) from None
            self.check_possible(value)
            if float(value) >= 4 * value.error:
                break
            high = min(high, max(float(value), 0.0) + value.error)
            epsilon = min(epsilon, math.inf if value.samples else value.error, high) / 4
        return results.derived(value, results.bound_of(value), *stages)

    def refined(self, rough: Estimate, epsilon: float, options: Options) -> Estimate:
        """The chance to an absolute `epsilon`, which the `rough` one may already meet."""
        if not options.is_limited or rough.error <= epsilon:
            return rough
        fine = Share(self.plan, options, epsilon, reason=self.reason(rough)).run()
        value = max(float(fine), float(rough) - rough.error)
        return results.derived(value, results.bound_of(fine), rough, fine)

    def likely(self, options: Options) -> float:
        """What a quote takes the chance to be."""
        return self.glance(options)[0]

    def glance(self, options: Options, seconds: float = GLANCE_SECONDS) -> tuple[float, bool]:
        """A lower bound and True, if no stage takes over `seconds`. Else an upper one and False."""
        highs = [1.0]

        def check(stage: Options, high: float, reason: str) -> None:
            highs.append(high)
            if self.plan.seconds_or_inf(stage) > seconds:
                raise UnsupportedError("")

        # Time alone limits it, so that it can tell by how much a budget is too small.
        own = Options(options.epsilon, options.delta, seed=0, progress=False)
        if options.is_limited:
            with contextlib.suppress(BudgetExceededError, UnsupportedError, ValueError):
                chance = self.rough(own, check)
                # Another run's lower bound may be as little as 3/5 of the chance.
                return (float(chance) - chance.error) * (0.6 if chance.samples else 1.0), True
        return highs[-1], False

    def check_possible(self, value: Estimate) -> None:
        """Raise if nothing but round-off is left of the chance, and that is negligible."""
        is_settled = value.error == results.bound_of(value).round_off < NEGLIGIBLE_CHANCE
        if (is_settled and float(value) <= value.error) or float(value) + value.error < 1e-300:
            raise ValueError(self.impossible)

    def reason(self, value: Estimate) -> str:
        """The sentence that starts a refusal, once the chance is roughly known."""
        return f"{self.subject} about {float(value):.2g}. "


@dataclasses.dataclass(frozen=True, eq=False)
class Ratio(Plan):
    """`numerator` over the `chance` to a `power` of at most 1.

    Attributes:
        norm: A bound on the modulus of the true ratio, if one is known.
        impurity: The weight of any components of the state that the numerator leaves out. The
            selection may favour them by as much as one over its chance.
    """

    numerator: Plan
    chance: Chance
    power: float = 1.0
    norm: float = math.inf
    impurity: float = 0.0

    def __str__(self) -> str:
        return f"The first of these over {'the root of ' * (self.power != 1)}the chance below it"

    def shares(self, options: Options) -> list[Share]:
        own, first = (dataclasses.replace(options, delta=options.delta / n) for n in (2, 8))
        above = self._above(own, self.chance.likely(options), "")
        return [above, Share(self.chance.plan, first, _FIRST_EPSILON)]

    def run(self, options: Options) -> Estimate:
        return run_ratios([self], lambda own: [self.numerator.run(own)], options, quotes=True)[0]

    def chain_rule(self, rule: Rule, for_values: Rule | None = None) -> Plan:
        """`for_values` may give jets that are quicker or closer, since only their values count."""
        pair, own = (self.numerator, self.chance), for_values or rule
        values = [Mapped("Its value:", [p.derivative(own)], lambda j: j[..., 0]) for p in pair]
        slopes = [Mapped("Its slopes:", [p.derivative(rule)], lambda j: j[..., 1:]) for p in pair]
        return self.jet([*slopes, *values])

    def jet(self, parts: Sequence[Plan]) -> Plan:
        """The plan of the jet, from those of n′, p′, the numerator n and the chance p.

        Each has an error of its own, since the derivative of a rare chance is far larger than that.
        """
        reason = "The gradient is a quotient by the chance of the selected outcomes. "
        return Smooth(f"The derivative of a ratio. {self}", parts, self._quotient_rule, reason)

    def _divided(
        self, top: Estimate, rough: Estimate, chance: Estimate, options: Options
    ) -> Estimate:
        """With r ≥ |n/pᵏ| from the `rough` chance, the error is (eₙ + r·|p̂ᵏ − pᵏ|)/p̂ᵏ."""
        if not float(chance) > 0:
            raise BudgetExceededError(f"{self.chance.reason(chance)}Nothing can be divided by it.")
        divisor = float(chance) ** self.power
        value = np.asarray(top) / divisor
        moved = self._slope(top, rough) * results.bound_of(chance)
        error = (results.bound_of(top) + moved) / divisor
        error += ErrorBound(round_off=4 * UNIT_ROUNDOFF * (largest_entry(value) + error.total))
        check_error(error, options)
        if not np.iscomplexobj(value):
            value = np.clip(value, -self.norm, self.norm)
        return results.derived(value, error, top, chance)

    def _check_affordable(self, options: Options, stage: Options, high: float, reason: str) -> None:
        """Refuse before the chance is sampled any further, if even this one would be too small."""
        try:
            self._above(options, high, reason).seconds()
        except BudgetExceededError as refusal:
            low, is_known = self.chance.glance(options, costs.QUICK_SECONDS)
            if not is_known:
                # The chance may be far below its bound, so no remedy for the bound is sure to do.
                raise BudgetExceededError(refusal.args[0], refusal.cost) from None
            part, reason = self.chance.plan, f"{self.chance.subject} at least {low:.2g}. "
            below = Share(part, options, options.epsilon * low * (1 - _NUMERATOR_SHARE), 0, reason)
            rough = Share(part, stage, min(stage.epsilon, low / 8), 0, reason, True)
            raise hardest([self._above(options, low, reason), below, rough], refusal) from None

    def _above(self, options: Options, chance: float, reason: str) -> Share:
        epsilon = options.epsilon * max(chance, 0.0) ** self.power * _NUMERATOR_SHARE
        spent = self.impurity and 2 * self.impurity / max(chance, 1e-300) ** (1 - self.power)
        return Share(self.numerator, options, epsilon, spent, reason)

    def _slope(self, top: Estimate, chance: Estimate) -> float:
        """r·k·lowᵏ⁻¹, since |p̂ᵏ − pᵏ| ≤ k·lowᵏ⁻¹·|p̂ − p| where both are at least `low`."""
        if (low := float(chance) - chance.error) <= 0:
            return self.norm if self.power == 1 else math.inf
        largest = min((largest_entry(top) + top.error) / low**self.power, self.norm)
        return float(max(largest, 1e-300) * self.power * low ** (self.power - 1))

    def _left_to_chance(self, top: Estimate, rough: Estimate, options: Options) -> float:
        """The epsilon of the chance, from what the error of the numerator leaves."""
        allowed = options.epsilon * max(float(rough) - rough.error, 0.0) ** self.power * (1 - 1e-6)
        return float(allowed - top.error) / max(self._slope(top, rough), 1e-300)

    def _quotient_rule(self, dn: Estimate, dp: Estimate, n: Estimate, p: Estimate) -> Propagated:
        """(n/pᵏ)′ = (n′ − k·n·p′/p)/pᵏ. Its gains move p, n′, p′ and n to the truth, in turn."""
        self.chance.check_possible(p)
        k, top, chance = self.power, np.asarray(n)[..., None], max(float(p), 1e-300)
        if (low := chance - p.error) <= 0:
            return np.zeros(()), (0.0, 0.0, 0.0, math.inf), 0.0
        slopes = np.asarray(dn) - k * top * np.asarray(dp) / chance
        size, steepest = largest_entry(n), largest_entry(dp) / low
        by_chance = largest_entry(slopes) + size * steepest * (1 + k * p.error / chance)
        by_top = max(k * (steepest + dp.error / low), 1.0)
        gains = np.array([1.0, k * size / low, by_top, k * max(by_chance, size) / low]) / low**k
        rounding = 8 * UNIT_ROUNDOFF * (size * (1 + steepest) + largest_entry(dn)) / low**k
        return np.concatenate([top, slopes], axis=-1) / chance**k, gains.tolist(), rounding


def run_ratios(
    ratios: Sequence[Ratio],
    numerators: Callable[[Options], Sequence[Estimate]],
    options: Options,
    quotes: bool = False,
) -> list[Estimate]:
    """Many ratios that hold at once. They may share their chances.

    `numerators` gives the results of all their numerators together, each within its epsilon. With
    `quotes`, the first numerator is quoted before each stage of a chance.
    """
    root, chances = options.part(0), dict.fromkeys(ratio.chance for ratio in ratios)
    first, above, last = (root.part(i, delta=options.delta / n) for i, n in enumerate((4, 2, 4)))
    check = functools.partial(ratios[0]._check_affordable, above) if quotes else None
    pairs = zip(chances, first.split(len(chances)), strict=True)
    rough = {chance: chance.rough(own, check) for chance, own in pairs}
    known = {chance: (float(p) - p.error, chance.reason(p)) for chance, p in rough.items()}
    shares = [ratio._above(above, *known[ratio.chance]) for ratio in ratios]
    with min(shares, key=lambda share: share.epsilon).own_options() as own:
        left_out = [ErrorBound(round_off=share.spent) for share in shares]
        tops = list(zip(ratios, map(results.widened, numerators(own), left_out), strict=True))
    epsilons = dict.fromkeys(chances, math.inf)
    for ratio, top in tops:
        left = ratio._left_to_chance(top, rough[ratio.chance], options)
        epsilons[ratio.chance] = min(epsilons[ratio.chance], left)
    pairs = zip(chances, last.split(len(chances)), strict=True)
    fine = {chance: chance.refined(rough[chance], epsilons[chance], own) for chance, own in pairs}
    return [r._divided(top, rough[r.chance], fine[r.chance], options) for r, top in tops]
