"""The Wigner function of one mode, from random points of its characteristic function."""

import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Route, Sampled, Stage
from additive_core.sampling.samplers import Spread, TableSampler
from sf_additive.model.kernels.elementary import phasors
from sf_additive.model.kernels.tables import outer_seconds, outer_sum
from sf_additive.model.reduced import Reduced
from sf_additive.queries.limits import TRUNCATION_SHARE
from sf_additive.queries.wigner import Grid, WignerTable, domain, waves


class SampledWigner(Route[WignerTable]):
    """Any state of one mode."""

    name = "characteristic"
    serves = WignerTable
    stage = Stage.SAMPLED

    def offers(self, query: WignerTable, options: Options) -> Iterator[Sampled]:
        tolerance = TRUNCATION_SHARE * options.epsilon / query.grid.unit
        yield Sampled(WignerSampler(query.reduced, query.grid, tolerance))


class WignerSampler(TableSampler):
    """β uniform on a disc of radius R, so that the second moment is at most Tr[ρ²] (R/4π)²."""

    name = "characteristic"

    def __init__(self, reduced: Reduced, grid: Grid, tolerance: float) -> None:
        self._reduced, self._grid = reduced, grid
        self._radius, outside = domain(reduced, tolerance, 0.0)
        self.shape = (grid.p.size, grid.x.size)
        self._height = grid.unit * self._radius**2 / (4 * math.pi)
        self.second_moment = (self._height / self._radius) ** 2 * math.exp(reduced.log_purity)
        self.bound = self._height * (1 + 1e-9)
        angle = (max(np.abs(grid.x).max(), np.abs(grid.p).max()) + 64) * self._radius
        rounding = reduced.characteristic_rounding + 8 * angle * UNIT_ROUNDOFF
        self.bias = ErrorBound(truncation=grid.unit * outside, round_off=self._height * rounding)
        self.seconds = reduced.seconds + outer_seconds(self.shape)
        self.seconds += costs.seconds(functions=6 + 0.6 * sum(self.shape))
        self.setup_seconds = costs.seconds(calls=50, elements=1.5 * math.prod(self.shape))

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        beta = self._radius * np.sqrt(rng.random(count)) * phasors(2 * np.pi * rng.random(count))
        values = self._reduced.characteristic(np.array([beta.real, beta.imag])) * self._height
        tables = [waves(self._grid.p, beta.real), waves(-self._grid.x, beta.imag)]
        return values, lambda weights: outer_sum(weights, tables).reshape(self.shape)
