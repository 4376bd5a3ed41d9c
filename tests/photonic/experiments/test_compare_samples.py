"""Samples of the model pass, other light fails, and a fit finds the noise."""

import dataclasses
import pickle

import numpy as np
import pytest

from sf_additive import BudgetExceededError, NoiseModel, compare_samples, fit_noise
from sf_additive.experiments.samples import Observed
from tests.calibration.experiments import (
    INPUTS,
    LEVEL,
    NOISE,
    UNEVEN,
    UNITARY,
    calibrate_checks,
    shots_of,
)
from tests.photonic import internal_modes
from tests.photonic.helpers import haar, ops, program, run, sf, state_of, through

STEPS = through(INPUTS, UNITARY)


def drawn(noise, unitary=UNITARY, clicks=False, photons=None, shots=20_000):
    chances = internal_modes.distribution(unitary, INPUTS, noise, most_dark=4)
    return shots_of(chances, shots, clicks, photons, np.random.default_rng(1))


@pytest.mark.parametrize("clicks", [False, True])
@pytest.mark.parametrize("photons", [None, 2])
def test_only_the_true_model_passes(clicks, photons):
    state = state_of(STEPS, noise_model=UNEVEN)
    report = compare_samples(state, drawn(UNEVEN, UNITARY, clicks, photons), photons=photons)
    assert report.passed and report.clicks == clicks and len(report.families) == 5
    distinguishable = dataclasses.replace(UNEVEN, indistinguishability=0)
    for noise, unitary in ((distinguishable, UNITARY), (UNEVEN, UNITARY.T)):
        samples = drawn(noise, unitary, clicks, photons)
        assert compare_samples(state, samples, photons=photons, clicks=clicks).p_value < 1e-9


def test_a_homodyne_outcome_is_part_of_the_model():
    # At x = 2 one photon is twice as likely in amplitude as none, so the other mode is 4/5 empty.
    steps = [(ops.Fock(1), [0]), (ops.BSgate(), [0, 1]), (ops.MeasureHomodyne(0, select=2), [1])]
    state = state_of(steps)
    assert compare_samples(state, {(0, 0): 800, (1, 0): 200}).passed
    assert not compare_samples(state, {(0, 0): 500, (1, 0): 500}).passed


def test_thermal_light_of_the_same_brightness_fails():
    rng = np.random.default_rng(1)
    fields = rng.normal(size=(5000, 2, 2)) @ [1, 1j] * np.sqrt(0.7 / 2)
    thermal = rng.poisson(np.abs(fields @ UNITARY[:, :2].T) ** 2)
    report = compare_samples(state_of(STEPS, noise_model=NoiseModel(transmittance=0.7)), thermal)
    assert not report and "FAIL" in repr(pickle.loads(pickle.dumps(report)))


def test_the_level_and_the_coverage_hold():
    rejected, missed, _ = calibrate_checks("300 shots", seeds=5)
    assert rejected <= LEVEL and missed <= LEVEL


def test_the_test_of_a_mean_holds_for_a_rare_large_value():
    rng, values = np.random.default_rng(1), np.array([0.0, 1.0, 100.0])
    draws = rng.multinomial(50, [0.5, 0.49, 0.01], 400)
    p_values = [Observed(values, seen, 0, 100).p_value(1.49, 1.49) for seen in draws]
    assert np.mean(np.less(p_values, 0.05)) <= 0.05
    assert Observed(values, np.array([25, 0, 25]), 0, 100).p_value(1.49, 1.49) < 1e-9


def test_a_total_too_rare_to_compute_is_simulated():
    unitary, faint = haar(6), NoiseModel(indistinguishability=0.9, transmittance=1e-4)
    state = state_of(through([1] * 4, unitary), noise_model=faint)
    for visibility in (0.9, 0.3):
        steps = [*through([1] * 4, unitary), (ops.MeasureFock(), range(6))]
        result = run(steps, shots=3000, noise_model=NoiseModel(indistinguishability=visibility))
        report = compare_samples(state, result, photons=4)
        assert report.passed == (visibility == 0.9) and "exact shots" in report.notes[0]
        assert 0 < report.delta <= 1e-5
    assert "pass photons=4" in repr(compare_samples(state, result))
    with pytest.raises(BudgetExceededError, match="can give that total"):
        compare_samples(state, [[5, 0, 0, 0, 0, 0]], photons=5, seconds=0.01)


def test_a_sampled_model_counts_its_own_error():
    state = state_of(STEPS, noise_model=NOISE)
    report = compare_samples(state, drawn(NOISE, shots=10**7), method="sample", epsilon=0.02)
    family = report.families[0]
    assert report.passed and report.delta > 0
    assert np.abs(family.observed - family.expected).max() > 6 * family.noise.max()


@pytest.mark.parametrize("name", ["Planted", "TaceAs"])
def test_the_shipped_data_sets_lack_their_brightest_shots(name):
    data = getattr(sf.apps.data, name)()
    embedded = ops.GraphEmbed(data.adj, mean_photon_per_mode=data.n_mean / data.modes)
    state = state_of([(embedded, range(data.modes))])
    report = compare_samples(state, data, seconds=0.1)
    assert not report.passed and "No shot has more than 19 clicks" in report.notes[-1]
    shots = data.data[np.equal(data.counts(), 2)]
    assert compare_samples(state, shots, photons=2, clicks=True, seconds=0.5).passed


def test_a_fit_finds_three_fields():
    fields = ["indistinguishability", "g2", "transmittance"]
    prog = program([*STEPS, (ops.MeasureFock(), range(4))])
    found = pickle.loads(pickle.dumps(fit_noise(prog, drawn(NOISE, shots=200_000), fields)))
    for field, value in found.items():
        assert abs(value - getattr(NOISE, field)) <= value.error < getattr(NOISE, field) / 5
        assert value.delta == 0.01


def test_a_fit_to_post_selected_clicks():
    samples = drawn(UNEVEN, clicks=True, photons=2)
    (value,) = fit_noise(program(STEPS), samples, noise_model=UNEVEN, photons=2).values()
    assert abs(value - 0.85) <= value.error < 0.1


@pytest.mark.parametrize(
    ("amplitude", "field", "value", "clicks"),
    [
        (5, "efficiency", 0.1, False),
        (30, "efficiency", 0.02, False),
        (20, "efficiency", 0.002, True),
        (1, "dark_count", 12, False),
    ],
)
def test_a_fit_far_from_its_start(amplitude, field, value, clicks):
    mean = amplitude**2 * value if field == "efficiency" else amplitude**2 + value
    shots = np.random.default_rng(1).poisson(mean, (5000, 1))
    found = fit_noise(program([(ops.Coherent(amplitude), [0])]), shots, field, clicks=clicks)[field]
    assert abs(found - value) <= found.error < value / 5


def test_a_large_g2_beside_the_brightness():
    noise = NoiseModel(brightness=0.4, g2=0.8)
    found = fit_noise(program(STEPS), drawn(noise, shots=200_000), ["brightness", "g2"])
    for field, value in found.items():
        assert abs(value - getattr(noise, field)) <= value.error < 0.05


def test_a_fit_that_comes_nowhere_near_is_an_error():
    shots = np.random.default_rng(1).poisson(60, (2000, 1))
    with pytest.raises(ValueError, match="not converged"):
        fit_noise(program([(ops.Coherent(2), [0])]), shots, "efficiency")


def test_a_fit_behind_a_partly_selected_measurement():
    prog = program([*STEPS, (ops.MeasureFock(select=[None, 1, None, None]), range(4))])
    kept = {k: n for k, n in drawn(NOISE, shots=100_000).items() if k[1] == 1}
    shots = np.repeat(list(kept), list(kept.values()), axis=0)
    for samples in (shots, shots[:, [0, 2, 3]]):
        (value,) = fit_noise(prog, samples, "transmittance", noise_model=NOISE).values()
        assert abs(value - 0.7) <= value.error < 0.03


def test_a_report_shows_in_a_notebook(tmp_path):
    rows = "".join(f"{''.join(map(str, k))},{n}\n" for k, n in drawn(NOISE).items())
    (path := tmp_path / "shots.csv").write_text(f"pattern,hits (<b>)\n{rows}")
    html = compare_samples(state_of(STEPS, noise_model=NOISE), path)._repr_html_()
    assert html.count("<table>") == 2 and "hits (&lt;b&gt;)" in html and "<b>" not in html


def test_bad_input():
    state, prog, samples = state_of(STEPS), program(STEPS), drawn(NoiseModel(brightness=0.7))
    for call, cause in [
        (lambda: compare_samples(state, samples, level=1), "level"),
        (lambda: compare_samples(state, samples, photons=2), "another total"),
        (lambda: compare_samples(state, samples, delta=0.5), "below level"),
        (lambda: fit_noise(prog, samples, ["overlaps"]), "among brightness"),
        (lambda: fit_noise(prog, samples, ["brightness", "efficiency"]), "in the same way"),
        (lambda: fit_noise(prog, [[1, 1, 0, 0]]), "too few"),
        (lambda: fit_noise(program([(ops.MeasureX, [0])]), [0]), "only counts or clicks"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.warns(UserWarning, match="No values of brightness"):
        fit_noise(prog, samples, ["brightness"], noise_model=NoiseModel(efficiency=0.5))
