"""Functions of the photon counts, and the MMD loss, as means over Φ of what ⟨∏ Φⁿ⟩ gives.

For a value, a method supplies that as an `Evaluator`. The `Transform` covers every total that holds
more than `TAIL` of the mass, so nothing aliases. For a gradient it supplies `PhaseMeans`, and both
summands here can then be drawn, or listed if it can.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined
from additive_core.running.runner import run_tasks
from sf_additive.model.operators.one_mode import FockOperator, Ladder, Term
from sf_additive.queries.gradient import Discrepancy, Gradient, on_levels
from sf_additive.queries.limits import MAX_TABLE_ENTRIES
from sf_additive.queries.pullback import Summand, batch_of

# About the rounding of one entry.
TAIL = 1e-13
# On the grid of light with no largest count, the totals one period higher are damped by this.
ALIAS = 1e-10
_PERIODS = 4
# The order of a root of unity that is drawn. Integers that overflow keep their remainder by it.
_FINE = 2**53

# It adds to a cotangent that of some weighted sums of values. The weights have a row for each sum,
# and a column for each value or for each Φ.
AddSlopes = Callable[[np.ndarray, np.ndarray], None]
# The stream that points are drawn from, or their places in the grid.
Where = np.random.Generator | range


class Evaluator(abc.ABC):
    """Exact values of ⟨∏ Φⁿ⟩, each in about `seconds`."""

    name: str
    seconds: float

    @abc.abstractmethod
    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        """The value for each row of Φ, and the largest error."""


@dataclasses.dataclass(frozen=True)
class Transform:
    """The distribution of the totals weights·n, each from `lowest` over `lengths` values."""

    evaluator: Evaluator
    phi: np.ndarray
    weights: np.ndarray
    lowest: tuple[float, ...]
    lengths: tuple[float, ...]
    tail: float

    @property
    def seconds(self) -> float:
        """The rough time; infinite if it would not fit in memory."""
        entries = costs.size_of(self.lengths)
        if entries > MAX_TABLE_ENTRIES:
            return math.inf
        return entries / (1 if self.phi.imag.any() else 2) * self.evaluator.seconds

    def run(self, options: Options) -> tuple[np.ndarray, float]:
        """The distribution, and the rounding of each entry. The caller counts the `tail`."""
        lengths, count = [int(n) for n in self.lengths], math.prod(self._grid)
        step = max(1, min(int(costs.TASK_SECONDS / self.evaluator.seconds), 2**18 // len(self.phi)))
        spans = [range(start, min(start + step, count)) for start in range(0, count, step)]
        seconds, label = step * self.evaluator.seconds, self.evaluator.name
        parts = run_tasks(Transform._values, self, spans, options, seconds=seconds, label=label)
        values, errors = zip(*parts, strict=True)
        inverse = np.fft.ifftn if self.phi.imag.any() else np.fft.irfftn
        axes = tuple(range(len(lengths)))
        table = inverse(np.concatenate(values).reshape(self._grid), lengths, axes)
        error = max(errors) + 256 * UNIT_ROUNDOFF
        return np.roll(table, [-int(low) for low in self.lowest], axes), error

    @property
    def _grid(self) -> list[int]:
        """For real Φ the distribution is real, and half of the last axis is enough."""
        *first, last = map(int, self.lengths)
        return [*first, last if self.phi.imag.any() else last // 2 + 1]

    def _values(self, span: range) -> tuple[np.ndarray, float]:
        turns = np.zeros((len(span), len(self.phi)))
        indices = np.unravel_index(np.arange(span.start, span.stop), self._grid)
        for index, row, length in zip(indices, self.weights, map(int, self.lengths), strict=True):
            turns += np.outer(index, row % length) % length / length
        return self.evaluator.values(self.phi * np.exp(-2j * np.pi * turns))


class PhaseMeans(abc.ABC):
    """⟨∏ Φⁿ⟩ of some light, as a mean over points. Φ has an entry for each mode of the query.

    Attributes:
        deviation: A bound on the root mean square of one point.
        grid: The number of points in the exact mean.
        batch, settings: The most points, and the most values of Φ, that it takes at once.
        seconds, row_seconds: The rough time of one point, and of each further sum for one weight.
    """

    deviation = 1.0
    grid: int
    batch: int
    settings: int
    seconds: float
    row_seconds = 0.0

    @abc.abstractmethod
    def at(self, phi: np.ndarray, points: Where) -> tuple[np.ndarray, AddSlopes]:
        """For each row of `phi` in turn, the value at a random point or at these of the grid."""


class _Total:
    """The functions `readout` of the total `steps`·n, as Fourier sums over Φ = z^steps.

    For light of at `most` so many counts the grid spans every total, so none aliases.

    Attributes:
        period: The number of points z in the grid.
        bound, deviation: The largest modulus of a drawn weight, and its root mean square.
    """

    def __init__(self, steps: np.ndarray, readout: FockOperator, most: float) -> None:
        self.steps, self._readout = steps, readout
        self._kinds, self._kind = np.unique(steps, return_inverse=True)
        self.bound, self.deviation = readout.norm(1), readout.norm("fro")
        self.period = _PERIODS * readout.size
        self._highest, self._damping, self._odds = math.inf, math.log(ALIAS) / self.period, None
        if math.isfinite(most):
            self._highest, self._damping = int(most) * int(steps.max(initial=0)), 0.0
            self.period = self._highest - int(most) * int(steps.min(initial=0)) + 1
            if self.period > 2**31:
                raise Declined("The weighted photon total has too many values.", True)
            if readout.matrices is not None:  # A point is drawn by the modulus of its weight.
                spectrum = np.fft.fft(readout.matrices[:, : self._highest + 1], self.period)
                self._odds = np.abs(spectrum).max(axis=0) / self.period
                self.bound = self.deviation = float(self._odds.sum())

    def drawn(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Φ of shape (points, modes), and weights of shape (functions, points)."""
        if self._odds is None:
            return self.at(rng.integers(_FINE, size=count), is_fine=True)
        chosen = rng.choice(self.period, count, p=self._odds / self.bound)
        phi, weights = self.at(chosen)
        return phi, weights * (self.bound / self.period / self._odds[chosen])

    def at(self, turns: np.ndarray, is_fine: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The same at these points of the grid, or else at these of `_FINE` roots of unity."""
        order, damping = (_FINE, 0.0) if is_fine else (self.period, self._damping)

        def powers(n: np.ndarray) -> np.ndarray:
            angles = np.outer(turns, n) % order * (2 * np.pi / order)
            return np.asarray(np.exp(1j * angles + damping * n))

        functions, levels = self._readout.matrices, np.arange(self._readout.size)
        levels = levels if functions is None else levels[functions.any(axis=0)]
        weights = (powers(-levels) * (levels <= self._highest)).T
        weights = weights if functions is None else functions[:, levels] @ weights
        return powers(self._kinds)[:, self._kind], weights


class Phases:
    """A term c·⟨∏ Φⁿ · clicks · ⊗ functions of totals⟩, for light of at `most` so many counts.

    Attributes:
        phi: The Φ of that product, for each mode of the query.
        is_read: For each of those modes, whether its Φ is ever other than 1.
        bound, deviation: The largest modulus of a drawn weight, and its root mean square.
        lengths: Those of the axes of the grid.
        amplification: The most that the damping of `listed` multiplies the weights by.
    """

    def __init__(self, query: Gradient, term: Term, most: Callable[[list[int]], float]) -> None:
        (self.coefficient, factors), modes = term, query.modes
        self.phi, self._dark = np.ones(len(modes), complex), query.dark[modes]
        self.clicks = np.searchsorted(modes, query.mean.clicks)

        def total(weights: Mapping[int, int], readout: FockOperator) -> _Total:
            steps = np.array([weights.get(mode, 0) for mode in modes], np.int64)
            return _Total(steps, readout, most(list(weights)))

        self.totals = []
        for mode, factor in factors.items():
            if isinstance(factor, Ladder) and not factor.degree:
                self.phi[modes.index(mode)] = factor.phi
            else:
                self.totals.append(total({mode: 1}, on_levels(factor, most([mode]))))
        self.totals += [total(t.weights, FockOperator.counts(t.size)) for t in query.mean.totals]
        self.is_read = np.any([self.phi != 1, *(t.steps for t in self.totals)], axis=0)
        self.is_read[self.clicks] = True
        self.is_read[0] |= not self.is_read.any()
        self.lengths = [2] * self.clicks.size + [t.period for t in self.totals]
        self.amplification = float(ALIAS ** (-len(self.totals) / _PERIODS))
        sizes = [abs(self.coefficient), *[2.0] * self.clicks.size]
        self.bound = min(math.prod(sizes + [t.bound for t in self.totals]), 1e130)
        self.deviation = min(math.prod(sizes + [t.deviation for t in self.totals]), 1e130)

    @classmethod
    def of(cls, query: Gradient, most: Callable[[list[int]], float]) -> list["Phases"]:
        """Each term that does not vanish."""
        terms = query.mean.terms
        matrices = (f for _, fs in terms for f in fs.values() if isinstance(f, FockOperator))
        if not query.mean.is_diagonal or any(matrix.error for matrix in matrices):
            raise Declined("It needs operators that are exactly diagonal in the photon number.")
        return [phases for term in terms if (phases := cls(query, term, most)).bound]

    def drawn(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Φ of shape (points, modes), and weights of shape (entries, points). Nothing aliases."""
        darkened = rng.integers(2, size=(self.clicks.size, count))
        return self._at(darkened, [total.drawn(rng, count) for total in self.totals])

    def listed(self, indices: range) -> tuple[np.ndarray, np.ndarray]:
        """The same at these points of the grid. A damped one takes no negative `steps`."""
        digits = np.array(np.unravel_index(indices, [*self.lengths, 1]))[:-1]
        darkened, turns = np.split(digits, [self.clicks.size])
        return self._at(darkened, list(map(_Total.at, self.totals, turns)))

    def _at(
        self, darkened: np.ndarray, totals: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        phi = np.tile(self.phi, (darkened.shape[1], 1))
        phi[:, self.clicks] *= 1 - darkened.T
        weights = self.coefficient * np.prod(2.0 - 4 * darkened, axis=0)[None]
        for own_phi, own_weights in totals:
            phi *= own_phi
            weights = (weights[:, None] * own_weights).reshape(-1, len(phi))
        return phi, weights * np.exp((phi - 1) @ self._dark)


class CountSummand(Summand):
    """The table of some `Phases`, of so many `rows`. Each sample draws its own Φ."""

    def __init__(self, means: PhaseMeans, phases: Phases, rows: int) -> None:
        self._means, self._phases, self._settings = means, phases, math.prod(phases.lengths)
        self.bound, self.batch = means.deviation * phases.deviation, means.settings
        weighing = (rows - 1) * means.row_seconds + costs.seconds(functions=8 * len(phases.totals))
        self.seconds = means.seconds + weighing
        self.listed_seconds = means.seconds + weighing / min(means.grid, means.batch)
        # A piece is all points of a few values of Φ, or else a batch of the points of one.
        self._step = max(min(means.batch // means.grid, means.settings), 1)
        self._batches = -(-means.grid // means.batch)
        self.grid = self._settings * means.grid
        self.pieces = -(-self._settings // self._step) * self._batches

    def add_drawn(self, sums: np.ndarray, rng: np.random.Generator, count: int) -> None:
        phi, weights = self._phases.drawn(rng, count)
        self._means.at(phi, rng)[1](sums, weights)

    def add_piece(self, sums: np.ndarray, index: int) -> None:
        means, (setting, batch) = self._means, divmod(index, self._batches)
        phi, weights = self._phases.listed(batch_of(self._settings, self._step, setting))
        means.at(phi, batch_of(means.grid, means.batch, batch))[1](sums, weights / self.grid)


class GapSummand(Summand):
    """The mean of (the light's parity − that of the data)², over the subsets of a `Discrepancy`."""

    def __init__(self, means: PhaseMeans, query: Gradient, subsets: Discrepancy) -> None:
        self._means, self._subsets, self._dark = means, subsets, query.dark[query.modes]
        if means.grid > 1:  # Points that share a subset take most of the noise out of its square.
            self.block = 16 if (query.samples or 0) >= 1024 else 2
        self.bound = 2 * means.deviation * (means.deviation + 1)
        self.batch = max(means.batch // self.block, 1)
        self.seconds = means.seconds + subsets.seconds / self.block
        self.listed_seconds = means.seconds + subsets.seconds / means.grid
        self._step = max(means.batch // means.grid, 1)
        self.pieces = -(-(2**subsets.size) // self._step)
        # The points of a subset are held at once.
        self.grid = 2**subsets.size * means.grid if means.grid <= 32 * means.batch else 2**64

    def add_drawn(self, sums: np.ndarray, rng: np.random.Generator, count: int) -> None:
        self._add(sums, self._subsets.drawn(rng, count), np.ones(count), rng)

    def add_piece(self, sums: np.ndarray, index: int) -> None:
        listed = self._subsets.listed(batch_of(2**self._subsets.size, self._step, index))
        self._add(sums, *listed, range(self._means.grid))

    def _add(self, sums: np.ndarray, subsets: np.ndarray, chances: np.ndarray, at: Where) -> None:
        block = 1 if isinstance(at, range) else self.block
        values, add_slopes = self._means.at(np.repeat(1.0 - 2 * subsets, block, axis=0), at)
        values = values.real.reshape(len(subsets), block, -1)
        fading = np.exp(-2 * (subsets @ self._dark))[:, None]
        gaps = fading * values.mean(axis=2) - self._subsets.parities(subsets)[:, None]
        # A drawn point meets only the others of its subset, so that the square has no bias.
        others = (gaps.sum(axis=1, keepdims=True) - gaps) / (block - 1) if block > 1 else gaps
        weights = chances[:, None] * others / block
        value = sums[0, 0] + np.sum(weights * gaps)
        add_slopes(sums, (2 * weights * fading / values.shape[2]).reshape(1, -1))
        sums[0, 0] = value
