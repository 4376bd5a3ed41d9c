"""Proven bounds on how quickly each argument of a channel moves the light.

They come from the first four cumulants of the light at each gate, so they do not grow with the
number of modes. `docs/methods-gradients.md` has the proofs.
"""

import functools
import math

import numpy as np

from sf_additive.model.derivatives.affine.channel import Channel
from sf_additive.model.free_gates import OMEGA

_FIRST_MODE = np.diag([1.0, 1.0, 0.0, 0.0])
# The moments are far more precise than this, and a bound needs no more.
_MARGIN = 1.001


class Speeds:
    """A move is dr = L r + drift on the light after its gate, and more noise.

    Attributes:
        generators: L for each move.
        means, covariances: Those of the light after the gate of each move.
        kurtosis: The fourth cumulant of any quadratic form H is at most this times Tr[(HV)²].
    """

    def __init__(self, channel: Channel) -> None:
        self.channel, gate_of, network = channel, channel.gate_of, channel.network
        self.means, self.covariances = (each[gate_of] for each in channel.local_moments())
        matrices, keeps = channel.matrices[gate_of], network.keeps[gate_of]
        inverses = matrices.swapaxes(1, 2).copy()
        is_kept = (keeps >= 0) & channel.by_matrix.any(axis=(1, 2))
        inverses[is_kept] = np.linalg.inv(matrices[is_kept])
        self.generators = channel.by_matrix @ inverses
        self.heat = np.append(channel.heat, np.zeros((1, 2, 2)), axis=0)[channel.tap_of]
        self.shifts = np.append(channel.shifts, np.zeros((1, 2)), axis=0)[channel.tap_of]
        # Loss is the part of L that is no unitary gate.
        self._fading = np.trace(self.generators, axis1=1, axis2=2) / 2
        self._forms = OMEGA.T @ (self.generators - np.multiply.outer(self._fading, _FIRST_MODE))
        self.kurtosis = _kurtosis(channel)

    @functools.cached_property
    def of_state(self) -> np.ndarray:
        """For each argument, a bound on the trace norm of the derivative of ρ."""
        channel, rates = self.channel, 2 * self._deviations(self._forms, self.channel.by_shift)
        own = self.covariances[:, :2, :2]
        photons = (np.trace(own, axis1=1, axis2=2) + np.sum(self.means[:, :2] ** 2, axis=1) - 2) / 4
        if self._fading.any():
            spread = self._deviations(_FIRST_MODE[None], 0 * channel.by_shift)
            rates += 2 * np.abs(self._fading) * (2 * np.abs(photons) + spread)
        moved = self.generators[:, :2, :2] @ self.heat
        diffusion = channel.by_heat - moved - moved.swapaxes(1, 2)
        if diffusion.any():
            sizes = (
                np.abs(np.linalg.eigvalsh(diffusion)).sum(axis=1) * np.linalg.eigvalsh(own)[:, 1]
            )
            rates += sizes * (1 + math.sqrt(3 + self.kurtosis)) / 4
        return np.asarray(_MARGIN * (channel.by_argument(rates) + 2 * channel.core_speeds))

    @functools.cached_property
    def of_vector(self) -> np.ndarray:
        """The same for the norm of that of ψ, if every gate is unitary."""
        channel, means = self.channel, self.means
        second = self.covariances + means[:, :, None] * means[:, None]
        weyl = np.sum(self._forms * second, axis=(1, 2)) / 4
        normal = weyl - np.trace(self._forms, axis1=1, axis2=2) / 4
        is_passive = channel.network.layers[channel.gate_of] == 0
        lengths = [np.linalg.norm(v, axis=1) for v in (channel.by_shift, means[:, :2], self.shifts)]
        average = np.abs(np.where(is_passive, normal, weyl))
        average += lengths[0] * (lengths[1] / 2 + lengths[2] / 4)
        speeds = np.hypot(average, self._deviations(self._forms, channel.by_shift))
        return np.asarray(_MARGIN * (channel.by_argument(speeds) + channel.core_speeds))

    def _deviations(self, forms: np.ndarray, drifts: np.ndarray) -> np.ndarray:
        """Bounds on the standard deviation of the generator rᵀHr/4 + (Ωᵀ·drift)·r/2."""
        weighed, turned = forms @ self.covariances, forms @ OMEGA
        classical = np.einsum("sab,sba->s", weighed, weighed)
        variances = (2 + 1e-9 + self.kurtosis) * classical + 2 * np.einsum(
            "sab,sba->s", turned, turned
        )
        slopes = (forms @ self.means[..., None])[..., 0] + drifts @ OMEGA[:2]
        linear = np.einsum("sa,sab,sb->s", slopes, self.covariances, slopes)
        return np.asarray(np.sqrt(np.maximum(variances, 0)) / 4 + np.sqrt(np.abs(linear)) / 2)


def _kurtosis(channel: Channel) -> float:
    """The largest eigenvalue of any core's fourth cumulant, where its covariance is 1."""
    cumulants = channel.cumulants
    roots = np.linalg.inv(np.linalg.cholesky(cumulants.tensor(2) + np.eye(2)))
    pairs = np.einsum("kab,kcd->kacbd", roots, roots).reshape(-1, 4, 4)
    forms = pairs @ cumulants.tensor(4).reshape(-1, 4, 4) @ pairs.swapaxes(1, 2)
    return float(np.linalg.eigvalsh(forms).max(initial=0.0))
