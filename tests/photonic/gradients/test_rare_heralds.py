"""Gradients behind heralds as rare as 10⁻¹², against sums in which nothing cancels."""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy.linalg import expm

from sf_additive import differentiate
from sf_additive.observables import create, destroy
from tests.photonic.gradients.oracle import Light, program
from tests.photonic.helpers import ops

LEVELS = np.arange(31)
LOWER = np.diag(np.sqrt(LEVELS[1:]), 1)
KET = np.array([0.6, 0, 0.8])
SHIFT = expm((0.5 + 0.8j) * LOWER.T - (0.5 - 0.8j) * LOWER)
WIGNER = SHIFT * (-1.0) ** LEVELS @ SHIFT.conj().T / (2 * np.pi)
# The query, and the same of the density matrix times the chance.
QUERIES = {
    "chance": (lambda s: s.herald_probability(), np.trace),
    "fidelity": (lambda s: s.fidelity(KET, 0), lambda rho: KET @ rho[:3, :3] @ KET),
    "wigner": (lambda s: s.wigner(0, [1.0], [1.6])[0, 0], lambda rho: np.trace(WIGNER @ rho)),
    "moment": (
        lambda s: s.expectation(create(0) * destroy(0) ** 2),
        lambda rho: np.trace(LOWER.T @ LOWER @ LOWER @ rho),
    ),
    "entry": (lambda s: s.reduced_dm(0, cutoff=3)[0, 2], lambda rho: rho[0, 2]),
}
# The counts of the detectors, or their number if they click. Then the angle of the taps.
HERALDS = {
    "counts": ((2, 1), 0.015),
    "clicks": (3, 0.015),
    "two clicks": (2, 2e-3),
    "one photon": ((1,), 1e-6),
}


def source(r):
    return [(ops.Sgate(r, 1), [0]), (ops.Dgate(0.3, 0.7), [0])]


@functools.cache
def joint(theta, r, accepted):
    """Each photon stays, reaches a detector, or is lost."""
    psi, cos, sin = Light(source(r), 1, 30).psi[:, 0], math.cos(theta), math.sin(theta)
    reaches = [0.8 * (cos**tap * sin) ** 2 for tap in range(len(accepted[0]))]
    stays = 0.8 * cos ** (2 * len(reaches))
    rates, rho = (*reaches, 0.2), 0
    for counts in ((*seen, lost) for seen in accepted for lost in range(20)):
        ket = stays ** (LEVELS / 2) * (np.linalg.matrix_power(LOWER, sum(counts)) @ psi)
        weight = math.prod(p**n / math.factorial(n) for p, n in zip(rates, counts, strict=True))
        rho += weight * np.outer(ket, ket.conj())
    return rho


@pytest.mark.parametrize("name", QUERIES)
@pytest.mark.parametrize("herald", HERALDS)
def test_a_rare_herald(herald, name):
    (shown, theta), (query, reference) = HERALDS[herald], QUERIES[name]
    if isinstance(shown, int):
        accepted = tuple(
            c for c in itertools.product((1, 2, 3), repeat=shown) if sum(c) < shown + 3
        )
        detectors = ops.MeasureThreshold(select=[1] * shown)
    else:
        accepted, detectors = (shown,), ops.MeasureFock(select=list(shown))
    tapped = range(1, 1 + len(accepted[0]))

    def circuit(p):
        taps = [(ops.BSgate(p[0], mode), [0, mode]) for mode in tapped]
        losses = [(ops.LossChannel(0.8), [mode]) for mode in (0, *tapped)]
        return [*source(p[1]), *taps, *losses, (detectors, tapped)]

    def at(x):
        rho = joint(*x, accepted)
        return reference(rho if name == "chance" else rho / rho.trace())

    x = np.array([theta, 0.2])
    assert joint(*x, accepted).trace().real < 1e-12
    moves = 1e-3 * np.diag(x)
    slopes = [8 * (at(x + h) - at(x - h)) - at(x + 2 * h) + at(x - 2 * h) for h in moves]
    expected = np.array(slopes) / (12e-3 * x)
    value, gradient = differentiate(program(circuit, 2, 1 + len(tapped)), query)(x)
    assert gradient.error < np.abs(expected).max() / 4
    assert abs(value - at(x)) <= min(value.error, 1e-5 * abs(at(x)))
    # The differences hold about eleven digits.
    assert np.abs(gradient - expected).max() <= gradient.error + 1e-11 * np.abs(expected).max()
