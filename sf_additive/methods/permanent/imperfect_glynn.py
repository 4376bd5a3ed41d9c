"""The counts of imperfect photons, as the discrete Fourier transform of exact values of ⟨∏ Φⁿ⟩.

Each is the mean of `optics.photons` over all roots of unity. For single photons that is Glynn's
formula for the permanent of A.
"""

import math
from collections.abc import Iterator

import numpy as np

from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF, lean_kernel, subroutine
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from additive_core.running.runner import run_tasks
from sf_additive.model.photons import Photons
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, TIGHT, size_of

_TASK_SECONDS = 1e-2
_BLOCK_POINTS = 256
_POINTS_AT_ONCE = 2**16


class ImperfectTransform(Route[Expectation]):
    """Any function of the counts, for any overlaps, of up to about 25 photons."""

    name = "imperfect-glynn"
    serves = Expectation

    def offers(self, query: Expectation, options: Options) -> Iterator[Exact]:
        if query.is_ideal:
            raise Declined("The photons are ideal.")
        photons, (counting, cut) = query.photons, query.as_counting(TIGHT)
        grid = _Grid(counting, photons.max_photons)
        if (points := size_of(grid.lengths)) > MAX_TABLE_ENTRIES:
            raise Declined(f"Its transform would hold {points:.3g} entries.", True)
        weights, phi, kinds = counting.kinds

        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            table = grid.table(GlynnSum(photons, kinds), weights, phi, options)
            values, gain = counting.read(table)
            # Angles, sums over the blocks and the transform, on values of at most 1.
            steps = 64 * (len(grid.lengths) + 1) * photons.max_photons + 2**14
            return values, cut + ErrorBound(
                round_off=photons.rounding + steps * UNIT_ROUNDOFF
            ) * gain

        each = GlynnSum.seconds(photons, len(phi)) + 5e-8 * (len(phi) + len(grid.lengths))
        yield Exact(self.name, 3e-4 + max(points / 2, 1) * each, compute)


class _Grid:
    """The lengths of a transform in which nothing aliases.

    An axis that is cut short at its readout takes in only larger counts. One more axis, for the sum
    of all such axes, tells those apart. That makes a pattern of k photons 2ᵏ points long.
    """

    def __init__(self, counting: Counting, photons: int) -> None:
        weights, readouts = counting.weights, counting.readouts
        tops = [photons * int(row.max(initial=0)) for row in weights]
        self.lengths = [
            top - photons * int(row.min(initial=0)) + 1
            for top, row in zip(tops, weights, strict=True)
        ]
        self._sizes = [min(r.size, top + 1) for r, top in zip(readouts, tops, strict=True)]
        self._cut = np.array(
            [
                row.min() >= 0 and size < n
                for row, size, n in zip(weights, self._sizes, self.lengths, strict=True)
            ],
            bool,
        )
        least = sum(
            r.size - 1 for r, cut in zip(readouts, self._cut, strict=True) if cut and r.is_count
        )
        self._sums = range(least, photons * int(weights[self._cut].sum(axis=0).max(initial=0)) + 1)
        guarded = [
            *np.where(self._cut, self._sizes, self.lengths).tolist(),
            max(len(self._sums), 1),
        ]
        self._is_guarded = size_of(guarded) < size_of(self.lengths)
        self.lengths = guarded if self._is_guarded else self.lengths

    def table(
        self, glynn: "GlynnSum", weights: np.ndarray, phi: np.ndarray, options: Options
    ) -> np.ndarray:
        """The distribution, wherever the readouts are not 0."""
        if self._is_guarded:
            weights = np.vstack([weights, weights[self._cut].sum(axis=0)])
        lengths, is_real = self.lengths, not phi.imag.any()
        if not lengths:
            return glynn.values(phi[None], options).reshape(())
        shape = [*lengths[:-1], lengths[-1] // 2 + 1 if is_real else lengths[-1]]
        values = np.empty(math.prod(shape), complex)
        for start in range(0, values.size, _POINTS_AT_ONCE):
            flat = np.arange(start, min(start + _POINTS_AT_ONCE, values.size))
            axes = zip(np.unravel_index(flat, shape), weights, lengths, strict=True)
            turns = sum(np.outer(index, row % n) % n / n for index, row, n in axes)
            values[flat] = glynn.values(phi * np.exp(-2j * np.pi * (turns % 1)), options)
        values, all_axes = values.reshape(shape), range(len(shape))
        table = np.fft.irfftn(values, lengths, all_axes) if is_real else np.fft.ifftn(values)
        table = table[tuple(map(slice, self._sizes))]
        if not self._is_guarded:
            return table
        counts = np.indices(self._sizes, sparse=True)
        sums = sum(axis * cut for axis, cut in zip(counts, self._cut, strict=True))
        entries = np.take_along_axis(table, np.asarray(sums % lengths[-1])[..., None], -1)[..., 0]
        return np.where((sums >= self._sums.start) & (sums < self._sums.stop), entries, 0.0)


class GlynnSum:
    """The points are one block over the first sources, shifted by each setting of the others.

    Args:
        kinds: For each mode, the index of its Φ.
    """

    def __init__(self, photons: Photons, kinds: np.ndarray) -> None:
        order = np.argsort(photons.most_common, kind="stable")
        self._emission, self._most = photons.emission[order], photons.most_common[order]
        self._roots, self._radii = _roots(self._most), photons.radii[order]
        grams = [photons.gram(kinds == kind) for kind in range(kinds.max(initial=-1) + 1)]
        self._grams = np.reshape(grams, (len(grams), order.size, order.size)).astype(complex)
        self._grams = np.ascontiguousarray(self._grams[:, order][:, :, order])
        self._split = int(np.sum(np.cumsum(np.log(self._roots)) <= math.log(_BLOCK_POINTS + 0.5)))
        self._blocks = math.prod(self._roots[self._split :].tolist())
        self._seconds = self.seconds(photons, len(grams))
        self._circle = np.exp(
            2j * np.pi * np.arange(self._emission.shape[1]) / self._roots[:, None]
        )
        fast = self._roots[: self._split]
        picks = np.arange(fast.prod()) // (np.cumprod(fast) // fast)[:, None] % fast[:, None]
        turns = np.ones((order.size, picks.shape[1]), complex)
        turns[: self._split] = np.take_along_axis(self._circle[: self._split], picks, 1)
        self._turns = np.stack([turns.real, -turns.imag], axis=1)

    @staticmethod
    def seconds(photons: Photons, kinds: int) -> float:
        """The rough time of one value."""
        most = np.sort(photons.most_common)
        points = math.exp(min(np.log(_roots(most)).sum(), 600))
        return 1e-6 + most.size**2 * (kinds + 8) * 4e-9 + points * 7e-10 * float(np.sum(most + 1))

    def values(self, phi: np.ndarray, options: Options) -> np.ndarray:
        """The value for each row of Φ."""
        rows = max(1, int(_TASK_SECONDS / self._seconds))
        blocks = max(1, min(int(self._blocks * _TASK_SECONDS / self._seconds), self._blocks))
        cuts = -(-self._blocks // blocks)
        problem = self, phi, rows, blocks, cuts
        seconds = min(rows, len(phi)) * self._seconds / cuts
        tasks = range(-(-len(phi) // rows) * cuts)
        out = np.zeros((len(phi), cuts), complex)
        parts = run_tasks(_task, problem, tasks, options, seconds=seconds, label="glynn")
        for task, part in enumerate(parts):
            out[task // cuts * rows :][:rows, task % cuts] = part
        return np.asarray(out.sum(axis=1) / self._blocks)

    def total(self, phi: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The sum of the means of these blocks."""
        matrices = np.eye(self._most.size) + np.tensordot(phi - 1, self._grams, 1)
        a, chances = np.einsum("kii->ki", matrices)[..., None], self._emission
        weights = chances[..., 0] + a * (chances[..., 1] + a * chances[..., 2])
        inverse = np.divide(1, self._radii, np.zeros(self._most.size), where=self._most > 0)
        matrices *= np.outer(inverse, self._radii)
        out, product = np.zeros(len(phi), complex), np.empty((2, self._turns.shape[2]))
        points = self._most, self._roots, self._circle, self._split, self._turns
        spaces = np.empty_like(self._turns), np.ones(self._most.size, complex), product, out
        _sum_blocks(matrices, weights, *points, start, min(stop, self._blocks), *spaces)
        return out / product.shape[1]


def _roots(most: np.ndarray) -> np.ndarray:
    """Only ratios of x matter, so the first source that interferes needs just one root."""
    roots = most + 1
    roots[np.flatnonzero(most)[:1]] = 1
    return np.asarray(roots)


def _task(problem: tuple[GlynnSum, np.ndarray, int, int, int], task: int) -> np.ndarray:
    glynn, phi, rows, blocks, cuts = problem
    row, cut = divmod(task, cuts)
    return glynn.total(phi[row * rows : (row + 1) * rows], cut * blocks, (cut + 1) * blocks)


@lean_kernel
def _sum_blocks(
    matrices: np.ndarray,
    weights: np.ndarray,
    most: np.ndarray,
    roots: np.ndarray,
    circle: np.ndarray,
    split: int,
    turns: np.ndarray,
    start: int,
    stop: int,
    sums: np.ndarray,
    x: np.ndarray,
    product: np.ndarray,
    out: np.ndarray,
) -> None:
    """`turns` is 1/x within a block. It, `sums` and `product` hold a real and an imaginary row."""
    n, _, width = turns.shape
    for row in range(out.size):
        matrix = matrices[row]
        for i in range(n):
            _fill_block(matrix[i], circle, roots[:split], sums[i])
        for block in range(start, stop):
            rest = block
            for j in range(split, n):
                x[j] = circle[j, rest % roots[j]]
                rest //= roots[j]
            for p in range(width):
                product[0, p], product[1, p] = 1.0, 0.0
            for i in range(n):
                shift = 0j
                for j in range(split, n):
                    shift += matrix[i, j] * x[j]
                back = x[i].conjugate()
                _multiply(product, sums[i], shift, turns[i], back, weights[row, i], most[i])
            total = 0j
            for p in range(width):
                total += complex(product[0, p], product[1, p])
            out[row] += total


@subroutine
def _fill_block(row: np.ndarray, circle: np.ndarray, roots: np.ndarray, sums: np.ndarray) -> None:
    """row·x at every point of a block."""
    sums[0, 0], sums[1, 0], filled = 0.0, 0.0, 1
    for j in range(roots.size):
        for r in range(roots[j] - 1, -1, -1):
            term = row[j] * circle[j, r]
            for p in range(filled):
                sums[0, r * filled + p] = sums[0, p] + term.real
                sums[1, r * filled + p] = sums[1, p] + term.imag
        filled *= roots[j]


@subroutine
def _multiply(
    product: np.ndarray,
    sums: np.ndarray,
    shift: complex,
    turns: np.ndarray,
    back: complex,
    weights: np.ndarray,
    most: int,
) -> None:
    """Multiply by Σ weights[c] zᶜ, with z = (sums + shift)·turns·back."""
    constant = weights[0]
    linear = weights[1] * back if most >= 1 else 0j
    square = weights[2] * back * back if most >= 2 else 0j
    re, im = product[0], product[1]
    if most <= 2:
        for p in range(re.size):
            z = (complex(sums[0, p], sums[1, p]) + shift) * complex(turns[0, p], turns[1, p])
            value = complex(re[p], im[p]) * (constant + z * (linear + z * square))
            re[p], im[p] = value.real, value.imag
        return
    for p in range(re.size):
        z = (complex(sums[0, p], sums[1, p]) + shift) * complex(turns[0, p], turns[1, p]) * back
        value = complex(re[p], im[p]) * weights[most]
        for _ in range(most):
            value *= z
        re[p], im[p] = value.real, value.imag
