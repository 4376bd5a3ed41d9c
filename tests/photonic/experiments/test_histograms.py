"""Histograms are tested and fitted, and the report says how far they lie from the model."""

import pickle

import matplotlib
import numpy as np
import pytest
from scipy.stats import nbinom

from sf_additive import Histogram, NoiseModel, compare_samples, fit_noise
from sf_additive.experiments.report import BinnedComparison
from tests.calibration.experiments import (
    INPUTS,
    LEVEL,
    NOISE,
    THERMALIZED,
    UNITARY,
    calibrate_histograms,
    clicks_of_halves,
    counts_of_halves,
    histograms_of,
    squeezed_pairs,
)
from tests.photonic import internal_modes
from tests.photonic.helpers import haar, ops, program, state_of, through

matplotlib.use("Agg")
HALVES = [range(20), range(20, 40)]


def clicks(shots, **noise):
    table = clicks_of_halves(20, squeezed_pairs(20, **noise)[1])
    return histograms_of(table, HALVES, shots, np.random.default_rng(1)), table


def test_large_bins_of_clicks_rest_on_cumulants_and_show_an_estimate():
    state = state_of(squeezed_pairs(20)[0], noise_model=NoiseModel(**THERMALIZED))
    (joint, total), table = clicks(200_000, **THERMALIZED)
    report = compare_samples(state, total, seconds=0.3, seed=1)
    (family,), (shown,) = report.families, report.distributions
    chances = np.bincount(np.indices(table.shape).sum(axis=0).ravel(), table.ravel())
    offsets = np.arange(41) - chances @ np.arange(41)
    moments = [chances @ np.arange(41), *(chances @ offsets**k for k in (2, 3, 4))]
    assert np.all(np.abs(family.expected - moments) <= family.error + 1e-9)
    assert report.passed and report.delta == 0 and family.error.max() < 1e-3
    assert shown.is_estimated and "ESTIMATED" in repr(report) and abs(shown.z_score) < 4
    assert np.abs(shown.expected - chances).max() < 1e-3 < chances.max() / 50
    (joint, _), other = clicks(200_000, efficiency=0.4, thermalization=0.2)
    report = pickle.loads(pickle.dumps(compare_samples(state, joint, seconds=0.3, seed=1)))
    low, high = report.distributions[0].total_variation_interval
    assert report.p_value < 1e-9 and report.distributions[0].z_score > 10
    assert 0 < low <= np.abs(table - other).sum() / 2 <= high < 0.1
    *halves, top, middle, _ = report.plot().figure.axes
    for half, deviations, other_axis in zip(halves[::2], halves[1::2], (1, 0), strict=True):
        (x, model), (_, seen) = (line.get_data() for line in half.lines)
        assert seen == pytest.approx(joint.counts.sum(axis=other_axis)[x] / 200_000)
        assert model == pytest.approx(table.sum(axis=other_axis)[x], abs=2e-3)
        assert deviations.get_xlabel().startswith("n0+" if other_axis else "n20+")
    assert "without proof" in top.get_legend().texts[0].get_text() and len(top.lines) == 2
    assert np.abs(middle.lines[0].get_ydata()).max() > 5


def test_a_fit_finds_thermalization_and_efficiency():
    prog = program(squeezed_pairs(20)[0])
    data, _ = clicks(10**7, **THERMALIZED)
    for given in (data, data[1]):
        for field, value in fit_noise(prog, given, list(THERMALIZED)).items():
            assert abs(value - THERMALIZED[field]) <= value.error < THERMALIZED[field] / 10


def test_the_total_count_of_bright_light():
    """That of 30 equal thermal modes is negative binomial, behind any interferometer."""
    steps = through([ops.Thermal(2)] * 30, haar(30))
    totals = np.random.default_rng(1).negative_binomial(30, 1 / 1.6, 10**5)
    data = Histogram(np.bincount(totals), [range(30)])
    report = compare_samples(state_of(steps, noise_model=NoiseModel(efficiency=0.3)), data)
    (shown,) = report.distributions
    assert report.passed and not shown.is_estimated and shown.expected[-1] < 1e-5
    assert shown.expected[:-1] == pytest.approx(
        nbinom.pmf(range(shown.expected.size - 1), 30, 1 / 1.6), abs=1e-8
    )
    assert not compare_samples(state_of(steps, noise_model=NoiseModel(efficiency=0.303)), data)
    (value,) = fit_noise(program(steps), data, "efficiency").values()
    assert abs(value - 0.3) <= value.error < 0.003


@pytest.mark.parametrize("photons", [None, 2])
@pytest.mark.parametrize("are_clicks", [False, True])
def test_histograms_of_single_photons(are_clicks, photons):
    state, bins = state_of(through(INPUTS, UNITARY), noise_model=NOISE), [[3], [0, 1]]
    for visibility in (0.85, 0.3):
        noise, table = (
            NoiseModel(indistinguishability=visibility, g2=0.05, transmittance=0.7),
            np.zeros((5, 5)),
        )
        for pattern, chance in internal_modes.distribution(UNITARY, INPUTS, noise).items():
            seen = np.minimum(pattern, 1 if are_clicks else 4)
            table[seen[3], seen[:2].sum()] += chance * (photons in (None, seen.sum()))
        data, _ = histograms_of(table, bins, 50_000, np.random.default_rng(1), are_clicks)
        assert compare_samples(state, data, photons=photons).passed == (visibility == 0.85)


def test_the_level_and_the_coverage_hold():
    rejected, missed, _ = calibrate_histograms("histograms of counts", seeds=5)
    assert rejected <= LEVEL and missed <= LEVEL


def test_the_distances():
    shown = BinnedComparison(
        "n0",
        np.array([0.52, 0.48, 0]),
        np.array([0.5, 0.4999, 1e-4]),
        np.zeros(3),
        10**4,
        0.01,
        False,
    )
    chi_square = (200**2 / 5000 + 199**2 / 4999) / 2
    assert shown.total_variation == pytest.approx(0.02) and shown.degrees_of_freedom == 2
    assert shown.chi_square_per_cell == pytest.approx(chi_square)
    assert shown.z_score == pytest.approx(3 * (chi_square ** (1 / 3) - 8 / 9))
    rng = np.random.default_rng(1)
    model, device = rng.dirichlet(np.ones(300), 2)
    for share, shots in ((0, 500), (0.1, 10**4), (1, 10**3), (0.01, 10**7)):
        true = share * device + (1 - share) * model
        for seen in rng.multinomial(shots, true, 20):
            found = BinnedComparison("", seen / shots, model, 0 * model, shots, 0.01, False)
            low, high = found.total_variation_interval
            assert low <= np.abs(true - model).sum() / 2 <= high
    assert low > 0


def test_bad_input():
    state, table = state_of(through(INPUTS, UNITARY)), np.round(100 * counts_of_halves(NOISE))
    good = Histogram(table, [[0, 1], [2, 3]])
    for call, cause in [
        (lambda: Histogram([0.5, 0.5], [[0]]), "frequencies"),
        (lambda: Histogram([5, 5], range(2)), "a list of modes for each bin"),
        (lambda: Histogram(table, [[0, 1]]), "2 axes, for 1 bins"),
        (lambda: Histogram(table, [[0, 1], [1]]), "twice"),
        (lambda: Histogram([1, 2, 3], [[0]], clicks=True), "2 clicks in a bin of 1"),
        (lambda: Histogram([0, 0], [[0]]), "no shots"),
        (lambda: compare_samples(state, Histogram([1], [[4]])), "mode 4"),
        (lambda: compare_samples(state, [good, Histogram([1], [[0]])]), "same shots"),
        (lambda: compare_samples(state, good, clicks=True), "contradicts"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
