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
from sf_additive.methods.fock.schedule import (
    Blur,
    Count,
    Dilation,
    Drive,
    Outcome,
    Step,
    symplectic,
)
from sf_additive.model import gates
from sf_additive.model.channels.rounding import MAX_STRETCH, too_squeezed
from sf_additive.model.kernels.products import quadrature_rows
from sf_additive.model.states.fock import Fock
from sf_additive.model.states.tensor import Tensor

# A forecast of the states may be too high, but hardly by this factor.
_HOPELESS = 1000


@dataclasses.dataclass
class _Shape:
    """A block without its amplitudes.

    Attributes:
        photons: The most that its inputs hold.
        moments: The covariance of the Gaussian state, and its mean as one more column. None until
            a gate has added photons.
    """

    modes: list[int]
    low: int = 0
    high: int = 0
    rank: int = 1
    photons: int = 0
    moments: np.ndarray | None = None

    @property
    def entries(self) -> int:
        return dimension(len(self.modes), self.high, self.low) * self.rank

    def gaussian(self) -> np.ndarray:
        """The `moments`, which are at first those of the vacuum."""
        size = 2 * len(self.modes)
        return np.eye(size, size + 1) if self.moments is None else self.moments

    def follow(self, step: Step, modes: tuple[int, ...], depth: float) -> None:
        self.moments = moments = self.gaussian()
        rows, matrix = quadrature_rows([*map(self.modes.index, modes)]), symplectic(step)
        if isinstance(step, gates.Displace):
            moments[rows, -1] += 2 * step.alpha.real, 2 * step.alpha.imag
        elif isinstance(step, gates.Cubic):  # The shear that kicks the edge of the state as hard.
            mean, variance = moments[rows[0], [-1, rows[0]]]
            edge = abs(mean) + math.sqrt(variance * (depth + 4 * self.photons))
            matrix = np.array([[1, 0], [min(abs(step.gamma) * edge, 1e3), 1]])
        if matrix is not None:
            moments[rows] = matrix @ moments[rows]
            moments[:, rows] = moments[:, rows] @ matrix.T

    def resize(self, depth: float) -> None:
        """With a largest variance λ, the weights fall by (λ − 1)/(λ + 1) for each photon."""
        covariance, mean = np.hsplit(self.gaussian(), [-1])
        if not np.abs(covariance).max() < MAX_STRETCH:
            raise Declined(str(too_squeezed()))
        widest = max(float(np.linalg.eigvalsh(covariance)[-1]), 1 + 1e-12)
        shift, pairs = float(np.linalg.norm(mean)) / 2, depth / math.log1p(2 / (widest - 1))
        poisson = min(shift * math.sqrt(2 * depth * widest) + depth / 6, depth * shift * 4)
        steady = (math.sqrt(self.photons * widest) + shift) ** 2
        self.high = math.ceil(min(steady + pairs + poisson, MAX_TOTAL))

    def remove(self, gone: set[int]) -> None:
        axes = [axis for axis, mode in enumerate(self.modes) if mode not in gone]
        if self.moments is not None:
            rows = quadrature_rows(axes)
            self.moments = self.moments[rows][:, [*rows, -1]]
        self.modes = [self.modes[axis] for axis in axes]


class SizeForecast(cost.CostMeter):
    """Follows `simulate` through a schedule without the amplitudes, and pays for each step.

    It raises `Declined` if a block is sure to outgrow the memory, or a doubtful size is hopeless.

    Attributes:
        spent: Infinite if the state may not fit in memory, or the gates depend on outcomes.
        is_certain: Whether every size is known: for Fock inputs, and gates that keep their total.
    """

    def __init__(self, schedule: Dilation, tolerance: float) -> None:
        super().__init__()
        self._depth = -2 * math.log(tolerance / max(len(schedule.steps), 1))
        self._shapes: dict[int, _Shape] = {}
        self._finished, self.is_certain = set[int](), True
        for step, modes, finished in schedule.steps:
            if isinstance(step, gates.Prepare):
                self._prepare(step)
            elif not isinstance(step, Blur):
                self._perform(self._shape_of(modes), step, modes)
            self._finished.update(finished)

    def spend(self, seconds: float, entries: int = 0) -> None:
        if entries > cost.MAX_ENTRIES and self.is_certain:
            raise cost.too_large(entries)
        self.spent += seconds if entries <= cost.MAX_ENTRIES else math.inf

    def reshape(self, modes: int, states: int, rank: int) -> None:
        if states > _HOPELESS * cost.MAX_ENTRIES:
            raise cost.too_large(states)
        super().reshape(modes, states, rank)

    def _prepare(self, gate: gates.Prepare) -> None:
        state, shape = gate.state, _Shape(list(gate.modes))
        if isinstance(state, Fock):
            shape.low = shape.high = shape.photons = state.photons
        else:
            self.is_certain = False
            shape.photons = shape.high = math.ceil(state.radius**2)
            if isinstance(state, Tensor):
                shape.rank = state.psi.shape[-1]
            else:
                shape.high += math.ceil(state.radius * math.sqrt(2 * self._depth) + self._depth / 6)
        self._keep(shape)

    def _perform(self, shape: _Shape, step: Step, modes: tuple[int, ...]) -> None:
        width, levels = len(shape.modes), shape.high + 1
        self.gate(step, width, shape.high, shape.entries)
        if isinstance(step, Drive):
            self.is_certain, shape.low = False, 0
            shape.follow(step, modes, self._depth)
            shape.resize(self._depth)
            self.spend(cost.one_mode_seconds(levels, levels if width > 1 else shape.rank))
            for _ in range(2):
                self.hold(width, 0, shape.high, shape.rank)
            self.spend(costs.seconds(calls=15 * levels))
            self.spend(cost.product_seconds(1, 2 * shape.high, shape.entries))
        elif isinstance(step, Count):
            self.hold(width, 0, shape.high, shape.rank)
            shape.remove({step.mode})
            shape.low, shape.high = (max(n - step.photons, 0) for n in (shape.low, shape.high))
        elif isinstance(step, Outcome):
            self.hold(width, 0, shape.high, shape.rank)
            self.is_certain, shape.low = False, 0
            self._finished.add(step.mode)
        elif isinstance(step, gates.Conditioned):
            self.is_certain, self.spent = False, math.inf
        elif shape.moments is not None:
            shape.follow(step, modes, self._depth)

    def _shape_of(self, modes: tuple[int, ...]) -> _Shape:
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
        if any(part.moments is not None for part in parts):
            self.hold(len(shape.modes), 0, min(shape.high, 4), 1)
            covariances, means = zip(*(np.hsplit(p.gaussian(), [-1]) for p in parts), strict=True)
            shape.moments = np.hstack([block_diag(*covariances), np.vstack(means)])
            shape.resize(self._depth)
        self._keep(shape)
        return shape

    def _keep(self, shape: _Shape) -> None:
        self.hold(len(shape.modes), shape.low, shape.high, shape.rank)
        self._shapes.update(dict.fromkeys(shape.modes, shape))

    def _trace_out(self, shape: _Shape, gone: set[int]) -> None:
        self.is_certain = False
        self.hold(len(shape.modes), 0, shape.high, shape.rank)
        shape.remove(gone)
        rows = dimension(len(shape.modes), shape.high)
        columns = min(shape.rank * dimension(len(gone), shape.high), 3 * rows)
        self.spend(costs.seconds(calls=100 * shape.high) + cost.compression_seconds(rows, columns))
        shape.low, shape.rank = 0, min(rows, columns)
