"""Carry a coherent state through a list of steps, and have the bra read each branch.

With u the light that the steps so far have added on each site, a site holds
b = rows·z + mean + commutators·u. The bra sees the circuit without the steps, plus responses·u.
"""

import cmath
import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from additive_core.running.threads import check_stopped
from additive_core.sampling.samplers import Spread, TableSampler
from sf_additive.methods.kerr.sites import Branches, CountReadout, SiteOperator, Sites
from sf_additive.model.draws import Source, batches
from sf_additive.model.kernels.products import as_points, evaluate, quadrature_rows, real_form
from sf_additive.queries.amplitudes import Transition, fock_log_norm

# Up to here, no partial product of a sample leaves the range of a double.
_MOST_PHOTONS = 1000
# A circuit that is undone to within this is taken as diagonal, and the rest counts as rounding.
_UNDONE = 1e-9
# The samples that go through the tree together.
_TILE = 32
_LENGTH = 2 * _TILE

_Arrays = tuple[np.ndarray, ...]


class Paths:
    """Draws the ket, and adds up the branches of the steps.

    Args:
        transition: That of the circuit without its Kerr gates.
        responses: What a unit of light on each site adds to the amplitudes that the bra reads, and
            in a last row to the logarithm of the weight, noise aside.

    Attributes:
        second_moment, bound: Those of a sample, before the factors of the steps.
        modes: About the number whose amplitudes a batch of samples holds.
    """

    def __init__(self, sites: Sites, transition: Transition, responses: np.ndarray) -> None:
        self._sites, self._transition, self._responses = sites, transition, responses
        self._source = Source(transition.ket, False)
        self._is_trace = transition.bra is transition.ket
        self.second_moment, self.bound = self._source.second_moment, math.inf
        self.modes, self._slip = len(responses), 0.0

    @staticmethod
    def for_shifters(sites: Sites, transition: Transition, responses: np.ndarray) -> "Paths":
        """The quickest paths for steps that are all sums of phase shifters."""
        is_dark = not (sites.means.any() or sites.noise.size or responses[-1].any())
        photons = transition.photons[0].sum() if transition.photons else 0
        fits = is_dark and 0 < photons <= _MOST_PHOTONS and transition.bound <= 1e100
        kind = _FockPaths if fits and not transition.vanishes else Paths
        return kind(sites, transition, responses)

    @functools.cached_property
    def _maps(self) -> list[np.ndarray]:
        """From the variables to the light on the sites, and to what an amplitude's bra reads."""
        transition = self._transition
        moved = [] if self._is_trace else [np.vstack([transition.matrix, transition.slope])]
        return [*map(self._source.real_map, [self._sites.rows[:, transition.ket.order], *moved])]

    @property
    def overhead(self) -> float:
        """The time that a sample takes once, over that of a branch."""
        once, each = self.seconds(len(self._sites.rows))
        return once / each

    def rounding(self, kept: np.ndarray) -> float:
        """A bound on the error of the mean of one branch through these sites."""
        fields = np.column_stack([self._sites.means[kept], self._sites.noise[kept]])
        gain = 1 + kept.size + float(np.vdot(fields, fields).real)
        return (self._transition.rounding * gain + self._slip) * math.sqrt(self.second_moment)

    def seconds(self, sites: int) -> tuple[float, float]:
        """The rough time of a sample through so many sites without its branches, and of each."""
        once = costs.seconds(terms=sites, functions=4 + 1.6 * self._sites.noise.shape[1])
        size = 2 * self.modes
        moved = (2 * sites + size * (not self._is_trace)) * self._source.variables
        once += self._source.seconds + costs.seconds(steps=size, blas_flops=1.6 * moved)
        read = sum(group.bargmann_seconds for group, _ in self._transition.bra.groups)
        moves = costs.seconds(elements=8 * sites, blas_flops=4 * sites * (size + 2 * sites))
        return once, read + moves + costs.seconds(steps=40 + size)

    def walk(
        self, rng: np.random.Generator, count: int, kept: np.ndarray, steps: Branches
    ) -> np.ndarray:
        """The samples, whose axis is the last. The steps number their sites as `kept` does."""
        sites, transition = self._sites, self._transition
        variables, product, components = self._source.draw(rng, count)
        points = self._maps[0][quadrature_rows(kept)] @ variables
        if self._is_trace:
            self._source.add_to(plain := np.zeros((2 * self.modes, count)), variables)
        else:
            plain = self._maps[1] @ variables
            plain[:-2] += transition.shift.view(float)[:, None]
        noise = sites.noise[kept] @ rng.standard_normal((sites.noise.shape[1], count))
        light = points[::2] + 1j * points[1::2] + sites.means[kept, None] + noise
        commutators = sites.commutators[np.ix_(kept, kept)]
        back = real_form(self._responses[:, kept])

        def read(added: np.ndarray) -> np.ndarray:
            y, own = back @ as_points(added), product.copy()
            y += plain
            own[2:] += y[-2:]
            if sites.noise.size:
                own[2:] += as_points(np.sum(noise.conj() * added, axis=0)[None])
            transition.read(y, own, components)
            return evaluate(own, self._source.log_factor + transition.constant)

        total: np.ndarray | complex = 0j
        pending = [(0, np.zeros_like(light), np.ones(1, complex))]
        while pending:
            check_stopped()
            depth, added, weight = pending.pop()
            if depth == len(steps):
                total = total + weight * read(added)
                continue
            own, branches = steps[depth]
            here = light[own] + commutators[own] @ added
            for branch in branches:
                after = added.copy() if len(branches) > 1 else added
                after[own] += (branch.phi - 1) * here + branch.kick
                factor = np.asarray(branch.weight * (branch.read(here[0]) if branch.read else 1))
                before = np.expand_dims(weight, tuple(range(-factor.ndim, -1)))
                pending.append((depth + 1, after, before * factor))
        return np.asarray(total)


class PhaseSumSampler(TableSampler):
    """The second moment is that of the paths times that of each step.

    A table of counts comes from one set of samples. Matrix elements have a weight each.

    Attributes:
        width: The branches that each sample adds up.
    """

    name = "phase sum"
    is_complex = True

    def __init__(self, paths: Paths, steps: Sequence[SiteOperator], gain: float = 1) -> None:
        """`gain` bounds what is unbounded among the steps."""
        self._paths, self._steps = paths, steps
        self.shape = tuple(n for step in steps for n in step.shape)
        self.width = math.prod(step.width for step in steps)
        self.bound = paths.bound * math.prod(step.norm for step in steps)
        moment = paths.second_moment * gain**2 * math.prod(step.second_moment for step in steps)
        self.second_moment = min(moment, self.bound * self.bound) * (1 + 1e-9)
        self._kept = np.unique([site for step in steps for site in step.sites]).astype(int)
        once, each = paths.seconds(self._kept.size)
        each += costs.seconds(elements=4 * costs.size_of(self.shape))
        self.seconds = once + self.width * each
        calls = 40 + 5 * len(steps) + 20 * self.width * math.isinf(self.bound)
        self.setup_seconds = costs.seconds(calls=calls)
        counts = (step.angles for step in steps if isinstance(step, CountReadout))
        self._table = next((angles for angles in counts if angles.shape), None)
        if self._table is not None:
            self.shape = self._table.shape
            self.seconds += self._table.seconds
            self.setup_seconds += self._table.setup_seconds

    def draw_table(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, Spread]:
        parts, angles = [], []
        for span in batches(count, 4 * (self._paths.modes + self._kept.size)):
            size = span.stop - span.start
            drawn = [(self._kept.searchsorted(s.sites), s.branches(rng, size)) for s in self._steps]
            angles += [terms[0].angles for _, terms in drawn if terms[0].angles is not None]
            parts.append(self._paths.walk(rng, size, self._kept, drawn))
        values = np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)
        if self._table is None:
            return values, functools.partial(np.sum, axis=0)
        return values, self._table.spread(np.hstack(angles))


class _FockPaths(Paths):
    """Phase shifters between two Fock states, in one kernel.

    The branches of a sample form a tree. A node differs from its parent by a vector of rank one, so
    a leaf costs about two complex products for each photon. Each z is drawn from more roots of
    unity than there are photons, so nothing aliases. Signs would be quicker, but with them a sum of
    terms has no better bound than its one-norm.
    """

    def __init__(self, sites: Sites, transition: Transition, responses: np.ndarray) -> None:
        super().__init__(sites, transition, responses)
        assert transition.photons is not None
        ket, bra = transition.photons
        self._readers = np.repeat(np.arange(bra.size), bra)
        self._responses = responses[:-1] / np.sqrt(bra)[:, None]
        self._rows = real_form(sites.rows[:, transition.ket.order] * np.sqrt(ket))
        matrix = transition.matrix * np.sqrt(ket) / np.sqrt(bra)[:, None]
        slip = ket.sum() * np.linalg.norm(transition.matrix * (1 - np.eye(*matrix.shape)))
        if is_undone := ket.size == bra.size and slip <= _UNDONE:
            self._slip = 2 * float(slip)
        self._matrix = np.zeros((0, 0)) if is_undone else real_form(matrix)
        order = 1 << self._readers.size.bit_length()
        diagonal = matrix.diagonal().copy() if is_undone else np.ones(bra.size, complex)
        self._ket = np.exp(2j * np.pi * np.arange(order) / order), ket, diagonal
        logarithm = fock_log_norm(transition.ket) - fock_log_norm(transition.bra)
        self._factor, self.bound = cmath.exp(logarithm + transition.constant), transition.bound
        self.modes //= 16  # Only a tile of them is held at a time.

    def seconds(self, sites: int) -> tuple[float, float]:
        modes, photons = self._ket[1].size, self._readers.size
        flops = 2 * self._matrix.size + 8 * sites * modes
        once = costs.seconds(terms=sites, steps=20 + 1.5 * modes, blas_flops=flops)
        return once, costs.seconds(steps=4, flops=(2.4 + 1.6 * sites) * (photons + sites))

    def walk(
        self, rng: np.random.Generator, count: int, kept: np.ndarray, steps: Branches
    ) -> np.ndarray:
        tiles, modes = -(-count // _TILE), self._ket[1].size
        tree, weight = _tree(steps, count, tiles * _TILE)
        words = rng.bit_generator.random_raw(tiles * modes * _TILE // 4)
        draws = words.view(np.uint16).reshape(tiles, modes, _TILE)
        ket = *self._ket, self._rows[quadrature_rows(kept)], self._matrix
        responses = np.ascontiguousarray(self._responses[:, kept])
        bra = self._sites.commutators[np.ix_(kept, kept)], responses, self._readers
        return np.asarray(self._factor * weight * _sample(draws, ket, tree, bra)[:count])


def _tree(steps: Branches, count: int, length: int) -> tuple[_Arrays, np.ndarray]:
    """The nodes, their Φ − 1, the leaves and their coefficients, and each sample's weight."""
    # A node is its parent, its site and its row of `shifts`. Node 0 is the root.
    nodes, shifts, leaves = [(0, 0, 0)], list[np.ndarray](), [0]
    coefficients, weight = np.ones(1, complex), np.ones(count, complex)
    for sites, branches in steps:
        grown: list[int] = []
        for branch in branches:
            ends = leaves
            for site, phi in zip(sites.tolist(), branch.phi, strict=True):
                if phi.size > 1 or phi[0] != 1:
                    first = len(nodes)
                    nodes += [(end, site, len(shifts)) for end in ends]
                    ends = list(range(first, len(nodes)))
                    shifts.append(phi - 1)
            grown += ends
        leaves = grown
        if len(branches) > 1:
            coefficients = np.outer([b.weight for b in branches], coefficients).ravel()
        else:
            weight *= branches[0].weight
    table = np.zeros((len(shifts), length), complex)
    for row, shift in zip(table, shifts, strict=True):
        row[:count] = shift
    return (np.array(nodes), table, np.array(leaves), coefficients), weight


@kernel()
def _sample(draws: np.ndarray, ket: _Arrays, tree: _Arrays, bra: _Arrays) -> np.ndarray:
    """A tile of complex numbers is held as its real parts and then its imaginary parts."""
    roots, photons, diagonal, rows, matrix = ket
    nodes, shifts, leaves, coefficients = tree
    commutators, responses, readers = bra
    out, mask = np.zeros(len(draws) * _TILE, np.complex128), roots.size - 1
    z, zero = np.empty((2 * photons.size, _TILE)), np.zeros((1, _LENGTH))
    y = np.empty((len(matrix), _TILE)) if matrix.size else z  # The bra reads diagonal·y.
    light, turns = np.empty((len(rows), _TILE)), np.empty(_TILE, np.int64)
    added, values = np.empty((len(nodes), _LENGTH)), np.empty((len(nodes), _LENGTH))
    products = np.empty((leaves.size, _LENGTH))
    plain, on_sites = y.reshape(-1, _LENGTH), light.reshape(-1, _LENGTH)
    drawn = z.reshape(-1, _LENGTH)
    for tile in range(len(draws)):
        turns[:] = 0
        for mode in range(photons.size):
            for i in range(_TILE):
                k = draws[tile, mode, i] & mask
                root = roots[np.uint64(k)]
                drawn[mode, i], drawn[mode, _TILE + i] = root.real, root.imag
                turns[i] -= k * photons[mode]
        if rows.size:
            np.dot(rows, z, light)
        if matrix.size:
            np.dot(matrix, z, y)
        for node in range(1, len(nodes)):
            above, site, row = nodes[node]
            _add(added, node, zero, 0, 1 + 0j, on_sites, site)
            while above:
                _add(added, node, added, node, commutators[site, nodes[above, 1]], added, above)
                above = nodes[above, 0]
            for i in range(_TILE):
                u = complex(added[node, i], added[node, _TILE + i]) * shifts[row, tile * _TILE + i]
                added[node, i], added[node, _TILE + i] = u.real, u.imag
        products[:, :_TILE], products[:, _TILE:] = 1.0, 0.0
        for mode in readers:
            _add(values, 0, zero, 0, diagonal[mode], plain, mode)
            for node in range(1, len(nodes)):
                gain = responses[mode, nodes[node, 1]]
                _add(values, node, values, nodes[node, 0], gain, added, node)
            for leaf, end in enumerate(leaves):
                for i in range(_TILE):
                    a, b = products[leaf, i], products[leaf, _TILE + i]
                    c, d = values[end, i], values[end, _TILE + i]
                    products[leaf, i], products[leaf, _TILE + i] = a * c - b * d, a * d + b * c
        for i in range(_TILE):
            total = 0j
            for leaf in range(leaves.size):
                total += coefficients[leaf] * complex(products[leaf, i], products[leaf, _TILE + i])
            out[tile * _TILE + i] = total * roots[turns[i] & mask]
    return out


@kernel(forceinline=True)
def _add(
    out: np.ndarray, o: int, base: np.ndarray, b: int, gain: complex, more: np.ndarray, m: int
) -> None:
    """out[o] = base[b] + gain·more[m]."""
    for i in range(_TILE):
        re, im = more[m, i], more[m, _TILE + i]
        x = base[b, i] + gain.real * re - gain.imag * im
        p = base[b, _TILE + i] + gain.real * im + gain.imag * re
        out[o, i], out[o, _TILE + i] = x, p
