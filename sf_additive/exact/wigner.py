"""The Wigner function of one mode, W(x, p) = ∫ χ(β) e^{i(p Re β − x Im β)} d²β / 4π².

Tables have the shape (len(p), len(x)), and come multiplied by a `unit`.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.samplers import Sampler, Spread, TableSampler
from sf_additive.exact.ambiguity import (
    PRODUCT_SECONDS,
    WAVE_SECONDS,
    Lattice,
    overlap_radius,
    waves,
)
from sf_additive.exact.quadrature import TIGHT
from sf_additive.optics.channels.rounding import too_squeezed
from sf_additive.optics.kernels.elementary import phasors
from sf_additive.optics.model import Model
from sf_additive.optics.operators.displacement import matrix_characteristic
from sf_additive.optics.reduced import Reduced
from sf_additive.planning.route import MAX_TABLE_ENTRIES, Exact, Routes
from sf_additive.planning.terms import TRUNCATION_SHARE
from sf_additive.queries.wigner import Grid
from sf_additive.sampled.tables import outer_seconds, outer_sum

# No Wigner function exceeds this, and none moves by more than it times the trace norm of a change.
PEAK = 1 / (2 * math.pi)


def wigner_routes(model: Model, mode: int, grid: Grid, epsilon: float) -> Routes:
    """The routes at the end of the channel."""
    reduced = model.reduced([mode])
    if math.isinf(error := model.error_of(reduced)):
        raise too_squeezed()
    grid = Grid(grid.x - reduced.mean[0], grid.p - reduced.mean[1], grid.unit)
    reduced = dataclasses.replace(reduced, mean=np.zeros(2))

    def exact() -> Iterator[Exact]:
        if reduced.inputs.states:
            yield from _lattice(reduced, grid, min(TIGHT, epsilon / (4 * grid.unit)))
        else:
            yield Exact(
                "gaussian", 1e-8 * grid.x.size * grid.p.size, lambda _: _gaussian(reduced, grid)
            )

    def sampled() -> Iterator[Sampler]:
        yield WignerSampler(reduced, grid, TRUNCATION_SHARE * epsilon / grid.unit)

    return Routes(exact, sampled, 2 * error * PEAK * grid.unit, False)


def of_density_matrix(rho: np.ndarray, grid: Grid) -> np.ndarray:
    """The table of a Fock-basis matrix: Tr[Πρ D(x + ip)]/2π with Π the parity."""
    flipped = np.ascontiguousarray((-1.0) ** np.arange(len(rho))[:, None] * rho + 0j)
    values = matrix_characteristic(flipped, (grid.x + 1j * grid.p[:, None]).ravel())
    return values.real.reshape(grid.p.size, grid.x.size) * (PEAK * grid.unit)


class WignerSampler(TableSampler):
    """β uniform on a disc of radius R, so that the second moment is at most Tr[ρ²] (R/4π)²."""

    name = "characteristic"

    def __init__(self, reduced: Reduced, grid: Grid, tolerance: float) -> None:
        self._reduced, self._grid = reduced, grid
        self._radius, outside = _domain(reduced, tolerance, 0.0)
        self.shape = (grid.p.size, grid.x.size)
        self._height = grid.unit * self._radius**2 / (4 * math.pi)
        self.second_moment = (self._height / self._radius) ** 2 * math.exp(reduced.log_purity)
        self.bound = self._height * (1 + 1e-9)
        self.bias = grid.unit * outside + self._height * _rounding(reduced, grid, self._radius)
        self.seconds = 3e-8 + reduced.seconds + outer_seconds(self.shape) + 3e-9 * sum(self.shape)
        self.setup_seconds = 1e-4 + 3e-9 * math.prod(self.shape)

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        beta = self._radius * np.sqrt(rng.random(count)) * phasors(2 * np.pi * rng.random(count))
        values = self._reduced.characteristic(np.array([beta.real, beta.imag])) * self._height
        tables = [waves(self._grid.p, beta.real), waves(-self._grid.x, beta.imag)]
        return values, lambda weights: outer_sum(weights, tables).reshape(self.shape)


def _gaussian(reduced: Reduced, grid: Grid) -> tuple[np.ndarray, float]:
    (a, b), (_, c) = np.linalg.inv(reduced.covariance)
    x, p = grid.x, grid.p[:, None]
    height = PEAK * grid.unit / math.sqrt(np.prod(reduced.variances))
    rounding = 32 * UNIT_ROUNDOFF * reduced.variances[-1] / reduced.variances[0]
    return height * np.exp(-(a * x * x + 2 * b * x * p + c * p * p) / 2), height * rounding


def _lattice(reduced: Reduced, grid: Grid, tolerance: float) -> Iterator[Exact]:
    """The lattice sum repeats W with a period that takes the copies clear of the grid.

    W is a mean of displaced parities, so `overlap_radius` bounds the eight nearest copies, and
    all others add less than a ninth. Beyond that radius W is taken as 0.
    """
    reduced, shear, grid = _made_round(reduced, grid)
    x, p = grid.x, grid.p[:, None] - shear * grid.x
    edge = overlap_radius(reduced, tolerance / (9 * PEAK))[0]
    distances = np.maximum(np.abs(x), np.abs(p))
    step = 2 * math.pi / (edge + min(edge, distances.max()))
    radius, outside = _domain(reduced, tolerance, step)
    half = int(radius / step) + 1
    if 2 * half * max(half, x.size, grid.p.size) > MAX_TABLE_ENTRIES:
        return
    # χ(−k) is the conjugate of χ(k), so half of the plane is enough.
    along_x, along_p = step * np.arange(half), step * np.arange(1 - half, half)
    area = grid.unit * (step * PEAK) ** 2 * along_p.size**2
    lattice = Lattice(reduced, along_x, along_p, tolerance * grid.unit / area)

    def run(options: Options) -> tuple[np.ndarray, float]:
        values, error = lattice.values()
        values[1:] *= 2
        columns = (waves(-x, along_x) @ values) * waves(shear * x, along_p)
        table = (waves(-grid.p, along_p) @ columns.T).real * (area / along_p.size**2)
        table[distances > edge] = 0.0
        farthest = np.abs(grid.p).max() + (1 + abs(shear)) * np.abs(x).max()
        rounding = 8 * ((farthest + 64) * radius + half) * UNIT_ROUNDOFF
        return table, grid.unit * (tolerance + outside) + area * (error + rounding)

    seconds = (
        3e-4 + lattice.seconds + WAVE_SECONDS * (half * (3 * x.size + 2 * grid.p.size) + p.size)
    )
    yield Exact("quadrature", seconds + PRODUCT_SECONDS * 2 * half * (half * x.size + p.size), run)


def _made_round(reduced: Reduced, grid: Grid) -> tuple[Reduced, float, Grid]:
    """The state after the squeezer and the shear that make it about round, so that a square
    lattice fits it. Its W at (x, p − shear·x) on the new grid is the old W on the old grid."""
    photons = np.repeat([reduced.inputs.states[i].mean_photons for i in reduced.inputs.owners], 2)
    (a, b), (_, c) = reduced.covariance + 2 * (reduced.matrix * photons) @ reduced.matrix.T
    area = math.sqrt(max(a * c - b * b, 1.0))
    scale, shear = math.sqrt(area / a), b / area
    change = np.array([[scale, 0.0], [-shear * scale, 1 / scale]])
    rounded = dataclasses.replace(
        reduced,
        matrix=change @ reduced.matrix,
        covariance=change @ reduced.covariance @ change.T,
        rounding=reduced.rounding + 4 * UNIT_ROUNDOFF * float(np.sum(change**2)) ** 2,
    )
    return rounded, shear, Grid(grid.x * scale, grid.p / scale, grid.unit)


def _domain(reduced: Reduced, tolerance: float, step: float) -> tuple[float, float]:
    """A radius, and a bound on the part of the integral or lattice sum that lies beyond it.

    χ fades by the vacuum noise of the input states, and because a state has a finite width.
    """
    rate = math.sqrt(reduced.variances[0])
    faint = tolerance * min(rate**2, 1.0) / 4
    radius, rate = min(
        (reduced.fading_radius(math.log(faint)), rate), overlap_radius(reduced, faint)
    )
    radius += 2 * step
    return radius, faint * PEAK * (radius + 1 / rate) / rate


def _rounding(reduced: Reduced, grid: Grid, radius: float) -> float:
    farthest = max(np.abs(grid.x).max(), np.abs(grid.p).max())
    return reduced.characteristic_rounding + 8 * (farthest + 64) * radius * UNIT_ROUNDOFF
