"""The counts of imperfect photons on a few modes, at a cost linear in the number of sources.

Where all common photons have one internal state, their characteristic function is a product over
the sources. A lone photon multiplies its source's factor by 1 + Σ|T|²(Φ − 1), so the product is a
polynomial in Φ, and Gauss–Laguerre quadrature integrates each of its coefficients exactly.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.runner import run_tasks
from sf_additive.model.noise import thinned
from sf_additive.model.operators import displacement
from sf_additive.model.photons import Photons
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.limits import TIGHT

# A node is left out where it carries less than this.
_FAINT = 1e-17
# The product reaches exp(Σ|β|²/2), which has to stay a float.
_LARGEST_EXPONENT = 1200.0
_MOST_NODES = 2048
_MOST_ENTRIES = 2**24
_MOST_MODES = 4
# Paths that are orthogonal to within this count as such, and the rest goes into the error.
_ORTHOGONAL = 1e-11

# For each source: its column of T, its largest c, and its weight of L_c in each monomial. Entry
# (e, monomial) of the last array is the coefficient that the monomial moves to e, or −1.
_Sources = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@route("imperfect-quadrature", Expectation)
def imperfect_quadrature(query: Expectation, options: Options) -> Iterator[Exact]:
    """A few modes, perhaps beside the total of all modes, for any number of sources."""
    if query.is_ideal:
        raise Declined("The photons are ideal.")
    photons, modes = query.photons, len(query.by_mode)
    if len(photons.states) > 1:
        raise Declined("It needs one indistinguishability for each source, and no overlaps.")
    if modes > _MOST_MODES:
        raise Declined(f"It reads at most {_MOST_MODES} modes.")
    factors, cut = query.truncated(query.factors[:modes], TIGHT)
    counting, emitted = query.counting_of([*factors, *query.factors[modes:]]), None
    if query.photon_totals:
        photons, emitted = _before_total(query), query.photon_totals[0].size
        emitted = min(emitted, photons.max_photons + 1)
    sizes = [min(readout.size, photons.max_photons + 1) for readout in counting.readouts[:modes]]
    tails = [row for row, size in enumerate(sizes) if size > 12]
    for row in tails:
        sizes[row] = min(sizes[row], photons.cutoff(row, TIGHT / len(tails)))
    table = CountTable(photons, sizes, emitted)
    if math.isinf(table.seconds):
        raise Declined("Its grid would not fit in memory or in double precision.", True)

    def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
        chances, error = table.run(options)
        values, gain = counting.read(chances)
        return values, cut + gain * (error + ErrorBound(truncation=TIGHT * bool(tails)))

    yield Exact(imperfect_quadrature.name, table.seconds, compute)


def _before_total(query: Expectation) -> Photons:
    """The light that is read, with all loss at the sources, so the total is the number emitted."""
    photons, (total, *others) = query.photons, query.photon_totals
    gram = photons.transfer.conj().T @ photons.transfer
    shares = np.clip(gram.diagonal().real, 1e-300, 1.0)
    skew = float(np.linalg.norm(gram - np.diag(shares)) / shares.min(initial=1.0))
    if others or any(total.weights.get(mode) != 1 for mode in query.modes) or skew > _ORTHOGONAL:
        raise Declined(
            "Its only total is that of all modes, where loss depends on the source alone."
        )
    transfer, emission = photons.transfer / np.sqrt(shares), thinned(photons.emission, shares)
    read, uncertainty = list(query.by_mode), photons.uncertainty + skew
    return Photons(transfer[: len(read)], emission, photons.states, read, uncertainty)


class CountTable:
    """P(n) below `sizes` on the modes of `photons`.

    With `emitted`, a last axis of that size counts all photons that leave the sources.
    """

    def __init__(self, photons: Photons, sizes: Sequence[int], emitted: int | None) -> None:
        self._photons, self._sizes, self._emitted = photons, tuple(sizes), emitted
        self._shape = (*sizes, emitted or 1)
        degree = int(photons.most_common.sum())
        # Only the differences of the angles matter.
        self._angles = [degree + 1 if mode else 1 for mode in range(len(sizes))]
        self.seconds = math.inf
        if degree + max(self._shape) > 2 * _MOST_NODES:
            return
        self._rules = [_rule((degree + size + 1) // 2, size) for size in sizes]
        self._nodes = [len(x) for x, _, _ in self._rules]
        self._reach = sum(x[-1] for x, _, _ in self._rules)
        entries, nodes, angles = map(math.prod, (self._shape, self._nodes, self._angles))
        if self._reach <= _LARGEST_EXPONENT and entries * max(nodes, angles, 16) <= _MOST_ENTRIES:
            lone = int(np.flatnonzero(photons.emission.any(axis=(0, 1))).max(initial=0))
            terms = math.comb(len(sizes) + lone, lone) * (2 if emitted else 1)
            loops = nodes * photons.sources * (entries + 3) * (terms + 1)
            steps = 3 * loops + nodes * entries * sum(sizes)
            self.seconds = costs.seconds(calls=300, steps=steps, flops=1.6 * loops * angles)

    def run(self, options: Options) -> tuple[np.ndarray, ErrorBound]:
        photons, nodes = self._photons, math.prod(self._nodes)
        radii = np.sqrt(list(itertools.product(*(x for x, _, _ in self._rules))))
        turns = np.exp(2j * np.pi * (np.argwhere(np.ones(self._angles)) / self._angles))
        blocks = np.array_split(radii, min(math.ceil(self.seconds / costs.TASK_SECONDS), nodes))
        problem, seconds = (turns.copy(), self._sources()), self.seconds / len(blocks)
        parts = run_tasks(_task, problem, blocks, options, seconds=seconds, label="quadrature")
        table = np.concatenate(list(parts)).reshape(*self._nodes, *self._shape)
        gain, left_out = 1.0, 0.0
        for mode, (_, weights, faint) in enumerate(self._rules):
            # n photons are l lone ones and n − l common ones. The axis of n goes last.
            lone_axis, size = len(self._sizes) - mode, len(weights)
            by_lone = np.moveaxis(table, lone_axis, 0)
            table = np.zeros((*by_lone.shape[2:], size))
            for lone, part in enumerate(by_lone):
                table[..., lone:] += np.tensordot(part, weights[: size - lone], (0, 1))
            gain *= float(np.abs(weights).sum(axis=1).max()) + faint
            left_out += faint
        table = np.moveaxis(table, 0, -1) if self._emitted else table[0]
        steps = [(int(photons.most_common.sum()) + size + 1) // 2 for size in self._sizes]
        rounding = 4 * sum(map(displacement.recurrence_rounding, [*steps, *self._sizes]))
        rounding += sum(map(displacement.recurrence_rounding, photons.most_common.tolist()))
        sums = 64 * photons.sources + sum(self._nodes) + math.prod(self._angles)
        rounding += (sums + 32 * self._reach * photons.max_photons) * UNIT_ROUNDOFF
        error = ErrorBound(quadrature=gain * left_out, round_off=gain * rounding + photons.rounding)
        return table, error

    def _sources(self) -> _Sources:
        photons, modes = self._photons, len(self._sizes)
        shares = np.abs(photons.transfer) ** 2
        shares = np.vstack([shares, 1 - shares.sum(axis=0)])
        terms = {(0,) * (modes + 1): np.zeros(photons.emission.shape[:2])}
        for c, d in np.argwhere(photons.emission.any(axis=0)).tolist():
            for landed in itertools.product(range(modes + 1), repeat=d):
                powers = (*map(landed.count, range(modes)), c + d if self._emitted else 0)
                weights = terms.setdefault(powers, np.zeros(photons.emission.shape[:2]))
                weights[:, c] += photons.emission[:, c, d] * shares[list(landed)].prod(axis=0)
        origins = np.argwhere(np.ones(self._shape))[:, None] - sorted(terms)
        flat = np.ravel_multi_index(tuple(np.moveaxis(origins, 2, 0)), self._shape, mode="clip")
        stacked = np.stack([terms[powers] for powers in sorted(terms)], axis=1)
        flat = np.where((origins >= 0).all(axis=2), flat, -1)
        return np.ascontiguousarray(photons.transfer.T), photons.most_common, stacked, flat.copy()


@functools.lru_cache(maxsize=256)
def _rule(nodes: int, size: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The values of |β|², their weights for each count, and the weight of the nodes left out."""
    x, weights = displacement.gauss_laguerre(nodes)
    weights = displacement.laguerre_functions(x, 0, size) * weights
    beyond = np.cumsum(np.abs(weights).max(axis=0)[::-1])[::-1]
    kept = int(np.count_nonzero(beyond > _FAINT))
    return x[:kept], weights[:, :kept], _FAINT * (kept < nodes)


def _task(problem: tuple[np.ndarray, _Sources], radii: np.ndarray) -> np.ndarray:
    sums = _sum_products(radii, *problem)
    return np.asarray(sums * np.exp(-0.5 * np.sum(radii**2, axis=1))[:, None] / len(problem[0]))


@kernel()
def _sum_products(radii: np.ndarray, turns: np.ndarray, sources: _Sources) -> np.ndarray:
    """For each row of `radii`, the coefficients of the product, summed over the rows of `turns`."""
    columns, most, weights, origins = sources
    (points, modes), (entries, terms) = turns.shape, origins.shape
    x, now, before = np.empty(points), np.empty(points), np.empty(points)
    table, factors = np.empty((entries, points)), np.empty((terms, points))
    out = np.zeros((len(radii), entries))
    for node in range(len(radii)):
        table[0], table[1:] = 1.0, 0.0
        for i in range(most.size):
            for p in range(points):
                amplitude = 0j
                for mode in range(modes):
                    amplitude += columns[i, mode] * turns[p, mode] * radii[node, mode]
                x[p], now[p], before[p] = amplitude.real**2 + amplitude.imag**2, 1.0, 0.0
            factors.fill(0.0)
            for c in range(most[i] + 1):
                for term in range(terms):
                    weight = weights[i, term, c]
                    if weight != 0:
                        for p in range(points):
                            factors[term, p] += weight * now[p]
                forth = 1 / (c + 1.0)
                for p in range(points):
                    after = ((2 * c + 1 - x[p]) * now[p] - c * before[p]) * forth
                    before[p], now[p] = now[p], after
            for entry in range(entries - 1, -1, -1):
                for p in range(points):
                    x[p] = factors[0, p] * table[entry, p]
                for term in range(1, terms):
                    origin = origins[entry, term]
                    if origin >= 0:
                        for p in range(points):
                            x[p] += factors[term, p] * table[origin, p]
                for p in range(points):
                    table[entry, p] = x[p]
        for entry in range(entries):
            out[node, entry] = table[entry].sum()
    return out
