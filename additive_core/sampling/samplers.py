"""What a route has to provide to be sampled."""

import abc
import copy
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from additive_core.results import NO_ERROR, ErrorBound

LARGEST_CHUNK = 2**16
MOST_CHUNKS = 2**24
MOST_SAMPLES = LARGEST_CHUNK * MOST_CHUNKS

Spread = Callable[[np.ndarray], np.ndarray]


class Sampler(abc.ABC):
    """A random number X whose mean is the quantity wanted. It must pickle, and never change.

    Attributes:
        name: The route, as `result.method` shows it.
        second_moment: A proven bound on E|X|².
        bound: A proven bound on |X|, which allows early stopping; infinite if there is none.
        bias: A proven bound on |E X − true value|: truncations, and the kernel's rounding.
        is_complex: If False, the true value is real and only Re X is used.
        seconds: The rough time of a sample on one core. It sets the chunk size, so it is a
            formula of the problem and never a measurement.
        setup_seconds: The same for the part of a `draw` that does not grow with `count`.
        shape: The shape of one sample. The bounds then hold for each entry, and `bound` stays
            infinite unless this is a `TableSampler`.
    """

    name: str
    second_moment: float
    bound: float = math.inf
    bias: ErrorBound = NO_ERROR
    is_complex: bool = False
    seconds: float
    setup_seconds: float = 5e-5
    shape: tuple[int, ...] = ()

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` independent samples, as float64 or complex128, in any order."""

    def with_bias(self, more: ErrorBound, is_complex: bool | None = None) -> Self:
        """A copy whose mean may be `more` farther from the true value, which may be real."""
        other = copy.copy(self)
        other.bias = self.bias + more
        other.is_complex = self.is_complex if is_complex is None else is_complex
        return other


class TableSampler(Sampler):
    """Samples X·g for a whole array at once: a common weight X, and entries with |g| ≤ 1.

    `second_moment` and `bound` speak of X. The array of one sample is never formed. With the
    `shape` (), the mean of X is all that is wanted.
    """

    @abc.abstractmethod
    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        """The weights X, and the linear map from any weights w to Σᵢ wᵢ gᵢ, of shape `shape`."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.draw_table(rng, count)[0]


class SumSampler(Sampler):
    """Σ cₖ E Xₖ from one stream, in which each sample picks a term.

    Term k is picked with probability ∝ |cₖ| σₖ / √(its time), which minimises the total time.
    The terms share one epsilon and one delta with no union bound: K equal terms cost K² times
    one term, where separate runs would cost K³.
    """

    def __init__(self, terms: Sequence[tuple[complex, Sampler]], is_complex: bool) -> None:
        self.name = "+".join(dict.fromkeys(sampler.name for _, sampler in terms))
        self.is_complex = is_complex
        self.bias = ErrorBound.sum(abs(c) * sampler.bias for c, sampler in terms)
        self._terms = [(c, sampler) for c, sampler in terms if c and sampler.second_moment]
        sizes = np.array([abs(c) * math.sqrt(s.second_moment) for c, s in self._terms])
        times = np.array([s.seconds for _, s in self._terms])
        self.seconds = 1e-8
        if not np.isfinite(sizes).all():
            self.second_moment = math.inf
            return
        odds = sizes / np.sqrt(times)
        self._chances = odds / odds.sum()
        self.second_moment = float(np.sum(sizes * (sizes / self._chances)))
        self.bound = max(
            (abs(c) * s.bound / p for (c, s), p in zip(self._terms, self._chances, strict=True)),
            default=0.0,
        )
        self.seconds += float(self._chances @ times)
        self.setup_seconds = sum(s.setup_seconds for _, s in self._terms)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        parts = []
        for k, share in enumerate(rng.multinomial(count, self._chances)):
            if share:
                coefficient, sampler = self._terms[k]
                values = sampler.draw(rng, int(share))
                values = values if sampler.is_complex else values.real
                parts.append(values * (coefficient / self._chances[k]))
        return np.concatenate(parts)
