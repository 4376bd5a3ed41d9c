"""The level of `compare_samples`, and the coverage of `fit_noise`, on shots of the true model."""

import dataclasses

import numpy as np
from scipy.signal import convolve2d

from sf_additive import Histogram, NoiseModel, compare_samples, fit_noise
from tests.photonic import internal_modes
from tests.photonic.helpers import haar, ops, program, state_of, through

LEVEL = 0.2
UNITARY, INPUTS = haar(4, seed=3), [1, 1, 0, 0]
NOISE = NoiseModel(indistinguishability=0.85, g2=0.05, transmittance=0.7)
UNEVEN = dataclasses.replace(NOISE, efficiency=[0.9, 0.7, 0.8, 1], dark_count=0.01)
IDEAL = NoiseModel(transmittance=0.7)

# The true noise, the shots, whether they are clicks, their total, and the fields to fit.
CASES = {
    "counts": (NOISE, 20_000, False, None, ["indistinguishability", "g2", "transmittance"]),
    "300 shots": (NOISE, 300, False, None, ["indistinguishability"]),
    "ideal photons": (IDEAL, 5000, False, None, ["indistinguishability", "g2"]),
    "clicks": (UNEVEN, 20_000, True, None, ["indistinguishability", "transmittance"]),
    "two photons": (UNEVEN, 5000, False, 2, ["indistinguishability"]),
    "two clicks": (UNEVEN, 5000, True, 2, ["indistinguishability"]),
}
THERMALIZED = {"thermalization": 0.1, "efficiency": 0.4}
# The pairs of squeezed modes, or 0 for the photons above, and the shots.
HISTOGRAMS = {
    "histograms of counts": (0, 50_000),
    "histograms of 8 detectors": (4, 20_000),
    "histograms of 40 detectors": (20, 10**6),
}


def shots_of(chances, shots, clicks, photons, rng):
    """{pattern: count}, drawn from the brute-force model."""
    patterns, weights = np.array(list(chances)), np.array(list(chances.values()))
    patterns = np.minimum(patterns, 1) if clicks else patterns
    weights = weights * (photons is None or patterns.sum(axis=1) == photons)
    counts = {}
    for pattern, count in zip(
        patterns, rng.multinomial(shots, weights / weights.sum()), strict=True
    ):
        counts[tuple(pattern)] = counts.get(tuple(pattern), 0) + count
    return counts


def calibrate_checks(name, seeds):
    """The shares of rejections and of missed intervals, and the first field's mean half-width."""
    noise, shots, clicks, photons, fields = CASES[name]
    steps, rows = through(INPUTS, UNITARY), []
    state, prog = state_of(steps, noise_model=noise), program(steps)
    chances = internal_modes.distribution(UNITARY, INPUTS, noise, most_dark=5)
    for seed in range(seeds):
        samples = shots_of(chances, shots, clicks, photons, np.random.default_rng(seed))
        report = compare_samples(state, samples, level=LEVEL, photons=photons)
        found = fit_noise(prog, samples, fields, noise_model=noise, photons=photons, delta=LEVEL)
        missed = any(abs(value - getattr(noise, f)) > value.error for f, value in found.items())
        rows.append((not report.passed, missed, found[fields[0]].error))
    return np.mean(rows, axis=0)


def squeezed_pairs(pairs, r=0.8, **noise):
    """Two-mode squeezers side by side, and the chances of 00, 01, 10 and 11 clicks on one."""
    efficiency, share = noise.get("efficiency", 1), noise.get("thermalization", 0)
    n, m = efficiency * np.sinh(r) ** 2, efficiency * (1 - share) * np.sinh(r) * np.cosh(r)
    one, both = 1 / (1 + n), 1 / ((1 + n) ** 2 - m**2)
    steps = [(ops.S2gate(r), [k, pairs + k]) for k in range(pairs)]
    return steps, np.array([both, one - both, one - both, 1 - 2 * one + both])


def clicks_of_halves(pairs, chances):
    """The exact table of the clicks among the first modes of the pairs and among the second."""
    table = np.ones((1, 1))
    for _ in range(pairs):
        table = convolve2d(table, chances.reshape(2, 2))
    return table


def histograms_of(table, bins, shots, rng, clicks=True):
    """That of two bins, and from the same shots that of their total."""
    counts = rng.multinomial(shots, table.ravel() / table.sum()).reshape(table.shape)
    total = np.bincount(np.indices(table.shape).sum(axis=0).ravel(), counts.ravel())
    whole = [[*bins[0], *bins[1]]]
    return [Histogram(counts, bins, clicks=clicks), Histogram(total, whole, clicks=clicks)]


def counts_of_halves(noise):
    table = np.zeros((5, 5))
    for pattern, chance in internal_modes.distribution(UNITARY, INPUTS, noise).items():
        table[sum(pattern[:2]), sum(pattern[2:])] += chance
    return table


def calibrate_histograms(name, seeds):
    """As `calibrate_checks`. An interval of the total variation misses if it leaves out 0."""
    pairs, shots = HISTOGRAMS[name]
    if pairs:
        noise, fields = NoiseModel(**THERMALIZED), list(THERMALIZED)
        steps, chances = squeezed_pairs(pairs, **THERMALIZED)
        table = clicks_of_halves(pairs, chances)
    else:
        noise, fields = NOISE, ["indistinguishability", "transmittance"]
        steps, table = through(INPUTS, UNITARY), counts_of_halves(NOISE)
    state, rows = state_of(steps, noise_model=noise), []
    bins = np.reshape(range(state.num_modes), (2, -1))
    for seed in range(seeds):
        data = histograms_of(table, bins, shots, np.random.default_rng(seed), bool(pairs))
        report = compare_samples(state, data, level=LEVEL, seconds=1, seed=seed)
        found = fit_noise(program(steps), data, fields, noise_model=noise, delta=LEVEL)
        missed = any(abs(value - getattr(noise, f)) > value.error for f, value in found.items())
        missed |= report.distributions[0].total_variation_interval[0] > 0
        rows.append((not report.passed, missed, found[fields[0]].error))
    return np.mean(rows, axis=0)


def print_checks(seeds):
    """Whether every share lies within its level."""
    print("\n| Samples | Rejected | Intervals missed | Half-width of the first field |")
    print("|---|---|---|---|")
    all_passed = True
    for name in (*CASES, *HISTOGRAMS):
        calibrate = calibrate_checks if name in CASES else calibrate_histograms
        rejected, missed, width = calibrate(name, seeds)
        label = name if max(rejected, missed) <= LEVEL else f"FAILED: {name}"
        print(f"| {label} | {rejected:.3f} | {missed:.3f} | {width:.3f} |", flush=True)
        all_passed &= label == name
    return all_passed
