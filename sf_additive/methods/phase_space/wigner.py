"""The Wigner function of one mode, exactly."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from sf_additive.methods.phase_space.ambiguity import Lattice
from sf_additive.model.operators.displacement import matrix_characteristic
from sf_additive.model.reduced import Reduced
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, TIGHT
from sf_additive.queries.wigner import PEAK, Grid, WignerTable, domain, overlap_radius, waves


class ExactWigner(Route[WignerTable]):
    """The closed form for Gaussian light, and a lattice sum for any other."""

    name = "quadrature"
    serves = WignerTable

    def offers(self, query: WignerTable, options: Options) -> Iterator[Exact]:
        reduced, grid = query.reduced, query.grid
        if reduced.inputs.states:
            yield _lattice(reduced, grid, min(TIGHT, options.epsilon / (4 * grid.unit)))
        else:
            seconds = costs.seconds(functions=2 * grid.x.size * grid.p.size)
            yield Exact.to_rounding("gaussian", seconds, lambda _: _gaussian(reduced, grid))


def of_density_matrix(rho: np.ndarray, grid: Grid) -> np.ndarray:
    """The table of a Fock-basis matrix: Tr[Πρ D(x + ip)]/2π with Π the parity."""
    flipped = np.ascontiguousarray((-1.0) ** np.arange(len(rho))[:, None] * rho + 0j)
    values = matrix_characteristic(flipped, (grid.x + 1j * grid.p[:, None]).ravel())
    return np.asarray(values.real.reshape(grid.p.size, grid.x.size) * (PEAK * grid.unit))


def _gaussian(reduced: Reduced, grid: Grid) -> tuple[np.ndarray, float]:
    (a, b), (_, c) = np.linalg.inv(reduced.covariance)
    x, p = grid.x, grid.p[:, None]
    height = PEAK * grid.unit / math.sqrt(np.prod(reduced.variances))
    rounding = 32 * UNIT_ROUNDOFF * reduced.variances[-1] / reduced.variances[0]
    return height * np.exp(-(a * x * x + 2 * b * x * p + c * p * p) / 2), height * rounding


def _lattice(reduced: Reduced, grid: Grid, tolerance: float) -> Exact:
    """The lattice sum repeats W with a period that takes the copies clear of the grid.

    W is a mean of displaced parities, so `overlap_radius` bounds the eight nearest copies, and
    all others add less than a ninth. Beyond that radius W is taken as 0.
    """
    reduced, shear, grid = _made_round(reduced, grid)
    x, p = grid.x, grid.p[:, None] - shear * grid.x
    edge = overlap_radius(reduced, tolerance / (9 * PEAK))[0]
    distances = np.maximum(np.abs(x), np.abs(p))
    step = 2 * math.pi / (edge + min(edge, distances.max()))
    radius, outside = domain(reduced, tolerance, step)
    half = int(radius / step) + 1
    if 2 * half * max(half, x.size, grid.p.size) > MAX_TABLE_ENTRIES:
        raise Declined("Its lattice would not fit in memory. Ask for a smaller grid.")
    # χ(−k) is the conjugate of χ(k), so half of the plane is enough.
    along_x, along_p = step * np.arange(half), step * np.arange(1 - half, half)
    area = grid.unit * (step * PEAK) ** 2 * along_p.size**2
    lattice = Lattice(reduced, along_x, along_p, tolerance * grid.unit / area)

    def run(options: Options) -> tuple[np.ndarray, ErrorBound]:
        values, error = lattice.values()
        values[1:] *= 2
        columns = (waves(-x, along_x) @ values) * waves(shear * x, along_p)
        table = (waves(-grid.p, along_p) @ columns.T).real * (area / along_p.size**2)
        table[distances > edge] = 0.0
        farthest = np.abs(grid.p).max() + (1 + abs(shear)) * np.abs(x).max()
        rounding = 8 * ((farthest + 64) * radius + half) * UNIT_ROUNDOFF
        own = ErrorBound(quadrature=grid.unit * (tolerance + outside), round_off=area * rounding)
        return table, own + area * error

    entries = half * (3 * x.size + 2 * grid.p.size) + p.size
    products = 24 * half * (half * x.size + p.size)
    seconds = costs.seconds(calls=150, functions=2 * entries, blas_flops=products)
    return Exact("quadrature", seconds + lattice.seconds, run)


def _made_round(reduced: Reduced, grid: Grid) -> tuple[Reduced, float, Grid]:
    """The state after the squeezer and the shear that make it about round, so that a square
    lattice fits it. Its W at (x, p − shear·x) on the new grid is the old W on the old grid."""
    photons = np.repeat([reduced.inputs.states[i].mean_photons for i in reduced.inputs.owners], 2)
    (a, b), (_, c) = reduced.covariance + 2 * (reduced.matrix * photons) @ reduced.matrix.T
    area = math.sqrt(max(a * c - b * b, 1.0))
    scale, shear = math.sqrt(area / a), b / area
    change = np.array([[scale, 0.0], [-shear * scale, 1 / scale]])
    # The errors are absolute, so they grow as the entries of X and the norm of V can.
    gain = float(max(np.linalg.norm(change, np.inf), np.linalg.norm(change, 2) ** 2))
    largest = max(reduced.variances[-1], np.abs(reduced.matrix).max())
    rounded = dataclasses.replace(
        reduced,
        matrix=change @ reduced.matrix,
        covariance=change @ reduced.covariance @ change.T,
        rounding=gain * (reduced.rounding + 16 * UNIT_ROUNDOFF * largest),
    )
    return rounded, shear, Grid(grid.x * scale, grid.p / scale, grid.unit)
