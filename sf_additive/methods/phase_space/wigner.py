"""The Wigner function of one mode, as a sum of its χ over a lattice or over random points."""

import cmath
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, Offer, Stage, route
from additive_core.running.threads import check_stopped
from additive_core.sampling.samplers import Spread, TableSampler
from sf_additive.model.fock_space import MARGIN, hermite_functions
from sf_additive.model.kernels.products import multiply_all, phasors, unit_product
from sf_additive.model.kernels.tables import outer_seconds, outer_sum
from sf_additive.model.operators.displacement import matrix_characteristics, recurrence_rounding
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import ProductInput
from sf_additive.model.states.tensor import Tensor
from sf_additive.queries.closed_forms import PEAK, Grid, WignerTable
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, TIGHT, TRUNCATION_SHARE

# The nodes of a lattice whose χ is worked out at once.
_BLOCK_NODES = 2**16


@route("quadrature", WignerTable)
def exact_wigner(query: WignerTable, options: Options) -> Iterator[Exact]:
    """The closed form for Gaussian light, and a lattice sum for any other."""
    reduced, grid = query.reduced, query.grid
    if reduced.inputs.states:
        yield _lattice(reduced, grid, min(TIGHT, options.epsilon / (4 * grid.unit)))
    else:
        seconds = costs.seconds(functions=2 * grid.x.size * grid.p.size)
        yield Exact.to_rounding("gaussian", seconds, lambda _: _gaussian(reduced, grid))


@route("characteristic", WignerTable, Stage.SAMPLED)
def sampled_wigner(query: WignerTable, options: Options) -> Iterator[Offer]:
    """Any state of one mode."""
    tolerance = TRUNCATION_SHARE * options.epsilon / query.grid.unit
    yield WignerSampler(query.reduced, query.grid, tolerance)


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


def of_density_matrix(rho: np.ndarray, grid: Grid) -> np.ndarray:
    """The table of a Fock-basis matrix: Tr[Πρ D(x + ip)]/2π with Π the parity."""
    flipped = np.ascontiguousarray((-1.0) ** np.arange(len(rho))[:, None] * rho + 0j)
    values = matrix_characteristics(flipped[None], (grid.x + 1j * grid.p[:, None]).ravel())[0]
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


class Lattice:
    """χ(k) = ⟨e^{ik·r}⟩ at every k = (first[i], second[j]), each input by its quicker way.

    Attributes:
        seconds: The rough time of `values`.
    """

    def __init__(
        self, reduced: Reduced, first: np.ndarray, second: np.ndarray, tolerance: float
    ) -> None:
        self._axes, self._transforms = (first, second), []
        inputs, nodes = reduced.inputs, first.size * second.size
        is_left, share = np.ones(inputs.order.max() + 1, bool), tolerance / len(inputs.states)
        for group, rows in inputs.spans:
            plain = group.seconds * nodes
            if isinstance(group, Tensor) and group.modes == 1 and plain > costs.INSTANT_SECONDS:
                transform = _Kirkwood(group, reduced.matrix[:, rows], self._axes, share)
                if transform.seconds < plain:
                    self._transforms.append(transform)
                    is_left[inputs.order[rows.start // 2]] = False
        matrix = reduced.matrix[:, is_left[inputs.rows // 2]]
        self._rest = dataclasses.replace(reduced, inputs=inputs.within(is_left), matrix=matrix)
        self.seconds = nodes * (self._rest.seconds + costs.seconds(functions=2))
        self.seconds += sum(transform.seconds for transform in self._transforms)

    def values(self) -> tuple[np.ndarray, ErrorBound]:
        """The table, and a bound on the error of each entry."""
        (first, second), error, energy = self._axes, NO_ERROR, np.zeros((2, 2))
        table = np.ones((first.size, second.size), complex)
        for transform in self._transforms:
            values, own = transform.values()
            table *= values
            error += own * (1 + error.total)
            energy += transform.columns @ transform.columns.T / 2
        for start in range(0, first.size, step := max(1, _BLOCK_NODES // second.size)):
            rows = table[start : start + step]
            k = np.reshape(np.meshgrid(first[start : start + step], second, indexing="ij"), (2, -1))
            multiply_all(product := unit_product(rows.size), rows.ravel())
            product[2] += np.sum(k * (energy @ k), axis=0)  # An input state enters in normal order.
            rows.flat[:] = self._rest.characteristic(np.array([-k[1], k[0]]), product)
        largest = np.trace(energy) * (np.abs(first).max() ** 2 + np.abs(second).max() ** 2)
        rounding = self._rest.characteristic_rounding + 16 * largest * UNIT_ROUNDOFF
        return table, error + ErrorBound(round_off=(1 + error.total) * rounding)


class _Kirkwood:
    """⟨e^{i(vq + up)}⟩ = e^{iuv/2} ∫∫ ⟨p|ρ|q⟩⟨q|p⟩ e^{i(vq + up)} dq dp, with a = (q + ip)/√2.

    Point by point, an input on L Fock levels costs L² for each node. On a lattice, this Fourier
    transform of its Kirkwood distribution takes two matrix products.

    The input is turned so that u depends on the first axis alone. By Poisson's formula a grid of
    step h adds the same function at distances 2π/h in u and v, where `overlap_radius` bounds it.
    """

    def __init__(
        self, state: Tensor, columns: np.ndarray, axes: tuple[np.ndarray, ...], tolerance: float
    ) -> None:
        first, second = axes
        self.columns, self._psi, self._tolerance = columns, state.psi, tolerance
        slanted, straight = math.sqrt(2) * (columns[:, 0] + 1j * columns[:, 1])
        self._angle = cmath.phase(straight)
        slanted *= cmath.exp(-1j * self._angle)
        self._u, self._shear = slanted.imag * first, slanted.real * first
        self._v = abs(straight) * second
        alone = ProductInput((state,), ((0,),))
        inputs = Reduced(alone, np.eye(2), np.eye(2), np.zeros(2), math.inf, False, 0.0)
        radius = overlap_radius(inputs, tolerance / 18)[0]
        self._edge = math.sqrt(2) * radius
        used = max(np.abs(self._u).max(), np.abs(self._shear).max() + np.abs(self._v).max())
        self._step = 2 * math.pi / (self._edge + min(self._edge, used))
        levels, rank = state.psi.shape
        self._count = math.ceil((math.sqrt(2 * levels) + MARGIN) / self._step)
        # The wavefunction has about ended at `radius`, and the grid is cut where it has.
        side = 2 * min(self._count, radius / self._step) + 1
        self.seconds = costs.seconds(
            calls=500 + 4 * levels,
            steps=2 * levels * self._count * (8 + rank),
            functions=2 * (side + second.size) * (side + 2 * first.size),
            blas_flops=12 * side * (side * rank + first.size * (side + second.size)),
        )
        if side**2 > MAX_TABLE_ENTRIES:
            self.seconds = math.inf

    def values(self) -> tuple[np.ndarray, ErrorBound]:
        step, levels = self._step, np.arange(len(self._psi))
        grid = step * np.arange(-self._count, self._count + 1)
        psi = self._psi * np.exp(-1j * self._angle * levels)[:, None]
        quarter_turns = np.array([1, -1j, -1, 1j])[levels % 4, None]
        basis = hermite_functions(grid, levels.size).T
        position, momentum = (
            (basis @ np.ascontiguousarray(amplitudes).view(float)).view(complex)
            for amplitudes in (psi, psi * quarter_turns)
        )
        # The summed moduli of the distribution are at most the square of `mass`.
        weight = step / (2 * math.pi) ** 0.25
        moduli = weight * np.linalg.norm([position, momentum], axis=2).max(axis=0)
        mass = float(moduli.sum())
        ends = np.cumsum(moduli + moduli[::-1])[: self._count]
        cut = int(np.searchsorted(ends, self._tolerance / (4 * mass)))
        kept = slice(cut, grid.size - cut)
        q = grid[kept]

        kirkwood = waves(q, q)
        kirkwood *= (weight**2 * momentum[kept]) @ position[kept].conj().T
        check_stopped()
        rows = (waves(self._u, q) @ kirkwood) * waves(self._shear, q)
        v = self._shear[:, None] + self._v
        table = rows @ waves(q, self._v)
        table *= phasors((self._u[:, None] * v).ravel() / 2).reshape(v.shape)
        table[np.maximum(np.abs(self._u)[:, None], np.abs(v)) > self._edge] = 0.0

        recurrence = np.array([recurrence_rounding(n) for n in range(levels.size)])
        each = (recurrence + 8 * levels.size * UNIT_ROUNDOFF) @ np.linalg.norm(psi, axis=1)
        misplaced = weight * grid.size * float(each)
        angle = (q[-1] + self._edge + np.abs(self._shear).max() + np.abs(self._v).max()) ** 2
        rounding = (4 * angle + 4 * q.size + psi.shape[1] + 64) * UNIT_ROUNDOFF
        rounding = misplaced * (2 * mass + misplaced) + rounding * mass**2
        return table, ErrorBound(quadrature=self._tolerance, round_off=rounding)


def waves(positions: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """exp(i·position·frequency), with a row for each position."""
    return phasors(np.outer(positions, frequencies).ravel()).reshape(positions.size, -1)


def overlap_radius(reduced: Reduced, size: float) -> tuple[float, float]:
    """R and a rate, such that |⟨D(β)⟩| and |⟨ΠD(β)⟩| are below `size`·e^{−rate(|β| − R)} beyond R.

    With x the quadrature that is displaced, both are at most e^{−t|β|} √(⟨e^{tx}⟩⟨e^{−tx}⟩) for
    every t, by the Cauchy–Schwarz inequality. Π is the parity. The rate times R is at least 6.
    """
    log_odds = max(-math.log(size), 6.0)
    radius = 2 * reduced.reach(log_odds)
    return radius, log_odds / radius


def domain(reduced: Reduced, tolerance: float, step: float) -> tuple[float, float]:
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
