"""Lower the energy of a Bose–Hubbard ring of 20 sites and 20 bosons, by a variational circuit.

Usage: python docs/examples/bose_hubbard.py [picture.png]
"""

import sys

from sf_additive.observables import create, destroy, number
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from scipy.optimize import minimize
from strawberryfields import ops

SITES, HOPPING, REPULSION, LAYERS = 20, 1.0, 1.0, 4

hops = sum(create(site) * destroy((site + 1) % SITES) for site in range(SITES))
pairs = sum(number(site) * (number(site) - 1) for site in range(SITES))
hamiltonian = -HOPPING * (hops + hops.adjoint()) + REPULSION / 2 * pairs

# Two bosons on every other site, then layers of beamsplitters with one angle each.
prog = sf.Program(SITES)
names = [f"angle{layer}" for layer in range(LAYERS)]
with prog.context as q:
    for site in range(0, SITES, 2):
        ops.Fock(2) | q[site]
    for layer, angle in enumerate(prog.params(*names)):
        for site in range(layer % 2, SITES, 2):
            ops.BSgate(angle) | (q[site], q[(site + 1) % SITES])


def energy(angles):
    state = sf.Engine("additive").run(prog, args=dict(zip(names, angles, strict=True))).state
    return state.expectation(hamiltonian)


start = np.full(LAYERS, 0.05)
descent = [energy(start)]
minimize(energy, start, method="BFGS", tol=1e-2, callback=lambda x: descent.append(energy(x)))
print(f"The energy fell from {descent[0]:.4f} to {descent[-1]!r}")
assert descent[-1] < descent[0] - 10

_, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.plot(descent, "o-")
ax.set(xlabel="BFGS step", ylabel="Energy / hopping", title="20 bosons on a ring of 20 sites")
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
