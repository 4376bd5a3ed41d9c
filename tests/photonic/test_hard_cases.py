"""Inputs that break other simulators, and the figures of Strawberry Fields' tutorials."""

import math

import numpy as np
import pytest
import strawberryfields as sf
from strawberryfields import ops

from tests.photonic.helpers import (
    assert_exact,
    assert_sampled,
    assert_within,
    built_in_state,
    haar,
    program,
    run,
    state_of,
    through,
)

SPLITTER = (ops.BSgate(), [0, 1])
TUTORIAL = [(ops.Rgate(a), [m]) for m, a in enumerate((0.5719, -1.9782, 2.0603, 0.0644))] + [
    (ops.BSgate(theta, phi), [first, first + 1])
    for theta, phi, first in [
        (0.7804, 0.8578, 0),
        (0.06406, 0.5165, 2),
        (0.473, 0.1176, 1),
        (0.563, 0.1517, 0),
        (0.1323, 0.9946, 2),
        (0.311, 0.3231, 1),
        (0.4348, 0.0798, 0),
        (0.4368, 0.6157, 2),
    ]
]
PHOTONS = [(ops.Fock(1), [mode]) for mode in (0, 1, 3)]
SQUEEZERS = [(ops.Sgate(1), [mode]) for mode in range(4)]


@pytest.mark.parametrize(
    ("inputs", "pattern", "value"),
    [
        (PHOTONS, [1, 1, 0, 1], 0.174689160486),
        (PHOTONS, [2, 0, 0, 1], 0.106441927246),
        (SQUEEZERS, [0, 0, 0, 0], 0.176378447614),
        (SQUEEZERS, [1, 1, 0, 0], 0.068559563712),
    ],
)
def test_tutorial_figures(inputs, pattern, value):
    state = state_of(inputs + TUTORIAL)
    assert_exact(state.fock_prob(pattern), value)
    assert_sampled(state.fock_prob(pattern, method="sample", epsilon=3e-3), value)


def test_twenty_photons_meet_twenty():
    state = state_of([(ops.Fock(20), [0]), (ops.Fock(20), [1]), SPLITTER])
    value = math.comb(20, 10) ** 2 / 2**40
    assert_exact(state.fock_prob([20, 20]), value)
    assert_sampled(state.fock_prob([20, 20], method="sample", epsilon=3e-3), value)
    counts = state.marginal_probs([0], cutoff=41)
    assert counts.error < 1e-7 and counts[1::2].max() <= counts.error
    assert abs(counts[20] - value) <= counts.error


def test_two_hundred_photons_split():
    state = state_of([(ops.Fock(200), [0]), SPLITTER])
    value = math.comb(200, 100) / 2**200
    assert_exact(state.fock_prob([100, 100]), value)
    assert_exact(state.marginal_prob({1: 100}), value)
    assert_sampled(state.fock_prob([100, 100], method="sample", epsilon=3e-3), value)
    assert_sampled(state.marginal_prob({1: 100}, method="sample"), value)


def test_a_bright_state_keeps_its_norm():
    state = state_of([(ops.DisplacedSqueezed(math.sqrt(50), 1.178, 0.5, 0), [0])])
    assert_exact(state.mean_photon(0)[0], 50 + math.sinh(0.5) ** 2)
    counts = state.all_fock_probs(cutoff=151)
    assert counts.error < 1e-7
    assert counts.sum() == pytest.approx(1, abs=1e-7)
    assert counts @ np.arange(151) == pytest.approx(50.2715403, abs=1e-5)


def test_a_cutoff_does_not_change_the_physics():
    state = state_of([(ops.Dgate(0.5), [0])], cutoff_dim=2)
    assert_exact(state.all_fock_probs(), math.exp(-0.25) * np.array([1, 0.25]))
    assert_exact(state.mean_photon(0)[0], 0.25)
    assert_exact(state.fock_prob([3]), math.exp(-0.25) * 0.25**3 / 6)


def test_an_embedded_graph_has_its_photons():
    graph = np.ones((6, 6)) - np.eye(6) - np.eye(6)[::-1]
    state = state_of([(ops.GraphEmbed(graph, 4 / 6), range(6))], cutoff_dim=3)
    assert sum(state.mean_photon(mode)[0] for mode in range(6)) == pytest.approx(4, abs=1e-8)


def test_a_preparation_keeps_the_state_pure():
    assert state_of([(ops.Fock(0), [0])], 2).is_pure
    assert state_of([(ops.Sgate(1), [0]), (ops.Fock(0), [0])], 2).is_pure
    assert not state_of([(ops.Fock(1), [0]), SPLITTER, (ops.Fock(0), [0])]).is_pure


def test_homodyne_on_cats():
    steps = [(ops.Catstate(1.5), [0]), (ops.Catstate(1.5), [1]), SPLITTER]
    mean, variance = built_in_state(steps, 2, 22).quad_expectation(0)
    engine, samples = sf.Engine("additive", backend_options={"seed": 1}), []
    prog = program([*steps, (ops.MeasureX, [0])])
    for _ in range(200):
        samples.append(engine.run(prog).samples[0, 0])
        engine.reset()
    assert np.isfinite(samples).all() and len(set(samples)) == 200
    assert abs(np.mean(samples) - mean) < 4 * math.sqrt(variance / 200)
    assert abs(np.var(samples) - variance) < 4 * np.std(np.square(samples)) / math.sqrt(200)


def test_thermal_noise_stays_on_its_mode():
    state = state_of([(ops.ThermalLossChannel(0.5, 2), [0])], 2)
    assert_within(state.mean_photon(0)[0], 1)
    assert_within(state.mean_photon(1)[0], 0)


def test_many_shots_of_fock_inputs():
    steps = [*through([1, 1, 1], haar(5)), (ops.MeasureFock(), range(5))]
    samples = run(steps, shots=1000).samples
    assert samples.shape == (1000, 5) and (samples.sum(axis=1) == 3).all()
