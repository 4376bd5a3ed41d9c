"""Glynn's formula: the one exact sum behind amplitudes, photon counts and matrix permanents.

With row i of B repeated rᵢ times and column j repeated cⱼ times, the permanent over ∏ cⱼ! is the
mean of ∏ x̄ⱼ^cⱼ · ∏ (Bx)ᵢ^rᵢ, where xⱼ runs over the roots of unity of order cⱼ + 1. Only ratios
of x matter, so the column with the fewest repeats needs just one root.
"""

import functools
import math

import numpy as np

from additive_core import costs
from additive_core.jit import lean_kernel, tiered
from additive_core.options import Options
from additive_core.running.runner import run_tasks
from sf_additive.model.kernels.elementary import exp
from sf_additive.model.kernels.products import RESCALE_EVERY, multiply, rescale
from sf_additive.queries.limits import size_of

# All sums are taken in pairs, so a term goes through no more additions than this.
ADDITIONS = 128
# A block has about this many points, so that its running products stay in the first-level cache.
_BLOCK_POINTS = 512
# The values of Bx that a task holds at once, which stay in the second-level cache.
_CACHED_ENTRIES = 2**16
# If ‖Bx‖² ≤ n, any part of a product of n factors is at most e^(n/2e). Up to here that is a float.
UNSCALED_FACTORS = 1024
_NO_MARGINS = np.zeros(0)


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
    points = size_of(root_orders(cols))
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
        problem = self, matrices[..., self._order], sizes, steps, cuts
        tasks, time = range(math.prod(cuts)), each * blocks * stack
        sums = np.zeros((len(matrices), cuts[1] * cuts[2]), complex)
        parts = run_tasks(_task, problem, tasks, options, seconds=time, label="glynn")
        for task, part in enumerate(parts):
            first, place = divmod(task, sums.shape[1])
            sums[first * stack :][:stack, place] = part
        return np.asarray(sums.sum(axis=1) / (sizes[1] * sizes[2]))

    def _total(self, matrices: np.ndarray, blocks: range, points: range) -> np.ndarray:
        """For each matrix, the sum of the terms at these `points` of these `blocks`."""
        within, weights = _roots_of_unity(self._within, points)
        between, outer = _roots_of_unity(self._between, blocks)
        flat, split = matrices.reshape(-1, matrices.shape[2]), len(within)
        shape = 2, len(matrices), self._rows.size, -1
        block = _in_parts(flat[:, :split] @ within).reshape(shape)
        shifts = _in_parts(flat[:, split:] @ between).reshape(shape)
        first = _in_parts(weights.real + 1j if self._margins.size else weights)
        sums, product = np.empty((len(matrices), len(blocks)), complex), np.empty((3, len(points)))
        _sum_blocks(self._rows, block, shifts, first, self._margins, product, sums)
        terms = sums.real * outer.real + 1j * sums.imag if self._margins.size else sums * outer
        return np.asarray(terms.sum(axis=1))


def _task(
    problem: tuple[GlynnSum, np.ndarray, tuple[int, ...], tuple[int, ...], list[int]], task: int
) -> np.ndarray:
    glynn, matrices, sizes, steps, cuts = problem
    stack, blocks, points = (
        range(size)[index * step : (index + 1) * step]
        for size, step, index in zip(sizes, steps, np.unravel_index(task, cuts), strict=True)
    )
    return glynn._total(matrices[stack.start : stack.stop], blocks, points)


@functools.lru_cache(maxsize=4)
def _roots_of_unity(orders: tuple[int, ...], indices: range) -> tuple[np.ndarray, np.ndarray]:
    """A batch of points with a root of each order, and their weights. That of ω is ω⁻ⁿ = ω."""
    points = grid_points(np.array(orders, int), indices)
    return points, points.prod(axis=0)


def _in_parts(values: np.ndarray) -> np.ndarray:
    return np.array([values.real, values.imag])


@tiered
@lean_kernel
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
    real, imag, logs, factors = product[0], product[1], product[2], 0
    for row in range(repeats.size):
        factors += repeats[row]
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
