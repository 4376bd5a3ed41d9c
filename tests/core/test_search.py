"""The search for heavy outcomes, on made-up marginals."""

import pytest

from additive_core.options import Options
from additive_core.results import NO_ERROR, ErrorBound, exact
from additive_core.search import heavy_outcomes

GUESS = exact(0.0, ErrorBound(unproven=frozenset(["sampling"])), "toy")


def test_outcomes_that_estimated_marginals_picked_say_so():
    certain = exact(1.0, NO_ERROR, "toy")
    guesses = {0: GUESS, 1: certain}
    found = heavy_outcomes(2, lambda *_: guesses, lambda *_: certain, 0.5, Options())
    assert list(found) == [(1, 1)] and found[1, 1].unproven == ("sampling",)


def test_an_empty_result_of_estimated_marginals_warns():
    guesses = {0: GUESS}
    with pytest.warns(UserWarning, match="not proven"):
        assert heavy_outcomes(2, lambda *_: guesses, None, 0.5, Options()) == {}
