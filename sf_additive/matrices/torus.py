"""A loop hafnian as a mean over the torus.

With z uniform on the torus, q = zᵀBz/2 and l = d·z, the part of degree M of exp(q + l), times
∏ z̄ᵢ, has the loop hafnian of B with loops d as its mean. The diagonal of B is free.
"""

import functools
import math

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.sampling.samplers import Sampler
from sf_additive.matrices.matchings import Hafnian
from sf_additive.model.draws import batches
from sf_additive.model.kernels.products import (
    RESCALE_EVERY,
    evaluate,
    multiply,
    real_form,
    rescaling,
    unit_product,
)
from sf_additive.model.states.fock import place_on_circles


class Graph(Hafnian):
    """B with its diagonal chosen, and proven bounds on the samples, as logarithms."""

    @functools.cached_property
    def log_scale(self) -> float:
        """The root of a bound on the second moment."""
        return min(self.log_norm(self.order, self.loops), self.log_bound) + 1e-9

    @functools.cached_property
    def log_bound(self) -> float:
        """The largest modulus of a sample."""
        q = min(self._svd[1][0] * self.order, np.abs(self.matrix).sum()) / 2
        return _log_majorant(self.order, q, np.abs(self.loops).sum())

    @property
    def relative_rounding(self) -> float:
        """The mean rounding error of a sample, over the scale.

        By Hölder's inequality, the terms' moduli are bounded in the mean by their values at the
        norms of q and l of the highest order that occurs.
        """
        order, half, length = self.order, -(-self.order // 2), float(np.linalg.norm(self.loops))
        q = math.exp((gammaln(half + 1) + self.log_norm(2 * half, 0 * self.loops)) / half)
        linear = length * math.exp(gammaln(order + 1) / (2 * order))
        doubt = 8 * (order + 8) * math.sqrt(order) * UNIT_ROUNDOFF
        low = _log_majorant(order, q, linear)
        high = _log_majorant(order, q + doubt * order * self._svd[1][0], linear + doubt * length)
        return math.exp(min(low - self.log_scale, 600)) * math.expm1(high - low + order * doubt)

    @functools.cached_property
    def _svd(self) -> tuple[np.ndarray, np.ndarray]:
        basis, values, _ = np.linalg.svd(self.matrix)
        return basis, values

    def log_norm(self, degree: int, loops: np.ndarray) -> float:
        """A bound on the Fock norm of the part of this degree, which bounds its norm on the torus.

        The squared norms are the coefficients of ∏ (1 − s²λ²)^(−1/2) exp((s|b|² + s²λ Re b²)/(1 −
        s²λ²)), over the singular values λ and the loops b in their basis.
        """
        basis, values = self._svd
        top = max(values[0], 1e-150)
        along = basis.conj().T @ loops
        across = np.abs(along * (basis.conj().T @ (self.matrix @ loops.conj())))
        j = np.arange(-(-degree // 2))
        powers = (values / top) ** (2 * j[:, None])
        odd = (2 * j + 1) * (powers @ np.abs(along) ** 2)
        even = powers @ values**2 + (2 * j + 2) * (powers @ across)
        with np.errstate(divide="ignore"):
            weighted = (np.log([odd, even]) + 2 * j * math.log(top)).T.ravel()
        series = np.zeros(degree + 1)
        for n in range(1, degree + 1):
            series[n] = np.logaddexp.reduce(weighted[:n] + series[n - 1 :: -1]) - math.log(n)
        return float(series[-1]) / 2


class TorusSampler(Sampler):
    """Samples of the loop hafnian over its scale."""

    name = "torus"
    is_complex = True
    second_moment = 1.0

    def __init__(self, graph: Graph) -> None:
        self._order, self._log_scale = graph.order, graph.log_scale
        self._map = real_form(np.vstack([graph.matrix, graph.loops]) + 0j)
        self.bound = math.exp(min(graph.log_bound - graph.log_scale, 600)) * (1 + 1e-8)
        self.bias = ErrorBound(round_off=graph.relative_rounding)
        self.seconds = costs.seconds(
            functions=4 + 1.4 * graph.order, blas_flops=1.5 * self._map.size
        )

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        out, ones = np.empty(count, complex), np.ones(self._order, np.int64)
        for span in batches(count, 5 * self._order):
            points = span.stop - span.start
            z, product = np.empty((2 * self._order, points)), unit_product(points)
            place_on_circles(ones, rng.random((self._order, points)), z, product)
            _multiply_homogeneous_part(z, self._map @ z, product)
            out[span] = evaluate(product, complex(-self._log_scale))
        return out


def _log_majorant(order: int, q: float, linear: float) -> float:
    """ln Σ qᵏ lʲ/(k! j!) over 2k + j = `order`."""
    k = np.arange(order // 2 + 1)
    j = order - 2 * k
    return float(logsumexp(xlogy(k, q) + xlogy(j, linear) - gammaln(k + 1) - gammaln(j + 1)))


@kernel()
def _multiply_homogeneous_part(z: np.ndarray, y: np.ndarray, product: np.ndarray) -> None:
    """By the recurrence (m + 1) hₘ₊₁ = l hₘ + 2q hₘ₋₁. The rows of `y` are Bz and then l."""
    points = z.shape[1]
    q_re, q_im, old_re, old_im, now_re, now_im = np.zeros((6, points))
    l_re, l_im = y[-2], y[-1]
    for row in range(0, z.shape[0], 2):
        a, b, c, d = z[row], z[row + 1], y[row], y[row + 1]
        for i in range(points):
            q_re[i] += a[i] * c[i] - b[i] * d[i]
            q_im[i] += a[i] * d[i] + b[i] * c[i]
    for i in range(points):
        now_re[i] = 1.0
    for m in range(z.shape[0] // 2):
        step = 1 / (m + 1.0)
        for i in range(points):
            now, old = complex(now_re[i], now_im[i]), complex(old_re[i], old_im[i])
            new = complex(l_re[i], l_im[i]) * now + complex(q_re[i], q_im[i]) * old
            old_re[i], old_im[i] = now.real, now.imag
            now_re[i], now_im[i] = new.real * step, new.imag * step
        if (m + 1) % RESCALE_EVERY == 0:
            for i in range(points):
                size = abs(now_re[i]) + abs(now_im[i]) + abs(old_re[i]) + abs(old_im[i])
                factor, taken = rescaling(size)
                old_re[i], old_im[i] = old_re[i] * factor, old_im[i] * factor
                now_re[i], now_im[i] = now_re[i] * factor, now_im[i] * factor
                product[2, i] += taken
    for i in range(points):
        multiply(product, i, now_re[i], now_im[i])
