"""A one-mode state whose Wigner function is a sum of Gaussians, with complex weights and means.

In position, the density matrix of each term is the exponential of a quadratic form. On a grid that
holds every term and the Fock basis, sums equal integrals, as in `fock_space`.
"""

import math

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.fock_space import MARGIN, TOLERANCE, hermite_functions
from sf_additive.model.states.arrays import prepared_density_matrix
from sf_additive.model.states.base import InputState
from sf_additive.model.states.tensor import MAX_CUTOFF

# A term is left out where it is below e^(−_DEPTH).
_DEPTH = 45.0
_MAX_POINTS = 2048
_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])


def state_of(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, name: str
) -> InputState:
    """The state, or a `ValueError` if the sum is none.

    The shapes are (terms,), (terms, 2) and (terms, 2, 2), with the vacuum's covariance 1.
    """
    if np.abs(covariances - covariances.swapaxes(1, 2)).max() > 1e-12 * np.abs(covariances).max():
        raise ValueError(f"covs of {name} must be symmetric.")
    rho, error = _density_matrix(weights, means, covariances, name)
    try:
        ((_, state, _),) = prepared_density_matrix(rho, 1, error / len(rho))
    except ValueError as cause:
        raise ValueError(f"The Gaussians of {name} do not add up to a state: {cause}") from None
    return state


def _density_matrix(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, name: str
) -> tuple[np.ndarray, float]:
    """ρ on the levels that it needs, and a bound on its error in the Frobenius norm."""
    used = weights != 0
    weights, means, covariances = weights[used], means[used], covariances[used]
    if not (used.any() and (np.linalg.eigvalsh(covariances.real)[:, 0] > 0).all()):
        raise ValueError(f"{name} needs a weight that is not 0, and positive definite covariances.")
    in_position = _Kernels(weights, means, covariances)
    in_momentum = _Kernels(weights, means @ _TURN.T, _TURN @ covariances @ _TURN.T)
    size = 16
    while size < MAX_CUTOFF:
        size = min(2 * size, MAX_CUTOFF)
        reach = math.sqrt(2 * size) + MARGIN
        step = math.pi / max(in_momentum.reach, reach)
        count = max(in_position.reach, reach) / step
        if not 2 * count <= _MAX_POINTS:
            break
        q = step * np.arange(-math.ceil(count), math.ceil(count) + 1)
        kernel, rounding = in_position.on_grid(q)
        basis = hermite_functions(q, size)
        rho = step**2 * basis @ kernel @ basis.T
        lost = step * float(np.linalg.norm(kernel - basis.T @ rho @ basis))
        rounding = step * rounding + 8 * size * UNIT_ROUNDOFF * float(np.linalg.norm(rho))
        if lost <= TOLERANCE + rounding or (size == MAX_CUTOFF and lost < 1e-6):
            return rho, lost + rounding
    raise UnsupportedError(
        f"{name} is held on at most {MAX_CUTOFF} Fock levels, and this one needs more. Prepare it "
        "nearer to the vacuum, and then squeeze or displace it."
    )


def _exp(z: np.ndarray) -> np.ndarray:
    """eᶻ, with 0 for what would make a product subnormal, which is slow."""
    return np.asarray(np.exp(z, out=np.zeros_like(z), where=z.real > -300))


class _Kernels:
    """⟨u + y/2|ρ|u − y/2⟩ = Σ exp(constant + f(u) + g(y) + i·slope·uy), in q = x/√2.

    Here f = −(u − x)²/(2·variance) and g = i·p·y − spread·y²/2.
    """

    def __init__(self, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
        self._x, self._variance = means[:, 0] / math.sqrt(2), covariances[:, 0, 0] / 2
        self._slope = covariances[:, 0, 1] / covariances[:, 0, 0]
        self._p = means[:, 1] / math.sqrt(2) - self._slope * self._x
        self._spread = covariances[:, 1, 1] / 2 - self._slope**2 * self._variance
        self._constant = np.log(weights) - np.log(2 * math.pi * self._variance) / 2

    @property
    def reach(self) -> float:
        """The |q| beyond which every term is left out. Each modulus is a Gaussian in u and y."""
        form = [[1 / self._variance, -1j * self._slope], [-1j * self._slope, self._spread]]
        widths = np.linalg.inv(np.moveaxis(np.real(form), -1, 0))
        linear = np.real([self._x / self._variance, 1j * self._p]).T
        centres = np.einsum("kij,kj->ki", widths, linear)
        depths = _DEPTH + (self._constant - self._x**2 / (2 * self._variance)).real
        depths += np.sum(centres * linear, axis=1) / 2
        ends = np.array([[1, 1], [0.5, -0.5]])
        variances = np.einsum("ie,kij,je->ke", ends, widths, ends)
        reaches = np.abs(centres @ ends) + np.sqrt(2 * np.abs(depths)[:, None] * variances)
        return float(reaches[depths > 0].max(initial=0.0))

    def on_grid(self, q: np.ndarray) -> tuple[np.ndarray, float]:
        """The kernel, as a matrix product for each slope, and the norm of its rounding error."""
        u, i = np.linspace(q[0], q[-1], 2 * q.size - 1), np.arange(q.size)
        y, at = 2 * u, (i[:, None] + i, i[:, None] - i + q.size - 1)
        kernel, errors = np.zeros((q.size, q.size), complex), np.zeros((q.size, q.size))
        for slope in np.unique(self._slope):
            k = np.flatnonzero(self._slope == slope)[:, None]
            f = -((u - self._x[k]) ** 2) / (2 * self._variance[k])
            g = 1j * self._p[k] * y - self._spread[k] * y**2 / 2
            constant = self._constant[k] + (top := g.real.max(axis=1, keepdims=True))
            left, right = _exp(constant + f).T, _exp(g - top)
            shear = 1j * slope * u[at[0]] * y[at[1]]
            kernel += (left @ right)[at] * np.exp(shear)
            relative = k.size + 8 * (1 + np.abs(self._constant[k]) + np.abs(f))
            widened = np.abs(right) * (1 + 16 * np.abs(g) / relative.min())
            sizes = (np.abs(left) * relative.T) @ widened
            errors += sizes[at] * np.exp(shear.real) * (1 + np.abs(shear))
        left_out = self._slope.size * q.size * math.exp(-_DEPTH)
        return kernel, UNIT_ROUNDOFF * float(np.linalg.norm(errors)) + left_out
