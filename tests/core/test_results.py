import copy
import json
import math
import pickle

import numpy as np
import pytest

from additive_core.errors import BudgetExceededError, round_up
from additive_core.results import (
    NO_ERROR,
    ErrorBound,
    Estimate,
    as_probability,
    derived,
    exact,
    with_error,
)

VALUES = [0.25, 0.25 - 0.5j, np.array([[0.25, 0.5], [0.125, 0.125]])]


def sampled(value):
    return with_error(copy.copy(value), 0.01, 0.05, 1000, "route")


def test_results_are_real_numbers_and_arrays():
    for value, kind in zip(VALUES, (float, complex, np.ndarray), strict=True):
        assert isinstance(sampled(value), kind)
        assert np.array_equal(sampled(value), value)
    assert json.dumps(sampled(0.25)) == str(sampled(0.25)) == f"{sampled(0.25)}" == "0.25"


@pytest.mark.parametrize("value", VALUES)
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_keep_the_error(value, clone):
    again = clone(sampled(value))
    assert np.array_equal(again, value)
    assert (again.error, again.delta, again.samples, again.method) == (0.01, 0.05, 1000, "route")


@pytest.mark.parametrize("value", VALUES)
@pytest.mark.parametrize(
    "operation",
    [
        lambda x: 2 * x,
        lambda x: x + x,
        lambda x: -x,
        lambda x: x**2,
        lambda x: np.exp(x),
        lambda x: np.sum(x * 3),
        lambda x: x.round(1),
        lambda x: x.cumsum(),
        lambda x: np.stack([x, x]),
        lambda x: np.dot(x, x),
    ],
)
def test_arithmetic_gives_plain_numbers(value, operation):
    assert not isinstance(operation(sampled(value)), Estimate)


def test_writing_into_an_array_voids_its_error():
    table = alias = sampled(VALUES[2])
    table *= 2
    assert type(table) is np.ndarray
    assert alias.error == math.inf
    table = sampled(VALUES[2])
    table[0, 0] = 7
    assert table.error == math.inf


def test_repr_shows_the_error_and_flags_a_value_below_it():
    assert "± 0.01" in repr(sampled(0.25))
    assert "smaller" not in repr(sampled(0.25))
    assert "smaller than its error" in repr(sampled(0.001))
    assert "1 of 2 entries smaller" in repr(sampled(np.array([0.001, 0.5])))


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.786312345678, 0.00112, "0.7863 ± 0.0012"),
        (0.78, 0.0012, "0.7800 ± 0.0012"),
        (-0.00001, 0.0012, "0.0000 ± 0.0012"),
        (0.99999, 0.0012, "1.0000 ± 0.0012"),
        (3.3284251234e-9, 1.4e-14, "3.328425e-09 ± 1.4e-14"),
        (123456.7, 2345, "1.235e+05 ± 2.4e+03"),
        (1234.56, 12, "1235 ± 12"),
        (0.5, 1e-16, "0.5 ± 1e-16"),
        (0.123456 - 0.5j, 0.011, "0.123-0.500j ± 0.011"),
        (np.array([0.123456, 0.5]), 0.011, "array([0.123, 0.500]) ± 0.011"),
    ],
)
def test_repr_prints_the_digits_that_the_error_supports(value, error, shown):
    assert repr(with_error(value, error, 0, 0, "route")).startswith(f"{shown} (route")


@pytest.mark.parametrize("value", VALUES)
def test_a_notebook_gets_a_table_with_the_text_escaped(value):
    page = with_error(value, 0.01, 0, 0, "<script>")._repr_html_()
    assert "<table>" in page and "± 0.01" in page and "&lt;script&gt;" in page


def test_derived_results_add_up_their_sources():
    result = derived(
        1.0, ErrorBound(sampling=0.1), sampled(0.5), sampled(0.5), exact(0.0, NO_ERROR, "other")
    )
    assert (result.delta, result.samples, result.method) == (0.1, 2000, "route+other")
    assert as_probability(sampled(np.array([-0.1, 1.1]))).tolist() == [0, 1]


def test_nan_is_never_returned():
    with pytest.raises(FloatingPointError):
        sampled(math.nan)


def test_printed_bounds_round_up():
    assert [round_up(x) for x in (0.01, 0.01001, 0.0994, 123)] == [0.01, 0.011, 0.1, 130]


def test_budget_error_pickles():
    error = pickle.loads(pickle.dumps(BudgetExceededError("too much", 1e12, 0.1)))
    assert (error.args[0], error.cost, error.affordable_epsilon) == ("too much", 1e12, 0.1)
