"""A loop hafnian as a mean over the torus.

With z uniform on the torus, q = zᵀBz/2 and l = d·z, the part of degree M of exp(q + l), times
∏ z̄ᵢ, has the loop hafnian of B with loops d as its mean. The diagonal of B is free.
"""

import functools
import math

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from additive_core import costs
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.sampling.samplers import Sampler
from sf_additive.matrices.matchings import Hafnian
from sf_additive.model.draws import batches
from sf_additive.model.kernels.products import phasors, rescaling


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
        return np.linalg.svd(self.matrix)[:2]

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
        self._matrix, self._loops, self._log_scale = graph.matrix, graph.loops, graph.log_scale
        self.bound = math.exp(min(graph.log_bound - graph.log_scale, 600)) * (1 + 1e-8)
        self.bias = ErrorBound(round_off=graph.relative_rounding)
        self.seconds = costs.seconds(functions=3 * graph.order, blas_flops=8 * graph.order**2)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        out, order = np.empty(count, complex), len(self._loops)
        for span in batches(count, 5 * order):
            z = phasors(2 * np.pi * rng.random(order * (span.stop - span.start))).reshape(order, -1)
            forms = np.einsum("ji,ji->i", z, self._matrix @ z), self._loops @ z
            out[span] = _homogeneous_part(order, *forms, -self._log_scale) * z.prod(axis=0).conj()
        return out


def _log_majorant(order: int, q: float, linear: float) -> float:
    """ln Σ qᵏ lʲ/(k! j!) over 2k + j = `order`."""
    k = np.arange(order // 2 + 1)
    j = order - 2 * k
    return float(logsumexp(xlogy(k, q) + xlogy(j, linear) - gammaln(k + 1) - gammaln(j + 1)))


@kernel()
def _homogeneous_part(
    order: int, twice_q: np.ndarray, linear: np.ndarray, log_factor: float
) -> np.ndarray:
    """exp(`log_factor`) times h, by the recurrence (m + 1) hₘ₊₁ = l hₘ + 2q hₘ₋₁."""
    old, now, logs = 0 * linear, np.ones_like(linear), np.full(linear.size, log_factor)
    for m in range(order):
        for i in range(now.size):
            new = (linear[i] * now[i] + twice_q[i] * old[i]) * (1 / (m + 1))
            size = abs(new.real) + abs(new.imag) + abs(now[i].real) + abs(now[i].imag)
            factor, taken = rescaling(size)
            old[i], now[i], logs[i] = now[i] * factor, new * factor, logs[i] + taken
    return np.asarray(now * np.exp(logs / 2) * np.exp(logs / 2))
