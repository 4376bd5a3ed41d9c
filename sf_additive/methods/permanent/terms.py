"""Single terms of the generating function of `model.photons`, with their derivatives.

A term is a product of factors Σ P(c, d) aᵈ zᶜ, with z = y·x̄ for a root of unity x and an entry y of
Bx. The mean over random x is Gurvits' estimator, and the mean over all x is Glynn's formula. Arrays
hold one column for each point. The kernels keep the real and the imaginary part of a number in two
rows, so that a sign takes half the arithmetic of another root.
"""

import math
from collections.abc import Callable

import numpy as np

from additive_core import costs
from additive_core.jit import kernel, lean_kernel
from sf_additive.methods.permanent import glynn
from sf_additive.model.kernels.elementary import phasors
from sf_additive.model.kernels.products import (
    RESCALE_EVERY,
    as_points,
    evaluate,
    multiply,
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
# From weights of shape (entries, groups of points) to the weighted sums of the derivatives by a
# matrix and by its conjugate.
Backward = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Roots:
    """The points x: for each source, a root of unity of order 1 more than its most photons.

    Attributes:
        circles: The sources whose roots are more than signs.
        size: The number of points in the exact sum.
    """

    def __init__(self, counts: np.ndarray) -> None:
        self._orders, self.circles = counts + 1, np.flatnonzero(counts > 1)
        self._steps = np.ones_like(counts)
        self._steps[counts > 0] = glynn.root_orders(counts[counts > 0])
        self.sources, self.size = counts.size, math.prod(self._steps.tolist())
        self.seconds = costs.seconds(flops=2 * counts.size, functions=2 * self.circles.size)

    def drawn(self, rng: np.random.Generator, count: int) -> Points:
        """Independent points."""
        words = rng.bit_generator.random_raw((self.sources, -(-count // 64)))
        words[self.circles], orders = 0, self._orders[self.circles, None]
        flips = np.unpackbits(words.view(np.uint8), axis=1, count=count)
        turns = np.floor(rng.random((orders.size, count)) * orders) / orders
        return flips, phasors(2 * np.pi * turns.ravel()).reshape(turns.shape), self.circles

    def listed(self, indices: range, times: int = 1) -> Points:
        """These points of the exact sum, so many `times` over."""
        x = np.tile(glynn.grid_points(self._steps, indices), times)
        flips = (x.real < 0) & (self._orders[:, None] == 2)
        return flips.view(np.uint8), x[self.circles], self.circles

    def real_map(self, matrix: np.ndarray) -> np.ndarray:
        """The real matrix that takes `_placed` points, without their last row, to `matrix` @ x."""
        return as_points(np.hstack([matrix, 1j * matrix[:, self.circles]]))

    def through_map(self, sums: np.ndarray) -> np.ndarray:
        """Σ c·xᵀ from the same sum over those rows, along the last axis."""
        sums[..., self.circles] += 1j * sums[..., self.sources :]
        return sums[..., : self.sources]


class MatrixTerms:
    """The terms ∏ x̄ⱼⁿ · ∏ (Bx)ᵢᵖ of a matrix B, for n ≥ 1 photons of a root and the `powers` p."""

    def __init__(self, roots: Roots, matrix: np.ndarray, powers: np.ndarray) -> None:
        self.roots, self._map, self._powers = roots, roots.real_map(matrix), powers
        self.height = sum(self._map.shape)
        self.seconds = roots.seconds + costs.seconds(
            blas_flops=4 * self._map.size, flops=12 * self.height + 4 * powers.sum(), functions=2
        )

    def pullback(self, points: Points) -> tuple[complex, np.ndarray]:
        """The sum of the terms at these points, and its derivative by B."""
        x = _placed(points, 0, points[0].shape[1])[:-1]
        values = _product(slopes := self._map @ x, self._powers, _weights(points))
        return complex(values.sum()), self.roots.through_map(_as_complex(slopes @ x.T))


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
        self._light, self._noisy = light, np.flatnonzero(~photons.is_certain)
        self._powers = np.where(photons.is_certain, photons.most_common, 0)
        self._emission = photons.emission[self._noisy, :3]
        # The chance that a lone photon of each noisy source meets each Φ.
        self._shares = shares = np.zeros((self._noisy.size, kinds.max() + 1))
        np.add.at(shares.T, kinds, np.abs(light[:, self._noisy]) ** 2)
        forward = self.roots.real_map(light * self._radii)
        back = real_form((light * self._inverse).conj().T)
        self._maps = forward, kinds, back, shares
        # A thin product needs no wide batch to be efficient, so its batch stays in the cache.
        self.height = height = sum(forward.shape) + len(back) + 2 * len(shares)
        self._step = max(_CACHED_ENTRIES // height // 32 * 32, 64, min(len(forward), 256))
        self.seconds = self.roots.seconds + costs.seconds(
            blas_flops=2 * (forward.size + back.size + 2 * shares.size),
            flops=3 * height + 4 * self._powers.sum() + 12 * len(shares),
            functions=2,
        )

    def sample(self, rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
        """The terms at random points. `changes` holds Φ − 1 of each kind for each point."""
        points = self.roots.drawn(rng, changes.shape[1])
        parts, factors = np.array([changes.real, changes.imag]), (self._powers, self._emission)
        return _in_batches(self._maps, factors, points, parts, self._step)

    def pullback(self, points: Points, changes: np.ndarray) -> tuple[np.ndarray, Backward]:
        """The terms at these points, and a function that gives their derivatives by `light`."""
        (flips, roots, circles), (forward, kinds, back, shares) = points, self._maps
        light, noisy, of_rows = self._light, self._noisy, changes[kinds]
        x = _placed(points, 0, flips.shape[1])[:-1]
        turned = of_rows * _as_complex(forward @ x)
        # The weight of a point holds x̄ⁿ = x for each source, so these rows leave out their x̄.
        y = back @ as_points(turned)
        y[::2] += x[: len(flips)]
        y[2 * circles + 1] += roots.imag
        turns, pairs = x[noisy] + 0j, (2 * noisy[:, None] + np.arange(2)).ravel()
        turns.imag[np.isin(noisy, circles)] = -roots.imag[np.isin(circles, noisy)]
        z, a = _as_complex(y[pairs]) * turns, 1 + shares @ changes
        tables = np.moveaxis(self._emission, 0, -1)[..., None]
        (none, one, two), (single, mixed, _), (double, _, _) = tables
        linear = single + mixed * a + double * z
        y[pairs] = as_points((none + a * (one + two * a) + z * linear) * turns)
        values = _product(y, np.maximum(self._powers, 1), _weights(points))
        by_factor = _as_complex(y[pairs]) * turns
        y[pairs] = as_points(by_factor * (linear + double * z) * turns)
        by_a = as_points(by_factor * (one + 2 * two * a + mixed * z))

        def backward(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            returned = of_rows * _as_complex(real_form(light.conj() * self._inverse) @ y)
            plain = self.roots.through_map(_outer_sums(weights, returned, x)) * self._radii
            conjugate = _as_complex(_outer_sums(weights, turned, y), -1) * self._inverse
            lone = _as_complex(_outer_sums(weights, of_rows, by_a), -1)
            plain[..., noisy] += lone * light[:, noisy].conj()
            conjugate[..., noisy] += lone * light[:, noisy]
            return plain, conjugate

        return values, backward


def _outer_sums(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each row of `weights`, Σ weight · `left` ⊗ `right`. A group of points shares a weight.

    The rows of `right` are real.
    """
    groups, size = weights.shape[1], left.shape[1] // weights.shape[1]
    if len(weights) == 1 or size == 1:
        weighted = as_points(np.vstack(weights.repeat(size, axis=1)[:, None] * left))
        return _as_complex(weighted @ right.T).reshape(len(weights), len(left), len(right))
    # The points of a group are added up before they meet the many weights.
    left, right = (rows.reshape(len(rows), groups, size) for rows in (as_points(left), right))
    return np.tensordot(weights, _as_complex(left.swapaxes(0, 1) @ right.transpose(1, 2, 0), 1), 1)


def _weights(points: Points) -> np.ndarray:
    """∏ x̄ⁿ, where each root has the order n + 1."""
    return np.asarray((1 - 2.0 * np.bitwise_xor.reduce(points[0])) * points[1].prod(axis=0))


def _as_complex(parts: np.ndarray, axis: int = 0) -> np.ndarray:
    """The numbers whose real and imaginary parts alternate along an axis."""
    parts = parts.swapaxes(0, axis)
    return np.asarray(parts[::2] + 1j * parts[1::2]).swapaxes(0, axis)


@kernel()
def _product(factors: np.ndarray, powers: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each column's weight times ∏ factorsᵖ. A factor becomes the derivative of that by itself."""
    product, done = np.zeros((4, weights.size)), 0
    for i in range(weights.size):
        product[0, i], product[1, i] = weights[i].real, weights[i].imag
    for j in range(powers.size):
        re, im = factors[2 * j], factors[2 * j + 1]
        for _ in range(powers[j]):
            for i in range(re.size):
                multiply(product, i, re[i] + _TINY, im[i])
            if (done := done + 1) % RESCALE_EVERY == 0:
                rescale(product)
    values = evaluate(product, 0j)
    real, imag = values.real.copy(), values.imag.copy()
    for j in range(powers.size):
        re, im, power = factors[2 * j], factors[2 * j + 1], powers[j]
        for i in range(re.size):
            a, b = re[i] + _TINY, im[i]
            scale = power / (a * a + b * b)
            re[i], im[i] = (real[i] * a + imag[i] * b) * scale, (imag[i] * a - real[i] * b) * scale
    return values


@kernel()
def _placed(points: Points, start: int, stop: int) -> np.ndarray:
    """Some of the points in rows: all real parts, the imaginary parts of the circles, and zeros."""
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
    maps: tuple[np.ndarray, ...],
    factors: tuple[np.ndarray, np.ndarray],
    points: Points,
    parts: np.ndarray,
    step: int,
) -> np.ndarray:
    """Batches are so quick that threads would queue for the interpreter between them."""
    (forward, kinds, back, shares), out = maps, np.empty(parts.shape[2], np.complex128)
    for start in range(0, out.size, step):
        stop = min(start + step, out.size)
        x, own = _placed(points, start, stop), parts[:, :, start:stop].copy()
        light, product = _times(forward, x[:-1]), np.zeros((4, stop - start))
        lone, product[0] = (_times(shares, own[0]), _times(shares, own[1])), 1.0
        turn(light, own, kinds)
        _multiply_factors(factors, points[2], x, _times(back, light), lone, product)
        for i, value in enumerate(evaluate(product, 0j)):
            out[start + i] = value
    return out


@kernel()
def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b. For the light of one or two modes, BLAS takes two to three times as long as a loop."""
    if min(a.shape) > 4 or not len(b):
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


@lean_kernel
def turn(rows: np.ndarray, parts: np.ndarray, kinds: np.ndarray) -> None:
    """Multiply each complex row by that of its kind, which has its two `parts`."""
    for row in range(kinds.size):
        a, b, c, s = rows[2 * row], rows[2 * row + 1], parts[0, kinds[row]], parts[1, kinds[row]]
        for i in range(a.size):
            a[i], b[i] = a[i] * c[i] - b[i] * s[i], a[i] * s[i] + b[i] * c[i]


@lean_kernel
def _multiply_factors(
    factors: tuple[np.ndarray, np.ndarray],
    circles: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    lone: tuple[np.ndarray, np.ndarray],
    product: np.ndarray,
) -> None:
    """Multiply by each factor, at z = 1 + y·x̄ and a = 1 + `lone`.

    A factor is z to its power. If that is 0, it takes the next table P(c, d) and row of `lone`.
    """
    (powers, emission), noisy, turned, done = factors, 0, 0, 0
    for j in range(powers.size):
        re, im, cos, sin = y[2 * j], y[2 * j + 1], x[j], x[-1]
        if turned < circles.size and circles[turned] == j:
            sin, turned = x[powers.size + turned], turned + 1
        for _ in range(max(powers[j], 1)):
            if powers[j]:
                for i in range(re.size):
                    z_re = 1 + re[i] * cos[i] + im[i] * sin[i]
                    multiply(product, i, z_re, im[i] * cos[i] - re[i] * sin[i])
            else:
                a_re, a_im, table = lone[0][noisy], lone[1][noisy], emission[noisy]
                noisy += 1
                none, one, two = table[0, 0], table[0, 1], table[0, 2]
                single, mixed, double = table[1, 0], table[1, 1], table[2, 0]
                for i in range(re.size):
                    z = 1 + complex(re[i], im[i]) * complex(cos[i], -sin[i])
                    a = complex(1 + a_re[i], a_im[i])
                    f = none + a * (one + two * a) + z * (single + mixed * a + double * z)
                    multiply(product, i, f.real, f.imag)
            if (done := done + 1) % RESCALE_EVERY == 0:
                rescale(product)
