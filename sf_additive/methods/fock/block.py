"""The state φ of modes that have met, the changes of its shape, and its distance from the true ψ.

No gate or projection stretches Δ = ψ − φ, so the norms that the steps lose add up. A moment or a
homodyne outcome is unbounded, and needs more: a bound on the high moments of ψ, which follows from
the gates alone. With A = √(N + ORDER), Hölder's inequality then gives
‖AᵈΔ‖ ≤ ‖Δ‖^(1 − d/k) ‖AᵏΔ‖^(d/k).
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from sf_additive.methods.fock.basis import Basis, basis_of, dimension, ranks, sector_starts
from sf_additive.methods.fock.schedule import CostMeter, compression_seconds
from sf_additive.model import gates
from sf_additive.model.fock_space import CUBIC_GRID, least_rank, narrowed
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


@dataclasses.dataclass(slots=True, eq=False)
class FockBlock:
    """ρ = ΨΨ†, with Ψ of shape (states of the basis, rank) and of norm at most 1."""

    modes: list[int]
    basis: Basis
    psi: np.ndarray
    accuracy: Accuracy

    @property
    def rank(self) -> int:
        return int(self.psi.shape[1])

    def populations(self) -> np.ndarray:
        """The weight of each state."""
        return squared_rows(self.psi)

    def totals(self) -> np.ndarray:
        """The weight of each photon total of the basis."""
        return np.add.reduceat(self.populations(), self.basis.starts[:-1])

    def at(self, counts: np.ndarray, rows: Sequence[int]) -> np.ndarray:
        """The rows of Ψ for the columns of `counts`, in which `rows` stand for our modes."""
        index, total = ranks(counts, rows)
        found = self.psi.take(index - self.basis.first, axis=0, mode="clip")
        return np.where(((total < self.basis.low) | (total > self.basis.high))[:, None], 0, found)

    def normalise(self) -> None:
        norm = float(np.linalg.norm(self.psi))
        self.accuracy.normalise(norm or UNIT_ROUNDOFF)
        self.accuracy.round_off += (self.psi.size + 4) * UNIT_ROUNDOFF
        self.psi /= norm or 1.0

    def trim(self, tolerance: float) -> None:
        """Drop the lowest and the highest totals, up to a norm of `tolerance`."""
        basis = self.basis
        first, last, lost = heavy_range(self.totals(), tolerance)
        self.psi = self.psi[basis.starts[first] : basis.starts[last + 1]]
        if len(self.psi) < basis.size:
            self.basis = basis_of(basis.modes, basis.low + first, basis.low + last)
            self.accuracy.truncation += lost

    def pieces(self, axes: Sequence[int], meter: CostMeter) -> list[np.ndarray]:
        """Ψ as one matrix for each photon total of the other modes.

        Its rows are the states of `axes` from the vacuum up, and its columns are the states of the
        others, each with every column of Ψ.
        """
        meter.reshape(len(self.modes), dimension(len(self.modes), self.basis.high), self.rank)
        places, heights, ends = layout(self.basis, axes)
        flat = np.zeros((ends[-1], self.rank), complex)
        flat[places] = self.psi
        parts = np.split(flat, ends[:-1])
        return [part.reshape(height, -1) for part, height in zip(parts, heights, strict=True)]

    def trace_out(self, gone: set[int], tolerance: float, meter: CostMeter) -> None:
        """Turn some modes into columns of Ψ, and keep the fewest columns that hold the state."""
        axes = [axis for axis, mode in enumerate(self.modes) if mode not in gone]
        pieces, dropped = self.pieces(axes, meter), 0.0
        for k, piece in enumerate(pieces):
            # The decomposition costs the square of the columns, and most are too light to matter.
            weights = squared_rows(piece.T)
            is_light = weights < (tolerance / 4) ** 2 / (weights.size * len(pieces))
            is_light[weights.argmax()] = False
            dropped += weights[is_light].sum()
            rows, columns = (piece := piece[:, ~is_light]).shape
            if columns > rows:
                meter.spend(compression_seconds(rows, columns))
                self.accuracy.round_off += 8 * (rows + columns) * UNIT_ROUNDOFF
            pieces[k] = narrowed(piece) if columns > rows else piece
        size, columns = len(pieces[0]), sum(piece.shape[1] for piece in pieces)
        meter.spend(compression_seconds(size, columns), size * min(columns, 5 * size))
        self.psi, lost = least_rank(((0, piece) for piece in pieces), size, tolerance / 2)
        self.accuracy.truncation += lost + math.sqrt(dropped)
        self.accuracy.round_off += 8 * (size + 3 * columns) * UNIT_ROUNDOFF
        self.modes = [self.modes[axis] for axis in axes]
        self.basis = basis_of(len(axes), 0, self.basis.high)
        self.trim(tolerance)


def squared_rows(psi: np.ndarray) -> np.ndarray:
    real = np.ascontiguousarray(psi).view(float)
    squares: np.ndarray = np.einsum("ij,ij->i", real, real)
    return squares


def heavy_range(weights: np.ndarray, tolerance: float) -> tuple[int, int, float]:
    """The first and the last entry to keep, and the norm, at most `tolerance`, of the others."""
    each = tolerance**2 / 2
    top = min(int(np.searchsorted(np.cumsum(weights[::-1]), each, "right")), weights.size - 1)
    last = weights.size - 1 - top
    first = min(int(np.searchsorted(np.cumsum(weights), each, "right")), last)
    return first, last, math.sqrt(weights[:first].sum() + weights[last + 1 :].sum())


def layout(basis: Basis, axes: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each state's place in `FockBlock.pieces` laid end to end, their heights, and their ends."""
    others = [axis for axis in range(basis.modes) if axis not in axes]
    starts = sector_starts(len(others), basis.high)[: None if others else 2]
    widths = np.diff(starts)
    heights = sector_starts(len(axes), basis.high)[:0:-1][: widths.size]
    ends = np.cumsum(heights * widths)
    column, total = ranks(basis.counts, others)
    column += (ends - heights * widths - starts[:-1]).take(total)
    return column + ranks(basis.counts, axes)[0] * widths.take(total), heights, ends


def prepared(
    modes: Sequence[int], state: InputState, tolerance: float, meter: CostMeter
) -> FockBlock:
    """The block of an input state."""
    if isinstance(state, Fock):
        meter.hold(1, state.photons, state.photons, 1)
        basis, psi = basis_of(1, state.photons, state.photons), np.ones((1, 1), complex)
        return FockBlock(list(modes), basis, psi, Accuracy.of_input(state, 0.0))
    meter.hold(1, 0, math.floor(state.radius**2), 1)
    array, distance = state.vectors()
    rows = array.reshape(-1, array.shape[-1])
    counts = np.indices(array.shape[:-1]).reshape(len(modes), -1)
    totals = counts.sum(axis=0)
    low, high, lost = heavy_range(np.bincount(totals, squared_rows(rows)), tolerance)
    meter.hold(len(modes), low, high, rows.shape[1])
    basis, kept = basis_of(len(modes), low, high), (low <= totals) & (totals <= high)
    psi = np.zeros((basis.size, rows.shape[1]), complex)
    psi[ranks(counts[:, kept], range(len(modes)))[0] - basis.first] = rows[kept]
    return FockBlock(list(modes), basis, psi, Accuracy.of_input(state, distance + lost))


def joined(blocks: Sequence[FockBlock], tolerance: float, meter: CostMeter) -> FockBlock:
    """The product of the blocks, on the totals that hold all but a norm of `tolerance`."""
    if len(blocks) == 1:
        return blocks[0]
    modes = [mode for block in blocks for mode in block.modes]
    low, high, lost = sum(block.basis.low for block in blocks), 0, 0.0
    if spread := [block.totals() for block in blocks if block.basis.low < block.basis.high]:
        first, last, lost = heavy_range(functools.reduce(np.convolve, spread), tolerance)
        low, high = low + first, last - first
    meter.hold(len(modes), low, low + high, math.prod(block.rank for block in blocks))
    basis = basis_of(len(modes), low, low + high)
    psi, start = np.ones((basis.size, 1), complex), 0
    for block in blocks:
        part = block.at(basis.counts, range(start, start := start + len(block.modes)))
        psi = (psi[:, :, None] * part[:, None, :]).reshape(basis.size, -1)
    accuracy = functools.reduce(Accuracy.times, (block.accuracy for block in blocks))
    accuracy.truncation += lost
    accuracy.round_off += 4 * len(blocks) * UNIT_ROUNDOFF
    return FockBlock(modes, basis, psi, accuracy)
