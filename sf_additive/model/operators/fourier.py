"""Functions of photon counts as weights on random phase shifters (Corollary 3)."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core import costs
from additive_core.sampling.samplers import Spread
from sf_additive.model.kernels.products import phasors
from sf_additive.model.kernels.tables import outer_seconds, outer_sum
from sf_additive.model.operators.one_mode import FockOperator


class CountAngles:
    """Each readout holds functions of a total weights·n, and draws an angle θ for e^{iθ·weights·n}.

    The angle is continuous, so no count aliases, and a table costs no more than one entry.

    Attributes:
        second_moment, norm: The factors on the second moment of a sample, and on its modulus.
        turns: A bound on the multiples of an angle in one phase, which scale its rounding.
        seconds: The rough time that it adds to a sample.
    """

    def __init__(self, weights: np.ndarray, readouts: Sequence[FockOperator]) -> None:
        self._weights, self._readouts = np.ascontiguousarray(weights.T, float), readouts
        self.shape = tuple(n for readout in readouts for n in readout.shape)
        single = [readout for readout in readouts if not readout.shape]
        self.second_moment = _product([readout.norm("fro") ** 2 for readout in single])
        self.norm = max(_product([readout.norm(1) for readout in single]), 1e-300)
        self.turns = float(np.abs(weights).sum(axis=0).max() + sum(r.size for r in readouts))
        steps = sum(weights.shape) + sum(1 if r.is_count else r.size for r in single)
        self.seconds = costs.seconds(functions=steps)
        self.setup_seconds = costs.seconds(calls=5 * len(single))
        if self.shape:
            # A run that may stop early makes two tables of each chunk, in several passes each.
            self.seconds += 2 * outer_seconds([n for size in self.shape for n in _digits(size)])
            self.setup_seconds += costs.seconds(elements=10 * math.prod(map(float, self.shape)))

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The angles, of shape (readouts, samples)."""
        return 2 * np.pi * rng.random((len(self._readouts), count))

    def phases(self, angles: np.ndarray) -> np.ndarray:
        """Φ for each column of the weights and each sample."""
        return phasors((self._weights @ angles).ravel()).reshape(-1, angles.shape[1])

    def factors(self, angles: np.ndarray) -> np.ndarray:
        """The product of the Fourier transforms of the readouts that are no tables."""
        values = np.ones(angles.shape[1], complex)
        for readout, angle in zip(self._readouts, angles, strict=True):
            if readout.is_count:
                values *= phasors((1 - readout.size) * angle)
            elif not readout.shape:
                values *= np.polyval(readout.diagonals()[0, ::-1], phasors(-angle))
        return values

    def spread(self, angles: np.ndarray) -> Spread:
        """The map from the samples to the table, whose entry Ω takes them times e^{−iθ·Ω}."""
        waves, padded = [], []
        for readout, angle in zip(self._readouts, angles, strict=True):
            if readout.shape:
                digits = _digits(readout.size)
                padded.append(math.prod(digits))
                for place, digit in enumerate(digits):
                    steps = -np.arange(digit) * math.prod(digits[place + 1 :])
                    waves.append(phasors(np.outer(steps, angle).ravel()).reshape(digit, -1))
        wanted = tuple(map(slice, self.shape))
        return lambda weights: outer_sum(weights, waves).reshape(padded)[wanted]


def _product(factors: Sequence[float]) -> float:
    logarithm = sum(math.log(max(factor, 1e-300)) for factor in factors)
    return math.exp(logarithm) if logarithm < 700 else math.inf


def _digits(size: int) -> list[int]:
    """A long axis is written with two digits, which makes its sum a matrix product."""
    return [size] if size <= 32 else [-(-size // math.isqrt(size)), math.isqrt(size)]
