"""The light that a network gives to a method, and the reverse pass from the method's cotangent.

A *cotangent* is an array with one row for each real number that a query asks for. A row holds that
number and then its derivatives by the light. Cotangents add, so a sum needs one reverse pass.
"""

import abc
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from sf_additive.model.gates import Kind
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.network import forms
from sf_additive.model.network.network import BoundNetwork, DenseGate
from sf_additive.model.photons import NoisyLight, Photons

# For some gates: their pairs of modes, their matrices, their `keeps`, and perhaps the rows kept.
Gates = tuple[np.ndarray, ...]


class Carried(abc.ABC):
    """Some quadratures at the end of a network, carried back through its gates.

    Attributes:
        length: The columns of a cotangent.
    """

    length: int

    def __init__(self, bound: BoundNetwork, quadratures: np.ndarray) -> None:
        self.bound, self.width, network = bound, quadratures.size, bound.network
        self._first = light = np.zeros((2 * network.modes + 2, self.width))
        light[quadratures, np.arange(self.width)] = 1.0
        self._kept = np.empty((network.keeps.max() + 1, 4, self.width))
        self._left: dict[DenseGate, np.ndarray] = {}  # The rows that leave each.
        for stage in network.stages[::-1]:
            if isinstance(stage, slice):
                backward(light, (*bound.gates(stage), self._kept))
                continue
            self._left[stage] = light[stage.rows]
            if not stage.is_noise:
                light[stage.rows] = stage.matrix.T @ self._left[stage]

    def zeros(self, rows: int) -> np.ndarray:
        """A cotangent to add to."""
        return np.zeros((rows, self.length))

    def pull_back(self, cotangent: np.ndarray) -> tuple[np.ndarray, ErrorBound]:
        """For each row the value and its derivatives by the parameters, and the chain rule's
        round-off."""
        point, size = self.bound.point, 0.0
        jets = np.empty((len(cotangent), 1 + point.parameters))
        jets[:, 0] = cotangent[:, 0].real
        for jet, row in zip(jets, cotangent, strict=True) if point.parameters else ():
            jet[1:] = point.chained(by_argument := self._by_arguments(row))
            size = max(size, point.largest(by_argument))
        return jets, ErrorBound(round_off=(point.arguments.size + 2) * UNIT_ROUNDOFF * size)

    @property
    def seconds(self) -> float:
        """The rough time of one row of `pull_back`."""
        network, width = self.bound.network, self.width
        dense = sum(gate.matrix.size for gate in network.dense) + 4 * network.taps.size * width
        small = len(network.pairs)
        return costs.seconds(
            calls=50, steps=200 * small, flops=64 * small * width, blas_flops=4 * dense * width
        )

    @abc.abstractmethod
    def _by_arguments(self, row: np.ndarray) -> np.ndarray:
        """The derivatives by the arguments, from one row of a cotangent."""

    def _by_forms(
        self, slopes: np.ndarray, by_taps: np.ndarray, by_covariance: np.ndarray
    ) -> np.ndarray:
        """The derivative by each G, from `slopes` by the first rows and those by the taps."""
        bound, light = self.bound, self._first.copy()
        around = np.zeros((len(bound.forms), forms.LENGTH))
        for stage in bound.network.stages:
            if isinstance(stage, slice):
                forward(light, slopes, (*bound.gates(stage), self._kept), by_taps, around[stage])
                continue
            light[stage.rows] = self._left[stage]
            if stage.is_noise:
                slopes[stage.rows] += 2 * stage.matrix @ self._left[stage] @ by_covariance
            else:
                slopes[stage.rows] = stage.matrix @ slopes[stage.rows]
        return around

    def _along_tangents(self, by_forms: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("sa,sa->s", by_forms[self.bound.gate_of], self.bound.tangents))


class Slopes(NamedTuple):
    """Views of a `Reading`'s cotangent: the value, and its derivatives by what has these names.

    Attributes:
        taps: By the first two rows of each tap's Z.
        shifts: By each tap's s, beyond what that does through `mean`.
        heat: By each tap's classical noise, where that is a multiple of the identity.
        arguments: Straight by the arguments, as for those of an input.
    """

    value: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    taps: np.ndarray
    shifts: np.ndarray
    heat: np.ndarray
    arguments: np.ndarray


class Reading(Carried):
    """The state of some output `modes` of any network.

    Attributes:
        taps: Z, of shape (taps, 4, 2·modes). The first taps are those of `bound.inputs`.
        mean: That of these modes, with the vacuum in place of those inputs.
    """

    def __init__(self, bound: BoundNetwork, modes: Sequence[int]) -> None:
        super().__init__(bound, quadrature_rows(list(modes)))
        self.modes, count, width = list(modes), bound.network.taps.size, self.width
        self.taps = self._kept[:count]
        self.mean = np.einsum("ta,taw->w", bound.shifts, self.taps[:, :2])
        self._shapes = [(), (width,), (width, width), (count, 2, width), (count, 2), (count,)]
        self._shapes.append(bound.point.arguments.shape)
        self._ends = [0, *itertools.accumulate(map(math.prod, self._shapes))]
        self.length = self._ends[-1]

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """That of these modes in normal order, with the vacuum in place of the inputs."""
        total = np.tensordot(self.taps, self.bound.noise @ self.taps, ((0, 1), (0, 1)))
        for gate, rows in self._left.items():
            total += rows.T @ gate.matrix @ rows if gate.is_noise else 0.0
        return np.asarray((total + total.T) / 2)

    def parts(self, cotangent: np.ndarray) -> Slopes:
        """The columns of a cotangent, or of one of its rows, by name."""
        spans = zip(itertools.pairwise(self._ends), self._shapes, strict=True)
        leading = cotangent.shape[:-1]
        return Slopes(*(cotangent[..., a:b].reshape(leading + shape) for (a, b), shape in spans))

    def columns(self, at: np.ndarray) -> np.ndarray:
        """Those of the value, and of the mean and the covariance of the quadratures `at`.

        The last axis of `at` becomes that of the columns.
        """
        pairs = (self.width * (1 + at[..., None]) + at[..., None, :]).reshape(*at.shape[:-1], -1)
        return np.concatenate([0 * at[..., :1], 1 + at, 1 + pairs], axis=-1)

    @functools.cached_property
    def solving_error(self) -> float:
        """The relative error of solving with the covariance."""
        widest = min(1 + float(np.abs(self.covariance).sum(axis=1).max()), self.bound.reach)
        return 8 * (self.width + 8) * widest * UNIT_ROUNDOFF

    @property
    def error(self) -> float:
        """The relative error of the moments: from the gates, and from solving."""
        return self.bound.error + self.solving_error

    def rounding(self, relative: float) -> float:
        """What such an error does to a quantity of norm 1, and to its derivatives."""
        bound = self.bound
        seen = self.width + abs(self.covariance.trace()) + self.mean @ self.mean
        seen += float(np.sum(self.taps[: len(bound.inputs), :2] ** 2)) * bound.input_energy
        return float(4 * relative * seen * bound.steepness)

    def _by_arguments(self, row: np.ndarray) -> np.ndarray:
        bound, by, taps = self.bound, self.parts(row), self.bound.network.taps
        by_covariance = (by.covariance + by.covariance.T) / 2
        weighed = np.zeros_like(self.taps)
        if by_covariance.any():
            weighed = np.tensordot(self.taps, by_covariance, 1)
        by_taps = 2 * bound.noise @ weighed
        by_taps[:, :2] += by.taps + bound.shifts[..., None] * by.mean
        around = self._by_forms(np.zeros_like(self._first), by_taps, by_covariance)
        by_matrix, by_shift, by_heat = forms.parts_of(around)
        by_noise = weighed @ self.taps.swapaxes(1, 2)
        by_matrix[taps] += 2 * by_noise @ bound.matrices[taps] * bound.squeezes[:, None, None]
        by_shift[taps], by_heat[taps] = by.shifts + self.taps[:, :2] @ by.mean, by_noise[:, :2, :2]
        by_heat[taps, 0, 0] += by.heat
        return np.asarray(by.arguments + self._along_tangents(around))


class PhotonTransfer(Carried):
    """Fock states or imperfect photons behind a passive network, as their transfer matrix T.

    They are the inputs of the adjoint network that are read, so the work grows with the sources
    and not with the modes. A row of a cotangent holds a flat complex matrix S, such that the value
    moves by Re Σ S ∘ dT.

    Attributes:
        photons: The light on all modes.
        counts: The photons that the circuit prepares in each source.
    """

    def __init__(self, adjoint: BoundNetwork, counts: dict[int, int], noisy: NoisyLight) -> None:
        super().__init__(adjoint, 2 * np.array(list(counts), np.intp))
        self.counts = np.array(list(counts.values()), np.intp)
        transfer = self._first[:-2:2] + 1j * self._first[1:-2:2]
        ideal = Photons.ideal(transfer, self.counts, range(len(transfer)))
        self.photons = noisy.with_faults(ideal, list(counts), adjoint.error)
        self.is_lossless, self.length = adjoint.network.is_unitary, 1 + self.photons.transfer.size

    def zeros(self, rows: int) -> np.ndarray:
        return np.zeros((rows, self.length), complex)

    def cotangent(
        self, values: np.ndarray, modes: np.ndarray, plain: np.ndarray, conjugate: np.ndarray
    ) -> np.ndarray:
        """From complex values and their derivatives by these rows of T and by their conjugates.

        The rows of the real parts come first, and then those of the imaginary parts.
        """
        rows = self.zeros(2 * len(values))
        rows[:, 0] = np.append(values.real, values.imag)
        slopes = np.concatenate([conjugate.conj() + plain, 1j * (conjugate.conj() - plain)])
        rows[:, 1:].reshape(len(rows), -1, self.width)[:, modes] = slopes
        return rows

    @functools.cached_property
    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        """For each argument, the norm and the rank of its gate's derivative, which bound those of
        dT. The norm of a loss counts twice, since the lost light changes too."""
        tangents = self.bound.tangents
        ranks, factors = np.ones((2, len(tangents) + 1))
        for batch in self.bound.network.batches:
            ranks[batch.slots] = 1 + (batch.kind is Kind.BEAMSPLITTER)
            factors[batch.slots] = 1 + (batch.kind is Kind.LOSS)
        squares = np.einsum("sa,sa->s", tangents, tangents) / (2 * ranks[:-1])
        return factors[:-1] * np.sqrt(squares), ranks[:-1]

    def _by_arguments(self, row: np.ndarray) -> np.ndarray:
        by_transfer, slopes = row[1:].reshape(-1, self.width), np.zeros_like(self._first)
        slopes[:-2:2], slopes[1:-2:2] = by_transfer.real, -by_transfer.imag
        return self._along_tangents(self._by_forms(slopes, self._kept[:0], np.zeros(0)))


@kernel()
def _mix(rows: np.ndarray, i: int, j: int, g: np.ndarray) -> None:
    """Apply a 4×4 matrix to the rows of the modes i and j."""
    a, b, c, d = rows[2 * i], rows[2 * i + 1], rows[2 * j], rows[2 * j + 1]
    g00, g01, g02, g03 = g[0, 0], g[0, 1], g[0, 2], g[0, 3]
    g10, g11, g12, g13 = g[1, 0], g[1, 1], g[1, 2], g[1, 3]
    g20, g21, g22, g23 = g[2, 0], g[2, 1], g[2, 2], g[2, 3]
    g30, g31, g32, g33 = g[3, 0], g[3, 1], g[3, 2], g[3, 3]
    for k in range(a.size):
        w, x, y, z = a[k], b[k], c[k], d[k]
        a[k] = g00 * w + g01 * x + g02 * y + g03 * z
        b[k] = g10 * w + g11 * x + g12 * y + g13 * z
        c[k] = g20 * w + g21 * x + g22 * y + g23 * z
        d[k] = g30 * w + g31 * x + g32 * y + g33 * z


@kernel()
def backward(light: np.ndarray, gates: Gates) -> None:
    """Carry the quadratures that are read towards the inputs."""
    pairs, matrices, keeps, kept = gates
    for g in range(len(pairs) - 1, -1, -1):
        if keeps[g] >= 0:
            for a in range(4):
                for k in range(light.shape[1]):
                    kept[keeps[g], a, k] = light[2 * pairs[g, a // 2] + a % 2, k]
        _mix(light, pairs[g, 0], pairs[g, 1], matrices[g].T)


@kernel(fastmath={"contract", "reassoc"})
def forward(
    light: np.ndarray, slopes: np.ndarray, gates: Gates, added: np.ndarray, around: np.ndarray
) -> None:
    """Undo `backward`, carry the slopes of the taps along, and write those by each G `around`."""
    pairs, matrices, keeps, kept = gates
    for g in range(len(pairs)):
        i, j, keep = pairs[g, 0], pairs[g, 1], keeps[g]
        if keep < 0:
            _mix(light, i, j, matrices[g])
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
            own = around[g, 4 * a :]
            own[0], own[1], own[2], own[3] = p, q, r, s
        _mix(slopes, i, j, matrices[g])
        if 0 <= keep < len(added):
            for a in range(4):
                for k in range(slopes.shape[1]):
                    slopes[2 * pairs[g, a // 2] + a % 2, k] += added[keep, a, k]


@kernel()
def spread(moments: np.ndarray, gates: Gates, added: np.ndarray, local: np.ndarray) -> None:
    """Apply the gates to a covariance whose last column is the mean, and note their own rows."""
    pairs, matrices, keeps = gates
    for g in range(len(pairs)):
        i, j, keep = pairs[g, 0], pairs[g, 1], keeps[g]
        _mix(moments, i, j, matrices[g])
        _mix(moments.T, i, j, matrices[g])
        at = 2 * i, 2 * i + 1, 2 * j, 2 * j + 1, len(moments)
        for a in range(4):
            for b in range(5):
                if 0 <= keep < len(added):
                    moments[at[a], at[b]] += added[keep, a, b]
                local[g, a, b] = moments[at[a], at[b]]
