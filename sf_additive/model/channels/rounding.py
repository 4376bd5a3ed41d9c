"""What rounding and mended matrices do to a Gaussian circuit, followed gate by gate.

There are two kinds of bound. An error moves the *state* by its size times the energy that the light
has at that gate, and later gates cannot enlarge that. It moves the *moments* by its size times the
norm of the later gates, which is at most the product of their norms, and at most the root of the
largest variance at that gate times the largest at the end. `docs/explanation/round-off.md` derives
both.

An energy is ⟨x² + p²⟩, summed over modes.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtrtri

from additive_core.errors import UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model.states.base import InputState

# The relative error of one step of depth: that of a gate's entries, and that of applying them.
STEP = 6 * UNIT_ROUNDOFF
# Products of variances stay within the range of a double below this.
MAX_STRETCH = 1e60

# A gate's norm, and after that gate: the norm of a root of the covariance, α, and the phase.
Stage = tuple[float, float, complex, float]


def too_squeezed() -> UnsupportedError:
    return UnsupportedError(
        "The squeezing is too strong for double precision: rounding the wide quadrature wipes out "
        "the narrow one. Squeeze less, or leave out squeezers that undo each other."
    )


@functools.lru_cache(maxsize=4096)
def state_size(state: InputState) -> tuple[float, float]:
    """Bounds on 2‖nψ‖ + 1, which is 1 for the vacuum, and on Σ |⟨x + ip⟩| over the modes."""
    if state.modes > 1:
        return 2 * state.radius**2 + 1, 2 * state.radius * math.sqrt(state.modes)
    values, errors = state.moments(2)
    moments = np.abs(values) + errors
    return 2 * math.sqrt(moments[1, 1] + moments[2, 2]) + 1, 2 * float(moments[0, 1])


@dataclasses.dataclass
class InputErrors:
    """Bounds on what folding their one-mode gates has done to the inputs.

    Attributes:
        distance: That of the state, with its phase.
        covariance: The error of the covariance and of the matrix, in the spectral norm.
        mean: The error of the mean, in length.
        impurity: The part of `Model.impurity` that comes from Gaussian preparations.
    """

    distance: float = 0.0
    covariance: float = 0.0
    mean: float = 0.0
    impurity: float = 0.0

    def add(self, other: "InputErrors") -> None:
        """Count the errors of another, independent input."""
        self.distance += other.distance
        self.covariance = max(self.covariance, other.covariance)
        self.mean = math.hypot(self.mean, other.mean)
        self.impurity += other.impurity

    @classmethod
    def of(cls, stages: Sequence[Stage], size: float) -> "InputErrors":
        """The errors of one mode's folded gates, on a state of this `state_size`."""
        distance, width, mean = 0.0, 1.0, 0.0
        # The errors of the root and of the mean, carried on by each of the two bounds.
        direct, framed = [0.0, 0.0], [0.0, 0.0]
        for norm, new_width, shift, phase in stages:
            step = STEP * (2 + math.log(max(norm, 1.0)))
            errors = step * max(norm * width, new_width), step * max(norm * mean, 2 * abs(shift))
            width, mean = new_width, 2 * abs(shift)
            distance += 2 * (errors[0] * size**0.5 + errors[1]) * (width * size**0.5 + mean)
            distance += UNIT_ROUNDOFF * abs(phase)
            for k, error in enumerate(errors):
                direct[k], framed[k] = direct[k] * norm + error, framed[k] + error * width
        of_root, of_mean = (min(d, f * width) for d, f in zip(direct, framed, strict=True))
        return cls(distance, of_root * (2 * width + of_root), of_mean)


class Wear:
    """The sums over a channel's gates that bound its errors. They speak of vacuum inputs.

    Attributes:
        depths: For each mode, the steps of rounding on the longest path to it.
        mended: The distances of mended gates from the intended ones, summed.
        leak: The chances of loss that were too small to tell from rounding, summed.
        phase: The error of the phase.
        product: That of the squared norms of all gates.
        stretch: A bound on the largest variance on the way, classical noise aside.
        brightness: The energy of the means.
    """

    def __init__(self, modes: int) -> None:
        self.depths = [0.0] * modes
        self.mended = self.leak = self.phase = 0.0
        self.stretch = self.product = 1.0
        self._steps = 0.0
        # Classical noise aside, the covariance lies below the diagonal matrix of the gains.
        self._gains = [1.0] * modes
        self._gain = 1.0
        self._energy, self.brightness, self._noise = _Level(), _Level(), _Level()
        self._noise_added = 0.0
        # Sums over the squeezers of their errors, each weighed by the state that it leaves.
        self._of_state = self._of_matrix = self._of_mean = self._of_noise = 0.0

    def mix(self, modes: Sequence[int]) -> None:
        """Count a gate of norm 1. A product of k rows errs by about k√k roundings."""
        depths, steps = self.depths, float(len(modes))
        if steps > 12:
            steps *= math.sqrt(steps / 12)
        self._steps += steps
        depth = max([depths[mode] for mode in modes]) + steps
        for mode in modes:
            depths[mode] = depth
        if self._gain > 1:
            self._amplify(modes, 1.0)

    def add_noise(self, modes: Sequence[int], trace: float, is_classical: bool) -> None:
        """Count a covariance that joins the stored noise. That of loss raises no energy."""
        self.mix(modes)
        # Loss only replaces light, so the noise stays below the whole energy.
        left = 2 * len(self.depths) + self._energy.raised - self._noise.now
        trace = trace if is_classical else min(trace, max(left, 0.0))
        self._noise.move(trace)
        self._noise_added += trace
        if is_classical:
            self._energy.move(trace)

    def squeeze(
        self, modes: Sequence[int], gain: float, before: Sequence[float], after: Sequence[float]
    ) -> None:
        """Count a gate of norm √`gain`, from the modes' energies of (all, the mean, the noise)."""
        self.mix(modes)
        widest_before = min(self.widest, before[0])
        self._amplify(modes, gain)
        levels = self._energy, self.brightness, self._noise
        for level, old, new in zip(levels, before, after, strict=True):
            level.move(new - old)
        self.stretch = max(self.stretch, self.widest)
        widest = min(self.widest, after[0])
        # The rounding of r itself is relative, so it counts r times.
        step = STEP * (2 * len(modes) + math.log(gain) / 2)
        self._of_state += step * math.sqrt(gain * sum(before[:2]) * sum(after[:2]))
        self._of_matrix += step * math.sqrt(gain * widest_before * widest)
        self._of_mean += step * math.sqrt(gain * before[1] * widest)
        self._of_noise += 2 * step * gain * before[2] * widest

    @property
    def widest(self) -> float:
        """A bound on the largest variance now, classical noise aside.

        Variances come in pairs whose product is at least 1, so the energy gained bounds each.
        """
        return min(self._gain, max(self._energy.now, 0.0) + 2)

    def energies(self, sizes: np.ndarray, drift: float) -> tuple[float, float]:
        """Bounds on the energy on the way: in the order of the gates, and in any order.

        Args:
            sizes: For each input, its first `state_size` times its squeezing e^{2r}.
            drift: The sum of the second, times e^r.
        """
        inputs = 2 * (len(sizes) + self.stretch * float(np.sum(sizes - 1)))
        peak = inputs + self._energy.peak + self.brightness.peak
        raised = inputs + self._energy.raised + self.brightness.raised
        offset = 2 * self.stretch * drift
        return peak + offset * math.sqrt(peak), raised + offset * math.sqrt(raised)

    def distance(self, sizes: np.ndarray, drift: float) -> float:
        """A bound on the distance of the state from the intended one, with its phase."""
        peak, raised = self.energies(sizes, drift)
        # Gates of one depth share no mode, so together they see the energy once.
        mixing = STEP * min(self._depth * raised, (self._steps + 1) * peak)
        largest = float(sizes.max(initial=1.0)) + drift
        squeezing = self._of_state + math.sqrt(2 * len(sizes)) * self._noise_error
        return 2 * (mixing + largest * squeezing) + self.mended * peak + self.phase

    def moment_errors(self, squeezing: float) -> tuple[float, float]:
        """Bounds on the errors of an entry of the matrix or the covariance, and of the mean.

        `squeezing` is the largest e^{2r} of an input.
        """
        # The error is known by column, and a covariance takes products of rows.
        rows = 2 * math.sqrt(len(self.depths)) if max(squeezing, self._gain) > 1 else 1.0
        rounding, gain = STEP * self._depth * (1 + math.log(self._gain) / 2), self._gain
        slip, widest = rounding + self.mended, self.widest
        direct = squeezing * (rows * rounding + 2 * self.mended) + 2 * slip * self._noise_added
        slip = STEP * self._depth + self.mended
        framed = squeezing * rows * (slip * self.stretch + self._of_matrix) + self._noise_error
        framed += 2 * self.mended * self.stretch * self._noise.raised
        brightest = math.sqrt(self.brightness.raised)
        of_mean = math.sqrt(widest) * (slip * brightest * math.sqrt(self.stretch) + self._of_mean)
        of_mean = min(of_mean, (rounding + self.mended) * brightest * math.sqrt(gain))
        return min(gain * direct, widest * framed), of_mean

    @property
    def _depth(self) -> float:
        return max(self.depths, default=0.0) + 1

    @property
    def _noise_error(self) -> float:
        """The errors of the stored noise, each times the largest variance at its gate."""
        noise = self._noise
        mixing = min(self._depth * noise.raised, (self._steps + 1) * noise.peak)
        return 2 * STEP * mixing * self.stretch + self._of_noise

    def _amplify(self, modes: Sequence[int], gain: float) -> None:
        gain = min(gain * max([self._gains[mode] for mode in modes]), 1e200)
        for mode in modes:
            self._gains[mode] = gain
        self._gain = max(self._gain, gain)


@dataclasses.dataclass(slots=True)
class _Level:
    """An energy gained. `peak` bounds it in the order of the gates, and `raised` in any order."""

    now: float = 0.0
    peak: float = 0.0
    raised: float = 0.0

    def move(self, change: float) -> None:
        self.now += change + 8 * UNIT_ROUNDOFF * abs(change)
        self.peak = max(self.peak, self.now)
        self.raised += max(change, 0.0)


def covariance_error(covariance: np.ndarray) -> float:
    """What rounding its entries does to a Gaussian state; infinite if its narrow axis is lost.

    Moving the state along axis j takes an input quadrature of length √(V⁻¹)ⱼⱼ.
    """
    if not covariance.size:
        return 0.0
    scales = np.sqrt(np.abs(covariance.diagonal()) + 1)
    try:
        root = np.linalg.cholesky(covariance / np.outer(scales, scales))
    except np.linalg.LinAlgError:
        return math.inf
    inverse = dtrtri(root, lower=True)[0]
    error = 2 * STEP * float(np.linalg.norm(inverse, axis=0).sum()) ** 2
    return error if error < 1 else math.inf
