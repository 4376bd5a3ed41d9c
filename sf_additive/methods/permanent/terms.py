"""Single terms of the generating function of `model.photons`, with their derivatives.

A term is a product of factors Σ P(c, d) aᵈ zᶜ, with z = y·x̄ for a root of unity x and an entry y of
Bx. The mean over random x is Gurvits' estimator, and the mean over all x is Glynn's formula. Arrays
hold one column for each point, with the real and the imaginary part of a number in two rows.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from sf_additive.methods.permanent import glynn
from sf_additive.model.kernels.products import (
    RESCALE_EVERY,
    as_points,
    evaluate,
    multiply,
    phasors,
    real_form,
    rescale,
)
from sf_additive.model.photons import Photons

# This is added to each factor. A product then vanishes with a factor, and its derivative does not.
_TINY = 1e-100
# Half a megabyte, which stays in the second-level cache.
_CACHED_ENTRIES = 2**16

# Some points x, in brief: where a sign is −1, the roots of higher order, and the sources of those.
Points = tuple[np.ndarray, np.ndarray, np.ndarray]
# For each factor of a term: the two rows of its x, its power, and its table P(c, d).
TermFactors = tuple[np.ndarray, np.ndarray, np.ndarray]
# From weights of shape (entries, groups of points) to the weighted sums of the derivatives by a
# matrix and by its conjugate.
Backward = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Roots:
    """The points x: for each source, a root of unity of order 1 more than its most photons.

    Once placed, a batch holds all real parts, the imaginary parts of higher roots, and zeros.

    Attributes:
        rows: For each source, the rows of a batch that hold its two parts.
        size: The number of points in the exact sum.
    """

    def __init__(self, counts: np.ndarray) -> None:
        self._orders, self._circles = counts + 1, np.flatnonzero(counts > 1)
        self.rows = np.column_stack([np.arange(counts.size), np.full(counts.size, -1)])
        self.rows[self._circles, 1] = counts.size + np.arange(self._circles.size)
        self._steps = np.ones_like(counts)
        self._steps[counts > 0] = glynn.root_orders(counts[counts > 0])
        self.sources, self.size = counts.size, math.prod(self._steps.tolist())
        self.seconds = costs.seconds(flops=2 * counts.size, functions=2 * self._circles.size)

    def drawn(self, rng: np.random.Generator, count: int) -> Points:
        """Independent points."""
        words = rng.bit_generator.random_raw((self.sources, -(-count // 64)))
        flips = np.unpackbits(words.view(np.uint8), axis=1, count=count)
        orders = self._orders[self._circles, None]
        turns = np.floor(rng.random((orders.size, count)) * orders) / orders
        return flips, phasors(2 * np.pi * turns.ravel()).reshape(turns.shape), self._circles

    def listed(self, indices: range, times: int = 1) -> Points:
        """These points of the exact sum, so many `times` over."""
        points = glynn.grid_points(self._steps, indices)
        flips = (points.real < 0).view(np.uint8)
        return np.tile(flips, times), np.tile(points[self._circles], times), self._circles

    def real_map(self, matrix: np.ndarray) -> np.ndarray:
        """The real matrix that takes a batch, without its last row, to `matrix` @ x."""
        return as_points(np.hstack([matrix, 1j * matrix[:, self._circles]]))

    def through_map(self, slopes: np.ndarray) -> np.ndarray:
        """Σ c·xᵀ from the same sum over the rows of a batch, along the last axis."""
        out = slopes[..., : self.sources].copy()
        out[..., self._circles] += 1j * slopes[..., self.sources :]
        return out


class MatrixTerms:
    """The terms ∏ ((Bx)ᵢ·x̄ⱼ)ᵖ of a matrix B, whose row i has the `owners` j and the `powers` p."""

    def __init__(
        self, roots: Roots, matrix: np.ndarray, owners: np.ndarray, powers: np.ndarray
    ) -> None:
        self.roots, self._map = roots, roots.real_map(matrix)
        self._factors = roots.rows[owners], powers, np.zeros((0, 3, 3))
        self.height = sum(self._map.shape)
        self.seconds = roots.seconds + costs.seconds(
            blas_flops=4 * self._map.size, flops=12 * self.height + 4 * powers.sum(), functions=2
        )

    def pullback(self, points: Points) -> tuple[complex, np.ndarray]:
        """The sum of the terms at these points, and its derivative by B."""
        x = _placed(points, 0, count := points[0].shape[1])
        y, product = self._map @ x[:-1], np.zeros((6, count))
        product[0] = 1.0
        _multiply_factors(self._factors, x, 0.0, y, np.zeros((2, 0, count)), True, product)
        values = evaluate(product, 0j)
        slopes = _outer_sums(np.ones((1, 1)), values, y, x[:-1])[0]
        return complex(values.sum()), self.roots.through_map(slopes)


class CountTerms:
    """The terms of ⟨∏ Φⁿ⟩, each with its own Φ. Ax takes one product forward and one back.

    Args:
        light: R with R†R = S ∘ T†T, where each row belongs to modes of one Φ.
        kinds: For each row of `light`, the index of its Φ.

    Attributes:
        rounding, energy: The error of the mean, and what it makes of an error in an angle.
    """

    second_moment = bound = 1.0
    setup_seconds = costs.seconds(calls=40)

    def __init__(self, photons: Photons, light: np.ndarray, kinds: np.ndarray) -> None:
        self.roots, self._radii = Roots(photons.most_common), photons.radii
        self.rounding, self.energy = photons.rounding, photons.max_photons + 1
        self._inverse = np.divide(1, self._radii, np.zeros(photons.sources), where=self._radii > 0)
        forward = self.roots.real_map(light * self._radii)
        back = real_form(light.conj().T * self._inverse[:, None])
        self._noisy = np.flatnonzero(~photons.is_certain)
        # The chance that a lone photon of each noisy source meets each Φ.
        shares = np.zeros((self._noisy.size, kinds.max() + 1))
        np.add.at(shares.T, kinds, np.abs(light[:, self._noisy]) ** 2)
        self._maps, self._light = (forward, kinds, back, shares), light
        powers = np.where(photons.is_certain, photons.most_common, 0)
        self._factors = self.roots.rows, powers, np.ascontiguousarray(photons.emission[:, :3])
        # A thin product needs no wide batch to be efficient, so its batch stays in the cache.
        self.height = height = sum(forward.shape) + len(back) + 2 * len(shares)
        self._step = max(_CACHED_ENTRIES // height // 32 * 32, 64, min(len(forward), 256))
        self.seconds = self.roots.seconds + costs.seconds(
            blas_flops=2 * (forward.size + back.size + 2 * shares.size),
            flops=3 * height + 4 * powers.sum() + 12 * len(shares),
            functions=2,
        )

    def sample(self, rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
        """The terms at random points. `changes` holds Φ − 1 of each kind for each point."""
        points = self.roots.drawn(rng, changes.shape[1])
        parts = np.array([changes.real, changes.imag])
        return _in_batches(self._maps, self._factors, points, parts, self._step)

    def pullback(self, points: Points, changes: np.ndarray) -> tuple[np.ndarray, Backward]:
        """The terms at these points, and a function that once gives their slopes by `light`."""
        x, parts = _placed(points, 0, changes.shape[1]), np.array([changes.real, changes.imag])
        values, turned, by_y, by_a = _count_terms(self._maps, self._factors, x, parts, True)

        def backward(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            light, kinds = self._light, self._maps[1]
            outer = functools.partial(_outer_sums, weights, values)
            turn(returned := real_form(light.conj() * self._inverse) @ by_y, parts, kinds)
            plain = self.roots.through_map(outer(returned, x[:-1])) * self._radii
            pairs = outer(turned, by_y)
            conjugate = (pairs[..., ::2] + 1j * pairs[..., 1::2]) * self._inverse
            if self._noisy.size:
                pairs = outer(as_points(changes[kinds]), by_a.reshape(-1, values.size))
                lone = pairs[..., : self._noisy.size] + 1j * pairs[..., self._noisy.size :]
                plain[..., self._noisy] += lone * light[:, self._noisy].conj()
                conjugate[..., self._noisy] += lone * light[:, self._noisy]
            return plain, conjugate

        return values, backward


def _outer_sums(
    weights: np.ndarray, values: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """For each row of `weights`, Σ weight · value · `left` ⊗ `right` over the points.

    Points that follow one another share a weight. The rows of `right` count as real ones, and
    `left` is spoilt.
    """
    entries, groups = weights.shape
    if is_direct := entries == 1 or groups == values.size:
        factors = (weights[:, :, None] * values.reshape(groups, -1)).reshape(entries, -1)
        left = np.tile(left, (entries, 1)) if entries > 1 else left
    else:  # The points of a group are added up before they meet the many weights.
        factors = values[None]
    kinds = np.arange(len(factors)).repeat(len(left) // (2 * len(factors)))
    turn(left, np.array([factors.real, factors.imag]), kinds)
    blocks = 1 if is_direct else groups
    left, right = (rows.reshape(len(rows), blocks, -1) for rows in (left, right))
    sums = left.swapaxes(0, 1) @ right.transpose(1, 2, 0)
    sums = sums[:, ::2] + 1j * sums[:, 1::2]
    return sums.reshape(entries, -1, len(right)) if is_direct else np.tensordot(weights, sums, 1)


@kernel()
def _placed(points: Points, start: int, stop: int) -> np.ndarray:
    """The batch of some of the points."""
    flips, roots, circles = points
    x = np.empty((len(flips) + len(roots) + 1, stop - start))
    for j in range(len(flips)):
        for i in range(stop - start):
            x[j, i] = -1.0 if flips[j, np.uint64(start + i)] else 1.0
    for j in range(len(roots)):
        for i in range(stop - start):
            root = roots[j, start + i]
            x[circles[j], i], x[len(flips) + j, i] = root.real, root.imag
    x[-1] = 0.0
    return x


@kernel()
def _in_batches(
    maps: tuple[np.ndarray, ...], factors: TermFactors, points: Points, parts: np.ndarray, step: int
) -> np.ndarray:
    """Batches are so quick that threads would queue for the interpreter between them."""
    out = np.empty(parts.shape[2], np.complex128)
    with_slopes = bool(step < 0)  # A literal False would compile `_count_terms` a second time.
    for start in range(0, out.size, step):
        stop = min(start + step, out.size)
        x, own = _placed(points, start, stop), parts[:, :, start:stop].copy()
        values = _count_terms(maps, factors, x, own, with_slopes)[0]
        for i in range(values.size):
            out[start + i] = values[i]
    return out


@kernel()
def _count_terms(
    maps: tuple[np.ndarray, ...],
    factors: TermFactors,
    x: np.ndarray,
    parts: np.ndarray,
    with_slopes: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The terms, (Φ − 1)Rx, and what `_multiply_factors` leaves in its `y` and `lone`."""
    forward, kinds, back, shares = maps
    light = _times(forward, x[:-1])
    turn(light, parts, kinds)
    y, lone = _times(back, light), np.empty((2, len(shares), x.shape[1]))
    for part in range(2 if shares.size else 0):
        np.dot(shares, parts[part], lone[part])
    product = np.zeros((6, x.shape[1]))
    product[0] = 1.0
    _multiply_factors(factors, x, 1.0, y, lone, with_slopes, product)
    return evaluate(product, 0j), light, y, lone


@kernel()
def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b. For the light of one or two modes, BLAS takes two to three times as long as a loop."""
    if not 0 < min(a.shape) <= 4:
        return np.asarray(a @ b)
    out, last = np.empty((len(a), b.shape[1])), len(b) - 1
    for j in range(0, len(b), 4):
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        for row in range(len(a)):
            p, q, r, s = a[row, j], a[row, k] * (k > j), a[row, m] * (m > k), a[row, n] * (n > m)
            for i in range(b.shape[1]):
                before = out[row, i] if j else 0.0
                out[row, i] = before + p * b[j, i] + q * b[k, i] + r * b[m, i] + s * b[n, i]
    return out


@kernel(lean=True)
def turn(rows: np.ndarray, parts: np.ndarray, kinds: np.ndarray) -> None:
    """Multiply each complex row by that of its kind, which has its two `parts`."""
    for row in range(kinds.size):
        a, b, c, s = rows[2 * row], rows[2 * row + 1], parts[0, kinds[row]], parts[1, kinds[row]]
        for i in range(a.size):
            a[i], b[i] = a[i] * c[i] - b[i] * s[i], a[i] * s[i] + b[i] * c[i]


@kernel(lean=True)
def _multiply_factors(
    factors: TermFactors,
    x: np.ndarray,
    offset: float,
    y: np.ndarray,
    lone: np.ndarray,
    with_slopes: bool,
    product: np.ndarray,
) -> None:
    """Multiply by each factor, at z = `offset` + y·x̄ and a = 1 + `lone`.

    A factor is z to its power. If that is 0, it takes its table and the next row of `lone`. With
    slopes, `y` and `lone` become the derivatives of the logarithm of the product by themselves.
    The running `product` has two more rows to work in.
    """
    rows, powers, emission = factors
    count, noisy, done = x.shape[1], -1, 0
    f_re, f_im = product[4], product[5]
    for j in range(powers.size):
        re, im, cos, sin, power = y[2 * j], y[2 * j + 1], x[rows[j, 0]], x[rows[j, 1]], powers[j]
        for i in range(count):
            f_re[i] = offset + re[i] * cos[i] + im[i] * sin[i] + _TINY
            f_im[i] = im[i] * cos[i] - re[i] * sin[i]
        if not power:
            noisy += 1
            a_re, a_im, table = lone[0, noisy], lone[1, noisy], emission[j]
            none, one, two = table[0, 0], table[0, 1], table[0, 2]
            single, mixed, double = table[1, 0], table[1, 1], table[2, 0]
            for i in range(count):
                z, a = complex(f_re[i], f_im[i]), complex(1 + a_re[i], a_im[i])
                f = none + a * (one + two * a) + z * (single + mixed * a + double * z)
                re[i], im[i], f_re[i], f_im[i] = z.real, z.imag, f.real + _TINY, f.imag
        for _ in range(max(power, 1)):
            for i in range(count):
                multiply(product, i, f_re[i], f_im[i])
            done += 1
            if done % RESCALE_EVERY == 0:
                rescale(product)
        if not with_slopes:
            continue
        for i in range(count):
            scale = max(power, 1) / (f_re[i] * f_re[i] + f_im[i] * f_im[i])
            f_re[i], f_im[i] = f_re[i] * scale, -f_im[i] * scale
        if not power:
            for i in range(count):
                z, a = complex(re[i], im[i]), complex(1 + a_re[i], a_im[i])
                inverse = complex(f_re[i], f_im[i])
                by_a = inverse * (one + 2 * two * a + mixed * z)
                by_z = inverse * (single + mixed * a + 2 * double * z)
                a_re[i], a_im[i], f_re[i], f_im[i] = by_a.real, by_a.imag, by_z.real, by_z.imag
        for i in range(count):
            re[i], im[i] = f_re[i] * cos[i] + f_im[i] * sin[i], f_im[i] * cos[i] - f_re[i] * sin[i]
