"""Vibronic spectra against published factors and against overlap integrals."""

import itertools
import math

import numpy as np
import pytest
import strawberryfields as sf
from scipy.special import eval_hermite

from sf_additive import BudgetExceededError, vibronic_spectrum

CM_PER_KELVIN = 0.695034800
ANGLE = 0.4
ROTATION = [[math.cos(ANGLE), math.sin(ANGLE)], [-math.sin(ANGLE), math.cos(ANGLE)]]
ONE_MODE = [500], [410], [[1]], [1.1]
TWO_MODES = [500, 830], [410, 970], ROTATION, [0.9, -0.5]


def wavefunction(n, x):
    return (
        eval_hermite(n, x)
        * np.exp(-(x**2) / 2)
        / math.sqrt(2.0**n * math.factorial(n) * math.pi**0.5)
    )


def by_integrals(molecule, initial, energies):
    """The final coordinates are x′ = √wp · U · x/√w + δ."""
    w, wp, rotation, shift = map(np.array, molecule)
    axis, levels = np.linspace(-9, 9, 91), range(26)
    x = np.array([grid.ravel() for grid in np.meshgrid(*[axis] * len(w))])
    stretch = np.sqrt(wp)[:, None] * rotation / np.sqrt(w)
    before = (
        math.prod(map(wavefunction, initial, x))
        * 0.2 ** len(w)
        * abs(np.linalg.det(stretch)) ** 0.5
    )
    after = [[wavefunction(n, y) for n in levels] for y in stretch @ x + shift[:, None]]
    spectrum = dict.fromkeys(energies.tolist(), 0.0)
    for final in itertools.product(levels, repeat=len(w)):
        if (energy := wp @ final - w @ initial) in spectrum:
            spectrum[energy] += (
                before @ math.prod(f[n] for f, n in zip(after, final, strict=True))
            ) ** 2
    return np.array(list(spectrum.values()))


def test_formic_acid():
    """The parameters are those of Huh et al., Nature Photonics 9, 615 (2015)."""
    data = sf.apps.data.Formic()
    spectrum = vibronic_spectrum(data.w, data.wp, data.Ud, data.delta)
    lines = dict(zip(spectrum.energies, spectrum.intensities, strict=True))
    factors = {0: 0.21518, 1566: 0.27163, 3133: 0.16489, 4699: 0.06402, 1215: 0.01533}
    assert {energy: lines[energy] for energy in factors} == pytest.approx(factors, abs=5e-6)
    assert spectrum.intensities.error < 1e-8
    assert spectrum.intensities.sum() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("molecule", "initial"),
    [(ONE_MODE, [0]), (ONE_MODE, [3]), (TWO_MODES, [0, 0]), (TWO_MODES, [2, 1])],
)
def test_initial_levels(molecule, initial):
    spectrum = vibronic_spectrum(*molecule, initial=initial, resolution=10)
    exact = by_integrals(molecule, initial, spectrum.energies)
    assert np.abs(spectrum.intensities - exact).max() <= spectrum.intensities.error + 1e-7
    assert exact.sum() == pytest.approx(1, abs=1e-6) and spectrum.frequency_step == 10


@pytest.mark.parametrize("molecule", [ONE_MODE, TWO_MODES])
@pytest.mark.parametrize("method", ["auto", "sample"])
def test_hot_bands(molecule, method):
    spectrum = vibronic_spectrum(*molecule, temperature=250, resolution=10, method=method, seed=1)
    ratios = np.exp(-np.array(molecule[0]) / (CM_PER_KELVIN * 250))
    levels = itertools.product(*(range(size) for size in (6, 4)[: len(ratios)]))
    exact = sum(
        np.prod(ratios**n * (1 - ratios)) * by_integrals(molecule, n, spectrum.energies)
        for n in levels
    )
    assert bool(spectrum.intensities.samples) == (method == "sample")
    assert exact[spectrum.energies < 0].sum() > 0.01 and exact.max() > 0.3
    assert np.abs(spectrum.intensities - exact).max() <= spectrum.intensities.error + 1e-7


def test_lines_fall_into_the_nearest_bin():
    spectrum = vibronic_spectrum([130.0], [130.0], [[1]], [math.sqrt(2)], resolution=100)
    poisson = math.exp(-1) * np.array([1, 1, 0, 1 / 2, 1 / 6, 1 / 24])
    assert spectrum.intensities[:6] == pytest.approx(poisson, abs=1e-8)


def test_the_plot_is_labelled():
    pytest.importorskip("matplotlib").use("agg")
    ax = vibronic_spectrum(*TWO_MODES, resolution=10).plot(broadening=100)
    assert "cm⁻¹" in ax.get_xlabel() and len(ax.get_legend().get_texts()) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": [500, 0]}, "w must be positive"),
        ({"wp": [-1, 5]}, "wp must be positive"),
        ({"displacement": [1]}, "displacement has length 1"),
        ({"duschinsky": np.eye(3)}, "duschinsky has length 3"),
        ({"duschinsky": np.ones((2, 2))}, "singular"),
        ({"displacement": [np.nan, 0]}, "displacement has entries that are NaN"),
        ({"temperature": -1}, "temperature"),
        ({"resolution": 0}, "resolution"),
        ({"initial": [1]}, "initial"),
        ({"initial": [1, 0], "temperature": 10}, "either"),
    ],
)
def test_bad_molecules(change, message):
    arguments = dict(zip(("w", "wp", "duschinsky", "displacement"), TWO_MODES, strict=True))
    with pytest.raises(ValueError, match=message):
        vibronic_spectrum(**arguments | change)


@pytest.mark.parametrize(
    ("molecule", "options", "message"),
    [
        (TWO_MODES, {"resolution": 1e-4}, "resolution"),
        (([500], [410], [[1]], [1e200]), {}, "resolution"),
        (ONE_MODE, {"temperature": 1e20}, "resolution"),
        (ONE_MODE, {"initial": [10**9]}, "too many quanta"),
        (([100] * 70, [90] * 70, np.eye(70), [0] * 70), {"initial": [1] * 70}, "too many quanta"),
        (ONE_MODE, {"method": "exact", "max_terms": 1}, r"for a vibronic spectrum\."),
    ],
)
def test_a_spectrum_beyond_reach(molecule, options, message):
    with pytest.raises(BudgetExceededError, match=message):
        vibronic_spectrum(*molecule, **options)
