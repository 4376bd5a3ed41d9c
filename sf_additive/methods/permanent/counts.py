"""The counts of photons, as the discrete Fourier transform of exact values of ⟨∏ Φⁿ⟩.

Each factor of the generating function of `model.photons` is a product of linear forms in x. So each
value is one permanent, for imperfect photons as for ideal ones.
"""

import functools
from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, route
from sf_additive.methods.permanent import glynn
from sf_additive.model.photons import Photons
from sf_additive.queries.expectation import Counting, Expectation
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, TIGHT, size_of
from sf_additive.queries.transform import Evaluator, Transform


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
    if (points := size_of(grid.lengths)) > MAX_TABLE_ENTRIES:
        raise Declined(f"Its transform would hold {points:.3g} entries.", True)
    weights, phi, kinds = counting.kinds
    generating = _GeneratingFunction(photons, kinds)

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        if counting.readouts:
            values, gain = counting.read(grid.table(generating, weights, phi, options))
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
        self._is_guarded = size_of(guarded) < size_of(whole)
        self.lengths = [*map(int, guarded if self._is_guarded else whole)]

    def table(
        self, generating: Evaluator, weights: np.ndarray, phi: np.ndarray, options: Options
    ) -> np.ndarray:
        """The distribution, wherever the readouts are not 0."""
        if self._is_guarded:
            weights = np.vstack([weights, weights[self._cut].sum(axis=0)])
        lengths = tuple(self.lengths)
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
        self._photons, self._kinds, self.max_photons = photons, kinds, photons.max_photons
        most, entries, count = photons.most_common, photons.sources**2, kinds.max(initial=-1) + 1
        # A source that may emit two common photons has a second form. Those come last.
        is_quadratic = ((most == 2) & ~photons.is_certain)[most > 0]
        self._pairs, cols = np.flatnonzero(is_quadratic), most[most > 0]
        rows = np.append(cols - is_quadratic, np.ones_like(self._pairs))
        self._sum = glynn.GlynnSum(rows, cols)
        self.seconds = self._sum.seconds + costs.seconds(
            elements=12 * entries, blas_flops=8 * entries * count, functions=8 * (count + 1)
        )
        steps = (64 + 32 * cols.size**2) * (photons.max_photons + 1) + glynn.ADDITIONS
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
