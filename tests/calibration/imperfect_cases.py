"""The sampled route for imperfect photons, beside explicit internal modes."""

import numpy as np

from sf_additive import NoiseModel
from tests.calibration.photonic_cases import behind
from tests.photonic import internal_modes
from tests.photonic.helpers import state_of, through, weak_mixer

MIXER = weak_mixer(3)
OVERLAPS = [[1, 0.5j, 0.5], [-0.5j, 1, 0.5], [0.5, 0.5, 1]]
PHASES = np.array([0.5, -0.4, 0.9])


def model(inputs, **fields):
    noise = NoiseModel(**fields)
    state = state_of(through(inputs, MIXER), noise_model=noise)
    return state, internal_modes.distribution(MIXER, inputs, noise)


def overlaps():
    state, chances = model([1, 1, 1], overlaps=OVERLAPS)
    return behind(state.fock_prob, chances[1, 1, 1], [1, 1, 1])


def bins():
    state, chances = model([1, 1, 0], indistinguishability=0.8, g2=0.2, transmittance=0.8)
    table = internal_modes.table(chances, [[1, 0, 0], [0, 1, 1]], 3)
    return behind(state.binned_probs, table, [[0], [1, 2]], 3)


def pairs():
    state, chances = model([1, 1, 0], g2=0.45, g2_distinguishable=False, brightness=0.9)
    value = internal_modes.mean(chances, lambda counts: np.exp(1j * PHASES @ counts))
    return behind(state.phase_expectation, value, PHASES)


CASES = {
    "imperfect: complex overlaps": overlaps,
    "imperfect: bins, with lone photons": bins,
    "imperfect: pairs of common photons": pairs,
}
