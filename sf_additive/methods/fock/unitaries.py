"""Unitary gates on a block. Those that keep the photon total lose nothing but rounding."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF, kernel
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.methods.fock import cost
from sf_additive.methods.fock.basis import basis_of
from sf_additive.methods.fock.block import FockBlock, heavy_range, layout, squared_rows
from sf_additive.model import fock_space, gates
from sf_additive.model.states.tensor import MAX_CUTOFF


def turn(block: FockBlock, gate: gates.Rotate | gates.Kerr | gates.CrossKerr) -> None:
    """A gate that is diagonal in the Fock basis."""
    counts, high = block.basis.counts, block.basis.high
    if isinstance(gate, gates.CrossKerr):
        first, second = (counts[block.modes.index(mode)] for mode in gate.modes)
        largest = abs(gate.kappa) * high**2 / 4
        block.psi *= np.exp(1j * gate.kappa * (first.astype(float) * second))[:, None]
    else:
        angle, power = (gate.angle, 1) if isinstance(gate, gates.Rotate) else (gate.kappa, 2)
        largest = abs(angle) * high**power
        block.psi *= _phases(angle, power, high).take(counts[block.modes.index(gate.mode)])[:, None]
    block.accuracy.round_off += (8 + 2 * largest + 8 * high**2) * UNIT_ROUNDOFF
    if isinstance(gate, gates.Rotate):
        block.accuracy.round_off += gate.error * (high + 1)


@functools.lru_cache(maxsize=64)
def _phases(angle: float, power: int, high: int) -> np.ndarray:
    return np.asarray(np.exp(1j * angle * np.arange(high + 1.0) ** power))


def mix(block: FockBlock, gate: gates.Passive) -> None:
    """An interferometer, as rotations of pairs of modes."""
    axes, high = [block.modes.index(mode) for mode in gate.modes], block.basis.high
    matrix = np.asarray(gate.matrix, complex)
    if axes != sorted(axes):
        order = np.argsort(axes)
        matrix, axes = matrix[order][:, order], sorted(axes)
    if len(axes) == 1:
        turn(block, gates.Rotate(gate.modes[0], float(np.angle(matrix[0, 0]))))
    for k, pair in _rotations(matrix):
        check_stopped()
        _mix_fibres(block.psi, *block.basis.fibres(axes[k], axes[k + 1]), pair)
        block.accuracy.round_off += 32 * (high + 1) ** 1.5 * UNIT_ROUNDOFF
    # An error η in the matrix moves the state by at most η for each photon.
    block.accuracy.round_off += gate.error * (high + len(axes))
    block.accuracy.residue += 2 * gate.leak * high


def _rotations(unitary: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Gates on modes k and k + 1 whose product is the unitary, the first to act first.

    Each clears one entry of a row from the left and leaves the rest real, so that only the last
    2×2 corner remains.
    """
    rest = unitary.copy()
    for row in range(len(rest) - 1, 1, -1):
        for k in range(row):
            a, b = rest[row, k], rest[row, k + 1]
            if a or (k + 1 == row and b != 1):
                angles = np.exp(1j * np.angle([a, b]))
                slope = math.atan2(abs(a), abs(b))
                a, b = math.sin(slope) * angles[0], math.cos(slope) * angles[1]
                pair = np.array([[b.conjugate(), -a.conjugate()], [a, b]])
                rest[: row + 1, k : k + 2] = rest[: row + 1, k : k + 2] @ pair.conj().T
                yield k, pair
    if len(rest) > 1:
        yield 0, np.ascontiguousarray(rest[:2, :2])


@kernel()
def _mix_fibres(psi: np.ndarray, indices: np.ndarray, fibres: np.ndarray, u: np.ndarray) -> None:
    """Apply a 2×2 unitary to the fibres of `Basis.fibres`.

    Its matrix on n photons is the symmetric part of u times that on n − 1. This recurrence is a
    contraction, so errors add and never grow.
    """
    rank, top = psi.shape[1], fibres.size
    roots = np.sqrt(np.arange(top + 1.0))
    before = np.zeros((top + 1, top + 1), np.complex128)  # With a border of zeros at index 0.
    before[1, 1] = 1.0
    start = 0
    for n in range(1, top):
        matrix = np.empty((n + 1, n + 1), np.complex128)  # At [in, out], by the second count.
        for m in range(n + 1):
            first, second = roots[n - m] / n, roots[m] / n
            a, b, c, d = first * u[0, 0], second * u[0, 1], first * u[1, 0], second * u[1, 1]
            for k in range(n + 1):
                stays = a * before[m + 1, k + 1] + b * before[m, k + 1]
                moves = c * before[m + 1, k] + d * before[m, k]
                matrix[m, k] = roots[n - k] * stays + roots[k] * moves
        for m in range(n + 1):
            for k in range(n + 1):
                before[m + 1, k + 1] = matrix[m, k]
        step = max(1, 2**15 // ((n + 1) * rank))
        for done in range(0, fibres[n], step):
            count = min(step, fibres[n] - done)
            # The fibres lie side by side, so that the product runs along the long axis.
            rows = np.empty((n + 1, count * rank), np.complex128)
            places = indices[start : start + count * (n + 1)].reshape(count, n + 1)
            for m in range(n + 1):
                for column in range(rank):
                    row, source = rows[m, column * count :], psi[:, column]
                    for f in range(count):
                        row[f] = source[places[f, m]]
            rows = np.dot(matrix.T, rows)
            for m in range(n + 1):
                for column in range(rank):
                    row, source = rows[m, column * count :], psi[:, column]
                    for f in range(count):
                        source[places[f, m]] = row[f]
            start += count * (n + 1)


def drive(
    block: FockBlock,
    gate: gates.Squeeze | gates.Displace | gates.Cubic,
    tolerance: float,
    meter: cost.CostMeter,
) -> None:
    """A one-mode gate that changes the photon number. The block takes the totals that it needs."""
    axis, modes, rank = block.modes.index(gate.mode), len(block.modes), block.rank
    pieces = block.pieces([axis], meter)
    if modes == 1:
        psi, lost = _applied(gate, pieces[0], meter)
        pieces = [psi]
    else:
        pieces, lost = _applied_to_pieces(gate, pieces, tolerance / 2, meter)
    totals = np.zeros(len(pieces) + max(map(len, pieces)))
    for others, piece in enumerate(pieces):
        totals[others : others + len(piece)] += squared_rows(piece)
    low, high, cut = heavy_range(totals, tolerance / 2)
    meter.hold(modes, 0, high, rank)
    block.basis = basis_of(modes, low, high)
    places, heights, ends = layout(block.basis, [axis])
    flat = np.zeros((ends[-1], rank), complex)
    for piece, part, height in zip(pieces, np.split(flat, ends[:-1]), heights, strict=False):
        part.reshape(height, -1)[: len(piece)] = piece[:height]
    block.psi = flat[places]
    block.accuracy.truncation += lost + cut
    block.accuracy.follow(gate)


def _applied_to_pieces(
    gate: gates.OneModeGate, pieces: list[np.ndarray], tolerance: float, meter: cost.CostMeter
) -> tuple[list[np.ndarray], float]:
    """The gate's matrix is only needed as closely as each level has weight.

    With the norms wₙ of K levels, an error E in it does at most Σ wₙ‖E|n⟩‖ ≤ √K ‖E·diag(w)‖.
    """
    weights = np.full(len(pieces[0]), 1e-60)
    for piece in pieces:
        weights[: len(piece)] += squared_rows(piece)
    norms = np.sqrt(weights)
    matrix, lost = _applied(gate, np.diag(norms + 0j), meter)
    matrix, lost = matrix / norms, lost * math.sqrt(norms.size)
    lost += 2 * norms.size**1.5 * UNIT_ROUNDOFF
    out, dropped, held = [], 0.0, 0
    for piece in pieces:
        meter.spend(cost.product_seconds(len(matrix), *piece.shape), len(matrix) * piece.shape[1])
        after = matrix[:, : len(piece)] @ piece
        levels = squared_rows(after)
        last = heavy_range(levels, tolerance / math.sqrt(len(pieces)))[1]
        dropped += levels[last + 1 :].sum()
        out.append(after[: last + 1].copy())
        meter.spend(0.0, held := held + out[-1].size)
    return out, lost + math.sqrt(dropped)


def _applied(
    gate: gates.OneModeGate, psi: np.ndarray, meter: cost.CostMeter
) -> tuple[np.ndarray, float]:
    try:
        if len(psi) > MAX_CUTOFF:
            raise fock_space.too_bright()
        meter.spend(cost.one_mode_seconds(len(psi), psi.shape[1]))
        psi, lost = fock_space.apply(gate, psi)
        if lost > fock_space.HOPELESS_LOSS:
            raise fock_space.too_bright()
        return psi, lost
    except UnsupportedError as error:
        raise Declined(str(error)) from None
