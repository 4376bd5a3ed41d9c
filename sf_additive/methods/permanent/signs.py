"""Theorem 2 from single photons to a Fock state, which is Gurvits' estimator, by table lookup."""

import cmath
import functools
import math

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.sampling.samplers import Sampler
from sf_additive.methods.permanent import sign_sums
from sf_additive.queries.transition import Transition, fock_log_norm

# The product is not rescaled. A part of it is at most e^(n/2e), and its constant at most e^(n/2).
_MOST_PHOTONS = 1024


def apply_to(transition: Transition) -> bool:
    """Whether the ket holds single photons, and few enough for their product to stay in range."""
    if transition.photons is None or transition.vanishes:
        return False
    ket = transition.photons[0]
    return bool(0 < ket.size <= _MOST_PHOTONS and (ket == 1).all())


class SignSampler(Sampler):
    """The same samples as `TransitionSampler`, with the same bounds."""

    name = "transition"
    is_complex = True

    def __init__(self, transition: Transition) -> None:
        self._transition = transition
        self.bound, self.second_moment = transition.bound, transition.bound_squared
        self.bias = ErrorBound(round_off=transition.rounding * math.sqrt(self.second_moment))
        photons = transition.ket.order.size
        each, filling = sign_sums.seconds(2 * photons, photons)
        self.seconds, self.setup_seconds = 1.5e-8 + each, 5e-5 + 4 * filling

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        transition = self._transition
        factor = cmath.exp(transition.constant - fock_log_norm(transition.bra))
        out = self._sums.products(rng, count, factor)
        return out.conj() if transition.conjugated else out

    @functools.cached_property
    def _sums(self) -> sign_sums.SignSums:
        assert self._transition.photons is not None
        bra, half = self._transition.photons[1], sign_sums.ROWS // 2
        matrix = np.repeat(self._transition.matrix / np.sqrt(bra)[:, None], bra, 0)
        size = len(matrix)
        padded = np.zeros((-(-size // half) * half, size + 1), complex)
        padded[:size, :size], padded[size:, size] = matrix, 1.0  # Padding is a factor of 1.
        blocks = padded.reshape(-1, half, size + 1)
        rows = np.concatenate([blocks.real, blocks.imag], axis=1).reshape(-1, size + 1)
        return sign_sums.SignSums(rows[:, :-1], rows[:, -1])
