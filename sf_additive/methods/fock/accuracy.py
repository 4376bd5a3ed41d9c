"""How far a held vector φ is from the true one ψ, and what that can do to a result.

No gate or projection stretches Δ = ψ − φ, so the norms that the steps lose add up. A moment or a
homodyne outcome is unbounded, and needs more: a bound on the high moments of ψ, which follows from
the gates alone. With A = √(N + ORDER), Hölder's inequality then gives
‖AᵈΔ‖ ≤ ‖Δ‖^(1 − d/k) ‖AᵏΔ‖^(d/k).
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from additive_core.results import ErrorBound
from sf_additive.model import gates
from sf_additive.model.fock_space import CUBIC_GRID
from sf_additive.model.states.base import MAX_DEGREE as ORDER
from sf_additive.model.states.base import InputState
from sf_additive.model.states.fock import Fock

HIGH_LEVELS = "the Fock levels above the cutoff"
# A homodyne outcome may magnify the distance by this much before the proof is of no use.
_LARGEST_GAIN = 1e3


@dataclasses.dataclass(slots=True)
class Accuracy:
    """What is known of ψ. After a measurement it is scaled as φ is, to keep ‖φ‖ ≤ 1.

    Attributes:
        truncation, round_off: The two parts of a bound on ‖Δ‖.
        residue: The trace norm of what the true state has beside ψ, such as a faint impurity.
        most: The most photons that the true state can hold.
        order, log_scale, log_radius: ln ‖Aᵈψ‖ ≤ log_scale + d·log_radius for all d ≤ order.
        earlier: The part of `distance` from before the vacuum in the next homodyne outcome.
    """

    truncation: float = 0.0
    round_off: float = 0.0
    residue: float = 0.0
    most: float = 0.0
    order: int = ORDER
    log_scale: float = 0.0
    log_radius: float = math.log(ORDER) / 2
    unproven: frozenset[str] = frozenset()
    earlier: float = 0.0

    @classmethod
    def of_input(cls, state: InputState, distance: float) -> "Accuracy":
        if isinstance(state, Fock):
            return cls(most=state.photons, log_radius=math.log(state.photons + ORDER) / 2)
        radius = np.logaddexp(math.log(ORDER) / 2, state.log_growth()[ORDER] / ORDER)
        return cls(distance, residue=state.residue, most=math.inf, log_radius=float(radius))

    @property
    def distance(self) -> float:
        return self.truncation + self.round_off

    def bound(self, gain: float) -> ErrorBound:
        """The error of what moves by `gain`·‖Δ‖, and by the residue.

        The gain is 1 for an amplitude, and 2 for the trace norm of a normalised density matrix.
        """
        round_off = gain * self.round_off + self.residue
        return ErrorBound(
            truncation=gain * self.truncation, round_off=round_off, unproven=self.unproven
        )

    def times(self, other: "Accuracy") -> "Accuracy":
        """The accuracy of the product of two states."""
        grown, others_grown = 1 + self.distance, 1 + other.distance
        radii = 2 * self.log_radius, 2 * other.log_radius  # The vacuum adds nothing to A.
        return Accuracy(
            self.truncation + grown * other.truncation,
            self.round_off + grown * other.round_off,
            self.residue * (others_grown**2 + other.residue) + other.residue * grown**2,
            self.most + other.most,
            min(self.order, other.order),
            self.log_scale + other.log_scale,
            np.logaddexp(*radii) / 2 if self.most and other.most else max(radii) / 2,
            self.unproven | other.unproven,
            self.earlier + other.earlier,
        )

    def follow(self, gate: gates.Squeeze | gates.Displace | gates.Cubic) -> None:
        """Bound the moments after a gate that changes the photon number.

        Under a generator X, ln ‖Aᵈψ‖ grows no faster than the Hermitian part of AᵈXA⁻ᵈ is large.
        That has two bands, whose entries are those of X times sinh of the step in ln Aᵈ.
        """
        self.most = math.inf
        match gate:
            case gates.Squeeze():
                self.log_radius += 1.18 * abs(gate.zeta)
            case gates.Displace():
                self.log_radius += 1.05 * abs(gate.alpha) / math.sqrt(ORDER)
            case gates.Cubic():  # a ↦ a + iγ(a + a†)²/2, so a radius R becomes 2R(1 + |γ|R).
                kick = math.log(abs(gate.gamma) or math.ulp(0.0)) + self.log_radius
                self.log_radius += math.log(2) + np.logaddexp(0.0, kick)
                self.order //= 2
                self.unproven |= {CUBIC_GRID}

    def divide(self, norm: float) -> None:
        """Follow a division of the vector."""
        self.truncation /= norm
        self.round_off /= norm
        self.residue = self.residue / norm / norm
        self.log_scale -= math.log(norm)

    def normalise(self, norm: float) -> None:
        """Compare the two as unit vectors: the sine of their angle is at most ‖Δ‖/‖φ‖."""
        self.divide(norm)
        if (spent := 2 * self.distance + self.residue) >= 1 - 1e-9:
            self.truncation = math.inf
            return
        stretch = 1 + self.distance**2
        self.log_scale -= math.log1p(-self.distance)
        self.residue *= 2 / (1 - spent)
        self.truncation *= stretch
        self.round_off *= stretch

    def set_apart(self, high: int) -> None:
        """Set the error so far apart. Later ones are measured from φ, whose moments thus count."""
        self.earlier = self.distance
        self.log_scale = max(self.log_scale, 0.0)
        self.log_radius = max(self.log_radius, math.log(high + ORDER) / 2)

    def follow_homodyne(self, high: int, variance: float = 0.0) -> None:
        """Follow ⟨q|, by |f(q)|² ≤ ‖f‖‖f′‖ with ‖f′‖ ≤ √2‖Af‖. `high` is the top total of φ.

        Fresh vacuum of this `variance` bounds |f(q)|² of the `earlier` error by ‖f‖²/√(π·variance).
        """
        share = self.earlier / self.distance * (1 - 1e-9) if variance and self.earlier else 0.0
        later = dataclasses.replace(self, truncation=(1 - share) * self.distance, round_off=0.0)
        slope = min(later._log_slope(high), math.log(self.most + 0.5) / 2)
        if slope > 2 * math.log(_LARGEST_GAIN):
            slope = math.log(high + ORDER) / 2
            self.unproven |= {HIGH_LEVELS}
        gain = 2**0.25 * math.exp(slope / 2)
        self.residue *= gain**2
        if share:
            gain = (1 - share) * gain + share * min(gain, (math.pi * variance) ** -0.25)
        self.truncation *= gain
        self.round_off *= gain
        self.earlier = 0.0
        self.log_scale += math.log(2) / 4 + self.log_radius / 2
        self.order = max(self.order - 1, 0)

    def of_moment(
        self, powers: Sequence[tuple[int, int]], typical: float, high: int, allowed: float
    ) -> ErrorBound:
        """The error of ⟨w⟩ for w = ∏ a†ᵖaᑫ over modes, with ‖wφ‖, ‖w†φ‖ ≤ `typical`.

        It is at most 2‖Δ‖·typical + ‖aᵖΔ‖‖aᑫΔ‖. Where the proof puts the last term above
        `allowed`, it is estimated from the top levels of φ, and the bound says so.
        """
        degree = max(sum(p for p, _ in powers), sum(q for _, q in powers))
        if not degree:
            return self.bound(2)

        def second_order(log_slope: float) -> float:
            # ∏ nₘ^qₘ ≤ N^q ∏ (qₘ/q)^qₘ, by the inequality of the means.
            log = 0.0
            for side in zip(*powers, strict=True):
                log += sum(q * (log_slope + math.log(q / sum(side)) / 2) for q in side if q)
            return (self.distance**2 + self.residue) * math.exp(min(log, 700.0))

        slope = self._log_slope(high) if degree <= self.order else math.inf
        lost = second_order(min(slope, math.log(self.most + 1) / 2))
        unproven: frozenset[str] = frozenset()
        if lost > allowed and math.isinf(self.most):
            lost, unproven = second_order(math.log(2 * high + degree) / 2), frozenset({HIGH_LEVELS})
        return self.bound(2 * typical) + ErrorBound(truncation=lost, unproven=unproven)

    def _log_slope(self, high: int) -> float:
        """An s with ‖AᵈΔ‖ ≤ e^{ds}·distance for d ≤ `order`, and the same for the residue."""
        if not self.order:
            return math.inf
        true = self.log_scale + self.order * self.log_radius
        both = np.logaddexp(true, self.order * math.log(high + ORDER) / 2)
        smallest = min(self.distance or 1.0, math.sqrt(self.residue) or 1.0, 1.0)
        return float(both - math.log(smallest)) / self.order
