import dataclasses
import math
import pickle

import numpy as np
import pytest

from additive_core.errors import BudgetExceededError, UnsupportedError
from additive_core.options import Options
from additive_core.results import NO_ERROR, ErrorBound, exact
from additive_core.routes import Declined, Exact, Route, Stage, Trial, Underquoted
from additive_core.routes.chooser import Chooser
from tests.core.toys import Coin

OPTIONS = Options(seed=1)


@dataclasses.dataclass(frozen=True)
class Bias:
    """The mean of a coin."""

    heads: float = 0.75
    error: ErrorBound = NO_ERROR
    is_complex: bool = False


class Formula(Route):
    serves = Bias

    def __init__(self, name, seconds, rounding=1e-16, stage=Stage.EXACT):
        self.name, self.seconds, self.rounding, self.stage = name, seconds, rounding, stage

    def offers(self, query, options):
        error = ErrorBound(round_off=self.rounding)
        yield Exact(self.name, self.seconds, lambda _: (2 * query.heads - 1, error))


class Tosses(Route):
    name, serves, stage = "coin", Bias, Stage.SAMPLED

    def offers(self, query, options):
        yield Coin(query.heads)


class Search(Route):
    name, serves = "search", Bias

    def __init__(self, needs):
        self.needs, self.given = needs, []

    def offers(self, query, options):
        def attempt(options, seconds):
            self.given.append(seconds)
            if seconds < self.needs:
                raise Declined("It ran out of time.", over_budget=True)
            return exact(2 * query.heads - 1, NO_ERROR, self.name)

        yield Trial(self.name, attempt)


class Picky(Route):
    name, serves = "picky", Bias

    def offers(self, query, options):
        raise Declined("It needs a fair coin.")


def method_of(*routes, **options):
    result = Chooser(list(routes)).answer(Bias(), OPTIONS.updated(**options))
    assert abs(result - 0.5) <= result.error
    return result.method


def test_the_quickest_exact_offer_that_meets_epsilon_wins():
    assert method_of(Formula("slow", 1), Formula("quick", 0.1), Tosses()) == "quick"
    assert method_of(Formula("slow", 1), Formula("rough", 0.1, 0.5), Tosses()) == "slow"


def test_a_slow_exact_offer_has_to_beat_sampling():
    assert method_of(Formula("slow", 5), Tosses()) == "coin"
    assert method_of(Formula("slow", 5), Tosses(), epsilon=1e-3) == "slow"
    assert method_of(Formula("slow", 5), Tosses(), method="exact") == "slow"
    assert method_of(Formula("quick", 0), Tosses(), method="sample") == "coin"


def test_trials_get_growing_budgets_and_a_share_of_a_known_cost():
    search = Search(math.inf)
    assert method_of(search, Formula("slow", 80), method="exact") == "slow"
    assert search.given == [0.25, 1.5, 10]
    assert method_of(Search(1), Tosses()) == "search"


def test_an_underquoted_offer_competes_again_at_its_true_cost():
    class Hopeful(Route):
        name, serves = "hopeful", Bias

        def offers(self, query, options):
            def compute(options):
                raise Underquoted(Exact(self.name, 1.0, lambda _: (0.5, NO_ERROR)))

            yield Exact(self.name, 0.01, compute)

    assert method_of(Hopeful(), Formula("honest", 0.5)) == "honest"
    assert method_of(Hopeful(), Formula("honest", 1.2)) == "hopeful"


def test_a_last_resort_waits_for_the_others():
    last = Formula("last", 0, stage=Stage.LAST_RESORT)
    assert method_of(last, Tosses()) == "coin"
    assert method_of(last, Tosses(), max_samples=10) == "last"


@pytest.mark.parametrize("route", [Formula("quick", 0), Search(0), Tosses()])
def test_the_error_of_the_query_reaches_every_route(route):
    result = Chooser([route]).answer(Bias(error=ErrorBound(truncation=0.004)), OPTIONS)
    assert result.error_parts["truncation"] == 0.004
    assert sum(result.error_parts.values()) == result.error <= 0.01
    assert pickle.loads(pickle.dumps(result)).error_parts == result.error_parts


def test_a_refusal_gives_the_closest_reasons_and_remedies_that_work():
    chooser = Chooser([Picky(), Formula("slow", 5), Tosses()], default_max_terms=10**9)
    options = OPTIONS.updated(max_samples=1000)
    with pytest.raises(BudgetExceededError, match=r"(?s)max_samples.*max_terms") as refused:
        chooser.answer(Bias(), options)
    assert len(str(refused.value).splitlines()) <= 5
    assert [list(remedy) for remedy in refused.value.remedies] == [["max_samples"], ["epsilon"]]
    for remedy in refused.value.remedies:
        assert chooser.answer(Bias(), options.updated(**remedy)).samples
    assert chooser.answer(Bias(), options.updated(epsilon=refused.value.affordable_epsilon)).samples
    with pytest.raises(UnsupportedError, match="picky: It needs a fair coin"):
        Chooser([Picky()]).answer(Bias(), options)


def test_an_explanation_runs_nothing():
    search = Search(0)
    chooser = Chooser([Picky(), search, Formula("slow", 5), Tosses()])
    table = chooser.choose(Bias(), OPTIONS).explain()
    assert [row.route for row in table.rows] == ["picky", "search", "slow", "coin"]
    assert (table.chosen, search.given) == ("search", [])
    assert all(text in repr(table) for text in ("fair coin", "5 s", "samples", "Chosen: search"))


def test_bounds_scale_part_by_part():
    bound = np.float64(2) * ErrorBound(sampling=1, round_off=0.5) + ErrorBound(round_off=1)
    assert bound.parts == {"sampling": 2, "round-off": 2}
    assert bound.scaled_to(1).parts == {"sampling": 0.5, "round-off": 0.5}
