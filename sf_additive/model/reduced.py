"""The state of a few output modes, and proven bounds on how far it reaches."""

import dataclasses
import functools
import math

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.running.threads import check_stopped
from sf_additive.model.channels.rounding import too_squeezed
from sf_additive.model.kernels.products import evaluate, unit_product
from sf_additive.model.states.base import DEGREES, MAX_DEGREE, ProductInput

# The points at which every Chernoff bound is tried.
TILTS = np.geomspace(0.02, 60, 56)
MAX_COUNT = 2**16


@dataclasses.dataclass(frozen=True)
class Reduced:
    """⟨e^{k·r}⟩ = exp(kᵀVk/2 + k·mean) · ∏ ⟨:e^{(Xᵀk)·r}:⟩ over the input states.

    Attributes:
        inputs: The input states whose light reaches these modes.
        matrix: X, from the input states in `inputs.order` to these modes.
        covariance: V, the covariance that the modes would have with vacuum in place of the inputs.
        mean: The same for the mean.
        max_photons: A bound on the photon total, or infinity.
        is_phase_free: Whether Fock states and loss are all there is, so that V = 1 and mean = 0.
        rounding: A bound on the error of an entry of X, and of V in the spectral norm. Times 1 +
            the largest modulus in `mean`, it bounds the length of the error of that.
    """

    inputs: ProductInput
    matrix: np.ndarray
    covariance: np.ndarray
    mean: np.ndarray
    max_photons: float = math.inf
    is_phase_free: bool = False
    rounding: float = 0.0

    @classmethod
    def gaussian(cls, mean: np.ndarray, covariance: np.ndarray) -> "Reduced":
        """The Gaussian state of exactly these moments."""
        return cls(ProductInput((), ()), np.empty((len(mean), 0)), covariance, mean)

    @property
    def modes(self) -> int:
        return len(self.mean) // 2

    @functools.cached_property
    def seconds(self) -> float:
        """The rough time of `characteristic` for one point."""
        matrix = self._linear_map
        linear = costs.seconds(steps=6, flops=2 * len(matrix), blas_flops=1.6 * matrix.size)
        return linear + sum(group.seconds for group, _ in self.inputs.groups)

    @property
    def characteristic_rounding(self) -> float:
        """A bound on the rounding error of `characteristic`."""
        return sum(group.rounding for group, _ in self.inputs.groups) + 64 * self.rounding

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """The eigenvalues of V, in ascending order. None lies below 1 over the largest."""
        values = np.linalg.eigvalsh(self.covariance)
        return np.maximum(values, 1 / values[-1:])

    @functools.cached_property
    def _root(self) -> np.ndarray:
        try:
            return np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            raise too_squeezed() from None

    @property
    def log_purity(self) -> float:
        """A bound on ln Tr[ρ²], which is attained where there are no input states."""
        if self.inputs.states:
            return 0.0
        return min(1e-9 - 0.5 * float(np.log(self.variances).sum()), 0.0)

    @property
    def rough_photons(self) -> np.ndarray:
        """About how many photons each mode holds. It serves estimates of cost only."""
        states = self.inputs.states
        each = [states[i].mean_photons for i in self.inputs.owners]
        of_inputs = self.matrix**2 @ np.repeat(each, 2) * 2
        squares = self.covariance.diagonal() - 1 + self.mean**2 + of_inputs
        return np.asarray((squares[::2] + squares[1::2]) / 4)

    def single(self, mode: int) -> "Reduced":
        """The state of one of these modes."""
        rows = slice(2 * mode, 2 * mode + 2)
        matrix, covariance = self.matrix[rows], self.covariance[rows, rows]
        return dataclasses.replace(self, matrix=matrix, covariance=covariance, mean=self.mean[rows])

    def characteristic(self, beta: np.ndarray, product: np.ndarray | None = None) -> np.ndarray:
        """χ at a batch of points, times the running `product` if there is one."""
        if product is None:
            product = unit_product(beta.shape[1])
        matrix, spans = self._linear_map, self.inputs.spans
        step = max(64, 2**16 // len(matrix) // 8 * 8)
        out = np.empty(beta.shape[1], complex)
        for start in range(0, out.size, step):
            check_stopped()
            part = np.ascontiguousarray(product[:, start : start + step])
            images = matrix @ beta[:, start : start + step]
            for group, rows in spans:
                group.characteristic(images[rows], part)
            gaussian = images[-1 - 2 * self.modes : -1]
            part[2] -= 0.5 * np.einsum("ij,ij->j", gaussian, gaussian)
            part[3] += images[-1]
            out[start : start + step] = evaluate(part, 0j)
        return out

    def log_moment_bound(self, t: np.ndarray) -> np.ndarray:
        """A bound on ln ⟨:e^{k·r}:⟩ over all |k| = t."""
        gaussian = (self.variances[-1] - 1) * t * t / 2 + np.linalg.norm(self.mean) * t
        return np.asarray(gaussian + self._log_state_bound(self.matrix, t))

    def reach(self, log_odds: float) -> float:
        """A distance R with ⟨e^{s(x − 2R)}⟩ ≤ e^{−log_odds} for some s > 0.

        It holds for every quadrature x, so R is in units of the coherent amplitude.
        """
        exponent = log_odds + TILTS**2 / 2 + self.log_moment_bound(TILTS)
        return float(np.min(exponent / (2 * TILTS)))

    def cutoff(self, chance: float) -> float:
        """A count c with P(n ≥ c) ≤ `chance` on a single mode; infinite beyond `MAX_COUNT`.

        The mean of ⟨:e^{k·r}:⟩ over the directions of k is ⟨Lₙ(−|k|²)⟩, which grows with n.
        """
        needed = self.log_moment_bound(TILTS) - math.log(max(chance, 1e-300))
        return min(_first_count_above(TILTS**2, needed), self.max_photons + 1)

    def fading_radius(self, log_size: float) -> float:
        """A radius R beyond which ln |χ(β)| ≤ `log_size` − (|β| − R)·√(the least variance)."""
        width = 0.125
        whitened = np.linalg.solve(self._root, self.matrix)
        gains = self._gains(whitened)
        total = gains @ [state.radius for state in self.inputs.states]
        edges = width * np.arange(math.ceil((4 * total + 3 * len(gains) ** 0.5 + 40) / width) + 2)
        cells = self._log_state_bound(whitened, edges[1:]) - edges[:-1] ** 2 / 2
        # A cell bounds ln |χ| wherever √(kᵀVk) lies in it, and the last is far below any use.
        tilted = np.maximum.accumulate((cells + edges[1:])[::-1])[::-1] - edges[:-1]
        faint = np.flatnonzero(tilted <= log_size)
        return float(edges[faint[0] if faint.size else -1] / math.sqrt(self.variances[0]))

    def growth(self, degree: int) -> float:
        """A bound on ‖wψ‖ for any product w of `degree` ladder operators of these modes.

        Factors Φⁿ among them only lower it, since w†w is a function of the photon numbers.
        """
        if not degree:
            return 1.0
        if degree > MAX_DEGREE:
            return math.inf
        each = [
            np.max(state.log_growth()[1 : degree + 1] / DEGREES[1 : degree + 1])
            for state in self.inputs.states
        ]
        gains = self._gains(self.matrix) * [math.sqrt(state.modes) for state in self.inputs.states]
        vacuum = math.sqrt(degree) * (math.sqrt(self.variances[-1]) + 2 * np.linalg.norm(gains))
        total = 2 * gains @ np.exp(np.minimum(each, 600)) + vacuum + np.linalg.norm(self.mean) / 2
        return math.exp(min(degree * math.log(total), 700))

    def _gains(self, matrix: np.ndarray) -> np.ndarray:
        """For each input state, a bound on the norm of its columns of `matrix`."""
        first, second = matrix[:, ::2], matrix[:, 1::2]
        a, b, c = (first**2).sum(0), (second**2).sum(0), (first * second).sum(0)
        squares = (a + b) / 2 + np.hypot((a - b) / 2, c)
        return np.sqrt(np.bincount(self.inputs.owners, squares, len(self.inputs.states)))

    def _log_state_bound(self, matrix: np.ndarray, t: np.ndarray) -> np.ndarray:
        gains = self._gains(matrix)
        total = np.zeros_like(t)
        for group, members in self.inputs.groups:
            total += group.log_generating_bound(np.outer(gains[members], t))
        return total

    @functools.cached_property
    def _linear_map(self) -> np.ndarray:
        """From β to each input's β, then to a root of kᵀVk, then to k·mean; k = (Im β, −Re β)."""
        turned = np.vstack([self.matrix.T, self._root.T, self.mean])
        out = np.empty_like(turned)
        out[:, ::2], out[:, 1::2] = -turned[:, 1::2], turned[:, ::2]
        states = out[: self.matrix.shape[1]]
        states[::2], states[1::2] = -states[1::2], states[::2].copy()
        return out


@kernel(tiered=True)
def _first_count_above(x: np.ndarray, needed: np.ndarray) -> float:
    """The first n with ln Lₙ(−x) ≥ `needed` at some x."""
    ratio, logs = np.ones(x.size), np.zeros(x.size)
    for n in range(MAX_COUNT):
        for i in range(x.size):
            ratio[i] = (2 * n + 1 + x[i] - n / ratio[i]) / (n + 1)
            logs[i] += math.log(ratio[i])
            if logs[i] >= needed[i]:
                return n + 1.0
    return math.inf
