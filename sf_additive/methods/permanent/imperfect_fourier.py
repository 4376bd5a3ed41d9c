"""The counts of imperfect photons, sampled: Corollary 3 on single terms of `optics.photons`."""

import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.options import Options
from additive_core.routes import Declined, Route, Sampled, Stage
from sf_additive.methods.permanent.fourier import CountingSampler, CountingTable
from sf_additive.model.kernels.products import (
    RESCALE_EVERY,
    evaluate,
    multiply,
    real_form,
    rescale,
    unit_product,
)
from sf_additive.model.photons import Photons
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import TRUNCATION_SHARE

_CACHED_ENTRIES = 2**17


class SampledImperfect(Route[Expectation]):
    """Any function of the counts, for any overlaps and any number of photons."""

    name = "imperfect-fourier"
    serves = Expectation
    stage = Stage.SAMPLED

    def offers(self, query: Expectation, options: Options) -> Iterator[Sampled]:
        if query.is_ideal:
            raise Declined("The photons are ideal.")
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
        turns = np.arange(self._emission.shape[1]) / (self._most[:, None] + 1)
        self._circles = self._radii[:, None] * np.exp(2j * np.pi * turns)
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
        step = max(_CACHED_ENTRIES // rows // 8 * 8, 256)
        spans = (slice(start, start + step) for start in range(0, phi.shape[1], step))
        return np.concatenate([self._batch(draws[:, s].copy(), phi[:, s] - 1) for s in spans])

    def _batch(self, draws: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """`draws` picks each source's root of unity, and `changes` is Φ − 1."""
        x = np.empty((2 * len(draws), draws.shape[1]))
        _place(self._circles, draws, x)
        light = self._forward @ x[: self._forward.shape[1]]
        re, im = changes.real.copy(), changes.imag.copy()
        _turn(light, re, im, self._kinds)
        product, lone = unit_product(x.shape[1]), (self._shares @ re, self._shares @ im)
        sources = self._emission, self._most, self._radii
        _multiply_sources(*sources, x, self._back @ light, *lone, product)
        return evaluate(product, 0j)


class ImperfectTableSampler(ImperfectSampler, CountingTable):
    """The same for a table."""


def _root(photons: Photons, rows: np.ndarray) -> np.ndarray:
    """R with R†R = S ∘ T†T over these modes, and no more rows than there are sources."""
    if np.count_nonzero(rows) * len(photons.states) <= photons.sources:
        return photons.resolved(rows)
    values, axes = np.linalg.eigh(photons.gram(rows))
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * axes.conj().T)


@kernel()
def _place(circles: np.ndarray, draws: np.ndarray, x: np.ndarray) -> None:
    """All real parts come before all imaginary ones."""
    n, count = draws.shape
    for i in range(n):
        for p in range(count):
            x[i, p], x[n + i, p] = circles[i, draws[i, p]].real, circles[i, draws[i, p]].imag


@kernel()
def _turn(light: np.ndarray, re: np.ndarray, im: np.ndarray, kinds: np.ndarray) -> None:
    """Multiply each row by its kind's re + i·im."""
    for row in range(kinds.size):
        a, b, c, s = light[2 * row], light[2 * row + 1], re[kinds[row]], im[kinds[row]]
        for p in range(a.size):
            a[p], b[p] = a[p] * c[p] - b[p] * s[p], a[p] * s[p] + b[p] * c[p]


@kernel()
def _multiply_sources(
    emission: np.ndarray,
    most: np.ndarray,
    radii: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    lone_re: np.ndarray,
    lone_im: np.ndarray,
    product: np.ndarray,
) -> None:
    """Multiply by each Σ P(c, d) zᶜ aᵈ, with z = 1 + y/x and a = 1 + lone."""
    n, count = lone_re.shape
    for i in range(n):
        re, im, scale = y[2 * i], y[2 * i + 1], 1 / radii[i] if most[i] else 0.0
        for p in range(count):
            z = complex(re[p], im[p]) * complex(x[i, p] * scale, -x[n + i, p] * scale)
            re[p], im[p] = 1 + z.real * scale, z.imag * scale
        if most[i] > 2:
            for _ in range(most[i]):
                for p in range(count):
                    multiply(product, p, re[p], im[p])
                rescale(product)
            continue
        none, one, two = emission[i, 0, 0], emission[i, 0, 1], emission[i, 0, 2]
        single, mixed, double = emission[i, 1, 0], emission[i, 1, 1], emission[i, 2, 0]
        for p in range(count):
            z, a = complex(re[p], im[p]), complex(1 + lone_re[i, p], lone_im[i, p])
            value = none + a * (one + two * a) + z * (single + mixed * a + double * z)
            multiply(product, p, value.real, value.imag)
        if i % RESCALE_EVERY == 0:
            rescale(product)
