"""Photon counts of Gaussian light: Poisson draws where it is classical, else The Walrus."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core import costs
from sf_additive.methods.gaussian import torontonian, walrus
from sf_additive.methods.gaussian.patterns import Pattern
from sf_additive.methods.gaussian.sensitivity import MomentErrors
from sf_additive.model.channels.rounding import covariance_error
from sf_additive.model.operators.factors import FockOperator
from sf_additive.model.reduced import Reduced

# The Walrus's chain rule loses digits on a mode with more photons than this.
MAX_CUTOFF = 40
# It drops the thermal photons of a symplectic eigenvalue within 1e-10 of 1.
_DROPPED_PHOTONS = 5e-11
# Its first use loads or compiles its kernels, which takes as long as this many calls.
_COMPILING_CALLS = 10**6

# A sampler after its rough time.
Way = tuple[float, Callable[[], np.ndarray]]


def ways(
    reduced: Reduced, shots: int, rng: np.random.Generator, epsilon: float, clicks_only: bool
) -> Iterator[Way]:
    """The samplers that apply."""
    modes = reduced.modes
    is_few = clicks_only and modes <= torontonian.MAX_DETECTORS
    if is_few and 2 * covariance_error(reduced.covariance) <= epsilon / 2:
        yield torontonian.table_seconds(modes, reduced.mean), lambda: _clicks(reduced, shots, rng)
    # A loose bound on the rounding must not pass squeezed light for classical.
    if reduced.variances[0] >= 1 - min(reduced.rounding, 1e-9):
        yield costs.seconds(functions=20 * shots * modes), lambda: _classical(reduced, shots, rng)
        return
    # Its chain rule is exact until a count reaches the cutoff, so the tails and the photons that
    # it drops bound the total variation.
    tails = np.sum([_tails(reduced.single(mode)) for mode in range(modes)], axis=0)
    if max(tails[-1], modes * _DROPPED_PHOTONS) <= epsilon / 2:
        cutoff = int(np.argmax(tails <= max(tails[-1], min(epsilon / 2, 1e-6)))) + 1
        # The cost doubles with every two photons, and a mode's repeated photons count less.
        photons = np.maximum(reduced.rough_photons, 0.0)
        order = min(float(np.log2(1 + photons).sum() + 2 * math.sqrt(photons.sum())), 600)
        seconds = modes * costs.seconds(calls=500, flops=20 * 2 ** (order / 2) * order**3)
        seconds = costs.seconds(calls=_COMPILING_CALLS) + shots * seconds
        yield seconds, lambda: _by_the_walrus(reduced, cutoff, shots, rng)


def _clicks(reduced: Reduced, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Clicks of up to two dozen modes at any brightness, from the chance of every pattern."""
    dark = np.zeros(reduced.modes)
    chances, _ = torontonian.pattern_chances(reduced.covariance, reduced.mean, dark)
    cumulative = np.cumsum(np.maximum(chances, 0.0))
    drawn = np.searchsorted(cumulative, rng.random(shots) * cumulative[-1], "right")
    return np.asarray(drawn[:, None] >> np.arange(reduced.modes)[::-1] & 1)


def _tails(single: Reduced) -> np.ndarray:
    """Bounds on P(n ≥ c) of one mode, for c from 1 to `MAX_CUTOFF`."""
    errors = MomentErrors(single.rounding, single.rounding * (1 + np.abs(single.mean).max()))
    counts, error = Pattern(single, [FockOperator.counts(MAX_CUTOFF)], errors).value()
    return np.asarray(1 - np.cumsum(counts.real - error.total))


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
