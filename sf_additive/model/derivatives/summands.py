"""What the exact sums and the sampled means of a gradient are made of."""

import abc

import numpy as np

_TINY = 1e-100


class Summand(abc.ABC):
    """A part of a query that is a mean over points. It gives *sums* of values and their slopes.

    Attributes:
        bound: A bound on the root mean square of one point's value, which sets its share of them.
        seconds: The rough time of one point that is drawn.
        block: The points that make one independent sample.
    """

    bound: float
    seconds: float
    block = 1

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The sums, not divided, over `count` independent samples."""


class Summable(Summand):
    """One whose points can also be listed.

    Attributes:
        grid: The number of points in the exact sum.
        pieces: The exact sum is done in this many pieces.
        exact_seconds: The rough time of all of them.
    """

    grid: int
    pieces: int
    exact_seconds: float

    @abc.abstractmethod
    def piece(self, index: int) -> np.ndarray:
        """The sums of one piece of the grid. Those of all pieces add up to the exact mean."""


def real_rows(values: np.ndarray, rows: int) -> np.ndarray:
    """The real parts, and then the imaginary ones if there are that many `rows`."""
    return np.concatenate([values.real, values.imag])[:rows]


def spans(count: int, step: int) -> list[int]:
    """The lengths of batches of up to `step`."""
    return [min(step, count - start) for start in range(0, count, step)]


def logarithmic(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the product of each column, and the inverse of each factor.

    A zero becomes so small a number that the product vanishes, and its derivative does not.
    """
    is_real = not np.iscomplexobj(factors)
    squares = factors**2 if is_real else factors.real**2 + factors.imag**2
    if squares.min(initial=1.0) < _TINY**2:
        factors, squares = (
            np.where(squares < _TINY**2, _TINY, factors),
            np.maximum(squares, _TINY**2),
        )
    scales = 1 / np.sqrt(squares)
    units = factors * scales
    logs = 1j * np.angle(units.prod(axis=0)) - np.log(scales).sum(axis=0)
    return logs, (units if is_real else units.conj()) * scales
