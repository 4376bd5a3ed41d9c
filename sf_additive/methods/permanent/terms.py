"""Single terms of the generating function of `model.photons`, with their derivatives.

A term is a product of factors Σ P(c, d) aᵈ zᶜ, with z = y·x̄ for a root of unity x and an entry y of
Bx. The mean over random x is Gurvits' estimator, and the mean over all x is Glynn's formula. Arrays
hold one column for each point. The kernel of the values keeps the real and the imaginary part of a
number in two rows, so that a sign takes half the arithmetic of another root.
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

    def drawn_apart(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Independent points in brief: where a sign is −1, and the roots of the `circles`."""
        words = rng.bit_generator.random_raw((self._orders.size, -(-count // 64)))
        flips = np.unpackbits(words.view(np.uint8), axis=1, count=count)
        orders = self._orders[self.circles, None]
        turns = np.floor(rng.random((orders.size, count)) * orders) / orders
        return flips, phasors(2 * np.pi * turns.ravel()).reshape(turns.shape)

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent points."""
        flips, roots = self.drawn_apart(rng, count)
        x = np.array([1, -1], complex).take(flips)
        x[self.circles] = roots
        return x

    def listed(self, indices: range, times: int = 1) -> np.ndarray:
        """These points of the exact sum, so many `times` over."""
        return np.tile(glynn.grid_points(self._steps, indices), times)


class MatrixTerms:
    """The terms ∏ ((Bx)ᵢ·x̄ⱼ)ᵖ of a matrix B, whose row i has the `owners` j and the `powers` p."""

    def __init__(
        self, roots: Roots, matrix: np.ndarray, owners: np.ndarray, powers: np.ndarray
    ) -> None:
        self.roots, self._matrix, self._owners, self._powers = roots, matrix, owners, powers
        self.height = 2 * sum(matrix.shape)
        self.seconds = roots.seconds + costs.seconds(
            blas_flops=16 * matrix.size, elements=self.height, steps=powers.sum(), functions=2
        )

    def pullback(self, x: np.ndarray) -> tuple[complex, np.ndarray]:
        """The sum of the terms at these points, and its derivative by B."""
        turns = x[self._owners].conj()
        values = _product(slopes := self._matrix @ x * turns, self._powers)
        return complex(values.sum()), (slopes * turns * values) @ x.T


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
        self._light, self._kinds, self._noisy = light, kinds, np.flatnonzero(~photons.is_certain)
        self._powers = np.where(photons.is_certain, photons.most_common, 0)
        self._emission = photons.emission[self._noisy, :3]
        # The chance that a lone photon of each noisy source meets each Φ.
        self._shares = shares = np.zeros((self._noisy.size, kinds.max() + 1))
        np.add.at(shares.T, kinds, np.abs(light[:, self._noisy]) ** 2)
        scaled, back = light * self._radii, real_form((light * self._inverse).conj().T)
        forward = as_points(np.hstack([scaled, 1j * scaled[:, self.roots.circles]]))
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
        points = *self.roots.drawn_apart(rng, changes.shape[1]), self.roots.circles
        parts, factors = np.array([changes.real, changes.imag]), (self._powers, self._emission)
        return _in_batches(self._maps, factors, points, parts, self._step)

    def pullback(self, x: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, Backward]:
        """The terms at the points `x`, and a function that gives their derivatives by `light`."""
        light, noisy, of_rows = self._light, self._noisy, changes[self._kinds]
        x, turns = x * self._radii[:, None], x.conj() * self._inverse[:, None]
        turned = of_rows * (light @ x)
        slopes = 1 + light.conj().T @ turned * turns
        z, a = slopes[noisy], 1 + self._shares @ changes
        (none, one, two), (single, mixed, _), (double, _, _) = self._emission.T.swapaxes(0, 1)[
            ..., None
        ]
        slopes[noisy] = none + a * (one + two * a) + z * (single + mixed * a + double * z)
        values = _product(slopes, np.maximum(self._powers, 1))
        by_a = slopes[noisy] * (one + 2 * two * a + mixed * z)
        slopes[noisy] *= single + mixed * a + 2 * double * z
        by_y = slopes * turns

        def backward(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            plain = _outer_sums(weights, values * of_rows * (light.conj() @ by_y), x)
            conjugate = _outer_sums(weights, values * turned, by_y)
            lone = _outer_sums(weights, values * of_rows, by_a)
            plain[..., noisy] += lone * light[:, noisy].conj()
            conjugate[..., noisy] += lone * light[:, noisy]
            return plain, conjugate

        return values, backward


def _outer_sums(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each row of `weights`, Σ weight · `left` ⊗ `right`. A group of points shares a weight."""
    groups, size = weights.shape[1], left.shape[1] // weights.shape[1]
    if len(weights) == 1 or size == 1:
        return np.asarray(weights.repeat(size, axis=1)[:, None] * left @ right.T)
    # The points of a group are added up before they meet the many weights.
    left, right = (rows.reshape(len(rows), groups, size) for rows in (left, right))
    return np.tensordot(weights, left.swapaxes(0, 1) @ right.transpose(1, 2, 0), 1)


@kernel()
def _product(factors: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Each column's ∏ factorsᵖ. A factor becomes the derivative of its logarithm by that factor."""
    product, done = np.zeros((4, factors.shape[1])), 0
    product[0] = 1.0
    for j in range(powers.size):
        row = factors[j]
        for _ in range(powers[j]):
            for i in range(row.size):
                multiply(product, i, row[i].real + _TINY, row[i].imag)
            if (done := done + 1) % RESCALE_EVERY == 0:
                rescale(product)
        for i in range(row.size):
            re, im = row[i].real + _TINY, row[i].imag
            scale = powers[j] / (re * re + im * im)
            row[i] = complex(re * scale, -im * scale)
    return evaluate(product, 0j)


@kernel()
def _in_batches(
    maps: tuple[np.ndarray, ...],
    factors: tuple[np.ndarray, np.ndarray],
    points: tuple[np.ndarray, ...],
    parts: np.ndarray,
    step: int,
) -> np.ndarray:
    """Batches are so quick that threads would queue for the interpreter between them."""
    (forward, kinds, back, shares), (flips, roots, circles) = maps, points
    out = np.empty(parts.shape[2], np.complex128)
    for start in range(0, out.size, step):
        own = parts[:, :, start : start + step].copy()
        # All real parts, the imaginary parts of the circles, and zeros.
        x, product = np.empty((forward.shape[1] + 1, own.shape[2])), np.zeros((4, own.shape[2]))
        x[-1], product[0] = 0.0, 1.0
        for j in range(len(flips)):
            for i in range(x.shape[1]):
                x[j, i] = -1.0 if flips[j, np.uint64(start + i)] else 1.0
        for j in range(len(roots)):
            for i in range(x.shape[1]):
                root = roots[j, start + i]
                x[circles[j], i], x[len(flips) + j, i] = root.real, root.imag
        light, lone = forward @ x[:-1], (shares @ own[0], shares @ own[1])
        turn(light, own, kinds)
        _multiply_factors(factors, circles, x, back @ light, lone, product)
        for i, value in enumerate(evaluate(product, 0j)):
            out[start + i] = value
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
                    z = 1 + complex(re[i], im[i]) * complex(cos[i], -sin[i])
                    multiply(product, i, z.real, z.imag)
            else:
                a_re, a_im, table, noisy = (
                    lone[0][noisy],
                    lone[1][noisy],
                    emission[noisy],
                    noisy + 1,
                )
                none, one, two = table[0, 0], table[0, 1], table[0, 2]
                single, mixed, double = table[1, 0], table[1, 1], table[2, 0]
                for i in range(re.size):
                    z = 1 + complex(re[i], im[i]) * complex(cos[i], -sin[i])
                    a = complex(1 + a_re[i], a_im[i])
                    f = none + a * (one + two * a) + z * (single + mixed * a + double * z)
                    multiply(product, i, f.real, f.imag)
            if (done := done + 1) % RESCALE_EVERY == 0:
                rescale(product)
