"""The level of `compare_samples`, and the coverage of `fit_noise`, on shots of the true model."""

import dataclasses

import numpy as np

from sf_additive import NoiseModel, compare_samples, fit_noise
from tests.photonic import internal_modes
from tests.photonic.helpers import haar, program, state_of, through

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


def print_checks(seeds):
    """Whether every share lies within its level."""
    print("\n| Samples | Rejected | Intervals missed | Half-width of indistinguishability |")
    print("|---|---|---|---|")
    all_passed = True
    for name in CASES:
        rejected, missed, width = calibrate_checks(name, seeds)
        label = name if max(rejected, missed) <= LEVEL else f"FAILED: {name}"
        print(f"| {label} | {rejected:.3f} | {missed:.3f} | {width:.3f} |", flush=True)
        all_passed &= label == name
    return all_passed
