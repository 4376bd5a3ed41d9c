"""Phase shifters, grouped and binned counts, clicks, and heavy outcomes."""

import itertools
import math
import pickle

import numpy as np
import pytest
import thewalrus
from scipy.stats import binom, poisson
from strawberryfields import ops

from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    assert_within,
    built_in_state,
    haar,
    state_of,
    through,
    weak_mixer,
)

SAMPLE = {"method": "sample"}


def test_a_phase_shifter_after_loss_is_a_permanent():
    rng, unitary = np.random.default_rng(0), haar(150)
    kept, phases = rng.uniform(0.5, 1, 150), rng.uniform(0, 0.5, 150)
    losses = [(ops.LossChannel(t), [mode]) for mode, t in enumerate(kept)]
    state = state_of(through([1] * 10, unitary) + losses)
    light = np.sqrt(kept)[:, None] * unitary[:, :10]

    def exact(phi):
        return thewalrus.perm(np.eye(10) + light.conj().T * (phi - 1) @ light)

    assert_sampled(state.phase_expectation(phases, **SAMPLE), exact(np.exp(1j * phases)))
    assert_exact(state.phase_expectation(phases), exact(np.exp(1j * phases)))
    few = np.arange(150) < 12
    assert_sampled(state.parity_expectation(range(12), **SAMPLE), exact(1 - 2.0 * few).real)
    dark = dict.fromkeys(range(12), False)
    assert_sampled(state.click_prob(dark, **SAMPLE), exact(1.0 - few).real)
    others = exact(1.0 - (np.arange(150) < 11)).real - exact(1.0 - few).real
    assert_sampled(state.click_prob(dark | {11: True}, epsilon=4e-3, **SAMPLE), others)


def test_bins_of_many_lossy_photons():
    losses = [(ops.LossChannel(0.7), [mode]) for mode in range(100)]
    state = state_of(through([1] * 50, haar(100)) + losses)
    assert_sampled(state.binned_probs([range(100)], 45), binom.pmf(np.arange(45), 50, 0.7))


@pytest.mark.parametrize("method", ["sample", "exact"])
def test_nothing_aliases(method):
    state = state_of(through([ops.Coherent(2.0)], haar(3)))
    result = state.grouped_probs([2, 2, 2], 5, method=method)
    exact = np.kron(poisson.pmf(np.arange(3), 4), [1, 0])
    (assert_sampled if method == "sample" else assert_exact)(result, exact)


def test_squeezed_fock_inputs_and_negative_weights():
    steps = [
        (ops.Fock(1), [0]),
        (ops.Sgate(0.2), [0]),
        (ops.Fock(2), [1]),
        (ops.Sgate(0.15, 1), [1]),
    ]
    steps += [(ops.BSgate(0.7, 0.2), [0, 1])]
    table, n = built_in_state(steps, 2, 22).all_fock_probs(), np.arange(22)
    totals = 3 * n[:, None] - n
    exact = np.array([table[totals == total].sum() for total in range(10)])
    assert_sampled(state_of(steps).grouped_probs([3, -1], 9, **SAMPLE), exact, 1e-8)
    assert_exact(state_of(steps).grouped_probs([3, -1], 9), exact, 1e-8)


def test_overlapping_and_empty_bins():
    state = state_of([(ops.Fock(2), [0]), (ops.BSgate(), [0, 1])])
    exact = np.zeros((3, 3, 3))
    exact[:, 0, 2] = [0.25, 0.5, 0.25]
    assert_within(state.binned_probs([[0], [], [0, 1]], 3), exact)
    assert_within(state.grouped_probs([0, 0], 1), np.array([1, 0]))


def test_grouped_probabilities_pickle_and_plot():
    pytest.importorskip("matplotlib").use("agg")
    result = state_of([(ops.Coherent(1.0), [0])]).grouped_probs([3], 20)
    copied = pickle.loads(pickle.dumps(result))
    assert copied.error == result.error and type(copied + 1) is np.ndarray
    assert copied.plot().get_ylabel() == "Probability"


def test_a_search_samples_where_its_exact_tables_would_add_up(monkeypatch):
    monkeypatch.setattr("sf_additive.queries.phases.Transform.run", None)
    state = state_of(through([1] * 20, weak_mixer(40, 0.96)))
    ((pattern, chance),) = state.heavy_outcomes(0.4).items()
    assert pattern == (1,) * 20 + (0,) * 20 and chance.delta
    assert abs(chance - abs(state.amplitude(pattern)) ** 2) < 1e-9


@pytest.mark.parametrize("method", ["sample", "auto"])
def test_heavy_outcomes_are_all_found(method):
    steps = through([ops.Coherent(0.8), 1, ops.Squeezed(0.3)], weak_mixer(3, 0.3))
    table = np.asarray(state_of(steps).all_fock_probs(cutoff=8))
    found = state_of(steps).heavy_outcomes(0.1, method=method)
    patterns = list(itertools.product(range(8), repeat=3))
    assert {n for n in patterns if table[n] >= 0.1} <= set(found) != set()
    for pattern, value in found.items():
        assert table[pattern] >= 0.05 and bool(value.samples) == (method == "sample")
        assert_within(value, table[pattern])


def test_a_peak_needs_no_cutoff():
    steps = [(ops.Fock(300), [1]), (ops.BSgate(0.02), [0, 1])]
    found = state_of(steps, cutoff_dim=2).heavy_outcomes(0.5)
    assert list(found) == [(0, 300)]
    assert_within(found[0, 300], math.cos(0.02) ** 600)


def test_a_sparse_distribution_reports_its_mass():
    state = state_of([(ops.Coherent(1.0), [0])])
    whole, most = state.sparse_distribution(1e-3), state.sparse_distribution(0.3)
    assert_within(whole.captured, poisson.cdf(len(whole.probabilities) - 1, 1))
    assert whole.sample(4000, seed=1).mean() == pytest.approx(1, abs=4 / math.sqrt(4000))
    with pytest.warns(UserWarning, match="total variation"):
        assert most.sample(5).shape == (5, 1)
    with pytest.raises(ValueError, match="not sparse"):
        state_of([(ops.Coherent(4.0), [0])]).sparse_distribution(0.3).sample(1)


@pytest.mark.parametrize("counts", [{70: 1}, {66: 0, 3: 1}])
def test_sampled_counts_of_more_photons_than_a_word_has_signs(counts):
    state = state_of(through([1] * 71, haar(90)))
    result = state.marginal_prob(counts, seed=1, **SAMPLE)
    assert result.method == "fourier"
    assert_sampled(result, state.marginal_prob(counts, method="exact"))
