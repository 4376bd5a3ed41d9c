"""Plans on coins, whose means and derivatives are known."""

import dataclasses
import math

import numpy as np
import pytest

from additive_core import plans
from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.plans.relative import RelativeMean, RelativeProduct
from additive_core.results import NO_ERROR, ErrorBound, estimate, exact
from additive_core.routes import Declined, Exact, Route, Stage
from additive_core.routes.chooser import Chooser
from tests.core.toys import Coin

SAMPLE = Options(epsilon=0.02, method="sample", seed=3)


@dataclasses.dataclass(frozen=True)
class Value:
    value: float
    slope: float = 0.0
    has_formula: bool = True
    error: ErrorBound = NO_ERROR
    is_complex: bool = False


class Formula(Route):
    name, serves = "formula", Value

    def offers(self, query, options):
        if not query.has_formula:
            raise Declined("It has no formula.")
        error = ErrorBound(round_off=1e-15 * abs(query.value))
        yield Exact(self.name, 1e-3, lambda _: (query.value, error))


class Tosses(Route):
    name, serves, stage = "coin", Value, Stage.SAMPLED

    def offers(self, query, options):
        yield Coin((1 + query.value) / 2)


def leaf(*fields):
    return plans.Leaf(Chooser([Formula(), Tosses()]), Value(*fields))


@dataclasses.dataclass(frozen=True)
class Worst(plans.Plan):
    """A value that is off by all of its epsilon."""

    value: object
    signs: object

    def run(self, options):
        value = np.asarray(self.value) + options.epsilon * np.asarray(self.signs)
        return estimate(value, ErrorBound(sampling=options.epsilon), options.delta, 1, "worst")


def worst_jets(rng):
    def rule(plan):
        if isinstance(plan, plans.Leaf):
            return Worst([plan.query.value, plan.query.slope], rng.choice([-1, 1], 2))
        return None

    return rule


A, B, P = leaf(0.3, 0.7), leaf(0.5, -0.2), leaf(0.4, 1.5)
CASES = {
    "sum": (plans.Sum([(2, A), (-1, B)], constant=3), 3.1, 1.6),
    "pooled": (plans.PooledSum([(2, A), (-1, B)], constant=3), 3.1, 1.6),
    "ratio": (plans.Ratio(A, plans.Chance(P)), 0.75, (0.7 - 0.75 * 1.5) / 0.4),
    "root": (
        plans.Ratio(A, plans.Chance(P), 0.5),
        0.3 / 0.4**0.5,
        (0.7 - 0.3 * 1.5 / 0.8) / 0.4**0.5,
    ),
    "square": (plans.Square(B), 0.25, -0.2),
    "square of a sum": (plans.Square(plans.Sum([(1, A), (1, B)])), 0.64, 0.8),
    "variance": (plans.Variance(A, B), 0.41, -0.62),
    "map": (
        plans.Mapped("", [A, B], lambda a, b: np.array([a + b, -a]), 2),
        [0.8, -0.3],
        [0.5, -0.7],
    ),
    "clipped": (plans.Clipped(plans.Kept(A)), 0.3, 0.7),
}


@pytest.mark.parametrize("name", CASES)
def test_sampled_and_exact_values(name):
    plan, value, _ = CASES[name]
    sampled = plan.run(SAMPLE)
    assert sampled.samples and sampled.delta <= SAMPLE.delta * (1 + 1e-12)
    assert np.abs(sampled - np.array(value)).max() <= sampled.error <= SAMPLE.epsilon
    assert plan.explain(SAMPLE).chosen == sampled.method == "coin"
    assert 0 < plan.seconds(SAMPLE) < math.inf
    for options in (Options(1e-9), Options(0.0, method="exact")):
        result = plan.run(options)
        assert np.allclose(result, value, atol=1e-12) and result.error < 1e-12
        assert plan.explain(options).chosen == result.method == "formula"


@pytest.mark.parametrize("name", CASES)
def test_a_derivative_holds_against_the_worst_errors_of_its_leaves(name):
    plan, value, slope = CASES[name]
    rng = np.random.default_rng(0)
    for _ in range(12):
        jet = plan.derivative(worst_jets(rng)).run(SAMPLE)
        missed = np.abs(jet - np.stack([value, slope], axis=-1)).max()
        assert missed <= jet.error * (1 + 1e-9) and jet.error <= SAMPLE.epsilon
        assert jet.delta <= SAMPLE.delta * (1 + 1e-12)


@pytest.mark.parametrize("power", [0.5, 1])
@pytest.mark.parametrize("signs", [(1, -1), (-1, 1), (1, 1)])
def test_a_ratio_holds_against_the_worst_errors(power, signs):
    top, chance = Worst(0.02, signs[0]), plans.Chance(Worst(0.03, signs[1]))
    result = plans.Ratio(top, chance, power).run(SAMPLE)
    assert abs(result - 0.02 / 0.03**power) <= result.error * (1 + 1e-9) <= SAMPLE.epsilon * 1.001


def test_many_ratios_share_their_chances():
    first, second = plans.Chance(P), plans.Chance(B)
    ratios = [plans.Ratio(A, first), plans.Ratio(leaf(-0.4), first, norm=1), plans.Ratio(A, second)]

    def numerators(options):
        return [r.numerator.run(own) for r, own in zip(ratios, options.split(3), strict=True)]

    values = plans.run_ratios(ratios, numerators, SAMPLE)
    for value, truth in zip(values, (0.75, -1, 0.6), strict=True):
        assert abs(value - truth) <= value.error <= SAMPLE.epsilon
    assert values[1] >= -1


def test_a_chance_has_a_relative_error():
    sampled = plans.Chance(leaf(0.1)).run(dataclasses.replace(SAMPLE, epsilon=0.1))
    assert sampled.samples and abs(sampled - 0.1) <= sampled.error <= 0.01
    rare = plans.Chance(leaf(1e-13))
    assert rare.run(Options(1e-6)).error < 1e-19
    assert plans.Ratio(leaf(4e-14), rare).run(Options(1e-9)) == pytest.approx(0.4, abs=1e-9)


def test_an_impossible_outcome_is_named():
    ratio = plans.Ratio(A, plans.Chance(leaf(0.0), impossible="Never."))
    with pytest.raises(ValueError, match="Never"):
        ratio.run(Options())


def test_a_refusal_names_an_epsilon_that_the_whole_affords():
    options = dataclasses.replace(SAMPLE, epsilon=1e-3, max_samples=10**5)
    plan = plans.Mapped("Ten times", [leaf(0.3, 0, False)], lambda a: 10 * a, 10)
    with pytest.raises(BudgetExceededError) as refusal:
        plan.run(options)
    assert plan.explain(options).chosen is None
    result = plan.run(dataclasses.replace(options, epsilon=refusal.value.affordable_epsilon))
    assert abs(result - 3) <= result.error < 1


def test_the_first_way_that_is_not_refused_runs_and_is_explained():
    refused = plans.Leaf(Chooser([Formula()]), Value(0.9, 0, False))
    plan = plans.FirstOf([refused, A])
    assert plan.run(Options()) == 0.3
    table = plan.explain(Options())
    assert table.chosen == "formula" and "    " in repr(table) and "no formula" in repr(table)
    with pytest.raises(UnsupportedError, match="no formula"):
        plans.FirstOf([refused, refused]).run(Options())


def test_ways_that_may_both_sample_share_delta():
    half = dataclasses.replace(SAMPLE, delta=SAMPLE.delta / 2)
    result = plans.FirstOf([A, A], rivals=2).run(SAMPLE)
    assert result.samples == A.run(half).samples > A.run(SAMPLE).samples
    assert result.delta == SAMPLE.delta and abs(result - 0.3) <= result.error <= SAMPLE.epsilon


def test_a_step_with_an_error_of_its_own_has_no_derivative():
    known = plans.Known(exact(1.0, NO_ERROR, "known"))
    plan = plans.Mapped("A cut", [known], error=ErrorBound(truncation=1e-9))
    with pytest.raises(UnsupportedError, match="A cut"):
        plan.derivative(lambda plan: known if plan is known else None)


def test_a_remedy_serves_every_part():
    class Rough(plans.Plan):
        def __init__(self, least):
            self.role, self.least = "rough", least

        def run(self, options):
            if options.epsilon < self.least:
                raise BudgetExceededError("Too fine.", affordable_epsilon=self.least)
            return exact(1.0, NO_ERROR, "toy")

    both = plans.Sum([(1, Rough(0.02)), (1, Rough(0.1))])
    with pytest.raises(BudgetExceededError) as refused:
        both.run(Options())
    assert both.run(Options().updated(**refused.value.remedies[0])) == 2


def test_the_factors_of_a_product_share_a_relative_epsilon():
    coins = [Coin(0.9), Coin(0.8)]
    for coin in coins:  # Samples of 0 and 1.
        coin.draw = lambda rng, count, heads=coin.heads: 1.0 * (rng.random(count) < heads)
    options = Options(epsilon=0.05, seed=3)
    factors = [(0.5, RelativeMean(coin, lambda: 1.0, options, 10**6)) for coin in coins]
    means = RelativeProduct(factors, list).run(options)
    assert sum(mean.delta for mean in means) == options.delta
    assert all(abs(m - coin.heads) <= m.error for m, coin in zip(means, coins, strict=True))
    assert math.prod(mean + mean.error for mean in means) - math.prod(means) <= 0.05 * 0.72
