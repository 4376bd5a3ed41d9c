"""Single terms of the generating function of `model.photons`, with their derivatives.

A term is a product of factors Σ P(c, d) aᵈ zᶜ, with z = y·x̄ for a root of unity x and an entry y of
Bx. The mean over random x is Gurvits' estimator, and the mean over all x is Glynn's formula. Arrays
hold one column for each point, with the real and the imaginary part of a number in two rows.
"""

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
# For each factor of a term: the two rows of its x, its power, and its table P(c, d).
TermFactors = tuple[np.ndarray, np.ndarray, np.ndarray]


class Roots:
    """The points x: for each source, a root of unity of order 1 more than its most photons.

    Once `placed`, a batch holds all real parts, the imaginary parts of higher roots, and zeros.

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
        self.size = np.prod(self._steps, dtype=object)
        self.seconds = costs.seconds(flops=2 * counts.size, functions=2 * self._circles.size)

    def drawn(self, rng: np.random.Generator, count: int) -> Points:
        """Independent points."""
        words = rng.bit_generator.random_raw((self._orders.size, -(-count // 64)))
        flips = np.unpackbits(words.view(np.uint8), axis=1, count=count)
        orders = self._orders[self._circles, None]
        turns = np.floor(rng.random((orders.size, count)) * orders) / orders
        return flips, phasors(2 * np.pi * turns.ravel()).reshape(turns.shape), self._circles

    def listed(self, indices: range) -> Points:
        """These points of the exact sum."""
        points = glynn.grid_points(self._steps, indices)
        return (points.real < 0).view(np.uint8), points[self._circles], self._circles

    def real_map(self, matrix: np.ndarray) -> np.ndarray:
        """The real matrix that takes a batch, without its last row, to `matrix` @ x."""
        return as_points(np.hstack([matrix, 1j * matrix[:, self._circles]]))

    def through_map(self, slopes: np.ndarray) -> np.ndarray:
        """Σ c·xᵀ from the same sum over the rows of a batch, along the last axis."""
        out = slopes[..., : self._orders.size].copy()
        out[..., self._circles] += 1j * slopes[..., self._orders.size :]
        return out


class CountTerms:
    """The terms of ⟨∏ Φⁿ⟩, each with its own Φ. Ax takes one product forward and one back.

    Args:
        light: R with R†R = S ∘ T†T, where each row belongs to modes of one Φ.
        kinds: For each row of `light`, the index of its Φ.
    """

    def __init__(self, photons: Photons, light: np.ndarray, kinds: np.ndarray) -> None:
        self.roots, self._radii = Roots(photons.most_common), photons.radii
        self._inverse = np.divide(1, self._radii, np.zeros(photons.sources), where=self._radii > 0)
        forward = self.roots.real_map(light * self._radii)
        back = real_form(light.conj().T * self._inverse[:, None])
        # The chance that a lone photon of each noisy source meets each Φ.
        shares = np.zeros((np.count_nonzero(~photons.is_certain), kinds.max() + 1))
        np.add.at(shares.T, kinds, np.abs(light[:, ~photons.is_certain]) ** 2)
        self._maps = forward, kinds, back, shares
        powers = np.where(photons.is_certain, photons.most_common, 0)
        self._factors = self.roots.rows, powers, np.ascontiguousarray(photons.emission[:, :3])
        # A thin product needs no wide batch to be efficient, so its batch stays in the cache.
        height = sum(forward.shape) + len(back) + 2 * len(shares)
        self._step = max(_CACHED_ENTRIES // height // 32 * 32, 64, min(len(forward), 256))
        self.seconds = self.roots.seconds + costs.seconds(
            blas_flops=2 * (forward.size + back.size + 2 * shares.size),
            flops=3 * height + 4 * powers.sum() + 12 * len(shares),
            functions=2,
        )

    def values(self, points: Points, changes: np.ndarray) -> np.ndarray:
        """The terms at these points. `changes` holds Φ − 1 of each kind for each point."""
        parts = np.array([changes.real, changes.imag])
        return _in_batches(self._maps, self._factors, points, parts, self._step)


@kernel()
def placed(points: Points, start: int, stop: int) -> np.ndarray:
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
    for start in range(0, out.size, step):
        stop = min(start + step, out.size)
        x, own = placed(points, start, stop), parts[:, :, start:stop].copy()
        values = _count_terms(maps, factors, x, own, np.bool_(False))[0]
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
    """The terms, (Φ − 1)Rx, and what `multiply_factors` leaves in its `y` and `lone`."""
    forward, kinds, back, shares = maps
    light = forward @ x[:-1]
    for row in range(kinds.size):
        a, b, c, s = light[2 * row], light[2 * row + 1], parts[0, kinds[row]], parts[1, kinds[row]]
        for i in range(a.size):
            a[i], b[i] = a[i] * c[i] - b[i] * s[i], a[i] * s[i] + b[i] * c[i]
    y, lone = back @ light, np.empty((2, len(shares), x.shape[1]))
    for part in range(2 if shares.size else 0):
        np.dot(shares, parts[part], lone[part])
    product = np.zeros((6, x.shape[1]))
    product[0] = 1.0
    multiply_factors(factors, x, 1.0, y, lone, with_slopes, product)
    return evaluate(product, 0j), light, y, lone


@lean_kernel
def multiply_factors(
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
        if power == 1 and not with_slopes:  # The commonest case, in one pass.
            for i in range(count):
                z_re = offset + re[i] * cos[i] + im[i] * sin[i]
                multiply(product, i, z_re, im[i] * cos[i] - re[i] * sin[i])
            if (done := done + 1) % RESCALE_EVERY == 0:
                rescale(product)
            continue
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
