"""The cost of a schedule before any work, from the sizes that its blocks will have.

Where the photon total is conserved, those are known. Elsewhere they follow from the Gaussian state
that the gates would make of the vacuum. That is only a quote: the simulation takes its cutoffs
from the state itself.
"""

import dataclasses
import math

import numpy as np
from scipy.linalg import block_diag

from additive_core import costs
from additive_core.routes import Declined
from sf_additive.methods.fock import cost
from sf_additive.methods.fock.basis import MAX_TOTAL, dimension
from sf_additive.methods.fock.schedule import Count, Dilation, Drive, Outcome, Phase
from sf_additive.model import gates
from sf_additive.model.channels.rounding import MAX_STRETCH, too_squeezed
from sf_additive.model.kernels.products import quadrature_rows, real_form
from sf_additive.model.states.fock import Fock
from sf_additive.model.states.tensor import Tensor

# A forecast of the states may be too high, but hardly by this factor.
_HOPELESS = 1000


@dataclasses.dataclass(frozen=True)
class Quote:
    """What a simulation is expected to cost.

    Attributes:
        seconds: Infinite if the state may not fit in memory, or the gates depend on outcomes.
        is_certain: Whether every size is known: for Fock inputs, and gates that keep their total.
    """

    seconds: float
    is_certain: bool


class _Account(cost.CostMeter):
    """A meter that lets a doubtful size pass, unless it is hopeless."""

    is_certain = True

    def spend(self, seconds: float, entries: int = 0) -> None:
        if entries > cost.MAX_ENTRIES and self.is_certain:
            raise cost.too_large(entries)
        self.spent += seconds if entries <= cost.MAX_ENTRIES else math.inf

    def reshape(self, modes: int, states: int, rank: int) -> None:
        if states > _HOPELESS * cost.MAX_ENTRIES:
            raise cost.too_large(states)
        super().reshape(modes, states, rank)


@dataclasses.dataclass
class _Shape:
    """A block without its amplitudes.

    Attributes:
        photons: The most that its inputs hold.
        covariance, mean: Those of the Gaussian state. None until a gate has added photons.
    """

    modes: list[int]
    low: int = 0
    high: int = 0
    rank: int = 1
    photons: int = 0
    covariance: np.ndarray | None = None
    mean: np.ndarray | None = None

    @property
    def entries(self) -> int:
        return dimension(len(self.modes), self.high, self.low) * self.rank

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        if self.covariance is None or self.mean is None:
            return np.eye(2 * len(self.modes)), np.zeros(2 * len(self.modes))
        return self.covariance, self.mean

    def transform(self, modes: tuple[int, ...], matrix: np.ndarray) -> None:
        self.covariance, self.mean = covariance, mean = self.moments()
        rows = quadrature_rows([self.modes.index(mode) for mode in modes])
        mean[rows], covariance[rows] = matrix @ mean[rows], matrix @ covariance[rows]
        covariance[:, rows] = covariance[:, rows] @ matrix.T

    def drive(self, gate: Drive, depth: float) -> None:
        self.covariance, self.mean = covariance, mean = self.moments()
        x = 2 * self.modes.index(gate.mode)
        if isinstance(gate, gates.Displace):
            mean[x : x + 2] += 2 * gate.alpha.real, 2 * gate.alpha.imag
        elif isinstance(gate, gates.Squeeze):
            u, v = gates.squeezer(gate.zeta)
            self.transform((gate.mode,), real_form(np.array([[u + 0j]]), np.array([[v]])))
        else:  # The shear that kicks the edge of the state as hard as the cubic gate does.
            edge = abs(mean[x]) + math.sqrt(covariance[x, x] * (depth + 4 * self.photons))
            self.transform((gate.mode,), np.array([[1, 0], [min(abs(gate.gamma) * edge, 1e3), 1]]))
        self.low = 0

    def resize(self, depth: float) -> None:
        """With a largest variance λ, the weights fall by (λ − 1)/(λ + 1) for each photon."""
        if self.covariance is not None and self.mean is not None and self.modes:
            if not np.abs(self.covariance).max() < MAX_STRETCH:
                raise Declined(str(too_squeezed()))
            widest = max(float(np.linalg.eigvalsh(self.covariance)[-1]), 1 + 1e-12)
            shift = float(np.linalg.norm(self.mean)) / 2
            pairs = depth / math.log1p(2 / (widest - 1))
            poisson = min(shift * math.sqrt(2 * depth * widest) + depth / 6, depth * shift * 4)
            steady = (math.sqrt(self.photons * widest) + shift) ** 2
            self.high = math.ceil(min(steady + pairs + poisson, MAX_TOTAL))

    def remove(self, gone: set[int]) -> None:
        axes = [axis for axis, mode in enumerate(self.modes) if mode not in gone]
        if self.covariance is not None and self.mean is not None:
            rows = quadrature_rows(axes)
            self.covariance, self.mean = self.covariance[np.ix_(rows, rows)], self.mean[rows]
        self.modes = [self.modes[axis] for axis in axes]


class SizeForecast:
    """Follows `simulate` through a schedule, without the amplitudes."""

    def __init__(self, schedule: Dilation, tolerance: float) -> None:
        self._schedule, self._meter = schedule, _Account()
        self._depth = -2 * math.log(tolerance / max(len(schedule.steps), 1))
        self._shapes: dict[int, _Shape] = {}
        self._finished: set[int] = set()

    def quote(self) -> Quote:
        """It raises `Declined` if a block is sure to outgrow the memory."""
        meter = self._meter
        for step, modes, finished in self._schedule.steps:
            if isinstance(step, gates.Prepare):
                self._prepare(step)
            elif isinstance(step, Phase):
                meter.spend(cost.phase_seconds(self._shape_of(modes).entries))
            elif isinstance(step, gates.Passive):
                shape = self._shape_of(modes)
                width = len(shape.modes)
                meter.spend(cost.mixing_seconds(len(modes), width, shape.high, shape.entries))
                if shape.covariance is not None:
                    shape.transform(modes, real_form(step.matrix))
            elif isinstance(step, Drive):
                self._drive(self._shape_of(modes), step)
            elif isinstance(step, gates.Conditioned):
                self._shape_of(modes)
                meter.is_certain, meter.spent = False, math.inf
            elif isinstance(step, Outcome):
                self._project(self._shape_of(modes), step)
            self._finished.update(finished)
        return Quote(meter.spent, meter.is_certain)

    def _prepare(self, gate: gates.Prepare) -> None:
        state, shape = gate.state, _Shape(list(gate.modes))
        if isinstance(state, Fock):
            shape.low = shape.high = shape.photons = state.photons
        else:
            self._meter.is_certain = False
            shape.photons = shape.high = math.ceil(state.radius**2)
            if isinstance(state, Tensor):
                shape.rank = state.psi.shape[-1]
            else:
                shape.high += math.ceil(state.radius * math.sqrt(2 * self._depth) + self._depth / 6)
        self._meter.hold(len(shape.modes), shape.low, shape.high, shape.rank)
        self._shapes.update(dict.fromkeys(shape.modes, shape))

    def _drive(self, shape: _Shape, gate: Drive) -> None:
        self._meter.is_certain = False
        levels, modes = shape.high + 1, len(shape.modes)
        shape.drive(gate, self._depth)
        shape.resize(self._depth)
        self._meter.spend(cost.one_mode_seconds(levels, levels if modes > 1 else shape.rank))
        for _ in range(2):
            self._meter.hold(modes, 0, shape.high, shape.rank)
        self._meter.spend(
            costs.seconds(calls=15 * levels)
            + cost.product_seconds(1, 2 * shape.high, shape.entries)
        )

    def _project(self, shape: _Shape, outcome: Outcome) -> None:
        self._meter.hold(len(shape.modes), 0, shape.high, shape.rank)
        if isinstance(outcome, Count):
            shape.remove({outcome.mode})
            shape.low = max(shape.low - outcome.photons, 0)
            shape.high = max(shape.high - outcome.photons, 0)
        else:
            self._meter.is_certain, shape.low = False, 0
            self._finished.add(outcome.mode)

    def _shape_of(self, modes: tuple[int, ...]) -> _Shape:
        if (first := self._shapes.get(modes[0])) and all(mode in first.modes for mode in modes):
            return first
        found = [self._shapes.get(mode) or _Shape([mode]) for mode in modes]
        parts = list({id(part): part for part in found}.values())
        if len(parts) == 1:
            return self._shapes.setdefault(modes[0], parts[0])
        width = sum(len(part.modes) for part in parts)
        for part in parts:
            gone = self._finished.intersection(part.modes)
            if cost.is_worth_tracing(len(part.modes), len(gone), width, part.high, part.rank):
                self._trace_out(part, gone)
        shape = _Shape(
            [mode for part in parts for mode in part.modes],
            sum(part.low for part in parts),
            sum(part.high for part in parts),
            min(math.prod(part.rank for part in parts), 2 * cost.MAX_ENTRIES),
            sum(part.photons for part in parts),
        )
        if any(part.covariance is not None for part in parts):
            self._meter.hold(len(shape.modes), 0, min(shape.high, 4), 1)
            covariances, means = zip(*(part.moments() for part in parts), strict=True)
            shape.covariance, shape.mean = block_diag(*covariances), np.concatenate(means)
            shape.resize(self._depth)
        self._meter.hold(len(shape.modes), shape.low, shape.high, shape.rank)
        self._shapes.update(dict.fromkeys(shape.modes, shape))
        return shape

    def _trace_out(self, shape: _Shape, gone: set[int]) -> None:
        self._meter.is_certain = False
        self._meter.hold(len(shape.modes), 0, shape.high, shape.rank)
        shape.remove(gone)
        rows = dimension(len(shape.modes), shape.high)
        columns = min(shape.rank * dimension(len(gone), shape.high), 3 * rows)
        self._meter.spend(
            costs.seconds(calls=100 * shape.high) + cost.compression_seconds(rows, columns)
        )
        shape.low, shape.rank = 0, min(rows, columns)
