"""Product inputs in any Gaussian circuit with free gates, and one sweep each way through it.

In normal order a gate is r ↦ G r + s, and adds N to the covariance, which is 0 for the vacuum. Only
*taps* have an s or an N: preparations, squeezers, displacements and thermal noise. With Z the way
from each tap to the modes that are read, those have the mean Σ Zᵀs and the covariance Σ ZᵀNZ.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, kernel
from sf_additive.optics import gates
from sf_additive.optics.derivatives.cores import Core, Cumulants, free_core
from sf_additive.optics.derivatives.free_gates import ACTIVE, PASSIVE, STATES, Batch, FreeGate, Kind
from sf_additive.optics.kernels.products import quadrature_rows, real_form

_Fixed = gates.Rotate | gates.Loss | gates.Passive | gates.Displace | gates.Noise | gates.Prepare
Step = FreeGate | _Fixed | gates.Squeeze
_NOT_PASSIVE = (
    "It needs a passive circuit. A squeezer may be the first gate on an input, or act on light "
    "that is still classical."
)


@dataclasses.dataclass(frozen=True)
class Block:
    """A fixed gate on any number of modes: a matrix, or else classical noise."""

    rows: np.ndarray
    matrix: np.ndarray
    is_noise: bool


@dataclasses.dataclass
class Entrance:
    """Where an input enters the passive part of a circuit.

    Attributes:
        core: Its place among the `states`; None for the vacuum.
        is_moved: Whether displaced or thermal light meets its `squeezer`.
    """

    tap: int
    core: int | None
    squeezer: FreeGate | None = None
    is_moved: bool = False


class Network:
    """A list of 4×4 matrices, with fixed `blocks` in between.

    A gate on one mode is paired with a spare mode. A fixed squeezer becomes a `FreeGate`.

    Attributes:
        taps: The positions of the taps. The preparations of `states` come first.
        keeps: For each gate that cannot be undone, its place among those; else −1. Taps come first.
        layers: For each gate that squeezes, the most of those on a way through it; else 0.
        is_unitary: Whether every gate is, at all arguments.
        error: A bound on the error of any product of its gates, as computed, over its `gain`.
    """

    def __init__(self, modes: int, steps: Sequence[Step]) -> None:
        self.modes, self.is_unitary = modes, True
        self.steps = [_as_free(step) for step in steps]
        self.blocks: dict[int, list[Block]] = {}
        self.small: list[Step] = []
        depths, layers, own_layers, mended = [0] * modes, [0] * modes, [], 0.0
        for step in self.steps:
            on, kind = modes_of(step), getattr(step, "kind", None)
            depth = max(depths[mode] for mode in on) + (len(on) + 1) // 2
            layer = max(layers[mode] for mode in on) + (kind in ACTIVE)
            for mode in on:
                depths[mode], layers[mode] = depth, layer
            mended += getattr(step, "error", 0.0) + getattr(step, "leak", 0.0)
            self.is_unitary &= _is_unitary(step)
            if isinstance(step, gates.Noise):
                block = Block(quadrature_rows(on), step.covariance, True)
            elif isinstance(step, gates.Passive) and not (step.is_unitary and len(on) == 2):
                block = Block(quadrature_rows(on), real_form(step.matrix), False)
            else:
                self.small.append(step)
                own_layers.append(layer * (kind in ACTIVE))
                continue
            self.blocks.setdefault(len(self.small), []).append(block)
        mended += sum(getattr(step, "impurity", 0.0) for step in steps)
        self.error = mended + 16 * (max(depths) + 1) * math.sqrt(2 * modes) * UNIT_ROUNDOFF
        self.layers, self.free = np.array(own_layers, np.intp), Batch.of(self.small)
        cuts = sorted({0, *self.blocks, len(self.small)})
        self.spans = [slice(*ends) for ends in itertools.pairwise([*cuts, cuts[-1]])]
        self._lay_out()

    def _lay_out(self) -> None:
        count = len(self.small)
        self.pairs, self.matrices = np.full((count, 2), self.modes), np.zeros((count, 4, 4))
        self.matrices[:], self.shifts, self.heat = np.eye(4), np.zeros((count, 2)), np.zeros(count)
        self.states: list[Core | FreeGate] = []
        prepared, tapped, lossy = list[int](), list[int](), list[int]()
        for i, step in enumerate(self.small):
            self.pairs[i, : len(modes_of(step))] = modes_of(step)
            if isinstance(step, gates.Prepare):
                self.states.append(Core.fixed(step.state, step.phase))
                prepared.append(i)
            elif isinstance(step, FreeGate) and step.kind in STATES:
                self.states.append(step)
                prepared.append(i)
            elif isinstance(step, FreeGate):
                if step.kind not in PASSIVE - {Kind.LOSS}:
                    (lossy if step.kind is Kind.LOSS else tapped).append(i)
            elif isinstance(step, gates.Displace):
                self.shifts[i] = 2 * step.alpha.real, 2 * step.alpha.imag
                tapped.append(i)
            elif isinstance(step, gates.Loss):
                self.matrices[i, :2] *= math.sqrt(step.transmission)
                self.heat[i] = 2 * step.noise
                (tapped if step.noise else lossy).append(i)
            elif isinstance(step, gates.Rotate):
                self.matrices[i, :2, :2] = real_form(np.exp([[1j * step.angle]]))
            elif isinstance(step, gates.Passive):
                self.matrices[i] = real_form(step.matrix)
        self.taps, self.keeps = np.array(prepared + tapped, np.intp), np.full(count, -1)
        self.keeps[prepared + tapped + lossy] = np.arange(self.taps.size + len(lossy))

    @functools.cached_property
    def entrances(self) -> list[Entrance] | str:
        """The inputs of a circuit that is passive behind them, or the reason why it is not."""
        found, fresh = list[Entrance](), dict[int, Entrance]()
        lit, moved, position = set[int](), set[int](), 0
        for step in self.steps:
            modes, kind, tap = modes_of(step), getattr(step, "kind", None), -1
            if position < len(self.small) and step is self.small[position]:
                tap, position = int(self.keeps[position]), position + 1
            if 0 <= tap < len(self.states):
                found.append(fresh.setdefault(modes[0], Entrance(tap, tap)))
                lit.update(modes)
            elif isinstance(step, FreeGate) and kind is Kind.SQUEEZER:
                if modes[0] not in lit:
                    found.append(fresh.setdefault(modes[0], Entrance(tap, None)))
                if (own := fresh.pop(modes[0], None)) is None:
                    return _NOT_PASSIVE
                own.tap, own.squeezer, own.is_moved = tap, step, modes[0] in moved
                lit.update(modes)
            elif kind in ACTIVE or isinstance(step, gates.Noise):
                return _NOT_PASSIVE
            else:
                if not (isinstance(step, gates.Displace) or kind is Kind.DISPLACEMENT):
                    for mode in modes:
                        fresh.pop(mode, None)
                if not lit.isdisjoint(modes):
                    lit.update(modes)
                if 0 <= tap < self.taps.size or not moved.isdisjoint(modes):
                    moved.update(modes)
        return found


class Channel:
    """A network at given arguments. A *move* is one argument of one gate.

    Attributes:
        matrices: G for each gate.
        shifts, noise, heat: For each tap s, N and the classical part of N. Cores are left out.
        slots, gate_of: The argument and the gate of each move.
        tap_of: Its tap, or −1.
        by_matrix, by_shift, by_heat: For each move, the derivatives of those.
        gain: A bound on the squared norm of any product of the gates.
    """

    def __init__(self, network: Network, arguments: np.ndarray) -> None:
        self.network, self.arguments, taps = network, arguments, network.taps
        self.cores = [s if isinstance(s, Core) else free_core(s, arguments) for s in network.states]
        self.core_slots = np.array([slot for core in self.cores for slot in core.slots], np.intp)
        self.matrices, shifts = network.matrices.copy(), network.shifts.copy()
        heat = np.multiply.outer(network.heat, np.eye(2))
        none = np.zeros(0, np.intp)
        moves = [(none, none, np.zeros((0, 4, 4)), np.zeros((0, 2)), np.zeros((0, 2, 2)))]
        for batch in network.free:
            forms, at, is_free = batch.affine(arguments), batch.positions, batch.slots >= 0
            self.matrices[at], shifts[at], heat[at] = (form[0] for form in forms)
            by_matrix, by_shift, by_heat = (form[1:][is_free] for form in forms)
            gate_of = np.broadcast_to(at, is_free.shape)[is_free]
            moves.append((batch.slots[is_free], gate_of, by_matrix, by_shift, by_heat))
        joined = map(np.concatenate, zip(*moves, strict=True))
        self.slots, self.gate_of, self.by_matrix, self.by_shift, self.by_heat = joined
        self.shifts, self.heat, tapped = shifts[taps], heat[taps], self.matrices[taps]
        self._is_active = (network.layers[taps] > 0)[:, None, None]
        self.noise = (tapped @ tapped.swapaxes(1, 2) - np.eye(4)) * self._is_active
        self.noise[:, :2, :2] += self.heat
        widest = np.ones(network.layers.max(initial=0) + 1)
        np.maximum.at(widest, network.layers[taps], np.linalg.norm(tapped, 2, axis=(1, 2)) ** 2)
        self.gain = float(np.exp(min(np.log(widest).sum(), 300)))
        # The moves of taps, each with its tap and its derivative of N.
        keeps = network.keeps[self.gate_of]
        self.tap_of = np.where(keeps < taps.size, keeps, -1)
        self._tapped = np.flatnonzero(self.tap_of >= 0)
        self._tap_of = keeps[self._tapped]
        half = self.by_matrix[self._tapped] @ tapped[self._tap_of].swapaxes(1, 2)
        self._by_noise = (half + half.swapaxes(1, 2)) * self._is_active[self._tap_of]
        self._by_noise[:, :2, :2] += self.by_heat[self._tapped]

    @functools.cached_property
    def cumulants(self) -> Cumulants:
        """Those of the cores, up to the fourth."""
        return Cumulants(self.cores, 4)

    @functools.cached_property
    def core_energy(self) -> float:
        """A bound on the mean square of any quadrature of a core."""
        sizes = np.abs(self.cumulants.tensor(2)).sum(axis=(1, 2))
        return 1 + float((sizes + np.sum(self.cumulants.tensor(1) ** 2, axis=1)).max(initial=0.0))

    @functools.cached_property
    def reach(self) -> float:
        """A bound on the variance plus the mean of any quadrature at any depth."""
        noise = [b.matrix for blocks in self.network.blocks.values() for b in blocks if b.is_noise]
        heat = float(np.abs(self.heat).sum() + sum(each.trace() for each in noise))
        mean = np.linalg.norm(self.cumulants.tensor(1)) + np.linalg.norm(self.shifts, axis=1).sum()
        return self.gain * (self.core_energy + heat) + math.sqrt(self.gain) * float(mean)

    @property
    def error(self) -> float:
        """A bound on the norm of the error of any product of the gates."""
        return float(self.network.error * self.gain)

    @functools.cached_property
    def strengths(self) -> np.ndarray:
        """For each argument, a bound on the derivatives of its gates and of its state."""
        sizes = np.linalg.norm(self.by_matrix, axis=(1, 2)) + np.linalg.norm(self.by_shift, axis=1)
        sizes[self._tapped] += np.linalg.norm(self._by_noise, axis=(1, 2))
        return np.asarray(self.by_argument(sizes) + self.core_speeds)

    def by_argument(self, by_move: np.ndarray) -> np.ndarray:
        """The sum over the moves of each argument."""
        return np.bincount(self.slots, by_move, self.arguments.size).astype(float)

    @property
    def core_speeds(self) -> np.ndarray:
        """For each argument of a core, the norm of its tangent."""
        values = np.concatenate([np.zeros(0), *(core.speeds for core in self.cores)])
        return np.bincount(self.core_slots, values, self.arguments.size).astype(float)

    def through_taps(self, by_shifts: np.ndarray, by_noise: np.ndarray | None = None) -> np.ndarray:
        """Derivatives by the arguments, from those by each tap's s and N."""
        slopes = np.sum(by_shifts[self._tap_of] * self.by_shift[self._tapped], axis=1)
        if by_noise is not None:
            slopes += np.sum(by_noise[self._tap_of] * self._by_noise, axis=(1, 2))
        return np.bincount(self.slots[self._tapped], slopes, self.arguments.size).astype(float)

    def local_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of each gate's four quadratures, just after it."""
        network, count = self.network, len(self.cores)
        added = np.zeros((len(self.noise), 4, 5))
        added[..., :4], added[:, :2, 4] = self.noise, self.shifts
        added[:count, :2, :2], added[:count, :2, 4] = map(self.cumulants.tensor, (2, 1))
        size = 2 * network.modes + 2
        moments, local = np.zeros((size, size + 1)), np.empty((len(self.matrices), 4, 5))
        for span in network.spans:
            for block in network.blocks.get(span.start, ()):
                if block.is_noise:
                    moments[np.ix_(block.rows, block.rows)] += block.matrix
                else:
                    moments[block.rows] = block.matrix @ moments[block.rows]
                    moments[:, block.rows] = moments[:, block.rows] @ block.matrix.T
            _spread(moments, *self.gates(span), added, local[span])
        return local[..., 4], local[..., :4] + np.eye(4)

    def gates(self, span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.network.pairs[span], self.matrices[span], self.network.keeps[span]


class Reading:
    """Some output modes of a channel, and the way back from their moments to the arguments.

    *Sums* are a real array with a row for each entry of a quantity. `parts` names its columns.

    Attributes:
        taps: Z, of shape (taps, 4, 2·modes).
        mean: That of these modes, with the vacuum in place of the cores.
        covariance: The same, in normal order.
    """

    def __init__(self, channel: Channel, modes: Sequence[int]) -> None:
        self.channel, self.modes, network = channel, list(modes), channel.network
        self.width = width = 2 * len(modes)
        self._first = light = np.zeros((2 * network.modes + 2, width))
        light[quadrature_rows(self.modes), np.arange(width)] = 1.0
        self._kept = np.empty((network.keeps.max(initial=-1) + 1, 4, width))
        self._left: dict[int, list[np.ndarray]] = {}  # The rows that leave each block.
        for span in network.spans[::-1]:
            _backward(light, *channel.gates(span), self._kept)
            left = self._left.setdefault(span.start, [])
            for block in network.blocks.get(span.start, [])[::-1]:
                left.insert(0, light[block.rows])
                if not block.is_noise:
                    light[block.rows] = block.matrix.T @ left[0]
        self.taps = self._kept[: network.taps.size]
        self.mean = np.einsum("ta,taw->w", channel.shifts, self.taps[:, :2])
        self._lengths = [1, width, width**2, len(self.taps) * 2 * width, channel.arguments.size]

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        total = np.tensordot(self.taps, self.channel.noise @ self.taps, ((0, 1), (0, 1)))
        for start, blocks in self.channel.network.blocks.items():
            for block, rows in zip(blocks, self._left[start], strict=True):
                if block.is_noise:
                    total += rows.T @ block.matrix @ rows
        return np.asarray(total + total.T) / 2

    @functools.cached_property
    def widest(self) -> float:
        """A bound on the largest variance, with the vacuum in place of the cores."""
        return min(1 + float(np.abs(self.covariance).sum(axis=1).max()), self.channel.reach)

    @property
    def length(self) -> int:
        """The columns of sums."""
        return sum(self._lengths)

    def parts(self, sums: np.ndarray) -> list[np.ndarray]:
        """Views of the value, and of its derivatives by `mean`, by `covariance`, by the first two
        rows of `taps`, and straight by the arguments."""
        width, ends = self.width, np.cumsum(self._lengths)
        shapes = [(), (width,), (width, width), (len(self.taps), 2, width), (self._lengths[-1],)]
        parts = zip(np.split(sums, ends[:-1], axis=-1), shapes, strict=True)
        return [part.reshape((*sums.shape[:-1], *shape)) for part, shape in parts]

    def pull_back(self, sums: np.ndarray) -> np.ndarray:
        """For each row, the derivative by each argument."""
        channel, network = self.channel, self.channel.network
        around, out = np.empty_like(channel.matrices), np.empty((len(sums), self._lengths[-1]))
        for row, own in zip(out, sums, strict=True):
            _, by_mean, by_covariance, by_taps, direct = self.parts(own)
            by_covariance = (by_covariance + by_covariance.T) / 2
            weighed = np.zeros_like(self.taps)
            if by_covariance.any():
                weighed = np.tensordot(self.taps, by_covariance, 1)
            added = 2 * channel.noise @ weighed
            added[:, :2] += by_taps + channel.shifts[..., None] * by_mean
            light, slopes = self._first.copy(), np.zeros_like(self._first)
            for span in network.spans:
                blocks = network.blocks.get(span.start, ())
                for block, rows in zip(blocks, self._left[span.start], strict=True):
                    light[block.rows] = rows
                    if block.is_noise:
                        slopes[block.rows] += 2 * block.matrix @ rows @ by_covariance
                    else:
                        slopes[block.rows] = block.matrix @ slopes[block.rows]
                _forward(light, slopes, *channel.gates(span), self._kept, added, around[span])
            by_move = np.einsum("sab,sab->s", around[channel.gate_of], channel.by_matrix)
            by_noise = weighed @ self.taps.swapaxes(1, 2)
            row[:] = direct + channel.by_argument(by_move)
            row += channel.through_taps(self.taps[:, :2] @ by_mean, by_noise)
        return out

    @property
    def seconds(self) -> float:
        """The rough time of one row of `pull_back`."""
        network, width = self.channel.network, self.width
        dense = sum(b.matrix.size for blocks in network.blocks.values() for b in blocks)
        dense += 4 * len(self.taps) * width
        return 1e-4 + len(network.pairs) * (2e-7 + 8e-9 * width) + 1e-10 * dense * width


def modes_of(step: Step) -> tuple[int, ...]:
    return step.modes if isinstance(step, FreeGate) else gates.modes_of(step)


def _as_free(step: Step) -> Step:
    if not isinstance(step, gates.Squeeze):
        return step
    polar = abs(step.zeta), float(np.angle(step.zeta))
    return FreeGate(Kind.SQUEEZER, (step.mode,), (-1, -1), polar)


def _is_unitary(step: Step) -> bool:
    if isinstance(step, FreeGate):
        return step.kind not in (Kind.LOSS, Kind.THERMAL_LOSS, Kind.THERMAL, Kind.MEASURED_SQUEEZER)
    return getattr(step, "is_unitary", not isinstance(step, gates.Loss | gates.Noise))


@kernel()
def _mix(rows: np.ndarray, i: int, j: int, g: np.ndarray, is_transposed: bool) -> None:
    """Apply a 4×4 matrix to the rows of the modes i and j."""
    a, b, c, d = rows[2 * i], rows[2 * i + 1], rows[2 * j], rows[2 * j + 1]
    g01, g02, g03, g12, g13, g23 = g[0, 1], g[0, 2], g[0, 3], g[1, 2], g[1, 3], g[2, 3]
    g10, g20, g30, g21, g31, g32 = g[1, 0], g[2, 0], g[3, 0], g[2, 1], g[3, 1], g[3, 2]
    if is_transposed:
        g01, g02, g03, g10, g20, g30 = g10, g20, g30, g01, g02, g03
        g12, g13, g23, g21, g31, g32 = g21, g31, g32, g12, g13, g23
    g00, g11, g22, g33 = g[0, 0], g[1, 1], g[2, 2], g[3, 3]
    for k in range(a.size):
        w, x, y, z = a[k], b[k], c[k], d[k]
        a[k] = g00 * w + g01 * x + g02 * y + g03 * z
        b[k] = g10 * w + g11 * x + g12 * y + g13 * z
        c[k] = g20 * w + g21 * x + g22 * y + g23 * z
        d[k] = g30 * w + g31 * x + g32 * y + g33 * z


@kernel()
def _backward(
    light: np.ndarray, pairs: np.ndarray, matrices: np.ndarray, keeps: np.ndarray, kept: np.ndarray
) -> None:
    """Carry the quadratures that are read towards the inputs."""
    for g in range(len(pairs) - 1, -1, -1):
        if keeps[g] >= 0:
            for a in range(4):
                for k in range(light.shape[1]):
                    kept[keeps[g], a, k] = light[2 * pairs[g, a // 2] + a % 2, k]
        _mix(light, pairs[g, 0], pairs[g, 1], matrices[g], True)


@kernel(fastmath={"contract", "reassoc"})
def _forward(
    light: np.ndarray,
    slopes: np.ndarray,
    pairs: np.ndarray,
    matrices: np.ndarray,
    keeps: np.ndarray,
    kept: np.ndarray,
    added: np.ndarray,
    around: np.ndarray,
) -> None:
    """Undo `_backward`, carry the slopes of the taps along, and write those of each G `around`."""
    for g in range(len(pairs)):
        i, j, keep = pairs[g, 0], pairs[g, 1], keeps[g]
        if keep < 0:
            _mix(light, i, j, matrices[g], False)
        w, x, y, z = slopes[2 * i], slopes[2 * i + 1], slopes[2 * j], slopes[2 * j + 1]
        for a in range(4):
            row = light[2 * pairs[g, a // 2] + a % 2]
            if keep >= 0:
                for k in range(row.size):
                    row[k] = kept[keep, a, k]
            p = q = r = s = 0.0
            for k in range(row.size):
                at = row[k]
                p, q, r, s = p + at * w[k], q + at * x[k], r + at * y[k], s + at * z[k]
            around[g, a, 0], around[g, a, 1], around[g, a, 2], around[g, a, 3] = p, q, r, s
        _mix(slopes, i, j, matrices[g], False)
        if 0 <= keep < len(added):
            for a in range(4):
                for k in range(slopes.shape[1]):
                    slopes[2 * pairs[g, a // 2] + a % 2, k] += added[keep, a, k]


@kernel()
def _spread(
    moments: np.ndarray,
    pairs: np.ndarray,
    matrices: np.ndarray,
    keeps: np.ndarray,
    added: np.ndarray,
    local: np.ndarray,
) -> None:
    """Apply the gates to a covariance whose last column is the mean, and note their own rows."""
    last = len(moments)
    for g in range(len(pairs)):
        _mix(moments, pairs[g, 0], pairs[g, 1], matrices[g], False)
        for a in range(4):
            row = moments[2 * pairs[g, a // 2] + a % 2]
            for b in range(5):
                total = row[last] if b == 4 else 0.0
                for c in range(4 if b < 4 else 0):
                    total += row[2 * pairs[g, c // 2] + c % 2] * matrices[g, b, c]
                local[g, a, b] = total + (
                    added[keeps[g], a, b] if 0 <= keeps[g] < len(added) else 0
                )
            for b in range(5):
                row[last if b == 4 else 2 * pairs[g, b // 2] + b % 2] = local[g, a, b]
        for a in range(4):
            at = 2 * pairs[g, a // 2] + a % 2
            for k in range(last):
                moments[k, at] = moments[at, k]
