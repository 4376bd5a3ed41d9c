"""Phase shifters in front of a Fock state, in one kernel.

The branches of a sample form a tree. A node differs from its parent by a vector of rank one, so a
leaf costs about two complex products for each photon.
"""

import math

import numpy as np

from additive_core.jit import kernel
from sf_additive.methods.kerr.steps import Branches

# The samples that go through the tree together.
TILE = 32

_Arrays = tuple[np.ndarray, ...]


def summed(count: int, steps: Branches, amplitudes: _Arrays, frame: _Arrays) -> np.ndarray:
    """Σ weight·∏ (y/√n)ⁿ over the branches of `count` samples.

    Args:
        amplitudes: The points on the sites and at the bra without the steps, in whole tiles.
        frame: The commutators, the responses, and the counts n of the bra.
    """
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
    table = np.zeros((len(shifts), amplitudes[0].shape[1]), complex)
    for row, shift in zip(table, shifts, strict=True):
        row[:count] = shift
    products = _products((np.array(nodes), table, np.array(leaves)), amplitudes, frame)
    return np.asarray(weight * (coefficients @ products)[:count])


@kernel()
def _products(tree: _Arrays, amplitudes: _Arrays, frame: _Arrays) -> np.ndarray:
    """Those of each leaf. A tile of complex numbers is a row of real and one of imaginary parts."""
    (nodes, shifts, leaves), (light, plain) = tree, amplitudes
    commutators, responses, counts = frame
    out = np.empty((leaves.size, plain.shape[1]), np.complex128)
    added, y = np.empty((len(nodes), 2, TILE)), np.empty((len(nodes), 2, TILE))
    products = np.empty((leaves.size, 2, TILE))
    for start in range(0, plain.shape[1], TILE):
        for node in range(1, len(nodes)):
            above, site, row = nodes[node]
            _load(added, node, light, site, start, 1.0)
            while above:
                _add(added, node, node, commutators[site, nodes[above, 1]], added, above)
                above = nodes[above, 0]
            for i in range(TILE):
                u = complex(added[node, 0, i], added[node, 1, i]) * shifts[row, start + i]
                added[node, 0, i], added[node, 1, i] = u.real, u.imag
        products[:, 0], products[:, 1] = 1.0, 0.0
        for mode in range(counts.size):
            scale = 1 / math.sqrt(counts[mode])
            _load(y, 0, plain, mode, start, scale)
            for node in range(1, len(nodes)):
                _add(y, node, nodes[node, 0], scale * responses[mode, nodes[node, 1]], added, node)
            for _ in range(counts[mode]):
                for k, leaf in enumerate(leaves):
                    for i in range(TILE):
                        z = complex(products[k, 0, i], products[k, 1, i])
                        z *= complex(y[leaf, 0, i], y[leaf, 1, i])
                        products[k, 0, i], products[k, 1, i] = z.real, z.imag
        out[:, start : start + TILE] = products[:, 0] + 1j * products[:, 1]
    return out


@kernel(forceinline=True)
def _load(out: np.ndarray, o: int, points: np.ndarray, mode: int, start: int, scale: float) -> None:
    for part in range(2):
        for i in range(TILE):
            out[o, part, i] = scale * points[2 * mode + part, np.uint64(start + i)]


@kernel(forceinline=True)
def _add(out: np.ndarray, o: int, base: int, gain: complex, more: np.ndarray, m: int) -> None:
    """out[o] = out[base] + gain·more[m]."""
    for i in range(TILE):
        z = complex(out[base, 0, i], out[base, 1, i]) + gain * complex(more[m, 0, i], more[m, 1, i])
        out[o, 0, i], out[o, 1, i] = z.real, z.imag
