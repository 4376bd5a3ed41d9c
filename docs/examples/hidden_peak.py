"""Find the one likely outcome among the 2.8×10¹⁵ patterns of 20 photons in 40 modes.

Usage: python docs/examples/hidden_peak.py [picture.png]
"""

import sys

import sf_additive  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from scipy.linalg import expm
from scipy.stats import unitary_group
from strawberryfields import ops

MODES, PHOTONS = 40, 20
rng = np.random.default_rng(1)
scrambler = unitary_group.rvs(MODES, random_state=rng)
noise = rng.normal(size=(MODES, MODES))
shuffle = rng.permutation(MODES)
# The second interferometer nearly undoes the first, and then shuffles the modes.
unscrambler = expm(0.018 * (noise - noise.T))[shuffle] @ scrambler.conj().T

prog = sf.Program(MODES)
with prog.context as q:
    for mode in range(PHOTONS):
        ops.Fock(1) | q[mode]
    ops.Interferometer(scrambler) | q
    ops.Interferometer(unscrambler) | q
state = sf.Engine("additive", backend_options={"seed": 1}).run(prog).state

((peak, probability),) = state.heavy_outcomes(0.3).items()
print("".join(map(str, peak)), repr(probability))
assert list(peak) == (shuffle < PHOTONS).tolist()

prefixes = [state.marginal_prob(dict(enumerate(peak[: mode + 1]))) for mode in range(MODES)]
_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.bar(range(MODES), peak, color="0.85", label="photons in the peak")
errors = [prefix.error for prefix in prefixes]
ax.errorbar(range(MODES), prefixes, errors, fmt=".-", label="probability of the prefix")
ax.axhline(0.3, color="C3", linestyle="--", label="threshold")
ax.set(xlabel="Mode", ylabel="Probability")
ax.legend(loc="lower left")
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
