"""The chance of heralds, remedies behind them, and what the state makes of arguments."""

import fractions
import inspect
import math

import numpy as np
import pytest
import sympy

from sf_additive import BudgetExceededError, NoiseModel, UnsupportedError, vibronic_spectrum
from sf_additive.observables import matrix, number
from tests.photonic.helpers import assert_exact, assert_within, haar, ops, state_of, through

PAIRS = [(ops.S2gate(0.6), [0, 1])]
RATIO = math.tanh(0.6) ** 2


@pytest.mark.parametrize(
    ("more", "options", "chance"),
    [
        ([], {}, 1.0),
        ([(ops.MeasureFock(select=2), [1])], {}, (1 - RATIO) * RATIO**2),
        ([(ops.MeasureThreshold(select=1), [1])], {}, RATIO),
        (
            [(ops.MeasureThreshold(select=0), [1])],
            {"noise_model": NoiseModel(efficiency=0.5, dark_count=0.1)},
            math.exp(-0.1) * (1 - RATIO) / (1 - RATIO / 2),
        ),
        (  # A herald that meets no mode of the state counts too.
            [(ops.Coherent(1), [2]), (ops.MeasureFock(select=[1, 0]), [2, 1])],
            {},
            math.exp(-1) * (1 - RATIO),
        ),
        (
            [
                (ops.Kgate(0.3), [0]),
                (ops.BSgate(), [0, 1]),
                (ops.MeasureFock(select=[0, 0]), [0, 1]),
            ],
            {},
            1 - RATIO,
        ),
    ],
)
def test_herald_probability(more, options, chance):
    result = state_of([*PAIRS, *more], **options).herald_probability(epsilon=1e-6)
    assert_exact(result, chance, error=1e-6 * chance)


def test_a_sampled_herald_probability_has_a_relative_error():
    steps = [(ops.Fock(1), [0]), (ops.BSgate(0.3), [0, 1]), (ops.MeasureFock(select=1), [1])]
    result = state_of(steps).herald_probability(method="sample", epsilon=0.1, seed=1)
    assert result.samples and result.error <= 0.1 * math.sin(0.3) ** 2
    assert_within(result, math.sin(0.3) ** 2)


@pytest.mark.parametrize("measure", [ops.MeasureFock(), ops.MeasureHomodyne(0, select=0.1)])
def test_herald_probability_takes_no_other_outcome(measure):
    state = state_of([*PAIRS, (ops.MeasureFock(select=1), [1]), (measure, [0])], seed=1)
    with pytest.raises(UnsupportedError, match="drawn outcome or on a quadrature"):
        state.herald_probability()


def test_the_remedies_of_a_heralded_refusal_answer():
    steps = [*through([1, 1], haar(3)), (ops.MeasureFock(select=1), [2])]
    state, options = state_of(steps), {"method": "sample", "epsilon": 0.05, "max_samples": 3000}
    with pytest.raises(BudgetExceededError, match="herald succeeds") as refusal:
        state.marginal_prob({0: 1}, **options)
    assert refusal.value.remedies
    for remedy in refusal.value.remedies:
        result = state.marginal_prob({0: 1}, **options | remedy, seed=1)
        assert_within(result, state.marginal_prob({0: 1}))


def test_a_long_sum_is_quoted_whole_and_not_started_above_max_seconds():
    state = state_of(through([1] * 14, haar(14)))
    few, many = (
        state.explain("expectation", sum(math.prod(map(number, w)) for w in words)).total_seconds
        for words in ([range(3)] * 1, [range(k, k + 3) for k in range(10)])
    )
    assert 8 * few < many < 12 * few
    bright = state_of(through([ops.Catstate(1.0)] * 14, haar(14)))
    with pytest.raises(BudgetExceededError, match="max_seconds") as refusal:
        bright.click_prob(dict.fromkeys(range(9), True), epsilon=1e-3, max_seconds=5)
    assert "stopped" not in str(refusal.value) and "binned" not in str(refusal.value)


def test_explain_foresees_a_refusal_behind_a_rare_herald_and_in_a_long_sum():
    heralded = state_of([*through([1] * 40, haar(40)), (ops.MeasureFock(select=[1] * 8), range(8))])
    cats = state_of(through([ops.Catstate(1.0)] * 30, haar(30)), epsilon=1e-3)
    for state, query, *arguments in [
        (heralded, "marginal_probs", [10, 11], 4),
        (cats, "click_prob", dict.fromkeys(range(12), True)),
    ]:
        assert state.explain(query, *arguments).chosen is None
        with pytest.raises(BudgetExceededError):
            getattr(state, query)(*arguments, seed=1)


def test_a_signature_can_be_read():
    state = state_of(PAIRS)
    options = "epsilon=..., delta=..., method=..., seed=..., max_seconds=..., **options"
    assert str(inspect.signature(state.marginal_prob)) == f"(counts, *, {options})"
    assert str(inspect.signature(state.ket)) == f"(*, cutoff=..., {options})"


def test_an_explanation_shows_its_tree_in_a_notebook():
    page = state_of(PAIRS).explain("number_expectation", [0])._repr_html_()
    assert page.count("<table>") > 2 and "cumulants" in page


@pytest.mark.parametrize("number_", [sympy.Rational, fractions.Fraction])
def test_arrays_of_objects_are_read_by_their_entries(number_):
    state = state_of([(ops.Coherent(0.5, 0.4), [0])])
    ket, half = [number_(3, 5), sympy.I * number_(4, 5)], number_(1, 2)
    for query, arguments in [
        ("fidelity", lambda a: (a(ket), 0)),
        ("fidelity", lambda a: ((a([half, 0]), a([[1, 0], [0, 1]])), 0)),
        ("amplitude", lambda a: ([a(ket)],)),
        ("fidelity_coherent", lambda a: (a(ket[1:]),)),
        ("expectation", lambda a: ({0: a([[0, sympy.I], [half, 1]])},)),
        ("expectation", lambda a: (matrix(0, a([[0, sympy.I], [half, 1]])),)),
        ("diagonal_expectation", lambda a: (0, a([half, 2]))),
        ("phase_expectation", lambda a: (a([half]),)),
        ("poly_quad_expectation", lambda a: (a([[half, 0], [0, 1]]), a([0, half]))),
        ("wigner", lambda a: (0, a([half]), a([1]))),
        ("marginal", lambda a: (0, a([half]))),
        ("grouped_probs", lambda a: (a([number_(4, 2)]), 4)),
    ]:
        plain = getattr(state, query)(*arguments(lambda x: np.real_if_close(np.array(x, complex))))
        given = getattr(state, query)(*arguments(lambda x: np.array(x, object)))
        assert np.abs(plain).max() > 0.01 and np.allclose(given, plain, atol=1e-12), query
    with pytest.raises((TypeError, ValueError), match="values"):
        state.diagonal_expectation(0, np.array(ket, object))
    spectrum = vibronic_spectrum([100], [100], [[1]], [half], resolution=number_(100))
    assert spectrum.intensities[0] == pytest.approx(math.exp(-1 / 8))
