"""Check a boson sampler of 100 modes by the photons that land in its first 50.

The spoofer sends each photon through the interferometer on its own, which gets every mean right
and misses the bunching. Usage: python docs/examples/binned_validation.py [picture.png]
"""

import sys

import sf_additive  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from scipy.stats import unitary_group
from strawberryfields import ops

MODES, PHOTONS, SHOTS = 100, 14, 20_000
unitary = unitary_group.rvs(MODES, random_state=1)
rng = np.random.default_rng(1)

prog = sf.Program(MODES)
with prog.context as q:
    for mode in range(PHOTONS):
        ops.Fock(1) | q[mode]
    ops.Interferometer(unitary) | q
readout = sf.Program(prog)
with readout.context as q:
    ops.MeasureFock() | q

engine = sf.Engine("additive", backend_options={"seed": 1})
ideal = engine.run(prog).state.binned_probs([range(50)], cutoff=PHOTONS + 1, epsilon=1e-3)

# The exact sampler stands in for the device.
honest = engine.run(readout, shots=SHOTS).samples[:, :50].sum(axis=1)
chances = np.sum(np.abs(unitary[:50, :PHOTONS]) ** 2, axis=0)
spoofed = (rng.random((SHOTS, PHOTONS)) < chances).sum(axis=1)

# Bunching drains the three central counts. Allow for our error and, by Hoeffding, for chance.
centre = slice(round(chances.sum()) - 1, round(chances.sum()) + 2)
allowed = 3 * ideal.error + np.sqrt(np.log(2 / 0.01) / (2 * SHOTS))
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.bar(range(ideal.size), ideal, yerr=ideal.error, color="0.8", label="ideal")
for name, totals in (("honest", honest), ("spoofed", spoofed)):
    seen = np.bincount(totals, minlength=ideal.size) / SHOTS
    gap = abs(np.sum(seen[centre] - ideal[centre]))
    print(
        f"{name}: gap {gap:.4f}, allowed {allowed:.4f}:",
        "rejected" if gap > allowed else "accepted",
    )
    ax.plot(seen, "o", label=f"{name} sampler")
ax.set(xlabel="Photons in modes 0 to 49", ylabel="Probability")
ax.legend()
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
