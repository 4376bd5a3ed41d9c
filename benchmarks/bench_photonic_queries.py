"""Photonic queries at sizes that no peer reaches. Each time includes running the program."""

import numpy as np
from scipy.linalg import expm

from benchmarks.harness import best_time, limit_row
from sf_additive import vibronic_spectrum
from tests.photonic.helpers import haar, ops, state_of, through, weak_mixer


def lossy_sampler():
    unitary, kept = haar(200), np.random.default_rng(1).uniform(0.5, 0.95, 200)
    steps = through([1] * 100, unitary) + [(ops.LossChannel(t), [m]) for m, t in enumerate(kept)]
    return steps, np.sqrt(kept)[:, None] * unitary[:, :100]


def rows():
    steps, light = lossy_sampler()
    means, grid = np.sum(np.abs(light) ** 2, axis=1), np.linspace(-10, 10, 101)
    first, second = light[:2]
    pair = (
        means[0] * means[1]
        + abs(np.vdot(first, second)) ** 2
        - 2 * np.sum(abs(first * second) ** 2)
    )

    def clicks_agree(value):
        other = state_of(steps).marginal_probs([0, 1, 2], 1, epsilon=3e-3, seed=1)
        return abs(value - other.item()) <= value.error + other.error

    def mean_total(table):
        return np.arange(len(table)) @ np.asarray(table)

    queries = [
        (
            "`mean_photon` of all modes",
            lambda s: [s.mean_photon(m)[0] for m in range(200)],
            lambda v: np.allclose(v, means),
        ),
        (
            "A two-mode correlation",
            lambda s: s.number_expectation([0, 1])[0],
            lambda v: np.isclose(v, pair),
        ),
        (
            "`reduced_dm` of one mode",
            lambda s: s.reduced_dm(0),
            lambda v: abs(mean_total(v.diagonal()) - means[0]) < 1e-3,
        ),
        (
            "`wigner` on 101×101 points",
            lambda s: s.wigner(0, grid, grid),
            lambda v: np.isclose(v.sum() * 0.04, 1),
        ),
        (
            "`click_prob` of three dark modes",
            lambda s: s.click_prob({0: 0, 1: 0, 2: 0}),
            clicks_agree,
        ),
        (
            "`click_prob` of three clicks",
            lambda s: s.click_prob({0: 1, 1: 1, 2: 1}),
            lambda v: abs(v - np.prod(means[:3] / (1 + means[:3]))) < 0.02,
        ),
    ]
    for name, query, agrees in queries:
        seconds, value = best_time(lambda query=query: query(state_of(steps)), repeats=3)
        yield limit_row(f"100 lossy photons in 200 modes: {name}", seconds, 2, agrees(value))

    seconds, table = best_time(
        lambda: state_of(steps).binned_probs([range(100), range(100, 200)], 101), repeats=3
    )
    peak = np.unravel_index(table.argmax(), table.shape)
    agrees = np.allclose(peak, [means[:100].sum(), means[100:].sum()], atol=10)
    yield limit_row("100 lossy photons in 200 modes: two bins", seconds, 10, agrees)
    yield squeezed_fock_spectrum()
    yield excited_molecule()
    yield planted_peak()


def squeezed_fock_spectrum():
    """With a weak mixer, the total of the input photons' weights stands out as a line."""
    weights = np.random.default_rng(1).integers(1, 150, 100)
    inputs = through([1] * 100, weak_mixer(100, 0.3))
    steps = [*inputs[:-1], *((ops.Sgate(0.06), [mode]) for mode in range(100)), inputs[-1]]
    seconds, table = best_time(lambda: state_of(steps).grouped_probs(weights, 9999), repeats=2)
    agrees = table.argmax() == weights.sum() and table.max() > 0.3
    return limit_row("`grouped_probs`, 100 squeezed Fock modes, 10,000 bins", seconds, 30, agrees)


def excited_molecule():
    rng = np.random.default_rng(1)
    w = np.sort(rng.uniform(200, 3200, 100))
    wp, turn = w * rng.uniform(0.93, 1.03, 100), rng.normal(size=(100, 100)) * 0.004
    rotation, shift, initial = expm(turn - turn.T), rng.normal(size=100) * 0.15, np.zeros(100, int)
    initial[[0, 5, 20]] = 1
    seconds, spectrum = best_time(
        lambda: vibronic_spectrum(w, wp, rotation, shift, initial=initial, resolution=2), repeats=1
    )
    stretch = np.sqrt(wp)[:, None] * rotation / np.sqrt(w)
    photons = (stretch**2 + np.linalg.inv(stretch).T ** 2) @ (initial + 0.5) / 2 + (
        shift**2 - 1
    ) / 2
    offset = spectrum.energies @ spectrum.intensities - (wp @ photons - w @ initial)
    name = f"Spectrum of 100 modes from 3 quanta, {len(spectrum.energies):,} bins"
    return limit_row(name, seconds, 60, abs(offset) < 6 and len(spectrum.energies) >= 10_000)


def planted_peak():
    order = np.random.default_rng(1).permutation(40)
    steps = through([1] * 20, weak_mixer(40, 0.96)[order])
    seconds, found = best_time(lambda: state_of(steps).heavy_outcomes(0.4), repeats=2)
    pattern = tuple((order < 20).astype(int).tolist())
    name = f"A planted peak of {max(found.values(), default=0):.2f}, 20 photons in 40 modes"
    return limit_row(name, seconds, 30, list(found) == [pattern])
