"""Photon counts of Gaussian light: Poisson draws where it is classical, else The Walrus."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sf_additive.estimators import walrus
from sf_additive.optics.reduced import Reduced

# The Walrus's chain rule loses digits on a mode with more photons than this.
MAX_CUTOFF = 40


def ways(
    reduced: Reduced, shots: int, rng: np.random.Generator, epsilon: float
) -> Iterator[tuple[float, Callable[[], np.ndarray]]]:
    """The samplers that apply, each after its rough time."""
    modes = reduced.modes
    if reduced.variances[0] >= 1 - reduced.rounding:
        yield 1e-7 * shots * modes, lambda: _classical(reduced, shots, rng)
        return
    tail = min(epsilon, 1e-4) / (2 * modes)
    cutoff = max(reduced.single(mode).cutoff(tail) for mode in range(modes))
    if cutoff <= MAX_CUTOFF:
        # The cost doubles with every two photons, and a mode's repeated photons count less.
        photons = np.maximum(reduced.rough_photons, 0.0)
        order = min(float(np.log2(1 + photons).sum() + 2 * math.sqrt(photons.sum())), 600)
        seconds = 3e-3 + modes * (
            3e-4 + 2 ** (order / 2) * cutoff * (2e-6 + 3e-9 * cutoff * order**2)
        )
        yield 2.0 + shots * seconds, lambda: _by_the_walrus(reduced, int(cutoff), shots, rng)


def _classical(reduced: Reduced, shots: int, rng: np.random.Generator) -> np.ndarray:
    """The state is a Gaussian mixture of coherent states."""
    noise = reduced.covariance - np.eye(2 * reduced.modes)
    r = rng.multivariate_normal(reduced.mean, noise, shots, "ignore", method="eigh")
    return rng.poisson((r[:, ::2] ** 2 + r[:, 1::2] ** 2) / 4)


def _by_the_walrus(
    reduced: Reduced, cutoff: int, shots: int, rng: np.random.Generator
) -> np.ndarray:
    from thewalrus.samples import generate_hafnian_sample
    from thewalrus.symplectic import xpxp_to_xxpp

    covariance, mean = xpxp_to_xxpp(reduced.covariance), xpxp_to_xxpp(reduced.mean)
    samples: list[list[int]] = []
    # The Walrus draws from NumPy's global generator, so that is seeded and then put back.
    with walrus.LOCK:
        saved = np.random.get_state()  # noqa: NPY002
        np.random.seed(rng.integers(2**32, size=4))  # noqa: NPY002
        try:
            while len(samples) < shots:
                sample = generate_hafnian_sample(covariance, mean, 2, cutoff, math.inf)
                if sample != -1:
                    samples.append(sample)
        finally:
            np.random.set_state(saved)  # noqa: NPY002
    return np.array(samples)
