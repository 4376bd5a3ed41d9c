"""Glynn's formula: the one exact sum behind amplitudes, photon counts and matrix permanents.

With row i of B repeated rᵢ times and column j repeated cⱼ times, the permanent over ∏ cⱼ! is the
mean of ∏ x̄ⱼ^cⱼ · ∏ (Bx)ᵢ^rᵢ, where xⱼ runs over the roots of unity of order cⱼ + 1. Only ratios
of x matter, so the column with the fewest repeats needs just one root.

Each factor of the generating function of `model.photons` is a product of linear forms in x. So each
value of ⟨∏ Φⁿ⟩ is one permanent, for imperfect photons as for ideal ones, and the counts are their
discrete Fourier transform.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.runner import run_tasks
from sf_additive.model.kernels.products import RESCALE_EVERY, exp, multiply, rescale
from sf_additive.model.photons import Photons
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, TIGHT
from sf_additive.queries.phases import Evaluator, Transform

# All sums are taken in pairs, so a term goes through no more additions than this.
ADDITIONS = 128
# A block has about this many points, so that its running products stay in the first-level cache.
_BLOCK_POINTS = 512
# The values of Bx that a task holds at once, which stay in the second-level cache.
_CACHED_ENTRIES = 2**16
# If ‖Bx‖² ≤ n, any part of a product of n factors is at most e^(n/2e). Up to here that is a float.
UNSCALED_FACTORS = 1024
_NO_MARGINS = np.zeros(0)

_Problem = tuple[np.ndarray, tuple[int, ...], tuple[int, ...], list[int]]


def root_orders(counts: np.ndarray) -> np.ndarray:
    """The number of roots that the exact sum takes for columns with these repeats."""
    orders = counts + 1
    orders[np.argsort(counts, kind="stable")[:1]] = 1
    return np.asarray(orders)


def grid_points(orders: np.ndarray, indices: range) -> np.ndarray:
    """These of all choices of one root of each order, of shape (columns, points)."""
    places = np.cumprod(orders) // orders
    steps = np.arange(indices.start, indices.stop) // places[:, None] % orders[:, None]
    roots = np.exp(2j * np.pi * (np.arange(orders.max(initial=0)) / orders[:, None]))
    return np.asarray(roots[np.arange(orders.size)[:, None], steps])


def seconds(rows: np.ndarray, cols: np.ndarray) -> float:
    """The rough time of the sum for one matrix with these repeats."""
    points = costs.size_of(root_orders(cols))
    row_sums = rows.size * min(points, _BLOCK_POINTS)
    return costs.seconds(
        flops=4 * points * (rows.sum() + 2), elements=row_sums, steps=8 * rows.size
    )


class GlynnSum:
    """The sum for any matrices with the same repeats, none of which is 0.

    The points are one block over the first columns, shifted by each setting of the others.

    Args:
        margins: For real matrices without repeats only. The imaginary part of each result is then
            the mean of ∏ (|Bx| + margins), with which a bound on the rounding follows the terms.
    """

    def __init__(
        self, rows: np.ndarray, cols: np.ndarray, margins: np.ndarray = _NO_MARGINS
    ) -> None:
        self._rows, self._margins, self.seconds = rows, margins, seconds(rows, cols)
        self._order = np.argsort(cols, kind="stable")
        orders = root_orders(cols[self._order])
        split = max(int(np.sum(np.cumsum(np.log2(orders)) < math.log2(_BLOCK_POINTS + 0.5))), 2)
        self._within, self._between = tuple(orders[:split].tolist()), tuple(orders[split:].tolist())

    def means(self, matrices: np.ndarray, options: Options) -> np.ndarray:
        """The mean for each of a stack of matrices."""
        if not self._rows.size:
            return np.ones(len(matrices), complex)
        # A task takes a span of the matrices, of the blocks, and of the points of a block.
        sizes = len(matrices), math.prod(self._between), math.prod(self._within)
        width = min(sizes[2], _BLOCK_POINTS, max(64 * _CACHED_ENTRIES // self._rows.size, 8))
        each = self.seconds * width / (sizes[1] * sizes[2])
        blocks = min(max(int(costs.TASK_SECONDS / each), 1), sizes[1])
        cached = _CACHED_ENTRIES // (self._rows.size * (width + blocks))
        stack = max(min(int(costs.TASK_SECONDS / (each * blocks)), cached, sizes[0]), 1)
        steps = stack, blocks, width
        cuts = [-(-size // step) for size, step in zip(sizes, steps, strict=True)]
        problem = matrices[..., self._order], sizes, steps, cuts
        tasks, time = range(math.prod(cuts)), each * blocks * stack
        sums = np.zeros((len(matrices), cuts[1] * cuts[2]), complex)
        parts = run_tasks(self._total, problem, tasks, options, seconds=time, label="glynn")
        for task, part in enumerate(parts):
            first, place = divmod(task, sums.shape[1])
            sums[first * stack :][:stack, place] = part
        return np.asarray(sums.sum(axis=1) / (sizes[1] * sizes[2]))

    def _total(self, problem: _Problem, task: int) -> np.ndarray:
        """For each matrix of a task, the sum of the terms at its points of its blocks."""
        matrices, sizes, steps, cuts = problem
        stack, blocks, points = (
            range(size)[index * step : (index + 1) * step]
            for size, step, index in zip(sizes, steps, np.unravel_index(task, cuts), strict=True)
        )
        within, weights = _roots_of_unity(self._within, points)
        between, outer = _roots_of_unity(self._between, blocks)
        flat, split = matrices[stack.start : stack.stop].reshape(-1, matrices.shape[2]), len(within)
        shape = 2, len(stack), self._rows.size, -1
        block = _in_parts(flat[:, :split] @ within).reshape(shape)
        shifts = _in_parts(flat[:, split:] @ between).reshape(shape)
        first = _in_parts(weights.real + 1j if self._margins.size else weights)
        sums, product = np.empty((len(stack), len(blocks)), complex), np.empty((3, len(points)))
        _sum_blocks(self._rows, block, shifts, first, self._margins, product, sums)
        terms = sums.real * outer.real + 1j * sums.imag if self._margins.size else sums * outer
        return np.asarray(terms.sum(axis=1))


@functools.lru_cache(maxsize=4)
def _roots_of_unity(orders: tuple[int, ...], indices: range) -> tuple[np.ndarray, np.ndarray]:
    """A batch of points with a root of each order, and their weights. That of ω is ω⁻ⁿ = ω."""
    points = grid_points(np.array(orders, int), indices)
    return points, points.prod(axis=0)


def _in_parts(values: np.ndarray) -> np.ndarray:
    return np.array([values.real, values.imag])


@kernel(tiered=True, lean=True)
def _sum_blocks(
    repeats: np.ndarray,
    block: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    margins: np.ndarray,
    product: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For each matrix and shift, the weighted sum over the block of ∏ (block + shift)^repeats."""
    real, imag, logs, factors = product[0], product[1], product[2], repeats.sum()
    for index in range(sums.size):
        k, shift, done = index // sums.shape[1], index % sums.shape[1], 0
        for i in range(real.size):
            real[i], imag[i], logs[i] = weights[0, i], weights[1, i], 0.0
        for row in range(repeats.size):
            re, im = block[0, k, row], block[1, k, row]
            x, y = shifts[0, k, row, shift], shifts[1, k, row, shift]
            if margins.size:
                margin = margins[row]
                for i in range(re.size):
                    real[i], imag[i] = real[i] * (re[i] + x), imag[i] * (abs(re[i] + x) + margin)
                continue
            for _ in range(repeats[row]):
                for i in range(re.size):
                    multiply(product, i, re[i] + x, im[i] + y)
                done += 1
                if factors > UNSCALED_FACTORS and done % RESCALE_EVERY == 0:
                    rescale(product)
        if factors > UNSCALED_FACTORS:
            for i in range(real.size):
                root = exp(0.5 * logs[i])
                real[i], imag[i] = real[i] * root * root, imag[i] * root * root
        count = real.size
        while count > 1:
            half = count // 2
            count -= half
            for part in range(2):
                low, high = product[part, :half], product[part, count:]
                for i in range(half):
                    low[i] += high[i]
        sums[k, shift] = complex(real[0], imag[0])


@route("conservation", Expectation)
def vanishing_term(query: Expectation, options: Options) -> Iterator[Exact]:
    """A factor is zero, or the factors ask for more photons than a passive circuit was given."""
    matrices, ladders = query.matrices, query.ladders
    wanted = sum(matrix.size - 1 for matrix in matrices if matrix.is_count)
    wanted += max(sum(ladder.p for ladder in ladders), sum(ladder.q for ladder in ladders))
    if wanted <= query.reduced.max_photons and all(matrix.norm(1) for matrix in matrices):
        raise Declined("The number of photons does not rule the value out.")
    query.check_precision()
    yield Exact.known(vanishing_term.name, np.zeros(query.shape))


@route("glynn", Expectation)
def glynn_counts(query: Expectation, options: Options) -> Iterator[Exact]:
    """Any function of the counts, for any overlaps, of up to about 25 photons."""
    photons = query.photons
    counting, cut = query.as_counting(min(options.epsilon / 4, TIGHT) or TIGHT)
    grid = _TransformGrid(counting, photons.max_photons)
    if (points := costs.size_of(grid.lengths)) > MAX_TABLE_ENTRIES:
        raise Declined(f"Its transform would hold {points:.3g} entries.", True)
    _, phi, kinds = counting.kinds
    generating = _GeneratingFunction(photons, kinds)

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        if counting.readouts:
            values, gain = counting.read(grid.table(generating, counting, options))
        else:
            values, gain = generating.at(phi[None], options)[0], 1.0
        # The angles, and the transform of values of at most 1.
        steps = (64 * (photons.max_photons + 1) + 2**14) * len(grid.lengths)
        return values, cut + gain * ErrorBound(round_off=generating.error + steps * UNIT_ROUNDOFF)

    grams = 8 * photons.sources**2 * len(kinds)
    seconds = costs.seconds(calls=150 + 3 * len(phi), blas_flops=grams)
    name = generating.name if counting.readouts else glynn_counts.name
    seconds += max(points / 2, 1) * generating.seconds
    yield Exact(name if query.is_ideal else "imperfect-glynn", seconds, compute)


class _TransformGrid:
    """The lengths of a transform in which nothing aliases.

    An axis that is cut short at its readout takes in only larger counts. One more axis, for the sum
    of all such axes, tells those apart. That makes a pattern of k photons 2ᵏ points long.
    """

    def __init__(self, counting: Counting, photons: int) -> None:
        weights, readouts = counting.weights, counting.readouts
        highest, lowest = weights.max(axis=1, initial=0), weights.min(axis=1, initial=0)
        whole = photons * (highest - lowest + 0.0) + 1
        sizes = np.minimum([readout.size for readout in readouts], photons * (highest + 0.0) + 1)
        self._sizes, self._cut = sizes.astype(int).tolist(), (lowest == 0) & (sizes < whole)
        least = self._cut @ [(readout.size - 1) * readout.is_count for readout in readouts]
        most = photons * int(weights[self._cut].sum(axis=0).max(initial=0))
        self._sums = range(int(least), most + 1)
        guarded = [*np.where(self._cut, sizes, whole), max(len(self._sums), 1)]
        self._is_guarded = costs.size_of(guarded) < costs.size_of(whole)
        self.lengths = [*map(int, guarded if self._is_guarded else whole)]

    def table(self, generating: Evaluator, counting: Counting, options: Options) -> np.ndarray:
        """The distribution, wherever the readouts are not 0."""
        (weights, phi, _), lengths = counting.kinds, tuple(self.lengths)
        if self._is_guarded:
            weights = np.vstack([weights, weights[self._cut].sum(axis=0)])
        transform = Transform(generating, phi, weights, (0,) * len(lengths), lengths, 0.0)
        table = transform.run(options)[0][tuple(map(slice, self._sizes))]
        if not self._is_guarded:
            return table
        counts = np.indices(self._sizes, sparse=True)
        sums = sum(axis * cut for axis, cut in zip(counts, self._cut, strict=True))
        entries = np.take_along_axis(table, np.asarray(sums % lengths[-1])[..., None], -1)[..., 0]
        return np.where((sums >= self._sums.start) & (sums < self._sums.stop), entries, 0.0)


class _GeneratingFunction(Evaluator):
    """⟨∏ Φⁿ⟩, as the permanent of the linear forms of all sources.

    Args:
        kinds: For each mode, the index of its Φ.
    """

    name = "glynn-dft"

    def __init__(self, photons: Photons, kinds: np.ndarray) -> None:
        self._photons, self._kinds = photons, kinds
        most, entries, count = photons.most_common, photons.sources**2, kinds.max(initial=-1) + 1
        # A source that may emit two common photons has a second form. Those come last.
        is_quadratic = ((most == 2) & ~photons.is_certain)[most > 0]
        self._pairs, cols = np.flatnonzero(is_quadratic), most[most > 0]
        rows = np.append(cols - is_quadratic, np.ones_like(self._pairs))
        self._sum = GlynnSum(rows, cols)
        self.seconds = self._sum.seconds + costs.seconds(
            elements=12 * entries, blas_flops=8 * entries * count, functions=8 * (count + 1)
        )
        steps = (64 + 32 * cols.size**2) * (photons.max_photons + 1) + ADDITIONS
        self.error = photons.rounding + steps * UNIT_ROUNDOFF

    @functools.cached_property
    def _grams(self) -> np.ndarray:
        photons, kinds = self._photons, self._kinds
        grams = [photons.gram(kinds == kind) for kind in range(kinds.max(initial=-1) + 1)]
        return np.reshape(grams, (len(grams), photons.sources**2))

    def values(self, phi: np.ndarray) -> tuple[np.ndarray, float]:
        return self.at(phi, Options(progress=False)), self.error

    def at(self, phi: np.ndarray, options: Options) -> np.ndarray:
        """The value for each row of Φ."""
        photons, common = self._photons, self._photons.most_common > 0
        shape = len(phi), photons.sources, photons.sources
        matrices = np.eye(photons.sources) + ((phi - 1) @ self._grams).reshape(shape)
        # A source's factor is w₀ + w₁z + w₂z², or a power of z.
        a, chances = np.einsum("kii->ki", matrices)[..., None], photons.emission[:, :3]
        w = chances[..., 0] + a * (chances[..., 1] + a * chances[..., 2])
        alone, w, radii = w[:, ~common, 0].prod(axis=1), w[:, common], photons.radii[common]
        ratios = matrices[:, common][:, :, common] * (radii / radii[:, None])
        constant, slope = w[..., 0], np.where(photons.is_certain[common], 1.0, w[..., 1])
        if (pairs := self._pairs).size:
            # w₀ + w₁z + w₂z² = (z − w₀/q)(w₂z − q), with the q that cancels no digits.
            low, middle, high = np.moveaxis(w[:, pairs], 2, 0)
            root = np.sqrt(middle**2 - 4 * low * high)
            q = -(middle + np.where((middle.conj() * root).real < 0, -root, root)) / 2
            constant[:, pairs], slope[:, pairs] = -low / np.where(q == 0, 1, q), 1.0
            constant, slope = np.hstack([constant, -q]), np.hstack([slope, high])
        owners = np.append(np.arange(radii.size), pairs)
        forms = slope[..., None] * ratios[:, owners]
        forms[:, np.arange(owners.size), owners] += constant
        return np.asarray(alone * self._sum.means(forms, options))
