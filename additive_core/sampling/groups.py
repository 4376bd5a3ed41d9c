"""An error bar for a plain mean of samples of which only the variance is bounded.

The samples come in equal groups. A robust centre of the groups' means is within a proven radius of
the true value, and the distance of the plain mean from that centre is seen.
`docs/explanation/concentration.md` has the proofs. Only the groups' means enter, so any linear map
may be applied to each first.
"""

import dataclasses
import functools
import math

import numpy as np
from scipy.special import betaincinv

# Catoni's centre is found to within this share of its radius.
_PRECISION = 0.01


@dataclasses.dataclass(frozen=True)
class Groups:
    """`count` groups, where each side of each entry may fail with the chance e^(−`log_odds`)."""

    count: int
    log_odds: float

    @classmethod
    def choices(cls, log_odds: float) -> list["Groups"]:
        """From the fewest groups to the tightest radius."""
        medians = [count for count in (1, 3, 5, 9, 17, 33) if count <= 2 * log_odds]
        soft = [math.ceil(times * log_odds) for times in (3, 4, 8, 16)]
        return [cls(count, log_odds) for count in medians + soft]

    @property
    def _is_median(self) -> bool:
        return self.count <= 2 * self.log_odds

    @functools.cached_property
    def radius(self) -> float:
        """In units of the deviation of the mean of all samples."""
        if self._is_median:
            half = (self.count + 1) // 2
            chance = max(float(betaincinv(half, half, math.exp(-self.log_odds))), 1e-300)
            return math.sqrt(self.count * (1 / chance - 1)) * (1 + 1e-9)
        spare = self.count - 2 * self.log_odds
        return math.sqrt(2 * self.log_odds * self.count / spare) * (1 + _PRECISION)

    def centre(self, means: np.ndarray, deviation: float) -> np.ndarray:
        """From the groups' means on the first axis, and the deviation of the mean of them all."""
        if self._is_median:
            return np.asarray(np.median(means, axis=0))
        radius = self.radius * deviation / (1 + _PRECISION)
        rate, step = radius / (self.count * deviation**2 + radius**2), _PRECISION * radius
        flat = means.reshape(self.count, -1)
        centre = flat.mean(axis=0)
        is_off = (_pull(flat, centre - step, rate) < 0) | (_pull(flat, centre + step, rate) > 0)
        off = flat[:, is_off]
        low, high = off.min(axis=0), off.max(axis=0)
        for _ in range(math.frexp((high - low).max(initial=0.0) / step)[1]):
            middle = (low + high) / 2
            is_above = _pull(off, middle, rate) >= 0
            low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
        centre[is_off] = (low + high) / 2
        return np.asarray(centre.reshape(means.shape[1:]))


def _pull(means: np.ndarray, centre: np.ndarray, rate: float) -> np.ndarray:
    """Σ ψ(rate·(mean − centre)), with the ψ of `soft_truncate`."""
    t = np.clip(rate * (means - centre), -math.sqrt(2), math.sqrt(2))
    return np.asarray(np.sum(t - t * t * t / 6, axis=0))
