"""The one exact sum and the one estimator, against permanents that are written out."""

import math
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
import thewalrus
from scipy.stats import binom

from additive_core.options import Options
from additive_core.running.threads import stopped_by
from sf_additive import hafnian, permanent
from sf_additive.methods.permanent.glynn import GlynnSum
from sf_additive.methods.permanent.terms import MatrixTerms, Roots
from tests.photonic.helpers import assert_exact, assert_sampled, haar, ops, state_of, through


@pytest.mark.parametrize(
    ("rows", "cols"),
    [([1], [1]), ([1] * 12, [1] * 12), ([2, 1, 3], [1, 1, 4]), ([3, 3, 3, 3], [2] * 6)],
)
def test_a_stack_of_matrices_with_repeats(rows, cols):
    matrices = np.random.default_rng(0).normal(size=(3, len(rows), len(cols), 2)) @ [1, 1j]
    means = GlynnSum(np.array(rows), np.array(cols)).means(matrices, Options(progress=False))
    whole = [thewalrus.perm(matrix.repeat(rows, 0).repeat(cols, 1)) for matrix in matrices]
    np.testing.assert_allclose(means * math.prod(map(math.factorial, cols)), whole, rtol=1e-9)


def test_products_of_thousands_of_photons_stay_in_range():
    state = state_of([(ops.Fock(3000), [0]), (ops.Fock(1), [1]), (ops.BSgate(0.01), [0, 1])])
    kept = math.cos(0.01)
    stay = kept**2999 * (kept**2 - 3000 * (1 - kept**2))
    amplitude = state.amplitude([3000, 1])
    assert amplitude.method == "glynn"
    assert abs(amplitude - stay) <= amplitude.error < 1e-6
    alone = state_of([(ops.Fock(3000), [0]), (ops.BSgate(0.01), [0, 1])])
    table = alone.marginal_probs([1], 3, method="sample", epsilon=0.05, seed=1)
    assert_sampled(table, binom.pmf(range(3), 3000, 1 - kept**2))


def test_a_pattern_of_ideal_photons_takes_two_angles_for_each_mode():
    unitary = haar(24, 3)
    state, counts = state_of(through([1] * 8, unitary)), dict.fromkeys(range(7), 1)
    chance = state.marginal_prob(counts, method="exact")
    rows = [[*range(7), last] for last in range(7, 24)]
    assert chance.method == "glynn-dft"
    exact = sum(abs(thewalrus.perm(unitary[each, :8])) ** 2 for each in rows)
    assert exact > 100 * chance.error
    assert_exact(chance, exact)


@pytest.mark.parametrize("zero_rows", [0, 1, 2])
def test_a_vanishing_factor_keeps_its_derivative(zero_rows):
    matrix, ones = haar(4), np.ones(4, np.int64)
    matrix[:zero_rows] = 0
    terms = MatrixTerms(roots := Roots(ones), matrix, np.arange(4), ones)
    value, slopes = terms.pullback(roots.listed(range(roots.size)))
    minors = [
        [thewalrus.perm(np.delete(np.delete(matrix, i, 0), j, 1)) for j in range(4)]
        for i in range(4)
    ]
    assert abs(value / roots.size - thewalrus.perm(matrix)) < 1e-14
    np.testing.assert_allclose(slopes / roots.size, minors, rtol=0, atol=1e-14)


def behind_a_kerr_gate(modes):
    mixer = ops.Interferometer(haar(modes)), range(modes)
    return state_of([*through([1] * modes, haar(modes)), (ops.Kgate(0.3), [0]), mixer])


@pytest.mark.parametrize(
    "work",
    [
        lambda: permanent(haar(14)),
        lambda: hafnian(np.ones((6, 6))),
        lambda: behind_a_kerr_gate(3).marginal_prob({0: 1}),
        lambda: behind_a_kerr_gate(30).marginal_prob({0: 1}),
    ],
)
def test_the_work_ends_once_it_is_stopped(work):
    (stop := threading.Event()).set()
    with stopped_by(stop), pytest.raises(CancelledError):
        work()
