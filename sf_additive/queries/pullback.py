"""What a method offers for a `Gradient`: the value with its derivatives by the light.

A method's `pullback` takes the query and gives an `ExactPullback` or a `SampledPullback`, or raises
`Declined`. It never sees a gate or a parameter: one reverse pass leads from its cotangent to those.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Declined
from additive_core.running.runner import run_tasks
from sf_additive.model.network.reading import Carried, Reading

# No piece of an exact sum adds up more points than this.
_LARGEST_PIECE = 2**18
# The error of a sum over points, from the relative rounding of adding them up.
Bias = Callable[[float], ErrorBound]


class Summand(abc.ABC):
    """A part of a query that is a mean over points. Each point gives a cotangent.

    Attributes:
        bound: A bound on the root mean square of one point's value, which sets its share of them.
        seconds: The rough time of one point that is drawn.
        block: The points that make one independent sample.
        batch: The most samples that are drawn at once.
    """

    bound: float
    seconds: float
    batch: int
    block = 1

    @abc.abstractmethod
    def add_drawn(self, sums: np.ndarray, rng: np.random.Generator, count: int) -> None:
        """Add the cotangents of `count` independent samples."""


class Summable(abc.ABC):
    """A part of a query that is a mean over points which can be listed.

    Attributes:
        grid: The number of points in the exact sum.
        pieces: The exact sum is done in this many pieces.
        listed_seconds: The rough time of one of its points.
    """

    grid: int
    pieces: int
    listed_seconds: float

    @abc.abstractmethod
    def add_piece(self, sums: np.ndarray, index: int) -> None:
        """Add the cotangent of one piece of the grid. Those of all add up to the exact mean."""


@dataclasses.dataclass(frozen=True)
class ExactPullback:
    """A deterministic computation of the cotangent of some `light`.

    Attributes:
        compute: Gives it, and a bound on the error of the value and of every derivative by a
            parameter.
    """

    light: Carried
    seconds: float
    compute: Callable[[Options], tuple[np.ndarray, ErrorBound]]

    @classmethod
    def summed(cls, light: Carried, rows: int, parts: Sequence[Summable], bias: Bias) -> Self:
        """The sum over all points of `parts`, which give that many `rows`."""
        if any(part.grid > 2**60 for part in parts):
            raise Declined("Its sum has more than 2⁶⁰ terms.", True)
        times = [p.grid * p.listed_seconds + costs.seconds(calls=50 * p.pieces) for p in parts]
        additions = sum(part.pieces + min(part.grid, _LARGEST_PIECE) for part in parts)

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            total = light.zeros(rows)
            for part, seconds in zip(parts, times, strict=True):
                job, pieces, each = (light, rows, part), range(part.pieces), seconds / part.pieces
                found = run_tasks(_piece, job, pieces, options, seconds=each, label="gradient")
                total += sum(found)
            return total, bias(additions * UNIT_ROUNDOFF)

        return cls(light, math.fsum(times), compute)


@dataclasses.dataclass(frozen=True)
class SampledPullback:
    """The cotangent of some `light` as the sum of the means of `summands`, or that `squared`.

    Attributes:
        bias: The error of one sample, as computed.
        deviation: A bound on the root mean square of one sample, of the value or of any derivative
            by a parameter.
        bound: The same for its modulus.
        constant: It is added to the value.
    """

    light: Carried
    summands: Sequence[Summand]
    bias: ErrorBound
    deviation: float
    bound: float = math.inf
    is_squared: bool = False
    constant: complex = 0j

    def bias_with(self, adding: float) -> ErrorBound:
        """`bias`, with this relative rounding of adding the samples up."""
        scale = self.deviation if math.isinf(self.bound) else self.bound
        return self.bias + ErrorBound(round_off=adding * scale)

    @classmethod
    def of_reading(
        cls,
        reading: Reading,
        summands: Sequence[Summand],
        rate: float,
        relative: ErrorBound,
        is_squared: bool = False,
    ) -> Self:
        """A summand's derivative is at most `rate` times its `bound`, and its bias `relative`."""
        total = sum(summand.bound for summand in summands)
        deviation = total**2 * max(2 * rate, 1.0) if is_squared else total * max(rate, 1.0)
        rounding = ErrorBound(round_off=total * reading.rounding(reading.error))
        bias = 4 * deviation * relative + rounding
        return cls(reading, summands, bias, deviation, is_squared=is_squared)


def squared(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cotangent of a squared modulus, from two estimates of that of the amplitude."""
    product = (first[:, 0] @ second + second[:, 0] @ first)[None]
    product[0, 0] /= 2
    return np.asarray(product)


def _piece(job: tuple[Carried, int, Summable], index: int) -> np.ndarray:
    light, rows, part = job
    part.add_piece(sums := light.zeros(rows), index)
    return sums


def real_rows(values: np.ndarray, rows: int) -> np.ndarray:
    """The real parts, and then the imaginary ones if there are that many `rows`."""
    return np.concatenate([values.real, values.imag])[:rows]


def batch_of(count: int, step: int, index: int) -> range:
    """One of the batches of up to `step` that cover `count`."""
    return range(index * step, min((index + 1) * step, count))
