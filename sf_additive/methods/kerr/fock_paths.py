"""Phase shifters between two Fock states, in one kernel.

The branches of a sample form a tree. A node differs from its parent by a vector of rank one, so a
leaf costs about two complex products for each photon.
"""

import cmath

import numpy as np

from additive_core import costs
from additive_core.jit import kernel
from sf_additive.methods.kerr.paths import AnyStates, Branches, PathKernel, SitedTransition
from sf_additive.model.kernels.products import real_form
from sf_additive.queries.transition import fock_log_norm

# Up to here, no partial product of a sample leaves the range of a double.
_MOST_PHOTONS = 1000
# A circuit that is undone to within this is taken as diagonal, and the rest counts as rounding.
_UNDONE = 1e-9
# The samples that go through the tree together.
_TILE = 32
_LENGTH = 2 * _TILE

_Arrays = tuple[np.ndarray, ...]


def quickest(frame: SitedTransition, only_shifts: bool) -> PathKernel:
    """`FockStates` if both states are such and nothing adds light, and else `AnyStates`."""
    transition = frame.transition
    if not only_shifts or transition.photons is None or transition.vanishes:
        return AnyStates(frame)
    is_dark = not (frame.means.any() or frame.slopes.any() or frame.noise.size)
    fits = 0 < transition.photons[0].sum() <= _MOST_PHOTONS and transition.bound <= 1e100
    return FockStates(frame) if is_dark and fits else AnyStates(frame)


class FockStates(PathKernel):
    """Each z is drawn from more roots of unity than there are photons, so nothing aliases.

    Signs would be quicker, but with them a sum of terms has no better bound than its one-norm.
    """

    def __init__(self, frame: SitedTransition) -> None:
        transition = frame.transition
        assert transition.photons is not None
        ket, bra = transition.photons
        photons, order = int(ket.sum()), 1 << int(ket.sum()).bit_length()
        self._ket, self._roots = ket, np.exp(2j * np.pi * np.arange(order) / order)
        self._commutators = frame.commutators
        self._rows = real_form(frame.rows * np.sqrt(ket))
        self._readers = np.repeat(np.arange(bra.size), bra)
        self._responses = np.ascontiguousarray(frame.responses / np.sqrt(bra)[:, None])
        matrix = transition.matrix * np.sqrt(ket) / np.sqrt(bra)[:, None]
        self._diagonal, self._matrix = np.zeros(0, complex), np.zeros((0, 0))
        self.rounding = transition.rounding * (1 + len(frame.rows))
        rest = transition.matrix - np.eye(*matrix.shape) * transition.matrix
        if ket.size == bra.size and (slip := photons * float(np.linalg.norm(rest))) <= _UNDONE:
            self._diagonal, self.rounding = matrix.diagonal().copy(), self.rounding + 2 * slip
        else:
            self._matrix = real_form(matrix)
        logarithm = fock_log_norm(transition.ket) - fock_log_norm(transition.bra)
        self._factor = cmath.exp(logarithm + transition.constant)
        self.second_moment, self.bound = 1.0, transition.bound
        self.rows = len(frame.responses) // 4 + 4 * len(frame.rows)
        self.seconds = costs.seconds(
            steps=20 + 1.5 * ket.size, blas_flops=2 * (self._matrix.size + self._rows.size)
        )
        self.branch_seconds = costs.seconds(steps=4, flops=2.4 * photons)
        self.site_seconds = costs.seconds(flops=1.6 * (photons + len(frame.rows)))

    def walk(self, rng: np.random.Generator, count: int, steps: Branches) -> np.ndarray:
        # A node is its parent, its site and its row of `shifts`. Node 0 is the root.
        nodes, shifts, leaves = [(0, 0, 0)], list[np.ndarray](), [0]
        coefficients, weight = np.ones(1, complex), np.full(count, self._factor)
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
        tiles = -(-count // _TILE)
        table = np.zeros((len(shifts), tiles * _TILE), complex)
        for row, shift in zip(table, shifts, strict=True):
            row[:count] = shift
        words = rng.bit_generator.random_raw(tiles * self._ket.size * _TILE // 4)
        draws = words.view(np.uint16).reshape(tiles, self._ket.size, _TILE)
        ket = self._roots, self._ket, self._rows, self._matrix, self._diagonal
        tree = np.array(nodes), table, np.array(leaves), coefficients
        values = _sample(draws, ket, tree, (self._commutators, self._responses, self._readers))
        return np.asarray(weight * values[:count])


@kernel()
def _sample(draws: np.ndarray, ket: _Arrays, tree: _Arrays, bra: _Arrays) -> np.ndarray:
    """A tile of complex numbers is held as its real parts and then its imaginary parts."""
    roots, photons, rows, matrix, diagonal = ket
    nodes, shifts, leaves, coefficients = tree
    commutators, responses, readers = bra
    out, mask = np.zeros(len(draws) * _TILE, np.complex128), roots.size - 1
    z, y = np.empty((2 * photons.size, _TILE)), np.empty((2 * len(responses), _TILE))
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
        else:
            y[:] = 0.0
            for mode in range(diagonal.size):
                _add(plain, mode, plain, mode, diagonal[mode], drawn, mode)
        for node in range(1, len(nodes)):
            above, site, row = nodes[node]
            for i in range(_LENGTH):
                added[node, i] = on_sites[site, i]
            while above:
                _add(added, node, added, node, commutators[site, nodes[above, 1]], added, above)
                above = nodes[above, 0]
            for i in range(_TILE):
                u = complex(added[node, i], added[node, _TILE + i]) * shifts[row, tile * _TILE + i]
                added[node, i], added[node, _TILE + i] = u.real, u.imag
        products[:, :_TILE], products[:, _TILE:] = 1.0, 0.0
        for mode in readers:
            for i in range(_LENGTH):
                values[0, i] = plain[mode, i]
            for node in range(1, len(nodes)):
                gain = responses[mode, nodes[node, 1]]
                _add(values, node, values, nodes[node, 0], gain, added, node)
            for leaf in range(leaves.size):
                _multiply(products, leaf, values, leaves[leaf])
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


@kernel(forceinline=True)
def _multiply(out: np.ndarray, o: int, factor: np.ndarray, f: int) -> None:
    for i in range(_TILE):
        a, b, c, d = out[o, i], out[o, _TILE + i], factor[f, i], factor[f, _TILE + i]
        out[o, i], out[o, _TILE + i] = a * c - b * d, a * d + b * c
