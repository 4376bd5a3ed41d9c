"""The counts of imperfect photons, sampled: Corollary 3 on single terms of `optics.photons`."""

import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.options import Options
from additive_core.routes import Declined, Route, Sampled, Stage
from sf_additive.optics.kernels.products import (
    RESCALE_EVERY,
    evaluate,
    multiply,
    real_form,
    rescale,
)
from sf_additive.optics.photons import Photons
from sf_additive.queries.expectation import Counting
from sf_additive.queries.imperfect import ImperfectCounts
from sf_additive.queries.limits import TRUNCATION_SHARE
from sf_additive.sampled.fourier import CountingSampler, CountingTable

_CACHED_ENTRIES = 2**16


class SampledImperfect(Route[ImperfectCounts]):
    """Any function of the counts, for any overlaps and any number of photons."""

    name = "imperfect-fourier"
    serves = ImperfectCounts
    stage = Stage.SAMPLED

    def offers(self, query: ImperfectCounts, options: Options) -> Iterator[Sampled]:
        if not query.photons.sources:
            raise Declined("No light reaches these modes.")
        counting, cut = query.as_counting(TRUNCATION_SHARE * options.epsilon)
        kind = ImperfectTableSampler if counting.shape else ImperfectSampler
        yield Sampled(kind(query.photons, counting).with_bias(cut))


class ImperfectSampler(CountingSampler):
    """A term has modulus at most 1. Ax is one product forward and one back, as for ideal light."""

    name = "imperfect-fourier"

    def __init__(self, photons: Photons, counting: Counting) -> None:
        super().__init__(counting, 1.0, True)
        kinds = self._kind
        roots = [_root(photons, kinds == kind) for kind in range(kinds.max() + 1)]
        matrix = np.vstack(roots)
        self._kinds = np.repeat(np.arange(len(roots)), [len(root) for root in roots])
        self._shares = np.array([np.sum(np.abs(root) ** 2, axis=0) for root in roots]).T.copy()
        self._emission, self._most = photons.emission, photons.most_common
        self._radii = photons.radii
        forward = real_form(matrix)
        parts = [forward[:, ::2], forward[:, 1::2]]  # Signs need no imaginary part.
        self._forward = np.hstack(parts if self._most.max() > 1 else parts[:1])
        self._back = real_form(matrix.conj().T)
        products = self._forward.size + self._back.size + 2 * self._shares.size
        self.seconds += 2e-8 + 3e-11 * products + 1e-9 * len(matrix) + 1e-8 * photons.sources
        self.setup_seconds += 1e-4 + 1e-9 * products
        angles = 64 * self._turns * (photons.max_photons + 1) * UNIT_ROUNDOFF
        self.bias = ErrorBound(
            round_off=(photons.rounding + angles) * math.sqrt(self.second_moment)
        )

    def _values(self, rng: np.random.Generator, angles: np.ndarray) -> np.ndarray:
        phi = self._phases(angles)
        draws = np.zeros((self._most.size, phi.shape[1]), np.uint32)
        for most in np.unique(self._most[self._most > 0]):
            rows = self._most == most
            size = np.count_nonzero(rows), phi.shape[1]
            draws[rows] = rng.integers(most + 1, size=size, dtype=np.min_scalar_type(most))
        rows = sum(self._forward.shape) + 2 * len(self._back)
        step = max(_CACHED_ENTRIES // rows // 8 * 8, 32, min(len(self._forward), 256))
        sources = self._emission, self._most, self._radii, self._shares
        return _sample(draws, phi - 1, *sources, self._forward, self._kinds, self._back, step)


class ImperfectTableSampler(ImperfectSampler, CountingTable):
    """The same for a table."""


def _root(photons: Photons, rows: np.ndarray) -> np.ndarray:
    """R with R†R = S ∘ T†T over these modes, and no more rows than there are sources."""
    if np.count_nonzero(rows) * len(photons.states) <= photons.sources:
        return photons.resolved(rows)
    values, axes = np.linalg.eigh(photons.gram(rows))
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * axes.conj().T)


@kernel()
def _sample(
    draws: np.ndarray,
    changes: np.ndarray,
    emission: np.ndarray,
    most: np.ndarray,
    radii: np.ndarray,
    shares: np.ndarray,
    forward: np.ndarray,
    kinds: np.ndarray,
    back: np.ndarray,
    step: int,
) -> np.ndarray:
    """`changes` is Φ − 1, and `draws` picks each source's root of unity."""
    n, out = most.size, np.empty(draws.shape[1], np.complex128)
    cosines, sines = np.zeros((n, emission.shape[1])), np.zeros((n, emission.shape[1]))
    for i in range(n):
        for r in range(most[i] + 1):
            cosines[i, r] = radii[i] * np.cos(2 * np.pi * r / (most[i] + 1))
            sines[i, r] = radii[i] * np.sin(2 * np.pi * r / (most[i] + 1)) if most[i] > 1 else 0.0
    for start in range(0, out.size, step):
        count = min(step, out.size - start)
        x, change = np.empty((2 * n, count)), np.empty((2, len(changes), count))
        for i in range(n):
            for p in range(count):
                x[i, p] = cosines[i, draws[i, start + p]]
                x[n + i, p] = sines[i, draws[i, start + p]]
        for kind in range(len(changes)):
            for p in range(count):
                change[0, kind, p] = changes[kind, start + p].real
                change[1, kind, p] = changes[kind, start + p].imag
        light = forward @ x[: forward.shape[1]]
        for row in range(kinds.size):
            re, im = light[2 * row], light[2 * row + 1]
            c, s = change[0, kinds[row]], change[1, kinds[row]]
            for p in range(count):
                re[p], im[p] = re[p] * c[p] - im[p] * s[p], re[p] * s[p] + im[p] * c[p]
        y, lone_re, lone_im = back @ light, shares @ change[0], shares @ change[1]
        product = np.zeros((4, count))
        product[0] = 1.0
        for i in range(n):
            scale = 1 / radii[i] if most[i] else 0.0
            re, im = y[2 * i], y[2 * i + 1]
            for p in range(count):  # z = (Ax)ᵢ/xᵢ
                z = complex(re[p], im[p]) * complex(x[i, p] * scale, -x[n + i, p] * scale)
                re[p], im[p] = 1 + z.real * scale, z.imag * scale
            _multiply_source(product, emission[i], most[i], re, im, lone_re[i], lone_im[i])
            if i % RESCALE_EVERY == RESCALE_EVERY - 1:
                rescale(product)
        out[start : start + count] = evaluate(product, 0j)
    return out


@kernel()
def _multiply_source(
    product: np.ndarray,
    chances: np.ndarray,
    most: int,
    re: np.ndarray,
    im: np.ndarray,
    lone_re: np.ndarray,
    lone_im: np.ndarray,
) -> None:
    """Multiply by Σ P(c, d) zᶜ aᵈ, with a = 1 + lone."""
    if most > 2:
        for _ in range(most):
            for p in range(re.size):
                multiply(product, p, re[p], im[p])
            rescale(product)
        return
    none, one, two = chances[0, 0], chances[0, 1], chances[0, 2]
    single, mixed, double = chances[1, 0], chances[1, 1], chances[2, 0]
    for p in range(re.size):
        z, a = complex(re[p], im[p]), complex(1 + lone_re[p], lone_im[p])
        value = none + a * (one + two * a) + z * (single + mixed * a + double * z)
        multiply(product, p, value.real, value.imag)
