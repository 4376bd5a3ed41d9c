"""What the errors of the moments of Gaussian light do to a probability, however small it is.

An error of the moments adds or removes photons, two at a time. So it moves the chance of a pattern
by a share of the chances of the patterns with fewer photons. The methods page has the proofs.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from sf_additive.model import gates
from sf_additive.model.channels.rounding import STEP
from sf_additive.model.kernels.products import complex_form
from sf_additive.model.linear import Model
from sf_additive.model.reduced import Reduced

# The factors by which taking one photon away may be supposed to raise the chance of a pattern.
RATIOS = np.geomspace(1, 1e16, 129)
# Of fewer mean photons than this, the rounding of the covariance takes a third of the digits.
FAINT_PHOTONS = 1e-5


@dataclasses.dataclass(frozen=True)
class MomentErrors:
    """Bounds on the error of a covariance in the spectral norm, and of a mean in length."""

    covariance: float
    mean: float

    @classmethod
    def of(cls, model: Model, reduced: Reduced) -> Self:
        """The errors of `reduced`. A thermal photon that the model left out adds at most 2V."""
        left_out = 4 * model.impurity and 4 * model.impurity * np.linalg.norm(reduced.covariance, 1)
        largest = float(np.abs(reduced.mean).max(initial=0.0))
        return cls(reduced.rounding + float(left_out), reduced.rounding * (1 + largest))

    def plus(self, covariance: float, mean: float = 0.0) -> Self:
        """These errors, with the backward error of a computation."""
        return type(self)(self.covariance + covariance, self.mean + mean)

    def of_logarithm(self, rows: int, length: float, stiffness: float = 1.0) -> float:
        """What they do to −(ln det M + mᵀM⁻¹m)/2, where M is the covariance plus a constant.

        M has so many `rows`, ‖M⁻¹‖ is at most `stiffness`, and |m| is at most `length`.
        """
        if not (share := self.covariance * stiffness) < 0.5:
            return np.inf
        pulled = stiffness * (length + self.mean)
        first_order = (rows * share + self.covariance * pulled**2) / 2 + self.mean * pulled
        return first_order / (1 - share)


def faint_photons(
    model: Model, modes: Sequence[int], drift: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The mean photons that the covariance gives these modes, with errors of about u√photons.

    The covariance holds them only as a difference from the vacuum. Here each a goes back through
    the gates as α·a + β·a†, and its photons are what squeezers add to ‖β‖², and what noise adds.
    The gates' own arguments may have moved them by `drift`.
    """
    wear, squeezers = model.channel.wear, np.flatnonzero(model.squeezing).tolist()
    steps = [*(gates.Squeeze(m, model.squeezing[m]) for m in squeezers), *model.channel.gates]
    gain = min(wear.product**0.5, wear.stretch**3) * math.exp(np.abs(model.squeezing).max())
    rounding = STEP * sum(len(gates.modes_of(g)) ** 1.5 + 2 + math.log(gain) for g in steps)
    slip = gain * (rounding + wear.mended + model.input_errors.covariance + drift)
    rows = np.zeros((2, len(modes), model.modes), complex)  # α, and the conjugate of β.
    rows[0, range(len(modes)), modes] = 1.0
    photons, errors = np.zeros((2, len(modes)))
    for gate in reversed(steps):
        (a, b, noise), after = _moves(gate), rows[..., gates.modes_of(gate)]
        rows[..., gates.modes_of(gate)] = before = after @ a + (after[::-1] @ b).conj()
        if b.any():
            new, old = np.linalg.norm([before[1], after[1]], axis=2)
            photons += new**2 - old**2
            errors += 3 * slip * (new + old + slip)
        if noise is not None:
            alpha, beta = after[0], after[1].conj()
            k = np.stack([alpha + beta, 1j * (alpha - beta)], axis=2).reshape(len(modes), -1) / 2
            photons += np.sum(k.conj() @ noise * k, axis=1).real
            # Only the thermal photons of a loss are exact. Other noise is as good as a covariance.
            size, is_rounded = np.linalg.norm(k, axis=1) + slip, not isinstance(gate, gates.Loss)
            errors += 3 * slip * size * (np.linalg.norm(noise) * (1 + size) + is_rounded * size)
    return photons, errors


def _moves(gate: gates.Gate) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A and B of a ↦ Aa + Ba†, and the covariance that the gate then adds in normal order."""
    one = np.eye(len(gates.modes_of(gate)))
    match gate:
        case gates.Passive():
            return gate.matrix, 0 * one, None
        case gates.Rotate():
            return np.exp(1j * gate.angle) * one, 0 * one, None
        case gates.Loss():
            return math.sqrt(gate.transmission) * one, 0 * one, 2 * gate.noise * np.eye(2)
        case gates.Squeeze():
            u, v = gates.squeezer(gate.zeta)
            return u * one, v * one, None
        case gates.Active():
            return *complex_form(gate.matrix), None
        case gates.Noise():
            return one, 0 * one, gate.covariance
    assert isinstance(gate, gates.PrepareGaussian)
    return one, 0 * one, gate.covariance - np.eye(len(gate.covariance))


def pattern_scales(chances: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each κ of `RATIOS`, a p such that no true chance with j photons fewer exceeds p·κʲ.

    Args:
        chances: For each j from 0, a bound on such chances as they were computed.
        shares: For each κ, how much of p·κʲ the errors may have moved them by.
    """
    logs = np.log(np.maximum(chances, 1e-300)) - np.outer(np.log(RATIOS), np.arange(chances.size))
    return np.where(shares < 0.5, np.exp(logs.max(axis=1)) / (1 - np.minimum(shares, 0.5)), np.inf)
