"""Tell two rings apart with a quantum kernel of 30 photons in 60 modes.

Usage: python docs/examples/kernel_classifier.py [picture.png]
"""

import itertools
import sys

import sf_additive  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np
import strawberryfields as sf
from scipy.stats import unitary_group
from strawberryfields import ops

MODES, PHOTONS, POINTS, TRAINING = 60, 30, 50, 30
rng = np.random.default_rng(1)
mixer = unitary_group.rvs(MODES, random_state=1)
encoding = 0.15 * rng.normal(size=(MODES, 2))

labels = np.resize([1, -1], POINTS)
angles, radii = rng.uniform(0, 2 * np.pi, POINTS), 1 + labels / 2 + 0.15 * rng.normal(size=POINTS)
points = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def embed(point):
    prog = sf.Program(MODES)
    with prog.context as q:
        for mode in range(PHOTONS):
            ops.Fock(1) | q[mode]
        ops.Interferometer(mixer) | q
        for mode, phase in enumerate(encoding @ point):
            ops.Rgate(phase) | q[mode]
    return sf.Engine("additive", backend_options={"seed": rng}).run(prog).state


states, gram = [embed(point) for point in points], np.eye(POINTS)
for i, j in itertools.combinations(range(POINTS), 2):
    gram[i, j] = gram[j, i] = abs(states[i].overlap(states[j])) ** 2

# Kernel ridge regression. The ridge also absorbs the noise of the entries.
known = gram[:TRAINING, :TRAINING] + 0.1 * np.eye(TRAINING)
guesses = np.sign(gram[TRAINING:, :TRAINING] @ np.linalg.solve(known, labels[:TRAINING]))
print(f"{np.sum(guesses == labels[TRAINING:])} of {guesses.size} held-out points are right")

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained")
order = np.lexsort((angles, labels))
figure.colorbar(left.imshow(gram[np.ix_(order, order)], vmin=0, vmax=1))
left.set(title="Gram matrix, by class and angle", xlabel="Point", ylabel="Point")
right.scatter(*points[:TRAINING].T, c=labels[:TRAINING], cmap="coolwarm", label="training")
right.scatter(*points[TRAINING:].T, c=guesses, cmap="coolwarm", marker="x", label="predicted")
right.set(aspect="equal", title="Classes", xlabel="Feature 1", ylabel="Feature 2")
right.legend()
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
