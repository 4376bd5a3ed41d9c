"""Functions of photon counts as weights on random phase shifters (Corollary 3)."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.sampling.samplers import Spread
from sf_additive.model.kernels.elementary import phasors
from sf_additive.model.kernels.tables import outer_seconds, outer_sum
from sf_additive.model.operators.factors import FockOperator


def count_spread(readouts: Sequence[FockOperator], angles: np.ndarray) -> Spread:
    """The map from the samples' weights to the table, with one row of `angles` for each readout."""
    waves, padded = [], []
    for readout, angle in zip(readouts, angles, strict=True):
        if readout.shape:
            digits = _digits(readout.size)
            padded.append(math.prod(digits))
            for place, digit in enumerate(digits):
                steps = -np.arange(digit) * math.prod(digits[place + 1 :])
                waves.append(phasors(np.outer(steps, angle).ravel()).reshape(digit, angle.size))
    wanted = tuple(slice(n) for readout in readouts for n in readout.shape)
    return lambda weights: outer_sum(weights, waves).reshape(padded)[wanted]


def count_spread_seconds(shape: Sequence[int]) -> float:
    """The rough time of that map for one sample."""
    return outer_seconds([n for size in shape for n in _digits(size)])


def read_counts(values: np.ndarray, readouts: Sequence[FockOperator], angles: np.ndarray) -> None:
    """Multiply by the Fourier transform of each readout that is no table."""
    for readout, angle in zip(readouts, angles, strict=True):
        if readout.is_count:
            values *= phasors((1 - readout.size) * angle)
        elif not readout.shape:
            values *= np.polyval(readout.diagonals()[0, ::-1], phasors(-angle))


def _digits(size: int) -> list[int]:
    """A long axis is written with two digits, which makes its sum a matrix product."""
    return [size] if size <= 32 else [-(-size // math.isqrt(size)), math.isqrt(size)]
