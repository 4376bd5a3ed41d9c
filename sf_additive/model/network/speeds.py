"""Proven bounds on how quickly each argument of a network moves the light.

They come from the first four cumulants of the light at each gate, so they do not grow with the
number of modes. `docs/explanation/photonic-gradients.md` has the proofs.
"""

import functools
import math

import numpy as np

from sf_additive.model.network.forms import OMEGA, parts_of
from sf_additive.model.network.network import BoundNetwork
from sf_additive.model.network.reading import spread

_FIRST_MODE = np.diag([1.0, 1.0, 0.0, 0.0])
# The moments are far more precise than this, and a bound needs no more.
_MARGIN = 1.001


class Speeds:
    """Moving an argument makes dr = L r + drift on the light after its gate, and more noise.

    Attributes:
        generators: L for each argument.
        by_shift, by_heat: The derivatives of its gate's s and classical noise.
        shifts, heat: Those themselves.
        means, covariances: Those of the light after its gate.
        kurtosis: The fourth cumulant of any quadratic form H is at most this times Tr[(HV)²].
    """

    def __init__(self, bound: BoundNetwork) -> None:
        self._bound, gate_of = bound, bound.gate_of
        self.means, self.covariances = (each[gate_of] for each in _local_moments(bound))
        matrices, self.shifts, self.heat = parts_of(bound.forms[gate_of])
        by_matrix, self.by_shift, self.by_heat = parts_of(bound.tangents)
        inverses = matrices.swapaxes(1, 2).copy()
        is_kept = (bound.network.keeps[gate_of] >= 0) & by_matrix.any(axis=(1, 2))
        inverses[is_kept] = np.linalg.inv(matrices[is_kept])
        self.generators = by_matrix @ inverses
        # Loss is the part of L that is no unitary gate.
        self._fading = np.trace(self.generators, axis1=1, axis2=2) / 2
        self._forms = OMEGA.T @ (self.generators - np.multiply.outer(self._fading, _FIRST_MODE))
        self.kurtosis = _kurtosis(bound)

    @functools.cached_property
    def of_state(self) -> np.ndarray:
        """For each argument, a bound on the trace norm of the derivative of ρ."""
        rates = 2 * self._deviations(self._forms, self.by_shift)
        own = self.covariances[:, :2, :2]
        photons = (np.trace(own, axis1=1, axis2=2) + np.sum(self.means[:, :2] ** 2, axis=1) - 2) / 4
        if self._fading.any():
            deviation = self._deviations(_FIRST_MODE[None], 0 * self.by_shift)
            rates += 2 * np.abs(self._fading) * (2 * np.abs(photons) + deviation)
        moved = self.generators[:, :2, :2] @ self.heat
        diffusion = self.by_heat - moved - moved.swapaxes(1, 2)
        if diffusion.any():
            sizes = np.abs(np.linalg.eigvalsh(diffusion)).sum(axis=1)
            sizes *= np.linalg.eigvalsh(own)[:, 1]
            rates += sizes * (1 + math.sqrt(3 + self.kurtosis)) / 4
        return np.asarray(_MARGIN * (rates + 2 * self._bound.input_speeds))

    @functools.cached_property
    def of_vector(self) -> np.ndarray:
        """The same for the norm of that of ψ, if every gate is unitary."""
        bound, means = self._bound, self.means
        second = self.covariances + means[:, :, None] * means[:, None]
        weyl = np.sum(self._forms * second, axis=(1, 2)) / 4
        normal = weyl - np.trace(self._forms, axis1=1, axis2=2) / 4
        is_passive = bound.network.layers[bound.gate_of] == 0
        lengths = [np.linalg.norm(v, axis=1) for v in (self.by_shift, means[:, :2], self.shifts)]
        average = np.abs(np.where(is_passive, normal, weyl))
        average += lengths[0] * (lengths[1] / 2 + lengths[2] / 4)
        speeds = np.hypot(average, self._deviations(self._forms, self.by_shift))
        return np.asarray(_MARGIN * (speeds + bound.input_speeds))

    def _deviations(self, forms: np.ndarray, drifts: np.ndarray) -> np.ndarray:
        """Bounds on the standard deviation of the generator rᵀHr/4 + (Ωᵀ·drift)·r/2."""
        weighed, turned = forms @ self.covariances, forms @ OMEGA
        classical, quantum = (np.einsum("sab,sba->s", each, each) for each in (weighed, turned))
        variances = (2 + 1e-9 + self.kurtosis) * classical + 2 * quantum
        slopes = (forms @ self.means[..., None])[..., 0] + drifts @ OMEGA[:2]
        linear = np.einsum("sa,sab,sb->s", slopes, self.covariances, slopes)
        return np.asarray(np.sqrt(np.maximum(variances, 0)) / 4 + np.sqrt(np.abs(linear)) / 2)


def _local_moments(bound: BoundNetwork) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of each gate's four quadratures, just after it."""
    network, count = bound.network, len(bound.inputs)
    added = np.zeros((len(bound.noise), 4, 5))
    added[..., :4], added[:, :2, 4] = bound.noise, bound.shifts
    added[:count, :2, 4], added[:count, :2, :2] = bound.cumulants[:2]
    size = 2 * network.modes + 2
    moments, local = np.zeros((size, size + 1)), np.zeros((len(bound.forms), 4, 5))
    for stage in network.stages:
        if isinstance(stage, slice):
            spread(moments, bound.gates(stage), added, local[stage])
        elif stage.is_noise:
            moments[np.ix_(stage.rows, stage.rows)] += stage.matrix
        else:
            moments[stage.rows] = stage.matrix @ moments[stage.rows]
            moments[:, stage.rows] = moments[:, stage.rows] @ stage.matrix.T
    return local[..., 4], local[..., :4] + np.eye(4)


def _kurtosis(bound: BoundNetwork) -> float:
    """The largest eigenvalue of any input's fourth cumulant, where its covariance is 1."""
    _, second, _, fourth = bound.cumulants
    roots = np.linalg.inv(np.linalg.cholesky(second + np.eye(2)))
    pairs = np.einsum("kab,kcd->kacbd", roots, roots).reshape(-1, 4, 4)
    forms = pairs @ fourth.reshape(-1, 4, 4) @ pairs.swapaxes(1, 2)
    return float(np.linalg.eigvalsh(forms).max(initial=0.0))
