"""The state of modes that have met, and the changes of its shape: joining, cutting, tracing out."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.results import UNIT_ROUNDOFF
from sf_additive.methods.fock.accuracy import Accuracy
from sf_additive.methods.fock.basis import Basis, basis_of, dimension, ranks, sector_starts
from sf_additive.methods.fock.cost import CostMeter, compression_seconds
from sf_additive.model.fock_space import least_rank, narrowed
from sf_additive.model.states.base import InputState
from sf_additive.model.states.fock import Fock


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
