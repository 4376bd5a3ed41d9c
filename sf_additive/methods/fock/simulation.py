"""Carry out a schedule. The gates that keep the photon total lose nothing but rounding."""

import cmath
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.special import gammaln, xlogy

from additive_core.errors import UnsupportedError
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.methods.fock import schedule
from sf_additive.methods.fock.basis import basis_of, ranks
from sf_additive.methods.fock.block import (
    Accuracy,
    FockBlock,
    heavy_range,
    joined,
    layout,
    prepared,
    squared_rows,
)
from sf_additive.methods.fock.schedule import Dilation, Drive, Outcome, Phase, Unitary
from sf_additive.model import fock_space, gates
from sf_additive.model.operators.displacement import recurrence_rounding
from sf_additive.model.states.fock import VACUUM
from sf_additive.model.states.tensor import MAX_CUTOFF

# Of one gate: the outcomes that are simulated, and those that the moments are followed through.
_MOST_OUTCOMES = 1024
# However faint the part of one outcome is, it loses no more than this share of its norm.
_LOOSEST = 1e-3


class Unresolved(Declined):
    """An outcome whose amplitude is no larger than its error, `distance`."""

    def __init__(self, distance: float) -> None:
        super().__init__("The outcomes are too rare to be told from the error of the state.", True)
        self.distance = distance


def simulate(dilation: Dilation, tolerance: float, meter: schedule.CostMeter) -> "SimulatedState":
    """The state after the steps, which lose a norm of about `tolerance` in all to their cutoffs.

    Its blocks are normalised, and may hold more modes than were asked for.

    Raises:
        Declined: Before a step that the meter cannot afford.
        Unresolved: If an outcome is too rare for this tolerance.
    """
    start, count, variance = meter.spent, len(dilation), 0.0
    state = SimulatedState(tolerance / max(count, 1), meter)
    variances = schedule.vacuum_variances(dilation)
    for index, (step, modes, finished) in enumerate(dilation):
        if index in variances:
            variance = variances[index]
            for block in state.blocks:
                block.accuracy.set_apart(block.basis.high)
        if isinstance(step, Outcome):
            state.measure(step, variance)
            variance = 0.0
        else:
            state.perform(step, modes)
        if index % 16 == 15:  # Stop early if even half of the pace so far cannot be kept up.
            meter.require((meter.spent - start) * (count - 1 - index) / (index + 1) / 2)
        state.finished.update(finished)
    for block in state.blocks:
        block.normalise()
    return state


@dataclasses.dataclass
class SimulatedState:
    """A product of blocks. Modes share one from the first gate that acts on both.

    Attributes:
        tolerance: The norm that one step may lose.
        meter: What the steps are paid from.
        finished: The modes that nothing needs any more.
    """

    tolerance: float
    meter: schedule.CostMeter
    finished: set[int] = dataclasses.field(default_factory=set)
    _by_mode: dict[int, FockBlock] = dataclasses.field(default_factory=dict)

    @property
    def blocks(self) -> list[FockBlock]:
        """Those without modes are what measurements have left: a phase, and its error."""
        return self.holding(self._by_mode)

    def holding(self, modes: Iterable[int]) -> list[FockBlock]:
        return list(dict.fromkeys(self._by_mode[mode] for mode in modes))

    def perform(self, step: Unitary, modes: tuple[int, ...]) -> None:
        if isinstance(step, gates.Prepare):
            block = self._keep(prepared(modes, step.state, self.tolerance, self.meter))
            block.psi *= cmath.exp(1j * step.phase)
            block.accuracy.round_off += (4 + abs(step.phase)) * UNIT_ROUNDOFF
            return
        if isinstance(step, gates.Conditioned):
            self._keep(self._branched(step))
            return
        block = self.block_of(modes)
        basis = block.basis
        self.meter.spend(schedule.gate_seconds(step, basis.modes, basis.high, block.psi.size))
        if isinstance(step, Phase):
            _turn(block, step)
        elif isinstance(step, gates.Passive):
            _mix(block, step)
        elif isinstance(step, Drive):
            _drive(block, step, self.tolerance, self.meter)
        else:
            block.accuracy.residue += step.size * (basis.high + len(modes))

    def measure(self, outcome: Outcome, variance: float) -> None:
        """Keep the part with this outcome, scaled to norm 1. Only a click leaves its mode behind.

        A block whose last mode is measured stays under that mode. `variance` is that of the fresh
        vacuum in a homodyne outcome, or 0.
        """
        block = self.block_of([outcome.mode])
        axis, accuracy, high = block.modes.index(outcome.mode), block.accuracy, block.basis.high
        if outcome.kind == "click":
            block.psi[block.basis.counts[axis] == 0] = 0
        else:
            bra, rounding = _bra(outcome, high + 1)
            rows = [bra[: len(piece)] @ piece for piece in block.pieces([axis], self.meter)]
            block.psi = np.concatenate(rows).reshape(-1, block.rank)
            del block.modes[axis]
            if block.modes:
                del self._by_mode[outcome.mode]
            block.basis = basis_of(len(block.modes), 0, high if block.modes else 0)
            if outcome.kind == "homodyne":
                accuracy.follow_homodyne(high, variance)
            elif outcome.kind == "count":
                accuracy.most = max(accuracy.most - outcome.value.real, 0)
            accuracy.round_off += rounding
        norm = float(np.linalg.norm(block.psi))
        if not norm > 2 * accuracy.distance + math.sqrt(2 * accuracy.residue):
            raise Unresolved(accuracy.distance + math.sqrt(accuracy.residue))
        block.psi /= norm
        accuracy.divide(norm)
        accuracy.round_off += 2 * UNIT_ROUNDOFF
        block.trim(self.tolerance)

    def block_of(self, modes: Sequence[int]) -> FockBlock:
        """One block that holds all these modes. Those that are new are in the vacuum."""
        block = self._by_mode.get(modes[0])
        if block is not None and set(modes).issubset(block.modes):
            return block
        for mode in (mode for mode in modes if mode not in self._by_mode):
            self._keep(prepared([mode], VACUUM, 0.0, self.meter))
        parts = self.holding(modes)
        width = sum(len(part.modes) for part in parts)
        for part in parts:
            gone = self.finished.intersection(part.modes)
            sizes = len(part.modes), len(gone), width, part.basis.high, part.rank
            if schedule.is_worth_tracing(*sizes):
                part.trace_out(gone, self.tolerance, self.meter)
                for mode in gone:
                    del self._by_mode[mode]
        return self._keep(joined(parts, self.tolerance, self.meter))

    def _keep(self, block: FockBlock) -> FockBlock:
        self._by_mode.update(dict.fromkeys(block.modes, block))
        return block

    def _branched(self, gate: gates.Conditioned) -> FockBlock:
        """Gates that depend on counts, as one isometry: each outcome's part gets its own.

        The parts differ on the counted modes, so they are orthogonal, and their errors add in
        squares. Nothing but counts is ever read of those modes, so the parts may share their
        columns. A mode that has no block yet stays out, since an outcome may prepare it.
        """
        counted, meter = gate.modes[: len(gate.clicks)], self.meter
        block = self.block_of([*counted, *(mode for mode in gate.modes if mode in self._by_mode)])
        meter.reshape(len(block.modes), block.basis.size, block.rank)
        shown = block.basis.counts[[block.modes.index(mode) for mode in counted]]
        shown[list(gate.clicks)] = shown[list(gate.clicks)] > 0
        _, firsts, index = np.unique(ranks(shown, range(len(counted)))[0], True, True)
        weights = np.bincount(index, block.populations())
        each = self.tolerance / math.sqrt(len(weights))
        is_kept = (weights > each**2) | (weights == weights.max())
        if is_kept.sum() > _MOST_OUTCOMES:
            raise Declined(f"{gate.label} depends on more than {_MOST_OUTCOMES:,} outcomes.", True)

        parts, norms = [], np.sqrt(weights[is_kept])
        for k, norm in zip(np.flatnonzero(is_kept), norms, strict=True):
            meter.reshape(len(block.modes), block.basis.size, block.rank)
            steps = _steps_after(shown[:, firsts[k]].tolist(), gate, block)
            own = SimulatedState(min(each / norm, _LOOSEST) / (len(steps) + 2), meter)
            psi = block.psi * ((index == k) / norm)[:, None]
            part = own._keep(FockBlock(list(block.modes), block.basis, psi, Accuracy()))
            part.trim(own.tolerance)
            for step in steps:
                own.perform(step, schedule.modes_of(step))
            parts.append(own.block_of(modes := sorted({*block.modes, *gate.modes})))
            if ancillas := set(parts[-1].modes) - set(modes):
                parts[-1].trace_out(ancillas, own.tolerance, meter)

        rank = max(part.rank for part in parts)
        low, high = min(part.basis.low for part in parts), max(part.basis.high for part in parts)
        meter.hold(len(modes), low, high, rank)
        basis = basis_of(len(modes), low, high)
        psi = np.zeros((basis.size, rank), complex)
        for part, norm in zip(parts, norms, strict=True):
            meter.reshape(len(modes), basis.size, part.rank)
            psi[:, : part.rank] += norm * part.at(basis.counts, [*map(modes.index, part.modes)])

        accuracy, errors = _behind_any_outcome(block, gate), [part.accuracy for part in parts]
        lost = math.sqrt(weights[~is_kept].sum())
        accuracy.truncation += math.hypot(lost, *norms * [error.truncation for error in errors])
        accuracy.round_off += math.hypot(*norms * [error.round_off for error in errors])
        accuracy.round_off += 4 * UNIT_ROUNDOFF
        accuracy.residue += float(norms**2 @ [error.residue for error in errors])
        accuracy.unproven = accuracy.unproven.union(*(error.unproven for error in errors))
        return FockBlock(modes, basis, psi, accuracy)


def _bra(outcome: Outcome, size: int) -> tuple[np.ndarray, float]:
    """⟨outcome|n⟩ for n < `size`, and the norm of its rounding error."""
    n, radius = np.arange(size), abs(outcome.value)
    if outcome.kind == "count":
        return (n == outcome.value) + 0j, 0.0
    if outcome.kind == "heterodyne":
        terms = xlogy(n, radius), -gammaln(n + 1) / 2, np.full(size, -radius * radius / 2)
        bra = np.exp(sum(terms) - 1j * np.angle(outcome.value) * n)
        sizes = np.where(bra != 0, np.abs(terms).sum(axis=0), 0.0) + 4 * n + size
        return bra, 4 * UNIT_ROUNDOFF * float(np.linalg.norm(bra * sizes))
    q = np.clip([outcome.value.real / math.sqrt(2)], -1e100, 1e100)
    values, distance = fock_space.hermite_functions(q, size)[:, 0], min(radius, 100.0)
    drift = size * (8 + distance) + distance**2
    relative = recurrence_rounding(size) + drift * UNIT_ROUNDOFF
    scale = math.sqrt(size) * float(np.abs(values).max())
    return values * np.exp(-1j * gates.within_a_turn(outcome.angle) * n), relative * scale


def _steps_after(
    outcome: Sequence[int], gate: gates.Conditioned, block: FockBlock
) -> list[Unitary]:
    ancillas = itertools.count(min(*block.modes, 0) - 1, -1)
    action = gate.action(tuple(outcome), gate.modes[len(gate.clicks) :])
    return [step for each in action for step in schedule.dilated(each, ancillas)]


def _behind_any_outcome(block: FockBlock, gate: gates.Conditioned) -> Accuracy:
    """The same error, with bounds on the moments that hold behind every possible outcome."""
    before = block.accuracy
    unknown = dataclasses.replace(before, most=math.inf, order=0)
    sizes = [2 if is_click else before.most + 1 for is_click in gate.clicks]
    if math.prod(sizes) > _MOST_OUTCOMES:
        return unknown
    worst = dataclasses.replace(before, log_scale=before.log_scale + math.log(math.prod(sizes)) / 2)
    for outcome in np.ndindex(*map(int, sizes)):
        after = dataclasses.replace(before)
        try:
            steps = _steps_after(outcome, gate, block)
        except (ValueError, ZeroDivisionError, UnsupportedError):
            return unknown  # A parameter is invalid at an outcome that may never occur.
        for step in steps:
            if isinstance(step, gates.Prepare):
                after = after.times(Accuracy.of_input(step.state, 0.0))
            elif isinstance(step, Drive):
                after.follow(step)
        worst.most, worst.order = max(worst.most, after.most), min(worst.order, after.order)
        worst.log_radius = max(worst.log_radius, after.log_radius)
    return worst


def _turn(block: FockBlock, gate: Phase) -> None:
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


def _mix(block: FockBlock, gate: gates.Passive) -> None:
    """An interferometer, as rotations of pairs of modes."""
    axes, high = [block.modes.index(mode) for mode in gate.modes], block.basis.high
    matrix = np.asarray(gate.matrix, complex)
    if axes != sorted(axes):
        order = np.argsort(axes)
        matrix, axes = matrix[order][:, order], sorted(axes)
    if len(axes) == 1:
        _turn(block, gates.Rotate(gate.modes[0], float(np.angle(matrix[0, 0]))))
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


def _drive(block: FockBlock, gate: Drive, tolerance: float, meter: schedule.CostMeter) -> None:
    """A one-mode gate that changes the photon number. The block takes the totals that it needs."""
    axis, modes, rank = block.modes.index(gate.mode), len(block.modes), block.rank
    pieces = block.pieces([axis], meter)
    if modes == 1:
        pieces[0], lost = _applied(gate, pieces[0], meter)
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
    gate: Drive, pieces: list[np.ndarray], tolerance: float, meter: schedule.CostMeter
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
        seconds = schedule.product_seconds(len(matrix), *piece.shape)
        meter.spend(seconds, len(matrix) * piece.shape[1])
        after = matrix[:, : len(piece)] @ piece
        levels = squared_rows(after)
        last = heavy_range(levels, tolerance / math.sqrt(len(pieces)))[1]
        dropped += levels[last + 1 :].sum()
        out.append(after[: last + 1].copy())
        meter.spend(0.0, held := held + out[-1].size)
    return out, lost + math.sqrt(dropped)


def _applied(gate: Drive, psi: np.ndarray, meter: schedule.CostMeter) -> tuple[np.ndarray, float]:
    try:
        if len(psi) > MAX_CUTOFF:
            raise fock_space.too_bright()
        meter.spend(schedule.one_mode_seconds(len(psi), psi.shape[1]))
        psi, lost = fock_space.apply(gate, psi)
        if lost > fock_space.HOPELESS_LOSS:
            raise fock_space.too_bright()
        return psi, lost
    except UnsupportedError as error:
        raise Declined(str(error)) from None
