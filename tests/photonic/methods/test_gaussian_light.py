"""Bins, clicks and patterns of Gaussian light, against determinants and hafnians."""

import dataclasses
import functools
import itertools
import math

import mpmath
import numpy as np
import pytest
from scipy.stats import binom, chisquare, nbinom
from thewalrus.quantum import density_matrix_element

from additive_core.options import Options
from sf_additive import BudgetExceededError, NoiseModel
from sf_additive.model.kernels import double_double as pairs
from sf_additive.model.linear import Model
from sf_additive.model.operators.one_mode import (
    NO_CLICK,
    PARITY,
    FockOperator,
    Ladder,
    count_projector,
)
from sf_additive.planning.routes import CHOOSER
from sf_additive.queries import clicks
from sf_additive.queries.expectation import Expectation, PhotonTotal
from tests.photonic.helpers import assert_exact, assert_sampled, haar, ops, run, state_of


def gbs_steps(modes, squeezing=1.0, transmittance=0.35, displacement=0.0):
    steps = [(ops.Squeezed(squeezing), [mode]) for mode in range(modes)]
    steps += [(ops.Dgate(displacement, mode), [mode]) for mode in range(modes) if displacement]
    return [*steps, (ops.PassiveChannel(transmittance**0.5 * haar(modes)), range(modes))]


@functools.cache
def gbs(*arguments):
    return state_of(gbs_steps(*arguments))


def generating(state, z):
    """⟨∏ zⁿ⟩ from the moments, on the branch that the eigenvalues give."""
    d, mean = np.tile((1 - np.asarray(z)) / 2, 2), np.asarray(state.means())
    system = np.eye(d.size) + (np.asarray(state.cov()) - np.eye(d.size)) * d
    exponent = (d * mean) @ np.linalg.solve(system, mean)
    return np.exp(-(exponent + np.log(np.linalg.eigvals(system) + 0j).sum()) / 2)


def click_table(state, dark=0.0):
    """The chance of every pattern of clicks, with an axis for each mode."""
    sets = itertools.product((0, 1), repeat=state.num_modes)
    table = [generating(state, z).real * math.exp(-dark * z.count(0)) for z in sets]
    table = np.reshape(table, (2,) * state.num_modes)
    for axis in range(table.ndim):
        table = np.diff(table, axis=axis, prepend=0.0)
    return table


def cumulants(chances):
    n = np.arange(chances.size)
    second, third, fourth = (chances @ (n - chances @ n) ** k for k in (2, 3, 4))
    return np.array([chances @ n, second, third, fourth - 3 * second**2])


SMALL = (5, 0.8, 0.6, 0.4)


def test_the_published_sizes():
    total = gbs(288).binned_probs([range(288)], cutoff=200)
    assert total.method == "gaussian-dft" and total.error < 1e-7
    assert total[139] == pytest.approx(0.0222116000207, abs=1e-13)
    halves = gbs(216).binned_probs([range(108), range(108, 216)], cutoff=128)
    assert halves.samples == 0 and halves.error < 1e-8
    assert halves[52, 52] == pytest.approx(0.00164851884239, abs=1e-14)
    assert_exact(gbs(144).click_prob(dict.fromkeys(range(12), True)), 1.933447e-6, 5e-13, 1e-11)
    expected = [46.8008177472, 43.524059057, 14.99105]
    assert_exact(gbs(144).click_cumulants(order=3), expected, 5e-6, 1e-4)
    assert_exact(gbs(144).click_cumulants(), expected[:2], 1e-9, 1e-6)


def test_thermalised_squeezers():
    state = state_of(gbs_steps(144), noise_model=NoiseModel(thermalization=0.05))
    assert_exact(state.click_cumulants(), [46.81293356, 42.354151], 1e-6, 1e-6)


@pytest.mark.parametrize("bins", [[range(5)], [[3], [0, 4]], [[0, 2, 1], [4]]])
def test_bins_of_displaced_light(bins):
    state, turns = gbs(*SMALL), np.exp(2j * np.pi * np.arange(50) / 50)
    values = np.empty((50,) * len(bins), complex)
    for index in np.ndindex(values.shape):
        z = np.ones(5, complex)
        for modes, k in zip(bins, index, strict=True):
            z[list(modes)] = 0.8 * turns[k]
        values[index] = generating(state, z)
    expected = np.fft.fftn(values).real / values.size / 0.8 ** np.indices(values.shape).sum(axis=0)
    assert_exact(state.binned_probs(bins, cutoff=9), expected[(slice(9),) * len(bins)], 1e-11, 1e-9)


def test_two_bins_of_strongly_squeezed_pairs_keep_the_branch_of_the_root():
    table = state_of([(ops.S2gate(1.6), [0, 1])]).binned_probs([[0], [1]], cutoff=6)
    assert table.method == "gaussian-dft"
    assert_exact(table, np.diag(np.tanh(1.6) ** (2 * np.arange(6)) / np.cosh(1.6) ** 2))


def test_a_bright_displaced_bin_of_300_modes():
    steps = [(ops.Coherent(2.0), [mode]) for mode in range(300)]
    state = state_of([*steps, (ops.Interferometer(haar(300)), range(300))])
    n = np.arange(1400)
    expected = np.exp(n * math.log(1200) - 1200 - np.cumsum(np.log(np.maximum(n, 1))))
    assert_exact(state.binned_probs([range(300)], cutoff=1400), expected, 1e-11, 1e-6)


def test_equal_thermal_modes():
    steps = [(ops.Thermal(0.5), [mode]) for mode in range(14)]
    state = state_of([*steps, (ops.Interferometer(haar(14)), range(14))])
    assert_exact(state.binned_probs([range(14)], cutoff=30), nbinom.pmf(range(30), 14, 2 / 3))
    assert_exact(state.binned_click_probs([range(14)]), binom.pmf(range(15), 14, 1 / 3))
    chance = state.fock_prob([1] * 14)
    assert chance.method == "gaussian" and abs(chance - (2 / 9) ** 14) <= chance.error
    assert chance.error < 1e-7 * chance


@pytest.mark.parametrize("dark", [0.0, 0.07])
def test_click_statistics(dark):
    state = state_of(gbs_steps(*SMALL), noise_model=NoiseModel(dark_count=dark) if dark else None)
    table = click_table(gbs(*SMALL), dark)
    bits = np.indices(table.shape).reshape(5, -1)
    totals = np.bincount(bits.sum(axis=0), table.ravel())
    assert_exact(state.click_cumulants(order=4), cumulants(totals), 1e-11)
    pair = np.bincount(bits[[1, 3]].sum(axis=0), table.ravel())
    assert_exact(state.click_cumulants([3, 1], 4), cumulants(pair), 1e-11)
    expected = np.zeros((4, 3))
    np.add.at(expected, (bits[[4, 0, 1]].sum(axis=0), bits[[1, 2]].sum(axis=0)), table.ravel())
    assert_exact(state.binned_click_probs([[4, 0, 1], [1, 2]]), expected)


def test_large_bins_of_clicks_need_leave_to_go_unproven():
    state, bins = gbs(*SMALL), [[4, 0, 1], [2, 3]]
    with pytest.raises(BudgetExceededError) as refusal:
        gbs(144).binned_click_probs([range(144)])
    assert {"certify": False} in refusal.value.remedies
    estimate = state.binned_click_probs(bins, certify=False, max_terms=1, epsilon=5e-3, seed=1)
    assert estimate.method == "positive-p" and estimate.unproven
    assert_sampled(estimate, np.asarray(state.binned_click_probs(bins)))
    assert not state.binned_click_probs(bins, certify=False).unproven


def test_positive_p_gives_up_on_wild_samples():
    state = state_of([(ops.Squeezed(1.0), [mode]) for mode in range(60)])
    with pytest.raises(BudgetExceededError, match="spread too widely"):
        state.binned_click_probs([range(60)], certify=False, max_samples=10**5, seed=1)


@pytest.mark.parametrize("counts", [(3, 0, 1, 2, 0), (0, 0, 0, 0, 0), (1, 1, 1, 1, 4)])
@pytest.mark.parametrize("light", [SMALL, (5, 1e-2, 0.6, 1e-2)])
def test_a_pattern_of_counts_has_a_relative_error(light, counts):
    state = gbs(*light)
    moments = np.asarray(state.means()), np.asarray(state.cov())
    expected = density_matrix_element(*moments, list(counts), list(counts)).real
    assert_exact(state.fock_prob(counts), expected, 1e-9 * expected, 1e-5 * expected)


ONE, TWO = count_projector(1), count_projector(2)
PERTURBED = [
    lambda m: Expectation(m, {0: TWO, 1: ONE, 2: NO_CLICK}),
    lambda m: Expectation(m, {0: ONE, 1: FockOperator.elements(4)}, (), True),
    lambda m: Expectation(m, {0: TWO, 1: Ladder(2, 1), 2: PARITY}, (), True),
    lambda m: Expectation(m, {}, [PhotonTotal({0: 1, 3: 1}, 4), PhotonTotal({1: 1}, 4)]),
    lambda m: clicks.AllClick(m, [0, 1, 2], np.zeros(3), Expectation(m, {3: NO_CLICK})),
    lambda m: clicks.GaussianClickCumulants(m, range(5), np.zeros(5), 4),
]


@pytest.mark.parametrize("light", [SMALL, (5, 0.05, 0.9, 0.02)])
@pytest.mark.parametrize("query", PERTURBED)
def test_the_bounds_cover_errors_of_the_moments(monkeypatch, light, query):
    """The moments are moved by far more than rounding does, and the model admits as much."""
    model, size, rng = gbs(*light)._output.model, 1e-9, np.random.default_rng(0)
    exact, reduced = CHOOSER.answer(query(model), Options()), Model.reduced

    def moved(model, modes):
        own = reduced(model, modes)
        axes = haar(len(own.mean), rng.integers(1000)).real
        noise, shift = axes + axes.T, rng.normal(size=own.mean.size)
        covariance = own.covariance + size * noise / np.linalg.norm(noise, 2)
        mean = own.mean + size * shift / np.linalg.norm(shift)
        return dataclasses.replace(own, covariance=covariance, mean=mean, rounding=size)

    monkeypatch.setattr(Model, "reduced", moved)
    monkeypatch.setattr(Model, "error_of", lambda *_: 1.0)  # Only the relative bounds are left.
    for _ in range(5):
        found = CHOOSER.answer(query(model), Options())
        distance = np.abs(np.asarray(found) - np.asarray(exact)).max()
        assert 1e-6 * found.error < distance <= found.error + exact.error


def test_threshold_shots():
    steps = [*gbs_steps(*SMALL), (ops.MeasureThreshold(), range(5))]
    seen = np.bincount(run(steps, shots=20000).samples @ 2 ** np.arange(5)[::-1], minlength=32)
    assert chisquare(seen, 20000 * click_table(gbs(*SMALL)).ravel()).pvalue > 1e-3


def test_pairs_of_doubles():
    with mpmath.workdps(50):
        for x in np.geomspace(1e-3, 500, 9):
            pair, exact = (x, x * 2.0**-55), mpmath.mpf(x) * (1 + mpmath.mpf(2) ** -55)
            for found, expected, allowed in (
                (pairs.times(pair, pair), exact**2, pairs.PAIR_ROUNDOFF),
                (pairs.reciprocal(pair), 1 / exact, pairs.PAIR_ROUNDOFF),
                (pairs.inverse_root(pair), exact**-0.5, pairs.PAIR_ROUNDOFF),
                (
                    pairs.exponentials(-np.c_[list(pair)])[:, 0],
                    mpmath.exp(-exact),
                    pairs.EXPONENTIAL_ROUNDOFF,
                ),
            ):
                assert abs(mpmath.fsum(found) / expected - 1) <= allowed
