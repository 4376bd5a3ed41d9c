"""What the errors of the moments of Gaussian light do to a probability, however small it is.

An error of the moments adds or removes photons, two at a time. So it moves the chance of a pattern
by a share of the chances of the patterns with fewer photons. The methods page has the proofs.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from sf_additive.methods.gaussian.entrywise import Ball, Walk
from sf_additive.model import gates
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


def entrywise_moments(model: Model, modes: Sequence[int], reduced: Reduced) -> Ball:
    """`Walk.moments` of these modes of a model, of which `reduced` is the state."""
    wear, folding = model.channel.wear, model.input_errors.covariance
    squeezers = (gates.Active((m,), each, folding) for m, each in enumerate(model.squeezers))
    steps = [
        dataclasses.replace(g, error=g.error + folding) if isinstance(g, gates.Noise) else g
        for g in (*squeezers, *model.channel.gates)
    ]
    gain = min(wear.product**0.5, wear.stretch**3) * math.exp(np.abs(model.squeezing).max())
    found = Walk(steps, gain, gain * (wear.mended + folding)).moments(modes, model.modes)
    # Mended gates move each a = α·a + β·a† by `slip`. ⟨a†a⟩ is β̄·β, and ⟨aa⟩ is α·β.
    at, slip = np.arange(2 * len(modes)), gain * wear.mended
    lengths = np.sqrt((np.abs(found.centre) + found.radius)[0, at, at ^ 1]) + slip
    is_pair = at[:, None] % 2 == at % 2
    found.radius[0, :-1, :-1] += 3 * slip * (lengths[:, None] + lengths + is_pair)
    mean = reduced.mean.view(complex) / 2
    found.centre[0, -1, :-1] = found.centre[0, :-1, -1] = np.ravel([mean, mean.conj()], "F")
    found.radius[0, -1] = found.radius[0, :, -1] = MomentErrors.of(model, reduced).mean
    found.radius[0] += 4 * model.impurity * np.linalg.norm(reduced.covariance, 1)
    found.radius[0, -1, -1] = 0.0
    return found


def pattern_scales(chances: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each κ of `RATIOS`, a p such that no true chance with j photons fewer exceeds p·κʲ.

    Args:
        chances: For each j from 0, a bound on such chances as they were computed.
        shares: For each κ, how much of p·κʲ the errors may have moved them by.
    """
    logs = np.log(np.maximum(chances, 1e-300)) - np.outer(np.log(RATIOS), np.arange(chances.size))
    return np.where(shares < 0.5, np.exp(logs.max(axis=1)) / (1 - np.minimum(shares, 0.5)), np.inf)
